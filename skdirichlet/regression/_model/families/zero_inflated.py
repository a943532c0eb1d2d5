"""Counts with extra zeros (Lambert 1992): a row is one with the chance expit(z0 + z.columns).

The parameters are the count's own and then those coefficients, for standardised columns. With o the
odds of an extra zero and f the count's probability, a row has the likelihood (f + o [y = 0]) /
(1 + o). For the kernels, a zero's y is minus the number of its pattern of columns.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import special

from skdirichlet._numerics.compile import inlined
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet._table import Table
from skdirichlet.priors import Normal
from skdirichlet.regression._model.families.base import Moments, Observations, check_prior
from skdirichlet.regression._model.families.negative_binomial import NegativeBinomial, count_terms
from skdirichlet.regression._model.families.poisson import Poisson
from skdirichlet.regression._model.families.tabulated import Tabulated
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.units import Columns, Units, measure_fixed

# The default prior of a typical row's log odds spans 1% to 95%, and that of a column's effect
# allows a twentyfold change in the odds for one sd.
_MEAN, _SD, _COEF_SD = -1.0, 2.0, 1.5
_MOST_LOG_ODDS = 300.0  # in size, so that the odds neither overflow nor vanish


@inlined
def _add_zeros(y: Any, loglik: Any, score: Any, n: int, odds: Any) -> None:
    """`odds` begins after one other constant."""
    for i in range(n):
        own = odds[1 + int(-y[i] if y[i] < 0.0 else 0.0)]
        chance = exp(loglik[i] if y[i] <= 0.0 else 0.0)
        loglik[i] = log(own + chance) if y[i] <= 0.0 else loglik[i]
        score[i] *= chance / (own + chance) if y[i] <= 0.0 else 1.0


def _poisson_terms(y: Any, eta: Any, loglik: Any, score: Any, n: int, constants: Any) -> int:
    for i in range(n):
        count, mean = y[i] if y[i] > 0.0 else 0.0, exp(eta[i])
        loglik[i], score[i] = count * eta[i] - mean, count - mean
    _add_zeros(y, loglik, score, n, constants)
    return 0


def _negative_binomial_terms(
    y: Any, eta: Any, loglik: Any, score: Any, n: int, constants: Any
) -> int:
    dispersion = constants[0]
    for i in range(n):
        loglik[i], score[i] = count_terms(y[i] if y[i] > 0.0 else 0.0, eta[i], dispersion)
    _add_zeros(y, loglik, score, n, constants)
    return 0


@dataclass(frozen=True, eq=False)
class ZeroInflated(Tabulated):
    count: Poisson = field(default_factory=Poisson)
    columns: tuple[int, ...] = ()  # of `Table.values`
    centre: Any = None
    scale: Any = None
    patterns: Any = None  # (coefficient, pattern): the distinct rows of the zeros' design
    tallies: Any = None  # by pattern
    prior_mean: Any = None
    prior_root: Any = None  # takes the coefficients' gap from that mean to standard normals

    stored_fields = "columns", "centre", "scale"
    counts_events = True
    new_group = "fitted"

    @property
    def _columns(self) -> Columns:
        return Columns(self.centre, self.scale, True)

    def _split(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The count's, and the zeros' coefficients, along the first axis."""
        return parameters[: -1 - len(self.columns)], parameters[-1 - len(self.columns) :]

    def encode(
        self, table: Table, seen: Observations, given: dict[str, Any]
    ) -> tuple[Self, np.ndarray]:
        values = table.values[:, self.columns][seen.source]
        columns = measure_fixed(values, seen.counts, True, None)
        patterns, codes = np.unique(columns.design(values), axis=1, return_inverse=True)
        codes, (centre, scale, *_) = codes.ravel(), columns
        tallies = np.bincount(codes, seen.counts)
        encoded = replace(self, centre=centre, scale=scale, patterns=patterns, tallies=tallies)
        return encoded, np.where(seen.y > 0, seen.y, -codes)

    def rough_eta(self, y: np.ndarray) -> np.ndarray:
        return self.count.rough_eta(y.clip(0))

    def typical_eta(self, rows: Rows) -> float:
        return self.count.typical_eta(_counts(rows))

    def warning(self, rows: Rows) -> str:
        return self.count.warning(_counts(rows))

    def choose_priors(
        self, given: dict[str, Any], rows: Rows, units: Units, n_effects: float
    ) -> dict[str, Any]:
        prior, size = check_prior(given["zero_prior"], "zero_prior", Normal), len(self.columns)
        if prior and any(
            np.ndim(part) and len(part) != 1 + size for part in (prior.mean, prior.sd)
        ):
            raise ValueError(
                f"`zero_prior` takes one mean and sd for all, or {1 + size}: the intercept's, and "
                f"then one for each coded column of zero_inflation; got {prior!r}."
            )
        default = Normal([_MEAN] + [0.0] * size, np.append(_SD, _COEF_SD / self.scale))
        own = {"zero_prior": prior or default, "zero_intercept_at": self.centre * (prior is None)}
        return self.count.choose_priors(given, _counts(rows), units, n_effects) | own

    def fitted_to(self, rows: Rows, priors: dict[str, Any], units: Units) -> Self:
        prior, stated = priors["zero_prior"], self._columns.to_user()
        stated[0] = self._columns.design(priors["zero_intercept_at"][None])[:, 0]
        count, ones = self.count.fitted_to(_counts(rows), priors, units), np.ones(len(stated))
        prior_root = stated / (prior.sd * ones)[:, None]
        # Rough information: half of the zeros are extra, and the counts tell half of that.
        share = np.average(rows.y <= 0, weights=rows.weight) / 2
        information = np.einsum("ak,k,bk->ab", self.patterns, self.tallies, self.patterns)
        information = information * share * (1 - share) / 2 + prior_root.T @ prior_root
        root = np.eye(count.n_free + len(stated)) / np.sqrt(1 + rows.weight @ (rows.y > 1) / 4)
        root[count.n_free :, count.n_free :] = np.linalg.cholesky(np.linalg.inv(information))
        mean = np.linalg.solve(stated, prior.mean * ones)
        return replace(self, count=count, prior_mean=mean, prior_root=prior_root, root=root)

    def work_out_constants(self, parameters: np.ndarray) -> np.ndarray:
        """Any dispersion, and then each pattern's odds."""
        log_odds = np.einsum("a,ak->k", self._split(parameters)[1], self.patterns)
        return np.append(parameters[0], np.exp(log_odds.clip(-_MOST_LOG_ODDS, _MOST_LOG_ODDS)))

    def row_loglik(self, y: Any, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        loglik, zeros = self.count.row_loglik(y.clip(0), eta, parameters), y <= 0
        extra = np.log(self.constants(parameters)[1 - y[zeros].astype(np.intp)])
        loglik[..., zeros] = np.logaddexp(loglik[..., zeros], extra)
        return loglik

    def log_constant(self, parameters: np.ndarray) -> float:
        total = np.einsum("k,k", self.tallies, np.log(1 + self.constants(parameters)[1:]))
        return self.count.log_constant(parameters) - float(total)

    def start(self) -> np.ndarray:
        return np.concatenate([self.count.start(), [_MEAN], np.zeros(len(self.columns))])

    @property
    def n_free(self) -> int:
        return self.count.n_free + 1 + len(self.columns)

    def to_free(self, parameters: np.ndarray) -> np.ndarray:
        own, size = np.log(parameters[..., : self.count.n_free]), 1 + len(self.columns)
        return np.concatenate([own, parameters[..., -size:]], axis=-1)

    def from_free(self, free: np.ndarray) -> np.ndarray:
        own, zero = free[..., : self.count.n_free], free[..., self.count.n_free :]
        return np.concatenate([self.count.parameters_at(own), zero], axis=-1)

    def log_prior(self, free: np.ndarray) -> Any:
        white = (free[..., self.count.n_free :] - self.prior_mean) @ self.prior_root.T
        constant = np.linalg.slogdet(self.prior_root / np.sqrt(2 * np.pi))[1]
        return self.count.log_prior(free) + constant - np.sum(white * white, axis=-1) / 2

    def gradient(self, rows: Rows, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        (own, zero), odds = self._split(parameters), self.constants(parameters)[1:]
        zeros = np.flatnonzero(rows.y <= 0)
        codes, weight = -rows.y[zeros].astype(np.intp), rows.weight.copy()
        extra, chances = odds[codes], np.exp(self.count.row_loglik(0.0, eta[zeros], own))
        extra *= weight[zeros] / (extra + chances)
        gaps = np.bincount(codes, extra, len(odds)) - self.tallies * odds / (1 + odds)
        slope = np.einsum("ak,k->a", self.patterns, gaps)
        slope -= self.prior_root @ (zero - self.prior_mean) @ self.prior_root
        if not self.count.n_free:
            return slope
        weight[zeros] -= extra
        return np.append(
            self.count.gradient(_counts(rows)._replace(weight=weight), eta, own), slope
        )

    def report(
        self, posterior: dict[str, np.ndarray], parameters: np.ndarray, units: Units
    ) -> dict[str, np.ndarray]:
        coef = parameters[..., -1 - len(self.columns) :] @ self._columns.to_user().T
        return self.count.report(posterior, parameters, units) | {"zero_coef": coef}

    def known(self, table: Table, units: Units) -> np.ndarray:
        design = self._columns.design(table.values[:, self.columns])
        known = np.empty(table.n_rows, [("design", float, (len(design),))])
        known["design"] = design.T
        return known

    def _extra(self, parameters: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chances of an extra zero, and of a count."""
        lines = np.moveaxis(known["design"], -1, 0)
        log_odds = sum(
            line * coef for line, coef in zip(lines, self._split(parameters)[1], strict=True)
        )
        return special.expit(log_odds), special.expit(-log_odds)

    def mean(self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray) -> np.ndarray:
        return self._extra(parameters, known)[1] * self.count.mean(eta, parameters, known)

    def outcome_variance(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        (extra, rest), given = self._extra(parameters, known), (eta, parameters, known)
        return rest * (self.count.outcome_variance(*given) + extra * self.count.mean(*given) ** 2)

    def tails(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        extra, rest = self._extra(parameters, known)
        below, above = self.count.tails(y, eta, parameters, known)
        return extra * (y > 0) + rest * below, rest * above

    def draw(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        is_count = rng.random(eta.shape) < self._extra(parameters, known)[1]
        return is_count * self.count.draw(eta, parameters, known, rng)

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        extra, rest = np.log(np.maximum(self._extra(parameters, known), 1e-300))
        counted = rest + self.count.log_density(y, eta, parameters, known)
        return np.where(y > 0, counted, np.logaddexp(extra, counted))


def _counts(rows: Rows) -> Rows:
    return rows._replace(y=np.maximum(rows.y, 0.0))


class ZeroInflatedPoisson(ZeroInflated):
    row_terms = _poisson_terms
    prior_names = ("zero_prior",)
    remedy_for_spread = "Use DirichletNegativeBinomialRegressor, with the same zero_inflation."

    def moments(self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray) -> Moments:
        (extra, rest), rate = self._extra(parameters, known), np.exp(eta)
        mean, gap = rest * rate, extra * rate
        fourth = extra * mean**4 + rest * (rate * (1 + 3 * rate + gap * (4 + 6 * gap)) + gap**4)
        variance = mean * (1 + gap)
        return Moments(mean, variance, fourth - 3 * variance**2, extra + rest * np.exp(-rate))


@dataclass(frozen=True, eq=False)
class ZeroInflatedNegativeBinomial(ZeroInflated):
    count: Poisson = field(default_factory=NegativeBinomial)

    row_terms = _negative_binomial_terms
    prior_names = "dispersion_prior", "zero_prior"
