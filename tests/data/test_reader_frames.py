"""Frames as the file readers really return them."""

import io

import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from helpers import ROLES, assert_same, results, survey
from sklearn.pipeline import make_pipeline

from skeval import EBH, EValueTester, make_roles
from skeval.exceptions import InputError

X, Y = survey(150)
FRAME = X.assign(age=X["age"].round(2), ill=Y["binomial"].map({0: "No", 1: "Yes"}))
FRAME.loc[2, "x"], FRAME.loc[3, "diet"], FRAME.loc[4, "ill"] = None, None, None


def analyse(frame):
    return results(frame, frame["ill"], **ROLES)


CLEAN = analyse(FRAME)


def test_csv_readers():
    text = FRAME.to_csv(index=False)
    for options in (
        {},
        {"dtype_backend": "numpy_nullable"},
        {"dtype_backend": "pyarrow"},
    ):
        assert_same(analyse(pd.read_csv(io.StringIO(text), **options)), CLEAN)
    assert_same(analyse(pl.read_csv(io.StringIO(text))), CLEAN)


@pytest.mark.parametrize("kind", [pa.Table, pa.RecordBatch])
def test_arrow_tables_keep_their_names(kind):
    table = kind.from_pandas(FRAME)
    for y, name in (table.select(["ill"]), "ill"), (table["ill"], "y"):
        assert_same(results(table, y, **ROLES), CLEAN.assign(outcome=name))


def test_arrow_keeps_orders_and_long_ids_but_no_stored_index():
    levels = ["low", "mid", "high"]
    ids = pd.array([None, *(2**60 + at // 3 for at in range(149))], dtype="Int64")
    frame = X[["x"]].assign(id=ids, grade=pd.qcut(Y["gaussian"], 3, levels))
    frame = frame.sample(frac=1, random_state=0)
    table = pa.Table.from_pandas(frame)
    found = results(table.drop_columns("grade"), table["grade"], clusters="id")
    assert found[["family", "n_clusters"]].to_numpy().tolist() == [["ordinal", 50]]
    expected = results(frame[["x", "id"]], frame["grade"].rename("y"), clusters="id")
    assert_same(found, expected)


@pytest.mark.parametrize("first", [[], [make_roles("x", "age", weights="w")]])
def test_an_arrow_table_passes_through_a_pipeline(first):
    frame = X[["x", "age"]].assign(w=1.0)
    roles = {} if first else {"treatments": "x", "controls": "age", "weights": "w"}
    pipe = make_pipeline(*first, EValueTester(**roles), EBH())
    expected = pipe.fit(frame, X["x"] + Y["gaussian"]).transform(frame)
    table = pa.Table.from_pandas(frame)
    pipe.fit(table, pa.table({"out": X["x"] + Y["gaussian"]}))
    for own in table, table.drop_columns("w"):
        pd.testing.assert_frame_equal(pipe.transform(own), expected)


def test_arrow_names_must_differ():
    with pytest.raises(InputError, match="duplicate column names: 'a'"):
        results(pa.table([X["x"], X["age"]], names=["a", "a"]), Y["gaussian"])


def test_stata(tmp_path):
    FRAME.astype({"ill": "category", "region": "category"}).fillna(
        {"diet": ""}
    ).to_stata(tmp_path / "a.dta")
    assert_same(analyse(pd.read_stata(tmp_path / "a.dta")), CLEAN)


def test_stata_numbers_with_a_labelled_code(tmp_path):
    frame = FRAME[["age", "ill"]].dropna().astype({"age": int})
    frame.loc[0, "age"] = -9
    frame.to_stata(tmp_path / "a.dta", value_labels={"age": {-9: "Refused"}})
    read = pd.read_stata(tmp_path / "a.dta")
    with pytest.raises(InputError, match="'age' looks numeric.*'Refused'"):
        results(read, read["ill"], treatments="age")


def test_spss(tmp_path):
    coded = FRAME.assign(ill=FRAME["ill"].map({"Yes": 1, "No": 2})).fillna({"diet": ""})
    labels = {"ill": {1: "Yes", 2: "No"}}
    pyreadstat.write_sav(coded, str(tmp_path / "a.sav"), variable_value_labels=labels)
    assert_same(analyse(pd.read_spss(tmp_path / "a.sav")), CLEAN)


def test_decimal_commas():
    text = FRAME.to_csv(index=False, sep=";", decimal=",")
    assert_same(analyse(pd.read_csv(io.StringIO(text), sep=";", decimal=",")), CLEAN)
    with pytest.raises(InputError, match="'x' looks numeric.*decimal=','"):
        analyse(pd.read_csv(io.StringIO(text), sep=";"))


def test_padded_cells():
    header, body = FRAME.to_csv(index=False).split("\n", 1)
    text = f"{header}\n{body.replace(',', ', ')}"
    assert_same(analyse(pd.read_csv(io.StringIO(text))), CLEAN)
    with pytest.raises(InputError, match="names 'dose'.*closest name is ' dose'"):
        results(pd.read_csv(io.StringIO(text.replace(",", ", "))), Y, **ROLES)


def test_mixed_case_labels():
    text = FRAME.to_csv(index=False).replace("meat", "Meat", 3)
    with pytest.raises(InputError, match="'diet'.*'Meat' and 'meat'"):
        analyse(pd.read_csv(io.StringIO(text)))
