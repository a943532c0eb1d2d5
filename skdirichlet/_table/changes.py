"""What a later table's coded columns would be, were some columns of X changed.

Only the terms that read those columns are coded again, so a change costs nothing for the others.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skdirichlet._table.containers import Layout, Predictor, Table
from skdirichlet._table.features import code_features
from skdirichlet._table.formula.design import Product, code_term, code_variable
from skdirichlet._table.formula.expressions import compute
from skdirichlet._table.formula.reading import code_offset
from skdirichlet._table.messages import warn
from skdirichlet._table.numeric import read_numbers
from skdirichlet._table.roles import read_roles
from skdirichlet._table.sources import Source

_STEP = 1e-5  # as a share of the column's spread, or of the value if that is smaller
_N_POINTS = 1000  # across a column's range, among which a jump is looked for
_JUMP = 10  # times the changes on both sides of it, which no smooth curve gives on that grid

Setting = dict[int, Any]  # by position in X: one value for every row, or a Series


class Shift(NamedTuple):
    """What a change adds to some rows of a table."""

    columns: list[int]  # of `Table.values`
    slopes: list[list[int]]  # of each of `Table.slopes`
    by: np.ndarray  # (row, column): for all of those in turn, and last for the offset

    def parts(self) -> list[np.ndarray]:
        """`by`, cut into the fixed part, each factor's slopes, and the offset."""
        return np.split(self.by, np.cumsum([len(self.columns), *map(len, self.slopes)]), axis=1)


