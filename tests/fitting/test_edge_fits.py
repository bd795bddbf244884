"""Models that once gave a wrong number in silence, or were refused for no reason."""

import runpy
from pathlib import Path

import glum
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same, dummies, reference_fit, results, survey
from scipy import optimize, special, stats

from skeval import EValueTester
from skeval._families import has_one_peak, resolve_family
from skeval.exceptions import ApproximationWarning, StatusWarning

X, Y = survey()


def risks_up_to_one(seed):
    g = np.random.default_rng(seed)
    x, z = g.integers(0, 2, 300), g.uniform(0, 1, 300)
    y = g.random(300) < np.exp(-0.03 - 0.25 * (1 - x) - 1.2 * (1 - z))
    return pd.DataFrame({"x": x, "z": z}), y


def log_binomial(columns, y, offset=0.0):
    """Return the greatest log-likelihood whose risks are at most 1, by SLSQP."""
    design, offset = np.c_[np.ones(len(y)), columns], np.zeros(len(y)) + offset

    def loss(coef):
        eta = np.minimum(design @ coef + offset, -1e-12)
        scores = np.where(y, 1, -1 / np.expm1(-eta))
        return -np.where(y, eta, np.log(-np.expm1(eta))).mean(), -scores @ design / 300

    found = optimize.minimize(
        loss,
        np.eye(design.shape[1])[0] * -2,
        jac=True,
        method="SLSQP",
        constraints=optimize.LinearConstraint(design, ub=-offset),
        options={"ftol": 1e-14},
    )
    return -found.fun * 300


def test_a_risk_ratio_whose_maximum_is_on_the_boundary():
    frame, y = risks_up_to_one(4)
    with pytest.warns(ApproximationWarning, match="on_boundary.*family='poisson'"):
        row = results(
            frame, y, treatments="x", controls="z", link="log", interval="ordinary"
        ).iloc[0]
    assert row["estimate"] == pytest.approx(0.2815, abs=5e-5)
    assert row["statistic"] == pytest.approx(11.395, abs=5e-4)
    assert np.isnan(row["std_error"])
    for end in row[["ci_low", "ci_high"]]:
        drop = log_binomial(frame, y) - log_binomial(frame["z"], y, end * frame["x"])
        assert 2 * drop == pytest.approx(stats.chi2.isf(0.05, 1), abs=1e-4)


def test_risk_ratios_are_right_in_every_seed():
    for frame, y in map(risks_up_to_one, range(40)):
        row = results(
            frame, y, treatments="x", controls="z", link="log", confidence=None
        ).iloc[0]
        expected = 2 * (log_binomial(frame, y) - log_binomial(frame["z"], y))
        assert row["statistic"] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("test", ["classical", "small_sample"])
def test_a_robust_test_names_the_boundary_and_its_remedy_works(test):
    frame, y = risks_up_to_one(4)
    params = {"treatments": "x", "controls": "z", "covariance": "robust", "test": test}
    with pytest.warns(StatusWarning, match="boundary.*family='poisson'"):
        row = results(frame, y, link="log", **params).iloc[0]
    assert row["status"] == "boundary"
    assert np.isnan(row["p_value"])
    remedy = results(frame, y, family="poisson", **params).iloc[0]
    expected = reference_fit(1.0 * y, dummies(frame), "poisson").params["x"]
    assert remedy["estimate"] == pytest.approx(expected)


@pytest.fixture(scope="module")
def edge_fits():
    return runpy.run_path(Path(__file__).parents[2] / "scripts" / "check_edge_fits.py")


def test_every_family_with_every_link_near_its_edge(edge_fits):
    table = edge_fits["compare"](range(80, 80 + len(edge_fits["PAIRS"])))
    errors, clean_share = edge_fits["judge"](table)
    assert len(errors["no caution"]) and len(errors["on_boundary"])
    assert pd.concat(errors).max() < 1e-4
    assert clean_share >= 0.95


def test_the_highest_of_several_peaks_is_taken(edge_fits):
    # In these, the first peak that Newton's method finds is not the highest.
    table = edge_fits["compare"]([44, 164, 297, 464, 605, 617, 655, 1163])
    assert table["status"].eq("ok").all()
    np.testing.assert_allclose(table["statistic"], table["expected"], atol=1e-4)


def test_a_rival_peak_gets_a_caution_whose_remedy_works(edge_fits):
    family, link, frame, y = edge_fits["draw"](1163)
    params = {"treatments": "x", "controls": "z", "family": family, "confidence": None}
    with pytest.warns(ApproximationWarning, match="several_peaks.*'identity'"):
        results(frame, y, link=link, **params)
    assert results(frame, y, link="identity", **params)["caution"][0] == ""


