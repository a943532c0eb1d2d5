"""Predictive densities of single rows, from the mixtures kept from some draws."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NotRequired, TypedDict

import numpy as np
from scipy import sparse, special

from skdirichlet.cluster._model.components.normal import make_base
from skdirichlet.cluster._model.mixtures import draw_mixture
from skdirichlet.cluster._model.model import Frame, whiten
from skdirichlet.cluster._model.points import log_mixture
from skdirichlet.cluster._model.records import WEIGHT

_CHUNK_NUMBERS = 200_000  # rows at a time, times the numbers held for each


class Mixtures(TypedDict):
    """Several mixtures for each of several draws, as plain arrays.

    Draw s has the mixtures from `first[s]` to `first[s + 1]`, and mixture m has the records from
    `starts[m]` to `starts[m + 1]`.
    """

    frame: Frame
    records: np.ndarray
    starts: np.ndarray
    first: np.ndarray
    coef: np.ndarray  # (draw, outcome, covariate)


class Pool(TypedDict):
    """With shared components, every mixture of a draw lists the same ones."""

    shares: np.ndarray  # by record
    within: np.ndarray  # by draw: the observation concentration
    shared: np.ndarray


class Predictive(Mixtures):
    """The mixtures are the draws' clusters, each with its record 0."""

    cluster_of: np.ndarray  # (draw, group)
    group_concentration: np.ndarray  # 0 with no groups
    kept: np.ndarray  # the draws' places in each chain
    pool: NotRequired[Pool]


class RowClusters(Mixtures):
    """Each mixture is the part of a draw that lies in the summary cluster `label[m]`."""

    label: np.ndarray


def table_of(mixtures: Mixtures, mixture: int) -> np.ndarray:
    """The records of one mixture."""
    return mixtures["records"][mixtures["starts"][mixture] : mixtures["starts"][mixture + 1]]


def _new_cluster(predictive: Predictive, draw: int) -> np.ndarray:
    """The mixture of a cluster with no rows yet. Its weights sum to 1."""
    start, stop = predictive["starts"][predictive["first"][draw] :][:2]
    pool = predictive.get("pool")
    table = predictive["records"][start : stop if pool else start + 1].copy()
    table[:, WEIGHT] = pool["shares"][start:stop] if pool else 1.0
    return table


def _residuals(
    mixtures: Mixtures, outcomes: np.ndarray, covariates: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Each draw, with the rows' whitened residuals under it."""
    frame = mixtures["frame"]
    values, shifted = whiten(frame, outcomes), covariates - frame["origin"]
    for draw, slopes in enumerate(frame["whitening"] @ mixtures["coef"]):
        yield draw, values - np.einsum("np,dp->nd", shifted, slopes) if slopes.size else values


def population_table(predictive: Predictive, draw: int) -> np.ndarray:
    """The mixture of a new group, which joins a cluster or starts one. Its weights sum to 1."""
    sizes = np.bincount(predictive["cluster_of"][draw])
    concentration = predictive["group_concentration"][draw]
    starts = predictive["starts"][predictive["first"][draw] : predictive["first"][draw + 1] + 1]
    table = predictive["records"][starts[0] : starts[-1]].copy()
    mass = np.add.reduceat(table[:, WEIGHT], starts[:-1] - starts[0])
    table[:, WEIGHT] *= np.repeat(sizes / mass, np.diff(starts))
    new = _new_cluster(predictive, draw)
    in_all = starts[:-1, None] - starts[0] + np.arange(len(new))  # records that every cluster has
    new[:, WEIGHT] = concentration * new[:, WEIGHT] + table[in_all, WEIGHT].sum(axis=0)
    table[in_all, WEIGHT], table[: len(new)] = 0.0, new
    table[:, WEIGHT] /= sizes.sum() + concentration
    return table


def _by_draw(
    predictive: Predictive,
    outcomes: np.ndarray,
    covariates: np.ndarray,
    codes: np.ndarray,
    rng: np.random.Generator | None = None,
) -> Iterator[np.ndarray]:
    """The rows' log densities under each draw; with `rng`, under a draw of its mixtures too."""
    frame = predictive["frame"]
    base = make_base(outcomes.shape[1], frame["kappa"], frame["df"], 0)  # atoms need no constants
    unseen = np.flatnonzero(codes < 0)
    for draw, values in _residuals(predictive, outcomes, covariates):
        result, cluster = np.empty(len(codes)), predictive["cluster_of"][draw][codes]
        if len(unseen):
            result[unseen] = log_mixture(population_table(predictive, draw), values[unseen])
        for k in np.flatnonzero(np.bincount(cluster[codes >= 0])):
            rows = np.flatnonzero((cluster == k) & (codes >= 0))
            table = table_of(predictive, predictive["first"][draw] + k)
            table = table if rng is None else draw_mixture(base, table, rng)
            result[rows] = log_mixture(table, values[rows]) - np.log(table[:, WEIGHT].sum())
        yield result + frame["log_jacobian"]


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


def single_row_chances(
    predictive: Predictive, overlap: sparse.csr_array, outcomes: np.ndarray, covariates: np.ndarray
) -> np.ndarray:
    """(row, fitted cluster and then new), for new groups of one exact row each.

    `overlap` counts each mixture's groups in each fitted cluster.
    """
    first, found = predictive["first"], []
    for rows in _chunks(len(outcomes), overlap.shape[1] + outcomes.shape[1] + covariates.shape[1]):
        terms = np.full((overlap.shape[1] + 1, len(outcomes[rows])), -np.inf)
        for draw, values in _residuals(predictive, outcomes[rows], covariates[rows]):
            concentration = predictive["group_concentration"][draw]
            total = concentration + predictive["cluster_of"].shape[1]
            for mixture in range(first[draw], first[draw + 1]):
                table, met = table_of(predictive, mixture), slice(*overlap.indptr[mixture:][:2])
                shares = np.log(overlap.data[met, None] / (total * table[:, WEIGHT].sum()))
                at = overlap.indices[met]
                terms[at] = np.logaddexp(terms[at], shares + log_mixture(table, values))
            alone = log_mixture(_new_cluster(predictive, draw), values)
            terms[-1] = np.logaddexp(terms[-1], np.log(concentration / total) + alone)
        found.append(special.softmax(terms, axis=0).T)
    return np.concatenate(found)


def nearest_cluster(
    row_clusters: RowClusters, outcomes: np.ndarray, covariates: np.ndarray
) -> np.ndarray:
    """With no groups, the summary cluster whose rows each new row most likely joins."""
    label, first, found = row_clusters["label"], row_clusters["first"], []
    n_labels = int(label.max()) + 1
    for rows in _chunks(len(outcomes), n_labels + outcomes.shape[1] + covariates.shape[1]):
        votes = np.full((n_labels, len(outcomes[rows])), -np.inf)
        for draw, values in _residuals(row_clusters, outcomes[rows], covariates[rows]):
            for mixture in range(first[draw], first[draw + 1]):
                fit = log_mixture(table_of(row_clusters, mixture), values)
                np.logaddexp(votes[label[mixture]], fit, out=votes[label[mixture]])
        found.append(votes.argmax(axis=0))
    return np.concatenate(found)
