"""Decide which column plays which role."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from skeval._data.header import EXACT_ROLES, ROLES, Header
from skeval._data.terms import Term, factors_of, has_terms, list_terms
from skeval._utils.checks import listing
from skeval._utils.notices import warn
from skeval.exceptions import InputError, RoleWarning

#: The roles whose columns are in the design matrix.
MODEL_ROLES = ("treatment", "control", "subgroup")
# How the rows were sampled is apart from what the model holds.
_COMPATIBLE = {
    *(frozenset(("cluster", role)) for role in ("fixed", "stratum", "control")),
    *(frozenset(("stratum", role)) for role in ("fixed", "control", "subgroup")),
}
# The most columns that a role takes. Two of clusters are two-way clusters.
_MOST = dict.fromkeys(("weight", "offset", "subset", "stratum", "frequency"), 1)
_MOST |= {"cluster": 2}


class Assignment(NamedTuple):
    """Columns of X or a term, their role, and the name that results show."""

    role: str
    name: Hashable
    positions: tuple[int, ...] = ()
    term: Term | None = None
    factors: tuple[str, ...] = ()  # Those of a term, even one already computed.


@dataclass(frozen=True)
class Appended:
    """A role's columns, and more. A `base` of None means those with its prefix."""

    base: Any
    extras: tuple[Any, ...]


def model_terms(assignments: Sequence[Assignment]) -> list[tuple[str, ...]]:
    """Return the factors of each term of the model."""
    return [c.factors or (str(c.name),) for c in assignments if c.role in MODEL_ROLES]


def check_one_role(assignments: Sequence[Assignment]) -> None:
    """Refuse a column in two roles that exclude each other."""
    seen: dict[Hashable, list[str]] = {}
    for column in assignments:
        for role in seen.setdefault(column.name, []):
            if role != column.role and {role, column.role} not in _COMPATIBLE:
                raise InputError(
                    f"Column {column.name!r} has two roles: {role} and "
                    f"{column.role}. Keep one, or copy the column under another name."
                )
        seen[column.name].append(column.role)


def _at(header: Header, positions: Sequence[int], role: str) -> list[Assignment]:
    """Assign columns, putting together those of one term."""
    found: list[Assignment] = []
    for at in positions:
        name = header.names[at]
        if at not in header.parts:
            found.append(Assignment(role, name, (at,)))
        elif found and found[-1].name == name:
            found[-1] = found[-1]._replace(positions=(*found[-1].positions, at))
        else:
            found.append(Assignment(role, name, (at,), None, factors_of(str(name))))
    return found


def resolve(header: Header, spec: Any, role: str) -> list[Assignment]:
    """Assign what one role's argument names."""
    found: list[Assignment] = []
    if isinstance(spec, Appended):
        if spec.base is None:
            prefixed = [at for at, own in enumerate(header.roles) if own == role]
            found += _at(header, prefixed, role)
        for part in (spec.base, *spec.extras):
            found += [] if part is None else resolve(header, part, role)
    elif not has_terms(spec):
        return _at(header, header.find(spec, ROLES[role]), role)
    elif role not in ("treatment", "control"):
        raise InputError(f"Terms is for treatments and controls, not {ROLES[role]}.")
    else:
        for item in list_terms(spec):
            if isinstance(item, Term):
                found.append(Assignment(role, item.name, (), item, item.factors))
            else:
                found += resolve(header, item, role)
    # a:b and b:a are one term.
    keys = [(c.positions, frozenset(c.factors)) for c in found]
    return [c for at, c in enumerate(found) if keys.index(keys[at]) == at]


def _from_prefixes(
    header: Header, given: Mapping[str, Any], chosen: list[Assignment]
) -> list[Assignment]:
    """Assign the prefixed columns whose role no argument has replaced."""
    taken = {at: c.role for c in chosen for at in c.positions}
    found = []
    for role in dict.fromkeys(header.roles):
        if role and given.get(role) is None:

            def keeps(at: int, role: str = role) -> bool:
                both = {role, taken.get(at, role)}
                shared = both in _COMPATIBLE and not both.isdisjoint(EXACT_ROLES)
                return header.roles[at] == role and (at not in taken or shared)

            found += _at(header, list(filter(keeps, range(len(header.roles)))), role)
    return found


def _unused(header: Header, chosen: list[Assignment]) -> list[int]:
    """Return the positions that have no role, and are in no term."""
    taken = {at for c in chosen for at in c.positions}
    inside = {name for c in chosen if c.term for name in c.term.variables(header.names)}
    return [
        at
        for at, (role, name) in enumerate(zip(header.roles, header.names, strict=True))
        if role is None and at not in taken and name not in inside
    ]


def _check_counts(assignments: list[Assignment]) -> None:
    counts = Counter(column.role for column in assignments)
    if not counts["treatment"]:
        raise InputError("There are no treatments. Name at least one column of X.")
    for role, most in _MOST.items():
        if counts[role] > most:
            names = listing(c.name for c in assignments if c.role == role)
            allowed = "one column" if most == 1 else "one column, or two"
            raise InputError(f"{ROLES[role]} takes {allowed}; got {names}.")


def assign_roles(
    header: Header, given: Mapping[str, Any]
) -> tuple[list[Assignment], bool]:
    """Combine the tester's arguments with the prefixes of the columns.

    An argument replaces the prefixes of its role. The flag says whether the
    treatments were named, rather than being whatever was left over.
    """
    found = [
        column
        for role, spec in given.items()
        if spec is not None
        for column in resolve(header, spec, role)
    ]
    found += _from_prefixes(header, given, found)
    named = given.get("treatment") is not None or "treatment" in header.roles
    if not named:
        found += _at(header, _unused(header, found), "treatment")
    elif given.get("treatment") is None and all("__" in str(c) for c in header.columns):
        unused = _unused(header, found)
        unsplit = [at for at in unused if header.columns[at] == header.names[at]]
        if strays := [header.columns[at] for at in unsplit]:
            warn(
                f"The columns {listing(strays)} come from a step that is not named "
                f"for a role, and are ignored. Use one of {list(ROLES)}.",
                RoleWarning,
            )
    check_one_role(found)
    _check_counts(found)
    # Two steps may put out one name. Their prefixes then tell them apart.
    uses = Counter((column.role, column.name) for column in found)
    return [
        c._replace(name=header.columns[c.positions[0]])
        if uses[c.role, c.name] > 1 and c.positions
        else c
        for c in found
    ], named
