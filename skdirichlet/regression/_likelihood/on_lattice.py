"""Normal effects under any outcome, integrated out on a small and randomly shifted lattice.

The shift makes each group's integral unbiased. A chain that keeps its estimate along with its
theta then has the exact posterior (Andrieu and Roberts 2009), and a node that is picked by its
weight is an exact draw of the group's effect.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from skdirichlet._numerics.compile import inlined, lean_kernel
from skdirichlet._numerics.vector_math import exp, greater
from skdirichlet.regression._likelihood.integrals import (
    Conditional,
    Quadrature,
    approximate,
    lattice,
    quadrature,
)
from skdirichlet.regression._likelihood.quadratic import Quadratic, Sites, expand, summarise
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.parameters import Theta
from skdirichlet.regression._model.rows import evaluate_rows

N_NODES = {1: (8, 16, 32, 64), 2: (32, 64, 128), 3: (256, 512)}  # by the number of terms
_REACH = 1.6  # times the root of the nodes along one axis: the even part's half-width, in sds
_BEND = 0.1
_BATCH = 512  # likelihoods in one call to the family


@inlined
def _set_theta(given: Conditional, quadratic: Quadratic, coef: np.ndarray) -> None:
    rows, linear = given.rows, given.sites.linear
    for i in range(len(given.fixed)):
        given.fixed[i] = rows.offset[i]
    for j in range(len(coef)):
        factor = coef[j]
        for i in range(len(given.fixed)):
            given.fixed[i] += factor * rows.x[j, i]
    for g in range(len(linear)):
        for a in range(linear.shape[1]):
            rest = quadratic.linear[g, a]
            for j in range(len(coef)):
                rest -= quadratic.cross[g, a, j] * coef[j]
            linear[g, a] = rest


@inlined
def _place_nodes(given: Conditional, rule: Quadrature, shifts: np.ndarray, reach: float) -> None:
    """Fill `values`, the prior's exponents in `weights`, and each node's volume in `squares`.

    Along an axis, v in (-1, 1) goes to v + bend v^5 / (1 - v^2). That is even in the middle, where
    the trapezoid rule converges fastest, and has tails heavy enough to bound the weights.
    """
    nodes, lower, mode, values, weights, volumes, _ = rule
    q, count = nodes.shape
    for r in range(count):
        weights[r], volumes[r] = 0.0, 1.0 / count
    for a in range(q - 1, -1, -1):
        shift, width, centre = shifts[a], reach / lower[0, a, a], mode[a]
        for r in range(count):
            u = nodes[a, r] + shift
            u = u - 1.0 if u >= 1.0 else u
            v, far = 2.0 * u - 1.0, 1.0 / (4.0 * u * (1.0 - u) + 1e-15)
            bend = _BEND * (v * v) * (v * v) * far
            values[a, r] = centre + width * v * (1.0 + bend)
            volumes[r] *= 2.0 * width * (1.0 + bend * (5.0 + 2.0 * v * v * far))
        for b in range(a + 1, q):
            slope, centre = lower[0, b, a] / lower[0, a, a], mode[b]
            for r in range(count):
                values[a, r] -= slope * (values[b, r] - centre)
    for a in range(q):
        for b in range(q):
            entry = 0.5 * given.precision[a, b]
            for r in range(count):
                weights[r] -= entry * values[a, r] * values[b, r]


@inlined
def _add_rows(given: Conditional, g: int, rule: Quadrature) -> None:
    """Add group g's log-likelihood to each node's `weights`, many rows to a call."""
    rows, values, weights, (outcomes, work) = given.rows, rule.values, rule.weights, rule.batch
    count, first, end = np.uintp(len(weights)), rows.starts[g], rows.starts[g + 1]
    while first < end:
        last, at = min(end, first + len(outcomes) // len(weights)), np.uintp(0)
        for i in range(first, last):
            y, fixed, z = rows.y[i], given.fixed[i], rows.z[0, i]
            for r in range(count):
                outcomes[at + r], work.eta[at + r] = y, fixed + z * values[0, r]
            for a in range(1, len(values)):
                z = rows.z[a, i]
                for r in range(count):
                    work.eta[at + r] += z * values[a, r]
            at += count
        evaluate_rows(given.likelihood, outcomes, (last - first) * len(weights), work)
        at = np.uintp(0)
        for i in range(first, last):
            weight = rows.weight[i]
            for r in range(count):
                weights[r] += weight * work.loglik[at + r]
            at += count
        first = last


@inlined
def _total_and_pick(rule: Quadrature, uniform: float) -> tuple[float, int]:
    """The log of the nodes' total weight, and one node drawn by its weight."""
    weights, top, total = rule.weights, -math.inf, 0.0
    for r in range(len(weights)):
        top = greater(top, weights[r])
    for r in range(len(weights)):
        weights[r] = rule.squares[r] * exp(weights[r] - top)
        total += weights[r]
    target, passed, pick = uniform * total, 0.0, 0
    for r in range(len(weights) - 1):
        passed += weights[r]
        pick += passed <= target
    return top + math.log(total), pick


