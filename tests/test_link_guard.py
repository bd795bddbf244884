"""The guard of the leverage test under a link that is not canonical."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import results
from scipy import stats

GAMMA = {"family": "gamma", "test": "small_sample", "confidence": None}


def test_heavy_tails_under_the_log_link_keep_the_level_in_the_far_tail():
    rng = np.random.default_rng(0)
    n, count, level = 200, 200_000, 0.00125
    x = rng.normal(size=n)
    centred, kept = x - x.mean(), []
    for _ in range(20):  # Only outcomes with a large score can reach the level.
        y = rng.lognormal(size=(count // 20, n))
        r = y - y.mean(axis=1, keepdims=True)
        kept.append(y[np.abs(r @ centred) > 2.6 * np.sqrt(r**2 @ centred**2)])
    p = results(pd.DataFrame({"x": x}), np.vstack(kept).T, **GAMMA)["p_value"]
    assert (p <= level).sum() < stats.poisson.isf(0.001, level * count)


def test_the_guard_of_a_two_group_comparison():
    rng = np.random.default_rng(0)
    x = 1.0 * (np.arange(500) < 25)
    y = rng.exponential(np.exp(-0.7 * x))
    row = results(pd.DataFrame({"x": x}), y, **GAMMA).iloc[0]
    family = sm.families.Gamma(sm.families.links.Log())
    residuals = sm.GLM(y, sm.add_constant(x), family).fit(tol=1e-12).resid_pearson
    skew = stats.skew(x) * stats.skew(residuals) / np.sqrt(500)
    t = abs(row["estimate"] / row["std_error"])
    sizes = np.where(x, 25, 475)
    terms = residuals / np.sqrt(sizes * (sizes - 1))
    restored = terms * (1 + np.maximum(residuals, 0) / sizes)
    stretch = np.linalg.norm(restored) / np.linalg.norm(terms)
    guarded = t / (1 + skew * min(t, 4) / 3) / stretch
    assert row["statistic"] == pytest.approx(guarded**2)
