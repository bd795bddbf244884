"""MultipleImputation: Rubin's rules against R, and how it composes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, assert_same, results
from scipy import stats
from sklearn.base import clone
from sklearn.compose import make_column_selector
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skeval
from skeval import EValueTester, MultipleImputation, Multiverse, Pool, make_roles
from skeval.exceptions import InputError, StatusWarning

STORED = pd.read_csv(DATA / "r_imputations.csv").set_index(["case", "treatment"])
MODEL = {"treatments": ["x", "f"], "controls": ["z", "g"]}
POOLED = ["estimate", "std_error", "statistic", "df_denominator", "missing_information"]


@pytest.fixture(scope="module")
def data():
    return pd.read_csv(DATA / "r_data.csv")


@pytest.fixture(scope="module")
def long(data):
    """Return five imputations by R's mice, one below another."""
    values, parts = pd.read_csv(DATA / "r_imputed_values.csv"), []
    for number, own in values.groupby(".imp"):
        parts.append(data.assign(imp=number))
        for name in "xfz":
            parts[-1].loc[own[".id"] - 1, name] = own[name].to_numpy()
    return pd.concat(parts)


def pooled(long, outcomes="normal", **options):
    tester = EValueTester(**MODEL | options)
    return MultipleImputation(tester, by="imp").fit(long, long[outcomes])


def each(long, outcomes="normal", **options):
    return [
        results(own, own[outcomes], **MODEL | options) for _, own in long.groupby("imp")
    ]


@pytest.mark.parametrize(
    ("case", "outcome"), [("linear", "normal"), ("logistic", "binary")]
)
def test_pool_and_d1_give_the_numbers_of_mice(long, case, outcome):
    fitted, stored = pooled(long, outcome, interval="ordinary"), STORED.loc[case]
    table = fitted.results_.set_index("treatment")
    assert_same(
        table.loc["x"].astype(object)[POOLED].astype(float), stored.loc["x"], POOLED
    )
    assert_same(table.loc[["f"]], stored.loc[["f"]], ["statistic", "df_denominator"])
    expected = stats.f.sf(table["statistic"], table["df"], table["df_denominator"])
    np.testing.assert_allclose(table["p_value"], expected)
    np.testing.assert_allclose(
        table["e_value"], skeval.MixtureCalibrator().calibrate(expected)
    )
    levels = stored.loc[["fb", "fc"]]
    reach = stats.t.isf(0.025, levels["df_denominator"]) * levels["std_error"]
    levels = levels.assign(ci_high=levels["estimate"] + reach)
    assert_same(fitted.contrasts_, levels, ["estimate", "std_error", "ci_high"])


def test_plausible_values_with_replicates_give_the_numbers_of_mitools(data):
    factors = pd.read_csv(DATA / "r_replicate_factors.csv").iloc[data["school"] - 1]
    X = data.join(factors.set_axis(data.index).mul(data["w"], axis=0))
    values = {f"pv{k}": data.normal + np.sin(k * data.index**2) for k in range(1, 5)}
    y = pd.DataFrame(values).assign(count=data["count"])
    weights = skeval.ReplicateWeights(
        "w", make_column_selector("^fay"), method="fay", rho=0.3
    )
    tester = EValueTester(treatments="x", controls="z", weights=weights)
    imputed = MultipleImputation(tester, plausible_values={"score": list(values)})
    table, stored = imputed.fit(X, y).results_, STORED.loc["plausible"]
    assert table["outcome"].tolist() == ["score", "count"]
    assert_same(table[:1], stored, POOLED[:3])
    # mitools takes the data's degrees of freedom to be infinite, unless it is told.
    plain = tester.fit(X, y["count"]).results_
    complete, share = (
        plain["df_denominator"][0],
        (3 / stored.df_denominator.item()) ** 0.5,
    )
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    expected = 1 / (1 / stored["df_denominator"].item() + 1 / observed)
    assert table["df_denominator"][0] == pytest.approx(expected)
    assert_same(table[1:], plain)  # It has no imputed value, and keeps its test.
    assert table["missing_information"][1] == 0
    assert 0 < abs(imputed.correlation(X, y).iloc[0, 1]) < 1


def test_plausible_values_can_be_a_treatment(data):
    X = data.assign(a=data.x + np.sin(data.index), b=data.x + np.cos(data.index))
    tester = EValueTester(treatments="skill")
    imputed = MultipleImputation(tester, plausible_values={"skill": ["a", "b"]})
    both = results(X, X.normal, treatments=["a", "b"], joint=False)
    total = np.mean(both.std_error**2) + 1.5 * both.estimate.var()
    assert imputed.fit(X, X["normal"]).results_.std_error[0] ** 2 == pytest.approx(
        total
    )


