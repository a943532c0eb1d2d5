"""Components that all clusters share, as one table.

    H ~ DP(shared_concentration, base_prior),   G ~ DP(observation_concentration, H)

Given the clusters this is a hierarchical Dirichlet process (Teh and others 2006). H's weight on
each component is kept, as its `SHARE`; record 0 has the rest. Each G is integrated out, so a row
joins a component with a weight of its cluster's rows there, plus the concentration times the share.

After the usual fields a record has its count of rows in each cluster; record 0 has the clusters'
totals there. The fields below come last, and only record 0's concentrations are read.
"""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import inlined
from skdirichlet.cluster._model.components import (
    COUNT,
    END,
    HEAD,
    MARGINAL,
    NEGLIGIBLE,
    WEIGHT,
    Base,
    break_sticks,
    draw_atoms,
    record_width,
)

WITHIN, SHARED, SHARE = -3, -2, -1  # the observation and shared concentrations, and H's weight


def as_pools(
    tables: np.ndarray, n_clusters: int, within: np.ndarray | float, shared: np.ndarray | float
) -> np.ndarray:
    """Tables widened for a pool's fields. No cluster has rows, and record 0 has all of H."""
    pools = np.pad(tables, ((0, 0), (0, 0), (0, n_clusters + 3)))
    pools[:, 0, WITHIN], pools[:, 0, SHARED], pools[:, 0, SHARE] = within, shared, 1.0
    return pools


def cluster_counts(d: int, pool: np.ndarray) -> np.ndarray:
    """A view of the rows in each (slot, cluster)."""
    return pool[..., record_width(d) : WITHIN]


@inlined
def count_fields(d: int, pool: np.ndarray) -> tuple[int, int]:
    """The first field of those counts, and the field after the last."""
    return HEAD + 2 * d * (d + 1), pool.shape[1] + WITHIN


@inlined
def weigh_for(pool: np.ndarray, field: int) -> None:
    """Set each `WEIGHT` to that of the cluster whose counts are in `field`."""
    pool[0, WEIGHT] = pool[0, WITHIN] * pool[0, SHARE] + 1e-300
    for slot in range(1, int(pool[0, END])):
        pool[slot, WEIGHT] = pool[slot, field] + pool[0, WITHIN] * pool[slot, SHARE]


@inlined
def log_pool_factor(d: int, pool: np.ndarray, slot: int) -> float:
    """A refreshed component's factor in the posterior density of the labels and shares."""
    (first, last), prior = count_fields(d, pool), pool[0, WITHIN] * pool[slot, SHARE]
    result = math.log(pool[0, SHARED] / pool[slot, SHARE]) + pool[slot, MARGINAL]
    for field in range(first, last):
        if pool[slot, field] > 0:
            result += math.lgamma(prior + pool[slot, field]) - math.lgamma(prior)
    return result


def draw_pooled_mixtures(
    base: Base, pool: np.ndarray, clusters: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """As `draw_mixture`, for several clusters together: their tables have the same atoms."""
    used, within = pool[: int(pool[0, END])], pool[0, WITHIN]
    used = used[used[:, COUNT] > 0]
    # H's unused part is broken finely enough for all the clusters' rows that it could hold.
    scale = within * len(clusters) / NEGLIGIBLE**0.5
    unused = break_sticks(scale * pool[0, SHARE], pool[0, SHARED], rng) / scale
    atoms = np.concatenate([used, np.repeat(pool[:1], len(unused), axis=0)])
    shapes = np.tile(within * np.append(used[:, SHARE], unused), (len(clusters), 1))
    shapes[:, : len(used)] += cluster_counts(base.d, used)[:, clusters].T
    draw_atoms(base, atoms[:-1], rng)
    tables, weights = np.tile(atoms, (len(clusters), 1, 1)), rng.standard_gamma(shapes)
    tables[:, :, WEIGHT] = weights / weights.sum(axis=1, keepdims=True)
    return list(tables)
