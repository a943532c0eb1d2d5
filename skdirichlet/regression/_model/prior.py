"""Fill in the default priors, check the explicit ones, and put them in the model's units."""

from __future__ import annotations

from typing import Any

import numpy as np

from skdirichlet.priors import InverseGamma, InverseWishart, Normal
from skdirichlet.regression._model.families import Binary, Family
from skdirichlet.regression._model.model import Prior, Rows
from skdirichlet.regression._model.units import Units

# Default priors, in multiples of an ordinary change in eta (or of its square, for variances).
_INTERCEPT_SD = 5.0
_COEF_SD = 2.5
_INTERCEPT_VARIANCE = 0.05
_SLOPE_VARIANCE = 0.02
_NOISE_VARIANCE = 0.1

_KINDS: dict[str, tuple[type, ...]] = {
    "intercept_prior": (Normal,),
    "coef_prior": (Normal,),
    "effect_prior": (InverseGamma, InverseWishart),
    "noise_prior": (InverseGamma,),
}


def choose_priors(
    given: dict[str, Any], rows: Rows, family: Family, units: Units, names: list[str]
) -> dict[str, Any]:
    """The priors in the user's units. `rows` has the groups and slopes whatever the effects are."""
    for parameter, prior in given.items():
        if prior is not None and not isinstance(prior, _KINDS[parameter]):
            kinds = " or ".join(f"skdirichlet.priors.{k.__name__}" for k in _KINDS[parameter])
            raise ValueError(f"`{parameter}` must be None or a {kinds}; got {prior!r}.")
    spread = family.spread * units.y_scale
    typical = units.y_centre + family.typical_eta(rows.y, rows.offset)
    between, within = _residual_variances(rows) if family.has_noise else (family.spread**2, 1.0)
    # Lone binary outcomes cannot tell large effects from large coefficients. Under a heavy tail the
    # posterior would inflate both, and the more so the more coefficients there are.
    lone = isinstance(family, Binary) and len(rows.y) < 1.5 * (len(rows.starts) - 1)
    shape = 5.0 + len(names) if lone else 1.0
    priors: dict[str, Any] = {
        "intercept_prior": given["intercept_prior"] or Normal(typical, _INTERCEPT_SD * spread),
        "intercept_at": units.centre * (given["intercept_prior"] is None),
        "coef_prior": given["coef_prior"] or Normal(0, _COEF_SD * spread / units.scale),
        "effect_prior": given["effect_prior"] or _default_effect_prior(between, shape, units),
    }
    _check_sizes(priors, names, units.slopes)
    if family.has_noise:
        default = InverseGamma(1, _NOISE_VARIANCE * within * units.y_scale**2)
        priors["noise_prior"] = given["noise_prior"] or default
    if not units.has_intercept:
        del priors["intercept_prior"], priors["intercept_at"]
    return priors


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


def _residual_variances(rows: Rows) -> tuple[float, float]:
    """What least squares leaves unexplained, without and with an intercept for each group."""
    sizes, table = np.diff(rows.starts), np.vstack([rows.x, rows.y])
    between = _residual_variance(table, len(rows.y), fallback=1.0)
    for line in table:
        line -= np.repeat(np.add.reduceat(line, rows.starts[:-1]) / sizes, sizes)
    return between, _residual_variance(table, len(rows.y) - len(sizes), fallback=between)


def _residual_variance(table: np.ndarray, freedom: int, fallback: float) -> float:
    """Of the last line of `table`, on the others. Floored, since an exact fit leaves nothing."""
    gram = np.einsum("ji,ki->jk", table, table)
    coef, _, rank, _ = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=1e-10)
    if freedom - rank < 3:
        return fallback
    residual = table[-1] - np.einsum("j,ji->i", coef, table[:-1])
    return max(float(np.sum(residual**2)) / (freedom - rank), 1e-8)


def standardise_priors(
    priors: dict[str, Any], units: Units, has_effects: bool
) -> tuple[Prior, InverseGamma | None]:
    """The priors that `choose_priors` gave, in the model's units."""
    size, coef = len(units.scale), priors["coef_prior"]
    mean, sd = np.broadcast_to(coef.mean, size), np.broadcast_to(coef.sd, size)
    # The priors are independent normals on `stated @ coef`.
    stated = units.coef_map()[1:]
    if units.has_intercept:
        intercept = priors["intercept_prior"]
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
    prior = Prior(np.linalg.solve(whitened, mean / sd), np.ascontiguousarray(precision), df, scale)
    noise = priors.get("noise_prior")
    return prior, noise and InverseGamma(noise.shape, noise.scale / units.y_scale**2)