def test_the_small_sample_errors_keep_each_imputations_correction(long):
    options = {"treatments": "x", "test": "small_sample"}
    table = pooled(long, "binary", **options).results_
    own = pd.concat(each(long, "binary", **options))
    assert (own["statistic"] > 1).all()
    within = np.mean(own["estimate"] ** 2 / own["statistic"])
    assert within != pytest.approx(np.mean(own["std_error"] ** 2), rel=1e-3)
    assert table.std_error[0] ** 2 == pytest.approx(within + 1.2 * own.estimate.var())


def test_nearly_equal_imputations_keep_a_factors_small_sample_test(data):
    nudged = data.assign(imp=2, z=data["z"] + 1e-6 * data["x"] ** 2)
    long = pd.concat(
        [data.assign(imp=1), nudged, nudged.assign(imp=3), nudged.assign(imp=4)]
    )
    options = {"clusters": "school", "test": "small_sample", "interval": "ordinary"}
    long["y"] = long["normal"] + 0.5 * (long["f"] == "b")
    fitted = pooled(long, "y", **options)
    first = long[long["imp"] == 1]
    plain = EValueTester(**MODEL | options).fit(first, first["y"])
    assert fitted.results_["test"][1] == "rubin_corrected"
    assert fitted.results_.p_value[1] == pytest.approx(
        plain.results_.p_value[1], rel=1e-3
    )
    widths = (own.contrasts_.eval("ci_high - ci_low") for own in (fitted, plain))
    np.testing.assert_allclose(*widths, rtol=1e-3)


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"clusters": "school"},
        {"clusters": "school", "strata": "area"},
        {"strata": "area"},
    ],
)
def test_the_influences_add_up_to_rubins_variance(long, design):
    long = long.assign(area=long["school"] % 4)
    options = {"covariance": "robust", "treatments": "x"} | design
    imputed = MultipleImputation(EValueTester(**MODEL | options), by="imp")
    frame, found = imputed.fit_transform(long, long["normal"]), []
    frame.rows.visit(found.append)
    (own,), row = found, imputed.results_.iloc[0]
    values = own.values[0] * own.scale
    assert own.estimates[0] * own.scale == pytest.approx(row["estimate"])
    # The sandwich has a factor n / (n - 1) besides.
    assert values @ own.units.signed(values) == pytest.approx(
        row.std_error**2, rel=0.03
    )
    between = pd.concat(each(long, **options))["estimate"].var()
    assert values[-5:] @ values[-5:] == pytest.approx(1.2 * between)


def test_a_grid_is_pooled_and_its_choices_are_tested(long, monkeypatch):
    grid = {"weights": ["w", None], "controls": [["g"], ["g", "z"]]}
    multiverse = Multiverse(EValueTester(treatments="x", clusters="school"), grid)
    pipe = make_pipeline(MultipleImputation(multiverse, by="imp"), Pool())
    imputed, pool = pipe.fit(long, long["normal"])
    table = imputed.results_
    single = pooled(long, treatments="x", clusters="school").results_
    assert_same(table[3:], single, POOLED)
    total = imputed.correlation(long, long["normal"]).to_numpy().sum()
    # A row with fewer degrees of freedom than the sum adds the t that has its p-value.
    t = stats.t.isf(table["p_value"] / 2, pool.results_["df_denominator"][0])
    t = np.minimum(t, np.sqrt(table["statistic"]))
    assert pool.results_["statistic"][0] == pytest.approx(t.sum() ** 2 / total)
    assert imputed.describe()["n_specifications"].tolist() == [4]
    shifts = imputed.sensitivity(long, long["normal"]).dropna(subset="std_error")
    assert shifts["choice"].tolist() == ["weights", "controls"]
    monkeypatch.setattr("skeval._testers.imputation._INFLUENCE_CELLS", 1000)
    assert_same(
        clone(pipe).fit(long, long.normal)[1].results_, pool.results_, ["statistic"]
    )


