"""The lower bound on the log marginal likelihood: E[log joint density] plus the entropy.

Any distribution gives one, wherever its parameters came from. Here the hyperparameters are normal
on their free scales and independent of the rest, which costs up to a few nats for each.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.stats import qmc

from skdirichlet._numerics.quadrature import normal_nodes
from skdirichlet.regression._inference.variational.arithmetic import (
    derivatives,
    invert,
    times,
)
from skdirichlet.regression._inference.variational.components import (
    effect_moments,
    log_normal_scatter,
    scatter_of,
)
from skdirichlet.regression._inference.variational.design import Design
from skdirichlet.regression._inference.variational.joint import PINNED, Joint
from skdirichlet.regression._inference.variational.optimise import Hierarchy, Point, newton_step
from skdirichlet.regression._inference.variational.partitions import log_stick_bound
from skdirichlet.regression._inference.variational.propagation import PropagatedSites, expected_rows
from skdirichlet.regression._inference.variational.shape import Shape
from skdirichlet.regression._inference.variational.sites import (
    ExactSites,
    apart_from_eta,
)
from skdirichlet.regression._model.covariance import CovariancePrior
from skdirichlet.regression._model.model import Model

_ENTROPY = math.log(2 * math.pi * math.e) / 2  # of a standard normal variable
_FLATTEST = 1.0  # curvature: a wider normal distribution would reach where a prior has died away
_NEGLIGIBLE = 1e-3  # a smaller chance of membership is taken as 0, which spares reading its rows

LogDensity = Callable[[np.ndarray], np.ndarray]


@functools.cache
def _normal_points(size: int) -> np.ndarray:
    """128 evenly spread points in mirrored pairs, with the identity as their covariance."""
    half = special.ndtri(qmc.Sobol(size, scramble=False).random(64 << (size > 16)) + 2.0**-8)
    return np.vstack([half, -half]) @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T


def _root_and_entropy(information: np.ndarray) -> tuple[np.ndarray, float]:
    values, vectors = np.linalg.eigh(information)
    values = np.maximum(values, _FLATTEST)
    return vectors / np.sqrt(values), float(len(values) * _ENTROPY - np.log(values).sum() / 2)


def bound_on_integral(function: LogDensity, point: np.ndarray) -> float:
    """A bound on the log of the integral of exp(function), whose peak is near `point`."""
    for _ in range(20):
        _, gradient, hessian = derivatives(function, point)
        step, whitened = newton_step(gradient, -hessian)
        point = point + step
        if whitened @ whitened < 0.1:
            break
    root, entropy = _root_and_entropy(-hessian)
    return float(function(point + _normal_points(len(point)) @ root.T).mean()) + entropy


def _of_normal_effects(
    prior: CovariancePrior, free: np.ndarray, joint: Joint, factor: int
) -> float:
    count, scatter = joint.gaps(factor).shape[1], joint.scatter(factor)

    def function(points: np.ndarray) -> np.ndarray:
        roots, log_prior = prior.unpack(points)
        return log_prior + log_normal_scatter(roots, np.ones(1), count, scatter)

    return bound_on_integral(function, free)


def _of_family(model: Model, point: Point, own: slice, expected_loglik: LogDensity) -> float:
    """The expected log-likelihood, with the prior and entropy of the family's parameters.

    Each evaluation reads the rows, so the expectation is a sum of ones along the principal axes.
    """
    free, scores = point.free[own], point.revision.scores
    root, entropy = _root_and_entropy(scores.information + scores.prior_information)
    nodes, weights = normal_nodes(5)
    points = np.vstack([free, *(free + node * root.T for node in nodes[[0, 1, 3, 4]])])
    values = expected_loglik(points) + apart_from_eta(model.family, points)
    gaps = (values[1:] - values[0]).reshape(4, len(free))
    return float(values[0] + weights[[0, 1, 3, 4]] @ gaps.sum(axis=1)) + entropy


def _of_components(shape: Shape, free: np.ndarray, within: np.ndarray | None) -> float:
    """The priors of the labels, the centres and the deviations, whose scatter is `within`."""
    mixing, found = shape.mixing, shape.components
    count, n_groups = found.chances.shape
    between = scatter_of(found.centres, found.spreads)

    def function(points: np.ndarray) -> np.ndarray:
        roots, of_within, of_between, total = mixing.unpack(points)
        if within is not None:
            total = total + log_normal_scatter(roots, of_within, n_groups, within)
        if mixing.effects.urn:
            total = total + log_normal_scatter(roots, of_between, count, between)
        return total

    sticks = log_stick_bound(mixing.effects.urn, found.counts) if mixing.effects.urn else 0.0
    return bound_on_integral(function, free) + sticks


def _of_one_component(shape: Shape, joint: Joint, free: np.ndarray) -> float:
    """The main factor's prior, when the normal fit is read as one component about 0."""
    q, n_groups = joint.gaps(0).shape
    spread = np.linalg.inv(joint.effect_priors[0].precision) / (n_groups + 1)
    found = shape.components._replace(centres=np.zeros((q, 1)), spreads=spread[..., None])
    within = joint.scatter(0) + n_groups * spread
    total = _of_components(shape._replace(components=found), np.append(free, 1.0), within)
    return total + q * _ENTROPY + np.linalg.slogdet(spread)[1] / 2


