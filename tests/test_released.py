"""What the first release computed and stored, this version computes and opens."""

import pickle

import numpy as np
import pandas as pd
import pytest
import released
from helpers import DATA, assert_same, survey
from sklearn.base import clone

import skeval

STORED = pd.read_csv(DATA / "released_results.csv", dtype={"reference": str})
LABELS = ["outcome", "treatment", "effect", "subgroup", "level", "reference"]
LABELS += ["family", "link", "status", "caution"]
NUMBERS = ["estimate", "std_error", "ci_low", "ci_high", "statistic", "df", "n_obs"]
NUMBERS += ["log_p_value", "log_e_value", "conditional_e_value", "overlap", "rejected"]


@pytest.mark.parametrize("case", list(released.analyses()), ids=lambda case: case[0])
def test_results_are_the_released_ones(case):
    table, stored = released.tables(*case[1:]), STORED[STORED["analysis"] == case[0]]
    for name in LABELS:
        assert table[name].fillna("").tolist() == stored[name].fillna("").tolist()
    for name in NUMBERS:
        found, expected = (t[name].astype(float) for t in (table, stored))
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-7, err_msg=name)


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    if not released.unpack(folder):
        pytest.skip("the released code comes from the git history")
    released.run_released(folder, "write_pickles", folder / "objects.pickle")
    stored = (folder / "objects.pickle").read_bytes()
    assert b"skeval._tester" in stored
    return pickle.loads(stored)


def test_released_estimators_open_transform_and_refit(old):
    X, y = survey(300)
    for name, new in released.fitted_objects().items():
        if not hasattr(new, "fit"):
            continue
        pd.testing.assert_frame_equal(old[name].transform(X), new.transform(X))
        assert repr(old[name]) == repr(new)
        for refit in (None, clone, lambda estimator: estimator):
            own = refit(old[name]).fit(X, y) if refit else old[name]
            own, last = (e[-1] if hasattr(e, "steps") else e for e in (own, new))
            assert_same(own.results_, last.results_)
            assert "odds ratio" in own.summary()


def test_released_evidence_opens(old):
    new = released.fitted_objects()
    assert_same(old["evidence"].results, new["evidence"].results)
    assert old["evidence"].adjusters == ("age", "region")
    assert len(skeval.merge_evidence([old["evidence"], new["evidence"]])) == 9
    assert "odds ratio" in old["summary"]
    selectors = [skeval.ConditionalEBH().fit(made["frame"]) for made in (old, new)]
    np.testing.assert_allclose(*(selector.e_values_ for selector in selectors))
