"""A few weighted nodes that approximate many rows of one outcome.

The rows are binned, and each bin becomes the two nodes of Gauss's rule, which keep its count and
its first three moments. A mixture's log density is nearly cubic across a bin, so the nodes'
likelihood is close to the rows'. It only ever shapes proposals.
"""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import inlined, subroutine
from skdirichlet.cluster._inference.mcmc.scratch import Bins
from skdirichlet.cluster._inference.mcmc.tuning import Tuning


@inlined
def _bin_rows(cells: np.ndarray, values: np.ndarray, members: np.ndarray) -> tuple[float, float]:
    """Fill the cells, in units of their width from the lowest value. Returns that and the width."""
    low, high = math.inf, -math.inf
    for row in members:
        value = values[row, 0]
        low, high = value if value < low else low, value if value > high else high
    width = max(high - low, 1e-100) / (len(cells) - 0.5)
    for cell in range(len(cells)):
        for power in range(4):
            cells[cell, power] = 0.0
    for row in members:
        x = (values[row, 0] - low) / width
        cell = min(max(int(x), 0), len(cells) - 1)
        cells[cell, 0] += 1.0
        cells[cell, 1] += x
        cells[cell, 2] += x * x
        cells[cell, 3] += x * x * x
    return low, width


@subroutine
def place_nodes(
    bins: Bins, tuning: Tuning, values: np.ndarray, members: np.ndarray, at: int
) -> int:
    """Write the members' nodes from place `at` on, and return the place after them.

    There are as many nodes as rows only if the nodes are the rows.
    """
    nodes, repeats, n = bins.nodes, bins.repeats, len(members)
    if len(nodes) > 1 or n < max(tuning.rows_to_bin, 3):
        for i in range(n):
            repeats[at + i] = 1.0
            for a in range(len(nodes)):
                nodes[a, at + i] = values[members[i], a]
        return at + n
    cells = bins.cells[: (n - 1) // 2]
    low, width = _bin_rows(cells, values, members)
    mean = square = 0.0
    for cell in range(len(cells)):
        mean, square = mean + cells[cell, 1] / n, square + cells[cell, 2] / n
    # The default prior keeps the variance of a component of m rows above about 1 / m of theirs.
    most = tuning.coarseness * max(square - mean * mean, 0.0)
    count = first = second = third = 0.0
    start = 0
    for cell in range(len(cells)):
        start = start if count else cell
        count, first = count + cells[cell, 0], first + cells[cell, 1]
        second, third = second + cells[cell, 2], third + cells[cell, 3]
        last = cell == len(cells) - 1
        if count and (last or (count + cells[cell + 1, 0]) * (cell + 2 - start) ** 2 > most):
            centre = first / count
            variance = second / count - centre * centre
            nodes[0, at], repeats[at] = low + width * centre, count
            if count > 1 and variance > 1e-4:
                skew = (third / count - centre**3) / variance - 3 * centre
                gap = math.sqrt(skew * skew + 4 * variance)
                nodes[0, at + 1] = nodes[0, at] + width * (skew + gap) / 2
                nodes[0, at] += width * (skew - gap) / 2
                repeats[at + 1] = count * (gap - skew) / (2 * gap)
                repeats[at] -= repeats[at + 1]
                at += 1
            at += 1
            count = first = second = third = 0.0
    return at
