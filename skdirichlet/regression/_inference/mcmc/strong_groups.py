"""For large tables of well measured groups: propose under the surrogate, and read the rows once.

A Hamiltonian trajectory reads them three to five times. Here the surrogate is so close that its own
posterior is a good proposal, and the ratio is only the change in its error (Christen and Fox 2005).
That fails for Dirichlet effects, where the errors of a cluster's many groups pull one way.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet.regression._inference.mcmc.conjugate import rotate
from skdirichlet.regression._inference.mcmc.mixture.position import own_parts_from, standardised
from skdirichlet.regression._inference.mcmc.state import Point, State, adopt
from skdirichlet.regression._likelihood.deviations import OwnParts, eliminate
from skdirichlet.regression._likelihood.evaluation import evaluate, evaluate_sums
from skdirichlet.regression._likelihood.quadratic import Surrogate, sites_at
from skdirichlet.regression._model.model import Model

_WIDTH = 1.15  # of a group's proposal, in surrogate sds: real likelihoods have heavier tails


class _View(NamedTuple):
    """Normal or smooth effects, alike. A normal effect is an own part with no centre."""

    own: np.ndarray  # changed in place
    centres: Point
    parts: OwnParts
    reduced: Surrogate
    places: np.ndarray  # of the own parts, in their surrogate posteriors

    @classmethod
    def of(cls, state: State) -> _View:
        point = state.point
        if state.own.size:
            centres, own, precision = point, state.own, state.own_precision()
        else:
            own, precision = point.atoms[:, : len(point.labels)], point.precision
            centres = point._replace(atoms=np.zeros(point.atoms.shape))
        parts, reduced, _ = eliminate(state.surrogate, 1.0, precision)
        return cls(own, centres, parts, reduced, standardised(parts, centres, own))


def screened_step(model: Model, state: State, rng: np.random.Generator) -> None:
    """One of two moves. The surrogate's errors add up, so all the own parts cannot move as one."""
    move = _move_coefficients if rng.random() < 0.5 else _move_own_parts
    move(model, state, _View.of(state), rng)


def _move_coefficients(model: Model, state: State, view: _View, rng: np.random.Generator) -> None:
    """Target: the law of the coefficients, centres and own parts, given the rest.

    Proposal: `rotate` the first two under the surrogate H, with the own parts integrated out, while
    each of those keeps its place.
    Ratio: L(new) H(old) / (L(old) H(new)), for the likelihood L.
    """
    point, tuning, position, own = state.point, state.tuning, state.position(), view.own.copy()
    alone = point._replace(labels=point.labels[:0], n_clusters=np.zeros(1, np.intp))
    log_ratio = _under_surrogate(state)
    rotate(model.prior, view.reduced, 1.0, point if state.own.size else alone, tuning.angle, rng)
    view.own[:] = own_parts_from(view.parts, view.centres, view.places)
    log_ratio -= _under_surrogate(state)
    log_ratio += state.weigh(model, point.coef, state.effects(), state.parameters)
    tuning.acceptance = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
    tuning.n_proposed += 1
    if rng.random() < tuning.acceptance:
        tuning.n_accepted += 1
        state.keep_trial()
    else:
        adopt(point, position)
        view.own[:] = own


def _under_surrogate(state: State) -> float:
    position = np.concatenate([state.point.coef, state.effects().T.ravel()])
    return evaluate_sums(state.surrogate, 1.0, position, state.alone, state.trial.loglik)


def _move_own_parts(model: Model, state: State, view: _View, rng: np.random.Generator) -> None:
    """Target: the law of each own part, given the rest.

    Proposal: a fresh place, from a normal law a little wider than the standard one.
    Ratio: the group's L(new) H(old) / (L(old) H(new)), times that of the two normal laws.
    """
    fresh, effects = _WIDTH * rng.standard_normal(view.places.shape), state.effects()
    change = own_parts_from(view.parts, view.centres, fresh) - view.own
    rows = model.rows._replace(x=model.rows.x[:0], offset=state.cache.fixed)
    offered = (effects + change).T.flatten()
    evaluate(rows, state.likelihood(model), offered, state.alone, state.trial, offered[:0])
    pull, information = sites_at(state.surrogate, state.point.coef, 1.0)
    slope = pull - np.einsum("gab,bg->ga", information, effects + change / 2)
    log_ratios = state.trial.loglik - state.cache.loglik - np.einsum("ga,ag->g", slope, change)
    log_ratios -= (1 - _WIDTH**-2) / 2 * np.sum(fresh**2 - view.places**2, axis=1)
    accepted = log_ratios > -rng.standard_exponential(model.n_groups)
    view.own[:] += change * accepted
    np.copyto(state.cache.loglik, state.trial.loglik, where=accepted)
