"""The approximate posterior of the variances: the factors' covariances, and a Gaussian noise.

With few groups, or near a variance of 0, it is far from normal and it widens the coefficients'.
So its shape is taken from the log posterior along each of its axes, as in Rue, Martino and Chopin
(2009). That is done with the sites held, which needs no rows and can wait until it is asked for.
Only what the sites' own movement adds is measured during the fit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skdirichlet.regression._inference.variational.arithmetic import clip_eigenvalues
from skdirichlet.regression._inference.variational.joint import Joint
from skdirichlet.regression._inference.variational.optimise import Hierarchy, Point, evaluate, solve
from skdirichlet.regression._inference.variational.sites import ExactSites, HeldSites, Sites

_PROBES = np.array([-9.0, -5.0, -2.5, -1.2, 1.2, 2.5, 5.0])  # sds; the left tail is the long one
_FLATTEST = 0.1  # curvature on a free scale; and the least share of it that moving sites may leave
_FURTHEST = 12.0  # from the mode, on a free scale


class Response(NamedTuple):
    """What the sites and the family's parameters add when the covariances change."""

    curvature: np.ndarray  # to the Hessian of the log posterior
    # To the means of the coefficients, the effects and those parameters, one after another: their
    # slopes in each covariance entry, and then in standard normal noise for each parameter.
    slopes: np.ndarray
    parameters: np.ndarray  # their mode, on the free scale


def _means(point: Point, parameters: np.ndarray) -> np.ndarray:
    return np.concatenate([point.joint.coef, point.joint.effects, parameters])


def measure_response(hierarchy: Hierarchy, likelihood: Sites, point: Point) -> Response:
    """Move each entry by about its sd, and let the sites settle there."""
    own, count = hierarchy.spans[-1], len(point.joint.coef) + len(point.joint.effects)
    if isinstance(likelihood, ExactSites):
        size = len(point.free)
        return Response(np.zeros((size, size)), np.zeros((count, size)), np.empty(0))
    size = own.start
    curvature, slopes = np.zeros((size, size)), np.zeros((size, count + len(point.free) - size))
    for at in range(size if point.revision.responds else 0):
        free, step = point.free.copy(), 1 / math.sqrt(max(point.information[at, at], 4.0))
        free[at] += step
        held = evaluate(hierarchy, HeldSites(point.joint.quadratic), np.empty(0), free[:size])
        settled = evaluate(hierarchy, likelihood, point.sites, free)
        settled = solve(hierarchy, likelihood, settled, size).point
        curvature[at] = (settled.gradient[:size] - held.gradient) / step
        slopes[at] = (_means(settled, settled.free[own]) - _means(held, point.free[own])) / step
    root = _root(point.information[own, own])
    by_parameter = [point.coef_slopes[:, own], point.effect_slopes[:, own], np.eye(len(root))]
    return Response(
        curvature,
        np.column_stack([*slopes, np.vstack(by_parameter) @ root]),
        point.free[own],
    )


def _root(information: np.ndarray) -> np.ndarray:
    """Of the covariance, lower triangular."""
    symmetric = (information + information.T) / 2
    return np.linalg.cholesky(np.linalg.inv(clip_eigenvalues(symmetric, _FLATTEST)))


@dataclass(frozen=True)
class Conditional:
    """The coefficients and effects given the variances. It holds no rows."""

    hierarchy: Hierarchy
    likelihood: ExactSites | HeldSites
    mode: np.ndarray

    @classmethod
    def of(cls, hierarchy: Hierarchy, likelihood: Sites, point: Point) -> Conditional:
        if isinstance(likelihood, ExactSites):
            return cls(hierarchy, likelihood, point.free)
        held = HeldSites(point.joint.quadratic)
        return cls(hierarchy, held, point.free[: hierarchy.spans[-1].start])

    def unpack(self, free: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each factor's root and log prior."""
        pairs = zip(self.hierarchy.covariances, self.hierarchy.spans, strict=False)
        return [prior.unpack(free[..., span]) for prior, span in pairs]

    def joint(self, free: np.ndarray) -> Joint:
        return self.hierarchy.at(self.likelihood, np.empty(0), free)

    def log_posterior(self, free: np.ndarray) -> float:
        """Up to a constant, for normal effects."""
        try:
            joint, prior = self.joint(free), self.hierarchy.prior
        except np.linalg.LinAlgError:  # so far out that rounding decides
            return -math.inf
        total = joint.coef @ (joint.quadratic.gram[:, -1] + prior.coef_precision @ prior.coef_mean)
        total = (total + joint.effects @ joint.quadratic.cross[:, -1] - joint.log_determinant) / 2
        for (root, log_prior), places in zip(
            self.unpack(free), joint.structure.blocks, strict=True
        ):
            total += log_prior - places.shape[2] * np.log(root.diagonal()).sum()
        return float(total + self.likelihood.height(free[self.hierarchy.spans[-1]]))

    def changes(self, response: Response, uniform: np.ndarray) -> np.ndarray:
        """Draws of the variances less their mode, at these (draw, entry) quantiles."""
        if not len(self.mode):
            return uniform
        gradients = [
            evaluate(self.hierarchy, self.likelihood, np.empty(0), self.mode + step).gradient
            for step in 1e-3 * np.eye(1 + len(self.mode), len(self.mode), -1)
        ]
        root = _root((gradients[0] - np.array(gradients[1:])) / 1e-3)
        top = self.log_posterior(self.mode)
        standard = [self._along(axis, top, u) for axis, u in zip(root.T, uniform.T, strict=True)]
        lost = root.T @ (response.curvature + response.curvature.T) @ root / 2
        values, vectors = np.linalg.eigh(np.eye(len(root)) - lost)
        widened = root @ (vectors / np.sqrt(values.clip(_FLATTEST))) @ vectors.T
        return (widened @ standard).T.clip(-_FURTHEST, _FURTHEST)

    def _along(self, axis: np.ndarray, top: float, uniform: np.ndarray) -> np.ndarray:
        """Quantiles along one axis. The root of the fall in log density is nearly linear on it."""
        probes = _PROBES * min(1.0, _FURTHEST / (_PROBES[-1] * np.abs(axis).max()))
        falls = [min(top - self.log_posterior(self.mode + at * axis), 1e6) for at in probes]
        roots = np.sign(probes) * np.sqrt(2 * np.maximum(falls, 0))
        grid = np.linspace(probes[0], probes[-1], 1000)
        mass = np.exp(-(np.interp(grid, probes, roots) ** 2) / 2)
        return np.interp(uniform, (np.cumsum(mass) - mass / 2) / mass.sum(), grid)
