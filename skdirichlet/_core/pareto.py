"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry 2024)."""

from __future__ import annotations

import numpy as np
from scipy import special

MAX_PARETO_K = 0.7  # above it, no practical number of draws gives a reliable estimate
_FEWEST_IN_TAIL = 5  # fewer cannot show a shape
_PRIOR_DRAWS = 10  # the paper's weak prior, which draws k toward 0.5


def smooth_log_weights(log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Log weights that sum to 1 over the draws, from `log_ratios` (draw, unit), and each unit's k.

    k is infinite with too few draws to tell, and 0 where the largest ratios all tie.
    """
    n_draws, n_units = log_ratios.shape
    log_weights, k = log_ratios - log_ratios.max(axis=0), np.full(n_units, np.inf)
    n_tail = int(min(n_draws / 5, 3 * np.sqrt(n_draws)))
    if n_tail >= _FEWEST_IN_TAIL:
        order = np.argsort(log_weights, axis=0)[-n_tail - 1 :]
        log_left = np.log1p(-(np.arange(n_tail) + 0.5) / n_tail)
        for unit, places in enumerate(order.T):
            cutoff, *tail = np.exp(log_weights[places, unit])
            excess = np.array(tail) - cutoff
            if not (excess[-1] > 1e-12 and cutoff > 0):  # all tie, or they span 300 powers of ten
                k[unit] = 0.0 if cutoff > 0 else np.inf
                continue
            k[unit], scale = _fit_pareto(excess)
            with np.errstate(over="ignore"):
                smooth = cutoff - scale * log_left * special.exprel(-k[unit] * log_left)
            log_weights[places[1:], unit] = np.log(np.clip(smooth, 1e-300, 1.0))
    return log_weights - special.logsumexp(log_weights, axis=0), k


def _fit_pareto(excess: np.ndarray) -> tuple[float, float]:
    """The shape and scale of a generalised Pareto, from sorted draws (Zhang and Stephens 2009)."""
    n = len(excess)
    n_nodes = 30 + int(np.sqrt(n))
    positive = excess[excess > 1e-200]  # ties at the cutoff would give no scale
    quartile = max(excess[int(n / 4 + 0.5) - 1], positive[0])
    rates = (np.sqrt(n_nodes / (np.arange(n_nodes) + 0.5)) - 1) / (3 * quartile) - 1 / excess[-1]
    rates = rates[rates != 0]
    shapes = np.log1p(rates[:, None] * excess).mean(axis=1)
    rate = special.softmax(n * (np.log(rates / shapes) - shapes - 1)) @ rates
    shape = np.log1p(rate * excess).mean()
    return (n * shape + _PRIOR_DRAWS / 2) / (n + _PRIOR_DRAWS), shape / rate
