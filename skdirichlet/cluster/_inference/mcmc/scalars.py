"""Updates of one number at a time."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.priors import Gamma

_N_POINTS = 24  # as cheap in NumPy as one, and several sds wide at any spacing that suits


def draw_on_grid(
    log_density: Callable[[np.ndarray], np.ndarray],
    value: float,
    n_units: int,
    rng: np.random.Generator,
) -> float:
    """Leave a density invariant, by a Gibbs draw among evenly spaced points that hold `value`.

    Its place among them is uniform, so each point would have chosen the same ones. The spacing is
    log-uniform, from the sd that `n_units` observations would give up to that of a vague prior.
    """
    spacing = 0.5 * n_units ** (-0.5 * rng.random())
    points = value + spacing * (np.arange(_N_POINTS) - rng.integers(_N_POINTS))
    return float(points[np.nanargmax(log_density(points) + rng.gumbel(size=_N_POINTS))])


def draw_concentration(
    prior: Gamma | float, value: float, n_parts: int, sizes: np.ndarray, rng: np.random.Generator
) -> float:
    """Leave invariant the posterior of a concentration that partitions of several sizes share.

    They have `n_parts` parts in all. Each gets an auxiliary Beta(concentration, size) variable
    (after Escobar and West 1995), drawn as a product so that its logarithm cannot underflow.
    """
    if not isinstance(prior, Gamma):
        return value
    minus_log = rng.standard_gamma(len(sizes)) / value
    for size in sizes.tolist():  # scalar draws are several times faster than short arrays
        minus_log += math.log1p(rng.standard_gamma(size - 1.0) / rng.standard_gamma(value + 1))
    return max(rng.standard_gamma(prior.shape + n_parts) / (prior.rate + minus_log), 1e-300)


def draw_group_concentration(
    model: NestedModel, value: float, n_clusters: int, rng: np.random.Generator
) -> float:
    """`draw_concentration` for the groups. Each later cluster came of it or of the discount."""
    n_parts = n_clusters
    if model.discount:  # Teh (2006), appendix C
        chances = value / (value + model.discount * np.arange(n_clusters))
        n_parts = int((rng.random(n_clusters) <= chances).sum())
    sizes = np.array([model.n_groups])
    return draw_concentration(model.group_concentration, value, n_parts, sizes, rng)
