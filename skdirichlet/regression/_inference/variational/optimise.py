"""Find the sites and the mode of the hyperparameters together.

The hyperparameters are each factor's covariance and then the family's parameters, all on their
free scales. The coefficients and effects are integrated out of their posterior, as in REML. An
iteration revises every site and takes one Newton step with the average information (Gilmour,
Thompson and Cullis 1995).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skdirichlet.regression._inference.variational.arithmetic import clip_eigenvalues, stencil
from skdirichlet.regression._inference.variational.design import Quadratic, Structure
from skdirichlet.regression._inference.variational.joint import EffectPrior, Joint
from skdirichlet.regression._inference.variational.sites import HeldSites, Revision, Scores, Sites
from skdirichlet.regression._model.covariance import CovariancePrior
from skdirichlet.regression._model.model import Prior

TOLERANCE = 0.04  # posterior sds by which one more iteration may still move anything
MOST_ITERATIONS = 200
_LONGEST_STEP = 1.0  # on a free scale, where the curvature changes about e-fold over a unit
_LEAST_CURVATURE = 0.05  # there: that of a prior which spans orders of magnitude
_RATIOS = 0.1, 4.0  # the true information's least and greatest, over the average one
_MEMORY = 2  # earlier steps from which the sites' next move is predicted
_LEFT = 0.5  # at most, the share of a revision of the sites that the next one repeats
# Where the etas are well known: that share, and how far a step of one sd moves the mode again.
_LEFT_IF_FIRM, _FIRM_RESPONSE = 0.15, 0.02
_SETTLED = 0.2  # sites that would move the fit by this share of a step leave its gradient fair


@dataclass(frozen=True)
class Hierarchy:
    """The priors above the quadratic likelihood."""

    structure: Structure
    prior: Prior
    covariances: Sequence[CovariancePrior]
    main: EffectPrior | None = None  # in place of the first factor's normal distribution

    @property
    def spans(self) -> list[slice]:
        """Of each factor's hyperparameters, and lastly of the family's."""
        ends = [0]
        for each in self.covariances:
            ends.append(ends[-1] + each.n_free)
        return [slice(*pair) for pair in zip(ends, [*ends[1:], None], strict=True)]

    def joint(self, quadratic: Quadratic, roots: Sequence[np.ndarray]) -> Joint:
        inverses = [np.linalg.inv(root) for root in roots]
        priors = [EffectPrior(inverse.T @ inverse) for inverse in inverses]
        if self.main is not None:
            priors[0] = self.main
        return Joint(self.structure, quadratic, self.prior, priors)

    def at(self, likelihood: Sites, sites: np.ndarray, free: np.ndarray) -> Joint:
        *spans, own = self.spans
        roots = [
            each.unpack(free[span])[0] for each, span in zip(self.covariances, spans, strict=True)
        ]
        return self.joint(likelihood.quadratic(sites, free[own]), roots)


class Point(NamedTuple):
    """An iterate, and what is known there."""

    sites: np.ndarray
    free: np.ndarray
    joint: Joint
    revision: Revision
    gradient: np.ndarray
    information: np.ndarray
    coef_slopes: np.ndarray  # (coefficient, hyperparameter): of the means, with the sites held
    effect_slopes: np.ndarray


def covariance_slopes(
    prior: CovariancePrior, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The root at `free`, and the covariances and log priors on the stencil about it."""
    roots, log_prior = prior.unpack(free + stencil(len(free))[0])
    return roots[0], roots @ roots.mT, log_prior


def _covariance_scores(
    joint: Joint, factor: int, covariances: np.ndarray, log_prior: np.ndarray, size: int
) -> Scores:
    _, to_gradient, to_hessian = stencil(size)
    precision, gaps = joint.effect_priors[factor].precision, joint.gaps(factor)
    slope = (precision @ joint.scatter(factor) @ precision - gaps.shape[1] * precision) / 2
    changes = (covariances - covariances[0]).reshape(len(covariances), -1)
    heights = changes @ slope.ravel() + (log_prior - log_prior[0])
    # How the effects would move with each parameter, were there no data.
    moves = (to_gradient @ changes).reshape(size, *slope.shape) @ (precision @ gaps / math.sqrt(2))
    linear = (precision @ moves).reshape(size, -1).T
    by_effect = np.zeros((joint.structure.size, size))
    by_effect[joint.structure.spans[factor]] = linear
    return Scores(
        to_gradient @ heights,
        moves.reshape(size, -1) @ linear,
        np.zeros((len(joint.coef), size)),
        by_effect,
        clip_eigenvalues(-to_hessian @ heights, 0.0),
    )


