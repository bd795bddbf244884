"""Tell the user about a results table: warnings, and printable summaries."""

import html
from typing import Any

import numpy as np
import pandas as pd

from skeval._results.columns import param_columns
from skeval._results.wording import visible_codes


def measure(family: str, link: str) -> tuple[str, bool]:
    """Name the scale on which to show an effect, and say whether it is a ratio."""
    if link == "log":
        kind = {"poisson": "rate", "negative_binomial": "rate", "binomial": "risk"}
        return f"{kind.get(family, 'mean')} ratio", True
    ratios = {"logit": "odds ratio", "cloglog": "hazard ratio"}
    return ratios.get(link, "coefficient"), link in ratios


class Summary(str):
    """Text that shows as it prints, in a console or a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def texts(values: Any) -> list[str]:
    """Spell labels as they are, and missing ones as nothing."""
    return ["" if pd.isna(value) is True else str(value) for value in values]


def _number(value: float) -> str:
    if np.isnan(value):
        return "-"
    if 1000 <= abs(value) < 1e6:
        return f"{value:,.0f}"
    return f"{value:#.3g}".rstrip(".")


def _from_log(log_value: float) -> str:
    if not 700 < abs(log_value) < np.inf:
        return _number(np.exp(log_value))
    exponent, rest = divmod(log_value / np.log(10), 1)
    return f"{10**rest:.2f}e{exponent:+.0f}"


def _hypothesis_cells(table: pd.DataFrame) -> dict[str, list[str]]:
    labels = [*param_columns(table), "outcome", "treatment"]
    labels += ["effect", "subgroup"] * bool((table["effect"] != "average").any())
    cells = {c: texts(table[c]) for c in labels}
    scales = [
        measure(*pair) for pair in zip(table["family"], table["link"], strict=True)
    ]
    names = [name for name, _ in scales]
    if len(set(names)) > 1:
        cells["measure"] = names

    def shown(column: str) -> list[str]:
        pairs = zip(table[column], scales, strict=True)
        return [_from_log(v) if ratio else _number(v) for v, (_, ratio) in pairs]

    if table["estimate"].notna().any():
        cells[names[0] if len(set(names)) == 1 else "estimate"] = shown("estimate")
    if table["ci_low"].notna().any():
        ends = zip(shown("ci_low"), shown("ci_high"), strict=True)
        cells["interval"] = ["-" if a == b == "-" else f"[{a}, {b}]" for a, b in ends]
    return cells


def _notes(table: pd.DataFrame) -> list[str]:
    notes = []
    if (table["df"] > 1).any():
        notes.append("A test of several levels has no one estimate: see contrasts_.")
    if "conditional_e_value" in table:
        notes.append(
            "Selection used the conditional e, not e, so a discovery's interval can "
            "include no effect."
        )
    for column, owner in (("event", "outcome"), ("reference", "treatment")):
        pairs = table.loc[table[column].notna(), [owner, column]].to_numpy()
        # A 0/1 outcome needs no explaining.
        named = [f"{a} = {b}" for a, b in pairs if column != "event" or b != 1]
        if named:
            notes.append(f"{column.title()}s: {'; '.join(dict.fromkeys(named))}.")
    return notes


def summarise(table: pd.DataFrame, title: str, intervals: str = "") -> Summary:
    """Lay out rows of a results table, or of a table of the user's own values."""
    if table.empty:
        return Summary(title)
    full = "treatment" in table
    cells = _hypothesis_cells(table) if full else {"": list(map(str, table.index))}
    for name in ("p_value", "e_value", "conditional_e_value"):
        if name in table and table[name].notna().any():
            logs = table.get(f"log_{name}")
            values = map(_number, table[name]) if logs is None else map(_from_log, logs)
            cells[name.replace("_value", "").replace("_", " ")] = list(values)
    notes = []
    if full:
        cells["n"] = ["-" if pd.isna(n) else f"{n:,.0f}" for n in table["n_obs"]]
        flags = [
            visible_codes(s, c)
            for s, c in zip(table["status"], table["caution"], strict=True)
        ]
        cells |= {"note": flags} if any(flags) else {}
        notes = [f"Intervals: {intervals}."] * bool(intervals) + _notes(table)
    columns = [[name, *values] for name, values in cells.items()]
    padded = [np.char.ljust(column, max(map(len, column))) for column in columns]
    lines = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
    return Summary("\n".join([title, "", *lines, *[""] * bool(notes), *notes]))
