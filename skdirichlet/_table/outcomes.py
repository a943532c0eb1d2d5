"""The outcome `y`: binary, counts or continuous."""

from typing import Any

import numpy as np
import pandas as pd

from skdirichlet._table.labels import (
    check_one_kind,
    factorize_labels,
    match_labels,
    warn_of_lookalikes,
)
from skdirichlet._table.messages import listing, warn, which_rows
from skdirichlet._table.numeric import check_spread, column_kind, missing_error, read_numbers
from skdirichlet._table.sources import open_vector


def read_continuous(y: Any, n_rows: int) -> np.ndarray:
    """Return a float64 copy of a numeric outcome."""
    values = np.array(read_numbers(_open(y, n_rows), "y"))
    check_spread(values, "y")
    return values


def read_counts(y: Any, n_rows: int) -> np.ndarray:
    """Return a float64 copy of a count outcome."""
    counts = read_continuous(y, n_rows)
    if counts.min() < 0:
        raise ValueError(
            f"y must hold counts, but is negative in {which_rows(counts < 0)}. Correct "
            "or drop those rows, or use DirichletLinearRegressor."
        )
    fractional = counts != np.round(counts)
    if fractional.any():
        warn(
            f"y should hold counts, but is not a whole number in {which_rows(fractional)}"
            ", so the intervals and the marginal likelihood are not those of a Poisson "
            "model. If y is a rate, pass the count, with its denominator as the "
            "exposure_column."
        )
    return counts


def read_binary(y: Any, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the outcome as 0.0 and 1.0, and the two sorted classes that they mean."""
    codes, classes = _factorize(y, n_rows)
    check_one_kind(classes, "y")
    if len(classes) == 1:
        raise ValueError(
            f"y has only one class, {listing(classes)}, and a classifier needs two. "
            "Include rows of the other class; in cross-validation, use a stratified "
            "splitter."
        )
    if len(classes) > 2:
        if classes.dtype.kind == "f" and (classes != np.round(classes)).any():
            advice = "It looks continuous: use DirichletLinearRegressor."
        else:
            advice = "Merge them into two, as with y == value."
        raise ValueError(
            f"Only binary classification is supported. y has {len(classes):,} classes: "
            f"{listing(classes)}. {advice}"
        )
    warn_of_lookalikes(classes, "y")
    return codes.astype(np.float64), classes


def encode_binary(y: Any, classes: np.ndarray, n_rows: int) -> np.ndarray:
    """Code a later binary outcome as 0.0 and 1.0 by the fitted classes."""
    codes, levels = _factorize(y, n_rows)
    found = match_labels(levels, classes)
    if found.min() < 0:
        raise ValueError(
            f"y has the class(es) {listing(levels[found < 0])}, but the fitted classes "
            f"are {listing(classes)}. Code y as it was coded in fit."
        )
    return found.astype(np.float64)[codes]


def _open(y: Any, n_rows: int) -> pd.Series:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    return open_vector(y, "y", n_rows)


def _factorize(y: Any, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    column = _open(y, n_rows)
    if column_kind(column, "y") == "number":
        read_numbers(column, "y")  # refuses infinity
    codes, classes = factorize_labels(column, "y")
    if codes.min() < 0:
        raise missing_error(codes < 0, "y")
    return codes, classes
