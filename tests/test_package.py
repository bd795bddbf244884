"""The bundled survey, the command, the docs' code and the package's layers."""

import inspect
import re
from pathlib import Path

import pytest

import skeval
from skeval.__main__ import main
from skeval.datasets import load_nhanes

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = ["backends", "datasets", "exceptions", "plotting", "procedures"]
MODULES += ["simulation", "strategies"]


def test_the_survey_has_no_codes_left():
    survey = load_nhanes()
    frame = survey.frame
    assert list(frame) == survey.outcomes + survey.treatments + survey.controls
    assert [len(survey[k]) for k in ("outcomes", "treatments", "controls")] == [8, 5, 7]
    assert frame[survey.outcomes].nunique().eq(2).all()
    numbers = frame.select_dtypes("number")
    assert (
        ((numbers == 0) | numbers.isna() | (numbers >= 0.01) & (numbers < 90))
        .all()
        .all()
    )
    assert frame["age"].min() == 18
    assert frame["education"].nunique() == 5
    assert frame["income"].isna().any()
    assert "CDC" in survey.DESCR


def test_the_command(capsys, tmp_path):
    main(["--plot", str(tmp_path / "forest.png")])
    output = capsys.readouterr().out
    assert re.search(
        r"RefinedEBH: \d+ discover.*odds ratio.*ConditionalEBH", output, re.S
    )
    assert (tmp_path / "forest.png").read_bytes().startswith(b"\x89PNG")
    for line in re.findall(r"```text\n(.*?)```", PAGES[0].read_text("utf-8"), re.S):
        assert all(row in output for row in line.splitlines() if row != "...")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_docs_run_and_their_links_lead_somewhere(page, tmp_path, monkeypatch):
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    monkeypatch.chdir(tmp_path)
    load_nhanes().frame.to_csv("survey.csv", index=False)
    namespace = {"__name__": "__main__"}
    for code in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(code, namespace)


def test_every_public_name_is_in_the_reference_with_an_example():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    for module in (skeval, *(getattr(skeval, name) for name in MODULES)):
        for name in set(module.__all__) - set(MODULES):
            assert f"`{name}" in reference
            if module is not skeval.exceptions:
                assert ">>>" in inspect.getdoc(getattr(module, name)), name
