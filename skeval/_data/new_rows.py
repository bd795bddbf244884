"""New rows for a fitted pipeline, which have no weights, clusters or outcomes."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from skeval._data.frames import as_frame, has_names
from skeval._data.header import ROLES, Header
from skeval._data.roles import MODEL_ROLES
from skeval._data.terms import variables_of


def with_fitted_columns(
    X: Any, estimator: Any, details: Mapping[str, Any] | None
) -> Any:
    """Add, as missing, the columns that `fit` saw and that no prediction needs.

    `details` are those of the evidence. If X differs from the fitted columns in any
    other way, it keeps its columns, for scikit-learn to name the difference.
    """
    fitted = list(getattr(estimator, "feature_names_in_", ()))
    if not (details and has_names(X)):
        return X
    X = as_frame(X)
    if not set(X.columns) < set(fitted):
        return X
    names = Header(pd.DataFrame(columns=fitted)).names
    needed = {name for role in MODEL_ROLES for name in details.get(ROLES[role], ())}
    for term in needed.difference(names):
        needed.update(details.get("terms", {}).get(term) or variables_of(term, names))
    absent = (own for own in zip(fitted, names, strict=True) if own[0] not in X.columns)
    if not all(map(needed.isdisjoint, absent)):
        return X
    return X.reindex(columns=fitted)
