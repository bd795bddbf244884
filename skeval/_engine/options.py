"""Check a tester's parameters against its data, and turn them into a plan."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from skeval._adjustment.base import Adjustment
from skeval._adjustment.flexible import Flexible
from skeval._data.columns import MAX_LEVELS
from skeval._data.dataset import check_complete
from skeval._data.header import ROLES, Header
from skeval._data.hypotheses import EFFECTS
from skeval._data.roles import NUMERIC_ROLES, Appended, Assignment, assign_roles
from skeval._engine.details import warn_of_lost_rows, warn_of_missing_margins
from skeval._engine.plan import Plan
from skeval._engine.reading import Reader
from skeval._engine.scenarios import with_scenarios
from skeval._inference.choose import is_robust
from skeval._models import model_of
from skeval._utils.checks import check_number, check_option
from skeval._utils.notices import warn
from skeval.backends import Backend, GlumBackend
from skeval.exceptions import InputError, RoleWarning
from skeval.strategies import MixtureCalibrator, Strategy
from skeval.strategies._suitable import check_strategy

_DEFAULT_STRATEGY, _DEFAULT_BACKEND = MixtureCalibrator(), GlumBackend()
# With so few rows, or with splines to build again, setting up a second pass costs far
# more than the influences do.
_FEW_ROWS = 2000
_ADJUSTMENTS = {"linear": Adjustment(), "flexible": Flexible()}


def find_roles(tester: Any, header: Header) -> tuple[list[Assignment], bool]:
    """Assign the columns, and say whether the treatments were named."""
    given = {role: getattr(tester, argument) for role, argument in ROLES.items()}
    if isinstance(given["subset"], Appended):
        given["subset"] = given["subset"].base
    if callable(given["subset"]):
        given["subset"] = None
    return assign_roles(header, given)


def other_subsets(subset: Any) -> list[Any]:
    """Return the subsets that `find_roles` does not give as a column's role."""
    if isinstance(subset, Appended):
        return [*other_subsets(subset.base), *subset.extras]
    return [subset] if callable(subset) else []


def find_effects(effects: Any, has_subgroups: bool) -> tuple[str, ...]:
    """Return the kinds of hypothesis that a tester asks for, in the table's order."""
    if effects is None:
        return EFFECTS[: 1 + has_subgroups]
    listed = pd.api.types.is_list_like(effects) and len(effects)
    chosen = list(effects) if listed else [effects]
    for effect in chosen:
        check_option(effect, "Each of effects", EFFECTS)
        if effect in ("subgroup", "heterogeneity") and not has_subgroups:
            raise InputError(f"The {effect!r} effect needs subgroups. Name them.")
    return tuple(effect for effect in EFFECTS if effect in chosen)


def _may_have_been_factor(series: pd.Series) -> bool:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return not series.dtype.ordered
    return series.dtype.kind in "iu" and 2 < series.nunique() <= MAX_LEVELS


def _warn_of_lost_labels(reader: Reader, roles: list[Assignment], named: bool) -> None:
    """Warn where an earlier step seems to have stripped names or types from X."""
    header = reader.header
    if not (named or reader.has_names) and len(roles) == len(header.names) > 1:
        if all(column.role == "treatment" for column in roles):
            warn(
                f"X is a bare array, so all its {len(roles)} columns are treatments. "
                "After a ColumnTransformer, call set_output(transform='pandas') on "
                "it. If this is what you mean, pass treatments=slice(None).",
                RoleWarning,
            )
    elif reader.from_polars and "treatment" in header.roles:
        modelled = [at for at, role in header.prefixed.items() if role in NUMERIC_ROLES]
        if any(_may_have_been_factor(reader.X.iloc[:, at]) for at in modelled):
            warn(
                "X has role prefixes but is in polars, as from a ColumnTransformer "
                "under transform_output='polars'. That turns pandas categories of "
                "numbers into plain numbers, and forgets the order of others. Call "
                "set_output(transform='pandas') on that step, or use make_roles.",
                RoleWarning,
            )


