"""The forest plot: a panel for each outcome, and a row for each hypothesis."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from skeval._utils.checks import check_count, check_option
from skeval.exceptions import InputError
from skeval.plotting._canvas import (
    COLORS,
    GREY,
    LITERAL,
    ROW,
    interval_key,
    style,
    text_width,
)
from skeval.plotting._estimates import (
    EstimatesDisplay,
    Kind,
    check_style,
    draw_estimates,
)
from skeval.plotting._forest_rows import blank_notes, forest_panels
from skeval.plotting._tables import discoveries, read_estimates

_PANEL_WIDTH = 2.2
_TITLES = textwrap.TextWrapper(26, break_long_words=False, break_on_hyphens=False)
# Matplotlib takes minutes to lay out more.
_MAX_PANELS = 200
# A panel with more rows than this has its scale at the top too.
_TALL_PANEL = 40


def _kinds(rows: pd.DataFrame, colors: Sequence[Any]) -> list[Kind]:
    found, level = discoveries(rows), rows["is_level"].to_numpy()
    selected, grey = "rejected" in rows, style(False, (GREY, GREY), marker="s")
    return [
        Kind("level", "level (not tested alone)" * bool(level.any()), level, grey),
        Kind("other", "not selected" * selected, ~found & ~level, style(False, colors)),
        Kind("discovery", "discovery" * selected, found, style(True, colors)),
    ]


def _label_panel(
    ax: Any, rows: pd.DataFrame, title: str, named: bool, color: Any
) -> None:
    place = {"transform": ax.get_yaxis_transform(), "ha": "center", "va": "center"}
    place["bbox"] = {"facecolor": ax.get_facecolor(), "edgecolor": "none", "pad": 1}
    for at, note in blank_notes(rows).items():
        ink = color if discoveries(rows)[at] else GREY
        ax.text(0.5, at, note, color=ink, **place, **LITERAL | {"fontsize": 8})
    ax.set_yticks(range(len(rows)), rows["label"].tolist(), **LITERAL)
    for label, level in zip(ax.get_yticklabels(), rows["is_level"], strict=False):
        if level:
            label.set(color=GREY, style="italic")
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.tick_params("y", length=0, pad=7, labelleft=named)
    ax.tick_params("x", top=len(rows) > _TALL_PANEL, labeltop=len(rows) > _TALL_PANEL)
    ax.grid(axis="y", color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.set_title(title, fontweight="bold", **LITERAL)
    ax.set_xlabel(rows["measure"].iloc[0], **LITERAL)


class ForestDisplay(EstimatesDisplay):
    """Estimates and intervals, with a panel for each outcome.

    Each hypothesis has a row. One with no estimate says why, and a value beyond
    the axis, such as an infinite one, is an arrow at the edge.

    Parameters
    ----------
    results : DataFrame
        The ``results_`` of a tester, a `Multiverse` or a selector, or some rows.
    intervals : str, optional
        What the intervals are, for the legend.
    contrasts : DataFrame, optional
        The tester's ``contrasts_``, to draw the levels of each factor.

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

    def __init__(
        self,
        results: pd.DataFrame,
        *,
        intervals: str = "",
        contrasts: pd.DataFrame | None = None,
    ) -> None:
        self.results = results
        self.intervals = intervals
        self.contrasts = contrasts

    def plot(
        self,
        ax: Any = None,
        *,
        rows: Literal["auto", "treatment", "outcome"] = "auto",
        max_rows: int | Literal["auto"] | None = "auto",
        labels: Mapping[Any, str] | None = None,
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
        rows : {"auto", "treatment", "outcome"}, default="auto"
            What the rows are; the other has the panels. By default, treatments,
            unless there are over 25 outcomes and fewer treatments.
        max_rows : int, "auto" or None, default="auto"
            Of more hypotheses than this, draw the strongest, and say so. By
            default, all of up to 400, and else 50. None draws all.
        labels : dict, optional
            Text to show in place of an outcome, a treatment, a level or a choice.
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
        check_option(rows, "rows", ("auto", "treatment", "outcome"))
        panels, remark = forest_panels(table, self.contrasts, labels, rows, max_rows)
        table = pd.concat(panels)
        if len(panels) > _MAX_PANELS:
            raise InputError(
                f"The figure would have {len(panels):,} panels; the limit is "
                f"{_MAX_PANELS}. Change rows=, or lower max_rows=."
            )
        names = [own["label"].tolist() for own in panels]
        shared = all(own == names[0] for own in names)
        if n_cols is None:
            n_cols = max(4, math.ceil(math.sqrt(len(panels))))
        n_cols = min(check_count(n_cols, "n_cols"), len(panels))
        titles = [
            "\n".join(map(_TITLES.fill, own["title"].iloc[0].split("\n")))
            for own in panels
        ]

        margins = text_width(table["label"].tolist()) * (1 if shared else n_cols)
        each = max(_PANEL_WIDTH, 1.15 * text_width(titles))  # Bold is wider.
        width = max(max(n_cols * each, 4.5) + margins, text_width([remark])) + 0.3
        lines = max(map(len, names)) + max(title.count("\n") for title in titles)
        height = math.ceil(len(panels) / n_cols) * (ROW * lines + 0.95) + 0.5
        self._open(ax, (width, height), len(panels), n_cols)

        entries: dict[str, Any] = {}
        for at, (panel, own) in enumerate(zip(self.axes_, panels, strict=True)):
            kinds, ratio = _kinds(own, colors), own["ratio"].iloc[0]
            entries |= draw_estimates(panel, own, kinds, "x", ratio, limits)
            cell = panel.get_subplotspec()
            beside = at > 0 and cell is not None and not cell.is_first_col()
            _label_panel(panel, own, titles[at], not (shared and beside), colors[0])
        if remark and ax is None:
            self.figure_.suptitle(remark, **LITERAL)
        elif remark:
            self.ax_.set_title(f"{remark}\n{titles[0]}", fontweight="bold", **LITERAL)
        return self._finish(entries | interval_key(self.intervals))
