"""Put several strategies side by side."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from sklearn.base import clone

from skeval._results.wording import warn_about
from skeval._testers.pipelines import feed_tester, final_tester
from skeval.exceptions import InputError
from skeval.strategies import Strategy


def compare_strategies(
    tester: Any,
    strategies: Mapping[str, Strategy],
    X: Any,
    y: Any,
    *,
    selector: Any = None,
) -> pd.DataFrame:
    """Fit the models once, and compute the e-values of several strategies.

    Picking the strategy with the most discoveries on the same data voids the
    guarantee. Choose beforehand, or combine them with `Average`.

    Parameters
    ----------
    tester : EValueTester, or a Pipeline that ends in one
        It is cloned, and its own strategy is ignored.
    strategies : dict of Strategy
        The keys label the rows.
    X, y
        As for the tester's `fit`.
    selector : EBH, RefinedEBH or ClosedEBH, optional
        Applied to each strategy's e-values, to add a ``rejected`` column.

    Returns
    -------
    DataFrame
        The results tables, one below another, with a ``strategy`` column.

    Examples
    --------
    >>> import skeval
    >>> X, y, _ = skeval.datasets.make_multiverse(effects=[[0.5]], random_state=0)
    >>> both = {"mix": skeval.MixtureCalibrator(), "z": skeval.NormalCalibrator()}
    >>> skeval.compare_strategies(skeval.EValueTester(), both, X, y)["strategy"].tolist()
    ['mix', 'z']
    """  # noqa: E501
    if not isinstance(strategies, Mapping) or not strategies:
        raise InputError(f"strategies must be a dict by name; got {strategies!r}.")
    final = final_tester(tester := clone(tester))
    X = feed_tester(tester, X, y)
    done, tables = final._analyse(X, y, list(strategies.values())), []
    worst = max(
        (own for _, own in done), key=lambda t: t.results["e_value"].isna().sum()
    )
    warn_about(worst.results, final.on_error, worst.failures)
    for name, (evidence, own) in zip(strategies, done, strict=True):
        table = evidence.results
        if selector is not None:
            final._record(X, evidence, own.contrasts)
            table = clone(selector).fit(final._with_rows(X, y)).results_
        table.insert(0, "strategy", [name] * len(table))
        tables.append(table)
    return pd.concat(tables, ignore_index=True)
