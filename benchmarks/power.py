"""Power and false discovery rate at alpha = 0.05, with Monte Carlo errors.

python benchmarks/power.py [pairs settings normal]

`settings` writes docs/tables/selectors.csv, which figures.py draws.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import TABLES, fit_and_listen, markdown, repeat, with_error

import skeval
from skeval import procedures
from skeval.datasets import make_multiverse
from skeval.exceptions import SkevalWarning

CALIBRATORS = {
    "Mixture": skeval.MixtureCalibrator(),
    "InverseRoot": skeval.InverseRootCalibrator(),
    "Power(0.25)": skeval.PowerCalibrator(0.25),
    "Normal": skeval.NormalCalibrator(),
}
E_RULES = {
    "EBH": procedures.ebh,
    "RefinedEBH": procedures.refined_ebh,
    "ClosedEBH": procedures.closed_ebh,
}
# The correlations of the columns, and of the outcomes' noise. Estimates correlate
# negatively when their treatments correlate positively.
DEPENDENCE = {
    "mixed": (0.3, 0.6),
    "independent": (0, 0),
    "positive": (0, 0.8),
    "negative": (0.7, -0.999),
}
SHARES = {"null": 0, "sparse": 0.05, "dense": 0.3}


def signals(size, effects):
    """Return true z-scores: 2 to 5 if dense, 3 to 5 if sparse."""
    count, z = round(size * SHARES[effects]), np.zeros(size)
    where = np.random.default_rng(5).permutation(size)[:count]
    z[where] = np.linspace(2 if effects == "dense" else 3, 5, count)
    return z


def draw(seed, n, size, effects, dependence, family):
    columns, outcomes = DEPENDENCE[dependence]
    # A row's rough information about a coefficient, net of the other columns.
    information = (0.17 if family == "binomial" else 1) * (1 - columns * 5 / 6)
    slopes = signals(size, effects).reshape(-1, 5) / np.sqrt(n * information)
    X, y, truth = make_multiverse(
        n,
        effects=slopes,
        family=family,
        intercept=-1,
        correlation=columns,
        outcome_correlation=outcomes / (len(slopes) - 1 if outcomes < 0 else 1),
        random_state=seed,
    )
    return X, y, truth["non_null"].to_numpy()


def score(masks, true):
    found = {}
    for name, mask in masks.items():
        found[name, "power"] = mask[true].mean() if true.any() else np.nan
        found[name, "fdr"] = mask[~true].sum() / max(mask.sum(), 1)
    return found


def run(seed, setting, costly=False):
    warnings.simplefilter("ignore", SkevalWarning)
    X, y, true = draw(seed, *setting)
    tester = skeval.EValueTester(confidence=None)
    frame = tester.fit_transform(X, y)
    p = np.nan_to_num(tester.evidence_.p_values, nan=1)
    e = {name: calibrator.calibrate(p) for name, calibrator in CALIBRATORS.items()}
    if costly:
        others = {
            "UniversalMixture": skeval.UniversalMixture(),
            "UniversalSplit": skeval.UniversalSplit(2, random_state=seed),
            "SoftRank(2000)": skeval.SoftRank(2000, random_state=seed),
        }
        table = skeval.compare_strategies(tester, others, X, y)
        e = {name: table.loc[table["strategy"] == name, "e_value"] for name in others}
    masks = {f"{s} + {r}": E_RULES[r](e[s]) for s in e for r in E_RULES}
    if costly:
        return score(masks, true)
    for kind in (skeval.BY, skeval.ClosedBY, skeval.BH):
        masks[kind.__name__] = kind().fit(p).rejected_
    warned = fit_and_listen(conditional := skeval.ConditionalEBH(), frame)
    masks["ConditionalEBH"] = conditional.rejected_
    return score(masks, true) | {"warned": warned}


def pairs():
    """Every pair of strategy and selector, in one setting."""
    setting, rows = (2000, 40, "dense", "mixed", "binomial"), []
    for runs in (repeat(run, 400, setting), repeat(run, 100, setting, True)):
        for name in [key[0] for key in runs if key[1] == "power"]:
            power, fdr = (with_error(runs[name, what]) for what in ("power", "fdr"))
            rows.append({"Pair": name, "Power": power, "FDR": fdr})
    print(markdown(pd.DataFrame(rows)), flush=True)


def cases():
    """List (n, K, effects, dependence, family)."""
    for effects in SHARES:
        for n in (100, 500, 2000, 10_000) if effects != "sparse" else ():
            yield n, 40, effects, "mixed", "binomial"
        for dependence in list(DEPENDENCE)[1:]:
            yield 2000, 40, effects, dependence, "binomial"
        yield 2000, 400, effects, "mixed", "binomial"
        for dependence in list(DEPENDENCE)[1:]:
            yield 500, 400, effects, dependence, "gaussian"


def count_runs(n, size, effects, dependence, family):
    if size == 400:
        return 100 if family == "binomial" else 200
    return 1000 if effects == "null" and n < 5000 else 200


def settings():
    """The main pairs, over sizes, effects and dependence."""
    shown = ["Mixture + RefinedEBH", "Normal + ClosedEBH", "BY", "ClosedBY"]
    shown += ["ConditionalEBH", "BH"]
    rows = []
    for setting in cases():
        runs = repeat(run, count_runs(*setting), setting)
        labels = dict(
            zip(["n", "K", "effects", "tests", "family"], setting, strict=True)
        )
        rest = [key[0] for key in runs if key[1] == "fdr" and key[0] not in shown]
        worst = max(rest, key=lambda name: runs[name, "fdr"].mean())
        for name in [*shown, worst]:
            row = labels | {"selector": name if name in shown else "Worst other"}
            for what in ("power", "fdr") if name in shown else ("fdr",):
                row |= {
                    what: runs[name, what].mean(),
                    f"{what}_se": runs[name, what].sem(),
                }
            if name == "ConditionalEBH":
                row["warns"] = runs["warned"].mean()
            rows.append(row)
    pd.DataFrame(rows).round(3).to_csv(TABLES / "selectors.csv", index=False)


def run_normal(seed, size, effects, rho):
    rng, mean = np.random.default_rng(seed), signals(size, effects)
    # Blocks of 20, in which every other test has its sign flipped if rho < 0.
    signs = np.sign(rho or 1) ** np.arange(size)
    shared = rng.normal(size=size // 20).repeat(20) * signs
    z = (
        mean
        + np.sqrt(abs(rho)) * shared
        + np.sqrt(1 - abs(rho)) * rng.normal(size=size)
    )
    correlation = np.kron(np.eye(size // 20), np.full((20, 20), abs(rho)))
    correlation *= np.outer(signs, signs)
    np.fill_diagonal(correlation, 1)
    masks = {"ConditionalEBH": procedures.conditional_ebh(z, correlation)}
    return score(masks, mean != 0)


def normal():
    """The FDR of conditional e-BH on exactly normal scores."""
    rows = []
    for size, count in ((40, 3000), (400, 500)):
        for effects in SHARES:
            rows.append({"K": size, "Effects": effects})
            for rho in (0, 0.5, 0.95, -0.7):
                runs = repeat(
                    run_normal,
                    count * (3 if effects == "null" else 1),
                    size,
                    effects,
                    rho,
                )
                rows[-1][f"rho = {rho}"] = with_error(runs["ConditionalEBH", "fdr"])
    print(markdown(pd.DataFrame(rows)), flush=True)


if __name__ == "__main__":
    for benchmark in (pairs, settings, normal):
        if benchmark.__name__ in sys.argv or len(sys.argv) == 1:
            benchmark()
            print()
