"""Power, error rates and speed of the rules that use the tests' correlation.

python benchmarks/selection.py [scores|estimated|pipeline|family_wise|speed] [runs]

Everything runs in one process. Times are CPU times.
"""

import sys
import time
from functools import partial
from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
from common import markdown, with_error
from scipy import special, stats
from threadpoolctl import threadpool_limits

import skeval
from skeval._evidence.frame import EvidenceFrame
from skeval.datasets import make_multiverse
from skeval.procedures import adaptive_ebh, ebh
from skeval.procedures._adaptive import adaptive_e_values
from skeval.procedures._max_t import max_t_adjusted
from skeval.procedures._scores import make_tests, shrunk
from skeval.procedures._step_up import bh

ALPHA = 0.05
# Of the outcomes, and of the treatments.
USUAL = [(0.0, 0.0), (0.2, 0.0), (0.35, -0.1), (0.7, -0.1)]
# Weak or correlated effects, and extreme correlations: effects, shape, correlations.
HARD = [
    ("all weak", (40, 1), (0.5, 0)),
    ("all weak", (40, 1), (0.9, 0)),
    ("all weak", (16, 1), (0.98, 0)),
    ("weak", (8, 5), (0.95, 0)),
    ("weak", (20, 2), (0.6, -0.9)),
    ("scattered", (12, 3), (0.9, -0.45)),
    ("scattered", (8, 5), (0.95, 0.95)),
    ("two treatments", (8, 5), (-0.14, -0.24)),
    ("null", (20, 2), (0.9, -0.9)),
    ("null", (8, 5), (-0.14, -0.24)),
]
PATTERNS = ["two treatments", "weak", "scattered", "sparse"]


def exchangeable(size, correlation):
    return np.where(np.eye(size, dtype=bool), 1.0, correlation)


def p_values(z):
    return 2 * special.ndtr(-np.abs(z))


