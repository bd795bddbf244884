"""Write the report: gather its sections, and fill the template."""

import base64
import gzip
import hashlib
import json
import os
from collections.abc import Iterator
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from skeval._evidence.choices import deciding_columns
from skeval._evidence.description import GridFindings
from skeval._html.charts import explorer, forest, forest_of_findings
from skeval._io.sources import as_path
from skeval._reporting.summary import summarise
from skeval._reporting.wording import MEANINGS, by_code, explain
from skeval._text.phrases import counted, series
from skeval.exceptions import InputError
from skeval.plotting._fits import Fit, find_estimates, find_fit

#: A table on the page stops after this many rows, and says so.
MAX_ROWS = 500
_INCOMPARABLE = {
    "mixed units": "the estimates seem to be on different scales, as {}. Their signs "
    "and p-values can be compared, but not their sizes",
    "different levels": "the estimates compare different levels, as {}. Neither their "
    "signs nor their sizes can be compared",
}


def _table(fit: Fit, rows: pd.DataFrame, title: str) -> str:
    """Return the summary of some rows, as HTML in which every label is escaped."""
    if len(rows) > MAX_ROWS:
        title += f". These are the first {MAX_ROWS} of {len(rows):,}"
    shown = rows.head(MAX_ROWS)
    return summarise(shown, title, fit.intervals, fit.details, fit.results).to_html()


def _tables(fit: Fit) -> dict[str, Any]:
    """Return the headline, and the tables of the discoveries and of the family."""
    pooled = "n_pooled" in fit.results
    nouns = ("finding", "findings") if pooled else ("hypothesis", "hypotheses")
    size = counted(len(fit.results), *nouns)
    if fit.selector is None:
        headline = f"{size}, not yet corrected for multiplicity"
        return {"headline": headline, "family": _table(fit, fit.results, size)}
    found = fit.selector.discoveries_
    count = counted(len(found), "discovery", "discoveries")
    level = fit.selector.summary().partition("\n")[0].partition(", ")[2]
    return {
        "headline": f"{count} among {size}",
        "rule": f"Selected by {type(fit.selector).__name__}, {level}.",
        "discoveries": _table(fit, found, "Strongest first"),
        "n_discoveries": len(found),
        "family": _table(fit, fit.results, size),
        "methods": list(filter(None, fit.selector.methods().splitlines())),
    }


def _cautions(rows: pd.DataFrame, details: Any) -> Iterator[dict[str, str]]:
    """Yield each status and caution, with the hypotheses that have it."""
    if "status" not in rows:  # The user's own values.
        return
    noun = "finding" if "n_pooled" in rows else "test"
    for code, own in by_code(rows, MEANINGS):
        pairs = dict.fromkeys(zip(own["outcome"], own["treatment"], strict=True))
        yield {
            "name": code.value.replace("_", " "),
            "count": f"{len(own):,} of {counted(len(rows), noun)}",
            "text": explain(code, own, details),
            "where": series(f"{outcome} ~ {treatment}" for outcome, treatment in pairs),
        }


def _charts(fit: Fit) -> tuple[dict[str, Any], list[dict[str, str]]]:
    """Return what the page draws, and cautions on estimates that differ in kind."""
    rows = fit.results
    if "estimate" not in rows or "n_pooled" in rows:
        return {}, []
    if rows[["estimate", "df"]].isna().all(axis=None):  # As after merging e-values.
        return {}, []
    findings = GridFindings(rows, fit.by)
    if not (columns := deciding_columns(rows, findings.finding_of)):
        if fit.pooled is not None and len(findings) == len(rows):
            rows = rows.assign(rejected=fit.pooled.get("rejected", np.nan))
        lines = fit.intervals and f"Lines are intervals at {fit.intervals}"
        return {"forest": forest(rows, fit.contrasts, lines)}, []
    reasons = {
        "mixed units": findings.mixed_units(),
        "different levels": findings.changed_levels(),
    }
    cautions = [
        {
            "name": kind,
            "count": "1 finding",
            "where": name,
            "text": _INCOMPARABLE[kind].format(reason),
        }
        for kind, own in reasons.items()
        for name, reason in zip(findings.names(), own, strict=True)
        if reason
    ]
    charts = {
        "forest": forest_of_findings(findings, fit.pooled, reasons),
        "explorer": explorer(findings, columns, fit, *reasons.values()),
    }
    return charts, cautions


def _script(source: str) -> dict[str, str]:
    """Return a script, with the hash that lets the browser run it and no other."""
    source = source.replace("\r\n", "\n")  # As the browser reads it.
    digest = base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()
    return {"source": source, "hash": digest}


def write_report(estimator: Any, path: str | os.PathLike[str]) -> None:
    """Write the results as one HTML file, which opens without a network.

    The page has the discoveries, a forest plot, every caution and the methods
    paragraph. For a grid it has an explorer of each finding's specifications. It
    holds results and labels, and no rows of data. It needs the ``report`` extra.

    Parameters
    ----------
    estimator : Pipeline, selector, tester, Multiverse or Evidence
        Fitted. Without a selector, there are no discoveries and no methods paragraph.
    path : str or path-like
        It ends in ``.html``. A file that is there is replaced.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from skeval import EBH, EValueTester, write_report
    >>> from skeval.datasets import load_nhanes
    >>> frame = load_nhanes().frame
    >>> tester = EValueTester(treatments="tobacco", controls="age")
    >>> selector = EBH(tester=tester).fit(frame, frame["tired"])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "report.html")
    ...     write_report(selector, path)
    ...     "1 discovery among 1 hypothesis" in path.read_text("utf-8")
    True
    """
    try:
        import jinja2
        from plotly.offline import get_plotlyjs
    except ImportError as error:
        raise ImportError(
            "The report needs plotly and Jinja2, which come with the 'report' extra. "
            'In the checkout, run: pip install ".[report]"'
        ) from error
    target = as_path(path)
    if target.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The path must end in .html; got {target.name!r}.")
    last, fit = find_fit(estimator, "write_report"), find_estimates(estimator)
    charts, cautions = _charts(fit)
    cautions += _cautions(fit.results, fit.details)
    if fit.pooled is not None:  # A pooled test can have cautions of its own.
        known = {caution["name"] for caution in cautions}
        pooled = _cautions(fit.pooled, fit.details)
        cautions += [caution for caution in pooled if caution["name"] not in known]

    def asset(name: str) -> str:
        return files(__package__).joinpath(name).read_text("utf-8")

    packed = gzip.compress(
        json.dumps(charts, separators=(",", ":")).encode(), 6, mtime=0
    )
    own = "\n".join(map(asset, ["charts.js", "explorer.js"]))
    templates = jinja2.Environment(autoescape=True, trim_blocks=True)
    page = templates.from_string(asset("page.html")).render(
        **_tables(last),
        cautions=cautions,
        charts=charts,
        style=asset("page.css"),
        data=base64.b64encode(packed).decode(),
        scripts=[_script(get_plotlyjs()), _script(own)] if charts else [],
    )
    target.write_bytes(page.encode("utf-8", "backslashreplace"))
