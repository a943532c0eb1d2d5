"""Measurements whose noise is learned, and the usual case of one normal noise for all."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from skdirichlet._table import warn
from skdirichlet.priors import HalfNormal, HalfStudentT, InverseGamma
from skdirichlet.regression._model.covariance import NO_TERMS, CovariancePrior, covariance_prior
from skdirichlet.regression._model.families.base import SD_DF, Chain, check_prior
from skdirichlet.regression._model.families.gaussian import (
    IF_EXACT,
    LARGEST_TERM,
    ROUNDING,
    Gaussian,
    Measured,
    residual_variance,
    within_variance,
)
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.units import Units

_NOISE_VARIANCE = 0.1  # the inverse gamma's scale, as a share of the variance within groups
_FEWEST_REPLICATES = 10  # rows beyond the effects and coefficients, for the data to bound the noise


@dataclass(frozen=True, eq=False)
class LearnedNoise(Measured):
    """Its first parameter is the noise variance, or squared scale."""

    prior: CovariancePrior = NO_TERMS  # in the model's units
    n_observed: float = 0.0

    prior_names: ClassVar[tuple[str, ...]] = ("noise_prior",)

    def choose_priors(
        self, given: dict[str, Any], rows: Rows, units: Units, n_effects: float
    ) -> dict[str, Any]:
        """A half-t leaves even a tiny noise to the data, unless they would let it fall to 0."""
        kinds = HalfStudentT, HalfNormal, InverseGamma
        if prior := check_prior(given["noise_prior"], "noise_prior", *kinds):
            if np.ndim(prior.scale):
                raise ValueError(f"`noise_prior` takes one scale; got {prior!r}.")
            return {"noise_prior": prior}
        whole = residual_variance(np.vstack([rows.x, rows.y]), rows.weight, 0, fallback=1.0)
        within, count = within_variance(rows, n_effects, whole), rows.weight.sum()
        if within > ROUNDING and count - n_effects - len(rows.x) >= _FEWEST_REPLICATES:
            return {"noise_prior": HalfStudentT(SD_DF, math.sqrt(whole) * units.y_scale)}
        if within > ROUNDING:
            return {"noise_prior": InverseGamma(1, _NOISE_VARIANCE * within * units.y_scale**2)}
        # The posterior's variance is twice the scale over the count, and its sums must not cancel.
        scale = max(_NOISE_VARIANCE * IF_EXACT, count**2 / LARGEST_TERM / 2) * units.y_scale**2
        warn(
            "y has no noise: the features and the groups give it exactly, or it is constant within "
            f"each group. So the noise sd is held near {math.sqrt(2 * scale / count):.2g} by its "
            "prior, which also decides the intervals and the marginal likelihood. Check that y is "
            "not among the features, fit one row a group, or state the noise through noise_prior."
        )
        return {"noise_prior": InverseGamma(1, scale)}

    def fitted_to(self, rows: Rows, priors: dict[str, Any], units: Units) -> Self:
        prior, count = priors["noise_prior"], float(rows.weight.sum())
        return replace(
            self,
            prior=covariance_prior(prior, np.array([[units.y_scale]])),
            n_observed=count,
            constant=self.constant - count * math.log(math.sqrt(2 * math.pi) * units.y_scale),
        )

    def log_constant(self, parameters: np.ndarray) -> float:
        return self.constant - self.n_observed * math.log(parameters[0]) / 2

    def log_constants(self, parameters: np.ndarray) -> np.ndarray:
        return self.constant - self.n_observed * np.log(parameters[:, 0]) / 2

    def start(self) -> np.ndarray:
        return np.ones(1)

    def log_prior(self, free: np.ndarray) -> Any:
        return self.prior.log_density_of_log(free[..., 0])

    def report(
        self, posterior: dict[str, np.ndarray], parameters: np.ndarray, units: Units
    ) -> dict[str, np.ndarray]:
        return posterior | {"noise_variance": parameters[..., 0] * units.y_scale**2}


class Linear(LearnedNoise, Gaussian):
    def variance(self, parameters: np.ndarray, known: Any) -> Any:
        return parameters[0]

    def update(self, chain: Chain, rng: np.random.Generator) -> float:
        """Given the squared errors. The log-likelihood is proportional to the precision."""
        previous = float(chain.parameters[0])
        squares = -2 * previous * min(chain.loglik.sum(), 0.0)
        variance = chain.draw_variance(self.prior, previous, squares, self.n_observed)
        chain.parameters[0] = variance
        chain.loglik *= previous / variance
        return 1.0

    def noise(self) -> tuple[CovariancePrior, float]:
        return self.prior, self.n_observed
