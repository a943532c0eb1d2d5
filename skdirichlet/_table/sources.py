"""Any kind of table, seen as one pandas Series per column."""

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from skdirichlet._table.limits import check_memory
from skdirichlet._table.messages import listing, warn


@dataclass(frozen=True)
class Source:
    """A table whose columns are fetched one at a time, so that none is held twice."""

    shape: tuple[int, ...]
    column: Callable[[int], pd.Series]
    labels: list[str | int] | None = None
    index_names: tuple[object, ...] = ()

    @property
    def feature_names(self) -> np.ndarray | None:
        """The labels, if all are text: scikit-learn's rule for feature names."""
        if self.labels and isinstance(self.labels[0], str):
            return np.array(self.labels, dtype=object)
        return None

    def name(self, position: int) -> str:
        """Name a column for a coefficient."""
        label = position if self.labels is None else self.labels[position]
        return label if isinstance(label, str) else f"x{label}"

    def title(self, position: int) -> str:
        """Name a column for a message."""
        return f"Column {position if self.labels is None else self.labels[position]!r}"


def open_table(X: Any) -> Source:
    """Wrap a pandas, Polars or Arrow frame, an array, a sparse matrix or a list."""
    if _is_instance(X, "pyarrow", "Table"):
        X = X.to_pandas(types_mapper=pd.ArrowDtype)
    elif isinstance(X, np.ndarray) and X.dtype.names:
        X = pd.DataFrame(X)

    if isinstance(X, pd.DataFrame):
        labels = _plain_labels(X.columns)
        source = Source(X.shape, lambda j: X.iloc[:, j], labels, tuple(X.index.names))
    elif _is_instance(X, "polars", "DataFrame"):
        source = Source(X.shape, lambda j: _from_polars(X.to_series(j)), X.columns)
    elif sparse.issparse(X):
        source = _open_sparse(X)
    else:
        array = _as_array(X)
        _check_two_dimensions(X, array.shape)
        source = Source(array.shape, lambda j: _from_numpy(array[:, j]))

    if source.shape[0] == 0:
        raise ValueError(f"X has no rows (shape={source.shape}). Check any filter that made it.")
    return source


def open_vector(values: Any, name: str, n_rows: int) -> pd.Series:
    """Wrap `y` or `groups`, which must have one entry for each row of X."""
    if isinstance(values, pd.Series):
        column = values
    elif isinstance(values, (pd.Index, pd.api.extensions.ExtensionArray)):
        column = pd.Series(values)
    elif _is_instance(values, "polars", "Series"):
        column = _from_polars(values)
    else:
        column = _from_numpy(_one_dimensional(values, name))
    if len(column) != n_rows:
        raise ValueError(
            f"X and {name} have inconsistent numbers of samples: X has {n_rows:,} rows "
            f"and {name} has {len(column):,}. Take both from the same rows."
        )
    return column


def _is_instance(value: object, module: str, name: str) -> bool:
    """Test for an optional library's class without importing the library."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _plain_labels(columns: Iterable[object]) -> list[str | int]:
    labels: list[str | int] = [
        int(label) if isinstance(label, (int, np.integer)) else str(label) for label in columns
    ]
    if len({type(label) for label in labels}) > 1:
        raise TypeError(
            "The column names of X mix text and numbers. Make them all text with "
            "X.columns = X.columns.astype(str)."
        )
    if len(set(labels)) < len(labels):
        repeated = {label: None for label in labels if labels.count(label) > 1}
        raise ValueError(
            f"X has more than one column named {listing(repeated)}. Rename or drop the repeats."
        )
    return labels


def _as_array(values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    # Left to itself NumPy would make text of [1, "a"], and floats of [2**60, 0.5].
    return np.asarray(values, dtype=object if isinstance(values, (list, tuple)) else None)


def _check_two_dimensions(X: Any, shape: tuple[int, ...]) -> None:
    if not shape:
        raise TypeError(
            f"X must be a DataFrame or a 2D array, not {type(X).__name__}. Load it "
            "first, as with pandas.read_csv, pandas.DataFrame or collect()."
        )
    if len(shape) != 2:
        raise ValueError(
            f"X must be a 2D table with rows of one length, but has shape {shape}. "
            "Reshape your data: frame[['name']] or array.reshape(-1, 1) gives one "
            "column, and array.reshape(1, -1) one row."
        )


def _one_dimensional(values: Any, name: str) -> np.ndarray:
    array = _as_array(values)
    if array.ndim == 2 and array.shape[1] == 1:
        if name == "y":
            warn(
                "A column-vector y was passed when a 1d array was expected. Its one "
                "column is used; pass a Series or y.ravel() to say so.",
                DataConversionWarning,
            )
        return array[:, 0]
    if array.ndim != 1:
        found = f"has shape {array.shape}" if array.ndim else f"is {listing([values])}"
        hint = " To name a column of X, set group_column." if name == "groups" else ""
        raise ValueError(
            f"{name} should be a 1d array with an entry for each row, but {found}.{hint}"
        )
    return array


def _open_sparse(X: Any) -> Source:
    _check_two_dimensions(X, X.shape)
    n_rows, n_columns = X.shape
    check_memory(
        8 * n_rows * n_columns,
        f"Making the sparse X of {n_rows:,} rows and {n_columns:,} columns dense",
        "Use fewer columns, and pass a factor with many levels as the groups instead "
        "of one-hot encoding it.",
    )
    matrix = X.tocsc()

    def column(position: int) -> pd.Series:
        stored = slice(*matrix.indptr[position : position + 2])
        dense = np.zeros(n_rows, dtype=matrix.dtype)
        np.add.at(dense, matrix.indices[stored], matrix.data[stored])
        return _from_numpy(dense)

    return Source(X.shape, column)


def _from_numpy(array: np.ndarray) -> pd.Series:
    if array.dtype.kind in "OUST":
        return pd.Series(array.astype(object, copy=False), dtype=object, copy=False)
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    return pd.Series(array, copy=False)


def _from_polars(series: Any) -> pd.Series:
    """Convert through NumPy, since Polars' own route to pandas needs pyarrow."""
    kind = series.dtype.base_type().__name__
    if kind == "Enum":
        levels = series.dtype.categories.to_list()
        return pd.Series(pd.Categorical(series.to_numpy(), categories=levels))
    if kind == "Categorical":
        return pd.Series(pd.Categorical(series.to_numpy()))
    if series.dtype.is_nested() or (series.dtype.is_integer() and series.null_count()):
        return pd.Series(series.to_list(), dtype=object)  # floats would round large ids
    return _from_numpy(series.to_numpy())
