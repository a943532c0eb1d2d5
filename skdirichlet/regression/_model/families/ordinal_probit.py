"""The ordered probit model."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from skdirichlet._numerics.compile import inlined
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.regression._model.families.ordinal import Ordinal
from skdirichlet.regression._model.families.probit import ROOT_2PI, mills_ratio


@inlined
def _cell(lower: float, upper: float) -> tuple[float, float, float]:
    """log(Phi(upper) - Phi(lower)), and its derivatives in the two.

    The cell is mirrored so that its middle is below 0. If all of it is, the probability and the
    densities are divided by exp(-near^2 / 2), and so stay accurate in the tail.
    """
    flip = lower + upper > 0.0
    near, far = (-lower, upper) if flip else (upper, -lower)
    level = 0.5 * near * near if near < 0.0 else 0.0
    at_near, at_far = exp(level - 0.5 * near * near), exp(level - 0.5 * far * far)
    tail = at_near * mills_ratio(abs(near))
    mass = (tail if near < 0.0 else ROOT_2PI - tail) - at_far * mills_ratio(abs(far))
    mass = 1e-300 if mass < 1e-300 else mass
    inverse = 1.0 / mass
    of_lower, of_upper = (at_near, at_far) if flip else (at_far, at_near)
    return log(mass / ROOT_2PI) - level, -of_lower * inverse, of_upper * inverse


def _row_terms(y: Any, eta: Any, loglik: Any, score: Any, n: int, edges: Any) -> int:
    for i in range(n):  # looked up apart, so that the second loop runs in vectors
        loglik[i], score[i] = edges[int(y[i])] - eta[i], edges[int(y[i]) + 1] - eta[i]
    for i in range(n):
        loglik[i], of_lower, of_upper = _cell(loglik[i], score[i])
        score[i] = -of_lower - of_upper
    return 0


def _cut_terms(y: Any, eta: Any, lower: Any, upper: Any, n: int, edges: Any) -> int:
    for i in range(n):
        lower[i], upper[i] = edges[int(y[i])] - eta[i], edges[int(y[i]) + 1] - eta[i]
    for i in range(n):
        _, lower[i], upper[i] = _cell(lower[i], upper[i])
    return 0


class OrdinalProbit(Ordinal):
    row_terms = _row_terms
    cut_terms = _cut_terms
    cdf_of_link = special.ndtr
    log_cdf_of_link = special.log_ndtr
    quantile_of_link = special.ndtri

    def row_loglik(self, y: Any, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        edges, classes = self.constants(parameters), y.astype(np.intp)
        return self.log_between(edges[classes] - eta, edges[classes + 1] - eta)
