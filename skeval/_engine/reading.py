"""Read X and y by role, each column once for any number of specifications."""

import re
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skeval._data.columns import Column, complete_column, read_column
from skeval._data.dataset import Dataset, Outcome, call_subset
from skeval._data.expansion import Expansion
from skeval._data.frames import (
    has_names,
    is_by_position,
    is_polars,
    read_tables,
    survival_fields,
)
from skeval._data.header import ROLES, Header, unknown_name
from skeval._data.main_effects import plan_expansion, read_assigned
from skeval._data.roles import NUMERIC_ROLES, Assignment
from skeval._data.sparse import is_sparse, read_sparse
from skeval._data.subgroups import cross
from skeval._data.survey import Survey
from skeval._models import RawOutcome, read_outcome
from skeval._utils.cache import Recent
from skeval._utils.checks import quoting
from skeval._utils.typing import Array
from skeval.exceptions import InputError

_KEPT_CELLS = 2**26  # of subsets that a reader keeps for later specifications
_DERIVED_CELLS = 2**24  # of columns made from one subset's, such as splines
# Beyond this, float64 no longer counts rows exactly.
_MAX_TOTAL_FREQUENCY = 2.0**53
_SURVEY_ROLES = "weight", "frequency", "cluster", "stratum", "replicate"
EMPTY_SUBSET = "subset selects no rows. It must be True for rows to use."
#: The arguments of `fit` that give a role without a column.
METADATA = {"sample_weight": "weight", "groups": "cluster"}


def _as_series(values: Any, name: str, X: pd.DataFrame) -> pd.Series:
    """Take an argument of `fit` that has a value for each row."""
    index = X.index
    labelled = isinstance(values, pd.Series) and len(values) == len(index)
    if labelled and not (is_by_position(X) or values.index.equals(index)):
        raise InputError(
            f"X and {name} have different indexes, so their rows may not match. "
            f"Align them with {name}.loc[X.index]."
        )
    values = values.array if isinstance(values, pd.Series) else np.asarray(values)
    if values.shape != index.shape:
        raise InputError(
            f"{name} must have one value for each of the {len(index)} rows; got shape "
            f"{values.shape}."
        )
    series = pd.Series(values, name=name)
    if name == "sample_weight" and series.isin([0]).all():
        raise InputError("sample_weight is zero in every row, which leaves no data.")
    return series


def _read_subset(series: pd.Series | Array, name: Hashable) -> Array:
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
        # The reader holds this. A strong reference back would keep X after the fit.
        self.reader: Reader = weakref.proxy(reader)
        self.keep, self.whole = keep, bool(keep.all())
        self.rows = slice(None) if self.whole else keep
        self.known: dict[Hashable, Any] = {}
        self._columns: dict[Assignment, Column] = {}
        self.derived = Recent(_DERIVED_CELLS)

    def once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key not in self.known:
            self.known[key] = make()
        return self.known[key]

    def _rows(self, table: Any) -> Any:
        return table if self.whole else table[self.keep]

    def _read(self, column: Assignment, expansion: Expansion | None) -> Column:
        header = self.reader.header
        if column.positions and column.positions[0] >= len(header.names):
            series = self._rows(self.reader.series(column.positions[0]))
            found = read_column(series, column.name, column.role)
        elif column.factors or column.role not in NUMERIC_ROLES:
            found = read_assigned(column, expansion, header, self.rows)
        elif header.is_finite:  # One pass over a wide table has checked every column.
            values = header.values(column.positions[0])[self.rows]
            found = complete_column(column.name, values)
        elif is_sparse(given := header.values(column.positions[0])):
            found = read_sparse(given, column.name, self.rows)
        else:
            found = read_assigned(column, expansion, header, self.rows)
        if column.role in ("weight", "frequency"):
            _check_weights(found, column.role)
        return found

    def column(self, column: Assignment, roles: Sequence[Assignment] = ()) -> Column:
        # How a product is coded depends on the other roles, so it is planned each time.
        if column not in self._columns or len(column.factors) > 1:
            expansion = plan_expansion(column, roles, self.reader.header, self.rows)
            shared = column if column.outcome is None else column._replace(outcome=None)
            key = (shared, expansion.full) if expansion else shared
            self._columns[column] = self.once(
                key, lambda: self._read(column, expansion)
            )
        return self._columns[column]

    def outcome(
        self,
        at: int,
        family: Any,
        link: Any,
        trials: Column | None,
        durations: tuple[Column, ...],
        controls: tuple[Column, ...],
    ) -> Outcome:
        def read() -> tuple[Outcome, Any, Any]:
            whole = self.reader.outcome_header.values(at)
            raw = RawOutcome(
                self.reader.outcome_names[at],
                self._rows(whole),
                family,
                link,
                trials,
                durations,
                whole,
            )
            outcome = read_outcome(raw)
            outcome = replace(outcome, controls=controls) if controls else outcome
            return outcome, family, link  # Holding them keeps their ids in use.

        names = (v if isinstance(v, str) else id(v) for v in (family, link))
        return self.once((at, *names, trials, durations, controls), read)[0]


