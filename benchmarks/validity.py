"""The mean e-value and the type I error of each strategy under the null.

python benchmarks/validity.py [soft_rank subgroups]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import markdown, repeat, with_error
from scipy import special

import skeval
from skeval.datasets import make_multiverse
from skeval.exceptions import SkevalWarning

N = 500
STATISTICS = ("likelihood_ratio", "robust_score")
# From a control z and noise u, v: a treatment, and outcomes that it does not affect.
MISSPECIFIED = {
    "Both models right": lambda z, u, v: (z + u, z + v),
    "Outcome non-linear and heteroskedastic in the controls": lambda z, u, v: (
        z + u,
        z**2 + np.exp(z) * v,
    ),
    "Binary treatment; outcome variance depends on a confounder": lambda z, u, v: (
        treat(u, special.expit(1.5 * z - 2)),
        z + np.exp(0.7 * z) * v,
    ),
    "15% treated, with three times the spread": lambda z, u, v: (
        treat(u, 0.15),
        z + (1 + 2 * treat(u, 0.15)) * v,
    ),
    "The same, with lognormal errors": lambda z, u, v: (
        treat(u, 0.15),
        z + (1 + 2 * treat(u, 0.15)) * (np.exp(v) - np.exp(0.5)),
    ),
    "Treatment and outcome both non-linear in a control": lambda z, u, v: (
        0.3 * z**2 + u,
        0.3 * z**2 + v,
    ),
}


def treat(normal, chance):
    return 1.0 * (special.ndtr(normal) < chance)


def run_soft_rank(seed, case, permutations):
    """Ten outcomes share each treatment, and so its permutations."""
    warnings.simplefilter("ignore", SkevalWarning)
    rng = np.random.default_rng([seed, permutations])
    controls = rng.normal(size=(N, 3))
    noise = rng.normal(size=(N, 1)), rng.normal(size=(N, 10))
    x, y = MISSPECIFIED[case](controls[:, :1], *noise)
    tester = skeval.EValueTester(treatments=0, controls=[1, 2, 3], confidence=None)
    both = {name: skeval.SoftRank(permutations, name, seed) for name in STATISTICS}
    table = skeval.compare_strategies(tester, both, np.c_[x, controls], y)
    return table.groupby("strategy")["e_value"].mean()


def soft_rank():
    rows = [{"Data": case} for case in MISSPECIFIED]
    for permutations in (19, 5000):
        for row in rows:
            runs = repeat(run_soft_rank, 400, row["Data"], permutations)
            row |= {
                f"{s}, B = {permutations}": with_error(runs[s], 2) for s in STATISTICS
            }
    print(markdown(pd.DataFrame(rows)), flush=True)


def run_subgroups(seed, family):
    """The first treatment has opposite effects, and the second one null subgroup."""
    warnings.simplefilter("ignore", SkevalWarning)
    X, y, truth = make_multiverse(
        N,
        effects=[[[0.9, -0.3], [0, 0.8], [0.3, 0.3]]] * 5,
        subgroup_shares=[1, 3],
        n_controls=2,
        family=family,
        random_state=seed,
    )
    strategies = {
        "MixtureCalibrator": skeval.MixtureCalibrator(),
        "InverseRootCalibrator": skeval.InverseRootCalibrator(),
        "PowerCalibrator": skeval.PowerCalibrator(),
        "NormalCalibrator": skeval.NormalCalibrator(),
        "UniversalMixture": skeval.UniversalMixture(),
        "UniversalSplit": skeval.UniversalSplit(1, seed),
        **{f"SoftRank, {name}": skeval.SoftRank(99, name, seed) for name in STATISTICS},
    }
    effects = ["average", "subgroup", "heterogeneity"]
    tester = skeval.EValueTester(family=family, effects=effects, confidence=None)
    nulls = (
        skeval.compare_strategies(tester, strategies, X, y)
        .merge(truth)
        .query("~non_null")
    )
    return nulls["e_value"].ge(20).groupby([nulls["strategy"], nulls["effect"]]).mean()


def subgroups():
    columns = {
        family: repeat(run_subgroups, 200, family).mean().unstack()
        for family in ("gaussian", "binomial", "poisson")
    }
    table = pd.concat(columns, axis=1)
    table.columns = [", ".join(pair) for pair in table]
    print(markdown(table.reset_index()), flush=True)


if __name__ == "__main__":
    for benchmark in (soft_rank, subgroups):
        if benchmark.__name__ in sys.argv or len(sys.argv) == 1:
            benchmark()
