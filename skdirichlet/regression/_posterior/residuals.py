"""Randomised quantile residuals (Dunn and Smyth 1996).

A fitted row has pulled its group's effect toward itself, so under the predictive distribution its
residual would be too small: by a lot, in a small group. But a posterior draw is exchangeable with
the truth, so at one draw the fitted rows' residuals are independent and standard normal. A new row
has pulled nothing, and it is the predictive distribution that makes its residual standard normal.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from skdirichlet._table import Table
from skdirichlet.regression._posterior.predictive import Predictive

_CELLS = 5_000_000  # rows times the draws that stand for their predictive distribution
_FEWEST_DRAWS = 50  # a mixture of so many has a smooth distribution function


def quantile_residuals(
    predictive: Predictive, table: Table, y: np.ndarray, were_fitted: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's residual, and its expected outcome under the distribution that it was held to."""
    family, units, uniform = predictive.family, predictive.units, rng.random(table.n_rows)
    has_own_effects = predictive.factors or (predictive.has_effects and table.codes.min() >= 0)
    if were_fitted and has_own_effects:
        predictive = predictive.at(rng.integers(predictive.n_draws, size=1))
    else:
        predictive = predictive.thinned(max(_CELLS // table.n_rows, _FEWEST_DRAWS))
    table = family.comparable(table, y)[0]
    known, y = family.known(table, units)[:, None, None], y[:, None, None] / units.y_scale
    below, above, mean = np.empty((3, table.n_rows))
    for rows, eta in predictive.etas(table):
        tails = family.tails(y[rows], eta, predictive.parameters, known[rows])
        below[rows], above[rows] = (tail.mean(axis=(1, 2)) for tail in tails)
        mean[rows] = family.mean(eta, predictive.parameters, known[rows]).mean(axis=(1, 2))
        mass = family.mass(y[rows], eta, predictive.parameters, known[rows]).mean(axis=(1, 2))
        below[rows] += uniform[rows] * mass
        above[rows] += (1 - uniform[rows]) * mass
    # The smaller tail keeps its digits, however far out the row is.
    size = -special.ndtri(np.minimum(below, above).clip(1e-300, 0.5))
    return np.where(below < above, -size, size), mean * units.y_scale
