"""Decide which column plays which role."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from skeval._data.frames import WRITTEN
from skeval._data.header import EXACT_ROLES, ROLES, Header
from skeval._data.replicates import Replicate, ReplicateWeights, find_replicates
from skeval._data.terms import Term, Terms, as_items, factors_of, list_terms
from skeval._utils.checks import listing
from skeval._utils.notices import warn
from skeval.exceptions import InputError, RoleWarning

#: The roles that may be numbers or terms, and so have slopes.
NUMERIC_ROLES = ("treatment", "control")
#: The roles whose columns are in the design matrix.
MODEL_ROLES = (*NUMERIC_ROLES, "subgroup")
# The pairs of roles that one column may have. A column that describes the sampling may
# also be in the model.
_COMPATIBLE = {
    *(frozenset(("cluster", role)) for role in ("fixed", "stratum", "control")),
    *(frozenset(("stratum", role)) for role in ("fixed", "control", "subgroup")),
}
# The most columns that a role takes. Two give two-way clusters, or entry and exit.
_MAX_COLUMNS_BY_ROLE = dict.fromkeys(
    ("weight", "offset", "subset", "stratum", "frequency"), 1
)
_MAX_COLUMNS_BY_ROLE |= {"cluster": 2, "duration": 2}


class Assignment(NamedTuple):
    """Columns of X or a term, their role, and the name that results show."""

    role: str
    name: Hashable
    positions: tuple[int, ...] = ()
    term: Term | None = None
    factors: tuple[str, ...] = ()  # Those of a term, even one already computed.
    outcome: Hashable | None = None  # The one that it serves. None means all.
    written: bool = False  # Whether it came from Terms, and so has its final form.
    replicate: Replicate | None = None  # For that role, which comes with weights.


@dataclass(frozen=True)
class Appended:
    """A role's columns, with those that a grid's choices add. Subsets all apply.

    A `base` of None stands for the columns that have the role's prefix.
    """

    base: Any
    extras: tuple[Any, ...]


def model_terms(assignments: Sequence[Assignment]) -> list[tuple[str, ...]]:
    """Return the factors of each term of the model."""
    return [c.factors or (str(c.name),) for c in assignments if c.role in MODEL_ROLES]


def of_outcome(
    assignments: Sequence[Assignment], outcome: Hashable | None
) -> list[Assignment]:
    """Return the assignments that serve every outcome, and those of this one."""
    return [c for c in assignments if c.outcome is None or c.outcome == outcome]


def check_one_role(assignments: Sequence[Assignment]) -> None:
    """Refuse a column in two roles that exclude each other, for the same outcome.

    A time of entry is known from the start, so it may have any other role.
    """
    exits = {c.outcome: c for c in assignments if c.role == "duration"}
    seen: dict[Hashable, list[Assignment]] = {}
    for column in assignments:
        if column.role == "duration" and column is not exits[column.outcome]:
            continue
        for other in seen.setdefault(column.name, []):
            both = {other.role, column.role}
            apart = len({other.outcome, column.outcome} - {None}) == 2
            if len(both) == 2 and both not in _COMPATIBLE and not apart:
                raise InputError(
                    f"Column {column.name!r} has two roles: {other.role} and "
                    f"{column.role}. Keep one, or copy the column under another name."
                )
        seen[column.name].append(column)


def _at(
    header: Header, positions: Sequence[int], role: str, by_label: bool = False
) -> list[Assignment]:
    """Assign columns, putting together those of one term.

    `by_label` gives each what `make_roles` recorded: its outcome, and whether it was
    in Terms.
    """
    found: list[Assignment] = []
    for at in positions:
        name, outcome = header.names[at], header.outcomes[at] if by_label else None
        if role == "weight" and (own := Replicate.from_label(name)):
            found.append(Assignment("replicate", own[0], (at,), replicate=own[1]))
        elif at not in header.parts:
            written = by_label and name in header.frame.attrs.get(WRITTEN, ())
            found.append(Assignment(role, name, (at,), None, (), outcome, written))
        elif found and (found[-1].name, found[-1].outcome) == (name, outcome):
            found[-1] = found[-1]._replace(positions=(*found[-1].positions, at))
        else:
            factors = factors_of(str(name))
            found.append(Assignment(role, name, (at,), None, factors, outcome, True))
    return found


def _by_name(header: Header, names: Sequence[str], role: str) -> list[Assignment]:
    """Assign columns by name. A grid names the same few in every specification."""
    known = header.assigned.setdefault(role, {})
    found = []
    for name in names:
        if name not in known:
            known[name] = _at(header, header.locate(name, ROLES[role]), role)
        found += known[name]
    return list(dict.fromkeys(found))


def is_plain(spec: Any) -> bool:
    """Say whether an argument only picks columns, with no Terms and no dict."""
    others = (item for item in as_items(spec) if not isinstance(item, str))
    return not any(isinstance(item, Terms | Mapping) for item in others)


def _from_terms(header: Header, terms: Terms, role: str) -> list[Assignment]:
    if role not in NUMERIC_ROLES:
        raise InputError(f"Terms is for treatments and controls, not {ROLES[role]}.")
    found = []
    for term in list_terms(terms):
        if isinstance(term, Term):
            found.append(Assignment(role, term.name, (), term, term.factors))
        else:
            found += resolve(header, term, role)
    return [column._replace(written=True) for column in found]


def _by_outcome(header: Header, spec: Mapping[Any, Any], role: str) -> list[Assignment]:
    if role not in ("control", "duration"):
        raise InputError(
            f"A dict by outcome is for controls and durations, not {ROLES[role]}. "
            "Give the columns in a list."
        )
    found = []
    for outcome, own in spec.items():
        columns = [] if own is None else resolve(header, own, role)
        if any(column.outcome is not None for column in columns):
            raise InputError(
                f"{ROLES[role]} has a dict inside that of the outcome {outcome!r}. "
                "Give one dict, from each outcome to its columns."
            )
        found += [column._replace(outcome=outcome) for column in columns]
    return found


def _distinct(assignments: list[Assignment]) -> list[Assignment]:
    """Drop repeats, and an outcome's own copy of what every outcome has."""
    first: dict[tuple[Any, ...], Assignment] = {}
    for c in assignments:  # a:b and b:a are one term.
        first.setdefault((c.positions, frozenset(c.factors), c.outcome), c)
    return [
        c
        for (*key, outcome), c in first.items()
        if outcome is None or (*key, None) not in first
    ]