class Reader:
    """Reads X and y for any number of specifications, and each column only once."""

    def __init__(self, X: Any, y: Any, **metadata: Any) -> None:
        self.given, self.metadata = (X, y), metadata
        self.X, self.y = read_tables(X, y)
        #: The role, name and values of each column that is not in X.
        self._others = [(METADATA[name], name, own) for name, own in metadata.items()]
        self._others += [("duration", name, y[name]) for name in survival_fields(y)[1:]]
        self.has_names, self.from_polars = has_names(X), is_polars(X)
        self.header = Header(self.X)
        self.outcome_names = list(self.y.columns)
        self._masks = Recent(_KEPT_CELLS / len(self.X))
        self._subsets = Recent(_KEPT_CELLS / (self.X.size + self.y.size))

    def series(self, at: int) -> pd.Series:
        """Return a column of X by position. The `metadata` come after the last."""
        if at < self.X.shape[1]:
            return self.X.iloc[:, at]
        _, name, values = self._others[at - self.X.shape[1]]
        return _as_series(values, name, self.X)

    def with_metadata(self, roles: list[Assignment]) -> list[Assignment]:
        """Add the roles that `fit` was given without a column."""
        for at, (role, name, _) in enumerate(self._others, self.X.shape[1]):
            if twice := [column.name for column in roles if column.role == role]:
                raise InputError(
                    f"The {ROLES[role]} are given twice: as the column {twice[0]!r}, "
                    f"and as {name} in fit. Keep one."
                )
            roles = [*roles, Assignment(role, name, (at,))]
        return roles

    @cached_property
    def outcome_header(self) -> Header:
        """The columns of y."""
        return Header(self.y, "y", prefixes=False)

    def find_outcomes(self, spec: Any) -> list[int]:
        """Return the positions in y of the outcomes to use."""
        if spec is None:
            return list(range(len(self.outcome_names)))
        if not (found := self.outcome_header.find(spec, "outcomes")):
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
        for column in (c for c in roles if c.term or c.name in names):
            inside = column.term.variables(names) if column.term else [column.name]
            if column.outcome is not None:  # Another outcome may be its baseline.
                inside = [name for name in inside if name == column.outcome]
            if column.positions and column.positions[0] >= len(self.header.names):
                continue
            for name in names.intersection(inside) if column.role != "subset" else ():
                # Default labels can coincide without being the same column.
                chosen = isinstance(name, str) and not re.fullmatch(r"y\d*", name)
                own = self.X.iloc[:, self.header.find([name], "X")[0]]
                if chosen or own.set_axis(self.y.index).equals(self.y[name]):
                    raise InputError(
                        f"Column {name!r} is an outcome and also a {column.role}. "
                        "Name the treatments and controls without it."
                    )

    def _passes(self, part: Any) -> Array:
        """Mark the rows that pass a rule, or the column at a position."""
        if not callable(part):
            return _read_subset(self.header.values(part), self.header.names[part])

        def apply() -> tuple[Array, Any]:
            return _read_subset(call_subset(part, self.X), "subset"), part

        return self._masks.get(id(part), apply)[0]

    def _subset(self, *parts: Any) -> _Subset:
        """Return the rows that pass some rules and some columns, by position."""

        def make() -> tuple[_Subset, Any]:
            keep = np.ones(len(self.X), dtype=bool)
            for part in parts:
                keep &= self._passes(part)
            if not keep.any():
                raise InputError(EMPTY_SUBSET)
            return _Subset(self, keep), parts

        key = tuple([("rule", id(own)) if callable(own) else own for own in parts])
        return self._subsets.get(key, make)[0]

    def _clusters(self, subset: _Subset, column: Assignment) -> Column:
        """Read cluster labels on every row, so that all subsets number them alike."""
        try:
            return self._subset().column(column)
        except InputError:  # The fault may be outside the subset, and so be none.
            values = np.full(len(self.X), np.nan)
            values[subset.keep] = subset.column(column).values
            return Column(column.name, values)

    def _survey(self, subset: _Subset, roles: Sequence[Assignment]) -> Survey:
        columns = [tuple(c for c in roles if c.role == role) for role in _SURVEY_ROLES]

        def make() -> Survey:
            weights, frequencies, clusters, strata, replicates = columns
            # A subset of a stratified sample is a domain: its design is the whole's.
            whole = self._subset() if strata else subset
            return Survey.read(
                subset.keep,
                next(map(subset.column, weights), None),
                next(map(whole.column, frequencies), None),
                [self._clusters(subset, column) for column in clusters],
                next(map(whole.column, strata), None),
                [(subset.column(c), c.replicate) for c in replicates if c.replicate],
            )

        return subset.once(("survey", *columns), make)

    def _read_rest(
        self,
        subset: _Subset,
        roles: list[Assignment],
        chosen: list[int],
        family: Any,
        link: Any,
    ) -> dict[str, Any]:
        """Read the fields of a `Dataset` other than its treatments and controls."""
        by_use: dict[tuple[str, Hashable], list[Assignment]] = {}
        for column in roles:
            by_use.setdefault((column.role, column.outcome), []).append(column)
            if column.outcome is not None and column.outcome not in self.outcome_names:
                names, argument = self.outcome_names, ROLES[column.role]
                raise unknown_name(column.outcome, names, argument, "an outcome")

        def read(role: str, outcome: Hashable | None = None) -> tuple[Column, ...]:
            own = by_use.get((role, outcome))
            return tuple(subset.column(column, roles) for column in own) if own else ()

        survey = self._survey(subset, roles)
        families = self._by_outcome(family, "family")
        links = self._by_outcome(link, "link")

        def outcome(at: int) -> Outcome:
            name = self.outcome_names[at]
            durations = read("duration") + read("duration", name)
            model = families[at], links[at], survey.frequencies
            return subset.outcome(at, *model, durations, read("control", name))

        groups = read("subgroup")
        return {
            "outcomes": [outcome(at) for at in chosen],
            "subgroups": subset.once(("crossed", groups), lambda: cross(groups)),
            "offset": next(iter(read("offset")), None),
            "fixed_effects": read("fixed"),
            "survey": survey,
            "cache": subset.derived,
        }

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
        parts = [at for c in roles if c.role == "subset" for at in c.positions]
        for own in subsets:
            parts += [own] if callable(own) else self.header.find(own, "subset")
        subset = self._subset(*parts)

        def read_rest() -> tuple[dict[str, Any], Any, Any]:
            return self._read_rest(subset, roles, chosen, family, link), family, link

        # A grid mostly varies the treatments and the shared controls. The rest depends
        # on those only where an outcome has a term among its own controls.
        others = [
            c for c in roles if c.role not in NUMERIC_ROLES or c.outcome is not None
        ]
        relevant = roles if any(column.term for column in others) else others
        key = tuple(relevant), tuple(chosen), id(family), id(link)
        rest = subset.once(key, read_rest)[0]
        controls = [c for c in roles if c.role == "control"]
        return Dataset(
            treatments=[
                subset.column(c, roles) for c in roles if c.role == "treatment"
            ],
            controls=[subset.column(c, roles) for c in controls if c.outcome is None],
            written=frozenset([subset.column(c, roles) for c in controls if c.written]),
            **rest,
        )
