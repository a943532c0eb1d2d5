"""Feature columns as numbers: categories are treatment-coded."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from skdirichlet._table.containers import Feature
from skdirichlet._table.labels import (
    check_one_kind,
    comparable,
    factorize_labels,
    match_labels,
    warn_of_lookalikes,
)
from skdirichlet._table.limits import check_memory
from skdirichlet._table.messages import listing, warn, which_rows
from skdirichlet._table.numeric import check_spread, column_kind, missing_error, read_numbers
from skdirichlet._table.screening import screen_integers, screen_levels, screen_text
from skdirichlet._table.sources import Source


def learn_features(
    source: Source, positions: Iterable[int]
) -> tuple[list[Feature], list[str], list[bool]]:
    """Decide how to code each column.

    Returns the features, then for each coded column its name and whether it comes
    from a category or a boolean.
    """
    features: list[Feature] = []
    names: list[str] = []
    categorical: list[bool] = []
    for position in positions:
        column = source.column(position)
        name, title = source.name(position), source.title(position)
        kind = column_kind(column, title)
        levels = _learn_levels(column, kind, title)
        if kind == "number" and source.feature_names is not None:
            screen_integers(column, name, title)
        coded = [name] if levels is None else [f"{name}[{v}]" for v in levels[1:]]
        features.append({"position": position, "levels": levels})
        names += coded
        categorical += [kind != "number"] * len(coded)
    if len(set(names)) < len(names):
        repeated = {name: None for name in names if names.count(name) > 1}
        raise ValueError(
            f"Coding the categories gives a second column named {listing(repeated)}. "
            "Rename or drop the one in X."
        )
    return features, names, categorical


def width(feature: Feature) -> int:
    """Count the columns that a feature is coded into."""
    return 1 if feature["levels"] is None else len(feature["levels"]) - 1


def code_features(source: Source, features: list[Feature], *, training: bool) -> np.ndarray:
    """Fill one new float64 matrix with the coded features."""
    n_rows, n_values = source.shape[0], sum(map(width, features))
    check_memory(
        8 * n_rows * n_values,
        f"A table of {n_rows:,} rows and {n_values:,} coded columns",
        "Use fewer rows or columns, or merge rare categories.",
    )
    values = np.zeros((n_rows, n_values))
    start = 0
    for feature in features:
        position, levels = feature["position"], feature["levels"]
        column, title = source.column(position), source.title(position)
        if levels is None:
            values[:, start] = numbers = read_numbers(column, title)
            if training:
                check_spread(numbers, title)
        else:
            codes = _match_levels(column, levels, title)
            rows = np.flatnonzero(codes)
            values[rows, start + codes[rows] - 1] = 1.0
        start += width(feature)
    return values


def _learn_levels(column: pd.Series, kind: str, title: str) -> np.ndarray | None:
    """Return a category's levels, the reference first, or None for anything else."""
    if kind not in ("text", "category"):
        return None
    codes, levels = factorize_labels(column, title)
    if kind == "text":
        if len(levels) and levels.dtype.kind in "biuf":
            return None  # booleans mixed with numbers
        screen_text([str(level) for level in levels], title)
    if codes.min() < 0:
        raise missing_error(codes < 0, title)
    check_one_kind(levels, title)
    screen_levels(levels, len(column), title)
    warn_of_lookalikes(levels, title)
    if len(levels) == 1:
        warn(
            f"{title} is constant ({listing(levels)}), so it gets no coefficient. Drop "
            "it, or add rows with other values."
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        declared = np.empty(len(levels), dtype=np.intp)
        declared[codes] = column.array.codes
        levels = levels[np.argsort(declared)]
    return levels


def _match_levels(column: pd.Series, levels: np.ndarray, title: str) -> np.ndarray:
    own_codes, own_levels = factorize_labels(column, title)
    if own_codes.min() < 0:
        raise missing_error(own_codes < 0, title)
    found = match_labels(own_levels, levels)
    codes: np.ndarray = found[own_codes]
    if found.min() < 0:
        raise ValueError(
            f"{title} has the level(s) {listing(comparable(own_levels[found < 0]))}, not "
            f"seen in fit, in {which_rows(codes < 0)}. The fitted levels are "
            f"{listing(levels, 10)}. Correct the values, merge rare levels before "
            "fitting, or encode the column with OneHotEncoder(handle_unknown='ignore')."
        )
    return codes
