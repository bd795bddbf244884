"""The leverage test against its formulas, and what both small-sample tests promise."""

import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import ROLES, assert_same, draw, dummies, reference_fit, survey
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from scipy import stats

import skeval
from skeval import EValueTester
from skeval._inference.guard import Guard
from skeval._inference.tails import chi_square_for

X, Y = survey(120)
X["weight"] = np.random.default_rng(1).lognormal(0, 0.5, len(X))
X["school"] = X.index % 20
W = dummies(X[[*ROLES["treatments"], *ROLES["controls"]]])
TERMS = [["x"], ["dose"], ["diet_meat", "diet_vegan"]]


def fit(X, y, **params):
    return EValueTester(test="small_sample", **params).fit(X, y)


def guarded_t(y, W, contrast):
    """Return the estimate, its HC2 error, Satterthwaite's df and the guarded t."""
    ols, A = sm.OLS(y, W).fit(), W.to_numpy()
    estimate, error = contrast @ ols.params, (contrast @ ols.cov_HC2 @ contrast) ** 0.5
    weights, M = contrast @ np.linalg.pinv(A), np.eye(len(A)) - A @ np.linalg.pinv(A)
    spread = np.linalg.eigvalsh(M * (weights**2 / M.diagonal()) @ M)
    g = (weights**3).sum() / (weights**2).sum() ** 1.5 * stats.skew(ols.resid)
    t = abs(estimate) / error
    if g * estimate < 0:
        t /= 1 + abs(g) * min(t, 4) / 3
    return estimate, error, spread.sum() ** 2 / (spread**2).sum(), t


@pytest.mark.parametrize("sign", [1, -1])
def test_the_guard_acts_only_against_the_skewness(sign):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": (np.arange(200) < 20) * 1.0, "z": rng.normal(size=200)})
    y = rng.exponential(size=200) + sign * frame["x"].to_numpy()
    row = fit(frame, y, controls="z").results_.iloc[0]
    estimate, error, df, t = guarded_t(y, sm.add_constant(frame), np.array([0, 1, 0]))
    assert (t < 0.99 * abs(estimate) / error) == (sign < 0)
    found = row[["estimate", "std_error", "df_denominator", "statistic", "p_value"]]
    expected = estimate, error, df, t**2, 2 * stats.t.sf(t, df)
    assert found.tolist() == pytest.approx(expected, rel=1e-6)


@given(st.floats(-2, 2), st.floats(0.1, 5), st.floats(-1, 1), st.floats(0.01, 30))
def test_the_guard_has_an_inverse(skew, pooled, slope, critical):
    guard = Guard(np.array([skew]), np.array([pooled]), 1.1, np.array([slope]))
    with np.errstate(divide="ignore"):
        t = guard.invert(np.array([critical]))[0] * [1, -1]
    assert guard.shrink(t) == pytest.approx(critical)


@pytest.mark.parametrize("df", [[1, 1, 4, 30], [1, 1, 1, 1]])
def test_chi_squares_for_p_values_that_underflow(df):
    log_p, df = np.array([-3.0, -700, -5000, -1e6]), np.array(df)
    for own, q, statistic in zip(log_p, df, chi_square_for(log_p, df), strict=True):
        tail = mpmath.gammainc(q / 2, statistic / 2, regularized=True)
        assert float(mpmath.log(tail)) == pytest.approx(own, rel=1e-9)


