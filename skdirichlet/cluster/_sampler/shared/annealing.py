"""Pools that gain or lose many rows gradually, with their labels updated along the way."""

from __future__ import annotations

import numpy as np

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._numerics.stream import Stream, stream_of, uniform
from skdirichlet.cluster._model.components import Base
from skdirichlet.cluster._model.pool import cluster_counts, count_fields
from skdirichlet.cluster._sampler.annealing import Batch, Path
from skdirichlet.cluster._sampler.rows import Rows
from skdirichlet.cluster._sampler.scratch import Scratch, make_scratch
from skdirichlet.cluster._sampler.sequential import split_or_merge
from skdirichlet.cluster._sampler.shared.reversible_jump import Segments, reversible_jump_pool
from skdirichlet.cluster._sampler.shared.rows import (
    Seating,
    absorb_pooled,
    count_draws,
    draw_shares,
    scan_pool,
    sort_by_cluster,
)
from skdirichlet.cluster._sampler.tuning import ALLOCATION, JUMP, SCAN, choose_update

_SHARES_SHARE = 0.2  # of the updates


@lean_kernel
def _anneal_pools(
    base: Base,
    batch: Batch,
    rows: Rows,
    path: Path,
    work: tuple[Seating, Scratch, Segments],
    stream: Stream,
) -> None:
    (pools, members, ends, log_weights), (seating, scratch, segments) = batch, work
    cluster, chances = seating.cluster, scratch.chances
    for k in range(len(log_weights)):
        pool, own = pools[k], members[ends[k] : ends[k + 1]]
        first, last = count_fields(base.d, pool)
        for t in range(len(path.sizes) - 1):
            n, then, others = path.sizes[t], path.sizes[t + 1], -path.sizes[t]
            for field in range(first, last):
                others += int(pool[0, field])
            if n and path.repeats[t]:
                sort_by_cluster(seating, own[:n])
            for _ in range(path.repeats[t] if n else 0):
                kind = SCAN if others else choose_update(scratch.tuning, base.d, n, stream)
                if not others and uniform(stream) < _SHARES_SHARE:
                    count_draws(base.d, pool, stream)
                    draw_shares(pool, stream)
                elif kind == JUMP:
                    reversible_jump_pool(base, pool, rows, seating, scratch, segments, stream)
                elif kind == ALLOCATION:
                    split_or_merge(base, pool, rows, cluster, own[:n], scratch.picked, stream)
                else:
                    scan_pool(base, pool, rows, seating, scratch.block, stream)
            span = n, then
            log_weights[k] += absorb_pooled(base, pool, rows, cluster, own, span, chances, stream)


def anneal_pools(
    base: Base, batch: Batch, rows: Rows, cluster: np.ndarray, path: Path, rng: np.random.Generator
) -> None:
    """`anneal`, for pools and rows that each belong to a `cluster`.

    A pool that holds other rows besides the members gets scans alone, which need no others.
    """
    n_rows, n_clusters = (
        max(path.sizes[0], path.sizes[-1]),
        cluster_counts(base.d, batch.tables).shape[2],
    )
    ends, row_ends, node_ends = np.empty((3, n_clusters + 1), np.int64)
    work = (
        Seating(cluster, np.empty(n_rows, np.int64), ends),
        make_scratch(base.d, batch.tables.shape, n_rows, n_clusters),
        Segments(row_ends, node_ends, np.empty(n_clusters), np.empty(n_clusters)),
    )
    _anneal_pools(base, batch, rows, path, work, stream_of(rng))
