"""Adaptive e-BH, against its definition on fine grids and by simulation."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROLES, survey
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special, stats

from skeval import BH, AdaptiveEBH, ConditionalEBH, EValueTester, Multiverse
from skeval.datasets import make_multiverse
from skeval.exceptions import InputError, SelectionWarning, StatusWarning
from skeval.procedures import _adaptive, _paths, adaptive_ebh, ebh
from skeval.procedures._adaptive import (
    _is_calibrated,
    _passes_quick_bound,
    adaptive_e_values,
    expected_share,
)
from skeval.procedures._paths import Path, bh_thresholds, select_between
from skeval.procedures._scores import make_tests, shrunk

SINGLE, TIED = np.arange(10), np.array([0, 0, 0, 1, 2, 2, 3, 4, 5, 6])
MIDPOINTS = (np.arange(2000) + 0.5) / 2000
# At the large levels that make a grid precise, the base set is sometimes missed.
any_count = pytest.mark.filterwarnings("ignore:Adaptive e-BH found")


def scores(seed, groups, rank=4):
    """Return scores and their correlation, which is 0 within a hypothesis."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(len(groups), rank)) + rng.choice([0, 1.5])
    for group in set(groups):
        loadings[groups == group] = linalg.orth(loadings[groups == group].T).T
    signal = rng.choice([0, 2.2, -3], len(groups))
    return loadings @ rng.normal(size=rank) + signal, loadings @ loadings.T


def e_values(z, correlation, groups, classes, alpha):
    tests = make_tests(z, correlation, groups)
    return adaptive_e_values(tests, np.ones(len(tests), dtype=bool), classes, alpha)


def redrawn(z, correlation, groups, i, own_p):
    """Return all the p-values, as that of hypothesis i takes each of `own_p`."""
    df, block = np.bincount(groups), groups == i
    t = np.sqrt(special.chdtri(df[i], own_p))
    t = np.r_[t, -t] if df[i] == 1 else t
    step = np.outer(t, z[block] / np.linalg.norm(z[block])) - z[block]
    moved = z + step @ correlation[block]
    squares = moved**2 @ np.eye(len(df))[groups]
    p = 2 * special.ndtr(-np.sqrt(squares))  # Far quicker, for one coefficient.
    p[:, df > 1] = special.chdtrc(df[df > 1], squares[:, df > 1])
    return p


def share_by_grid(z, correlation, groups, i, members):
    likely_null = (redrawn(z, correlation, groups, i, MIDPOINTS) > 0.1) & members
    likely_null[~likely_null.any(axis=1)] = members
    return np.mean(likely_null[:, i] / likely_null.sum(axis=1))


def rank_and_size(p, i, alpha):
    """Return T and R of the definition, for each row of p-values."""
    in_base = stats.false_discovery_control(p, axis=1) <= 0.8 * alpha
    return p[:, i] + ~in_base[:, i], in_base.sum(axis=1) + ~in_base[:, i]


@any_count
@pytest.mark.parametrize("groups", [SINGLE, TIED], ids=["single", "tied"])
def test_e_values_equal_those_of_a_fine_grid(groups):
    alpha, df, close_calls = 0.1, np.bincount(groups), []
    classes = np.arange(len(df)) % 2
    for seed in range(14):
        z, correlation = scores(seed, groups)
        z *= 0.7  # So that many calls are close.
        p = stats.chi2.sf(np.bincount(groups, z**2), df)
        reserve = 0.02 * np.exp(-4.5) * np.cosh(3 * stats.norm.isf(p / 2))
        earned = e_values(z, correlation, groups, classes, alpha) - reserve
        assert earned[p > alpha] == pytest.approx(0, abs=1e-9)
        for i in np.flatnonzero((p <= alpha) & (p > 1e-8)):
            members = classes == classes[i]
            share = share_by_grid(z, correlation, groups, i, members)
            budget = 0.98 * alpha * members.mean() * share
            (seen,), (base,) = rank_and_size(p[None], i, alpha)
            path = redrawn(z, correlation, groups, i, alpha * MIDPOINTS)
            ranks, sizes = rank_and_size(path, i, alpha)
            ratio = alpha * np.mean((ranks <= seen) / sizes) / budget
            if abs(ratio - 1) > 0.01:  # The grid can tell.
                expected = (ratio < 1) * len(df) / (alpha * base)
                assert earned[i] == pytest.approx(expected, abs=1e-6), (seed, i)
                close_calls += [ratio < 1] * bool(0.7 < ratio < 1.4)
    assert set(close_calls) == {True, False}


