"""A warning names the remedies that fit its analysis and no others, and each works."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard
from sklearn.datasets import load_breast_cancer, load_iris
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

import skeval
from skeval import BH, CrossFit, EValueTester, Terms, make_analysis
from skeval._reporting.wording import MEANINGS, VISIBLE

N = 400
rng = np.random.default_rng(0)
row = np.arange(N)
D = pd.DataFrame(rng.normal(size=(N, 10)), columns=[*"xabcdefgh", "y"])
D["weight"], D["heavy"] = rng.uniform(1, 2, N), np.where(row % 50, 1, 30)
D["stratum"], D["psu"], D["school"] = row // 4, row % 2, row % 8
D["one"], D["half"], D["top"] = 1.0, row < N / 2, row < 12
D["by_school"], D["sum"] = np.sin(D["school"]), D["a"] + D["b"]
D["arm"] = np.where(row < 3, "rare", np.where(row % 2, "high", "low"))
D["merged"] = D["arm"].replace("rare", "low")
D["three"], D["same"] = (np.array(list(own))[row % 3] for own in ("pqr", "uvw"))
D["gappy"] = D["a"].where(row < 0)
D["ill"] = rng.random(N) < 0.5
D["rare"] = row % 10 == 0
D["spared"] = D["ill"] & ~D["top"]
D["count"] = rng.negative_binomial(1, 0.2, N)
D["visits"] = rng.poisson(5, N)
D["rate"] = D["visits"] / 1.5
D["noisy"] = D["y"] * np.where(row < 60, 3, 1)
D["sixty"], D["cost"] = row < 60, np.exp(1.5 * D["y"])
D["sure"] = rng.random(N) < np.clip(0.5 + 0.5 * D["x"], 0, 1)
D["grade"] = pd.Categorical(rng.integers(4, size=N), ordered=True)
D["class"] = np.where(row % 80 == 79, "odd", np.array(list("ABC"))[row // 2 % 3])
D["time"] = rng.exponential(size=N)
D["square"], D["faint"] = D["b"] ** 2, np.where(D["top"], 1e-30, 1)
HALVES = hadamard(8)[1 + D["stratum"] % 7] * (-1) ** D[["psu"]].to_numpy()
REPLICATES = [f"rep{k}" for k in range(8)]
D[REPLICATES] = (1 + HALVES / 2) * D[["weight"]].to_numpy()
FAY = skeval.ReplicateWeights("weight", REPLICATES, method="fay", rho=0.5)
SMALL, APART, MANY = {"test": "small_sample"}, {"joint": False}, list("abcdefgh")
LEARNED, FLEXIBLE = CrossFit(Ridge(), cv=2), {"adjustment": "flexible"}
IDENTITY = {"link='identity'": {"link": "identity"}}
NO_WEIGHT = {"treatments": "top", "weights": "faint"}


def heard(estimator, X, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator.fit(X, y)
    return "\n".join(str(own.message) for own in caught)


def fit(y="y", data=None, treatments="x", **params):
    frame = D.assign(**data or {})
    tester = EValueTester(treatments=treatments, confidence=None, **params)
    return heard(tester, frame, frame[y])


def advice(message, code):
    """Return the remedies of a warning's line on a status or caution."""
    (line,) = re.findall(rf"^- {code}, .*", message, re.MULTILINE)
    text = line.partition(MEANINGS[VISIBLE[code]])[2].partition(". These hyp")[0]
    return text.strip("; .").split(", or ") if text.startswith(";") else []


