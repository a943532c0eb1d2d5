"""An approximation in the user's units, and what the user should know of it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skdirichlet._table import warn
from skdirichlet.regression._inference.variational.draws import draw
from skdirichlet.regression._inference.variational.engine import FEWEST_WEAK, Approximation
from skdirichlet.regression._inference.variational.means import Means
from skdirichlet.regression._likelihood.quadratic import is_exact
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.units import Units
from skdirichlet.regression._posterior.report import absorbed_part, coefficients, report

_VERY_WEAK = 0.75  # an effect's posterior sd, in ordinary changes of eta
_STRONG = 8.0  # the effects' variance over their posterior one, from which ties pin a coefficient
_MOST_CENTRES = 4  # components times terms
_UNSETTLED = 0.25  # posterior sds: a further step this long would show in the results


def mean_parameters(fit: Approximation, units: Units, means: Means) -> dict[str, np.ndarray]:
    """The coefficients and the family's parameters, as a `posterior_` with one draw at the mean."""
    mean_effect, parameters = means.mean_effect[None, None], means.parameters[None, None]
    absorbed = absorbed_part(units, mean_effect) if len(means.effects) else mean_effect
    return fit.model.family.report(
        coefficients(units, fit.joint.coef[None, None], absorbed), parameters, units
    )


def mean_effects(units: Units, means: Means) -> np.ndarray:
    """(group, term), about the population's mean."""
    return (means.effects.T - absorbed_part(units, means.mean_effect)) @ units.effect_map().T


def drawn_attributes(
    fit: Approximation,
    units: Units,
    family_name: str,
    means: dict[str, np.ndarray],
    shape: tuple[int, int],
    seed: np.random.SeedSequence,
) -> dict[str, Any]:
    """What an estimator holds of (chain, draw) draws. `means` is from `mean_parameters`."""
    rng = np.random.default_rng(seed)
    draws = draw(fit, *shape, rng)
    if fit.noise:
        draws = replace(draws, parameters=fit.noise.draw(shape, rng))
    posterior, predictive = report(fit.model, units, family_name, draws, rng)
    for name in (
        {"coef", "intercept", "thresholds"} & set(means) if draws.n_clusters.size > 1 else ()
    ):
        posterior[name] += means[name] - posterior[name].mean(axis=(0, 1))  # Monte Carlo error
    return {
        "posterior_": posterior,
        "_predictive": predictive.stored(),
        "_partitions": draws.labels,
    }


def describe(fit: Approximation) -> dict[str, str]:
    """The entries of `inference_`."""
    method = "a joint normal distribution for the coefficients and effects"
    if fit.noise:
        method += ", and a gamma distribution for each group's noise precision"
    elif not is_exact(fit.model):
        method += ", by expectation propagation"
    if fit.joint.structure.is_split:
        method += ", with the factors independent given the coefficients"
    if fit.shape and fit.model.effects.urn:
        count = len(fit.shape.components.counts)
        method += f"; {count} component{'s' * (count > 1)}, chosen by the bound"
    if fit.model.effects.ties_groups:
        method += ", for a mixture that stands in for the average over ties"
    return {
        "inference": "variational",
        "sampler": f"none: {method}; {fit.n_iterations} iterations",
        "marginal_likelihood": "not computed: see lower_bound_",
        "reason": "asked for",
    }


def _why_rough(fit: Approximation, model: Model) -> str:
    """Where fits of public tables strayed from MCMC's; else empty."""
    joint, spread = fit.joint, model.family.spread
    variances = [joint.inverse[places[0, 0]] for places in joint.structure.blocks]
    # A main factor with one term has quadrature of its own.
    for each in variances[model.n_terms == 1 :] if not model.family.is_gaussian else ():
        if len(each) >= FEWEST_WEAK and each.mean() > (_VERY_WEAK * spread) ** 2:
            return (
                "many levels of a factor say little of their large effects, so it is likely to "
                "understate their variance and the coefficients"
            )
    if not (fit.shape and model.effects.urn):
        return ""
    is_strong = np.sum(joint.effects[: model.n_groups] ** 2) > _STRONG * variances[0].sum()
    if model.effects.ties_groups and is_strong and _has_between_feature(model):
        return (
            "it averages over the ties of Dirichlet effects, which here decide the coefficients of "
            'features that are constant within groups (random_effects="mixture" has no ties)'
        )
    if fit.shape.components.centres.size > _MOST_CENTRES:
        return "the effects need many components, and it takes their number as known"
    return ""


def _has_between_feature(model: Model) -> bool:
    x = model.rows.x
    within = np.repeat(x[:, model.rows.starts[:-1]], model.sizes, axis=1) == x
    return bool((within.all(axis=1) & (np.ptp(x, axis=1) > 0)).any()) and model.sizes.max() > 1


def warn_if_rough(fit: Approximation, model: Model) -> None:
    if reason := _why_rough(fit, model):
        warn(
            f"The variational fit may be rough: {reason}. Its predictions suffer little, but "
            'draw conclusions from inference="mcmc".'
        )
    if not fit.distance < _UNSETTLED:
        warn(
            f"The variational fit has not converged: after {fit.n_iterations} iterations it still "
            f'moves by {fit.distance:.2g} posterior standard deviations. Use inference="mcmc".',
            ConvergenceWarning,
        )
