"""Step-down max-T, against quadrature, Holm's rule and simulation."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROLES, survey
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from sklearn.pipeline import make_pipeline
from statsmodels.stats.multitest import multipletests

from skeval import EValueTester, MaxT, Multiverse, Pool
from skeval.datasets import make_multiverse
from skeval.exceptions import ApproximationWarning, InputError, StatusWarning
from skeval.procedures import _max_t
from skeval.procedures._max_t import max_t_adjusted
from skeval.procedures._scores import make_tests, shrunk


def adjusted(z, correlation, groups=None):
    groups = np.arange(len(z)) if groups is None else np.array(groups)
    return max_t_adjusted(make_tests(np.array(z, float), correlation, groups))


def by_quadrature(z, loadings):
    """Given a common factor, the scores are independent."""
    factor, weights = special.roots_hermitenorm(200)
    order, chances = np.argsort(-np.abs(z)), []
    for j, size in enumerate(np.abs(z)[order]):
        rest = loadings[order[j:], None]
        law = stats.norm(rest * factor, np.sqrt(1 - rest**2))
        inside = (law.cdf(size) - law.cdf(-size)).prod(axis=0)
        chances.append(1 - inside @ weights / weights.sum())
    return np.maximum.accumulate(chances)[np.argsort(order)]


def assert_just_above(found, exact):
    """The upper limit of 100,000 draws is about two standard errors up."""
    errors = (found - exact) / np.sqrt(exact * (1 - exact) / 100_000)
    assert errors.min() > -1.5
    assert errors.max() < 5.5


def test_equals_quadrature_with_one_common_factor():
    z = np.array([2.1, -3.0, 0.5, 2.5, 2.45, -1.7, 2.8])
    loadings = np.array([0.95, -0.9, 0.2, 0.95, 0.9, 0.0, 0.8])
    correlation = np.where(np.eye(7), 1, np.outer(loadings, loadings))
    assert_just_above(adjusted(z, correlation), by_quadrature(z, loadings))


def test_simulation_error_goes_against_the_discovery(monkeypatch):
    monkeypatch.setattr(_max_t, "_MOST_DRAWS", 2000)
    z, loadings, errors = np.array([2.3, 0, 0, 0]), np.full(4, 0.9), []
    for seed in range(100):
        monkeypatch.setattr(_max_t, "_SEED", seed)
        errors.append(adjusted(z, np.where(np.eye(4), 1, 0.81))[0])
    assert np.mean(errors < by_quadrature(z, loadings)[0]) < 0.1


def test_copies_of_a_hypothesis_count_once():
    # Two copies of a 2-df hypothesis, and three of an independent 1-df one.
    source, z = np.array([2, 0, 1, 2, 0, 1, 2]), np.array([2.0, 2.2, 2.1])
    correlation = np.equal.outer(source, source).astype(float)
    found = adjusted(z[source], correlation, groups=[0, 1, 1, 2, 3, 3, 4])
    first, second = stats.chi2.sf(2.0**2 + 2.2**2, 2), stats.chi2.sf(2.1**2, 1)
    exact = np.array([second, 1 - (1 - first) ** 2])[[0, 1, 0, 1, 0]]
    assert_just_above(found, exact)


def test_equal_p_values_get_equal_decisions():
    found = adjusted([2.1, -2.1, 2.1], np.eye(3))
    np.testing.assert_allclose(found, 1 - (1 - 2 * stats.norm.sf(2.1)) ** 3, rtol=0.02)


def test_tiny_p_values_get_the_bound_for_independent_tests():
    z = np.array([9.0, 7.0, 1e3, 0.0])
    expected = multipletests(2 * stats.norm.sf(z), method="holm")[1]
    np.testing.assert_allclose(adjusted(z, np.where(np.eye(4), 1, 0.5)), expected)
    assert adjusted([], np.eye(0).reshape(0, 0), np.zeros(0, int)).shape == (0,)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 7))
def test_lies_between_p_and_holm_whatever_the_order(seed, size, rank):
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(size, rank))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    z, correlation = rng.normal(0, 2.5, size), loadings @ loadings.T
    before, p = correlation.copy(), 2 * stats.norm.sf(np.abs(z))
    found, order = adjusted(z, correlation), rng.permutation(size)
    assert (p * (1 - 1e-9) <= found).all()
    assert (found <= multipletests(p, method="holm")[1] * (1 + 1e-9)).all()
    assert (np.diff(found[np.argsort(p)]) >= 0).all()
    shuffled = adjusted(z[order], correlation[np.ix_(order, order)])
    np.testing.assert_array_equal(shuffled, found[order])
    np.testing.assert_array_equal(correlation, before)


def test_family_wise_error_rate_beside_real_effects(monkeypatch):
    monkeypatch.setattr(_max_t, "_MOST_DRAWS", 2000)
    rng, correlation = np.random.default_rng(0), np.where(np.eye(6), 1, 0.85)
    draws = rng.multivariate_normal([8, -8, 0, 0, 0, 0], correlation, 1000)
    errs = [adjusted(z, correlation)[2:].min() <= 0.2 for z in draws]
    assert 0.15 < np.mean(errs) <= 0.2 + 2 * stats.sem(errs)  # Holm's is 0.11.


def test_the_selector_is_the_function_on_shrunk_scores():
    X, y, _ = make_multiverse(
        200, effects=np.full((8, 1), 0.18), outcome_correlation=0.8, random_state=0
    )
    tester = EValueTester(confidence=None)
    selector = make_pipeline(tester, MaxT()).fit(X, y)[-1]
    table, raw = selector.results_, tester.correlation(X, y).to_numpy()
    tests = make_tests(np.ones(8), raw, np.arange(8), table["p_value"].to_numpy())
    expected = max_t_adjusted(shrunk(tests, 200))
    np.testing.assert_allclose(table["adjusted"], expected, rtol=1e-9)
    assert table["rejected"].equals(table["adjusted"] <= 0.05)
    holm = multipletests(table["p_value"], method="holm")[1]
    assert (table["adjusted"] / holm).median() < 0.8
    assert "family-wise error rate" in selector.summary()
    assert "Westfall, P. H. and Young" in selector.methods()


def test_untested_rows_cost_nothing():
    X, y = survey(300)
    selector = MaxT(tester=EValueTester(**ROLES, confidence=None))
    plain = selector.fit(X, y).results_["adjusted"]
    assert (selector.discoveries_["df"] == 2).any()
    with pytest.warns(StatusWarning):
        padded = selector.fit(X, y.assign(flat=1.0)).results_["adjusted"]
    np.testing.assert_allclose(padded, [*plain, np.nan, np.nan, np.nan])
    with pytest.warns(StatusWarning):
        assert not selector.fit(X, pd.DataFrame({"flat": [1.0] * 300})).rejected_.any()


def test_over_a_grid_and_its_findings():
    X, y = survey(300)
    tester = EValueTester(treatments=["x", "dose"], confidence=None)
    grid = Multiverse(tester, {"controls": [["age"], []]})
    for steps in ([grid], [grid, Pool()]):
        table = MaxT(tester=make_pipeline(*steps)).fit(X, y).results_
        assert (
            multipletests(table["p_value"], method="holm")[0] <= table["rejected"]
        ).all()
        assert table["rejected"].any()


def test_its_messages_name_a_family_wise_rule():
    with pytest.raises(InputError, match=r"MaxT needs the rows.*use EHolm"):
        MaxT().fit([0.01, 0.5])
    X, y, _ = make_multiverse(60, family="binomial", n_controls=1, random_state=0)
    with pytest.warns(ApproximationWarning) as caught:
        MaxT(tester=EValueTester(confidence=None)).fit(X, y)
    assert "family-wise error rate can exceed" in str(caught[-1].message)
    assert "EHolm" in str(caught[-1].message)
