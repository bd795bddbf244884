"""Reach the tester at the end of a pipeline, for one specification after another."""

import copy
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from inspect import signature
from math import prod
from typing import Any, NamedTuple

import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from skeval._data.frames import own_copy, shape_of
from skeval._data.header import ROLES
from skeval._data.make_roles import ColumnTransformer, computed_subset, treatments_of
from skeval._data.roles import Appended
from skeval._engine.reading import Reader
from skeval._testers.assign import Tables, assign, with_outcomes
from skeval._testers.base import SingleTester
from skeval._testers.grid import GridError, Specification, option_name
from skeval._utils.cache import Recent
from skeval._utils.checks import as_list
from skeval._utils.notices import exclusive

_KEPT_CELLS = 2**26  # of the steps' outputs, which are taken to be as large as X


def final_tester(estimator: Any) -> SingleTester:
    """Return the estimator if it is a tester, or the tester that ends a pipeline."""
    if isinstance(estimator, Pipeline):
        return final_tester(estimator[-1])
    if not isinstance(estimator, SingleTester):
        raise GridError(
            "Expected an EValueTester, or a Pipeline that ends in one; got "
            f"{type(estimator).__name__}. A selector goes afterwards, so that it "
            "corrects the whole family once. MultipleImputation goes around the grid."
        )
    return estimator


def fit_steps(steps: Pipeline, X: Any, y: Any) -> Any:
    """Fit and transform a copy of X, since a step may write to what it is given.

    That would change the user's data, and the input of the next specification.
    """
    if not all(isinstance(step, ColumnTransformer) for step in steps):  # Ours do not.
        X = own_copy(X) if isinstance(X, pd.DataFrame) else copy.deepcopy(X)
    return steps.fit_transform(X, y)


def _configure(estimator: Any, values: Mapping[str, Any]) -> Any:
    try:
        return clone(estimator).set_params(
            **{k: clone(v, safe=False) for k, v in values.items()}
        )
    except (ValueError, AttributeError) as error:
        raise GridError(str(error)) from None


@cache
def _parameters(kind: type) -> frozenset[str]:
    return frozenset(signature(kind).parameters)


def _set_tester(tester: Any, values: Mapping[str, Any]) -> SingleTester:
    plain = isinstance(tester, SingleTester) and not tester._is_subclassed()
    kind: type = type(tester)
    if plain and _parameters(kind).issuperset(values):
        # A clone would cost more than a small model's fit, and copy.copy a good part.
        own: SingleTester = object.__new__(kind)
        own.__dict__.update(vars(tester), **values)
        return own
    return _configure(final_tester(tester), values)


def _append(tester: SingleTester, specification: Specification, path: str) -> None:
    """Add to a tester what the choices add. `path` leads to it."""
    extras: dict[str, list[Any]] = {}
    for name, value in specification.adds:
        own = name.rpartition("__")[2]
        if name not in (own, path + own):
            raise GridError(
                f"A Choice sets {name!r}, but the tester's is {path + own!r}."
            )
        extras.setdefault(own, []).append(value)
    for name, values in extras.items():
        setattr(tester, name, Appended(getattr(tester, name), tuple(values)))


class _Step(NamedTuple):
    """A step before the tester, with the parameters that a specification sets."""

    key: Hashable  # Stands for its parameters, and those of every step before it.
    pipeline: Pipeline  # Of this step alone, so that a value can replace it whole.
    values: Mapping[str, Any]


class Inputs(NamedTuple):
    """All that an analysis is given. A cluster of workers gets it once."""

    estimator: Any  # A tester, or a Pipeline that ends in one.
    X: Any
    y: Any
    metadata: Mapping[str, Any] = {}  # `sample_weight` and `groups`.
    level: float | None = None  # If given, e-intervals at it are all that is wanted.
    strategies: Sequence[Any] = ()  # If given, they replace the tester's own.
    influence_cells: float = 0  # of influences, that each specification may keep


def _check_none(specification: Specification, reader: Reader) -> None:
    """Refuse None for a role that has prefixes, where it would change nothing."""
    unset = {k.rpartition("__")[2] for k, v in specification.sets.items() if v is None}
    for role in reader.header.prefixed.values() if unset else ():
        if role not in ("treatment", "subset") and ROLES[role] in unset:
            raise GridError(
                f"None for {ROLES[role]} in the grid would still use the {role}__ "
                "columns of X. Write [] for no columns."
            )