def draw_means(rng, pattern, treatment):
    """Return the scores' means. `treatment` says which one each score tests."""
    size = len(treatment)
    first, second = (np.flatnonzero(treatment == t) for t in (0, 1))
    real, strength = {
        "two treatments": ([*first, *second[: len(second) // 2]], (2, 5)),
        "weak": ([*first, *second], (1.5, 3.5)),
        "scattered": (rng.choice(size, size * 3 // 10, replace=False), (2, 5)),
        "sparse": (rng.choice(size, size // 20, replace=False), (3, 5)),
        "all weak": (np.arange(size), (2.2, 2.8)),
        "null": ([], (0, 0)),
    }[pattern]
    means = np.zeros(size)
    means[real] = rng.uniform(*strength, len(real))
    return means


def score_setting(pattern, shape, rho, runs, seed):
    correlation = np.kron(*map(exchangeable, shape, rho))
    treatment = np.tile(np.arange(shape[1]), shape[0])
    root, rng, rows = np.linalg.cholesky(correlation), np.random.default_rng(seed), []
    for _ in range(runs):
        means = draw_means(rng, pattern, treatment)
        z, real = means + root @ rng.normal(size=len(means)), means != 0
        found = adaptive_ebh(z, correlation, ALPHA, classes=treatment)
        by_bh, base = bh(p_values(z), ALPHA), bh(p_values(z), 0.8 * ALPHA)
        rows.append(
            {
                "BH power": by_bh[real].sum() / max(real.sum(), 1),
                "power": found[real].sum() / max(real.sum(), 1),
                "FDR": found[~real].sum() / max(found.sum(), 1),
                "runs below BH at 0.8 alpha": found.sum() < base.sum(),
            }
        )
    frame = pd.DataFrame(rows)
    counts = frame.select_dtypes(bool).sum().to_dict()
    labels = {"effects": pattern, "shape": shape, "correlations": rho}
    return labels | frame.mean().to_dict() | counts


def scores(runs=2000):
    """Normal scores with a known correlation, for outcomes by treatments."""
    usual = list(product(PATTERNS, [(8, 5)], USUAL))
    others = [*product(["null"], [(8, 5)], USUAL), *HARD]
    table = pd.DataFrame(
        score_setting(*setting, runs, seed)
        for seed, setting in enumerate(usual + others)
    )
    print(markdown(table))
    power = table.loc[: len(usual) - 1, ["power", "BH power"]].sum()
    print("Power over BH's:", round(power["power"] / power["BH power"], 4))
    print("Least ratio:", round((table["power"] / table["BH power"]).min(), 4))


def rejects_any(tests, classes):
    e = adaptive_e_values(tests, np.ones(len(tests), dtype=bool), classes, ALPHA)
    return ebh(e, ALPHA).any()


def t_tests(rng, group, rho, n_units, means=0.0):
    """Return exact t tests, which correlate within groups, as estimated from units."""
    units = np.sqrt(rho) * rng.normal(size=(group.max() + 1, n_units))[group]
    units += np.sqrt(1 - rho) * rng.normal(size=units.shape)
    t = (means + np.sqrt(n_units) * units.mean(axis=1)) / units.std(axis=1, ddof=1)
    z = -np.sign(t) * special.ndtri(special.stdtr(n_units - 1, -np.abs(t)))
    return make_tests(z, np.corrcoef(units), np.arange(len(group)))


def estimated(runs=4000):
    """Null FDR of exact t tests, with the correlation estimated from their units."""
    rows = []
    # Treatments, and the number and correlation of the rows of each.
    designs = [(5, 8, 0.0), (5, 8, 0.5), (5, 8, 0.8), (5, 8, 0.98), (10, 40, 0.98)]
    for seed, (design, n_units) in enumerate(product(designs, [15, 50])):
        n_treatments, n_each, rho = design
        rng, found = np.random.default_rng(seed), []
        treatment = np.tile(np.arange(n_treatments), n_each)
        for _ in range(runs if n_each < 40 else runs // 8):
            tests = t_tests(rng, treatment, rho, n_units)
            variants = {"as estimated": tests, "AdaptiveEBH": shrunk(tests, n_units)}
            found.append({k: rejects_any(v, treatment) for k, v in variants.items()})
        labels = {"rows": f"{n_treatments} x {n_each}", "correlation": str(rho)}
        rates = pd.DataFrame(found).apply(with_error).to_dict()
        rows.append(labels | {"units": n_units} | rates)
    print(markdown(pd.DataFrame(rows)))


def holm(p):
    order, rejected = np.argsort(p), np.zeros(len(p), dtype=bool)
    passed = p[order] * np.arange(len(p), 0, -1) <= ALPHA
    rejected[order] = np.logical_and.accumulate(passed)
    return rejected


def family_wise(runs=4000):
    """Error rate of MaxT when all are null, and its power when half are real."""
    rows = []
    designs = [(8, 0.0, 200), (8, 0.5, 200), (8, 0.9, 200), (8, 0.5, 15), (8, 0.9, 15)]
    for seed, (size, rho, n_units) in enumerate(designs):
        rng, group = np.random.default_rng(seed), np.zeros(size, dtype=int)
        errors, found = [], []
        for _ in range(runs):
            tests = shrunk(t_tests(rng, group, rho, n_units), n_units)
            by_holm = holm(tests.p).any()
            # An adjusted p-value lies between p and Holm's, which settles most runs.
            is_open = not by_holm and tests.p.min() <= ALPHA
            by_max_t = max_t_adjusted(tests).min() <= ALPHA if is_open else by_holm
            errors.append({"Holm": by_holm, "MaxT": by_max_t})
        real = np.arange(size) < size // 2
        for _ in range(runs // 10):
            tests = shrunk(t_tests(rng, group, rho, n_units, 3.0 * real), n_units)
            rules = {
                "Holm": holm(tests.p),
                "MaxT": max_t_adjusted(tests) <= ALPHA,
            }
            assert (rules["Holm"] <= rules["MaxT"]).all()
            found.append({name: mask[real].mean() for name, mask in rules.items()})
        row = {"K": size, "correlation": str(rho), "units": n_units}
        row |= pd.DataFrame(errors).apply(with_error).add_suffix(", error").to_dict()
        rows.append(row | pd.DataFrame(found).mean().add_suffix(", power").to_dict())
    print(markdown(pd.DataFrame(rows)))


def small_sample_tester(**roles):
    return skeval.EValueTester(test="small_sample", confidence=None, **roles)


def plain_rows(seed, n, family="gaussian", categorical=False):
    X, y, _ = make_multiverse(
        n,
        n_controls=2,
        family=family,
        effects=np.zeros((8, 5)),
        outcome_correlation=0.35,
        random_state=seed,
    )
    if categorical:  # Levels with about 50%, 34% and 16% of the rows.
        rng = np.random.default_rng([seed, 1])
        for name in X.columns[:3]:
            X[name] = pd.cut(rng.normal(size=n), [-np.inf, 0, 1, np.inf]).astype(str)
    return small_sample_tester(), X, y


def clustered_rows(seed, n_clusters):
    """Treatments, and a quarter of the noise's variance, belong to the cluster."""
    rng = np.random.default_rng(seed)
    cluster = np.arange(n_clusters).repeat(10)
    X = pd.DataFrame(rng.normal(size=(n_clusters, 5))[cluster]).add_prefix("t")
    y = rng.normal(size=(n_clusters, 8))[cluster] / 2
    y += np.sqrt(3 / 4) * rng.normal(size=y.shape)
    tester = small_sample_tester(treatments=list(X), clusters="cluster")
    return tester, X.assign(cluster=cluster), y


def near_duplicates(seed, n=100):
    """Every subset of three controls that matter little."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 8)), columns=list("ABCDEuvw"))
    controls = [list(c) for c in ("", "u", "v", "w", "uv", "uw", "vw", "uvw")]
    tester = small_sample_tester(treatments=list("ABCDE"))
    return skeval.Multiverse(tester, {"controls": controls}), X, rng.normal(size=(n, 2))


PIPELINES = {
    "n = 100": partial(plain_rows, n=100),
    "n = 2,000": partial(plain_rows, n=2000),
    "n = 100, categorical": partial(plain_rows, n=100, categorical=True),
    "15 clusters": partial(clustered_rows, n_clusters=15),
    "30 clusters": partial(clustered_rows, n_clusters=30),
    "50 clusters": partial(clustered_rows, n_clusters=50),
    "near-duplicates": near_duplicates,
    "n = 100, logistic": partial(plain_rows, n=100, family="binomial"),
}


def pipeline(runs=500):
    """Null FDR of the recommended pipeline, from the rows up."""
    print("| Data | BH | AdaptiveEBH |\n| --- | --- | --- |")
    for name, make in PIPELINES.items():
        found = []
        for seed in range(runs):
            tester, X, y = make(seed)
            table = skeval.AdaptiveEBH(ALPHA, tester=tester).fit(X, y).results_
            by_bh = bh(table["p_value"].fillna(1).to_numpy(), ALPHA)
            found.append([by_bh.any(), table["rejected"].any()])
        rates = pd.DataFrame(found).apply(with_error)
        print(f"| {name} | {' | '.join(rates)} |", flush=True)


def tested_output(seed, size, n_findings, borderline):
    """Return a tester's output, with the correlation from 200 rows worked out.

    The specifications of a finding correlate at 0.95. Three findings in ten are
    real, unless all the scores are `borderline`, around p = 0.02.
    """
    rng, n_rows = np.random.default_rng(seed), 200
    finding = np.arange(size) % n_findings
    influence = np.sqrt(0.95) * rng.normal(size=(n_findings, n_rows))[finding]
    influence += np.sqrt(0.05) * rng.normal(size=influence.shape)
    influence /= np.linalg.norm(influence, axis=1, keepdims=True)
    real = np.arange(n_findings) < 0.3 * n_findings
    z = (real * rng.uniform(2, 4, n_findings))[finding]
    z += influence @ rng.normal(size=n_rows)
    if borderline:
        z += 2.3 - z.mean()
    table = pd.DataFrame({"outcome": np.arange(size), "treatment": "x", "e_value": 1})
    known = SimpleNamespace(
        z=z, correlation=influence @ influence.T, groups=np.arange(size), n_units=n_rows
    )
    frame = EvidenceFrame({"x": [0.0]})
    frame.evidence = skeval.Evidence.from_frame(table.assign(p_value=p_values(z)))
    frame.rows = SimpleNamespace(scores=lambda: known)
    return frame


def cpu_seconds(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def speed(runs=10):
    """Time each selector's fit, given the correlation, beside SciPy's BH."""
    rows = []
    skeval.AdaptiveEBH().fit(tested_output(0, 40, 40, borderline=False))  # Warm up.
    shapes = [(40, 40), (40, 5), (40, 1), (2000, 2000), (2000, 20), (2000, 1)]
    for size, n_findings in shapes:
        times = []
        for seed in range(runs if size == 40 else 1):
            frame = tested_output(seed, size, n_findings, borderline=n_findings == 1)
            p = frame.evidence.p_values
            peer = min(cpu_seconds(stats.false_discovery_control, p) for _ in range(5))
            kinds = skeval.AdaptiveEBH, skeval.ConditionalEBH, skeval.MaxT
            times.append([peer, *(cpu_seconds(kind().fit, frame) for kind in kinds)])
        (peer, *medians), (_, *worst) = np.median(times, 0), np.max(times, 0)
        row = {"K": size, "findings": n_findings}
        for kind, median, most in zip(kinds, medians, worst, strict=True):
            row[f"{kind.__name__}, ms (worst)"] = (
                f"{median * 1e3:,.0f} ({most * 1e3:,.0f})"
            )
            row[f"{kind.__name__} / BH"] = f"{median / peer:,.0f}"
        rows.append(row)
    print(markdown(pd.DataFrame(rows)))


if __name__ == "__main__":
    every = scores, estimated, pipeline, family_wise, speed
    studies = {study.__name__: study for study in every}
    with threadpool_limits(1):
        for name in sys.argv[1:2] or studies:
            studies[name](*map(int, sys.argv[2:]))
