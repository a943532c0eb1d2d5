"""One outcome's rows, as every group's weights on a few common nodes.

The line is cut into panels, each with the three nodes of Gauss's rule for the rows in it. A log
density is nearly quadratic across a panel, so a row shares itself among those nodes by Lagrange's
weights. All rows together then keep five moments in each panel, and each group keeps two.
"""

from __future__ import annotations

from bisect import bisect
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_ORDER = 3
# A panel's rows times its squared width. At about 700, a spike on a node would outweigh its prior.
_COARSENESS, _WIDEST = 120.0, 1.2
_TIED = 1e-6  # whitened values closer than this are one
_VECTOR = 16  # loops over the nodes are fastest at a multiple of this


class Nodes(NamedTuple):
    """`counts` is (group, node), and may be negative. `step` is the rounding cell's width."""

    values: np.ndarray
    counts: np.ndarray
    step: float


def _panels(values: np.ndarray) -> Iterator[slice]:
    """Stretches of sorted values, each as long as its limits allow."""
    start, distinct = 0, np.flatnonzero(np.append(np.diff(values) > _TIED, True)) + 1

    def roughness(stop: int) -> float:
        return (values[stop - 1] - values[start]) ** 2 * max(stop - start, _COARSENESS / _WIDEST**2)

    while start < len(values):
        first = bisect(distinct, start)
        last = max(bisect(distinct, _COARSENESS, first, key=roughness), first + _ORDER)
        stop = int(distinct[min(last, len(distinct)) - 1])
        yield slice(start, stop)
        start = stop


def _gauss_rule(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of some sorted values, and each value's weights on them, (node, value)."""
    level = np.append(0, np.cumsum(np.diff(values) > _TIED))
    if level[-1] < _ORDER:
        weights = (level == np.arange(level[-1] + 1)[:, None]).astype(float)
        return values[weights.argmax(axis=1)], weights
    centred = values - values.mean()
    basis = [np.full(len(values), len(values) ** -0.5)]
    for _ in range(_ORDER - 1):  # Stieltjes's orthonormal polynomials
        new = centred * basis[-1]
        for old in basis * 2:
            new = new - (new * old).sum() * old
        basis.append(new / np.sqrt((new**2).sum()))
    roots, vectors = np.linalg.eigh(np.einsum("an,n,bn->ab", basis, centred, basis))
    weights = np.einsum("ak,an->kn", vectors * vectors[0], basis) * len(values) ** 0.5
    return values.mean() + roots, weights


def make_nodes(values: np.ndarray, group: np.ndarray, step: float) -> Nodes:
    """The nodes of whitened residuals, whose rows are in these groups."""
    order, n_groups, places, counts = np.argsort(values), int(group.max()) + 1, [], []
    for panel in _panels(values[order]):
        nodes, weights = _gauss_rule(values[order[panel]])
        places += list(nodes)
        counts += [np.bincount(group[order[panel]], one, n_groups) for one in weights]
    spare = -len(places) % _VECTOR
    padded = np.pad(np.column_stack(counts), ((0, 0), (0, spare)))
    return Nodes(np.pad(places, (0, spare)), padded, step)
