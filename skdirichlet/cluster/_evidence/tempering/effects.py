"""Updates of the groups' random intercepts, at the inverse temperature `beta`."""

from __future__ import annotations

import math

from skdirichlet._numerics.compile import inlined, subroutine
from skdirichlet._numerics.stream import Stream, accept, normal, uniform
from skdirichlet.cluster._evidence.tempering.mixtures import (
    MEAN,
    VARIANCE,
    Mixtures,
    Prior,
    count_group,
    dot,
    evaluate_atom,
    places,
    remix,
)
from skdirichlet.cluster._evidence.tempering.nodes import Movable, Nodes, place_group


@subroutine
def mixture_moments(prior: Prior, mixtures: Mixtures, cluster: int) -> tuple[float, float]:
    """A cluster's mean and variance."""
    pool, mean, square = places(prior, mixtures, cluster)[0], 0.0, 0.0
    for slot in range(mixtures.n_atoms[pool]):
        weight, atom = mixtures.weights[cluster, slot], mixtures.atoms[pool, slot]
        mean += weight * atom[MEAN]
        square += weight * (atom[MEAN] ** 2 + atom[VARIANCE])
    return mean, max(square - mean * mean, 1e-12)


@inlined
def conditional(
    prior: Prior, movable: Movable, group: int, moments: tuple[float, float], beta: float
) -> tuple[float, float]:
    """The mean and sd of a group's effect, were its cluster a normal with those moments."""
    left = 1 / (1 + prior.effect_sd**2 * beta * movable.sizes[group] / moments[1])
    return (1 - left) * (movable.means[group] - moments[0]), prior.effect_sd * math.sqrt(left)


@subroutine
def set_effect(nodes: Nodes, mixtures: Mixtures, group: int, effect: float, cluster: int) -> None:
    """Give a group that effect, and move its counts into that cluster's."""
    if mixtures.cluster_of[group] >= 0:
        count_group(nodes, mixtures, group, mixtures.cluster_of[group], -1.0)
    mixtures.effects[group] = effect
    place_group(nodes.movable, group, effect, nodes.counts[group])
    if cluster >= 0:
        count_group(nodes, mixtures, group, cluster, 1.0)


@subroutine
def move_effects(
    prior: Prior, nodes: Nodes, mixtures: Mixtures, beta: float, stream: Stream
) -> None:
    """Update each effect, given the mixtures.

    Proposal: an autoregressive step that leaves the normal of `conditional` invariant.
    Ratio: that of the target over that normal.
    """
    for cluster in range(len(mixtures.sizes)):
        if not mixtures.sizes[cluster]:
            continue
        moments, trial = mixture_moments(prior, mixtures, cluster), mixtures.trial[cluster]
        log_density = mixtures.log_density[cluster]
        for group in range(len(mixtures.effects)):
            if mixtures.cluster_of[group] != cluster:
                continue
            mean, sd = conditional(prior, nodes.movable, group, moments, beta)
            old, step = mixtures.effects[group], math.sqrt(1 - uniform(stream))
            z = (old - mean) / sd
            new_z = math.sqrt(1 - step * step) * z + step * normal(stream)
            new = mean + sd * new_z
            place_group(nodes.movable, group, new, trial)
            log_ratio = beta * (dot(trial, log_density) - dot(nodes.counts[group], log_density))
            log_ratio += ((old * old - new * new) / prior.effect_sd**2 + new_z * new_z - z * z) / 2
            if accept(stream, log_ratio):
                mixtures.effects[group] = new
                for node in range(len(trial)):
                    mixtures.counts[cluster, node] += trial[node] - nodes.counts[group, node]
                    nodes.counts[group, node] = trial[node]


@subroutine
def _shift(prior: Prior, nodes: Nodes, mixtures: Mixtures, pool: int, change: float) -> float:
    """Move `change` from a pool's atoms to its groups' effects; return the rise in their fit."""
    rise, is_shared = 0.0, prior.within < math.inf
    first, last = (0, len(mixtures.sizes)) if is_shared else (pool, pool + 1)
    for slot in range(mixtures.n_atoms[pool]):
        atom = mixtures.atoms[pool, slot]
        atom[MEAN] -= change
        evaluate_atom(nodes, atom[MEAN], atom[VARIANCE], mixtures.density[pool, slot])
    for cluster in range(first, last):
        if mixtures.sizes[cluster]:
            rise -= dot(mixtures.counts[cluster], mixtures.log_density[cluster])
            for group in range(len(mixtures.effects)):
                if mixtures.cluster_of[group] == cluster:
                    set_effect(nodes, mixtures, group, mixtures.effects[group] + change, cluster)
            remix(prior, mixtures, cluster)
            rise += dot(mixtures.counts[cluster], mixtures.log_density[cluster])
    return rise


@subroutine
def shift_pools(
    prior: Prior, nodes: Nodes, mixtures: Mixtures, beta: float, stream: Stream
) -> None:
    """Move each pool's atoms against its groups' effects, along the ridge that they share.

    Proposal: the shift's normal distribution under the two priors.
    Ratio: that of the likelihoods, which differ only by the nodes' error.
    """
    is_shared = prior.within < math.inf
    for pool in range(len(mixtures.n_atoms)):
        if not (is_shared or mixtures.sizes[pool]):
            continue
        precision = linear = 0.0
        for group in range(len(mixtures.effects)):
            if is_shared or mixtures.cluster_of[group] == pool:
                precision += prior.effect_sd**-2
                linear -= mixtures.effects[group] * prior.effect_sd**-2
        for slot in range(mixtures.n_atoms[pool]):
            atom = mixtures.atoms[pool, slot]
            precision += prior.kappa / atom[VARIANCE]
            linear += prior.kappa / atom[VARIANCE] * atom[MEAN]
        change = linear / precision + normal(stream) / math.sqrt(precision)
        if not accept(stream, beta * _shift(prior, nodes, mixtures, pool, change)):
            _shift(prior, nodes, mixtures, pool, -change)
