"""The distribution G of the effects at each kept draw, and the effects of new groups."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import special

from skdirichlet._numerics.even_points import even_points


@dataclass(frozen=True)
class Population:
    """The kept draws of the units' values, and of what else fixes their distribution.

    Here G is a normal base measure. A distribution of the effects overrides what it does otherwise.
    """

    df: float
    discount: float
    values: np.ndarray  # (unit, term, draw)
    labels: np.ndarray | None  # (draw, unit); None unless G is random
    root: np.ndarray  # (draw, term, term): the Cholesky factor of the base measure's covariance
    concentration: np.ndarray

    # Whether the values are rows' precisions, which scale eta, and not effects that add to it.
    scales_eta: ClassVar[bool] = False

    def at(self, picks: np.ndarray) -> Self:
        """Some of the draws."""
        return replace(
            self,
            values=self.values.take(picks, axis=-1),
            labels=None if self.labels is None else self.labels[picks],
            root=self.root[picks],
            concentration=self.concentration[picks],
        )

    def standard(self, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """What `from_base` gives, before the covariance is applied."""
        noise = rng.standard_normal((*u.shape, self.values.shape[1]))
        noise[..., 0] = special.ndtri(u)
        return noise

    def from_base(
        self, draw: np.ndarray | int, u: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """(..., term) values from the base measure, whose first term is at the quantiles `u`."""
        noise = self.standard(np.clip(u, 1e-9, 1 - 1e-9), rng)
        return np.einsum("...ab,...b->...a", self.root[draw], noise)

    def within_root(self, draw: int) -> np.ndarray:
        """A root of the covariance that blurs each atom of `measure`."""
        return np.zeros_like(self.root[draw])

    def _strata(self, count: int) -> np.ndarray:
        """(stratum, draw) quantiles, evenly spread within each draw and across the draws."""
        shifts = even_points(np.arange(self.values.shape[2]), 0.5)
        return (np.arange(count)[:, None] + shifts) / count

    def unseen(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`count` stratified values a draw from a new unit's distribution, laid out as `values`."""
        sample = self.from_base(np.arange(self.values.shape[2]), self._strata(count), rng)
        return np.ascontiguousarray(sample.transpose(0, 2, 1), np.float32)

    def medians(self, rng: np.random.Generator) -> np.ndarray:
        """(term, draw) medians of the effects' distribution."""
        return np.zeros(self.values.shape[1:], self.values.dtype)

    def spanning(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """An even `count` of values a draw that make up one draw of G, laid out as `values`.

        `unseen` is cheaper, but where G is random it averages over G within each draw.
        """
        lower_half = self._strata(count // 2) / 2
        half = self.from_base(np.arange(lower_half.shape[1]), lower_half, rng)
        half = half.transpose(0, 2, 1).astype(np.float32, order="C")
        return np.concatenate([half, -half])

    def like_the_fitted(self, count: int, has_intercept: bool) -> np.ndarray:
        """Values whose mean of exp(z.b) estimates the fitted groups' mean, laid out as `values`.

        Groups are sampled in proportion to exp(intercept), which then cancels. With no slopes, one
        value a draw is exact.
        """
        intercepts = self.values[:, 0] * np.float64(has_intercept)
        top = intercepts.max(axis=0)
        ends = np.exp(intercepts - top).cumsum(axis=0)
        every, picks = np.arange(len(top)), self._strata(count) * ends[-1]
        sample = np.stack([self.values[np.sum(ends < pick, axis=0), :, every].T for pick in picks])
        if has_intercept:
            sample[:, 0] = top + np.log(ends[-1] / len(ends))
        return np.ascontiguousarray(sample)

    def measure(
        self, draw: int, n_fine: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """One draw of G as (atom, term) values and weights. `n_fine` atoms stand for its dust."""
        dust = self.from_base(draw, (np.arange(n_fine) + 0.5) / n_fine, rng)
        return dust, np.full(n_fine, 1 / n_fine)

    def new_units(self, draw: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """(unit, term) values for `count` new units, which share one draw of G."""
        return self.from_base(draw, rng.random(count), rng)
