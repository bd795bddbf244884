"""Convert X and y from any container to pandas frames."""

import re
from collections.abc import Hashable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from skeval._utils.checks import listing
from skeval.exceptions import InputError

# Keys of DataFrame.attrs. LABELS maps text back to a label that was not text.
# NO_INDEX marks a frame made from a container that has no index. WRITTEN lists
# the controls that make_roles was given in Terms.
LABELS = "skeval.labels"
NO_INDEX = "skeval.no_index"
FROM_SPARSE = "skeval.from_sparse"  # It marks a frame made from a sparse matrix.
WRITTEN = "skeval.written"

_ARROW_TABLES = pa.Table, pa.RecordBatch
# Arrow keeps an unnamed index of pandas in such a column, which is no variable.
_STORED_INDEX = re.compile(r"__index_level_\d+__")


def is_polars(data: Any) -> bool:
    """Say whether this is a polars object, without importing polars."""
    return type(data).__module__.startswith("polars")


def is_dask(data: Any) -> bool:
    """Say whether this is a Dask DataFrame or Series, without importing Dask."""
    return type(data).__module__.startswith(("dask.dataframe", "dask_expr"))


def has_names(data: Any) -> bool:
    """Say whether the columns have labels."""
    return isinstance(data, (pd.DataFrame, *_ARROW_TABLES)) or is_polars(data)


def _from_polars(column: Any) -> pd.Series:
    """Convert, keeping the order of an Enum and every digit of an integer."""
    import polars as pl

    if column.dtype == pl.Enum:
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_list(), levels, ordered=True))
    if column.dtype == pl.Categorical:  # Its order is arbitrary.
        return pd.Series(pd.Categorical(column.to_list()))
    if column.dtype.is_integer() and column.null_count():  # Floats would lose digits.
        gaps = column.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), gaps))
    nested = column.dtype.is_nested()
    return pd.Series(column.to_list() if nested else column.to_numpy())


def _from_arrow(column: pa.Array | pa.ChunkedArray) -> pd.Series:
    """Convert, keeping every digit of an integer, which a gap would make a float."""
    has_gaps = pa.types.is_integer(column.type) and column.null_count
    return column.to_pandas(types_mapper=pd.ArrowDtype if has_gaps else None)


def _from_arrow_table(table: pa.Table | pa.RecordBatch) -> pd.DataFrame:
    names = table.column_names
    kept = [at for at, name in enumerate(names) if not _STORED_INDEX.fullmatch(name)]
    frame = pd.DataFrame({at: _from_arrow(table.column(at)) for at in kept})
    frame.columns = pd.Index([names[at] for at in kept])
    return frame


def _sparse_column(matrix: Any, part: slice, dtype: pd.SparseDtype) -> Any:
    kind, values, rows = pd.arrays.SparseArray, matrix.data[part], matrix.indices[part]
    if hasattr(kind, "from_indices"):  # From pandas 3.1.
        return kind.from_indices(values, rows, matrix.shape[0], dtype.fill_value)
    index = type(kind([0.0]).sp_index)(matrix.shape[0], rows)
    return kind(values, sparse_index=index, dtype=dtype)


def _from_sparse(matrix: Any) -> pd.DataFrame:
    """Make a frame of sparse columns. pandas' own method would take zeros for gaps."""
    if matrix.ndim != 2:
        raise InputError(f"A sparse X must be 2-D; got shape {matrix.shape}.")
    matrix = sparse.csc_matrix(matrix, copy=True)
    matrix.sum_duplicates()
    dtype = pd.SparseDtype(matrix.dtype, matrix.dtype.type(0))
    columns = {
        f"x{at}": _sparse_column(matrix, slice(*ends), dtype)
        for at, ends in enumerate(pairwise(matrix.indptr))
    }
    frame = pd.DataFrame(columns, index=range(matrix.shape[0]), copy=False)
    frame.attrs[FROM_SPARSE] = True
    return frame


def _from_array(data: Any, name: str) -> pd.DataFrame:
    if sparse.issparse(data) and name == "X":
        return _from_sparse(data)
    try:
        if isinstance(data, list | tuple) and np.asarray(data).dtype.kind in "US":
            data = np.asarray(data, dtype=object)  # Keep numbers beside text.
        array = check_array(
            data if name == "X" else np.asarray(data),
            dtype=None,
            ensure_all_finite=False,
            ensure_2d=name == "X",
            input_name=name,
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} cannot be read as a table: {error}") from None
    if np.ma.is_masked(data):
        array = np.where(data.mask, np.nan, array)
    if array.ndim == 1:
        return pd.DataFrame({name: array})
    names = [f"{name.lower()}{i}" for i in range(array.shape[1])]
    return pd.DataFrame(array, columns=names, copy=False)


