"""The joint density of a new group's rows, in a draw's clusters and in one of its own.

Each group is judged by itself, with its rows in an order that their values fix and with fixed
seeds, so the result depends on nothing else in the table.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from skdirichlet._core.particles import log_mean
from skdirichlet.cluster._evidence.particles import Sample, advance, log_likelihood
from skdirichlet.cluster._inference.mcmc.annealing import Path, annealing_path
from skdirichlet.cluster._inference.mcmc.rows import Rows
from skdirichlet.cluster._inference.mcmc.state import within_cells
from skdirichlet.cluster._model.components import refresh_all, with_kappa
from skdirichlet.cluster._model.components.normal import sums
from skdirichlet.cluster._model.model import base_of, whiten
from skdirichlet.cluster._model.ordering import interleaved, spatial_order
from skdirichlet.cluster._model.pool import SHARE, as_pools, cluster_counts
from skdirichlet.cluster._model.records import COUNT, END, WEIGHT, Base, TableFull
from skdirichlet.cluster._posterior.kept import Predictive

# The work for one group, about 20 ms: rows times mixtures tried, and particles for its own cluster.
_OFFERED_ROWS, _FEWEST_DRAWS, _TABLE_NUMBERS = 40_000, 16, 400_000
_PARTICLE_ROWS, _FEWEST_PARTICLES, _MOST_PARTICLES = 4000, 16, 1000
_SPARE_SLOTS, _EFFORT = 6, 8  # as for a chain's start, since the same kernels run
_RESCALED_DRAWS, _RESCALED_ALONE = 64, 8  # a draw with its own scaling needs a call of its own
_WIDER = 1.2  # than a normal cluster would make an effect, since importance weights need tails


def _tables(
    predictive: Predictive, mixtures: np.ndarray, draws: np.ndarray, n_spare: int, joining: bool
) -> np.ndarray:
    """Some mixtures, with room to grow. A pool's cluster 0 is that one if `joining`, or new."""
    starts, pool = predictive["starts"], predictive.get("pool")
    lengths = starts[mixtures + 1] - starts[mixtures]
    places = starts[mixtures, None] + np.arange(lengths.max() + n_spare)
    tables = predictive["records"].take(places, axis=0, mode="clip")
    tables[:, 0, END] = lengths
    if pool is None:
        return tables
    tables = as_pools(tables, 2, pool["within"][draws], pool["shared"][draws])
    tables[:, :, SHARE] = pool["shares"].take(places, mode="clip")
    own = (tables[:, :, WEIGHT] - pool["within"][draws, None] * tables[:, :, SHARE]).round()
    in_pool = np.arange(tables.shape[1]) < lengths[:, None]
    counts = cluster_counts(len(predictive["frame"]["mean"]), tables)
    counts[:, :, 0] = own * in_pool * joining
    counts[:, :, 1] = tables[:, :, COUNT] * in_pool - counts[:, :, 0]  # all the other rows
    counts[:, 0] = counts[:, 1:].sum(axis=1)
    return tables


