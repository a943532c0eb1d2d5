"""An estimate of the posterior density of theta, fitted to draws, that can also be drawn from."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

# Normal scores. Further out, a few hundred effective draws say nothing of a quantile.
_KNOTS = np.linspace(-2.1, 2.1, 7)
_GAP = _KNOTS[1] - _KNOTS[0]
# Scores are drawn wider than normal ones, from Student's t, and quantiles grow exponentially past
# the knots. On real tables with 4 to 10 such entries, this made the longest sticks the shortest.
_DF, _WIDTH, _TAIL = 12.0, 1.1, 0.7
_PRIOR_DRAWS = 30  # the weight of a normal shape, against the draws' own quantiles
_LOG_SPREADS = -1.5, 3.0  # a funnel's bounds. Too narrow a density errs far worse than too wide


@dataclass(frozen=True)
class Ordinate:
    """A triangular map of standard draws, for the coefficients and then the long-tailed entries.

    Each of the latter, such as a log sd that may be near 0, is a residual with quantiles of its own
    and heavy tails. The location of later entries is linear in that residual and in its normal
    score, and the log of their spread is linear in the score: an intercept strays further when the
    effects' variance is large, and a correlation when it is small. The coefficients come last in
    that order, with Student tails that are lighter the more of them there are.
    """

    mean: np.ndarray
    root: np.ndarray  # of the coefficients' covariance, given the rest
    quantiles: np.ndarray  # (long-tailed entry, knot): of its residual
    slopes: np.ndarray  # (2, long-tailed entry, entry): in its residual, and in its score
    funnel: np.ndarray  # (long-tailed entry, entry): of the log spread, in its score

    @classmethod
    def normal(cls, mean: np.ndarray, covariance: np.ndarray, n_heavy: int) -> Ordinate:
        """The one that is normal but for its tails."""
        p = len(mean) - n_heavy
        order = np.roll(np.arange(len(mean)), n_heavy)
        lower = np.linalg.cholesky(covariance[np.ix_(order, order)])
        sds, slopes = np.diag(lower)[:n_heavy], np.zeros((2, n_heavy, len(mean)))
        slopes[0] = np.roll(np.tril(lower, -1)[:, :n_heavy] / sds, p, axis=0).T
        return cls(mean, lower[n_heavy:, n_heavy:], np.outer(sds, _KNOTS), slopes, 0 * slopes[0])

    @classmethod
    def fit(
        cls, draws: np.ndarray, n_heavy: int, n_effective: float, weights: np.ndarray | None = None
    ) -> Ordinate:
        """From (draw, entry), where the long-tailed entries come last."""
        count, size = draws.shape
        weights = np.full(count, 1 / count) if weights is None else weights / weights.sum()
        p, mean = size - n_heavy, np.einsum("s,si->i", weights, draws)
        rest = (draws - mean).T.copy()
        variances = np.einsum("is,s->i", rest**2, weights)
        if count < 4 * size + 2 or not variances.all():  # too few draws to give correlations
            return cls.normal(mean, np.diag(np.where(variances > 0, variances, 1.0)), n_heavy)
        quantiles, scores = np.empty((n_heavy, len(_KNOTS))), np.zeros((n_heavy, count))
        slopes, funnel = np.zeros((2, n_heavy, size)), np.zeros((n_heavy, size))

        def evened(lines: np.ndarray, at: slice) -> np.ndarray:
            """For normal z, weighting by a spread exp(b z) moves z's mean to b (Stein's lemma)."""
            sizes = (np.abs(lines) + 1e-300) * weights
            moved = np.einsum("hs,js->hj", scores, sizes) / sizes.sum(axis=1)
            funnel[:, at] = _shrunk(moved, 1 / n_effective)
            return lines * np.exp(-_log_spread(scores, funnel[:, at]))

        for h, j in enumerate(range(p, size)):
            residual = rest[j].copy()
            quantiles[h], scores[h] = _margin(
                evened(rest[j : j + 1], slice(j, j + 1))[0], weights, n_effective
            )
            rest[j], square = 0.0, np.einsum("s,s", residual**2, weights) + 1e-300
            along = np.einsum("s,s", scores[h] * residual, weights) / square
            bend = scores[h] - along * residual
            slopes[0, h] = np.einsum("js,s->j", rest, weights * residual) / square
            rest -= np.outer(slopes[0, h], residual)
            square = np.einsum("s,s", bend**2, weights) + 1 / _PRIOR_DRAWS
            noise = np.einsum("js,js,s->j", rest, rest, weights) / square / n_effective
            slopes[1, h] = _shrunk(np.einsum("js,s->j", rest, weights * bend) / square, noise)
            slopes[0, h] -= along * slopes[1, h]
            rest -= np.outer(slopes[1, h], bend)
        ridge = 1e-12 * np.diag(variances[:p])  # only guards the factoring
        turn = np.linalg.cholesky(np.einsum("is,js->ij", rest[:p] * weights, rest[:p]) + ridge)
        white = evened(np.einsum("ij,js->is", np.linalg.inv(turn), rest[:p]), slice(p))
        root = turn * np.sqrt(np.einsum("js,s->j", white**2, weights) + 1e-12)
        return cls(mean, root, quantiles, slopes, funnel)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points, and the log density at each."""
        p = len(self.root)
        light, log_density = _student(p, 5.0 + p, 1.0, count, rng)
        scores, of_scores = _student(len(self.quantiles), _DF, _WIDTH, count, rng)
        points = np.vstack([light, scores])
        log_density += of_scores - np.log(np.diag(self.root)).sum()
        for line, quantiles in zip(points[p:], self.quantiles, strict=True):
            slope = np.diff(quantiles)[np.searchsorted(_KNOTS[1:-1], line)] / _GAP
            beyond = _TAIL * np.maximum(np.abs(line) - _KNOTS[-1], 0.0)
            log_density -= np.log(slope) + beyond
            tail = np.copysign(slope * np.expm1(beyond) / _TAIL, line)
            line[:] = np.interp(line, _KNOTS, quantiles) + tail
        log_spread = _log_spread(scores, self.funnel)
        points *= np.exp(log_spread)
        points[:p] = np.einsum("ij,js->is", self.root, points[:p])
        points += np.einsum("khj,khs->js", self.slopes, np.array([points[p:], scores]))
        return self.mean + points.T.copy(), log_density - log_spread.sum(axis=0)


