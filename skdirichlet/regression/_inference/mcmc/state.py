"""The state of a regression chain."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, lean_kernel
from skdirichlet.regression._likelihood.evaluation import Cache, evaluate, evaluate_sums
from skdirichlet.regression._likelihood.low_rank import LowRank
from skdirichlet.regression._likelihood.quadratic import (
    MeanExpansion,
    Quadratic,
    Working,
    check_rounding,
    is_exact,
    sums_serve,
)
from skdirichlet.regression._likelihood.tables import LoglikTables
from skdirichlet.regression._model.model import Model, Prior
from skdirichlet.regression._model.rows import Likelihood, Rows

# This long a trajectory gives a nearly independent draw of a normal distribution.
QUARTER_TURN = 1.7


class Point(NamedTuple):
    """The parameters, changed in place.

    Group g's effect is `atoms[:, labels[g]]`. Normal and Student effects are the partition in which
    every group is alone. Between steps, the clusters are numbered from 0 with no gaps.
    """

    coef: np.ndarray
    atoms: np.ndarray  # (term, cluster), with spare columns
    labels: np.ndarray
    sizes: np.ndarray
    n_clusters: np.ndarray  # of length 1
    precision: np.ndarray  # the inverse of the base measure's covariance
    precision_weights: np.ndarray  # multiply `precision`, by cluster; 1 unless effects are Student


class NormalValues(NamedTuple):
    """One term's values, to be shifted in place, with their log prior's slope and curvature."""

    values: np.ndarray
    slope: np.ndarray
    precision: np.ndarray

    @classmethod
    def of(cls, point: Point, term: int) -> NormalValues:
        """Those of the clusters."""
        count = point.n_clusters[0]
        weights = point.precision_weights[:count]
        return cls.under(point.atoms[:, :count], point.precision, weights, term)

    @classmethod
    def under(
        cls, values: np.ndarray, precision: np.ndarray, weights: np.ndarray, term: int
    ) -> NormalValues:
        slope = -weights * np.einsum("a,ak->k", precision[term], values)
        return cls(values[term], slope, weights * precision[term, term])


class Target(NamedTuple):
    """The posterior, and the quadratic approximation of its likelihood."""

    rows: Rows
    likelihood: Likelihood
    prior: Prior
    quadratic: Quadratic


class Scratch(NamedTuple):
    """For the partition moves, which cannot allocate. Vectors are as long as `Point.sizes`."""

    scores: np.ndarray  # one group's log-likelihood under the approximation, by cluster
    mass: np.ndarray  # the urn's weight, by cluster
    weights: np.ndarray  # the chances of a choice that is about to be made
    members: np.ndarray  # the groups of the clusters in hand
    first_member: np.ndarray  # by cluster, or -1
    next_member: np.ndarray  # by group, or -1
    sides: np.ndarray  # by member: which half of a split it takes
    gains: np.ndarray  # (side, member): its approximate log-likelihood there, less that when merged
    loglik: np.ndarray  # by member, at a proposed value
    information: np.ndarray  # of an average group, by term
    lower: np.ndarray  # (4, term, term): a Cholesky factor, or the stack of `covariance.py`
    values: np.ndarray  # (term, 3): proposed cluster values


def blank_scratch(n_terms: int, length: int) -> Scratch:
    numbers = {name: np.zeros(length) for name in ("scores", "mass", "weights", "loglik")}
    names = "members", "first_member", "next_member", "sides"
    return Scratch(
        **numbers | {name: np.zeros(length, np.intp) for name in names},
        gains=np.zeros((2, length)),
        information=np.zeros(n_terms),
        lower=np.empty((4, n_terms, n_terms)),
        values=np.empty((n_terms, 3)),
    )


class JointProposal(NamedTuple):
    """How `joint_partition_move` proposes."""

    steps: np.ndarray  # (coefficient, direction)
    order: np.ndarray  # of the groups, such that every first part is typical of the whole
    new_cluster: float  # the weight that it gives a new cluster
    n_tries: int  # in a sweep


@dataclass
class Tuning:
    """Proposal settings, learned in the warm-up and then left alone."""

    angle: float = QUARTER_TURN  # the length of a Hamiltonian trajectory
    step_size: float = 1.0
    acceptance: float = 1.0  # of the latest Hamiltonian step
    n_split_merge: int = 10
    joint: JointProposal | None = None
    n_adapted: int = 0  # sweeps of warm-up so far
    is_special: bool = False  # see `special.py`
    low_rank: LowRank | None = None  # if the groups are many and weakly informative
    n_proposed: int = 0  # by a special sweep's main step, since the latest refit
    n_accepted: int = 0
    n_joint_tries: int = 0
    n_joint_moves: int = 0
    information: float = 0.0  # of a typical group, on its intercept
    family_step: float = 0.3
    family_acceptance: float = np.nan
    expansions: MeanExpansion = field(default_factory=MeanExpansion)  # since the latest refit


@dataclass
class State:
    """All that a chain carries from sweep to sweep."""

    point: Point
    cache: Cache
    trial: Cache  # where a proposal is evaluated
    scratch: Scratch
    quadratic: Quadratic
    working: Working
    tables: LoglikTables
    tuning: Tuning
    new_cluster: np.ndarray  # see `Urn.new_cluster_weights`
    parameters: np.ndarray  # the family's own
    alone: np.ndarray  # 0, 1, 2, ...: the labels that put each group in a cluster of its own
    # Mixture effects add a deviation to each group's cluster value: see `mixture/variances.py`.
    deviations: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # (term, group)
    log_odds: float = -np.inf
    spaces: dict[int, tuple] = field(default_factory=dict)  # scratch, by cluster count
    concentration: float = np.nan  # NaN while it is integrated out
    sticks: np.ndarray | None = None  # each group's atom, under the blocked sampler

    @property
    def n_clusters(self) -> int:
        return int(self.point.n_clusters[0])

    def effects(self) -> np.ndarray:
        """(term, group)."""
        values = self.point.atoms.take(self.point.labels, axis=1)
        return values + self.deviations if self.deviations.size else values

    def within_precision(self) -> np.ndarray:
        return self.point.precision * math.exp(-self.log_odds)

    def within_sd(self) -> float:
        """Of the first term's deviations given the others'; 0 if there are none."""
        return math.sqrt(math.exp(self.log_odds) / self.point.precision[0, 0])

    def centres_share(self) -> float:
        """The share of the effects' prior covariance that is the base measure's."""
        return 1 / (1 + math.exp(self.log_odds))

    def target(self, model: Model) -> Target:
        return Target(model.rows, self.likelihood(model), model.prior, self.quadratic)

    def eta(self, model: Model) -> np.ndarray:
        fixed = model.fixed_part(self.point.coef) if is_exact(model) else self.cache.fixed
        return fixed + model.random_part(self.effects())

    def likelihood(self, model: Model) -> Likelihood:
        return model.family.likelihood(self.parameters)

    def position(self) -> np.ndarray:
        """The coefficients, then each cluster's value, as one vector."""
        return np.concatenate([self.point.coef, self.point.atoms[:, : self.n_clusters].T.ravel()])

    def move_to(self, model: Model, position: np.ndarray) -> None:
        """Take such a vector, and evaluate it."""
        adopt(self.point, position)
        self.refresh(model)

    def refresh(self, model: Model) -> None:
        """Bring the cache up to date."""
        self._evaluate(model, self.point.coef, self.effects(), self.parameters, self.cache)

    def evaluate_trial(
        self, model: Model, coef: np.ndarray, effects: np.ndarray, parameters: np.ndarray
    ) -> float:
        """The gain in log-likelihood, without its constant, from these values. Fills `trial`."""
        return (
            self._evaluate(model, coef, effects, parameters, self.trial) - self.cache.loglik.sum()
        )

    def keep_trial(self) -> None:
        """Take the cache of what was last weighed."""
        self.cache, self.trial = self.trial, self.cache

    def _evaluate(
        self,
        model: Model,
        coef: np.ndarray,
        effects: np.ndarray,
        parameters: np.ndarray,
        into: Cache,
    ) -> float:
        position = np.concatenate([coef, effects.T.ravel()])
        likelihood = model.family.likelihood(parameters)
        if sums_serve(likelihood, self.quadratic):
            return evaluate_sums(
                self.quadratic, likelihood.scale, position, self.alone, into.loglik
            )
        if into is self.cache:
            check_rounding(likelihood, self.quadratic)
        return evaluate(model.rows, likelihood, position, self.alone, into, position[:0])


# Leaves the posterior invariant, and the cache up to date.
Step = Callable[[Model, State, np.random.Generator], None]


@lean_kernel
def adopt(point: Point, position: np.ndarray) -> None:
    """Take a vector laid out as `State.position` is."""
    p, q = len(point.coef), len(point.atoms)
    for j in range(p):
        point.coef[j] = position[j]
    for a in range(q):
        for k in range(point.n_clusters[0]):
            point.atoms[a, k] = position[p + q * k + a]


@inlined
def evaluate_either(
    target: Target, position: np.ndarray, labels: np.ndarray, cache: Cache
) -> float:
    """By sums if they serve, and else by rows."""
    quadratic, likelihood = target.quadratic, target.likelihood
    if sums_serve(likelihood, quadratic):
        return evaluate_sums(quadratic, likelihood.scale, position, labels, cache.loglik)
    return evaluate(target.rows, likelihood, position, labels, cache, position[:0])