@lean_kernel
def _integrate(
    given: Conditional,
    quadratic: Quadratic,
    thetas: tuple[np.ndarray, np.ndarray, np.ndarray],
    rule: Quadrature,
    groups: np.ndarray,
    uniforms: np.ndarray,
    out: np.ndarray,
    effects: np.ndarray,
) -> None:
    """`uniforms[theta, group]` holds a shift for each term, and then what picks the node."""
    (coef, precision, constants), (q, count) = thetas, rule.nodes.shape
    reach = _REACH * count ** (0.5 / q)
    for s in range(len(coef)):
        _set_theta(given, quadratic, coef[s])
        for k in range(constants.shape[1]):
            given.likelihood.constants[k] = constants[s, k]
        for a in range(q):
            for b in range(q):
                given.precision[a, b] = precision[s, a, b]
        out[s] = -0.5 * len(groups) * q * math.log(2 * math.pi)
        for g in range(len(groups)):
            approximate(given, groups[g], rule)
            _place_nodes(given, rule, uniforms[s, g], reach)
            _add_rows(given, g, rule)
            log_total, pick = _total_and_pick(rule, uniforms[s, g, q])
            out[s] += log_total
            for a in range(q):
                effects[s, a, g] = rule.values[a, pick]


@dataclass(frozen=True)
class OnLattice:
    """See `Integrator`."""

    model: Model
    quadratic: Quadratic  # which says where each group's nodes go
    n_nodes: int
    shared: np.ndarray | None = None  # uniforms for all thetas alike, to make the integral smooth

    draws_coef = False

    @property
    def work(self) -> float:
        model = self.model
        by_row = self.n_nodes + 4 + model.n_coef / 8
        return len(model.rows.y) * by_row + model.n_groups * (2 * self.n_nodes + 50) * model.n_terms

    def integrate(self, thetas: Theta, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        model, family, count = self.model, self.model.family, len(thetas.coef)
        q, n_groups = model.n_terms, model.n_groups
        likelihood = family.likelihood(family.start().copy())
        likelihood = likelihood._replace(constants=likelihood.constants.copy())  # it is overwritten
        constants = np.tile(likelihood.constants, (count, 1))
        if family.n_free:
            constants = np.array([family.constants(each) for each in thetas.parameters])
        sites = Sites(np.empty((n_groups, q)), self.quadratic.information)
        fixed, precision = np.empty(len(model.rows.y)), np.empty((q, q))
        given = Conditional(model.rows, likelihood, fixed, sites, precision, 0.0, 0.0)
        shape, rule = (count, n_groups, q + 1), quadrature(lattice(q, self.n_nodes), _BATCH)
        uniforms = rng.random(shape) if self.shared is None else np.resize(self.shared, shape)
        out, effects = np.empty(count), np.empty((count, q, n_groups), np.float32)
        columns, groups = (thetas.coef, thetas.precision, constants), np.arange(n_groups)[:, None]
        _integrate(given, self.quadratic, columns, rule, groups.copy(), uniforms, out, effects)
        return out, effects

    def effects(
        self, thetas: Theta, picks: np.ndarray, drawn: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return drawn[picks]

    def refitted(self, theta: Theta, n_draws: int, rng: np.random.Generator) -> OnLattice:
        model, afresh = self.model, replace(self, shared=None)
        fixed, total = model.fixed_part(theta.coef[0]), np.zeros((2, len(model.rows.y)))
        for _ in range(n_draws):
            eta = fixed + model.random_part(afresh.integrate(theta, rng)[1][0])
            total += expand(model, eta, theta.parameters[0])[:2]
        shared = rng.random((model.n_groups, model.n_terms + 1))
        return replace(self, quadratic=summarise(model.rows, *total / n_draws), shared=shared)

    def finer(self) -> list[OnLattice]:
        return [replace(self, n_nodes=count, shared=None) for count in N_NODES[self.model.n_terms]]