def _of_many_components(shape: Shape) -> float:
    """The main factor's prior and entropy. Given its component's centre, an effect is normal."""
    mixing, found = shape
    (q, count), chances, within = found.centres.shape, found.chances, None
    total = special.entr(chances).sum()
    if mixing.effects.urn:
        total += count * q * _ENTROPY + invert(found.spreads)[1].sum() / 2
    else:
        total += found.counts @ (mixing.log_weights(found.counts) - q * np.log(mixing.scales) / 2)
    if not mixing.effects.ties_groups:
        (mean, _, gain), covariance = effect_moments(found), found.reduced.covariance
        total += np.sum(chances * (q * _ENTROPY + invert(covariance)[1] / 2))
        mean, gain = mean - found.centres[..., None], gain - np.eye(q)[..., None, None]
        squares = times(gain, times(found.spreads[..., None], gain.swapaxes(0, 1)))
        squares += mean[:, None] * mean + covariance
        within = np.einsum("abkg,kg->ab", squares, chances / mixing.scales[:, None])
    return float(total) + _of_components(shape, found.free, within)


def _loglik_by_component(model: Model, design: Design, rest: Joint, shape: Shape) -> LogDensity:
    """`rest` has the main factor's effects pinned at their means."""
    means, covariances, _ = effect_moments(shape.components)
    means -= rest.structure.of_factor(rest.effects, 0)[:, None]
    codes, chances = np.arange(model.n_groups).repeat(model.sizes), shape.components.chances

    def function(free: np.ndarray) -> np.ndarray:
        total, parameters = np.zeros(len(free)), model.family.parameters_at(free)
        for block in design.blocks:
            mean, variance, _ = rest.etas(block)
            for k, shares in enumerate(chances[:, codes[block.rows]]):
                if not len(some := np.flatnonzero(shares)):
                    continue
                rows = block.rows.start + some
                z, groups = model.rows.z[:, rows], codes[rows]
                own = mean[some] + np.einsum("ai,ai->i", z, means[:, k, groups])
                added = np.einsum("ai,abi,bi->i", z, covariances[:, :, k, groups], z)
                total += expected_rows(
                    model.family,
                    model.rows,
                    rows,
                    own,
                    variance[some] + added,
                    parameters,
                    shares[some],
                )
        return total

    return function


def lower_bound(
    model: Model,
    design: Design,
    likelihood: ExactSites | PropagatedSites,
    hierarchy: Hierarchy,
    point: Point,
    shape: Shape | None,
) -> float:
    joint, prior, (*spans, own) = point.joint, model.prior, hierarchy.spans
    expected_loglik: LogDensity
    total, expected_loglik = 0.0, functools.partial(likelihood.expected_loglik, joint)
    if shape and shape.is_normal:
        total = _of_one_component(shape, joint, point.free[spans[0]])
    elif shape:  # the main factor's effects are independent of the rest
        chances = shape.components.chances * (shape.components.chances > _NEGLIGIBLE)
        chances /= chances.sum(axis=0)
        found = shape.components._replace(chances=chances, counts=chances.sum(axis=1))
        shape, effects = Shape(shape.mixing, found), joint.structure.of_factor(joint.effects, 0)
        joint = joint.pinned(prior)
        total = _of_many_components(shape) - effects.size * (_ENTROPY - math.log(PINNED) / 2)
        expected_loglik = _loglik_by_component(model, design, joint, shape)
    for at in range(shape is not None, len(spans)):
        total += _of_normal_effects(hierarchy.covariances[at], point.free[spans[at]], joint, at)
    gap, precision = joint.coef - prior.coef_mean, prior.coef_precision
    total += np.linalg.slogdet(precision / (2 * math.pi))[1] / 2
    total -= (gap @ precision @ gap + np.vdot(precision @ joint.root, joint.root)) / 2
    total += (len(gap) + len(joint.effects)) * _ENTROPY - joint.log_determinant / 2
    return float(total) + _of_family(model, point, own, expected_loglik)
