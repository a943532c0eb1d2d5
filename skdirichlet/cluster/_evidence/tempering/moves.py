"""Metropolis moves of the atoms and weights, at the inverse temperature `beta`.

Densities are those of an atom's mean and log variance, and of the log odds of two weights.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, subroutine
from skdirichlet._numerics.stream import Stream, accept, normal, uniform
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.cluster._evidence.tempering.mixtures import (
    MEAN,
    NO_WEIGHT,
    VARIANCE,
    Mixtures,
    Prior,
    dot,
    evaluate_atom,
    log_gamma_draw,
    mix,
    places,
    prior_atom,
)
from skdirichlet.cluster._evidence.tempering.nodes import Nodes
from skdirichlet.cluster._model.records import NORMAL, POISSON

WALK, SPLIT, MERGE, TRADE = range(4)  # the last two take a pair of atoms
_KINDS = (WALK, WALK, WALK, TRADE, TRADE, TRADE, TRADE, TRADE, SPLIT, SPLIT, MERGE, MERGE)
_UNINFORMED = (
    0.25  # of the other moves: the atoms stay as they are, and a new one is from the prior
)
_USUAL_ODDS, _USUAL, _TOP_ODDS = -4.0, 0.7, 1.0  # most pieces have log odds between the two


class Users(NamedTuple):
    """The clusters that use a pool, each cluster's rows, and the users' in all."""

    clusters: np.ndarray
    rows: np.ndarray
    total: float


@inlined
def _leaves_two(kind: int) -> bool:
    return kind % 2 == 1


@inlined
def _appeal(share: float) -> float:
    """An atom is picked in proportion to this. Most atoms are too light to matter."""
    return 0.03 + share / (share + 0.01)


@subroutine
def _pick(shares: np.ndarray, but: int, stream: Stream) -> tuple[int, float]:
    """An atom other than `but`, and the total appeal of those."""
    total = 0.0
    for slot in range(len(shares)):
        total += _appeal(shares[slot]) * (slot != but)
    left, picked = total * uniform(stream), 0
    for slot in range(len(shares)):
        if slot != but:
            picked, left = slot, left - _appeal(shares[slot])
            if left < 0:
                break
    return picked, total


@subroutine
def _log_base(prior: Prior, mean: float, variance: float) -> float:
    """The base prior's log density, less `_log_base_constant`."""
    return -(prior.df + 1) / 2 * log(variance) - (1 + prior.kappa * mean * mean) / (2 * variance)


@inlined
def _log_base_constant(prior: Prior) -> float:
    """Less that of a bivariate standard normal."""
    gamma_part = prior.df / 2 * math.log(2) + math.lgamma(prior.df / 2)
    return log(2 * math.pi * prior.kappa) / 2 - gamma_part


@subroutine
def _parts(one: float, other: float, odds: float) -> tuple[float, float, float, float]:
    """The sum of two weights, from their logs, in two parts: the parts' logs, and the parts."""
    whole, ratio = max(one, other), exp(-abs(odds))
    whole += log((1 + exp(-abs(one - other))) / (1 + ratio))
    larger = exp(whole)
    if odds > 0:
        return whole - odds, whole, larger * ratio, larger
    return whole, whole + odds, larger, larger * ratio


@inlined
def _divide(mixtures: Mixtures, row: int, one: int, other: int, odds: float, into: int) -> None:
    """Put two weights' sum in slots `into` and the next, with those log odds for the latter.

    The two may be the same weight.
    """
    logs, weights = mixtures.log_weights[row], mixtures.weights[row]
    parts = _parts(logs[one], logs[other] if other != one else -math.inf, odds)
    logs[into], logs[into + 1], weights[into], weights[into + 1] = parts


@inlined
def _tilt(
    mixtures: Mixtures, row: int, one: int, other: int, step: float, into: int
) -> tuple[float, float]:
    """`_divide`, with a step added to the present log odds. Returns the rise in each log."""
    logs = mixtures.log_weights[row]
    _divide(mixtures, row, one, other, logs[other] - logs[one] + step, into)
    return logs[into] - logs[one], logs[into + 1] - logs[other]


