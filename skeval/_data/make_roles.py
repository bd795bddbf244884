"""The first step of the pipeline: name each column's role."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd
from sklearn import compose
from sklearn.preprocessing import FunctionTransformer

from skeval._data.dataset import call_subset
from skeval._data.frames import as_frame, real_label, with_text_labels
from skeval._data.roles import ROLES, Assignment, check_one_role, find_columns


@dataclass(frozen=True, eq=False)
class _Columns:
    """Pick columns by skeval's rules, where an integer can be a label."""

    spec: Any
    role: str

    def __call__(self, X: pd.DataFrame) -> list[str]:
        return list(X.columns[find_columns(self.spec, X, ROLES[self.role])])

    def __repr__(self) -> str:
        return repr(self.spec)


def _subset_mask(X: pd.DataFrame, rule: Callable[..., Any]) -> pd.DataFrame:
    X = X.set_axis([real_label(X, label) for label in X.columns], axis=1)
    return pd.DataFrame({"(rows)": call_subset(rule, X).array}, index=X.index)


def _subset_name(*_: Any) -> list[str]:
    return ["(rows)"]


class ColumnTransformer(compose.ColumnTransformer):
    """A ColumnTransformer for any column labels, which keeps category orders."""

    def fit_transform(self, X: Any, y: Any = None, **params: Any) -> Any:
        """Fit the steps and put out their columns, with role prefixes."""
        frame = with_text_labels(as_frame(X))
        check_one_role(
            [
                Assignment(0, columns.role, real_label(frame, label))
                for _, _, columns in self.transformers
                if isinstance(columns, _Columns)
                for label in columns(frame)
            ]
        )
        return self._mark(super().fit_transform(frame, y, **params), frame)

    def transform(self, X: Any, **params: Any) -> Any:
        """Put out the columns, with role prefixes."""
        frame = with_text_labels(as_frame(X))
        return self._mark(super().transform(frame, **params), frame)

    def set_output(self, *, transform: str | None = None) -> "ColumnTransformer":
        """Keep the output in pandas, which alone carries labels and orders whole."""
        return super().set_output(transform="pandas")

    @staticmethod
    def _mark(output: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
        output.attrs = dict(frame.attrs)
        return output


def make_roles(
    treatments: Any,
    controls: Any = None,
    subgroups: Any = None,
    *,
    weights: Any = None,
    clusters: Any = None,
    offset: Any = None,
    subset: Any = None,
) -> compose.ColumnTransformer:
    """Build the ColumnTransformer that tells a tester each column's role.

    Columns are given as names, positions, slices or
    `sklearn.compose.make_column_selector`. Integers are labels where the frame
    has integer labels. Columns with no role are left out.

    Parameters
    ----------
    treatments : columns
        Each is tested against each outcome.
    controls : columns, optional
        Adjusted for in every model.
    subgroups : columns, optional
        Each level, or each combination of levels, has its own slopes.
    weights : column, optional
        Sampling weights.
    clusters : column, optional
        Labels of the groups within which rows may be dependent.
    offset : column, optional
        Added to the linear predictor, such as a log exposure.
    subset : column or callable, optional
        The rows to use: a boolean column, or a function of X.

    Returns
    -------
    ColumnTransformer
        With pandas output, and a pass-through step for each role given:
        ``treatment``, ``control``, ``subgroup``, ``weight``, ``cluster``,
        ``offset`` and ``subset``.

    Examples
    --------
    >>> import pandas as pd
    >>> from skeval import make_roles
    >>> X = pd.DataFrame({"tv": [1, 3], "age": [14, 15], "id": [7, 8]})
    >>> make_roles("tv", controls=["age"]).fit_transform(X)
       treatment__tv  control__age
    0              1            14
    1              3            15
    """
    specs = (treatments, controls, subgroups, weights, clusters, offset, subset)
    steps: list[tuple[str, Any, Any]] = []
    for role, spec in zip(ROLES, specs, strict=True):
        if role == "subset" and callable(spec):
            mask = FunctionTransformer(
                _subset_mask, kw_args={"rule": spec}, feature_names_out=_subset_name
            )
            steps.append((role, mask, slice(None)))
        elif spec is not None or role == "treatment":
            steps.append((role, "passthrough", _Columns(spec, role)))
    return ColumnTransformer(steps).set_output()
