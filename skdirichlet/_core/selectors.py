"""Working inside scikit-learn's feature selectors and bagging, and shap's explainers.

They assume one coefficient for each column of X, and that any column may be removed. Neither holds
with groups, offsets or categories, and they offer no hook through which to say so. So an estimator
looks at who is calling it: the alternative is a wrong selection, in silence.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from numbers import Integral
from types import FrameType
from typing import Any

import numpy as np

from skdirichlet._table import Layout, columns_beside_fixed, reserved_columns

_SELECTORS = "sklearn.feature_selection."
_BAGGING = "sklearn.ensemble._bagging"
ROLES = ("offset_column", "exposure_column", "trials_column", "noise_sd_column", "entry_column")
_NAMING = ("group_column", "other_groups", "random_slopes", "formula", *ROLES)


class Coefficients:
    """`coef_`, hidden from a selector that would misread it, which then takes the importances."""

    def __set__(self, estimator: Any, value: Any) -> None:
        vars(estimator)["coef_"] = value

    def __get__(self, estimator: Any, owner: type | None = None) -> Any:
        if estimator is None or "coef_" not in vars(estimator):
            raise AttributeError(f"This {getattr(owner, '__name__', '')} has no attribute 'coef_'.")
        coef, layout = vars(estimator)["coef_"], estimator._layout
        if next(callers(), "").startswith((_SELECTORS, "shap.")):
            columns = list(range(layout["n_features_in"]))
            if layout["formula"] or layout["sources"] != columns or coef.size != len(columns):
                raise AttributeError(
                    "coef_ does not have one entry for each column of X. Select with "
                    "importance_getter='feature_importances_', and give shap model.predict."
                )
        return coef


def importances(layout: Layout, coef: np.ndarray) -> np.ndarray:
    """For each column of X, the sd of what it adds to the linear predictor.

    The columns that the model cannot do without come just above the largest of the others:
    infinity would also raise the mean, which is the default threshold, above every feature.
    """
    found, needed = np.zeros(layout["n_features_in"]), set(reserved_columns(layout))
    needed |= columns_beside_fixed(layout)
    for predictor in layout["predictors"]:
        if predictor["covariance"] is None:
            raise AttributeError("This fit is older than feature_importances_. Fit it again.")
        own = coef[predictor["columns"]]
        found[predictor["position"]] = np.sqrt(max(own @ predictor["covariance"] @ own, 0))
    largest = found.max(initial=0) or 1.0
    top = largest * (1 + 1e-9)
    if len(found) - len(needed) == 1 and (lone := np.delete(found, list(needed))[0]) > 0:
        # A lone feature must reach the mean too, so the others lead by no more than rounding hides.
        mantissa, exponent = np.frexp(lone)
        found[:] = lone = np.ldexp(float(np.float32(mantissa)), exponent)
        found[list(needed)] = top = np.nextafter(lone, np.inf)
        if found.mean() > lone and f"{_SELECTORS}_rfe" not in callers():
            top = lone
    found[list(needed)] = top
    return found


def check_selector(estimator: Any) -> None:
    """Refuse to serve a selector or bagging that would move the columns which parameters name.

    Cloning asks too: a parallel worker's stack does not show who sent it the fit.
    """
    given = {name: getattr(estimator, name, None) for name in _NAMING}
    if not (named := {name: _flatten(v) for name, v in given.items() if v is not None}):
        return
    calling, listed = set(callers()), " and ".join(named)
    if f"{_SELECTORS}_sequential" in calling:
        raise ValueError(
            f"SequentialFeatureSelector tries subsets that lack the columns of {listed}. Use "
            "SelectFromModel, which keeps them."
        )
    if _BAGGING in calling and _bagging_draws_columns():
        raise ValueError(
            f"Bagging draws columns at random, which would lose track of {listed}. Leave "
            "max_features at 1.0, and bootstrap_features False."
        )
    if f"{_SELECTORS}_rfe" in calling:
        columns = {column for value in named.values() for column in value}
        if all(isinstance(column, Integral) for column in columns):
            n_last = sum(column < 0 for column in columns)
            if columns == set(range(-n_last, len(columns) - n_last)):
                return
        raise ValueError(
            f"RFE drops the names of X and removes columns, which would lose track of {listed}. "
            "Put the columns that it needs first in X, as numbers, and give them by position from "
            "0, as in group_column=0. Or use SelectFromModel, which keeps the names."
        )


def _flatten(value: Any) -> list[Any]:
    if isinstance(value, str) or not np.iterable(value):
        return [value]
    return [column for part in value for column in _flatten(part)]


def callers() -> Iterator[str]:
    """The modules on the call stack, nearest first, without this one."""
    return (
        name for frame in _frames() if (name := frame.f_globals.get("__name__", "")) != __name__
    )


def _bagging_draws_columns() -> bool:
    frames = (frame for frame in _frames() if frame.f_globals.get("__name__") == _BAGGING)
    return any(
        each.bootstrap_features
        or each.max_features != (each.n_features_in_ if type(each.max_features) is int else 1.0)
        for frame in frames
        for each in frame.f_locals.values()
        if hasattr(each, "bootstrap_features") and hasattr(each, "n_features_in_")
    )


def _frames() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame:
        yield frame
        frame = frame.f_back
