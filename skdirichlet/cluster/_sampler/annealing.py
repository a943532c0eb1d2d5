"""Mixtures that gain or lose many rows gradually, with their labels updated along the way.

This is annealed importance sampling (Neal 2001) over the number of rows. Its weight estimates the
ratio of the marginal likelihoods at the two ends, which no formula gives.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import kernel
from skdirichlet.cluster._model.components import BLOCK, Base
from skdirichlet.cluster._sampler.reshaping import reshape
from skdirichlet.cluster._sampler.rows import Rows, scan
from skdirichlet.cluster._sampler.sequential import absorb, split_or_merge

_RESHAPE_SHARE, _SPLIT_MERGE_SHARE = 0.25, 0.25  # of the updates; the rest are scans
_LEAST_WEIGHT = 4.0  # a lighter component would too often be left empty by `reshape`


class Path(NamedTuple):
    """The mixture has `sizes[t]` rows while it is updated `repeats[t]` times."""

    sizes: np.ndarray
    repeats: np.ndarray


@lru_cache(maxsize=1024)
def plan(start: int, stop: int, effort: int) -> Path:
    """A path that costs about `effort` row updates for each row moved.

    The path back is its mirror image. Strides are powers of two, which an interleaved order
    balances, and are at least about the root of the size, below which their rows would not cancel.
    """
    if start > stop:
        return Path(*(part[::-1].copy() for part in plan(stop, start, effort)))
    sizes, repeats, size = [start], [0], start
    while True:
        stride = 1 << (int(max(4, size**0.5, 1.5 * size / effort)).bit_length() - 1)
        size += stride - (size - start) % stride
        if size >= stop:
            return Path(np.array([*sizes, stop]), np.array([*repeats, 0]))
        sizes.append(size)
        repeats.append(max(1, round(effort * stride / (size + 32))))


@kernel
def anneal(
    base: Base,
    tables: np.ndarray,
    rows: Rows,
    members: np.ndarray,
    ends: np.ndarray,
    path: Path,
    log_weights: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Take several mixtures along a path, and add to their log weights.

    Mixture k draws on `members[ends[k]:ends[k + 1]]`, and a size past that means all of them. Each
    update leaves invariant the posterior given the rows then in the mixture. With no rounding
    `steps` each is also reversible, so the path back undoes this one in law.
    """
    work = np.empty((base.d + 2 + tables.shape[1], BLOCK))
    moved = np.empty(min(len(members), path.sizes[0] + path.sizes[-1]), np.int64)
    for k in range(len(log_weights)):
        table, own = tables[k], members[ends[k] : ends[k + 1]]
        for t in range(len(path.sizes) - 1):
            n, then = min(path.sizes[t], len(own)), min(path.sizes[t + 1], len(own))
            for _ in range(path.repeats[t] if n else 0):
                kind = rng.random()
                if kind < _RESHAPE_SHARE and n >= 10 * _LEAST_WEIGHT:
                    reshape(base, table, rows, own[:n], _LEAST_WEIGHT, rng)
                elif kind > 1 - _SPLIT_MERGE_SHARE:
                    split_or_merge(base, table, rows, own[:n], moved, rng)
                else:
                    scan(base, table, rows, own[:n], work, rng)
            log_weights[k] += absorb(base, table, rows, own, n, then, rng)


def resize_mixture(
    base: Base,
    table: np.ndarray,
    rows: Rows,
    members: np.ndarray,
    path: Path,
    rng: np.random.Generator,
) -> float:
    """Take one mixture along a path, with its rows' values fixed. Returns the log weight."""
    log_weight, ends = np.zeros(1), np.array([0, len(members)])
    anneal(base, table[None], rows.fixed(), members, ends, path, log_weight, rng)
    return float(log_weight[0])
