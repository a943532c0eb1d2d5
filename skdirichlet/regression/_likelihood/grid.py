"""Each group's likelihood as a sum of narrow normal bumps, on an even lattice of its effect.

Under any mixture of normals, a group then has a marginal likelihood in closed form, and its effect
can be drawn directly. Groups with the same rows are one pattern, and share the work.

An effect is measured here with the rows' mean fixed part added, its *level*, so that trading the
intercept against the effects changes nothing.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._numerics.vector_math import exp, greater, log
from skdirichlet.regression._model.rows import (
    Likelihood,
    Rows,
    RowTerms,
    blank_terms,
    evaluate_rows,
)

BUMP = 0.8  # its sd, in spacings: the sum ripples by 7e-6
_MOST_NODES, _MOST_CELLS = 2048, 5e7
_REACH = 7.0  # sds, past which a normal has no mass to speak of
_N_SLOTS = 256
_N_NEAR = 12  # the bumps that reach a point
_BELL = np.exp(-0.5 * ((np.arange(_N_NEAR) - _N_NEAR // 2 + 1) / BUMP) ** 2)


class Patterns(NamedTuple):
    of_group: np.ndarray
    first: np.ndarray  # a group of each
    counts: np.ndarray
    slots: np.ndarray  # by row: a number that it shares with the same rows, if they are many; or -1


def find_patterns(rows: Rows) -> Patterns:
    """By a 64-bit hash of each group's rows, whatever their order."""
    keys = np.zeros(len(rows.y), np.uint64)
    for column in (rows.y, rows.weight, rows.offset, *rows.x):
        keys += np.ascontiguousarray(column, float).view(np.uint64)
        for _ in range(2):
            keys ^= keys >> np.uint64(31)
            keys *= np.uint64(0x9E3779B97F4A7C15)
    keys ^= keys >> np.uint64(31)
    _, kinds, repeats = np.unique(keys, return_inverse=True, return_counts=True)
    ranks = np.argsort(np.argsort(-repeats, kind="stable"))
    slots = np.where((ranks < _N_SLOTS) & (repeats > 1), ranks, -1)[kinds]
    totals = np.add.reduceat(keys, rows.starts[:-1])
    _, first, of_group, counts = np.unique(totals, True, True, True)
    return Patterns(of_group, first, counts.astype(float), slots)


class Lattice(NamedTuple):
    """Node m is at `(first + m) * spacing`."""

    first: int
    spacing: float
    heights: np.ndarray  # (pattern, node): of the bumps, over the pattern's highest
    log_tops: np.ndarray  # by pattern


class Mixing(NamedTuple):
    """A distribution of the effects."""

    weights: np.ndarray
    centres: np.ndarray
    sd: float  # of the deviations


def span_of(mixing: Mixing, spacing: float) -> tuple[float, float]:
    """The ends of a lattice that holds all its mass."""
    reach = _REACH * math.hypot(mixing.sd, BUMP * spacing)
    return mixing.centres.min() - reach, mixing.centres.max() + reach


def is_affordable(patterns: Patterns, span: tuple[float, float], spacing: float) -> bool:
    """Whether such a lattice is small enough to tabulate. NaN is not."""
    return (span[1] - span[0]) / spacing < min(_MOST_NODES, _MOST_CELLS / len(patterns.first))


def tabulate_bumps(
    rows: Rows,
    likelihood: Likelihood,
    centred: np.ndarray,
    patterns: Patterns,
    span: tuple[float, float],
    spacing: float,
) -> Lattice:
    """`centred` is each row's fixed part, less the level."""
    first = math.floor(span[0] / spacing) - _N_NEAR // 2
    count = math.ceil(span[1] / spacing) + _N_NEAR // 2 + 1 - first
    count += -(count + 2) % 8
    n_patterns = len(patterns.first)
    lattice = Lattice(first, spacing, np.empty((n_patterns, count)), np.empty(n_patterns))
    lines, work = np.empty((3 + _N_SLOTS, count + 2)), blank_terms(count + 2)
    _fill_heights(rows, likelihood, centred, patterns, lattice, lines, work)
    return lattice


