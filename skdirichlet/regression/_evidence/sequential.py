"""The sequential importance sampler: particles that assign one unit after another.

A particle is a partition of the units so far, held as a list of cluster nodes. Particles share the
nodes that they have in common, so a predictive density is worked out once for all of them. What a
node holds is up to the caller, who supplies each node's predictive density for the next unit, and
afterwards fills in the nodes that were born. Node 0 is the empty cluster.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._core.particles import resample_systematically
from skdirichlet._numerics.compile import inlined, kernel
from skdirichlet._numerics.stream import Stream, uniform

STEP, EXTENT, BORN = 0, 1, 2


class Full(Exception):
    """A particle has no slot for another cluster, so the estimate would lack that mass."""


class Particles(NamedTuple):
    """The first axis of `held` and `counts` alternates between this step and the next."""

    held: np.ndarray  # (2, particle, slot): its nodes
    counts: np.ndarray  # (2, particle)
    totals: np.ndarray  # by particle: its predictive weight
    ancestors: np.ndarray  # by particle, at this step
    sizes: np.ndarray  # by node
    used: np.ndarray  # by node: the last step after which a particle held it
    child: np.ndarray  # by node: the node that it grew into at this step, or 0
    parents: np.ndarray  # of the nodes born at this step
    newborn: np.ndarray  # those nodes
    lineage: np.ndarray  # (step, particle): its ancestor; no steps if not wanted
    choices: np.ndarray  # likewise: the slot that it chose
    clock: np.ndarray  # at STEP, EXTENT (nodes in use lie below it) and BORN
    concentration: float
    discount: float


def new_particles(
    n_particles: int, max_clusters: int, concentration: float, discount: float, n_traced: int = 0
) -> Particles:
    """Particles with no units yet."""
    n_nodes = n_particles * (max_clusters + 2) + 1
    return Particles(
        held=np.empty((2, n_particles, max_clusters), np.uint32),
        counts=np.zeros((2, n_particles), np.intp),
        totals=np.empty(n_particles),
        sizes=np.zeros(n_nodes),
        used=np.full(n_nodes, -1, np.int32),
        child=np.zeros(n_nodes, np.uint32),
        ancestors=np.empty(n_particles, np.intp),
        parents=np.empty(n_particles, np.intp),
        newborn=np.empty(n_particles, np.intp),
        lineage=np.empty((n_traced, n_particles), np.int32),
        choices=np.empty((n_traced, n_particles), np.int32),
        clock=np.array([0, 1, 0]),
        concentration=concentration,
        discount=discount,
    )


@inlined
def assign_next(particles: Particles, weights: np.ndarray, share: bool, stream: Stream) -> float:
    """Assign a unit, given each node's predictive density in `weights`; return its log predictive.

    The particles are resampled systematically by their predictive densities, and each then assigns
    the unit (Basu and Chib 2003, eq. 24 and 25). The product of the predictives is unbiased.
    Unless `share`, each particle that opens a cluster gets a node of its own.
    """
    held, counts, used, child, step = (
        particles.held,
        particles.counts,
        particles.used,
        particles.child,
        particles.clock[STEP],
    )
    now, then, (_, n_particles, room) = step & 1, 1 - (step & 1), held.shape
    alone = weights[0]
    for node in range(1, particles.clock[EXTENT]):
        weights[node] *= particles.sizes[node] - particles.discount
    totals, grand = particles.totals, 0.0
    for i in range(n_particles):
        count = counts[now, i]
        if count == room:
            raise Full
        total = alone * (particles.concentration + count * particles.discount)
        for slot in range(count):
            total += weights[held[now, i, slot]]
        totals[i] = total
        grand += total
    if not 0.0 < grand < math.inf:
        return -math.inf if grand == 0.0 else math.nan
    resample_systematically(totals, grand, uniform(stream), particles.ancestors)
    free, born = 1, 0
    for new in range(n_particles):
        i = particles.ancestors[new]
        count, chosen = counts[now, i], 0
        target = uniform(stream) * totals[i]
        for slot in range(count):
            node = held[then, new, slot] = held[now, i, slot]
            target -= weights[node]
            chosen += target >= 0.0
            used[node] = step + 1
        parent = np.intp(held[now, i, chosen]) if chosen < count else 0
        if not child[parent] or not (parent or share):
            while used[free] >= step:
                free += 1
            child[parent], used[free], particles.sizes[free] = (
                free,
                step + 1,
                particles.sizes[parent] + 1,
            )
            particles.parents[born], particles.newborn[born] = parent, free
            born += 1
        held[then, new, chosen], counts[then, new] = child[parent], max(count, chosen + 1)
        if particles.choices.shape[0]:
            particles.lineage[step, new], particles.choices[step, new] = i, chosen
    for birth in range(born):
        child[particles.parents[birth]] = 0
    particles.clock[STEP], particles.clock[BORN] = step + 1, born
    particles.clock[EXTENT] = max(particles.clock[EXTENT], free + 1)
    return math.log(grand / n_particles) - math.log(particles.concentration + step)


@kernel
def trace_back(particles: Particles, particle: int) -> np.ndarray:
    """The cluster that a final particle gave the unit of each step."""
    labels = np.empty(particles.choices.shape[0], np.intp)
    for step in range(len(labels) - 1, -1, -1):
        labels[step] = particles.choices[step, particle]
        particle = particles.lineage[step, particle]
    return labels
