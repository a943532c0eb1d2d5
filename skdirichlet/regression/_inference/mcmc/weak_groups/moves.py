"""Move a distribution's heavy atoms under the low-rank approximation, with no group in sight.

With K heavy atoms among K' in all, whose weights w are at least a floor and sum to 1, the target is

    V(K') prod(T^-d w^(-1 - d) N(c; 0, C) / Gamma(1 - d)) prior(C, t) exp(linear.m - m.m / 2),

for the urn's V and discount d, and the total T that the weights are shares of. The light atoms, and
their groups' deviations, add their normal densities, and held effects add the mixture's.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, lean_kernel, subroutine
from skdirichlet._numerics.stream import Stream, accept, normal, uniform
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.regression._inference.mcmc.covariance import sd_tail
from skdirichlet.regression._likelihood.low_rank import N_FEATURES, Bins, Features, look_up
from skdirichlet.regression._model.covariance import CovariancePrior
from skdirichlet.regression._model.effects import MOST_LOG_ODDS

LOG_BASE, LOG_ODDS = 0, 1
_N_MOVES, _N_TRAJECTORIES = 300, 2.0  # in a call; the second on average
_LENGTH, _MOST_STEPS = 2.0, 200


class Atoms(NamedTuple):
    """Changed in place."""

    weights: np.ndarray  # with spare entries
    centres: np.ndarray
    n_atoms: np.ndarray  # of length 1
    logs: np.ndarray  # log C, and t


class Held(NamedTuple):
    """What the moves do not change."""

    features: Features
    linear: np.ndarray
    bins: Bins  # of the held effects
    level: float
    floor: float
    total: float
    discount: float
    new_cluster: np.ndarray  # from the count of light atoms on
    prior: CovariancePrior
    a: float  # the beta shapes; 0 if t is fixed
    b: float
    light: tuple[float, float]  # the count of light atoms, and the sum of their squares
    within: tuple[float, float]  # the same for their groups' deviations
    step_size: float
    stride: float  # of a centre, in steps


class Space(NamedTuple):
    """A path holds log C and t, and then each atom's centre and the log of its share."""

    position: np.ndarray
    momentum: np.ndarray
    force: np.ndarray
    shares: np.ndarray  # of the weight above the floors
    looked_up: np.ndarray  # (atom, 3, feature)
    means: np.ndarray
    bells: np.ndarray  # (atom, bin): its normal density there, but for the constant
    density: np.ndarray  # by bin: their weighted sum


def blank_space(room: int, n_bins: int) -> Space:
    position, momentum, force = np.empty((3, 2 + 2 * room))
    return Space(
        position,
        momentum,
        force,
        np.empty(room),
        np.empty((room, 3, N_FEATURES)),
        np.empty(N_FEATURES),
        np.empty((room, n_bins)),
        np.empty(n_bins),
    )


@inlined
def _approximate_loglik(held: Held, sd: float, space: Space) -> float:
    total, counts, spread = 0.0, held.bins.counts, math.sqrt(sd * sd + held.bins.variance)
    for f in range(N_FEATURES):
        total += space.means[f] * (held.linear[f] - 0.5 * space.means[f])
    for i in range(len(counts)):
        total += counts[i] * log(space.density[i] / spread)
    return total


@inlined
def _within_sd(logs: np.ndarray) -> float:
    return math.exp(0.5 * (logs[LOG_BASE] + logs[LOG_ODDS]))


@inlined
def _place(held: Held, k: int, centre: float, sd: float, space: Space) -> None:
    """Fill atom k's `looked_up` and `bells`."""
    look_up(held.features, held.level + centre, sd, space.looked_up[k])
    middles, rate = held.bins.middles, -0.5 / (sd * sd + held.bins.variance)
    for i in range(len(middles)):
        space.bells[k, i] = exp(max(rate * (middles[i] - centre) ** 2, -300.0))


@inlined
def _add(k: int, weight: float, space: Space, keep: bool) -> None:
    """Add so much of atom k to `means` and `density`, or begin them with it."""
    for f in range(N_FEATURES):
        space.means[f] = (space.means[f] if keep else 0.0) + weight * space.looked_up[k, 0, f]
    for i in range(len(space.density)):
        space.density[i] = (space.density[i] if keep else 0.0) + weight * space.bells[k, i]


