"""Mixtures that gain or lose many rows gradually, with their labels updated along the way.

This is annealed importance sampling (Neal 2001) over the number of rows. Its weight estimates the
ratio of the marginal likelihoods at the two ends, which no formula gives.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._numerics.stream import Stream, stream_of
from skdirichlet.cluster._inference.mcmc.pool_shares import count_draws, draw_shares
from skdirichlet.cluster._inference.mcmc.reversible_jump import reversible_jump
from skdirichlet.cluster._inference.mcmc.rows import Rows, scan, sort_by_cluster
from skdirichlet.cluster._inference.mcmc.scratch import Scratch, make_scratch
from skdirichlet.cluster._inference.mcmc.sequential import absorb, split_or_merge
from skdirichlet.cluster._inference.mcmc.tuning import ALLOCATION, JUMP, SCAN, SHARES, choose_update
from skdirichlet.cluster._model.pool import count_fields, is_pool
from skdirichlet.cluster._model.records import Base


class Path(NamedTuple):
    """The mixture has `sizes[t]` rows while it is updated `repeats[t]` times."""

    sizes: np.ndarray
    repeats: np.ndarray


@lru_cache(maxsize=1024)
def annealing_path(start: int, stop: int, effort: int) -> Path:
    """A path that costs about `effort` row updates for each row moved.

    The path back is its mirror image. Strides are powers of two, which an interleaved order
    balances, and are at least about the root of the size, below which their rows would not cancel.
    """
    if start > stop:
        return Path(*(part[::-1].copy() for part in annealing_path(stop, start, effort)))
    sizes, repeats, size = [start], [0], start
    while True:
        stride = 1 << (int(max(4, size**0.5, 1.5 * size / effort)).bit_length() - 1)
        size += stride - (size - start) % stride
        if size >= stop:
            return Path(np.array([*sizes, stop]), np.array([*repeats, 0]))
        sizes.append(size)
        repeats.append(max(1, round(effort * stride / (size + 32))))


class Batch(NamedTuple):
    """Mixtures, each with a log weight. Mixture k draws on `members[ends[k]:ends[k + 1]]`."""

    tables: np.ndarray
    members: np.ndarray
    ends: np.ndarray
    log_weights: np.ndarray


@lean_kernel
def _anneal(
    base: Base, batch: Batch, rows: Rows, path: Path, scratch: Scratch, stream: Stream
) -> None:
    (tables, members, ends, log_weights), starts = batch, scratch.segments.rows
    for k in range(len(log_weights)):
        table, own = tables[k], members[ends[k] : ends[k + 1]]
        (first, last), pooled = count_fields(base.d, table), is_pool(base.d, table)
        for t in range(len(path.sizes) - 1):
            n, then = min(path.sizes[t], len(own)), min(path.sizes[t + 1], len(own))
            n_held = 0
            for field in range(first, last):
                n_held += int(table[0, field])
            has_others = n_held > n  # then only scans serve, since they need no other rows
            sort_by_cluster(rows, own[: n * (path.repeats[t] > 0)], scratch.order, starts)
            order = scratch.order if pooled else own
            for _ in range(path.repeats[t] if n else 0):
                kind = (
                    SCAN if has_others else choose_update(scratch.tuning, base, n, pooled, stream)
                )
                if kind == SHARES:
                    count_draws(base.d, table, stream)
                    draw_shares(table, stream)
                elif kind == JUMP:
                    reversible_jump(base, table, rows, order, scratch, stream)
                elif kind == ALLOCATION:
                    split_or_merge(base, table, rows, own[:n], scratch.picked, stream)
                else:
                    scan(base, table, rows, order, starts, scratch.block, stream)
            log_weights[k] += absorb(base, table, rows, own, (n, then), scratch.chances, stream)


def anneal(base: Base, batch: Batch, rows: Rows, path: Path, rng: np.random.Generator) -> None:
    """Take several mixtures along a path, and add to their log weights.

    A size past a mixture's members means all of them. Each update leaves invariant the posterior
    given the rows then in the mixture. With no rounding `steps` each is also reversible, so the
    path back undoes this one in distribution.
    """
    n_rows = min(len(batch.members), max(path.sizes[0], path.sizes[-1]))
    scratch = make_scratch(base.d, batch.tables.shape, n_rows)
    _anneal(base, batch, rows, path, scratch, stream_of(rng))
