"""One outcome's rows, as every group's weights on a few common nodes.

The line is cut into panels, each with the three nodes of Gauss's rule for the rows in it. A log
density is nearly quadratic across a panel, so a row shares itself among those nodes by Lagrange's
weights. All rows together then keep five moments in each panel, and each group keeps two.
"""

from __future__ import annotations

import math
from bisect import bisect
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import subroutine
from skdirichlet.cluster._model.components import discrete

_ORDER = 3
# A panel's rows times its squared width. At about 700, a spike on a node would outweigh its prior.
_COARSENESS, _WIDEST = 120.0, 1.2
_LEGENDRE = 0.6**0.5  # the outer nodes of Gauss's rule, in half widths
_REACH, _MOST_IN_REACH = 4.0, 32  # sds of an effect that the panels cover, and the panels for that
_TIED = 1e-6  # whitened values closer than this are one
_VECTOR = 16  # loops over the nodes are fastest at a multiple of this


class Movable(NamedTuple):
    """Under a random intercept, each group's rows as a few weighted points, in rising order.

    They are shared among the nodes afresh whenever the group's effect moves. The nodes are then
    those of Gauss and Legendre, in the panels between the `edges`.
    """

    edges: np.ndarray = np.empty(0)
    starts: np.ndarray = np.empty(0, np.int64)
    points: np.ndarray = np.empty(0)
    weights: np.ndarray = np.empty(0)
    means: np.ndarray = np.empty(0)  # by group
    sizes: np.ndarray = np.empty(0)


class Nodes(NamedTuple):
    """`counts` is (group, node), and may be negative. `step` is the rounding cell's width."""

    values: np.ndarray
    counts: np.ndarray
    by_node: np.ndarray  # the same, transposed
    step: float
    exposures: np.ndarray  # for counts
    log_constants: np.ndarray
    movable: Movable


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


def _padded(values: np.ndarray, counts: np.ndarray, step: float = 0.0) -> Nodes:
    spare = -len(values) % _VECTOR
    values, counts = (
        np.pad(values.astype(float), (0, spare)),
        np.pad(counts.astype(float), ((0, 0), (0, spare))),
    )
    return Nodes(values, counts, counts.T.copy(), step, np.empty(0), np.empty(0), Movable())


def _place(values: np.ndarray, group: np.ndarray, n_groups: int) -> tuple[np.ndarray, np.ndarray]:
    order, places, counts = np.argsort(values), [], []
    for panel in _panels(values[order]):
        nodes, weights = _gauss_rule(values[order[panel]])
        places += list(nodes)
        counts += [np.bincount(group[order[panel]], one, n_groups) for one in weights]
    return np.array(places), np.column_stack(counts)


def make_nodes(values: np.ndarray, group: np.ndarray, step: float) -> Nodes:
    """The nodes of whitened residuals, whose rows are in these groups."""
    return _padded(*_place(values, group, int(group.max()) + 1), step)


def category_nodes(counts: np.ndarray) -> Nodes:
    """One for each category, which is exact."""
    return _padded(np.arange(counts.shape[1]), counts)


def count_nodes(rows: np.ndarray, group: np.ndarray) -> Nodes:
    """For each count, nodes along the log exposure, in units of the count's own noise."""
    values: list[float] = []
    exposures, counts = np.empty(0), []
    for value in np.unique(rows[:, 0]):
        own, unit = rows[:, 0] == value, math.sqrt(1 + value)
        places, found = _place(unit * np.log(rows[own, 1]), group[own], int(group.max()) + 1)
        values, exposures = (
            values + [value] * len(places),
            np.append(exposures, np.exp(places / unit)),
        )
        counts.append(found)
    nodes = _padded(np.array(values), np.hstack(counts))
    padded = np.pad(exposures, (0, len(nodes.values) - len(values)), constant_values=1.0)
    constants = discrete.log_constant(np.column_stack([nodes.values, padded]))
    return nodes._replace(exposures=padded, log_constants=constants)


