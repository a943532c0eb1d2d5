"""One run between the prior and the posterior, by annealed importance sampling (Neal 2001)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from skdirichlet._numerics.compile import inlined, lean_kernel
from skdirichlet._numerics.stream import Stream, stream_of, uniform
from skdirichlet.cluster._evidence.tempering.groups import Assignment, assign_groups
from skdirichlet.cluster._evidence.tempering.mixtures import (
    MEAN,
    NO_WEIGHT,
    VARIANCE,
    Mixtures,
    Prior,
    dot,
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
from skdirichlet.cluster._evidence.tempering.nodes import Nodes, make_nodes
from skdirichlet.cluster._evidence.tempering.parameters import Point
from skdirichlet.cluster._evidence.tempering.starts import draw_mixtures, make_prior, mean_atoms
from skdirichlet.cluster._inference.draws import Snapshot
from skdirichlet.cluster._model.model import NestedModel

_POWER = 4.0  # so that the steps crowd near the prior (Friel and Pettitt 2008)
# In a step, for each cluster: about one for each weight and atom.
_NESTED_MOVES, _WEIGHT_MOVES = 12, 3
_POOL_MOVES, _SHARE_MOVES = 8, 4  # and for a shared pool
_PER_CALL = 100_000_000  # steps times groups times nodes, in one compiled call
_WILD_ATOMS = 500  # a normal may propose a concentration that no posterior would hold


class Path(NamedTuple):
    """The fourth root of the inverse temperature passes the `marks` at an even pace."""

    free: np.ndarray  # the groups that may move
    marks: np.ndarray
    n_steps: int


@inlined
def _move_mixtures(
    prior: Prior, nodes: Nodes, mixtures: Mixtures, everyone: Users, beta: float, stream: Stream
) -> None:
    """Moves in a random order, so that the whole is reversible."""
    (clusters, rows, _), is_nested = everyone, prior.within == math.inf
    n = len(clusters)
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
    _, clusters, rows = assignment  # working space, which no assignment needs kept
    for cluster in range(len(sizes)):
        if sizes[cluster]:
            pool = places(prior, mixtures, cluster)[0]
            for slot in range(mixtures.n_atoms[pool]):
                atom = mixtures.atoms[pool, slot]
                evaluate_atom(nodes, atom[MEAN], atom[VARIANCE], mixtures.density[pool, slot])
            remix(prior, mixtures, cluster)
    for step in range(len(betas)):
        beta, n, n_rows, fits[step] = betas[step], 0, 0.0, 0.0
        if moves_groups[step]:
            assign_groups(prior, nodes, mixtures, assignment, beta, stream)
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


def nodes_at(model: NestedModel, coef: np.ndarray) -> tuple[np.ndarray, Nodes]:
    """The residuals, and their nodes."""
    values = (model.outcomes - model.effect(coef))[:, 0]
    return values, make_nodes(values, model.group, float(model.frame["steps"].sum()))


def _log_likelihood_of_rows(
    values: np.ndarray, cluster: np.ndarray, step: float, mixtures: Mixtures
) -> float:
    """The likelihood that the nodes approximate, of rows in these clusters."""
    total = 0.0
    for k in map(int, np.flatnonzero(mixtures.sizes)):
        pool, own = min(k, len(mixtures.n_atoms) - 1), values[cluster == k]
        found = np.full(len(own), -np.inf)
        for slot in np.flatnonzero(mixtures.weights[k, : mixtures.n_atoms[pool]] > NO_WEIGHT):
            mean, sd = mixtures.atoms[pool, slot, MEAN], mixtures.atoms[pool, slot, VARIANCE] ** 0.5
            gap, half = np.abs(own - mean) / sd, step / (2 * sd)
            if half < 1e-4:
                fit = -(gap**2) / 2 - math.log(sd * math.sqrt(2 * math.pi))
            else:
                near, far = special.log_ndtr(half - gap), special.log_ndtr(-half - gap)
                fit = near + np.log(-np.expm1(far - near) / step)
            found = np.logaddexp(found, fit + mixtures.log_weights[k, slot])
        total += found.sum()
    return total


def log_weights(
    model: NestedModel,
    point: Point,
    start: Snapshot,
    path: Path,
    is_rising: bool,
    seed: np.random.SeedSequence,
) -> np.ndarray:
    """The log weight of a run up from the prior, or minus that of a run down from the posterior.

    It comes in parts: one for each stage between two marks, and last the step from the nodes to
    the rows. The two runs are mirror images, and the free groups move at every other step.
    """
    rng, prior, n_stages = (
        np.random.default_rng(seed),
        make_prior(model, point),
        len(path.marks) - 1,
    )
    if mean_atoms(prior) > _WILD_ATOMS:
        return np.full(n_stages + 1, -np.inf)
    values, nodes = nodes_at(model, point.coef)
    mixtures = draw_mixtures(model.base, prior, nodes, start, rng)
    assignment = Assignment(path.free, np.empty_like(mixtures.sizes), np.empty(len(mixtures.sizes)))
    steps = np.arange(path.n_steps // n_stages * n_stages + 1)
    betas = np.interp(steps, steps[:: path.n_steps // n_stages], path.marks) ** _POWER

    def walk(steps: np.ndarray) -> np.ndarray:
        fits, stretch = np.empty(len(steps)), max(_PER_CALL // (nodes.counts.size + 20_000), 1)
        for at in range(0, max(len(steps), 1), stretch):
            some = steps[at : at + stretch]
            work = betas[some], (some % 2 == 0) & (len(path.free) > 0), fits[at:]
            _walk(prior, nodes, mixtures, assignment, work, stream_of(rng))
        return fits

    # Step 0 has no likelihood, so it assigns by the prior the groups that have no cluster yet.
    fits = walk(steps if is_rising else steps[:0])[:-1]
    at_nodes = (mixtures.counts * mixtures.log_density)[mixtures.sizes > 0].sum()
    at_rows = _log_likelihood_of_rows(
        values, mixtures.cluster_of[model.group], nodes.step, mixtures
    )
    if not is_rising:
        fits = walk(steps[:0:-1])[::-1]
    return np.append((np.diff(betas) * fits).reshape(n_stages, -1).sum(axis=1), at_rows - at_nodes)