def _check_options(tester: Any) -> None:
    check_option(tester.joint, "joint", (True, False))
    check_option(tester.missing, "missing", ("drop", "raise"))
    check_option(tester.on_error, "on_error", ("warn", "raise"))
    check_option(tester.interval, "interval", ("e", "ordinary"))
    if tester.confidence is not None:
        check_number(tester.confidence, "confidence", 0, 1)
    if tester.backend is not None:
        if not isinstance(tester.backend, Backend):
            raise InputError(
                f"backend must be a Backend instance; got {tester.backend!r}."
            )
        tester.backend.check()


def _find_adjustment(tester: Any) -> tuple[Adjustment, str]:
    """Return the way to adjust for the controls, and the covariance that it allows."""
    adjustment = tester.adjustment
    if not isinstance(adjustment, Adjustment):
        if not (isinstance(adjustment, str) and adjustment in _ADJUSTMENTS):
            raise InputError(
                f"adjustment must be one of {list(_ADJUSTMENTS)}, or a CrossFit "
                f"instance; got {adjustment!r}."
            )
        adjustment = _ADJUSTMENTS[adjustment]
    if not adjustment.needs_robust:
        return adjustment, tester.covariance
    name = type(adjustment).__name__
    check_option(tester.covariance, f"With {name}, covariance", ("auto", "robust"))
    return adjustment, "robust"


def make_plan(
    tester: Any,
    reader: Reader,
    number: int = 0,
    strategies: Sequence[Any] = (),
    level: float | None = None,
    influence_cells: float = 0,
) -> Plan:
    """Plan a tester's models, for its own strategy unless others are given.

    With a confidence `level`, e-intervals at it are all that is wanted. The plan
    keeps its influences if that saves time, and they fit in `influence_cells`.
    """
    _check_options(tester)
    adjustment, covariance = _find_adjustment(tester)
    roles, named = find_roles(tester, reader.header)
    _warn_of_lost_labels(reader, roles, named)
    roles = reader.with_metadata(roles)
    data = reader.read(
        roles,
        subsets=other_subsets(tester.subset),
        outcomes=tester.outcomes,
        family=tester.family,
        link=tester.link,
    )
    if tester.missing == "raise":
        check_complete(data)
    effects = find_effects(tester.effects, data.subgroups is not None)
    tests, robust = [], is_robust(data, covariance)
    for outcome in data.outcomes:
        model = model_of(outcome.family.name)
        model.check(outcome, data)
        tests.append(model.test(data, outcome, tester.test, covariance))
    chosen: list[Strategy] = [
        _DEFAULT_STRATEGY if own is None else own
        for own in strategies or [tester.strategy]
    ]
    if "marginal" in effects:
        if not isinstance(tester.adjustment, str):
            raise InputError(
                "effects='marginal' needs the treatments as they are, and not net of "
                "what learners predict. Use adjustment='flexible'."
            )
        data = with_scenarios(data, roles, reader.header)
    for strategy in chosen:
        check_strategy(strategy, data, robust)
    n = len(data.survey.in_subset)
    width = sum(column.width for column in data.treatments) * len(effects)
    width *= data.subgroups.width + 1 if data.subgroups else 1
    costly = n <= _FEW_ROWS or adjustment is not _ADJUSTMENTS["linear"]
    keeps = costly and n * len(data.outcomes) * width <= influence_cells
    plan = Plan(
        adjustment.prepare(data, tester.joint, tester.n_jobs, tester.verbose),
        effects,
        tester.joint,
        tests,
        robust,
        _DEFAULT_BACKEND if tester.backend is None else tester.backend,
        adjustment,
        chosen,
        confidence=level or tester.confidence,
        ordinary_intervals=tester.interval == "ordinary" and level is None,
        e_values=level is None,
        number=number,
        roles=roles,
        names=reader.header.names,
        treatments=data.treatments,
        keeps_influences=keeps,
    )
    warn_of_lost_rows(plan)
    warn_of_missing_margins(plan, reader.header)
    return plan
