"""Read X and y, by role, into arrays that the models share."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skeval._data.columns import Column, cross, read_block, read_column
from skeval._data.frames import has_names, is_polars, read_tables
from skeval._data.header import Header, unknown_name
from skeval._data.outcomes import Outcome, read_outcome
from skeval._data.roles import Assignment, model_terms
from skeval._data.survey import Survey
from skeval._data.terms import Expansion, fully_coded
from skeval._utils.cache import Recent
from skeval._utils.checks import listing, quoting
from skeval._utils.typing import Array
from skeval.exceptions import InputError

Rule = Callable[..., Any]
_KEPT_CELLS = 2**26  # of subsets that a reader keeps for later specifications
# Beyond this, float64 no longer counts rows exactly.
_MAX_TOTAL_FREQUENCY = 2.0**53


@dataclass(frozen=True)
class Dataset:
    """The columns with a role, on the rows of the subset."""

    outcomes: list[Outcome]
    treatments: list[Column]
    controls: list[Column]
    subgroups: Column | None
    offset: Column | None
    fixed_effects: tuple[Column, ...]
    survey: Survey


@dataclass(frozen=True)
class AllOf:
    """A tester's own subset, and more: functions of X, or boolean columns."""

    base: Any
    extras: tuple[Any, ...]


def call_subset(rule: Rule, X: pd.DataFrame) -> pd.Series:
    """Apply the user's rule for which rows to use."""
    try:
        mask = rule(X.copy())
    except (KeyError, AttributeError):  # It may use names without their prefixes.
        plain = Header(X).plain
        try:
            mask = rule(plain.loc[:, ~plain.columns.duplicated()].copy())
        except (KeyError, AttributeError) as error:
            raise InputError(
                f"subset raised {error!r}. It sees only the columns "
                f"{listing(plain.columns, 20)}; give it to make_roles to see all."
            ) from error
    if np.shape(mask) != (len(X),):
        raise InputError(
            f"subset must return one True or False for each of the {len(X)} rows; "
            f"got shape {np.shape(mask)}."
        )
    if isinstance(mask, pd.Series) and not mask.index.equals(X.index):
        raise InputError("subset must return a mask with the index of X, in order.")
    return pd.Series(mask)


def _read_subset(series: pd.Series, name: Hashable) -> Array:
    values = read_column(series, name, "subset").values
    if not np.isin(values[~np.isnan(values)], (0, 1)).all():
        raise InputError(f"The subset {name!r} must hold True and False only.")
    return values == 1


def _check_weights(column: Column, role: str) -> None:
    values, what = column.values, "weights" if role == "weight" else "frequencies"
    if (values < 0).any():
        shown = f"the value {np.nanmin(values):g}"
        raise quoting(
            f"The {what} {column.name!r} have {shown}. {what.title()} must be zero "
            "or more: set missing-value codes to NaN.",
            shown,
        )
    if role == "frequency" and (
        (values % 1 > 0).any() or np.nansum(values) > _MAX_TOTAL_FREQUENCY
    ):
        raise InputError(
            f"The frequencies {column.name!r} must be whole numbers of rows, with a "
            f"sum under {_MAX_TOTAL_FREQUENCY:.0e}. Give sampling weights as weights."
        )


class _Subset:
    """Some of a reader's rows, and whatever has been read from them."""

    def __init__(self, reader: "Reader", keep: Array) -> None:
        self.reader, self.keep, self.whole = reader, keep, bool(keep.all())
        self.known: dict[Hashable, Any] = {}

    def once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key not in self.known:
            self.known[key] = make()
        return self.known[key]

    def _rows(self, table: Any) -> Any:
        return table if self.whole else table[self.keep]

    def _read(self, column: Assignment, full: frozenset[str]) -> Column:
        X = self.reader.X
        if column.term:
            block = Expansion(column.term, full)(self.reader.header, self.keep)
            return read_block(block, column.name)
        if column.factors:
            return read_block(
                self._rows(X.iloc[:, list(column.positions)]), column.name
            )
        series = self._rows(X.iloc[:, column.positions[0]])
        found = read_column(series, column.name, column.role)
        if column.role in ("weight", "frequency"):
            _check_weights(found, column.role)
        return found

    def column(self, column: Assignment, roles: Sequence[Assignment] = ()) -> Column:
        full: frozenset[str] = frozenset()
        if column.term:
            full = fully_coded(column.term, model_terms(roles))
        return self.once((column, full), lambda: self._read(column, full))

    def outcome(
        self, at: int, family: Any, link: Any, trials: Column | None
    ) -> Outcome:
        def read() -> tuple[Outcome, Any, Any]:
            series = self._rows(self.reader.y.iloc[:, at])
            # Holding the family and link keeps their ids from being used again.
            return read_outcome(series, series.name, family, link, trials), family, link

        names = (v if isinstance(v, str) else id(v) for v in (family, link))
        return self.once((at, *names, trials), read)[0]


