"""The specification curve: estimates above, and the choices behind them below."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skeval._results.columns import KEYS
from skeval._results.phrases import texts
from skeval._utils.checks import listing
from skeval.exceptions import InputError
from skeval.plotting._canvas import (
    COLORS,
    GREY,
    LITERAL,
    ROW,
    add_legend,
    key,
    make_axes,
    mark,
    style,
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

_CURVE_HEIGHT = 2.8


def _pick(table: pd.DataFrame, column: str, value: Any) -> pd.DataFrame:
    if value is None:
        return table
    names = texts(table[column])
    if str(value) not in names:
        known = listing(dict.fromkeys(table[column]), 10)
        raise InputError(f"{column} must be one of {known}; got {value!r}.")
    return table[np.array(names) == str(value)]


def _columns(table: pd.DataFrame, names: Any, argument: str) -> list[str]:
    """Find columns by name. The prefix ``param_`` may be left out."""
    names = list(names) if pd.api.types.is_list_like(names) else [names]
    found = [f"param_{n}" if f"param_{n}" in table else n for n in names]
    if not found or any(name not in table for name in found):
        raise InputError(
            f"{argument} must name columns of the results, such as "
            f"{listing([*choices_of(table), *KEYS[:2]], 10)}; got {names!r}."
        )
    return found


def _sorted(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Sort numbers by size, and labels as they first appear."""

    def rank(column: pd.Series) -> pd.Series:
        if pd.api.types.is_numeric_dtype(column):
            return column
        return pd.Series(pd.factorize(np.array(texts(column)))[0], index=column.index)

    return table.sort_values(columns, key=rank, kind="stable")


class SpecificationCurveDisplay(EstimatesDisplay):
    """The estimates of a multiverse in order, above the choices that gave them.

    Parameters
    ----------
    results : DataFrame
        The ``results_`` of a `Multiverse` or of its selector, or some rows.
    intervals : str, optional
        What the intervals are, for the legend.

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

    def plot(
        self,
        ax: Any = None,
        *,
        outcome: Any = None,
        treatment: Any = None,
        order: str | Sequence[str] = "estimate",
        choices: str | Sequence[str] | None = None,
        labels: Mapping[Any, str] | None = None,
        limits: tuple[float, float] | None = None,
        colors: Sequence[Any] = COLORS,
    ) -> "SpecificationCurveDisplay":
        """Draw the curve.

        Parameters
        ----------
        ax : Axes or pair of Axes, optional
            One for each part, or one to divide. By default, a new figure.
        outcome, treatment : label, optional
            Draw only this one. The discoveries stay those of the whole family.
        order : str or list of str, default="estimate"
            The columns to sort by, left to right. ``param_`` may be left out.
        choices : str or list of str, optional
            The columns to show below, from the top. By default, the choices,
            outcome, treatment, effect and subgroup, where they vary.
        labels : dict, optional
            Text to show in place of a choice's name or of one of its values.
        limits : (float, float), optional
            The ends of the estimates' axis, as ratios if it shows ratios.
        colors : pair of colours, optional
            For the discoveries, and for the rest.

        Returns
        -------
        self
        """
        table = read_estimates(self.results)
        table = _pick(_pick(table, "outcome", outcome), "treatment", treatment)
        scales = dict(zip(table["measure"], table["ratio"], strict=True))
        ratio = len(scales) == 1 and all(scales.values())
        check_style(colors, limits, ratio)
        if not isinstance(labels, Mapping | None):
            raise InputError(f"labels must be a dict of new names; got {labels!r}.")
        renamed = {str(k).removeprefix("param_"): v for k, v in (labels or {}).items()}

        def name(text: str) -> str:
            return str(renamed.get(text, text))

        if choices is None:
            choices = varying(table, [*choices_of(table), *KEYS]) or KEYS[:2]
        rows = _sorted(table, _columns(table, order, "order"))
        # Each choice has a heading, and then a line for each of its values.
        ticks: list[str] = []
        headings, heights = [], []
        for column in _columns(table, choices, "choices"):
            levels = [level for level in dict.fromkeys(texts(table[column])) if level]
            lines = {level: len(ticks) + at for at, level in enumerate(levels, 1)}
            heights.append([lines.get(level, np.nan) for level in texts(rows[column])])
            headings.append(len(ticks))
            ticks += map(name, [column.removeprefix("param_"), *levels])

        shares = [_CURVE_HEIGHT, ROW * len(ticks)]
        width = np.clip(len(rows) / 30, 6.5, 12) + text_width(ticks) + 0.3
        size = width, sum(shares) + 1.2
        self.axes_ = make_axes(ax, 2, 1, size, height_ratios=shares)
        above, below = self.axes_
        self.ax_, self.figure_ = above, above.figure

        scale = float(np.clip(70 / len(rows), 0.2, 1))
        draw_estimates(above, rows, "y", ratio, colors, limits, scale)
        entries = estimate_keys(rows, [above], colors, self.intervals)
        at, blank = np.arange(len(rows)), np.isnan(numbers(rows, "estimate"))
        if blank.any():
            entries["no estimate"] = key(color=GREY, marker="x", linestyle="none")
        for found in (False, True):
            own, look = discoveries(rows) == found, style(found, colors)
            look |= {"markersize": 5 * scale**0.5, "markeredgewidth": scale**0.5}
            y = np.array(heights)[:, own].ravel()
            gid = "discovery" if found else "other"
            mark(below, np.tile(at[own], len(heights)), y, gid, **look)
            x, cross = at[own & blank], look | {"marker": "x"}
            cross["transform"] = above.get_xaxis_transform()
            mark(above, x, np.full(len(x), 0.03), "no_estimate", **cross)

        # Estimates on different scales share only the scale of their links.
        mixed = len(scales) > 1
        measures = [f"log {m}" if mixed and r else m for m, r in scales.items()]
        above.set_ylabel(" or\n".join(measures), **LITERAL)
        fixed = [c for c in KEYS[:2] if not varying(rows, [c])]
        title = ", ".join(f"{c}: {name(texts(rows[c])[0])}" for c in fixed)
        above.set_title(textwrap.fill(title, 70), fontweight="bold", **LITERAL)
        below.set_yticks(range(len(ticks)), ticks, **LITERAL)
        tick_labels = below.get_yticklabels()
        for line in headings:
            tick_labels[line].set_fontweight("bold")
            below.axhspan(line - 0.5, line + 0.5, color="0.92", linewidth=0)
        below.set_ylim(len(ticks) - 0.4, -0.5)
        below.tick_params("y", length=0)
        below.set_xlabel(f"{len(rows):,} hypotheses", **LITERAL)
        margin = 0.5 + len(rows) / 100
        for part in self.axes_:
            part.set(xticks=[], xlim=(-margin, len(rows) - 1 + margin))
        self.legend_ = add_legend(above, entries, outside=ax is None)
        return self
