"""What the estimators that cross-fit share."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from skdirichlet._core.base import check_whole

Folds = list[tuple[np.ndarray, np.ndarray]]


def silenced() -> warnings.catch_warnings:
    """For inner fits, whose warnings would repeat, or be of a model that the user has not seen."""
    return warnings.catch_warnings(action="ignore", category=UserWarning)


def count_of_folds(cv: Any) -> int | None:
    """`cv` if it is a number, and None if it is a splitter or a list of splits."""
    if not isinstance(cv, str) and (hasattr(cv, "split") or np.iterable(cv)):
        return None
    return check_whole(cv, "cv", 2, ", or a splitter")


def split(cv: Any, y: Any, groups: Any) -> Folds:
    """The folds of a splitter, which gets the groups if it asks for them."""
    splitter = check_cv(cv)
    asks = (
        not hasattr(splitter, "get_metadata_routing")
        or "groups" in splitter.get_metadata_routing().split.requests
    )
    folds = list(splitter.split(np.zeros((len(y), 1)), y, groups if asks else None))
    tests = np.sort(np.concatenate([test for _, test in folds]))
    if not np.array_equal(tests, np.arange(len(y))) or not all(len(train) for train, _ in folds):
        raise ValueError(
            "`cv` must hold each row out exactly once, as KFold and GroupKFold do. Give one of "
            "those, or a number."
        )
    return folds