@inlined
def _copy_weight(mixtures: Mixtures, row: int, source: int, target: int) -> None:
    mixtures.log_weights[row, target] = mixtures.log_weights[row, source]
    mixtures.weights[row, target] = mixtures.weights[row, source]


@inlined
def _propose_weights(
    prior: Prior,
    mixtures: Mixtures,
    users: Users,
    move: tuple[int, int, int],
    scale: float,
    stream: Stream,
) -> float:
    """Fill the trial slots of the shares and the users' weights; return part of the log ratio.

    A trade adds one symmetric step to every user's log odds. A split draws the log odds of the
    shares, and divides each user's weight by its prior's beta distribution, which cancels.
    """
    (kind, one, other), (pool, top) = move, places(prior, mixtures, users.clusters[0])
    n, shares, log_ratio = mixtures.n_atoms[pool], mixtures.weights[top], 0.0
    if kind == WALK:
        for row in range(len(users.clusters) + 1):
            row = users.clusters[row] if row < len(users.clusters) else top
            _copy_weight(mixtures, row, one, n)
            mixtures.weights[row, n + 1] = 0.0
        return 0.0
    step, lowest = 2 * scale * normal(stream) if kind == TRADE else 0.0, log(prior.least)
    odds = mixtures.log_weights[top, other] - mixtures.log_weights[top, one]
    if kind == SPLIT:
        low = _USUAL_ODDS if uniform(stream) < _USUAL else lowest
        odds = low + (_TOP_ODDS - low) * uniform(stream)
    if kind == TRADE:
        _divide(mixtures, top, one, other, odds + step * (prior.within == math.inf), n)
    else:
        _divide(mixtures, top, one, other, odds if kind == SPLIT else -math.inf, n)
    if kind != TRADE:
        chance = (1 - _USUAL) / (_TOP_ODDS - lowest)
        chance += (odds > _USUAL_ODDS) * _USUAL / (_TOP_ODDS - _USUAL_ODDS)
        log_ratio = log(prior.concentration / chance) * (1 if kind == SPLIT else -1)
    if (kind == MERGE and odds > _TOP_ODDS) or shares[n] < prior.least:
        return -math.inf
    if _leaves_two(kind) and shares[n + 1] < prior.least:
        return -math.inf
    for cluster in users.clusters[: len(users.clusters) * (prior.within < math.inf)]:
        first, second = prior.within * shares[n], prior.within * shares[n + 1]
        if kind == TRADE:
            rises = _tilt(mixtures, cluster, one, other, step, n)
            log_ratio += first * rises[0] + second * rises[1]
            continue
        odds = -math.inf
        if kind == SPLIT:
            odds = log_gamma_draw(second, stream) - log_gamma_draw(first, stream)
        _divide(mixtures, cluster, one, other, odds, n)
    return log_ratio


@subroutine
def _log_prior_of_mean(prior: Prior, mean: float) -> float:
    if prior.family == POISSON:
        return (
            prior.df * (mean + log(prior.kappa)) - prior.kappa * exp(mean) - math.lgamma(prior.df)
        )
    return (log(prior.kappa / (2 * math.pi)) - prior.kappa * mean * mean) / 2


@subroutine
def _propose_means(
    prior: Prior,
    atoms: np.ndarray,
    move: tuple[int, int, int],
    masses: tuple[float, float, float, float],
    n: int,
    scale: float,
    stream: Stream,
) -> float:
    """`_propose_atoms`, for atoms that have a mean alone."""
    (kind, one, other), (had, other_had, has, other_has) = move, masses
    mean, other_mean, unit = atoms[one, MEAN], atoms[other, MEAN], prior.unit ** uniform(stream)
    log_ratio = -_log_prior_of_mean(prior, mean)
    if kind == WALK:
        atoms[n, MEAN] += 2.5 * unit * math.sqrt(math.sqrt(scale) / (1 + had)) * normal(stream)
        return log_ratio + _log_prior_of_mean(prior, atoms[n, MEAN])
    if min(had, has) < 1e-9 * (had + other_had) + 1e-100:
        return -math.inf
    centre = mean + other_had / (had + other_had) * (other_mean - mean)
    if kind == TRADE:
        log_ratio -= _log_prior_of_mean(prior, other_mean)
        other_mean += scale * unit * normal(stream) / 2
        log_ratio += _log_prior_of_mean(prior, other_mean)
    else:
        width = 2 * unit * math.sqrt(scale)
        if kind == SPLIT:
            other_mean = centre + width * normal(stream)
        gain = _log_prior_of_mean(prior, other_mean) + ((other_mean - centre) / width) ** 2 / 2
        gain += log(width * math.sqrt(2 * math.pi))
        log_ratio += gain if kind == SPLIT else -gain
    atoms[n + 1, MEAN], atoms[n, MEAN] = (
        other_mean,
        centre - other_has / has * (other_mean - centre),
    )
    return log_ratio + log(had / has) + _log_prior_of_mean(prior, atoms[n, MEAN])


