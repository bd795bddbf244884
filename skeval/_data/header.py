"""Find columns by name, position or selector, through the prefixes of their roles."""

import ast
import difflib
import re
from collections.abc import Hashable
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from skeval._data.frames import real_label
from skeval._utils.linalg import blocks
from skeval._utils.typing import Array
from skeval.exceptions import InputError

# Each role, with the argument that gives it. A step for one of these may have a
# longer name, such as ``controls_smooth``.
_LOOSE_ROLES = {
    "treatment": "treatments",
    "control": "controls",
    "subgroup": "subgroups",
    "weight": "weights",
    "cluster": "clusters",
    "offset": "offset",
    "subset": "subset",
}
#: These match exactly, so that a step named ``fixed_costs`` has no role.
EXACT_ROLES = {
    "stratum": "strata",
    "fixed": "fixed_effects",
    "frequency": "frequencies",
    "duration": "durations",
}
ROLES = _LOOSE_ROLES | EXACT_ROLES
# A column that gets one of these roles by mistake changes every result, and nothing in
# the table shows it. So doubtful cases get a warning.
_DESIGN_ROLES = ROLES.keys() - {"treatment", "control", "subgroup"}

_PREFIX = re.compile(
    rf"(?:({'|'.join(EXACT_ROLES)})|({'|'.join(_LOOSE_ROLES)}|remainder)"
    r"s?\d*(?:_[^_].*?)??)__(.+)",
    re.S,
)
_TREATMENT = re.compile(r"treatments?\d*(_[^_].*?)?(?<!_)__[^_]", re.S)
# One of the columns of a term, which together are one hypothesis.
_PART = re.compile(r"(.+)\[\[\d+\]\]", re.S)
# A column that serves one outcome only.
_FOR_OUTCOME = re.compile(r"(.+?)\[\[for (.+)\]\]", re.S)
_WIDE = 64  # With so many columns, reading each through pandas is slow.
_COPIED_CELLS = 2**25  # A larger table is not copied, however it is stored.
_BLOCK_ROWS = 64


def part_label(term: str, number: int) -> str:
    """Label one column of a term."""
    return f"{term}[[{number}]]"


def outcome_label(label: str, outcome: Hashable | None) -> str:
    """Label a column with the outcome that it serves, unless it serves all."""
    if isinstance(outcome, np.generic):
        outcome = outcome.item()
    return label if outcome is None else f"{label}[[for {outcome!r}]]"


def _split_outcome(label: str) -> tuple[str, Hashable | None]:
    """Undo `outcome_label`."""
    if not (match := label.endswith("]]") and _FOR_OUTCOME.fullmatch(label)):
        return label, None
    try:
        return match[1], ast.literal_eval(match[2])
    except (ValueError, SyntaxError):
        raise InputError(
            f"The outcome {match[2]} cannot be written in a column's label. Name it "
            "with text, or give the dict by outcome to the tester."
        ) from None


def _own_prefix(text: str) -> tuple[str | None, str]:
    """Split off the first prefix, if it is a role's or ``remainder``."""
    match = _PREFIX.fullmatch(text)
    if not match:
        return None, text
    role = match[1] or match[2]
    return role if role in ROLES else None, match[3]


def _inner_prefix(text: str, loose: bool) -> tuple[str | None, str]:
    """Look for a role behind the prefixes that later ColumnTransformers added."""
    rest = text
    while rest := rest.partition("__")[2]:
        role, name = _own_prefix(rest)
        if role and (loose or rest.startswith(f"{role}__")):
            return role, name
    return _own_prefix(text)


def _split(texts: list[str]) -> list[tuple[str | None, str]]:
    """Return the role and the name in each label.

    A raw frame may happen to have a name such as ``weight_loss__kg``. Prefixes
    count only if every column has one, or some column has a treatment's.
    """
    if not (all("__" in text for text in texts) or any(map(_TREATMENT.match, texts))):
        return [(None, text) for text in texts]
    own = [_own_prefix(text) for text in texts]
    # A later step has added prefixes if no label starts with a treatment's, or if some
    # label has a treatment's in second place.
    behind = (_TREATMENT.match(text.partition("__")[2]) for text in texts)
    wrapped = all(role != "treatment" for role, _ in own) or any(behind)
    return [
        found if found[0] else _inner_prefix(text, loose=wrapped)
        for text, found in zip(texts, own, strict=True)
    ]


class Doubt(NamedTuple):
    """A role that a step's name suggests, and whether the column has it."""

    role: str
    stands: bool