@pytest.mark.parametrize("family", ["gaussian", "inverse_gaussian"])
def test_ordinary_data_have_no_rival_peak(family):
    rng, mu = np.random.default_rng(0), np.exp(1 + 0.3 * X["x"].to_numpy())
    draw = rng.wald if family == "inverse_gaussian" else rng.normal
    y = draw(mu[:, None], 2, (len(X), 20))
    table = results(X[["x", "age"]], y, family=family, link="log", confidence=None)
    assert not table["caution"].str.contains("several_peaks").any()


@pytest.mark.parametrize(
    "link", ["identity", "sqrt", "log", "inverse", "inverse_squared"]
)
@pytest.mark.parametrize(
    ("family", "outcomes"),
    [
        ("gaussian", [-1, 0.1, 10]),
        ("binomial", [0, 1]),
        *((name, [0, 10]) for name in ("poisson", "tweedie", "negative_binomial(1)")),
        *((name, [0.001, 10]) for name in ("gamma", "inverse_gaussian")),
    ],
)
def test_the_search_is_skipped_just_where_the_likelihood_is_concave(
    family, outcomes, link
):
    own = resolve_family(family, link)
    eta = own.link.link(np.linspace(0.01, 0.99 if family == "binomial" else 5, 50))
    least = min(own.curvature(np.full(50, float(y)), eta).min() for y in outcomes)
    assert has_one_peak(own) == (least > -1e-9)


class EmptySubclass(glum.LogLink):
    pass


class OwnLog(glum.Link):
    def link(self, mu):
        return np.log(mu)

    def derivative(self, mu):
        return 1 / mu

    def inverse(self, lin_pred):
        return np.exp(lin_pred)

    inverse_derivative = inverse_derivative2 = inverse


class OwnLogit(glum.LogitLink):
    pass


@pytest.mark.parametrize("covariance", ["robust", "model"])
@pytest.mark.parametrize(
    ("family", "link", "built_in"),
    [
        ("poisson", EmptySubclass(), "log"),
        ("poisson", OwnLog(), "log"),
        ("binomial", OwnLog(), "log"),
        ("tweedie", OwnLog(), "log"),
        ("binomial", OwnLogit(), "logit"),
    ],
)
def test_a_users_own_link_is_separated_as_the_built_in_one_is(
    family, link, built_in, covariance
):
    frame = pd.DataFrame({"treated": X.index < 60, "age": X["age"]})
    y = Y["binomial"] * ~frame["treated"]
    params = {"treatments": "treated", "controls": "age", "family": family}
    with pytest.warns(StatusWarning, match="separation"):
        own, expected = (
            results(frame, y, link=given, covariance=covariance, **params)
            for given in (link, built_in)
        )
    assert own["status"][0] == "separation"
    assert np.isnan(own["e_value"][0]) == (covariance == "robust")
    assert_same(own, expected, rtol=1e-5)


@pytest.mark.parametrize(
    "family", [glum.GeneralizedHyperbolicSecant(), glum.TweedieDistribution(-1)]
)
def test_the_automatic_link_is_glums(family):
    rng = np.random.default_rng(0)
    y = 3 + 0.3 * X["x"].to_numpy() + rng.normal(0, 0.3, len(X))
    peer = glum.GeneralizedLinearRegressor(alpha=0, family=family, gradient_tol=1e-10)
    row = results(X, y, treatments="x", family=family).iloc[0]
    assert row["link"] == "identity"
    assert row["estimate"] == pytest.approx(peer.fit(X[["x"]], y).coef_[0], rel=1e-6)


@pytest.mark.filterwarnings("ignore::skeval.exceptions.StatusWarning")
@pytest.mark.parametrize("test", ["classical", "small_sample"])
@pytest.mark.parametrize("weight", [1e-3, 1e-6, 1e-8, 1e-10, 1e-12, 1e-200])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_tiny_weights_in_one_arm_give_the_right_value_or_a_status(family, weight, test):
    arm, y = X["diet"] == "meat", Y[family]
    frame = pd.DataFrame({"arm": arm, "w": np.where(arm, weight, 1)})
    row = results(frame, y, weights="w", family=family, test=test).iloc[0]
    if weight < 1e-6 and row["status"] == "fit_failed":
        assert row[["estimate", "p_value"]].isna().all()
        return
    # With a mean for each arm, weights that are constant within arms change nothing.
    link = {"gaussian": float, "binomial": special.logit, "poisson": np.log}[family]
    assert row["estimate"] == pytest.approx(link(y[arm].mean()) - link(y[~arm].mean()))
    if test == "classical":
        peer = results(frame[["arm"]], y, family=family, covariance="robust").iloc[0]
        assert row["std_error"] == pytest.approx(peer["std_error"], rel=1e-5)


