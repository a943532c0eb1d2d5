"""What a regression is given, read as its parameters say."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier

from skdirichlet._core.diagnostics import keep_apart
from skdirichlet._core.selectors import check_selector, measure_predictors
from skdirichlet._table import (
    Layout,
    Table,
    check_alignment,
    open_table,
    open_vector,
    read_new,
    read_training,
    read_weights,
)
from skdirichlet._table.formula import read_formula, read_formula_new, read_left_side
from skdirichlet._table.slopes import screen_slopes

_ROLES = ("offset_column", "exposure_column", "trials_column", "noise_sd_column")
_NAMING = ("group_column", "other_groups", "random_slopes", "formula", *_ROLES)
# The parameters that a formula replaces, and how it says the same.
_REPLACED = {
    "group_column": "(1 | group)",
    "other_groups": "(1 | group) + (1 | other)",
    "random_slopes": "(1 + x | group)",
    "offset_column": "offset(column)",
    "fit_intercept": "0 + x",
}


class Inputs(NamedTuple):
    """The training data, without its rows of weight 0."""

    table: Table
    layout: Layout
    y: Any  # not yet checked: the estimator's `_read_outcome` does that
    weights: np.ndarray | None  # positive; None if all are 1
    slopes: list[int]  # the columns of `table.values` whose coefficients vary by group
    has_intercept: bool


def read_inputs(estimator: Any, X: Any, y: Any, groups: Any, sample_weight: Any = None) -> Inputs:
    """Read what `fit` was given."""
    check_selector({name: getattr(estimator, name, None) for name in _NAMING})
    check_alignment(X=X, y=y, groups=groups, sample_weight=sample_weight)
    source, weights = open_table(X), None
    if sample_weight is not None:
        n_rows = source.shape[0]
        weights = read_weights(sample_weight, n_rows)
        if len(kept := np.flatnonzero(weights)) < n_rows:
            source, weights = source.take(kept), weights[kept]
            y, groups = (
                None if vector is None else open_vector(vector, name, n_rows).iloc[kept]
                for name, vector in (("y", y), ("groups", groups))
            )
        weights = None if (weights == 1).all() else weights
        source = replace(source, weights=weights)

    has_thresholds = getattr(estimator, "_has_thresholds", False)
    roles = {role: getattr(estimator, role) for role in _ROLES if hasattr(estimator, role)}
    if estimator.formula is None:
        has_intercept = bool(has_thresholds or estimator.fit_intercept)
        table, layout = read_training(
            source,
            group_column=estimator.group_column,
            groups=groups,
            other_groups=getattr(estimator, "other_groups", None),
            random_slopes=estimator.random_slopes,
            has_intercept=has_intercept,
            **roles,
        )
    else:
        _check_not_replaced(estimator)
        table, layout, y, has_intercept = read_formula(
            estimator.formula,
            source,
            y,
            groups,
            roles,
            force_intercept=has_thresholds,
            classifies=is_classifier(estimator),
        )
    noisy = hasattr(estimator, "noise_prior") and table.noise_sd is None
    screen_slopes(table, layout, weights, noisy)
    layout["slopes"] = _fittable_slopes(layout)
    measure_predictors(layout, table.values, weights)
    return Inputs(table, layout, y, weights, layout["slopes"], has_intercept)


def _fittable_slopes(layout: Layout) -> list[int]:
    """Refuse what the model cannot fit yet."""
    main, *others = layout["random"]
    if (
        not all(random["has_intercept"] for random in layout["random"])
        or any(random["names"] for random in others)
        or len(main["blocks"]) > 1
        or -1 in main["fixed"]
    ):
        raise ValueError(
            "Only the first bar term may have slopes. They must be in the fixed part too, and "
            "correlated with its intercept, as in 'y ~ x + (1 + x | g) + (1 | h)'."
        )
    return main["fixed"]


def effect_names(layout: Layout, factor: int = 0) -> list[str]:
    """Name the terms that vary by a factor; 0 is the main one."""
    random = layout["random"][factor]
    slopes = keep_apart(random["names"], ["intercept"], "slope")  # a column may have that name
    return ["intercept"] * random["has_intercept"] + slopes


def read_rows(estimator: Any, X: Any, groups: Any = None, *, with_noise_sd: bool = False) -> Table:
    """Read a table for a fitted estimator."""
    layout, owner = estimator._layout, type(estimator).__name__
    if layout["formula"] is None:
        return read_new(X, layout, groups=groups, owner=owner, with_noise_sd=with_noise_sd)
    check_alignment(X=X, groups=groups)
    return read_formula_new(open_table(X), layout, groups, owner, with_noise_sd)


def find_outcome(estimator: Any, X: Any, y: Any) -> Any:
    """`y` if it is given, else the formula's left side if X has it, else None. It is unchecked."""
    check_alignment(X=X, y=y)
    return read_left_side(open_table(X), estimator._layout, y, type(estimator).__name__)


def _check_not_replaced(estimator: Any) -> None:
    for name, instead in _REPLACED.items():
        value = getattr(estimator, name, None)
        if value is not None and not (name == "fit_intercept" and value):
            raise ValueError(
                f"formula takes the place of {name}, but {name}={value!r} was given too. Leave it "
                f"out, and say it in the formula, as in {instead}."
            )
