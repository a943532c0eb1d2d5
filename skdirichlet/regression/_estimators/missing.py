"""Stand-ins for missing features, so that a linear part can be fitted beside a learner."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from skdirichlet._table import Layout, open_table
from skdirichlet._table.formula.reading import as_in_fit


def typical_values(X: Any, positions: Iterable[int] | None = None) -> dict[int, Any]:
    """By position: a column's median or, if it is not of numbers, its commonest value."""
    source, values = open_table(X), {}
    for position in range(source.shape[1]) if positions is None else positions:
        if len(column := source.column(position).dropna().infer_objects()):
            is_real = pd.api.types.is_float_dtype(column)
            values[position] = float(column.median()) if is_real else column.value_counts().index[0]
    return values


def has_missing(X: Any) -> bool:
    source = open_table(X)
    return any(source.column(position).hasnans for position in range(source.shape[1]))


def fill_missing(
    X: Any, values: dict[int, Any], layout: Layout | None = None, owner: str = ""
) -> tuple[Any, dict[int, np.ndarray]]:
    """X with the gaps in those columns filled, and the rows of each that had one.

    Positions are those of the training table. With its `layout`, X may be a later one.
    """
    source = fitted = open_table(X)
    if layout is not None and layout["formula"] is not None:
        fitted = as_in_fit(source, layout, owner, check=False)
    elif layout is not None and source.shape[1] != layout["n_features_in"]:
        return X, {}  # the estimator will say so
    gaps = {at: rows for at in values if (rows := fitted.column(at).isna().to_numpy()).any()}
    if not gaps:
        return X, {}
    columns = [source.column(at) for at in range(source.shape[1])]
    for at in gaps:
        own = source.labels.index(fitted.labels[at]) if source.labels and fitted.labels else at
        column = columns[own]
        if (
            isinstance(column.dtype, pd.CategoricalDtype)
            and values[at] not in column.cat.categories
        ):
            column = column.cat.add_categories([values[at]])
        columns[own] = column.where(~gaps[at], values[at])
    table = pd.concat(columns, axis=1)
    return table.set_axis(source.labels, axis=1) if source.labels else table.to_numpy(), gaps
