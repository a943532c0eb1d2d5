"""Finding the columns that a parameter names."""

from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from skdirichlet._table.containers import Layout, reserved_columns
from skdirichlet._table.messages import listing
from skdirichlet._table.sources import Source

COLLECTIONS = (list, tuple, range, np.ndarray, pd.Index)


def locate(
    column: Any,
    parameter: str,
    labels: list[str | int] | None,
    n_columns: int,
    index_names: tuple[object, ...] = (),
) -> int:
    """Return the position in X of one column, given by label or position.

    An integer is a label if X's labels are integers, and a position otherwise.
    """
    if isinstance(column, bool) or not isinstance(column, (str, int, np.integer)):
        hint = ""
        if parameter == "group_column" and np.iterable(column):
            hint = " Pass the labels themselves as fit(X, y, groups=...)."
        raise TypeError(
            f"{parameter} must name a column of X by its label or position, not by a "
            f"value of type {type(column).__name__}.{hint}"
        )
    column = str(column) if isinstance(column, str) else int(column)
    if labels and column in labels:
        return labels.index(column)

    has_names = any(isinstance(label, str) for label in labels or [])
    if isinstance(column, int) and (has_names or not labels):
        if -n_columns <= column < n_columns:
            return column % n_columns
        raise ValueError(
            f"{parameter}={column} is out of range: X has {n_columns} column(s), counted from 0."
        )
    if column in index_names:
        advice = "It is in the index: make it a column with X.reset_index()."
    elif isinstance(column, str) and not has_names:
        advice = (
            "X has no column names. Pass a DataFrame, or give the column's position. "
            "If a transformer made X an array, keep the names with "
            "set_output(transform='pandas') on the pipeline. Bagging and AdaBoost always drop "
            "them: there, make the labels numbers, and give the position."
        )
    else:
        advice = suggest(str(column), labels or [])
    raise ValueError(f"{parameter}={column!r} is not a column of X. {advice}")


def locate_factor(columns: Any, parameter: str, source: Source) -> list[int]:
    """Return the positions in X of a grouping factor: one column, or a list to be combined."""
    several = isinstance(columns, (list, tuple)) and 0 < len(columns) <= source.shape[1]
    positions = [
        locate(column, parameter, source.labels, source.shape[1], source.index_names)
        for column in (columns if several else [columns])
    ]
    if len(set(positions)) < len(positions):
        raise ValueError(
            f"{parameter} combines a column with itself, in {columns!r}. Drop the repeat."
        )
    return positions


def positions_of(layout: Layout, columns: Any, parameter: str) -> list[int]:
    """Return the columns of `Table.values` that come from the named columns of X.

    Parameters
    ----------
    layout : Layout
        From `read_training`.
    columns : label, position, list of them, or None
        A category gives all its coded columns. A coded name, such as "sex[male]",
        gives that one.
    parameter : str
        The estimator's parameter that holds `columns`, for messages.
    """
    if columns is None:
        return []
    positions: list[int] = []
    for column in columns if isinstance(columns, COLLECTIONS) else [columns]:
        found = _value_columns(layout, column, parameter)
        if set(found) & set(positions):
            raise ValueError(
                f"{parameter} names {listing([column])} more than once. Drop the repeat."
            )
        positions += found
    return positions


def _value_columns(layout: Layout, column: Any, parameter: str) -> list[int]:
    labels = layout["column_labels"]
    if isinstance(column, str) and column in set(layout["names"]) - set(labels or []):
        return [layout["names"].index(column)]
    source = locate(column, parameter, labels, layout["n_features_in"])
    if role := reserved_columns(layout).get(source):
        raise ValueError(
            f"{parameter} names {listing([column])}, which is the {role} and so "
            f"not a feature. Take it out of {parameter}."
        )
    found = [j for j, position in enumerate(layout["sources"]) if position == source]
    if layout["formula"] is not None:  # not its interactions
        others = [each["columns"] for each in layout["predictors"] if each["position"] != source]
        if not (found := [j for j in found if not any(j in columns for columns in others)]):
            raise ValueError(
                f"{parameter} names {listing([column])}, which is not a term of the formula's "
                f"fixed part. Add it there, or take it out of {parameter}."
            )
    if any(f["position"] == source and f["keeps_reference"] for f in layout["features"]):
        found = found[1:]  # each group's intercept stands for the reference
    if not found:
        raise ValueError(
            f"{parameter} names {listing([column])}, which has one value only. Take it "
            f"out of {parameter}."
        )
    return found


def suggest(column: str, labels: Sequence[str | int]) -> str:
    """Say what may have become of a column that is not among the labels."""
    names = [str(label) for label in labels]
    renamed = [name for name in names if name.endswith(f"__{column}")]
    if renamed:
        return (
            f"A transformer seems to have renamed it {renamed[0]!r}. Use that name, or "
            "give the ColumnTransformer verbose_feature_names_out=False."
        )
    encoded = [name for name in names if name.split("__")[-1].startswith(f"{column}_")]
    if len(encoded) > 1:
        return (
            f"A transformer seems to have encoded it as {listing(encoded, 2)}. Let it "
            "pass through unchanged."
        )
    folded = {name.strip().casefold(): name for name in names}
    close = get_close_matches(column.strip().casefold(), folded, n=1, cutoff=0.7)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    if len(names) == 1 and column in names[0]:
        return (
            f"Its only column is {listing(names)}: if X came from a file, read it with "
            "the right separator, such as sep=';'."
        )
    if sum(name.startswith("Unnamed: ") for name in names) > 1:
        return (
            f"Its columns are {listing(names)}: if X came from a file, skip the lines above the "
            "header with skiprows=."
        )
    return (
        f"Its columns are {listing(labels, 10)}. If a ColumnTransformer dropped it, set "
        "remainder='passthrough'."
    )
