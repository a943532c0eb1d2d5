"""Components that all clusters share, as one table.

    H ~ DP(shared_concentration, base_prior),   G ~ DP(observation_concentration, H)

Given the clusters this is a hierarchical Dirichlet process (Teh and others 2006). H's weight on
each component is kept, as its `SHARE`; record 0 has the rest. Each G is integrated out, so a row
joins a component with a weight of its cluster's rows there, plus the concentration times the share.

After the usual fields a record has its count of rows in each cluster; record 0 has the clusters'
totals there. The fields below come last, and only record 0's concentrations are read.

The kernels serve a nested cluster's table too, as a pool of one cluster whose counts are `COUNT`.
"""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import inlined
from skdirichlet._numerics.stream import Stream, uniform
from skdirichlet.cluster._model.records import (
    COUNT,
    END,
    HEAD,
    MARGINAL,
    WEIGHT,
    free_slot,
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
def is_pool(d: int, table: np.ndarray) -> bool:
    """Whether a table has a pool's fields."""
    return table.shape[1] > HEAD + 2 * d * (d + 1)


@inlined
def count_fields(d: int, table: np.ndarray, otherwise: int = COUNT) -> tuple[int, int]:
    """The first field of those counts and the one after the last, or else that one field."""
    if is_pool(d, table):
        return HEAD + 2 * d * (d + 1), table.shape[1] + WITHIN
    return otherwise, otherwise + 1


@inlined
def prior_weight(table: np.ndarray, slot: int, pooled: bool) -> float:
    """What a cluster's weight on a record is, beyond its own rows there."""
    return table[0, WITHIN] * table[slot, SHARE] if pooled else table[0, WEIGHT] * (slot == 0)


@inlined
def count_row(table: np.ndarray, slot: int, field: int, change: float) -> None:
    """Count a row in or out. A pool's component that empties returns its share to record 0."""
    table[slot, COUNT] += change
    if field != COUNT:
        table[slot, field] += change
        if table[slot, COUNT] == 0:
            table[0, SHARE] += table[slot, SHARE]
            table[slot, SHARE] = 0.0


@inlined
def new_component(d: int, table: np.ndarray, stream: Stream) -> int:
    """A free slot. In a pool it gets a size-biased piece of the unused share."""
    slot = free_slot(d, table)
    if is_pool(d, table):
        log_kept = math.log(1 - uniform(stream)) / table[0, SHARED]
        table[slot, SHARE] = max(-table[0, SHARE] * math.expm1(log_kept), 1e-200)
        table[0, SHARE] *= math.exp(log_kept)
    return slot


@inlined
def set_weights(pool: np.ndarray, field: int) -> None:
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
