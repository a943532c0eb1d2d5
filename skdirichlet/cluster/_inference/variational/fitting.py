"""The variational fit from start to end, and draws from it in the form that chains give."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skdirichlet._core.runner import Chains, Run
from skdirichlet._core.urn import Urn
from skdirichlet.cluster._inference.draws import (
    BASE_SCALE,
    COEF,
    EFFECT_SD,
    GROUP_CONCENTRATION,
    N_CLUSTERS,
    N_COMPONENTS,
    OBSERVATION_CONCENTRATION,
    Snapshot,
)
from skdirichlet.cluster._inference.mcmc.state import prior_mean
from skdirichlet.cluster._inference.variational.ascent import Approximation, ascend, cluster_totals
from skdirichlet.cluster._inference.variational.cells import Cells, find_cells
from skdirichlet.cluster._inference.variational.mixtures import GAIN, Update
from skdirichlet.cluster._inference.variational.search import search, with_better_mixtures
from skdirichlet.cluster._model.components import category_records, refresh_all
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._model.records import CATEGORY, COUNT, HEAD, WEIGHT, record_width

_FINE, _MOST_STEPS = 1e-3, 300  # in the bound; further steps would change no printed digit
_MOST_ROUNDS = 6  # of new cells and coefficients, which seldom need more than three
_COEF_STEPS = 5  # Newton's, in a round; each reads the rows
_SNAPSHOTS = 200  # they differ only in the groups' clusters and effects
_WITH_ROWS, _WITH_ROWS_ALONE = 24, 100  # of those, for summary labels; or with no groups, pairs too


class _Coefficients(NamedTuple):
    """Flattened and raw. `factorised` is their covariance in the bound, given all else."""

    mean: np.ndarray
    factorised: np.ndarray
    covariance: np.ndarray  # with the clusters' levels and the effects free to follow


def _cells(
    model: NestedModel, coef: _Coefficients, cell: np.ndarray, positions: np.ndarray
) -> Cells:
    (d, p), whitening, x = model.first_coef.shape, model.frame["whitening"], model.covariates
    values, extra = model.outcomes - model.fixed_part(coef.mean.reshape(d, p)), 0.0
    if p:
        raw = np.einsum(
            "ni,aibj,nj->nab", x, coef.factorised.reshape(d, p, d, p), x, optimize=p > 3
        )
        extra = whitening @ raw @ whitening.T
    return Cells.build(model, cell, positions, values, extra)


def _update_coef(
    model: NestedModel, cells: Cells, q: Approximation, coef: _Coefficients
) -> _Coefficients:
    """A Newton step, in which the clusters' levels and the effects follow the coefficients."""
    assert q.update is not None
    (d, p), whitening, x, prior = (
        model.first_coef.shape,
        model.frame["whitening"],
        model.covariates,
        model.priors["coef_prior"],
    )
    values, slope, weights = (
        model.outcomes - model.fixed_part(coef.mean.reshape(d, p)),
        np.zeros_like(model.outcomes),
        np.zeros((model.n_rows, d, d)),
    )
    chances = q.chances[model.group]
    for k, own in enumerate(q.update.coefficients):
        precision = -2 * own[cells.cell, 1 + d :].reshape(-1, d, d)
        gaps = np.einsum("nab,nb->na", precision, values - q.mean[model.group, k, None])
        slope += chances[:, k, None] * (gaps - own[cells.cell, 1 : 1 + d])
        weights += chances[:, k, None, None] * precision
    weights = whitening.T @ weights @ whitening
    centred = x - chances @ (chances.T @ x / chances.sum(axis=0)[:, None])
    given, free = (
        np.einsum("nab,ni,nj->aibj", weights, own, own, optimize=p > 3).reshape(d * p, -1)
        + np.diag(1 / np.square(prior.sd))
        for own in (x, centred)
    )
    if model.has_effects:
        sums = np.add.reduceat(weights[:, 0] * centred, model.starts[:-1]) * model.unit
        nodes, mass = q.grids[EFFECT_SD]
        precision = np.add.reduceat(weights[:, 0, 0], model.starts[:-1]) * model.unit**2
        free -= (sums.T * (mass @ (1 / (precision + nodes[:, None] ** -2)))) @ sums
    gradient = (whitening.T @ slope.T @ centred).ravel() + (prior.mean - coef.mean) / np.square(
        prior.sd
    )
    factorised, covariance = (
        np.linalg.inv(one + np.diag(1e-13 * np.diag(one))) for one in (given, free)
    )
    return _Coefficients(coef.mean + covariance @ gradient, factorised, covariance)


