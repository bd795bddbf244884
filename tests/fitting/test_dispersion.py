"""The negative binomial's dispersion, against SciPy's likelihood."""

import numpy as np
import pytest
from scipy import optimize, stats

from skeval._families._counts import _estimate_alpha


@pytest.mark.parametrize("n", [60, 600])
@pytest.mark.parametrize("near", [0.0, 0.6])
def test_alpha_maximises_the_weighted_likelihood(n, near):
    rng = np.random.default_rng(0)
    mu, weights = rng.lognormal(1.5, 0.5, n), rng.lognormal(size=n)
    y = 1.0 * rng.poisson(rng.gamma(2, mu / 2))

    def loss(alpha):
        return -stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * mu)) @ weights

    best = optimize.minimize_scalar(loss, bounds=(0.01, 5), options={"xatol": 1e-9})
    assert _estimate_alpha(y, mu, weights, near) == pytest.approx(best.x, rel=1e-6)
