"""The report: what its file holds, and what it does in a browser."""

import base64
import gzip
import json
import os
import re
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import survey
from playwright.sync_api import sync_playwright
from sklearn.pipeline import make_pipeline

from skeval import (
    BH,
    EBH,
    EHolm,
    EValueTester,
    Evidence,
    Multiverse,
    Pool,
    merge_evidence,
    subsets,
    write_report,
)
from skeval.exceptions import InputError, StatusWarning

X, Y = survey(300)
Y = Y[["gaussian", "binomial"]]
GRID = {
    "controls": subsets(["age", "region", "diet"]),
    "subset": {"everyone": None, "young": lambda d: d["age"] < 36},
}
MARKUP = [
    "</script><script>document.title='run'</script>",
    "<img src=x onerror=\"document.title='run'\">",
    "<a href='#x'>a</a>",
    "<b>b</b>&amp;",
    "{{7*7}}%{x}$y$",
]


def grid_of(*steps):
    tester = EValueTester(treatments=["x", "dose"], interval="ordinary")
    return make_pipeline(Multiverse(tester, GRID), *steps).fit(X, Y)


@pytest.fixture(scope="module")
def pooled():
    return grid_of(Pool(), BH())


@pytest.fixture(scope="module")
def browser():
    found = filter(
        None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])
    )
    if (path := next(found, None)) is None:
        pytest.skip("There is no Chromium.")
    root = hasattr(os, "geteuid") and os.geteuid() == 0  # Whom the sandbox refuses.
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, chromium_sandbox=not root)


@pytest.fixture
def visit(browser, tmp_path):
    """Open a report offline. It must raise no error and fetch nothing."""
    page, trouble = browser.new_page(offline=True), []
    page.set_default_timeout(120_000)
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("console", lambda m: m.type == "error" and trouble.append(m.text))
    page.on("request", lambda r: r.url.startswith("file:") or trouble.append(r.url))

    def open_report(estimator, width=1280):
        write_report(estimator, tmp_path / "report.html")
        page.set_viewport_size({"width": width, "height": 800})
        page.goto((tmp_path / "report.html").as_uri())
        page.wait_for_selector("body[data-drawn]")
        return page

    yield open_report
    page.close()
    assert not trouble


def entries(page, name):
    terms, texts = (page.locator(f"#{name} {tag}") for tag in ("dt", "dd"))
    return dict(zip(terms.all_text_contents(), texts.all_text_contents(), strict=True))


def number(text):
    return float(text.replace("\N{MINUS SIGN}", "-"))


def contents(estimator, folder):
    """Return the page without its scripts, and the data that they draw."""
    write_report(estimator, folder / "report.html")
    page = (folder / "report.html").read_text("utf-8")
    text, packed = re.match(r'(.*?)<script id="data".*?>(.*?)<', page, re.S).groups()
    return text, json.loads(gzip.decompress(base64.b64decode(packed)))


def test_the_explorer_follows_the_finding_and_the_filters(visit, pooled):
    def check(rows, shown):
        said, significant = entries(page, "description"), (rows["p_value"] < 0.05).sum()
        assert said["specifications"] == f"{len(rows)} of 16"
        assert said["p < 0.05"].startswith(f"{significant} (")
        drawn = [said["median"], *said["middle 90%"].split(" to ")]
        expected = shown(rows["estimate"].quantile([0.5, 0.05, 0.95]).to_numpy())
        assert list(map(number, drawn)) == pytest.approx(expected, rel=6e-3)
        counts = page.evaluate("document.getElementById('p-values').data[0].y")
        assert counts == np.histogram(rows["p_value"], 20, (0, 1))[0].tolist()
        traces = page.evaluate("document.getElementById('curve').data")
        marks = [y for t in traces if t.get("mode") == "markers" for y in t["y"]]
        assert sorted(marks) == pytest.approx(sorted(rows["estimate"]), rel=1e-4)

    page, table = visit(pooled), pooled[0].results_
    check(table.query("outcome == 'gaussian' and treatment == 'x'"), np.asarray)
    page.select_option("#finding", label="binomial ~ x")
    rows = table.query("outcome == 'binomial' and treatment == 'x'")
    assert 0 < (rows["p_value"] < 0.05).sum() < 16
    check(rows, np.exp)
    page.get_by_label("everyone").uncheck()
    check(young := rows.query("param_subset == 'young'"), np.exp)
    page.locator(".member", has_text="region").get_by_label("left out").uncheck()
    check(young := young[young["param_controls"].str.contains("region")], np.exp)

    width = page.locator("#frame").bounding_box()["width"]
    page.hover("#frame", position={"x": width - 20, "y": 50})
    said, largest = (
        entries(page, "specification"),
        young.loc[young["estimate"].idxmax()],
    )
    assert (said["controls"], said["subset"]) == (largest["param_controls"], "young")
    assert number(said["p"]) == pytest.approx(largest["p_value"], rel=6e-3)
    page.get_by_label("young").uncheck()
    assert entries(page, "description")["specifications"] == "0 of 16"
    page.click("#reset")
    check(rows, np.exp)


