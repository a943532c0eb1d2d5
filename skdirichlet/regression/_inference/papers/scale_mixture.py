"""The sampler for Basu and Chib's (2003) link: P(y = 1) = Phi(eta sqrt(precision)).

Each row's precision is drawn from G, a Dirichlet process about Gamma(df / 2, df / 2). Given Albert
and Chib's latent normals, the precisions and the coefficients are conjugate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from skdirichlet._numerics.compile import kernel
from skdirichlet._numerics.stream import Stream, gamma, stream_of, uniform
from skdirichlet.regression._inference.mcmc.conjugate import conjugate_step
from skdirichlet.regression._inference.mcmc.records import Snapshot, snapshot_of, trace_of
from skdirichlet.regression._inference.mcmc.restaurant import close_gaps, fill_weights, locate
from skdirichlet.regression._inference.mcmc.sampler import Moves, RegressionSampler
from skdirichlet.regression._inference.mcmc.state import Point, State
from skdirichlet.regression._inference.papers.latents import latent_normals
from skdirichlet.regression._likelihood.quadratic import summarise
from skdirichlet.regression._model.model import Model


@dataclass
class ScaleState:
    """The coefficients, and a partition of the rows whose atoms are their precisions."""

    regression: State
    scales: Point

    def precisions(self) -> np.ndarray:
        return self.scales.atoms[0, self.scales.labels]


@dataclass(frozen=True)
class ScaleMixtureSampler:
    """A Gibbs sampler, with the concentration integrated out."""

    model: Model

    def start(self, chain: int, rng: np.random.Generator) -> ScaleState:
        regression, n = (
            RegressionSampler(self.model, Moves()).start(chain, rng),
            len(self.model.rows.y),
        )
        labels = np.arange(n) % (1 + 4 * (chain % 4))
        scales = regression.point._replace(
            atoms=np.ones((1, n + 1)),
            labels=labels,
            sizes=np.bincount(labels, minlength=n + 1),
            n_clusters=np.array([labels.max() + 1]),
        )
        return ScaleState(regression, scales)

    def sweep(self, state: ScaleState, rng: np.random.Generator) -> None:
        model, eta = self.model, state.regression.cache.fixed
        latent = latent_normals(model.rows.y, eta, state.precisions() ** -0.5, rng)
        urn = state.regression.new_cluster, model.urn.discount
        _reassign_rows((latent - eta) ** 2, state.scales, *urn, model.effects.df, stream_of(rng))
        weight = state.precisions()
        conjugate_step(model, state.regression, rng, summarise(model.rows, weight, weight * latent))
        self._rescale(state, rng)

    def _rescale(self, state: ScaleState, rng: np.random.Generator) -> None:
        """Move along the ridge where the coefficients grow as the precisions fall.

        Target: their joint distribution given the partition, with the latents integrated out.
        Proposal: coefficients times exp(e) and precisions times exp(-2 e), for a normal e.
        Ratio: that of the posterior, times the Jacobian exp(e (n_coef - 2 n_clusters)).
        """
        model, count = self.model, state.scales.n_clusters[0]
        coef, atoms = state.regression.point.coef, state.scales.atoms[0, :count]

        def log_target(log_factor: float) -> float:
            moved, precisions = coef * math.exp(log_factor), atoms * math.exp(-2 * log_factor)
            eta = model.fixed_part(moved) * np.sqrt(precisions)[state.scales.labels]
            prior = model.effects.df / 2 * np.sum(np.log(precisions) - precisions)
            prior += model.prior.log_coef(moved) + len(coef) * log_factor
            return model.family.terms(model.rows.y, eta)[0].sum() + prior

        step = rng.standard_normal() * 1.7 / math.sqrt(model.effects.df * count)
        if log_target(step) - log_target(0.0) > -rng.standard_exponential():
            atoms *= math.exp(-2 * step)
            state.regression.move_to(model, coef * math.exp(step))

    def adapt(self, state: ScaleState, done: int, n_warmup: int) -> None:
        """There is nothing to tune."""

    def trace(self, state: ScaleState, rng: np.random.Generator) -> np.ndarray:
        point = state.regression.point._replace(n_clusters=state.scales.n_clusters)
        return trace_of(point, state.regression, np.nan, stream_of(rng))

    def snapshot(self, state: ScaleState, rng: np.random.Generator) -> Snapshot:
        return snapshot_of(state.precisions()[None], state.scales.labels)


@kernel
def _reassign_rows(
    squares: np.ndarray,
    scales: Point,
    new_cluster: np.ndarray,
    discount: float,
    df: float,
    stream: Stream,
) -> None:
    """Gibbs steps for each row's precision, then each cluster's, given the squared errors."""
    atoms, labels, sizes = scales.atoms[0], scales.labels, scales.sizes
    count = scales.n_clusters[0]
    extent, mass, weights = count + 1, np.empty(len(atoms)), np.empty(len(atoms))
    log_peak = math.lgamma(0.5 * df + 0.5) - math.lgamma(0.5 * df) - 0.5 * math.log(0.5 * df)
    for i in range(len(labels)):
        sizes[labels[i]] -= 1
        count -= sizes[labels[i]] == 0
        empty = 0
        while sizes[empty]:
            empty += 1
        extent = max(extent, empty + 1)
        for k in range(extent):
            mass[k] = (sizes[k] - discount) * math.sqrt(atoms[k]) if sizes[k] else 0.0
            weights[k] = -0.5 * atoms[k] * squares[i]
        mass[empty] = new_cluster[count]
        weights[empty] = log_peak - 0.5 * (df + 1) * math.log1p(squares[i] / df)
        new = locate(
            weights, extent, fill_weights(weights, mass, weights, extent) * uniform(stream)
        )
        if new < 0 or new == empty:
            new, count = empty, count + 1
            atoms[new] = 2.0 * gamma(stream, 0.5 * (df + 1)) / (df + squares[i])
        labels[i] = new
        sizes[new] += 1
    close_gaps(scales, np.empty(extent, np.intp), extent)
    for k in range(count):
        weights[k] = df
    for i in range(len(labels)):
        weights[labels[i]] += squares[i]
    for k in range(count):
        atoms[k] = 2.0 * gamma(stream, 0.5 * (df + sizes[k])) / weights[k]
