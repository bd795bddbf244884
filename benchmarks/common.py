"""Timing, repeating and printing."""

import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from skeval.backends import Backend
from skeval.datasets import make_multiverse
from skeval.exceptions import SkevalWarning

IMAGES = Path(__file__).parents[1] / "docs" / "images"
TABLES = IMAGES.with_name("tables")
warnings.simplefilter("ignore", SkevalWarning)


class NewtonAlone(Backend):
    """Leaves each fit to the Newton steps that check glum's: the same, but sooner."""

    def fit(self, glm, start):
        return start


def paper_sized(n=11_884, n_outcomes=8):
    """Return X and y with logistic outcomes, 5 treatments and 14 controls."""
    return make_multiverse(
        n,
        n_outcomes=n_outcomes,
        n_controls=14,
        family="binomial",
        effect_size=0.1,
        intercept=-1,
        control_effect=0.05,
        random_state=0,
    )[:2]


def seconds(*functions, repeats=5):
    """Return each function's median time, taking turns so that noise hits all."""
    times = np.empty((repeats, len(functions)))
    for at in np.ndindex(times.shape):
        start = time.perf_counter()
        functions[at[1]]()
        times[at] = time.perf_counter() - start
    return np.median(times, axis=0)


def markdown(frame, digits=3):
    """Lay a frame out as a Markdown table."""
    cells = frame.map(lambda v: f"{v:.{digits}f}" if isinstance(v, float) else str(v))
    rows = [list(map(str, frame.columns)), ["---"] * frame.shape[1], *cells.to_numpy()]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def repeat(function, count, *arguments):
    """Return a frame of ``function(seed, *arguments)``, run on every core."""
    rows = Parallel(-1)(delayed(function)(seed, *arguments) for seed in range(count))
    return pd.DataFrame(rows)


def with_error(values, digits=3):
    """Show a mean with its Monte Carlo standard error."""
    return f"{values.mean():.{digits}f} ({values.sem():.{digits}f})"


def fit_and_listen(estimator, *data):
    """Fit, and say whether skeval warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator.fit(*data)
    return any(issubclass(w.category, SkevalWarning) for w in caught)


def peak_memory(function):
    """Return the most bytes that a call adds, by tracemalloc."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def run_chosen(*benchmarks):
    """Run those that the command line names, or else all, on one thread."""
    with threadpool_limits(1):
        for benchmark in benchmarks:
            if benchmark.__name__ in sys.argv or len(sys.argv) == 1:
                benchmark()
