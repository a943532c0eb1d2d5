"""Normal measurements whose noise variance differs by group: v ~ InverseGamma(nu / 2, nu s / 2).

The parameters are the pooled variance s, the pooling nu, and then each group's v, which is latent.
For the kernels, y is the number of the row.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from skdirichlet._core.urn import log_gamma_density
from skdirichlet._table import Table, factorize_labels
from skdirichlet.priors import Gamma
from skdirichlet.regression._model.families.base import Chain, Observations
from skdirichlet.regression._model.families.dispersed import gamma_or_number
from skdirichlet.regression._model.families.gaussian import IF_EXACT, within_variance
from skdirichlet.regression._model.families.linear import LearnedNoise
from skdirichlet.regression._model.families.student_noise import log_peak, t_tails, t_variance
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.units import Units

_DEFAULT_POOLING = Gamma(2, 0.1)  # very unequal variances to equal ones (Juarez and Steel 2010)
_FIRST_POOLING = 10.0
_NORMAL_DF = 1e10  # a t distribution that no data could tell from a normal
_N_TRIES = 4  # of s and nu in a sweep; they read no rows


def _row_terms(y: Any, eta: Any, loglik: Any, score: Any, n: int, constants: Any) -> int:
    """`constants` holds each row's outcome and precision."""
    for i in range(n):
        at = 2 * int(y[i])
        residual = constants[at] - eta[i]
        score[i] = constants[at + 1] * residual
        loglik[i] = -0.5 * score[i] * residual
    return 0


