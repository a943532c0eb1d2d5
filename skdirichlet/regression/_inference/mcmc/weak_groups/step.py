"""A new distribution for the effects, and new effects to suit it, in one step."""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.stream import stream_of
from skdirichlet.regression._inference.mcmc.heavy import Split, replace_heavy, split_by_weight
from skdirichlet.regression._inference.mcmc.state import State
from skdirichlet.regression._inference.mcmc.weak_groups.allocations import (
    running_odds,
    sample_allocations,
)
from skdirichlet.regression._inference.mcmc.weak_groups.moves import (
    LOG_BASE,
    LOG_ODDS,
    Atoms,
    Held,
    blank_space,
    move_atoms,
)
from skdirichlet.regression._likelihood.grid import (
    Lattice,
    Mixing,
    is_affordable,
    log_marginals,
    node_masses,
    span_of,
    tabulate_bumps,
)
from skdirichlet.regression._likelihood.low_rank import LowRank, bins_of
from skdirichlet.regression._model.model import Model

_MOST_ATOMS = 128
_STEP_SIZE = 3.0  # over the root of the count of groups


def _mixing(atoms: Atoms, level: float) -> Mixing:
    count, sd = atoms.n_atoms[0], math.exp(atoms.logs.sum() / 2)
    return Mixing(atoms.weights[:count].copy(), atoms.centres[:count] + level, sd)


def redraw_distribution(model: Model, state: State, rng: np.random.Generator) -> None:
    """Among the heavy clusters of `split_by_weight`, whose groups' effects can be summed out.

    Target: the distribution of the heavy atoms, their groups' effects, C and t, given the rest.
    Proposal: many moves under the low-rank approximation, accepted as one under the lattice; then
    every label, and every effect that is not held, is drawn under the lattice. All that is
    reversible for the lattice's likelihood H, were atoms allowed to be empty.
    Ratio: L(new) H(old) / (L(old) H(new)), for the real likelihood L; 0 if an atom is empty.
    """
    point, tuning, low_rank = state.point, state.tuning, state.tuning.low_rank
    assert low_rank is not None
    split = split_by_weight(point, model.urn.discount, rng)
    n_heavy = len(split.heavy)
    tuning.n_proposed += 1
    if not 0 < n_heavy <= _MOST_ATOMS:
        return
    logs = np.array([-math.log(point.precision[0, 0]), state.log_odds])
    atoms = Atoms(np.empty(_MOST_ATOMS), np.empty(_MOST_ATOMS), np.array([n_heavy]), logs.copy())
    is_served, effects = low_rank.patterns.of_group >= 0, state.effects()
    free, kept = (np.flatnonzero(split.is_free & which) for which in (is_served, ~is_served))
    held = _held(model, state, low_rank, split, values := effects[0].take(kept))
    atoms.weights[:n_heavy] = split.masses / split.masses.sum()
    atoms.centres[:n_heavy] = point.atoms[0, split.heavy]
    old = _mixing(atoms, held.level)
    gain = move_atoms(held, atoms, blank_space(_MOST_ATOMS, len(held.bins.counts)), stream_of(rng))
    new = _mixing(atoms, held.level)
    lattice = lattice_for(
        model, low_rank, state.cache.fixed - held.level, state.parameters, old, new
    )
    if lattice is None:
        return
    patterns = low_rank.patterns.of_group.take(free)
    before, after = (node_masses(lattice, mixing) for mixing in (old, new))
    gains = log_marginals(lattice, after) - log_marginals(lattice, before)
    odds = [running_odds(values + held.level, mixing) for mixing in (old, new)]
    gain -= np.log(odds[1][-1] / odds[0][-1]).sum()
    is_moved = bool(gains.take(patterns).sum() - gain > -rng.standard_exponential())
    mixing, masses, logs = (new, after, atoms.logs) if is_moved else (old, before, logs)
    allocations = sample_allocations(
        lattice, mixing, masses, patterns, effects[0][free] + held.level, rng
    )
    labels, running = np.empty(model.n_groups, np.intp), odds[is_moved]
    labels[free] = allocations.labels
    labels[kept] = np.sum(running[:-1] <= running[-1] * rng.random(len(kept)), axis=0)
    sizes = np.bincount(chosen := labels[split.is_free], minlength=len(mixing.weights))
    if not sizes.all():
        return
    effects[0][free] = allocations.effects - held.level
    log_ratio = allocations.log_ratio + state.evaluate_trial(
        model, point.coef, effects, state.parameters
    )
    if not log_ratio > -rng.standard_exponential():
        return
    tuning.n_accepted += is_moved
    state.keep_trial()
    replace_heavy(point, split, mixing.centres[None] - held.level, sizes, chosen)
    point.precision[0, 0], state.log_odds = math.exp(-logs[LOG_BASE]), logs[LOG_ODDS]
    if state.deviations.size:
        state.deviations[0][free] = allocations.within
        state.deviations[0][kept] = values + held.level - mixing.centres[labels[kept]]


def lattice_for(
    model: Model, low_rank: LowRank, centred: np.ndarray, parameters: np.ndarray, *mixings: Mixing
) -> Lattice | None:
    """One that holds these distributions; None if that would be too long."""
    lows, highs = zip(*(span_of(mixing, low_rank.spacing) for mixing in mixings), strict=True)
    span = min(lows), max(highs)
    if not is_affordable(low_rank.patterns, span, low_rank.spacing):
        return None
    likelihood = model.family.likelihood(parameters)
    return tabulate_bumps(
        model.rows, likelihood, centred, low_rank.patterns, span, low_rank.spacing
    )


def _held(model: Model, state: State, low_rank: LowRank, split: Split, values: np.ndarray) -> Held:
    coef = state.point.coef
    a, b = model.effects.shapes or (0, 0)
    total, light = split.masses.sum(), state.point.atoms[0, split.light]
    within = state.deviations[0][~split.is_free] if state.deviations.size else light[:0]
    return Held(
        low_rank.features,
        low_rank.linear(coef, model.family.to_free(state.parameters)),
        bins_of(values),
        low_rank.level(coef),
        split.lightest / total,
        total,
        float(model.urn.discount),
        state.new_cluster[len(light) :],
        model.covariance_prior,
        float(a),
        float(b),
        (1.0 * len(light), np.sum(light**2)),
        (1.0 * len(within), np.sum(within**2)),
        _STEP_SIZE / math.sqrt(model.n_groups + 20),
        min(low_rank.spread, 2.0),
    )