class SpecificationInputs:
    """Configures the tester of each specification, and makes the data that it gets.

    A step whose parameters and input are as before is not fitted again. Values are
    told apart by identity, so the specifications must outlive this object.
    """

    def __init__(self, inputs: Inputs) -> None:
        self.estimator, self.X, self.y, self.metadata = inputs[:4]
        with exclusive():
            self._outputs = Recent(max(_KEPT_CELLS / max(prod(shape_of(self.X)), 1), 2))

    def _walk(self, specification: Specification) -> tuple[SingleTester, list[_Step]]:
        """Return the tester, and the steps before it."""
        estimator, values, path = self.estimator, specification.sets, ""
        steps: list[_Step] = []
        key: tuple[Hashable, ...] = ()
        while isinstance(estimator, Pipeline):
            by_step: dict[str, dict[str, Any]] = {}
            for name, value in values.items():
                by_step.setdefault(name.partition("__")[0], {})[name] = value
            unknown = by_step.keys() - estimator.named_steps.keys()
            bare = {  # These are meant for the tester.
                name: value
                for first in unknown - _parameters(Pipeline)
                for name, value in by_step.pop(first).items()
            }
            if unknown & _parameters(Pipeline):
                values = {k: v for k, v in values.items() if k not in bare}
                key += tuple((path + name, id(value)) for name, value in values.items())
                estimator, by_step = _configure(estimator, values), {}
            *earlier, (last, estimator) = estimator.steps
            for name, step in earlier:
                own = by_step.get(name, {})
                key += (path + name, *((k, id(v)) for k, v in own.items()))
                steps.append(_Step(key, Pipeline([(name, step)]), own))
            own, path = by_step.get(last, {}), f"{path}{last}__"
            if last in own:
                estimator = own.pop(last)
                if isinstance(estimator, Pipeline):  # It brings steps of its own.
                    key += (id(estimator),)
            values = {name.partition("__")[2]: value for name, value in own.items()}
            if twice := sorted(bare.keys() & values.keys()):
                raise GridError(
                    f"The grid sets the tester's {twice[0]!r} twice: also as "
                    f"{path + twice[0]!r}. Keep one."
                )
            values |= bare
        tester = _set_tester(estimator, values)
        _append(tester, specification, path)
        return tester, steps

    def tester(self, specification: Specification) -> SingleTester:
        """Return a specification's own tester."""
        return self._walk(specification)[0]

    def treatments(self, specification: Specification) -> Any:
        """Return the treatments as the tester or `make_roles` has them, unread."""
        tester, steps = self._walk(specification)
        own = tester.treatments
        base = own.base if isinstance(own, Appended) else own
        for _, step, values in steps if base is None else ():
            if (given := treatments_of(_configure(step, values)[0])) is not None:
                base = given
        return replace(own, base=base) if isinstance(own, Appended) else base

    def rules(self, specification: Specification) -> Iterator[tuple[Hashable, Any]]:
        """Yield each column that an option or `make_roles` assigns, with its rule."""
        for option in specification.options:
            yield from option.assigns.items()
        for _, step, values in self._walk(specification)[1]:
            yield from computed_subset(values.get(*step.steps[0])).items()

    def tables(
        self, specification: Specification, tester: SingleTester
    ) -> tuple[Hashable, Tables]:
        """Return X and y with the columns that the options assign, after their key."""
        key: tuple[Hashable, ...] = ()
        tables = Tables(self.X, self.y)
        for name, option in zip(*specification, strict=True):
            if option.assigns:
                key, where = (*key, id(option)), option_name(name, option.label)
                make = partial(assign, tables, option.assigns, where)
                tables = self._outputs.get((assign, key), make)
        outcomes = tuple(n for n in tables.assigned if n in as_list(tester.outcomes))
        if outcomes:
            key, make = (*key, outcomes), partial(with_outcomes, tables, outcomes)
            tables = self._outputs.get((assign, key), make)
        return key, tables

    def _output(self, steps: list[_Step], key: Hashable, tables: Tables) -> Any:
        if not steps:
            return tables.X
        *earlier, last = steps

        def fit() -> Any:
            step = _configure(last.pipeline, last.values)
            return fit_steps(step, self._output(earlier, key, tables), tables.y)

        return self._outputs.get((key, last.key), fit)

    def feed(self, specification: Specification) -> tuple[SingleTester, Reader]:
        """Return a specification's tester, and the reader of its data."""
        tester, steps = self._walk(specification)
        key, tables = self.tables(specification, tester)
        reader = self._outputs.get(
            (Reader, key, steps[-1].key if steps else None),
            lambda: Reader(self._output(steps, key, tables), tables.y, **self.metadata),
        )
        _check_none(specification, reader)
        return tester, reader