@inlined
def _propose_atoms(
    prior: Prior,
    atoms: np.ndarray,
    move: tuple[int, int, int],
    masses: tuple[float, float, float, float],
    n: int,
    scale: float,
    stream: Stream,
) -> float:
    """Fill the trial atoms `n` and `n + 1`; return part of the log ratio.

    `masses` are the rows that the two atoms have before and after. The second atom is drawn, and
    the first makes up the pair's mean and variance (Richardson and Green 1997).
    """
    (kind, one, other), (had, other_had, has, other_has) = move, masses
    mean, variance = atoms[one, MEAN], atoms[one, VARIANCE]
    other_mean, other_variance = atoms[other, MEAN], atoms[other, VARIANCE]
    atoms[n, MEAN], atoms[n, VARIANCE] = mean, variance
    if kind != WALK and uniform(stream) < _UNINFORMED:
        second = prior_atom(prior, stream) if kind == SPLIT else (other_mean, other_variance)
        atoms[n + 1, MEAN], atoms[n + 1, VARIANCE] = second
        return 0.0
    if prior.family != NORMAL:
        return _propose_means(prior, atoms, move, masses, n, scale, stream)
    up, across, log_ratio = normal(stream), normal(stream), -_log_base(prior, mean, variance)
    if kind == WALK:
        width = 2.5 * math.sqrt(math.sqrt(scale) / (1 + had))
        atoms[n, VARIANCE] = variance * exp(1.5 * width * up)
        atoms[n, MEAN] += width * across * math.sqrt(math.sqrt(variance * atoms[n, VARIANCE]))
        return log_ratio + _log_base(prior, atoms[n, MEAN], atoms[n, VARIANCE])
    if min(had, has) < 1e-9 * (had + other_had) + 1e-100:
        return -math.inf
    part = other_had / (had + other_had)
    centre = mean + part * (other_mean - mean)
    spread = (1 - part) * (variance + part * (other_mean - mean) ** 2) + part * other_variance
    if kind == TRADE:
        log_ratio -= _log_base(prior, other_mean, other_variance)
        other_mean += scale * across * math.sqrt(spread) / 2
        other_variance *= exp(scale * up / 2)
        log_ratio += _log_base(prior, other_mean, other_variance)
    else:
        width = 1.5 * math.sqrt(scale)
        if kind == SPLIT:
            other_mean = centre + width * across * math.sqrt(spread)
            other_variance = spread * exp(width * (up - 0.5))
        up = log(other_variance / spread) / width + 0.5
        gain = _log_base(prior, other_mean, other_variance) + _log_base_constant(prior)
        gain += (up * up + (other_mean - centre) ** 2 / (width * width * spread)) / 2
        gain += log(width * width * math.sqrt(spread))
        log_ratio += gain if kind == SPLIT else -gain
    odds, offset = other_has / has, other_mean - centre
    atoms[n + 1, MEAN], atoms[n + 1, VARIANCE] = other_mean, other_variance
    atoms[n, MEAN] = centre - odds * offset
    atoms[n, VARIANCE] = spread + odds * (spread - other_variance - (1 + odds) * offset * offset)
    if not atoms[n, VARIANCE] > 1e-9 * spread:
        return -math.inf
    log_ratio += log((had / has) ** 2 * variance / atoms[n, VARIANCE])
    return log_ratio + _log_base(prior, atoms[n, MEAN], atoms[n, VARIANCE])


