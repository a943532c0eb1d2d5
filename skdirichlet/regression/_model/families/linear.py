"""Normal outcomes whose noise variance is learned."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skdirichlet._core.urn import log_gamma_density
from skdirichlet.priors import Gamma, InverseGamma
from skdirichlet.regression._model.families.base import Chain, check_prior
from skdirichlet.regression._model.families.gaussian import Gaussian, residual_variance
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.units import Units

_NOISE_VARIANCE = 0.1  # the default prior's scale, as a share of the variance within groups


@dataclass(frozen=True)
class Linear(Gaussian):
    """Its one parameter is the noise variance."""

    on_precision: Any = None  # the gamma prior, in the model's units
    n_observed: float = 0.0

    prior_names = ("noise_prior",)

    def variance(self, parameters: np.ndarray, known: Any) -> Any:
        return parameters[0]

    def choose_priors(
        self, given: dict[str, Any], rows: Rows, units: Units, n_groups: float
    ) -> dict[str, Any]:
        if prior := check_prior(given["noise_prior"], "noise_prior", InverseGamma):
            return {"noise_prior": prior}
        table, firsts = np.vstack([rows.x, rows.y]), rows.starts[:-1]
        totals = np.add.reduceat(rows.weight, firsts)
        for line in table:
            means = np.add.reduceat(rows.weight * line, firsts) / totals
            line -= np.repeat(means, np.diff(rows.starts))
        within = residual_variance(table, rows.weight, n_groups, fallback=0.0)
        within = within or self.unexplained_variance(rows)
        return {"noise_prior": InverseGamma(1, _NOISE_VARIANCE * within * units.y_scale**2)}

    def fitted_to(self, rows: Rows, priors: dict[str, Any], units: Units) -> Self:
        prior, count = priors["noise_prior"], float(rows.weight.sum())
        return replace(
            self,
            on_precision=Gamma(prior.shape, prior.scale / units.y_scale**2),
            n_observed=count,
            constant=self.constant - count * math.log(math.sqrt(2 * math.pi) * units.y_scale),
        )

    def log_constant(self, parameters: np.ndarray) -> float:
        return self.constant - self.n_observed * math.log(parameters[0]) / 2

    def log_constants(self, parameters: np.ndarray) -> np.ndarray:
        return self.constant - self.n_observed * np.log(parameters[:, 0]) / 2

    def start(self) -> np.ndarray:
        return np.ones(1)

    def log_prior(self, logs: np.ndarray) -> Any:
        return log_gamma_density(-logs[..., 0], self.on_precision)

    def update(self, chain: Chain, rng: np.random.Generator) -> float:
        """The Gibbs step. The log-likelihood is proportional to the precision."""
        prior, previous = self.on_precision, float(chain.parameters[0])
        draw = rng.standard_gamma(prior.shape + self.n_observed / 2)
        chain.parameters[0] = variance = (
            prior.rate - previous * min(chain.loglik.sum(), 0.0)
        ) / draw
        chain.loglik *= previous / variance
        return 1.0

    def precision_posterior(self, squares: np.ndarray) -> tuple[float, np.ndarray]:
        return self.on_precision.shape + self.n_observed / 2, self.on_precision.rate + squares / 2

    def report(
        self, posterior: dict[str, np.ndarray], parameters: np.ndarray, units: Units
    ) -> dict[str, np.ndarray]:
        return posterior | {"noise_variance": parameters[..., 0] * units.y_scale**2}
