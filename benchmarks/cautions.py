"""BH's false discovery rate on hard data, with the classical and small-sample tests.

python benchmarks/cautions.py [part of a name ...]

Every hypothesis is null, so the FDR is the chance of any discovery. A run has 10
independent outcomes and 4 treatments; 20 runs share one X, and the standard error
allows for that. BH stands for the selectors that spend all of alpha. "Excess" is the
chance of p <= 0.00125, over 0.00125. "Silent" is the chance of a discovery in a run
in which no row has a caution that doubts its p-value. Each row replaces its old one
in docs/tables/hard_data.csv, which figures.py draws.
"""

import sys

import numpy as np
import pandas as pd
from common import TABLES, NewtonAlone, repeat
from hard_data import CLASSICAL, DESIGNS, FURTHER, UNDECLARED
from scipy import stats

from skeval import EValueTester

OUTCOMES, RUNS_PER_X, ALPHA, TAIL = 10, 20, 0.05, 0.00125
RUNS = {"classical": 500, "small_sample": 2000}
SETTINGS = (UNDECLARED, *CLASSICAL, *FURTHER, *DESIGNS)
TABLE = TABLES / "hard_data.csv"
HARMLESS = r"low_power|partly_estimable|lone_cluster|\s"


def runs(seed, setting, test):
    X, y, params = setting.draw(np.random.default_rng(seed), OUTCOMES * RUNS_PER_X)
    tester = EValueTester(test=test, confidence=None, backend=NewtonAlone(), **params)
    table = tester.fit(X, y).results_
    p = table["p_value"].fillna(1).to_numpy().reshape(RUNS_PER_X, -1)
    found = (stats.false_discovery_control(p, axis=1) <= ALPHA).any(axis=1)
    doubted = table["caution"].str.replace(HARMLESS, "", regex=True).ne("")
    return {
        "fdr": found.mean(),
        "excess": (p <= TAIL).mean() / TAIL,
        "cautioned": table["caution"].ne("").mean(),
        "untested": table["p_value"].isna().mean(),
        "silent": (found & ~doubted.to_numpy().reshape(p.shape).any(axis=1)).mean(),
    }


def summarise(setting, test):
    found = repeat(runs, RUNS[test] // RUNS_PER_X, setting, test)
    row = {"data": str(setting), "test": test, "runs": RUNS[test]}
    row |= found.mean().to_dict() | {"fdr_se": found["fdr"].sem()}
    print(row, flush=True)
    return row


def store(row):
    """Put one row in the table, which keeps the order of the settings."""
    old = pd.read_csv(TABLE).to_dict("records") if TABLE.exists() else []
    rows = {(each["data"], each["test"]): each for each in (*old, row)}
    order = [(str(setting), test) for setting in SETTINGS for test in RUNS]
    table = pd.DataFrame([rows[key] for key in order if key in rows])
    table.round(4).to_csv(TABLE, index=False)


if __name__ == "__main__":
    parts = sys.argv[1:]
    for setting in SETTINGS:
        if not parts or any(part in str(setting) for part in parts):
            for test in RUNS:
                store(summarise(setting, test))