def _find_doubtful_roles(
    texts: list[str], found: list[tuple[str | None, str]]
) -> dict[int, Doubt]:
    """Find the design roles that may come from steps named for what they compute.

    ``weight_scaler`` may well scale body weight. Beside a step such as ``num``, and
    none for treatments, it is taken to be an ordinary step.
    """
    design = [at for at, (role, _) in enumerate(found) if role in _DESIGN_ROLES]
    if not design:
        return {}
    foreign = any(name == text for text, (_, name) in zip(texts, found, strict=True))
    ordinary = foreign and all(role != "treatment" for role, _ in found)
    doubts = {}
    for at in design:
        role, name = found[at]
        exact = re.search(rf"(^|__){role}s?\d*__$", texts[at].removesuffix(name))
        if role and (ordinary or not exact):
            doubts[at] = Doubt(role, bool(exact) or not ordinary)
    return doubts


def unknown_name(name: Any, known: list[Any], argument: str, where: str) -> InputError:
    """Build the error for a name that is not there, with the closest one."""
    texts = {str(label).strip().casefold(): label for label in known}
    closest = difflib.get_close_matches(str(name).strip().casefold(), texts, 1, 0)
    hint = f" The closest name is {texts[closest[0]]!r}." if closest else ""
    if len(known) == 1 and re.search(r"[;\t|]", str(known[0])):
        hint += " The file may need another sep= in read_csv, or skeval.read_table."
    return InputError(f"{argument} names {name!r}, which is not {where}.{hint}")


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


