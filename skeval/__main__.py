"""Run the analysis of the bundled survey: ``python -m skeval``."""

import argparse
import warnings
from collections.abc import Sequence

from sklearn.pipeline import make_pipeline

from skeval import AdaptiveEBH, EValueTester, RefinedEBH, make_roles
from skeval.datasets import load_nhanes
from skeval.exceptions import SkevalError, SkevalWarning


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the discoveries of the paper's recipe and of the recommended one."""
    parser = argparse.ArgumentParser(
        prog="python -m skeval",
        description="Test five habits against eight depressive symptoms in NHANES.",
    )
    parser.add_argument(
        "--alpha", type=float, default=0.05, help="false discovery rate"
    )
    parser.add_argument("--plot", metavar="FILE", help="save the forest plot here")
    options = parser.parse_args(arguments)

    survey = load_nhanes()
    roles = make_roles(treatments=survey.treatments, controls=survey.controls)
    X, y = survey.frame, survey.frame[survey.outcomes]
    tester = EValueTester(test="small_sample", interval="ordinary")
    pipe = make_pipeline(roles, tester, AdaptiveEBH(options.alpha))
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SkevalWarning)
            pipe.fit(X, y)
    except SkevalError as error:
        parser.error(str(error))
    with warnings.catch_warnings():  # The summary has the classical tests' cautions.
        warnings.simplefilter("ignore", SkevalWarning)
        paper = RefinedEBH(
            options.alpha, tester=make_pipeline(roles, EValueTester())
        ).fit(X, y)

    print(f"Habits and symptoms of {len(survey.frame):,} adults in NHANES 2017-2018.")
    print(f"Adjusted for {', '.join(survey.controls)}.")
    print("There are no survey weights, and these are associations, not causes.")
    print(f"\nThe recipe of Rognon-Vael and Rossell\n{paper.summary()}")
    print(f"\nThe recommended recipe\n{pipe[-1].summary()}")
    for warning in caught:
        print(f"\nWarning: {warning.message}")
    if options.plot:
        from skeval.plotting import ForestDisplay

        try:
            ForestDisplay.from_estimator(pipe).figure_.savefig(options.plot, dpi=150)
        except (ImportError, OSError, ValueError) as error:
            parser.error(f"cannot save {options.plot}: {error}")
        print(f"\nSaved the forest plot to {options.plot}")


if __name__ == "__main__":
    main()
