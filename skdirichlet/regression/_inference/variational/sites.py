"""A quadratic in eta for each row's log-likelihood: its site.

A Gaussian family is its own. For any other the sites come from expectation propagation (Minka
2001): each makes the mean and variance of its eta what the row's true likelihood would. Unlike the
normal distribution that maximises the bound, that does not understate the variance of groups with
a few binary rows (Hall, Johnstone, Ormerod, Wand and Yu 2020). Only `Family.row_loglik` is read.
"""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from skdirichlet._numerics.quadrature import normal_nodes
from skdirichlet.regression._inference.variational.arithmetic import (
    derivatives,
    stencil,
)
from skdirichlet.regression._inference.variational.design import Design, Quadratic
from skdirichlet.regression._inference.variational.joint import Joint
from skdirichlet.regression._model.families import Family
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.rows import Rows

QUADRATIC_SD = 0.25  # of eta: over so short a reach, a log-likelihood is a quadratic
_LEAST_SD = 1e-3  # of the nodes: any closer, and rounding would swamp their second differences
_FORWARD_STEP = 1e-6  # of a first difference in the family's parameters
_STALE = 0.2  # a move in those after which their second differences are taken again


def nodes_for(sd: float) -> int:
    """How many nodes follow a likelihood that bends over a unit of eta, at this sd of eta."""
    return 3 if sd < QUADRATIC_SD else min(2 * int(2.2 + 1.5 * sd) + 1, 25)


class Scores(NamedTuple):
    """Derivatives of the log marginal posterior in some hyperparameters.

    Their information is `information` less what the coefficients and effects take up of it.
    """

    gradient: np.ndarray
    information: np.ndarray
    by_coef: np.ndarray  # (coefficient, parameter): derivatives of the linear term
    by_effect: np.ndarray
    prior_information: np.ndarray  # from the prior and the choice of scale


class Revision(NamedTuple):
    """What a pass over the rows proposes."""

    scores: Scores  # of the family's parameters
    sites: np.ndarray = np.empty(0)
    change: float = 0.0  # what it does to the posterior, in sds
    drift: np.ndarray = np.empty((0, 0))  # (parameter, row) derivatives of the linear terms


class Sites(Protocol):
    """`sites` is one vector, and `free` holds the family's parameters on their free scale."""

    def quadratic(self, sites: np.ndarray, free: np.ndarray) -> Quadratic: ...

    def revise(self, joint: Joint, sites: np.ndarray, free: np.ndarray) -> Revision: ...


def apart_from_eta(family: Family, free: np.ndarray) -> np.ndarray:
    """The log prior of each row of `free`, with the part of the likelihood that is free of eta."""
    return family.log_prior(free) + family.log_constants(family.parameters_at(free))


class ExactSites:
    """A Gaussian family: the rows are summed once, and the noise only scales the sums."""

    def __init__(self, model: Model, design: Design) -> None:
        rows, self.family, self.prior = model.rows, model.family, model.prior
        self.sums = design.quadratic(rows.weight, rows.weight * rows.y)
        self.square = float(np.einsum("i,i,i", rows.weight, rows.y, rows.y))

    def precision(self, free: np.ndarray) -> np.ndarray:
        ones = np.ones(free.shape[:-1])
        return 1 / self.family.outcome_variance(ones, self.family.parameters_at(free).T, ones)

    def start(self, free: np.ndarray) -> np.ndarray:
        return np.empty(0)

    def quadratic(self, sites: np.ndarray, free: np.ndarray) -> Quadratic:
        return self.sums.scaled(float(self.precision(free)))

    def height(self, free: np.ndarray) -> float:
        """The log-likelihood where eta is 0, with the noise's log prior."""
        rest = apart_from_eta(self.family, free[None])[0]
        return float(rest - self.precision(free) * self.square / 2)

    def _errors(
        self, joint: Joint, precision: float
    ) -> tuple[float, float, np.ndarray, np.ndarray]:
        """The squared error at the mean; what the variance adds; and the score there.

        At the mean the likelihood's score cancels the prior's, which needs no rows.
        """
        structure, coef_precision = joint.structure, self.prior.coef_precision
        by_coef = coef_precision @ (joint.coef - self.prior.coef_mean)
        by_effect = np.empty(structure.size)
        spent = len(by_coef) + structure.size - np.vdot(coef_precision @ joint.root, joint.root)
        for at, each in enumerate(joint.effect_priors):
            structure.of_factor(by_effect, at)[:] = each.precision @ joint.gaps(at)
            spent -= np.vdot(each.precision, joint.summed_covariance(at))
        square = self.square - joint.coef @ (self.sums.gram[:, -1] + by_coef / precision)
        square -= joint.effects @ (self.sums.cross[:, -1] + by_effect / precision)
        return max(square, 0.0), spent / precision, by_coef, by_effect

    def expected_loglik(self, joint: Joint, free: np.ndarray) -> np.ndarray:
        """The first row of `free` must be the one that made `joint`."""
        precision = self.precision(free)
        return -precision * sum(self._errors(joint, precision[0])[:2]) / 2

    def revise(self, joint: Joint, sites: np.ndarray, free: np.ndarray) -> Revision:
        offsets, to_gradient, _ = stencil(len(free))
        precision = self.precision(free + offsets)
        square, added, by_coef, by_effect = self._errors(joint, precision[0])
        gradient = to_gradient @ (
            apart_from_eta(self.family, free + offsets) - (square + added) * precision / 2
        )
        # The average information, as for the other variances.
        slope = to_gradient @ np.log(precision) / math.sqrt(2)
        information = np.outer(slope, slope) * (precision[0] * square)
        by_coef, by_effect = np.outer(by_coef, slope), np.outer(by_effect, slope)
        return Revision(
            Scores(gradient, information, by_coef, by_effect, np.diag(0.5 + (-gradient).clip(0)))
        )


