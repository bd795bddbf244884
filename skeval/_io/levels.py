"""Tidy a column of text: trim it, and merge the spellings of one answer."""

import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skeval._data.columns import (
    MAX_CONTROL_CATEGORIES,
    MISSING_WORDS,
    plain_text,
    spell,
)
from skeval._io.numbers import USUAL_GAPS
from skeval._io.reading import Reading
from skeval._utils.checks import listing
from skeval.exceptions import InputError

# This many cells are enough to recognise a column of identifiers.
_TRIAL_CELLS = 2 * MAX_CONTROL_CATEGORIES


def without(cells: pa.Array, words: Collection[str]) -> pa.Array:
    """Make the cells null that are exactly one of these words."""
    gaps = pc.is_in(cells, pa.array(list(words), cells.type))
    return pc.if_else(gaps, None, cells) if pc.any(gaps).as_py() else cells


def blank_to_null(cells: pa.Array, missing: Collection[Any] = ()) -> pa.Array:
    """Make the cells null that are blank, or are among the `missing` values."""
    words = pa.array(["", *(str(value).strip() for value in missing)], cells.type)
    gaps = pc.is_in(pc.utf8_trim_whitespace(cells), words)
    return pc.if_else(gaps, None, cells) if pc.any(gaps).as_py() else cells


def _answer(value: Any) -> str:
    """Spell a value so that 1, 1.0 and "1" agree, as do "Most" and "MOST"."""
    return plain_text(spell(value)).replace("\u2019", "'")


def matching(values: Iterable[Any], missing: Collection[Any]) -> list[Any]:
    """Return the values that are among the `missing`, however they are spelt."""
    answers = set(map(_answer, missing))
    return [value for value in values if _answer(value) in answers]


def without_answers(cells: pa.Array, missing: Collection[Any]) -> pa.Array:
    """Make the cells null that spell one of the `missing` values."""
    if not missing:
        return cells
    words = cells.filter(pc.match_substring_regex(cells, r"\pL")).unique().to_pylist()
    return blank_to_null(cells, [*missing, *matching(words, missing)])


def _spellings(
    name: str, counts: Mapping[str, int], reading: Reading
) -> dict[str, str]:
    """Map each spelling to the most frequent one of the same answer."""
    written = sorted(counts, key=counts.__getitem__, reverse=True)
    tidy = {text: unicodedata.normalize("NFC", text).strip() for text in written}
    answers: dict[str, list[str]] = {}
    for text in written:
        answers.setdefault(plain_text(text), []).append(text)
    if len(answers) == 1 and len(set(tidy.values())) > 1:
        # Only the letter case tells the values apart, as in the genotypes AA, Aa, aa.
        reading.record(f"Column {name!r}: kept {listing(written)} apart.")
        return tidy
    merged = [
        f"{listing(texts)} as {tidy[texts[0]]!r}"
        for texts in answers.values()
        if len(texts) > 1
    ]
    if merged:
        more = f" and {len(merged) - 3} more" if len(merged) > 3 else ""
        reading.flag(
            f"Column {name!r}: merged {'; '.join(merged[:3])}{more}. If they really "
            "differ, list the column in as_text=."
        )
    elif any(text != own for text, own in tidy.items()):
        reading.record(f"Column {name!r}: trimmed spaces, or composed accents.")
    return {text: tidy[texts[0]] for texts in answers.values() for text in texts}


def read_text(
    name: str, cells: pa.Array, missing: Collection[Any], reading: Reading
) -> pd.Series:
    """Return text, with one spelling for each answer."""
    for part in (cells[:_TRIAL_CELLS], cells):
        coded = part.dictionary_encode()
        if isinstance(coded, pa.ChunkedArray):
            coded = coded.combine_chunks()
        if len(coded.dictionary) > MAX_CONTROL_CATEGORIES:  # Identifiers, or free text.
            trimmed = blank_to_null(pc.utf8_trim_whitespace(cells), missing)
            return trimmed.to_pandas(deduplicate_objects=False)
    texts = blank_to_null(coded.dictionary, missing).to_pylist()
    codes = np.asarray(coded.indices.fill_null(len(texts)))
    sizes = zip(texts, np.bincount(codes), strict=False)
    counts = {text: size for text, size in sizes if text}
    if all(text.strip().casefold() in USUAL_GAPS for text in counts):
        return pd.Series(np.nan, index=range(len(cells)))
    spelt = _spellings(name, counts, reading)
    if gaps := sorted({t for t in spelt.values() if plain_text(t) in MISSING_WORDS}):
        reading.flag(
            f"Column {name!r}: kept {listing(gaps)} as an answer. If it means missing, "
            f"pass na_values={gaps!r}; if not, list the column in as_text=."
        )
    levels = pa.array([*map(spelt.get, texts), None], pa.string()).to_pandas()
    return pd.Series(levels.to_numpy()[codes], dtype=levels.dtype, copy=False)


def put_in_order(name: Any, column: pd.Series, levels: Sequence[Any]) -> pd.Series:
    """Return a column as ordered categories, spelt as in `levels`, and lose none."""
    ranks = {_answer(level): rank for rank, level in enumerate(levels)}
    if len(levels) < 2 or len(ranks) < len(levels) or pd.Index(levels).hasnans:
        raise InputError(
            f"ordered must list two or more distinct levels for column {name!r}, from "
            f"low to high; got {list(levels)!r}."
        )
    codes, values = pd.factorize(column)
    if strays := [value for value in values.tolist() if _answer(value) not in ranks]:
        raise InputError(
            f"Column {name!r} has {listing(strays)}, which ordered does not list. Add "
            "each to its levels, or to na_values= if it means missing."
        )
    # The code of a missing cell is -1, which takes the last of these.
    places = np.array([*(ranks[_answer(value)] for value in values.tolist()), -1])
    return pd.Series(pd.Categorical.from_codes(places[codes], levels, ordered=True))