# A code and an analysis that has it; then each remedy's words, and how to follow it.
CASES = [
    ("few_clusters", {"clusters": "school"}, {"small_sample": SMALL}),
    (
        "few_clusters",
        {"clusters": "psu", "strata": "half"},
        {"small_sample": SMALL},
    ),
    (
        "few_clusters",
        {"clusters": ["school", "stratum"]},
        {"one column of clusters and test=": SMALL | {"clusters": "stratum"}},
    ),
    ("low_power", SMALL | {"clusters": "psu"}, {"give strata": {"strata": "stratum"}}),
    ("low_power", SMALL | {"clusters": "psu", "strata": "half"}, {}),
    (
        "low_power",
        SMALL | {"weights": "heavy", "data": {"heavy": np.where(row % 100, 1, 1e3)}},
        {"trim any weights": {"data": {"heavy": D["heavy"].clip(upper=2)}}},
    ),
    (
        "too_few_clusters",
        {"clusters": "school", "controls": MANY},
        {"small_sample": SMALL},
    ),
    (
        "too_few_clusters",
        {"clusters": "psu", "controls": "a"},
        {"give strata": {"strata": "stratum"}, "small_sample": SMALL},
    ),
    (
        "too_few_clusters",
        {"clusters": "school", "controls": Terms("C(school)")},
        {
            "as fixed_effects": {"controls": None, "fixed_effects": "school"},
            "small_sample": SMALL,
        },
    ),
    (
        "too_few_clusters",
        {"weights": "heavy", "data": {"heavy": np.where(D["x"] > 2.7, 99, 1)}},
        {"trim any weights": {"data": {"heavy": D["heavy"].clip(upper=2)}}},
    ),
    ("too_few_clusters", {"weights": FAY, "controls": MANY}, {"small_sample": SMALL}),
    (
        "few_effective_rows",
        {"treatments": "arm", "covariance": "robust"},
        {"small_sample": SMALL, "rare levels": {"treatments": "merged"}},
    ),
    (
        "few_effective_rows",
        {"weights": "heavy"},
        {
            "small_sample": SMALL,
            "trim any weights": {"data": {"heavy": D["heavy"].clip(upper=2)}},
        },
    ),
    (
        "lone_cluster",
        {"clusters": "stratum", "strata": "s", "data": {"s": row < 4}},
        {"merge it": {"data": {"s": row < 200}}},
    ),
    (
        "few_events",
        {"y": "rare", "controls": MANY},
        {"small_sample": SMALL, "fewer controls": {"controls": "a"}},
    ),
    (
        "few_events",
        {"y": "rare", "treatments": MANY},
        {"small_sample": SMALL, "joint=False": APART},
    ),
    (
        "few_events",
        {"y": "rare", "treatments": MANY, "controls": "x", "adjustment": LEARNED},
        {"small_sample": SMALL, "joint=False": APART},
    ),
    (
        "few_events",
        {"y": "rare", "controls": MANY, "strategy": skeval.AnytimeValid(1000)},
        {"use test='small_sample'$": SMALL, "fewer controls": {"controls": None}},
    ),
    ("rare_treatment", {"y": "ill", "treatments": "top"}, {"small_sample": SMALL}),
    (
        "overdispersion",
        {"y": "count", "family": "poisson"},
        {"negative_binomial": {"family": "negative_binomial"}, "small_sample": SMALL},
    ),
    (
        "overdispersion",
        {"y": "count", "family": "poisson", "fixed_effects": "stratum"},
        {"small_sample": SMALL},
    ),
    (
        "unequal_variance",
        SMALL | {"y": "noisy", "treatments": "sixty", "covariance": "model"},
        {"use covariance='auto',": {"covariance": "auto"}},
    ),
    (
        "unequal_variance",
        SMALL
        | {"y": "noisy", "treatments": "sixty", "strategy": skeval.UniversalMixture()},
        {"use a calibrator": {"strategy": None}},
    ),
    (
        "skewed",
        {"y": "cost", "treatments": "top"},
        {"small_sample": SMALL, "transform": {"data": {"cost": np.log(D["cost"])}}},
    ),
    (
        "not_counts",
        {"y": "rate", "family": "poisson"},
        {"raw counts": {"y": "visits"}, "robust": {"covariance": "robust"}},
    ),
    (
        "ordered_outcome",
        {"y": "grade"},
        {
            "ordinal": {"family": "ordinal"},
            "astype": {"data": {"grade": D["grade"].astype(float)}},
        },
    ),
    (
        "ordered_outcome",
        {"y": "grade", "controls": "a", "adjustment": LEARNED},
        {"astype": {"data": {"grade": D["grade"].astype(float)}}},
    ),
    (
        "on_boundary",
        {"y": "sure", "link": "log"},
        {
            "link='logit'": {"link": "logit"},
            "risk ratio": {"family": "poisson", "covariance": "robust"},
        },
    ),
    (
        "boundary",
        {"y": "sure", "link": "identity", "weights": "weight"},
        {"link='logit'": {"link": "logit"}, "risk difference": {"family": "gaussian"}},
    ),
    (
        "separation",
        {"y": "spared", "treatments": "top", "weights": "weight"},
        {"risk difference": {"family": "gaussian"}},
    ),
    (
        "separation",
        {"y": "class", "treatments": "half", "weights": "weight", "subset": "later"}
        | {"data": {"later": (row > 200) | (D["class"] != "odd")}},
        {
            "rare classes": {
                "data": {"later": True, "class": D["class"].replace("odd", "A")}
            }
        },
    ),
    (
        "small_levels",
        {"y": "ill", "fixed_effects": "stratum"},
        {"gaussian": {"family": "gaussian"}},
    ),
    (
        "small_levels",
        {"y": "count", "family": "negative_binomial", "fixed_effects": "stratum"},
        {"poisson": {"family": "poisson"}},
    ),
    (
        "not_estimable",
        {"treatments": "by_school", "fixed_effects": "school"},
        {"any of fixed_effects": {"fixed_effects": None}},
    ),
    (
        "not_estimable",
        {"treatments": "sum", "controls": ["a", "b"]},
        {"any control": {"controls": "a"}},
    ),
    (
        "not_estimable",
        {"treatments": ["one", "x"], "controls": "a", "fixed_effects": "school"},
        {"never vary": {"treatments": "x"}},
    ),
    ("not_estimable", {"treatments": ["three", "same"]}, {"joint=False": APART}),
    (
        "not_estimable",
        {"treatments": "top", "subgroups": "half"},
        {"any subgroup": {"data": {"half": row % 2}}},
    ),
    (
        "partly_estimable",
        {"treatments": "arm", "subgroups": "half"},
        {"a subgroup lacks": {"treatments": "merged"}},
    ),
    ("no_rows", {"controls": "gappy"}, {"mostly missing": {"controls": None}}),
    (
        "too_few_rows",
        {"treatments": list("abcd"), "controls": list("efgh"), "subset": "few"}
        | {"data": {"few": row < 8}},
        {"joint=False": APART, "fewer controls": {"controls": "e"}},
    ),
    ("perfect_fit", {"y": "sum", "controls": ["a", "b"]}, {"leaks": {"controls": "a"}}),
    (
        "treatment_predicted",
        {"treatments": "sum", "controls": ["a", "b"], "adjustment": LEARNED},
        {"leaks": {"controls": "a"}},
    ),
    (
        "fit_failed",
        FLEXIBLE | {"y": "noisy", "link": "inverse", "controls": "a"},
        IDENTITY | {"adjustment='linear'": {"adjustment": "linear"}},
    ),
    ("fit_failed", FLEXIBLE | {"y": "noisy", "link": "inverse"}, IDENTITY),
    ("fit_failed", {"y": "noisy", "link": "inverse", "controls": "half"}, IDENTITY),
    # These are no GLMs, and have no other link to offer.
    ("fit_failed", NO_WEIGHT | {"y": "grade", "family": "ordinal"}, {}),
    ("fit_failed", NO_WEIGHT | {"y": "three"}, {}),
    (
        "fit_failed",
        SMALL
        | {"y": "ill", "durations": "time", "treatments": "again"}
        | {"data": {"again": D["time"]}},
        {},
    ),
    ("several_peaks", {"y": "square", "treatments": "b", "link": "log"}, IDENTITY),
    (
        "several_peaks",
        {"y": "cost", "treatments": "b", "family": "inverse_gaussian"}
        | {"subset": "few", "data": {"few": row < 20}},
        {"link='inverse'": {"link": "inverse"}},
    ),
    (
        "learner_failed",
        {"controls": "a", "adjustment": CrossFit(Ridge(alpha=-1), cv=2)},
        {"mend it": {"adjustment": LEARNED}, "default": {"adjustment": CrossFit(cv=2)}},
    ),
]


