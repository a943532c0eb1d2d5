"""Move groups between clusters, one at a time, on the observed likelihood."""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._compile import inlined, kernel
from skdirichlet._model.regression.families import Likelihood
from skdirichlet._model.regression.model import Rows
from skdirichlet._model.regression.surrogate import Sites, site_score
from skdirichlet._samplers.regression.state import Cache, Point, group_loglik
from skdirichlet._stream import Stream, accept, normal, uniform
from skdirichlet._triangular import cholesky, solve_lower, solve_upper
from skdirichlet._vector_math import exp

SPARE = 16  # columns of `atoms` past the number of groups, so that loops can run in whole vectors


@kernel
def root_determinant(matrix: np.ndarray) -> float:
    """The square root of the determinant of a positive definite matrix."""
    copy = np.empty((1, len(matrix), len(matrix)))
    for a in range(len(matrix)):
        for b in range(len(matrix)):
            copy[0, a, b] = matrix[a, b]
    return cholesky(copy, 0)


@inlined
def weigh_alone(
    sites: Sites, g: int, precision: np.ndarray, lower: np.ndarray, centre: np.ndarray
) -> tuple[float, float]:
    """Group g's surrogate posterior in a cluster of its own, left in `lower` and `centre`.

    Returns (e, d): its surrogate marginal likelihood is exp(e) root_determinant(precision) / d.
    """
    for a in range(len(centre)):
        centre[a] = sites.pull[g, a]
        for b in range(a + 1):
            lower[0, a, b] = sites.information[g, a, b] + precision[a, b]
    determinant = cholesky(lower, 0)
    solve_lower(lower, 0, centre, 0)
    exponent = 0.0
    for a in range(len(centre)):
        exponent += 0.5 * centre[a] * centre[a]
    return exponent, determinant


@inlined
def draw_alone(
    lower: np.ndarray, centre: np.ndarray, atoms: np.ndarray, k: int, stream: Stream
) -> None:
    """Draw `atoms[:, k]` from the posterior that `weigh_alone` left."""
    for a in range(len(centre)):
        centre[a] += normal(stream)
    solve_upper(lower, 0, centre, 0)
    for a in range(len(centre)):
        atoms[a, k] = centre[a]


@inlined
def find_seat(weights: np.ndarray, sizes: np.ndarray, extent: int, target: float) -> int:
    """The cluster in whose weight `target` falls or, past them all, the first empty one."""
    for k in range(extent):
        target -= weights[k]
        if target < 0.0:
            return k
    k = 0
    while sizes[k]:
        k += 1
    return k


@inlined
def weigh_clusters(
    sites: Sites, g: int, atoms: np.ndarray, mass: np.ndarray, level: float, out: np.ndarray, n: int
) -> float:
    """out[k] = mass[k] exp(site score - level) for the first n clusters; returns their sum."""
    for k in range(n):
        out[k] = -level
    for a in range(len(atoms)):
        pull, curvature = sites.pull[g, a], 0.5 * sites.information[g, a, a]
        for k in range(n):
            out[k] += atoms[a, k] * (pull - curvature * atoms[a, k])
        for b in range(a):
            coupling = sites.information[g, a, b]
            for k in range(n):
                out[k] -= coupling * atoms[a, k] * atoms[b, k]
    total = 0.0
    for k in range(n):
        # The cap is reached only from a start that has no posterior mass.
        out[k] = mass[k] * exp(out[k] if out[k] < 600.0 else 600.0)
        total += out[k]
    return total


@inlined
def survives_correction(
    rows: Rows,
    likelihood: Likelihood,
    sites: Sites,
    point: Point,
    cache: Cache,
    g: int,
    k: int,
    stream: Stream,
) -> bool:
    """Test a move of group g to `atoms[:, k]` that is reversible under the surrogate.

    The Metropolis ratio is what the surrogate got wrong. On success the cache is brought up to date.
    """
    if likelihood.exact:
        return True
    loglik = group_loglik(rows, likelihood, cache, g, point.atoms, k)
    expected = site_score(sites, g, point.atoms, k)
    expected -= site_score(sites, g, point.atoms, point.labels[g])
    if not accept(stream, loglik - cache.loglik[g] - expected):
        return False
    cache.loglik[g] = loglik
    return True


@kernel
def close_gaps(point: Point, extent: int) -> None:
    """Renumber the occupied clusters among the first `extent` from 0."""
    renamed, count = np.empty(extent, np.intp), 0
    for k in range(extent):
        size, point.sizes[k] = point.sizes[k], 0
        if size:
            renamed[k], point.sizes[count] = count, size
            for a in range(len(point.atoms)):
                point.atoms[a, count] = point.atoms[a, k]
            count += 1
    for g in range(len(point.labels)):
        point.labels[g] = renamed[point.labels[g]]
    point.n_clusters[0] = count


@kernel
def reseat(
    rows: Rows,
    likelihood: Likelihood,
    sites: Sites,
    point: Point,
    cache: Cache,
    opening: np.ndarray,
    discount: float,
    stream: Stream,
) -> None:
    """One pass of the restaurant sampler. Leaves the law of the effects given the rest invariant.

    Each group is offered its Gibbs move under the surrogate (Neal 2000, algorithm 2), which touches
    none of its rows, and the offer is then corrected to the real likelihood.
    """
    atoms, labels, sizes = point.atoms, point.labels, point.sizes
    q, room = atoms.shape
    count = extent = point.n_clusters[0]
    mass, weights = np.empty(room), np.empty(room)
    lower, centre = np.empty((1, q, q)), np.empty(q)
    for k in range(room):
        mass[k] = sizes[k] - discount if sizes[k] else 0.0
    base = root_determinant(point.precision)
    for g in range(len(labels)):
        old = labels[g]
        alone = sizes[old] == 1
        mass[old] = 0.0 if alone else mass[old] - 1.0
        exponent, determinant = weigh_alone(sites, g, point.precision, lower, centre)
        level = max(exponent, site_score(sites, g, atoms, old))
        padded = min((extent + 7) & -8, room)
        occupied = weigh_clusters(sites, g, atoms, mass, level, weights, padded)
        fresh = opening[count - alone] * math.exp(exponent - level) * base / determinant
        new = find_seat(weights, sizes, extent, uniform(stream) * (occupied + fresh))
        if not sizes[new]:
            draw_alone(lower, centre, atoms, new, stream)
        if new == old or not survives_correction(
            rows, likelihood, sites, point, cache, g, new, stream
        ):
            new = old
        sizes[old] -= 1
        count += (sizes[new] == 0) - alone
        sizes[new] += 1
        labels[g], mass[new], extent = new, sizes[new] - discount, max(extent, new + 1)
    close_gaps(point, extent)
