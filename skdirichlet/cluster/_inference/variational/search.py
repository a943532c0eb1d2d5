"""Splits and merges of clusters, each kept if it raises the bound.

Coordinate ascent alone stays near where it starts, so the search begins with one cluster.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from skdirichlet.cluster._inference.variational.ascent import Approximation, ascend, cluster_totals
from skdirichlet.cluster._inference.variational.cells import Cells
from skdirichlet.cluster._inference.variational.mixtures import GAIN, improve_mixture
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._model.records import CATEGORY

# A trial need only show which side of the present bound it falls on.
_ROUGH, _TRIAL_STEPS = 0.2, 25
_MERGES = 2  # the closest pairs that are tried; the rest are further from merging


def with_better_mixtures(
    model: NestedModel, cells: Cells, q: Approximation, clusters: Any
) -> Approximation:
    """After a search over the components of those clusters."""
    totals, labels = cluster_totals(model, cells, q), list(q.labels)
    for k in clusters:
        labels[k] = improve_mixture(model.base, labels[k], totals[k], cells.positions, q.within)
    width = max(map(len, labels))
    padded = np.array([np.pad(own, ((0, width - len(own)), (0, 0))) for own in labels])
    return ascend(model, cells, replace(q, labels=padded), _ROUGH, _TRIAL_STEPS)


def _cut(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mask above the cut that leaves the least weighted variance within the two sides."""
    order = np.argsort(values, kind="stable")
    below, moment = (
        weights[order].cumsum()[:-1],
        (weights * (values - np.average(values, weights=weights)))[order].cumsum()[:-1],
    )
    return np.argsort(order) > np.argmax(moment**2 / (below * (weights.sum() - below)))


def _sides(model: NestedModel, cells: Cells, q: Approximation, k: int) -> Iterator[np.ndarray]:
    """Groups that might leave a cluster: by the main axis of their scores, and by their effects.

    The scores are those of the cluster's weights and atoms. Were its groups alike, their largest
    singular value would be about the sum of the roots of their two dimensions (Gordon's theorem).
    """
    members = np.flatnonzero(q.chances.argmax(axis=1) == k)
    if len(members) < 2:
        return
    counts, sizes = cells.sums[members][:, :: cells.n_statistics].toarray(), model.sizes[members]
    shares, totals = counts.sum(axis=0) / sizes.sum(), cluster_totals(model, cells, q)[k]
    features = np.eye(len(shares))
    if model.base.family != CATEGORY:
        means = totals / totals[:, :1]
        features = (q.labels[k].T[:, :, None] * means[:, None]).reshape(len(shares), -1)
    features = features - shares @ features
    features = features / np.sqrt(shares @ features**2 + 1e-12)
    _, lengths, axes = np.linalg.svd(np.sqrt(shares)[:, None] * features, full_matrices=False)
    kept = lengths > 1e-4
    if kept.any():
        scores = counts @ features @ (axes[kept].T / lengths[kept]) / np.sqrt(sizes)[:, None]
        left, lengths, _ = np.linalg.svd(scores, full_matrices=False)
        if lengths[0] > math.sqrt(len(members) - 1) + math.sqrt(kept.sum()):
            yield members[_cut(left[:, 0] / np.sqrt(sizes), sizes)]
    if model.has_effects:
        yield members[_cut(q.mean[members, k], np.ones(len(members)))]


def _split(
    model: NestedModel, cells: Cells, q: Approximation, k: int, side: np.ndarray
) -> Approximation:
    n_clusters = q.chances.shape[1]
    trial = q.select(np.append(np.arange(n_clusters), k))
    trial.chances[:, -1] *= np.isin(np.arange(model.n_groups), side)
    trial.chances[side, k] = 0.0
    return with_better_mixtures(model, cells, trial, [k, n_clusters])


def _merges(model: NestedModel, cells: Cells, q: Approximation) -> Iterator[Approximation]:
    """The pairs whose cells lose least by being pooled."""
    counts = cells.totals(q.chances)[..., 0]
    pairs = np.transpose(np.triu_indices(len(counts), 1))

    def entropy(rows: np.ndarray) -> np.ndarray:
        return special.entr(rows).sum(axis=-1) - special.entr(rows.sum(axis=-1))

    losses = entropy(counts[pairs].sum(axis=1)) - entropy(counts)[pairs].sum(axis=1)
    for pair in pairs[np.argsort(losses, kind="stable")[:_MERGES]]:
        large, small = pair[np.argsort(-counts[pair].sum(axis=1), kind="stable")]
        others = np.setdiff1d(np.arange(len(counts)), pair)
        trial, weights = q.select(np.append(others, large)), q.chances[:, pair] + 1e-300
        trial.chances[:, -1] += q.chances[:, small]
        if model.has_effects:  # their differences in level pass to the effects
            totals = cluster_totals(model, cells, q)[pair].sum(axis=1)
            levels = q.mean[:, pair] + totals[:, 1] / totals[:, 0]
            trial.mean[:, -1] = np.average(levels, axis=1, weights=weights)
        yield with_better_mixtures(model, cells, trial, [len(others)])


def search(model: NestedModel, cells: Cells, q: Approximation, tried: set[bytes]) -> Approximation:
    """Until no trial helps. `tried` holds the sets of groups that would not split."""

    def splits() -> Iterator[Approximation]:
        for k in range(q.chances.shape[1]):
            if (key := np.packbits(q.chances.argmax(axis=1) == k).tobytes()) not in tried:
                yield from (_split(model, cells, q, k, side) for side in _sides(model, cells, q, k))
                tried.add(key)

    while True:
        trials = itertools.chain(splits(), _merges(model, cells, q))
        better = next((trial for trial in trials if trial.bound > q.bound + GAIN), None)
        if better is None:
            return q
        q = better