def _draw_effects(
    tables: np.ndarray, level: np.ndarray, n_rows: int, sd: np.ndarray, joining: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For each table, an effect that suits rows of that mean `level`, and its log weight."""
    count, total, squares = sums(tables)
    used = (count > 0) & (np.arange(tables.shape[1]) < tables[:, :1, END])
    weights = used * (tables[:, :, WEIGHT] if joining else tables[:, :, SHARE]) + 1e-300 * used
    n_held = weights.sum(axis=1) if joining else 1.0
    weights = weights / weights.sum(axis=1, keepdims=True) / np.maximum(count, 1)
    mean = (weights * total).sum(axis=1)
    variance = np.maximum((weights * squares).sum(axis=1) - mean**2, 0) + 1 / n_held
    trust = sd**2 / (sd**2 + variance * (1 / n_rows + 1 / n_held))
    z, width = _even_normals(len(tables)), _WIDER * sd * np.sqrt(1 - trust + 1e-16)
    effects = trust * (level - mean) + width * z
    return effects, np.log(width / sd) + (z**2 - (effects / sd) ** 2) / 2


def _even_normals(n: int) -> np.ndarray:
    """Standard normal quantiles, in a fixed random order."""
    return special.ndtri((np.random.default_rng(0).permutation(n) + 0.5) / n)


@dataclass(frozen=True)
class NewGroup:
    """One group's whitened rows. Densities leave out `log_constant`."""

    predictive: Predictive
    base: Base
    sample: Sample

    def log_fits_on_joining(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mixtures of some draws, their draws, and an unbiased estimate in each."""
        first, width = self.predictive["first"], self.predictive["records"].shape[1]
        affordable = min(_OFFERED_ROWS // len(self.sample.outcomes), _TABLE_NUMBERS // (12 * width))
        used = self._some_draws(max(_FEWEST_DRAWS, affordable * (len(first) - 1) // first[-1]))
        draw_of = np.repeat(np.arange(len(first) - 1), np.diff(first))
        mixtures = np.flatnonzero(np.isin(draw_of, used))
        return mixtures, draw_of[mixtures], self._log_fits(mixtures, draw_of[mixtures], True)

    def log_fit_alone(self, weights: np.ndarray) -> float:
        """In a cluster of their own, times each draw's entry of `weights`, on average."""
        predictive, n_draws = self.predictive, len(weights)
        affordable = _PARTICLE_ROWS // len(self.sample.outcomes)
        n_particles = int(np.clip(affordable, _FEWEST_PARTICLES, _MOST_PARTICLES))
        if "pool" in predictive:
            draws = self._some_draws(2 * n_particles)
            draws = np.repeat(draws, max(2 * n_particles // len(draws), 1))
            return log_mean(
                self._log_fits(predictive["first"][draws], draws, False) + np.log(weights[draws])
            )
        # Draws resampled by their weights, for the particles to share out.
        n_used = _RESCALED_ALONE if "scaling" in predictive else n_draws
        draws = np.searchsorted(
            weights.cumsum(), (np.arange(n_used) + 0.5) * weights.sum() / n_used
        )
        found = []
        for seed, (part, base, sample, scale) in enumerate(self._scaled(draws)):
            own = np.resize(draws[part], n_draws)
            sample = sample._replace(
                slopes=sample.slopes[own], concentrations=sample.concentrations[own]
            )
            if "effects" in predictive:
                sample = sample._replace(
                    offsets=predictive["effects"]["sd"][own] / scale * _even_normals(n_draws)
                )
            count = max(int(n_particles * part.mean()), _FEWEST_PARTICLES // 2)
            fit = log_likelihood(base, sample, count, np.random.SeedSequence(seed))
            found.append(fit + math.log(part.mean()) - len(sample.outcomes) * math.log(scale))
        return float(special.logsumexp(found) + np.log(weights.mean()))

    def _some_draws(self, most: int) -> np.ndarray:
        n_draws = len(self.predictive["coef"])
        most = min(most, n_draws, _RESCALED_DRAWS if "scaling" in self.predictive else n_draws)
        return np.linspace(0, n_draws - 1, most).round().astype(int)

    def _scaled(self, draws: np.ndarray) -> Iterator[tuple[np.ndarray, Base, Sample, float]]:
        """Masks of the `draws` that have one scaling, with its base, rows and scale."""
        if "scaling" not in self.predictive:
            yield np.ones(len(draws), bool), self.base, self.sample, 1.0
            return
        outcomes, _, steps, slopes, *_ = self.sample
        for draw in np.unique(draws):
            location, scale, kappa = self.predictive["scaling"][draw]
            sample = self.sample._replace(
                outcomes=(outcomes - location) / scale, steps=steps / scale, slopes=slopes / scale
            )
            yield draws == draw, with_kappa(self.base, kappa), sample, scale

    def _log_fits(self, mixtures: np.ndarray, draws: np.ndarray, joining: bool) -> np.ndarray:
        """The log of an unbiased estimate under each of the `_tables`."""
        n_spare = _SPARE_SLOTS
        while True:
            tables = _tables(
                self.predictive, mixtures, draws, min(n_spare, len(self.sample.outcomes)), joining
            )
            try:
                return self._add_rows(tables, draws, joining)
            except TableFull:
                n_spare *= 2

    def _add_rows(self, tables: np.ndarray, draws: np.ndarray, joining: bool) -> np.ndarray:
        predictive, n, rng = self.predictive, len(self.sample.outcomes), np.random.default_rng(0)
        path = (
            Path(np.array([0, n]), np.zeros(1, int)) if joining else annealing_path(0, n, _EFFORT)
        )
        centres, found = self.sample.residuals(draws), np.zeros(len(draws))
        location, scale = (
            predictive["scaling"][draws, :2].T if "scaling" in predictive else (0.0, 1.0)
        )
        centres = ((centres.T - location) / scale).T
        if "effects" in predictive:
            sd = predictive["effects"]["sd"][draws] / scale
            effects, found = _draw_effects(tables, centres.mean(axis=(1, 2)), n, sd, joining)
            centres = centres - effects[:, None, None]
        for part, base, sample, _ in self._scaled(draws):
            own, steps = tables[part], sample.steps
            if "scaling" in predictive:  # back to the units of their sums
                refresh_all(base, own.reshape(-1, own.shape[2]))
                own[:, :, WEIGHT] = tables[part, :, WEIGHT]
            cells, labels = np.ascontiguousarray(centres[part]), np.zeros((len(own), n), int)
            clusters = np.zeros(n * ("pool" in predictive), np.int64)
            rows = Rows(within_cells(cells, steps, rng), cells, labels, steps, clusters)
            found[part] += advance(base, own, rows, path, rng)
        return found - n * np.log(scale)


def new_groups(
    predictive: Predictive,
    outcomes: np.ndarray,
    covariates: np.ndarray,
    codes: np.ndarray,
    wanted: np.ndarray,
) -> Iterator[tuple[int, NewGroup]]:
    """The groups in the mask `wanted`, of those numbered from 0 by `codes`."""
    frame, records, sizes = predictive["frame"], predictive["records"], np.bincount(codes)
    base = base_of(frame, int(records[:, COUNT].max()) + sizes.max())
    slopes = frame["whitening"] @ predictive["coef"]
    concentrations = records[predictive["starts"][predictive["first"][:-1]], WEIGHT]
    values, covariates = whiten(frame, outcomes), covariates - frame["origin"]
    order, ends = np.lexsort((*covariates.T, *values.T, codes)), np.cumsum(sizes)
    for group in map(int, np.flatnonzero(wanted)):
        rows = order[ends[group] - sizes[group] : ends[group]]
        residuals = values[rows] - np.einsum("np,dp->nd", covariates[rows], slopes.mean(axis=0))
        rows = rows[spatial_order(residuals)[np.roll(interleaved(len(rows)), -1)]]
        sample = Sample(values[rows], covariates[rows], frame["steps"], slopes, concentrations)
        yield group, NewGroup(predictive, base, sample)
