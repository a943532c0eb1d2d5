"""One run between the prior and the posterior, by annealed importance sampling (Neal 2001)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from skdirichlet._numerics.compile import inlined, lean_kernel
from skdirichlet._numerics.stream import Stream, stream_of, uniform
from skdirichlet.cluster._evidence.tempering.effects import move_effects, set_effect, shift_pools
from skdirichlet.cluster._evidence.tempering.groups import (
    Assignment,
    assign_groups,
    make_assignment,
)
from skdirichlet.cluster._evidence.tempering.mixtures import (
    MEAN,
    NO_WEIGHT,
    VARIANCE,
    Mixtures,
    Prior,
    dot,
    draw_chances,
    evaluate_atom,
    places,
    remix,
)
from skdirichlet.cluster._evidence.tempering.moves import (
    Users,
    move_atoms,
    move_shares,
    move_weights,
)
from skdirichlet.cluster._evidence.tempering.nodes import (
    Nodes,
    category_nodes,
    count_nodes,
    make_nodes,
    movable_nodes,
)
from skdirichlet.cluster._evidence.tempering.parameters import Point
from skdirichlet.cluster._evidence.tempering.starts import (
    draw_mixtures,
    make_prior,
    mean_atoms,
    prior_snapshot,
)
from skdirichlet.cluster._inference.draws import Snapshot
from skdirichlet.cluster._model.components import with_kappa
from skdirichlet.cluster._model.model import NestedModel, count_categories
from skdirichlet.cluster._model.records import CATEGORY, POISSON

_POWER = 4.0  # so that the steps crowd near the prior (Friel and Pettitt 2008)
# In a step, for each cluster: about one for each weight and atom.
_NESTED_MOVES, _WEIGHT_MOVES = 12, 3
_POOL_MOVES, _SHARE_MOVES = 8, 4  # and for a shared pool
_PER_CALL = 100_000_000  # steps times groups times nodes, in one compiled call
_WILD_ATOMS = 500  # a normal may propose a concentration that no posterior would hold


class Path(NamedTuple):
    """The fourth root of the inverse temperature passes the `marks` at an even pace."""

    core: np.ndarray  # each group's cluster, or -1 if it may move
    marks: np.ndarray
    n_steps: int
    effects: np.ndarray  # a few of the chains' draws, which say where nodes are needed
    nodes: Nodes | None  # if they are the same at every point


@inlined
def _move_mixtures(
    prior: Prior, nodes: Nodes, mixtures: Mixtures, everyone: Users, beta: float, stream: Stream
) -> None:
    """Moves in a random order, so that the whole is reversible."""
    (clusters, rows, _), is_nested = everyone, prior.within == math.inf
    n = len(clusters)
    if prior.family == CATEGORY:
        for cluster in clusters:
            draw_chances(prior, mixtures, cluster, beta, stream)
        return
    n_moves = _NESTED_MOVES * n if is_nested else _POOL_MOVES + _SHARE_MOVES + _WEIGHT_MOVES * n
    for _ in range(n_moves):
        at, kind = int(n * uniform(stream)), n_moves * uniform(stream)
        if is_nested or kind < _POOL_MOVES:
            users = (
                Users(clusters[at : at + 1], rows, rows[clusters[at]]) if is_nested else everyone
            )
            move_atoms(prior, nodes, mixtures, users, beta, stream)
        elif mixtures.n_atoms[0] == 1:
            continue
        elif kind < _POOL_MOVES + _SHARE_MOVES:
            move_shares(prior, mixtures, everyone, stream)
        else:
            move_weights(prior, mixtures, clusters[at], rows[clusters[at]], beta, stream)


@inlined
def _move_groups(
    prior: Prior, nodes: Nodes, mixtures: Mixtures, work: Assignment, beta: float, stream: Stream
) -> None:
    """Their clusters and any effects, in one order or its reverse. At 0, clusters come first."""
    has_effects = len(mixtures.effects) > 0
    is_forward = not has_effects or beta == 0 or uniform(stream) < 0.5
    for turn in range(3 if has_effects else 1):
        kind = turn if is_forward else 2 - turn
        if kind == 0 and len(work.free):
            assign_groups(prior, nodes, mixtures, work, beta, stream)
        elif kind == 1:
            move_effects(prior, nodes, mixtures, beta, stream)
        elif kind == 2:
            shift_pools(prior, nodes, mixtures, beta, stream)


@lean_kernel
def _walk(
    prior: Prior,
    nodes: Nodes,
    mixtures: Mixtures,
    assignment: Assignment,
    steps: tuple[np.ndarray, np.ndarray, np.ndarray],
    stream: Stream,
) -> None:
    """At each beta, update the groups or the mixtures, and note the log likelihood after it."""
    (betas, moves_groups, fits), sizes = steps, mixtures.sizes
    clusters, rows = assignment.order, assignment.chances  # which no assignment needs kept
    for group in range(len(mixtures.effects)):
        set_effect(nodes, mixtures, group, mixtures.effects[group], mixtures.cluster_of[group])
    for cluster in range(len(sizes)):
        if sizes[cluster] and prior.family != CATEGORY:
            pool = places(prior, mixtures, cluster)[0]
            for slot in range(mixtures.n_atoms[pool]):
                atom = mixtures.atoms[pool, slot]
                evaluate_atom(nodes, atom[MEAN], atom[VARIANCE], mixtures.density[pool, slot])
            remix(prior, mixtures, cluster)
    for step in range(len(betas)):
        beta, n, n_rows, fits[step] = betas[step], 0, 0.0, 0.0
        if moves_groups[step]:
            _move_groups(prior, nodes, mixtures, assignment, beta, stream)
        for cluster in range(len(sizes)):
            if sizes[cluster]:
                clusters[n], n, total = cluster, n + 1, 0.0
                for node in range(len(nodes.values)):
                    total += mixtures.counts[cluster, node]
                rows[cluster], n_rows = total, n_rows + total
        if not moves_groups[step]:
            _move_mixtures(prior, nodes, mixtures, Users(clusters[:n], rows, n_rows), beta, stream)
        for cluster in clusters[:n]:
            fits[step] += dot(mixtures.counts[cluster], mixtures.log_density[cluster])


def _residuals(model: NestedModel, point: Point) -> np.ndarray:
    """In the units of the point's scaling, and with any effects still in them."""
    values = model.outcomes - model.fixed_part(point.coef)
    return (values - point.scaling.location) / point.scaling.scale