def survival_fields(y: Any) -> tuple[str, ...]:
    """Name the event and the time of scikit-survival's `y`; nothing for another."""
    if not isinstance(y, np.ndarray) or y.dtype.names is None:
        return ()
    if y.ndim != 1 or len(y.dtype) != 2 or y.dtype[0].kind != "b":
        raise InputError(
            "A structured y must have two fields, as in scikit-survival: True for an "
            f"event, and then the time. Got {y.dtype}. Give other outcomes as a frame."
        )
    return y.dtype.names


def as_frame(data: Any, name: str = "X") -> pd.DataFrame:
    """Return X or y as a frame with distinct labels. It may share their memory."""
    if isinstance(data, pd.Series) and name == "y":
        return data.to_frame(name if data.name is None else data.name)
    if isinstance(data, pd.DataFrame):
        if not data.columns.is_unique:
            twice = data.columns[data.columns.duplicated()].unique()
            raise InputError(
                f"{name} has duplicate column names: {listing(twice)}. Rename them."
            )
        return data
    if is_dask(data):  # Reading it as an array would bring every row to the client.
        raise InputError(
            f"{name} is in Dask, which only EValueTester.fit takes, with both X and y "
            "in Dask. For anything else, call .compute() on it."
        )
    if name == "y" and (fields := survival_fields(data)):
        frame = pd.DataFrame({fields[0]: data[fields[0]]})
    elif isinstance(data, _ARROW_TABLES):
        frame = as_frame(_from_arrow_table(data), name)
    elif name == "y" and isinstance(data, pa.Array | pa.ChunkedArray):
        frame = _from_arrow(data).to_frame(name)
    elif not is_polars(data):
        frame = _from_array(data, name)
    elif hasattr(data, "collect"):
        raise InputError(f"{name} is a polars LazyFrame. Call .collect() on it.")
    else:
        columns = data.get_columns() if hasattr(data, "get_columns") else [data]
        frame = pd.DataFrame({c.name or name: _from_polars(c) for c in columns})
    frame.attrs[NO_INDEX] = True
    return frame


def shape_of(X: Any) -> tuple[int, ...]:
    """Return the rows and columns of X, without a conversion if it can be helped."""
    return X.shape if len(getattr(X, "shape", ())) == 2 else as_frame(X).shape


def own_copy(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a copy that can be written to, sharing memory only where that is safe."""
    copies_on_write = int(pd.__version__.partition(".")[0]) >= 3
    copies_on_write = copies_on_write or pd.options.mode.copy_on_write is True
    # pandas does not know that an array which it wraps is also the user's.
    wraps_array = frame.attrs.get(NO_INDEX, False)
    return frame.copy(deep=wraps_array or not copies_on_write)


def with_text_labels(frame: pd.DataFrame) -> pd.DataFrame:
    """Relabel with text, as scikit-learn needs, and remember the real labels."""
    labels = {str(c): c for c in frame.columns if type(c) is not str}
    if not labels:
        return frame
    frame = frame.copy(deep=False)
    frame.columns = pd.Index([str(c) for c in frame.columns])
    frame.attrs = {**frame.attrs, LABELS: labels}
    return as_frame(frame)


def real_label(frame: pd.DataFrame, text: Hashable) -> Hashable:
    """Undo `with_text_labels` for one label."""
    return frame.attrs.get(LABELS, {}).get(text, text)


def check_columns(estimator: Any, X: Any, reset: bool) -> None:
    """Record the names and number of columns, or compare them with those recorded."""
    X = as_frame(X) if isinstance(X, _ARROW_TABLES) else X
    if isinstance(X, pd.DataFrame) and any(isinstance(c, str) for c in X.columns):
        X = with_text_labels(X)
    validate_data(estimator, X, reset=reset, skip_check_array=True)


def is_by_position(frame: pd.DataFrame) -> bool:
    """Say whether a frame came without an index, and its rows have not been moved."""
    return NO_INDEX in frame.attrs and frame.index.equals(pd.RangeIndex(len(frame)))


def read_tables(X: Any, y: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return X and y as frames whose rows are known to match."""
    if y is None:
        raise InputError(
            "The tester requires y to be passed, but the target y is None. Give "
            "the outcomes as the second argument of fit."
        )
    X, y = as_frame(X), as_frame(y, "y")
    if len(X) != len(y):
        raise InputError(
            f"X and y have different lengths: {len(X)} and {len(y)} rows. Take "
            "both from the same frame."
        )
    for name, frame in (("X", X), ("y", y)):
        if frame.empty:
            raise InputError(f"{name} has no data: its shape is {frame.shape}.")
    if not (is_by_position(X) or is_by_position(y) or X.index.equals(y.index)):
        raise InputError(
            "X and y have different indexes, so their rows may not match. Align "
            "them with y.loc[X.index], or reset both if the order is right."
        )
    return X, y
