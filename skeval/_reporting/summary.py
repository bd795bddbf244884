"""The summary of a results table: which columns it shows, and its notes."""

import html
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from skeval._evidence.columns import KEYS, choice_names, param_columns
from skeval._evidence.contrasts import with_contrasts
from skeval._models import model_of
from skeval._reporting.wording import visible_codes
from skeval._text.digits import MISSING, estimate_and_ends, from_log, number
from skeval._text.formats import PrintedTable, as_html, as_latex, as_markdown, as_text
from skeval._text.phrases import (
    TESTS,
    clauses,
    distinct,
    dropped_rows,
    learners_fit,
    measure,
    row_keys,
    texts,
)
from skeval.exceptions import InputError

#: A screen shows this many rows, as pandas does.
MAX_SCREEN_ROWS = 60
_VALUES = {
    "p_value": "p",
    "e_value": "e",
    "conditional_e_value": "conditional e",
    "adjusted": "adjusted",
}
_COUNTS = {
    "n_pooled": "pooled",
    "n_positive": "positive",
    "n_negative": "negative",
    "share_significant": "p < 0.05",
    "n_obs": "n",
}
_SIGNS = ["n_positive", "n_negative"]
_HEADINGS = [*KEYS, *_VALUES.values(), *_COUNTS.values()]
_HEADINGS += ["measure", "estimate", "coefficient", "interval", "test", "note"]
_HEADINGS += ["contrast"]

Cells = dict[str, list[str]]


class Summary(str):
    """A table of results as text, which converts to other formats.

    The string holds every row. Printed, or shown in a console or a notebook, it
    stops after 60 and says so.

    Examples
    --------
    >>> from skeval import EBH
    >>> EBH().fit([900, 2]).summary().to_frame()["e"].tolist()
    ['900']
    """

    # Pickles name this attribute. The first release's have only the text.
    _sheet: PrintedTable | None = None

    def _whole(self) -> PrintedTable:
        if self._sheet is None:
            raise InputError("This summary holds only its text. Call summary() again.")
        return self._sheet

    def __str__(self) -> str:
        if self._sheet is None:
            return super().__str__()
        return as_text(self._sheet.head(MAX_SCREEN_ROWS))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        if self._sheet is None:
            return f"<pre>{html.escape(self)}</pre>"
        return as_html(self._sheet.head(MAX_SCREEN_ROWS))

    def to_frame(self) -> pd.DataFrame:
        """Return every row as a DataFrame of text, rounded as it prints."""
        return pd.DataFrame(self._whole().columns)

    def to_markdown(self) -> str:
        """Return the title, every row and the notes as Markdown."""
        return as_markdown(self._whole())

    def to_latex(self) -> str:
        """Return the title, every row and the notes as LaTeX that needs no package."""
        return as_latex(self._whole())

    def to_html(self) -> str:
        """Return the title, every row and the notes as HTML."""
        return as_html(self._whole())


def _label_cells(table: pd.DataFrame) -> Cells:
    names = choice_names(param_columns(table), taken=_HEADINGS)
    keys = ["outcome", "treatment"]
    if distinct(table, "effect") == ["marginal"]:  # The heading says so.
        keys += ["subgroup"] if distinct(table, "subgroup") else []
    elif (table["effect"] != "average").any():
        keys += ["effect", "subgroup"] if distinct(table, "subgroup") else ["effect"]
    keys += ["contrast"] if table["contrast"].any() else []
    names |= {key: key for key in keys}
    return {name: texts(table[column]) for column, name in names.items()}


def _estimate_cells(table: pd.DataFrame) -> tuple[Cells, Cells]:
    """Return the measures, if they differ, and the estimates with their intervals."""
    values = table[["estimate", "ci_low", "ci_high"]].astype(float)
    scales = row_keys(table, ["family", "link", "effect"])
    names, written = [], []
    for scale, row in zip(scales, values.to_numpy().tolist(), strict=True):
        name, ratio = measure(*scale)
        written.append(estimate_and_ends(row, ratio))
        names.append("" if set(written[-1]) == {MISSING} else name)
    kinds = set(names) - {""}
    cells = {}
    if values["estimate"].notna().any():
        heading = next(iter(kinds)) if len(kinds) == 1 else "estimate"
        cells[heading] = [estimate for estimate, _, _ in written]
    if values[["ci_low", "ci_high"]].notna().any(axis=None):
        cells["interval"] = [
            MISSING if low == high == MISSING else f"[{low}, {high}]"
            for _, low, high in written
        ]
    return {"measure": names} if len(kinds) > 1 else {}, cells


def _blank(cells: Cells, marked: Any) -> Cells:
    """Empty the cells of some rows."""
    return {
        heading: ["" if gone else cell for cell, gone in zip(own, marked, strict=True)]
        for heading, own in cells.items()
    }


def _has_contrasts(table: pd.DataFrame) -> pd.Series:
    """Mark the rows of hypotheses that are followed by their contrasts."""
    return (table["contrast"] == "") & (
        table["contrast"].shift(-1, fill_value="") != ""
    )


def _has_signs(table: pd.DataFrame) -> bool:
    """Say whether pooled rows had estimates, which merged evidence lacks."""
    return bool((table.filter(items=_SIGNS) > 0).any(axis=None))


