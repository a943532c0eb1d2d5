"""Where a regression chain starts, and how it learns its proposals."""

from __future__ import annotations

import math

import numpy as np

from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.surrogate import expand, summarise
from skdirichlet.regression._sampler.joint_partition import pinning, plan_leaps
from skdirichlet.regression._sampler.loglik_tables import no_profiles, tabulate_profiles
from skdirichlet.regression._sampler.papers.latents import conjugate_step
from skdirichlet.regression._sampler.partition import move_groups, room_of
from skdirichlet.regression._sampler.restaurant import SPARE
from skdirichlet.regression._sampler.state import (
    QUARTER_TURN,
    Cache,
    Point,
    Scratch,
    State,
    Tuning,
)
from skdirichlet.regression._sampler.variances import draw_covariance, draw_noise

_N_ROUNDS = 10
_ACCEPTANCE = 0.8
# Where the partition holds a coefficient back by this variance ratio, trajectories go well past the
# conditional mean. Elsewhere that would only slow the mixing of the tails.
_HELD = 2.0
_OVERSHOOT = 2.5
_OVERSHOOT_ACCEPTANCE = 0.9  # a refusal there also halts the drift that earlier sweeps built up
_STRETCH_ACCEPTANCE = 0.44
_SPLIT_MERGES = 3  # attempts in a sweep for each cluster; twice that if none needs the rows


def blank_state(model: Model, opening: np.ndarray) -> State:
    """Every group alone with no effect, and the surrogate that the outcomes alone suggest."""
    n, q, n_groups = len(model.rows.y), model.n_terms, model.n_groups
    room = n_groups + SPARE
    point = Point(
        coef=np.zeros(model.n_coef),
        atoms=np.zeros((q, room)),
        labels=np.arange(n_groups),
        sizes=(np.arange(room) < n_groups).astype(np.intp),
        n_clusters=np.array([n_groups]),
        precision=np.eye(q) / model.family.spread**2,
        tightness=np.ones(room),
    )
    cache = Cache(np.empty(n), np.empty(n_groups), np.zeros((4, n)))
    lines = np.zeros((7, room + q)), np.zeros((4, room), np.intp)
    scratch = Scratch(*lines, np.empty((1, q, q)), np.empty((q, 3)))
    surrogate = summarise(model.rows, *expand(model, model.family.rough_eta(model.rows.y))[:2])
    tuning = Tuning(stretch=np.full((q, q), 0.2), stretch_accepted=np.full((q, q), np.nan))
    return State(point, cache, scratch, surrogate, no_profiles(n_groups), tuning, opening)


def start(model: Model, opening: np.ndarray, chain: int, rng: np.random.Generator) -> State:
    """A random state in reach of the posterior.

    A few rounds of reweighted least squares, with noise, fit normal effects. Under a Dirichlet
    process the groups are then seated afresh, into few clusters or many, by turns.
    """
    state = blank_state(model, opening)
    reference = model.family.rough_eta(model.rows.y)
    for _ in range(_N_ROUNDS):
        conjugate_step(model, state, rng)
        if model.n_terms:
            draw_covariance(model, state, rng)
        if model.family.has_noise:
            draw_noise(model, state, rng)
        else:
            reference = reference + np.clip(state.eta(model) - reference, -1.0, 1.0)
            state.surrogate = summarise(model.rows, *expand(model, reference)[:2])
    if model.effects == "dirichlet":
        point = state.point
        point.labels[:], point.sizes[:], point.n_clusters[0] = 0, 0, 1
        point.sizes[0] = model.n_groups
        state.opening = opening * (4.0 if chain % 2 else 0.5)
        for _ in range(3):
            room = room_of(model, state, rng)
            uncorrected = room._replace(likelihood=room.likelihood._replace(exact=True))
            move_groups(uncorrected, 0, True, False)
        state.opening = opening
        refit(model, state, expand(model, reference))
    conjugate_step(model, state, rng)
    return state


def refit(model: Model, state: State, expansion: np.ndarray) -> None:
    """Rebuild all that shapes the proposals, from an average of what `expand` gives."""
    weight, pull, eta = expansion
    state.surrogate = summarise(model.rows, weight, pull)
    if model.effects == "dirichlet":
        state.profiles = tabulate_profiles(model, state.surrogate, weight, eta)
        directions, ratios = pinning(model, state)
        state.tuning.leaps = plan_leaps(model, state, directions, ratios)
        state.tuning.angle = _OVERSHOOT if (ratios > _HELD).any() else QUARTER_TURN


def adapt(model: Model, state: State, done: int, n_warmup: int) -> None:
    """Tune the step sizes, and refit the surrogate over windows that double in length."""
    tuning = state.tuning
    gain = 2 / (done + 10) ** 0.6
    aim = _OVERSHOOT_ACCEPTANCE if tuning.angle == _OVERSHOOT else _ACCEPTANCE
    size = tuning.step_size * math.exp(gain * (tuning.acceptance - aim))
    tuning.step_size = min(max(size, 1e-4), tuning.angle)
    tuning.stretch *= np.exp(gain * np.nan_to_num(tuning.stretch_accepted - _STRETCH_ACCEPTANCE))
    tuning.stretch_accepted[:] = np.nan
    tuning.stretch = np.minimum(tuning.stretch, 2.0)
    attempts = _SPLIT_MERGES * state.n_clusters * (2 if model.family.has_noise else 1)
    tuning.n_split_merge += round((attempts - tuning.n_split_merge) / min(done, 5))
    last = int(0.8 * n_warmup)
    if done > last:
        return
    window_end = last >> ((last // done).bit_length() - 1)
    if (window_end - done) % max(1, window_end // 80) == 0:
        tuning.expansions = tuning.expansions + expand(model, state.eta(model))
        tuning.n_expansions += 1
    if done == window_end:
        refit(model, state, np.divide(tuning.expansions, tuning.n_expansions))
        tuning.expansions, tuning.n_expansions = 0.0, 0