def evaluate(
    hierarchy: Hierarchy,
    likelihood: Sites,
    sites: np.ndarray,
    free: np.ndarray,
    damping: float = 1.0,
    first: Joint | None = None,
) -> Point:
    """Revise the sites once. `first` is the distribution to revise them under, if not their own."""
    *spans, own = hierarchy.spans
    around = [
        covariance_slopes(prior, free[span])
        for prior, span in zip(hierarchy.covariances, spans, strict=True)
    ]
    roots = [each[0] for each in around]
    is_stale = first is not None and len(sites) > 0
    if first is None or not is_stale:
        first = hierarchy.joint(likelihood.quadratic(sites, free[own]), roots)
    revision = likelihood.revise(first, sites, free[own])
    joint, scores = first, revision.scores
    # The gradient is much nearer its settled value under the revised sites.
    if is_stale or revision.change > TOLERANCE / 2:
        sites = sites + damping * (revision.sites - sites) if damping < 1 else revision.sites
        joint = hierarchy.joint(likelihood.quadratic(sites, free[own]), roots)
        moved = (joint.coef - first.coef) @ scores.by_coef
        moved += (joint.effects - first.effects) @ scores.by_effect
        scores = scores._replace(gradient=scores.gradient + moved)
    parts = [
        _covariance_scores(joint, at, *each[1:], span.stop - span.start)
        for at, (each, span) in enumerate(zip(around, spans, strict=True))
    ]
    parts.append(scores)
    by_coef = np.concatenate([part.by_coef for part in parts], axis=1)
    by_effect = np.concatenate([part.by_effect for part in parts], axis=1)
    coef_slopes, effect_slopes = joint.solve(by_coef, by_effect)
    information = -(by_coef.T @ coef_slopes + by_effect.T @ effect_slopes)
    for part, span in zip(parts, [*spans, own], strict=True):
        information[span, span] += part.information + part.prior_information
    gradient = np.concatenate([part.gradient for part in parts])
    if not math.isfinite(gradient.sum() + revision.change):
        raise FloatingPointError
    return Point(sites, free, joint, revision, gradient, information, coef_slopes, effect_slopes)