def test_a_factor_tests_each_level_against_the_mean_of_all():
    tester = fit(X, Y["gaussian"], **ROLES)
    levels = np.eye(W.shape[1])[[W.columns.get_loc(name) for name in TERMS[2]]]
    levels = np.vstack([0 * levels[0], levels])
    mean = X["diet"].value_counts(normalize=True).sort_index().to_numpy() @ levels
    each = [guarded_t(Y["gaussian"], W, level - mean) for level in levels]
    least = min(2 * stats.t.sf(t, df) for *_, df, t in each)
    assert tester.results_["p_value"][2] == pytest.approx(3 * least, rel=1e-6)
    expected = [guarded_t(Y["gaussian"], W, level)[:2] for level in levels[1:]]
    np.testing.assert_allclose(tester.contrasts_[["estimate", "std_error"]], expected)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_contrasts_equal_the_levels_as_treatments(family):
    factor = fit(X, Y[family], treatments="diet", controls="age")
    columns = fit(W, Y[family], treatments=TERMS[2], controls="age")
    assert_same(factor.contrasts_, columns.results_, ["estimate", "ci_low", "ci_high"])


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_subgroup_effects_equal_slopes_made_by_hand(family):
    effects = ["average", "subgroup", "heterogeneity"]
    table = fit(X, Y[family], treatments="x", subgroups="group", effects=effects)
    table, groups = table.results_, pd.get_dummies(X["group"]).astype(float)
    slopes = groups.mul(X["x"], axis=0).add_prefix("x_")
    frame = slopes.join(X["group"])
    assert_same(table[1:4], fit(frame, Y[family], controls="group").results_)
    # With the slopes' share-weighted mean as one coefficient, the rest are differences.
    shares = groups.mean().to_numpy()
    gaps = slopes.iloc[:, 1:] - np.outer(slopes["x_a"], shares[1:] / shares[0])
    frame = gaps.join(X[["x", "group"]])
    assert_same(
        table[:1],
        fit(frame, Y[family], treatments="x", controls=[*gaps, "group"]).results_,
    )
    if family == "gaussian":
        design = dummies(slopes.join(X["group"]))
        rows = np.eye(design.shape[1])[1:4]
        each = [guarded_t(Y[family], design, row - shares @ rows) for row in rows]
        least = min(2 * stats.t.sf(t, df) for *_, df, t in each)
        assert table["p_value"][4] == pytest.approx(min(3 * least, 1), rel=1e-6)


LINKS = sm.families.links
MODELS = [
    ("gaussian", "identity", sm.families.Gaussian()),
    ("gaussian", "log", sm.families.Gaussian(LINKS.Log())),
    ("binomial", "logit", sm.families.Binomial()),
    ("binomial", "probit", sm.families.Binomial(LINKS.Probit())),
    ("binomial", "cloglog", sm.families.Binomial(LINKS.CLogLog())),
    ("binomial", "log", sm.families.Binomial(LINKS.Log())),
    ("binomial", "identity", sm.families.Binomial(LINKS.Identity())),
    ("poisson", "log", sm.families.Poisson()),
    ("poisson", "sqrt", sm.families.Poisson(LINKS.Sqrt())),
    ("gamma", "log", sm.families.Gamma(LINKS.Log())),
    ("gamma", "inverse", sm.families.Gamma()),
    ("inverse_gaussian", "log", sm.families.InverseGaussian(LINKS.Log())),
    ("inverse_gaussian", "inverse_squared", sm.families.InverseGaussian()),
    ("tweedie", "log", sm.families.Tweedie(var_power=1.5)),
    ("negative.binomial (0.5)", "log", sm.families.NegativeBinomial(alpha=0.5)),
]