def resolve(header: Header, spec: Any, role: str) -> list[Assignment]:
    """Assign what one role's argument names."""
    names = spec if isinstance(spec, list) else [spec]
    if set(map(type, names)) <= {str} and not header.parts:
        return _by_name(header, names, role)
    found: list[Assignment] = []
    if isinstance(spec, Appended):
        if spec.base is None:
            prefixed = [at for at, own in header.prefixed.items() if own == role]
            found += _at(header, prefixed, role, by_label=True)
        for part in (spec.base, *spec.extras):
            found += [] if part is None else resolve(header, part, role)
    elif role == "weight" and isinstance(spec, ReplicateWeights):
        weight, others = find_replicates(spec, header)
        found += _at(header, [weight], role)
        for at, own in others.items():
            name = header.names[at]
            found.append(Assignment("replicate", name, (at,), replicate=own))
    elif is_plain(spec):
        return _at(header, header.find(spec, ROLES[role]), role)
    else:
        for item in as_items(spec):
            if isinstance(item, Terms):
                found += _from_terms(header, item, role)
            elif isinstance(item, Mapping):
                found += _by_outcome(header, item, role)
            else:
                found += resolve(header, item, role)
    return _distinct(found)


def _keeps_prefix(role: str, named: str) -> bool:
    """Say whether a column keeps its prefix's role, once an argument gives another."""
    both = {role, named}
    shared = both in _COMPATIBLE and not both.isdisjoint(EXACT_ROLES)
    return shared or "duration" in both


