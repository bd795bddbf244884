"""The specification curve: estimates above, and the choices behind them below."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from skeval._evidence.columns import KEYS
from skeval._text.phrases import counted, texts
from skeval.plotting._canvas import COLORS, LITERAL, ROW, interval_key, text_width
from skeval.plotting._curve_marks import MAX_MARKS, curve_kinds, draw_each, draw_groups
from skeval.plotting._curve_rows import (
    find_columns,
    option_lines,
    pooled_lines,
    rescaled,
    sort_order,
)
from skeval.plotting._estimates import EstimatesDisplay, check_style
from skeval.plotting._tables import choices_of, pick, read_estimates, renamer, varying

_CURVE_HEIGHT = 2.8
_POINTS_PER_LINE = 11


class SpecificationCurveDisplay(EstimatesDisplay):
    """The estimates of a multiverse in order, above the choices that gave them.

    Of more than 250, neighbours are drawn in groups. It warns if the estimates seem
    to be in different units, or compare different levels.

    Parameters
    ----------
    results : DataFrame
        The ``results_`` of a `Multiverse` or of its selector, or some rows.
    intervals : str, optional
        What the intervals are, for the legend.
    pooled : DataFrame, optional
        The ``results_`` of a `Pool` of these rows, or of its selector. The tests of
        the findings that are drawn stand above the curve.
    subsets : dict, optional
        For each ``param_`` column that lists subsets, the names to give a row each.

    Attributes
    ----------
    axes_ : ndarray of Axes
        The estimates, and the choices.
    ax_ : Axes
        The first of them.
    figure_ : Figure
    legend_ : Legend or None

    Examples
    --------
    >>> from skeval import EValueTester, Multiverse
    >>> from skeval.datasets import load_nhanes
    >>> from skeval.plotting import SpecificationCurveDisplay
    >>> frame = load_nhanes().frame
    >>> grid = {"controls": {"none": [], "basic": ["age", "sex"]}}
    >>> multiverse = Multiverse(EValueTester(treatments="tobacco"), grid)
    >>> _ = multiverse.fit(frame, frame["tired"])
    >>> display = SpecificationCurveDisplay.from_estimator(multiverse)
    >>> [label.get_text() for label in display.axes_[1].get_yticklabels()]
    ['controls', 'none', 'basic']
    """

    def __init__(
        self,
        results: pd.DataFrame,
        *,
        intervals: str = "",
        pooled: pd.DataFrame | None = None,
        subsets: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self.results = results
        self.intervals = intervals
        self.pooled = pooled
        self.subsets = subsets

    def plot(
        self,
        ax: Any = None,
        *,
        outcome: Any = None,
        treatment: Any = None,
        effect: str | None = None,
        order: str | Sequence[str] = "estimate",
        choices: str | Sequence[str] | None = None,
        labels: Mapping[Any, str] | None = None,
        standardize: bool | Literal["sd"] | Mapping[Any, float] | pd.Series = False,
        limits: tuple[float, float] | None = None,
        colors: Sequence[Any] = COLORS,
    ) -> "SpecificationCurveDisplay":
        """Draw the curve.

        Parameters
        ----------
        ax : Axes or pair of Axes, optional
            One for each part, or one to divide. By default, a new figure.
        outcome, treatment, effect : label, optional
            Draw only this one. The discoveries stay those of the whole family.
        order : str or list of str, default="estimate"
            The columns to sort by, left to right. A choice's prefixes may be left out.
        choices : str or list of str, optional
            The columns to show below, from the top. By default, the choices,
            outcome, treatment, effect and subgroup, where they vary.
        labels : dict, optional
            Text to show in place of a choice's name or of one of its values.
        standardize : bool, "sd", dict or Series, default=False
            For estimates in different units. True divides each by its standard error,
            and "sd" draws the column ``standardized``. The treatments' standard
            deviations, as from ``X.std()``, give the effect of one of those.
        limits : (float, float), optional
            The ends of the estimates' axis, as ratios if it shows ratios.
        colors : pair of colours, optional
            For the discoveries, and for the rest.

        Returns
        -------
        self
        """
        table = read_estimates(self.results)
        table = pick(table, outcome=outcome, treatment=treatment, effect=effect)
        table, measure, ratio = rescaled(table, standardize)
        check_style(colors, limits, ratio)
        name = renamer(labels, table)
        if choices is None:
            choices = varying(table, [*choices_of(table), *KEYS]) or KEYS[:2]
        ranks = sort_order(table, find_columns(table, order, "order"))
        rows, columns = table.iloc[ranks], find_columns(table, choices, "choices")
        lines = option_lines(table, columns, self.subsets)
        if grouped := len(rows) > MAX_MARKS:
            lines.insert(0, ("all", np.ones(len(rows), dtype=bool)))
        ticks = [name(text) for text, _ in lines]
        tests = [] if self.pooled is None else pooled_lines(self.pooled, rows, name)

        shares = [_CURVE_HEIGHT, ROW * len(ticks)]
        width = max(6.5, text_width(tests))
        size = width + text_width(ticks) + 0.3, sum(shares) + ROW * len(tests) + 1.2
        above, below = self._open(ax, size, 2, height_ratios=shares)

        nothing = np.zeros(len(rows), dtype=bool)
        options = np.array([nothing if own is None else own[ranks] for _, own in lines])
        draw, kinds = draw_groups if grouped else draw_each, curve_kinds(rows, colors)
        entries = draw(self.axes_, rows, kinds, options, ratio, limits)

        above.set_ylabel(measure, **LITERAL)
        fixed = [c for c in KEYS[:2] if not varying(rows, [c])]
        title = ", ".join(f"{c}: {name(texts(rows[c])[0])}" for c in fixed)
        pad = 6 + _POINTS_PER_LINE * len(tests)
        above.set_title(textwrap.fill(title, 70), fontweight="bold", pad=pad, **LITERAL)
        if tests:
            place = {"xycoords": "axes fraction", "textcoords": "offset points"}
            text = "\n".join(tests)
            above.annotate(text, (0, 1), (0, 3), va="bottom", **place, **LITERAL)
        below.set_yticks(range(len(ticks)), ticks, **LITERAL)
        tick_labels = below.get_yticklabels()
        for line in (at for at, (_, own) in enumerate(lines) if own is None):
            tick_labels[line].set_fontweight("bold")
            below.axhspan(line - 0.5, line + 0.5, color="0.92", linewidth=0)
        below.set_ylim(len(ticks) - 0.4, -0.5)
        below.tick_params("y", length=0)
        caption = counted(len(rows), "specification")
        if blank := len(rows) - rows["estimate"].count():
            caption += f", {blank:,} with no estimate"
        if grouped:
            caption += (
                ". Bars: the share of each group of neighbours that has an option."
            )
            caption += (
                f"\nBand: the group's median interval ({self.intervals})."
                * bool(self.intervals)
            )
        below.set_xlabel(caption, **LITERAL)
        margin = 0.5 + len(rows) / 100
        for part in self.axes_:
            part.set(xticks=[], xlim=(-margin, len(rows) - 1 + margin))
        return self._finish(entries | interval_key("" if grouped else self.intervals))