@pytest.mark.parametrize("family", ["negative_binomial", "poisson"])
def test_a_count_model_of_log_counts_gets_a_caution(family):
    with pytest.warns(ApproximationWarning, match="not_counts.*raw counts"):
        logs = results(X, np.log1p(Y["poisson"]), treatments="x", family=family)
    # These vary less than counts do, so that the negative binomial is Poisson.
    peer = reference_fit(np.log1p(Y["poisson"]), dummies(X[["x"]]), "poisson")
    assert logs["estimate"][0] == pytest.approx(peer.params["x"])
    raw = results(X, Y["poisson"], treatments="x", family=family)
    assert "not_counts" not in raw["caution"][0]


def test_ordered_numbers_fitted_as_gaussian_get_a_caution():
    scale = X["dose"].astype(pd.CategoricalDtype(range(5), ordered=True))
    with pytest.warns(ApproximationWarning, match="ordered_outcome.*'ordinal'"):
        table = results(X[["x"]], scale)
    plain = results(X[["x"]], X["dose"])
    assert_same(table, plain)
    assert plain["caution"][0] == ""


@pytest.mark.filterwarnings("error::skeval.exceptions.ApproximationWarning")
def test_one_treatments_gaps_do_not_take_the_others_rows_in_silence():
    frame, y = survey(1000)
    frame["dose"] = frame["dose"].mask(frame.index >= 130)
    params = {"treatments": ["x", "dose", "age"]}
    with pytest.warns(ApproximationWarning, match="in 'dose' leave.*joint=False"):
        assert results(frame, y["gaussian"], **params)["n_obs"].eq(130).all()
    apart = results(frame, y["gaussian"], joint=False, **params)
    assert apart["n_obs"].tolist() == [1000, 130, 1000]


def test_one_event_in_every_row_with_unequal_exposures():
    rng = np.random.default_rng(0)
    frame = X.assign(log_time=np.log(rng.exponential(np.exp(-0.3 * X["x"]))))
    y = np.ones(len(X))
    row = results(frame, y, treatments="x", offset="log_time", family="poisson").iloc[0]
    full, null = (
        sm.GLM(
            y, dummies(X[["x"]])[own], sm.families.Poisson(), frame["log_time"]
        ).fit()
        for own in (["const", "x"], ["const"])
    )
    assert row["estimate"] == pytest.approx(full.params["x"])
    assert row["statistic"] == pytest.approx(null.deviance - full.deviance)


@pytest.mark.parametrize(
    "params", [{}, {"test": "small_sample", "covariance": "model"}]
)
def test_two_rates_need_no_residual_degrees_of_freedom(params):
    counts, exposures = np.array([120, 190]), np.array([10_000, 11_000])
    frame = pd.DataFrame({"x": [0, 1], "log_time": np.log(exposures)})
    row = results(frame, counts, offset="log_time", family="poisson", **params).iloc[0]
    expected = counts.sum() * exposures / exposures.sum()
    peer = stats.power_divergence(counts, expected, lambda_="log-likelihood")
    assert row["estimate"] == pytest.approx(np.log(190 / 11 / 12))
    assert row["p_value"] == pytest.approx(peer.pvalue, rel=0.05 if params else 1e-6)
    assert params or round(row["p_value"], 5) == 0.00159


@pytest.mark.parametrize("unit", [1e-12, 1e-20, 1e-44])
@pytest.mark.parametrize("n_rows", [500, 14_000])
@pytest.mark.parametrize("test", ["classical", "small_sample"])
def test_a_poisson_outcome_in_tiny_units_has_the_same_slopes(unit, n_rows, test):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 36))
    y = rng.poisson(np.exp(X[:, 0] / 30 + X[:, 1] / 2))
    tester = EValueTester(
        treatments=0,
        controls=slice(1, None),
        family="poisson",
        test=test,
        covariance="robust",
    )
    columns = ["estimate", "std_error", "statistic"]
    plain, tiny = (tester.fit(X, own).results_[columns] for own in (y, y * unit))
    np.testing.assert_allclose(tiny, plain, rtol=1e-5)


def test_an_interval_with_next_to_no_degrees_of_freedom_is_unbounded():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(300, 3))).assign(w=rng.lognormal(0, 2.5, 300))
    tester = EValueTester(
        treatments=0, controls=[1, 2], weights="w", test="small_sample"
    )
    table = tester.fit(X, rng.binomial(1, 0.05, (300, 20))).results_
    hopeless = table[table["df_denominator"] < 0.01]
    assert len(hopeless)
    assert (hopeless[["ci_low", "ci_high"]] == [-np.inf, np.inf]).all(axis=None)
    assert (hopeless["caution"] == "low_power").all()
