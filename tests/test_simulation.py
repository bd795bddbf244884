"""Simulated data, studies, and the error rates that they show."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import results
from scipy import stats
from sklearn.pipeline import make_pipeline

import skeval
from skeval import EValueTester
from skeval.datasets import make_multiverse
from skeval.exceptions import InputError
from skeval.simulation import run_study


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_truth_is_what_a_large_sample_estimates(family):
    X, y, truth = make_multiverse(
        20_000,
        effects=[[[0.6, -0.2], [0.3, 0.3]], [[0, 0.4], [0, 0]]],
        subgroup_shares=[1, 3],
        family=family,
        correlation=-0.1,
        outcome_correlation=0.5,
        missing_rate=0.1,
        random_state=0,
    )
    table = results(X, y, family=family).merge(truth)
    assert len(table) == 12
    assert (
        abs(table["estimate"] - table["coefficient"]) < 4 * table["std_error"]
    ).all()
    assert table["non_null"][:4].tolist() == [False, True, True, True]
    assert X.iloc[:, 0].corr(X.iloc[:, 3]) == pytest.approx(-0.1, abs=0.03)
    assert y.isna().mean().tolist() == pytest.approx([0.1, 0.1], abs=0.01)


def test_study_scores_against_the_truth():
    def make_data(random_state):
        X, y, truth = make_multiverse(
            500, effects=[[1, 1, 1, 0, 0, 0]], random_state=random_state
        )
        return X, y, truth.assign(non_null=[True, True, False, True, True, False])

    estimators = {"flat": make_pipeline(EValueTester(), skeval.EBH(1e-6))}
    row = run_study(make_data, estimators, n_repeats=3, random_state=0).iloc[0]
    assert row[["power", "fdr", "type_i_error"]].tolist() == pytest.approx(
        [0.5, 1 / 3, 0.5]
    )
    assert row[["discoveries", "power_se", "warned"]].tolist() == [3, 0, 0]
    each = run_study(
        make_data, estimators, n_repeats=3, random_state=0, per_hypothesis=True
    )
    assert each["rejection_rate"].tolist() == [1, 1, 1, 0, 0, 0]
    assert each.query("non_null")["mean_log_e"].mean() == pytest.approx(
        row["mean_log_e"]
    )
    with pytest.raises(InputError, match="truth lacks"):
        run_study(
            lambda random_state: (*make_data(0)[:2], make_data(0)[2][1:]), estimators
        )


def test_study_power_is_that_of_the_t_test():
    data = partial(make_multiverse, 400, effects=np.full((20, 1), 0.16), n_controls=0)
    row = run_study(
        data, {"e": EValueTester(confidence=None)}, n_repeats=60, random_state=0
    ).iloc[0]
    power = stats.nct(398, 0.16 * np.sqrt(399)).sf(stats.t(398).isf(0.00105564 / 2))
    assert abs(row["power"] - power) < 3 * row["power_se"] < 0.06


STRATEGIES = {
    "mixture": skeval.MixtureCalibrator(),
    "normal": skeval.NormalCalibrator(2.0),
    "universal": skeval.UniversalMixture(),
    "split": skeval.UniversalSplit(1, random_state=0),
    "score": skeval.SoftRank(19, random_state=0),
    "ratio": skeval.SoftRank(19, "likelihood_ratio", random_state=0),
}


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_type_i_error_beside_effects_in_other_subgroups(family):
    tables = []
    for seed in range(12):
        X, y, truth = make_multiverse(
            400,
            effects=[[[0.9, -0.3], [0, 0.8]]] * 10,
            subgroup_shares=[1, 3],
            n_controls=1,
            family=family,
            random_state=seed,
        )
        table = skeval.compare_strategies(
            EValueTester(confidence=None), STRATEGIES, X, y
        )
        tables.append(table.merge(truth).query("not non_null"))
    for (name, _), rows in pd.concat(tables).groupby(["strategy", "effect"]):
        assert len(rows) == 120
        assert (rows["e_value"] >= 5).sum() <= stats.binom(120, 0.2).isf(0.01), name
        assert rows["e_value"].mean() <= 1 + 3 * rows["e_value"].sem(), name


def test_weights_and_clusters_restore_the_false_discovery_rate():
    def make_data(random_state):
        rng, school = np.random.default_rng(random_state), np.arange(1500) // 10
        X = pd.DataFrame({"x": rng.normal(size=150)[school], "school": school})
        X["w"] = rng.uniform(1, 3, 1500)
        y = pd.DataFrame(rng.normal(size=(150, 4))[school] + rng.normal(size=(1500, 4)))
        return (
            X,
            y,
            pd.DataFrame({"outcome": range(4), "treatment": "x", "non_null": False}),
        )

    estimators = {
        name: skeval.BY(tester=EValueTester(treatments="x", confidence=None, **roles))
        for name, roles in {
            "plain": {},
            "survey": {"clusters": "school", "weights": "w"},
        }.items()
    }
    plain, survey = run_study(
        make_data, estimators, n_repeats=100, random_state=0
    ).itertuples()
    assert plain.fdr > 0.4
    assert survey.fdr <= 0.05 + 2 * survey.fdr_se
