"""Reference grids (Searle, Speed and Milliken 1980): the rows and settings that a mean is over."""

import math
from collections.abc import Mapping
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skdirichlet._table.changes import Changes, Setting, offset_columns
from skdirichlet._table.containers import Layout, reserved_columns
from skdirichlet._table.labels import comparable, factorize_labels, match_labels
from skdirichlet._table.messages import listing, warn
from skdirichlet._table.moments import measure
from skdirichlet._table.numeric import read_numbers
from skdirichlet._table.selection import COLLECTIONS, locate
from skdirichlet._table.sources import open_vector

MOST_SETTINGS = 2_000  # of `by` and `at`: each is a pass over the rows, at every draw
MOST_GRID_ROWS = 100_000  # with weights="equal", which crosses all the other categories
_MOST_VALUES = 20  # a number with more is no list of visits or doses to give a row each
_FAR = 0.5  # of a column's range: a value further than that from it is a long extrapolation
_ROUNDING = 1e-10  # a smaller eigenvalue of a correlation matrix is an exact dependence


class Column(NamedTuple):
    """A column of X that the linear predictor reads."""

    position: int
    name: str
    kind: str
    levels: list[Any] | None  # of a category or boolean, in the column's own order
    bounds: tuple[float, float] | None  # of a number, in `fit`
    is_feature: bool  # and not only part of the offset


class Grid(NamedTuple):
    """Each mean is over these rows, and over an equal share of the settings, in turn."""

    changes: Changes
    weights: np.ndarray
    settings: list[Setting]
    levels: dict[str, list[Any]]  # of each `by` column: there is a mean for each combination


def list_columns(changes: Changes) -> dict[int, Column]:
    """Describe the columns that can be set, by position."""
    found = {}
    for each in changes.layout["predictors"]:
        order = each.get("order", each["levels"])
        levels = None if order is None else comparable(order)
        levels = [False, True] if each["kind"] == "boolean" else levels
        at, kind = each["position"], each["kind"]
        found[at] = Column(at, each["name"], kind, levels, each.get("range"), True)
    for at in offset_columns(changes.layout) - set(found):
        found[at] = Column(at, changes.source.name(at), "number", None, None, False)
    return found


def lay_out(
    changes: Changes, weights: np.ndarray, by: Any, at: Any, equal: bool, of: Any = None
) -> Grid:
    """Read `by` and `at`. The columns of a contrast, `of`, follow those of `by`."""
    columns = list_columns(changes)
    if not isinstance(at, Mapping | None):
        raise TypeError(f"at must map columns to values, as in {{'age': [8, 14]}}; got {at!r}.")
    chosen = {}
    for key, values in (at or {}).items():
        column = _find(key, "at", columns, changes.layout)
        chosen[column.position] = _read_values(values, column, changes)
    named: dict[int, list[Any]] = {}
    for parameter, keys in (("by", by), ("of", of)):
        for key in keys if isinstance(keys, COLLECTIONS) else [keys] * (keys is not None):
            column = _find(key, parameter, columns, changes.layout)
            if column.position in named:
                raise ValueError(f"{parameter} names {column.name!r} a second time. Drop one.")
            most = _MOST_VALUES if parameter == "by" else 2
            own = chosen.pop(column.position, None) or _levels(column, changes, most)
            if own is None:
                raise ValueError(
                    f"{parameter}={column.name!r} is a number, not a category, so say where: "
                    f"at={{{column.name!r}: [low, high]}}. For its slope, use average_effects."
                )
            named[column.position] = own
    varied = named | chosen
    if (count := math.prod(map(len, varied.values()))) > MOST_SETTINGS:
        raise ValueError(
            f"The grid has {count:,} combinations of by, of and at, past the limit of "
            f"{MOST_SETTINGS:,}. Name fewer columns, or give fewer values in at."
        )
    settings = [dict(zip(varied, cell, strict=True)) for cell in product(*varied.values())]
    rest = [column for column in columns.values() if column.position not in varied]
    if equal:
        changes = _balanced(changes, weights, rest)
        weights = np.ones(changes.table.n_rows)
    else:
        changes, weights = collapse(changes, weights, [column.position for column in rest])
    return Grid(changes, weights, settings, {columns[j].name: own for j, own in named.items()})


