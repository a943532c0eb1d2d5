"""What the links of a yes-or-no outcome share."""

from __future__ import annotations

import numpy as np

from skdirichlet.regression._model.families.base import NO_PARAMETERS, Family
from skdirichlet.regression._model.rows import Rows


class Binary(Family):
    """y is 0 or 1."""

    is_categorical = True
    counts_events = True

    def rough_eta(self, y: np.ndarray) -> np.ndarray:
        return (y - 0.5) * self.spread

    def typical_eta(self, rows: Rows) -> float:
        return -float(np.average(rows.offset, weights=rows.weight))

    def chance(self, eta: np.ndarray, outcome: np.ndarray | float = 1.0) -> np.ndarray:
        return np.exp(self.row_loglik(outcome, eta, NO_PARAMETERS))

    def mean(self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray) -> np.ndarray:
        return self.chance(eta)

    def outcome_variance(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        return known * self.chance(eta) * self.chance(eta, 0.0)

    def tails(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        other = self.chance(eta, 1 - y)
        return y * other, (1 - y) * other

    def draw(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return (rng.random(eta.shape) < self.chance(eta)).astype(float)
