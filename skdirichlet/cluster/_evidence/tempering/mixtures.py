"""Every cluster's mixture with its weights and atoms drawn, and its log density at the nodes.

Atoms lie in pools. In the nested process cluster k has pool k, and its weights are that pool's
shares. With shared components there is one pool, whose shares are the last row of the weights.

Shares under `least` are left out. The others have the density concentration^count / prod(shares)
on the simplex, as the atoms of a Dirichlet process do.

A Poisson atom's `MEAN` is its log rate. Categories need no atoms: a cluster's log chances are its
`log_density`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, subroutine
from skdirichlet._numerics.stream import Stream, gamma, normal, uniform
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.cluster._evidence.tempering.nodes import Nodes
from skdirichlet.cluster._model.records import CATEGORY, NORMAL, POISSON

MEAN, VARIANCE = range(2)
NO_WEIGHT = 1e-10  # a lighter component would change no row's density, so it is skipped
_FINE_STEP = 0.15  # whitened. A narrower rounding cell only adds its variance.


class Prior(NamedTuple):
    """`concentration` is a pool's. `within` is a cluster's about it: infinite if nested."""

    family: int
    kappa: float
    df: float
    unit: float  # about the noise of one row, on the scale of an atom's mean
    effect_sd: float
    discount: float
    between: float
    concentration: float
    within: float
    least: float


class Mixtures(NamedTuple):
    """A cluster with no groups is a free slot. Two slots after a pool's atoms hold trials."""

    cluster_of: np.ndarray  # by group; -1 until it is assigned
    effects: np.ndarray  # by group, or empty
    sizes: np.ndarray  # by cluster: its groups
    counts: np.ndarray  # (cluster, node)
    n_atoms: np.ndarray  # by pool
    atoms: np.ndarray  # (pool, slot, field)
    density: np.ndarray  # (pool, slot, node)
    log_weights: np.ndarray  # (cluster, slot); often far too low for `exp`
    weights: np.ndarray
    log_density: np.ndarray  # (cluster, node)
    trial: np.ndarray  # the same, under a proposal


def empty_mixtures(nodes: Nodes, n_clusters: int, n_slots: int, is_shared: bool) -> Mixtures:
    """Room for that many clusters, and atoms in each pool."""
    (n_groups, n_nodes), n_pools = nodes.counts.shape, 1 if is_shared else n_clusters
    return Mixtures(
        np.full(n_groups, -1),
        np.zeros(len(nodes.movable.means)),
        np.zeros(n_clusters, np.int64),
        np.zeros((n_clusters, n_nodes)),
        np.zeros(n_pools, np.int64),
        np.ones((n_pools, n_slots + 2, 2)),
        np.zeros((n_pools, n_slots + 2, n_nodes)),
        *np.zeros((2, n_clusters + 1, n_slots + 2)),
        *np.zeros((2, n_clusters, n_nodes)),
    )


@inlined
def places(prior: Prior, mixtures: Mixtures, cluster: int) -> tuple[int, int]:
    """A cluster's pool, and the row of weights that holds that pool's shares."""
    is_nested = prior.within == math.inf
    return cluster if is_nested else 0, cluster if is_nested else len(mixtures.sizes)


@subroutine
def log_gamma_draw(shape: float, stream: Stream) -> float:
    """The log of a gamma draw, which a small shape cannot make underflow."""
    return log(gamma(stream, shape + 1)) + log(1 - uniform(stream)) / shape


@subroutine
def prior_atom(prior: Prior, stream: Stream) -> tuple[float, float]:
    """A mean and a variance from the base prior."""
    if prior.family == POISSON:
        return log_gamma_draw(prior.df, stream) - math.log(prior.kappa), 1.0
    variance = 0.5 / (gamma(stream, prior.df / 2) + 1e-100) if prior.family == NORMAL else 1.0
    return normal(stream) * math.sqrt(variance / prior.kappa), variance


