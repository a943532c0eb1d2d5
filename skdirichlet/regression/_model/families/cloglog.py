"""The complementary log-log link."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.regression._model.families.binary import Binary


def _row_terms(y: Any, eta: Any, loglik: Any, score: Any, n: int, constants: Any) -> int:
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


class Cloglog(Binary):
    row_terms = _row_terms
    spread = math.pi / math.sqrt(3) / math.sqrt(2)  # the Gumbel distribution's sd

    def row_loglik(self, y: Any, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        held = eta.clip(-700.0, 700.0)  # so that the hazard is finite and above 0
        hazard = np.exp(held)
        return np.where(y > 0, np.log(-np.expm1(-hazard)) + np.minimum(eta - held, 0), -hazard)
