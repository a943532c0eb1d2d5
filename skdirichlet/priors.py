"""Priors, in the raw units of the user's table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

__all__ = [
    "Beta",
    "Gamma",
    "HalfNormal",
    "HalfStudentT",
    "InverseGamma",
    "InverseWishart",
    "Normal",
    "NormalInverseGamma",
    "NormalInverseWishart",
    "concentration_for_clusters",
    "expected_clusters",
]

_SHAPES = {0: "a number", 1: "a list of numbers", 2: "a square matrix"}


def _frozen(value: Any) -> Any:
    return tuple(_frozen(item) for item in value) if isinstance(value, list) else value


def _check(prior: object, field: str, ndims: tuple[int, ...], *, positive: bool) -> np.ndarray:
    """Validate one field, and store it as floats and tuples so that priors compare and hash."""
    given = getattr(prior, field)
    wanted = " or ".join(_SHAPES[ndim] for ndim in ndims)
    bounds = "finite and above 0" if positive else "finite"
    try:
        value = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        value = np.array(np.nan)
    if value.ndim not in ndims or not np.isfinite(value).all() or (positive and (value <= 0).any()):
        raise ValueError(
            f"{type(prior).__name__}: `{field}` must be {wanted}, {bounds}; got {given!r}."
        )
    object.__setattr__(prior, field, _frozen(value.tolist()))
    return value


def _check_wishart(prior: InverseWishart | NormalInverseWishart) -> int:
    """Validate `df` and `scale`, and return the dimension."""
    name = type(prior).__name__
    df = _check(prior, "df", (0,), positive=True)
    scale = _check(prior, "scale", (2,), positive=False)
    size = len(scale)
    valid = scale.shape == (size, size) and size > 0 and (np.diag(scale) > 0).all()
    if valid:
        unit = scale / np.sqrt(np.outer(np.diag(scale), np.diag(scale)))
        valid = np.allclose(unit, unit.T) and np.linalg.eigvalsh(unit)[0] > 0
    if not valid:
        raise ValueError(f"{name}: `scale` must be a symmetric, positive definite matrix.")
    if df <= size - 1:
        raise ValueError(f"{name}: `df` must be above {size - 1} for a {size} x {size} `scale`.")
    return size


@dataclass(frozen=True)
class Normal:
    """Independent normal priors, on coefficients and the like.

    Parameters
    ----------
    mean, sd : float or sequence of float
        One number for all coefficients, or one for each entry of ``coef_names_``.

    See Also
    --------
    HalfNormal : For a standard deviation.

    Examples
    --------
    >>> Normal(0, [1, 0.1])
    Normal(mean=0.0, sd=(1.0, 0.1))
    """

    mean: ArrayLike
    sd: ArrayLike

    def __post_init__(self) -> None:
        mean = _check(self, "mean", (0, 1), positive=False)
        sd = _check(self, "sd", (0, 1), positive=True)
        if mean.ndim and sd.ndim and mean.size != sd.size:
            raise ValueError(
                f"Normal: `mean` has {mean.size} entries and `sd` has {sd.size}. "
                "Give one of each per coefficient, or a single number."
            )


@dataclass(frozen=True)
class Gamma:
    """A gamma prior, with mean ``shape / rate``.

    Its density is proportional to ``x**(shape - 1) * exp(-rate * x)``.

    Parameters
    ----------
    shape, rate : float
        Both above 0. The second is a rate, not a scale.

    See Also
    --------
    InverseGamma : For a variance.
    expected_clusters : What a concentration means in clusters.

    Examples
    --------
    >>> Gamma(2, 1)
    Gamma(shape=2.0, rate=1.0)
    """

    shape: float
    rate: float

    def __post_init__(self) -> None:
        _check(self, "shape", (0,), positive=True)
        _check(self, "rate", (0,), positive=True)


@dataclass(frozen=True)
class Beta:
    """A prior on a share between 0 and 1, with mean ``a / (a + b)``.

    Its density is proportional to ``x**(a - 1) * (1 - x)**(b - 1)``.

    Parameters
    ----------
    a, b : float
        Both above 0.

    See Also
    --------
    Gamma : For a positive parameter with no upper bound.

    Examples
    --------
    >>> Beta(1, 2)
    Beta(a=1.0, b=2.0)
    """

    a: float
    b: float

    def __post_init__(self) -> None:
        _check(self, "a", (0,), positive=True)
        _check(self, "b", (0,), positive=True)


@dataclass(frozen=True)
class InverseGamma:
    """A prior on a variance, with mean ``scale / (shape - 1)``.

    The variance's reciprocal is ``Gamma(shape, rate=scale)``.

    Parameters
    ----------
    shape, scale : float
        Both above 0.

    See Also
    --------
    HalfStudentT : The default on an sd, which unlike this one can reach 0.
    InverseWishart : For a covariance matrix.

    Examples
    --------
    >>> InverseGamma(3, 2)
    InverseGamma(shape=3.0, scale=2.0)
    """

    shape: float
    scale: float

    def __post_init__(self) -> None:
        _check(self, "shape", (0,), positive=True)
        _check(self, "scale", (0,), positive=True)


@dataclass(frozen=True)
class HalfNormal:
    """A prior on a standard deviation: the absolute value of a normal with mean 0.

    Unlike an inverse gamma, it allows that the groups do not differ at all (Gelman 2006).

    Parameters
    ----------
    scale : float or sequence of float
        The sd of that normal, above 0. With random slopes, one number for all the terms or one for
        each; every correlation then has a uniform prior.

    See Also
    --------
    HalfStudentT : The same with a long tail.

    References
    ----------
    - Gelman (2006). Prior distributions for variance parameters in hierarchical models. *Bayesian
      Analysis*.

    Examples
    --------
    >>> HalfNormal([1, 0.2])
    HalfNormal(scale=(1.0, 0.2))
    """

    scale: ArrayLike

    def __post_init__(self) -> None:
        _check(self, "scale", (0, 1), positive=True)


@dataclass(frozen=True)
class HalfStudentT:
    """A prior on a standard deviation: the absolute value of a Student's t about 0.

    It reaches 0 as `HalfNormal` does, and its long tail forgives a `scale` that is too small.

    Parameters
    ----------
    df : float
        Degrees of freedom, above 0. At 1 it is the half-Cauchy.
    scale : float or sequence of float
        Above 0. With random slopes, one number for all the terms or one for each; every correlation
        then has a uniform prior.

    See Also
    --------
    HalfNormal : The same with a short tail.

    References
    ----------
    - Gelman (2006). Prior distributions for variance parameters in hierarchical models. *Bayesian
      Analysis*.

    Examples
    --------
    >>> HalfStudentT(3, 2.5)
    HalfStudentT(df=3.0, scale=2.5)
    """

    df: float
    scale: ArrayLike

    def __post_init__(self) -> None:
        _check(self, "df", (0,), positive=True)
        _check(self, "scale", (0, 1), positive=True)


@dataclass(frozen=True)
class InverseWishart:
    """A prior on a d x d covariance, with mean ``scale / (df - d - 1)``.

    The covariance's inverse is Wishart, with ``df`` and the inverse of ``scale``.

    Parameters
    ----------
    df : float
        Degrees of freedom, above ``d - 1``.
    scale : array-like of shape (d, d)
        Symmetric and positive definite.

    See Also
    --------
    HalfStudentT : The default, on each sd.

    Examples
    --------
    >>> InverseWishart(4, [[2, 0], [0, 1]])
    InverseWishart(df=4.0, scale=((2.0, 0.0), (0.0, 1.0)))
    """

    df: float
    scale: ArrayLike

    def __post_init__(self) -> None:
        _check_wishart(self)


@dataclass(frozen=True)
class NormalInverseGamma:
    """A prior on a mixture component's mean and variance.

    The variance is ``InverseGamma(shape, scale)``, and given it the component's mean is normal
    about ``mean`` with variance ``variance / kappa``.

    Parameters
    ----------
    mean : float
        The centre of the components' means.
    kappa : float
        How many rows that centre is worth, above 0.
    shape, scale : float
        Of the variance's prior, both above 0.

    See Also
    --------
    NormalInverseWishart : For several outcomes.

    Examples
    --------
    >>> NormalInverseGamma(0, 0.01, 3, 1).kappa
    0.01
    """

    mean: float
    kappa: float
    shape: float
    scale: float

    def __post_init__(self) -> None:
        _check(self, "mean", (0,), positive=False)
        for field in ("kappa", "shape", "scale"):
            _check(self, field, (0,), positive=True)


@dataclass(frozen=True)
class NormalInverseWishart:
    """A prior on a mixture component's mean vector and covariance.

    The covariance is ``InverseWishart(df, scale)``, and given it the component's mean is normal
    about ``mean`` with covariance ``covariance / kappa``.

    Parameters
    ----------
    mean : array-like of shape (d,)
        The centre of the components' means.
    kappa : float
        How many rows that centre is worth, above 0.
    df : float
        Degrees of freedom, above ``d - 1``.
    scale : array-like of shape (d, d)
        Symmetric and positive definite.

    See Also
    --------
    NormalInverseGamma : For one outcome.

    Examples
    --------
    >>> NormalInverseWishart([0, 0], 0.1, 4, [[1, 0], [0, 1]]).mean
    (0.0, 0.0)
    """

    mean: ArrayLike
    kappa: float
    df: float
    scale: ArrayLike

    def __post_init__(self) -> None:
        mean = _check(self, "mean", (1,), positive=False)
        _check(self, "kappa", (0,), positive=True)
        size = _check_wishart(self)
        if mean.size != size:
            raise ValueError(
                f"NormalInverseWishart: `mean` has {mean.size} entries but `scale` is "
                f"{size} x {size}. Give one entry per outcome."
            )


def _check_units(n: int) -> None:
    if not (n >= 1 and float(n).is_integer()):
        raise ValueError(f"`n` must be a whole number of units, 1 or more; got {n!r}.")


def expected_clusters(concentration: float, n: int) -> float:
    """The prior mean of the number of clusters among `n` units of a Dirichlet process.

    It is the sum of ``concentration / (concentration + i)`` for i from 0 to n - 1.

    Parameters
    ----------
    concentration : float
        Above 0.
    n : int
        The number of units (groups, or rows when there are no groups).

    Returns
    -------
    float

    See Also
    --------
    concentration_for_clusters : Its inverse.

    Examples
    --------
    >>> round(expected_clusters(7.2441, 100), 2)
    20.0
    """
    _check_units(n)
    if not 0 < concentration < np.inf:
        raise ValueError(f"`concentration` must be finite and above 0; got {concentration!r}.")
    if concentration > n:  # the digamma difference would cancel
        return float(np.sum(concentration / (concentration + np.arange(n))))
    gap = special.digamma(concentration + n) - special.digamma(concentration + 1)
    return float(1 + concentration * gap)


def concentration_for_clusters(n_clusters: float, n: int) -> float:
    """The concentration under which `n` units form `n_clusters` clusters on average.

    Parameters
    ----------
    n_clusters : float
        Strictly between 1 and `n`.
    n : int
        The number of units (groups, or rows when there are no groups).

    Returns
    -------
    float

    See Also
    --------
    expected_clusters : Its inverse.

    Examples
    --------
    >>> round(concentration_for_clusters(20, 100), 4)
    7.2441
    """
    _check_units(n)
    if not 1 < n_clusters < n:
        raise ValueError(
            f"`n_clusters` must lie strictly between 1 and n = {n}, where the concentration "
            f"would be 0 and infinite; got {n_clusters!r}."
        )
    root = optimize.brentq(lambda log: expected_clusters(np.exp(log), n) - n_clusters, -80, 80)
    return float(np.exp(root))
