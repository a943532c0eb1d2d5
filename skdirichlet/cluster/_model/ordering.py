"""Orders of rows in which every stretch represents the whole.

Rows added in such an order pull a mixture's posterior in directions that cancel, so importance
weights vary far less than in a random order. No order changes what is being estimated.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np


def spatial_order(points: np.ndarray) -> np.ndarray:
    """The points in an order that keeps neighbours close: sorted, or along a k-d tree."""
    n, d = points.shape
    order = np.arange(n)
    for level in range(1 if d == 1 else n.bit_length()):
        node = (np.arange(n) << level) // n
        order = order[np.lexsort((points[order, level % d], node))]
    return order


@lru_cache(maxsize=16)
def _bit_reversal(n_bits: int) -> np.ndarray:
    if n_bits == 0:
        return np.zeros(1, np.int64)
    return np.concatenate([2 * _bit_reversal(n_bits - 1), 2 * _bit_reversal(n_bits - 1) + 1])


@lru_cache(maxsize=32)
def interleaved(n: int) -> np.ndarray:
    """0, ..., n - 1 in the order of van der Corput's sequence: halves, quarters, and so on."""
    points = _bit_reversal(max(int(n) - 1, 0).bit_length())
    taken = np.zeros(len(points), np.int64)
    taken[points[:n]] = 1
    return (np.cumsum(taken) - 1)[points[:n]]


def stratified(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rows that come in a spatial order, interleaved from a random start."""
    return rows[(interleaved(len(rows)) + int(rng.random() * len(rows))) % len(rows)]


def side_by_side(rows: np.ndarray, cluster: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rows in a spatial order, `stratified` within each row's cluster; all keep the same pace."""
    parts = [stratified(rows[cluster[rows] == one], rng) for one in np.unique(cluster[rows])]
    progress = np.concatenate([(np.arange(len(part)) + 0.5) / len(part) for part in parts])
    return np.concatenate(parts)[np.argsort(progress, kind="stable")]
