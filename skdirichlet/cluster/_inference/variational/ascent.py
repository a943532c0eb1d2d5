"""Coordinate ascent on the bound, for a fixed set of cells."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from scipy import special

from skdirichlet._core.urn import Urn
from skdirichlet.cluster._inference.draws import EFFECT_SD, OBSERVATION_CONCENTRATION
from skdirichlet.cluster._inference.variational.cells import Cells
from skdirichlet.cluster._inference.variational.mixtures import (
    Update,
    on_a_grid,
    update_chances,
    update_mixtures,
)
from skdirichlet.cluster._model.model import NestedModel, log_size_factor
from skdirichlet.cluster._model.records import CATEGORY
from skdirichlet.priors import Gamma

_INNER_STEPS = 4  # of the mixtures, which cost less than the groups' and settle more slowly
_QUANTILES = 64  # of a gamma, between which its draws are interpolated
_ANY = 1e-10  # a weight that lets a cluster see the cells that its own groups leave empty


@dataclass(frozen=True)
class Approximation:
    """The effects' `mean` and `variance` are (group, cluster), and whitened."""

    chances: np.ndarray  # (group, cluster)
    labels: np.ndarray  # (cluster, component, cell)
    mean: np.ndarray
    variance: np.ndarray
    within: tuple[float, float]  # the concentration's expected value and expected log
    bound: float = -np.inf  # without the coefficients' divergence
    update: Update | None = None
    grids: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)  # by trace entry

    def select(self, clusters: np.ndarray) -> Approximation:
        """With only these clusters, which may repeat."""
        chances, mean, variance = (x[:, clusters] for x in (self.chances, self.mean, self.variance))
        return Approximation(chances, self.labels[clusters], mean, variance, self.within)


@lru_cache(maxsize=256)
def _log_v(urn: Urn, n_clusters: int) -> float:
    return float(urn.log_marginal_v(np.array([n_clusters]))[0])


def cluster_totals(model: NestedModel, cells: Cells, q: Approximation) -> np.ndarray:
    """(cluster, cell, statistic), net of the effects.

    Those are centred in each cluster first, or they would crawl along a ridge with its atoms.
    """
    weights = q.chances + _ANY
    totals = cells.totals(weights)
    if model.has_effects:
        mean = q.mean - np.average(q.mean, axis=0, weights=weights)
        first, second = cells.totals(weights * mean), cells.totals(weights * (mean**2 + q.variance))
        totals[..., 2] += second[..., 0] - 2 * first[..., 1]
        totals[..., 1] -= first[..., 0]
    return totals


def _update_within(prior: Gamma, update: Update, old: tuple[float, float]) -> tuple:
    """The concentration's expectations, what they add to a bound made with the `old`, its grid."""
    n_sticks, log_left = np.count_nonzero(update.sums[..., 0]), update.log_left.sum()
    shape, rate = prior.shape + n_sticks, prior.rate - log_left
    gain = prior.shape * math.log(prior.rate) - math.lgamma(prior.shape)
    gain += math.lgamma(shape) - shape * math.log(rate) - n_sticks * old[1] - log_left * old[0]
    nodes = special.gammaincinv(shape, (np.arange(_QUANTILES) + 0.5) / _QUANTILES) / rate
    return (
        (shape / rate, float(special.digamma(shape)) - math.log(rate)),
        gain,
        (nodes, np.full(_QUANTILES, 1 / _QUANTILES)),
    )


def _integrate_effects(
    model: NestedModel, cells: Cells, coefficients: np.ndarray, chances: np.ndarray
) -> tuple:
    """What the effects add to the fits; their moments; their sd's divergence, and its grid."""
    slopes, curvatures = np.zeros((2, *coefficients.shape))
    slopes[..., 0], slopes[..., 1] = -coefficients[..., 1], -2 * coefficients[..., 2]
    curvatures[..., 0] = -2 * coefficients[..., 2]
    linear, precision = cells.fits(slopes), cells.fits(curvatures)

    def gains(log_sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variance = 1 / (precision + np.exp(-2 * log_sd)[:, None, None])
        return (linear**2 * variance + np.log(variance)) / 2 - log_sd[:, None, None], variance

    widest = math.log(np.abs(linear / precision).max() + 1) + 4
    nodes, weights, log_marginal = on_a_grid(
        lambda x: (gains(x)[0] * chances).sum(axis=(1, 2)) + model.log_effect_prior(x),
        widest - 18,
        widest,
    )
    gain, variances = gains(nodes)
    gain, variance, square = (np.tensordot(weights, x, 1) for x in (gain, variances, variances**2))
    spread = variance + linear**2 * np.maximum(square - variance**2, 0)
    return (
        gain,
        linear * variance,
        spread,
        (gain * chances).sum() - log_marginal,
        (np.exp(nodes), weights),
    )


def step(model: NestedModel, cells: Cells, q: Approximation) -> Approximation:
    """Update the clusters' distributions, their concentration, the effects and then the groups.

    Each cluster keeps its surest group for certain, so the partition's prior is bounded by its
    value at the expected sizes (Jensen). A cluster that is no group's likeliest is dropped.
    """
    totals, prior, grids = cluster_totals(model, cells, q), model.observation_concentration, {}
    within, bound, mean, variance = q.within, 0.0, q.mean, q.variance
    if model.base.family == CATEGORY:
        update, *grid = update_chances(totals, prior)
        grids[OBSERVATION_CONCENTRATION] = grid[0], grid[1]
    else:
        update = update_mixtures(model.base, q.labels, totals, within, _INNER_STEPS)
        if isinstance(prior, Gamma):
            within, bound, grids[OBSERVATION_CONCENTRATION] = _update_within(prior, update, within)
    fits, bound = cells.fits(update.coefficients), bound - update.penalty.sum()
    if model.has_effects:
        gain, mean, variance, penalty, grids[EFFECT_SD] = _integrate_effects(
            model, cells, update.coefficients, q.chances
        )
        fits, bound = fits + gain, bound - penalty

    logs = fits + special.digamma(np.maximum(q.chances.sum(axis=0), 1) - model.discount)
    chances = np.exp(logs - logs.max(axis=1, keepdims=True))
    chances /= chances.sum(axis=1, keepdims=True)
    likeliest, clusters = chances.argmax(axis=1), np.arange(chances.shape[1])
    found = Approximation(chances, update.labels, mean, variance, within)
    if len(kept := np.unique(likeliest)) < len(clusters):
        return step(model, cells, found.select(kept))
    chances[(chances * (likeliest[:, None] == clusters)).argmax(axis=0)] = np.eye(len(clusters))
    bound += (chances * fits + special.entr(chances)).sum()
    bound += _log_v(Urn(model.group_concentration, model.n_groups, model.discount), len(clusters))
    bound += log_size_factor(chances.sum(axis=0), model.discount)
    return replace(found, bound=float(bound), update=update, grids=grids)


def ascend(
    model: NestedModel, cells: Cells, q: Approximation, tolerance: float, most: int
) -> Approximation:
    """Steps until the bound rises by less than `tolerance`, or `most` are made."""
    q = step(model, cells, q)
    for _ in range(most):
        before, q = q, step(model, cells, q)
        if q.bound < before.bound + tolerance:
            return q if q.bound > before.bound else before
    return q
