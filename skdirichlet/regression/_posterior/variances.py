"""How the variance on the scale of eta divides among the fixed part, the factors and the residual.

Nakagawa, Johnson and Schielzeth (2017) define the parts, and Johnson (2014) those of random slopes.
"""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np

from skdirichlet._table import Layout, Random
from skdirichlet._table.changes import offset_columns
from skdirichlet._table.containers import Moments
from skdirichlet.regression._model.units import Columns
from skdirichlet.regression._posterior import links, terms
from skdirichlet.regression._posterior.predictive import Predictive

_ETA = np.sinh(np.linspace(-6.5, 6.5, 8001))  # fine near 0, and out to where exp(eta)**2 is finite
_NUDGE = 1e-4  # the change in eta that a derivative is taken over


class Component(NamedTuple):
    """The draws of one sd or correlation, in the user's units."""

    factor: int
    terms: tuple[int, ...]
    draws: np.ndarray
    variance: np.ndarray | None  # what an sd adds to that of eta; NaN if that was not kept


def components(
    predictive: Predictive,
    covariances: dict[int, np.ndarray],
    random: list[Random],
    moments: Moments,
) -> list[Component]:
    """Each factor's sds, and the correlations within its blocks.

    So that no variance depends on a column's origin, an intercept has that of the effects at the
    slopes' means, and each slope what it adds about its mean.
    """
    found, y_scale = [], predictive.units.y_scale
    for factor, covariance in covariances.items():
        to_user = terms.effect_map(predictive, factor) * y_scale
        covariance = to_user @ covariance @ to_user.T
        sds, (mean, spread) = np.sqrt(np.einsum("saa->as", covariance)), moments["slopes"][factor]
        if random[factor]["has_intercept"]:
            centre = np.append(1.0, mean)
            about = np.einsum("sab,ab->as", covariance[:, 1:, 1:], spread)
            parts = [np.einsum("a,sab,b->s", centre, covariance, centre), *about]
        else:
            parts = list(np.einsum("sab,ab->as", covariance, spread + np.outer(mean, mean)))
        found += [Component(factor, (a,), sds[a], part) for a, part in enumerate(parts)]
        for block in random[factor]["blocks"]:
            for a, b in combinations(block, 2):
                correlation = covariance[:, a, b] / (sds[a] * sds[b]).clip(1e-300)
                found.append(Component(factor, (a, b), correlation, None))
    return found


def residual_variance(
    predictive: Predictive, moments: Moments, mean_outcome: float, n_groups: int
) -> np.ndarray:
    """Draws of the variance that a row has on the scale of eta, beyond its linear predictor.

    Under an identity link it is the noise's, averaged over the groups. For classes it is that of
    the latent error whose distribution function is the inverse link. Else it is the lognormal
    approximation, at the mean.
    """
    family, parameters, n_draws = predictive.family, predictive.parameters, predictive.n_draws
    if family.error_variance is not None:
        return np.full(n_draws, family.error_variance)
    known, eta = (
        links.typical_rows(predictive, moments["known_noise"], n_groups),
        np.zeros((1, 1, n_draws)),
    )
    if family.has_identity_link:
        variance = family.outcome_variance(eta.repeat(len(known), axis=0), parameters, known)
        return variance.mean(axis=(0, 1)) * predictive.units.y_scale**2
    curve = links.inverse_link(predictive, _ETA)
    if family.is_categorical:
        masses, middles = np.diff(curve), (_ETA[1:] + _ETA[:-1]) / 2
        variance = np.full(n_draws, masses @ (middles - masses @ middles) ** 2)
        scales = predictive.population.scales_eta
        return variance * np.mean(1 / predictive.unseen[:, 0]) if scales else variance
    eta += np.interp(mean_outcome, curve, _ETA)
    ahead, behind = (family.mean(eta + h, parameters, known) for h in (_NUDGE, -_NUDGE))
    slope = (ahead - behind) / (2 * _NUDGE)
    return np.log1p(family.outcome_variance(eta, parameters, known) / slope**2).ravel()


def fixed_variance(predictive: Predictive, covariance: np.ndarray) -> np.ndarray:
    """Draws of the variance of the fixed part, given the covariance of its columns."""
    coef, units = terms.coefficients(predictive) * predictive.units.y_scale, predictive.units
    if predictive.has_effects:  # the population's mean slopes belong to it
        absorbed, main = units.effect_map() @ predictive.mean_effect, units.factors[0]
        for slope, column in zip(absorbed[int(main.has_intercept) :], main.fixed, strict=True):
            coef[column] += slope * (column >= 0)
    return np.einsum("js,js->s", covariance @ coef, coef)


def recover_moments(predictive: Predictive) -> Moments:
    """What the units of a fit from before format 3 say of its rows. The rest is NaN."""

    def of(columns: Columns, is_centred: bool) -> tuple[np.ndarray, np.ndarray]:
        covariance = np.where(np.eye(len(columns.scale)), columns.scale**2, np.nan)
        return columns.centre, covariance if is_centred else np.nan * covariance

    units = predictive.units
    slopes = [of(columns, units.has_intercept) for columns in units.factors]
    return {"fixed": of(units.fixed, units.has_intercept), "slopes": slopes, "known_noise": None}


def recover_mean_outcome(predictive: Predictive, layout: Layout) -> float:
    """For such a fit, the mean of its groups at the columns' means; NaN if there were offsets."""
    if offset_columns(layout) or not predictive.units.has_intercept:
        return np.nan
    eta = predictive.coef[0].mean(keepdims=True)
    if predictive.has_effects:
        eta = eta + predictive.population.values[:, 0].mean(axis=1)
    return float(links.mean_at(predictive, eta).mean())
