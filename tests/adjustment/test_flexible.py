"""``adjustment="flexible"``, against models whose columns are written by hand."""

import pickle
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import FAMILIES, assert_same, results, survey
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

from skeval import EValueTester, Multiverse, Terms, make_analysis, subsets
from skeval.datasets import load_nhanes

X, Y = survey(600)
X = X.assign(
    weight=1.0 + X.index % 3,
    school=X.index // 5,
    stratum=X.index // 50,
    exposure=X.index % 4 / 10,
)
Y["ordinal"] = pd.cut(Y["gaussian"], [-9, 0, 1, 9], labels=["low", "mid", "high"])
Y["gamma"] = np.exp(Y["gaussian"] / 2)
FLEXIBLE = {"treatments": "x", "adjustment": "flexible"}
pytestmark = pytest.mark.filterwarnings("ignore::skeval.exceptions.SkevalWarning")


def spline(x, inner=3):
    """Return patsy's natural spline, with the knots of R's ``ns``."""
    knots = np.quantile(x, np.linspace(0, 1, inner + 2)[1:-1])
    return np.asarray(patsy.cr(x, knots=knots, constraints="center"))


def with_columns(data, values):
    own = pd.DataFrame(values, index=data.index).add_prefix("s")
    return data.join(own), list(own)


def forms(data, y=None, **params):
    y = np.random.default_rng(99).normal(size=len(data)) if y is None else y
    tester = EValueTester(confidence=None, **FLEXIBLE | params).fit(data, y)
    return tester.evidence_.details.get("forms", {})


def n_coefficients(data, **params):
    y = np.random.default_rng(99).normal(size=len(data))
    table = results(data, y, **FLEXIBLE | params)
    units = table["n_clusters"].fillna(table["n_obs"])
    return (units - table["df_denominator"])[0]


@pytest.mark.parametrize("family", FAMILIES)
def test_it_equals_statsmodels_on_the_outcomes_own_rows(family):
    y = Y[family].mask(X["age"] < 33)
    row = results(X, y, controls=["age", "dose", "region"], family=family, **FLEXIBLE)
    formula = "y ~ x + spline(age) + C(dose) + region"
    fit = smf.glm(formula, X.assign(y=y).dropna(), family=FAMILIES[family]).fit(
        tol=1e-12
    )
    found = row[["estimate", "std_error"]].iloc[0]
    np.testing.assert_allclose(found, [fit.params["x"], fit.bse["x"]], rtol=1e-6)


@pytest.mark.parametrize("test", ["classical", "small_sample"])
@pytest.mark.parametrize(
    "design",
    [
        {},
        {"weights": "weight", "clusters": "school", "strata": "stratum"},
        {"fixed_effects": "stratum", "clusters": "stratum", "outcomes": list(FAMILIES)},
        {"offset": "exposure", "joint": False, "treatments": ["x", "diet"]},
        {"effects": "marginal"},
    ],
)
def test_every_family_and_design_gets_the_written_spline(test, design):
    params = {"treatments": "x", "test": test} | design
    params["family"] = {"poisson": "poisson", "gamma": "gamma"}
    data, columns = with_columns(X, spline(X["age"]))
    found = results(X, Y, controls="age", adjustment="flexible", **params)
    assert found["p_value"].notna().all()
    assert_same(found, results(data, Y, controls=columns, **params), rtol=1e-5)


def test_subgroups_get_the_estimates_of_separate_models():
    params = {
        "controls": ["age", "region"],
        "subgroups": "group",
        "effects": "subgroup",
    }
    table = results(X, Y["gaussian"], **params | FLEXIBLE)
    data, columns = with_columns(X.join(Y), spline(X["age"]))
    formula = "gaussian ~ x + region + " + " + ".join(columns)
    expected = [
        smf.ols(formula, own).fit().params["x"] for _, own in data.groupby("group")
    ]
    np.testing.assert_allclose(table["estimate"], expected)


