"""Put labels, scales and tests into words, for summaries, paragraphs and plots."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from skeval._models import model_of

#: A list in a sentence names this many items, and counts the rest.
MAX_LISTED = 12
#: A methods paragraph names this many. More than that belong in a table.
MAX_NAMED = 100
TESTS = {
    "f": "F test",
    "likelihood_ratio": "likelihood-ratio test",
    "merged": "Wald test of the average estimate",
    "sandwich": "Wald test on the sandwich variance",
    "corrected_ratio": "corrected likelihood-ratio test",
    "leverage": "leverage-adjusted robust test",
    "replicate_wald": "Wald test on the replicates' variance",
    "replicate_guarded": "guarded t test on the replicates' variance",
    "rubin": "Wald test by Rubin's rules",
    "rubin_corrected": "Wald test by Rubin's rules, with small-sample corrections",
    "pooled_score": "pooled score test",
    "pooled_e_value": "pooled e-value",
}
_DROPPED = {
    "singleton": "alone in a level",
    "separated": "in levels that predict the outcome exactly",
}


def texts(values: Any) -> list[str]:
    """Spell labels as they are, and missing ones as nothing."""
    return ["" if pd.isna(value) is True else str(value) for value in values]


def row_keys(table: pd.DataFrame, columns: Iterable[str]) -> list[tuple[str, ...]]:
    """Identify each row by the text of its labels."""
    return list(zip(*(texts(table[name]) for name in columns), strict=True))


def distinct(table: pd.DataFrame, column: str) -> list[str]:
    """Return the labels in a column, each once; none, if the table lacks it."""
    return [text for text in dict.fromkeys(texts(table.get(column, ()))) if text]


def counted(count: float, noun: str, plural: str | None = None) -> str:
    """Write "1 row" or "1,200 rows"."""
    return f"{count:,.0f} {noun if count == 1 else plural or noun + 's'}"


def series(items: Iterable[Any], word: str = "and", most: int = MAX_LISTED) -> str:
    """Write "a, b and c"."""
    names = [str(item) for item in items]
    if len(names) > most + 1:
        names[most:] = [f"{len(names) - most:,} others"]
    if len(names) < 2:
        return "".join(names)
    return f"{', '.join(names[:-1])} {word} {names[-1]}"


def named(items: Iterable[Any], noun: str = "variable", word: str = "and") -> str:
    """Name every item, or if they are too many for a paragraph, only count them."""
    if len(names := list(items)) > MAX_NAMED:
        return counted(len(names), noun)
    return series(names, word, most=MAX_NAMED)


def joined(parts: Iterable[str]) -> str:
    """Write every part of a sentence, with semicolons if the parts hold lists."""
    parts = list(parts)
    if any(", " in part or " and " in part for part in parts):
        return "; and ".join(filter(None, ["; ".join(parts[:-1]), *parts[-1:]]))
    return series(parts, most=len(parts))


def clauses(items: Iterable[str], most: int = MAX_LISTED) -> str:
    """Write "a; b; c", for items that may hold commas themselves."""
    parts = list(dict.fromkeys(items))
    if len(parts) > most + 1:
        parts[most:] = [f"and {len(parts) - most:,} more"]
    return "; ".join(parts)


def measure(family: str, link: str, effect: str) -> tuple[str, bool]:
    """Name the scale on which to show an effect, and say whether it is a ratio."""
    if effect == "marginal":
        return "marginal effect", False
    name, ratio = model_of(family).measure(family, link)
    if effect == "heterogeneity":  # It compares two effects.
        name = f"ratio of {name}s" if ratio else f"difference of {name}s"
    return name, ratio


def dropped_rows(details: Mapping[str, Any], most: int = MAX_LISTED) -> str:
    """Say which rows the fixed effects dropped, if any."""
    outcomes: dict[tuple[int, str], list[str]] = {}
    for entry in details.get("dropped") or ():
        if entry["rows"]:
            key = entry["rows"], _DROPPED.get(entry["reason"], entry["reason"])
            outcomes.setdefault(key, []).append(entry["outcome"])
    if not outcomes:
        return ""
    bound = "up to " if details.get("n_specifications", 1) > 1 else ""
    parts = [
        f"{bound}{counted(rows, 'row')} {reason}, for {named(names, 'outcome')}"
        for (rows, reason), names in outcomes.items()
    ]
    return f"The fixed effects dropped {clauses(parts, most)}."


def learners_fit(details: Mapping[str, Any]) -> list[str]:
    """Give the learners' out-of-fold R² in a sentence, if there were any."""

    def span(ends: Iterable[float]) -> str:
        return " to ".join(dict.fromkeys(f"{round(end, 2) + 0:.2f}" for end in ends))

    parts = []
    for role, by_name in details.get("r_squared", {}).items():
        if len(by_name) > MAX_LISTED:
            lows, highs = zip(*by_name.values(), strict=True)
            parts += [f"{span([min(lows), max(highs)])} for {len(lows):,} {role}s"]
        else:
            parts += [f"{span(ends)} for {name}" for name, ends in by_name.items()]
    fits = series(parts, most=len(parts))
    return [f"The learners' out-of-fold R² was {fits}."] if parts else []
