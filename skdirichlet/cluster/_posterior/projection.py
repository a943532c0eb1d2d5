"""The few normals that best describe each cluster's posterior mean distribution.

The draws' components come and go, and split one hump in many ways, so they cannot be lined up.
Their average density has no labels. It is sampled, and mixtures of ever fewer normals are fitted to
the sample by EM; Schwarz's criterion, at the clusters' real sizes, picks one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from skdirichlet._core.particles import resample
from skdirichlet.cluster._model.records import COUNT, WEIGHT
from skdirichlet.cluster._posterior.kept import Mixtures, Predictive, shift_at
from skdirichlet.cluster._posterior.marginals import in_user_units

# In all, and for each cluster of a pool: powers of 2, as Sobol's need.
_POINTS, _FEWEST_POINTS = 4096, 1024
_MOST_STEPS, _TOLERANCE = 200, 0.002  # of EM; the gain is far below Schwarz's penalty
LEAST_WEIGHT = 0.005  # a lighter component would print as 0.00, and is not listed


class Normals(NamedTuple):
    """Normals, and each of several mixtures' weights on them."""

    weights: np.ndarray  # (mixture, normal)
    mean: np.ndarray
    cov: np.ndarray


class _Sample(NamedTuple):
    points: np.ndarray
    mixture: np.ndarray  # by point
    rows: np.ndarray  # by point: the real rows that it stands for
    ridge: np.ndarray  # keeps a covariance positive definite


def _normals(mixtures: Mixtures, draw: int, shares: np.ndarray, at: np.ndarray) -> Normals:
    """A draw's occupied records, weighted for each row of `shares` on the draw's mixtures."""
    starts = mixtures["starts"][mixtures["first"][draw] : mixtures["first"][draw + 1] + 1]
    records = mixtures["records"][starts[0] : starts[-1]]
    owner = np.repeat(np.arange(len(starts) - 1), np.diff(starts))[records[:, COUNT] > 0]
    records = records[records[:, COUNT] > 0]
    weights = shares[:, owner] * records[:, WEIGHT] / np.bincount(owner, records[:, WEIGHT])[owner]
    centre, root = in_user_units(mixtures["frame"], records)
    return Normals(weights, centre + shift_at(mixtures, draw, at), root @ root.mT)


def _join(draws: list[Normals]) -> Normals:
    weights, mean, cov = zip(*draws, strict=True)
    return Normals(np.hstack(weights) / len(draws), np.concatenate(mean), np.concatenate(cov))