class Reader:
    """Reads X and y for any number of specifications, and each column only once."""

    def __init__(self, X: Any, y: Any) -> None:
        self.given = X, y
        self.X, self.y = read_tables(X, y)
        self.has_names, self.from_polars = has_names(X), is_polars(X)
        self.header = Header(self.X)
        self.outcome_names = list(self.y.columns)
        self._subsets = Recent(_KEPT_CELLS / (self.X.size + self.y.size))

    @cached_property
    def _outcome_header(self) -> Header:
        return Header(self.y, "y", prefixes=False)

    def find_outcomes(self, spec: Any) -> list[int]:
        """Return the positions in y of the outcomes to use."""
        if spec is None:
            return list(range(len(self.outcome_names)))
        if not (found := self._outcome_header.find(spec, "outcomes")):
            raise InputError("There are no outcomes. Name at least one column of y.")
        return found

    def _by_outcome(self, choice: Any, argument: str) -> list[Any]:
        names = self.outcome_names
        if not isinstance(choice, Mapping):
            return [choice] * len(names)
        for name in choice:
            if name not in names:
                raise unknown_name(name, names, argument, "an outcome")
        return [choice.get(name, "auto") for name in names]

    def _check_apart(self, roles: list[Assignment], outcomes: list[int]) -> None:
        names = {self.outcome_names[at] for at in outcomes}
        for column in roles:
            inside = column.term.variables(names) if column.term else [column.name]
            for name in names.intersection(inside) if column.role != "subset" else ():
                # Default labels can coincide without being the same column.
                chosen = isinstance(name, str) and not re.fullmatch(r"y\d*", name)
                own = self.X.iloc[:, self.header.find([name], "X")[0]]
                if chosen or own.set_axis(self.y.index).equals(self.y[name]):
                    raise InputError(
                        f"Column {name!r} is an outcome and also a {column.role}. "
                        "Name the treatments and controls without it."
                    )

    def _subset(self, subsets: tuple[Any, ...]) -> _Subset:
        """Return the rows that pass some rules and some columns, by position."""

        def make() -> tuple[_Subset, Any]:
            keep = np.ones(len(self.X), dtype=bool)
            for own in subsets:
                if callable(own):
                    keep &= _read_subset(call_subset(own, self.X), "subset")
                else:
                    keep &= _read_subset(self.X.iloc[:, own], self.header.names[own])
            if not keep.any():
                raise InputError(
                    "subset selects no rows. It must be True for rows to use."
                )
            return _Subset(self, keep), subsets

        key = tuple(("rule", id(own)) if callable(own) else own for own in subsets)
        return self._subsets.get(key, make)[0]

    def _clusters(self, subset: _Subset, column: Assignment) -> Column:
        """Read cluster labels on every row, so that all subsets number them alike."""
        try:
            return self._subset(()).column(column)
        except InputError:  # The fault may be outside the subset, and so be none.
            values = np.full(len(self.X), np.nan)
            values[subset.keep] = subset.column(column).values
            return Column(column.name, values)

    def _survey(
        self, subset: _Subset, by_role: Mapping[str, list[Assignment]]
    ) -> Survey:
        roles = "weight", "frequency", "cluster", "stratum"
        columns = [tuple(by_role.get(role, ())) for role in roles]

        def make() -> Survey:
            weights, frequencies, clusters, strata = columns
            # A subset of a stratified sample is a domain: its design is the whole's.
            whole = self._subset(()) if strata else subset
            return Survey.read(
                subset.keep,
                next(map(subset.column, weights), None),
                next(map(whole.column, frequencies), None),
                [self._clusters(subset, column) for column in clusters],
                next(map(whole.column, strata), None),
            )

        return subset.once(("survey", *columns), make)

    def read(
        self,
        roles: list[Assignment],
        *,
        subsets: Sequence[Any],
        outcomes: Any,
        family: Any,
        link: Any,
    ) -> Dataset:
        """Read one specification. Rows outside its subset are never looked at."""
        chosen = self.find_outcomes(outcomes)
        self._check_apart(roles, chosen)
        by_role: dict[str, list[Assignment]] = {}
        for column in roles:
            by_role.setdefault(column.role, []).append(column)
        rules = [own for own in subsets if callable(own)]
        named = [self.header.find(s, "subset") for s in subsets if not callable(s)]
        named += [list(column.positions) for column in by_role.get("subset", ())]
        subset = self._subset((*rules, *(at for own in named for at in own)))

        def read(role: str) -> list[Column]:
            return [subset.column(column, roles) for column in by_role.get(role, ())]

        survey = self._survey(subset, by_role)
        families = self._by_outcome(family, "family")
        links = self._by_outcome(link, "link")
        trials, groups = survey.frequencies, tuple(read("subgroup"))
        return Dataset(
            [subset.outcome(at, families[at], links[at], trials) for at in chosen],
            read("treatment"),
            read("control"),
            subset.once(("crossed", groups), lambda: cross(groups)),
            next(iter(read("offset")), None),
            tuple(read("fixed")),
            survey,
        )


def check_complete(data: Dataset) -> None:
    """Refuse missing values."""
    columns = [data.subgroups, data.offset, *data.fixed_effects, *data.survey.columns]
    used: list[Any] = [*data.outcomes, *data.treatments, *data.controls, *columns]
    if gaps := [column.name for column in used if column and column.missing.any()]:
        raise InputError(
            f"Missing values (NaN) in {listing(gaps)}. Impute them, or use "
            "missing='drop' to fit each outcome on its complete rows."
        )
