"""The proportional odds model."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.regression._model.families.logit import Logit, log_expit
from skdirichlet.regression._model.families.ordinal import Ordinal


def _row_terms(y: Any, eta: Any, loglik: Any, score: Any, n: int, edges: Any) -> int:
    """F(b) - F(a) = F(b) F(-a) (1 - exp(a - b)), and the last factor is free of eta."""
    for i in range(n):  # looked up apart, so that the second loop runs in vectors
        loglik[i], score[i] = eta[i] - edges[int(y[i])], edges[int(y[i]) + 1] - eta[i]
    for i in range(n):
        above, below = loglik[i], score[i]
        first, second = exp(-abs(above)), exp(-abs(below))
        product = (1.0 + first) * (1.0 + second)
        loglik[i] = (above if above < 0.0 else 0.0) + (below if below < 0.0 else 0.0) - log(product)
        up = (1.0 if above < 0.0 else first) * (1.0 + second)
        score[i] = (up - (1.0 if below < 0.0 else second) * (1.0 + first)) / product
    return 0


def _cut_terms(y: Any, eta: Any, lower: Any, upper: Any, n: int, edges: Any) -> int:
    for i in range(n):
        lower[i], upper[i] = eta[i] - edges[int(y[i])], edges[int(y[i]) + 1] - eta[i]
    for i in range(n):
        first, second = exp(min(lower[i], 300.0)), exp(min(upper[i], 300.0))
        of_gap = 1.0 / max(first * second - 1.0, 1e-12) if max(lower[i], upper[i]) < 300.0 else 0.0
        lower[i], upper[i] = -1.0 / (1.0 + first) - of_gap, 1.0 / (1.0 + second) + of_gap
    return 0


class OrdinalLogit(Ordinal):
    row_terms = _row_terms
    cut_terms = _cut_terms
    cdf_of_link = special.expit
    log_cdf_of_link = special.log_expit
    quantile_of_link = special.logit
    spread = Logit.spread

    def row_loglik(self, y: Any, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        edges, classes = self.constants(parameters), y.astype(np.intp)
        return log_expit(eta - edges[classes]) + log_expit(edges[classes + 1] - eta)

    def log_constant(self, parameters: np.ndarray) -> float:
        return float(self.tallies[1:-1] @ np.log(-np.expm1(-parameters)))
