"""The rows of a forest plot: which are drawn, in which panel, and under what name."""

from typing import Any

import numpy as np
import pandas as pd

from skeval._evidence.columns import KEYS, choice_columns
from skeval._models import model_of
from skeval._text.phrases import counted, distinct, row_keys, texts
from skeval._utils.checks import check_count
from skeval._utils.typing import Array
from skeval.plotting._tables import (
    ESTIMATES,
    Namer,
    checked_table,
    choices_of,
    discoveries,
    numbers,
    renamer,
    varying,
)

# By default a family of up to this size is drawn whole, and of a larger one this many.
_WHOLE_FAMILY = 400
_STRONGEST = 50
# More outcomes than this go in rows, if that takes fewer panels.
_MANY_PANELS = 25


def strongest(table: pd.DataFrame, max_rows: Any) -> tuple[pd.DataFrame, str]:
    """Return the rows to draw, and if those are not all, a remark that says so."""
    if max_rows == "auto":
        max_rows = None if len(table) <= _WHOLE_FAMILY else _STRONGEST
    if max_rows is None or len(table) <= check_count(max_rows, "max_rows"):
        return table, ""
    found = discoveries(table)
    estimate, low, high = numbers(table, *ESTIMATES)
    with np.errstate(all="ignore"):
        # The last key comes first. The others serve a table that lacks it.
        keys = [-np.abs(estimate), -np.abs(estimate) / (high - low)]
    keys += [*-numbers(table, "e_value", "log_e_value")]
    keys += [*numbers(table, "p_value", "log_p_value"), ~found]
    kept = np.lexsort(keys)[:max_rows]
    remark = f"The {max_rows:,} strongest of {len(table):,} hypotheses"
    if found.sum() > max_rows:
        remark += f", and of {counted(found.sum(), 'discovery', 'discoveries')}"
    return table.iloc[kept].reset_index(drop=True), remark


def _outcome_names(table: pd.DataFrame, name: Namer, gap: str) -> list[str]:
    """Name each outcome, and say what the odds are of, unless that is plain."""
    names = []
    for (outcome, family), event in zip(
        row_keys(table, ["outcome", "family"]), table["event"], strict=True
    ):
        if pd.isna(event) is True or event == 1:
            names.append(name(outcome))
        elif model_of(family).has_order:
            names.append(f"{name(outcome)}{gap}({event})")
        else:
            names.append(f"{name(outcome)} = {name(str(event))}")
    # A row that was not fitted has no event, and joins the others of its outcome.
    outcomes, unfitted = texts(table["outcome"]), [not t for t in texts(table["link"])]
    rows = list(zip(outcomes, names, unfitted, strict=True))
    usual = {outcome: own for outcome, own, blank in reversed(rows) if not blank}
    return [usual.get(outcome, own) if blank else own for outcome, own, blank in rows]


def _effect_suffixes(table: pd.DataFrame, name: Namer) -> Array:
    ratios = table["ratio"] & ~(numbers(table, "df") > 1)
    compares = np.where(ratios, " (heterogeneity: ratio of ratios)", " (heterogeneity)")
    within = [level and f" [{name(level)}]" for level in texts(table["subgroup"])]
    return np.where(table["effect"].isin(["heterogeneity"]), compares, within)


def label_rows(table: pd.DataFrame, in_rows: str, name: Namer) -> pd.DataFrame:
    """Add each row's ``panel``, that panel's ``title``, and the row's ``label``."""
    treatments = list(map(name, texts(table["treatment"])))
    if in_rows == "treatment":
        titles, labels = _outcome_names(table, name, "\n"), treatments
    else:
        titles, labels = treatments, _outcome_names(table, name, " ")
    parts = [labels, _effect_suffixes(table, name).tolist()]
    for column in varying(table, choices_of(table)):
        parts.append([f" | {name(column)}={name(v)}" for v in texts(table[column])])
    return table.assign(
        # Two names that `labels` spells alike still have a panel each.
        panel=texts(table["outcome" if in_rows == "treatment" else "treatment"]),
        title=titles,
        label=list(map("".join, zip(*parts, strict=True))),
        is_level=False,
    )


def _versus(level: str, reference: str, first: Any, name: Namer) -> str:
    """Name a contrast. For a factor and a multinomial outcome, it compares twice."""
    pairs = [(level, reference)]
    if reference.startswith(f"{first}: "):
        own, _, within = level.partition(": ")
        pairs = [(own, str(first)), (within, reference.removeprefix(f"{first}: "))]
    return ", ".join(f"{name(one)} vs {name(other)}" for one, other in pairs)


def with_levels(table: pd.DataFrame, contrasts: Any, name: Namer) -> pd.DataFrame:
    """Put a row for each level of a factor under the row of its joint test."""
    if contrasts is None or not len(contrasts):
        return table
    keys = [*choice_columns(table), *KEYS]
    needed = [*keys, "level", "reference", *ESTIMATES, "status"]
    contrasts = checked_table(contrasts, needed, "Pass the tester's contrasts_.")
    positions: dict[tuple[str, ...], list[int]] = {}
    for at, key in enumerate(row_keys(contrasts, keys)):
        positions.setdefault(key, []).append(at)
    rows = []
    for key, row in zip(row_keys(table, keys), table.to_dict("records"), strict=True):
        levels = contrasts.iloc[positions.get(key, [])]
        pairs = row_keys(levels, ["level", "reference"])
        labels = [_versus(one, other, row["reference"], name) for one, other in pairs]
        if len(levels) == 1 and not row["df"] > 1:  # The hypothesis is that contrast.
            rows.append(row | {"label": f"{row['label']}: {labels[0]}"})
            continue
        rows.append(row)
        shared = {c: row[c] for c in ("panel", "title", "measure", "ratio")}
        values = levels[[*ESTIMATES, "status"]].to_dict("records")
        for label, own in zip(labels, values, strict=True):
            rows.append(shared | own | {"label": label, "is_level": True})
    return pd.DataFrame(rows)


def forest_panels(
    table: pd.DataFrame,
    contrasts: Any,
    labels: Any = None,
    rows: str = "auto",
    max_rows: Any = "auto",
) -> tuple[list[pd.DataFrame], str]:
    """Return the labelled rows of each panel, and a remark if some are left out."""
    name = renamer(labels, table)
    drawn, remark = strongest(table, max_rows)
    if rows == "auto":  # The whole family decides, however few of its rows are drawn.
        outcomes, treatments = (len(distinct(drawn, column)) for column in KEYS[:2])
        many = len(distinct(table, "outcome")) > _MANY_PANELS
        rows = "outcome" if many and outcomes > treatments else "treatment"
    table = with_levels(label_rows(drawn, rows, name), contrasts, name)
    panels = table.groupby(["panel", "title", "measure"], sort=False)
    return [own for _, own in panels], remark


def blank_notes(rows: pd.DataFrame) -> dict[int, str]:
    """Say, for each row that has no estimate, why it has none."""
    df, found = numbers(rows, "df"), discoveries(rows)
    statuses, notes = texts(rows["status"]), {}
    for at in np.flatnonzero(np.isnan(numbers(rows, "estimate"))).tolist():
        note = f"joint test, {df[at]:g} df" if df[at] > 1 else "no estimate"
        if statuses[at] not in ("ok", ""):
            note = statuses[at].replace("_", " ")
        notes[at] = f"discovery: {note}" if found[at] else note
    return notes
