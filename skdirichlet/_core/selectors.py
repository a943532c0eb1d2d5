"""Working inside scikit-learn's feature selectors.

They assume one coefficient for each column of X, and that any column may be removed. Neither holds
with groups, offsets or categories, and they offer no hook through which to say so. So an estimator
looks at who is calling it: the alternative is a wrong selection, in silence.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np

from skdirichlet._table import Layout, reserved_columns

_SELECTORS = "sklearn.feature_selection."


class Coefficients:
    """`coef_`, hidden from a selector that would misread it, which then takes the importances."""

    def __set__(self, estimator: Any, value: Any) -> None:
        vars(estimator)["coef_"] = value

    def __get__(self, estimator: Any, owner: type | None = None) -> Any:
        if estimator is None or "coef_" not in vars(estimator):
            raise AttributeError(f"This {getattr(owner, '__name__', '')} has no attribute 'coef_'.")
        coef, layout = vars(estimator)["coef_"], estimator._layout
        if next(_callers(), "").startswith(_SELECTORS):
            columns = list(range(layout["n_features_in"]))
            if layout["formula"] or layout["sources"] != columns or coef.size != len(columns):
                raise AttributeError(
                    "coef_ does not have one entry for each column of X. Select with "
                    "importance_getter='feature_importances_'."
                )
        return coef


def measure_predictors(layout: Layout, values: np.ndarray, weights: np.ndarray | None) -> None:
    """Keep in the layout what `importances` needs of the training rows."""
    for predictor in layout["predictors"]:
        block = values[:, predictor["columns"]]
        if block.size:
            block -= np.average(block, axis=0, weights=weights)
            block *= np.sqrt(
                1 / len(block) if weights is None else weights[:, None] / weights.sum()
            )
        predictor["covariance"] = block.T @ block


def importances(layout: Layout, coef: np.ndarray, slope_columns: list[int]) -> np.ndarray:
    """For each column of X, the sd of what it adds to the linear predictor.

    The columns that the model cannot do without come just above the largest of the others:
    infinity would also raise the mean, which is the default threshold, above every feature.
    """
    found, needed = np.zeros(layout["n_features_in"]), set(reserved_columns(layout))
    for offset in (layout["formula"] or {}).get("offsets", []):
        needed |= {column["position"] for column in offset["inputs"]}
    for predictor in layout["predictors"]:
        if predictor["covariance"] is None:
            raise AttributeError("This fit is older than feature_importances_. Fit it again.")
        own = coef[predictor["columns"]]
        found[predictor["position"]] = np.sqrt(max(own @ predictor["covariance"] @ own, 0))
        if set(predictor["columns"]) & set(slope_columns):
            needed.add(predictor["position"])
    largest = found.max(initial=0) or 1.0
    top = largest * (1 + 1e-9)
    if len(found) - len(needed) == 1 and (lone := np.delete(found, list(needed))[0]) > 0:
        # A lone feature must reach the mean too, so the others lead by no more than rounding hides.
        mantissa, exponent = np.frexp(lone)
        found[:] = lone = np.ldexp(float(np.float32(mantissa)), exponent)
        found[list(needed)] = top = np.nextafter(lone, np.inf)
        if found.mean() > lone and f"{_SELECTORS}_rfe" not in _callers():
            top = lone
    found[list(needed)] = top
    return found


def check_selector(parameters: dict[str, Any]) -> None:
    """Refuse to fit for a selector that would move the columns which `parameters` name."""
    named = {name: _flatten(value) for name, value in parameters.items() if value is not None}
    callers = set(_callers())
    listed = " and ".join(named)
    if named and f"{_SELECTORS}_sequential" in callers:
        raise ValueError(
            f"SequentialFeatureSelector tries subsets that lack the columns of {listed}. Use "
            "SelectFromModel, which keeps them."
        )
    if f"{_SELECTORS}_rfe" in callers:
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


def _callers() -> Iterator[str]:
    """The modules on the call stack, nearest first, without this one."""
    frame = inspect.currentframe()
    while frame:
        if (module := frame.f_globals.get("__name__", "")) != __name__:
            yield module
        frame = frame.f_back
