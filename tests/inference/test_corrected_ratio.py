"""The corrected likelihood ratio, against its formulas on statsmodels' fits."""

from itertools import product

import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import ROLES, assert_same, draw, dummies, reference_fit, survey
from scipy import optimize, special, stats

import skeval
from skeval import EValueTester

X, Y = survey(120)
TERMS = [["x"], ["dose"], ["diet_meat", "diet_vegan"]]
#: What gives each family the corrected ratio.
CORRECTED = {
    "binomial": {"family": "binomial"},
    "poisson": {"family": "poisson", "covariance": "model"},
}


def fit(X, y, **params):
    return EValueTester(test="small_sample", **params).fit(X, y)


def skovgaard(y, W, tested, family, value=0.0):
    """Return w and w* for the hypothesis that the `tested` columns have a value."""
    offset = W[tested].sum(axis=1) * value
    full = reference_fit(y, W, family)
    null = reference_fit(y, W.drop(columns=tested), family, offset)
    at_null = null.params.reindex(W.columns, fill_value=value).to_numpy()
    S, J0 = full.model.score(at_null), -full.model.hessian(at_null)
    J = -full.model.hessian(full.params.to_numpy())
    w, q = null.deviance - full.deviance, len(tested)
    gamma = (S @ np.linalg.solve(J0, S)) ** (q / 2) * np.linalg.det(J0) ** 0.5
    gamma /= w ** (q / 2 - 1) * ((full.params - at_null) @ S) * np.linalg.det(J) ** 0.5
    return w, w * (1 - np.log(gamma) / w) ** 2


def firth(y, W, family, fixed=()):
    """Maximise the penalised likelihood with some coefficients given, by simplex."""
    model, fixed = reference_fit(y, W[["const"]], family).model, dict(fixed)
    free = [name for name in W if name not in fixed]
    offset, A = W[list(fixed)].to_numpy() @ list(fixed.values()), W.to_numpy()
    B = W[free].to_numpy()

    def loss(coef):
        mean = model.family.fitted(B @ coef + offset)
        information = A.T * model.family.variance(mean) @ A
        value = model.family.loglike(model.endog, mean)
        return -value - np.linalg.slogdet(information)[1] / 2

    options = {"xatol": 1e-9, "fatol": 1e-12, "maxfev": 5000}
    found = optimize.minimize(
        loss, np.full(len(free), 0.1), method="Nelder-Mead", options=options
    )
    return dict(zip(free, found.x, strict=True)), -found.fun


@pytest.mark.parametrize("family", CORRECTED)
def test_the_corrected_ratio_and_its_intervals(family):
    compared = set()
    for seed in range(4):
        frame, outcomes = survey(120, seed)
        y, design = outcomes[family], dummies(frame[[*ROLES["treatments"], "age"]])
        params = {**CORRECTED[family], "interval": "ordinary", "controls": "age"}
        table = fit(frame, y, treatments=ROLES["treatments"], **params).results_
        assert set(table["test"]) == {"corrected_ratio"}
        for row, tested in zip(table.itertuples(), TERMS, strict=True):
            w, expected = skovgaard(y, design, tested, family)
            if w >= 1:  # Below this the correction is blended away.
                compared.add(len(tested))
                assert row.statistic == pytest.approx(expected, rel=1e-6)
                assert row.p_value == pytest.approx(stats.chi2.sf(expected, row.df))
            for end in (row.ci_low, row.ci_high) if row.df == 1 else ():
                at_end = skovgaard(y, design, tested, family, end)[1]
                assert at_end == pytest.approx(stats.chi2.isf(0.05, 1), rel=1e-6)
    assert compared == {1, 2}


def tables(sizes, counts):
    """Return a treatment, and an outcome for each pair of counts of events."""
    rows = [np.arange(size) for size in sizes]
    outcomes = [np.r_[rows[0] < a, rows[1] < b] for a, b in counts]
    return pd.DataFrame({"x": np.repeat([1, 0], sizes)}), np.array(outcomes).T * 1.0


@pytest.mark.parametrize("n", [500, 3000, 10_000])
def test_a_large_sample_takes_fewer_steps_to_the_same_ends(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["even", "rare", "skewed"])
    data = data.assign(rare=1.0 * (data["rare"] > 1.3), skewed=np.exp(data["skewed"]))
    y = pd.Series(rng.binomial(1, special.expit(0.1 * data.sum(axis=1) - 2)))
    table = fit(data, y, treatments=list(data), interval="ordinary").results_
    for name, end in product(data, ["ci_low", "ci_high"]):
        value = table.set_index("treatment").loc[name, end]
        statistic = skovgaard(y, sm.add_constant(data), [name], "binomial", value)[1]
        assert statistic**0.5 == pytest.approx(stats.norm.isf(0.025), abs=2e-6)


