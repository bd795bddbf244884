"""Curves of many specifications and of mixed units, and the plot of sensitivity."""

import numpy as np
import pandas as pd
import pytest
from drawn import points, segments, table_of, words
from helpers import survey
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from skeval import BH, EValueTester, Multiverse, Pool, subsets
from skeval.exceptions import InputError, SkevalWarning
from skeval.plotting import ForestDisplay, SensitivityDisplay, SpecificationCurveDisplay

X, Y = survey(300)
Y = Y[["gaussian", "binomial"]]


@pytest.fixture(scope="module")
def pipe():
    grid = {
        "controls": subsets(["region", "age"]),
        "subset": {"all": None, "young": lambda d: d["age"] < 40},
    }
    multiverse = Multiverse(EValueTester(treatments="x", confidence=None), grid)
    return make_pipeline(multiverse, Pool(), BH()).fit(X, Y)


@pytest.mark.parametrize("size", [10, 200])
def test_the_curve_marks_the_significant(size):
    p_values = np.resize([0.05, 0.049, 0.001], size)
    table = table_of(range(size), treatment="x", p_value=p_values)
    display = SpecificationCurveDisplay(table).plot()
    assert_allclose(
        points(display.ax_, "significant")[:, 0], np.flatnonzero(p_values < 0.05)
    )
    assert words(display.legend_.get_texts()) == ["p < 0.05", "not significant"]
    display = SpecificationCurveDisplay(table.assign(rejected=p_values < 0.01)).plot()
    assert_allclose(points(display.ax_, "significant")[:, 0], range(1, size, 3))
    assert words(display.legend_.get_texts())[:2] == [
        "discovery",
        "p < 0.05, not selected",
    ]


def test_many_specifications_are_drawn_in_groups():
    rng = np.random.default_rng(0)
    option = rng.choice(["p", "q"], 6000)
    estimate = rng.normal(option == "q")
    widths = rng.uniform(1, 3, 6000)
    table = table_of(estimate, treatment="x", param_a=option, ci_high=estimate + widths)
    table["p_value"] = np.where(estimate > widths, 0.01, 0.5)
    above, below = SpecificationCurveDisplay(table).plot().axes_
    table = table.sort_values("estimate")
    assert_allclose(points(above, "estimates")[:, 1], table["estimate"])
    groups = np.arange(6000) // 100
    band = [(bar.get_y(), bar.get_y() + bar.get_height()) for bar in above.patches]
    assert_allclose(band, table[["ci_low", "ci_high"]].groupby(groups).median())

    ticks, significant = words(below.get_yticklabels()), table["p_value"] < 0.05
    assert ticks[:2] == ["all", "a"]
    for gid, own in (("significant", significant), ("other", ~significant)):
        bars = [bar.get_data() for bar in below.patches if bar.get_gid() == gid]
        for name, (tops, _, bases) in zip(["all", *ticks[2:]], bars, strict=True):
            has = own & (table["param_a"].eq(name) | (name == "all"))
            assert_allclose(
                (bases - tops) / 0.84, has.groupby(groups).mean(), atol=1e-12
            )


@pytest.mark.parametrize("size", [100, 1000])
def test_a_few_wild_estimates_do_not_flatten_the_curve(size):
    table = table_of([*np.linspace(0, 1, size), 500, np.nan], treatment="x")
    above, below = SpecificationCurveDisplay(table).plot().axes_
    assert above.get_ylim()[1] < 2
    assert ForestDisplay(table[-60:]).plot().ax_.get_xlim()[1] > 500
    assert_allclose(points(above, "estimate_arrow"), [[size, above.get_ylim()[1]]])
    assert "1 with no estimate" in below.get_xlabel()


