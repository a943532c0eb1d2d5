"""The logit link."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.regression._model.families.binary import Binary


def _row_terms(y: Any, eta: Any, loglik: Any, score: Any, n: int, constants: Any) -> int:
    """P(y = 1) = 1 / (1 + exp(-eta))."""
    for i in range(n):
        sign = 2.0 * y[i] - 1.0
        margin = sign * eta[i]
        odds = exp(-abs(margin))
        loglik[i] = (margin if margin < 0.0 else 0.0) - log(1.0 + odds)
        score[i] = sign * (1.0 if margin < 0.0 else odds) / (1.0 + odds)
    return 0


def log_expit(margin: np.ndarray) -> np.ndarray:
    """SciPy's, but several times as fast."""
    out = np.abs(margin)
    np.log1p(np.exp(np.negative(out, out=out), out=out), out=out)
    return np.subtract(np.minimum(margin, 0.0), out, out=out)


class Logit(Binary):
    row_terms = _row_terms
    spread = math.pi / math.sqrt(3)  # the logistic distribution's sd

    def row_loglik(self, y: Any, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return log_expit((2 * y - 1) * eta)