def _from_prefixes(
    header: Header, given: Mapping[str, Any], chosen: list[Assignment]
) -> list[Assignment]:
    """Assign the prefixed columns whose role no argument has replaced."""
    left = {at: role for at, role in header.prefixed.items() if role not in given}
    if not left:
        return []
    taken = {at: c.role for c in chosen for at in c.positions}
    kept: dict[str, list[int]] = {}
    for at, role in left.items():
        if at not in taken or _keeps_prefix(role, taken[at]):
            kept.setdefault(role, []).append(at)
    return [c for role in kept for c in _at(header, kept[role], role, by_label=True)]


def _warn_of_doubtful_prefixes(
    header: Header, given: Mapping[str, Any], chosen: list[Assignment]
) -> None:
    """Say what became of a prefix that may not be meant, unless arguments settle it."""
    for at, (role, stands) in header.doubtful.items():
        if role not in given and all(at not in c.positions for c in chosen):
            label, argument = header.columns[at], ROLES[role]
            warn(
                f"The step that made {label!r} is named like the role {role}, and the "
                f"column is {'' if stands else 'not '}taken as the {argument}. To use "
                f"it so, give the tester {argument}={label!r}. If it is an ordinary "
                "column, give the step another name.",
                RoleWarning,
            )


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
    roles = {column.role for column in assignments}
    if "treatment" not in roles:
        raise InputError("There are no treatments. Name at least one column of X.")
    if roles.isdisjoint(_MAX_COLUMNS_BY_ROLE):
        return
    limited = [column for column in assignments if column.role in _MAX_COLUMNS_BY_ROLE]
    for role, outcome in dict.fromkeys((c.role, c.outcome) for c in limited):
        names = [c.name for c in of_outcome(limited, outcome) if c.role == role]
        if len(names) > (most := _MAX_COLUMNS_BY_ROLE[role]):
            allowed = "one column" if most == 1 else "one column, or two"
            raise InputError(f"{ROLES[role]} takes {allowed}; got {listing(names)}.")


def _told_apart(header: Header, assignments: list[Assignment]) -> list[Assignment]:
    """Name columns with their prefixes, where two steps have put out one name."""
    uses = Counter((c.role, c.name, c.outcome) for c in assignments)
    return [
        c._replace(name=header.columns[c.positions[0]])
        if uses[c.role, c.name, c.outcome] > 1 and c.positions
        else c
        for c in assignments
    ]


def assign_roles(
    header: Header, given: Mapping[str, Any]
) -> tuple[list[Assignment], bool]:
    """Combine the tester's arguments with the prefixes of the columns.

    An argument replaces the prefixes of its role. The flag says whether the
    treatments were named, rather than being whatever was left over.
    """
    given = {role: spec for role, spec in given.items() if spec is not None}
    found = [c for role, spec in given.items() for c in resolve(header, spec, role)]
    _warn_of_doubtful_prefixes(header, given, found)
    found += _from_prefixes(header, given, found)
    named = "treatment" in given or "treatment" in header.roles
    if not named:
        found += _at(header, _unused(header, found), "treatment")
    elif "treatment" not in given and all("__" in str(c) for c in header.columns):
        unused = _unused(header, found)
        unsplit = [at for at in unused if header.columns[at] == header.names[at]]
        if strays := [header.columns[at] for at in unsplit]:
            warn(
                f"The columns {listing(strays)} come from a step that is not named "
                f"for a role, and are ignored. Use one of {list(ROLES)}.",
                RoleWarning,
            )
    repeats = len({column.name for column in found}) < len(found)
    if repeats:
        check_one_role(found)
    _check_counts(found)
    return _told_apart(header, found) if repeats else found, named
