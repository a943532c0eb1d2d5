"""Where a regression chain starts, and how it learns its proposals."""

from __future__ import annotations

import math

import numpy as np

from skdirichlet.regression._inference.mcmc.conjugate import conjugate_step
from skdirichlet.regression._inference.mcmc.family_step import update_family
from skdirichlet.regression._inference.mcmc.partition import assignment_of, move_groups
from skdirichlet.regression._inference.mcmc.restaurant import SPARE
from skdirichlet.regression._inference.mcmc.state import (
    QUARTER_TURN,
    Point,
    State,
    Tuning,
    blank_scratch,
)
from skdirichlet.regression._inference.mcmc.variances import draw_covariance
from skdirichlet.regression._likelihood.evaluation import blank_caches
from skdirichlet.regression._likelihood.quadratic import (
    MeanExpansion,
    Sites,
    Working,
    expand,
    is_exact,
    summarise,
)
from skdirichlet.regression._likelihood.tables import no_tables
from skdirichlet.regression._model.model import Model

_N_ROUNDS = 10
_ACCEPTANCE = 0.8
_OVERSHOOT = 2.5  # a trajectory's angle, which carries it well past the conditional mean
_OVERSHOOT_ACCEPTANCE = 0.9  # a refusal there also halts the drift that earlier sweeps built up
_SPLIT_MERGES = 3  # attempts in a sweep for each cluster; twice that if none needs the rows


def blank_state(model: Model) -> State:
    """Every group alone with no effect, and the quadratic that the outcomes alone suggest."""
    q, n_groups, (cache, trial) = model.n_terms, model.n_groups, blank_caches(model)
    length, parameters = n_groups + SPARE, model.family.start().copy()
    point = Point(
        coef=np.zeros(model.n_coef),
        atoms=np.zeros((q, length)),
        labels=np.arange(n_groups),
        sizes=(np.arange(length) < n_groups).astype(np.intp),
        n_clusters=np.array([n_groups]),
        precision=np.eye(q) / model.family.spread**2,
        precision_weights=np.ones(length),
    )
    expansion = expand(model, model.family.rough_eta(model.rows.y), parameters)
    return State(
        point=point,
        cache=cache,
        trial=trial,
        scratch=blank_scratch(q, length),
        quadratic=summarise(model.rows, *expansion[:2]),
        working=Working.of(expansion),
        tables=no_tables(n_groups),
        tuning=Tuning(
            family_step=model.family.step_sizes.first,
        ),
        new_cluster=model.urn.new_cluster_weights() if model.effects.urn else np.empty(0),
        parameters=parameters,
        alone=np.arange(n_groups),
    )


def start(model: Model, rng: np.random.Generator) -> tuple[State, np.ndarray]:
    """A random state in reach of the posterior under normal effects, and a safe eta near it.

    It takes a few rounds of reweighted least squares, with noise.
    """
    state = blank_state(model)
    reference = model.family.rough_eta(model.rows.y)
    for _ in range(_N_ROUNDS):
        conjugate_step(model, state, rng)
        if model.n_terms:
            draw_covariance(model, state, rng)
        if not is_exact(model):
            reference = reference + np.clip(state.eta(model) - reference, -1.0, 1.0)
            state.quadratic = summarise(model.rows, *expand(model, reference, state.parameters)[:2])
        elif model.family.n_free:
            update_family(model, state, rng)
    return state, reference


def assign_afresh(
    model: Model, state: State, chain: int, rng: np.random.Generator, sites: Sites | None = None
) -> None:
    """Partition the groups under the quadratic alone, into few clusters or many, by turns."""
    point, new_cluster = state.point, state.new_cluster
    point.labels[:], point.sizes[:], point.n_clusters[0] = 0, 0, 1
    point.sizes[0] = model.n_groups
    state.new_cluster = new_cluster * (4.0 if chain % 2 else 0.5)
    for _ in range(3):
        assignment = assignment_of(model, state, rng, sites)
        uncorrected = assignment._replace(likelihood=assignment.likelihood._replace(exact=True))
        move_groups(uncorrected, 0, True, False)
    state.new_cluster = new_cluster


def overshoot_if(tuning: Tuning, is_held: bool) -> None:
    """Set the length of a trajectory."""
    tuning.angle = _OVERSHOOT if is_held else QUARTER_TURN


def adapt(model: Model, state: State, done: int, n_warmup: int, special: str) -> np.ndarray | None:
    """Tune the step sizes. Returns the mean expansion at the end of windows that double in length.

    That is empty where the quadratic is exact already.
    """
    tuning = state.tuning
    tuning.n_adapted = done
    gain = 2 / (done + 10) ** 0.6
    aim = _OVERSHOOT_ACCEPTANCE if tuning.angle == _OVERSHOOT else _ACCEPTANCE
    size = tuning.step_size * math.exp(gain * (tuning.acceptance - aim))
    tuning.step_size = min(max(size, 1e-4), tuning.angle)
    if not math.isnan(tuning.family_acceptance):
        size = tuning.family_step * math.exp(
            gain * (tuning.family_acceptance - model.family.step_sizes.aim)
        )
        tuning.family_step = min(size, model.family.step_sizes.longest)
    attempts = _SPLIT_MERGES * state.n_clusters * (2 if is_exact(model) else 1)
    tuning.n_split_merge += round((attempts - tuning.n_split_merge) / min(done, 5))
    last = int(0.8 * n_warmup)
    if done > last:
        return None
    window_end = last >> ((last // done).bit_length() - 1)
    if is_exact(model):
        return np.empty((3, 0)) if done == window_end else None
    # For a strongly informative table an expansion costs several sweeps, and the next sweep's is
    # much the same.
    if (window_end - done) % max(3 if special == "strong" else 1, window_end // 80) == 0:
        tuning.expansions.add(expand(model, state.eta(model), state.parameters))
    if done != window_end:
        return None
    expansions, tuning.expansions = tuning.expansions, MeanExpansion()
    return expansions.mean()
