"""Columns that must hold finite numbers."""

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from skdirichlet._table.labels import comparable, factorize_labels, kind_of
from skdirichlet._table.messages import listing, which_rows

# A coefficient is an outcome's size over a feature's spread, and its square must stay finite.
LARGEST, SMALLEST_SPREAD = 1e50, 1e-50

_KINDS = {
    **dict.fromkeys(
        ["integer", "floating", "mixed-integer-float", "integer-na", "decimal", "empty"],
        "number",
    ),
    **dict.fromkeys(
        ["datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period"],
        "date",
    ),
    "boolean": "boolean",
    "complex": "complex",
    "categorical": "category",
}


def column_kind(column: pd.Series, title: str) -> str:
    """Classify a column as "number", "boolean", "category", "date" or "text"."""
    if isinstance(dtype := column.dtype, np.dtype) and dtype.kind in "biuf":
        return "boolean" if dtype.kind == "b" else "number"
    kind = _KINDS.get(infer_dtype(column, skipna=True), "text")
    if kind == "complex":
        raise ValueError(
            f"Complex data not supported: {title} is complex. Use its real and "
            "imaginary parts as separate columns."
        )
    return kind


def read_numbers(column: pd.Series, title: str) -> np.ndarray:
    """Return finite float64 values, which may share memory with the column."""
    kind = column_kind(column, title)
    if kind == "date":
        raise date_error(title)
    if kind in ("text", "category"):
        values = _numbers_among_labels(column, title)
    elif isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        values = column.to_numpy(dtype=np.float64)
    else:
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    if not (values.min() >= -LARGEST and values.max() <= LARGEST):
        raise _range_error(values, title)
    return values


def check_spread(values: np.ndarray, title: str) -> None:
    """Refuse training values that vary, but too little to compute with."""
    if 0 < np.ptp(values) < SMALLEST_SPREAD:
        raise ValueError(
            f"{title} varies by less than {SMALLEST_SPREAD:g}. Change its units, or take its log."
        )


def missing_error(missing: np.ndarray, title: str) -> ValueError:
    """Describe a column's missing values."""
    if len(missing) > 1 and missing.all():
        return ValueError(
            f"{title} contains only NaN (missing values), in all {len(missing):,} rows. Drop the "
            "column, or check how it was read or joined."
        )
    return ValueError(
        f"{title} contains NaN (missing values) in {which_rows(missing)}. Drop those "
        "rows, or fill the values in first."
    )


def date_error(title: str, alternative: str = "") -> ValueError:
    """Describe a column of dates that was given as numbers."""
    return ValueError(
        f"{title} holds dates or times, which are neither numbers nor categories. Drop "
        "it, make it the group_column, or turn it into a number, such as the days "
        f"since the start.{alternative}"
    )


def text_error(examples: list[str], title: str, alternative: str = "") -> ValueError:
    """Describe a column of numbers that arrived as text."""
    return ValueError(
        f"{title} should hold numbers but holds text, such as {listing(examples, 3)}. "
        "Convert it with pandas.to_numeric after removing any units, or read the file "
        f"with the right decimal=, thousands= and na_values=.{alternative}"
    )


def worst_first(texts: list[str]) -> list[str]:
    """Put first the values that kept a column from being parsed as numbers."""
    parsed = pd.to_numeric(np.array(texts, dtype=object), errors="coerce")
    return [texts[i] for i in np.argsort(~pd.isna(parsed), kind="stable")[:4]]


def _numbers_among_labels(column: pd.Series, title: str) -> np.ndarray:
    codes, levels = factorize_labels(column, title)
    labels = comparable(levels)
    texts = [str(label) for label in labels if kind_of(label) != "numbers"]
    if texts:
        raise text_error(worst_first(texts), title)
    return np.array([*labels, np.nan], dtype=np.float64)[codes]


def _range_error(values: np.ndarray, title: str) -> ValueError:
    if np.isnan(values).any():
        return missing_error(np.isnan(values), title)
    if np.isinf(values).any():
        return ValueError(
            f"{title} contains infinity in {which_rows(np.isinf(values))}, as a log of "
            "zero or a division by zero gives. Correct or drop those rows."
        )
    return ValueError(
        f"{title} is beyond {LARGEST:g} in size in {which_rows(np.abs(values) > LARGEST)}."
        " Correct those values, or change the column's units."
    )
