"""The plot of `sensitivity`: how far each option moves an estimate, and its share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skeval._evidence.columns import KEYS, param_columns
from skeval._evidence.description import finding_keys
from skeval._evidence.evidence import Evidence
from skeval._evidence.findings import SIGNIFICANCE
from skeval._evidence.sensitivity import INTERACTIONS
from skeval._testers.multiverse import Multiverse
from skeval._text.phrases import row_keys, texts
from skeval.exceptions import InputError
from skeval.plotting._canvas import (
    COLORS,
    GREY,
    LITERAL,
    ROW,
    Display,
    style,
    text_width,
)
from skeval.plotting._estimates import Kind, draw_estimates
from skeval.plotting._fits import find_estimates, stages
from skeval.plotting._tables import checked_table, numbers, pick, renamer, varying

_Z = 1.96
_MAX_FINDINGS = 12


def _lines(rows: pd.DataFrame, name: Any) -> pd.DataFrame:
    """Return one finding's rows to draw, with its most important choice first."""
    rest, shifts = rows["choice"] == INTERACTIONS, numbers(rows, "shift")
    first = ~rows["choice"].duplicated() & rows["choice"].duplicated(keep=False)
    references = {key[0]: key[1] for key in row_keys(rows[first], ["choice", "option"])}
    labels = [
        f"{name(choice)}: {name(option)} vs {name(references[choice])}"
        if choice in references
        else f"{name(choice)} {name(option)}".strip()
        for choice, option in row_keys(rows, ["choice", "option"])
    ]
    margins = _Z * numbers(rows, "std_error")
    rows = rows.assign(label=labels, estimate=shifts, rank=rows["share"].where(~rest))
    rows = rows.assign(ci_low=shifts - margins, ci_high=shifts + margins)
    return rows[~first].sort_values("rank", ascending=False, kind="stable")


def _draw(left: Any, right: Any, rows: pd.DataFrame, scale: str) -> dict[str, Any]:
    p_values = numbers(rows, "p_value")
    marked, tested = p_values < SIGNIFICANCE, not np.isnan(p_values).all()
    plain = style(False) if tested else style(False, mfc=COLORS[1])
    kinds = [Kind("other", "not significant" * tested, ~marked, plain)]
    kinds += [
        Kind("significant", f"p < {SIGNIFICANCE}", marked, style(True, marker="o"))
    ]
    entries = draw_estimates(left, rows, kinds[: 1 + tested], "x", False, None)
    starts = np.flatnonzero(~rows["choice"].duplicated())
    ends, shares = np.append(starts[1:], len(rows)), numbers(rows, "share")[starts]
    bars = right.barh((starts + ends - 1) / 2, shares, 0.6, color=GREY)
    right.bar_label(bars, fmt="{:.0%}", padding=3, fontsize=8)
    right.set(xlim=(0, 1.3), xticks=[], yticks=[])
    right.set_xlabel("share of the variance", **LITERAL)
    left.set_yticks(range(len(rows)), rows["label"].tolist(), **LITERAL)
    left.tick_params("y", length=0)
    for ax in (left, right):
        ax.set_ylim(len(rows) - 0.5, -0.5)
        for start, end in zip(starts[1::2], ends[1::2], strict=True):
            ax.axhspan(start - 0.5, end - 0.5, color="0.95", linewidth=0, zorder=0)
    left.set_xlabel(
        f"shift in the {scale}" + f", ± {_Z} standard errors" * tested, **LITERAL
    )
    return entries


