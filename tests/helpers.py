"""Data and independent references that several test files use."""

from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

from skeval import EValueTester

DATA = Path(__file__).parent / "data"
FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
}
NUMBERS = ["estimate", "std_error", "ci_low", "ci_high", "statistic", "log_e_value"]
ROLES = {"treatments": ["x", "dose", "diet"], "controls": ["age", "region"]}


def draw(rng, eta, family):
    if family == "binomial":
        return rng.binomial(1, special.expit(eta)).astype(float)
    if family == "poisson":
        return rng.poisson(np.exp(eta)).astype(float)
    return eta + rng.normal(size=len(eta))


def survey(n=300, seed=0):
    """Return numeric and text columns, and one outcome for each family."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "dose": rng.integers(0, 5, n),
            "diet": rng.choice(["fish", "meat", "vegan"], n),
            "age": rng.normal(40, 10, n),
            "region": rng.choice(["east", "north", "west"], n),
            "group": rng.choice(["a", "b", "c"], n, p=[0.2, 0.3, 0.5]),
        }
    )
    X["x"] += (X["age"] - 40) / 20
    eta = (0.5 * X["x"] + 0.4 * (X["diet"] == "meat") + (X["age"] - 40) / 50).to_numpy()
    return X, pd.DataFrame({name: draw(rng, eta, name) for name in FAMILIES})


def results(X, y, **params):
    return EValueTester(**params).fit(X, y).results_


def assert_same(table, expected, columns=NUMBERS, rtol=1e-6):
    np.testing.assert_allclose(table[columns], expected[columns], rtol=rtol, atol=1e-7)


def dummies(X):
    return sm.add_constant(pd.get_dummies(X, drop_first=True).astype(float))


def reference_fit(y, W, family, offset=None):
    return sm.GLM(y, W, FAMILIES[family], offset=offset).fit(tol=1e-13, maxiter=200)


def reference_statistic(y, full, null, family, offset=None):
    """Return the likelihood-ratio chi-square, or F for a Gaussian outcome."""
    wide, narrow = (
        reference_fit(y, full, family),
        reference_fit(y, null, family, offset),
    )
    drop = narrow.deviance - wide.deviance
    df = full.shape[1] - null.shape[1]
    return drop / df / wide.scale if family == "gaussian" else drop
