"""Kyung, Gill and Casella's (2010) multinomial-Dirichlet partition sampler, corrected.

There are as many columns as groups, and their weights are q ~ Dirichlet(sizes + 1). Given q, a group
joins an occupied column j in proportion to q_j (n_j - discount) / (n_j + 1), and an empty one in
proportion to q_j times the opening weight over the number of empty columns. As printed, the sampler
lacks that divisor, and does not leave the restaurant law invariant.
"""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._compile import kernel
from skdirichlet._model.regression.families import Likelihood
from skdirichlet._model.regression.model import Model, Rows
from skdirichlet._model.regression.surrogate import Sites, site_score
from skdirichlet._samplers.regression.partition import partition_arguments
from skdirichlet._samplers.regression.seating import (
    close_gaps,
    draw_alone,
    root_determinant,
    survives_correction,
    weigh_alone,
)
from skdirichlet._samplers.regression.state import Cache, Point, State
from skdirichlet._stream import Stream, accept, gamma, stream_of, uniform


def multinomial_gibbs(model: Model, state: State, rng: np.random.Generator) -> None:
    """Draw q, then each group's column from its full conditional."""
    _sweep_columns(*partition_arguments(model, state), stream_of(rng), False)


def multinomial_metropolis(model: Model, state: State, rng: np.random.Generator) -> None:
    """Draw q, then offer each group in turn a column drawn from Multinomial(q)."""
    _sweep_columns(*partition_arguments(model, state), stream_of(rng), True)


@kernel
def _pick(weights: np.ndarray, stream: Stream) -> int:
    total, k = 0.0, 0
    for j in range(len(weights)):
        total += weights[j]
    target = uniform(stream) * total
    while k < len(weights) - 1 and target >= weights[k]:
        target -= weights[k]
        k += 1
    return k


@kernel
def _sweep_columns(
    rows: Rows,
    likelihood: Likelihood,
    sites: Sites,
    point: Point,
    cache: Cache,
    opening: np.ndarray,
    discount: float,
    stream: Stream,
    metropolis: bool,
) -> None:
    """Leaves the law of the effects, given the rest, invariant.

    As in `reseat`, the move is made under the surrogate and then corrected.
    """
    atoms, labels, sizes = point.atoms, point.labels, point.sizes
    q, n, count = len(atoms), len(labels), point.n_clusters[0]
    shares, weights = np.empty(n), np.empty(n)
    lower, centre = np.empty((1, q, q)), np.empty(q)
    for k in range(n):
        shares[k] = gamma(stream, sizes[k] + 1.0)
    base = root_determinant(point.precision)
    for g in range(n):
        old = labels[g]
        sizes[old] -= 1
        count -= sizes[old] == 0
        exponent, determinant = weigh_alone(sites, g, point.precision, lower, centre)
        level = max(exponent, site_score(sites, g, atoms, old))
        empty = opening[count] / (n - count) * math.exp(exponent - level) * base / determinant
        new = _pick(shares, stream) if metropolis else old
        for k in range(n):
            if not sizes[k]:
                weights[k] = shares[k] * empty
            elif not metropolis or k in (old, new):
                fit = math.exp(min(site_score(sites, g, atoms, k) - level, 600.0))
                weights[k] = shares[k] * fit * (sizes[k] - discount) / (sizes[k] + 1.0)
        if metropolis:
            odds = weights[new] * shares[old] / (weights[old] * shares[new])
            moves = accept(stream, math.log(odds))
        else:
            new, moves = _pick(weights, stream), True
        source = new if sizes[new] else n  # a fresh value waits in a spare column
        if moves and source == n:
            draw_alone(lower, centre, atoms, n, stream)
        if moves and survives_correction(rows, likelihood, sites, point, cache, g, source, stream):
            labels[g] = new
            for a in range(q):
                atoms[a, new] = atoms[a, source]
        count += sizes[labels[g]] == 0
        sizes[labels[g]] += 1
    close_gaps(point, n)
