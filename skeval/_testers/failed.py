"""Name the hypotheses of a specification that failed, so that none is dropped."""

from bisect import bisect
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from skeval._data.columns import read_column
from skeval._data.hypotheses import plan_keys
from skeval._data.roles import Appended, resolve
from skeval._data.subgroups import cross
from skeval._data.terms import Term, list_terms
from skeval._engine.options import find_effects, find_roles
from skeval._engine.reading import Reader
from skeval._engine.results import blank_rows
from skeval._evidence.columns import KEYS
from skeval._testers.grid import Specification
from skeval._testers.pipelines import SpecificationInputs
from skeval._utils.codes import Status
from skeval._utils.notices import listening
from skeval._utils.typing import Array

#: What a specification may raise and yet leave the others to finish.
FAILURES = ValueError, ArithmeticError, LookupError
# How far to look, each way, for a specification like one that failed.
_NEARBY = 200


def _written_names(spec: Any) -> list[Hashable]:
    """Return the treatments that an argument spells out, whether or not X has them."""
    if isinstance(spec, Appended):
        return [n for part in (spec.base, *spec.extras) for n in _written_names(part)]
    names = [item.name if isinstance(item, Term) else item for item in list_terms(spec)]
    return names if all(isinstance(name, str) for name in names) else []


def _planned_rows(
    inputs: SpecificationInputs, specification: Specification, similar: Array
) -> Array:
    """Name a failed specification's hypotheses, as far as it can be read.

    The labels start as those in the rows of a similar specification. Each attempt
    reads more of this one's own, and replaces those that it gets as far as.
    """
    tester = inputs.tester(specification)
    outcomes, treatments, effects, levels = (
        list(dict.fromkeys(similar[k])) for k in KEYS
    )
    levels = [level for level in levels if level is not None and level == level]
    with suppress(*FAILURES):
        written = _written_names(inputs.treatments(specification))
        treatments = list(dict.fromkeys(written)) or treatments
    with suppress(*FAILURES):
        reader = Reader(*inputs.tables(specification, tester)[1][:2])
        outcomes = [
            reader.outcome_names[at] for at in reader.find_outcomes(tester.outcomes)
        ]
    with suppress(*FAILURES), listening(quiet=True):
        reader = inputs.feed(specification)[1]
        if tester.treatments is not None:  # The fault may be in another role.
            named = resolve(reader.header, tester.treatments, "treatment")
            treatments = [column.name for column in named] or treatments
        roles = find_roles(tester, reader.header)[0]
        treatments = [c.name for c in roles if c.role == "treatment"]
        groups = [c for c in roles if c.role == "subgroup"]
        effects = list(find_effects(tester.effects, bool(groups)))
        read = [
            read_column(reader.X.iloc[:, c.positions[0]], c.name, c.role)
            for c in groups
        ]
        levels = list(getattr(cross(read), "levels", ()))
    keys = [
        (y, *key)
        for y in outcomes
        for x in treatments
        for key in plan_keys(x, levels, effects)
    ]
    rows = blank_rows(len(keys))
    for name, labels in zip(KEYS, zip(*keys, strict=True), strict=True):
        rows[name] = np.fromiter(labels, dtype=object)
    rows["status"] = Status.SPECIFICATION_FAILED.value
    return rows


def failed_rows(
    inputs: SpecificationInputs,
    specifications: Sequence[Specification],
    failed: Iterable[int],
    rows: Array,
) -> Iterator[Array]:
    """Yield the rows of each failed specification, given the others' in order."""
    fitted, starts = np.unique(rows["specification"], return_index=True)
    own_rows = dict(zip(fitted, np.split(rows, starts[1:]), strict=True))
    for number in failed:
        own, at = specifications[number].labels.items(), bisect(fitted, number)
        nearest = max(
            fitted[max(at - _NEARBY, 0) : at + _NEARBY],
            key=lambda n: sum(pair in own for pair in specifications[n].labels.items()),
        )
        found = _planned_rows(inputs, specifications[number], own_rows[nearest])
        found["specification"] = number
        yield found
