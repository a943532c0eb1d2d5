"""Long random-walk steps for cluster values that their groups hardly hold.

A cluster whose outcomes are all 0 can lie anywhere below some point. The Hamiltonian step takes its
curvature from the average over all the clusters that those groups visit, and so barely moves it.
"""

from __future__ import annotations

import math

from skdirichlet._numerics.compile import ZERO, as_index, inlined
from skdirichlet._numerics.stream import accept, normal, uniform
from skdirichlet.regression._inference.mcmc.restaurant import (
    Assignment,
    group_loglik,
    link_members,
    list_members,
)
from skdirichlet.regression._likelihood.tables import score_values

_N_STEPS = 4


@inlined
def random_walk_atoms(assignment: Assignment) -> None:
    """Move the intercept of each cluster that has no well observed group.

    Target: its distribution, given the rest.
    Proposal: a few random-walk Metropolis steps under the base measure and the approximation H.
    Ratio: L(new) H(old) / (L(old) H(new)), for the members' likelihood L.
    """
    point, scratch, approximation, stream = (
        assignment.point,
        assignment.scratch,
        assignment.approximation,
        assignment.stream,
    )
    atoms, precision, values, q = (
        point.atoms,
        point.precision,
        scratch.values,
        len(approximation.terms),
    )
    members, scores, loglik = scratch.members, scratch.scores, scratch.loglik
    link_members(point.labels, scratch)
    for k in range(point.n_clusters[0]):
        size, held = list_members(scratch, k, ZERO), False
        for m in range(size):
            held |= approximation.slot[members[m]] < 0
        if held:  # by a well observed group
            continue
        slope = 0.0  # of minus the log prior, at the present value
        for a in range(q):
            values[a, 0] = atoms[a, k]
            slope += precision[0, a] * atoms[a, k]
        walked = start = height = 0.0
        for attempt in range(_N_STEPS + 1):
            step = (0.2 + uniform(stream)) * normal(stream) / math.sqrt(precision[0, 0])
            offer, score = walked + step if attempt else 0.0, 0.0
            values[0, 0] = atoms[0, k] + offer
            for m in range(size):
                score_values(approximation, members[m], values, scores, as_index(1))
                score += scores[0]
            prior = -step * (slope + precision[0, 0] * (walked + 0.5 * step))
            if not attempt:
                start = height = score
            elif accept(stream, score - height + prior):
                walked, height = offer, score
        if not walked:
            continue
        values[0, 0], error = atoms[0, k] + walked, start - height
        for m in range(size):
            g = members[m]
            loglik[m] = group_loglik(assignment, g, values, ZERO)
            error += loglik[m] - assignment.cache.loglik[g]
        if accept(stream, error):
            atoms[0, k] = values[0, 0]
            for m in range(size):
                assignment.cache.loglik[members[m]] = loglik[m]
