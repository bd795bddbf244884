"""Record what an analysis did, and tell the user of rows and terms that it lacks."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skeval._data.header import ROLES, Header
from skeval._data.main_effects import unspanned
from skeval._data.roles import model_terms
from skeval._data.sample import complete_rows
from skeval._data.terms import missing_margins
from skeval._engine.dropout import Dropout, dropout_note, uneven_dropout
from skeval._engine.facts import with_causes
from skeval._engine.plan import Plan
from skeval._evidence.evidence import Evidence
from skeval._reporting import remedies
from skeval._reporting.wording import warn_about
from skeval._utils.checks import listing
from skeval._utils.codes import Status
from skeval._utils.notices import warn
from skeval.exceptions import ApproximationWarning, RoleWarning, StatusWarning
from skeval.strategies._anytime import is_anytime_valid

# A treatment's gaps are worth a warning when they cost another one this share of rows.
_LOST_ROWS = 0.5
_REASONS = {
    "singleton": "alone in their level",
    "separated": "in levels whose outcome never varies",
}
_LOST_CONTROL = (
    "A control was left out because it is within rounding error of a linear function "
    "of the others. If it is not exactly one, some confounding may remain."
)
_KEEP_CONTROL = (
    'Centre a variable before taking its powers, or use Terms("poly(x, 5)"). If a '
    "control nearly copies another, give their difference in its place."
)


def warn_of_lost_rows(plan: Plan) -> None:
    """Warn if a joint model loses most of its rows to some treatments' gaps."""
    data = plan.data
    if not (
        plan.joint
        and len(data.treatments) > 1
        and any(c.has_gaps for c in data.treatments)
    ):
        return
    base = complete_rows(data, [])
    counts = np.array([(base & ~column.missing).sum() for column in data.treatments])
    kept, most = complete_rows(data, data.treatments).sum(), counts.max()
    if kept < (1 - _LOST_ROWS) * most:
        worst = most - counts >= _LOST_ROWS * (most - counts.min())
        names = [
            column.name
            for column, own in zip(data.treatments, worst, strict=True)
            if own
        ]
        warn(
            f"Missing values in {listing(names)} leave every test {kept:,} rows, where "
            f"another treatment has {most:,}. Use joint=False to give each treatment "
            "its own rows, or leave out those with the gaps.",
            ApproximationWarning,
        )


def warn_of_missing_margins(plan: Plan, header: Header) -> None:
    """Warn of a tested interaction whose main effects are not in its model."""
    # Fixed effects often absorb both, as in a difference in differences.
    if plan.data.fixed_effects:
        return
    for column in plan.roles:
        if column.role == "treatment" and len(column.factors) > 1:
            model = [c for c in plan.roles if plan.joint or c.role != "treatment"]
            absent = missing_margins(column.factors, model_terms(model))
            rows = plan.data.survey.in_subset
            if absent and (absent := unspanned(column, absent, model, header, rows)):
                warn(
                    f"The term {column.name!r} is tested in a model without its main "
                    f"effects {listing(absent)}, so it takes them up, and depends on "
                    "where zero is. Add them to the controls.",
                    RoleWarning,
                )