def test_a_shift_has_the_degrees_of_freedom_of_its_imputations(long):
    grid = Multiverse(EValueTester(treatments="x"), {"controls": [[], ["z"]]})
    each = [
        grid.fit(own, own["normal"]).results_["estimate"].diff()[1]
        for _, own in long.groupby("imp")
    ]
    imputed = MultipleImputation(grid, by="imp").fit(long, long["normal"])
    shift = imputed.sensitivity(long, long["normal"]).iloc[1]
    complete, error = len(long) / 5 - 1, shift["std_error"]
    for _ in range(10):  # Undo the widening, which depends on the degrees of freedom.
        share = (1 + 1 / 5) * np.var(each, ddof=1) / error**2
        observed = (complete + 1) / (complete + 3) * complete * (1 - share)
        df = 1 / (share**2 / 4 + 1 / observed)
        error = shift["std_error"] * stats.norm.isf(0.025) / stats.t.isf(0.025, df)
    expected = 2 * stats.t.sf(abs(shift["shift"]) / error, df)
    assert shift["p_value"] == pytest.approx(expected, rel=0.02)


def test_rows_and_clusters_share_the_imputations_deviations(long):
    multiverse = Multiverse(
        EValueTester(treatments="x"), {"clusters": [None, "school"]}
    )
    imputed = MultipleImputation(multiverse, by="imp").fit(long, long["normal"])
    assert 0.99 < imputed.correlation(long, long["normal"]).iloc[0, 1] <= 1


def test_the_original_rows_and_the_stacking_do_not_matter(data, long):
    expected = pooled(long, weights="w").results_
    mixed = pd.concat([data.assign(imp=0, x=np.nan), long, data.assign(imp=np.nan)])
    mixed = mixed.sort_index(kind="stable")
    imputed = MultipleImputation(EValueTester(**MODEL), by="imp")
    imputed.fit(mixed, mixed["normal"], sample_weight=mixed["w"].to_numpy())
    pd.testing.assert_frame_equal(imputed.results_, expected)


def test_intervals_at_another_level_are_those_of_a_fit_at_it(long):
    options = {"treatments": ["x", "log_time"], "controls": "g", "joint": False}
    ends = pooled(long, **options).confidence_intervals(long, long["normal"], 0.8)
    expected = pooled(long, confidence=0.8, **options).results_
    assert_same(ends, expected, ["ci_low", "ci_high"])
    row = expected.iloc[0]
    p = 2 * stats.t.sf((row.ci_high - row.estimate) / row.std_error, row.df_denominator)
    assert skeval.MixtureCalibrator().calibrate([p]) == pytest.approx(5)


def test_a_hypothesis_that_one_imputation_cannot_test_has_no_test(long):
    faulty = long.assign(x=long["x"].where(long["imp"] != 3, 1.0))
    with pytest.warns(StatusWarning, match="not_estimable, 1 of 2") as heard:
        table = pooled(faulty).results_
    assert sum(w.category is StatusWarning for w in heard) == 1
    assert table["status"].tolist() == ["not_estimable", "ok"]
    assert table.loc[0, ["estimate", "e_value", "missing_information"]].isna().all()


@pytest.mark.parametrize("controls", ["z", "g"])  # Only z differs by imputation.
@pytest.mark.parametrize(
    "effects", [None, ["average", "heterogeneity"], "heterogeneity"]
)
def test_a_treatment_whose_second_level_differs_has_no_test(long, controls, effects):
    second = np.where(long["imp"] == 3, "c", "b")
    data = long.assign(arm=np.where(long.index % 2, second, "a"), half=long.index < 99)
    model = {"treatments": "arm", "controls": controls, "effects": effects}
    model["subgroups"] = effects and "half"
    with pytest.warns(StatusWarning, match="not_estimable"):
        table = pooled(data, **model).results_
    assert (table["status"] == "not_estimable").all()
    assert table[["estimate", "e_value"]].isna().all(axis=None)
    assert (pooled(data[data["imp"] != 3], **model).results_["status"] == "ok").all()


def test_only_the_outcome_whose_second_level_differs_loses_its_test():
    rng, late = np.random.default_rng(0), np.arange(300) >= 200
    arm, y = np.tile(["a", "b", "c"], 100), pd.Series(rng.normal(size=300))
    outcomes = pd.DataFrame(
        {
            "b": y.mask(late | (arm == "c")),
            "c": y.mask(late | (arm == "b")),
            "late": y.where(late),
        }
    )
    data = pd.concat(
        outcomes.assign(
            imp=at,
            z=rng.normal(size=300),
            arm=np.where(late & (arm != "a"), second, arm),
        )
        for at, second in enumerate("bbc")
    )
    tester = MultipleImputation(EValueTester(treatments="arm", controls="z"), by="imp")
    with pytest.warns(StatusWarning, match="not_estimable"):
        table = tester.fit(data, data[list(outcomes)]).results_
    assert table["status"].tolist() == ["ok", "ok", "not_estimable"]