def _edges(sample: np.ndarray, values: np.ndarray, reach: float) -> np.ndarray:
    """Panels that suit rows like the `sample`, and hold all within `reach` of `values`."""
    widths, sample, values = (
        max(_WIDEST, reach / _MOST_IN_REACH) * 0.8 ** np.arange(40),
        np.sort(sample),
        np.sort(values),
    )
    edges = [values[0] - reach]
    while (edge := edges[-1]) < values[-1] + reach:
        at = np.searchsorted(values, edge)
        if 0 < at < len(values) and values[at - 1] + reach < edge < values[at] - 2 * reach:
            edges.append(values[at] - reach)  # one panel spans the gap to a wild value
            continue
        n_rows = np.searchsorted(sample, edge + widths) - np.searchsorted(sample, edge)
        edges.append(edge + widths[np.argmax(n_rows * widths**2 <= _COARSENESS)])
    return np.array(edges)


def movable_nodes(
    values: np.ndarray, group: np.ndarray, step: float, effects: np.ndarray, sd: float
) -> Nodes:
    """For residuals that still hold the effects. `effects` are a few draws of those."""
    sample = values - effects[np.arange(len(group)) % len(effects), group]
    edges, sizes = _edges(sample, values, _REACH * sd + _WIDEST), np.bincount(group)
    middles, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    places = middles[:, None] + halves[:, None] * _LEGENDRE * np.array([-1, 0, 1])
    # A last node, where no atom reaches, takes the rows that leave the panels.
    places = np.append(places, edges[-1] + 1e6 * (edges[-1] - edges[0]))

    # A group's rows in each panel become the two points of Gauss's rule.
    panel = np.searchsorted(edges, values - effects.mean(axis=0)[group])
    keys, cell, n = np.unique(
        group * (len(edges) + 1) + panel, return_inverse=True, return_counts=True
    )
    mean = np.bincount(cell, values) / n
    variance, third = (np.bincount(cell, (values - mean[cell]) ** power) / n for power in (2, 3))
    skew = third / (variance + _TIED**2)
    gap = np.sqrt(skew**2 + 4 * variance) + 1e-300
    points = mean[:, None] + np.column_stack([skew - gap, skew + gap]) / 2
    weights = n[:, None] * np.column_stack([gap + skew, gap - skew]) / (2 * gap[:, None])
    is_one = variance < _TIED**2
    points[is_one, 0], weights[is_one, 0], weights[is_one, 1] = mean[is_one], n[is_one], 0.0
    kept, owner = weights > 0, np.repeat(keys // (len(edges) + 1), 2).reshape(-1, 2)
    starts = np.searchsorted(owner[kept], np.arange(len(sizes) + 1))
    means = np.bincount(group, values) / sizes
    movable = Movable(edges, starts, points[kept], weights[kept], means, sizes.astype(float))
    return _padded(places, np.zeros((len(sizes), places.size)), step)._replace(movable=movable)


@subroutine
def place_group(movable: Movable, group: int, effect: float, counts: np.ndarray) -> None:
    """Fill `counts` with a group's weights on the nodes, under that effect."""
    edges, starts, points, weights, _, _ = movable
    for node in range(len(counts)):
        counts[node] = 0.0
    panel, last = 0, len(edges) - 2
    for at in range(starts[group], starts[group + 1]):
        value = points[at] - effect
        while panel < last and value > edges[panel + 1]:
            panel += 1
        t = (2 * value - edges[panel] - edges[panel + 1]) / (edges[panel + 1] - edges[panel])
        if abs(t) > 1 + 1e-9:
            counts[3 * last + 3] += weights[at]
            continue
        t /= _LEGENDRE
        counts[3 * panel] += weights[at] * t * (t - 1) / 2
        counts[3 * panel + 1] += weights[at] * (1 - t * t)
        counts[3 * panel + 2] += weights[at] * t * (t + 1) / 2