@pytest.mark.parametrize("counts", [(7, 6), (1, 15), (9, 1), (4, 3)])
def test_one_coefficient_gives_barndorff_nielsens_r_star(counts):
    sizes = 10, 30
    with mpmath.workdps(40):
        (a, c), (m, n) = map(mpmath.mpf, counts), sizes
        b, d, mean = m - a, n - c, (a + c) / (m + n)
        expected = m * mean, m * (1 - mean), n * mean, n * (1 - mean)
        pairs = zip((a, b, c, d), expected, strict=True)
        r = mpmath.sqrt(2 * sum(seen * mpmath.log(seen / e) for seen, e in pairs))
        information = a * b / m * c * d / n / ((m + n) * mean * (1 - mean))
        u = abs(mpmath.log(a * d / (b * c))) * mpmath.sqrt(information)
        p = mpmath.erfc((r + mpmath.log(u / r) / r) / mpmath.sqrt(2))
    found = fit(*tables(sizes, [counts])).results_
    assert found["p_value"].item() == pytest.approx(float(p), rel=1e-6)


def test_a_separated_control_leaves_the_other_rows_test():
    gone = (X["dose"] == 4) & (Y["binomial"] == 0)
    frame, roles = X.assign(gone=gone), {"treatments": "x"}
    whole = fit(frame, Y["binomial"], controls=["age", "gone"], **roles)
    rest = fit(X[~gone], Y["binomial"][~gone], controls="age", **roles)
    assert_same(whole.results_, rest.results_)


@pytest.mark.parametrize("family", CORRECTED)
def test_firths_ratio_under_separation(family):
    frame = X[["x"]].assign(rare=(X.index < 12) * 1.0)
    y, design = Y[family] * (1 - frame["rare"]), sm.add_constant(frame)
    with pytest.warns(skeval.exceptions.StatusWarning, match="separation"):
        tester = fit(frame, y, interval="ordinary", **CORRECTED[family])
    row, (coef, top) = tester.results_.iloc[1], firth(y, design, family)
    assert row["status"] == "separation"
    assert row["estimate"] == pytest.approx(coef["rare"], rel=1e-5)
    critical = stats.chi2.isf(0.05, 1)
    for value, expected in [
        (0, row["statistic"]),
        (row["ci_low"], critical),
        (row["ci_high"], critical),
    ]:
        peak = firth(y, design, family, {"rare": value})[1]
        assert 2 * (top - peak) == pytest.approx(expected, rel=1e-6)


@pytest.mark.filterwarnings("ignore::skeval.exceptions.StatusWarning")
def test_firths_interval_reaches_far_into_the_tail():
    """For a 2 x 2 table the penalty adds half to each cell, even at log odds of -30."""
    level = 1 - 1e-8
    row = fit(*tables((10, 30), [(0, 12)]), interval="ordinary", confidence=level)
    row = row.results_.iloc[0]
    cells = np.array([0, 10, 12, 18]) + 0.5

    def peak(value):
        def loss(base):
            odds = np.array([base + value, -base - value, base, -base])
            return -cells @ special.log_expit(odds)

        return -optimize.minimize_scalar(loss, tol=1e-12).fun

    assert row["estimate"] == pytest.approx(np.log(cells) @ [1, -1, -1, 1])
    assert row["ci_low"] < -30
    ratio = 2 * (peak(row["estimate"]) - peak(row["ci_low"]))
    assert ratio == pytest.approx(stats.chi2.ppf(level, 1), rel=1e-6)


@pytest.mark.filterwarnings("ignore::skeval.exceptions.StatusWarning")
@pytest.mark.parametrize("sizes", [(12, 12), (5, 40)])
def test_the_error_rate_over_every_table(sizes):
    """The exact size, at its worst over the common risk, as a multiple of the level."""
    counts = np.array(list(product(*(range(size + 1) for size in sizes))))
    risks = np.linspace(0.01, 0.99, 99)[:, None, None]
    chances = stats.binom.pmf(counts, sizes, risks).prod(axis=2)
    excess = {}
    for test in ("classical", "small_sample"):
        tester = EValueTester(test=test, family="binomial", confidence=None)
        p = tester.fit(*tables(sizes, counts)).results_["p_value"].to_numpy()
        excess[test] = [(chances @ (p <= a)).max() / a for a in (0.05, 0.01, 0.00125)]
    assert max(excess["small_sample"]) < 1.5 < max(excess["classical"])


def test_heterogeneity_is_the_test_of_the_interactions():
    y, roles = Y["binomial"], {"treatments": "x", "subgroups": "group"}
    design = dummies(X[["x", "group"]])
    interactions = design.filter(like="group").mul(X["x"], axis=0).add_prefix("x_")
    w, expected = skovgaard(y, design.join(interactions), [*interactions], "binomial")
    assert w > 1
    found = fit(X, y, effects="heterogeneity", **roles).results_
    assert found["statistic"].item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("family", CORRECTED)
