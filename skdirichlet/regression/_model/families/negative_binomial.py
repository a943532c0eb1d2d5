"""Overdispersed counts, with a log link: variance = mean + dispersion * mean^2."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy import special

from skdirichlet._core.urn import log_gamma_density
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.priors import Gamma
from skdirichlet.regression._model.families.logit import log_expit
from skdirichlet.regression._model.families.poisson import Poisson, draw_counts
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.units import Units

# Its mean is 1, and it rises toward 0, so that Poisson counts cost it little evidence.
DEFAULT_DISPERSION = Gamma(0.5, 0.5)
_FIRST_DISPERSION = 0.2


def _row_terms(y: Any, eta: Any, loglik: Any, score: Any, n: int, constants: Any) -> int:
    """y eta - (y + 1 / dispersion) log(1 + dispersion mean), which tends to Poisson's."""
    dispersion = constants[0]
    size = 1.0 / dispersion
    for i in range(n):
        capped = 400.0 if eta[i] > 400.0 else eta[i]
        mean = exp(capped)
        excess = dispersion * mean
        series = excess * (1.0 - excess * (1 / 2 - excess * (1 / 3 - excess / 4)))
        loglik[i] = y[i] * capped - (y[i] + size) * (series if excess < 1e-3 else log(1.0 + excess))
        score[i] = (y[i] - mean) / (1.0 + excess)
    return 0


def _log_rising(y: np.ndarray, dispersion: Any) -> np.ndarray:
    """The log of (1 + d)(1 + 2 d)...(1 + (y - 1) d), accurate however small d is."""
    counts = np.maximum(y, 1e-300)
    whole = (
        special.gammaln(counts) - special.betaln(counts, 1 / dispersion) + y * np.log(dispersion)
    )
    return np.where(y > 0, whole, 0.0)


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Poisson):
    """Its one parameter is the dispersion."""

    prior: Gamma | float = DEFAULT_DISPERSION
    distinct: Any = None  # the counts that occur
    tallies: Any = None  # and how often

    row_terms = _row_terms
    prior_names = ("dispersion_prior",)

    def choose_priors(
        self, given: dict[str, Any], rows: Rows, units: Units, n_effects: float
    ) -> dict[str, Any]:
        prior = (
            DEFAULT_DISPERSION if given["dispersion_prior"] is None else given["dispersion_prior"]
        )
        if isinstance(prior, Real) and not isinstance(prior, bool) and 0 < float(prior) < math.inf:
            prior = float(prior)
        elif not isinstance(prior, Gamma):
            raise ValueError(
                "`dispersion_prior` must be a number above 0, a skdirichlet.priors.Gamma or None; "
                f"got {prior!r}. For no dispersion at all, use DirichletPoissonRegressor."
            )
        return {"dispersion_prior": prior}

    def fitted_to(self, rows: Rows, priors: dict[str, Any], units: Units) -> Self:
        distinct, codes = np.unique(rows.y, return_inverse=True)
        fitted, tallies = super().fitted_to(rows, priors, units), np.bincount(codes, rows.weight)
        return replace(fitted, prior=priors["dispersion_prior"], distinct=distinct, tallies=tallies)

    def row_loglik(self, y: Any, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        dispersion = parameters[0]
        return y * eta + (y + 1 / dispersion) * log_expit(-np.log(dispersion) - eta)

    def log_constant(self, parameters: np.ndarray) -> float:
        terms = _log_rising(self.distinct, parameters[0])
        return self.constant + float(np.einsum("i,i", self.tallies, terms))

    def start(self) -> np.ndarray:
        if isinstance(self.prior, Gamma):
            return np.array([min(_FIRST_DISPERSION, self.prior.shape / self.prior.rate)])
        return np.array([self.prior])

    @property
    def n_free(self) -> int:
        return int(isinstance(self.prior, Gamma))

    def log_prior(self, logs: np.ndarray) -> Any:
        if not isinstance(self.prior, Gamma):
            return super().log_prior(logs)
        return log_gamma_density(logs[..., 0], self.prior)

    def report(
        self, posterior: dict[str, np.ndarray], parameters: np.ndarray, units: Units
    ) -> dict[str, np.ndarray]:
        return posterior | {"dispersion": parameters[..., 0].copy()}

    def outcome_variance(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        mean = self.mean(eta, parameters, known)
        return mean * (1 + parameters[0] * mean)

    def tails(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        size, log_odds = 1 / parameters[0], eta + np.log(parameters[0])
        above = special.betainc(y + 1, size, special.expit(log_odds))
        count = y + (y == 0)
        below = special.betainc(size, count, special.expit(-log_odds))
        if (faint := log_odds < -15).any():  # that argument has rounded to 1
            below = np.where(faint, special.betaincc(count, size, special.expit(log_odds)), below)
        return below * (y > 0), above

    def draw(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        frailty = rng.gamma(1 / parameters[0], parameters[0], eta.shape)
        return draw_counts(frailty * self.mean(eta, parameters, known), rng)

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        return super().log_density(y, eta, parameters, known) + _log_rising(y, parameters[0])

    def moments(self, eta: np.ndarray, known: np.ndarray) -> None:
        """The dispersion is learned, so there is nothing to check."""