@pytest.mark.parametrize("selector", ["AdaptiveEBH", "MaxT", "ClosedEBH", "BY"])
def test_the_recipe_takes_it_as_its_first_step(data, selector, tmp_path):
    gaps = data.assign(z=data["z"].mask(data.index % 3 == 0))
    pipe = skeval.make_analysis(["x", "f"], "z", subgroups="g")
    pipe.set_params(
        test=MultipleImputation(pipe["test"], n_imputations=3, random_state=0),
        select=getattr(skeval, selector)(),
    )
    select = pipe.fit(gaps, gaps["normal"])[-1]
    assert select.rejected_[0]
    assert select.results_["n_obs"].eq(400).all()
    assert "z (134 rows) were imputed 3 times" in select.methods()
    assert "Barnard, J." in select.methods()
    assert "Pooled over 3 imputations" in str(select.summary())
    assert data["normal"].to_numpy()[:4].tobytes() not in pickle.dumps(pipe)
    pipe[0].evidence_.save(tmp_path / "saved.csv")
    loaded = skeval.Evidence.load(tmp_path / "saved.csv")
    assert_same(loaded.results, pipe[0].results_, POOLED)


def test_make_roles_can_stand_inside_or_before_it(data):
    gaps = data.assign(z=data["z"].mask(data.index % 3 == 0))
    options = {"n_imputations": 3, "random_state": 0}
    roles, tester = make_roles("x", "z"), EValueTester()
    inside = MultipleImputation(make_pipeline(roles, tester), **options)
    before = make_pipeline(roles, MultipleImputation(tester, **options))
    plain = MultipleImputation(EValueTester(treatments="x", controls="z"), **options)
    expected = plain.fit(gaps, gaps["normal"]).results_
    assert_same(inside.fit(gaps, gaps["normal"]).results_, expected)
    assert_same(before.fit(gaps, gaps["normal"])[-1].results_, expected)


def test_pool_keeps_the_testers_calibrator(long):
    tester = EValueTester(skeval.NormalCalibrator(), treatments="x", controls="z")
    pipe = make_pipeline(MultipleImputation(tester, by="imp"), Pool())
    table = pipe.fit(long, long["normal"])[-1].results_
    expected = skeval.NormalCalibrator().calibrate(table["p_value"])
    np.testing.assert_allclose(table["e_value"], expected)


def test_a_step_that_writes_to_its_input_changes_no_data(data):
    def double(frame):
        frame["x"] *= 2
        return frame

    X, y = data.copy(), pd.DataFrame({"a": data["normal"], "b": data["normal"]})
    pipe = make_pipeline(FunctionTransformer(double), EValueTester(treatments="x"))
    imputed = MultipleImputation(pipe, plausible_values={"normal": ["a", "b"]})
    expected = results(data.assign(x=data["x"] * 2), data["normal"], treatments="x")
    assert_same(imputed.fit(X, y).results_, expected)
    pd.testing.assert_frame_equal(X, data)


def test_complete_data_keep_their_own_results(data):
    pipe = make_pipeline(MultipleImputation(EValueTester(**MODEL)), skeval.MaxT())
    table = pipe.fit(data, data["binary"])[0].results_
    expected = results(data, data["binary"], **MODEL).assign(missing_information=0.0)
    pd.testing.assert_frame_equal(table, expected)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d[1:], {}, "'imp' have different lengths: 1 has 399"),
        (lambda d: d[d.imp == 1], {}, "'imp' must number two or more"),
        (lambda d: d.sample(frac=1, random_state=0), {}, "Sort by 'imp'"),
        (None, {"by": "imputation"}, "closest name is 'imp'"),
        (None, {"imputer": "passthrough"}, "Leave imputer out"),
        (None, {"by": None, "n_imputations": 1}, "n_imputations must be"),
        (None, {"plausible_values": ["x"]}, "must be a dict"),
        (None, {"plausible_values": {"s": ["x", "z"]}}, "2 columns, where 5"),
        (None, {"by": None, "plausible_values": {"g": ["x", "z"]}}, "column 'g'"),
        (None, {"by": None, "plausible_values": {"s": ["x", "pv"]}}, "names 'x'|'pv'"),
        (None, {"estimator": skeval.make_analysis("x")}, "wrap the first step"),
        (None, {"estimator__strategy": skeval.SoftRank()}, "SoftRank cannot use"),
    ],
)
def test_what_cannot_be_valid_is_refused(long, change, options, message):
    long = change(long) if change else long
    imputed = MultipleImputation(EValueTester(**MODEL), by="imp").set_params(**options)
    with pytest.raises(InputError, match=message):
        imputed.fit(long, long["normal"])