def test_a_large_models_determinants_come_from_an_expansion(monkeypatch, family):
    rng, n = np.random.default_rng(0), 12_000
    Z = pd.DataFrame(rng.normal(size=(n, 40))).add_prefix("z")
    X = Z.assign(
        a=rng.binomial(1, special.expit(Z["z0"])), b=Z["z1"] + rng.normal(size=n)
    )
    X["time"] = rng.uniform(-0.2, 0.2, n)
    y = draw(rng, X["time"] + Z["z0"] / 4 + X["b"] / 30 - 0.7, family)
    roles = {"treatments": ["a", "b"], "controls": list(Z), "offset": "time"}
    expanded = fit(X, y, **roles, **CORRECTED[family]).results_
    monkeypatch.setattr("skeval._inference.corrected_series._LEAST_WORK", np.inf)
    exact = fit(X, y, **roles, **CORRECTED[family]).results_
    gaps = (expanded["statistic"] ** 0.5 - exact["statistic"] ** 0.5).abs()
    assert 0 < gaps.max() < 1e-4
    for end in ("ci_low", "ci_high"):
        assert ((expanded[end] - exact[end]) / exact["std_error"]).abs().max() < 1e-4


@pytest.mark.parametrize("family", CORRECTED)
def test_a_large_models_series_with_skew_interactions_and_a_large_effect(family):
    rng, n = np.random.default_rng(0), 12_000
    Z = pd.DataFrame(rng.normal(size=(n, 36))).add_prefix("z")
    X = Z.assign(
        arm=rng.binomial(1, special.expit(Z["z0"])),
        dose=rng.exponential(size=n),
        strong=rng.normal(size=n),
    )
    X["arm_by_z1"] = X["arm"] * X["z1"]
    y = draw(
        rng, Z["z0"] / 2 + X["arm"] / 8 + X["dose"] / 16 + X["strong"] / 3 - 1, family
    )
    tested = ["arm", "dose", "strong"]
    roles = {
        "treatments": tested,
        "controls": [*Z, "arm_by_z1"],
        "interval": "ordinary",
    }
    table = fit(X, y, **roles, **CORRECTED[family]).results_
    design = dummies(X)
    for row in table.itertuples():
        roots = [
            skovgaard(y, design, [row.treatment], family, value)[1] ** 0.5
            for value in (0, row.ci_high)
        ]
        expected = [row.statistic**0.5, stats.norm.isf(0.025)]
        assert roots == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize("family", CORRECTED)
@pytest.mark.parametrize("n_products", [2, 8, 16])
def test_a_large_model_whose_treatment_is_in_many_interactions(family, n_products):
    rng, n = np.random.default_rng(0), 12_000
    Z = pd.DataFrame(rng.normal(size=(n, 32 - n_products))).add_prefix("z")
    arm = rng.binomial(1, 0.3, n)
    products = Z.iloc[:, :n_products].mul(arm, axis=0).add_suffix("_by_arm")
    X = Z.join(products).assign(arm=arm)
    y = draw(rng, Z["z0"] / 3 + arm / 10 - 1, family)
    roles = {"treatments": "arm", "controls": [*Z, *products], "interval": "ordinary"}
    row = fit(X, y, **roles, **CORRECTED[family]).results_.iloc[0]
    roots = [
        skovgaard(y, dummies(X), ["arm"], family, value)[1] ** 0.5
        for value in (0, row.ci_high)
    ]
    expected = [row.statistic**0.5, stats.norm.isf(0.025)]
    assert roots == pytest.approx(expected, abs=2e-4)


def test_a_large_models_influences_are_those_of_the_classical_test():
    X, y, _ = skeval.datasets.make_multiverse(
        12_000, n_outcomes=2, n_controls=14, family="binomial", random_state=0
    )
    found, expected = (
        EValueTester(test=test, adjustment="flexible").fit_transform(X, y).rows.scores()
        for test in ("small_sample", "classical")
    )
    assert found.z == pytest.approx(expected.z, rel=1e-5)
    assert found.correlation == pytest.approx(expected.correlation, abs=1e-6)


@pytest.mark.parametrize("test", ["classical", "small_sample"])
def test_an_interval_at_a_level_near_zero_is_the_estimate(test):
    rng = np.random.default_rng(0)
    tester = EValueTester(test=test, confidence=1e-9, interval="ordinary")
    row = tester.fit(rng.normal(size=(300, 1)), rng.binomial(1, 0.4, 300)).results_
    for end in ("ci_low", "ci_high"):
        assert row[end][0] == pytest.approx(row["estimate"][0], abs=1e-5)
