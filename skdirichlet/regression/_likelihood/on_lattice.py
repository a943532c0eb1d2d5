"""Normal effects under any outcome, integrated out on a small and randomly shifted lattice.

The shift makes each group's integral unbiased. A chain that keeps its estimate along with its
theta then has the exact posterior (Andrieu and Roberts 2009), and a node that is picked by its
weight is an exact draw of the group's effect.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet.regression._likelihood.integrals import (
    Conditional,
    Quadrature,
    approximate,
    integrate_nodes,
    lattice,
    pick_node,
    quadrature,
)
from skdirichlet.regression._likelihood.quadratic import (
    Quadratic,
    Sites,
    expand,
    net_linear,
    summarise,
)
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.parameters import Theta

N_NODES = {1: (8, 16, 32, 64), 2: (32, 64, 128), 3: (256, 512)}  # by the number of terms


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
    (coef, precision, constants), q, rows = thetas, len(rule.nodes), given.rows
    for s in range(len(coef)):
        for i in range(len(given.fixed)):
            given.fixed[i] = rows.offset[i]
        for j in range(coef.shape[1]):
            factor = coef[s, j]
            for i in range(len(given.fixed)):
                given.fixed[i] += factor * rows.x[j, i]
        net_linear(quadratic.linear, quadratic.cross, coef[s], 1.0, given.sites.linear)
        for k in range(constants.shape[1]):
            given.likelihood.constants[k] = constants[s, k]
        for a in range(q):
            for b in range(q):
                given.precision[a, b] = precision[s, a, b]
        out[s] = -0.5 * len(groups) * q * math.log(2 * math.pi)
        for g in range(len(groups)):
            approximate(given, groups[g], rule)
            for a in range(q):
                rule.shifts[a] = uniforms[s, g, a]
            out[s] += integrate_nodes(given, groups[g], rule)
            pick = pick_node(rule, uniforms[s, g, q])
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
        shape, rule = (count, n_groups, q + 1), quadrature(lattice(q, self.n_nodes), is_even=True)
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
