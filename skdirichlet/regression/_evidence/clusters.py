"""What a particle's node holds: a cluster's posterior on a grid or as a normal, or a value.

Each kernel assigns the given units in turn, and returns the sum of their log predictive densities.
"""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import inlined, kernel
from skdirichlet._numerics.stream import Stream, uniform
from skdirichlet._numerics.vector_math import exp, greater
from skdirichlet.regression._evidence.sequential import BORN, EXTENT, STEP, Particles, assign_next
from skdirichlet.regression._likelihood.cluster_posteriors import absorb, extend
from skdirichlet.regression._likelihood.integrals import (
    Conditional,
    Quadrature,
    add_loglik,
    approximate,
    integrate_nodes,
    pick_node,
    shift_afresh,
)
from skdirichlet.regression._likelihood.quadratic import Sites

LOW, HIGH, FIRST, END = range(4)  # of a node's span on the grid, and on the one that it is read on
_MOST_MASS = 0.2  # at one point of a thinned grid, whose spacing is then half a normal's sd
_NEGLIGIBLE = 1e-9  # posterior mass at a grid point, below which a cluster's tails are trimmed


@kernel
def assign_on_grid(
    particles: Particles,
    table: np.ndarray,
    mass: np.ndarray,
    spans: np.ndarray,
    most_halvings: int,
    stream: Stream,
) -> float:
    """Collapsed, for a scalar effect. `mass[node]` is a posterior, zero outside `spans[node]`.

    The largest cluster sets the grid. If every unit's likelihood is so smooth that the grid can be
    halved, the smaller clusters are read on those grids, which follow the first in their rows.
    """
    size, total = table.shape[1], 0.0
    weights, likelihood = np.empty(len(mass)), np.empty(mass.shape[1])
    for unit in range(len(table)):
        top = -math.inf
        for m in range(size):
            top = greater(top, table[unit, m])
        for m in range(size):
            likelihood[m] = exp(table[unit, m] - top)
        for m in range(size - (size >> most_halvings)):
            likelihood[size + m] = likelihood[2 * m]
        for node in range(particles.clock[EXTENT]):
            weight = 0.0
            if node == 0 or particles.used[node] == particles.clock[STEP]:
                for m in range(spans[node, FIRST], spans[node, END]):
                    weight += mass[node, m] * likelihood[m]
            weights[node] = weight
        total += top + assign_next(particles, weights, True, stream)
        if not total > -math.inf:
            return total
        for birth in range(particles.clock[BORN]):
            parent, child = particles.parents[birth], particles.newborn[birth]
            low, high = np.intp(spans[parent, LOW]), np.intp(spans[parent, HIGH])
            scale = (particles.sizes[parent] - particles.discount if parent else 1.0) / weights[
                parent
            ]
            source, target = mass[parent], mass[child]
            for m in range(spans[parent, LOW], spans[parent, HIGH]):
                target[m] = scale * source[m] * likelihood[m]
            # Trimmed in eights, so that the loops over a span run in whole vectors.
            while high - low > 8 and target[low] + target[low + 7] < _NEGLIGIBLE:
                if target[low + 8] < target[low + 7] or target[low + 7] < target[low]:
                    break
                low += 8
            while high - low > 8 and target[high - 1] + target[high - 8] < _NEGLIGIBLE:
                if target[high - 9] < target[high - 8] or target[high - 8] < target[high - 1]:
                    break
                high -= 8
            spans[child, LOW] = spans[child, FIRST] = low
            spans[child, HIGH] = spans[child, END] = high
            if most_halvings:
                _thin(target, spans[child], size, most_halvings)
    return total


@inlined
def _thin(mass: np.ndarray, span: np.ndarray, size: int, most_halvings: int) -> None:
    """Copy a node's posterior to the coarsest grid that resolves it."""
    peak, halvings = 0.0, 0
    for m in range(span[LOW], span[HIGH]):
        peak = greater(peak, mass[m])
    while halvings < most_halvings and peak * (2 << halvings) < _MOST_MASS:
        halvings += 1
    stride, offset = 1 << halvings, 2 * (size - (size >> halvings))
    first, end = (span[LOW] + stride - 1) >> halvings, (span[HIGH] + stride - 1) >> halvings
    for m in range(first, end if halvings else first):
        mass[offset + m] = stride * mass[stride * m]
    span[FIRST], span[END] = offset + first, offset + end


@kernel
def assign_normal(
    particles: Particles, sites: Sites, groups: np.ndarray, posteriors: np.ndarray, stream: Stream
) -> float:
    """Collapsed, under the quadratic. See `cluster_posteriors` for the layout of `posteriors`."""
    q, total = len(posteriors) - 1, 0.0
    weights, joined = np.empty(posteriors.shape[2]), np.empty(posteriors.shape)
    for g in groups:
        count, top = particles.clock[EXTENT], -math.inf
        absorb(sites, g, posteriors, count, joined)
        for node in range(count):
            gain = weights[node] = joined[q, q, node] - posteriors[q, q, node]
            top = greater(top, gain)
        for node in range(count):
            weights[node] = exp(weights[node] - top) * posteriors[0, q, node] / joined[0, q, node]
        total += top + assign_next(particles, weights, True, stream)
        if not total > -math.inf:
            return total
        for birth in range(particles.clock[BORN]):
            parent, child = particles.parents[birth], particles.newborn[birth]
            extend(sites, g, posteriors, joined, parent, child)
    return total


@kernel
def assign_values(
    particles: Particles,
    given: Conditional,
    groups: np.ndarray,
    atoms: np.ndarray,
    rule: Quadrature,
    stream: Stream,
) -> float:
    """Not collapsed: a cluster keeps the value drawn for its first group (eq. 22 and 23)."""
    q, values = len(rule.nodes), rule.values
    weights, total = np.empty(atoms.shape[1]), 0.0
    for at in range(len(groups)):
        count, group = particles.clock[EXTENT], groups[at : at + 1]
        for node in range(count):
            weights[node] = 0.0
        add_loglik(given, groups[at], atoms, weights[:count], rule.batch)
        approximate(given, group, rule)
        shift_afresh(rule, stream)
        weights[0] = integrate_nodes(given, group, rule)
        top = -math.inf
        for node in range(count):
            top = greater(top, weights[node])
        for node in range(count):
            weights[node] = exp(weights[node] - top)
        total += top + assign_next(particles, weights, False, stream)
        if not total > -math.inf:
            return total
        for birth in range(particles.clock[BORN]):
            parent, child = particles.parents[birth], particles.newborn[birth]
            r = 0 if parent else pick_node(rule, uniform(stream))
            for a in range(q):
                atoms[a, child] = atoms[a, parent] if parent else values[a, r]
    return total
