"""What a later table's fixed part would be, were one column of X changed."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skdirichlet._table.containers import Layout, Predictor
from skdirichlet._table.features import code_features
from skdirichlet._table.formula.reading import as_in_fit, code_formula
from skdirichlet._table.messages import warn
from skdirichlet._table.numeric import read_numbers
from skdirichlet._table.sources import Source

_STEP = 1e-5  # as a share of the column's spread, or of the value if that is smaller


@dataclass(frozen=True)
class Changes:
    """Results are (row, coded column) matrices, with the formula's offset as a last column."""

    source: Source
    layout: Layout

    def as_given(self, predictor: Predictor) -> np.ndarray:
        """The matrix with nothing changed."""
        return self._with(predictor, self.source.column(self._position(predictor)))

    def levels(self, predictor: Predictor) -> Iterator[tuple[str, np.ndarray]]:
        """A name and a matrix with every row at each level, the reference first."""
        name, levels = predictor["name"], predictor["levels"]
        for at, level in enumerate(each := np.array([False, True]) if levels is None else levels):
            column = pd.Series(each[at : at + 1].repeat(self.source.shape[0]))
            yield name if levels is None else f"{name}[{level}]", self._with(predictor, column)

    def slopes(self, predictor: Predictor) -> np.ndarray | None:
        """The derivatives in a numeric column, or None if some are infinite."""
        name, position = predictor["name"], self._position(predictor)
        x = read_numbers(self.source.column(position), self.source.title(position))
        spread = (x.std() if np.ptp(x) else abs(x[0])) or 1.0
        step = np.maximum(_STEP * np.abs(x).clip(1e-3 * spread, spread), 8 * np.spacing(abs(x)))
        here = self.as_given(predictor)

        def quotient(step: np.ndarray) -> np.ndarray | None:
            try:
                moved = self._with(predictor, pd.Series(x + step))
            except ValueError:  # past the edge of a transform's domain
                return None
            return (moved - here) / ((x + step) - x)[:, None]

        up, down = quotient(step), quotient(-step)
        if up is None or down is None:  # two steps on the side that works must agree
            up, down = (down, quotient(-step / 2)) if up is None else (up, quotient(step / 2))
            if up is None or down is None or (abs(up - down) > 0.01 * abs(up).max(axis=0)).any():
                return None
        # A row at the edge of a step sees the jump on one side only. At a kink, take the average.
        sizes = np.maximum(np.ptp(here, axis=0), abs(here).max(axis=0) * 1e-3)
        jumps = abs(up - down) * step[:, None] > 10 * _STEP * sizes
        if jumps.any() or self._has_steps(predictor):
            warn(
                f"The formula cuts {name!r} into steps, whose jumps its average slope leaves out. "
                "To see them, make the steps a categorical column of X."
            )
        return np.where(jumps, np.where(abs(up) < abs(down), up, down), (up + down) / 2)

    def _has_steps(self, predictor: Predictor) -> bool:
        return any(
            variable["discrete"] and column["position"] == predictor["position"]
            for variable in (self.layout["formula"] or {}).get("variables", [])
            for column in variable["expression"]["inputs"]
        )

    def _position(self, predictor: Predictor) -> int:
        """A later frame may hold the columns of a formula in any order."""
        fitted, given = self.layout["column_labels"], self.source.labels
        if fitted and given and fitted[predictor["position"]] in given:
            return given.index(fitted[predictor["position"]])
        return predictor["position"]

    def _with(self, predictor: Predictor, column: pd.Series) -> np.ndarray:
        position, source, layout = self._position(predictor), self.source, self.layout
        changed = replace(source, column=lambda j: column if j == position else source.column(j))
        offset: Any = 0.0
        with warnings.catch_warnings():  # the table as it is has been read, and warned of
            warnings.simplefilter("ignore")
            if layout["formula"] is not None:
                values, _, offset = code_formula(as_in_fit(changed, layout, "the model"), layout)
            else:
                features: Any = [
                    feature | {"position": self._position(own)}
                    for feature, own in zip(layout["features"], layout["predictors"], strict=True)
                ]
                values = code_features(changed, features, training=False)
        return np.column_stack([values, np.broadcast_to(offset, len(values))])