def _student(
    size: int, df: float, width: float, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """(entry, draw) from a spherical t, and the log density at each."""
    draws = rng.standard_normal((size, count)) * np.sqrt(df / rng.chisquare(df, count))
    log_peak = special.gammaln((df + size) / 2) - special.gammaln(df / 2)
    log_peak -= size / 2 * math.log(df * math.pi * width**2)
    return width * draws, log_peak - (df + size) / 2 * np.log1p(np.sum(draws**2, axis=0) / df)


def _log_spread(scores: np.ndarray, funnel: np.ndarray) -> np.ndarray:
    return np.einsum("hj,hs->js", funnel, scores).clip(*_LOG_SPREADS)


def _shrunk(estimates: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    """Toward 0, since most are 0 and each one's noise spreads the weights (Breiman 1995)."""
    return estimates * np.maximum(1 - 2 * variance / (estimates**2 + 1e-300), 0.0)


def _margin(
    values: np.ndarray, weights: np.ndarray, n_effective: float
) -> tuple[np.ndarray, np.ndarray]:
    """Their quantiles at the knots, and each one's normal score."""
    order, scores = np.argsort(values), np.empty(len(values))
    below = np.cumsum(weights[order]) - weights[order] / 2
    scores[order] = special.ndtri(below.clip(1e-4, 1 - 1e-4))
    own = np.interp(_KNOTS, scores[order], values[order])
    sd, share = np.einsum("s,s", values**2, weights) ** 0.5, 1 / (1 + n_effective / _PRIOR_DRAWS)
    return (1 - share) * own + share * (sd + 1e-12) * _KNOTS, scores