def test_mixed_units_warn_until_they_are_standardized():
    table = table_of([0.1, 0.2, 30, 10], treatment="x", param_unit=list("ggkk"))
    table = table.assign(std_error=[0.1, 0.1, 10, 10], n_obs=50)
    display = SpecificationCurveDisplay(
        table.assign(standardized=[0.1, 0.2, 0.3, 0.05])
    )
    with pytest.warns(SkevalWarning, match="100-fold with the choice of 'unit'"):
        display.plot()
    display.plot(standardize=True)
    ax = display.plot(standardize="sd").ax_
    assert ax.get_ylabel() == "standardized estimate"
    assert_allclose(points(ax, "other")[:, 1], [0.05, 0.1, 0.2, 0.3])
    assert_allclose(segments(ax)[0, :, 1], [0.0475, 0.0525])
    with pytest.raises(InputError, match="effects='marginal'"):
        SpecificationCurveDisplay(table).plot(standardize="sd")
    partly = table.assign(standardized=[0.1, 0.2, 0.3, np.nan])
    with pytest.warns(SkevalWarning, match="1 row has no standardized"):
        SpecificationCurveDisplay(partly).plot(standardize="sd")
    # A hundred times the rows explain a tenth of the standard error.
    SpecificationCurveDisplay(
        table.assign(std_error=[1, 1, 10, 10], n_obs=[5000, 5000, 50, 50])
    ).plot()


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(
    ("label", "column"), [("reference", "treatment"), ("event", "outcome")]
)
def test_the_curve_warns_of_estimates_that_compare_different_levels(
    label, column, standardize
):
    table = table_of([1, -1, np.nan], treatment="x", std_error=0.2)
    table[label] = ["a", "b", "c"]  # The last has no estimate, and so is not drawn.
    with pytest.warns(SkevalWarning, match=f"the {label} is 'a' or 'b'. Neither"):
        SpecificationCurveDisplay(table).plot(standardize=standardize)
    # Each column may have a level of its own.
    table[column] = ["u", "v", "v"]
    SpecificationCurveDisplay(table).plot(standardize=standardize)


def test_marginal_effects_are_no_ratios():
    table = table_of(
        [1, 0.2], treatment="x", effect=["average", "marginal"], link="logit"
    )
    _, second = ForestDisplay(table).plot().axes_
    curve = SpecificationCurveDisplay(table).plot(effect="marginal").ax_
    assert second.get_xlabel() == curve.get_ylabel() == "marginal effect"
    assert_allclose([points(second, "other")[0, 0], points(curve, "other")[0, 1]], 0.2)


def test_the_forest_shows_hazard_ratios_and_classes():
    frame = X.assign(time=np.random.default_rng(0).exponential(size=len(X)))
    cox = EValueTester(treatments="x", durations="time").fit(frame, Y["binomial"])
    ax = ForestDisplay.from_estimator(cox).ax_
    assert (ax.get_xlabel(), ax.get_xscale()) == ("hazard ratio", "log")
    classes = EValueTester(treatments="x").fit(X, X["diet"])
    ax = ForestDisplay.from_estimator(classes).ax_
    assert words(ax.get_yticklabels()) == ["x", "meat vs fish", "vegan vs fish"]
    assert_allclose(points(ax, "level")[:, 0], np.exp(classes.contrasts_["estimate"]))
    classes.set_params(treatments="region").fit(X, X["diet"])
    labels = words(ForestDisplay.from_estimator(classes).ax_.get_yticklabels())
    assert labels[2] == "north vs east, vegan vs fish"


def test_sensitivity_draws_shifts_and_shares_largest_first(pipe):
    display = SensitivityDisplay.from_estimator(pipe, X, Y, labels={"age": "Age"})
    table = pipe[0].sensitivity(X, Y).query("outcome == 'binomial' and option != 'all'")
    table = pd.concat([table[:-1].sort_values("share", ascending=False), table[-1:]])
    left, right = display.axes_[2:]
    names = {
        "age": "Age added",
        "region": "region added",
        "subset": "subset: young vs all",
    }
    assert words(left.get_yticklabels()) == [names.get(c, c) for c in table["choice"]]
    assert left.get_xlabel().startswith("shift in the log odds ratio")
    assert_allclose([bar.get_width() for bar in right.containers[0]], table["share"])
    expected = np.c_[table["shift"], range(4)]
    assert_allclose(points(left, "significant"), expected[table["p_value"] < 0.05])
    assert_allclose(points(left, "other"), expected[table["p_value"] >= 0.05])
    bars = segments(left)[np.argsort(segments(left)[:, 0, 1])]
    assert_allclose(np.ptp(bars[..., 0], axis=1), 2 * 1.96 * table["std_error"][:-1])


def test_sensitivity_without_data_has_no_intervals(pipe):
    evidence = pipe[0].evidence_
    display = SensitivityDisplay.from_estimator(evidence, outcome="gaussian")
    assert (len(display.axes_), len(segments(display.ax_))) == (2, 0)
    with pytest.raises(InputError, match="Leave out X and y"):
        SensitivityDisplay.from_estimator(evidence, X, Y)
    with pytest.raises(InputError, match="table from sensitivity"):
        SensitivityDisplay(evidence.results).plot()
