"""merge_evidence(how="estimate"), against statsmodels' fits of each cohort."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, NUMBERS, assert_same, dummies, reference_fit, survey
from scipy import stats

from skeval import (
    AnytimeValid,
    ClosedBY,
    EValueTester,
    Evidence,
    Multiverse,
    PowerCalibrator,
    UniversalMixture,
    merge_evidence,
)
from skeval.exceptions import ApproximationWarning, InputError, StatusWarning

X, Y = survey(900)
PARTS = slice(0, 200), slice(200, 500), slice(500, 900)
SHARES = np.array([2, 3, 4]) / 9


def cohorts(X=X, y=Y["gaussian"], method="fit", parts=PARTS, **params):
    params = {"treatments": "x", "controls": "age"} | params
    return [getattr(EValueTester(**params), method)(X[at], y[at]) for at in parts]


def merged(sources, **options):
    return merge_evidence(sources, "estimate", **options).results


def average(columns, names, family="gaussian"):
    """Return the mean of some coefficients by rows, and its covariance."""
    fits = [
        reference_fit(Y[family][at], dummies(X[columns])[at], family) for at in PARTS
    ]
    parts = [own.cov_params().loc[names, names].to_numpy() for own in fits]
    estimates = SHARES @ [own.params[names] for own in fits]
    return estimates, np.tensordot(SHARES**2, parts, 1), fits


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_estimates_are_averaged_by_their_rows(family):
    (estimate,), ((variance,),), fits = average(["x", "age"], ["x"], family)
    own = merged(cohorts(y=Y[family], family=family), strategy=PowerCalibrator(0.5))
    parts = (SHARES * [fit.bse["x"] for fit in fits]) ** 2
    df = variance**2 / (parts**2 / [fit.df_resid for fit in fits]).sum()
    law = stats.t(df) if family == "gaussian" else stats.norm()
    p, error = 2 * law.sf(abs(estimate) / variance**0.5), variance**0.5
    reach = error * law.isf(1 / 1600 / 2)  # At this p, the e-value is 20.
    expected = [estimate, error, p, 0.5 / p**0.5, estimate - reach, estimate + reach]
    columns = ["estimate", "std_error", "p_value", "e_value", "ci_low", "ci_high"]
    np.testing.assert_allclose(own.loc[0, columns].astype(float), expected, rtol=1e-4)
    assert own.loc[0, ["n_obs", "test"]].tolist() == [900, "merged"]


def test_a_subgroup_named_none_is_not_the_whole_sample():
    named = X.assign(days=np.where(X["age"] > X["age"].median(), "None", "Some"))
    sources = cohorts(named, method="partial_fit", subgroups="days", effects="marginal")
    expected = SHARES @ [own.results_["estimate"] for own in sources]
    np.testing.assert_allclose(merged(sources)["estimate"], expected)


def test_a_factor_is_merged_by_its_contrasts_and_their_covariance():
    estimates, covariance, _ = average(["diet", "age"], ["diet_meat", "diet_vegan"])
    sources = cohorts(treatments="diet")
    own = merged(sources).iloc[0]
    form = estimates @ np.linalg.solve(covariance, estimates)
    assert own[["statistic", "df"]].tolist() == pytest.approx([form / 2, 2])
    summary = str(ClosedBY().fit(merge_evidence(sources, "estimate")).summary())
    assert "meat vs fish" in summary
    assert f"{estimates[0]:.3f}" in summary


@pytest.mark.parametrize("levels", [["fish", "meat"], ["fish", "meat", "vegan"]])
def test_a_cohort_may_have_another_reference(levels):
    own = X.assign(diet=X["diet"].where(X["diet"].isin(levels), "meat"))
    turned = own.assign(diet=pd.Categorical(own["diet"], levels[::-1]))
    sources, others = (cohorts(frame, treatments="diet") for frame in (own, turned))
    assert_same(merged([*sources[:2], others[2]]), merged(sources))


def test_two_levels_that_are_not_named_are_refused_beside_three():
    fewer = X.assign(diet=X["diet"].mask((X["diet"] == "meat") & (X.index < 200)))
    sources = cohorts(fewer, treatments="diet")
    with pytest.raises(InputError, match="two levels of 'diet'.*partial_fit"):
        merged([Evidence.from_frame(sources[0].results_), *sources[1:]])
    by_batches = cohorts(fewer, method="partial_fit", treatments="diet")
    assert merged(by_batches)["df"][0] == 2
    assert_same(merged(sources), merged(by_batches))


@pytest.mark.parametrize(
    "levels",
    [["v1.0", "v2.0"], ["1.0", "2.0"], [1.0, 2.0], pd.interval_range(0.0, 2.0)],
)
def test_fit_and_partial_fit_spell_two_levels_alike(levels):
    arms = X.assign(arm=pd.Categorical.from_codes(X.index % 2, levels))
    sources, others = (
        cohorts(arms, method=method, treatments="arm")
        for method in ("fit", "partial_fit")
    )
    mixed = merged([*sources[:2], others[2]])
    assert mixed["df"].item() == 1
    assert_same(mixed, merged(sources))


def test_two_cohorts_with_other_second_levels_are_not_averaged():
    rng = np.random.default_rng(0)
    sources, treated = [], np.arange(400) % 2 == 1
    for drug, effect in (("new", 1), ("old", -1)):
        arms = pd.DataFrame({"arm": np.where(treated, drug, "control")})
        y = effect * treated + rng.normal(size=400)
        sources.append(EValueTester(treatments="arm").fit(arms, y))
    evidence = merge_evidence(sources, "estimate")
    own = evidence.results.iloc[0]
    assert own["df"] == 2
    each = [source.results_["statistic"].item() for source in sources]
    assert own["statistic"] == pytest.approx(np.mean(each))


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_saved_evidence_merges_as_it_did_before(method, suffix, tmp_path):
    frame = X.assign(old=(X["age"] > 40) * 1.0)
    roles = {"treatments": ["x", "diet"], "subgroups": "old"}
    effects = ["average", "subgroup", "heterogeneity"]
    sources = cohorts(frame, Y[["gaussian"]], method, effects=effects, **roles)
    paths = [tmp_path / f"{at}.{suffix}" for at in range(3)]
    for source, path in zip(sources, paths, strict=True):
        source.evidence_.save(path)
    expected = merged(sources)
    assert (expected["status"] == "ok").all()
    assert_same(merged(map(Evidence.load, paths)), expected)
    in_steps = merged([merge_evidence(sources[:2], "estimate"), sources[2]])
    assert_same(in_steps, expected, ["estimate", "std_error", "statistic"])


def test_the_files_of_an_earlier_release_merge_where_they_have_estimates():
    frame = pd.read_csv(DATA / "r_data.csv")
    sources = [Evidence.load(DATA / f"cohort_{name}_v2.csv") for name in "ab"]
    with pytest.warns(StatusWarning, match="2 of 4 .* their covariance"):
        own = merged(sources).set_index(["treatment", "outcome"])
    assert own.loc["f", "e_value"].isna().all()
    W, shares = dummies(frame[["x", "f", "z"]]), np.array([150, 250]) / 400
    for name, family in (("normal", "gaussian"), ("binary", "binomial")):
        parts = slice(150), slice(150, None)
        fits = [reference_fit(frame[name][at], W[at], family) for at in parts]
        error = np.linalg.norm(shares * [fit.bse["x"] for fit in fits])
        expected = shares @ [fit.params["x"] for fit in fits], error
        found = own.loc[("x", name), ["estimate", "std_error"]].tolist()
        assert found == pytest.approx(expected, rel=1e-5)


def test_a_table_of_the_first_release_merges():
    table = pd.read_csv(DATA / "results_v1.csv")
    table = table[(table["treatment"] == "x") & (table["status"] == "ok")]
    other = table.assign(estimate=0.0, n_obs=900, p_value=1.0, log_p_value=0.0)
    other["statistic"] = 0.0
    own = merged(map(Evidence.from_frame, (table, other)))
    np.testing.assert_allclose(own["estimate"], table["estimate"] / 4)
    np.testing.assert_allclose(own["std_error"], table["std_error"] * 10**0.5 / 4)


def test_grids_merge_by_specification():
    grid = {"controls": {"none": [], "age": ["age"]}}
    tester = EValueTester(treatments=["x", "diet"])
    own = merged(Multiverse(tester, grid).fit(X[at], Y["gaussian"][at]) for at in PARTS)
    expected = merged(cohorts(treatments=["x", "diet"]))
    assert_same(own[own["param_controls"] == "age"], expected)


def test_few_clusters_give_a_factor_its_unbiased_variance():
    """With equal clusters and arms, that is the variance of their means."""
    rng, school = np.random.default_rng(0), np.arange(180) // 10
    frame = pd.DataFrame({"arm": np.array(list("abc"))[school % 3], "school": school})
    y = pd.Series(rng.normal(size=18)[school] + rng.normal(size=180))
    means = y.groupby(school).mean().to_numpy().reshape(2, 3, 3)
    expected = means.var(axis=1, ddof=1).sum() / 3 / 4  # Over the three arms.
    roles = {"treatments": "arm", "controls": None, "clusters": "school"}
    for method in ("fit", "partial_fit"):
        parts = slice(90), slice(90, None)
        sources = cohorts(frame, y, method, parts, test="small_sample", **roles)
        (saved,) = merge_evidence(sources, "estimate").details["coefficients"]
        V = np.array(saved["covariance"])
        assert np.trace(V) - V[0, 1] == pytest.approx(expected)


def test_many_small_uncorrected_cohorts_get_a_caution():
    parts = [slice(start, start + 100) for start in range(0, 900, 100)]
    with pytest.warns(ApproximationWarning, match="biases add up.*partial_fit"):
        doubted = merged(cohorts(y=Y["binomial"], parts=parts[:6]))
    assert "summed_bias" in doubted["caution"][0]
    corrected = merged(cohorts(X, Y["binomial"], "partial_fit", parts[:6]))
    assert "summed_bias" not in corrected["caution"][0]


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_the_methods_say_whether_estimates_were_corrected(method):
    evidence = merge_evidence(cohorts(X, Y["binomial"], method), "estimate")
    text = ClosedBY().fit(evidence).methods()
    assert "averaged over 3 independent samples" in text
    assert ("corrected for bias" in text) == (method == "partial_fit")


def test_a_hypothesis_that_a_source_lacks_rests_on_the_others():
    wide = cohorts(y=Y[["gaussian", "poisson"]])
    with pytest.warns(StatusWarning, match="1 of 3 sources lack"):
        own = merged([cohorts()[0], *wide[1:]])
    assert own["n_obs"].tolist() == [900, 700]
    assert_same(own[1:], merged(wide[1:])[1:], NUMBERS)


def test_what_cannot_be_averaged_is_refused():
    sources, counts = cohorts(), Y["poisson"]
    with pytest.raises(InputError, match="not independent"):
        merged([sources[0], sources[0]])
    with pytest.raises(InputError, match="needs the columns estimate"):
        merged([merge_evidence(sources[:2]), sources[2]])
    with pytest.raises(InputError, match="needs the columns estimate"):
        merged([Evidence.load(DATA / "evidence_v2.csv")])
    with pytest.raises(InputError, match="family is 'gaussian' .* 'poisson'"):
        merged([cohorts(y=counts)[0], cohorts(y=counts, family="poisson")[1]])
    with pytest.raises(InputError, match="calibrator or AnytimeValid"):
        merged(sources, strategy=UniversalMixture())
    with pytest.raises(InputError, match="strategy needs how='estimate'"):
        merge_evidence(sources, strategy=PowerCalibrator())


def test_sources_that_stopped_at_will_need_an_anytime_strategy():
    sources = cohorts(strategy=AnytimeValid(300))
    with pytest.raises(InputError, match="strategy=AnytimeValid"):
        merged(sources)
    evidence = merge_evidence(sources, "estimate", strategy=AnytimeValid(900))
    with pytest.raises(InputError, match="fixed in advance"):
        ClosedBY().fit(evidence)
