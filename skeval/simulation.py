"""Measure power and error rates by simulation."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skeval._evidence.columns import KEYS, choice_columns
from skeval._evidence.names import hypothesis_names
from skeval._utils.checks import check_count, check_number, draw_seed, listing
from skeval._utils.parallel import run_tasks
from skeval.exceptions import InputError, SkevalWarning

__all__ = ["run_study"]


def _score(estimator: Any, data: Any, seed: int, alpha: float) -> pd.DataFrame:
    """Fit one estimator, and return its results beside the truth."""
    X, y, truth = data
    estimator = clone(estimator)
    params = estimator.get_params().items()
    unset = [k for k, v in params if k.endswith("random_state") and v is None]
    estimator.set_params(**{name: seed + at for at, name in enumerate(unset, 1)})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SkevalWarning)
        estimator.fit(X, y)
    steps = [step for _, step in getattr(estimator, "steps", [("", estimator)])]
    tables = [step.results_ for step in steps if hasattr(step, "results_")]
    if not tables:
        raise InputError(f"Each estimator needs a tester; got {estimator!r}.")
    table = tables[-1]
    labels = {"effect": "average", "subgroup": None, **truth}
    known = hypothesis_names(pd.DataFrame(labels)[KEYS])
    non_null = dict(zip(known, truth["non_null"], strict=True))
    names = [name[-len(KEYS) :] for name in hypothesis_names(table)]
    if unknown := [name for name in names if name not in non_null]:
        raise InputError(f"The truth lacks the hypotheses {listing(unknown)}.")
    return table[[*choice_columns(table), *KEYS, "log_e_value"]].assign(
        non_null=[bool(non_null[name]) for name in names],
        rejected=table.get("rejected", table["e_value"] >= 1 / alpha),
        warned=any(issubclass(w.category, SkevalWarning) for w in caught),
    )


def _rates(table: pd.DataFrame) -> dict[str, float]:
    true, rejected = table["non_null"].to_numpy(), table["rejected"]
    return {
        "power": rejected[true].mean(),
        "fdr": rejected[~true].sum() / max(rejected.sum(), 1),
        "type_i_error": rejected[~true].mean(),
        "mean_log_e": table["log_e_value"][true].mean(),
        "mean_log_e_null": table["log_e_value"][~true].mean(),
        "discoveries": rejected.sum(),
        "warned": float(table["warned"].any()),
    }


def _repeat(shared: tuple[Any, ...], task: tuple[Any, int]) -> pd.DataFrame:
    scenarios, estimators, alpha, per_hypothesis = shared
    scenario, seed = task
    data, parts = scenarios[scenario](random_state=seed), []
    for name, estimator in estimators.items():
        table = _score(estimator, data, seed, alpha)
        if per_hypothesis:
            table = table.drop(columns="warned").astype({"rejected": float})
            table = table.rename(columns=_PER_HYPOTHESIS)
        else:
            table = pd.DataFrame([_rates(table)])
        table.insert(0, "estimator", [name] * len(table))
        table.insert(0, "scenario", [scenario] * len(table))
        parts.append(table)
    return pd.concat(parts, ignore_index=True)


_PER_HYPOTHESIS = {"log_e_value": "mean_log_e", "rejected": "rejection_rate"}


def run_study(
    make_data: Callable[..., Any] | Mapping[Any, Callable[..., Any]],
    estimators: Mapping[str, Any],
    *,
    n_repeats: int = 100,
    random_state: Any = None,
    n_jobs: int | None = None,
    verbose: int = 0,
    alpha: float = 0.05,
    per_hypothesis: bool = False,
) -> pd.DataFrame:
    """Fit estimators to the same simulated data sets, and score them on the truth.

    Parameters
    ----------
    make_data : callable, or dict of them by scenario
        ``make_data(random_state=seed)`` returns X, y and the truth, as
        `skeval.datasets.make_multiverse` does. The truth needs the columns
        ``outcome``, ``treatment`` and ``non_null``.
    estimators : dict by name
        Pipelines with a selector, selectors with `tester`, or bare testers. A
        `random_state` left as None gets a new seed in each repeat.
    n_repeats : int, default=100
        The number of data sets for each scenario.
    random_state : int, Generator or RandomState, optional
        Fixes the whole study.
    n_jobs : int, optional
        The number of joblib workers, over repeats.
    verbose : int, default=0
        If positive, show a progress bar.
    alpha : float, default=0.05
        A bare tester rejects, with no correction, where e >= 1 / alpha.
    per_hypothesis : bool, default=False
        Report each hypothesis's ``mean_log_e`` and ``rejection_rate`` instead.

    Returns
    -------
    DataFrame
        For each ``scenario`` and ``estimator``: ``power``, ``fdr``,
        ``type_i_error`` (the share of nulls rejected), ``mean_log_e`` and
        ``mean_log_e_null`` (over true effects, and over nulls), ``discoveries``,
        and ``warned`` (the share of fits with a warning). Each has its Monte
        Carlo standard error in a column ending in ``_se``.

    Examples
    --------
    >>> from functools import partial
    >>> from skeval import ClosedEBH, EValueTester
    >>> from skeval.datasets import make_multiverse
    >>> from skeval.simulation import run_study
    >>> sizes = {n: partial(make_multiverse, n) for n in (100, 2000)}
    >>> closed = {"closed": ClosedEBH(tester=EValueTester(confidence=None))}
    >>> study = run_study(sizes, closed, n_repeats=5, random_state=0)
    >>> (study["power"] > 0.8).tolist()
    [False, True]
    """
    check_count(n_repeats, "n_repeats")
    check_number(alpha, "alpha", 0, 1)
    scenarios = make_data if isinstance(make_data, Mapping) else {"default": make_data}
    if not scenarios or not all(map(callable, scenarios.values())):
        raise InputError(
            f"make_data must be a callable or a dict of them; got {make_data!r}."
        )
    if not isinstance(estimators, Mapping) or not estimators:
        raise InputError(f"estimators must be a dict by name; got {estimators!r}.")
    seeds = np.random.default_rng(draw_seed(random_state)).integers(
        2**31, size=n_repeats
    )
    tasks = [(scenario, int(seed)) for scenario in scenarios for seed in seeds]
    shared = scenarios, estimators, alpha, per_hypothesis
    parts = run_tasks(
        _repeat, shared, tasks, n_jobs=n_jobs, verbose=verbose, label="Study"
    )
    table = pd.concat(parts, ignore_index=True)
    labels = ["scenario", "estimator"]
    labels += [*choice_columns(table), *KEYS, "non_null"] * per_hypothesis
    groups = table.groupby(labels, sort=False, dropna=False)
    means, errors = groups.mean(), groups.sem().add_suffix("_se")
    order = [column for name in means for column in (name, f"{name}_se")]
    return pd.concat([means, errors], axis=1)[order].reset_index()