@subroutine
def evaluate_atom(nodes: Nodes, mean: float, variance: float, density: np.ndarray) -> None:
    """An atom's density at the nodes, averaged over each one's rounding cell."""
    values, step = nodes.values, nodes.step
    if len(nodes.exposures):
        rate = exp(mean)
        for node in range(len(density)):
            density[node] = exp(
                values[node] * mean - nodes.exposures[node] * rate + nodes.log_constants[node]
            )
        return
    if step < _FINE_STEP:
        half_precision = 0.5 / (variance + step * step / 12)
        level = math.sqrt(half_precision / math.pi)
        for node in range(len(density)):
            density[node] = level * exp(-half_precision * (values[node] - mean) ** 2)
        return
    scale = math.sqrt(0.5 / variance)
    for node in range(len(density)):
        near = (abs(values[node] - mean) - step / 2) * scale
        density[node] = (math.erfc(near) - math.erfc(near + step * scale)) / (2 * step)


@subroutine
def mix(weights: np.ndarray, density: np.ndarray, counts: np.ndarray, out: np.ndarray) -> float:
    """Put a mixture's log density in `out`, and return the log likelihood of the `counts`."""
    for node in range(len(out)):
        out[node] = 1e-300
    for slot in range(len(weights)):
        weight = weights[slot]
        if weight > NO_WEIGHT:
            for node in range(len(out)):
                out[node] += weight * density[slot, node]
    for node in range(len(out)):
        out[node] = log(out[node])
    return dot(counts, out)


@inlined
def dot(one: np.ndarray, other: np.ndarray) -> float:
    """The sum of products."""
    total = 0.0
    for at in range(len(one)):
        total += one[at] * other[at]
    return total


@inlined
def remix(prior: Prior, mixtures: Mixtures, cluster: int) -> None:
    """Bring a cluster's log density up to date."""
    pool = places(prior, mixtures, cluster)[0]
    weights, out = mixtures.weights[cluster, : mixtures.n_atoms[pool]], mixtures.log_density
    mix(weights, mixtures.density[pool], mixtures.counts[cluster], out[cluster])


@subroutine
def draw_chances(
    prior: Prior, mixtures: Mixtures, cluster: int, beta: float, stream: Stream
) -> None:
    """Draw a cluster's log chances of the categories from their tempered posterior."""
    logs, peak, total = mixtures.log_density[cluster, : int(prior.df)], -math.inf, 0.0
    for at in range(len(logs)):
        shape = prior.concentration / len(logs) + beta * mixtures.counts[cluster, at]
        logs[at] = log_gamma_draw(shape, stream)
        peak = max(peak, logs[at])
    for at in range(len(logs)):
        total += exp(logs[at] - peak)
    for at in range(len(logs)):
        logs[at] -= peak + log(total)


@inlined
def count_group(nodes: Nodes, mixtures: Mixtures, group: int, cluster: int, sign: float) -> None:
    """Add a group's counts to a cluster's, or take them out."""
    for node in range(len(nodes.values)):
        mixtures.counts[cluster, node] += sign * nodes.counts[group, node]


@subroutine
def draw_cluster(
    prior: Prior, nodes: Nodes, mixtures: Mixtures, cluster: int, stream: Stream
) -> None:
    """Draw a cluster's mixture from its prior, given the pool if that is shared."""
    if prior.family == CATEGORY:
        draw_chances(prior, mixtures, cluster, 0.0, stream)
        return
    (pool, top), log_weights = places(prior, mixtures, cluster), mixtures.log_weights[cluster]
    if top == cluster:
        atoms, n, left = mixtures.atoms[pool], 0, 1.0
        while left > prior.least and n < len(atoms) - 2:
            kept = exp(log(1 - uniform(stream)) / prior.concentration)
            if left * (1 - kept) > prior.least or n == 0:
                log_weights[n] = log(max(left * (1 - kept), prior.least))
                atoms[n, MEAN], atoms[n, VARIANCE] = prior_atom(prior, stream)
                evaluate_atom(nodes, atoms[n, MEAN], atoms[n, VARIANCE], mixtures.density[pool, n])
                n += 1
            left *= kept
        mixtures.n_atoms[pool] = n
    n, peak, total = mixtures.n_atoms[pool], -math.inf, 0.0
    for slot in range(n):
        if top != cluster:
            log_weights[slot] = log_gamma_draw(prior.within * mixtures.weights[top, slot], stream)
        peak = max(peak, log_weights[slot])
    for slot in range(n):
        total += exp(log_weights[slot] - peak)
    for slot in range(n):
        log_weights[slot] -= peak + log(total)
        mixtures.weights[cluster, slot] = exp(log_weights[slot])
    remix(prior, mixtures, cluster)