def test_a_tiny_subgroup_shares_the_largest_ones_slopes_and_keeps_its_test():
    data = X.assign(group=np.where(X.index < 8, "tiny", X["group"]), y=Y["gaussian"])
    params = {
        "controls": ["age", "region"],
        "subgroups": "group",
        "effects": "subgroup",
    }
    table = results(data, Y["gaussian"], **params | FLEXIBLE)
    data = data.assign(slopes=data["group"].replace("tiny", "c"))
    fit = smf.ols("y ~ group + group:x + slopes * (spline(age) + region)", data).fit()
    np.testing.assert_allclose(table["estimate"], fit.params.filter(like=":x"))


def test_terms_stay_as_written():
    params = {"controls": Terms("age + I(age**2)"), "treatments": "x"}
    assert_same(results(X, Y, **params | FLEXIBLE), results(X, Y, **params))


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(30, 300), st.sampled_from([None, "group"]))
def test_frequencies_equal_expanded_rows_in_any_order(seed, n, subgroups):
    rng, (data, y) = np.random.default_rng(seed), survey(n, seed)
    data["x"] += data["dose"] * (data["age"] - 40) / 15
    counts, controls = rng.integers(0, 5, n), ["age", "dose", "region"]
    params = FLEXIBLE | {"subgroups": subgroups, "outcomes": "gaussian"}
    table = results(
        data.assign(f=counts), y, frequencies="f", controls=controls, **params
    )
    rows = rng.permutation(data.index.repeat(counts))
    data, y = (own.loc[rows].reset_index(drop=True) for own in (data, y))
    assert_same(table, results(data, y, controls=controls[::-1], **params))


@pytest.mark.parametrize("scale, shift", [(1e-150, 0), (1e150, 0), (-1, 1e6)])
def test_the_units_of_a_control_do_not_matter(scale, shift):
    params = FLEXIBLE | {"controls": ["age", "dose"]}
    data = X.assign(x=X["x"] + X["dose"] * (X["age"] - 40) / 10)
    moved = data.assign(age=X["age"] * scale + shift)
    assert_same(results(moved, Y, **params), results(data, Y, **params))


def test_a_grid_gives_each_specifications_own_results():
    data = X.assign(x=X["x"] + X["dose"] * (X["age"] - 40) / 10)
    options, y = subsets(["age", "dose", "region"]), Y[["gaussian", "binomial"]]
    grid = Multiverse(EValueTester(**FLEXIBLE), {"controls": options})
    each = [results(data, y, controls=own, **FLEXIBLE) for own in options.values()]
    assert_same(grid.fit(data, y).results_, pd.concat(each), rtol=1e-5)


def test_a_plan_can_be_sent_to_a_worker():
    data, y = confounded("u * v", n=500)
    tester = EValueTester(controls=["u", "v", "g"], **FLEXIBLE)
    analysis = tester.fit_transform(data, y[:, 0]).rows
    (plan,) = analysis.found.plans.values()
    (task,), (copy,) = plan.groups, pickle.loads(pickle.dumps(plan)).groups
    for one, other in zip(task.controls.shared, copy.controls.shared, strict=True):
        np.testing.assert_array_equal(one.values, other.values)


@pytest.mark.parametrize("n, added", [(19, 0), (20, 1), (59, 2), (60, 3), (600, 3)])
def test_a_column_is_added_for_every_twenty_rows(n, added):
    assert n_coefficients(X[:n], controls="age") == 3 + added


def test_a_control_that_belongs_to_the_clusters_counts_clusters():
    data = X.assign(town=X.index // 15)
    data["size"] = data.groupby("town")["age"].transform("first")
    assert n_coefficients(data, controls="size", clusters="town") == 3 + 2
    assert n_coefficients(data, controls="age", clusters="town") == 3 + 3


@pytest.mark.parametrize(
    "values, added",
    [
        (np.where(X.index % 10 < 8, 0, X["age"]), 3),
        (np.where(X.index == 0, 1e9, X["age"]), 3),
        (np.resize([0.1 + 0.2, 0.3, 1], 600), 0),
        (np.resize([0.1 + 0.2, 0.3], 600), -1),
    ],
    ids=["mostly zero", "an outlier", "rounding", "constant"],
)
def test_awkward_controls_get_what_their_values_allow(values, added):
    data = X.assign(z=values, x=np.random.default_rng(1).normal(size=600))
    assert n_coefficients(data, controls="z") == 3 + added


def confounded(term, n=3000, **more):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("uvw"))
    data = data.assign(g=rng.choice(list("abc"), n), skewed=np.exp(3 * data["w"]))
    shared = data.eval(term)
    data["x"] = shared + rng.normal(size=n)
    return data.assign(**more), shared.to_numpy()[:, None] + rng.normal(size=(n, 30))


