"""Which of a table's columns are outcomes, and which covariates."""

from __future__ import annotations

from typing import Any

import numpy as np

from skdirichlet._table import Layout, positions_of


def split_columns(layout: Layout, covariates: Any) -> dict[str, np.ndarray]:
    """The places in `Table.values` of the "outcomes" and the "covariates"."""
    named = positions_of(layout, covariates, "covariates")
    outcomes = [column for column in range(len(layout["names"])) if column not in named]
    for column in outcomes:
        if layout["categorical"][column]:
            source, labels = layout["sources"][column], layout["column_labels"]
            raise ValueError(
                f"Column {source if labels is None else labels[source]!r} holds categories, so it "
                "cannot be an outcome, and every column with no other role is one. Make it the "
                "group_column, add it to `covariates`, or drop it."
            )
    if not outcomes:
        raise ValueError(
            "X has no outcome: every column is the group_column or among the covariates. The "
            "clusterer ignores y, so put the outcome in X as a column."
        )
    return {"outcomes": np.array(outcomes, np.intp), "covariates": np.array(named, np.intp)}
