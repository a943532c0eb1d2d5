"""Feature columns as numbers: categories are treatment-coded."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from skdirichlet._table.containers import Feature
from skdirichlet._table.labels import (
    check_one_kind,
    comparable,
    declared_levels,
    factorize_labels,
    match_labels,
    warn_of_lookalikes,
)
from skdirichlet._table.limits import check_coefficients, check_memory
from skdirichlet._table.messages import listing, warn, which_rows
from skdirichlet._table.numeric import check_spread, column_kind, missing_error, read_numbers
from skdirichlet._table.screening import screen_integers, screen_levels, screen_text
from skdirichlet._table.sources import Source

_COPIES_IN_FIT = 4  # of the coded table at a fit's peak: as it is, standardised, and two to work in


def learn_features(
    source: Source, positions: Iterable[int], has_intercept: bool = True
) -> tuple[list[Feature], list[str], list[bool]]:
    """Decide how to code each column.

    With no intercept, the first category has a column for every level. Returns the features,
    then for each coded column its name and whether it comes from a category or a boolean.
    """
    features: list[Feature] = []
    names: list[str] = []
    categorical: list[bool] = []
    for position in positions:
        column, name = source.column(position), source.name(position)
        kind = column_kind(column, source.title(position))
        feature = learn_feature(source, position, keeps_reference=not has_intercept)
        has_intercept |= feature["keeps_reference"]
        coded = [name]
        if (levels := feature["levels"]) is not None:
            coded = [f"{name}[{v}]" for v in levels[len(levels) - width(feature) :]]
        features.append(feature)
        names += coded
        categorical += [kind != "number"] * len(coded)
    check_distinct(names)
    return features, names, categorical


def check_distinct(names: list[str]) -> None:
    """Refuse coded columns that share a name."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"Coding the categories gives a second column named {listing(repeated)}. "
            "Rename or drop the one in X."
        )


def check_table_size(n_rows: int, n_values: int, *, training: bool) -> None:
    """Refuse a coded table that would not fit in memory."""
    check_coefficients(n_values)
    check_memory(
        8 * n_rows * n_values * (_COPIES_IN_FIT if training else 1),
        "fitting " * training + f"a table of {n_rows:,} rows and {n_values:,} coded columns",
        "Use fewer rows or columns, or merge rare categories.",
    )


def learn_feature(source: Source, position: int, keeps_reference: bool = False) -> Feature:
    """Screen one column, and find its levels if it has any."""
    column, title = source.column(position), source.title(position)
    kind = column_kind(column, title)
    levels, absent = _learn_levels(column, kind, title, source), None
    if kind == "number" and source.feature_names is not None:
        screen_integers(column, source.name(position), title, source.n_cases)
    if levels is not None and len(levels) == 1 and not keeps_reference:
        warn(
            f"{title} is constant ({listing(levels)}), so it gets no coefficient. Drop "
            "it, or add rows with other values."
        )
    if levels is not None and kind == "category":
        declared = declared_levels(column, title)
        found = match_labels(declared, levels)
        levels, absent = levels[found[found >= 0]], declared[found < 0]
    return {
        "position": position,
        "levels": levels,
        "keeps_reference": keeps_reference and levels is not None,
        "absent": absent,
    }


def width(feature: Feature) -> int:
    """Count the columns that a feature is coded into."""
    levels = feature["levels"]
    return 1 if levels is None else len(levels) - 1 + feature["keeps_reference"]


def code_features(source: Source, features: list[Feature], *, training: bool) -> np.ndarray:
    """Fill one new float64 matrix with the coded features."""
    n_rows, n_values = source.shape[0], sum(map(width, features))
    check_table_size(n_rows, n_values, training=training)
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
            codes = match_levels(column, feature, title) - 1 + feature["keeps_reference"]
            rows = np.flatnonzero(codes >= 0)
            values[rows, start + codes[rows]] = 1.0
        start += width(feature)
    return values


def match_levels(column: pd.Series, feature: Feature, title: str) -> np.ndarray:
    """Return each row's index into the feature's levels."""
    levels, absent = feature["levels"], feature["absent"]
    assert levels is not None
    own_codes, own_levels = factorize_labels(column, title)
    if own_codes.min() < 0:
        raise missing_error(own_codes < 0, title)
    found = match_labels(own_levels, levels)
    declared = np.zeros(len(found), dtype=bool)
    if absent is not None:
        declared = (found < 0) & (match_labels(own_levels, absent) >= 0)
    if (unseen := (found < 0) & ~declared).any():
        raise ValueError(
            f"{title} has the level(s) {listing(comparable(own_levels[unseen]))}, not "
            f"seen in fit, in {which_rows(unseen[own_codes])}. The fitted levels are "
            f"{listing(levels, 10)}. Correct the values, merge rare levels before fitting, "
            "declare every level with astype('category') before the table is split, or encode "
            "the column with OneHotEncoder(handle_unknown='ignore')."
        )
    if declared.any():
        warn(
            f"{title} has the declared level(s) {listing(comparable(own_levels[declared]))}, which "
            f"no row had in fit, in {which_rows(declared[own_codes])}. They are predicted as the "
            f"reference, {listing(levels[:1])}, and their intervals are too narrow. To avoid "
            "that, merge rare levels."
        )
    codes: np.ndarray = np.maximum(found, 0)[own_codes]
    return codes


def _learn_levels(column: pd.Series, kind: str, title: str, source: Source) -> np.ndarray | None:
    """Return a category's sorted levels, or None for anything else."""
    if kind not in ("text", "category"):
        return None
    codes, levels = factorize_labels(column, title)
    if kind == "text":
        if len(levels) and levels.dtype.kind in "biuf":
            return None  # booleans mixed with numbers
        counts = np.bincount(codes + 1, source.cases, len(levels) + 1)[1:]
        screen_text([str(level) for level in levels], counts, title)
    if codes.min() < 0:
        raise missing_error(codes < 0, title)
    check_one_kind(levels, title)
    screen_levels(levels, source.n_cases, title, declared=kind == "category")
    if kind == "text":
        warn_of_lookalikes(levels, title)
    return levels
