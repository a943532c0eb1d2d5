"""The approximation by which partition moves score a group at any value, without touching its rows.

For a well observed group it is the quadratic approximation. A small one can be far from quadratic:
if all its outcomes are 0, its likelihood is flat to one side. Such a group gets a table of its
log-likelihood as its weighted mean of eta shifts, and only the rest stays quadratic.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined
from skdirichlet.regression._likelihood.quadratic import Quadratic, is_exact
from skdirichlet.regression._model.model import Model

WELL_OBSERVED = 8.0  # Fisher information on a group's intercept
_SPACING = 0.35
_N_POINTS = 64  # past the ends, a table goes on in a straight line
_CELLS = 2**15  # likelihood terms worked out at a time


class LoglikTables(NamedTuple):
    """The part of an approximation that does not change with the coefficients."""

    slot: np.ndarray  # each group's line of `table`, or -1
    table: np.ndarray
    origin: np.ndarray


class Approximation(NamedTuple):
    """Each group's `Sites` and `LoglikTables`.

    A table is read at `origin + (information[0].b - linear[0]) / (information[0, 0] spacing)`.
    """

    linear: np.ndarray
    information: np.ndarray
    slot: np.ndarray
    table: np.ndarray
    origin: np.ndarray
    terms: tuple[int, ...]  # its length is part of its type, so loops over the terms unroll


def no_tables(n_groups: int) -> LoglikTables:
    return LoglikTables(np.full(n_groups, -1), np.empty((0, _N_POINTS), np.float32), np.empty(0))


def tabulate_logliks(
    model: Model, quadratic: Quadratic, expansion: np.ndarray, parameters: np.ndarray
) -> LoglikTables:
    """The tables about the eta of the expansion that gave the quadratic."""
    weight, _, eta = expansion
    rows, information = model.rows, quadratic.information[:, 0, 0]
    weak = (information < WELL_OBSERVED) & (model.has_intercepts and not is_exact(model))
    if not weak.any():
        return no_tables(model.n_groups)
    sizes = np.diff(rows.starts)
    inside, starts = np.repeat(weak, sizes), np.cumsum(sizes[weak]) - sizes[weak]
    y, reference, middle = rows.y[inside], eta[inside], (_N_POINTS - 1) / 2
    table = np.empty((len(starts), _N_POINTS), np.float32)
    shifts, step = _SPACING * (np.arange(_N_POINTS) - middle), max(_CELLS // len(y), 1)
    for at in range(0, _N_POINTS, step):
        loglik = model.family.terms(y, reference + shifts[at : at + step, None], parameters)[0]
        loglik *= rows.weight[inside]
        table[:, at : at + step] = np.maximum(np.add.reduceat(loglik, starts, axis=1), -1e30).T
    gap = quadratic.linear[:, 0] - np.add.reduceat(weight * (eta - rows.offset), rows.starts[:-1])
    origin = middle + gap / (information * _SPACING)
    return LoglikTables(np.where(weak, np.cumsum(weak) - 1, -1), table, origin)


@inlined
def score_values(
    approximation: Approximation, g: int, values: np.ndarray, out: np.ndarray, count: int
) -> None:
    """About group g's log-likelihood, less a constant, at each of the first `count` values."""
    q, line = len(approximation.terms), approximation.slot[g]
    linear, information, table = (
        approximation.linear,
        approximation.information,
        approximation.table,
    )
    for k in range(count):
        total = 0.0
        for a in range(q):
            slope = linear[g, a] - 0.5 * information[g, a, a] * values[a, k]
            for b in range(a):
                slope -= information[g, a, b] * values[b, k]
            total += slope * values[a, k]
        out[k] = total
    if line < 0:
        return
    variance, origin = 1.0 / information[g, 0, 0], approximation.origin[g]
    for k in range(count):
        along = 0.0
        for a in range(q):
            along += information[g, 0, a] * values[a, k]
        point = origin + (along - linear[g, 0]) * variance / _SPACING
        below = np.int32(min(point, _N_POINTS - 2.0) if point > 0.0 else 0.0)
        left = table[np.uintp(line), np.uint32(below)]
        right = table[np.uintp(line), np.uint32(below + 1)]
        # The table takes the place of the quadratic along the intercept.
        out[k] += (
            left
            + (point - below) * (right - left)
            - along * variance * (linear[g, 0] - 0.5 * along)
        )
