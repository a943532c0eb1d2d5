"""What the families with one dispersion parameter share."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from skdirichlet._core.urn import log_gamma_density
from skdirichlet.priors import Gamma
from skdirichlet.regression._model.families.base import Family
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.units import Units

# Its mean is 1, and it rises toward 0, so that outcomes with little dispersion cost it little.
DEFAULT_DISPERSION = Gamma(0.5, 0.5)


def gamma_or_number(given: Any, parameter: str, default: Gamma, hint: str = "") -> Gamma | float:
    """Check a gamma prior, or the positive value at which its parameter is held."""
    if isinstance(given, Real) and not isinstance(given, bool) and 0 < float(given) < math.inf:
        return float(given)
    if given is None or isinstance(given, Gamma):
        return given or default
    raise ValueError(
        f"`{parameter}` must be a number above 0, a Gamma prior or None; got {given!r}.{hint}"
    )


@dataclass(frozen=True, eq=False)
class Dispersed(Family):
    """Its one parameter is the dispersion."""

    prior: Gamma | float = DEFAULT_DISPERSION
    first: float = 0.2  # where a fit starts: mildly dispersed, unless the rows say otherwise

    prior_names = ("dispersion_prior",)

    def choose_priors(
        self, given: dict[str, Any], rows: Rows, units: Units, n_effects: float
    ) -> dict[str, Any]:
        name, hint = "dispersion_prior", " For none, use DirichletPoissonRegressor."
        return {
            name: gamma_or_number(given[name], name, DEFAULT_DISPERSION, hint * self.is_discrete)
        }

    def fitted_to(self, rows: Rows, priors: dict[str, Any], units: Units) -> Self:
        return replace(super().fitted_to(rows, priors, units), prior=priors["dispersion_prior"])

    def start(self) -> np.ndarray:
        if isinstance(self.prior, Gamma):
            return np.array([min(self.first, self.prior.shape / self.prior.rate)])
        return np.array([self.prior])

    @property
    def n_free(self) -> int:
        return int(isinstance(self.prior, Gamma))

    def log_prior(self, free: np.ndarray) -> Any:
        if not isinstance(self.prior, Gamma):
            return super().log_prior(free)
        return log_gamma_density(free[..., 0], self.prior)

    def report(
        self, posterior: dict[str, np.ndarray], parameters: np.ndarray, units: Units
    ) -> dict[str, np.ndarray]:
        return posterior | {"dispersion": parameters[..., 0].copy()}
