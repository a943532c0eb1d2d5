"""Move groups between centres, with the kernels of the plain process.

For a Gaussian family the own parts integrate out. Otherwise two views take turns (Yu and Meng
2011): one holds each group's whole effect, and suits groups that are well measured; the other
carries its own part along, and suits those that are not.
"""

from __future__ import annotations

import numpy as np

from skdirichlet.regression._inference.mcmc.partition import move_groups, move_on_sites, seating_of
from skdirichlet.regression._inference.mcmc.state import State
from skdirichlet.regression._likelihood.deviations import reduce_sites
from skdirichlet.regression._likelihood.quadratic import Sites, sites_at
from skdirichlet.regression._model.model import Model


def sites_of_centres(model: Model, state: State) -> Sites:
    """Each group's exact likelihood for its centre: given its whole effect, unless Gaussian."""
    precision = state.own_precision()
    if model.family.is_gaussian:
        sites = sites_at(state.surrogate, state.point.coef, state.likelihood(model).scale)
        return reduce_sites(sites, precision)[0]
    return _sites_given(state.effects(), precision)


def _sites_given(effects: np.ndarray, own_precision: np.ndarray) -> Sites:
    information = np.repeat(own_precision[None], effects.shape[1], axis=0)
    return Sites(np.einsum("ag,ab->gb", effects, own_precision, order="C"), information)


def collapsed_partition(model: Model, state: State, rng: np.random.Generator) -> None:
    """The own parts are stale until `conjugate_position` draws them."""
    seating = seating_of(model, state, rng, sites_of_centres(model, state))
    move_groups(seating, state.tuning.n_split_merge, True, False)


def interwoven_partition(model: Model, state: State, rng: np.random.Generator) -> None:
    """Split and merge clusters, and reseat each group."""
    _interweave(model, state, rng, state.tuning.n_split_merge)


def reseat_centres(model: Model, state: State, rng: np.random.Generator) -> None:
    """Only reseat each group."""
    _interweave(model, state, rng, 0)


def _interweave(model: Model, state: State, rng: np.random.Generator, attempts: int) -> None:
    """Which view runs depends only on what neither of them changes."""
    point, precision = state.point, state.own_precision()
    known = state.tuning.information / precision[0, 0]  # how well a group knows its own part
    if rng.random() * (1 + known) < 1:
        pull, information = sites_at(state.surrogate, point.coef, 1.0)
        pull -= np.einsum("gab,bg->ga", information, state.own)
        seating = seating_of(model, state, rng, Sites(pull, information))
        carried = state.cache._replace(fixed=state.cache.fixed + model.random_part(state.own))
        move_groups(seating._replace(cache=carried), attempts, True, attempts > 0)
    else:
        effects = state.effects()
        move_on_sites(model, state, _sites_given(effects, precision), attempts, rng)
        state.own = effects - point.atoms[:, point.labels]
