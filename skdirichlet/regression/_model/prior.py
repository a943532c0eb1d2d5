"""Fill in the default priors, check the explicit ones, and put them in the model's units."""

from __future__ import annotations

from typing import Any

import numpy as np

from skdirichlet.priors import InverseGamma, InverseWishart, Normal
from skdirichlet.regression._model.families import Family
from skdirichlet.regression._model.families.base import INTERCEPT_SD, check_prior
from skdirichlet.regression._model.model import Prior
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.units import Units

# Default priors, in multiples of an ordinary change in eta (or of its square, for variances).
_COEF_SD = 2.5
_INTERCEPT_VARIANCE = 0.05
_SLOPE_VARIANCE = 0.02

PRIOR_KINDS: dict[str, tuple[type, ...]] = {
    "intercept_prior": (Normal,),
    "coef_prior": (Normal,),
    "effect_prior": (InverseGamma, InverseWishart),
}


def choose_priors(
    given: dict[str, Any],
    rows: Rows,
    family: Family,
    units: Units,
    names: list[str],
    n_groups: float,
) -> dict[str, Any]:
    """The priors in the user's units. `rows` has the groups and slopes whatever the effects are."""
    for parameter, kinds in PRIOR_KINDS.items():
        check_prior(given[parameter], parameter, *kinds)
    spread = family.spread * units.y_scale
    typical = units.y_centre + family.typical_eta(rows)
    between = family.unexplained_variance(rows)
    shape = _default_shape(rows, family, units, n_groups)
    priors: dict[str, Any] = {
        "intercept_prior": given["intercept_prior"] or Normal(typical, INTERCEPT_SD * spread),
        "intercept_at": units.centre * (given["intercept_prior"] is None),
        "coef_prior": given["coef_prior"] or Normal(0, _COEF_SD * spread / units.scale),
        "effect_prior": given["effect_prior"] or _default_effect_prior(between, shape, units),
    }
    _check_sizes(priors, names, units.slopes)
    priors |= family.choose_priors(given, rows, units, n_groups)
    if not units.has_intercept:
        del priors["intercept_prior"], priors["intercept_at"]
    return {name: prior for name, prior in priors.items() if prior is not None}


def choose_other_priors(
    given: Any, rows: Rows, family: Family, units: Units, n_levels: dict[str, int]
) -> list[Any]:
    """A prior for the variance of each additional factor, in the user's units."""
    priors = list(given) if isinstance(given, list | tuple) else [given] * len(n_levels)
    if len(priors) != len(n_levels):
        raise ValueError(
            f"`other_prior` has {len(priors)} entries, but the further factors are "
            f"{', '.join(n_levels)}. Give one InverseGamma for all, or one for each."
        )
    between, intercepts = family.unexplained_variance(rows), units._replace(slopes=[])
    return [
        check_prior(prior, "other_prior", InverseGamma)
        or _default_effect_prior(between, _default_shape(rows, family, units, count), intercepts)
        for prior, count in zip(priors, n_levels.values(), strict=True)
    ]


def _default_shape(rows: Rows, family: Family, units: Units, n_groups: float) -> float:
    # Lone binary outcomes cannot tell large effects from large coefficients. Under a heavy tail the
    # posterior would inflate both, and the more so the more coefficients there are.
    lone = family.is_categorical and rows.weight.sum() < 1.5 * n_groups
    return 5.0 + len(units.scale) if lone else 1.0


def _check_sizes(priors: dict[str, Any], names: list[str], slopes: list[int]) -> None:
    intercept, coef, effect = (priors[f"{name}_prior"] for name in ("intercept", "coef", "effect"))
    if np.size(intercept.mean) != 1 or np.size(intercept.sd) != 1:
        raise ValueError(f"`intercept_prior` takes one mean and one sd; got {intercept!r}.")
    for part in (coef.mean, coef.sd):
        if np.ndim(part) and len(part) != len(names):
            raise ValueError(
                f"`coef_prior` has {len(part)} entries, but there are {len(names)} coefficients: "
                f"{', '.join(names)}. Give one number for all, or one for each."
            )
    size = 1 + len(slopes)
    if (1 if isinstance(effect, InverseGamma) else len(effect.scale)) != size:
        terms = ", ".join(["intercept", *(names[j] for j in slopes)])
        raise ValueError(
            f"`effect_prior` does not match the random terms ({terms}). "
            f"Give an InverseWishart with a {size} x {size} scale."
        )


def _default_effect_prior(
    variance: float, shape: float, units: Units
) -> InverseGamma | InverseWishart:
    """Each variance is inverse gamma with that shape. At a shape of 1, correlations are uniform."""
    if not units.slopes:
        return InverseGamma(shape, shape * _INTERCEPT_VARIANCE * variance * units.y_scale**2)
    shares = [_INTERCEPT_VARIANCE] + [_SLOPE_VARIANCE] * len(units.slopes)
    root = units.effect_map() * np.sqrt(2 * shape * variance * np.array(shares))
    return InverseWishart(len(shares) - 1 + 2 * shape, root @ root.T)


def standardise_priors(
    priors: dict[str, Any], family: Family, units: Units, has_effects: bool
) -> Prior:
    """The priors that `choose_priors` gave, in the model's units."""
    size, coef = len(units.scale), priors["coef_prior"]
    mean, sd = np.broadcast_to(coef.mean, size), np.broadcast_to(coef.sd, size)
    # The priors are independent normals on `stated @ coef`.
    stated = units.coef_map()[1:]
    if units.has_intercept:
        intercept = family.intercept_prior(priors)
        at = units.y_scale * np.append(1.0, (priors["intercept_at"] - units.centre) / units.scale)
        stated = np.vstack([at, stated])
        mean = np.append(np.subtract(intercept.mean, units.y_centre), mean)
        sd = np.append(intercept.sd, sd)
    whitened = stated / sd[:, None]
    df, scale = 1.0, np.empty((0, 0))
    if has_effects:
        effect, inverse = priors["effect_prior"], np.linalg.inv(units.effect_map())
        if isinstance(effect, InverseGamma):
            effect = InverseWishart(2 * effect.shape, [[2 * effect.scale]])
        df, scale = effect.df, inverse @ np.array(effect.scale) @ inverse.T
    precision = np.einsum("ij,ik->jk", whitened, whitened)
    return Prior(np.linalg.solve(whitened, mean / sd), np.ascontiguousarray(precision), df, scale)
