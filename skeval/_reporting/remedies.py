"""The remedies for each status and caution, and the analyses that each one fits."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd

from skeval._families import UnknownFamily, resolve_family
from skeval._inference.choose import is_corrected
from skeval._models import model_of
from skeval._text.phrases import texts
from skeval._utils.codes import Caution, Status

# Surveys that number their clusters within each stratum have about this many at most.
_LABELS_IN_A_STRATUM = 5


class Facts(NamedTuple):
    """What decides whether a remedy fits. The defaults stand for the unknown."""

    # These describe a specification.
    small_sample: bool = False
    model_covariance: bool = False
    robust: bool = False
    #: Whether the strategy reads the likelihood, and not the test's p-value.
    by_likelihood: bool = False
    #: Whether several treatments share a model.
    joint: bool = False
    controls: bool = False
    #: Whether the controls have splines, and whether learners adjust for them instead.
    flexible: bool = False
    learned: bool = False
    subgroups: bool = False
    fixed_effects: bool = False
    weights: bool = False
    replicates: bool = False
    cluster_columns: int = 0
    n_strata: int = 0
    n_coefs: int = 0
    #: The most levels that any control has, or else its columns and 1.
    control_levels: int = 0
    #: The treatments with three levels or more.
    factors: tuple[str, ...] = ()
    #: Of those that are not estimable, the ones that never vary.
    constant: tuple[str, ...] = ()
    #: Whether the rest of those are linear functions of each other.
    collinear: bool = False
    # These describe one of its rows.
    family: str = ""
    link: str = ""
    n_clusters: float = 0
    is_factor: bool = False
    is_constant: bool = False
    has_test: bool = False
    #: Whether other treatments have the same status or caution.
    with_others: bool = False


def _better_test(facts: Facts) -> str:
    """Name the changes that give the small-sample test, and e-values from it."""
    changes = {
        "one column of clusters": facts.cluster_columns > 1,
        "test='small_sample'": not facts.small_sample,
        "covariance='auto'": facts.model_covariance,
        "a calibrator as the strategy": facts.by_likelihood,
    }
    needed = " and ".join(change for change, lacking in changes.items() if lacking)
    return needed and f"use {needed}"


def _robust_test(facts: Facts) -> str:
    return (change := _better_test(facts)) and f"{change}, for a robust variance"


def _default_link(facts: Facts) -> str:
    try:
        link = resolve_family(facts.family).link_name
    except UnknownFamily:  # It is no GLM, or it is the user's own.
        return ""
    return "" if link == facts.link else f"use link={link!r}"


def _concave_link(facts: Facts) -> str:
    is_special = facts.family == "inverse_gaussian"
    return "use link='inverse'" if is_special else _default_link(facts)


def _has_penalty(facts: Facts) -> bool:
    """Say whether the small-sample test would be the penalised likelihood ratio."""
    logit = (facts.family, facts.link) == ("binomial", "logit")
    trusted = model_of(facts.family).trusts_likelihood
    return not facts.robust and (trusted or (logit and not facts.fixed_effects))


def _is_absorbed(facts: Facts) -> bool:
    """Say whether it may be other terms that leave a treatment no estimate."""
    return not (facts.collinear or facts.is_constant)


def _lacks_degrees(facts: Facts) -> bool:
    if facts.replicates:  # Their classical test loses one for each coefficient too.
        return True
    return 1 < facts.n_clusters < facts.n_coefs + max(facts.n_strata, 1)


Remedy = Callable[[Facts], str]


def _if(fits: Callable[[Facts], Any], text: str) -> Remedy:
    return lambda facts: text if fits(facts) else ""


_MERGE = _if(lambda f: f.is_factor, "merge the treatment's rare levels")
_MERGE_CLASSES = _if(lambda f: model_of(f.family).has_classes, "merge any rare classes")
_FEWER_CONTROLS = _if(lambda f: f.controls and not f.learned, "use fewer controls")
_LESS_EXTREME = "trim any weights that are extreme"
_TRIM = _if(lambda f: f.weights, _LESS_EXTREME)
# With clusters, it is their number that is lacking.
_TRIM_ROWS = _if(
    lambda f: f.weights and not (f.cluster_columns or f.replicates), _LESS_EXTREME
)
_APART = "use joint=False, which gives each treatment a model of its own"
_ALL_APART = _if(lambda f: f.joint and f.with_others, _APART)
_STRATA = _if(
    lambda f: (
        f.cluster_columns == 1
        and not f.n_strata
        and f.n_clusters <= _LABELS_IN_A_STRATUM
    ),
    "give strata, if the cluster labels start again in each stratum",
)
_INSIDE_THE_BOUNDS = (
    _default_link,
    _if(
        lambda f: (f.family, f.link) == ("binomial", "log"),
        "for a risk ratio use family='poisson' with covariance='robust'",
    ),
    _if(
        lambda f: (f.family, f.link) == ("binomial", "identity"),
        "for a risk difference use family='gaussian' with covariance='robust'",
    ),
)
_REMEDIES: dict[Status | Caution, tuple[Remedy, ...]] = {
    Status.SEPARATION: (
        _ALL_APART,
        _MERGE,
        lambda f: "" if f.has_test else _MERGE_CLASSES(f),
        _if(
            lambda f: _has_penalty(f) and not f.small_sample,
            "use test='small_sample', whose penalised estimate is finite",
        ),
        _if(
            lambda f: f.robust and f.family == "binomial",
            "use family='gaussian' with its own link, for a risk difference",
        ),
    ),
    Status.BOUNDARY: _INSIDE_THE_BOUNDS,
    Status.NOT_ESTIMABLE: (
        _if(
            lambda f: f.collinear and not f.is_constant,
            "these treatments determine each other, as the columns of a OneHotEncoder "
            "or SplineTransformer do, which add up to 1. Test the original column as "
            'one hypothesis: a factor as it is, a curve as Terms("bs(x, df=4)"). Or '
            'leave one column out, with drop="first" or include_bias=False',
        ),
        _if(
            lambda f: f.fixed_effects and _is_absorbed(f),
            "leave out any of fixed_effects within which it never varies",
        ),
        _if(
            lambda f: f.controls and _is_absorbed(f),
            "leave out any control that determines it",
        ),
        _if(
            lambda f: f.subgroups and _is_absorbed(f),
            "merge any subgroup in which it never varies",
        ),
        lambda f: _ALL_APART(f) if _is_absorbed(f) else "",
        _if(lambda f: f.is_constant, "leave out the treatments that never vary"),
    ),
    Status.NO_ROWS: (lambda _: "leave out the columns that are mostly missing",),
    Status.TOO_FEW_ROWS: (_if(lambda f: f.joint, _APART), _FEWER_CONTROLS, _MERGE),
    Status.PERFECT_FIT: (lambda _: "remove the column that leaks it",),
    Status.TOO_FEW_CLUSTERS: (
        _STRATA,
        _if(
            lambda f: (
                f.control_levels >= f.n_clusters > 2
                and not f.learned
                and model_of(f.family).takes_fixed_effects
            ),
            "give the clusters' effects as fixed_effects, and not as a control",
        ),
        lambda f: _better_test(f) if _lacks_degrees(f) else "",
        _if(
            lambda f: f.cluster_columns > 1 and not _lacks_degrees(f),
            "use one column of clusters, since two can give a negative variance",
        ),
        _TRIM_ROWS,
        _MERGE,
    ),
    Status.SMALL_LEVELS: (
        lambda f: (
            "use family="
            + ("'poisson'" if f.family.startswith("negative") else "'gaussian'")
        ),
    ),
    Status.SMALL_BATCHES: (
        lambda _: "use larger batches, or fit all the rows at once",
        lambda _: "use family='gaussian' with test='small_sample'",
    ),
    Status.FIT_FAILED: (
        _default_link,
        _if(
            lambda f: f.flexible and f.controls,
            "use adjustment='linear', if the controls need no splines",
        ),
    ),
    Status.LEARNER_FAILED: (lambda _: "mend it, or use the default",),
    Status.TREATMENT_PREDICTED: (lambda _: "remove the control that leaks it",),
    Caution.FEW_EVENTS: (_better_test, _FEWER_CONTROLS, _if(lambda f: f.joint, _APART)),
    Caution.RARE_TREATMENT: (_better_test, _MERGE),
    Caution.OVERDISPERSION: (
        _if(
            lambda f: f.family == "poisson" and not f.fixed_effects,
            "use family='negative_binomial'",
        ),
        _robust_test,
    ),
    Caution.UNEQUAL_VARIANCE: (_robust_test,),
    Caution.SKEWED: (
        _better_test,
        _if(lambda f: f.family == "gaussian", "transform the outcome"),
    ),
    Caution.FEW_CLUSTERS: (_STRATA, _better_test),
    Caution.FEW_EFFECTIVE_ROWS: (_better_test, _TRIM, _MERGE),
    Caution.LOW_POWER: (
        _STRATA,
        _MERGE,
        _MERGE_CLASSES,
        _TRIM_ROWS,
    ),
    Caution.LONE_CLUSTER: (lambda _: "merge it with a similar stratum",),
    Caution.ON_BOUNDARY: _INSIDE_THE_BOUNDS,
    Caution.SEVERAL_PEAKS: (_concave_link,),
    Caution.NOT_COUNTS: (
        lambda _: "give the raw counts",
        _if(lambda f: not f.by_likelihood, "use covariance='robust'"),
    ),
    Caution.ORDERED_OUTCOME: (
        _if(lambda f: not (f.fixed_effects or f.learned), "use family='ordinal'"),
        lambda _: "use astype(float) if the numbers are meant",
    ),
    Caution.PARTLY_ESTIMABLE: (
        _if(lambda f: f.subgroups, "merge the levels that a subgroup lacks"),
        _if(lambda f: not f.subgroups, "see contrasts_ for the levels to merge"),
    ),
    Caution.MODEST_SAMPLE: (_better_test,),
    Caution.SUMMED_BIAS: (lambda _: "use fewer and larger ones",),
    Caution.NO_INTERVAL: (_ALL_APART,),
}


def as_details(facts: Mapping[int, Facts]) -> list[dict[str, Any]]:
    """Write the facts of each specification as plain data, each distinct set once."""
    numbers: dict[Facts, list[int]] = {}
    for number in sorted(facts):
        numbers.setdefault(facts[number], []).append(number)
    return [
        {name: value for name, value in own._asdict().items() if value}
        | {"factors": list(own.factors), "constant": list(own.constant)}
        | {"specifications": shared}
        for own, shared in numbers.items()
    ]


def _facts_of(rows: pd.DataFrame, details: Mapping[str, Any]) -> Iterator[Facts]:
    """Yield the facts of some rows. A pooled row has those of every specification."""
    others = len(set(texts(rows["treatment"]))) > 1
    for stored in details.get("facts") or [{}]:
        own = rows
        if stored and "specification" in rows:
            own = rows[rows["specification"].isin(stored["specifications"])]
        known = Facts(**{k: v for k, v in stored.items() if k in Facts._fields})
        own = own.reindex(columns=["treatment", "family", "link", "test", "n_clusters"])
        columns = [texts(own[column]) for column in ("family", "link", "test")]
        clusters = own["n_clusters"].fillna(0)
        names = texts(own["treatment"])
        kinds = ((name in known.factors, name in known.constant) for name in names)
        cases = dict.fromkeys(zip(*columns, clusters, kinds, strict=True))
        for family, link, test, n_clusters, (is_factor, is_constant) in cases:
            yield known._replace(
                small_sample=known.small_sample or is_corrected(test),
                family=family,
                link=link,
                n_clusters=n_clusters,
                is_factor=is_factor,
                is_constant=is_constant,
                has_test=bool(test),
                with_others=others,
            )


def remedies(
    code: Status | Caution, rows: pd.DataFrame, details: Mapping[str, Any] | None
) -> list[str]:
    """Return the remedies that fit any of the rows that have a status or caution."""
    cases = list(_facts_of(rows, details or {}))
    found = (remedy(facts) for remedy in _REMEDIES.get(code, ()) for facts in cases)
    return list(filter(None, dict.fromkeys(found)))
