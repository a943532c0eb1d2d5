"""What an approximation gives without any draws: posterior means, and what predictions need."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skdirichlet.regression._inference.variational.components import by_group, effect_moments
from skdirichlet.regression._inference.variational.engine import Approximation
from skdirichlet.regression._inference.variational.partitions import concentration_mean
from skdirichlet.regression._model.units import Units
from skdirichlet.regression._posterior.moments import FactorMoments, NormalPredictive


class Means(NamedTuple):
    """Posterior means, in the model's units."""

    effects: np.ndarray  # (term, group), of the main factor
    mean_effect: np.ndarray  # the mean of G
    concentration: float
    parameters: np.ndarray  # the family's
    coef_sds: np.ndarray


def _mean_parameters(fit: Approximation) -> np.ndarray:
    """From a pair of points on each axis of their noise."""
    free, slopes = fit.response.parameters, fit.response.slopes
    if not len(free):
        return fit.parameters
    axes = slopes[-len(free) :, -len(free) :].T
    gaps = fit.model.family.from_free(free + np.vstack([axes, -axes])) - fit.parameters
    return fit.parameters + gaps.sum(axis=0) / 2


def means_of(fit: Approximation) -> Means:
    model, shape, urn = fit.model, fit.shape, fit.model.effects.urn
    effects = fit.joint.effects[: model.n_terms * model.n_groups].reshape(-1, model.n_groups)
    sds = np.linalg.norm(fit.joint.root, axis=1)
    means = Means(effects, np.zeros(len(effects)), np.nan, _mean_parameters(fit), sds)
    if shape is None:
        return means
    found = shape.components
    if urn and fit.labels is not None:
        means = means._replace(concentration=concentration_mean(urn, fit.labels.max() + 1))
    if shape.is_normal:
        return means
    if urn:
        means = means._replace(
            mean_effect=found.centres
            @ (found.counts - urn.discount)
            / (urn.n_units + means.concentration),
        )
    return means._replace(effects=by_group(effect_moments(found)[0], found.chances))


def _population(fit: Approximation, concentration: float) -> dict[str, np.ndarray]:
    """A new main group's effect, as a mixture of normal distributions."""
    assert fit.shape is not None
    (mixing, found), urn = fit.shape, fit.model.effects.urn
    weights, centres = np.exp(mixing.log_weights(found.counts)), found.centres.T
    covariances = np.moveaxis(found.within[..., 0] + found.spreads, -1, 0)
    if urn:  # it may begin a new cluster
        root, sizes = mixing.unpack(found.free[None])[0], found.counts - urn.discount
        weights = np.append(sizes.clip(0), concentration + urn.discount * len(sizes))
        centres = np.vstack([centres, np.zeros(centres.shape[1])])
        covariances = np.concatenate([covariances, root @ root.mT])
    return {"weights": weights / weights.sum(), "centres": centres, "covariances": covariances}


def predictive_of(
    fit: Approximation, units: Units, family_name: str, means: Means
) -> NormalPredictive:
    joint, structure, factors = fit.joint, fit.joint.structure, []
    for at, (precision, _, _) in enumerate(joint.effect_priors):
        factors.append(
            FactorMoments(
                means=structure.of_factor(joint.effects, at).T,
                loadings=structure.of_factor(joint.loadings, at).swapaxes(0, 1),
                own=np.moveaxis(joint.inverse[structure.blocks[at]], -1, 0),
                third=np.zeros(structure.blocks[at].shape[2]) + (0.0 if at else fit.third),
                weights=np.ones(1),
                centres=np.zeros((1, len(precision))),
                covariances=np.linalg.inv(precision)[None],
            )
        )
    if fit.shape and not fit.shape.is_normal:
        factors[0] = factors[0]._replace(**_population(fit, means.concentration))
        if len(factors) == 1:  # each group's own variance, and not the one that they share
            found = fit.shape.components
            apart = effect_moments(found)[0] - means.effects[:, None]
            own = by_group(found.reduced.covariance + apart[:, None] * apart, found.chances)
            factors[0] = factors[0]._replace(own=np.moveaxis(own, -1, 0))
    # In the layout that a pickle gives them back in, since a sum's rounding depends on that.
    factors = [FactorMoments(*map(np.ascontiguousarray, factor)) for factor in factors]
    crossings = [
        (pair, cells, np.moveaxis(joint.inverse[entries], -1, 0).copy())
        for pair, cells, entries in structure.crossings
    ]
    return NormalPredictive(
        family_name=family_name,
        df=fit.model.effects.df,
        family_settings=fit.model.family.settings(),
        units=units,
        coef=joint.coef,
        root=np.ascontiguousarray(joint.root),
        parameters=fit.parameters[:, None],
        factors=factors,
        crossings=crossings,
    )