@pytest.mark.parametrize(
    ("code", "params", "remedies"), CASES, ids=lambda v: str(v)[:20]
)
def test_each_remedy_that_is_named_ends_the_trouble(code, params, remedies):
    named = advice(fit(**params), code)
    assert len(named) == len(remedies), named
    for text, (words, change) in zip(named, remedies.items(), strict=True):
        assert re.search(words, text)
        assert f"- {code}," not in fit(**params | change), text


@pytest.mark.parametrize("params", [{}, {"durations": "time"}], ids=str)
def test_the_penalty_is_offered_under_separation_and_then_explained(params):
    params = params | {"y": "spared", "treatments": "top"}
    assert advice(fit(**params), "separation") == [
        "use test='small_sample', whose penalised estimate is finite"
    ]
    message = fit(**params | SMALL)
    assert advice(message, "separation") == []
    assert "still have tests, and their estimates are penalised" in message


def test_classes_that_a_feature_tells_apart_are_not_called_rare():
    X, y = load_iris(return_X_y=True, as_frame=True)
    message = heard(make_analysis(joint=False, family="multinomial"), X, y)
    assert advice(message, "separation") == []
    assert "still have tests" in message


def test_breast_cancer_in_one_model_names_joint_false():
    X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    pipe = make_analysis()
    (remedy,) = advice(heard(pipe, X, y), "separation")
    assert "joint=False" in remedy
    assert not heard(pipe.set_params(test__joint=False), X, y)
    assert pipe[-1].rejected_.sum() >= 24


