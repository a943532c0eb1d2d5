"""The densities of a table's records at many points, a block at a time so that loops vectorise."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, lean_kernel, subroutine
from skdirichlet._numerics.stream import Stream, uniform
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.cluster._model.components import log_density_at
from skdirichlet.cluster._model.records import END, MASS, WEIGHT

BLOCK = 128  # rows whose densities are computed together, within the fastest cache
_PER_CALL = 100_000_000  # rows times records times their width: under a second, to hear Ctrl-C


class Points(NamedTuple):
    """Some points, with room for what is worked out at each."""

    values: np.ndarray  # (outcome, point)
    density: np.ndarray  # (slot, point)
    peak: np.ndarray  # a log density that the others are taken relative to
    total: np.ndarray  # the mixture's density, over exp(peak)
    chosen: np.ndarray  # a slot, as a float
    coordinate: np.ndarray  # one entry of R y - c
    previous: np.ndarray  # by outcome: one row's value, before a move


def make_points(d: int, n_slots: int, size: int = BLOCK) -> Points:
    """Room for `size` points."""
    peak, total, chosen, coordinate = np.empty((4, size))
    values, density = np.empty((d, size)), np.empty((n_slots, size))
    return Points(values, density, peak, total, chosen, coordinate, np.empty(d))


@inlined
def load_rows(block: Points, values: np.ndarray, members: np.ndarray) -> int:
    """Copy in the first of the `members` that fit, and return their number."""
    size = min(len(block.peak), len(members))
    for a in range(values.shape[1]):
        for i in range(size):
            block.values[a, i] = values[members[i], a]
    return size


@subroutine
def evaluate_records(table: np.ndarray, points: Points, size: int) -> None:
    """Set `peak` and `total` under the weights `MASS`. `density` gets the running totals."""
    end, density, peak, total = int(table[0, END]), points.density, points.peak, points.total
    for i in range(size):
        peak[i], total[i] = -1e300, 0.0
    for slot in range(end):
        if table[slot, MASS] > 0:
            log_density_at(table, slot, points.values, points.coordinate, density[slot, :size])
            for i in range(size):
                term, old = density[slot, i], peak[i]
                peak[i] = term if term > old else old
    for slot in range(end):
        weight = table[slot, MASS]
        if weight > 0:
            for i in range(size):
                total[i] += weight * exp(density[slot, i] - peak[i])
        for i in range(size):
            density[slot, i] = total[i]


@inlined
def log_total(points: Points, size: int) -> float:
    """After `evaluate_records`, the sum of the mixture's log densities."""
    result = 0.0
    for i in range(size):
        result += points.peak[i] + log(points.total[i])
    return result


@subroutine
def choose_records(table: np.ndarray, points: Points, size: int, stream: Stream) -> None:
    """After `evaluate_records`, draw a slot for each point into `chosen`. This uses up `total`."""
    density, mark, chosen = points.density, points.total, points.chosen
    for i in range(size):
        mark[i], chosen[i] = (1 - uniform(stream)) * mark[i], 0.0
    for slot in range(int(table[0, END]) - 1):
        for i in range(size):
            chosen[i] += 1.0 if density[slot, i] < mark[i] else 0.0


@lean_kernel
def _log_mixture(table: np.ndarray, values: np.ndarray, block: Points, result: np.ndarray) -> None:
    peak, total, density = block.peak, block.total, block.density[0]
    for start in range(0, len(values), BLOCK):
        size = min(BLOCK, len(values) - start)
        for i in range(size):
            peak[i], total[i] = -1e300, 0.0
            for a in range(values.shape[1]):
                block.values[a, i] = values[start + i, a]
        for slot in range(len(table)):
            if table[slot, WEIGHT] > 0:
                log_density_at(table, slot, block.values, block.coordinate, density[:size])
                log_weight = math.log(table[slot, WEIGHT])
                for i in range(size):
                    term, old = density[i] + log_weight, peak[i]
                    ratio = exp(-abs(term - old))
                    total[i] = total[i] * ratio + 1 if term > old else total[i] + ratio
                    peak[i] = term if term > old else old
        for i in range(size):
            result[start + i] = peak[i] + math.log(total[i])


def log_mixture(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    """At each row, the log of the sum over all records of `WEIGHT` times the density."""
    result, step = np.empty(len(values)), max(BLOCK, _PER_CALL // table.size)
    block = make_points(values.shape[1], 1)
    for at in range(0, len(values), step):
        _log_mixture(table, values[at : at + step], block, result[at : at + step])
    return result
