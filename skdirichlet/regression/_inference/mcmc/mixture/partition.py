"""Move groups between centres, with the kernels of the plain process.

For a Gaussian family the deviations integrate out. Otherwise two views take turns (Yu and Meng
2011): one holds each group's whole effect, and suits groups that are well measured; the other
carries its deviation along, and suits those that are not.
"""

from __future__ import annotations

import numpy as np

from skdirichlet.regression._inference.mcmc.partition import (
    assignment_of,
    move_groups,
    move_on_sites,
)
from skdirichlet.regression._inference.mcmc.state import State
from skdirichlet.regression._likelihood.deviations import reduce_sites
from skdirichlet.regression._likelihood.quadratic import Sites, is_exact, sites_at
from skdirichlet.regression._model.model import Model


def sites_of_centres(model: Model, state: State) -> Sites:
    """Each group's exact likelihood for its centre: given its whole effect, unless Gaussian."""
    precision = state.within_precision()
    if is_exact(model):
        sites = sites_at(state.quadratic, state.point.coef, state.likelihood(model).scale)
        return reduce_sites(sites, precision)[0]
    return _sites_given(state.effects(), precision)


def _sites_given(effects: np.ndarray, within_precision: np.ndarray) -> Sites:
    information = np.repeat(within_precision[None], effects.shape[1], axis=0)
    return Sites(np.einsum("ag,ab->gb", effects, within_precision, order="C"), information)


def collapsed_partition(model: Model, state: State, rng: np.random.Generator) -> None:
    """The deviations are stale until `conjugate_position` draws them."""
    assignment = assignment_of(model, state, rng, sites_of_centres(model, state))
    move_groups(assignment, state.tuning.n_split_merge, True, False)


def interwoven_partition(model: Model, state: State, rng: np.random.Generator) -> None:
    """Split and merge clusters, and reassign each group."""
    _interweave(model, state, rng, state.tuning.n_split_merge)


def reassign_centres(model: Model, state: State, rng: np.random.Generator) -> None:
    """Only reassign each group."""
    _interweave(model, state, rng, 0)


def _interweave(model: Model, state: State, rng: np.random.Generator, attempts: int) -> None:
    """Which view runs depends only on what neither of them changes."""
    point, precision = state.point, state.within_precision()
    known = state.tuning.information / precision[0, 0]  # how well a group knows its deviation
    if rng.random() * (1 + known) < 1:
        linear, information = sites_at(state.quadratic, point.coef, 1.0)
        linear -= np.einsum("gab,bg->ga", information, state.deviations)
        assignment = assignment_of(model, state, rng, Sites(linear, information))
        carried = state.cache._replace(
            fixed=state.cache.fixed + model.random_part(state.deviations)
        )
        move_groups(assignment._replace(cache=carried), attempts, True, attempts > 0)
    else:
        effects = state.effects()
        move_on_sites(model, state, _sites_given(effects, precision), attempts, rng)
        state.deviations = effects - point.atoms[:, point.labels]
