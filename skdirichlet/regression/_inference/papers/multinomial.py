"""Kyung, Gill and Casella's (2010) multinomial-Dirichlet partition sampler, corrected.

There are as many columns as groups, with weights q ~ Dirichlet(sizes + 1). Given q, a group joins
an occupied column j in proportion to q_j (n_j - discount) / (n_j + 1), and an empty one in
proportion to q_j times the new-cluster weight over the number of empty columns. As printed, the
sampler lacks that divisor, and does not leave the restaurant distribution invariant.
"""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._numerics.stream import accept, gamma, uniform
from skdirichlet.regression._inference.mcmc.partition import assignment_of
from skdirichlet.regression._inference.mcmc.restaurant import (
    Assignment,
    close_gaps,
    fill_weights,
    locate,
    offer_alone,
    survives_correction,
)
from skdirichlet.regression._inference.mcmc.state import State
from skdirichlet.regression._likelihood.tables import score_values
from skdirichlet.regression._model.model import Model

_SHARES, _LEVEL = 0, 1


def multinomial_gibbs(model: Model, state: State, rng: np.random.Generator) -> None:
    """Draw q, then each group's column from its full conditional."""
    _sweep_columns(assignment_of(model, state, rng), np.zeros((2, model.n_groups)), False)


def multinomial_metropolis(model: Model, state: State, rng: np.random.Generator) -> None:
    """Draw q, then offer each group in turn a column drawn from Multinomial(q)."""
    _sweep_columns(assignment_of(model, state, rng), np.zeros((2, model.n_groups)), True)


@lean_kernel
def _sweep_columns(assignment: Assignment, blank: np.ndarray, metropolis: bool) -> None:
    """Draw q, and move each group. `blank` is two lines of zeros, an entry a group.

    Target: the distribution of the effects given the rest, augmented by q.
    Proposal: a column from the full conditional under the approximation H or, if `metropolis`, from
    q.
    Ratio: for the latter, first mass(new) H(new) q(old) / (mass(old) H(old) q(new)). Then, as in
    `reassign`, L(new) H(old) / (L(old) H(new)).
    """
    point, scratch, stream = assignment.point, assignment.scratch, assignment.stream
    atoms, labels, sizes = point.atoms, point.labels, point.sizes
    scores, mass, weights = scratch.scores, scratch.mass, scratch.weights
    shares, level = blank[_SHARES], blank[_LEVEL]
    count, n = point.n_clusters[0], len(labels)
    for k in range(n):
        shares[k] = gamma(stream, sizes[k] + 1.0)
    for g in range(n):
        old = labels[g]
        sizes[old] -= 1
        count -= sizes[old] == 0
        own = n if sizes[old] else old  # every empty column offers the value in this one
        exponent, factor = offer_alone(assignment, g, own, own == n)
        score_values(assignment.approximation, g, atoms, scores, n + 1)
        before, alone = scores[old], scores[own]
        for k in range(n):
            urn = (sizes[k] - assignment.discount) / (sizes[k] + 1.0)
            mass[k] = shares[k] * (
                urn if sizes[k] else assignment.new_cluster[count] / (n - count) * factor
            )
            scores[k] = scores[k] if sizes[k] else alone + exponent
        total = fill_weights(
            level if metropolis else scores, shares if metropolis else mass, weights, n
        )
        new = locate(weights, n, uniform(stream) * total)
        odds = mass[new] * shares[old] / (mass[old] * shares[new])
        if new < 0 or (
            metropolis and not accept(stream, math.log(odds) + scores[new] - scores[old])
        ):
            new = old
        source, after = (new, scores[new]) if sizes[new] else (own, alone)
        if source == old or survives_correction(assignment, g, source, after - before):
            labels[g] = new
            for a in range(len(atoms)):
                atoms[a, new] = atoms[a, source]
        count += sizes[labels[g]] == 0
        sizes[labels[g]] += 1
    close_gaps(point, scratch.members, n)
