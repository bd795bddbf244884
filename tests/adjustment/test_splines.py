"""Natural splines, against SciPy's."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

from skeval._adjustment.splines import Splines


def by_scipy(knots, x):
    values = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(x).T
    values[:, x == 1] = (knots == 1)[:, None]  # SciPy has rounding error there.
    return values


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 11), st.sampled_from([1, 1e3, 1e7]))
def test_values_and_sums(seed, n_knots, outlier):
    rng = np.random.default_rng(seed)
    x = np.r_[0, rng.lognormal(size=200)]
    x = np.r_[x / x.max() / outlier, 1]
    inner = np.quantile(x, np.linspace(0, 1, n_knots + 2)[1:-1])
    splines, values = Splines(inner), rng.exponential(size=(len(x), 2))
    expected = by_scipy(np.r_[0, inner, 1], x)
    assert splines.at(x, inner)[:, :-1] == pytest.approx(expected[1:-1, :-1], abs=1e-9)
    each, pairs = splines.sums(x, values)
    assert each == pytest.approx(values.T @ expected.T, rel=1e-8, abs=1e-8)
    products = np.einsum("nq,an,bn->qab", values, expected, expected)
    assert pairs == pytest.approx(products, rel=1e-8, abs=1e-8)
