"""The priors on components and coefficients: checked if given, or else scaled to the data."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from skdirichlet._core.urn import log_gamma_density
from skdirichlet.priors import (
    Gamma,
    HalfNormal,
    HalfStudentT,
    InverseGamma,
    Normal,
    NormalInverseGamma,
    NormalInverseWishart,
)

BasePrior = NormalInverseGamma | NormalInverseWishart
EffectPrior = HalfNormal | HalfStudentT | InverseGamma

DEFAULT_BETWEEN = Gamma(3, 3)  # Rodríguez, Dunson and Gelfand (2008), section 7
DEFAULT_WITHIN = Gamma(2, 4)  # Escobar and West (1995)
# A component's prior mean variance over the data's: between one hump and many.
_VARIANCE_SHARE = 0.5
_KAPPA = 0.05  # so component means spread about three times as widely as the data
_WILD = 3.0  # central 90% ranges outside that range: 11 sds for a normal
_COEF_SD = 2.5  # sds of the outcome per sd of the covariate (Gelman and others 2008)
_EFFECT_DF = 3  # a half-t's tail forgives a scale that is too small (Gelman 2006)
_LEAST_RATE_SHAPE = 0.1  # below it, the prior would put most rates at next to 0
# The learned base measure, about the default: its scale has a long right tail, and seldom falls
# under a hundredth, which keeps a tie from collapsing it.
_SCALE_SHAPE, _SCALE_SHARE = 0.5, 0.02
_KAPPA_SHAPE, _KAPPA_TIMES = 0.5, 10.0  # so kappa lies between 0.04 and 40 times the default


def spread(columns: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, or 1 for a constant column."""
    return np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), 1.0)


def standardised(columns: np.ndarray) -> np.ndarray:
    """Columns with mean 0 and variance 1; a constant one becomes exactly 0."""
    return (columns - columns.mean(axis=0)) / spread(columns) * (np.ptp(columns, axis=0) > 0)


def tame(outcomes: np.ndarray) -> np.ndarray:
    """Outcomes with wild values pulled in, so that one typing error cannot set a prior's scale."""
    low, high = np.quantile(outcomes, [0.05, 0.95], axis=0)
    reach = np.where(high > low, _WILD * (high - low), np.inf)
    return np.clip(outcomes, low - reach, high + reach)


def resolve_coef_prior(prior: object, outcomes: np.ndarray, covariates: np.ndarray) -> Normal:
    """A prior with one mean and sd for each coefficient, outcome by outcome."""
    d, p = outcomes.shape[1], covariates.shape[1]
    if prior is None:
        sd = _COEF_SD * spread(outcomes)[:, None] / spread(covariates)
        return Normal(np.zeros(d * p), sd.ravel())
    if not isinstance(prior, Normal):
        raise ValueError(
            f"`coef_prior` must be a skdirichlet.priors.Normal or None; got {prior!r}."
        )
    fields = [np.atleast_1d(prior.mean), np.atleast_1d(prior.sd)]
    for field in fields:
        if field.size not in (1, p, d * p):
            raise ValueError(
                f"`coef_prior` has {field.size} entries, but `covariates` gives {p} "
                f"coefficient(s) for each of {d} outcome(s). Give one number, one per covariate "
                "column, or one per coefficient."
            )
    return Normal(*(np.resize(field, d * p) for field in fields))


def resolve_base_prior(
    prior: object, residuals: np.ndarray, variance: np.ndarray, within: float = 1.0
) -> BasePrior:
    """The prior of a component. The default is centred on `residuals`, and scaled by `variance`.

    `within` is the share of it that is left to the components. Their means spread as widely anyway.
    """
    d = residuals.shape[1]
    if prior is None:
        mean, scale = residuals.mean(axis=0), _VARIANCE_SHARE * variance
        if d == 1:
            return NormalInverseGamma(mean[0], _KAPPA * within, 1.5, within * scale[0] / 2)
        return NormalInverseWishart(mean, _KAPPA, 2 * d + 1, np.diag(d * scale))
    if not isinstance(prior, NormalInverseGamma | NormalInverseWishart):
        raise ValueError(
            "`base_prior` must be a skdirichlet.priors.NormalInverseGamma (one outcome), a "
            f"NormalInverseWishart, 'learned' or None; got {prior!r}."
        )
    if np.size(prior.mean) != d:
        raise ValueError(
            f"`base_prior` is for {np.size(prior.mean)} outcome(s), but X has {d}: every column "
            "that is not the group_column or among the covariates is an outcome. Drop the "
            f"others, or give a NormalInverseWishart of dimension {d}."
        )
    return prior


