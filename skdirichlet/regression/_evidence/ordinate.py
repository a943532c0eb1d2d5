"""An estimate of the posterior density of theta, fitted to the chains, that can also be drawn."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Ordinate:
    """The chains' mean and covariance, with Student tails in two independent blocks.

    The leading block holds the few entries with long tails (the variances and the concentration).
    The other holds the coefficients given those, and is nearer normal the more there are, since one
    shared heavy tail wastes most draws in many dimensions. Their spread follows the leading block,
    by the slopes in `funnel`: an intercept strays further when the effects' variance is large.
    """

    mean: np.ndarray
    root: np.ndarray
    funnel: np.ndarray
    heavy_df: float = math.inf  # the most degrees of freedom for the leading block

    @classmethod
    def fit(cls, draws: np.ndarray, n_heavy: int) -> Ordinate:
        """From (draw, entry), where the heavy-tailed entries come last."""
        count, size = draws.shape
        centred = (draws - draws.mean(axis=0))[:, ::-1]
        covariance = np.einsum("si,sj->ij", centred, centred) / count
        variance = np.where(np.diag(covariance) > 0, np.diag(covariance), 1.0)
        # Too few draws cannot give correlations; otherwise the ridge only guards the factoring.
        few = count < 2 * size + 2
        root = np.linalg.cholesky(covariance + (1.0 if few else 1e-12) * np.diag(variance))
        white = np.einsum("sj,ij->si", centred, np.linalg.inv(root))
        # For normal z, weighting by a spread of exp(b z) moves the mean of z to b (Stein's lemma).
        spread = np.abs(white[:, n_heavy:]) + 1e-12
        funnel = np.einsum("sh,sj->hj", white[:, :n_heavy], spread) / spread.sum(axis=0)
        return cls(draws.mean(axis=0), root[::-1], 0.0 * funnel if few else funnel)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points, and the log density at each."""
        noise = rng.standard_normal((count, len(self.mean)))
        log_density = np.full(count, -np.log(np.diag(self.root[::-1])).sum())
        heavy, light = np.split(noise, [len(self.funnel)], axis=1)
        for block, most in ((heavy, self.heavy_df), (light, math.inf)):
            size = block.shape[1]
            df = min(5.0 + size, most)
            block *= np.sqrt(df / rng.chisquare(df, (count, 1)))
            log_density += special.gammaln((df + size) / 2) - special.gammaln(df / 2)
            log_density -= size / 2 * math.log(df * math.pi)
            log_density -= (df + size) / 2 * np.log1p(np.sum(block**2, axis=1) / df)
        log_spread = np.einsum("sh,hj->sj", heavy, self.funnel) - np.sum(self.funnel**2, axis=0)
        log_spread = log_spread.clip(-1.0, 3.0)
        light *= np.exp(log_spread)
        log_density -= log_spread.sum(axis=1)
        return self.mean + np.einsum("sj,ij->si", noise, self.root), log_density