def collapse(
    changes: Changes, weights: np.ndarray, positions: list[int]
) -> tuple[Changes, np.ndarray]:
    """Merge the rows that agree in these columns, their groups and trials, and sort them.

    A table and its collapsed form then give the same answer, to the last digit.
    """
    table, joint = changes.table, np.zeros(changes.table.n_rows, dtype=np.intp)
    others = [table.codes, *table.other_codes, *[table.trials] * (table.trials is not None)]
    for labels in (*map(changes.source.column, positions), *others):
        codes, levels = factorize_labels(labels)
        joint = np.unique(joint * len(levels) + codes, return_inverse=True)[1]
        if joint.max() == len(joint) - 1:
            break
    first, totals = np.unique(joint, return_index=True)[1], np.bincount(joint, weights)
    return changes.take(first[totals > 0]), totals[totals > 0]


def check_estimable(grid: Grid, whole: Changes) -> None:
    """Refuse a mean that the training rows say nothing of, as in an empty cell."""
    mean, null = dependences(whole)
    if not null.size:
        return
    shares = grid.weights / grid.weights.sum()
    for setting in grid.settings:
        row, shift = shares @ grid.changes.table.values - mean, grid.changes.shift(setting)
        row[shift.columns] += shares @ shift.parts()[0]
        if np.abs(row @ null).max() > math.sqrt(_ROUNDING):
            cell = ", ".join(f"{whole.source.name(j)}={v!r}" for j, v in setting.items())
            raise ValueError(
                f"The mean at {cell or 'this grid'} cannot be estimated: it needs a cell of the "
                "design that was empty in fit, so only the prior speaks of it. Leave that level "
                "out with at=, merge rare levels, or drop the interaction or repeated column."
            )


def dependences(changes: Changes) -> tuple[np.ndarray, np.ndarray]:
    """Return the training rows' mean, and the combinations of columns that were constant in them.

    A fit that is too old to have kept those takes them from this table.
    """
    moments = changes.layout.get("moments") or measure(changes.table, np.ones(changes.table.n_rows))
    mean, covariance = moments["fixed"]
    sds = np.sqrt(np.diag(covariance).clip(0))
    sds = np.where(sds > 0, sds, np.maximum(np.abs(mean), 1))
    variances, directions = np.linalg.eigh(covariance / np.outer(sds, sds))
    return mean, directions[:, variances < _ROUNDING] / sds[:, None]


def term_contrasts(changes: Changes, weights: np.ndarray) -> dict[str, np.ndarray]:
    """Return each term's (contrast, coded column) matrix, as in a type III test.

    A term is a set of columns of X. Its contrasts are the interaction contrasts among its means on
    the balanced grid, where a number takes two values close to its mean. Each coded column is
    averaged over the columns that it reads, so the whole grid is never made.
    """
    columns, reading = list_columns(changes), dict[int, list[int]]()
    for predictor in changes.layout["predictors"]:
        for j in predictor["columns"]:
            reading.setdefault(j, []).append(predictor["position"])
    coded: dict[tuple[int, ...], list[int]] = {}
    for j in sorted(reading):
        coded.setdefault(tuple(reading[j]), []).append(j)
    rank = {j: k for k, j in enumerate(dict.fromkeys(j for own in coded for j in own))}
    levels = {
        j: _levels(columns[j], changes, 2) or _near_mean(columns[j], changes, weights) for j in rank
    }

    found: dict[tuple[int, ...], np.ndarray] = {}
    for positions, own in coded.items():
        positions = tuple(sorted(positions, key=rank.__getitem__))
        values = _crossed(changes, {j: levels[j] for j in positions}).table.values[:, own]
        values = values.reshape(*(len(levels[j]) for j in positions), -1)
        for size in range(1, len(positions) + 1):
            for term in combinations(positions, size):
                part = values
                for axis, j in enumerate(positions):
                    part = np.diff(part, axis=axis) if j in term else part.mean(axis, keepdims=True)
                part = part.reshape(-1, len(own))
                part[np.abs(part) < _ROUNDING * np.abs(values).max()] = 0.0
                found.setdefault(term, np.zeros((len(part), len(reading))))[:, own] = part
    return {":".join(columns[j].name for j in term): found[term] for term in sorted(found, key=len)}


