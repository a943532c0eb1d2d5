"""The priors on components and coefficients: checked if given, or else scaled to the data."""

from __future__ import annotations

import numpy as np

from skdirichlet.priors import Gamma, Normal, NormalInverseGamma, NormalInverseWishart

BasePrior = NormalInverseGamma | NormalInverseWishart

DEFAULT_BETWEEN = Gamma(3, 3)  # Rodríguez, Dunson and Gelfand (2008), section 7
DEFAULT_WITHIN = Gamma(2, 4)  # Escobar and West (1995)
# A component's prior mean variance over the data's: between one hump and many.
_VARIANCE_SHARE = 0.5
_KAPPA = 0.05  # so component means spread about three times as widely as the data
_WILD = 3.0  # central 90% ranges outside that range: 11 sds for a normal
_COEF_SD = 2.5  # sds of the outcome per sd of the covariate (Gelman and others 2008)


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


def resolve_base_prior(prior: object, residuals: np.ndarray, variance: np.ndarray) -> BasePrior:
    """The prior of a component. The default is centred on `residuals`, and scaled by `variance`."""
    d = residuals.shape[1]
    if prior is None:
        mean, scale = residuals.mean(axis=0), _VARIANCE_SHARE * variance
        if d == 1:
            return NormalInverseGamma(mean[0], _KAPPA, 1.5, scale[0] / 2)
        return NormalInverseWishart(mean, _KAPPA, 2 * d + 1, np.diag(d * scale))
    if not isinstance(prior, NormalInverseGamma | NormalInverseWishart):
        raise ValueError(
            "`base_prior` must be a skdirichlet.priors.NormalInverseGamma (one outcome), a "
            f"NormalInverseWishart or None; got {prior!r}."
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
