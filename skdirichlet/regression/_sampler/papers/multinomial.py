"""Kyung, Gill and Casella's (2010) multinomial-Dirichlet partition sampler, corrected.

There are as many columns as groups, with weights q ~ Dirichlet(sizes + 1). Given q, a group joins
an occupied column j in proportion to q_j (n_j - discount) / (n_j + 1), and an empty one in
proportion to q_j times the opening weight over the number of empty columns. As printed, the sampler
lacks that divisor, and does not leave the restaurant law invariant.
"""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._numerics.stream import accept, gamma, uniform
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._sampler.loglik_tables import score_values
from skdirichlet.regression._sampler.partition import room_of
from skdirichlet.regression._sampler.restaurant import (
    Room,
    close_gaps,
    locate,
    offer_alone,
    survives_correction,
    weigh,
)
from skdirichlet.regression._sampler.state import State


def multinomial_gibbs(model: Model, state: State, rng: np.random.Generator) -> None:
    """Draw q, then each group's column from its full conditional."""
    _sweep_columns(room_of(model, state, rng), False)


def multinomial_metropolis(model: Model, state: State, rng: np.random.Generator) -> None:
    """Draw q, then offer each group in turn a column drawn from Multinomial(q)."""
    _sweep_columns(room_of(model, state, rng), True)


@lean_kernel
def _sweep_columns(room: Room, metropolis: bool) -> None:
    """Leaves the law of the effects, given the rest, invariant.

    As in `reseat`, the move is made under the guide and then corrected.
    """
    point, numbers, stream = room.point, room.scratch.numbers, room.stream
    atoms, labels, sizes, count, n = (
        point.atoms,
        point.labels,
        point.sizes,
        point.n_clusters[0],
        len(point.labels),
    )
    scores, mass, weights, shares, level = (
        numbers[0],
        numbers[1],
        numbers[2],
        numbers[3],
        numbers[4],
    )
    for k in range(n):
        shares[k], level[k] = gamma(stream, sizes[k] + 1.0), 0.0
    for g in range(n):
        old = labels[g]
        sizes[old] -= 1
        count -= sizes[old] == 0
        own = n if sizes[old] else old  # every empty column offers the value in this one
        exponent, factor = offer_alone(room, g, own, own == n)
        score_values(room.guide, g, atoms, scores, n + 1)
        before, alone = scores[old], scores[own]
        for k in range(n):
            urn = (sizes[k] - room.discount) / (sizes[k] + 1.0)
            mass[k] = shares[k] * (urn if sizes[k] else room.opening[count] / (n - count) * factor)
            scores[k] = scores[k] if sizes[k] else alone + exponent
        total = weigh(level if metropolis else scores, shares if metropolis else mass, weights, n)
        new = locate(weights, n, uniform(stream) * total)
        odds = mass[new] * shares[old] / (mass[old] * shares[new])
        if new < 0 or (
            metropolis and not accept(stream, math.log(odds) + scores[new] - scores[old])
        ):
            new = old
        source, after = (new, scores[new]) if sizes[new] else (own, alone)
        if source == old or survives_correction(room, g, source, after - before):
            labels[g] = new
            for a in range(len(atoms)):
                atoms[a, new] = atoms[a, source]
        count += sizes[labels[g]] == 0
        sizes[labels[g]] += 1
    close_gaps(point, room.scratch.indices[0], n)
