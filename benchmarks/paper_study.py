"""Repeat the simulation study of Rognon-Vael and Rossell, and draw its figures.

python benchmarks/paper_study.py [repeats]
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import IMAGES, markdown, repeat, with_error
from scipy import special

import skeval
from skeval.exceptions import SkevalWarning
from skeval.plotting import StudyDisplay

COEFFICIENTS = np.array([0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.5, 0.75, 1])
SHOWN = (0, 0.15, 0.3, 0.5)
SIZES = (100, 500, 1500, 2000, 5000, 10_000)
# The authors' mean log e-values in the linear study, over 100 runs, for SHOWN.
AUTHORS = {
    ("Universal mixture", 100): (-34.78, -34.13, -32.51, -28.40),
    ("Universal mixture", 500): (-44.04, -41.01, -31.18, -12.13),
    ("Universal mixture", 2000): (-52.39, -39.03, -5.37, 76.84),
    ("Mixture calibrator", 100): (-0.27, 0.11, 1.06, 3.82),
    ("Mixture calibrator", 500): (-0.22, 1.83, 9.75, 27.10),
    ("Mixture calibrator", 2000): (-0.29, 10.33, 41.99, 122.25),
    ("Inverse root", 100): (-0.83, -0.08, 1.37, 3.73),
    ("Inverse root", 500): (-0.76, 2.04, 7.52, 17.05),
    ("Inverse root", 2000): (-0.96, 7.83, 24.88, 66.00),
}


def run(seed, study, n):
    """Return the log e-values, by strategy and coefficient, of one data set."""
    warnings.simplefilter("ignore", SkevalWarning)
    rng = np.random.default_rng([seed, n])
    X = rng.normal(size=(n, 1)) + rng.normal(size=(n, 10))
    X /= np.sqrt((X**2).mean(axis=0))
    eta = X @ COEFFICIENTS
    y = (
        eta + rng.normal(size=n)
        if study == "linear"
        else rng.random(n) < special.expit(eta)
    )
    strategies = {
        "Universal mixture": skeval.UniversalMixture(),
        "Soft-rank": skeval.SoftRank(999, "likelihood_ratio", random_state=seed),
        "Mixture calibrator": skeval.MixtureCalibrator(),
        "Inverse root": skeval.InverseRootCalibrator(),
    }
    tester = skeval.EValueTester(confidence=None)
    table = skeval.compare_strategies(
        tester, strategies, pd.DataFrame(X, columns=COEFFICIENTS), y
    )
    return table.set_index(["strategy", "treatment"])["log_e_value"]


def draw(study, runs):
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    for ax, coefficient in zip(axes.flat, SHOWN, strict=True):
        rows = [
            (n, name, values.mean(), values.sem())
            for n in SIZES
            for name, values in runs[n].xs(coefficient, axis=1, level=1).items()
        ]
        columns = ["scenario", "estimator", "mean_log_e", "mean_log_e_se"]
        StudyDisplay.from_study(
            pd.DataFrame(rows, columns=columns), metric="mean_log_e", ax=ax
        )
        ax.set_title(f"{study.title()}, coefficient {coefficient}", loc="left")
        ax.set_yscale("symlog", linthresh=2)
        ax.set_xlabel("n")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.autoscale()
        if coefficient:
            ax.get_legend().remove()
    figure.savefig(IMAGES / f"paper_{study}.png", dpi=80)


def compare(runs):
    """Set our means beside the authors'. Theirs are as noisy as 100 runs of ours."""
    rows, gaps = [], []
    for (name, n), theirs in AUTHORS.items():
        rows.append({"Strategy": name, "n": n})
        for coefficient, mean in zip(SHOWN, theirs, strict=True):
            ours = runs[n][name, coefficient]
            rows[-1][f"{coefficient}"] = f"{with_error(ours, 2)} / {mean:.2f}"
            gaps.append((ours.mean() - mean) / np.hypot(ours.sem(), ours.std() / 10))
    print(markdown(pd.DataFrame(rows)))
    print(f"Largest of {len(gaps)} gaps: {np.abs(gaps).max():.1f} standard errors\n")


if __name__ == "__main__":
    count, errors = int(sys.argv[1]) if sys.argv[1:] else 100, []
    for study in ("linear", "logistic"):
        runs = {n: repeat(run, count, study, n) for n in SIZES}
        draw(study, runs)
        if study == "linear":
            compare(runs)
        for n in SIZES:
            nulls = runs[n].xs(0, axis=1, level=1).items()
            errors.append(
                {"Study": study, "n": n}
                | {
                    name: " / ".join(
                        f"{(e >= -np.log(a)).mean():.2f}" for a in (0.01, 0.05)
                    )
                    for name, e in nulls
                }
            )
    print(
        "Type I error at alpha = 0.01 / 0.05", markdown(pd.DataFrame(errors)), sep="\n"
    )
