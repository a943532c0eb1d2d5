"""What a fit keeps of its training rows: their means, covariances and ranges."""

import numpy as np

from skdirichlet._table.containers import Layout, Moments, Table
from skdirichlet._table.numeric import read_numbers
from skdirichlet._table.sources import Source

_CELLS = 2**20  # of the coded table, centred at a time, so that it is never held twice


def keep_moments(layout: Layout, source: Source, table: Table, weights: np.ndarray | None) -> None:
    """Put the training table's moments in the layout."""
    layout["moments"] = moments = measure(
        table, np.ones(table.n_rows) if weights is None else weights
    )
    for predictor in layout["predictors"]:
        columns, position = predictor["columns"], predictor["position"]
        predictor["covariance"] = moments["fixed"][1][columns][:, columns]
        if predictor["kind"] == "number":
            values = read_numbers(source.column(position), source.title(position))
            predictor["range"] = float(values.min()), float(values.max())


def measure(table: Table, weights: np.ndarray) -> Moments:
    """Return the weighted moments of a table's columns."""
    shares, noise = weights / weights.sum(), None
    if table.noise_sd is not None:  # a study's typical variance (Higgins and Thompson 2002)
        precisions = table.noise_sd**-2.0
        total = weights @ precisions
        spread = total - weights @ precisions**2 / total
        noise = (weights.sum() - 1) / spread if weights.sum() > 1 else weights.sum() / total
    return {
        "fixed": _mean_and_covariance(table.values, shares),
        "slopes": [_mean_and_covariance(slopes, shares) for slopes in table.slopes],
        "known_noise": noise,
    }


def _mean_and_covariance(values: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """About the first row, so that a constant column has no variance at all."""
    n_rows, n_columns = values.shape
    step, mean, squares = _CELLS // (n_columns + 1), np.zeros(n_columns), np.zeros((n_columns,) * 2)
    for start in range(0, n_rows, step):
        roots = np.sqrt(shares[start : start + step])
        block = values[start : start + step] - values[0]
        block *= roots[:, None]
        mean += roots @ block
        squares += block.T @ block
    return values[0] + mean, squares - np.outer(mean, mean)
