"""For large tables of well measured groups: propose under the quadratic, and read the rows once.

A Hamiltonian trajectory reads them three to five times. Here the quadratic is so close that its own
posterior is a good proposal, and the ratio is only the change in its error (Christen and Fox 2005).
That fails for Dirichlet effects, where the errors of a cluster's many groups pull one way.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet.regression._inference.mcmc.conjugate import rotate
from skdirichlet.regression._inference.mcmc.mixture.position import deviations_from, standardised
from skdirichlet.regression._inference.mcmc.state import Point, State, adopt
from skdirichlet.regression._likelihood.deviations import Deviations, eliminate
from skdirichlet.regression._likelihood.evaluation import evaluate, evaluate_sums
from skdirichlet.regression._likelihood.quadratic import Quadratic, sites_at
from skdirichlet.regression._model.model import Model

_WIDTH = 1.15  # of a group's proposal, in approximate sds: real likelihoods have heavier tails


class _View(NamedTuple):
    """Normal or mixture effects, alike. A normal effect is a deviation with no centre."""

    within: np.ndarray  # changed in place
    centres: Point
    parts: Deviations
    reduced: Quadratic
    places: np.ndarray  # of the deviations, in their approximate posteriors

    @classmethod
    def of(cls, state: State) -> _View:
        point = state.point
        if state.deviations.size:
            centres, within, precision = point, state.deviations, state.within_precision()
        else:
            within, precision = point.atoms[:, : len(point.labels)], point.precision
            centres = point._replace(atoms=np.zeros(point.atoms.shape))
        parts, reduced, _ = eliminate(state.quadratic, 1.0, precision)
        return cls(within, centres, parts, reduced, standardised(parts, centres, within))


def quadratic_proposal_step(model: Model, state: State, rng: np.random.Generator) -> None:
    """One of two moves. The quadratic's errors add up, so all the deviations cannot move as one."""
    move = _move_coefficients if rng.random() < 0.5 else _move_deviations
    move(model, state, _View.of(state), rng)


def _move_coefficients(model: Model, state: State, view: _View, rng: np.random.Generator) -> None:
    """Target: the distribution of the coefficients, centres and deviations, given the rest.

    Proposal: `rotate` the first two under the quadratic H, with the deviations integrated out,
    while each of those keeps its place.
    Ratio: L(new) H(old) / (L(old) H(new)), for the likelihood L.
    """
    point, tuning, position, within = (
        state.point,
        state.tuning,
        state.position(),
        view.within.copy(),
    )
    alone = point._replace(labels=point.labels[:0], n_clusters=np.zeros(1, np.intp))
    log_ratio = _under_quadratic(state)
    rotate(
        model.prior, view.reduced, 1.0, point if state.deviations.size else alone, tuning.angle, rng
    )
    view.within[:] = deviations_from(view.parts, view.centres, view.places)
    log_ratio -= _under_quadratic(state)
    log_ratio += state.evaluate_trial(model, point.coef, state.effects(), state.parameters)
    tuning.acceptance = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
    tuning.n_proposed += 1
    if rng.random() < tuning.acceptance:
        tuning.n_accepted += 1
        state.keep_trial()
    else:
        adopt(point, position)
        view.within[:] = within


def _under_quadratic(state: State) -> float:
    position = np.concatenate([state.point.coef, state.effects().T.ravel()])
    return evaluate_sums(state.quadratic, 1.0, position, state.alone, state.trial.loglik)


def _move_deviations(model: Model, state: State, view: _View, rng: np.random.Generator) -> None:
    """Target: the distribution of each deviation, given the rest.

    Proposal: a fresh place, from a normal distribution a little wider than the standard one.
    Ratio: the group's L(new) H(old) / (L(old) H(new)), times that of the two normal distributions.
    """
    fresh, effects = _WIDTH * rng.standard_normal(view.places.shape), state.effects()
    change = deviations_from(view.parts, view.centres, fresh) - view.within
    rows = model.rows._replace(x=model.rows.x[:0], offset=state.cache.fixed)
    offered = (effects + change).T.flatten()
    evaluate(rows, state.likelihood(model), offered, state.alone, state.trial, offered[:0])
    linear, information = sites_at(state.quadratic, state.point.coef, 1.0)
    slope = linear - np.einsum("gab,bg->ga", information, effects + change / 2)
    log_ratios = state.trial.loglik - state.cache.loglik - np.einsum("ga,ag->g", slope, change)
    log_ratios -= (1 - _WIDTH**-2) / 2 * np.sum(fresh**2 - view.places**2, axis=1)
    accepted = log_ratios > -rng.standard_exponential(model.n_groups)
    view.within[:] += change * accepted
    np.copyto(state.cache.loglik, state.trial.loglik, where=accepted)
