"""The speed of fixed effects, frequencies and ordinal outcomes, on one thread.

RAYON_NUM_THREADS=1 NUMBA_NUM_THREADS=1 python benchmarks/designs.py [part ...]

The variables hold pyfixest to one thread. The parts are fixed_effects, frequencies
and ordinal.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pyfixest
from common import paper_sized, peak_memory, run_chosen, seconds
from statsmodels.miscmodels.ordinal_model import OrderedModel

from skeval import EValueTester

warnings.filterwarnings("ignore", ".*singleton fixed effect")
ROLES = {"treatments": "x", "controls": ["z1", "z2"]}
PANEL = EValueTester(**ROLES, fixed_effects=["unit", "period"], clusters="unit")


def panel(n, n_outcomes):
    """Return rows with effects of n / 10 and 1,000 levels, met at random."""
    rng = np.random.default_rng(0)
    unit, period = rng.integers(n // 10, size=n), rng.integers(1000, size=n)
    effects = rng.normal(size=n // 10)[unit] + rng.normal(size=1000)[period]
    values = effects[:, None] + rng.normal(size=(n, 3 + n_outcomes))
    X = pd.DataFrame(values[:, :3], columns=["x", "z1", "z2"])
    return X.assign(unit=unit, period=period), pd.DataFrame(values[:, 3:]).add_prefix(
        "y"
    )


def by_pyfixest(data, outcomes):
    formula = f"{' + '.join(outcomes)} ~ x + z1 + z2 | unit + period"
    options = {"copy_data": False, "store_data": False, "lean": True}
    return pyfixest.feols(formula, data, vcov={"CRV1": "unit"}, **options)


def fixed_effects():
    for count in (1, 20):
        X, y = panel(10**6, count)
        peer = partial(by_pyfixest, X.join(y), list(y))
        ours, theirs = seconds(partial(PANEL.fit, X, y), peer, repeats=3)
        print(f"{count} of y: {ours:.2f} s, {theirs / ours:.1f} times pyfixest's speed")
    small, large = (
        peak_memory(partial(PANEL.fit, *panel(n, 1))) for n in (10**5, 10**6)
    )
    print(
        f"10 times the rows: {large / small:.1f} times the memory, {large / 1e6:.0f} MB"
    )


def frequencies():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(1000, 3)), columns=["x", "z1", "z2"])
    tester = EValueTester(**ROLES, frequencies="n", family="binomial")
    few, many = seconds(
        *(
            partial(tester.fit, X.assign(n=n), rng.binomial(n, 0.3, 1000) / n)
            for n in (10, 10**6)
        ),
        repeats=21,
    )
    print(f"10^9 trials in 1,000 rows: {many / few:.2f} times as long as 10^4")


def by_statsmodels(X, y):
    """Fit one outcome's full model and its five null models."""
    for columns in (X, *(np.delete(X, j, axis=1) for j in range(5))):
        OrderedModel(y, columns, distr="logit").fit(method="bfgs", disp=False)


def ordinal():
    X = paper_sized()[0]
    noise = np.random.default_rng(0).logistic(size=(len(X), 8))
    y = np.digitize(0.1 * X.sum(axis=1).to_numpy()[:, None] + noise, [0, 1.5, 3])
    (ours,) = seconds(partial(EValueTester(family="ordinal").fit, X, y))
    (peer,) = seconds(lambda: [by_statsmodels(X.to_numpy(), o) for o in y.T], repeats=1)
    print(f"Ordinal: {ours:.2f} s, {peer / ours:.0f} times OrderedModel's speed")


if __name__ == "__main__":
    run_chosen(fixed_effects, frequencies, ordinal)