@dataclass(frozen=True, eq=False)
class GroupNoise(LearnedNoise):
    """`known` is the row's group. New ones are numbered down from -1."""

    outcomes: Any = None  # by row
    codes: Any = None  # by row: its group
    sizes: Any = None  # by group
    pooling: Gamma | float = _DEFAULT_POOLING
    first: float = 1.0

    row_terms = _row_terms
    prior_names = "noise_prior", "pooling_prior"
    has_latent = True

    def encode(
        self, table: Table, seen: Observations, given: dict[str, Any]
    ) -> tuple[Self, np.ndarray]:
        if table.labels is None:
            raise ValueError(
                "noise_by_group=True needs groups. Give a group_column, or leave it out."
            )
        codes = table.codes[seen.source]
        encoded = replace(self, outcomes=seen.y, codes=codes, sizes=np.bincount(codes, seen.counts))
        return encoded, np.arange(len(codes), dtype=float)

    def rough_eta(self, y: np.ndarray) -> np.ndarray:
        return self.outcomes[y.astype(np.intp)]

    def unexplained_variance(self, rows: Rows) -> float:
        return super().unexplained_variance(rows._replace(y=self.outcomes))

    def choose_priors(
        self, given: dict[str, Any], rows: Rows, units: Units, n_effects: float
    ) -> dict[str, Any]:
        own = {
            "pooling_prior": gamma_or_number(
                given["pooling_prior"], "pooling_prior", _DEFAULT_POOLING
            )
        }
        return super().choose_priors(given, rows._replace(y=self.outcomes), units, n_effects) | own

    def fitted_to(self, rows: Rows, priors: dict[str, Any], units: Units) -> Self:
        first = max(within_variance(rows._replace(y=self.outcomes), len(self.sizes), 0.5), IF_EXACT)
        fitted = super().fitted_to(rows, priors, units)
        return replace(fitted, pooling=priors["pooling_prior"], first=first)

    def constants(self, parameters: np.ndarray) -> np.ndarray:
        constants = np.empty(2 * len(self.codes))
        constants[::2], constants[1::2] = self.outcomes, (1 / parameters[2:]).take(self.codes)
        return constants

    def log_constant(self, parameters: np.ndarray) -> float:
        return self.constant - float(np.einsum("g,g", self.sizes, np.log(parameters[2:]))) / 2

    def log_constants(self, parameters: np.ndarray) -> np.ndarray:
        return np.array([self.log_constant(each) for each in parameters])

    def start(self) -> np.ndarray:
        return self.from_free(np.log([self.first, _FIRST_POOLING])[: self.n_free])

    @property
    def n_free(self) -> int:
        return 1 + isinstance(self.pooling, Gamma)

    def to_free(self, parameters: np.ndarray) -> np.ndarray:
        return np.log(parameters[..., : self.n_free])

    def from_free(self, free: np.ndarray) -> np.ndarray:
        """With every group's variance at s."""
        parameters = np.exp(free[..., :1]).repeat(2 + len(self.sizes), axis=-1)
        parameters[..., 1] = self._pooling(free)
        return parameters

    def _pooling(self, free: np.ndarray) -> Any:
        return np.exp(free[..., 1]) if isinstance(self.pooling, Gamma) else self.pooling

    def log_prior(self, free: np.ndarray) -> Any:
        if not isinstance(self.pooling, Gamma):
            return super().log_prior(free)
        return super().log_prior(free) + log_gamma_density(free[..., 1], self.pooling)

    def precision_prior(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gamma shape and rate of a group's precision, with a last axis of length 1."""
        shape = self._pooling(free) * np.ones(free.shape[:-1]) / 2
        return shape[..., None], (shape * np.exp(free[..., 0]))[..., None]

    def log_collapsed(self, free: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """The log posterior of s and nu given each group's squared error, with the v summed out."""
        (shape, rate), half = self.precision_prior(free), self.sizes / 2
        terms = -special.betaln(shape, half) - half * np.log(rate)
        terms -= (shape + half) * np.log1p(squares / (2 * rate))
        return self.log_prior(free) + terms.sum(axis=-1)

    def update(self, chain: Chain, rng: np.random.Generator) -> float:
        """Random-walk steps on s and nu with the v summed out, and then a Gibbs step for those."""
        errors = chain.rows.weight * (self.outcomes - chain.eta()) ** 2
        squares, free = np.bincount(self.codes, errors), self.to_free(chain.parameters)
        height, n_moves = self.log_collapsed(free, squares), 0
        for at in np.arange(_N_TRIES) % self.n_free:  # nu is known about a third as well as s
            offer = free.copy()
            offer[at] += chain.step_size * (1 + 2 * at) * rng.standard_normal()
            if (
                offered := self.log_collapsed(offer, squares)
            ) - height > -rng.standard_exponential():
                free, height, n_moves = offer, offered, n_moves + 1
        parameters, (shape, rate) = self.from_free(free), self.precision_prior(free)
        parameters[2:] = (rate + squares / 2) / rng.standard_gamma(shape + self.sizes / 2)
        chain.evaluate_trial(parameters)
        chain.accept()
        return n_moves / _N_TRIES

    def report(
        self, posterior: dict[str, np.ndarray], parameters: np.ndarray, units: Units
    ) -> dict[str, np.ndarray]:
        return super().report(posterior, parameters, units) | {"pooling": parameters[..., 1].copy()}

    def known(self, table: Table, units: Units) -> np.ndarray:
        codes, new = table.codes.copy(), np.flatnonzero(table.codes < 0)
        named = (
            np.full(len(new), -1)
            if table.labels is None
            else factorize_labels(table.labels[new])[0]
        )
        codes[new] = -1 - np.where(named < 0, len(new) + np.arange(len(new)), named)
        return codes

    def propose_latent(
        self, squares: np.ndarray, count: float, parameters: np.ndarray, quantiles: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the conjugate posterior that a flat prior on its effects would give."""
        shape, rate = parameters[1] / 2, parameters[1] * parameters[0] / 2
        later_shape, later_rate = shape + count / 2, rate + squares / 2
        precision = special.gammaincinv(later_shape, quantiles).clip(1e-100) / later_rate
        log_ratio = shape * np.log(rate * precision) - later_shape * np.log(later_rate * precision)
        log_ratio += special.gammaln(later_shape) - special.gammaln(shape) + precision * squares / 2
        return np.vstack([parameters[:2], 1 / precision]), log_ratio

    def _noise(self, parameters: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its squared scale and degrees of freedom: normal in a seen group, and t in a new one."""
        square = parameters[np.where(known < 0, 0, known + 2), np.arange(parameters.shape[1])]
        return square, np.where(known < 0, parameters[1], _NORMAL_DF)

    def outcome_variance(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        return np.broadcast_to(t_variance(*self._noise(parameters, known)), eta.shape)

    def tails(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        square, df = self._noise(parameters, known)
        return t_tails((y - eta) / np.sqrt(square), df)

    def draw(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Within one draw, the rows of one new group share its variance."""
        (square, df), (groups, which) = (
            self._noise(parameters, known),
            np.unique(known, return_inverse=True),
        )
        shape = (len(groups),) if eta.ndim == 1 else eta.shape
        weights = rng.chisquare(parameters[1], shape) / parameters[1]
        weights = np.where(df < _NORMAL_DF, weights[which] if eta.ndim == 1 else weights, 1.0)
        return eta + np.sqrt(square / weights) * rng.standard_normal(eta.shape)

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        square, df = self._noise(parameters, known)
        peak = log_peak(df) - np.log(square) / 2
        return peak - (df + 1) / 2 * np.log1p((y - eta) ** 2 / (df * square))
