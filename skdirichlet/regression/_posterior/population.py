"""The law G of the effects at each kept draw, and the effects of groups that were not in the fit.

Given the partition, G puts Dirichlet weights on the occupied clusters, and the rest on a fresh
process about the base measure (Pitman 1996). Normal and student effects are the base measure alone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from skdirichlet._numerics.even_points import even_points
from skdirichlet.regression._sampler.records import Draws

_N_STICKS = 200
_N_STICKS_FOR_MEAN = 24


def _break_sticks(
    strength: np.ndarray, discount: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The first weights of a Pitman-Yor process along a new last axis, and then what remains."""
    second = np.maximum(strength[..., None] + discount * np.arange(1, count + 1), 1e-300)
    shares = np.append(rng.beta(1 - discount, second), np.ones((*strength.shape, 1)), axis=-1)
    shares[..., 1:] *= np.cumprod(1 - shares[..., :-1], axis=-1)
    return shares


def draw_mean_effect(draws: Draws, discount: float, rng: np.random.Generator) -> np.ndarray:
    """The mean of G at every draw.

    Given its weights, the fresh process has a normal mean, whose covariance is the base measure's
    times the sum of their squares. The squares past the first sticks enter by their expectation.
    """
    strength = draws.concentration + discount * draws.n_clusters
    sticks = _break_sticks(strength, discount, _N_STICKS_FOR_MEAN, rng)
    sticks[..., -1] *= np.sqrt((1 - discount) / (1 + strength + discount * _N_STICKS_FOR_MEAN))
    noise = rng.standard_normal(draws.occupied_sum.shape)
    fresh = np.einsum("cdab,cdb->cda", np.linalg.cholesky(draws.covariance), noise)
    fresh *= np.linalg.norm(sticks, axis=-1, keepdims=True)
    weight = rng.standard_gamma(strength)[..., None]
    return (draws.occupied_sum + weight * fresh) / (draws.occupied_weight[..., None] + weight)


@dataclass(frozen=True)
class Population:
    """The kept draws of the units' values, and of what else fixes their law."""

    base: str  # "normal", "student", or "gamma" for the precisions of the Dirichlet link
    df: float
    discount: float
    values: np.ndarray  # (unit, term, draw)
    labels: np.ndarray | None  # (draw, unit); None unless G is random
    root: np.ndarray  # (draw, term, term): the Cholesky factor of the base measure's covariance
    concentration: np.ndarray

    def from_base(
        self, draw: np.ndarray | int, u: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """(..., term) values from the base measure, whose first term is at the quantiles `u`."""
        u = np.clip(u, 1e-9, 1 - 1e-9)
        if self.base == "gamma":
            return special.gammaincinv(self.df / 2, u)[..., None] / (self.df / 2)
        noise = rng.standard_normal((*u.shape, self.values.shape[1]))
        noise[..., 0] = special.ndtri(u)
        if self.base == "student":
            first = special.stdtrit(self.df, u)
            noise *= np.sqrt((self.df + first**2) / rng.chisquare(self.df + 1, u.shape))[..., None]
            noise[..., 0] = first
        return np.einsum("...ab,...b->...a", self.root[draw], noise)

    def _unit_weights(self, draw: int) -> np.ndarray:
        """Each unit's share of its cluster's weight in the urn."""
        assert self.labels is not None
        labels = self.labels[draw]
        if not self.discount:
            return np.ones(len(labels))
        return 1 - self.discount / np.bincount(labels)[labels]

    def _strata(self, count: int) -> np.ndarray:
        """(stratum, draw) quantiles, evenly spread within each draw and across the draws."""
        shifts = even_points(np.arange(self.values.shape[2]), 0.5)
        return (np.arange(count)[:, None] + shifts) / count

    def unseen(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`count` stratified values a draw from a new unit's law, laid out as `values`."""
        n_units, _, n_draws = self.values.shape
        u = self._strata(count)
        if self.labels is None:
            sample = self.from_base(np.arange(n_draws), u, rng)
            return np.ascontiguousarray(sample.transpose(0, 2, 1), np.float32)
        order = np.argsort(self.values[:, 0].T, axis=1)
        places, occupied = np.empty(u.shape, np.intp), np.empty(n_draws)
        u *= n_units + self.concentration
        for draw in range(n_draws):
            ends = self._unit_weights(draw)[order[draw]].cumsum()
            places[:, draw], occupied[draw] = ends.searchsorted(u[:, draw]), ends[-1]
        every = np.broadcast_to(np.arange(n_draws), u.shape)
        sample = self.values[order[every, np.minimum(places, n_units - 1)], :, every]
        fresh = places == n_units
        quantile = (u - occupied)[fresh] / (n_units + self.concentration - occupied)[every[fresh]]
        sample[fresh] = self.from_base(every[fresh], quantile, rng)
        return np.ascontiguousarray(sample.transpose(0, 2, 1))

    def like_the_fitted(self, count: int) -> np.ndarray:
        """Values whose mean of exp(z.b) estimates the fitted groups' mean, laid out as `values`.

        Groups are sampled in proportion to exp(intercept), which then cancels. With no slopes, one
        value a draw is exact.
        """
        intercepts = self.values[:, 0].astype(float)
        top = intercepts.max(axis=0)
        ends = np.exp(intercepts - top).cumsum(axis=0)
        every, picks = np.arange(len(top)), self._strata(count) * ends[-1]
        sample = np.stack([self.values[np.sum(ends < pick, axis=0), :, every].T for pick in picks])
        sample[:, 0] = top + np.log(ends[-1] / len(ends))
        return np.ascontiguousarray(sample)

    def law(
        self, draw: int, n_fine: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """One draw of G as (atom, term) values and weights. `n_fine` atoms stand for its dust."""
        dust = self.from_base(draw, (np.arange(n_fine) + 0.5) / n_fine, rng)
        if self.labels is None:
            return dust, np.full(n_fine, 1 / n_fine)
        shapes = self._unit_weights(draw)
        strength = self.concentration[draw] + len(shapes) - shapes.sum()
        fresh = rng.standard_gamma(strength) * _break_sticks(
            strength, self.discount, _N_STICKS, rng
        )
        weights = np.concatenate(
            [rng.standard_gamma(shapes), fresh[:-1], [fresh[-1] / n_fine] * n_fine]
        )
        atoms = [self.values[:, :, draw], self.from_base(draw, rng.random(_N_STICKS), rng), dust]
        return np.concatenate(atoms), weights / weights.sum()

    def new_units(self, draw: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """(unit, term) values for `count` new units, which share one draw of G."""
        if self.labels is None:
            return self.from_base(draw, rng.random(count), rng)
        atoms, weights = self.law(draw, max(count, _N_STICKS), rng)
        return rng.choice(atoms, count, p=weights)
