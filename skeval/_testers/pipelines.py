"""Reach the tester at the end of a pipeline."""

from typing import Any

from sklearn.pipeline import Pipeline

from skeval._testers.single import EValueTester
from skeval.exceptions import InputError


def final_tester(estimator: Any) -> EValueTester:
    """Return the estimator if it is a tester, or the tester that ends a pipeline."""
    if isinstance(estimator, Pipeline):
        return final_tester(estimator[-1])
    if not isinstance(estimator, EValueTester):
        raise InputError(
            "Expected an EValueTester, or a Pipeline that ends in one; got "
            f"{type(estimator).__name__}. A selector goes afterwards, so that it "
            "corrects the whole family once."
        )
    return estimator


def feed_tester(estimator: Any, X: Any, y: Any) -> Any:
    """Fit the steps before the tester, and return what the tester receives."""
    if not isinstance(estimator, Pipeline):
        return X
    if len(estimator) > 1:
        X = estimator[:-1].fit_transform(X, y)
    return feed_tester(estimator[-1], X, y)
