"""Frequency weights: a weight of 3 is the row three times, and 0 is no row."""

from numbers import Real
from typing import Any

import numpy as np

from skdirichlet._table.messages import warn, which_rows
from skdirichlet._table.numeric import read_numbers
from skdirichlet._table.sources import open_vector

_OFF_SCALE = 3  # fractions whose mean is this far from 1, either way, are no counts of rows


def read_weights(sample_weight: Any, n_rows: int) -> np.ndarray:
    """Return a checked float64 copy of the weights. One number is every row's weight."""
    if isinstance(sample_weight, Real) or getattr(sample_weight, "shape", None) == ():
        sample_weight = np.full(n_rows, sample_weight)
    column = open_vector(sample_weight, "sample_weight", n_rows)
    weights = np.array(read_numbers(column, "sample_weight"))
    if weights.min() < 0:
        raise ValueError(
            "Negative values in data passed to `sample_weight`: it is negative in "
            f"{which_rows(weights < 0)}. A weight is the number of times that its row occurred. "
            "Correct those, or give 0 to leave a row out."
        )
    if weights.max() == 0:
        raise ValueError(
            "sample_weight is zero in every row, which leaves no data. At least one weight must "
            "be a non-zero number."
        )
    return weights


def screen_weights(weights: np.ndarray) -> None:
    """Warn of positive training weights that look like shares, or like a survey's."""
    if not 1 / _OFF_SCALE <= weights.mean() <= _OFF_SCALE and (weights % 1).any():
        warn(
            f"sample_weight counts how often each row occurred, so these {len(weights):,} rows "
            f"count as {weights.sum():,.4g}, and the intervals are as wide as that many rows would "
            "give. If the weights are only relative, divide them by their mean."
        )
