"""Models that are fitted in a stack equal those that are fitted one by one."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

from skeval import EValueTester, Multiverse
from skeval._engine import nests, options, stacks
from skeval._inference.logit_sums import MomentSums, RowSums
from skeval._inference.stacked import Stack
from skeval._testers import runs

FEATURES = [*"abcdef", "arm", "rare"]


def draw(seed, n):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 7)), columns=[*"abcdef", "z"])
    X["b"], X["c"] = np.exp(X["b"] / 2), X["c"].mask(rng.random(n) < 0.2)
    X["arm"], X["rare"] = rng.choice(["off", "on"], n), 2 + 3 * (np.arange(n) % 8 == 0)
    X["region"], X["year"] = np.resize(list("nsw"), n), rng.integers(1950, 2020, n)
    X["year_a"] = X["year"] * X["z"]
    y = pd.DataFrame(
        {
            "skewed": X["a"] + rng.lognormal(size=n),
            "normal": 50 + X["z"] / 3 + rng.normal(size=n),
        }
    )
    y["binary"] = np.where(X["a"] / 2 + rng.logistic(size=n) > 0.5, "yes", "no")
    return X, y.assign(gappy=(y["normal"] + X["d"] / 3 > 50).mask(rng.random(n) < 0.1))


def fit(estimator, X, y, stacked, kept=True):
    """Return the tables and the correlation, and how many tasks went alone."""
    alone, run_task = [], runs.run_task
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        patch.setattr(nests, "_LEAST_MODELS", np.inf)
        patch.setattr(stacks, "_LEAST_MODELS", 1 if stacked else np.inf)
        patch.setattr(options, "_FEW_ROWS", np.inf if kept else 0)
        patch.setattr(
            runs, "run_task", lambda *a, **k: alone.append(1) or run_task(*a, **k)
        )
        scores = estimator.fit_transform(X, y).rows.scores()
    return estimator.results_, estimator.contrasts_, scores, len(alone)


def assert_alike(found, expected):
    for one, other in zip(found[:2], expected[:2], strict=True):
        pd.testing.assert_frame_equal(one, other, rtol=2e-6, atol=2e-6)
    np.testing.assert_allclose(found[2].z, expected[2].z, atol=1e-6)
    np.testing.assert_allclose(found[2].correlation, expected[2].correlation, atol=1e-6)


@settings(max_examples=8, phases=[Phase.generate])
@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([120, 700]),
    controls=st.sampled_from([[], ["z", "region", "year", "year_a"]]),
    test=st.sampled_from(["classical", "small_sample"]),
    kept=st.booleans(),
)
def test_a_screen_equals_its_models(seed, n, controls, test, kept):
    tester = EValueTester(
        treatments=FEATURES, controls=controls, joint=False, test=test
    )
    found, expected = (
        fit(tester, *draw(seed, n), own, kept == own) for own in (True, False)
    )
    assert_alike(found, expected)
    assert found[3] < expected[3] / 2


@pytest.mark.parametrize("test", ["classical", "small_sample"])
def test_a_grid_of_subsets_equals_its_models(test):
    rows = [lambda d, least=least: d["z"] > least for least in (-9, -1, -0.5)]
    tester = EValueTester(treatments=["a", "arm"], test=test, interval="ordinary")
    grid = Multiverse(tester, {"subset": rows, "controls": [["e"], ["c"]]})
    found, expected = (fit(grid, *draw(0, 300), own) for own in (True, False))
    assert_alike(found, expected)
    assert found[3] == 0


@pytest.mark.parametrize("test", ["classical", "small_sample"])
def test_irregular_models_leave_the_stack(test):
    X, y = draw(1, 100)
    X = X.assign(flat=1.0, twin=2 * X["z"], leak=y["normal"], huge=X["a"] * 1e80)
    X = X.assign(
        splits=(y["binary"] == "yes") + X["a"] / 99, single=1.0 * (X.index == 5)
    )
    names = ["a", "flat", "twin", "leak", "huge", "splits", "single"]
    tester = EValueTester(treatments=names, controls="z", joint=False, test=test)
    found, expected = (fit(tester, X, y.assign(same=3.0), own) for own in (True, False))
    assert_alike(found, expected)
    assert {"separation", "perfect_fit", "not_estimable"} < set(found[0]["status"])


def test_a_logistic_screen_equals_statsmodels():
    X, y = draw(2, 500)
    table = fit(EValueTester(joint=False), X[list("abdef")], y["binary"], True)[0]
    events = y["binary"] == "yes"
    null = stats.bernoulli.logpmf(events, events.mean()).sum()
    for row in table.itertuples():
        peer = sm.Logit(y["binary"] == "yes", sm.add_constant(X[row.treatment])).fit(
            disp=0
        )
        expected = peer.params.iloc[1], peer.bse.iloc[1], 2 * (peer.llf - null)
        np.testing.assert_allclose(
            (row.estimate, row.std_error, row.statistic), expected, rtol=1e-6
        )


@pytest.mark.parametrize("slope", [0.0, 0.1, 0.25, 2.0])
def test_sums_from_moments_equal_sums_over_rows(slope):
    rng, n = np.random.default_rng(0), 3000
    columns = [rng.normal(size=n), rng.lognormal(size=n), rng.random(n) < 0.1]
    W = np.stack([np.ones((3, n)), columns], axis=1)
    W[2, :, -500:] = 0
    stack = Stack(W, np.array([n, n, n - 500]), 1)
    coefs = np.tile([[-1.0, slope], [0.5, -slope]], (3, 1, 1)) * np.sqrt(n)
    found, expected = (
        kind(stack)(coefs, np.arange(3), False) for kind in (MomentSums, RowSums)
    )
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-10, atol=1e-10)


def test_a_constant_share_is_not_tested_in_a_stack():
    X, y = draw(0, 100)
    tester = EValueTester(treatments=FEATURES, joint=False, family="binomial")
    table = fit(tester, X, y[["binary"]].assign(half=0.5), stacked=True)[0]
    assert set(table.query("outcome == 'half'")["status"]) == {"constant_outcome"}


@pytest.mark.parametrize("kept", [True, False])
@pytest.mark.parametrize("test", ["classical", "small_sample"])
@pytest.mark.parametrize("layout", ["rows", "columns", "frame"])
def test_a_linear_screen_equals_its_models(monkeypatch, layout, test, kept):
    X, y = draw(3, 200)
    X = X[[*"abdef", "year", "rare"]].assign(
        flat=1.0, leak=y["normal"], single=1.0 * (X.index == 5), far=X["a"] + 1e9
    )
    X = X.assign(**{f"x{k}": np.roll(X["b"], k) for k in range(1, 60)})
    if layout == "frame":
        X["arm"] = draw(3, 200)[0]["arm"]
    else:
        X = np.array(X, dtype=float, order="C" if layout == "rows" else "F")
    y = y[["skewed", "normal"]].assign(uneven=y["normal"].diff().bfill() * y["skewed"])
    monkeypatch.setattr(stacks, "_stack", None)
    tester = EValueTester(treatments=slice(None), joint=False, test=test)
    found, expected = (fit(tester, X, y, own, kept) for own in (True, False))
    assert_alike(found, expected)
    assert found[3] <= 5


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("step", [1, -2])
def test_a_logistic_screen_of_a_matrix_equals_its_models(order, step):
    rng = np.random.default_rng(0)
    X = np.array(rng.lognormal(0, 0.3, (3500, 65)), order=order)
    y = 1 * (X[:, 0] + rng.logistic(size=len(X)) > 1)
    tester = EValueTester(treatments=list(range(15))[::step], joint=False)
    found, expected = (fit(tester, X, y, own) for own in (True, False))
    assert_alike(found, expected)
    assert found[3] == 0
