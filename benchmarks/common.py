"""Timing, and the size of the paper's analysis."""

import time
import warnings
from pathlib import Path

import numpy as np

from skeval.datasets import make_multiverse
from skeval.exceptions import SkevalWarning

IMAGES = Path(__file__).parents[1] / "docs" / "images"
warnings.simplefilter("ignore", SkevalWarning)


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
