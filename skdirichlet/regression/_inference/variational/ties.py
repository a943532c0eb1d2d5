"""Dirichlet effects: ties for draws from a smooth approximation.

Their posterior averages over very many partitions. A bound can hold only one, with too few
clusters, so its intervals are too short and it predicts worse. The average is much nearer to the
posterior under a mixture of normals, of which Dirichlet effects are a limit. So means and
predictions come from that, and each draw is then given a partition by sequential allocation.
"""

from __future__ import annotations

import numpy as np

from skdirichlet._core.urn import Urn
from skdirichlet.regression._inference.variational.arithmetic import apply, invert, square_roots
from skdirichlet.regression._inference.variational.groups import reduce_quadratics

MOST_CLUSTERS = 128
_BATCH = 8  # groups are allocated together, as many as one in this many of those before them


def new_cluster_weights(urn: Urn) -> np.ndarray:
    """By the count of clusters, in logs. The last allows no more."""
    counts = np.arange(1, min(urn.n_units, MOST_CLUSTERS) + 1)
    return np.concatenate([[0.0], np.diff(urn.log_marginal_v(counts)), [-np.inf]])


def tie(
    information: np.ndarray,
    linear: np.ndarray,
    effects: np.ndarray,
    root: np.ndarray,
    log_weights: np.ndarray,
    discount: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Tied effects, and their (group, draw) labels.

    `linear` and `effects` are (term, group, draw), and `root` is the base measure's. A group joins
    a cluster by its size and its likelihood there, or begins one at its own effect. Then the
    clusters' values are drawn given their members.
    """
    (q, n_groups, count), most = effects.shape, len(log_weights) - 1
    every, alone = (
        np.arange(count),
        reduce_quadratics(information[..., None], linear, root[..., None, None]).height,
    )
    atoms, sizes = np.zeros((q, most, count)), np.zeros((most, count))
    labels, n_clusters = np.empty((n_groups, count), np.intp), np.zeros(count, np.intp)
    order, done = rng.permutation(n_groups), 0
    while done < n_groups:
        some, width = order[done : (done := done + 1 + done // _BATCH)], n_clusters.max()
        values = atoms[:, :width]
        logs = np.einsum("ags,aks->kgs", linear[:, some], values)
        logs -= np.einsum("abg,abks->kgs", information[..., some], values[:, None] * values / 2)
        logs += np.log(np.maximum(sizes[:width] - discount, 0))[:, None]
        logs = np.concatenate([logs, [alone[some] + log_weights[n_clusters]]])
        ends = np.exp(logs - logs.max(axis=0)).cumsum(axis=0)
        chosen = np.sum(ends < rng.random(ends.shape[1:]) * ends[-1], axis=0)
        is_new = chosen == width
        chosen[is_new] = np.minimum(n_clusters + is_new.cumsum(axis=0) - 1, most - 1)[is_new]
        atoms[:, chosen[is_new], np.nonzero(is_new)[1]] = effects[:, some][:, is_new]
        labels[some], n_clusters = chosen, np.maximum(n_clusters, chosen.max(axis=0) + 1)
        sizes += np.bincount((chosen * count + every).ravel(), minlength=sizes.size).reshape(
            sizes.shape
        )
    cells, width = (labels * count + every).ravel(), n_clusters.max()

    def totals(array: np.ndarray) -> np.ndarray:
        lines = np.broadcast_to(array, (*array.shape[:-1], count)).reshape(-1, len(cells))
        sums = [np.bincount(cells, line, width * count) for line in lines]
        return np.reshape(sums, (*array.shape[:-2], width, count))

    base = np.linalg.inv(root @ root.T)[..., None, None]
    spreads = invert(totals(information[..., None]) + base)[0]
    noise = rng.standard_normal((q, width, count))
    atoms = apply(spreads, totals(linear)) + apply(square_roots(spreads), noise)
    return atoms[:, labels, every], labels
