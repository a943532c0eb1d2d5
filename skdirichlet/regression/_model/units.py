"""Between the user's units and the standardised ones that the model works in."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Units(NamedTuple):
    """x' = (x - centre) / scale, and eta = y_centre + y_scale * eta'.

    With no intercept to absorb a shift, nothing is centred. Only a continuous outcome is scaled.
    """

    centre: np.ndarray
    scale: np.ndarray
    y_centre: float
    y_scale: float
    has_intercept: bool
    slopes: list[int]  # the features with a random slope

    def design(self, values: np.ndarray, order: np.ndarray | slice) -> np.ndarray:
        """The (coefficient, row) matrix of the rows that `order` picks."""
        first = int(self.has_intercept)
        n_rows = len(values[order]) if isinstance(order, slice) else len(order)
        x = np.ones((first + len(self.scale), n_rows))
        for j, (centre, scale) in enumerate(zip(self.centre, self.scale, strict=True)):
            x[first + j] = (values[order, j] - centre) / scale
        return x

    def random_design(self, x: np.ndarray) -> np.ndarray:
        """The (term, row) matrix that goes with the design `x`."""
        slopes = x[[int(self.has_intercept) + j for j in self.slopes]]
        return np.vstack([np.ones(x.shape[1]), slopes])

    def coef_map(self) -> np.ndarray:
        """Takes the model's coefficients to the user's intercept (less `y_centre`) and slopes."""
        full = self._map(list(range(len(self.scale))))
        return full if self.has_intercept else full[:, 1:]

    def effect_map(self) -> np.ndarray:
        """Takes a group's effect from the model's units to the user's."""
        return self._map(self.slopes)

    def _map(self, features: list[int]) -> np.ndarray:
        matrix = np.diag(np.concatenate([[1.0], 1 / self.scale[features]]))
        matrix[0, 1:] = -self.centre[features] / self.scale[features]
        return self.y_scale * matrix


def centre_and_scale(column: np.ndarray, counts: np.ndarray, centred: bool) -> tuple[float, float]:
    """The mean (or 0) and the root mean square about it, which is never 0."""
    if centred and np.ptp(column) == 0:
        return float(column[0]), abs(float(column[0])) or 1.0
    size = float(np.abs(column).max()) or 1.0  # so that no square overflows or vanishes
    unit = column / size
    centre = float(np.average(unit, weights=counts)) if centred else 0.0
    square = np.average((unit - centre) ** 2, weights=counts)
    return size * centre, size * float(np.sqrt(square)) or 1.0


def measure(
    values: np.ndarray,
    outcome: np.ndarray | None,
    counts: np.ndarray,
    has_intercept: bool,
    slopes: list[int],
) -> Units:
    """The units of a table. `outcome` is given only when it is to be standardised."""
    pairs = [centre_and_scale(column, counts, has_intercept) for column in values.T]
    centre, scale = np.array(pairs).reshape(-1, 2).T
    of_y = (0.0, 1.0) if outcome is None else centre_and_scale(outcome, counts, has_intercept)
    return Units(centre, scale, *of_y, has_intercept, slopes)
