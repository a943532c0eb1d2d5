"""The probit link."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from skdirichlet._numerics.compile import inlined
from skdirichlet._numerics.vector_math import exp, log, polynomial
from skdirichlet.regression._model.families.binary import Binary

ROOT_2PI = math.sqrt(2 * math.pi)


def _fit_mills_ratio() -> tuple[float, ...]:
    """(x + 4) Phi(-x) / phi(x) as a polynomial in (x - 4) / (x + 4), good to 1e-14 for x >= 0."""

    def target(t: Any) -> Any:
        x = 4 * (1 + t) / (1 - t)
        return (x + 4) * special.erfcx(x / math.sqrt(2)) * ROOT_2PI / 2

    series = np.polynomial.chebyshev.chebinterpolate(target, 21)
    return tuple(np.polynomial.chebyshev.cheb2poly(series)[::-1].tolist())


_MILLS = _fit_mills_ratio()


@inlined
def mills_ratio(x: float) -> float:
    """Phi(-x) / phi(x), for x >= 0."""
    shrink = 1.0 / (x + 4.0)
    return shrink * polynomial(_MILLS, 1.0 - 8.0 * shrink)


def _row_terms(y: Any, eta: Any, loglik: Any, score: Any, n: int, constants: Any) -> int:
    """P(y = 1) = Phi(eta)."""
    for i in range(n):
        sign = 2.0 * y[i] - 1.0
        margin = sign * eta[i]
        mills = mills_ratio(abs(margin))
        half_square = 0.5 * margin * margin
        density = exp(-half_square) / ROOT_2PI
        # In the lower tail, the probability and the density are both divided by exp(-half_square).
        low = margin < 0.0
        probability = mills / ROOT_2PI if low else 1.0 - mills * density
        loglik[i] = log(probability) - (half_square if low else 0.0)
        score[i] = sign * (1.0 / ROOT_2PI if low else density) / probability
    return 0


class Probit(Binary):
    row_terms = _row_terms

    def row_loglik(self, y: Any, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return special.log_ndtr((2 * y - 1) * eta)

    def chance(self, eta: np.ndarray, outcome: np.ndarray | float = 1.0) -> np.ndarray:
        return special.ndtr((2 * outcome - 1) * eta)
