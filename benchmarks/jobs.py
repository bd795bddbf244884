"""Jobs that the first release can run too. Each returns the call to be timed.

python benchmarks/jobs.py NAME REPEATS prints the median time of one of them.
"""

import sys
from functools import partial
from itertools import combinations

from common import paper_sized, seconds
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits

from skeval import (
    ClosedEBH,
    ConditionalEBH,
    EValueTester,
    Multiverse,
    SoftRank,
    make_roles,
)
from skeval.datasets import load_nhanes, make_multiverse


def all_subsets(names):
    return [list(c) for k in range(len(names) + 1) for c in combinations(names, k)]


def without_prefixes(X):
    return X.rename(columns=lambda name: name.partition("__")[2])


def linear_data(n=50_000, n_controls=10):
    """Return X, one outcome, the treatment's name and every set of controls."""
    X, y, _ = make_multiverse(
        n, n_outcomes=1, n_treatments=1, n_controls=n_controls, random_state=0
    )
    X = without_prefixes(X)
    return X, y, X.columns[0], all_subsets(list(X)[1:])


def linear_grid(n=50_000, **params):
    X, y, treatment, sets = linear_data(n)
    tester = EValueTester(treatments=treatment, **params)
    return partial(Multiverse(tester, {"controls": sets}).fit, X, y)


def survey_grid(n_jobs=None):
    survey = load_nhanes()
    tester = EValueTester(treatments=survey.treatments)
    grid = Multiverse(tester, {"controls": all_subsets(survey.controls)}, n_jobs=n_jobs)
    return partial(grid.fit, survey.frame, survey.frame[survey.outcomes])


def wide_logistic():
    return partial(EValueTester().fit, *paper_sized(5000, n_outcomes=500))


def paper(confidence=None, selector=ClosedEBH, **params):
    X, y = paper_sized()
    X = without_prefixes(X)
    tester = EValueTester(confidence=confidence, **params)
    pipe = make_pipeline(make_roles(list(X)[:5], list(X)[5:]), tester, selector())
    return partial(pipe.fit, X, y)


def paper_with_intervals():
    return paper(0.95)


def paper_conditional():
    return paper(selector=ConditionalEBH)


def gaussian_data():
    return make_multiverse(
        10_000, n_outcomes=1000, n_treatments=20, n_controls=20, random_state=0
    )[:2]


def wide_gaussian(**params):
    return partial(EValueTester(confidence=None, **params).fit, *gaussian_data())


def million_rows():
    return partial(EValueTester(confidence=None).fit, *paper_sized(10**6))


def soft_rank():
    tester = EValueTester(SoftRank(1000, random_state=0), confidence=None)
    return partial(tester.fit, *paper_sized(n_outcomes=1))


if __name__ == "__main__":
    with threadpool_limits(1):
        job = globals()[sys.argv[1]]()
        print(*seconds(job, repeats=int(sys.argv[2])))
