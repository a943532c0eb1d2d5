"""The Weibull baseline hazard: h0 = k t^(k - 1)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skdirichlet._core.urn import log_gamma_density
from skdirichlet._table import Table
from skdirichlet.priors import Gamma
from skdirichlet.regression._model.families.base import Observations
from skdirichlet.regression._model.families.dispersed import gamma_or_number
from skdirichlet.regression._model.families.survival import Survival
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.units import Units

_DEFAULT_SHAPE = Gamma(2, 1.5)  # its median is near 1, a constant hazard, and 0.15 to 4 is likely


@dataclass(frozen=True, eq=False)
class Weibull(Survival):
    """h0 integrates to (t / time_scale)^k. Its parameter is the shape k."""

    time_scale: float = 1.0
    prior: Gamma | float = _DEFAULT_SHAPE
    n_events: float = 0.0
    mean_log: float = 0.0  # of the events' scaled times

    stored_fields = ("time_scale",)
    prior_names = ("shape_prior",)

    def encode(
        self, table: Table, seen: Observations, given: dict[str, Any]
    ) -> tuple[Self, np.ndarray]:
        """The intercept's default prior is at a typical time, so that it is free of the unit."""
        encoded, y = super().encode(table, seen, given)
        if given["intercept_prior"] is None and self.has_intercept:
            typical = np.average(np.log(np.abs(seen.y)), weights=seen.counts)
            encoded = replace(encoded, time_scale=float(np.exp(typical)))
        return encoded, y

    def cumulative(self, times: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return (times / self.time_scale) ** parameters[0]

    def time_at(self, cumulative: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.time_scale * cumulative ** (1 / parameters[0])

    def log_baseline(self, times: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return np.log(parameters[0] / times) + parameters[0] * np.log(times / self.time_scale)

    def choose_priors(
        self, given: dict[str, Any], rows: Rows, units: Units, n_effects: float
    ) -> dict[str, Any]:
        prior = gamma_or_number(given["shape_prior"], "shape_prior", _DEFAULT_SHAPE)
        return {"shape_prior": prior, "time_scale": self.time_scale}

    def fitted_to(self, rows: Rows, priors: dict[str, Any], units: Units) -> Self:
        events, logs = (
            self.by_interval(rows.y, rows.weight * (rows.y > 0)),
            np.log(self.intervals[1]),
        )
        count, total = float(events.sum()), float(np.einsum("k,k", events, logs))
        return replace(
            self,
            prior=priors["shape_prior"],
            n_events=count,
            mean_log=total / (count or 1) - np.log(self.time_scale),
            constant=-total,
            root=np.full((1, 1), (2 + 1.6 * count) ** -0.5),  # an event's information is pi^2 / 6
        )

    def log_constant(self, parameters: np.ndarray) -> float:
        shape = parameters[0]
        return self.constant + self.n_events * float(np.log(shape) + shape * self.mean_log)

    def start(self) -> np.ndarray:
        return np.array([1.0 if isinstance(self.prior, Gamma) else self.prior])

    @property
    def n_free(self) -> int:
        return int(isinstance(self.prior, Gamma))

    def log_prior(self, free: np.ndarray) -> Any:
        if not isinstance(self.prior, Gamma):
            return super().log_prior(free)
        return log_gamma_density(free[..., 0], self.prior)

    def intercept_shift(self, parameters: np.ndarray) -> Any:
        """The data hold the cumulative hazard at a typical event's time."""
        return -parameters[..., 0] * self.mean_log * self.has_intercept

    def gradient(self, rows: Rows, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        assert isinstance(self.prior, Gamma)
        risks = self.by_interval(rows.y, rows.weight * np.exp(np.minimum(eta, 300.0)))
        logs, held = (
            np.log(np.maximum(self.intervals / self.time_scale, 1e-300)),
            self.mean_log * self.has_intercept,
        )
        entry, exit = self.cumulative(self.intervals, parameters) * (logs - held)
        slope = self.n_events * (self.mean_log - held) - np.einsum("k,k", risks, exit - entry)
        return self.n_events + self.prior.shape + parameters * (slope - self.prior.rate)

    def report(
        self, posterior: dict[str, np.ndarray], parameters: np.ndarray, units: Units
    ) -> dict[str, np.ndarray]:
        shape = parameters[..., 0].copy()
        intercept = posterior["intercept"] - shape * np.log(self.time_scale)
        return posterior | {"intercept": intercept, "shape": shape}