def test_ten_thousand_specifications_are_grouped_on_a_phone(visit, tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(np.indices([10] * 4).reshape(4, -1).T).add_prefix("param_c")
    estimate = rng.normal(table["param_c0"] / 2)
    estimate[:2] = np.inf, np.nan
    table = table.assign(outcome="y", treatment="x", estimate=estimate, e_value=1.0)
    table = table.assign(ci_low=estimate - 2, ci_high=estimate + 2)
    table["p_value"] = np.where(estimate > 2, 0.04999999, 0.05)
    page = visit(Evidence.from_frame(table), width=375)
    assert (tmp_path / "report.html").stat().st_size < 10_000_000
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    page.click("#options summary")
    page.locator("#filters input").nth(9).uncheck()
    said, kept = entries(page, "description"), estimate[table["param_c0"] < 9]
    assert said["specifications"] == "9,000 of 10,000"
    assert said["p < 0.05"].startswith(f"{(kept > 2).sum():,} (")
    # The first outline is the line of all specifications: its height is their share.
    tops = np.array(page.evaluate("document.getElementById('curve').data[3].y")[1:121])
    assert np.mean(0.42 - tops) / 0.84 == pytest.approx(np.mean(kept > 2))


def test_labels_stay_text(visit):
    outcome, treatment, option, other, choice = MARKUP
    frame = pd.DataFrame({"outcome": outcome, "treatment": [treatment, other] * 2})
    frame[f"param_{choice}"] = [option, option, other, other]
    frame = frame.assign(estimate=[1, 2, 3, 4], e_value=900, caution="few_events")
    page = visit(EBH().fit(Evidence.from_frame(frame)), width=1600)
    page.focus("#frame")
    page.keyboard.press("ArrowRight")
    assert entries(page, "specification")[choice] == option
    for name in ("discoveries", "estimates", "finding", "cautions", "methods"):
        assert outcome in page.text_content(f"#{name}")
        assert other in page.text_content(f"#{name}")
    ticks = page.locator("#curve .y2tick").all_text_contents()
    assert ticks == [choice, option, other]
    assert page.title() == "4 discoveries among 4 hypotheses"
    assert page.locator("main :is(a, img, script)").count() == 0


def test_a_plain_analysis_has_a_forest_and_every_caution(visit):
    tester = EValueTester(treatments=["x", "diet", "flat"], interval="ordinary")
    with pytest.warns(StatusWarning):
        selector = EHolm(0.1, tester=tester).fit(X.assign(flat=1), Y["binomial"])
    page, row = visit(selector), selector.results_.iloc[0]
    assert "at a family-wise error rate of 0.1" in page.text_content("header")
    assert page.locator("#explorer").count() == 0
    ticks = page.locator("#forest .ytick").all_text_contents()
    assert ticks == ["x", "diet", "meat vs fish", "vegan vs fish", "flat"]
    drawn = page.evaluate("document.querySelector('#forest .js-plotly-plot').data[0].x")
    assert drawn == pytest.approx([*row[["ci_low", "estimate", "ci_high"]]], rel=1e-4)
    assert "Not estimable (1 of 3 tests)" in page.text_content("#cautions")
    assert selector.methods().splitlines()[0] in page.text_content("#methods")


def test_a_grid_s_forest_has_the_spread_of_each_finding(pooled, tmp_path):
    text, data = contents(pooled, tmp_path)
    assert "among 4 findings" in text
    panels = data["forest"]["panels"]
    assert [panel["measure"] for panel in panels] == ["coefficient", "odds ratio"]
    assert [d for p in panels for d in p["discovery"]] == pooled[-1].rejected_.tolist()
    own = pooled[0].results_.query("outcome == 'binomial' and treatment == 'dose'")
    expected = own["estimate"].quantile([0.5, 0.05, 0.95])
    np.testing.assert_allclose(np.array(panels[1]["values"])[:, 1], expected, rtol=1e-4)


def test_mixed_units_are_a_caution_and_have_no_median(tmp_path):
    text, data = contents(grid_of(Pool("treatment"), BH()), tmp_path)
    assert "they mix coefficients and log odds ratios" in text
    assert data["forest"]["panels"][0]["notes"] == {
        "0": "discovery: mixed units",
        "1": "mixed units",
    }


@pytest.fixture(scope="module")
def two_references():
    level = np.resize(list("abc"), len(X))
    data = X.assign(level=level, no_a=level != "a", no_c=level != "c")
    tester = EValueTester(treatments=["level", "x"])
    return Multiverse(tester, {"subset": ["no_c", "no_a"]}).fit(data, Y["gaussian"])


def test_different_levels_are_a_caution_and_have_no_median(two_references, tmp_path):
    text, data = contents(two_references, tmp_path)
    assert text.count("Different levels</strong> (1 finding)") == 1
    assert "the reference is &#39;a&#39; or &#39;b&#39;" in text
    (panel,) = data["forest"]["panels"]
    assert panel["notes"] == {"0": "different levels"}
    median = two_references.results_.query("treatment == 'x'")["estimate"].median()
    assert panel["values"][0] == [None, pytest.approx(median, rel=1e-4)]


def test_the_explorer_says_which_finding_has_different_levels(visit, two_references):
    page = visit(two_references)
    assert page.is_visible("#changed")
    assert "the reference is 'a' or 'b'" in page.text_content("#changed")
    page.select_option("#finding", label="gaussian ~ x")
    assert page.is_hidden("#changed")


def test_loaded_evidence_gives_the_same_page(pooled, tmp_path):
    pooled[0].evidence_.save(tmp_path / "evidence.csv")
    loaded = Evidence.load(tmp_path / "evidence.csv")
    assert contents(EBH().fit(loaded), tmp_path) == contents(grid_of(EBH()), tmp_path)
    text, data = contents(loaded, tmp_path)
    assert "64 hypotheses, not yet corrected" in text
    assert len(data["explorer"]["findings"]) == 4


def test_results_with_no_estimates_have_no_charts(pooled, tmp_path):
    merged = merge_evidence([pooled[0], pooled[0]])
    for source in ([900, 2], merged, pooled[1].evidence_):
        text, data = contents(EBH().fit(source), tmp_path)
        assert "We controlled the false discovery rate" in text
        assert not data


def test_the_page_holds_no_rows(tmp_path):
    def sizes(frame, y):
        grid = Multiverse(EValueTester(treatments="x"), {"controls": [[], "age"]})
        text, data = contents(make_pipeline(grid, EBH()).fit(frame, y), tmp_path)
        assert "person" not in text + json.dumps(data)
        return json.dumps(data).count(",")

    named = X.assign(name=[f"person {at}" for at in X.index]).set_index(
        "name", drop=False
    )
    y = Y["gaussian"].set_axis(named.index)
    assert sizes(named, y) == sizes(named[:100], y[:100])


def test_wrong_arguments_are_refused(pooled, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="end in .html"):
        write_report(pooled, tmp_path / "survey.csv")
    with pytest.raises(InputError, match="write_report takes a fitted"):
        write_report(X, tmp_path / "report.html")
    monkeypatch.setitem(sys.modules, "jinja2", None)
    with pytest.raises(ImportError, match=r"\[report\]"):
        write_report(pooled, tmp_path / "report.html")
    assert not list(tmp_path.iterdir())