@inlined
def _log_pick_ratio(shares: np.ndarray, move: tuple[int, int, int], n: int, total: float) -> float:
    """The chance of picking the atoms for the move back, over that for this move."""
    kind, one, other = move
    was, other_was = _appeal(shares[one]), _appeal(shares[other]) * (other != one)
    now, other_now = _appeal(shares[n]), _appeal(shares[n + 1]) * _leaves_two(kind)
    rest = max(total - was - other_was, 0.0)
    forth = was / total * (other_was / (rest + other_was) if other_was else 1.0)
    back = now / (rest + now + other_now) * (other_now / (rest + other_now) if other_now else 1.0)
    return log(back / forth)


@inlined
def _try(
    mixtures: Mixtures, cluster: int, pool: int, one: int, other: int, out: np.ndarray
) -> float:
    """The rise in a cluster's log likelihood, were the trial slots to replace two others."""
    n, weights, counts = mixtures.n_atoms[pool], mixtures.weights[cluster], mixtures.counts[cluster]
    was, other_was = weights[one], weights[other]
    weights[one] = weights[other] = 0.0
    fit = mix(weights[: n + 2], mixtures.density[pool], counts, out)
    weights[one], weights[other] = was, other_was
    return fit - dot(counts, mixtures.log_density[cluster])


@inlined
def _is_touched(weights: np.ndarray, one: int, other: int) -> bool:
    return weights[one] + weights[other] * (other != one) > NO_WEIGHT


@inlined
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for at in range(len(target)):
        target[at] = source[at]


@subroutine
def _copy_slot(
    mixtures: Mixtures, users: Users, pool: int, top: int, source: int, target: int
) -> None:
    _copy(mixtures.atoms[pool, source], mixtures.atoms[pool, target])
    _copy(mixtures.density[pool, source], mixtures.density[pool, target])
    _copy_weight(mixtures, top, source, target)
    for cluster in users.clusters:
        _copy_weight(mixtures, cluster, source, target)


@subroutine
def move_atoms(
    prior: Prior, nodes: Nodes, mixtures: Mixtures, users: Users, beta: float, stream: Stream
) -> None:
    """Move one atom of a pool, trade between two, split one or merge two.

    Target: the pool's prior and its users' Dirichlet weights, times the tempered likelihood.
    Proposal: `_propose_weights`, then `_propose_atoms`, with steps of a log-uniform scale.
    Ratio: theirs, times those of the likelihoods and of the chances of picking the atoms.
    """
    pool, top = places(prior, mixtures, users.clusters[0])
    n, atoms, weights = mixtures.n_atoms[pool], mixtures.atoms[pool], mixtures.weights
    kind, span = _KINDS[int(len(_KINDS) * uniform(stream))], 3.5
    if kind == TRADE:
        span = 0.4 * log(4 + beta * users.total)
    scale = exp(-span * uniform(stream)) * (1.5 if kind == TRADE else 1.0)
    is_pair = kind >= MERGE
    if (is_pair and n == 1) or (kind == SPLIT and n == len(atoms) - 2):
        return
    one, total = _pick(weights[top, :n], n, stream)
    other = _pick(weights[top, :n], one, stream)[0] if is_pair else one
    move = kind, one, other
    log_ratio = _propose_weights(prior, mixtures, users, move, scale, stream)
    if log_ratio == -math.inf:
        return
    had = other_had = has = other_has = 0.0
    for cluster in users.clusters:
        rows, own = users.rows[cluster], weights[cluster]
        had, other_had = had + rows * own[one], other_had + rows * own[other] * is_pair
        has, other_has = has + rows * own[n], other_has + rows * own[n + 1]
    masses = had * (beta if kind == WALK else 1.0), other_had, has, other_has
    log_ratio += _propose_atoms(prior, atoms, move, masses, n, scale, stream)
    if kind != WALK:
        log_ratio += _log_pick_ratio(weights[top], move, n, total)
    if not log_ratio > -math.inf:
        return
    for slot in range(n, n + 1 + _leaves_two(kind)):
        evaluate_atom(nodes, atoms[slot, MEAN], atoms[slot, VARIANCE], mixtures.density[pool, slot])
    for cluster in users.clusters:
        if _is_touched(weights[cluster], one, other):
            log_ratio += beta * _try(mixtures, cluster, pool, one, other, mixtures.trial[cluster])
    if not accept(stream, log_ratio):
        return
    for cluster in users.clusters:
        if _is_touched(weights[cluster], one, other):
            _copy(mixtures.trial[cluster], mixtures.log_density[cluster])
    _copy_slot(mixtures, users, pool, top, n, one)
    if kind != WALK:
        source = n - 1 if kind == MERGE else n + 1
        _copy_slot(mixtures, users, pool, top, source, n if kind == SPLIT else other)
    mixtures.n_atoms[pool] = n + (kind == SPLIT) - (kind == MERGE)


