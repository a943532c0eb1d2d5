"""Fill in the default priors, check the explicit ones, and put them in the model's units."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from skdirichlet._table import Layout
from skdirichlet._table.containers import Random
from skdirichlet.priors import HalfNormal, HalfStudentT, InverseGamma, InverseWishart, Normal
from skdirichlet.regression._model.covariance import CovariancePrior, covariance_prior
from skdirichlet.regression._model.families import Family
from skdirichlet.regression._model.families.base import INTERCEPT_SD, SD_DF, check_prior
from skdirichlet.regression._model.model import Prior
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.units import Columns, Units

# Default priors, in multiples of an ordinary change in eta. docs/validation.md has the study.
_COEF_SD = 2.5
_INTERCEPT_SCALE, _SLOPE_SCALE = 1.0, 0.5  # of the effects' half-t sds
# A precision whose smallest eigenvalue is below this share of its diagonal is lost to rounding.
_LEAST_EIGENVALUE = 1e-13

ON_COVARIANCE = HalfStudentT, HalfNormal, InverseGamma, InverseWishart
PRIOR_KINDS: dict[str, tuple[type, ...]] = {
    "intercept_prior": (Normal,),
    "coef_prior": (Normal,),
    "effect_prior": ON_COVARIANCE,
}


def given_by_factor(given: dict[str, Any], layout: Layout) -> list[Any]:
    """What was given for each factor's covariance, the main one first; None for the default."""
    others, names = given["other_prior"], [factor["name"] for factor in layout["others"]]
    others = list(others) if isinstance(others, list | tuple) else [others] * len(names)
    if names and len(others) != len(names):
        raise ValueError(
            f"`other_prior` has {len(others)} entries, but the additional factors are "
            f"{', '.join(names)}. Give one prior for all, or one for each."
        )
    checked = (check_prior(prior, "other_prior", *ON_COVARIANCE) for prior in others[: len(names)])
    return [given["effect_prior"], *checked]


def choose_priors(
    given: dict[str, Any], rows: Rows, family: Family, units: Units, layout: Layout, n_groups: float
) -> dict[str, Any]:
    """The priors in the user's units. `rows` has the groups and slopes whatever the effects are."""
    for parameter, kinds in PRIOR_KINDS.items():
        check_prior(given[parameter], parameter, *kinds)
    spread, typical = family.spread * units.y_scale, units.y_centre + family.typical_eta(rows)
    sds = _COEF_SD * family.spread * _row_norms(units.coef_map()[1:])
    priors: dict[str, Any] = {
        "intercept_prior": given["intercept_prior"] or Normal(typical, INTERCEPT_SD * spread),
        "intercept_at": units.centre * (given["intercept_prior"] is None),
        "coef_prior": given["coef_prior"] or Normal(0, sds),
    }
    _check_sizes(priors, layout["names"])
    counts = [n_groups, *(len(factor["levels"]) for factor in layout["others"])]
    unexplained = units.y_scale * math.sqrt(family.unexplained_variance(rows))
    priors["effect_prior"], *others = (
        prior or _default_covariance(unexplained, columns, _is_lone(rows, family, count), len(sds))
        for prior, columns, count in zip(
            given_by_factor(given, layout), units.factors, counts, strict=True
        )
    )
    priors["other_prior"] = others or None
    sizes = (len(random["names"]) + random["has_intercept"] for random in layout["random"])
    priors |= family.choose_priors(given, rows, units, float(np.dot(counts, list(sizes))))
    if not units.has_intercept:
        del priors["intercept_prior"], priors["intercept_at"]
    return {name: prior for name, prior in priors.items() if prior is not None}


def _row_norms(matrix: np.ndarray) -> np.ndarray:
    return np.hypot.reduce(matrix, axis=1, initial=0.0)


def _is_lone(rows: Rows, family: Family, n_groups: float) -> bool:
    """Whether most groups have one binary outcome, which cannot tell effects from coefficients."""
    return family.is_categorical and rows.weight.sum() < 1.5 * n_groups


def _default_covariance(
    unexplained: float, columns: Columns, is_lone: bool, n_features: int
) -> HalfStudentT | HalfNormal:
    """On the sds of the standardised terms: the intercept's is at the slopes' means."""
    shares = np.append([_INTERCEPT_SCALE] * columns.has_intercept, _SLOPE_SCALE / columns.scale)
    scale = unexplained * (shares if len(shares) > 1 else shares[0])
    if is_lone:  # a long tail would inflate both, and the more so the more coefficients there are
        return HalfNormal(scale / math.sqrt(2 * (5 + n_features)))
    return HalfStudentT(SD_DF, scale)


