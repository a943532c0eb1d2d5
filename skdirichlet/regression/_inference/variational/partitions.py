"""Partitions of the groups: first guesses, and their prior."""

from __future__ import annotations

import numpy as np
from scipy import special

from skdirichlet._core.urn import Urn
from skdirichlet._numerics.quadrature import gamma_nodes
from skdirichlet.priors import Gamma

_N_PASSES = 3  # of Lloyd's method: the ascent that follows does the rest


def k_means(points: np.ndarray, count: int) -> np.ndarray:
    """Labels of at most `count` clusters of (term, group) points, from successive halvings."""
    labels = np.zeros(points.shape[1], np.intp)
    for size in range(1, count):
        sizes = np.maximum(np.bincount(labels, minlength=size), 1)
        gaps = np.array([x - (np.bincount(labels, x, size) / sizes)[labels] for x in points])
        gains = np.array([np.bincount(labels, np.abs(x), size) for x in gaps]) ** 2 / sizes
        term, cluster = np.unravel_index(gains.argmax(), gains.shape)
        labels[(labels == cluster) & (gaps[term] > 1e-9)] = size
    for _ in range(_N_PASSES):
        sizes = np.bincount(labels)
        means = np.array([np.bincount(labels, x)[sizes > 0] for x in points]) / sizes[sizes > 0]
        labels = np.argmax(points.T @ means - np.sum(means * means, axis=0) / 2, axis=1)
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]


def _concentrations(urn: Urn) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and the logs of their prior weights."""
    if not isinstance(prior := urn.concentration, Gamma):
        return np.array([prior]), np.zeros(1)
    return gamma_nodes(prior.shape, prior.rate, 41, 20.0, 40.0)


def concentration_mean(urn: Urn, count: int) -> float:
    """Given the count of clusters."""
    nodes, logs = _concentrations(urn)
    return float(special.softmax(logs + urn.log_v(np.log(nodes), count)) @ nodes)


def log_stick_bound(urn: Urn, counts: np.ndarray) -> float:
    """What the labels' prior adds to the bound, with the best distribution for the sticks.

    The largest component takes the first stick, and so on. No group takes a later one.
    """
    (nodes, logs), sizes = _concentrations(urn), -np.sort(-counts)
    first, second = 1 - urn.discount, nodes[:, None] + urn.discount * np.arange(1, len(sizes) + 1)
    later = np.append(np.cumsum(sizes[:0:-1])[::-1], 0.0)
    sticks = special.betaln(first + sizes, second + later) - special.betaln(first, second)
    return float(np.logaddexp.reduce(logs + sticks.sum(axis=1)))