class SensitivityDisplay(Display):
    """How far each option moves a finding's estimate, and how much each choice matters.

    Parameters
    ----------
    results : DataFrame
        The table from `Multiverse.sensitivity`, or the rows of some findings.

    Attributes
    ----------
    axes_ : ndarray of Axes
        For each finding, its shifts and then its shares.
    ax_ : Axes
        The first of them.
    figure_ : Figure
    legend_ : Legend or None

    Examples
    --------
    >>> from skeval import EValueTester, Multiverse, subsets
    >>> from skeval.datasets import load_nhanes
    >>> from skeval.plotting import SensitivityDisplay
    >>> frame = load_nhanes().frame
    >>> grid = {"controls": subsets(["age", "sex"])}
    >>> multiverse = Multiverse(EValueTester(treatments="tobacco"), grid)
    >>> _ = multiverse.fit(frame, frame["tired"])
    >>> display = SensitivityDisplay.from_estimator(multiverse)
    >>> [label.get_text() for label in display.ax_.get_yticklabels()]
    ['sex added', 'age added', '(interactions)']
    """

    def __init__(self, results: pd.DataFrame) -> None:
        self.results = results

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        y: Any = None,
        *,
        by: Any = None,
        ax: Any = None,
        **options: Any,
    ) -> "SensitivityDisplay":
        """Draw the sensitivity of a fitted grid.

        Parameters
        ----------
        estimator : Multiverse, a Pipeline or a selector with one, or its Evidence
        X, y : optional
            The data that the Multiverse saw, to give each shift an interval.
        by : str or list of str, optional
            What tells findings apart. By default, as in the pipeline's `Pool`.
        ax, **options
            As for `plot`.
        """
        fit = find_estimates(estimator)
        by = fit.by if by is None else by
        grids = [stage for stage in stages(estimator) if isinstance(stage, Multiverse)]
        if X is None and y is None:
            table = Evidence(fit.results, details=fit.details).sensitivity(by=by)
        elif grids:
            table = grids[-1].sensitivity(X, y, by=by)
        else:
            raise InputError("Intervals need the fitted Multiverse. Leave out X and y.")
        return cls(table).plot(ax, **options)

    def plot(
        self,
        ax: Any = None,
        *,
        outcome: Any = None,
        treatment: Any = None,
        labels: Mapping[Any, str] | None = None,
    ) -> "SensitivityDisplay":
        """Draw the findings, one below another.

        Parameters
        ----------
        ax : Axes or array-like of Axes, optional
            Two for each finding, or one to divide. By default, a new figure.
        outcome, treatment : label, optional
            Draw only this one.
        labels : dict, optional
            Text to show in place of an outcome, a treatment, a choice or an option.

        Returns
        -------
        self
        """
        needed = [*KEYS, "choice", "option", "shift", "share"]
        table = checked_table(
            self.results, needed, "Pass the table from sensitivity()."
        )
        table = pick(table, outcome=outcome, treatment=treatment)
        name = renamer(labels, table)
        keys = [*KEYS[:2], *varying(table, [*KEYS[2:], *param_columns(table)])]
        findings = table.groupby([np.array(texts(table[c])) for c in keys], sort=False)
        if len(findings) > _MAX_FINDINGS:
            raise InputError(
                f"There are {len(findings):,} findings, and room for {_MAX_FINDINGS}. "
                "Pass outcome= or treatment=."
            )
        panels = {key: _lines(rows, name) for key, rows in findings}
        heights = [ROW * (len(rows) + 1) for rows in panels.values()]
        margin = max(text_width(rows["label"].tolist()) for rows in panels.values())
        size = 5.8 + margin, sum(heights) + 0.8 * len(panels) + 0.3
        grid = {"width_ratios": [3, 1], "height_ratios": heights}
        axes = self._open(ax, size, 2 * len(panels), 2, **grid)
        entries: dict[str, Any] = {}
        scales = getattr(self.results, "attrs", {}).get("scales", {})
        for (left, right), key in zip(axes.reshape(-1, 2), panels, strict=True):
            scale = scales.get(finding_keys(panels[key])[0]) or "estimate"
            entries |= _draw(left, right, panels[key], scale)
            outcome, treatment, *rest = map(name, key)
            title = ", ".join(filter(None, [f"{outcome} ~ {treatment}", *rest]))
            left.set_title(title, fontweight="bold", **LITERAL)
        return self._finish(entries)
