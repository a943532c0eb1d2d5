"""Pieces that errors and warnings share."""

import inspect
import warnings
from collections.abc import Iterable
from itertools import islice

import numpy as np


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the caller's line, outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("skdirichlet."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(values: Iterable[object], limit: int = 5) -> str:
    """Quote the first few values."""
    shown = [_quote(value) for value in islice(values, limit + 1)]
    return ", ".join(shown[:limit]) + " and more" * (len(shown) > limit)


def which_rows(mask: np.ndarray) -> str:
    """Say how many rows are flagged, and where to find one."""
    return f"{np.count_nonzero(mask):,} of {len(mask):,} rows (first at position {np.argmax(mask)})"


def _quote(value: object) -> str:
    if isinstance(value, str):
        return repr(str(value) if len(value) <= 60 else value[:57] + "...")
    return str(value)
