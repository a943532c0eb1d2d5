"""What a regression is given, read as its parameters say."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier

from skdirichlet._core.diagnostics import keep_apart
from skdirichlet._core.selectors import ROLES, check_selector
from skdirichlet._table import (
    Layout,
    Table,
    check_alignment,
    check_memory,
    factorize_labels,
    open_table,
    open_vector,
    read_events,
    read_new,
    read_training,
    read_weights,
    warn,
)
from skdirichlet._table.changes import Changes
from skdirichlet._table.formula import read_formula, read_formula_new, read_left_side
from skdirichlet._table.formula.reading import as_in_fit
from skdirichlet._table.moments import keep_moments
from skdirichlet._table.screening import screen_for_groups
from skdirichlet._table.slopes import screen_slopes
from skdirichlet._table.weights import screen_weights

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
    has_intercept: bool


def read_inputs(estimator: Any, X: Any, y: Any, groups: Any, sample_weight: Any = None) -> Inputs:
    """Read what `fit` was given."""
    check_selector(estimator)
    check_alignment(X=X, y=y, groups=groups, sample_weight=sample_weight)
    source, weights, y = open_table(X), None, _one_column(estimator, y)
    n_rows = source.shape[0]
    if sample_weight is not None:
        weights = read_weights(sample_weight, n_rows)
        if len(kept := np.flatnonzero(weights)) < n_rows:
            source, weights = source.take(kept), weights[kept]
            y, groups = (
                None if vector is None else open_vector(vector, name, n_rows).iloc[kept]
                for name, vector in (("y", y), ("groups", groups))
            )
        screen_weights(weights)
        weights = None if (weights == 1).all() else weights
        source = replace(source, weights=weights)

    has_thresholds = getattr(estimator, "_has_thresholds", False)
    roles = {role: getattr(estimator, role) for role in ROLES if hasattr(estimator, role)}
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
    each_row_a_group = layout["groups"] is None and estimator.random_effects is not None
    if each_row_a_group and (outcome := np.asarray(y).ravel()).size == table.n_rows > 1:
        screen_for_groups(table.values, layout["names"], factorize_labels(outcome, "y")[0])
    if weights is not None or table.n_rows < n_rows:
        layout["n_weighted"] = n_rows
    keep_moments(layout, source, table, weights)
    return Inputs(table, layout, y, weights, has_intercept)


def effect_names(layout: Layout, factor: int = 0) -> list[str]:
    """Name the terms that vary by a factor; 0 is the main one."""
    random = layout["random"][factor]
    slopes = keep_apart(random["names"], ["intercept"], "slope")  # a column may have that name
    return ["intercept"] * random["has_intercept"] + slopes


def read_rows(estimator: Any, X: Any, groups: Any = None, *, for_outcome: bool = False) -> Table:
    """Read a table for a fitted estimator."""
    return _read_rows(estimator._layout, type(estimator).__name__, X, groups, for_outcome)


def read_changeable(estimator: Any, X: Any, groups: Any, own_groups: bool) -> Changes:
    """Read a table whose columns are to be changed. Unless `own_groups`, all its groups are new."""
    layout, owner = estimator._layout, type(estimator).__name__
    if own_groups:
        table = read_rows(estimator, X, groups)
    else:
        ungrouped = layout | {"groups": None, "group_columns": [], "others": []}
        table = _read_rows(ungrouped, owner, X, None, False)
        table = replace(table, other_codes=np.full((len(layout["others"]), table.n_rows), -1))
    source = as_in_fit(open_table(X), layout, owner, check=False)
    return Changes(source, estimator._completed(table), layout)


def _read_rows(layout: Layout, owner: str, X: Any, groups: Any, for_outcome: bool) -> Table:
    if layout["formula"] is None:
        return read_new(X, layout, groups=groups, owner=owner, for_outcome=for_outcome)
    check_alignment(X=X, groups=groups)
    return read_formula_new(open_table(X), layout, groups, owner, for_outcome)


def find_outcome(estimator: Any, X: Any, y: Any) -> Any:
    """`y` if it is given, else the formula's left side if X has it, else None. It is unchecked."""
    check_alignment(X=X, y=y)
    return read_left_side(
        open_table(X), estimator._layout, _one_column(estimator, y), type(estimator).__name__
    )


def _one_column(estimator: Any, y: Any) -> Any:
    return read_events(y) if y is not None and hasattr(estimator, "entry_column") else y


def read_counts_of_rows(estimator: Any, X: Any, sample_weight: Any, n_rows: int) -> np.ndarray:
    """How often each row of a later table counts. A weighted fit warns if none are given."""
    check_alignment(X=X, sample_weight=sample_weight)
    mark, n_weighted = estimator._fingerprint, estimator._layout.get("n_weighted")
    is_written_out = n_rows == mark["n_rows"] != n_weighted
    if sample_weight is None and (n_weighted or "weighted" in mark) and not is_written_out:
        warn(
            "This model was fitted with sample_weight, but is given none now, so each row of X "
            "counts once. Pass the weights here too, or sample_weight=1 if that is meant."
        )
    return read_weights(1.0 if sample_weight is None else sample_weight, n_rows)


def write_out(weights: np.ndarray, method: str, row_bytes: int) -> np.ndarray:
    """The position of each row, as many times as it was seen."""
    if (weights % 1).any():
        raise ValueError(
            f"{method} repeats each row as often as sample_weight says, so the weights must be "
            "whole numbers. To have each row once, pass sample_weight=1."
        )
    check_memory(
        row_bytes * weights.sum(),
        f"{method} of the {weights.sum():,.0f} rows that the table stands for",
        "Pass a subset of the rows.",
    )
    return np.arange(len(weights)).repeat(weights.astype(np.intp))


def _check_not_replaced(estimator: Any) -> None:
    for name, instead in _REPLACED.items():
        value = getattr(estimator, name, None)
        if value is not None and not (name == "fit_intercept" and value):
            raise ValueError(
                f"formula takes the place of {name}, but {name}={value!r} was given too. Leave it "
                f"out, and say it in the formula, as in {instead}."
            )
