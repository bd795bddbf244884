"""Draw the validation page's figures from the tables in docs/tables.

python benchmarks/figures.py
"""

import matplotlib.pyplot as plt
import pandas as pd
from common import IMAGES, TABLES

ALPHA = 0.05
MARKERS = "os^vDP"


def dots(ax, table, rows, series, value, label):
    """Draw a row of dots for each setting, with two standard errors each way."""
    order = {name: at for at, name in enumerate(table[rows].unique())}
    for marker, (name, own) in zip(
        MARKERS, table.groupby(series, sort=False), strict=False
    ):
        style = {"fmt": marker, "markersize": 4, "linewidth": 0.8, "label": name}
        ax.errorbar(
            own[value], own[rows].map(order), xerr=2 * own[f"{value}_se"], **style
        )
    ax.set_yticks(list(order.values()), list(order), fontsize=8)
    ax.set(xlabel=label, ylim=(len(order) - 0.5, -0.5))
    ax.grid(axis="y", color="0.92")


def save(figure, name):
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=6, fontsize=8)
    figure.savefig(IMAGES / name, dpi=100)


def hard_data():
    table = pd.read_csv(TABLES / "hard_data.csv")
    table["fdr"] = table["fdr"].mask(table["untested"] == 1)
    figure, ax = plt.subplots(figsize=(10, 13), layout="constrained")
    dots(ax, table, "data", "test", "fdr", "False discovery rate of BH at 0.05")
    ax.set_xscale("symlog", linthresh=0.1, linscale=1)
    ticks = [0, ALPHA, 0.1, 0.2, 0.5, 1]
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_xlim(-0.003, 1.1)
    ax.axvline(ALPHA, color="0.3", linewidth=0.8)
    save(figure, "hard_data.png")


def selectors():
    table = pd.read_csv(TABLES / "selectors.csv", keep_default_na=False, na_values="")
    table = table[table["selector"] != "Worst other"].copy()
    template = "{effects}, {tests}, {family}, n = {n:,}, K = {K}"
    table["setting"] = [template.format(**row) for row in table.to_dict("records")]
    figure, axes = plt.subplots(
        1, 2, figsize=(10, 6.5), sharey=True, layout="constrained"
    )
    dots(axes[0], table, "setting", "selector", "power", "Power")
    dots(axes[1], table, "setting", "selector", "fdr", "False discovery rate")
    axes[1].axvline(ALPHA, color="0.3", linewidth=0.8)
    save(figure, "selectors.png")


if __name__ == "__main__":
    hard_data()
    selectors()