def _find(key: Any, parameter: str, columns: dict[int, Column], layout: Layout) -> Column:
    named = {column.name: column for column in columns.values()}
    if isinstance(key, str) and key in named:
        return named[key]
    position = locate(key, parameter, layout["column_labels"], layout["n_features_in"])
    if position not in columns:
        is_factor = "group" in reserved_columns(layout).get(position, "")
        raise ValueError(
            f"{parameter} names {key!r}, which is not a feature of the model. "
            + "To compare groups, use group_summary or profile_groups. " * is_factor
            + f"Its features are {listing(named, 10) or 'none'}."
        )
    return columns[position]


def _read_values(given: Any, column: Column, changes: Changes) -> list[Any]:
    """Check one entry of `at`."""
    values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    title = f"at[{column.name!r}]"
    if not values or pd.Index(values).has_duplicates:
        raise ValueError(f"{title} must be a value, or a list of different ones; got {given!r}.")
    if column.levels is not None:
        codes, own = factorize_labels(open_vector(values, title, len(values)), title)
        found = np.append(match_labels(own, np.array(column.levels, dtype=object)), -1)[codes]
        if found.min() < 0:
            raise ValueError(
                f"{title} has {values[found.argmin()]!r}, which is not a level that the model was "
                f"fitted with. Choose from {listing(column.levels, 10)}."
            )
        return [column.levels[k] for k in found]
    if column.kind == "date":
        return list(pd.to_datetime(values))
    numbers = read_numbers(open_vector(values, title, len(values)), title)
    if column.is_feature:
        low, high = column.bounds or np.quantile(_numbers(column, changes), [0, 1])
        if (far := np.abs(numbers - numbers.clip(low, high)) > _FAR * (high - low)).any():
            warn(
                f"{title} has {numbers[far][0]:g}, far outside the data, which run from {low:g} to "
                f"{high:g}. The answer there rests on the model's form alone."
            )
    return [value.item() if isinstance(value, np.generic) else value for value in values]


def _levels(column: Column, changes: Changes, most: int) -> list[Any] | None:
    """A category's levels, or else the column's values in X if they are from 2 to `most`."""
    if column.levels is not None:
        return column.levels
    values = factorize_labels(changes.source.column(column.position))[1]
    return comparable(values) if 2 <= len(values) <= most and column.kind == "number" else None


def _numbers(column: Column, changes: Changes) -> np.ndarray:
    source = changes.source
    return read_numbers(source.column(column.position), source.title(column.position))


def _mean(column: Column, changes: Changes, weights: np.ndarray) -> Any:
    if column.kind != "date":
        return float(np.average(_numbers(column, changes), weights=weights))
    dates = changes.source.column(column.position)
    seconds = pd.to_timedelta(dates - dates.iloc[0]).dt.total_seconds()
    return dates.iloc[0] + pd.Timedelta(seconds=round(np.average(seconds, weights=weights)))


def _near_mean(column: Column, changes: Changes, weights: np.ndarray) -> list[Any]:
    """Near enough to give a curve's slope there, and far enough to keep the digits of one."""
    mean = _mean(column, changes, weights)
    if column.kind == "date":
        return [mean - pd.Timedelta(days=183), mean + pd.Timedelta(days=183)]
    low, high = column.bounds or np.quantile(_numbers(column, changes), [0, 1])
    step = min(mean - low, high - mean) / 10 or 1.0
    return [mean - step, mean + step]


def _balanced(changes: Changes, weights: np.ndarray, columns: list[Column]) -> Changes:
    """As in emmeans, a feature of two values counts as a category, and any other number is held."""
    levels = {
        each.position: (each.is_feature and _levels(each, changes, 2))
        or [_mean(each, changes, weights)]
        for each in columns
    }
    return _crossed(changes, levels)


def _crossed(changes: Changes, levels: dict[int, list[Any]]) -> Changes:
    """A row for each combination of these levels, with the last changing fastest."""
    shape = tuple(map(len, levels.values()))
    if (count := math.prod(shape)) > MOST_GRID_ROWS:
        raise ValueError(
            f"The balanced grid has {count:,} combinations of the categories, past the limit of "
            f"{MOST_GRID_ROWS:,}. Use weights='observed', or hold some categories with at=."
        )
    setting, period = {}, count
    for position, own in levels.items():
        period //= len(own)
        setting[position] = pd.Series(own).take(np.arange(count) // period % len(own))
    return changes.take(np.zeros(count, dtype=np.intp)).settled(setting)
