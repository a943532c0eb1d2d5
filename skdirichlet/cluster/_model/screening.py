"""Warnings for outcomes that a mixture of normals serves badly, and for a `y` that is not used."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from skdirichlet._table import warn
from skdirichlet._table.messages import listing
from skdirichlet.cluster._model.rounding import HEAVY_TIE

_FEW_VALUES = 7  # the longest usual rating scale
_ROWS_A_VALUE = 4  # with fewer rows than that, few values only mean a small table
_MOST_CODES = 3  # such as 97, 98 and 99 for three kinds of missing answer
_FAR = 2.0  # a code lies this many times the other values' range outside it


def name_value(value: float) -> str:
    """A value as the user would write it."""
    return "zero" if value == 0 else f"{value:.{12 if value % 1 == 0 else 6}g}"


def screen_outcome(column: np.ndarray, name: str) -> None:
    """Warn of an outcome with a few values, or with a repeated value far from all the others."""
    levels, counts = np.unique(column, return_counts=True)
    if 1 < len(levels) <= min(_FEW_VALUES, len(column) / _ROWS_A_VALUE):
        warn(
            f"The outcome {name!r} takes only the values "
            f"{listing([float(f'{v:.6g}') for v in levels], _FEW_VALUES)}, but is modelled by "
            "normals, whose quantiles and intervals can fall outside them. Set "
            "outcome='categorical', or outcome='count'."
        )
        return
    commonest = np.argsort(-counts, kind="stable")[:_MOST_CODES]
    tied = np.isin(np.arange(len(levels)), commonest) & (counts >= HEAVY_TIE)
    if len(levels) <= _FEW_VALUES or not tied.any():
        return
    low, high = levels[~tied][[0, -1]]
    far = tied & (np.maximum(low - levels, levels - high) > _FAR * (high - low))
    if far.any():
        warn(
            f"The outcome {name!r} is exactly {' or '.join(map(name_value, levels[far]))} in "
            f"{counts[far].sum():,} of {len(column):,} rows, far from its other values ({low:.6g} "
            f"to {high:.6g}), and that can hide the differences among those. If it is a code for a "
            "missing value, drop those rows. If it is real, cluster the other rows by themselves."
        )


def screen_ignored_y(y: Any, outcomes: np.ndarray, names: list[str], codes: np.ndarray) -> None:
    """Warn of a `y` that looks like the outcome. `codes` are the rows' groups, or -1 with none.

    Known clusters, which a scorer may need, are whole numbers or text and constant within groups.
    """
    given = np.asarray(y)
    if given.shape not in ((len(outcomes),), (len(outcomes), 1)):
        return
    column = pd.Series(given.ravel())
    if given.dtype.kind in "biuf":
        # A pipeline may have rescaled the outcome, but has left its order.
        ranks = column.astype(float).rank()
        if any(ranks.equals(pd.Series(outcome).rank()) for outcome in outcomes.T):
            return
    is_fractional = given.dtype.kind == "f" and (column.dropna() % 1 != 0).any()
    if is_fractional or (codes.min() >= 0 and column.groupby(codes).nunique().max() > 1):
        warn(
            f"y is ignored, though it looks like an outcome: what is clustered is "
            f"{listing(names)}, from X. To cluster y, make it a column of X, and name the "
            "other columns in `covariates` or drop them."
        )