@dataclass(frozen=True)
class Changes:
    """A table, and its source with the columns where they were in `fit`."""

    source: Source
    table: Table
    layout: Layout

    def take(self, rows: np.ndarray) -> "Changes":
        """Keep some of the rows."""
        source = self.source.take(rows)
        return Changes(
            replace(source, column=cache(source.column)), self.table.take(rows), self.layout
        )

    def settled(self, setting: Setting) -> "Changes":
        """The table with this change made."""
        shift, table = self.shift(setting), self.table
        *parts, offset = shift.parts()
        values, *slopes = moved = [each.copy() for each in (table.values, *table.slopes)]
        for each, columns, by in zip(moved, [shift.columns, *shift.slopes], parts, strict=True):
            each[:, columns] += by
        table = replace(
            table, values=values, slopes=tuple(slopes), offset=table.offset + offset[:, 0]
        )
        return Changes(self._source_with(setting, slice(None)), table, self.layout)

    def shift(self, setting: Setting, rows: Any = slice(None)) -> Shift:
        """What setting these columns adds to these rows."""
        source, table = self._source_with(setting, rows), self.table
        with warnings.catch_warnings(action="ignore"):  # the table has been read, and warned of
            fixed, *slopes = self._recode(source, set(setting))
            offset = np.zeros(source.shape[0])
            if setting.keys() & offset_columns(self.layout):
                offset = read_roles(source, self.layout["roles"], False)[0] - table.offset[rows]
                offset += code_offset(source, self.layout)
        by = [
            new - old[:, column][rows]
            for own, old in zip([fixed, *slopes], [table.values, *table.slopes], strict=True)
            for column, new in own.items()
        ]
        return Shift(list(fixed), [list(own) for own in slopes], np.column_stack([*by, offset]))

    def derivative(self, predictor: Predictor) -> Shift | None:
        """The rate of change in a numeric column, or None if it is infinite at some rows."""
        position = predictor["position"]
        x = read_numbers(self.source.column(position), self.source.title(position))
        spread = (x.std() if np.ptp(x) else abs(x[0])) or 1.0
        step = np.maximum(_STEP * np.abs(x).clip(1e-3 * spread, spread), 8 * np.spacing(abs(x)))

        def quotient(step: np.ndarray) -> Shift | None:
            try:
                moved = self.shift({position: pd.Series(x + step)})
            except ValueError:  # past the edge of a transform's domain
                return None
            return moved._replace(by=moved.by / ((x + step) - x)[:, None])

        up, down = quotient(step), quotient(-step)
        if one_sided := up is None or down is None:  # two steps on the side that works must agree
            up, down = (down, quotient(-step / 2)) if up is None else (up, quotient(step / 2))
        if up is None or down is None:
            return None
        gaps, smaller = abs(up.by - down.by), np.where(abs(up.by) < abs(down.by), up.by, down.by)
        if one_sided and (gaps > 0.01 * abs(up.by).max(axis=0)).any():
            return None
        # A row at the edge of a step sees the jump on one side only. At a kink, take the average.
        across = self._across_range(position, x)
        sizes = np.ptp(across, axis=0) + spread * abs(smaller).max(axis=0)
        jumps = gaps * step[:, None] > _JUMP * _STEP * sizes
        if jumps.any() or _has_jump(across) or self._is_discrete_in(position):
            warn(
                f"The formula cuts {predictor['name']!r} into steps, whose jumps its average slope "
                "leaves out. To see them, use contrasts() at values on both sides, or make the "
                "steps a categorical column of X."
            )
        return up._replace(by=np.where(jumps, smaller, (up.by + down.by) / 2))

    def _across_range(self, position: int, x: np.ndarray) -> np.ndarray:
        """(point, column) shifts as x runs over its range, at the row where they matter most."""
        row = np.abs(self.shift({position: x.max()}).by - self.shift({position: x.min()}).by)
        points = pd.Series(np.linspace(x.min(), x.max(), _N_POINTS))
        try:
            return self.shift({position: points}, np.full(_N_POINTS, row.sum(axis=1).argmax())).by
        except ValueError:  # the range has a hole, as that of 1 / x may
            return row[:1]

    def _is_discrete_in(self, position: int) -> bool:
        return any(
            variable["discrete"] and column["position"] == position
            for variable in (self.layout["formula"] or {}).get("variables", [])
            for column in variable["expression"]["inputs"]
        )

    def _source_with(self, setting: Setting, rows: Any) -> Source:
        source = self.source if isinstance(rows, slice) else self.source.take(rows)

        @cache
        def column(j: int) -> pd.Series:
            if j not in setting or isinstance(setting[j], pd.Series):
                return setting[j] if j in setting else source.column(j)
            return pd.Series([setting[j]]).take(np.zeros(source.shape[0], np.intp))

        return replace(source, column=column)

    def _recode(self, source: Source, changed: set[int]) -> list[dict[int, np.ndarray]]:
        """The new columns of the fixed part, then of each factor's slopes, by their positions."""
        layout, formula = self.layout, self.layout["formula"]
        fixed: dict[int, np.ndarray] = {}
        if formula is None:
            for feature, predictor in zip(layout["features"], layout["predictors"], strict=True):
                if feature["position"] in changed:
                    values = code_features(source, [feature], training=False)
                    fixed.update(zip(predictor["columns"], values.T, strict=True))
            formula = {"variables": [], "products": [], "slopes": [None for _ in layout["random"]]}
        variables, coded = formula["variables"], dict[int, np.ndarray]()
        touched = {
            j
            for j, variable in enumerate(variables)
            if any(each["position"] in changed for each in variable["expression"]["inputs"])
        }

        def recode(products: list[Product]) -> dict[int, np.ndarray]:
            found: dict[int, np.ndarray] = {}
            for term in products:
                if touched.intersection(term["variables"]) and term["columns"]:
                    for j in set(term["variables"]) - set(coded):
                        value = compute(variables[j]["expression"], source)
                        coded[j] = code_variable(variables[j], value)
                    values = code_term(term, variables, coded, slice(None))
                    found.update(zip(term["columns"], values.T, strict=True))
            return found

        fixed |= recode(formula["products"])
        slopes = [
            {j: fixed[column] for j, column in enumerate(random["fixed"]) if column in fixed}
            if products is None
            else recode(products)
            for random, products in zip(layout["random"], formula["slopes"], strict=True)
        ]
        return [fixed, *slopes]


def offset_columns(layout: Layout) -> set[int]:
    """Return the positions in X of the columns that the offset is made from."""
    roles, formula = layout["roles"], layout["formula"] or {"offsets": []}
    found = {roles[role] for role in ("offset_column", "exposure_column") if role in roles}
    return found | {each["position"] for offset in formula["offsets"] for each in offset["inputs"]}


def _has_jump(curves: np.ndarray) -> bool:
    changes = np.abs(np.diff(curves, axis=0))
    beside = np.maximum(changes[:-2], changes[2:]) + _STEP * np.ptp(curves, axis=0)
    return bool((changes[1:-1] > _JUMP * beside + 1e-12 * np.abs(curves).max(axis=0)).any())
