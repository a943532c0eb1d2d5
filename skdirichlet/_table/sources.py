"""Any kind of table, seen as one pandas Series per column."""

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from skdirichlet._table.containers import column_name
from skdirichlet._table.limits import check_memory
from skdirichlet._table.messages import listing, warn


@dataclass(frozen=True)
class Source:
    """A table whose columns are fetched one at a time, so that none is held twice."""

    shape: tuple[int, ...]
    column: Callable[[int], pd.Series]
    labels: list[str | int] | None = None
    index_names: tuple[object, ...] = ()
    weights: np.ndarray | None = None  # how many rows each stands for

    @property
    def cases(self) -> np.ndarray | None:
        """The weights as the screens count them: a row that is there at all counts as one."""
        return None if self.weights is None else np.maximum(self.weights, 1)

    @property
    def n_cases(self) -> float:
        """The number of rows that the table stands for."""
        return self.shape[0] if self.cases is None else self.cases.sum()

    def take(self, rows: np.ndarray) -> "Source":
        """Keep some of the rows."""
        shape = len(rows), self.shape[1]
        return replace(self, shape=shape, column=lambda j: self.column(j).iloc[rows])

    @property
    def feature_names(self) -> np.ndarray | None:
        """The labels, if all are text: scikit-learn's rule for feature names."""
        if self.labels and isinstance(self.labels[0], str):
            return np.array(self.labels, dtype=object)
        return None

    def name(self, position: int) -> str:
        """Name a column for a coefficient."""
        return column_name(position if self.labels is None else self.labels[position])

    def title(self, position: int) -> str:
        """Name a column for a message."""
        return f"Column {position if self.labels is None else self.labels[position]!r}"


def open_table(X: Any) -> Source:
    """Wrap a pandas, Polars or Arrow frame, an array, a sparse matrix or a list."""
    if isinstance(X, Source):
        return X
    if _is_instance(X, "pyarrow", "Table") or _is_instance(X, "pyarrow", "RecordBatch"):
        X = X.to_pandas(types_mapper=pd.ArrowDtype)
    elif isinstance(X, np.ndarray) and X.dtype.names:
        X = pd.DataFrame(X)

    if isinstance(X, pd.DataFrame):
        source = _open_frame(X)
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
        column = _from_pandas(values)
    elif _is_instance(values, "pyarrow", "Array") or _is_instance(
        values, "pyarrow", "ChunkedArray"
    ):
        column = _from_pandas(pd.Series(pd.arrays.ArrowExtensionArray(values)))
    elif name == "groups" and (rows := _as_tuples(values)) is not None:
        column = rows
    elif isinstance(values, (pd.Index, pd.api.extensions.ExtensionArray)):
        column = _from_pandas(pd.Series(values))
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


def check_alignment(**inputs: Any) -> None:
    """Warn of pandas inputs whose indexes say that their rows come in different orders."""
    indexes = [(k, v.index) for k, v in inputs.items() if isinstance(v, (pd.Series, pd.DataFrame))]
    for name, index in indexes[1:]:
        first, reference = indexes[0]
        if len(index) != len(reference) or index.equals(reference):
            continue
        codes = pd.factorize(reference.to_flat_index().append(index.to_flat_index()))[0]
        ours, theirs = codes.reshape(2, -1)
        if (ours != theirs).any() and np.array_equal(np.sort(ours), np.sort(theirs)):
            warn(
                f"The index of {name} has the same labels as that of {first}, in another order. "
                f"Rows are matched by position, not by index. To match them by label, pass "
                f"{name}.loc[{first}.index]; if the positions are right, {name}.to_numpy()."
            )


def _as_tuples(values: Any) -> pd.Series | None:
    """Give a tuple for each row of a MultiIndex, a frame of several columns or a list of tuples."""
    if isinstance(values, pd.MultiIndex):
        values = values.to_frame(index=False, name=range(values.nlevels))
    if isinstance(values, (list, tuple)):
        return (
            pd.Series(values, dtype=object) if any(isinstance(v, tuple) for v in values) else None
        )
    if not hasattr(values, "columns") or values.shape[1] < 2:
        return None
    source = open_table(values)
    columns = [source.column(j) for j in range(source.shape[1])]
    missing = np.any([column.isna() for column in columns], axis=0)
    return pd.Series(list(zip(*columns, strict=True)), dtype=object).mask(missing, None)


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
        hint = " To name columns of X, set group_column." if name == "groups" else ""
        if name == "y" and array.shape[1:] == (2,):
            hint = (
                " If its columns are successes and failures, use DirichletBinomialRegressor, with "
                "the successes as y and their sum as the trials_column of X."
            )
        raise ValueError(
            f"{name} should be a 1d array with an entry for each row, but {found}.{hint}"
        )
    return array


def _open_frame(X: pd.DataFrame) -> Source:
    """The columns are views, so keeping them costs nothing; fetching one is slow in pandas."""
    keys = X.columns.tolist()
    labels = _plain_labels(keys)
    is_plain = keys == labels and X.columns.nlevels == 1  # by label is several times the quicker
    column = cache(lambda j: _from_pandas(X[keys[j]] if is_plain else X.iloc[:, j]))
    return Source(X.shape, column, labels, tuple(X.index.names))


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


def _from_pandas(column: pd.Series) -> pd.Series:
    """Replace the Arrow types that pandas holds but cannot compute with."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    import pyarrow as pa

    kind = column.dtype.pyarrow_dtype
    if pa.types.is_dictionary(kind):
        return _from_dictionary(column.array.__arrow_array__())
    if "_view" in str(kind) or "arrow.uuid" in str(kind) or pa.types.is_run_end_encoded(kind):
        return pd.Series(column.array.__arrow_array__().to_pylist(), dtype=object)
    return column


def _from_dictionary(array: Any) -> pd.Series:
    """Make a categorical. Unless it is ordered, a dictionary's order is an accident of the file."""
    entries = [chunk.dictionary.to_pylist() for chunk in array.chunks]
    declared = dict.fromkeys(v for part in entries for v in part if v is not None and v == v)
    levels = list(declared) if array.type.ordered else sorted(declared)
    rank = {level: code for code, level in enumerate(levels)}
    codes = [np.empty(0, dtype=np.intp)]
    for chunk, part in zip(array.chunks, entries, strict=True):
        recoded = np.array([*(rank.get(level, -1) for level in part), -1])
        codes.append(recoded[chunk.indices.cast("int64").fill_null(-1).to_numpy()])
    return pd.Series(pd.Categorical.from_codes(np.concatenate(codes), levels, array.type.ordered))


def _from_polars(series: Any) -> pd.Series:
    """Convert through NumPy, since Polars' own route to pandas needs pyarrow."""
    kind = series.dtype.base_type().__name__
    if kind == "Enum":
        levels = series.dtype.categories.to_list()
        return pd.Series(pd.Categorical(series.to_numpy(), categories=levels, ordered=True))
    if kind == "Categorical":
        return pd.Series(pd.Categorical(series.to_numpy()))
    if kind == "Datetime" and series.dtype.time_zone:
        return (
            pd.Series(series.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(series.dtype.time_zone)
        )
    beyond_numpy = series.dtype.is_integer() and (series.null_count() or kind.endswith("128"))
    if series.dtype.is_nested() or beyond_numpy:
        return pd.Series(series.to_list(), dtype=object)  # floats would round large ids
    return _from_numpy(series.to_numpy())
