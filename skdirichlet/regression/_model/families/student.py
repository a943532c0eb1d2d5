"""The Student link."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from skdirichlet._numerics.compile import inlined
from skdirichlet.regression._model.families.binary import Binary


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


def _row_terms(y: Any, eta: Any, loglik: Any, score: Any, n: int, constants: Any) -> int:
    """P(y = 1) is the t distribution function at eta, with df degrees of freedom."""
    df = constants[0]
    half = 0.5 * df
    log_peak = math.lgamma(half + 0.5) - math.lgamma(half) - 0.5 * math.log(math.pi * df)
    for i in range(n):
        sign = 2.0 * y[i] - 1.0
        margin = sign * eta[i]
        square = margin * margin
        log_density = log_peak - (half + 0.5) * math.log1p(square / df)
        if square * (half + 1.0) > 1.5 * df:
            fraction = _beta_fraction(half, 0.5, df / (df + square))
            log_tail = log_density + math.log(0.5 * abs(margin) * fraction)
            loglik[i] = log_tail if margin < 0.0 else math.log1p(-math.exp(log_tail))
        else:
            fraction = _beta_fraction(0.5, half, square / (df + square))
            loglik[i] = math.log(0.5 + 0.5 * margin * math.exp(log_density) * fraction)
        score[i] = sign * math.exp(log_density - loglik[i])
    return 0


class Student(Binary):
    row_terms = _row_terms

    def constants(self, parameters: np.ndarray) -> np.ndarray:
        return np.array([self.df])

    def row_loglik(self, y: Any, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        margin = (2 * y - 1) * eta
        tail = special.stdtr(self.df, -np.abs(margin)).clip(1e-300)
        return np.where(margin < 0, np.log(tail), np.log1p(-tail))
