"""A new law for the effects, and new effects to suit it, in one step."""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.stream import stream_of
from skdirichlet.regression._inference.mcmc.heavy import Split, replace_heavy, split_by_weight
from skdirichlet.regression._inference.mcmc.state import State
from skdirichlet.regression._inference.mcmc.weak_groups.allocations import deal_effects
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
from skdirichlet.regression._model.model import Model

RESEATINGS = 0.2  # in a sweep with this step, where only the light clusters need them
_MOST_ATOMS = 128
_STEP_SIZE = 3.0  # over the root of the count of groups


def _mixing(atoms: Atoms, level: float) -> Mixing:
    count, sd = atoms.n_atoms[0], math.exp(atoms.logs.sum() / 2)
    return Mixing(atoms.weights[:count].copy(), atoms.centres[:count] + level, sd)


def redraw_law(model: Model, state: State, rng: np.random.Generator) -> None:
    """Among the heavy clusters of `split_by_weight`, whose groups' effects can be summed out.

    Target: the law of the heavy atoms, their groups' effects, C and t, given the rest.
    Proposal: many moves under the sketch, accepted as one under the lattice; then every effect is
    drawn under the lattice. All that is reversible for the lattice's likelihood H, were atoms
    allowed to be empty.
    Ratio: L(new) H(old) / (L(old) H(new)), for the real likelihood L; 0 if an atom is empty.
    """
    point, tuning = state.point, state.tuning
    split = split_by_weight(point, model.law.urn.discount, rng)
    n_heavy = len(split.heavy)
    tuning.n_proposed += 1
    if not 0 < n_heavy <= _MOST_ATOMS:
        return
    logs = np.array([-math.log(point.precision[0, 0]), state.log_odds])
    atoms = Atoms(np.empty(_MOST_ATOMS), np.empty(_MOST_ATOMS), np.array([n_heavy]), logs.copy())
    free, held = np.flatnonzero(split.is_free), _held(model, state, split)
    atoms.weights[:n_heavy] = split.masses / split.masses.sum()
    atoms.centres[:n_heavy] = point.atoms[0, split.heavy]
    old = _mixing(atoms, held.level)
    gain = move_atoms(held, atoms, blank_space(_MOST_ATOMS), stream_of(rng))
    new = _mixing(atoms, held.level)
    lattice = _lattice_for(model, state, held.level, old, new)
    if lattice is None:
        return
    patterns = tuning.sketch.patterns.of_group.take(free)
    before, after = (node_masses(lattice, law) for law in (old, new))
    gains = log_marginals(lattice, after) - log_marginals(lattice, before)
    is_moved = bool(gains.take(patterns).sum() - gain > -rng.standard_exponential())
    law, masses, logs = (new, after, atoms.logs) if is_moved else (old, before, logs)
    effects = state.effects()
    deal = deal_effects(lattice, law, masses, patterns, effects[0][free] + held.level, rng)
    sizes = np.bincount(deal.labels, minlength=len(law.weights))
    if not sizes.all():
        return
    effects[0][free] = deal.effects - held.level
    log_ratio = deal.log_ratio + state.weigh(model, point.coef, effects, state.parameters)
    if not log_ratio > -rng.standard_exponential():
        return
    tuning.n_accepted += is_moved
    state.keep_trial()
    replace_heavy(point, split, law.centres[None] - held.level, sizes, deal.labels)
    point.precision[0, 0], state.log_odds = math.exp(-logs[LOG_BASE]), logs[LOG_ODDS]
    if state.own.size:
        state.own[0][free] = deal.own


def _lattice_for(model: Model, state: State, level: float, *laws: Mixing) -> Lattice | None:
    """One that holds both laws; None if that would be too long."""
    sketch = state.tuning.sketch
    lows, highs = zip(*(span_of(law, sketch.spacing) for law in laws), strict=True)
    span, centred = (min(lows), max(highs)), state.cache.fixed - level
    if not is_affordable(sketch.patterns, span, sketch.spacing):
        return None
    likelihood = state.likelihood(model)
    return tabulate_bumps(model.rows, likelihood, centred, sketch.patterns, span, sketch.spacing)


def _held(model: Model, state: State, split: Split) -> Held:
    sketch, prior, coef = state.tuning.sketch, model.prior, state.point.coef
    a, b = model.law.shapes or (0, 0)
    total, light = split.masses.sum(), state.point.atoms[0, split.light]
    own = state.own[0][~split.is_free] if state.own.size else light[:0]
    return Held(
        sketch.features,
        sketch.pull(coef, state.parameters),
        sketch.level(coef),
        split.lightest / total,
        total,
        float(model.law.urn.discount),
        state.opening[len(light) :],
        float(prior.effect_df),
        prior.effect_scale[0, 0],
        float(a),
        float(b),
        (1.0 * len(light), np.sum(light**2)),
        (1.0 * len(own), np.sum(own**2)),
        _STEP_SIZE / math.sqrt(model.n_groups + 20),
        min(sketch.spread, 2.0),
    )