def nodes_at(model: NestedModel, point: Point, effects: np.ndarray) -> Nodes:
    """The nodes of the residuals. `effects` are a few of the chains' draws, or empty."""
    if model.base.family == CATEGORY:
        return category_nodes(count_categories(model))
    if model.base.family == POISSON:
        return count_nodes(model.outcomes, model.group)
    values, scale = _residuals(model, point)[:, 0], point.scaling.scale
    step = float(model.frame["steps"].sum()) / scale
    if model.has_effects:
        return movable_nodes(values, model.group, step, effects / scale, point.effect_sd / scale)
    return make_nodes(values, model.group, step)


def _log_density(family: int, atom: np.ndarray, rows: np.ndarray, step: float) -> np.ndarray:
    """An atom's at some rows, averaged over each one's rounding cell."""
    if family == POISSON:
        return rows[:, 0] * atom[MEAN] - rows[:, 1] * math.exp(atom[MEAN])
    sd = math.sqrt(atom[VARIANCE])
    gap, half = np.abs(rows[:, 0] - atom[MEAN]) / sd, step / (2 * sd)
    if half < 1e-4:
        return -(gap**2) / 2 - math.log(sd * math.sqrt(2 * math.pi))
    near, far = special.log_ndtr(half - gap), special.log_ndtr(-half - gap)
    return near + np.log(-np.expm1(far - near) / step)


def _error_of_nodes(model: NestedModel, point: Point, step: float, mixtures: Mixtures) -> float:
    """The log likelihood of the whitened rows, less that of the nodes."""
    if model.base.family == CATEGORY:
        return 0.0
    rows, cluster = _residuals(model, point), mixtures.cluster_of[model.group]
    if model.has_effects:
        rows -= mixtures.effects[model.group, None]
    total = -(mixtures.counts * mixtures.log_density)[mixtures.sizes > 0].sum()
    for k in map(int, np.flatnonzero(mixtures.sizes)):
        pool, own = min(k, len(mixtures.n_atoms) - 1), rows[cluster == k]
        found = np.full(len(own), -np.inf)
        for slot in np.flatnonzero(mixtures.weights[k, : mixtures.n_atoms[pool]] > NO_WEIGHT):
            fit = _log_density(model.base.family, mixtures.atoms[pool, slot], own, step)
            found = np.logaddexp(found, fit + mixtures.log_weights[k, slot])
        total += found.sum()
    return float(total - model.n_rows * math.log(point.scaling.scale))


def log_weights(
    model: NestedModel,
    point: Point,
    start: Snapshot | None,
    path: Path,
    seed: np.random.SeedSequence,
) -> np.ndarray:
    """The log weight of a run up from the prior, or minus that of a run down from a `start`.

    It comes in parts: one for each stage between two marks, and last the step from the nodes to
    the rows. The two runs are mirror images, and the groups move at every other step.
    """
    rng, prior, n_stages = (
        np.random.default_rng(seed),
        make_prior(model, point),
        len(path.marks) - 1,
    )
    if mean_atoms(prior) > _WILD_ATOMS:
        return np.full(n_stages + 1, -np.inf)
    nodes, free = path.nodes or nodes_at(model, point, path.effects), np.flatnonzero(path.core < 0)
    base, is_rising = with_kappa(model.base, prior.kappa), start is None
    mixtures = draw_mixtures(base, prior, nodes, start or prior_snapshot(base, path.core), rng)
    if model.has_effects:
        drawn = rng.normal(0, point.effect_sd, model.n_groups) if start is None else start.effects
        mixtures.effects[:] = np.asarray(drawn) / point.scaling.scale
    assignment = make_assignment(free, mixtures)
    steps = np.arange(path.n_steps // n_stages * n_stages + 1)
    betas = np.interp(steps, steps[:: path.n_steps // n_stages], path.marks) ** _POWER

    def walk(steps: np.ndarray) -> np.ndarray:
        fits, per_call = np.empty(len(steps)), max(_PER_CALL // (nodes.counts.size + 20_000), 1)
        for at in range(0, max(len(steps), 1), per_call):
            some = steps[at : at + per_call]
            moves_groups = (some % 2 == 0) & (len(free) > 0 or model.has_effects)
            _walk(
                prior,
                nodes,
                mixtures,
                assignment,
                (betas[some], moves_groups, fits[at:]),
                stream_of(rng),
            )
        return fits

    # Step 0 has no likelihood, so it assigns by the prior the groups that have no cluster yet.
    fits = walk(steps if is_rising else steps[:0])[:-1]
    error = _error_of_nodes(model, point, nodes.step, mixtures)
    if not is_rising:
        fits = walk(steps[:0:-1])[::-1]
    return np.append((np.diff(betas) * fits).reshape(n_stages, -1).sum(axis=1), error)
