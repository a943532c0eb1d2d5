"""Move the coefficients, the centres and the own parts together."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, lean_kernel
from skdirichlet._numerics.triangular import solve_lower, solve_upper
from skdirichlet.regression._inference.mcmc.block_cholesky import (
    BlockCholesky,
    colour,
    factor,
    whiten,
)
from skdirichlet.regression._inference.mcmc.conjugate import rotate
from skdirichlet.regression._inference.mcmc.hamiltonian import (
    Path,
    blank_path,
    chance_of,
    hamiltonian_step,
    kick,
    pull_of_prior,
)
from skdirichlet.regression._inference.mcmc.state import Point, State, Target
from skdirichlet.regression._inference.mcmc.warmup import seat_afresh
from skdirichlet.regression._likelihood.deviations import OwnParts, eliminate, reduce_sites
from skdirichlet.regression._likelihood.evaluation import Cache, evaluate
from skdirichlet.regression._likelihood.quadratic import sites_at
from skdirichlet.regression._model.model import Model


class _Blocks(NamedTuple):
    """A path holds the coefficients, the centres and then the own parts."""

    root: BlockCholesky  # for the first two, with the own parts eliminated
    own: OwnParts
    own_precision: np.ndarray
    alone: np.ndarray  # 0, 1, 2, ...: each group as its own cluster
    whole: np.ndarray  # the coefficients, then each group's whole effect
    slope: np.ndarray  # the log-likelihood's gradient in those, and the coefficients' prior's


def seat_centres(model: Model, state: State, chain: int, rng: np.random.Generator) -> None:
    """A first partition, under the surrogate."""
    sites = sites_at(state.surrogate, state.point.coef, state.likelihood(model).scale)
    seat_afresh(model, state, chain, rng, reduce_sites(sites, state.own_precision())[0])


def conjugate_position(model: Model, state: State, rng: np.random.Generator) -> None:
    """For a Gaussian family. Moves the rest with the own parts integrated out, then draws those."""
    scale, point = state.likelihood(model).scale, state.point
    own, reduced, _ = eliminate(state.surrogate, scale, state.own_precision())
    rotate(model.prior, reduced, 1.0, point, state.tuning.angle, rng)
    state.own = own_parts_from(own, point, rng.standard_normal(own.pull.shape))
    state.refresh(model)


def own_parts_from(own: OwnParts, point: Point, places: np.ndarray) -> np.ndarray:
    """From (group, term) places, which are standard normal under the surrogate."""
    values = places.flatten()
    _draw_own(own, point, values)
    return np.ascontiguousarray(values.reshape(places.shape).T)


def standardised(own: OwnParts, point: Point, values: np.ndarray) -> np.ndarray:
    """The places from which `own_parts_from` gives these values."""
    gaps = values - own_parts_from(own, point, np.zeros(own.pull.shape))
    return np.einsum("gba,bg->ga", np.tril(own.lower), gaps)


@lean_kernel
def _draw_own(own: OwnParts, point: Point, noise: np.ndarray) -> None:
    """Turn standard normal `noise` into the own parts."""
    n_groups, q, p = own.by_coef.shape
    for g in range(n_groups):
        for a in range(q):
            rest = own.pull[g, a]
            for j in range(p):
                rest -= own.by_coef[g, a, j] * point.coef[j]
            for b in range(q):
                rest -= own.by_centre[g, a, b] * point.atoms[b, point.labels[g]]
            noise[q * g + a] += rest
        solve_upper(own.lower, g, noise, q * g)


def hamiltonian_position(model: Model, state: State, rng: np.random.Generator) -> None:
    """As `hamiltonian_step`, with one more level in the mass matrix."""
    point, p, q, precision = state.point, model.n_coef, model.n_terms, state.own_precision()
    own, reduced, _ = eliminate(state.surrogate, 1.0, precision)
    root, size, head = factor(reduced, 1.0, model.prior, point), own.pull.size, state.position()
    blocks = _Blocks(root, own, precision, state.alone, np.empty(p + size), np.empty(p + size))
    path = blank_path(state.tuning, len(head) + size, rng)
    np.concatenate([head, state.own.T.ravel()], out=path.position)
    chance = _transition(state.target(model), point, state.cache, state.trial, blocks, path)
    state.tuning.acceptance = chance
    if path.threshold < chance:
        point.coef[:] = path.position[:p]
        point.atoms[:, : state.n_clusters] = path.position[p : len(head)].reshape(-1, q).T
        state.own = np.ascontiguousarray(path.position[len(head) :].reshape(-1, q).T)
        state.keep_trial()


def carry_own_parts(model: Model, state: State, rng: np.random.Generator) -> None:
    """`hamiltonian_step`, with the own parts held as an offset."""
    own = model.random_part(state.own)
    rows = model.rows._replace(offset=model.rows.offset + own)
    hamiltonian_step(replace(model, rows=rows), state, rng)
    state.cache.fixed[:] -= own


@inlined
def _whitened_force(
    point: Point, blocks: _Blocks, position: np.ndarray, force: np.ndarray
) -> float:
    """Fill `force`, given `blocks.slope`; return the log prior of the centres and own parts."""
    own, slope, (n_groups, q, p) = blocks.own, blocks.slope, blocks.own.by_coef.shape
    first, log_prior = len(position) - q * n_groups, 0.0
    for j in range(p):
        force[j] = slope[j]
    for at in range(p, len(position), q):
        precision = point.precision if at < first else blocks.own_precision
        for a in range(q):
            total = 0.0
            for b in range(q):
                total -= precision[a, b] * position[at + b]
            force[at + a] = total
            log_prior += 0.5 * total * position[at + a]
    for g in range(n_groups):
        mine, centre = first + q * g, p + q * point.labels[g]
        for a in range(q):
            force[mine + a] += slope[p + q * g + a]
            force[centre + a] += slope[p + q * g + a]
        solve_lower(own.lower, g, force, mine)
        for a in range(q):
            value = force[mine + a]
            for j in range(p):
                force[j] -= own.by_coef[g, a, j] * value
            for b in range(q):
                force[centre + b] -= own.by_centre[g, a, b] * value
    whiten(blocks.root, force)
    return log_prior


@inlined
def _colour_drift(point: Point, blocks: _Blocks, drift: np.ndarray) -> None:
    own, (n_groups, q, p) = blocks.own, blocks.own.by_coef.shape
    first = len(drift) - q * n_groups
    colour(blocks.root, drift)
    for g in range(n_groups):
        for a in range(q):
            shift = 0.0
            for j in range(p):
                shift += own.by_coef[g, a, j] * drift[j]
            for b in range(q):
                shift += own.by_centre[g, a, b] * drift[p + q * point.labels[g] + b]
            drift[first + q * g + a] -= shift
        solve_upper(own.lower, g, drift, first + q * g)


@lean_kernel
def _transition(
    target: Target, point: Point, cache: Cache, trial: Cache, blocks: _Blocks, path: Path
) -> float:
    """Follow the path, leave its end evaluated in `trial`, and return the chance of moving there.

    Target: the law of the coefficients, centres and own parts, given the rest.
    Proposal and ratio: those of `hamiltonian._transition`.
    """
    position, whole, (n_groups, q, p) = path.position, blocks.whole, blocks.own.by_coef.shape
    first, log_ratio = len(position) - q * n_groups, 0.0
    for step in range(path.n_steps + 1):
        for j in range(p):
            whole[j] = position[j]
        for g in range(n_groups):
            for a in range(q):
                centre = position[p + q * point.labels[g] + a]
                whole[p + q * g + a] = centre + position[first + q * g + a]
        into = trial if step else cache
        height = evaluate(target.rows, target.likelihood, whole, blocks.alone, into, blocks.slope)
        height += pull_of_prior(target.prior, whole, blocks.slope)
        height += _whitened_force(point, blocks, position, path.force)
        log_ratio += kick(path, step, height)
        if step < path.n_steps:
            _colour_drift(point, blocks, path.drift)
            for j in range(len(position)):
                position[j] += path.drift[j]
    return chance_of(log_ratio)
