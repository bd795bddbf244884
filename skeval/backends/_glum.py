"""The default backend."""

import warnings
from typing import Literal

import glum
import numpy as np
from sklearn import config_context

from skeval._utils.checks import check_count, check_number, check_option
from skeval._utils.notices import exclusive
from skeval._utils.typing import Array
from skeval.backends._base import GLM, Backend


class GlumBackend(Backend):
    """Fit with `glum.GeneralizedLinearRegressor`, unpenalised.

    Parameters
    ----------
    solver : {"auto", "irls-ls", "irls-cd", "lbfgs"}, default="auto"
        glum's solver.
    gradient_tol : float, default=1e-8
        Tolerance on the mean gradient. glum's own 1e-4 stops far short of the
        maximum when events are rare.
    step_size_tol : float, default=1e-8
        Tolerance on the step, without which large counts can stall the solver.
    max_iter : int, default=50
        The most iterations.

    Examples
    --------
    >>> from skeval import EValueTester
    >>> from skeval.backends import GlumBackend
    >>> EValueTester(backend=GlumBackend(solver="lbfgs"))
    EValueTester(backend=GlumBackend(solver='lbfgs'))
    """

    def __init__(
        self,
        solver: Literal["auto", "irls-ls", "irls-cd", "lbfgs"] = "auto",
        *,
        gradient_tol: float = 1e-8,
        step_size_tol: float = 1e-8,
        max_iter: int = 50,
    ) -> None:
        self.solver = solver
        self.gradient_tol = gradient_tol
        self.step_size_tol = step_size_tol
        self.max_iter = max_iter

    def check(self) -> None:
        """Refuse bad solver options."""
        check_option(self.solver, "solver", ("auto", "irls-ls", "irls-cd", "lbfgs"))
        check_number(self.gradient_tol, "gradient_tol", 0)
        check_number(self.step_size_tol, "step_size_tol", 0)
        check_count(self.max_iter, "max_iter")

    def fit(self, glm: GLM, start: Array) -> Array:
        """Return the coefficients of ``glm.X``."""
        intercept = bool(glm.X.shape[1] > 1 and (glm.X[:, 0] == 1).all())
        regressor = glum.GeneralizedLinearRegressor(
            alpha=0,
            family=glm.family.distribution,
            link=glm.family.link,
            fit_intercept=intercept,
            # Without an intercept glum does not rescale a start, which misleads it.
            start_params=start if intercept else None,
            **self.get_params(),
        )
        # glum warns or raises on separated data and at the edge of a link's
        # domain. The Newton steps that follow settle both, and judge the fit.
        with exclusive(), warnings.catch_warnings(), config_context(assume_finite=True):
            warnings.simplefilter("ignore")
            try:
                regressor.fit(
                    glm.X[:, intercept:],
                    np.require(glm.y, requirements=["C", "W"]),
                    sample_weight=glm.weights,
                    offset=None if glm.offset is None else glm.offset.copy(),
                )
            except (ValueError, ArithmeticError):
                return start
        return np.r_[[regressor.intercept_] * intercept, regressor.coef_]