@subroutine
def move_weights(
    prior: Prior, mixtures: Mixtures, cluster: int, rows: float, beta: float, stream: Stream
) -> None:
    """Divide a cluster's weight on two atoms of the shared pool anew.

    Target: the beta distribution of that division, times the tempered likelihood.
    Proposal: a random walk on the log odds or, one time in three, a draw from that distribution.
    Ratio: that of the likelihoods, and for the walk that of the beta densities.
    """
    n, weights = mixtures.n_atoms[0], mixtures.weights[cluster]
    shares, out = mixtures.weights[len(mixtures.sizes), :n], mixtures.trial[cluster]
    one = _pick(shares, n, stream)[0]
    other = _pick(shares, one, stream)[0]
    first, second, log_ratio = prior.within * shares[one], prior.within * shares[other], 0.0
    was, other_was = weights[one], weights[other]
    if uniform(stream) < 1 / 3:
        odds = log_gamma_draw(second, stream) - log_gamma_draw(first, stream)
        _divide(mixtures, cluster, one, other, odds, n)
    else:
        width = 5 * exp(2 * uniform(stream)) / math.sqrt(2 + beta * rows * (was + other_was))
        rises = _tilt(mixtures, cluster, one, other, width * normal(stream), n)
        log_ratio = first * rises[0] + second * rises[1]
    weights[one], weights[other] = weights[n], weights[n + 1]
    fit = mix(weights[:n], mixtures.density[0], mixtures.counts[cluster], out)
    log_ratio += beta * (fit - dot(mixtures.counts[cluster], mixtures.log_density[cluster]))
    weights[one], weights[other] = was, other_was
    if accept(stream, log_ratio):
        _copy_weight(mixtures, cluster, n, one)
        _copy_weight(mixtures, cluster, n + 1, other)
        _copy(out, mixtures.log_density[cluster])


@subroutine
def move_shares(prior: Prior, mixtures: Mixtures, users: Users, stream: Stream) -> None:
    """Divide the shared pool's weight on two atoms anew.

    Target: the Dirichlet densities of the users' weights. The prior of the log odds is flat.
    Proposal: a random walk on the log odds.
    Ratio: that of the densities, times that of the chances of picking the atoms.
    """
    n, top = mixtures.n_atoms[0], len(mixtures.sizes)
    shares, n_users = mixtures.weights[top], len(users.clusters)
    one, total = _pick(shares[:n], n, stream)
    other = _pick(shares[:n], one, stream)[0]
    _tilt(mixtures, top, one, other, 2.5 * normal(stream) / math.sqrt(n_users), n)
    if min(shares[n], shares[n + 1]) < prior.least:
        return
    log_ratio = _log_pick_ratio(shares, (TRADE, one, other), n, total)
    for slot, trial in ((one, n), (other, n + 1)):
        old, new = prior.within * shares[slot], prior.within * shares[trial]
        log_ratio += n_users * (math.lgamma(old) - math.lgamma(new))
        for cluster in users.clusters:
            log_ratio += (new - old) * mixtures.log_weights[cluster, slot]
    if accept(stream, log_ratio):
        _copy_weight(mixtures, top, n, one)
        _copy_weight(mixtures, top, n + 1, other)
