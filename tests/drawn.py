"""Read back what a display drew, and make tables for it to draw."""

import numpy as np
import pandas as pd


def points(ax, gid):
    found = [line.get_xydata() for line in ax.lines if line.get_gid() == gid]
    return np.concatenate([np.empty((0, 2)), *found])


def segments(ax):
    """Return the intervals, as (interval, end, x or y)."""
    own = [c for c in ax.collections if c.get_gid() == "interval"]
    return np.array([s for c in own for s in c.get_segments()]).reshape(-1, 2, 2)


def words(artists):
    return [artist.get_text() for artist in artists]


def table_of(estimate, **columns):
    estimate = np.asarray(estimate, dtype=float)
    defaults = {
        "outcome": "y",
        "treatment": [f"x{at}" for at in range(len(estimate))],
        "estimate": estimate,
        "ci_low": estimate - 0.5,
        "ci_high": estimate + 0.5,
        "family": "gaussian",
        "link": "identity",
    }
    return pd.DataFrame(defaults | columns)
