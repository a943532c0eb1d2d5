"""Draws from a posterior, as every way of fitting hands them over."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skdirichlet.regression._likelihood.quadratic import MeanExpansion, expand, is_exact
from skdirichlet.regression._model.factors import sum_of_levels
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.parameters import pack

_N_SNAPSHOTS = 40  # enough for an average that only shapes proposals


@dataclass(frozen=True)
class Draws:
    """A run in the model's units. The first axes are (chain, draw), except where noted."""

    coef: np.ndarray  # these do not include the mean of G
    covariance: np.ndarray  # of the base measure
    parameters: np.ndarray  # the family's own
    n_clusters: np.ndarray
    concentration: np.ndarray
    other_covariances: list[np.ndarray]  # of each additional factor
    log_odds: np.ndarray  # of the smoothness
    acceptance: np.ndarray  # the chance that the sweep's main step was taken; 1 if it is exact
    occupied_weight: np.ndarray
    occupied_sum: np.ndarray
    kept: np.ndarray  # the draws of each chain that have a snapshot
    values: np.ndarray  # (snapshot, term, unit), chain after chain
    labels: np.ndarray | None  # (snapshot, unit)
    centres: np.ndarray  # (cluster, term, snapshot), padded with zeros
    others: np.ndarray  # (snapshot, entry): see `by_factor`
    log_weights: np.ndarray | None = (
        None  # unbiased for the marginal likelihood, if the sampler gives that
    )

    def whole_covariance(self) -> np.ndarray:
        """D: the base measure's covariance, with that of any within-component deviations."""
        return self.covariance * (1 + np.exp(self.log_odds))[..., None, None]

    def at_snapshots(self, draws: np.ndarray) -> np.ndarray:
        """The entries of a (chain, draw, ...) array that go with the snapshots."""
        return draws[:, self.kept].reshape(len(self.values), *draws.shape[2:])


def thetas_of(model: Model, draws: Draws) -> np.ndarray:
    """The (draw, entry) matrix of the free vectors."""
    covariances = [draws.covariance, *draws.other_covariances]
    of_effects = model.effects.pack(draws.concentration, draws.log_odds)
    packed = pack(model, draws.coef, covariances, draws.parameters, of_effects)
    return packed.reshape(draws.n_clusters.size, packed.shape[-1])


def spaced_snapshots(draws: Draws) -> np.ndarray:
    return np.unique(np.linspace(0, len(draws.values) - 1, _N_SNAPSHOTS).astype(int))


def mean_expansion(model: Model, draws: Draws) -> np.ndarray:
    """What `expand` gives, averaged over the posterior."""
    if is_exact(model) or not (model.n_terms or model.factors):  # exact, or not used
        return expand(model, model.family.rough_eta(model.rows.y), draws.parameters[0, 0])
    picks, total = spaced_snapshots(draws), MeanExpansion()
    coef, parameters = draws.at_snapshots(draws.coef), draws.at_snapshots(draws.parameters)
    for at in picks:
        eta = model.fixed_part(coef[at]) + model.random_part(draws.values[at])
        eta += sum_of_levels(model.factors, draws.others[at])
        total.add(expand(model, eta, parameters[at]))
    return total.mean()
