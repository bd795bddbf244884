"""The forest plot: a panel for each outcome, and a row for each hypothesis."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skeval._results.phrases import texts
from skeval._utils.checks import check_count
from skeval.plotting._canvas import (
    COLORS,
    GREY,
    LITERAL,
    ROW,
    add_legend,
    make_axes,
    text_width,
)
from skeval.plotting._estimates import (
    EstimatesDisplay,
    check_style,
    draw_estimates,
    estimate_keys,
)
from skeval.plotting._tables import (
    choices_of,
    discoveries,
    numbers,
    read_estimates,
    varying,
)

_PANEL_WIDTH = 2.2
_TITLES = textwrap.TextWrapper(26, break_long_words=False, break_on_hyphens=False)


def _row_labels(table: pd.DataFrame) -> list[str]:
    """Name each row by its treatment, its subgroup and the choices that vary."""
    labels = []
    columns = [texts(table[name]) for name in ("treatment", "effect", "subgroup")]
    for treatment, effect, level in zip(*columns, strict=True):
        suffixes = {"subgroup": f" [{level}]", "heterogeneity": " (heterogeneity)"}
        labels.append(treatment + suffixes.get(effect, ""))
    for name in varying(table, choices_of(table)):
        pairs = zip(labels, texts(table[name]), strict=True)
        labels = [f"{a} | {name.removeprefix('param_')}={b}" for a, b in pairs]
    return labels


def _write_notes(ax: Any, rows: pd.DataFrame, color: Any) -> None:
    """Say, in each row that has no estimate, why it has none."""
    df, found = numbers(rows, "df"), discoveries(rows)
    statuses = texts(rows["status"])
    for at in np.flatnonzero(np.isnan(numbers(rows, "estimate"))):
        note = f"joint test, {df[at]:g} df" if df[at] > 1 else "no estimate"
        if statuses[at] not in ("ok", ""):
            note = statuses[at].replace("_", " ")
        ax.text(
            0.5,
            at,
            f"discovery: {note}" if found[at] else note,
            transform=ax.get_yaxis_transform(),
            color=color if found[at] else GREY,
            ha="center",
            va="center",
            bbox={"facecolor": ax.get_facecolor(), "edgecolor": "none", "pad": 1},
            **LITERAL | {"fontsize": 8},
        )


class ForestDisplay(EstimatesDisplay):
    """Estimates and intervals, with a panel for each outcome.

    Every hypothesis has a row. One with no estimate says why, and a value beyond
    the axis, such as an infinite one, is an arrow at the edge.

    Parameters
    ----------
    results : DataFrame
        The ``results_`` of a tester, a `Multiverse` or a selector, or some rows.
    intervals : str, optional
        What the intervals are, for the legend.

    Attributes
    ----------
    axes_ : ndarray of Axes
        The panels. An outcome fitted on several scales has one for each.
    ax_ : Axes
        The first of them.
    figure_ : Figure
    legend_ : Legend or None

    Examples
    --------
    >>> from skeval import EBH, EValueTester
    >>> from skeval.datasets import make_multiverse
    >>> from skeval.plotting import ForestDisplay
    >>> X, y, _ = make_multiverse(effects=[[0.5, 0], [0, 0]], random_state=0)
    >>> selector = EBH(tester=EValueTester()).fit(X, y)
    >>> len(ForestDisplay.from_estimator(selector).axes_)
    2
    """

    def plot(
        self,
        ax: Any = None,
        *,
        n_cols: int | None = None,
        limits: tuple[float, float] | None = None,
        colors: Sequence[Any] = COLORS,
    ) -> "ForestDisplay":
        """Draw the panels.

        Parameters
        ----------
        ax : Axes or array-like of Axes, optional
            One for each panel, or one to divide among them. By default, a new
            figure that is as large as the rows need.
        n_cols : int, optional
            The number of panels side by side: by default 4, or more beyond 16.
        limits : (float, float), optional
            The ends of every panel's axis, as ratios where it shows ratios.
        colors : pair of colours, optional
            For the discoveries, and for the rest.

        Returns
        -------
        self
        """
        table = read_estimates(self.results)
        check_style(colors, limits, table["ratio"].any())
        table["label"] = _row_labels(table)
        table["outcome"] = texts(table["outcome"])
        if "event" in table:  # Say what the odds are of, unless that is plain.
            table["outcome"] = [
                name if pd.isna(event) or event == 1 else f"{name} = {event}"
                for name, event in zip(table["outcome"], table["event"], strict=True)
            ]
        panels = [rows for _, rows in table.groupby(["outcome", "measure"], sort=False)]
        labels = [rows["label"].tolist() for rows in panels]
        shared = all(own == labels[0] for own in labels)
        if n_cols is None:
            n_cols = max(4, math.ceil(math.sqrt(len(panels))))
        n_cols = min(check_count(n_cols, "n_cols"), len(panels))
        titles = [_TITLES.fill(rows["outcome"].iloc[0]) for rows in panels]

        margins = text_width(table["label"].tolist()) * (1 if shared else n_cols)
        each = max(_PANEL_WIDTH, 1.15 * text_width(titles))  # Bold is wider.
        width = max(n_cols * each, 4.5) + margins + 0.3
        lines = max(map(len, labels)) + max(title.count("\n") for title in titles)
        height = math.ceil(len(panels) / n_cols) * (ROW * lines + 0.95) + 0.5
        self.axes_ = make_axes(ax, len(panels), n_cols, (width, height))
        self.ax_, self.figure_ = self.axes_[0], self.axes_[0].figure

        for at, (panel, rows) in enumerate(zip(self.axes_, panels, strict=True)):
            draw_estimates(panel, rows, "x", rows["ratio"].iloc[0], colors, limits)
            _write_notes(panel, rows, colors[0])
            panel.set_yticks(range(len(rows)), labels[at], **LITERAL)
            panel.set_ylim(len(rows) - 0.4, -0.6)
            cell = panel.get_subplotspec()
            beside = at > 0 and cell is not None and not cell.is_first_col()
            panel.tick_params("y", length=0, pad=7, labelleft=not (shared and beside))
            panel.tick_params("x", top=len(rows) > 40, labeltop=len(rows) > 40)
            panel.grid(axis="y", color="0.92", linewidth=0.6)
            panel.set_axisbelow(True)
            panel.set_title(titles[at], fontweight="bold", **LITERAL)
            panel.set_xlabel(rows["measure"].iloc[0], **LITERAL)
        entries = estimate_keys(table, self.axes_, colors, self.intervals)
        self.legend_ = add_legend(self.ax_, entries, outside=ax is None)
        return self
