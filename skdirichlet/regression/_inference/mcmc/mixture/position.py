"""Move the coefficients, the centres and the deviations together."""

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
    add_prior_gradient,
    blank_path,
    chance_of,
    hamiltonian_step,
    kick,
)
from skdirichlet.regression._inference.mcmc.state import Point, State, Target
from skdirichlet.regression._inference.mcmc.warmup import assign_afresh
from skdirichlet.regression._likelihood.deviations import Deviations, eliminate, reduce_sites
from skdirichlet.regression._likelihood.evaluation import Cache, evaluate
from skdirichlet.regression._likelihood.quadratic import sites_at
from skdirichlet.regression._model.model import Model


class _Blocks(NamedTuple):
    """A path holds the coefficients, the centres and then the deviations."""

    root: BlockCholesky  # for the first two, with the deviations eliminated
    within: Deviations
    within_precision: np.ndarray
    alone: np.ndarray  # 0, 1, 2, ...: each group as its own cluster
    whole: np.ndarray  # the coefficients, then each group's whole effect
    slope: np.ndarray  # the log-likelihood's gradient in those, and the coefficients' prior's


def assign_centres(model: Model, state: State, chain: int, rng: np.random.Generator) -> None:
    """A first partition, under the quadratic."""
    sites = sites_at(state.quadratic, state.point.coef, state.likelihood(model).scale)
    assign_afresh(model, state, chain, rng, reduce_sites(sites, state.within_precision())[0])


def conjugate_position(model: Model, state: State, rng: np.random.Generator) -> None:
    """For an exact quadratic. Moves the rest with the deviations integrated out, then those."""
    scale, point = state.likelihood(model).scale, state.point
    within, reduced, _ = eliminate(state.quadratic, scale, state.within_precision())
    rotate(model.prior, reduced, 1.0, point, state.tuning.angle, rng)
    state.deviations = deviations_from(within, point, rng.standard_normal(within.linear.shape))
    state.refresh(model)


def deviations_from(within: Deviations, point: Point, places: np.ndarray) -> np.ndarray:
    """From (group, term) places, which are standard normal under the quadratic."""
    values = places.flatten()
    _draw_deviations(within, point, values)
    return np.ascontiguousarray(values.reshape(places.shape).T)


def standardised(within: Deviations, point: Point, values: np.ndarray) -> np.ndarray:
    """The places from which `deviations_from` gives these values."""
    gaps = values - deviations_from(within, point, np.zeros(within.linear.shape))
    return np.einsum("gba,bg->ga", np.tril(within.lower), gaps)


@lean_kernel
def _draw_deviations(within: Deviations, point: Point, noise: np.ndarray) -> None:
    """Turn standard normal `noise` into the deviations."""
    n_groups, q, p = within.by_coef.shape
    for g in range(n_groups):
        for a in range(q):
            rest = within.linear[g, a]
            for j in range(p):
                rest -= within.by_coef[g, a, j] * point.coef[j]
            for b in range(q):
                rest -= within.by_centre[g, a, b] * point.atoms[b, point.labels[g]]
            noise[q * g + a] += rest
        solve_upper(within.lower, g, noise, q * g)


def hamiltonian_position(model: Model, state: State, rng: np.random.Generator) -> None:
    """As `hamiltonian_step`, with one more level in the mass matrix."""
    point, p, q, precision = state.point, model.n_coef, model.n_terms, state.within_precision()
    within, reduced, _ = eliminate(state.quadratic, 1.0, precision)
    root, size, head = (
        factor(reduced, 1.0, model.prior, point),
        within.linear.size,
        state.position(),
    )
    blocks = _Blocks(root, within, precision, state.alone, np.empty(p + size), np.empty(p + size))
    path = blank_path(state.tuning, len(head) + size, rng)
    np.concatenate([head, state.deviations.T.ravel()], out=path.position)
    chance = _transition(state.target(model), point, state.cache, state.trial, blocks, path)
    state.tuning.acceptance = chance
    if path.threshold < chance:
        point.coef[:] = path.position[:p]
        point.atoms[:, : state.n_clusters] = path.position[p : len(head)].reshape(-1, q).T
        state.deviations = np.ascontiguousarray(path.position[len(head) :].reshape(-1, q).T)
        state.keep_trial()


def carry_deviations(model: Model, state: State, rng: np.random.Generator) -> None:
    """`hamiltonian_step`, with the deviations held as an offset."""
    within = model.random_part(state.deviations)
    rows = model.rows._replace(offset=model.rows.offset + within)
    hamiltonian_step(replace(model, rows=rows), state, rng)
    state.cache.fixed[:] -= within


@inlined
def _whitened_force(
    point: Point, blocks: _Blocks, position: np.ndarray, force: np.ndarray
) -> float:
    """Fill `force`, given `blocks.slope`; return the log prior of the centres and deviations."""
    within, slope, (n_groups, q, p) = blocks.within, blocks.slope, blocks.within.by_coef.shape
    first, log_prior = len(position) - q * n_groups, 0.0
    for j in range(p):
        force[j] = slope[j]
    for at in range(p, len(position), q):
        precision = point.precision if at < first else blocks.within_precision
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
        solve_lower(within.lower, g, force, mine)
        for a in range(q):
            value = force[mine + a]
            for j in range(p):
                force[j] -= within.by_coef[g, a, j] * value
            for b in range(q):
                force[centre + b] -= within.by_centre[g, a, b] * value
    whiten(blocks.root, force)
    return log_prior


@inlined
def _colour_drift(point: Point, blocks: _Blocks, drift: np.ndarray) -> None:
    within, (n_groups, q, p) = blocks.within, blocks.within.by_coef.shape
    first = len(drift) - q * n_groups
    colour(blocks.root, drift)
    for g in range(n_groups):
        for a in range(q):
            shift = 0.0
            for j in range(p):
                shift += within.by_coef[g, a, j] * drift[j]
            for b in range(q):
                shift += within.by_centre[g, a, b] * drift[p + q * point.labels[g] + b]
            drift[first + q * g + a] -= shift
        solve_upper(within.lower, g, drift, first + q * g)


@lean_kernel
def _transition(
    target: Target, point: Point, cache: Cache, trial: Cache, blocks: _Blocks, path: Path
) -> float:
    """Follow the path, leave its end evaluated in `trial`, and return the chance of moving there.

    Target: the distribution of the coefficients, centres and deviations, given the rest.
    Proposal and ratio: those of `hamiltonian._transition`.
    """
    position, whole, (n_groups, q, p) = path.position, blocks.whole, blocks.within.by_coef.shape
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
        height += add_prior_gradient(target.prior, whole, blocks.slope)
        height += _whitened_force(point, blocks, position, path.force)
        log_ratio += kick(path, step, height)
        if step < path.n_steps:
            _colour_drift(point, blocks, path.drift)
            for j in range(len(position)):
                position[j] += path.drift[j]
    return chance_of(log_ratio)