@subroutine
def _take_stock(held: Held, atoms: Atoms, space: Space) -> float:
    """Fill the space for these atoms, and return the approximate log-likelihood."""
    sd = _within_sd(atoms.logs)
    for k in range(atoms.n_atoms[0]):
        _place(held, k, atoms.centres[k], sd, space)
        _add(k, atoms.weights[k], space, k > 0)
    return _approximate_loglik(held, sd, space)


@inlined
def _log_prior(prior: CovariancePrior, log_variance: float) -> tuple[float, float]:
    """`CovariancePrior.log_density_of_log` less a constant, and its slope."""
    if not len(prior.to_sds):
        rate = 0.5 * prior.scale[0, 0] * math.exp(-log_variance)
        return -0.5 * prior.dfs[0] * log_variance - rate, rate - 0.5 * prior.dfs[0]
    square, df = prior.to_sds[0, 0] ** 2 * math.exp(log_variance), prior.sd_df
    slope = 0.5 - 0.5 * square * (1.0 + 1.0 / df) / (1.0 + square / df)
    return 0.5 * log_variance - sd_tail(square, df), slope


@inlined
def _height(held: Held, count: int, space: Space) -> float:
    """The log density at the path's position. Fills its force and shares."""
    position, _, force, shares, looked_up, means, bells, density = space
    sd, free, total = _within_sd(position), 1.0 - count * held.floor, 0.0
    for k in range(count):
        shares[k] = exp(position[3 + 2 * k])
        total += shares[k]
    height = 0.0
    for k in range(count):
        shares[k] /= total
        height += log(shares[k] + 1e-300) - (1.0 + held.discount) * log(
            held.floor + free * shares[k]
        )
        _place(held, k, position[2 + 2 * k], sd, space)
        _add(k, held.floor + free * shares[k], space, k > 0)
    middles, counts, tightness = (
        held.bins.middles,
        held.bins.counts,
        1 / (sd * sd + held.bins.variance),
    )
    precision, square, by_sd, mean_slope = math.exp(-position[LOG_BASE]), held.light[1], 0.0, 0.0
    for k in range(count):
        weight, centre = held.floor + free * shares[k], position[2 + 2 * k]
        by_weight = by_centre = 0.0
        for f in range(N_FEATURES):
            rest = held.linear[f] - means[f]
            by_weight += rest * looked_up[k, 0, f]
            by_centre += rest * looked_up[k, 1, f]
            by_sd += weight * rest * looked_up[k, 2, f]
        for i in range(len(middles)):
            rest, gap = counts[i] * bells[k, i] / density[i], middles[i] - centre
            by_weight += rest
            by_centre += rest * gap * tightness
            by_sd += weight * rest * (gap * gap * tightness - 1.0) * sd * tightness
        force[2 + 2 * k] = weight * by_centre - precision * centre
        force[3 + 2 * k] = free * (by_weight - (1.0 + held.discount) / weight)
        mean_slope += shares[k] * force[3 + 2 * k]
        square += centre * centre
    for k in range(count):
        force[3 + 2 * k] = 1.0 + shares[k] * (force[3 + 2 * k] - mean_slope - count)
    t, n_values = position[LOG_ODDS], count + held.light[0] + held.within[0]
    share, power = 1.0 / (1.0 + math.exp(t)), held.a + held.b
    prior, by_prior = _log_prior(held.prior, position[LOG_BASE] - math.log(share))
    within = 0.5 * held.within[1] / (sd * sd) if held.within[0] else 0.0
    height += _approximate_loglik(held, sd, space) + power * math.log(share) + prior - within
    height -= 0.5 * (n_values * position[LOG_BASE] + precision * square)
    by_within = 0.5 * sd * by_sd + within
    force[LOG_BASE] = by_within + by_prior + 0.5 * (precision * square - n_values)
    force[LOG_ODDS] = by_within + (by_prior - power) * (1.0 - share) + held.a - 0.5 * held.within[0]
    if held.a:
        height += (held.a - 0.5 * held.within[0]) * t if abs(t) < MOST_LOG_ODDS else math.nan
    return height