@pytest.mark.parametrize("groups", [SINGLE, TIED], ids=["single", "tied"])
def test_integrals_against_a_fine_grid(groups):
    alpha, kinds = 0.3, set()
    for seed in range(8):
        z, correlation = scores(seed, groups)
        tests = make_tests(z, correlation, groups)
        p, thresholds = tests.p, bh_thresholds(0.8 * alpha, len(tests))
        for i in np.flatnonzero((p <= alpha) & (p > 0.01)):
            (seen,), _ = rank_and_size(p[None], i, alpha)
            path = redrawn(z, correlation, groups, i, alpha * MIDPOINTS)
            ranks, sizes = rank_and_size(path, i, alpha)
            integral, in_base = alpha * np.mean((ranks <= seen) / sizes), seen < 1
            arguments = Path.through(tests, i), i, p[i], in_base, thresholds
            assert _is_calibrated(*arguments, integral * 1.02)
            assert not _is_calibrated(*arguments, integral / 1.02)
            kinds.add(in_base)
    assert kinds == {True, False}


@pytest.mark.parametrize("groups", [SINGLE, TIED], ids=["single", "tied"])
def test_the_quick_bound_is_never_under_the_integral(groups):
    n_passed = 0
    for seed in range(12):
        z, correlation = scores(seed, groups)
        tests = make_tests(z, correlation, groups)
        p, thresholds = tests.p, bh_thresholds(0.24, len(tests))
        for i in np.flatnonzero(BH(0.24).fit(p).rejected_ & (p > 1e-4)):
            path = redrawn(z, correlation, groups, i, p[i] * MIDPOINTS[5::10])
            ranks, sizes = rank_and_size(path, i, 0.3)
            integral = p[i] * np.mean((ranks < 1) / sizes)
            arguments = Path.through(tests, i), i, p[i], thresholds
            least = p[i] / len(tests) * 1.01  # Below this, no R could be enough.
            if integral > least * 1.02:
                assert not _passes_quick_bound(*arguments, integral / 1.02), (seed, i)
            n_passed += _passes_quick_bound(*arguments, max(2 * integral, least))
    assert n_passed > 5


def test_the_integral_of_a_lone_base_member_is_its_p_value():
    p, z = 0.00999, np.r_[stats.norm.isf(0.00999 / 2), 0, 0, 0]
    path = Path.through(make_tests(z, np.eye(4), np.arange(4)), 0)
    for factor in (0.995, 1.005):
        passes = _is_calibrated(path, 0, p, True, bh_thresholds(0.04, 4), p * factor)
        assert passes == (factor > 1)


@pytest.mark.parametrize(
    ("others", "threshold"),
    [
        ([], 0.98),  # Alone, it has all the budget.
        ([0] * 20, 0.98 * 0.9 / 21),  # The least budget, and R is 1.
        ([1.6] * 20, 0.98 * 0.9 / 21),  # With p = 0.11 they are still likely nulls.
        ([1.7] * 20, 0.98 * (0.9 + 0.1 / 21)),  # With p = 0.09 they are not.
        ([9] + [0] * 20, 2 * 0.98 * 0.9 / 21),  # A sure discovery doubles R.
    ],
)
def test_thresholds_under_independence(others, threshold):
    size = len(others) + 1
    for factor in (0.995, 1.005):
        z = np.r_[stats.norm.isf(0.05 * threshold * factor / 2), others]
        assert adaptive_ebh(z, np.eye(size))[0] == (factor < 1)