def _check_sizes(priors: dict[str, Any], names: list[str]) -> None:
    intercept, coef = priors["intercept_prior"], priors["coef_prior"]
    if np.size(intercept.mean) != 1 or np.size(intercept.sd) != 1:
        raise ValueError(f"`intercept_prior` takes one mean and one sd; got {intercept!r}.")
    for part in (coef.mean, coef.sd):
        if np.ndim(part) and len(part) != len(names):
            raise ValueError(
                f"`coef_prior` has {len(part)} entries, but there are {len(names)} coefficients: "
                f"{', '.join(names)}. Give one number for all, or one for each."
            )


def standardise_coefficients(
    given: dict[str, Any], priors: dict[str, Any], family: Family, units: Units, names: list[str]
) -> Prior:
    """Their prior in the model's units. It is independent normals on `stated @ coef`."""
    size, coef, first = len(names), priors["coef_prior"], int(units.has_intercept)
    mean, sd = np.broadcast_to(coef.mean, size), np.broadcast_to(coef.sd, size)
    stated = units.coef_map()[1:]
    if given["coef_prior"] is None:
        stated, sd = np.eye(first + size)[first:], np.full(size, _COEF_SD * family.spread)
    if units.has_intercept:
        intercept = family.intercept_prior(priors)
        at = units.y_scale * units.design(priors["intercept_at"][None], slice(None))[:, 0]
        stated = np.vstack([at, stated])
        mean = np.append(np.subtract(intercept.mean, units.y_centre), mean)
        sd = np.append(intercept.sd, sd)
    whitened = stated / sd[:, None]
    precision = np.einsum("ij,ik->jk", whitened, whitened)
    if first and (priors["intercept_at"] != units.centre).any():
        _check_origin(precision, units.fixed, names, "the intercept's prior")
    return Prior(np.linalg.solve(whitened, mean / sd), np.ascontiguousarray(precision))


def standardise_covariance(
    prior: Any, is_default: bool, units: Units, layout: Layout, factor: int
) -> CovariancePrior:
    """One factor's prior in the model's units; 0 is the main one."""
    random, columns = layout["random"][factor], units.factors[factor]
    to_user, parameter = units.effect_map(factor), "other_prior" if factor else "effect_prior"
    linked = np.zeros(to_user.shape, bool)
    for block in random["blocks"]:
        linked[np.ix_(block, block)] = True
    if is_default:
        to_user = units.y_scale * np.diag(
            np.append([1.0] * columns.has_intercept, 1 / columns.scale)
        )
    else:
        _check_terms(prior, parameter, random)
        _check_origin(to_user.T @ to_user, columns, random["names"], f"`{parameter}`")
    return covariance_prior(prior, to_user, linked)


def _check_terms(prior: Any, parameter: str, random: Random) -> None:
    terms = ["intercept"] * random["has_intercept"] + random["names"]
    if isinstance(prior, InverseGamma):
        matches = len(random["blocks"]) == len(terms)
    else:
        matches = np.ndim(prior.scale) == 0 or len(prior.scale) == len(terms)
    if not matches:
        raise ValueError(
            f"`{parameter}` does not match the random terms ({', '.join(terms)}). Give a "
            f"HalfStudentT or HalfNormal with one scale or {len(terms)}, or an InverseWishart with "
            f"a {len(terms)} x {len(terms)} scale."
        )


def _check_origin(precision: np.ndarray, columns: Columns, names: list[str], what: str) -> None:
    """Refuse a prior that is stated at an origin so far from the data that rounding loses it."""
    sizes = np.sqrt(np.diag(precision))
    if (
        not columns.centre.any()
        or np.linalg.eigvalsh(precision / sizes / sizes[:, None])[0] > _LEAST_EIGENVALUE
    ):
        return
    distances = np.abs(columns.centre) / columns.scale
    raise ValueError(
        f"The mean of {names[distances.argmax()]!r} is {distances.max():.2g} times its sd, and "
        f"{what} is stated where it is 0. That is too far from the data for floating point. Centre "
        "the column, or leave that prior at its default."
    )