def as_wishart(prior: BasePrior) -> NormalInverseWishart:
    """The same distribution, written for d dimensions."""
    if isinstance(prior, NormalInverseWishart):
        return prior
    return NormalInverseWishart([prior.mean], prior.kappa, 2 * prior.shape, [[2 * prior.scale]])


def within_share(residuals: np.ndarray, group: np.ndarray) -> float:
    """The share of one outcome's variance that lies within groups, or 1 if that cannot be told."""
    sizes = np.bincount(group)
    scatter = np.square(residuals - (np.bincount(group, residuals) / sizes)[group]).sum()
    if not scatter > 1e-12 * len(group) * residuals.var() > 0:
        return 1.0
    return min(float(scatter / (len(group) - len(sizes)) / residuals.var(ddof=1)), 1.0)


def resolve_effect_prior(prior: object, variance: float) -> EffectPrior:
    """The prior of the intercepts' spread."""
    if prior is None:
        return HalfStudentT(_EFFECT_DF, math.sqrt(variance))
    if not isinstance(prior, HalfNormal | HalfStudentT | InverseGamma) or np.size(prior.scale) > 1:
        raise ValueError(
            "`effect_prior` must be a skdirichlet.priors.HalfNormal or HalfStudentT with one "
            f"scale (on the sd), an InverseGamma (on the variance) or None; got {prior!r}."
        )
    return prior


def log_prior_of_log_sd(prior: EffectPrior, log_sd: Any) -> Any:
    """The log density of the logarithm of a standard deviation."""
    scale = np.ravel(prior.scale)[0]
    if isinstance(prior, InverseGamma):
        return math.log(2) + log_gamma_density(-2 * log_sd, Gamma(prior.shape, scale))
    log_ratio = log_sd - math.log(scale)
    if isinstance(prior, HalfNormal):
        return math.log(2 / math.pi) / 2 + log_ratio - np.exp(2 * log_ratio) / 2
    constant = math.log(4 / prior.df) / 2 - special.betaln(prior.df / 2, 0.5)
    return constant + log_ratio - (prior.df + 1) / 2 * np.log1p(np.exp(2 * log_ratio) / prior.df)


def base_hyperpriors(
    default: NormalInverseGamma, variance: float, common_variance: bool
) -> dict[str, Any]:
    """The priors of a learned base measure's fields. A common variance is learned already."""
    found: dict[str, Any] = {
        "base_mean": Normal(default.mean, math.sqrt(variance)),
        "base_kappa": Gamma(_KAPPA_SHAPE, _KAPPA_SHAPE / (_KAPPA_TIMES * default.kappa)),
    }
    if not common_variance:
        found["base_scale"] = InverseGamma(_SCALE_SHAPE, _SCALE_SHARE * default.scale)
    return found


def resolve_rate_prior(prior: object, counts: np.ndarray, exposure: np.ndarray) -> Gamma:
    """The prior of a Poisson component: by default an exponential, or wider if the rates are."""
    if prior is None:
        mean = (counts.sum() + 0.5) / exposure.sum()
        variance = np.average((counts / exposure - mean) ** 2, weights=exposure)
        shape = float(np.clip(mean**2 / max(variance, 1e-300), _LEAST_RATE_SHAPE, 1.0))
        return Gamma(shape, shape / mean)
    if not isinstance(prior, Gamma):
        raise ValueError(
            "With outcome='count', `base_prior` must be a skdirichlet.priors.Gamma, on a "
            f"component's rate, or None; got {prior!r}."
        )
    return prior
