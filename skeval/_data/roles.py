"""Decide which column plays which role."""

import difflib
import re
import warnings
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from skeval._data.frames import real_label
from skeval._utils.checks import listing
from skeval.exceptions import InputError, RoleWarning

# Each role, with the argument that gives it.
ROLES = {
    "treatment": "treatments",
    "control": "controls",
    "subgroup": "subgroups",
    "weight": "weights",
    "cluster": "clusters",
    "offset": "offset",
    "subset": "subset",
}
_PREFIX = re.compile(rf"({'|'.join(ROLES)}|remainder)s?\d*(?:_[^_].*?)??__(.+)", re.S)
_TREATMENT = re.compile(r"treatments?\d*(_[^_].*?)?(?<!_)__[^_]", re.S)


@dataclass(frozen=True)
class Assignment:
    """A column of X, its role, and the name that results show for it."""

    position: int
    role: str
    name: Hashable


def split_prefixes(frame: pd.DataFrame) -> list[tuple[str | None, Hashable]]:
    """Return the role that each label's prefix gives, and the name after it.

    A raw frame may happen to have a name such as ``weight_loss__kg``. Prefixes
    count only if every column has one, or some column has a treatment's.
    """
    texts = [label if isinstance(label, str) else "" for label in frame.columns]
    prefixed = all("__" in text for text in texts) or any(map(_TREATMENT.match, texts))
    matches = [prefixed and _PREFIX.fullmatch(text) for text in texts]
    return [
        (match[1] if match[1] in ROLES else None, real_label(frame, match[2]))
        if match
        else (None, real_label(frame, label))
        for label, match in zip(frame.columns, matches, strict=True)
    ]


def plain_names(frame: pd.DataFrame) -> pd.Index:
    """Return the labels as the user wrote them, without role prefixes."""
    names = [name for _, name in split_prefixes(frame)]
    return pd.Index(names, dtype=object, tupleize_cols=False)


def unknown_name(name: Any, known: list[Any], argument: str, where: str) -> InputError:
    """Build the error for a name that is not there, with the closest one."""
    texts = {str(label).strip().casefold(): label for label in known}
    closest = difflib.get_close_matches(str(name).strip().casefold(), texts, 1, 0)
    hint = f" The closest name is {texts[closest[0]]!r}." if closest else ""
    if len(known) == 1 and re.search(r"[;\t|]", str(known[0])):
        hint += " The file may need another sep= in read_csv."
    return InputError(f"{argument} names {name!r}, which is not {where}.{hint}")


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def find_columns(spec: Any, frame: pd.DataFrame, argument: str) -> list[int]:
    """Return the positions of names, positions, a slice, a mask or a selector."""
    found = _find(spec, frame, argument)
    if not found and (callable(spec) or isinstance(spec, slice)):
        raise InputError(
            f"The selector or slice given as {argument} matches no column of X. "
            "Correct it, or write [] for no columns."
        )
    return found


def _find(spec: Any, frame: pd.DataFrame, argument: str) -> list[int]:
    labels = [real_label(frame, label) for label in frame.columns]
    names = list(plain_names(frame))
    by_label = any(map(_is_integer, names))

    def find(key: Any) -> list[int]:
        if _is_integer(key) and not by_label:
            if not -len(labels) <= key < len(labels):
                raise InputError(
                    f"{argument} has position {key}, but X has {len(labels)} columns."
                )
            return [key % len(labels)]
        if not isinstance(key, Hashable):
            raise InputError(
                f"{argument} must name columns of X; got a {type(key).__name__} "
                "among the names."
            )
        for known in (labels, names):
            if key in known:
                return [at for at, label in enumerate(known) if label == key]
        raise unknown_name(key, names, argument, "a column of X")

    if callable(spec):
        chosen = spec(frame.set_axis(plain_names(frame), axis=1))
        spec = spec(frame) if not np.size(chosen) and names != labels else chosen
    if isinstance(spec, slice):
        ends = (spec.start, spec.stop)
        if not by_label and all(end is None or _is_integer(end) for end in ends):
            return list(range(len(labels)))[spec]
        first = 0 if spec.start is None else find(spec.start)[0]
        last = len(labels) - 1 if spec.stop is None else find(spec.stop)[0]
        return list(range(first, last + 1, spec.step or 1))
    if not pd.api.types.is_list_like(spec) or (type(spec) is tuple and spec in labels):
        return find(spec)
    keys = sorted(spec, key=str) if isinstance(spec, set) else list(spec)
    if len(keys) > len(labels) and not isinstance(spec, list | tuple):
        raise InputError(
            f"{argument} must name columns of X, not hold their values; got "
            f"{len(keys)} items. Put the values in X and give the column's name."
        )
    if keys and all(isinstance(key, bool | np.bool_) for key in keys):
        if len(keys) != len(labels):
            raise InputError(
                f"{argument} is a mask of {len(keys)}, but X has {len(labels)} columns."
            )
        return np.flatnonzero(keys).tolist()
    return list(dict.fromkeys(at for key in keys for at in find(key)))


def check_one_role(assignments: list[Assignment]) -> None:
    """Refuse a column in two roles."""
    seen: dict[Hashable, str] = {}
    for column in assignments:
        if seen.setdefault(column.name, column.role) != column.role:
            raise InputError(
                f"Column {column.name!r} has two roles: {seen[column.name]} and "
                f"{column.role}. Keep one, or copy the column under another name."
            )


def assign_roles(
    frame: pd.DataFrame, given: Mapping[str, Any]
) -> tuple[list[Assignment], bool]:
    """Combine the tester's arguments with the prefixes of the columns.

    An argument replaces the prefixes of its role. The flag says whether the
    treatments were named, rather than being whatever was left over.
    """
    parsed = split_prefixes(frame)
    pairs = [
        (at, role)
        for role, spec in given.items()
        if spec is not None
        for at in find_columns(spec, frame, ROLES[role])
    ]
    taken = {at for at, _ in pairs}
    free = [(at, role) for at, (role, _) in enumerate(parsed) if at not in taken]
    pairs += [(at, role) for at, role in free if role and given.get(role) is None]
    named = given.get("treatment") is not None or any(
        role == "treatment" for role, _ in parsed
    )
    if not named:
        pairs += [(at, "treatment") for at, role in free if role is None]
    elif given.get("treatment") is None and all("__" in str(c) for c in frame.columns):
        strays = [at for at, role in free if parsed[at][1] == frame.columns[at]]
        if strays:
            warnings.warn(
                f"The columns {listing(frame.columns[strays])} come from a step that "
                f"is not named for a role, and are ignored. Use one of {list(ROLES)}.",
                RoleWarning,
                stacklevel=2,
            )
    assignments = [Assignment(at, role, parsed[at][1]) for at, role in pairs]
    check_one_role(assignments)

    counts = Counter(column.role for column in assignments)
    if not counts["treatment"]:
        raise InputError("There are no treatments. Name at least one column of X.")
    for role in ("weight", "cluster", "offset", "subset"):
        if counts[role] > 1:
            names = listing(c.name for c in assignments if c.role == role)
            raise InputError(f"{ROLES[role]} takes one column; got {names}.")
    # Two steps may put out one name. Their prefixes then tell them apart.
    uses = Counter(column.name for column in assignments)
    return [
        Assignment(c.position, c.role, frame.columns[c.position])
        if uses[c.name] > 1
        else c
        for c in assignments
    ], named