def mild(family, n=300, seed=0):
    """Return data whose means stay well inside every link's range."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.random(n), "z": rng.random(n)})
    mean = 0.25 + 0.2 * frame["x"] + 0.1 * frame["z"]
    if family == "binomial":
        return frame, pd.Series(rng.binomial(1, mean))
    y = pd.Series(rng.gamma(4, 3 * mean))
    counts = family == "poisson" or family.startswith("negative")
    return frame, pd.Series(rng.poisson(y)) if counts else y


def recentring(glm, design, step=1e-5):
    """Return the squared change of x's residuals with its slope, and their length."""
    weights, link = glm.family.weights(glm.mu), glm.family.link

    def net(weights):
        return sm.WLS(design["x"], design.drop(columns="x"), weights).fit().resid

    eta, x = design @ glm.params, net(weights)
    up, down = (
        net(weights * link.inverse_deriv(eta + by * x) / link.inverse_deriv(eta))
        for by in (step, -step)
    )
    return weights @ ((up - down) / (2 * step)) ** 2 / (weights @ x**2), weights @ x**2


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize(("family", "link", "reference"), MODELS)
def test_every_family_gets_hc2_on_its_working_model(family, link, reference):
    frame, y = mild(family)
    params = {"family": family, "link": link, "covariance": "robust"}
    row = fit(frame, y, controls="z", **params).results_.iloc[0]
    design = sm.add_constant(frame)
    glm = sm.GLM(y, design, reference).fit(tol=1e-14, tol_criterion="params")
    scale = reference.weights(glm.mu) ** 0.5
    working = (design @ glm.params + glm.resid_working) * scale
    whitened = design.mul(scale, axis=0)
    estimate, error, df = guarded_t(working, whitened, np.array([0, 1, 0]))[:3]
    change, information = recentring(glm, design)
    variance = max(error**2, np.var(glm.resid_working * scale) / information)
    expected = estimate, error, 1 / (1 / df + change * variance)
    assert (row["test"], row["status"], row["caution"]) == ("leverage", "ok", "")
    found = row[["estimate", "std_error", "df_denominator"]].tolist()
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("family", "params", "test"),
    [
        ("binomial", {}, "corrected_ratio"),
        ("binomial", {"covariance": "model"}, "corrected_ratio"),
        ("binomial", {"covariance": "robust"}, "leverage"),
        ("binomial", {"weights": "weight"}, "leverage"),
        ("binomial", {"clusters": "school"}, "leverage"),
        ("binomial", {"link": "probit"}, "leverage"),
        ("binomial", {"link": "probit", "covariance": "model"}, "likelihood_ratio"),
        ("poisson", {}, "leverage"),
        ("poisson", {"covariance": "model"}, "corrected_ratio"),
        ("gaussian", {}, "leverage"),
        ("gaussian", {"covariance": "model"}, "f"),
    ],
)
def test_the_results_say_what_ran(family, params, test):
    tester = fit(X, Y[family], treatments="x", family=family, **params)
    row = tester.results_.iloc[0]
    assert row["test"] == test
    assert np.isinf(row["df_denominator"]) == test.endswith("ratio")
    events = np.nan if family == "gaussian" else Y[family].sum()
    clusters = 20 if "clusters" in params else np.nan
    np.testing.assert_equal([row["n_events"], row["n_clusters"]], [events, clusters])


SETTINGS = [
    ("binomial", {}),
    ("binomial", {"clusters": "school"}),
    ("poisson", {"covariance": "model"}),
    ("poisson", {"weights": "weight"}),
    ("gaussian", {}),
    ("gaussian", {"clusters": "school", "weights": "weight"}),
]
QUICK = settings(max_examples=8, phases=[Phase.generate])


def rare_and_skewed(family, seed, effect):
    rng, n = np.random.default_rng(seed), 60
    frame = X[:n].assign(x=(rng.random(n) < 0.25) * 1.0, z=rng.normal(size=n))
    eta = (effect * frame["x"] + frame["z"] / 2 - 0.5).to_numpy()
    skewed = family == "gaussian"
    return frame, eta + rng.lognormal(size=n) if skewed else draw(rng, eta, family)


@pytest.mark.filterwarnings("ignore::skeval.exceptions.StatusWarning")
@pytest.mark.parametrize(("family", "params"), SETTINGS)
@QUICK
@given(
    seed=st.integers(0, 10**6),
    effect=st.floats(-3, 3),
    strategy=st.sampled_from([None, skeval.NormalCalibrator(2.0)]),
    interval=st.sampled_from(["e", "ordinary"]),
)
def test_an_interval_excludes_zero_just_when_the_evidence_is_enough(
    family, params, seed, effect, strategy, interval
):
    """The levels lie a hair to either side of the one that the data reach."""
    data = rare_and_skewed(family, seed, effect)
    params = params | {"treatments": "x", "controls": "z", "family": family}
    row = fit(*data, strategy=strategy, confidence=None, **params).results_.iloc[0]
    reached = row["e_value"] if interval == "e" else 1 / row["p_value"]
    assume(1.1 < reached < 1e6)
    for factor in (0.9999, 1.0001):
        level = 1 - 1 / (reached * factor)
        tester = fit(
            *data, strategy=strategy, confidence=level, interval=interval, **params
        )
        low, high = tester.results_.loc[0, ["ci_low", "ci_high"]]
        assert low < high
        assert (low > 0 or high < 0) == (factor < 1)


