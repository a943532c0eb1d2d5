"""The rows as sums over cells of the outcome's space.

A cell's rows have the same chances of the components (Kurihara, Welling and Vlassis 2006). That
only narrows the approximation, so the bound stays a bound, and no step need read a row.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.cluster.vq import vq

from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._model.ordering import spatial_order
from skdirichlet.cluster._model.records import CATEGORY, POISSON

_N_EDGES = 40  # by quantile, and as many by value, so that a small far bump has cells of its own
_N_EXPOSURES = 8  # a count's chances change slowly with its exposure
_N_CENTRES, _SAMPLE, _LLOYD_STEPS = 256, 5000, 6  # for several outcomes; any rough cells serve


def _bins(values: np.ndarray) -> np.ndarray:
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9])
    warped = np.arcsinh((values - middle) / ((high - low) or 1.0))
    edges = np.append(
        np.quantile(warped, np.linspace(0, 1, _N_EDGES)),
        np.linspace(warped.min(), warped.max(), _N_EDGES),
    )
    return np.searchsorted(np.sort(edges), warped)


def find_cells(family: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's cell, and a position for each cell by which components can be split."""
    points = values
    if family == CATEGORY:
        return values[:, 0].astype(np.int64), np.empty((0, 1))
    if family == POISSON:
        edges = np.quantile(values[:, 1], np.arange(1, _N_EXPOSURES) / _N_EXPOSURES)
        points = np.sqrt(values[:, :1] / values[:, 1:])
        keys = _bins(points[:, 0]) * _N_EXPOSURES + np.searchsorted(edges, values[:, 1])
    elif values.shape[1] == 1:
        keys = _bins(values[:, 0])
    else:
        order = spatial_order(values)
        sample = values[order[:: -(-len(order) // _SAMPLE)]]
        centres = sample[:: -(-len(sample) // _N_CENTRES)].copy()
        for _ in range(_LLOYD_STEPS):
            keys = np.unique(vq(sample, centres)[0], return_inverse=True)[1]
            centres = _means(sample, keys)
        keys = vq(values, centres)[0]
    cell = np.unique(keys, return_inverse=True)[1]
    return cell, _means(points, cell)


def _means(values: np.ndarray, keys: np.ndarray) -> np.ndarray:
    return np.transpose([np.bincount(keys, own) for own in values.T]) / np.bincount(keys)[:, None]


@dataclass(frozen=True)
class Cells:
    """`sums` is (group, cell and statistic). A row's statistics are 1, v and v v', flattened."""

    cell: np.ndarray
    positions: np.ndarray
    sums: sparse.csr_array
    by_cell: sparse.csr_array  # the same, transposed
    n_statistics: int

    @classmethod
    def build(
        cls,
        model: NestedModel,
        cell: np.ndarray,
        positions: np.ndarray,
        values: np.ndarray,
        extra: np.ndarray | float = 0.0,
    ) -> Cells:
        """`extra` is the covariance that is still in each row's value."""
        n, steps = len(values), model.frame["steps"]
        if model.base.family == CATEGORY:
            statistics, n_cells = np.ones((n, 1)), int(model.base.df)
        else:  # an exact value is taken as uniform in its rounding cell
            products = values[:, :, None] * values[:, None] + steps.T @ steps / 12 + extra
            statistics, n_cells = (
                np.column_stack([np.ones(n), values, products.reshape(n, -1)]),
                len(positions),
            )
        width = statistics.shape[1]
        keys, place = np.unique(model.group * n_cells + cell, return_inverse=True)
        entries = np.transpose([np.bincount(place, own) for own in statistics.T])
        columns = (keys % n_cells * width)[:, None] + np.arange(width)
        starts = width * np.searchsorted(keys // n_cells, np.arange(model.n_groups + 1))
        sums = sparse.csr_array(
            (entries.ravel(), columns.ravel(), starts), (model.n_groups, n_cells * width)
        )
        return cls(cell, positions, sums, sums.T.tocsr(), width)

    def totals(self, weights: np.ndarray) -> np.ndarray:
        """(cluster, cell, statistic), for the groups' `weights` (group, cluster)."""
        return (self.by_cell @ weights).T.reshape(weights.shape[1], -1, self.n_statistics)

    def fits(self, coefficients: np.ndarray) -> np.ndarray:
        """(group, cluster): its sums times the `coefficients` (cluster, cell, statistic)."""
        return self.sums @ coefficients.reshape(len(coefficients), -1).T
