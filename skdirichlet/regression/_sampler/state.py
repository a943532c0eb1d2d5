"""The state of a regression chain, and its likelihood."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import as_index, inlined, lean_kernel
from skdirichlet.regression._model.families import Likelihood, evaluate_rows
from skdirichlet.regression._model.model import Model, Rows
from skdirichlet.regression._model.surrogate import Surrogate
from skdirichlet.regression._sampler.loglik_tables import Profiles

# This long a trajectory gives a nearly independent draw of a normal law.
QUARTER_TURN = 1.7


class Point(NamedTuple):
    """The parameters, changed in place.

    Group g's effect is `atoms[:, labels[g]]`. Normal and student effects are the partition in which
    every group is alone. Between steps, the clusters are numbered from 0 with no gaps.
    """

    coef: np.ndarray
    atoms: np.ndarray  # (term, cluster), with spare columns
    labels: np.ndarray
    sizes: np.ndarray
    n_clusters: np.ndarray  # of length 1
    precision: np.ndarray  # the inverse of the base measure's covariance
    tightness: np.ndarray  # multiplies `precision` for each cluster; 1 unless effects are student


class Cache(NamedTuple):
    """What the point implies. A step that changes the point brings this up to date."""

    fixed: np.ndarray  # offset + x.coef
    loglik: np.ndarray  # by group; not kept up by partition moves when the surrogate is exact
    work: np.ndarray  # scratch for `evaluate_rows`


class Scratch(NamedTuple):
    """Room for the partition moves, which cannot allocate."""

    numbers: np.ndarray  # a few lines, each as long as `Point.sizes`
    indices: np.ndarray  # likewise
    lower: np.ndarray  # (1, term, term)
    values: np.ndarray  # (term, 3)


class Leaps(NamedTuple):
    """How `regroup` proposes."""

    steps: np.ndarray  # (coefficient, direction)
    order: np.ndarray  # of the groups, such that every first part is typical of the whole
    opening: float  # the weight that it gives a new cluster
    n_tries: int  # in a sweep


@dataclass
class Tuning:
    """Proposal settings, learned in the warm-up and then left alone."""

    angle: float = QUARTER_TURN  # the length of a Hamiltonian trajectory
    step_size: float = 1.0
    acceptance: float = 1.0  # of the latest Hamiltonian step
    n_split_merge: int = 10
    stretch: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    # By the latest sweep; NaN where it did not try.
    stretch_accepted: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    leaps: Leaps | None = None
    expansions: np.ndarray | float = 0.0  # their sum since the surrogate was last refitted
    n_expansions: int = 0


@dataclass
class State:
    """All that a chain carries from sweep to sweep."""

    point: Point
    cache: Cache
    scratch: Scratch
    surrogate: Surrogate
    profiles: Profiles
    tuning: Tuning
    opening: np.ndarray  # see `Urn.opening_weights`
    noise_variance: float = 1.0
    concentration: float = np.nan  # NaN while it is integrated out

    @property
    def n_clusters(self) -> int:
        return int(self.point.n_clusters[0])

    def effects(self) -> np.ndarray:
        """(term, group)."""
        return self.point.atoms[:, self.point.labels]

    def eta(self, model: Model) -> np.ndarray:
        return self.cache.fixed + model.random_part(self.effects())

    def likelihood(self, model: Model) -> Likelihood:
        return model.family.likelihood(self.noise_variance)

    def trial(self) -> Cache:
        """A cache to evaluate a proposal in."""
        return Cache(self.cache.work[3], self.scratch.numbers[-1], self.cache.work)

    def position(self) -> np.ndarray:
        """The coefficients, then each cluster's value, as one vector."""
        return np.concatenate([self.point.coef, self.point.atoms[:, : self.n_clusters].T.ravel()])

    def move_to(self, model: Model, position: np.ndarray) -> None:
        """Evaluate such a vector, and take it."""
        evaluate(model.rows, self.likelihood(model), position, self.point.labels, self.cache)
        adopt(self.point, self.cache, position, self.cache)


@lean_kernel
def adopt(point: Point, cache: Cache, position: np.ndarray, trial: Cache) -> None:
    """Take a vector laid out as `State.position` is, and the cache that it was evaluated in."""
    p, q = len(point.coef), len(point.atoms)
    for j in range(p):
        point.coef[j] = position[j]
    for a in range(q):
        for k in range(point.n_clusters[0]):
            point.atoms[a, k] = position[p + q * k + a]
    for i in range(len(cache.fixed)):
        cache.fixed[i] = trial.fixed[i]
    for g in range(len(cache.loglik)):
        cache.loglik[g] = trial.loglik[g]


@lean_kernel
def evaluate(
    rows: Rows, likelihood: Likelihood, position: np.ndarray, labels: np.ndarray, cache: Cache
) -> float:
    """The log-likelihood at `position`. Fills the cache, and leaves the scores in `work[2]`."""
    x, z, starts, fixed, work = rows.x, rows.z, rows.starts, cache.fixed, cache.work
    (p, n), q = x.shape, len(z)
    for i in range(n):
        fixed[i] = rows.offset[i]
    for j in range(p):
        coef = position[j]
        for i in range(n):
            fixed[i] += coef * x[j, i]
    for i in range(n):
        work[0, i] = fixed[i]
    for a in range(q):
        for g in range(len(labels)):
            value = position[p + q * labels[g] + a]
            for i in range(np.uintp(starts[g]), np.uintp(starts[g + 1])):
                work[0, i] += value * z[a, i]
    evaluate_rows(likelihood, rows.y, n, work)
    total = 0.0
    for g in range(len(labels)):
        loglik = 0.0
        for i in range(np.uintp(starts[g]), np.uintp(starts[g + 1])):
            loglik += work[1, i]
        cache.loglik[g] = loglik
        total += loglik
    return total


@inlined
def group_loglik(
    rows: Rows, likelihood: Likelihood, cache: Cache, g: int, values: np.ndarray, k: int, q: int
) -> float:
    """Group g's log-likelihood if its effect were `values[:, k]`."""
    start, work = np.uintp(rows.starts[g]), cache.work
    count = np.uintp(rows.starts[g + 1] - rows.starts[g])
    for i in range(count):
        eta = cache.fixed[start + i]
        for a in range(q):
            eta += values[a, k] * rows.z[a, start + i]
        work[0, i] = eta
    # Rounded up to whole vectors where the rows allow; the extra results are not read.
    padded = min((as_index(count) + 7) & -8, len(rows.y) - rows.starts[g])
    evaluate_rows(likelihood, rows.y[start:], padded, work)
    total = 0.0
    for i in range(count):
        total += work[1, i]
    return total
