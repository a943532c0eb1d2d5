"""What the chains say about how to integrate a model's effects out."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from skdirichlet._numerics.even_points import even_points
from skdirichlet.regression._evidence.sequential import Particles, new_particles
from skdirichlet.regression._likelihood.integrals import Conditional
from skdirichlet.regression._likelihood.low_rank import LowRank
from skdirichlet.regression._likelihood.quadratic import (
    Quadratic,
    is_exact,
    sites_at,
    summarise,
    sums_serve,
)
from skdirichlet.regression._likelihood.tables import WELL_OBSERVED
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.parameters import Theta
from skdirichlet.regression._posterior.draws import Draws, spaced_snapshots

MAX_GRID = 4096
_MAX_TABLE = 4e8  # row evaluations for one grid
_MAX_MASS = 1e8  # numbers held by the nodes of one run
_CHUNK = 2e7  # work between returns to Python, where Ctrl-C is heard


@dataclass(frozen=True)
class Plan:
    """The model, with what the chains say about how to integrate it."""

    model: Model
    quadratic: Quadratic
    method: str
    ranks: np.ndarray = field(default_factory=lambda: np.empty(0))  # of the units' posterior means
    max_clusters: int = 0  # slots in a particle, at first
    spacing: float = np.nan  # of a grid that resolves the sharpest cluster
    n_particles: int = 0
    trusts_quadratic: bool = False  # then no grid is worth its cost, and one correction will do
    low_rank: LowRank | None = None  # for drawing whole distributions in place of particles

    def order(self, rng: np.random.Generator) -> np.ndarray:
        """The units, interleaved so that every first part of them is typical of the whole."""
        return np.argsort(even_points(self.ranks, rng.random()))

    def particles(self, theta: Theta, traced: bool = False) -> Particles:
        urn, n_traced = self.model.urn, len(self.ranks) * traced
        return new_particles(
            self.n_particles, self.max_clusters, theta.concentration, urn.discount, n_traced
        )

    def chunks(self, order: np.ndarray, work_per_row: float) -> list[np.ndarray]:
        work = (
            len(order) * self.n_particles * self.max_clusters
            + len(self.model.rows.y) * work_per_row
        )
        return np.array_split(order, min(math.ceil(work / _CHUNK), len(order)))

    def grid_size(self, width: float, spacing: float | None = None) -> int:
        """The points that cover `width`; 0 if a grid will not serve or would be too costly."""
        model, size = self.model, 8 * math.ceil(min(width / (spacing or self.spacing), 1e9) / 8)
        affordable = size <= MAX_GRID and size * len(model.rows.y) <= _MAX_TABLE
        affordable &= size * self.n_particles * self.max_clusters <= _MAX_MASS
        affordable &= not self.trusts_quadratic
        return size if affordable and model.n_terms == 1 and not is_exact(model) else 0

    def conditional(self, theta: Theta, df: float = 0.0) -> Conditional:
        """The model at theta, with a normal base measure or, given `df`, a Student one."""
        model, q = self.model, self.model.n_terms
        log_peak = (np.linalg.slogdet(theta.precision)[1] - q * math.log(2 * math.pi)) / 2
        if df:
            log_peak += math.lgamma((df + q) / 2) - math.lgamma(df / 2) - q / 2 * math.log(df / 2)
        likelihood = model.family.likelihood(theta.parameters)
        reads_rows = df or not likelihood.exact or self.method == "basic"
        fixed = model.fixed_part(theta.coef) if reads_rows else np.empty(0)
        sites = sites_at(self.quadratic, theta.coef, likelihood.scale)
        return Conditional(model.rows, likelihood, fixed, sites, theta.precision, log_peak, df)

    def without_effects(self, theta: Theta) -> float:
        """The log-likelihood at zero effects."""
        model, quadratic, coef = self.model, self.quadratic, theta.coef
        likelihood = model.family.likelihood(theta.parameters)
        if sums_serve(likelihood, quadratic):
            slope = quadratic.coef_linear - np.einsum("ij,j->i", quadratic.gram, coef) / 2
            return likelihood.scale * (np.einsum("i,i", slope, coef) - quadratic.square / 2)
        terms = model.family.terms(model.rows.y, model.fixed_part(coef), theta.parameters)
        return float(np.einsum("i,i", model.rows.weight, terms[0]))

    def for_clusters(self, draws: Draws, information: np.ndarray, least: float = 0.0) -> Plan:
        """Size up the partitions, given each unit's information and the base measure's."""
        assert draws.labels is not None
        keys, partitions = draws.values[:, 0].mean(axis=0), draws.labels[spaced_snapshots(draws)]
        most_informative = least + max(
            np.bincount(labels, information).max() for labels in partitions
        )
        return replace(
            self,
            ranks=np.argsort(np.argsort(keys)),
            max_clusters=min(len(keys), int(1.5 * draws.n_clusters.max()) + 16),
            # On a normal curve, the trapezoid rule errs by 2 exp(-2 pi^2 sd^2 / spacing^2).
            spacing=min(0.5, 1.2 / math.sqrt(most_informative)),
        )


def first_plan(model: Model, expansion: np.ndarray, method: str, may_trust: bool = False) -> Plan:
    """With the quadratic of that `mean_expansion`. `integrated.allot` does the rest."""
    quadratic = summarise(model.rows, *expansion[:2])
    trusts = may_trust and bool(np.median(quadratic.information[:, 0, 0]) > WELL_OBSERVED)
    return Plan(model, quadratic, method, trusts_quadratic=trusts)