@pytest.mark.parametrize(
    "term, form, name",
    [
        ("u * v / 2", "product", "u by v"),
        ("u * (g == 'b')", "product", "u by g"),
        ("(sqrt(1 + u**2) - 1.35) * (g == 'b') * 2", "product", "u by g"),
        ("2 * w", "finer_spline", "skewed"),
    ],
)
def test_a_term_that_predicts_the_treatment_is_added(term, form, name):
    data, y = confounded(term)
    controls = ["u", "v", "g", "skewed"]
    assert name in forms(data, y[:, 0], controls=controls)[form]
    table = results(data, y, controls=controls, confidence=None, **FLEXIBLE)
    assert abs(table.eval("estimate / std_error").mean()) < 3 / 30**0.5


def test_an_added_product_is_the_usual_one():
    data, y = confounded("u * (g == 'b')")
    row = results(data, y[:, 0], controls=["u", "g"], **FLEXIBLE).iloc[0]
    fit = smf.ols("y ~ x + spline(u) + g + u:g", data.assign(y=y[:, 0])).fit()
    assert row["estimate"] == pytest.approx(fit.params["x"])


@pytest.mark.parametrize("weights", [None, "w"])
def test_wide_products_give_the_usual_estimates_with_one_column_each(weights):
    rng, n = np.random.default_rng(0), 1500
    g, h = rng.integers(6, size=(2, n))
    cells = rng.normal(size=(6, 6))[g, h]
    data = pd.DataFrame({"g": g, "h": h}).astype("category")
    data["x"], data["t"], data["y"] = cells + rng.normal(size=(3, n))
    data["w"] = rng.uniform(1, 5, n) if weights else 1.0
    roles = {"treatments": ["x", "t"], "controls": ["g", "h"], "weights": weights}
    tester = EValueTester(**FLEXIBLE | roles).fit(data, data["y"])
    fit = smf.wls("y ~ x + t + g * h", data, weights=data["w"]).fit()
    np.testing.assert_allclose(tester.results_["estimate"], fit.params[["x", "t"]])
    assert tester.evidence_.details["forms"] == {"predicted": ["g by h"]}
    assert tester.results_["df_denominator"][0] == fit.df_resid + 25 - 2


def test_a_product_that_acts_by_subgroup_does_not_pass_into_the_slopes():
    data, y = confounded("u * (g == 'b')", half=np.arange(3000) % 2)
    y *= np.where(data[["half"]], 1, -1)
    roles = {"controls": ["u", "g"], "subgroups": "half", "effects": "subgroup"}
    table = results(data, y, confidence=None, **roles, **FLEXIBLE)
    z = table.eval("estimate / std_error").groupby(table["subgroup"]).mean()
    assert z.abs().max() < 3 / 30**0.5