@lean_kernel
def _fill_heights(
    rows: Rows,
    likelihood: Likelihood,
    centred: np.ndarray,
    patterns: Patterns,
    lattice: Lattice,
    lines: np.ndarray,
    work: RowTerms,
) -> None:
    """The heights are sharpened by as much as the bumps will blur them.

    `lines` is scratch: one for each slot, which is NaN until it is filled, and three more.
    """
    outcomes, loglik, count, groups = lines[-3], lines[-2], lines.shape[1], patterns.first
    for slot in range(_N_SLOTS):
        lines[slot, 0] = math.nan
    for at in range(len(groups)):
        for m in range(count):
            loglik[m] = 0.0
        for i in range(rows.starts[groups[at]], rows.starts[groups[at] + 1]):
            y, weight, line = rows.y[i], rows.weight[i], lines[patterns.slots[i]]
            if patterns.slots[i] < 0 or math.isnan(line[0]):
                start = centred[i] + (lattice.first - 1) * lattice.spacing
                for m in range(count):
                    outcomes[m], work.eta[m] = y, start + np.int32(m) * lattice.spacing
                evaluate_rows(likelihood, outcomes, count, work)
                for m in range(count):
                    line[m] = weight * greater(work.loglik[m], -1e30)
            for m in range(count):
                loglik[m] += line[m]
        heights, top = lattice.heights[at], -math.inf
        for m in range(count - 2):
            slope = 0.5 * (loglik[m + 2] - loglik[m])
            bend = loglik[m + 2] - 2.0 * loglik[m + 1] + loglik[m]
            heights[m] = loglik[m + 1] - 0.5 * BUMP**2 * (slope * slope + bend)
            top = greater(top, heights[m])
        for m in range(count - 2):
            heights[m] = exp(greater(heights[m] - top, -300.0))
        lattice.log_tops[at] = top


@lean_kernel
def loglik_at(
    lattice: Lattice, patterns: np.ndarray, effects: np.ndarray, lines: np.ndarray
) -> float:
    """The log of the bumps' sum at each group's effect, totalled. NaN if one is off the lattice.

    It leaves out a factor for each pattern. The bumps about a point are the powers of one ratio,
    times constants. `lines` is scratch, two for each group.
    """
    (gaps, ratios), heights, half = (lines[0], lines[1]), lattice.heights, _N_NEAR // 2
    count, total = len(effects), 0.0
    for g in range(count):
        place = effects[g] / lattice.spacing
        gaps[g] = place - np.floor(place)
        ratios[g] = exp(gaps[g] / BUMP**2)
    for g in range(count):
        below = effects[g] / lattice.spacing - gaps[g] - lattice.first + 0.5
        if not half <= below < heights.shape[1] - half:
            return math.nan
        line, low, ratio, value = np.uintp(patterns[g]), np.uintp(below - half + 1), ratios[g], 0.0
        for m in range(_N_NEAR - 1, -1, -1):
            value = value * ratio + heights[line, low + np.uintp(m)] * _BELL[m]
        ratios[g] = value
    for g in range(count):
        total += log(ratios[g]) - gaps[g] * (half - 1 + 0.5 * gaps[g]) / BUMP**2
    return total


def node_masses(lattice: Lattice, mixing: Mixing) -> np.ndarray:
    """(node, atom): each bump's integral under each weighted normal."""
    weights, centres, sd = mixing
    nodes = (lattice.first + np.arange(lattice.heights.shape[1])) * lattice.spacing
    variance = sd**2 + (BUMP * lattice.spacing) ** 2
    exponents = np.maximum((nodes[:, None] - centres) ** 2 / (-2 * variance), -300.0)
    return np.exp(exponents) * (weights * lattice.spacing / math.sqrt(2 * math.pi * variance))


def log_marginals(lattice: Lattice, masses: np.ndarray) -> np.ndarray:
    """Each pattern's, under the distribution that gives these `node_masses`."""
    return lattice.log_tops + np.log(np.einsum("pm,m->p", lattice.heights, masses.sum(axis=1)))
