"""Draw each group's atom and deviation under the lattice."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import as_index, inlined, kernel, lean_kernel
from skdirichlet._numerics.vector_math import exp, greater
from skdirichlet.regression._likelihood.grid import BUMP, Lattice, Mixing, loglik_at


class Allocations(NamedTuple):
    labels: np.ndarray
    within: np.ndarray
    effects: np.ndarray
    log_ratio: float  # the lattice's log-likelihood at the former effects, less that at these


def sample_allocations(
    lattice: Lattice,
    mixing: Mixing,
    masses: np.ndarray,
    patterns: np.ndarray,
    former: np.ndarray,
    rng: np.random.Generator,
) -> Allocations:
    """For groups of these `patterns`, given the distribution's `node_masses`."""
    count = len(patterns)
    noise = rng.standard_normal(count) if mixing.sd else np.zeros(count)
    allocations = Allocations(np.empty(count, np.intp), noise, former, 0.0)
    running = np.empty(lattice.heights.shape), masses.cumsum(axis=1)
    return allocations._replace(
        log_ratio=_allocate(lattice, mixing, running, patterns, allocations, rng.random((2, count)))
    )


@kernel
def running_odds(levels: np.ndarray, mixing: Mixing) -> np.ndarray:
    """(atom, held group): the running sum of the weighted densities, but for their constant."""
    out, total = np.empty((len(mixing.weights), len(levels))), np.zeros(len(levels))
    for k in range(len(out)):
        height, centre = mixing.weights[k] / mixing.sd, mixing.centres[k]
        for g in range(len(levels)):
            total[g] += height * exp(
                greater(-0.5 * ((levels[g] - centre) / mixing.sd) ** 2, -300.0)
            )
            out[k, g] = total[g]
    return out


@inlined
def _pick(running: np.ndarray, line: int, uniform: float) -> int:
    """An entry by its weight, given their running sums. It bisects without a branch."""
    chosen, left = np.uintp(0), np.uintp(running.shape[1])
    target, one = uniform * running[line, left - np.uintp(1)], np.uintp(1)
    while left > one:
        half = left >> one
        chosen += half * np.uintp(running[line, chosen + half - one] <= target)
        left -= half
    return as_index(chosen)


@lean_kernel
def _allocate(
    lattice: Lattice,
    mixing: Mixing,
    running: tuple[np.ndarray, np.ndarray],
    patterns: np.ndarray,
    allocations: Allocations,
    uniforms: np.ndarray,
) -> float:
    """First a bump, by its share of the group's marginal likelihood; then the rest, given that.

    On entry the deviations are standard normal, and the effects are the former ones.
    """
    (by_node, by_atom), (labels, within, effects, _) = running, allocations
    for at in range(len(by_node)):
        total = 0.0
        for m in range(by_node.shape[1]):
            total += lattice.heights[at, m] * by_atom[m, -1]
            by_node[at, m] = total
    for g in range(len(patterns)):
        labels[g] = _pick(by_node, patterns[g], uniforms[0, g])
    shrink = mixing.sd**2 / (mixing.sd**2 + (BUMP * lattice.spacing) ** 2)
    noise = math.sqrt(shrink) * BUMP * lattice.spacing
    for g in range(len(patterns)):
        node = (lattice.first + labels[g]) * lattice.spacing
        labels[g] = _pick(by_atom, labels[g], uniforms[1, g])
        within[g] = shrink * (node - mixing.centres[labels[g]]) + noise * within[g]
    log_ratio = loglik_at(lattice, patterns, effects, uniforms)
    for g in range(len(patterns)):
        effects[g] = mixing.centres[labels[g]] + within[g]
    return log_ratio - loglik_at(lattice, patterns, effects, uniforms)
