"""The sites of a family that is not Gaussian, by expectation propagation (Minka 2001).

Each site makes the mean and variance of its eta what the row's true likelihood would. The normal
distribution that maximises the bound would understate the variance of groups with a few binary rows
far more (Hall, Johnstone, Ormerod, Wand and Yu 2020). Only `Family.row_loglik` is read.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.quadrature import normal_nodes
from skdirichlet.regression._inference.variational.arithmetic import derivatives
from skdirichlet.regression._inference.variational.design import Block, Design, Quadratic
from skdirichlet.regression._inference.variational.joint import Joint
from skdirichlet.regression._inference.variational.sites import Revision, Scores, apart_from_eta
from skdirichlet.regression._inference.variational.tables import Posteriors
from skdirichlet.regression._model.families import Family
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.rows import Rows

QUADRATIC_SD = 0.25  # of eta: over so short a reach, a log-likelihood is a quadratic
_LEAST_SD = 1e-3  # of the nodes: any closer, and rounding would swamp their second differences
_FORWARD_STEP = 1e-5  # of a first difference in the family's parameters
_COHERENCE = 0.1  # about the share of the sites' squared changes that falls on one parameter
_SHORT_REACH = 0.25  # the etas' sd, in ordinary changes of eta, under which sites hardly respond
_STALE = 0.2  # a move in those after which their second differences are taken again


def nodes_for(sd: float) -> int:
    """How many nodes follow a likelihood that bends over a unit of eta, at this sd of eta."""
    if not math.isfinite(sd):
        raise FloatingPointError
    return 3 if sd < QUADRATIC_SD else min(2 * int(2.2 + 1.5 * sd) + 1, 25)


class Tilted(NamedTuple):
    """Some rows' etas under their true likelihoods, on nodes, and the sites that match those."""

    some: slice | np.ndarray  # their positions in the block
    eta: np.ndarray  # (node, row), with the offset
    loglik: np.ndarray
    weights: np.ndarray
    precision: np.ndarray
    linear: np.ndarray


