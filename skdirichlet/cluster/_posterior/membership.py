"""The chance that a group belongs with each fitted cluster, or is of a new kind.

A draw's clusters need not be the summary's. To be "in fitted cluster c" is to be in a draw's
cluster, and for one of its fitted groups, picked at random, to be in c.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from skdirichlet._core.particles import log_mean
from skdirichlet._table import Table, factorize_labels
from skdirichlet.cluster._evidence.particles import Sample, advance, log_likelihood
from skdirichlet.cluster._inference.mcmc.annealing import Path, annealing_path
from skdirichlet.cluster._inference.mcmc.rows import Rows
from skdirichlet.cluster._inference.mcmc.state import within_cells
from skdirichlet.cluster._model.components.normal import make_base
from skdirichlet.cluster._model.model import whiten
from skdirichlet.cluster._model.ordering import interleaved, spatial_order
from skdirichlet.cluster._model.pool import SHARE, as_pools, cluster_counts
from skdirichlet.cluster._model.records import COUNT, END, WEIGHT, Base, TableFull
from skdirichlet.cluster._posterior.densities import Predictive, single_row_chances

# The work for one new group: rows times mixtures tried, and particles for a cluster of its own.
_OFFERED_ROWS, _FEWEST_DRAWS, _TABLE_NUMBERS = 40_000, 16, 400_000
_PARTICLE_ROWS, _FEWEST_PARTICLES, _MOST_PARTICLES = 4000, 16, 1000
_SPARE_SLOTS, _EFFORT = 6, 8  # as for a chain's start, since the same kernels run


def _mixture_of(predictive: Predictive) -> np.ndarray:
    return predictive["cluster_of"] + predictive["first"][:-1, None]


def _overlaps(predictive: Predictive, summary: np.ndarray) -> sparse.csr_array:
    """How many of each mixture's groups are in each fitted cluster."""
    mixture = _mixture_of(predictive)
    places = mixture.ravel(), np.tile(summary, len(mixture))
    overlap = sparse.csr_array((np.ones(mixture.size), places))
    overlap.sum_duplicates()  # SciPy 1.13.0 leaves them, and `single_row_chances` reads the entries
    return overlap


def _seen_chances(
    predictive: Predictive, overlap: sparse.csr_array, groups: np.ndarray
) -> np.ndarray:
    """(group, fitted cluster), for groups in the fit."""
    mixture = _mixture_of(predictive)[:, groups].T
    weights = 1 / (overlap.sum(axis=1)[mixture] * mixture.shape[1])
    pointers = mixture.shape[1] * np.arange(len(groups) + 1)
    shape = len(groups), overlap.shape[0]
    return (
        sparse.csr_array((weights.ravel(), mixture.ravel(), pointers), shape) @ overlap
    ).toarray()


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


def _log_fits(
    predictive: Predictive,
    base: Base,
    sample: Sample,
    mixtures: np.ndarray,
    draws: np.ndarray,
    joining: bool = True,
) -> np.ndarray:
    """The log of an unbiased estimate of the rows' joint density under each of the `_tables`."""
    n, n_spare, centres = len(sample.outcomes), _SPARE_SLOTS, sample.residuals(draws)
    path = Path(np.array([0, n]), np.zeros(1, int)) if joining else annealing_path(0, n, _EFFORT)
    clusters = np.zeros(n * ("pool" in predictive), np.int64)
    while True:
        rng = np.random.default_rng(0)
        tables = _tables(predictive, mixtures, draws, min(n_spare, n), joining)
        values, labels = within_cells(centres, sample.steps, rng), np.zeros(centres.shape[:2], int)
        try:
            return advance(
                base, tables, Rows(values, centres, labels, sample.steps, clusters), path, rng
            )
        except TableFull:
            n_spare *= 2