@dataclass
class Record:
    """What one specification did, or what several did together."""

    n_rows: int = 0
    n_specifications: int = 0
    #: Those that raised no error.
    n_planned: int = 0
    joint: bool = True
    subset: bool = False
    anytime_valid: bool = False
    largest_e_value: float = 0.0
    #: Whether a control went that may have been only nearly redundant.
    lost_control: bool = False
    # These two count the specifications that have each key.
    #: The role and name of each column, and the outcome if it serves only one.
    columns: Counter[tuple[str, Hashable, Hashable]] = field(default_factory=Counter)
    #: Sentences for the summary's "notes" and for the "methods" paragraph.
    sentences: Counter[tuple[str, str]] = field(default_factory=Counter)
    # Dicts with no values, as sets that keep their order.
    strategies: dict[str, None] = field(default_factory=dict)
    #: Each form that the adjustment gave a control, with the control's name.
    forms: dict[tuple[str, Hashable], None] = field(default_factory=dict)
    #: The words for the intervals, after the number of their strategy.
    intervals: dict[tuple[int, str], None] = field(default_factory=dict)
    #: The columns of X that each term is made of.
    terms: dict[str, list[str]] = field(default_factory=dict)
    #: The most rows that an outcome lost for each reason.
    dropped: dict[tuple[str, str], int] = field(default_factory=dict)
    #: By outcome and treatment, in the last specification that had it.
    dropout: dict[tuple[str, str], Dropout] = field(default_factory=dict)
    #: The remedies for the caution ``dependent_rows``.
    dependent: dict[str, None] = field(default_factory=dict)
    #: The name of the subgroups, by the number of the specification.
    subgroups: dict[int, Hashable] = field(default_factory=dict)
    #: What decides the remedies, by the number of the specification.
    facts: dict[int, remedies.Facts] = field(default_factory=dict)
    #: The least and greatest R² of each column that was learned, by role and name.
    r_squared: dict[tuple[str, str], tuple[float, float]] = field(default_factory=dict)

    def _score(self, key: tuple[str, str], *values: float) -> None:
        values = (*values, *self.r_squared.get(key, ()))
        self.r_squared[key] = min(values), max(values)

    def _drop(self, counts: Iterable[tuple[tuple[str, str], int]]) -> None:
        for key, rows in counts:
            if rows:
                self.dropped[key] = max(rows, self.dropped.get(key, 0))

    def add(self, plan: Plan) -> None:
        """Add a specification."""
        survey, strategy = plan.data.survey, plan.strategies[0]
        self.n_rows = len(survey.in_subset)
        self.n_specifications += 1
        self.n_planned += 1
        self.joint &= bool(plan.joint)
        self.subset |= len(survey.usable) < self.n_rows
        self.largest_e_value = max(self.largest_e_value, strategy.largest_e_value())
        self.anytime_valid |= is_anytime_valid(strategy)
        self.strategies[type(strategy).__name__] = None
        for column in plan.roles:
            self.columns[column.role, column.name, column.outcome] += 1
            if column.term:
                self.terms[column.term.name] = column.term.variables(plan.names)
        self.sentences.update(iter(dict.fromkeys(plan.adjustment.details(plan.data))))
        self.dropout |= uneven_dropout(plan.data, plan.treatments)
        for role, name, value in plan.adjustment.r_squared(plan.data):
            self._score((role, str(name)), value)
        if survey.replicates:
            self.sentences["methods", survey.replicates.describe()] += 1
        for task in plan.groups:
            self.forms |= dict.fromkeys(task.controls.forms)
        for task in plan.groups if plan.data.fixed_effects else ():
            self._drop(
                (
                    (str(plan.data.outcomes[at].name), reason),
                    getattr(task.dropped, reason),
                )
                for at in task.outcomes
                for reason in _REASONS
            )

    def merge(self, other: "Record") -> None:
        """Add the specifications of another record."""
        self.n_rows = max(self.n_rows, other.n_rows)
        self.n_specifications += other.n_specifications
        self.n_planned += other.n_planned
        self.joint = self.joint and other.joint
        self.subset = self.subset or other.subset
        self.anytime_valid |= other.anytime_valid
        self.lost_control |= other.lost_control
        self.largest_e_value = max(self.largest_e_value, other.largest_e_value)
        for name, own in vars(self).items():
            if isinstance(own, dict) and name not in ("dropped", "r_squared"):
                own.update(getattr(other, name))
        self._drop(other.dropped.items())
        for key, ends in other.r_squared.items():
            self._score(key, *ends)

    def warn_of_dropped_rows(self) -> None:
        """Count the rows that fixed effects took."""
        parts = [
            f"{rows:,} rows of {name!r} {_REASONS[why]}"
            for (name, why), rows in self.dropped.items()
        ]
        if parts:
            more = f" and {len(parts) - 4} more" if len(parts) > 4 else ""
            warn(
                f"The fixed effects fit some rows exactly, so they were dropped as "
                f"singletons or as separated: {'; '.join(parts[:4])}{more}. They tell "
                "nothing about the treatments, and n_obs does not count them.",
                StatusWarning,
            )

    def warn_about(
        self,
        table: pd.DataFrame,
        on_error: str,
        failures: list[str],
        plans: Mapping[int, Plan],
    ) -> None:
        """Warn of statuses and cautions. Any `plans` at hand help to find causes."""
        if (lost := table["status"].to_numpy() == Status.NOT_ESTIMABLE.value).any():
            numbers = np.broadcast_to(table.get("specification", 0), len(table))[lost]
            names = table["treatment"].to_numpy()[lost]
            for number in sorted(plans.keys() & self.facts.keys() & set(numbers)):
                own = set(names[numbers == number])
                self.facts[number] = with_causes(self.facts[number], plans[number], own)
        if self.lost_control:
            warn(f"{_LOST_CONTROL} {_KEEP_CONTROL}", ApproximationWarning)
        details = {"facts": remedies.as_details(self.facts)}
        warn_about(table, on_error, failures, list(self.dependent), details)

    def _roles(self) -> dict[str, Any]:
        """Name the columns of each role, and say which serve only some outcomes."""
        served: dict[str, dict[Hashable, list[str]]] = {}
        names: dict[str, dict[str, None]] = {role: {} for role in ROLES}
        for role, name, outcome in self.columns:
            if role in ROLES:
                names[role][str(name)] = None
                served.setdefault(role, {}).setdefault(outcome, []).append(str(name))
        by_outcome = {
            ROLES[role]: {
                "shared": own.pop(None, []),
                "own": {str(outcome): columns for outcome, columns in own.items()},
            }
            for role, own in served.items()
            if set(own) != {None}
        }
        roles = {ROLES[role]: list(own) for role, own in names.items()}
        varied: dict[str, list[str]] = {}
        for (role, name, _), count in self.columns.items():
            if role in ROLES and count < self.n_planned:
                varied.setdefault(ROLES[role], []).append(str(name))
        return roles | {"by_outcome": by_outcome, "varied": varied}

    def _sentence(self, where: str, text: str) -> str:
        """Say of a sentence that is not true of a whole grid, where it is true."""
        if (count := self.sentences[where, text]) >= self.n_planned:
            return text
        share = f"{count:,} of the {self.n_specifications:,} specifications"
        if where == "notes":
            return f"{text[:-1]} (in {share})."
        return f"In {share}, {text[0].lower()}{text[1:]}"

    def evidence(self, table: Any, strategy: int = 0, **more: Any) -> Evidence:
        """Return the evidence of a results table, with `more` among its details."""
        details: dict[str, Any] = self._roles() | {
            "facts": remedies.as_details(self.facts),
            "n_rows": self.n_rows,
            "subset": self.subset,
            "joint": self.joint,
            "strategies": list(self.strategies),
            "n_specifications": self.n_specifications,
            "terms": self.terms,
            "dropped": [
                {"outcome": name, "reason": why, "rows": rows}
                for (name, why), rows in self.dropped.items()
            ],
        }
        if self.anytime_valid:
            details["anytime_valid"] = True
        for form, name in self.forms:
            details.setdefault("forms", {}).setdefault(form, []).append(str(name))
        for (role, name), ends in self.r_squared.items():
            details.setdefault("r_squared", {}).setdefault(role, {})[name] = list(ends)
        for where, sentence in self.sentences:
            details.setdefault(where, []).append(self._sentence(where, sentence))
        for where in ("notes", "methods") if self.lost_control else ():
            details.setdefault(where, []).append(_LOST_CONTROL)
        if self.dropout:
            details.setdefault("notes", []).append(dropout_note(self.dropout))
        if self.dependent:
            details.setdefault("notes", []).extend(self.dependent)
        adjusters = (
            name for role, name, _ in self.columns if role in ("control", "subgroup")
        )
        return Evidence(
            table,
            adjusters=tuple(dict.fromkeys(adjusters)),
            intervals="; ".join(text for at, text in self.intervals if at == strategy),
            largest_e_value=self.largest_e_value,
            details=details | more,
        )