@inlined
def _follow_trajectory(held: Held, atoms: Atoms, space: Space, stream: Stream) -> None:
    """Hamiltonian Monte Carlo on all but the count, with steps of a random size."""
    position, momentum, force, shares = space[:4]
    count, length = atoms.n_atoms[0], 2 + 2 * atoms.n_atoms[0]
    size = held.step_size * math.exp(-1.5 * uniform(stream))
    n_steps = min(1 + int((0.5 + uniform(stream)) * _LENGTH / size), _MOST_STEPS)
    position[LOG_BASE], position[LOG_ODDS] = atoms.logs[LOG_BASE], atoms.logs[LOG_ODDS]
    for k in range(count):
        position[2 + 2 * k] = atoms.centres[k]
        position[3 + 2 * k] = math.log(atoms.weights[k] - held.floor)
    for j in range(length):
        momentum[j] = normal(stream)
    log_ratio = 0.0
    for step in range(n_steps + 1):
        height, is_end = _height(held, count, space), step == n_steps
        if not height > -math.inf:
            return
        log_ratio += height * (is_end - (step == 0))
        for j in range(length):
            speed = size if j & 1 else size * held.stride
            if j < 2:
                speed = size * (j == LOG_BASE or held.a > 0.0)
            pushed = momentum[j] + speed * force[j] * (0.5 if is_end or not step else 1.0)
            log_ratio -= 0.5 * (pushed * pushed - momentum[j] * momentum[j])
            momentum[j] = pushed
            position[j] += 0.0 if is_end else speed * pushed
    if accept(stream, log_ratio):
        atoms.logs[LOG_BASE], atoms.logs[LOG_ODDS] = position[LOG_BASE], position[LOG_ODDS]
        for k in range(count):
            atoms.centres[k] = position[2 + 2 * k]
            atoms.weights[k] = held.floor + (1.0 - count * held.floor) * shares[k]


@inlined
def _give_birth_or_kill(held: Held, atoms: Atoms, space: Space, stream: Stream) -> None:
    """A new atom takes its centre from the base measure, and a log-uniform weight from a donor."""
    (weights, centres, _, logs), looked_up, means = atoms, space.looked_up, space.means
    count, is_birth, d = atoms.n_atoms[0], uniform(stream) < 0.5, held.discount
    fewer, sign = (count, 1.0) if is_birth else (count - 1, -1.0)
    if not 0 < fewer < min(len(weights), len(held.new_cluster) - 1):
        return
    child, donor = count if is_birth else int(uniform(stream) * count), int(uniform(stream) * fewer)
    donor += donor >= child
    if is_birth:
        weights[child] = held.floor ** uniform(stream)
        if not weights[donor] - weights[child] > held.floor:
            return
        centres[child] = math.exp(0.5 * logs[LOG_BASE]) * normal(stream)
        _place(held, child, centres[child], _within_sd(logs), space)
    moved, log_ratio = sign * weights[child], 0.0
    for f in range(N_FEATURES):
        change = moved * (looked_up[child, 0, f] - looked_up[donor, 0, f])
        log_ratio += change * (held.linear[f] - means[f] - 0.5 * change)
    for i in range(len(space.density)):
        change = moved * (space.bells[child, i] - space.bells[donor, i])
        log_ratio += held.bins.counts[i] * log(max(1.0 + change / space.density[i], 1e-300))
    log_ratio -= (1.0 + d) * math.log(1.0 - moved / weights[donor])
    odds = math.log(held.new_cluster[fewer] * -math.log(held.floor) / (fewer + 1))
    if d:
        odds -= d * math.log(held.total * weights[child]) + math.lgamma(1.0 - d)
    is_accepted = accept(stream, log_ratio + sign * odds)
    if not is_accepted:
        return
    _add(child, moved, space, is_accepted)
    _add(donor, -moved, space, is_accepted)
    weights[donor] -= moved
    atoms.n_atoms[0] = fewer + is_birth
    if not is_birth:  # the last atom fills the gap
        weights[child], centres[child] = weights[fewer], centres[fewer]
        for f in range(N_FEATURES):
            looked_up[child, 0, f] = looked_up[fewer, 0, f]
        for i in range(len(space.density)):
            space.bells[child, i] = space.bells[fewer, i]


@lean_kernel
def move_atoms(held: Held, atoms: Atoms, space: Space, stream: Stream) -> float:
    """Moves in a random order, which makes the whole reversible. Returns the approximate gain."""
    before = _take_stock(held, atoms, space)
    for _ in range(_N_MOVES):
        if uniform(stream) * _N_MOVES < _N_TRAJECTORIES:
            _follow_trajectory(held, atoms, space, stream)
            _take_stock(held, atoms, space)
        else:
            _give_birth_or_kill(held, atoms, space, stream)
    return _take_stock(held, atoms, space) - before
