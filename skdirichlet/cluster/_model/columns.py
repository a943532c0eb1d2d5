"""Which of a table's columns are outcomes, and which covariates."""

from __future__ import annotations

from typing import Any

import numpy as np

from skdirichlet._table import Layout, positions_of, warn
from skdirichlet._table.messages import listing
from skdirichlet.cluster._model.defaults import standardised


def split_columns(layout: Layout, covariates: Any) -> dict[str, np.ndarray]:
    """The places in `Table.values` of the "outcomes" and the "covariates"."""
    named = positions_of(layout, covariates, "covariates")
    outcomes = [column for column in range(len(layout["names"])) if column not in named]
    for column in outcomes:
        if layout["categorical"][column]:
            source, labels = layout["sources"][column], layout["column_labels"]
            raise ValueError(
                f"Column {source if labels is None else labels[source]!r} holds categories, so it "
                "cannot be a continuous outcome, and every column with no other role is one. "
                "Make it the group_column, add it to `covariates`, drop it, or model it by itself "
                "with outcome='categorical'. Outcomes of mixed kinds cannot be modelled together."
            )
    if not outcomes:
        raise ValueError(
            "X has no outcome: every column is the group_column or among the covariates. The "
            "clusterer ignores y, so put the outcome in X as a column."
        )
    return {"outcomes": np.array(outcomes, np.intp), "covariates": np.array(named, np.intp)}


def usable_outcomes(outcomes: np.ndarray, names: list[str], may_drop: bool) -> np.ndarray:
    """A mask of the outcomes to model.

    A component's variance along a constant column shrinks as it grows, which would reward large
    components whatever the other columns say. So such a column is left out, if that is possible.
    """
    varies = np.ptp(outcomes, axis=0) > 0
    dropping = may_drop and varies.any()
    for column in np.flatnonzero(~varies & (len(outcomes) > 1)):
        fate = "is left out of the model" if dropping else "favours large components and clusters"
        warn(f"The outcome {names[column]!r} is constant, so it {fate}. Drop the column from X.")
    return varies | (not dropping)


def warn_of_collinearity(covariates: np.ndarray, names: list[str]) -> None:
    """Name the covariates whose coefficients the data cannot pin down."""
    _, sizes, directions = np.linalg.svd(standardised(covariates), full_matrices=False)
    seen = np.square(directions[sizes > 1e-8 * sizes.max(initial=0)]).sum(axis=0)
    if loose := [name for name, share in zip(names, seen, strict=True) if share < 1 - 1e-6]:
        warn(
            f"The covariates {listing(loose)} are constant, collinear or too many for the rows, so "
            "the prior decides part of their coefficients. Drop the spare ones."
        )
