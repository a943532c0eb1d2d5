"""The marginal likelihood of one mixture, or of one pool's, by sequential Monte Carlo.

Particles take in the rows by collapsed sequential importance sampling (Basu and Chib 2003). On its
own that cannot undo a label chosen when few rows had been seen, so as the rows accumulate the
particles are resampled and their labels updated, with splits and merges.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skdirichlet._core.particles import effective_share, log_mean, resample
from skdirichlet.cluster._inference.mcmc.annealing import Batch, Path, anneal, annealing_path
from skdirichlet.cluster._inference.mcmc.rows import Rows
from skdirichlet.cluster._inference.mcmc.state import within_cells
from skdirichlet.cluster._model.components import empty_tables
from skdirichlet.cluster._model.pool import as_pools
from skdirichlet.cluster._model.records import Base, TableFull, record_width

_EFFORT = 12  # row updates for each row; fewer let early labels stick
_FIRST_SLOTS = 20  # seldom outgrown; a run that does is replayed
_TABLE_NUMBERS = 2_000_000  # in all particles' tables, unless that leaves too few particles
_PER_CALL = 2_000_000  # row updates in one compiled call, times the outcomes squared


class Sample(NamedTuple):
    """Whitened rows in a stratified order, and the values that the shared parameters may take.

    `slopes` is (value, outcome, covariate) and `concentrations` is (value,). The marginal
    likelihood is averaged over the values. With shared components, `clusters` gives each row's.
    """

    outcomes: np.ndarray
    covariates: np.ndarray
    steps: np.ndarray
    slopes: np.ndarray
    concentrations: np.ndarray
    clusters: np.ndarray = np.empty(0, np.int64)
    shared: float = np.inf
    offsets: np.ndarray | None = None  # by value: a new group's effect

    def residuals(self, value: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """(particle, row, outcome), for particles that hold the given values."""
        found = self.outcomes[rows] - np.einsum(
            "np,kdp->knd", self.covariates[rows], self.slopes[value]
        )
        return found if self.offsets is None else found - self.offsets[value, None, None]


def advance(
    base: Base, tables: np.ndarray, rows: Rows, path: Path, rng: np.random.Generator
) -> np.ndarray:
    """`anneal` for particles whose `rows` have a leading axis, a few particles at a time.

    Their `clusters` have none. Returns the rise in the log weights.
    """
    n_particles, n, d = rows.values.shape
    step = max(1, _PER_CALL // (n * d * d * (1 + int(path.repeats.sum()))))
    values, centres = rows.values.reshape(-1, d), rows.centres.reshape(-1, d)
    flat = Rows(
        values, centres, rows.labels.ravel(), rows.steps, np.tile(rows.clusters[:n], n_particles)
    )
    members, ends = np.arange(n_particles * n), n * np.arange(n_particles + 1)
    log_weights = np.zeros(n_particles)
    for at in range(0, n_particles, step):
        batch = Batch(tables[at : at + step], members, ends[at:], log_weights[at : at + step])
        anneal(base, batch, flat, path, rng)
    return log_weights


def _filter(
    base: Base, sample: Sample, n_particles: int, n_slots: int, rng: np.random.Generator
) -> float:
    n, d = sample.outcomes.shape
    sizes, repeats = annealing_path(0, n, _EFFORT)
    # Early stages are cheap and hold most of the variance, so they get more particles.
    most = max(n_particles, _TABLE_NUMBERS // (n_slots * record_width(d)))
    wanted = np.minimum(n_particles * np.sqrt(n / sizes[1:]), most).astype(int)

    value = rng.integers(len(sample.concentrations), size=wanted[0])
    tables = empty_tables(base, wanted[0], n_slots, sample.concentrations[value])
    if len(sample.clusters):
        tables = as_pools(
            tables, sample.clusters.max() + 1, sample.concentrations[value], sample.shared
        )
    values, centres = np.empty((2, wanted[0], 0, d))
    labels, log_weights, total = np.empty((wanted[0], 0), np.int64), np.zeros(wanted[0]), 0.0
    for t, count in enumerate(wanted):
        if len(log_weights) > 1.2 * count or effective_share(log_weights) < 0.7:
            total += log_mean(log_weights)
            kept = resample(log_weights, count, rng)
            value, tables, log_weights = value[kept], tables[kept], np.zeros(count)
            values, centres, labels = values[kept], centres[kept], labels[kept]
        new = sample.residuals(value, slice(sizes[t], sizes[t + 1]))
        values = np.concatenate([values, within_cells(new, sample.steps, rng)], axis=1)
        centres = np.concatenate([centres, new], axis=1) if len(sample.steps) else centres
        labels = np.concatenate([labels, np.zeros(new.shape[:2], np.int64)], axis=1)
        rows = Rows(values, centres, labels, sample.steps, sample.clusters)
        path = Path(sizes[t : t + 2], repeats[t : t + 1])
        log_weights += advance(base, tables, rows, path, rng)
        if not np.isfinite(log_mean(log_weights)):  # `pool` counts it as a failed run
            break
    return total + log_mean(log_weights)


def log_likelihood(
    base: Base, sample: Sample, n_particles: int, seed: np.random.SeedSequence
) -> float:
    """The log of an unbiased estimate. `n_particles` is their number at the last row."""
    n_slots = _FIRST_SLOTS * (2 if len(sample.clusters) else 1)
    while True:
        try:
            return _filter(base, sample, n_particles, n_slots, np.random.default_rng(seed))
        except TableFull:
            n_slots *= 2