@pytest.mark.parametrize("design", [{}, {"clusters": "unit", "fixed_effects": "unit"}])
def test_terms_are_seldom_added_by_chance(design):
    count = 0
    for seed in range(20):
        values = np.random.default_rng(seed).normal(size=(60, 10, 5))
        values = values.cumsum(axis=1) if design else values  # Persistent in units.
        data = pd.DataFrame(values.reshape(600, 5), columns=list("xtuvw"))
        data = data.assign(unit=data.index // 10)
        count += list(forms(data, controls=list("tuvw"), **design)) != ["spline"]
    assert count <= 4  # At a chance of 0.05, more happen once in 390.


@pytest.mark.parametrize("treatment", ["dose * age", "(region == 'east') * (dose > 2)"])
def test_a_treatment_that_two_controls_determine_keeps_its_contrast(treatment):
    data = X.assign(x=X.astype({"dose": float}).eval(treatment, engine="python") * 1.0)
    assert "product" not in forms(data, controls=["age", "dose", "region"])


def test_the_choice_never_depends_on_the_outcome():
    data, y = confounded("u * v", x=np.random.default_rng(1).normal(size=3000))
    assert forms(data, y[:, 0], controls=["u", "v"]) == {"spline": ["u", "v"]}


def test_rare_outcomes_of_the_survey_keep_their_tests_with_subgroups():
    survey = load_nhanes()
    controls = [name for name in survey.controls if name != "sex"]
    roles = {"treatments": survey.treatments, "controls": controls, "subgroups": "sex"}
    y = survey.frame["slow_or_restless"]
    table = results(survey.frame, y, confidence=None, **FLEXIBLE | roles)
    assert set(table["status"]) == {"ok"}


@pytest.mark.parametrize(("factor", "shift"), [(1.8, 32), (-1, 2020), (1e-3, 273.15)])
@pytest.mark.parametrize("subgroups", [None, "half"])
def test_a_control_in_two_units_counts_once(factor, shift, subgroups):
    z, noise, y = np.random.default_rng(0).normal(size=(3, 400))
    data = pd.DataFrame({"x": z**3 + noise, "z": z, "copy": z * factor + shift})
    data["half"] = data.index % 2
    roles = FLEXIBLE | {"subgroups": subgroups, "covariance": "robust"}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "A control was left out")
        twice = EValueTester(controls=["z", "copy"], **roles).fit(data, y).results_
    assert_same(twice, EValueTester(controls="z", **roles).fit(data, y).results_)


@pytest.mark.parametrize("code", [1e12, -1e30, 9e307])
@pytest.mark.parametrize("count", [1, 150])
def test_a_huge_code_in_a_control_leaves_the_other_rows_adjusted(code, count):
    rng = np.random.default_rng(0)
    age = rng.normal(size=1000)
    data = pd.DataFrame({"age": age, "x": age + rng.normal(size=1000)})
    data["y"], data["coded"] = age + rng.normal(size=1000), data.index < count
    data.loc[data["coded"], "y"] = rng.normal(size=count)
    data["known"] = data["age"].mask(data["coded"], 0)
    data["age"] = data["age"].mask(data["coded"], code)
    found = results(data, data["y"], controls="age", **FLEXIBLE)
    expected = smf.ols("y ~ x + known + coded", data).fit()
    gap = found["estimate"].item() - expected.params["x"]
    assert abs(gap) < expected.bse["x"] / 4  # Unadjusted, it is over 10 errors.


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("seed", range(4))
def test_a_stretch_of_a_spline_with_no_events_leaves_the_test_of_the_rest(family, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=100), "age": np.arange(100)})
    old = data["age"] >= 50
    data["y"] = old * rng.binomial(1, 0.5, 100)
    data.loc[50, "y"] = 1
    found = results(data, data["y"], controls="age", family=family, **FLEXIBLE)
    # A spline that vanishes above the median fits the young exactly.
    basis = np.c_[np.ones(100), spline(data["age"])][old]
    controls = linalg.orth(basis, 1e-9)
    full, null = (
        sm.GLM(data["y"][old], W, getattr(sm.families, family.title())()).fit()
        for W in (np.c_[controls, data["x"][old]], controls)
    )
    assert found["status"].item() == "ok"
    assert found["statistic"].item() == pytest.approx(null.deviance - full.deviance)


def test_an_outcome_that_only_the_old_have_is_always_tested():
    rng = np.random.default_rng(0)
    for _ in range(25):  # Rows lie at every distance from the knots.
        data = pd.DataFrame({"x": rng.normal(size=400), "age": rng.random(400)})
        y = (data["age"].to_numpy() > 0.55) & (rng.random(400) < 0.3)
        found = results(data, y, controls="age", confidence=None, **FLEXIBLE)
        assert found["status"].item() == "ok"


def test_outcomes_with_a_handful_of_events_never_stop_the_analysis():
    rng = np.random.default_rng(0)
    data, y = pd.DataFrame(rng.normal(size=(100, 3))), rng.random((100, 60)) < 0.06
    table = make_analysis([0], [1, 2], confidence=None).fit(data, y)[-1].results_
    assert (table["status"] == "fit_failed").mean() < 0.05
    assert not table["rejected"].any()
