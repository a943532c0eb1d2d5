"""Draw each group's atom and own part under the lattice."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import as_index, inlined, lean_kernel
from skdirichlet.regression._likelihood.grid import BUMP, Lattice, Mixing, loglik_at


class Deal(NamedTuple):
    labels: np.ndarray
    own: np.ndarray
    effects: np.ndarray
    log_ratio: float  # the lattice's log-likelihood at the former effects, less that at these


def deal_effects(
    lattice: Lattice,
    law: Mixing,
    masses: np.ndarray,
    patterns: np.ndarray,
    former: np.ndarray,
    rng: np.random.Generator,
) -> Deal:
    """For groups of these `patterns`, given the law's `node_masses`."""
    count = len(patterns)
    noise = rng.standard_normal(count) if law.sd else np.zeros(count)
    deal = Deal(np.empty(count, np.intp), noise, former, 0.0)
    running = np.empty(lattice.heights.shape), masses.cumsum(axis=1)
    return deal._replace(
        log_ratio=_deal(lattice, law, running, patterns, deal, rng.random((2, count)))
    )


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
def _deal(
    lattice: Lattice,
    law: Mixing,
    running: tuple[np.ndarray, np.ndarray],
    patterns: np.ndarray,
    deal: Deal,
    uniforms: np.ndarray,
) -> float:
    """First a bump, by its share of the group's marginal likelihood; then the rest, given that.

    On entry the own parts are standard normal, and the effects are the former ones.
    """
    (by_node, by_atom), (labels, own, effects, _) = running, deal
    for at in range(len(by_node)):
        total = 0.0
        for m in range(by_node.shape[1]):
            total += lattice.heights[at, m] * by_atom[m, -1]
            by_node[at, m] = total
    for g in range(len(patterns)):
        labels[g] = _pick(by_node, patterns[g], uniforms[0, g])
    shrink = law.sd**2 / (law.sd**2 + (BUMP * lattice.spacing) ** 2)
    noise = math.sqrt(shrink) * BUMP * lattice.spacing
    for g in range(len(patterns)):
        node = (lattice.first + labels[g]) * lattice.spacing
        labels[g] = _pick(by_atom, labels[g], uniforms[1, g])
        own[g] = shrink * (node - law.centres[labels[g]]) + noise * own[g]
    log_ratio = loglik_at(lattice, patterns, effects, uniforms)
    for g in range(len(patterns)):
        effects[g] = law.centres[labels[g]] + own[g]
    return log_ratio - loglik_at(lattice, patterns, effects, uniforms)
