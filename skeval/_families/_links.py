"""The links that glum lacks."""

import glum
import numpy as np
from scipy import special

from skeval._utils.typing import Array

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
# glum takes the logs of a mean and of its complement, so neither may be zero.
_LEAST_RISK = 1e-15


class ProbitLink(glum.Link):
    """The normal quantile function."""

    def link(self, mu: Array) -> Array:
        return special.ndtri(mu)

    def derivative(self, mu: Array) -> Array:
        return 1 / self.inverse_derivative(self.link(mu))

    def inverse(self, lin_pred: Array) -> Array:
        return np.clip(special.ndtr(lin_pred), _LEAST_RISK, 1 - _LEAST_RISK)

    def inverse_derivative(self, lin_pred: Array) -> Array:
        return np.exp(-(lin_pred**2) / 2 - LOG_ROOT_TWO_PI)

    def inverse_derivative2(self, lin_pred: Array) -> Array:
        return -lin_pred * self.inverse_derivative(lin_pred)


class PowerLink(glum.Link):
    """``mu ** power``. Unlike glum's TweedieLink, it gives NaN outside its domain."""

    def __init__(self, power: float) -> None:
        self.power = power

    def _raise(self, lin_pred: Array, less: int) -> Array:
        return np.where(lin_pred > 0, lin_pred, np.nan) ** (1 / self.power - less)

    def link(self, mu: Array) -> Array:
        return mu**self.power

    def derivative(self, mu: Array) -> Array:
        return self.power * mu ** (self.power - 1)

    def inverse(self, lin_pred: Array) -> Array:
        return self._raise(lin_pred, 0)

    def inverse_derivative(self, lin_pred: Array) -> Array:
        return self._raise(lin_pred, 1) / self.power

    def inverse_derivative2(self, lin_pred: Array) -> Array:
        return self._raise(lin_pred, 2) * (1 / self.power - 1) / self.power
