"""The numbers and labels that the page's charts draw, as plain data."""

from typing import Any

import numpy as np
import pandas as pd

from skeval._evidence.choices import read_choices
from skeval._evidence.columns import choice_names
from skeval._evidence.description import GridFindings, distribution
from skeval._evidence.findings import SIGNIFICANCE
from skeval._evidence.scales import scales
from skeval._reporting.wording import visible_codes
from skeval._text.digits import estimate_and_ends
from skeval._text.phrases import row_keys
from skeval._utils.typing import Array
from skeval.plotting._curve_rows import verdicts
from skeval.plotting._estimates import default_limits
from skeval.plotting._fits import Fit
from skeval.plotting._forest_rows import blank_notes, forest_panels
from skeval.plotting._tables import ESTIMATES, discoveries, numbers, read_estimates

# JSON has no infinity. The script reads this back as one.
_INFINITE = 1e300


def _rounded(values: Array) -> list[float | None]:
    """Keep five digits, two more than the page shows, since digits make its size."""
    finite = np.clip(values, -_INFINITE, _INFINITE).tolist()
    return [float(f"{value:.5g}") if value == value else None for value in finite]


def _coded(labels: list[Any]) -> dict[str, list[Any]]:
    """Store each distinct label once."""
    codes = {label: code for code, label in enumerate(dict.fromkeys(labels))}
    return {"labels": list(codes), "codes": [codes[label] for label in labels]}


def _panel(rows: pd.DataFrame) -> dict[str, Any]:
    values = numbers(rows, *ESTIMATES)
    ratio = bool(rows["ratio"].iloc[0])
    written = (estimate_and_ends(row, ratio) for row in values.T)
    return {
        "title": rows["title"].iloc[0].replace("\n", " "),
        "measure": rows["measure"].iloc[0],
        "ratio": ratio,
        "limits": default_limits(values, ratio),
        "labels": rows["label"].tolist(),
        "values": list(map(_rounded, values)),
        "written": ["{} [{}, {}]".format(*row) for row in written],
        "discovery": discoveries(rows).tolist(),
        "level": rows["is_level"].tolist(),
        "notes": blank_notes(rows),
    }


def forest(
    results: pd.DataFrame, contrasts: Any, lines: str, diamonds: str = "discoveries"
) -> dict[str, Any]:
    """Return the panels that `ForestDisplay` would draw, with a caption."""
    table = read_estimates(results)
    panels, remark = forest_panels(table, contrasts)
    caption = [remark, lines]
    if discoveries(table).any():
        caption.append(f"Diamonds are {diamonds}")
    return {
        "panels": list(map(_panel, panels)),
        "caption": " ".join(f"{sentence}." for sentence in caption if sentence),
    }


def _selected(findings: GridFindings, pooled: pd.DataFrame | None) -> Array:
    """Mark the findings that are discoveries, or without a Pool, that have one."""
    if pooled is not None:
        return discoveries(pooled)
    return findings.count(discoveries(findings.rows)) > 0


def forest_of_findings(
    findings: GridFindings, pooled: pd.DataFrame | None, reasons: dict[str, list[str]]
) -> dict[str, Any]:
    """Return a forest with a row for each finding: the spread of its estimates.

    `reasons` has, for each obstacle to comparing estimates, a text for each finding.
    """
    spread, table = distribution(findings), findings.overview.drop(columns="n_pooled")
    table = table.assign(**findings.spelt_out())
    for column, name in zip(ESTIMATES, ("median", "q05", "q95"), strict=True):
        table[column] = spread[name]
    for obstacle, own in reasons.items():
        blocked = np.array(own) != ""
        table.loc[blocked, ESTIMATES] = np.nan
        table.loc[blocked, "status"] = obstacle
    table["df"] = np.nan_to_num(findings.extreme("df", np.fmin))
    table["rejected"] = _selected(findings, pooled)
    # Different models can share a scale, as Poisson and negative binomial ones do.
    for column in ("family", "link"):
        table[column] = findings.distinct(column, lambda own: own[0] if own else None)
    lines = (
        "A mark is a finding's median estimate. Its line spans the middle 90% of the "
        "specifications' estimates, and is not a confidence interval"
    )
    diamonds = "findings with a discovery" if pooled is None else "discoveries"
    return forest(table, None, lines, diamonds)


def explorer(
    findings: GridFindings,
    columns: list[str],
    fit: Fit,
    mixed: list[str],
    changed: list[str],
) -> dict[str, Any]:
    """Return every specification's result and options, finding after finding."""
    order = np.concatenate(findings.positions)
    rows, tested = findings.rows.iloc[order], findings.tested[order]
    values = {
        name: np.where(tested, numbers(rows, name), np.nan)
        for name in (*ESTIMATES, "std_error", "standardized", "log_p_value", "n_obs")
    }
    sizes = values.pop("n_obs")
    # Decided here, as a rounded p-value could fall on the other side.
    significant = tested & (numbers(rows, "p_value") < SIGNIFICANCE)
    cells = row_keys(rows, ["status", "caution"])
    notes = {cell: visible_codes(*cell).replace(" ", ", ") for cell in set(cells)}
    names = choice_names(columns)
    tests = [""] * len(findings) if fit.pooled is None else verdicts(fit.pooled)
    return {
        "findings": [
            {
                "name": name,
                "size": len(findings.positions[at]),
                "test": tests[at],
                "mixed": mixed[at],
                "changed": changed[at],
            }
            for at, name in enumerate(findings.names())
        ],
        "first": int(np.argmax(_selected(findings, fit.pooled))),
        "choices": [
            {
                "name": names[choice.column],
                "member": choice.member,
                "options": choice.options,
                "codes": choice.codes[order].tolist(),
            }
            for choice in read_choices(findings.rows, columns, fit.subsets)
        ],
        "values": {name: _rounded(column) for name, column in values.items()},
        "n": np.nan_to_num(sizes).astype(int).tolist(),
        "tested": tested.astype(int).tolist(),
        "significant": significant.astype(int).tolist(),
        "discovery": discoveries(rows).astype(int).tolist()
        if "rejected" in rows
        else None,
        "scale": _coded(scales(rows)),
        "note": _coded([notes[cell].replace("_", " ") for cell in cells]),
        "intervals": fit.intervals,
    }