def _value_cells(table: pd.DataFrame) -> Cells:
    cells = {}
    for column, heading in (_VALUES | _COUNTS).items():
        if column not in table or table[column].isna().all():
            continue
        if column in _SIGNS and not _has_signs(table):
            continue
        values = table[column].astype(float)
        if column in _SIGNS:  # A test of several coefficients has no sign.
            values = values.where(table.filter(items=_SIGNS).sum(axis=1) > 0)
        if column == "share_significant":
            cells[heading] = [MISSING if pd.isna(s) else f"{s:.0%}" for s in values]
        elif column == "n_obs" and "n_min" in table:
            cells[heading] = [
                f"{high:,.0f}" if low == high else f"{low:,.0f} to {high:,.0f}"
                for low, high in zip(table["n_min"].astype(float), values, strict=True)
            ]
        elif column in _COUNTS:
            cells[heading] = [MISSING if pd.isna(n) else f"{n:,.0f}" for n in values]
        elif f"log_{column}" in table:
            cells[heading] = list(map(from_log, table[f"log_{column}"]))
        else:
            cells[heading] = list(map(number, values))
    return cells


def _remark_cells(table: pd.DataFrame) -> Cells:
    cells = {}
    if len(distinct(table, "test")) > 1:
        tests = [test.replace("_", " ") for test in texts(table["test"])]
        cells = _blank({"test": tests}, table["contrast"])
    flags = list(map(visible_codes, table["status"], table["caution"]))
    return cells | {"note": flags} if any(flags) else cells


def _level_notes(table: pd.DataFrame) -> Iterator[str]:
    """Say which value of an outcome is modelled, and what levels are compared with."""
    listed: dict[str, list[str]] = {}
    events = table[~table["event"].isin([1])]  # A 0/1 outcome needs no explaining.
    for family, outcome, event in row_keys(events, ["family", "outcome", "event"]):
        heading, pattern = model_of(family).event_note
        if event:
            text = pattern.format(outcome=outcome, event=event)
            listed.setdefault(heading, []).append(text)
    pairs = row_keys(table, ["treatment", "reference"])
    listed["References"] = [f"{name} = {level}" for name, level in pairs if level]
    for heading, items in sorted(listed.items()):
        if items:
            yield f"{heading}: {clauses(items)}."


def _row_notes(table: pd.DataFrame, intervals: str) -> Iterator[str]:
    is_contrast = table["contrast"] != ""
    if intervals and table[["ci_low", "ci_high"]].notna().any(axis=None):
        yield f"Intervals: {intervals}."
    if "rejected" in table:
        spans_null = (table["ci_low"] <= 0) & (table["ci_high"] >= 0)
        if (spans_null & table["rejected"] & ~is_contrast).any():
            note = (
                "A discovery's interval can include no effect, as here: the selector "
                "weighs the whole family, and an interval one test."
            )
            if "e-confidence" in intervals:
                note += " E-confidence intervals are also wider than ordinary ones."
            yield note
    if "conditional_e_value" in table:
        yield "Selection used the conditional e, not e."
    if is_contrast.any():
        yield "Contrasts are tested together, in the row above them, and not singly."
    if ((table["df"] > 1) & ~is_contrast & ~_has_contrasts(table)).any():
        yield "A test of several levels has no one estimate: see contrasts_."
    if _has_signs(table):
        yield "Positive and negative count the signs of the pooled estimates."
    if "share_significant" in table and table["share_significant"].notna().any():
        yield "The share with p < 0.05 is of the pooled tests, each taken alone."
    yield from _level_notes(table)


def _family_notes(family: pd.DataFrame, details: Mapping[str, Any]) -> Iterator[str]:
    if tests := [TESTS.get(test, test) for test in distinct(family, "test")]:
        yield f"Test{'s' if len(tests) > 1 else ''}: {clauses(tests)}."
    if dropped := dropped_rows(details):
        yield dropped
    yield from details.get("notes", ())
    yield from learners_fit(details)


def summarise(
    table: pd.DataFrame,
    title: str,
    intervals: str = "",
    details: Mapping[str, Any] | None = None,
    family: pd.DataFrame | None = None,
) -> Summary:
    """Lay out rows of a results table, or of a table of the user's own values.

    If `table` is only some rows, `family` is all of them.
    """
    notes = list(_family_notes(table if family is None else family, details or {}))
    if len(table) and "treatment" in table:
        table = with_contrasts(table, details or {})
        measures, estimates = _estimate_cells(table)
        labels, remarks = _label_cells(table) | measures, _remark_cells(table)
        numbers = _blank(estimates, _has_contrasts(table))
        numbers |= _blank(_value_cells(table), table["contrast"])
        notes += _row_notes(table, intervals)
    else:
        labels = {"": list(map(str, table.index))} if len(table) else {}
        numbers, remarks = _value_cells(table), {}
    if "adjusted" in numbers:
        notes.append("Adjusted is the least alpha at which the row is a discovery.")
    cells = labels | numbers | remarks
    printed = PrintedTable(title, cells, notes, len(labels), len(numbers))
    summary = Summary(as_text(printed))
    summary._sheet = printed
    return summary
