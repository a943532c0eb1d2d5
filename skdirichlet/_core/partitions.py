"""What a posterior sample of partitions gives: one summary partition, and pairwise probabilities.

The summary minimises the posterior expected variation of information (Wade and Ghahramani 2018).
With f(m) = m log m, n times that loss is, up to a constant,

    sum_c f(size of c) - 2 * mean over draws of sum_{c, b} f(units in both c and b),

where c runs over the summary's clusters and b over a draw's. The search keeps those overlaps as
sparse lists, so that no step looks at pairs of units.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from skdirichlet._numerics.compile import kernel

_MOST_DRAWS, _FEWEST_DRAWS = 800, 24  # the expected loss needs far fewer draws than a fit has
_CELLS = 2_000_000  # draws times units that the search looks at, unless that leaves too few draws
_VISITS = 500_000  # starts from a draw, times draws, times units; there is always one
_MOST_STARTS = 8  # these two bound the time of a search that finds only a local optimum anyway
_MOST_SWEEPS = 12
_MERGEABLE = 64  # only the largest clusters are tried as pairs
_STRETCH = 250_000  # cells in one compiled call, after which Ctrl-C is heard
_DENSE = 30  # from one unit in so many, a cluster's pairs are quicker by a dense product
_GAIN = 1e-9  # a smaller gain is rounding error


class _Overlaps(NamedTuple):
    """For each block (a cluster of one draw), the summary's clusters that it meets, and how often.

    `block` is (unit, draw). Block b owns `length[b]` entries from `first[b]` on.
    """

    block: np.ndarray
    first: np.ndarray
    length: np.ndarray
    cluster: np.ndarray
    shared: np.ndarray


@kernel
def _shift(overlaps: _Overlaps, labels: np.ndarray, start: int, stop: int, change: int) -> None:
    """Add units to the overlaps (`change` is 1), or take them out (-1)."""
    block, first, length, cluster, count = overlaps
    for unit in range(start, stop):
        label = labels[unit]
        for draw in range(block.shape[1]):
            b = block[unit, draw]
            at, end = first[b], first[b] + length[b]
            while at < end and cluster[at] != label:
                at += 1
            if at == end:
                cluster[at], count[at] = label, 0
                length[b] += 1
            count[at] += change
            if count[at] == 0:
                cluster[at], count[at] = cluster[end - 1], count[end - 1]
                length[b] -= 1


@kernel
def _reassign(
    overlaps: _Overlaps,
    labels: np.ndarray,
    sizes: np.ndarray,
    rise: np.ndarray,
    shared: np.ndarray,
    met: np.ndarray,
    start: int,
    stop: int,
) -> int:
    """Move each unit to its best cluster, or a new one, and count the moves.

    `rise[m]` is f(m + 1) - f(m). `shared` (all zero) and `met` are scratch space.
    """
    block, first, length, cluster, count = overlaps
    n_draws, moves, vacant = block.shape[1], 0, 0
    for unit in range(start, stop):
        own, n_met = labels[unit], 0
        for draw in range(n_draws):
            b = block[unit, draw]
            for at in range(first[b], first[b] + length[b]):
                c = cluster[at]
                others = count[at] - (c == own)
                if shared[c] == 0.0 and others > 0:
                    met[n_met] = c
                    n_met += 1
                shared[c] += rise[others]
        least, best = rise[sizes[own] - 1] - 2 * shared[own] / n_draws - _GAIN, own
        if least > 0.0:
            while sizes[vacant] > 0:
                vacant = (vacant + 1) % len(sizes)
            least, best = 0.0, vacant
        for at in range(n_met):
            c = met[at]
            cost = rise[sizes[c]] - 2 * shared[c] / n_draws
            shared[c] = 0.0
            if c != own and cost < least:
                least, best = cost, c
        if best != own:
            for change in (-1, 1):
                _shift(overlaps, labels, unit, unit + 1, change)
                sizes[labels[unit]] += change
                labels[unit] = best
            moves += 1
    return moves


@kernel
def _agreement(overlaps: _Overlaps, f: np.ndarray, rank: np.ndarray, gain: np.ndarray) -> float:
    """The sum of f over all overlaps. `gain` gets its rise if two clusters, by rank, merged."""
    _, first, length, cluster, count = overlaps
    total = 0.0
    for b in range(len(first)):
        for at in range(first[b], first[b] + length[b]):
            one, m = rank[cluster[at]], count[at]
            total += f[m]
            if one < len(gain):
                for before in range(first[b], at):
                    other, k = rank[cluster[before]], count[before]
                    if other < len(gain):
                        gain[one, other] += f[m + k] - f[m] - f[k]
    return total


def _number_blocks(labels: np.ndarray) -> np.ndarray:
    """Labels (draw, unit) renumbered from 0, so that no two draws share one."""
    n_draws, n_units = labels.shape
    if labels.max() >= 2 * n_units:
        labels = np.array([np.unique(row, return_inverse=True)[1] for row in labels])
    keys = labels.astype(np.int64) + (int(labels.max()) + 1) * np.arange(n_draws)[:, None]
    return (np.cumsum(np.bincount(keys.ravel()) > 0, dtype=np.int32) - 1)[keys]


def _descend(overlaps: _Overlaps, labels: np.ndarray) -> tuple[float, np.ndarray]:
    """Move single units and merge pairs of clusters while that helps. Returns the loss too."""
    n_units, n_draws = overlaps.block.shape
    f = special.xlogy(np.arange(n_units + 2.0), np.arange(n_units + 2.0))
    scratch = (np.diff(f), np.zeros(n_units + 1), np.zeros(n_units + 1, np.int64))
    step = max(1, _STRETCH // n_draws)
    stretches = [(at, min(at + step, n_units)) for at in range(0, n_units, step)]
    while True:
        overlaps.length[:] = 0
        for start, stop in stretches:
            _shift(overlaps, labels, start, stop, 1)
        sizes = np.bincount(labels, minlength=n_units + 1)
        for _ in range(_MOST_SWEEPS):
            moves = sum(_reassign(overlaps, labels, sizes, *scratch, *s) for s in stretches)
            if moves <= n_units // 2000:
                break
        order = np.argsort(-sizes, kind="stable")
        large = sizes[order[: min(_MERGEABLE, np.count_nonzero(sizes))]]
        gain = np.zeros((len(large), len(large)))
        loss = f[sizes].sum() - 2 * _agreement(overlaps, f, np.argsort(order), gain) / n_draws
        joined = f[np.minimum(large[:, None] + large, n_units)] - f[large][:, None] - f[large]
        change = np.triu(joined - 2 * (gain + gain.T) / n_draws, 1)
        if change.min() > -_GAIN * n_units:
            return loss, labels
        while change.min() <= -_GAIN * n_units:  # merges of disjoint pairs add up
            pair = list(np.unravel_index(change.argmin(), change.shape))
            labels[labels == order[pair[1]]] = order[pair[0]]
            change[pair, :] = change[:, pair] = 0.0


def largest_first(labels: np.ndarray) -> np.ndarray:
    """The same partition, numbered from 0 by falling size. Ties go to the earlier unit."""
    _, first, codes, sizes = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    return np.argsort(np.lexsort((first, -sizes)))[codes]


def summary_partition(labels: np.ndarray) -> np.ndarray:
    """The partition of least expected variation of information from the draws (draw, unit).

    It is the best of local searches from one cluster and from several draws, on evenly thinned
    draws. The result runs from 0, largest cluster first.
    """
    n_draws, n_units = labels.shape
    n_used = min(n_draws, _MOST_DRAWS, max(_FEWEST_DRAWS, _CELLS // n_units))
    block = _number_blocks(labels[np.linspace(0, n_draws - 1, n_used).round().astype(int)])
    sizes = np.bincount(block.ravel())
    overlaps = _Overlaps(
        np.ascontiguousarray(block.T),
        np.cumsum(sizes) - sizes,
        np.zeros(len(sizes), np.int32),
        np.zeros(block.size, np.int32),
        np.zeros(block.size, np.int32),
    )
    n_starts = min(max(1, _VISITS // block.size), _MOST_STARTS, n_used)
    drawn = block[np.linspace(0, n_used - 1, n_starts).round().astype(int)].astype(np.int64)
    starts = [np.zeros(n_units, np.int64), *(drawn - drawn.min(axis=1, keepdims=True))]
    _, best = min((_descend(overlaps, start) for start in starts), key=lambda found: found[0])
    return largest_first(best)


def co_clustering(labels: np.ndarray) -> np.ndarray:
    """The share of the draws (draw, unit) in which each two units are in one cluster."""
    n_draws, n_units = labels.shape
    together = np.zeros((n_units, n_units))
    step = max(1, _CELLS // n_units)
    for at in range(0, n_draws, step):
        block = _number_blocks(labels[at : at + step])
        units = np.tile(np.arange(n_units), len(block))
        members = sparse.csr_array((np.ones(block.size, np.float32), (block.ravel(), units)))
        large = np.diff(members.indptr) * _DENSE >= n_units
        small, wide = members[np.flatnonzero(~large)], members[np.flatnonzero(large)]
        of_units, stripes = small.T.tocsr(), [slice(u, u + step) for u in range(0, n_units, step)]
        for stripe in stripes:  # so that no second matrix of all the pairs is made
            together[stripe] += (of_units[stripe] @ small).toarray()
        for row in range(0, wide.shape[0], 4 * step):
            dense = wide[row : row + 4 * step].toarray()
            for stripe in stripes:  # sums of ones are exact in any order
                together[stripe] += dense[:, stripe].T @ dense
    together /= n_draws
    return together
