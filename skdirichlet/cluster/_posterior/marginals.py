"""A fitted clusterer's predictive density of one outcome, with any others integrated out."""

import numpy as np
from scipy import special

from skdirichlet.cluster._model.components import HEAD, POWER, SHRINK, WEIGHT
from skdirichlet.cluster._posterior.densities import Predictive

_MAX_DRAWS = 200


def marginal_densities(
    predictive: Predictive, shares: np.ndarray, outcome: int, at: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """Return a density on the grid for each row of `shares`, its weights on the fitted groups.

    `at` holds the covariates. A record is a Student t law in all the outcomes, so each one of them
    is a Student t with the same degrees of freedom.
    """
    frame, n_draws = predictive["frame"], len(predictive["coef"])
    d = len(frame["mean"])
    draws = range(0, n_draws, -(-n_draws // _MAX_DRAWS))
    total = np.zeros((len(shares), len(grid)))
    for draw in draws:
        starts = predictive["starts"][predictive["first"][draw] : predictive["first"][draw + 1] + 1]
        records, firsts = predictive["records"][starts[0] : starts[-1]], starts[:-1] - starts[0]
        block = records[:, HEAD + d * (d + 1) :].reshape(-1, d, d + 1)
        root = np.linalg.inv(np.tril(block[:, :, :d]) @ frame["whitening"])[:, outcome]
        shift = frame["mean"] + predictive["coef"][draw] @ (at - frame["origin"])
        centre = shift[outcome] + (root * block[:, :, d]).sum(axis=1)
        width = np.sqrt((root**2).sum(axis=1) / records[:, SHRINK])
        df = 2 * records[:, POWER] - d
        height = records[:, WEIGHT] / (width * special.beta(df / 2, 0.5))
        curves = height * (1 + ((grid[:, None] - centre) / width) ** 2) ** (-(df + 1) / 2)
        clusters = np.add.reduceat(curves, firsts, 1) / np.add.reduceat(records[:, WEIGHT], firsts)
        total += shares @ np.eye(len(firsts))[predictive["cluster_of"][draw]] @ clusters.T
    return total / len(draws)
