"""The prior on a partition: a Pitman-Yor urn whose concentration is fixed or has a gamma prior.

With concentration a and discount d, a partition of n units into k clusters has probability
V(k) * prod_j Gamma(n_j - d) / Gamma(1 - d), where

    V(k) = (a + d)(a + 2d)...(a + (k - 1)d) / ((a + 1)(a + 2)...(a + n - 1)).

The data reach a only through k, so a can be integrated out of V once, for every k. A sampler then
moves the partition with no concentration to hold it back, and a is drawn afterwards.
"""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import special

from skdirichlet.priors import Gamma

DEFAULT_CONCENTRATION = Gamma(2, 1)
_BLOCK = 4096  # cluster counts integrated at a time


def resolve_concentration(
    value: object, parameter: str, default: Gamma = DEFAULT_CONCENTRATION
) -> Gamma | float:
    """Check what the user gave for a concentration."""
    if value is None:
        return default
    if isinstance(value, Gamma):
        return value
    if isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf:
        return float(value)
    raise ValueError(
        f"`{parameter}` must be a number above 0, a skdirichlet.priors.Gamma or None; "
        f"got {value!r}."
    )


def _log_rising(start: np.ndarray, count: np.ndarray | int) -> np.ndarray:
    """log of start (start + 1) ... (start + count - 1), without cancellation at a large start."""
    safe = np.maximum(count, 1)
    return np.where(np.asarray(count) > 0, special.gammaln(safe) - special.betaln(start, safe), 0)


@dataclass(frozen=True)
class Urn:
    """The distribution of a partition of `n_units` units."""

    concentration: Gamma | float
    n_units: int
    discount: float = 0.0

    def log_v(self, log_concentration: np.ndarray | float, k: np.ndarray | int) -> np.ndarray:
        """log V(k) at a given concentration."""
        a, k, d = np.exp(log_concentration), np.asarray(k), self.discount
        if d:
            opened = (k - 1) * np.log(d) + _log_rising(a / d + 1, k - 1)
        else:
            opened = (k - 1) * log_concentration
        return opened - _log_rising(a + 1, self.n_units - 1)

    def log_joint(self, log_concentration: np.ndarray | float, k: np.ndarray | int) -> np.ndarray:
        """log V(k) plus the log prior density of the log concentration."""
        assert isinstance(self.concentration, Gamma)
        prior = log_gamma_density(log_concentration, self.concentration)
        return prior + self.log_v(log_concentration, k)

    def log_marginal_v(self, k: np.ndarray) -> np.ndarray:
        """log V(k) for a vector of k, with the concentration integrated out."""
        if not isinstance(self.concentration, Gamma):
            return self.log_v(np.log(self.concentration), k)
        blocks = np.array_split(k, -(-len(k) // _BLOCK))
        return np.concatenate([special.logsumexp(self._grid(b, 61)[1], axis=1) for b in blocks])

    def new_cluster_weights(self) -> np.ndarray:
        """Entry k is V(k + 1) / V(k): the weight of a new cluster when the others form k.

        A cluster of size m has weight m - discount. Entry 0 is never weighed against another.
        """
        counts = np.arange(1, self.n_units + 1)
        if not isinstance(self.concentration, Gamma):
            return self.concentration + self.discount * np.arange(self.n_units + 1)
        return np.concatenate([[1.0], np.exp(np.diff(self.log_marginal_v(counts))), [1.0]])

    def draw_concentration(self, k: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One draw of the concentration for each cluster count in `k`, by inversion."""
        if not isinstance(self.concentration, Gamma):
            return np.full(k.shape, self.concentration)
        draws, uniform = np.empty(k.shape), rng.random(k.shape)
        for count in np.unique(k):
            (nodes,), (log_mass,) = self._grid(np.array([count]), 1001)
            mass = np.exp(log_mass - log_mass.max())
            cdf = (np.cumsum(mass) - mass / 2) / mass.sum()
            draws[k == count] = np.interp(uniform[k == count], cdf, nodes)
        return np.exp(np.maximum(draws, -700.0))

    def peak(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mode of the log concentration given each k, and the sd that its curvature gives."""
        low, high, step = np.full(k.shape, -40.0), np.full(k.shape, 40.0), 1e-3
        for _ in range(20):
            mode = (low + high) / 2
            rising = self.log_joint(mode + step, k) > self.log_joint(mode - step, k)
            low, high = np.where(rising, mode, low), np.where(rising, high, mode)
        below, at, above = (self.log_joint(mode + 10 * step * side, k) for side in (-1, 0, 1))
        return mode, 10 * step / np.sqrt(np.maximum(2 * at - below - above, 1e-12))

    def _grid(self, k: np.ndarray, n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes in the log concentration for each k, and the log of their mass.

        They spread as sinh about the mode, because a small shape gives a very long left tail.
        """
        assert isinstance(self.concentration, Gamma)
        mode, sd = (column[:, None] for column in self.peak(k))
        scale = np.minimum(sd, 1.0)
        shape = self.concentration.shape + (0 if self.discount else k[:, None] - 1)
        left = np.arcsinh(8 + (25 / shape) / scale)
        right = np.arcsinh(4 + 4 * sd / scale)
        t = -left + (left + right) * np.linspace(0, 1, n_nodes)
        nodes = np.minimum(mode + scale * np.sinh(t), 300.0)
        width = scale * np.cosh(t) * (left + right) / (n_nodes - 1)
        return nodes, self.log_joint(nodes, k[:, None]) + np.log(width)


def log_gamma_density(log_value: np.ndarray | float, prior: Gamma) -> np.ndarray:
    """The log density of the logarithm of a gamma variable."""
    constant = prior.shape * np.log(prior.rate) - special.gammaln(prior.shape)
    return constant + prior.shape * log_value - prior.rate * np.exp(log_value)
