"""Predictive densities of single rows, from the mixtures kept from some draws."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse, special

from skdirichlet.cluster._model.mixtures import draw_mixture
from skdirichlet.cluster._model.model import base_of, log_constant
from skdirichlet.cluster._model.points import log_mixture
from skdirichlet.cluster._model.records import WEIGHT
from skdirichlet.cluster._posterior.kept import (
    Predictive,
    RowClusters,
    effects_at,
    new_cluster,
    population_table,
    residuals_by_draw,
    table_of,
    with_new_effect,
)

_CHUNK_NUMBERS = 200_000  # rows at a time, times the numbers held for each


def _by_draw(
    predictive: Predictive,
    outcomes: np.ndarray,
    covariates: np.ndarray,
    codes: np.ndarray,
    rng: np.random.Generator | None = None,
) -> Iterator[np.ndarray]:
    """The rows' log densities under each draw; with `rng`, under a draw of its mixtures too."""
    base, constant = base_of(predictive["frame"]), log_constant(predictive["frame"], outcomes)
    unseen = np.flatnonzero(codes < 0)
    for draw, values in residuals_by_draw(predictive, outcomes, covariates):
        result, cluster = np.empty(len(codes)), predictive["cluster_of"][draw][codes]
        values = values - effects_at(predictive, draw, codes)
        if len(unseen):
            result[unseen] = log_mixture(population_table(predictive, draw), values[unseen])
        for k in np.flatnonzero(np.bincount(cluster[codes >= 0])):
            rows = np.flatnonzero((cluster == k) & (codes >= 0))
            table = table_of(predictive, predictive["first"][draw] + k)
            table = table if rng is None else draw_mixture(base, table, rng)
            result[rows] = log_mixture(table, values[rows]) - np.log(table[:, WEIGHT].sum())
        yield result + constant


def _chunks(n_rows: int, width: int) -> list[slice]:
    step = max(1, _CHUNK_NUMBERS // width)
    return [slice(at, at + step) for at in range(0, n_rows, step)]


def log_density(
    predictive: Predictive, outcomes: np.ndarray, covariates: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """The log posterior predictive density of each row on its own. A code of -1 is a new group."""
    result = np.full(len(codes), -np.inf)
    for rows in _chunks(len(codes), 8 + outcomes.shape[1] + covariates.shape[1]):
        for found in _by_draw(predictive, outcomes[rows], covariates[rows], codes[rows]):
            np.logaddexp(result[rows], found, out=result[rows])
    return result - np.log(len(predictive["coef"]))


def pointwise_log_likelihood(
    predictive: Predictive, outcomes: np.ndarray, covariates: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """(chain, draw, row), given a drawn distribution for each group, under which rows are i.i.d."""
    found = list(_by_draw(predictive, outcomes, covariates, codes, np.random.default_rng(0)))
    return np.reshape(found, (-1, len(predictive["kept"]), len(codes)))


def single_row_terms(
    predictive: Predictive, overlap: sparse.csr_array, outcomes: np.ndarray, covariates: np.ndarray
) -> np.ndarray:
    """The terms of `membership.log_terms`, for new groups of one exact row each.

    `overlap` shares out each mixture's weight in the urn among the fitted clusters.
    """
    first, found = predictive["first"], []
    for rows in _chunks(len(outcomes), overlap.shape[1] + outcomes.shape[1] + covariates.shape[1]):
        terms = np.full((overlap.shape[1] + 1, len(outcomes[rows])), -np.inf)
        for draw, values in residuals_by_draw(predictive, outcomes[rows], covariates[rows]):
            concentration = predictive["group_concentration"][draw]
            total = concentration + predictive["cluster_of"].shape[1]
            for mixture in range(first[draw], first[draw + 1]):
                table, met = table_of(predictive, mixture), slice(*overlap.indptr[mixture:][:2])
                shares = np.log(overlap.data[met, None] / (total * table[:, WEIGHT].sum()))
                at = overlap.indices[met]
                terms[at] = np.logaddexp(
                    terms[at],
                    shares + log_mixture(with_new_effect(predictive, draw, table), values),
                )
            new = concentration + predictive["discount"] * (first[draw + 1] - first[draw])
            alone = log_mixture(
                with_new_effect(predictive, draw, new_cluster(predictive, draw)), values
            )
            terms[-1] = np.logaddexp(terms[-1], np.log(new / total) + alone)
        found.append(terms.T - np.log(len(first) - 1))
    return np.concatenate(found)


def row_chances(
    row_clusters: RowClusters, outcomes: np.ndarray, covariates: np.ndarray
) -> np.ndarray:
    """With no groups, each new row's chance of joining the rows of each summary cluster."""
    label, first, found = row_clusters["label"], row_clusters["first"], []
    n_labels = int(label.max()) + 1
    for rows in _chunks(len(outcomes), n_labels + outcomes.shape[1] + covariates.shape[1]):
        terms = np.full((n_labels, len(outcomes[rows])), -np.inf)
        for draw, values in residuals_by_draw(row_clusters, outcomes[rows], covariates[rows]):
            for mixture in range(first[draw], first[draw + 1]):
                fit = log_mixture(table_of(row_clusters, mixture), values)
                np.logaddexp(terms[label[mixture]], fit, out=terms[label[mixture]])
        found.append(special.softmax(terms, axis=0).T)
    return np.concatenate(found)
