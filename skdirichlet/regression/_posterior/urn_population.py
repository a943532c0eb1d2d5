"""A random G: the weights of a Dirichlet or Pitman-Yor process, given a partition.

G puts Dirichlet weights on the occupied clusters, and the rest on a fresh process about the base
measure (Pitman 1996).
"""

from __future__ import annotations

import numpy as np

from skdirichlet.regression._posterior.draws import Draws
from skdirichlet.regression._posterior.population import Population

_N_STICKS = 200
_N_STICKS_FOR_MEAN = 24
_N_DUST = 32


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


class UrnPopulation(Population):
    """Units take their values from the atoms of a random G."""

    def atoms(self, draw: int | slice) -> np.ndarray:
        """The atom of each unit, laid out as `values[:, :, draw]`."""
        assert self.labels is not None  # `update_groups` adds later units, which leave G as it is
        return self.values[: self.labels.shape[1], :, draw]

    def _unit_weights(self, draw: int) -> np.ndarray:
        """Each unit's share of its cluster's weight in the urn."""
        assert self.labels is not None
        labels = self.labels[draw]
        if not self.discount:
            return np.ones(len(labels))
        return 1 - self.discount / np.bincount(labels)[labels]

    def unseen(self, count: int, rng: np.random.Generator) -> np.ndarray:
        u, atoms = self._strata(count), self.atoms(slice(None))
        n_units, _, n_draws = atoms.shape
        order = np.argsort(atoms[:, 0].T, axis=1)
        places, occupied = np.empty(u.shape, np.intp), np.empty(n_draws)
        u *= n_units + self.concentration
        for draw in range(n_draws):
            ends = self._unit_weights(draw)[order[draw]].cumsum()
            places[:, draw], occupied[draw] = ends.searchsorted(u[:, draw]), ends[-1]
        every = np.broadcast_to(np.arange(n_draws), u.shape)
        sample = atoms[order[every, np.minimum(places, n_units - 1)], :, every]
        fresh = places == n_units
        quantile = (u - occupied)[fresh] / (n_units + self.concentration - occupied)[every[fresh]]
        sample[fresh] = self.from_base(every[fresh], quantile, rng)
        return np.ascontiguousarray(sample.transpose(0, 2, 1))

    def measure(
        self, draw: int, n_fine: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        dust = super().measure(draw, n_fine, rng)[0]
        shapes = self._unit_weights(draw)
        strength = self.concentration[draw] + len(shapes) - shapes.sum()
        fresh = rng.standard_gamma(strength) * _break_sticks(
            strength, self.discount, _N_STICKS, rng
        )
        weights = np.concatenate(
            [rng.standard_gamma(shapes), fresh[:-1], [fresh[-1] / n_fine] * n_fine]
        )
        atoms = [self.atoms(draw), self.from_base(draw, rng.random(_N_STICKS), rng), dust]
        return np.concatenate(atoms), weights / weights.sum()

    def measures(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A coarser `measure` at every draw: (draw, atom, term) values and (draw, atom) weights."""
        assert self.labels is not None
        every, width = np.arange(len(self.labels))[:, None], int(self.labels.max()) + 1
        sizes = np.array([np.bincount(labels, minlength=width) for labels in self.labels])
        occupied = np.zeros((*sizes.shape, self.values.shape[1]), self.values.dtype)
        occupied[every, self.labels] = self.atoms(slice(None)).transpose(2, 0, 1)
        strength = self.concentration + self.discount * np.count_nonzero(sizes, axis=1)
        fresh = _break_sticks(strength, self.discount, _N_STICKS_FOR_MEAN, rng)
        fresh *= rng.standard_gamma(strength)[:, None]
        dust = fresh[:, -1:].repeat(_N_DUST, axis=1) / _N_DUST
        weights = np.hstack(
            [rng.standard_gamma((sizes - self.discount).clip(0)), fresh[:, :-1], dust]
        )
        u = np.hstack([rng.random(fresh[:, :-1].shape), self._strata(_N_DUST).T])
        atoms = np.hstack([occupied, self.from_base(every, u, rng).astype(occupied.dtype)])
        return atoms, weights / weights.sum(axis=1, keepdims=True)

    def medians(self, rng: np.random.Generator) -> np.ndarray:
        """Each is an atom, so the groups that share it are exactly at the median."""
        atoms, weights = self.measures(rng)
        order = atoms.argsort(axis=1)
        ends = np.take_along_axis(weights[..., None], order, axis=1).cumsum(axis=1)
        middle = np.take_along_axis(order, np.sum(ends < 0.5, axis=1, keepdims=True), axis=1)
        return np.ascontiguousarray(np.take_along_axis(atoms, middle, axis=1)[:, 0].T)

    def spanning(self, count: int, rng: np.random.Generator) -> np.ndarray:
        atoms, weights = self.measures(rng)
        ends, strata = weights.cumsum(axis=1)[:, :-1], self._strata(count).T
        picks = [line.searchsorted(u) for line, u in zip(ends, strata, strict=True)]
        sample = np.take_along_axis(atoms, np.array(picks)[..., None], axis=1)
        return np.ascontiguousarray(sample.transpose(1, 2, 0))

    def new_units(self, draw: int, count: int, rng: np.random.Generator) -> np.ndarray:
        atoms, weights = self.measure(draw, max(count, _N_STICKS), rng)
        return rng.choice(atoms, count, p=weights)