def _moments(
    weights: np.ndarray, mean: np.ndarray, cov: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those of a mixture, along the first axis of the arguments."""
    shares = weights / weights.sum(axis=0)
    centre = np.einsum("k...,k...a->...a", shares, mean)
    gaps = mean - centre
    return centre, np.einsum(
        "k...,k...ab->...ab", shares, cov + gaps[..., None] * gaps[..., None, :]
    )


def _sample(normals: Normals, sizes: np.ndarray) -> _Sample:
    """Evenly spread points from each mixture."""
    rng, d, points = np.random.default_rng(0), normals.mean.shape[1], []
    count = max(_POINTS >> (len(sizes) - 1).bit_length(), _FEWEST_POINTS)
    order, roots = np.argsort(normals.mean[:, 0]), np.linalg.cholesky(normals.cov)
    for weights in normals.weights:
        chosen = order[resample(np.log(weights[order] + 1e-300), count, rng)]
        noise = special.ndtri(stats.qmc.Sobol(d, seed=rng).random(count).clip(1e-9))
        points.append(normals.mean[chosen] + np.einsum("nab,nb->na", roots[chosen], noise))
    mixture = np.repeat(np.arange(len(sizes)), count)
    # With fewer points than rows, the sample's own noise would pass for components.
    rows = np.minimum(sizes, count)[mixture] / count
    ridge = 0.25 * np.diag(np.einsum("kaa->ka", normals.cov).min(axis=0))
    return _Sample(np.concatenate(points), mixture, rows, ridge)


def _improve(normals: Normals, sample: _Sample) -> tuple[Normals, float]:
    """EM. Also returns the log likelihood, up to a constant."""
    (points, mixture, rows, ridge), fit = sample, -np.inf
    for _ in range(_MOST_STEPS):
        whiten = np.linalg.inv(np.linalg.cholesky(normals.cov))
        terms = -np.square((points - normals.mean[:, None]) @ whiten.mT).sum(axis=2) / 2
        terms += np.log(np.einsum("kaa->ka", whiten)).sum(axis=1, keepdims=True)
        terms += np.log(normals.weights + 1e-300)[mixture].T
        peak = terms.max(axis=0)
        shares = np.exp(terms - peak)
        fit, before = float(rows @ (peak + np.log(shares.sum(axis=0)))), fit
        if fit - before < _TOLERANCE:
            break
        shares = shares * (rows / shares.sum(axis=0)) + 1e-200
        totals = shares.sum(axis=1)
        mean = shares @ points / totals[:, None]
        gaps = points - mean[:, None]
        cov = (gaps * (shares / totals[:, None])[:, :, None]).mT @ gaps
        cov += ridge / (1 + totals[:, None, None])
        weights = shares.reshape(len(shares), len(normals.weights), -1).sum(axis=2).T
        normals = Normals(weights / weights.sum(axis=1, keepdims=True), mean, cov)
    return normals, fit


def _merge_closest(normals: Normals, sizes: np.ndarray) -> Normals:
    """Merge the two normals whose union loses least (Runnalls 2007)."""
    (weights, mean, cov), mass = normals, sizes @ normals.weights + 1e-200
    pairs = np.array(np.triu_indices(len(mass), 1))
    centres, covs = _moments(mass[pairs], mean[pairs], cov[pairs])
    own = mass * np.linalg.slogdet(cov)[1]
    best = (mass[pairs].sum(axis=0) * np.linalg.slogdet(covs)[1] - own[pairs].sum(axis=0)).argmin()
    rest = np.setdiff1d(np.arange(len(mass)), pairs[:, best])
    return Normals(
        np.column_stack([weights[:, rest], weights[:, pairs[:, best]].sum(axis=1)]),
        np.concatenate([mean[rest], centres[best, None]]),
        np.concatenate([cov[rest], covs[best, None]]),
    )


def _distinct(normals: Normals) -> Normals:
    """Without the normals of no weight, and with the copies of one normal joined."""
    used = np.flatnonzero(normals.weights.any(axis=0))
    _, first, copy_of = np.unique(
        normals.mean[used], axis=0, return_index=True, return_inverse=True
    )
    weights = normals.weights[:, used] @ np.eye(len(first))[copy_of.ravel()]
    return Normals(weights, normals.mean[used[first]], normals.cov[used[first]])


def _project(draws: list[Normals], sizes: np.ndarray) -> Normals:
    """The best mixtures on common normals. The search starts from a draw with a usual count."""
    sample, d = _sample(_join(draws), sizes), draws[0].mean.shape[1]
    starts = sorted(map(_distinct, draws), key=lambda one: len(one.mean))
    normals, best, least = starts[len(starts) // 2], starts[0], np.inf
    while True:
        normals, fit = _improve(normals, sample)
        # A weight that the pool's other users have driven to 0 costs nothing.
        n_parameters = len(normals.mean) * d * (d + 3) / 2 + (normals.weights > LEAST_WEIGHT).sum()
        if (loss := n_parameters * np.log(max(sample.rows.sum(), 3)) / 2 - fit) < least:
            best, least = normals, loss
        if len(normals.mean) == 1:
            return best
        normals = _merge_closest(normals, sizes)


def cluster_components(
    predictive: Predictive, shares: dict[int, np.ndarray], rows: np.ndarray, at: np.ndarray
) -> list[Normals]:
    """One projection for each summary cluster or, with shared components, one for them all."""
    draws = [_normals(predictive, *item, at) for item in shares.items()]
    if "pool" in predictive:
        return [_project(draws, rows)]
    return [
        _project([one._replace(weights=one.weights[[cluster]]) for one in draws], rows[[cluster]])
        for cluster in range(len(rows))
    ]


def row_cluster_components(
    clusters: Mixtures, shares: dict[int, np.ndarray], at: np.ndarray
) -> list[Normals]:
    """With no groups a cluster is one component: the normal with its moments."""
    every = _join([_normals(clusters, *item, at) for item in shares.items()])
    moments = [_moments(weights, every.mean, every.cov) for weights in every.weights]
    return [Normals(np.ones((1, 1)), mean[None], cov[None]) for mean, cov in moments]


def tabulate_components(
    projections: list[Normals], rows: np.ndarray, outcomes: list[str]
) -> pd.DataFrame:
    """A row for each component of each cluster. Within a projection the heaviest is number 0."""
    found: list[dict] = []
    cluster = 0
    for weights, means, covs in projections:
        order = np.argsort(-rows[cluster : cluster + len(weights)] @ weights, kind="stable")
        for own in weights:
            listed = (own >= LEAST_WEIGHT) | (len(weights) == 1)
            for number in np.flatnonzero(listed[order]):
                k = order[number]
                row = {
                    "cluster": cluster,
                    "component": number,
                    "weight": own[k] / own[listed].sum(),
                }
                found.append(row | _describe(means[k], covs[k], outcomes))
            cluster += 1
    return pd.DataFrame(found)


def _describe(mean: np.ndarray, cov: np.ndarray, outcomes: list[str]) -> dict[str, float]:
    if len(outcomes) == 1:
        return {"mean": mean[0], "sd": cov[0, 0] ** 0.5}
    row: dict[str, float] = {}
    for a, name in enumerate(outcomes):
        row |= {f"{name}: mean": mean[a], f"{name}: sd": cov[a, a] ** 0.5}
    pairs = zip(*np.triu_indices(len(outcomes), 1), strict=True)
    return row | {f"{outcomes[a]}, {outcomes[b]}: covariance": cov[a, b] for a, b in pairs}