class HeldSites(NamedTuple):
    """Sites that no longer move, summed."""

    sums: Quadratic

    def quadratic(self, sites: np.ndarray, free: np.ndarray) -> Quadratic:
        return self.sums

    def height(self, free: np.ndarray) -> float:
        return 0.0

    def revise(self, joint: Joint, sites: np.ndarray, free: np.ndarray) -> Revision:
        none = np.empty((0, 0))
        by_coef, by_effect = (np.empty((len(each), 0)) for each in (joint.coef, joint.effects))
        return Revision(Scores(free, none, by_coef, by_effect, none))


class PropagatedSites:
    """`sites` holds every row's precision and then its linear term, for one copy of the row.

    A row of weight w is w copies, so a weight does just what repeating the row would.
    """

    def __init__(self, model: Model, design: Design) -> None:
        self.rows, self.family, self.design = model.rows, model.family, design
        self._n_nodes = 0  # it only rises, lest it swing between two values
        self._curvature = np.empty((0, 0))  # minus the expected Hessian in the parameters
        self._curved_at: np.ndarray | None = None

    def start(self, free: np.ndarray) -> np.ndarray:
        """Expand each row about the eta that its own outcome suggests."""
        rows, sites = self.rows, np.empty((2, self.design.n_rows))
        eta, step = self.family.rough_eta(rows.y), 0.1
        for block in self.design.blocks:
            at, around = block.rows, eta[block.rows] + step * np.array([[-1.0], [0.0], [1.0]])
            below, middle, above = self._loglik(at, around, self.family.parameters_at(free))
            sites[0, at] = precision = np.maximum(2 * middle - below - above, 0) / step**2
            sites[1, at] = (above - below) / (2 * step) + precision * (eta[at] - rows.offset[at])
        return sites.ravel()

    def _loglik(self, at: slice, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return self.family.row_loglik(self.rows.y[..., at], eta, parameters)

    def quadratic(self, sites: np.ndarray, free: np.ndarray) -> Quadratic:
        return self.design.quadratic(*(sites.reshape(2, -1) * self.rows.weight))

    def expected_loglik(self, joint: Joint, free: np.ndarray) -> np.ndarray:
        total, parameters = np.zeros(len(free)), self.family.parameters_at(free)
        for block in self.design.blocks:
            mean, variance, _ = joint.etas(block)
            total += expected_rows(self.family, self.rows, block.rows, mean, variance, parameters)
        return total

    def revise(self, joint: Joint, sites: np.ndarray, free: np.ndarray) -> Revision:
        design, rows, d = self.design, self.rows, len(free)
        old, new = sites.reshape(2, -1), np.empty((2, design.n_rows))
        is_stale = d and (self._curved_at is None or np.abs(free - self._curved_at).max() > _STALE)
        if is_stale:
            self._curved_at, self._curvature = free, np.zeros((d, d))
        parameters = self.family.parameters_at(free + np.eye(1 + d, d, -1) * _FORWARD_STEP)
        gradient, unexplained, drift = np.zeros(d), np.zeros((d, d)), np.empty((d, design.n_rows))
        by_coef, by_effect = np.zeros((design.n_coef, d)), np.zeros((joint.structure.size, d))
        pull, change = np.zeros(design.n_coef), 0.0
        for block in design.blocks:
            at, (mean, variance, loadings) = block.rows, joint.etas(block)
            weight, (precision, linear) = rows.weight[at], old[:, at]
            sd = np.sqrt(variance.clip(_LEAST_SD**2))
            self._n_nodes = max(self._n_nodes, nodes_for(min(float(sd.max()), 2 * sd.mean())))
            nodes, _ = normal_nodes(self._n_nodes)
            eta = np.multiply.outer(nodes, sd)
            eta += mean + rows.offset[at]
            loglik = self._loglik(at, eta, parameters[0])
            slope, bend, tilted = _match(loglik, sd, linear - precision * mean, precision, weight)
            new[0, at], new[1, at] = precision + bend, linear + slope + bend * mean
            bend *= sd
            pull += (weight * slope) @ loadings
            change += (weight * variance) @ (slope * slope + bend * bend)
            if not d:
                continue
            scores = np.array([self._loglik(at, eta, each) - loglik for each in parameters[1:]])
            scores /= _FORWARD_STEP
            expected = np.einsum("jki,ki->ji", scores, tilted)
            # Louis's (1982) formula. The scores' part that is linear in eta is left to `Joint`.
            centred = nodes[:, None] - nodes @ tilted
            spread = np.einsum("ki,ki,ki->i", centred, centred, tilted).clip(1e-12)
            slopes = np.einsum("jki,ki->ji", scores, centred * tilted) / spread
            gradient += (expected - slopes * (nodes @ tilted)) @ weight
            drift[:, at] = slopes / sd
            weighted = (drift[:, at] * weight).T
            by_coef += block.x.T @ weighted
            by_effect += block.z_transposed @ weighted
            if is_stale:
                scores -= expected[:, None] + slopes[:, None] * centred
                scores = (scores * np.sqrt(tilted * weight)).reshape(d, -1)
                self._curvature -= scores @ scores.T + self._hessian(at, eta, tilted * weight, free)
        change = math.sqrt(max(np.max(pull**2, initial=0), change / 10))
        if d:
            _, prior_gradient, hessian = derivatives(lambda f: apart_from_eta(self.family, f), free)
            gradient, unexplained = gradient + prior_gradient, self._curvature - hessian
        found = Scores(gradient, unexplained, by_coef, by_effect, np.zeros((d, d)))
        return Revision(found, new.ravel(), change, drift)

    def _hessian(
        self, at: slice, eta: np.ndarray, weights: np.ndarray, free: np.ndarray
    ) -> np.ndarray:
        def total(points: np.ndarray) -> np.ndarray:
            every = self.family.parameters_at(points)
            return np.array([np.vdot(self._loglik(at, eta, each), weights) for each in every])

        return derivatives(total, free)[2]


def _match(
    loglik: np.ndarray, sd: np.ndarray, slope: np.ndarray, precision: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The changes to each site's slope at the mean and to its precision, and the nodes' weights.

    `loglik` is (node, row). Where eta is well known, matching the moments is the same as projecting
    the log-likelihood on quadratics. The projection is exact however far off the site is, and the
    nodes are not, so it takes whatever part of the change is large for that sd.
    """
    nodes, weights = normal_nodes(len(loglik))
    basis = np.array([nodes, (nodes * nodes - 1) / 2])
    projection = (basis * weights) @ loglik
    variance = sd * sd
    site = np.array([slope * sd, -precision * variance])
    change = projection - site
    if len(nodes) == 3:  # a quadratic fits three nodes exactly
        tilted = np.broadcast_to(weights[:, None], loglik.shape)
        change[1] = np.minimum(change[1], -site[1])
        return change[0] / sd, -change[1] / variance, tilted
    reach = 4 * variance
    change -= np.minimum(np.maximum(change, -reach), reach)
    power = np.minimum(weight, 1.0)  # less than one copy is matched whole
    tilted = loglik - basis.T @ (site + change)
    tilted -= tilted[len(nodes) // 2].copy()
    tilted *= power
    np.exp(np.minimum(tilted, 50.0, out=tilted), out=tilted)
    tilted *= weights[:, None]
    tilted /= tilted.sum(axis=0)
    shift = nodes @ tilted
    spread = np.maximum((nodes * nodes) @ tilted - shift * shift, 0.2)
    # A likelihood that is not log-concave may ask for a negative precision: it gets 0.
    rest = np.minimum((1 - 1 / spread) / power, -site[1] - change[1])
    change[0] += shift * (1 / power - rest)
    return change[0] / sd, -(change[1] + rest) / variance, tilted


def expected_rows(
    family: Family,
    rows: Rows,
    at: slice | np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    parameters: np.ndarray,
    share: np.ndarray | float = 1.0,
) -> np.ndarray:
    """The weighted sum of some rows' expected `row_loglik`, for each row of `parameters`."""
    sd = np.sqrt(variance.clip(0))
    nodes, weights = normal_nodes(3 if family.is_gaussian else nodes_for(float(sd.max())))
    eta = np.multiply.outer(nodes, sd)
    eta += mean + rows.offset[at]
    y, weight = rows.y[..., at], rows.weight[at] * share
    return np.array([weights @ family.row_loglik(y, eta, each) @ weight for each in parameters])