class PropagatedSites:
    """`sites` holds every row's precision and then its linear term, for one copy of the row.

    A row of weight w is w copies, so a weight does just what repeating the row would.
    """

    def __init__(self, model: Model, design: Design) -> None:
        self.model, self.rows, self.family, self.design = model, model.rows, model.family, design
        # If set, it gives the main groups' posteriors, which take the place of each row's own.
        self.by_groups: Callable[[Joint, np.ndarray, np.ndarray], Posteriors] | None = None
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

    def _loglik(
        self, at: slice | np.ndarray, eta: np.ndarray, parameters: np.ndarray
    ) -> np.ndarray:
        return self.family.row_loglik(self.rows.y[at], eta, parameters)

    def quadratic(self, sites: np.ndarray, free: np.ndarray) -> Quadratic:
        return self.design.quadratic(self.rows.weight, *sites.reshape(2, -1))

    def expected_loglik(self, joint: Joint, free: np.ndarray) -> np.ndarray:
        total, parameters = np.zeros(len(free)), self.family.parameters_at(free)
        for block in self.design.blocks:
            mean, variance, _ = joint.etas(block)
            total += expected_rows(self.family, self.rows, block.rows, mean, variance, parameters)
        return total

    def _row_by_row(
        self,
        block: Block,
        some: slice | np.ndarray,
        moments: tuple[np.ndarray, np.ndarray],
        sites: np.ndarray,
        parameters: np.ndarray,
    ) -> Tilted:
        at = block.rows if isinstance(some, slice) else block.rows.start + some
        mean, sd = moments[0][some], np.sqrt(np.maximum(moments[1][some], _LEAST_SD**2))
        self._n_nodes = max(self._n_nodes, nodes_for(min(float(sd.max()), 2 * sd.mean())))
        eta = np.multiply.outer(normal_nodes(self._n_nodes)[0], sd)
        eta += mean + self.rows.offset[at]
        loglik, (precision, linear) = self._loglik(at, eta, parameters), sites[:, at]
        slope, bend, weights = _match(
            loglik, sd, linear - precision * mean, precision, self.rows.weight[at]
        )
        return Tilted(
            some,
            eta,
            loglik,
            weights,
            np.maximum(precision + bend, 0),
            linear + slope + bend * mean,
        )

    def _group_by_group(self, block: Block, posteriors: Posteriors) -> Iterator[Tilted]:
        """A site is the regression of its row's score on eta, which keeps the group's moments."""
        tables = posteriors.tables
        for chunk, loglik, inner in tables.rows_of(block):
            at = block.rows.start + chunk.some
            weights = (posteriors.weights[:, chunk.places] * inner).reshape(-1, len(at))
            eta, loglik = chunk.eta.reshape(weights.shape), loglik.reshape(weights.shape)
            whole = eta + self.rows.offset[at]
            score = self._loglik(at, whole + _FORWARD_STEP, tables.parameters) - loglik
            mean = np.einsum("ki,ki->i", weights, eta)
            eta = eta - mean
            score *= weights
            variance = np.einsum("ki,ki,ki->i", weights, eta, eta) + 1e-12
            precision = np.maximum(
                np.einsum("ki,ki->i", score, eta) / (-_FORWARD_STEP * variance), 0
            )
            linear = score.sum(axis=0) / _FORWARD_STEP + precision * mean
            yield Tilted(chunk.some, whole, loglik, weights, precision, linear)

    def revise(self, joint: Joint, sites: np.ndarray, free: np.ndarray) -> Revision:
        design, parameters = self.design, self.family.parameters_at(free)
        old, new = sites.reshape(2, -1), np.empty((2, design.n_rows))
        posteriors = self.by_groups(joint, sites, parameters) if self.by_groups else None
        size, pull, change, squares = len(free), np.zeros(joint.root.shape[1]), 0.0, 0.0
        gradient, drift = np.zeros(size), np.empty((size, design.n_rows))
        by_coef, by_effect = np.zeros((design.n_coef, size)), np.zeros((len(joint.effects), size))
        is_stale = self._curved_at is None or np.abs(free - self._curved_at).max(initial=0) > _STALE
        if is_stale:
            self._curved_at, self._curvature = free, np.zeros((size, size))
        for block in design.blocks:
            at, (mean, variance, loadings) = block.rows, joint.etas(block)
            weight, parts = self.rows.weight[at], list[Tilted]()
            some = np.flatnonzero(posteriors.tables.places[at] < 0) if posteriors else slice(None)
            if len(mean[some]):
                parts.append(self._row_by_row(block, some, (mean, variance), old, parameters))
            for part in chain(parts, self._group_by_group(block, posteriors) if posteriors else ()):
                new[:, at][:, part.some] = part.precision, part.linear
                if size:
                    scores, drift[:, at][:, part.some] = self._scores(
                        block, part, mean, free, is_stale
                    )
                    gradient += scores
            bend, slope = new[:, at] - old[:, at]
            slope -= bend * mean
            squares += weight @ variance
            pull += (weight * slope) @ loadings
            change += (weight * variance) @ (slope * slope + variance * bend * bend)
            if size:
                weighted = (drift[:, at] * weight).T
                by_coef += block.x.T @ weighted
                block.z_transposed.add_to(by_effect, weighted)
        if size:  # by the same differences as the rows' part, which it may nearly cancel
            rest = apart_from_eta(self.family, _forward(free))
            gradient += (rest[1:] - rest[0]) / _FORWARD_STEP
        if size and is_stale:
            self._curvature -= derivatives(lambda f: apart_from_eta(self.family, f), free)[2]
        responds = squares / self.rows.weight.sum() > (_SHORT_REACH * self.family.spread) ** 2
        found = Scores(gradient, self._curvature, by_coef, by_effect, np.zeros((size, size)))
        change = math.sqrt(max(np.max(pull**2, initial=0), _COHERENCE * change))
        third = posteriors.third_cumulants() if posteriors else np.zeros(self.model.n_groups)
        return Revision(found, new.ravel(), change, drift, responds, third)

    def _scores(
        self, block: Block, part: Tilted, mean: np.ndarray, free: np.ndarray, is_stale: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows' total score for the family's parameters, at these means, and its slopes in eta.

        If the curvature is stale, they add to it by Louis's (1982) formula. The part of the scores
        that is linear in eta is left to `Joint`.
        """
        at = np.arange(block.rows.start, block.rows.stop)[part.some]
        weights, weight = part.weights, self.rows.weight[at]
        centre = np.einsum("ki,ki->i", weights, part.eta)
        gaps = part.eta - centre
        variance = np.einsum("ki,ki,ki->i", weights, gaps, gaps) + 1e-12
        sums = [weights, weights * gaps / variance]
        if is_stale:  # the scores' variance beyond that is taken as that of their quadratic part
            squares = gaps * gaps - variance
            squares -= gaps * np.einsum("ki,ki->i", sums[1], squares)
            size = np.einsum("ki,ki,ki->i", weights, squares, squares) + 1e-24
            sums.append(weights * squares * np.sqrt(weight / size))

        def summed(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
            parameters = self.family.parameters_at(points)
            return self.family.summed_logliks(self.rows.y[at], part.eta, weights, parameters)

        found = summed(_forward(free), np.array(sums))
        expected, slopes, *bends = (found[1:] - found[0]).swapaxes(0, 1) / _FORWARD_STEP
        if is_stale:
            hessian = derivatives(
                lambda points: summed(points, weights[None])[:, 0] @ weight, free
            )[2]
            self._curvature -= bends[0] @ bends[0].T + hessian
        expected += slopes * (mean[part.some] + self.rows.offset[at] - centre)
        return expected @ weight, slopes


def _forward(free: np.ndarray) -> np.ndarray:
    """The point, and a step from it along each axis."""
    return free + _FORWARD_STEP * np.eye(1 + len(free), len(free), -1)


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
    projection = (basis * weights * [[1], [2]]) @ loglik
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
    y, weight = rows.y[at], rows.weight[at] * share
    by_node = np.broadcast_to(weights[:, None], (1, *eta.shape))
    return family.summed_logliks(y, eta, by_node, parameters)[:, 0] @ weight