@pytest.mark.parametrize(("p", "base"), [(0.0299, 30), (0.0301, 1)])
def test_e_values_count_on_bh_at_four_fifths_of_the_level(p, base):
    z = stats.norm.isf(np.r_[[p] * 30, [0.9] * 10] / 2)
    e = e_values(z, np.eye(40), np.arange(40), np.arange(40) // 30, 0.05)
    reserve = 0.02 * np.exp(-4.5) * np.cosh(3 * z[0])
    np.testing.assert_allclose(e[:30], 40 / (0.05 * base) + reserve)


@given(st.integers(0, 10**6), st.booleans(), st.integers(1, 7), st.integers(3, 9))
def test_expected_share_equals_a_grid(seed, tied, n_members, rank):
    groups = TIED if tied else SINGLE
    z, correlation = scores(seed, groups, rank)
    tests, own = make_tests(z, correlation, groups), seed % n_members
    members = np.arange(len(tests)) < n_members
    squares = stats.chi2.isf(0.1, tests.df[members])
    share = expected_share(Path.through(tests, own)[members], own, squares)
    expected = share_by_grid(z, correlation, groups, own, members)
    assert share == pytest.approx(expected, abs=1e-3)


@given(st.integers(0, 10**6), st.booleans(), st.floats(0.01, 0.6))
def test_bounds_hold_bh_and_do_not_depend_on_shortcuts(seed, tied, level):
    groups = np.r_[TIED if tied else SINGLE, np.arange(30) + (7 if tied else 10)]
    z, correlation = scores(seed, groups, 20)
    tests, own = make_tests(z, correlation, groups), 4
    edges = np.linspace(1.5, 4.5, 9)
    low, high = np.r_[edges[:-1], -edges[1:]], np.r_[edges[1:], -edges[:-1]]
    arguments = (
        Path.through(tests, own),
        own,
        low,
        high,
        bh_thresholds(level, len(tests)),
    )
    plain = select_between(*arguments)
    with pytest.MonkeyPatch.context() as patch:
        for name in ("_COUNTED_AT_ONCE", "_LONG_ROW", "_MAX_DESCENTS"):
            patch.setattr(_paths, name, 2)
        np.testing.assert_array_equal(select_between(*arguments), plain)
    inside = 2 * stats.norm.sf(edges[:-1] + 0.1)
    p = redrawn(z, correlation, groups, own, inside)
    chosen = stats.false_discovery_control(p, axis=1) <= level
    found = chosen[:, own], chosen.sum(axis=1) + ~chosen[:, own]
    for (least, most), value in zip(plain, found, strict=True):
        assert ((least <= value) & (value <= most)).all()


@any_count
@pytest.mark.parametrize("rho", [-0.19, 0.6])
def test_null_e_values_have_a_mean_of_at_most_one(rho):
    rng, correlation = np.random.default_rng(0), np.where(np.eye(6), 1, rho)
    means = []
    for z in rng.multivariate_normal([3, 2, 0, 0, 0, 0], correlation, 1000):
        e = e_values(z, correlation, np.arange(6), np.arange(6) // 3, 0.3)
        means.append(e[2:].sum() / 6)
    assert 0.6 < np.mean(means) <= 1 + 3 * stats.sem(means)


@pytest.mark.parametrize("rho", [0.5, 0.95])
def test_keeps_the_base_set_among_correlated_weak_effects(rho):
    rng, correlation = np.random.default_rng(0), np.where(np.eye(20), 1, rho)
    total = 0
    for z in rng.multivariate_normal(np.full(20, 2.5), correlation, 30):
        base = BH(0.04).fit(2 * stats.norm.sf(np.abs(z))).rejected_
        assert (base <= adaptive_ebh(z, correlation)).all()
        total += base.sum()
    assert total > 200


def test_warns_if_it_finds_less_than_the_base_set(monkeypatch):
    monkeypatch.setattr(_adaptive, "_is_calibrated", lambda *_: False)
    with pytest.warns(SelectionWarning, match="found 0, where BH at 0.04 finds 3"):
        adaptive_ebh([2.2] * 3, np.eye(3))


def test_missing_scores_take_no_budget():
    z, correlation = scores(1, SINGLE)
    tested, classes = np.arange(10) % 3 > 0, np.arange(10) // 5
    block = np.ix_(tested, tested)
    alone = e_values(z[tested], correlation[block], np.arange(6), classes[tested], 0.2)
    tests = make_tests(z, correlation, SINGLE).subset(tested)
    e = adaptive_e_values(tests, tested, classes, 0.2)
    np.testing.assert_allclose(e[tested], alone * 10 / 6)
    with pytest.warns(SelectionWarning, match="4 of 10"):
        mask = adaptive_ebh(
            np.where(tested, z, np.nan), correlation, 0.2, classes=classes
        )
    assert mask[tested].tolist() == ebh(alone, 0.2).tolist()
    assert mask.any()
    assert not e[~tested].any()


def test_classes_of_one_are_joined():
    z = [2.35, 1.7, 1.8, 1.7, 1.8, 1.7]  # With no likely null beside it, it has more.
    assert adaptive_ebh(z, np.eye(6))[0]
    assert adaptive_ebh(z, np.eye(6), classes=range(6))[0]
    assert not adaptive_ebh(z, np.eye(6), classes=[None, *"aaaaa"])[0]


def test_edge_cases_and_bad_input():
    assert adaptive_ebh([], np.zeros((0, 0))).shape == (0,)
    assert adaptive_ebh([np.inf, 0], np.eye(2)).tolist() == [True, False]
    assert adaptive_ebh([3, -3], [[1, -1], [-1, 1]]).all()
    with pytest.warns(SelectionWarning):
        assert not adaptive_ebh([np.nan], [[np.nan]]).any()
    with pytest.raises(InputError, match="one label for each hypothesis"):
        adaptive_ebh([1, 2, 3], np.eye(3), groups=[0, 0, 1], classes=[0, 0, 1])
    with pytest.raises(InputError, match="semi-definite"):
        adaptive_ebh([1, 2, 3], np.eye(3) * 1.9 - 0.9)


def test_shrinkage_removes_noise_and_spares_near_duplicates():
    rng = np.random.default_rng(0)
    units = rng.normal(size=(30, 15))
    units[1] = units[0] + rng.normal(size=15) / 20
    raw, groups = np.corrcoef(units), np.arange(30)
    tests = make_tests(np.ones(30), raw, groups)
    after = shrunk(tests, 15).correlation
    assert after[0, 1] > 0.99
    assert np.std(after[2:, 0]) < np.std(raw[2:, 0]) / 2
    np.testing.assert_allclose(shrunk(tests, 10**9).correlation, raw, atol=1e-7)
    # For one pair, w = 0.75 ** 2 / (9 * 0.25), and c is multiplied by 1 - 0.75 w.
    pair = make_tests(np.ones(2), np.array([[1, 0.5], [0.5, 1]]), np.arange(2))
    assert shrunk(pair, 10).correlation[0, 1] == pytest.approx(0.5 * 13 / 16)
    assert shrunk(pair, 1).correlation[0, 1] == pytest.approx(0.5 / 4)


def test_the_selector_is_the_function_on_shrunk_scores():
    X, y, _ = make_multiverse(60, effect_size=0.4, random_state=0)
    tester = EValueTester(confidence=None)
    frame, raw = tester.fit_transform(X, y), tester.correlation(X, y).to_numpy()
    table, each, shrinking_mattered = tester.results_, np.arange(40), False
    z = (np.sign(table["estimate"]) * stats.norm.isf(table["p_value"] / 2)).to_numpy()
    matrix = shrunk(make_tests(z, raw, each), 60).correlation
    for groups in ("treatment", "outcome", None):
        selector = AdaptiveEBH(0.2, groups=groups).fit(frame)
        classes = pd.factorize(table[groups])[0] if groups else np.zeros(40, int)
        expected, unshrunk = (e_values(z, c, each, classes, 0.2) for c in (matrix, raw))
        np.testing.assert_allclose(selector.results_["conditional_e_value"], expected)
        np.testing.assert_allclose(selector.e_values_, expected)
        np.testing.assert_array_equal(selector.rejected_, ebh(expected, 0.2))
        shrinking_mattered |= not np.allclose(expected, unshrunk)
    assert shrinking_mattered


def test_untested_rows_and_factors_in_a_pipeline():
    X, y = survey(300)
    tester = EValueTester(**ROLES, confidence=None)
    plain = AdaptiveEBH(tester=tester).fit(X, y)
    with pytest.warns(StatusWarning):
        padded = AdaptiveEBH(tester=tester).fit(X, y.assign(flat=1.0))
    np.testing.assert_allclose(
        padded.e_values_, np.r_[plain.e_values_ * 4 / 3, 0, 0, 0]
    )
    assert (plain.discoveries_["df"] == 2).any()


def test_groups_name_a_label_or_a_choice():
    X, y = survey(200)
    tester = EValueTester(treatments=["x", "dose"], confidence=None)
    frame = Multiverse(tester, {"controls": [["age"], []]}).fit_transform(X, y)
    names = ["controls", "param_controls", "specification"]
    short, *others = (AdaptiveEBH(groups=g).fit(frame).e_values_ for g in names)
    np.testing.assert_array_equal(others, [short, short])
    for wrong in ("treatmnet", "p_value", "status", ["outcome"]):
        with pytest.raises(InputError, match=r"groups must be.*'param_controls'"):
            AdaptiveEBH(groups=wrong).fit(frame)
    with pytest.raises(InputError, match=r"AdaptiveEBH needs the rows.*adaptive_ebh"):
        AdaptiveEBH().fit(frame.evidence)


@pytest.mark.parametrize("kind", [AdaptiveEBH, ConditionalEBH])
def test_progress(kind, capsys):
    X, y, _ = make_multiverse(200, random_state=0)
    frame = EValueTester(confidence=None).fit_transform(X, y)
    kind().fit(frame)
    assert not capsys.readouterr().err
    kind(verbose=1).fit(frame)
    assert "Calibrating: 100%" in capsys.readouterr().err
    with pytest.raises(InputError, match="verbose"):
        kind(verbose="yes").fit(frame)
