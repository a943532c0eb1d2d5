"""Each family's log-likelihood and its derivative in the linear predictor, row by row.

These are compiled one by one as C functions, and the samplers call them through an address. So a
sampler compiles once for all families, and a family costs nothing until it is used. The arguments
are the addresses of y, eta, the log-likelihood and the score; their length; and the family's one
`shape` parameter. Terms free of eta are left to `Family.log_constant`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import types
from scipy import special

from skdirichlet._numerics.compile import inlined
from skdirichlet._numerics.vector_math import exp, log, polynomial

SIGNATURE = types.int32(*[types.CPointer(types.float64)] * 4, types.intp, types.float64)
_ROOT_2PI = math.sqrt(2 * math.pi)


def _fit_mills_ratio() -> tuple[float, ...]:
    """(x + 4) Phi(-x) / phi(x) as a polynomial in (x - 4) / (x + 4), good to 1e-14 for x >= 0."""

    def target(t: Any) -> Any:
        x = 4 * (1 + t) / (1 - t)
        return (x + 4) * special.erfcx(x / math.sqrt(2)) * _ROOT_2PI / 2

    series = np.polynomial.chebyshev.chebinterpolate(target, 21)
    return tuple(np.polynomial.chebyshev.cheb2poly(series)[::-1].tolist())


_MILLS = _fit_mills_ratio()


def logit(y: Any, eta: Any, loglik: Any, score: Any, n: int, shape: float) -> int:
    """P(y = 1) = 1 / (1 + exp(-eta))."""
    for i in range(n):
        sign = 2.0 * y[i] - 1.0
        margin = sign * eta[i]
        odds = exp(-abs(margin))
        loglik[i] = (margin if margin < 0.0 else 0.0) - log(1.0 + odds)
        score[i] = sign * (1.0 if margin < 0.0 else odds) / (1.0 + odds)
    return 0


def probit(y: Any, eta: Any, loglik: Any, score: Any, n: int, shape: float) -> int:
    """P(y = 1) = Phi(eta)."""
    for i in range(n):
        sign = 2.0 * y[i] - 1.0
        margin = sign * eta[i]
        shrink = 1.0 / (abs(margin) + 4.0)
        mills = shrink * polynomial(_MILLS, 1.0 - 8.0 * shrink)
        half_square = 0.5 * margin * margin
        density = exp(-half_square) / _ROOT_2PI
        # In the lower tail, the probability and the density are both divided by exp(-half_square).
        low = margin < 0.0
        probability = mills / _ROOT_2PI if low else 1.0 - mills * density
        loglik[i] = log(probability) - (half_square if low else 0.0)
        score[i] = sign * (1.0 / _ROOT_2PI if low else density) / probability
    return 0


def cloglog(y: Any, eta: Any, loglik: Any, score: Any, n: int, shape: float) -> int:
    """P(y = 1) = 1 - exp(-exp(eta))."""
    for i in range(n):
        hazard = exp(eta[i])
        survival = exp(-hazard)
        # 1 - survival cancels at a small hazard, so there it is hazard times a series.
        small = hazard < 1e-3
        series = 1.0 - hazard * (1 / 2 - hazard * (1 / 6 - hazard / 24))
        event = series if small else 1.0 - survival
        loglik[i] = log(event) + (eta[i] if small else 0.0) if y[i] > 0.0 else -hazard
        score[i] = survival * (1.0 if small else hazard) / event if y[i] > 0.0 else -hazard
    return 0


@inlined
def _beta_fraction(a: float, b: float, x: float) -> float:
    """The continued fraction of the incomplete beta function (DLMF 8.17.22), by its convergents."""
    top, earlier_top, earlier_bottom = 1.0, 0.0, 1.0
    for index in range(1, 2000):
        m = index // 2
        top_term = -(a + m) * (a + b + m) if index % 2 else m * (b - m)
        term = top_term * x / ((a + index - 1) * (a + index))
        shrink = 1.0 / (1.0 + term * earlier_bottom)
        top, earlier_top, earlier_bottom = (top + term * earlier_top) * shrink, top * shrink, shrink
        if index % 2 and abs(top - earlier_top / earlier_bottom) < 1e-14 * top:
            break
    return top / a


def student(y: Any, eta: Any, loglik: Any, score: Any, n: int, shape: float) -> int:
    """P(y = 1) is the t distribution function at eta, with `shape` degrees of freedom."""
    half = 0.5 * shape
    log_peak = math.lgamma(half + 0.5) - math.lgamma(half) - 0.5 * math.log(math.pi * shape)
    for i in range(n):
        sign = 2.0 * y[i] - 1.0
        margin = sign * eta[i]
        square = margin * margin
        log_density = log_peak - (half + 0.5) * math.log1p(square / shape)
        if square * (half + 1.0) > 1.5 * shape:
            fraction = _beta_fraction(half, 0.5, shape / (shape + square))
            log_tail = log_density + math.log(0.5 * abs(margin) * fraction)
            loglik[i] = log_tail if margin < 0.0 else math.log1p(-math.exp(log_tail))
        else:
            fraction = _beta_fraction(0.5, half, square / (shape + square))
            loglik[i] = math.log(0.5 + 0.5 * margin * math.exp(log_density) * fraction)
        score[i] = sign * math.exp(log_density - loglik[i])
    return 0


def poisson(y: Any, eta: Any, loglik: Any, score: Any, n: int, shape: float) -> int:
    """y is Poisson with mean exp(eta)."""
    for i in range(n):
        mean = exp(eta[i])
        loglik[i] = y[i] * eta[i] - mean
        score[i] = y[i] - mean
    return 0


def linear(y: Any, eta: Any, loglik: Any, score: Any, n: int, shape: float) -> int:
    """y is normal with mean eta and precision `shape`."""
    for i in range(n):
        residual = y[i] - eta[i]
        loglik[i] = -0.5 * shape * residual * residual
        score[i] = shape * residual
    return 0
