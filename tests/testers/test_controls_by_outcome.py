"""An outcome can have controls of its own, such as its baseline."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same, results, survey

from skeval import Choice, EValueTester, Multiverse, Terms, make_analysis, make_roles
from skeval.exceptions import InputError

X, Y = survey(200)
NOISE = np.random.default_rng(3).normal(size=(200, 2))
Y = Y[["gaussian", "binomial"]]
X = X.join((Y + NOISE).add_suffix("_before"))
X.loc[:9, "gaussian_before"] = np.nan
BASELINES = {name: f"{name}_before" for name in Y}


def one_by_one(**options):
    tables = [
        results(X, Y[name], treatments="x", controls=["age", own], **options)
        for name, own in BASELINES.items()
    ]
    return pd.concat(tables)


def test_each_outcome_has_its_own_controls_and_rows():
    table = results(X, Y, treatments="x", controls=["age", BASELINES])
    assert table["n_obs"].tolist() == [190, 200]
    for row, model in (0, sm.OLS), (1, sm.Logit):
        name = Y.columns[row]
        W = sm.add_constant(X[["x", "age", BASELINES[name]]])
        fit = model(Y[name], W, missing="drop").fit(disp=0)
        found = table.loc[row, ["estimate", "std_error"]].to_numpy(float)
        np.testing.assert_allclose(found, [fit.params["x"], fit.bse["x"]], rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"adjustment": "flexible", "test": "small_sample"}, {"subgroups": "region"}],
)
def test_they_are_ordinary_controls_in_every_other_way(options):
    table = results(X, Y, treatments="x", controls=["age", BASELINES], **options)
    assert_same(table, one_by_one(**options))


def test_make_roles_and_grids_take_them():
    frame = make_roles("x", ["age", BASELINES]).fit_transform(X)
    assert_same(results(frame, Y), one_by_one())
    grid = {"baseline": Choice({"without": {}, "with": {"controls": BASELINES}})}
    table = Multiverse(EValueTester(treatments="x", controls="age"), grid).fit(X, Y)
    assert_same(table.results_[2:], one_by_one())


def test_an_own_product_is_coded_for_each_specifications_shared_controls():
    own = {"gaussian": Terms("region:age")}
    sets = [["age", own], [own]]  # Without age, each region needs its own slope.
    grid = Multiverse(EValueTester(treatments="x"), {"controls": sets}).fit(X, Y)
    alone = [results(X, Y, treatments="x", controls=controls) for controls in sets]
    assert_same(grid.results_, pd.concat(alone))


def test_many_outcomes_equal_separate_fits():
    before, noise = np.random.default_rng(0).normal(size=(2, 200, 12))
    y = pd.DataFrame(before + noise).add_prefix("m")
    data = pd.DataFrame(before).add_prefix("before m").assign(x=X["x"])
    pipe = make_analysis("x", {name: f"before {name}" for name in y}).fit(data, y)
    alone = [make_analysis("x", f"before {n}")[0].fit(data, y[n]).results_ for n in y]
    assert_same(pipe[0].results_, pd.concat(alone))


def test_they_are_not_treatments_by_default():
    table = results(X[["x", *BASELINES.values()]], Y, controls=BASELINES)
    assert table["treatment"].tolist() == ["x", "x"]


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ({"gausian": "age"}, "'gausian'"),
        ({"gaussian": "before"}, "'before'"),
        ({"gaussian": "gaussian"}, "is an outcome and also a control"),
    ],
)
def test_mistakes_are_named(controls, message):
    with pytest.raises(InputError, match=message):
        results(X.join(Y), Y, treatments="x", controls=controls)
