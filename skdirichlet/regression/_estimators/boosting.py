"""Fit a learner to what a mixed model leaves, without letting it swallow the groups' effects.

The learner takes one Newton step on the marginal likelihood: its target is each row's working
residual from a fit without that row. It is cross-fitted, so no row's prediction has seen its own
outcome. Those predictions then enter the mixed model as a feature, whose coefficient says how far
to trust them.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from skdirichlet._numerics.quadrature import normal_nodes
from skdirichlet.regression._estimators.base import MixedModel
from skdirichlet.regression._estimators.folds import Folds, silenced
from skdirichlet.regression._inference.variational.engine import approximate
from skdirichlet.regression._inference.variational.means import means_of, predictive_of
from skdirichlet.regression._model.build import Training
from skdirichlet.regression._posterior.calibration import measure_errors

_CLEAR = 2.0  # posterior sds above 0 that the learner's coefficient must be, or it is dropped
_LEAST_CURVATURE = 0.1  # of the mean one: an outlier's or a certain row's step would be wild
_MOST_LEVERAGE = 0.95
_LEAST_SD = 1e-3  # of the nodes, so that rounding does not swamp their second differences


class Stage(NamedTuple):
    """A fit with normal effects and some further features, in the units of eta."""

    coef: np.ndarray  # of those features
    sd: np.ndarray
    fixed: np.ndarray  # each row's fixed part, with them
    residual: np.ndarray  # the working one, had the row been left out
    weight: np.ndarray
    sds: np.ndarray | None  # of those residuals, if the model takes them to be normal
    reliability: np.ndarray  # the share of a shift in each main group's rows that its effect takes


def fit_stage(estimator: MixedModel, training: Training, columns: np.ndarray) -> Stage:
    """`estimator` has read `training`. `columns` is (row, feature)."""
    table, count = training.table, columns.shape[1]
    layout: Any = training.layout | {
        "names": [*training.layout["names"], *(f"learner {j}" for j in range(count))],
        "margins": [*training.layout["margins"], *[[]] * count],
    }
    table = replace(table, values=np.hstack([table.values, columns]))
    quick: Any = copy.copy(estimator)
    quick.coef_prior, quick.random_effects = None, estimator.random_effects and "normal"
    if quick._family_name() == "dirichlet":
        quick.link = "student"
    with silenced():
        model, units = quick._build(training._replace(table=table, layout=layout))
    fit = approximate(model)
    predictive = predictive_of(fit, units, quick._family_name(), means_of(fit))
    family, (mean, variance) = predictive.family, predictive.moments(table, slice(None), "mean")
    (nodes, weights), sd = normal_nodes(5), np.sqrt(variance).clip(_LEAST_SD)
    eta, y = (mean[:, None] + np.outer(sd, nodes))[..., None], training.y / units.y_scale
    known = family.known(table, units)[:, None, None]
    loglik = family.log_density(y[:, None, None], eta, predictive.parameters, known)[..., 0]
    score, curvature = loglik @ (weights * nodes) / sd, loglik @ (weights * (1 - nodes**2)) / sd**2
    curvature = curvature.clip(_LEAST_CURVATURE * np.abs(curvature).mean() + 1e-12)
    curvature *= 1 - np.minimum(training.weights * curvature * variance, _MOST_LEVERAGE)
    to_user, reliability = units.coef_map()[1:], np.zeros(max(table.codes.max() + 1, 0))
    if model.has_intercepts:
        main = predictive.factors[0]
        reliability = 1 - main.own[:, 0, 0] / main.covariances[0, 0, 0]
    coef, sds = to_user @ fit.joint.coef, np.linalg.norm(to_user @ fit.joint.root, axis=1)
    return Stage(
        coef[len(coef) - count :],
        sds[len(coef) - count :],
        (table.values - table.values.mean(axis=0)) @ coef,
        units.y_scale * score / curvature,
        training.weights * curvature / np.average(curvature, weights=training.weights),
        units.y_scale / np.sqrt(curvature) if family.is_gaussian else None,
        reliability,
    )


def cross_fit(
    learner: Any,
    features: np.ndarray,
    target: np.ndarray,
    weight: np.ndarray,
    folds: Folds,
    rng: np.random.Generator,
) -> tuple[list[Any], np.ndarray]:
    """A learner for each fold, and each row's prediction by the one that did not see it."""
    learners, predicted = [], np.empty(len(target))
    for train, test in folds:
        fitted = clone(learner)
        unset = [
            name
            for name, value in fitted.get_params().items()
            if name.endswith("random_state") and value is None
        ]
        fitted.set_params(**{name: int(rng.integers(2**31)) for name in unset})
        learners.append(fitted.fit(features[train], target[train], sample_weight=weight[train]))
        predicted[test] = fitted.predict(features[test])
    return learners, predicted


class Boosted(NamedTuple):
    learners: list[Any]
    weights: np.ndarray  # of each learner's prediction, in a new row's eta
    offset: np.ndarray  # what they add to each training row's, out of fold
    calibration: dict[str, Any] | None = None  # from `measure_errors`
    shifts: np.ndarray | None = None  # what to add for a new row of each main group


def boost(
    estimator: MixedModel,
    training: Training,
    learner: Any,
    features: np.ndarray,
    folds: Folds,
    rng: np.random.Generator,
) -> Boosted:
    """Two rounds: one corrects the linear part, and one learns the whole fixed part afresh.

    They err differently, and the second sees effects that no longer hold what the first found.
    """
    rounds: list[list[Any]] = []
    stage = fit_stage(estimator, training, columns := np.empty((len(features), 0)))
    for is_afresh in (False, True):
        target = stage.residual + (stage.fixed if is_afresh else columns @ stage.coef)
        learners, predicted = cross_fit(learner, features, target, stage.weight, folds, rng)
        if not np.ptp(predicted) > 0:
            break
        rounds, columns = [*rounds, learners], np.column_stack([columns, predicted])
        while not (
            (stage := fit_stage(estimator, training, columns)).coef > _CLEAR * stage.sd
        ).all():
            worst = int(np.argmin(stage.coef / stage.sd))
            columns = np.delete(columns, worst, axis=1)
            del rounds[worst]
        if not rounds:
            break
    weights, offset = np.repeat(stage.coef / len(folds), len(folds)), columns @ stage.coef
    found = Boosted(
        [each for learners in rounds for each in learners],
        weights,
        offset,
        measure_errors(stage.residual, stage.sds, training.weights),
    )
    codes = training.table.codes
    if not (rounds and stage.reliability.any() and _are_whole(codes, folds)):
        return found
    # A group's effect makes up for the errors of the one learner that held it out. Its new rows get
    # the learners' mean, so the difference that the effect has taken up must be given back.
    gaps = offset - add_up(found.learners, weights, features)
    means = np.bincount(codes, stage.weight * gaps) / np.bincount(codes, stage.weight)
    return found._replace(shifts=stage.reliability * means)


def _are_whole(codes: np.ndarray, folds: Folds) -> bool:
    return sum(len(np.unique(codes[test])) for _, test in folds) == codes.max() + 1


def add_up(learners: list[Any], weights: np.ndarray, features: np.ndarray) -> np.ndarray:
    parts = (
        weight * each.predict(features) for weight, each in zip(weights, learners, strict=True)
    )
    return sum(parts, np.zeros(len(features)))
