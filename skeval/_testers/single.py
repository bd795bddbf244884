"""The second step of the pipeline: one e-value for each hypothesis."""

import warnings
from typing import Any

import pandas as pd

from skeval._analysis.correlation import Influence, influences
from skeval._analysis.plan import Plan
from skeval._analysis.tabulate import Request, Tables, tabulate
from skeval._data.dataset import read_dataset
from skeval._data.design import EFFECTS
from skeval._data.frames import as_frame, has_names, read_tables
from skeval._data.roles import ROLES, Assignment, assign_roles
from skeval._results.evidence import Evidence
from skeval._results.wording import warn_about
from skeval._testers.base import BaseTester
from skeval._utils.checks import check_number, check_option
from skeval.backends import Backend, GlumBackend
from skeval.exceptions import InputError, RoleWarning
from skeval.strategies import MixtureCalibrator, Strategy


class EValueTester(BaseTester):
    """Test each treatment against each outcome in a GLM, and give e-values.

    Each outcome has one model, on an intercept, all treatments and all controls,
    fitted to its own complete rows. Roles come from the prefixes that
    `make_roles` puts on the columns, or from the arguments here, which take
    names, positions, slices or `sklearn.compose.make_column_selector`.

    Parameters
    ----------
    strategy : Strategy, optional
        How a test becomes an e-value; by default `MixtureCalibrator`.
    treatments : columns, optional
        By default the ``treatment__`` columns, else all with no other role.
    controls : columns, optional
        Adjusted for in every model.
    subgroups : columns, optional
        Each level, or each combination of levels, has its own slopes.
    weights, clusters, offset : column, optional
        Sampling weights, cluster labels, and a term of the linear predictor.
    subset : column or callable, optional
        The rows to use: a boolean column, or a function of X.
    family : str, glum family or dict by outcome, default="auto"
        ``gaussian``, ``binomial``, ``poisson``, ``gamma``, ``inverse_gaussian``,
        ``tweedie``, ``negative_binomial``, or a spelling of glum's. ``auto`` is
        binomial for an outcome with two values, and Gaussian otherwise.
    link : str, glum link or dict by outcome, default="auto"
        ``identity``, ``log``, ``logit``, ``probit``, ``cloglog``, ``sqrt``,
        ``inverse`` or ``inverse_squared``. ``auto`` is identity for Gaussian,
        logit for binomial, and log for the rest.
    backend : Backend, optional
        What fits the models; by default `GlumBackend`.
    joint : bool, default=True
        If False, each treatment has a model without the other treatments.
    effects : list of {"average", "subgroup", "heterogeneity"}, optional
        By default the average, and the subgroups' effects if there are any.
    covariance : {"auto", "model", "robust"}, default="auto"
        Likelihood-ratio tests, or Wald tests on the sandwich variance. ``auto``
        is robust with weights or clusters.
    confidence : float or None, default=0.95
        The level of the e-confidence intervals; None for no intervals.
    missing : {"drop", "raise"}, default="drop"
        What to do about missing values.
    on_error : {"warn", "raise"}, default="warn"
        What to do when a hypothesis has a status other than ``ok``.
    n_jobs : int, optional
        The number of joblib workers.
    verbose : int, default=0
        If positive, show a progress bar.

    Attributes
    ----------
    results_ : DataFrame
        One row for each hypothesis, by outcome, treatment, effect and subgroup.
    e_values_ : ndarray
        Its ``e_value`` column.
    contrasts_ : DataFrame
        Each level of a categorical treatment against its reference.
    evidence_ : Evidence
        An immutable record of the results.

    Examples
    --------
    >>> from skeval import EValueTester
    >>> from skeval.datasets import load_nhanes
    >>> frame = load_nhanes().frame
    >>> tester = EValueTester(treatments="tobacco", controls=["age", "sex"])
    >>> tester.fit(frame, frame["depressed"]).e_values_ > 20
    array([ True])
    """

    def __init__(
        self,
        strategy: Strategy | None = None,
        *,
        treatments: Any = None,
        controls: Any = None,
        subgroups: Any = None,
        weights: Any = None,
        clusters: Any = None,
        offset: Any = None,
        subset: Any = None,
        family: Any = "auto",
        link: Any = "auto",
        backend: Backend | None = None,
        joint: bool = True,
        effects: Any = None,
        covariance: str = "auto",
        confidence: float | None = 0.95,
        missing: str = "drop",
        on_error: str = "warn",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.strategy = strategy
        self.treatments = treatments
        self.controls = controls
        self.subgroups = subgroups
        self.weights = weights
        self.clusters = clusters
        self.offset = offset
        self.subset = subset
        self.family = family
        self.link = link
        self.backend = backend
        self.joint = joint
        self.effects = effects
        self.covariance = covariance
        self.confidence = confidence
        self.missing = missing
        self.on_error = on_error
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: Any) -> "EValueTester":
        """Fit the models and test every hypothesis.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            Treatments, controls, and the columns with other roles.
        y : DataFrame, Series or array-like
            One outcome or many.

        Returns
        -------
        self
        """
        ((evidence, tables),) = self._analyse(X, y, [self.strategy])
        warn_about(tables.results, self.on_error, tables.failures)
        self._record(X, evidence, tables.contrasts)
        return self

    def _roles(self, X: Any) -> tuple[list[Assignment], bool]:
        given = {role: getattr(self, argument) for role, argument in ROLES.items()}
        if callable(self.subset):
            given["subset"] = None
        return assign_roles(as_frame(X), given)

    def _effects(self, has_subgroups: bool) -> list[str]:
        if self.effects is None:
            return list(EFFECTS[: 1 + has_subgroups])
        listed = pd.api.types.is_list_like(self.effects) and len(self.effects)
        chosen = list(self.effects) if listed else [self.effects]
        for effect in chosen:
            check_option(effect, "Each of effects", EFFECTS)
            if effect != "average" and not has_subgroups:
                raise InputError(f"The {effect!r} effect needs subgroups. Name them.")
        return [effect for effect in EFFECTS if effect in chosen]

    def _plan(self, X: Any, y: Any) -> tuple[Plan, list[Assignment]]:
        check_option(self.joint, "joint", (True, False))
        check_option(self.covariance, "covariance", ("auto", "model", "robust"))
        check_option(self.missing, "missing", ("drop", "raise"))
        check_option(self.on_error, "on_error", ("warn", "raise"))
        backend = GlumBackend() if self.backend is None else self.backend
        if not isinstance(backend, Backend):
            raise InputError(f"backend must be a Backend instance; got {backend!r}.")
        backend.check()
        frame, outcomes = read_tables(X, y)
        roles, named = self._roles(frame)
        count = sum(column.role == "treatment" for column in roles)
        if not (named or has_names(X)) and count == frame.shape[1] > 1:
            warnings.warn(
                f"X is a bare array, so all its {count} columns are treatments. "
                "After a ColumnTransformer, call set_output(transform='pandas') on "
                "it. If this is what you mean, pass treatments=slice(None).",
                RoleWarning,
                stacklevel=4,
            )
        data = read_dataset(
            frame,
            outcomes,
            roles,
            rule=self.subset if callable(self.subset) else None,
            family=self.family,
            link=self.link,
            allow_missing=self.missing == "drop",
        )
        survey = data.weights or data.clusters
        if survey and self.covariance == "model":
            raise InputError(
                f"covariance='model' is not valid with the weights or clusters "
                f"{survey.name!r}. Use covariance='auto', or remove that role."
            )
        robust = bool(survey) or self.covariance == "robust"
        effects = self._effects(data.subgroups is not None)
        return Plan(data, effects, self.joint, robust, backend), roles

    def _analyse(
        self, X: Any, y: Any, strategies: list[Any], level: float | None = None
    ) -> list[tuple[Evidence, Tables]]:
        """Fit once for all the strategies. With a `level`, give intervals alone."""
        chosen = [MixtureCalibrator() if s is None else s for s in strategies]
        confidence = level or self.confidence
        if confidence is not None:
            check_number(confidence, "confidence", 0, 1)
        plan, roles = self._plan(X, y)
        for strategy in chosen:
            if not isinstance(strategy, Strategy):
                raise InputError(
                    "strategy must be a Strategy instance, such as "
                    f"MixtureCalibrator(); got {strategy!r}."
                )
            for outcome in plan.data.outcomes:
                strategy.check(outcome.family, plan.robust)
        request = Request(plan, chosen, confidence, e_values=level is None)
        adjusters = tuple(c.name for c in roles if c.role in ("control", "subgroup"))
        done = tabulate(request, self.n_jobs, self.verbose)
        return [
            (
                Evidence(
                    tables.results,
                    adjusters=adjusters,
                    intervals=_describe_intervals(
                        strategy, confidence, tables.fallback
                    ),
                    largest_e_value=strategy.largest_e_value(),
                ),
                tables,
            )
            for strategy, tables in zip(chosen, done, strict=True)
        ]

    def _influences(self, X: Any, y: Any) -> list[Influence]:
        return influences(self._plan(X, y)[0], self.n_jobs)

    def _intervals(self, X: Any, y: Any, confidence: float) -> pd.DataFrame:
        return self._analyse(X, y, [self.strategy], confidence)[0][1].results


def _describe_intervals(
    strategy: Strategy, confidence: float | None, fallback: bool
) -> str:
    if confidence is None:
        return ""
    text, name = f"{100 * confidence:g}% e-confidence, from", type(strategy).__name__
    if fallback:
        return f"{text} MixtureCalibrator, since {name} gives none of its own"
    return f"{text} {name}"