def newton_step(gradient: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The step, and the same in posterior sds. A curvature of the wrong sign is reversed."""
    values, vectors = np.linalg.eigh(information)
    roots = np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))
    whitened = gradient @ vectors / roots
    step = vectors @ (whitened / roots)
    shrink = _LONGEST_STEP / max(np.abs(step).max(initial=0), _LONGEST_STEP)
    return step * shrink, vectors @ whitened


class Solution(NamedTuple):
    point: Point
    n_iterations: int
    distance: float  # in posterior sds: how far one more iteration would go
    ratio: np.ndarray | None = None  # see `_learn`


def _root(information: np.ndarray) -> np.ndarray:
    if len(information) == 1:
        return np.sqrt(np.maximum(np.abs(information), _LEAST_CURVATURE))
    values, vectors = np.linalg.eigh(information)
    return (vectors * np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))) @ vectors.T


def _learn(ratio: np.ndarray, before: Point, after: Point, moving: slice) -> np.ndarray:
    """Revise the true information's ratio to the average one, by a step's change in gradient.

    It is the BFGS update, in coordinates where the average information is the identity.
    """
    root = _root((before.information + after.information)[moving, moving] / 2)
    step = root @ (after.free - before.free)[moving]
    fall = np.linalg.solve(root, (before.gradient - after.gradient)[moving])
    expected = ratio @ step
    if not (size := step @ expected) > 0:
        return ratio
    if (share := step @ fall / size) < 0.3:  # Powell's damping
        fall += (0.3 - share) / (1 - share) * (expected - fall)
    ratio = ratio - np.outer(expected, expected) / size + np.outer(fall, fall) / (step @ fall)
    return clip_eigenvalues(ratio, *_RATIOS)


def predict_sites(visited: list[Point], step: np.ndarray, own: slice) -> np.ndarray:
    """How the sites will move with a step from the last point: as they did along earlier steps."""
    *earlier, last = visited
    change, rest = np.zeros(len(last.sites)), step
    if earlier:
        root = _root(last.information)
        steps = np.array([each.free - last.free for each in earlier]).T
        weights = np.linalg.lstsq(root @ steps, root @ step, rcond=0.1)[0]
        weights /= max(np.abs(weights).max() / 1.5, 1.0)
        for weight, each in zip(weights, earlier, strict=True):
            change += weight * (each.sites - last.sites)
        rest = step - steps @ weights
    precision, linear = both = change.reshape(2, -1)
    linear += rest[own] @ last.revision.drift
    room = last.sites[: len(precision)] / 2  # no precision may fall by more
    return (
        both * np.where(-precision > room, room.clip(0) / -precision.clip(max=-1e-300), 1.0)
    ).ravel()


def solve(
    hierarchy: Hierarchy,
    likelihood: Sites,
    point: Point,
    n_held: int = 0,
    tolerance: float = TOLERANCE,
    ratio: np.ndarray | None = None,
) -> Solution:
    """Iterate from `point`, with the first `n_held` hyperparameters held.

    The gradient is right only where the sites have settled. So they are revised alone for as long
    as they would move the fit by a fair share of the last step.
    """
    own, moving = hierarchy.spans[-1], slice(n_held, None)
    ratio = np.eye(len(point.free) - n_held) if ratio is None else ratio
    damping, stride = 1.0, 2.0  # the last step, in sds: before any, a typical one
    visited: list[Point] = []
    for iteration in range(1, MOST_ITERATIONS + 1):
        change, step = point.revision.change, np.zeros(len(point.free))
        distance = change * _LEFT
        is_firm = len(point.sites) and not (point.revision.responds or point.revision.drift.size)
        if is_firm and len(ratio) and not n_held:
            point, moved = _solve_without_rows(hierarchy, point, tolerance)
            distance, visited = max(_LEFT_IF_FIRM * change, _FIRM_RESPONSE * moved), []
        elif change < max(_SETTLED * stride, tolerance / _LEFT) and len(ratio):
            if visited:
                ratio = _learn(ratio, visited[-1], point, moving)
            visited = [*visited[-min(len(ratio), _MEMORY) :], point]
            root = _root(point.information[moving, moving])
            step[moving], whitened = newton_step(point.gradient[moving], root @ ratio @ root)
            distance = max(change * _LEFT, math.sqrt(whitened @ whitened))
            stride = float(np.linalg.norm(root @ step[moving]))
        if distance < tolerance or iteration == MOST_ITERATIONS:
            break
        sites = point.sites
        if step.any() and (point.revision.responds or point.revision.drift.size):
            sites = sites + predict_sites(visited, step, own)
        point = _evaluate_toward(hierarchy, likelihood, point, sites, point.free + step, damping)
        if (
            not (step.any() or is_firm) and point.revision.change > 0.7 * change
        ):  # the sites swing, so shorten their steps
            damping = max(0.7 * damping, 0.2)
    return Solution(point, iteration, distance, ratio)


def _solve_without_rows(
    hierarchy: Hierarchy, point: Point, tolerance: float
) -> tuple[Point, float]:
    """The best covariances with the sites held, and how many sds away they were."""
    held = point._replace(sites=np.empty(0), revision=Revision(point.revision.scores))
    best = solve(hierarchy, HeldSites(point.joint.quadratic), held, tolerance=tolerance).point
    moved = np.linalg.norm(_root(best.information) @ (best.free - point.free))
    return best._replace(sites=point.sites, revision=point.revision), float(moved)


def _evaluate_toward(
    hierarchy: Hierarchy,
    likelihood: Sites,
    point: Point,
    sites: np.ndarray,
    free: np.ndarray,
    damping: float,
) -> Point:
    """Halve a step for as long as it overflows."""
    for _ in range(30):
        try:
            return evaluate(hierarchy, likelihood, sites, free, damping)
        except (FloatingPointError, np.linalg.LinAlgError):
            sites, free = (point.sites + sites) / 2, (point.free + free) / 2
    return point
