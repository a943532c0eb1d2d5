"""The distribution G at the kept draws, for each distribution of the effects."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from skdirichlet._numerics.even_points import even_points
from skdirichlet.regression._model.effects import Effects
from skdirichlet.regression._posterior.draws import Draws
from skdirichlet.regression._posterior.population import Population
from skdirichlet.regression._posterior.urn_population import UrnPopulation

_N_HALVINGS = 22  # of a bisection: single precision holds no more


class _StudentPopulation(Population):
    def standard(self, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        noise, first = super().standard(u, rng), special.stdtrit(self.df, u)
        noise *= np.sqrt((self.df + first**2) / rng.chisquare(self.df + 1, u.shape))[..., None]
        noise[..., 0] = first
        return noise


class _Precisions(UrnPopulation):
    scales_eta = True

    def from_base(
        self, draw: np.ndarray | int, u: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        shape = self.df / 2
        return special.gammaincinv(shape, np.clip(u, 1e-9, 1 - 1e-9))[..., None] / shape


@dataclass(frozen=True)
class MixturePopulation(UrnPopulation):
    """`values` are whole effects. G is for the centres, and `root` for their base measure."""

    centres: np.ndarray  # (cluster, term, draw), padded
    log_odds: np.ndarray

    def atoms(self, draw: int | slice) -> np.ndarray:
        assert self.labels is not None
        if isinstance(draw, slice):
            return np.take_along_axis(self.centres, self.labels.T[:, None], axis=0)
        return self.centres[self.labels[draw], :, draw]

    def within_root(self, draw: int) -> np.ndarray:
        return self.root[draw] * math.exp(self.log_odds[draw] / 2)

    def unseen(self, count: int, rng: np.random.Generator) -> np.ndarray:
        every = np.arange(self.values.shape[2])
        # Even in the deviation too, and unrelated to the centre's stratum.
        u = even_points(np.arange(count)[:, None], every * math.sqrt(2) % 1.0)
        own = self.from_base(every, u, rng) * np.exp(self.log_odds / 2)[:, None]
        return super().unseen(count, rng) + own.transpose(0, 2, 1).astype(np.float32, order="C")

    def at(self, picks: np.ndarray) -> Self:
        centres = self.centres.take(picks, axis=-1)
        return replace(super().at(picks), centres=centres, log_odds=self.log_odds[picks])

    def medians(self, rng: np.random.Generator) -> np.ndarray:
        """By bisection of the mixture's distribution function."""
        atoms, weights = self.measures(rng)
        sd = np.linalg.norm(self.root, axis=2) * np.exp(self.log_odds / 2)[:, None]
        low, high = atoms.min(axis=1).astype(float), atoms.max(axis=1).astype(float)
        for _ in range(_N_HALVINGS):
            middle = (low + high) / 2
            below = special.ndtr((middle[:, None] - atoms) / sd[:, None])
            is_past = np.einsum("ska,sk->sa", below, weights) > 0.5
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        return np.ascontiguousarray((low + high).T / 2, np.float32)

    def spanning(self, count: int, rng: np.random.Generator) -> np.ndarray:
        own = Population.spanning(self, count, rng) * np.exp(self.log_odds / 2).astype(np.float32)
        return super().spanning(count, rng) + own[rng.permutation(count)]

    def new_units(self, draw: int, count: int, rng: np.random.Generator) -> np.ndarray:
        centres = super().new_units(draw, count, rng)
        return centres + rng.standard_normal(centres.shape) @ self.within_root(draw).T


POPULATIONS: dict[str, type[Population]] = {
    "none": Population,
    "normal": Population,
    "student": _StudentPopulation,
    "dirichlet": UrnPopulation,
    "mixture": MixturePopulation,
    "scale_mixture": _Precisions,
}


def population_of(effects: Effects, draws: Draws) -> Population:
    """At the draws that have a snapshot."""
    kind, more = POPULATIONS[effects.name], {}
    if kind is MixturePopulation:
        more = {"centres": draws.centres, "log_odds": draws.at_snapshots(draws.log_odds)}
    return kind(
        df=effects.df,
        discount=effects.urn.discount if effects.urn else 0.0,
        values=_draws_last(draws.values),
        labels=draws.labels,
        root=np.linalg.cholesky(draws.at_snapshots(draws.covariance)),
        concentration=draws.at_snapshots(draws.concentration),
        **more,
    )


def _draws_last(values: np.ndarray) -> np.ndarray:
    """A transposed copy, made a few draws at a time so that they stay in the cache."""
    out = np.empty(values.shape[::-1], values.dtype)
    for at in range(0, len(values), 64):
        out[..., at : at + 64] = values[at : at + 64].T
    return out
