"""Where the false discovery rate exceeds alpha, does the user get a warning?

python benchmarks/cautions.py [repeats]

Every hypothesis is null, so the FDR is the chance of any discovery. There are 10
independent outcomes and 4 treatments. BH stands for the selectors that spend all
of alpha. "Silent" is the chance of a discovery by BH in a run with no warning.
"""

import sys

import numpy as np
import pandas as pd
from common import fit_and_listen, markdown, repeat, with_error

from skeval import BH, BY, ClosedEBH, EValueTester

NOISE = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "exponential": lambda rng, shape: rng.exponential(size=shape),
    "lognormal": lambda rng, shape: rng.lognormal(size=shape),
    "1% events": lambda rng, shape: rng.random(shape) < 0.01,
    "5% events": lambda rng, shape: rng.random(shape) < 0.05,
    "30% events": lambda rng, shape: rng.random(shape) < 0.3,
    "rare counts": lambda rng, shape: rng.poisson(0.05, shape),
    "counts, variance 1.2": lambda rng, shape: rng.negative_binomial(
        10, 1 / 1.2, shape
    ),
    "counts, variance 2": lambda rng, shape: rng.negative_binomial(2, 1 / 2, shape),
}


def setting(noise, n=2000, treated=0, spread=1, schools=0, weights=False, **params):
    """Describe the data. With no `treated` count, the treatments are normal."""
    words = [noise, f"n = {n:,}"]
    words += [f"{treated} treated"] * bool(treated) + [f"spread x {spread}"] * (
        spread > 1
    )
    words += [f"{schools} clusters"] * bool(schools) + ["weighted"] * weights
    if "roles" in params:
        words += ["roles not given"]
    elif schools or weights:
        params |= {"clusters": "school"} if schools else {}
        params |= {"weights": "w"} if weights else {}
    params.pop("roles", None)
    words += [str(params[k]) for k in ("family", "covariance") if k in params]
    return ", ".join(words), (noise, n, treated, spread, schools, weights, params)


SETTINGS = [
    setting("normal", schools=300, weights=True, roles=False),
    *(setting("normal", n=3000, schools=g, weights=True) for g in (20, 50, 300, 1000)),
    setting("30% events", n=3000, schools=300, weights=True),
    *(setting("normal", treated=t, weights=True) for t in (1, 3, 20, 100, 1000)),
    *(setting("lognormal", treated=t, weights=True) for t in (100, 1000)),
    *(setting("exponential", treated=t, covariance="robust") for t in (100, 400)),
    setting("normal", treated=20),
    *(setting("normal", treated=300, spread=s) for s in (1.1, 1.5)),
    *(setting("exponential", treated=t) for t in (10, 30, 100)),
    *(setting("lognormal", treated=t) for t in (0, 20, 100, 400)),
    *(setting("lognormal", treated=t, family="gamma") for t in (0, 100)),
    setting("exponential", treated=30, family="gamma"),
    *(setting("30% events", n=n) for n in (100, 400, 1500)),
    *(setting("30% events", treated=t) for t in (10, 60)),
    *(setting("5% events", n=8000, treated=t) for t in (40, 300)),
    setting("1% events"),
    setting("rare counts", n=8000, treated=40, family="poisson"),
    *(setting(f"counts, variance {v}", family="poisson") for v in (1.2, 2)),
]


def run(seed, noise, n, treated, spread, schools, weights, params):
    rng = np.random.default_rng(seed)
    school = np.arange(n) % (schools or n)
    x, y = rng.normal(size=(n, 4)), NOISE[noise](rng, (n, 10))
    if treated:
        x = 1.0 * (x.argsort(axis=0) < treated)
        y = y * np.where(x[:, :1], spread, 1)
    if schools:  # The treatments and part of the outcomes belong to the cluster.
        x, y = x[school], np.where(rng.random((n, 10)) < 0.5, y[school], y)
    X = pd.DataFrame(np.c_[x, rng.normal(size=(n, 4))], columns=list("abcdefgh"))
    X = X.assign(school=school, w=rng.lognormal(0, 0.5, n))
    roles = {"treatments": list("abcd"), "controls": list("efgh")}
    tester = EValueTester(**roles, confidence=None, **params)
    found = {"warned": fit_and_listen(tester, X, y)}
    for selector in (ClosedEBH(), BY(), BH()):
        found["warned, BH"] = (
            fit_and_listen(selector, tester.evidence_) | found["warned"]
        )
        found[type(selector).__name__] = selector.rejected_.any()
    return found | {"silent": found["BH"] and not found["warned, BH"]}


if __name__ == "__main__":
    rows = []
    for name, arguments in SETTINGS:
        runs = repeat(run, int(sys.argv[1]) if sys.argv[1:] else 500, *arguments)
        rows.append(
            {"Data": name}
            | {rule: runs[rule].mean() for rule in ("ClosedEBH", "BY")}
            | {"BH": with_error(runs["BH"]), "Tester warns": runs["warned"].mean()}
            | {
                "Tester or BH warns": runs["warned, BH"].mean(),
                "Silent": runs["silent"].mean(),
            }
        )
    print(markdown(pd.DataFrame(rows)))
