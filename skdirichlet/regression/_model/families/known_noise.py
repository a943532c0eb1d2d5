"""Normal outcomes, each with a known noise sd: published estimates and their standard errors."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from skdirichlet._table import Table
from skdirichlet.regression._model.families.base import Observations
from skdirichlet.regression._model.families.gaussian import Gaussian
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.units import Units


class KnownNoise(Gaussian):
    """`known` is the noise variance. In a fit, its reciprocal is part of the row's weight."""

    prior_names = ("noise_prior",)

    def variance(self, parameters: np.ndarray, known: Any) -> Any:
        return known

    def known(self, table: Table, units: Units) -> np.ndarray:
        if table.noise_sd is None:  # not read, where only the mean is wanted
            return np.full(table.n_rows, np.nan)
        return (table.noise_sd / units.y_scale) ** 2

    def observe(self, table: Table, y: np.ndarray, weights: np.ndarray) -> Observations:
        assert table.noise_sd is not None
        constant = -float(np.sum(weights * np.log(math.sqrt(2 * math.pi) * table.noise_sd)))
        return Observations(np.arange(len(y)), y, weights, table.noise_sd**-2.0, constant)

    def outcome_units(
        self, seen: Observations, offset: np.ndarray, has_intercept: bool
    ) -> tuple[float, float]:
        """Estimates that agree closely still leave their noise in doubt."""
        centre, spread = super().outcome_units(seen, offset, has_intercept)
        noise = np.average(1 / seen.precision, weights=seen.counts) ** 0.5
        return centre, math.hypot(
            spread if np.ptp(seen.y - offset) or not has_intercept else 0.0, noise
        )

    def unexplained_variance(self, rows: Rows) -> float:
        """With the noise, of which a few estimates may show little."""
        return 1.0

    def choose_priors(
        self, given: dict[str, Any], rows: Rows, units: Units, n_effects: float
    ) -> dict[str, Any]:
        if given["noise_prior"] is not None:
            raise ValueError(
                "noise_sd_column makes the noise known, so there is no variance for noise_prior "
                "to be on. Leave one of them out."
            )
        return {}