def _divergence(model: NestedModel, coef: _Coefficients) -> float:
    """Of the coefficients from their prior."""
    if not coef.mean.size:
        return 0.0
    mean, sd = map(np.asarray, (model.priors["coef_prior"].mean, model.priors["coef_prior"].sd))
    relative = coef.factorised / np.outer(sd, sd)
    gaps = np.square((coef.mean - mean) / sd).sum()
    return float(np.trace(relative) + gaps - len(sd) - np.linalg.slogdet(relative)[1]) / 2


def _aligned(
    model: NestedModel, coef: _Coefficients, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cells of the residuals, each group's taken about its level."""
    values = model.outcomes - model.fixed_part(coef.mean.reshape(model.first_coef.shape))
    return find_cells(model.base.family, values - levels[model.group, None])


def _optimise(model: NestedModel) -> tuple[Cells, Approximation, _Coefficients, float]:
    size, within = model.first_coef.size, prior_mean(model.observation_concentration)
    coef, levels = (
        _Coefficients(model.first_coef.ravel(), *np.zeros((2, size, size))),
        np.zeros(model.n_groups),
    )
    if model.has_effects:
        levels = model.group_means((model.outcomes - model.fixed_part(model.first_coef))[:, 0])
    cells = _cells(model, coef, *_aligned(model, coef, levels))
    labels, ones = (
        np.ones((1, 1, cells.sums.shape[1] // cells.n_statistics)),
        np.ones((model.n_groups, 1)),
    )
    q = Approximation(ones, labels, levels[:, None], 0 * ones, (within, math.log(within)))
    q, best = ascend(model, cells, q, GAIN, _MOST_STEPS), None
    tried: set[bytes] = set()
    for _ in range(_MOST_ROUNDS if size or model.has_effects else 1):
        if model.has_effects:
            totals = cluster_totals(model, cells, q).sum(axis=1)
            levels = (q.chances * (q.mean + totals[:, 1] / totals[:, 0])).sum(axis=1)
        if size or model.has_effects:  # a new cell's labels start as the mean of its rows' old ones
            old, cells = cells, _cells(model, coef, *_aligned(model, coef, levels))
            moved = sparse.coo_array((np.ones(model.n_rows), (old.cell, cells.cell))).toarray()
            q = replace(q, labels=q.labels @ (moved / moved.sum(axis=0)))
        q = with_better_mixtures(model, cells, q, range(len(q.labels)))
        q = ascend(model, cells, search(model, cells, q, tried), _FINE, _MOST_STEPS)
        for _ in range(_COEF_STEPS if size else 0):
            coef = _update_coef(model, cells, q, coef)
            cells = _cells(model, coef, cells.cell, cells.positions)
            q = ascend(model, cells, q, GAIN, _MOST_STEPS)
        bound, before = q.bound - _divergence(model, coef), -np.inf if best is None else best[3]
        best = (cells, q, coef, bound) if best is None or bound > before else best
        if bound < before + 1:
            break
    assert best is not None
    return best


def _records(model: NestedModel, update: Update, within: float) -> tuple[np.ndarray, np.ndarray]:
    """The clusters' tables end to end, and their lengths. Counts are rounded to whole rows."""
    if model.base.family == CATEGORY:
        return category_records(model.base, update.sums.round(), within)
    d, sums = model.base.d, np.pad(update.sums, ((0, 0), (1, 0), (0, 0)))
    kept = (sums[..., 0] >= 0.5) | (np.arange(sums.shape[1]) < 2)
    sums = sums[kept]
    counts = np.maximum(sums[:, 0].round(), sums[:, 0] > 0)
    sums *= (counts / np.maximum(sums[:, 0], 1e-300))[:, None]
    block = np.dstack([np.tril(sums[:, 1 + d :].reshape(-1, d, d)), sums[:, 1 : 1 + d]])
    records = np.zeros((len(sums), record_width(d)))
    records[:, COUNT], records[:, HEAD : HEAD + d * (d + 1)] = counts, block.reshape(len(sums), -1)
    refresh_all(model.base, records)
    records[counts == 0, WEIGHT] = within
    return records, kept.sum(axis=1)


def _draw_from(
    grid: tuple[np.ndarray, np.ndarray], shape: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    nodes, mass = grid
    return np.interp(rng.random(shape), mass.cumsum() - mass / 2, nodes)


def _pick(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A column for each row, from cumulative chances."""
    return (chances[:, :-1] < rng.random(len(chances))[:, None] * chances[:, -1:]).sum(axis=1)


def fit_variational(
    model: NestedModel, run: Run, seed: np.random.SeedSequence
) -> tuple[Chains, float]:
    """Independent draws from the approximation, and its bound in the user's units."""
    (cells, q, coef, bound), rng = _optimise(model), np.random.default_rng(seed)
    assert q.update is not None
    shape = run.n_chains, 4 * run.first_draws if run.is_auto else run.n_draws
    trace, urn = (
        np.zeros((*shape, COEF + coef.mean.size)),
        Urn(model.group_concentration, model.n_groups, model.discount),
    )
    trace[..., N_CLUSTERS], trace[..., BASE_SCALE] = len(q.labels), 1.0
    trace[..., GROUP_CONCENTRATION] = urn.draw_concentration(np.full(shape, len(q.labels)), rng)
    trace[..., OBSERVATION_CONCENTRATION] = q.within[0]
    for entry, grid in q.grids.items():
        trace[..., entry] = _draw_from(grid, shape, rng)
    if coef.mean.size:
        trace[..., COEF:] = (
            coef.mean
            + rng.standard_normal((*shape, len(coef.mean))) @ np.linalg.cholesky(coef.covariance).T
        )
    records, lengths = _records(
        model, q.update, float(trace[..., OBSERVATION_CONCENTRATION].mean())
    )
    trace[..., N_COMPONENTS] = len(records) - len(lengths)

    kept = (
        np.linspace(0, shape[1] - 1, min(-(-_SNAPSHOTS // shape[0]), shape[1])).round().astype(int)
    )
    n_with_rows = -(-(_WITH_ROWS if model.n_groups > 1 else _WITH_ROWS_ALONE) // shape[0]) * (
        model.base.family != CATEGORY
    )
    firsts, groups, chances, labels = (
        lengths.cumsum() - lengths,
        np.arange(model.n_groups),
        q.chances.cumsum(axis=1),
        q.labels.cumsum(axis=1),
    )

    def snapshot(has_rows: bool) -> Snapshot:
        cluster_of, components, effects = _pick(chances, rng), None, None
        if has_rows:
            cluster = cluster_of[model.group]
            own = np.minimum(1 + _pick(labels[cluster, :, cells.cell], rng), lengths[cluster] - 1)
            components = (firsts[cluster] + own).astype(np.min_scalar_type(len(records)))
        if model.has_effects:
            effects = rng.normal(
                q.mean[groups, cluster_of], np.sqrt(q.variance[groups, cluster_of])
            )
        return Snapshot(
            cluster_of.astype(np.min_scalar_type(len(lengths))),
            records,
            lengths,
            components,
            None,
            effects,
        )

    snapshots = [[snapshot(at < n_with_rows) for at in range(len(kept))] for _ in range(shape[0])]
    return Chains(trace, kept, snapshots), bound + model.log_constant
