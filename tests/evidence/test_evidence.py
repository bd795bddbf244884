"""Saving evidence, and merging it."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, ROLES, survey

from skeval import (
    BY,
    ClosedEBH,
    ConditionalEBH,
    EValueTester,
    Evidence,
    Multiverse,
    merge_evidence,
)
from skeval.exceptions import InputError, SelectionWarning, StatusWarning


def fitted(seed, **params):
    return EValueTester(**{**ROLES, **params}).fit(*survey(300, seed))


def through_csv(table):
    return Evidence.from_frame(pd.read_csv(io.StringIO(table.to_csv())))


def test_a_saved_table_selects_and_merges_as_the_tester_does():
    tester = fitted(0, treatments="x", subgroups="dose")
    saved = through_csv(tester.results_)
    for kind in (ClosedEBH, BY):
        assert (
            kind().fit(saved).rejected_ == kind().fit(tester.evidence_).rejected_
        ).all()
    np.testing.assert_allclose(
        merge_evidence([saved, tester]).e_values, tester.e_values_
    )


def test_the_first_stored_format_opens_whole():
    stored = pd.read_csv(DATA / "results_v1.csv")
    evidence = Evidence.from_frame(stored)
    expected = stored.fillna({"caution": ""})
    pd.testing.assert_frame_equal(
        evidence.results[list(stored)], expected, check_dtype=False
    )
    assert "odds ratio" in ClosedEBH().fit(evidence).summary()


def test_bad_tables():
    table = fitted(0).results_
    for bad, message in [
        (table.drop(columns="treatment"), "lacks 'treatment'"),
        (table.assign(e_value=-1), "'e_value'.*got -1"),
        (table.assign(e_value=1), "disagree"),
        (table.assign(p_value="0,5"), "'p_value' must be numbers"),
        (pd.concat([table, table]), "repeats the hypotheses"),
    ]:
        with pytest.raises(InputError, match=message):
            Evidence.from_frame(bad)
    with pytest.warns(SelectionWarning, match="whole results_"):
        Evidence.from_frame(ClosedEBH().fit(Evidence.from_frame(table)).discoveries_)


def test_merging_matches_by_name():
    first, second = fitted(0), fitted(1, treatments=ROLES["treatments"][::-1])
    aligned = second.e_values_.reshape(3, 3)[:, ::-1].ravel()
    mean, product = (
        merge_evidence([first, second], how) for how in ("mean", "product")
    )
    np.testing.assert_allclose(mean.e_values, (first.e_values_ + aligned) / 2)
    np.testing.assert_allclose(product.e_values, first.e_values_ * aligned)
    assert product.results["n_obs"].eq(600).all()
    assert "binomial  x" in ClosedEBH().fit(product).summary()
    for kind in (BY, ConditionalEBH):
        with pytest.raises(InputError, match="merged evidence"):
            kind().fit(mean)
    with pytest.raises(InputError, match="not independent"):
        merge_evidence([first, fitted(0)], "product")


def test_no_hypothesis_is_lost_in_a_merge():
    def site(**rows):
        e, status = zip(*rows.values(), strict=True)
        table = {
            "outcome": "y",
            "treatment": list(rows),
            "e_value": e,
            "status": status,
        }
        return Evidence.from_frame(pd.DataFrame(table))

    ok, gap = (8, "ok"), np.nan
    sites = [
        site(a=ok, b=ok, c=ok, d=(gap, "no_rows")),
        site(b=(gap, "not_estimable"), c=(gap, "constant_outcome"), e=ok),
    ]
    for how, expected in {
        "mean": [4, 4, 4, gap, 4],
        "product": [8, 8, 0, gap, 8],
    }.items():
        with pytest.warns(StatusWarning, match="4 of 5"):
            np.testing.assert_allclose(merge_evidence(sites, how).e_values, expected)


def test_similar_names_stay_apart_and_grids_match_in_any_order():
    X, y = survey(300)
    X = X.rename(columns={"x": "v1", "dose": "v1.0"})
    X["group"] = pd.Categorical(X["group"].map({"a": "NA", "b": "None", "c": "c"}))
    tester = EValueTester(treatments=["v1", "v1.0"], subgroups="group")
    first, second = (
        Multiverse(tester, {"controls": order}).fit(X, y)
        for order in ([None, "age"], ["age", None])
    )
    np.testing.assert_allclose(
        merge_evidence([first, second]).e_values, first.e_values_
    )
    with pytest.raises(InputError, match="not independent"):
        merge_evidence([first, second], "product")


def test_saved_evidence_keeps_the_columns_that_are_not_treatments():
    saved = through_csv(fitted(0, treatments=["x", "dose"]).results_)
    X = survey()[0][["x", "dose", "age"]]
    assert list(ClosedEBH().fit(saved).transform(X)) == ["x", "age"]


def test_a_table_with_named_specifications_has_a_summary():
    labels = {"specification": ["main", "other"], "outcome": "y", "treatment": "x"}
    evidence = Evidence.from_frame(pd.DataFrame(labels).assign(e_value=[90, 1]))
    assert "1 discovery among 2" in str(ClosedEBH().fit(evidence).summary())