@pytest.mark.parametrize(
    ("step", "column", "change", "term"),
    [
        (OneHotEncoder(), "three", {"drop": "first"}, "three"),
        (OneHotEncoder(sparse_output=False), "half", {"drop": "first"}, "half"),
        (SplineTransformer(), "x", {"include_bias": False}, Terms("bs(x, df=4)")),
    ],
)
def test_columns_that_add_up_to_one(step, column, change, term):
    pipe = make_pipeline(step, make_analysis(slice(None)))
    message = heard(pipe, D[[column]], D["y"])
    assert type(step).__name__ in message
    assert 'Terms("bs(x, df=4)")' in message
    assert "control" not in message
    ((name, value),) = change.items()
    assert f"{name}={value!r}".replace("'", '"') in message
    step.set_params(**change)
    assert "not_estimable" not in heard(pipe, D[[column]], D["y"])
    assert not heard(make_analysis(term), D, D["y"])


def test_a_grid_names_the_remedies_of_the_specifications_in_trouble():
    ways = {"school": {"clusters": "school"}, "weighted": {"weights": "heavy"}}
    grid = skeval.Multiverse(EValueTester(treatments="x"), {"way": skeval.Choice(ways)})
    message = heard(grid, D, D["y"])
    assert advice(message, "few_clusters") == ["use test='small_sample'"]
    assert "trim any weights" in advice(message, "few_effective_rows")[1]


def test_imputations_warn_once_with_the_testers_own_remedies():
    gappy = D.assign(a=D["a"].mask(row % 9 == 0))
    tester = EValueTester(treatments="x", controls="a", weights="heavy")
    imputed = skeval.MultipleImputation(tester, n_imputations=2, random_state=0)
    expected = advice(heard(tester, gappy, D["y"]), "few_effective_rows")
    assert advice(heard(imputed, gappy, D["y"]), "few_effective_rows") == expected
    assert len(expected) == 2


def test_a_selector_does_not_recommend_the_test_that_was_used(tmp_path):
    tester = EValueTester(treatments="x", clusters="school")
    assert "in the tester, use test='small_sample'" in heard(
        BH(tester=tester), D, D["y"]
    )
    assert not heard(BH(tester=tester.set_params(**SMALL)), D, D["y"])
    tester.set_params(covariance="model", clusters=None, treatments="sixty")
    heard(tester, D, D["noisy"])
    tester.evidence_.save(tmp_path / "saved.csv")
    message = heard(BH(), skeval.Evidence.load(tmp_path / "saved.csv"), None)
    assert "in the tester, use covariance='auto'." in message