class Header:
    """The labels of a frame, each split into a role and the user's own name."""

    def __init__(
        self, frame: pd.DataFrame, called: str = "X", prefixes: bool = True
    ) -> None:
        self.frame, self.called = frame, called
        self.columns = list(frame.columns)
        self.labels = [real_label(frame, label) for label in self.columns]
        texts = [
            label if prefixes and isinstance(label, str) else ""
            for label in self.columns
        ]
        self.roles: list[str | None] = []
        self.names: list[Hashable] = []
        self.outcomes: list[Hashable | None] = []  # None stands for every outcome.
        self.parts: set[int] = set()  # The positions that belong to a term.
        found = _split(texts)
        #: The roles that prefixes would give, where they may be a coincidence.
        self.doubtful = _find_doubtful_roles(texts, found)
        for at, (role, name) in enumerate(found):
            if at in self.doubtful and not self.doubtful[at].stands:
                role, name = None, texts[at]
            name, outcome = _split_outcome(name) if role else (name, None)
            self.outcomes.append(outcome)
            if part := role and _PART.fullmatch(name):
                name = part[1]
                self.parts.add(at)
            self.roles.append(role)
            self.names.append(real_label(frame, name) if texts[at] else self.labels[at])
        self.prefixed = {at: role for at, role in enumerate(self.roles) if role}
        #: The assignments that have been made, by role and then by name.
        self.assigned: dict[str, dict[str, Any]] = {}
        self._values: dict[int, Any] = {}
        self.by_label = any(map(_is_integer, self.names))

    @cached_property
    def plain(self) -> pd.DataFrame:
        """The frame under its plain names."""
        names = pd.Index(self.names, dtype=object, tupleize_cols=False)
        return self.frame.set_axis(names, axis=1)

    @cached_property
    def _positions(self) -> dict[Hashable, list[int]]:
        by_name: dict[Hashable, list[int]] = {}
        for at, name in enumerate(self.names):
            by_name.setdefault(name, []).append(at)
        return by_name | {label: [at] for at, label in enumerate(self.labels)}

    @cached_property
    def _spelt(self) -> dict[str, Hashable]:
        """The names that are not text, as a formula would write them."""
        return {str(name): name for name in self.names if not isinstance(name, str)}

    def has(self, name: str) -> bool:
        """Say whether a name in a formula is a column's."""
        return name in self._positions or name in self._spelt

    @cached_property
    def _matrix(self) -> Array | None:
        """The columns of a wide frame that is one array of float64, as rows."""
        frame = self.frame
        if frame.shape[1] < _WIDE or set(frame.dtypes) != {np.dtype(float)}:
            return None
        top = frame.iloc[:1].to_numpy()
        if not np.shares_memory(top, frame.iloc[:1, -1]):
            return None
        matrix = frame.to_numpy().T
        read_once = self.called == "X"  # Outcomes get several passes.
        if read_once or matrix.flags.c_contiguous or matrix.size > _COPIED_CELLS:
            return matrix
        copy = np.empty(matrix.shape)  # Each later pass then reads adjacent numbers.
        for rows in blocks(len(frame), _BLOCK_ROWS):
            copy[:, rows] = matrix[:, rows]
        return copy

    @cached_property
    def is_finite(self) -> bool:
        """Whether the frame is known to hold nothing but finite numbers."""
        return self._matrix is not None and bool(np.isfinite(self._matrix.sum()))

    def values(self, at: int) -> Any:
        """Return a column: an array if it has plain numbers, else a Series."""
        if self._matrix is not None:
            return self._matrix[at]
        if at not in self._values:
            series = self.frame.iloc[:, at]
            plain = isinstance(series.dtype, np.dtype) and series.dtype.kind in "iufb"
            self._values[at] = series.to_numpy() if plain else series
        return self._values[at]

    def locate(self, key: Any, argument: str) -> list[int]:
        """Return the positions of one name or position. A term may have several."""
        if isinstance(key, str):
            key = key if key in self._positions else self._spelt.get(key, key)
        elif _is_integer(key) and not self.by_label:
            count = len(self.labels)
            if not -count <= key < count:
                raise InputError(
                    f"{argument} has position {key}, but {self.called} has {count} "
                    "columns."
                )
            return [key % count]
        elif not isinstance(key, Hashable):
            raise InputError(
                f"{argument} must name columns of {self.called}; got a "
                f"{type(key).__name__} among the names."
            )
        if key not in self._positions:
            raise unknown_name(key, self.names, argument, f"a column of {self.called}")
        found = self._positions[key]
        if len(found) == 1:
            return found
        # A column with two roles, or two outcomes, comes twice. One copy will do.
        uses = {at: (self.roles[at], self.outcomes[at]) for at in found}
        fitting = [at for at in found if ROLES.get(self.roles[at] or "") == argument]
        return [at for at in found if uses[at] == uses[(fitting or found)[0]]]

    def _in_slice(self, spec: slice, argument: str) -> list[int]:
        ends, count = (spec.start, spec.stop), len(self.labels)
        if not self.by_label and all(end is None or _is_integer(end) for end in ends):
            return list(range(count))[spec]
        # Both ends are included, as in pandas, each with all the columns of its term.
        step, first, last = spec.step or 1, 0, count - 1
        order = range(count) if step > 0 else range(count)[::-1]
        if spec.start is not None:
            first = min(map(order.index, self.locate(spec.start, argument)))
        if spec.stop is not None:
            last = max(map(order.index, self.locate(spec.stop, argument)))
        return list(order[first : last + 1 : abs(step)])

    def _in_list(self, spec: Any, argument: str) -> list[int]:
        count = len(self.labels)
        keys = sorted(spec, key=str) if isinstance(spec, set) else list(spec)
        if len(keys) > count and not isinstance(spec, list | tuple):
            raise InputError(
                f"{argument} must name columns of {self.called}, not hold their "
                f"values; got {len(keys)} items. Put the values in {self.called} and "
                "give the column's name."
            )
        if keys and all(isinstance(key, bool | np.bool_) for key in keys):
            if len(keys) != count:
                raise InputError(
                    f"{argument} is a mask of {len(keys)}, but {self.called} has "
                    f"{count} columns."
                )
            return np.flatnonzero(keys).tolist()
        found = (at for key in keys for at in self.locate(key, argument))
        return list(dict.fromkeys(found))

    def find(self, spec: Any, argument: str) -> list[int]:
        """Return the positions of names, positions, a slice, a mask or a selector."""
        must_match = callable(spec) or isinstance(spec, slice)
        if callable(spec):
            chosen = spec(self.plain)
            by_prefix = not np.size(chosen) and self.names != self.labels
            spec = spec(self.frame) if by_prefix else chosen
        if isinstance(spec, slice):
            found = self._in_slice(spec, argument)
        elif (type(spec) is tuple and spec in self.labels) or not is_list_like(spec):
            found = self.locate(spec, argument)
        else:
            found = self._in_list(spec, argument)
        if must_match and not found:
            raise InputError(
                f"The selector or slice given as {argument} matches no column of "
                f"{self.called}. Correct it, or write [] for no columns."
            )
        return found


def plain_names(frame: pd.DataFrame) -> list[Hashable]:
    """Return the labels as the user wrote them, without role prefixes."""
    return Header(frame).names