def _log_fit_alone(
    predictive: Predictive, base: Base, sample: Sample, new_weights: np.ndarray
) -> float:
    """The same in a cluster of their own, times each draw's chance of starting one, on average."""
    n_draws, affordable = len(new_weights), _PARTICLE_ROWS // len(sample.outcomes)
    n_particles = int(np.clip(affordable, _FEWEST_PARTICLES, _MOST_PARTICLES))
    if "pool" in predictive:
        draws = np.linspace(0, n_draws - 1, min(2 * n_particles, n_draws)).round().astype(int)
        draws = np.repeat(draws, max(2 * n_particles // n_draws, 1))
        fits = _log_fits(predictive, base, sample, predictive["first"][draws], draws, joining=False)
        return log_mean(fits + np.log(new_weights[draws]))
    # Draws resampled by that chance, for the particles to share out.
    likely = np.searchsorted(new_weights.cumsum(), (np.arange(n_draws) + 0.5) * new_weights.mean())
    alone = sample._replace(
        slopes=sample.slopes[likely], concentrations=sample.concentrations[likely]
    )
    return log_likelihood(base, alone, n_particles, np.random.SeedSequence(0)) + np.log(
        new_weights.mean()
    )


def _chances_of_group(
    predictive: Predictive, overlap: sparse.csr_array, base: Base, sample: Sample
) -> np.ndarray:
    """One new group's chances. Its rows reweigh the draws, so terms are averaged, then scaled."""
    first, n = predictive["first"], len(sample.outcomes)
    affordable = min(_OFFERED_ROWS // n, _TABLE_NUMBERS // (12 * predictive["records"].shape[1]))
    n_draws = len(first) - 1
    n_used = min(max(_FEWEST_DRAWS, affordable * n_draws // first[-1]), n_draws)
    used = np.linspace(0, n_draws - 1, n_used).round().astype(int)
    draw_of = np.repeat(np.arange(n_draws), np.diff(first))
    mixtures = np.flatnonzero(np.isin(draw_of, used))
    concentration = predictive["group_concentration"]
    total = concentration + predictive["cluster_of"].shape[1]
    joins = _log_fits(predictive, base, sample, mixtures, draw_of[mixtures])
    joins -= np.log(total[draw_of[mixtures]] * n_used)
    new = _log_fit_alone(predictive, base, sample, concentration / total)

    # The floor keeps the fitted clusters in order when none of them is remotely possible.
    top = joins.max()
    chances = np.append(np.exp(joins - top) @ overlap[mixtures], np.exp(min(new - top, 600)))
    return chances / chances.sum()


def _new_chances(
    predictive: Predictive,
    overlap: sparse.csr_array,
    outcomes: np.ndarray,
    covariates: np.ndarray,
    codes: np.ndarray,
) -> np.ndarray:
    """(group, fitted cluster and then new), for new groups numbered from 0 by `codes`.

    Each is judged on its own, with its rows in an order that their values fix and with fixed seeds,
    so the result depends on nothing else in the table.
    """
    frame, records, sizes = predictive["frame"], predictive["records"], np.bincount(codes)
    n_rows = int(records[:, COUNT].max()) + sizes.max()
    base = make_base(outcomes.shape[1], frame["kappa"], frame["df"], n_rows)
    slopes = frame["whitening"] @ predictive["coef"]
    concentrations = records[predictive["starts"][predictive["first"][:-1]], WEIGHT]
    found = np.empty((len(sizes), overlap.shape[1] + 1))
    single = (sizes == 1) & (len(frame["steps"]) == 0)  # these have a formula
    if single.any():
        rows = single[codes]
        found[codes[rows]] = single_row_chances(
            predictive, overlap, outcomes[rows], covariates[rows]
        )
    values, covariates = whiten(frame, outcomes), covariates - frame["origin"]
    order, ends = np.lexsort((*covariates.T, *values.T, codes)), np.cumsum(sizes)
    for group in np.flatnonzero(~single):
        rows = order[ends[group] - sizes[group] : ends[group]]
        residuals = values[rows] - np.einsum("np,dp->nd", covariates[rows], slopes.mean(axis=0))
        rows = rows[spatial_order(residuals)[np.roll(interleaved(len(rows)), -1)]]
        sample = Sample(values[rows], covariates[rows], frame["steps"], slopes, concentrations)
        found[group] = _chances_of_group(predictive, overlap, base, sample)
    return found


def _number_groups(labels: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    """The groups of some rows, numbered from 0. A row with no label is a group by itself."""
    codes = np.full(len(rows), -1) if labels is None else pd.factorize(labels[rows])[0]
    codes[codes < 0] = codes.max() + 1 + np.arange(np.count_nonzero(codes < 0))
    return codes


def assign(
    predictive: Predictive,
    summary: np.ndarray,
    table: Table,
    outcomes: np.ndarray,
    covariates: np.ndarray,
) -> np.ndarray:
    """For each row, its group's fitted cluster, or the likeliest one if the group is new."""
    result, rows = summary[table.codes], np.flatnonzero(table.codes < 0)
    if len(rows) and summary.max() > 0:
        codes, overlap = _number_groups(table.labels, rows), _overlaps(predictive, summary)
        chances = _new_chances(predictive, overlap, outcomes[rows], covariates[rows], codes)
        result[rows] = chances[codes, :-1].argmax(axis=1)
    return result


def tabulate(
    predictive: Predictive,
    summary: np.ndarray,
    table: Table,
    outcomes: np.ndarray,
    covariates: np.ndarray,
) -> pd.DataFrame:
    """The chances of each group in a table."""
    codes, groups = factorize_labels(np.array([None]) if table.labels is None else table.labels)
    if codes.min() < 0:
        raise ValueError(
            "predict_groups needs a group for every row, but some or all are missing. Give those "
            "rows a label or drop them; `predict` judges such rows one by one."
        )
    fitted, overlap = np.empty(len(groups), np.intp), _overlaps(predictive, summary)
    fitted[codes] = table.codes
    chances = np.zeros((len(groups), overlap.shape[1] + 1))
    chances[fitted >= 0, :-1] = _seen_chances(predictive, overlap, fitted[fitted >= 0])
    if (rows := table.codes < 0).any():
        new = np.unique(codes[rows], return_inverse=True)[1]
        found = _new_chances(predictive, overlap, outcomes[rows], covariates[rows], new)
        chances[fitted < 0] = found
    return pd.DataFrame(chances, index=groups, columns=[*range(overlap.shape[1]), "new"])