@pytest.mark.filterwarnings("ignore::skeval.exceptions.StatusWarning")
@pytest.mark.parametrize(("family", "params"), SETTINGS)
@settings(QUICK, max_examples=3)
@given(seed=st.integers(0, 10**6), effect=st.floats(-2, 2))
def test_p_moves_continuously_and_monotonically_with_the_tested_value(
    family, params, seed, effect
):
    """An offset of ``value * x`` turns the test of zero into a test of that value."""
    frame, y = rare_and_skewed(family, seed, effect)
    params = params | {"treatments": "x", "controls": "z", "family": family}
    row = fit(frame, y, confidence=None, **params).results_.iloc[0]
    assume(np.isfinite(row["std_error"]))
    # In standard errors: close to 0 and to 1, where the formulas change, and beyond.
    steps = np.r_[0, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 0.5, np.arange(0.8, 1.25, 0.05), 2:7]
    for side in (-1, 1):
        values = row["estimate"] + side * steps * row["std_error"]
        offsets = {f"at {at}": value * frame["x"] for at, value in enumerate(values)}
        tester = EValueTester(test="small_sample", confidence=None, **params)
        grid = skeval.Multiverse(tester, {"offset": list(offsets)})
        p = grid.fit(frame.assign(**offsets), y).results_["p_value"].to_numpy()
        assert p[0] == pytest.approx(1, abs=1e-4)
        assert (np.diff(p) <= 1e-9).all()
        # A normal test's p falls by at most 0.8 for each standard error.
        assert (-np.diff(p) <= 2.5 * np.diff(steps)).all()


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize(
    "strategy",
    [
        skeval.UniversalMixture(),
        skeval.UniversalSplit(2, random_state=0),
        skeval.SoftRank(99, random_state=0),
    ],
    ids=lambda strategy: type(strategy).__name__,
)
def test_strategies_on_the_likelihood_keep_their_e_values(strategy, family):
    params = {"strategy": strategy, "family": family, **ROLES}
    classical = EValueTester(**params).fit(X, Y[family]).results_
    table = fit(X, Y[family], **params).results_
    inverted = isinstance(strategy, skeval.UniversalMixture)
    assert_same(table, classical, ["log_e_value", *["ci_low", "ci_high"] * inverted])
    assert not np.allclose(table["p_value"], classical["p_value"], rtol=1e-3)


@pytest.mark.parametrize("strategy", [skeval.UniversalMixture(), None])
def test_e_values_that_trust_the_likelihood_keep_its_cautions(strategy):
    counts = np.random.default_rng(0).negative_binomial(0.3, 0.02, len(X))
    table = fit(X, counts, strategy=strategy, treatments="x", family="poisson").results_
    assert table["caution"].item() == ("overdispersion" if strategy else "")


def test_calibrators_take_its_p_value():
    strategy = skeval.PowerCalibrator(0.25)
    table = fit(X, Y, strategy=strategy, **ROLES).results_
    np.testing.assert_allclose(table["e_value"], 0.25 * table["p_value"] ** -0.75)


def test_confidence_intervals_stay_e_intervals():
    ordinary, plain = (fit(X, Y, interval=kind, **ROLES) for kind in ("ordinary", "e"))
    ends = ["ci_low", "ci_high"]
    assert_same(ordinary.confidence_intervals(X, Y), plain.results_, ends)
    single = plain.results_["df"] == 1
    assert (ordinary.results_["ci_low"] > plain.results_["ci_low"])[single].all()


def test_ordinary_intervals_of_the_classical_test_are_those_of_least_squares():
    table = EValueTester(interval="ordinary", confidence=0.9, **ROLES)
    ends = table.fit(X, Y["gaussian"]).results_.loc[:1, ["ci_low", "ci_high"]]
    expected = sm.OLS(Y["gaussian"], W).fit().conf_int(0.1).loc[["x", "dose"]]
    np.testing.assert_allclose(ends, expected)


@pytest.mark.parametrize("clusters", [None, "school"])
def test_the_correlation_is_that_of_the_influences(clusters):
    outcomes, influences = Y[["gaussian", "binomial"]], []
    design = dummies(X[["x", "dose", "age"]])
    for family, y in outcomes.items():
        glm = reference_fit(y, design, family)
        own = design.mul(y - glm.mu, axis=0) @ glm.normalized_cov_params
        own = own if clusters is None else own.groupby(X[clusters]).sum()
        influences += [own["x"], own["dose"]]
    params = {"treatments": ["x", "dose"], "controls": "age", "clusters": clusters}
    found = fit(X, outcomes, **params).correlation(X, outcomes)
    np.testing.assert_allclose(found, np.corrcoef(influences), atol=1e-6)
