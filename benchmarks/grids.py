"""The speed and memory of grids, on one thread.

python benchmarks/grids.py [linear small pooled_memory]
"""

from functools import partial

import jobs
import pyfixest
from common import peak_memory, run_chosen, seconds
from sklearn.pipeline import make_pipeline

from skeval import EValueTester, Multiverse, Pool

TURNS = 16


def grid_of(count, n, **params):
    """Return a grid of so many of the subsets of 17 controls, and its data."""
    X, y, treatment, sets = jobs.linear_data(n, n_controls=17)
    chosen = sets[:: len(sets) // count][:count]
    tester = EValueTester(treatments=treatment, **params)
    return Multiverse(tester, {"controls": chosen}), X, y


def linear():
    X, y, treatment, sets = jobs.linear_data()
    data = X.assign(y=y)
    formulas = ["y ~ " + " + ".join([treatment, *controls]) for controls in sets]
    pyfixest.feols(formulas[0], data)
    tester = EValueTester(treatments=treatment, test="small_sample")
    pipe = make_pipeline(Multiverse(tester, {"controls": sets}), Pool())
    # The peer does a part of its loop at each turn, so that noise hits all alike.
    parts = (formulas[start::TURNS] for start in range(TURNS))
    plain, pooled, peer = seconds(
        jobs.linear_grid(),
        partial(pipe.fit, X, y),
        lambda: [pyfixest.feols(own, data).pvalue() for own in next(parts)],
        repeats=TURNS,
    ) * [1, 1, TURNS]
    print(f"1,024 models: {plain:.2f} s, {peer / plain:.0f} times pyfixest's speed")
    print(
        f"  small_sample and Pool: {pooled:.2f} s, {pooled / plain:.1f} times as long"
    )


def small():
    for count in (1000, 2000, 100_000):
        grid, *data = grid_of(count, 100)
        (time,) = seconds(partial(grid.fit, *data), repeats=1 if count > 2000 else 5)
        print(f"{count:,} specifications on 100 rows: {1e3 * time / count:.2f} ms each")


def pooled_memory():
    for count, n in ((10_000, 2000), (100_000, 200), (100_000, 2000)):
        grid, *data = grid_of(count, n, confidence=None)
        peak = peak_memory(partial(Pool().fit, grid.fit_transform(*data)))
        print(
            f"Pooling {count:,} specifications on {n:,} rows adds {peak / 1e6:.0f} MB, "
            f"{peak / (8 * count * n):.3f} of their influences"
        )


if __name__ == "__main__":
    run_chosen(linear, small, pooled_memory)
