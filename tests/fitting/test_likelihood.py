"""Estimates, tests and intervals, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    FAMILIES,
    ROLES,
    assert_same,
    draw,
    dummies,
    reference_fit,
    reference_statistic,
    results,
    survey,
)
from scipy import linalg, optimize, stats

import skeval
from skeval import EValueTester
from skeval.exceptions import InputError

X, Y = survey()
USED = [*ROLES["treatments"], *ROLES["controls"]]
EVERY_EFFECT = ["average", "subgroup", "heterogeneity"]


def law(family, df, df_residual):
    return stats.f(df, df_residual) if family == "gaussian" else stats.chi2(df)


def profile_interval(y, W, name, family, p):
    fit, null = reference_fit(y, W, family), W.drop(columns=name)
    critical = law(family, 1, fit.df_resid).isf(p)

    def excess(b):
        return reference_statistic(y, W, null, family, b * W[name]) - critical

    b, reach = fit.params[name], 8 * fit.bse[name]
    return [optimize.brentq(excess, b, b + side * reach) for side in (-1, 1)]


def mixture_p(confidence):
    def excess(p):
        return (1 - p + p * np.log(p)) / (p * np.log(p) ** 2) - 1 / (1 - confidence)

    return optimize.brentq(excess, 1e-12, 0.5, xtol=1e-18)


@pytest.mark.parametrize("family", FAMILIES)
def test_matches_statsmodels_on_each_outcomes_own_rows(family):
    gappy, y = X.copy(), Y.copy()
    gappy.loc[:9, "age"], gappy.loc[5:14, "diet"] = np.nan, None
    for at, name in enumerate(y):
        y.loc[20 * at : 30 * at + 20, name] = np.nan
    tester = EValueTester(**ROLES, family={"poisson": "poisson"}).fit(gappy, y)
    table = tester.results_.query("outcome == @family").set_index("treatment")
    rows = gappy[USED].notna().all(axis=1) & y[family].notna()
    W, own = dummies(gappy.loc[rows, USED]), y.loc[rows, family]
    fit = reference_fit(own, W, family)
    assert table["n_obs"].eq(rows.sum()).all()
    assert table["family"].eq(family).all()
    for name, row in table.iterrows():
        null = W.loc[:, ~W.columns.str.startswith(name)]
        statistic = reference_statistic(own, W, null, family)
        assert row["df"] == W.shape[1] - null.shape[1]
        assert row["statistic"] == pytest.approx(statistic, rel=1e-6)
        p = law(family, row["df"], fit.df_resid).sf(statistic)
        assert row["p_value"] == pytest.approx(p, rel=1e-6, abs=0)
    assert (
        table.loc["diet", ["estimate", "std_error", "ci_low", "ci_high"]].isna().all()
    )

    contrasts = tester.contrasts_.query("outcome == @family")
    assert contrasts["reference"].tolist() == ["fish", "fish"]
    singles = pd.concat([table[:2], contrasts.set_index("diet_" + contrasts["level"])])
    for name, row in singles.iterrows():
        assert row["estimate"] == pytest.approx(fit.params[name], rel=1e-6)
        assert row["std_error"] == pytest.approx(fit.bse[name], rel=1e-6)
        ends = profile_interval(own, W, name, family, mixture_p(0.95))
        assert [row["ci_low"], row["ci_high"]] == pytest.approx(ends, abs=1e-6)


def test_intervals_at_other_levels_and_for_other_calibrators():
    y, W = Y["binomial"][:60], dummies(X[:60][["x", "age"]])
    tester = EValueTester(treatments="x", controls="age", confidence=None).fit(
        X[:60], y
    )
    assert tester.results_["ci_low"].isna().all()
    for strategy, p in [
        (None, mixture_p(0.999)),
        (skeval.PowerCalibrator(0.5), 2.5e-7),
    ]:
        table = tester.set_params(strategy=strategy).confidence_intervals(
            X[:60], y, 0.999
        )
        ends = profile_interval(y, W, "x", "binomial", p)
        assert table.loc[0, ["ci_low", "ci_high"]].tolist() == pytest.approx(
            ends, abs=1e-6
        )
    with pytest.raises(InputError, match="do not give the fitted results"):
        tester.confidence_intervals(X, Y["binomial"], 0.9)


@pytest.mark.parametrize(
    "params",
    [
        {"family": "gamma"},
        {"family": "inverse_gaussian"},
        {"family": "negative_binomial"},
        {"family": "poisson", "clusters": "dose"},
        {"family": "poisson", "strategy": skeval.UniversalMixture()},
        {"strategy": skeval.UniversalMixture()},
    ],
)
def test_the_e_value_at_an_end_is_the_threshold(params):
    y = Y["poisson"] + 1 + 3 * (X["region"] == "east")
    row = results(X, y, treatments="x", **params).iloc[0]
    for end in row[["ci_low", "ci_high"]]:
        moved = results(
            X.assign(o=end * X["x"]), y, treatments="x", offset="o", **params
        )
        if "strategy" in params:  # The offset moves the prior too, so use the ratio.
            ratios = [moved["statistic"][0], row["statistic"]]
            if "family" not in params:
                ratios = [len(y) * np.log1p(f / (len(y) - 2)) for f in ratios]
            log_e = row["log_e_value"] + (ratios[0] - ratios[1]) / 2
        else:
            log_e = moved["log_e_value"][0]
        assert log_e == pytest.approx(np.log(20), abs=1e-5)


def test_joint_false_is_each_treatment_alone():
    gappy = X.assign(x=X["x"].mask(X.index < 30))
    table = results(gappy, Y, **ROLES, joint=False)
    assert table["treatment"].tolist() == ROLES["treatments"] * 3
    for name in ROLES["treatments"]:
        alone = results(gappy, Y, treatments=name, controls=ROLES["controls"])
        assert_same(table[table["treatment"] == name], alone)


class TestSubgroups:
    groups = pd.get_dummies(X["group"]).astype(float)
    shares = groups.mean().to_numpy()

    def slopes(self, name):
        columns = dummies(X[[name]]).iloc[:, 1:].to_numpy()
        return np.hstack([columns * self.groups[[g]].to_numpy() for g in self.groups])

    @pytest.mark.parametrize("family", FAMILIES)
    @pytest.mark.parametrize(("name", "other"), [("x", "diet"), ("diet", "x")])
    def test_equal_constrained_models(self, family, name, other):
        y, tested = Y[family], self.slopes(name)
        rest = np.hstack([self.groups, X[["age"]], self.slopes(other)])
        full, each = np.hstack([tested, rest]), np.eye(tested.shape[1] // 3)
        table = results(
            X,
            y,
            treatments=[name, other],
            controls="age",
            subgroups="group",
            effects=EVERY_EFFECT,
            family=family,
        )[:5]
        assert table["effect"].tolist() == [
            "average",
            *["subgroup"] * 3,
            "heterogeneity",
        ]
        assert table["subgroup"].dropna().tolist() == ["a", "b", "c"]
        constraints = [[self.shares], *np.eye(3)[:, None], [[1, -1, 0], [0, 1, -1]]]
        for statistic, rows in zip(table["statistic"], constraints, strict=True):
            null = np.hstack([tested @ linalg.null_space(np.kron(rows, each)), rest])
            expected = reference_statistic(y, full, null, family)
            assert statistic == pytest.approx(expected, rel=1e-6)
        if name == "x":
            slopes = reference_fit(y, full, family).params.to_numpy()[:3]
            expected = [self.shares @ slopes, *slopes]
            assert table["estimate"][:4].tolist() == pytest.approx(expected, rel=1e-6)

    def test_several_columns_are_crossed(self):
        crossed = X.assign(cell="group=" + X["group"] + ", region=" + X["region"])
        both = results(X, Y, treatments="x", subgroups=["group", "region"])
        one = results(crossed, Y, treatments="x", subgroups="cell")
        pd.testing.assert_frame_equal(both, one)

    def test_robust_average_counts_the_noise_in_the_shares(self):
        """The infinitesimal jackknife, by finite differences in the weights."""
        data = X[:60].assign(w=np.linspace(1, 3, 60))
        y = Y["gaussian"][:60] + 5 * data["x"] * (data["group"] == "c")

        def average(w):
            slopes = (
                data.assign(w=w, y=y)
                .groupby("group")[["x", "y", "w"]]
                .apply(
                    lambda g: (
                        np.polyfit(g["x"], g["y"], 1, w=g["w"] ** 0.5)[0] * g["w"].sum()
                    )
                )
            )
            return slopes.sum() / w.sum()

        w = data["w"].to_numpy()
        moves = [average(w * (1 + h)) - average(w * (1 - h)) for h in 1e-4 * np.eye(60)]
        row = results(data, y, treatments="x", subgroups="group", weights="w").iloc[0]
        assert row["estimate"] == pytest.approx(average(w))
        error = np.linalg.norm(moves) / 2e-4 * np.sqrt(60 / 59)
        assert row["std_error"] == pytest.approx(error, rel=1e-6)

    def test_effects_need_subgroups(self):
        with pytest.raises(InputError, match="needs subgroups"):
            results(X, Y, treatments="x", effects="heterogeneity")


def test_subset_is_filtering_first():
    young = X["age"] < 45
    dirty = X.assign(x=X["x"].where(young, np.inf), young=young)
    expected = results(X[young], Y[young], **ROLES)
    for subset in ("young", lambda frame: frame["age"] < 45):
        assert_same(results(dirty, Y, **ROLES, subset=subset), expected)
        roles = skeval.make_roles(**ROLES, subset=subset)
        assert_same(results(roles.fit_transform(dirty), Y), expected)


def test_zero_weights_leave_rows_out():
    weighted = X.assign(w=X["dose"])
    kept = weighted["w"] > 0
    params = {"treatments": "x", "weights": "w"}
    table = results(weighted, Y, **params)
    pd.testing.assert_frame_equal(table, results(weighted[kept], Y[kept], **params))


def test_a_large_models_correction_may_be_summed_in_float32(monkeypatch):
    X, y = survey(3000)
    options = {**ROLES, "test": "small_sample"}
    exact = results(X, y["binomial"], **options)
    monkeypatch.setattr("skeval._fitting.starts._FLOAT32_WORK", 0)
    rounded = results(X, y["binomial"], **options)
    assert_same(rounded, exact)
    assert not rounded["statistic"].equals(exact["statistic"])


@pytest.mark.parametrize(("family", "base"), [("binomial", -3), ("poisson", 4)])
def test_many_outcomes_of_a_wide_model_keep_six_digits(family, base):
    rng, n = np.random.default_rng(0), 8000
    X = pd.DataFrame(rng.normal(size=(n, 48))).add_prefix("z")
    X = X.assign(rare=rng.random(n) < 0.02, dose=rng.lognormal(size=n) / 4)
    eta = base + X["z0"] / 2 + X["rare"] / 3
    Y = pd.DataFrame({f"y{k}": draw(rng, eta, family) for k in range(8)})
    roles = {"treatments": ["rare", "dose"], "controls": list(X)[:48]}
    table = results(X, Y, family=family, confidence=None, **roles).set_index("outcome")
    for name in ("y0", "y7"):
        fit, own = reference_fit(Y[name], dummies(X), family), table.loc[name]
        expected = fit.params[["rare", "dose"]], fit.bse[["rare", "dose"]]
        np.testing.assert_allclose(own["estimate"], expected[0], rtol=0, atol=1e-10)
        np.testing.assert_allclose(own["std_error"], expected[1], rtol=2e-6)
