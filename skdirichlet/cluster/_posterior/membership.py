"""The chance that a group belongs with each fitted cluster, or is of a new kind.

A draw's clusters need not be the summary's. To be "in fitted cluster c" is to be in a draw's
cluster, and for one of its fitted groups, picked at random, to be in c.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse, special

from skdirichlet._table import Table, factorize_labels
from skdirichlet.cluster._posterior.densities import single_row_terms
from skdirichlet.cluster._posterior.kept import Predictive
from skdirichlet.cluster._posterior.new_groups import new_groups


def _mixture_of(predictive: Predictive) -> np.ndarray:
    return predictive["cluster_of"] + predictive["first"][:-1, None]


def _overlaps(predictive: Predictive, summary: np.ndarray) -> sparse.csr_array:
    """How many of each mixture's groups are in each fitted cluster."""
    mixture = _mixture_of(predictive)
    places = mixture.ravel(), np.tile(summary, len(mixture))
    overlap = sparse.csr_array((np.ones(mixture.size), places))
    overlap.sum_duplicates()  # SciPy 1.13.0 leaves them, and `single_row_terms` reads the entries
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


def log_terms(
    predictive: Predictive,
    summary: np.ndarray,
    outcomes: np.ndarray,
    covariates: np.ndarray,
    codes: np.ndarray,
) -> np.ndarray:
    """By (group, fitted cluster and then new), the log density of the group's whitened rows there.

    The groups are new, and numbered from 0 by `codes`. A term includes its prior chance.
    """
    overlap, sizes = _overlaps(predictive, summary), np.bincount(codes)
    overlap = sparse.csr_array(
        overlap.multiply(1 - predictive["discount"] / overlap.sum(axis=1)[:, None])
    )
    found = np.empty((len(sizes), overlap.shape[1] + 1))
    single = (sizes == 1) & (len(predictive["frame"]["steps"]) == 0)  # these have a formula
    if (rows := single[codes]).any():
        found[codes[rows]] = single_row_terms(predictive, overlap, outcomes[rows], covariates[rows])
    concentration, n_clusters = predictive["group_concentration"], np.diff(predictive["first"])
    total = concentration + predictive["cluster_of"].shape[1]
    new = (concentration + predictive["discount"] * n_clusters) / total
    for group, own in new_groups(predictive, outcomes, covariates, codes, ~single):
        # Its rows reweigh the draws, so terms are averaged before any is scaled.
        mixtures, draws, fits = own.log_fits_on_joining()
        fits -= np.log(total[draws] * len(np.unique(draws)))
        with np.errstate(divide="ignore"):
            found[group, :-1] = fits.max() + np.log(np.exp(fits - fits.max()) @ overlap[mixtures])
        found[group, -1] = own.log_fit_alone(new)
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
        codes = _number_groups(table.labels, rows)
        terms = log_terms(predictive, summary, outcomes[rows], covariates[rows], codes)
        result[rows] = terms[codes, :-1].argmax(axis=1)
    return result


def chances_by_row(
    predictive: Predictive,
    summary: np.ndarray,
    table: Table,
    outcomes: np.ndarray,
    covariates: np.ndarray,
) -> np.ndarray:
    """(row, fitted cluster and then new): the chances of the row's group."""
    chances, is_new = np.zeros((table.n_rows, summary.max() + 2)), table.codes < 0
    seen, codes = np.unique(table.codes[~is_new], return_inverse=True)
    chances[~is_new, :-1] = _seen_chances(predictive, _overlaps(predictive, summary), seen)[codes]
    if len(rows := np.flatnonzero(is_new)):
        codes = _number_groups(table.labels, rows)
        terms = log_terms(predictive, summary, outcomes[rows], covariates[rows], codes)
        chances[rows] = special.softmax(terms, axis=1)[codes]
    return chances


def label_groups(table: Table, method: str) -> tuple[np.ndarray, np.ndarray]:
    """Each row's number among the table's own sorted groups, and those groups."""
    codes, groups = factorize_labels(np.array([None]) if table.labels is None else table.labels)
    if codes.min() < 0:
        raise ValueError(
            f"{method} needs a group for every row, but some or all are missing. Give those rows "
            "a label or drop them; `predict` and `score_samples` judge such rows one by one."
        )
    return codes, groups
