"""The approximate posteriors of many clusters' values, updated one group at a time.

`posteriors[:, :, k]` is cluster k's, so that loops across clusters vectorise. With q terms, its
lower triangle holds the precision and, in row q, the linear. Entry [q, q] is half the square of the
whitened linear term, and entry [0, q] the root of the precision's determinant: the cluster's
marginal likelihood is proportional to exp([q, q]) / [0, q].
"""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import inlined
from skdirichlet.regression._likelihood.quadratic import Sites


def empty_posteriors(precision: np.ndarray, count: int) -> np.ndarray:
    """Space for `count` distributions, of which the first is that of a cluster with no members."""
    q = len(precision)
    posteriors = np.empty((q + 1, q + 1, count))
    posteriors[:q, :q, 0], posteriors[q, :, 0] = precision, 0.0
    posteriors[0, q, 0] = math.sqrt(max(np.linalg.det(precision), 0.0))
    return posteriors


@inlined
def absorb(sites: Sites, g: int, posteriors: np.ndarray, count: int, out: np.ndarray) -> None:
    """Factor the first `count` posteriors with group g added, for entries [q, q] and [0, q]."""
    q = len(posteriors) - 1
    for k in range(count):
        out[q, q, k], out[0, q, k] = 0.0, 1.0
    for b in range(q):
        pivot = out[b, b]
        for a in range(b, q + 1):
            entry, before = out[a, b], posteriors[a, b]
            added = sites.linear[g, b] if a == q else sites.information[g, a, b]
            for k in range(count):
                entry[k] = before[k] + added
            for c in range(b):
                left, right = out[a, c], out[b, c]
                for k in range(count):
                    entry[k] -= left[k] * right[k]
            if a == b:
                for k in range(count):
                    entry[k] = math.sqrt(entry[k])
            else:
                for k in range(count):
                    entry[k] /= pivot[k]
        linear, exponent, determinant = out[q, b], out[q, q], out[0, q]
        for k in range(count):
            exponent[k] += 0.5 * linear[k] * linear[k]
            determinant[k] *= pivot[k]


@inlined
def extend(
    sites: Sites, g: int, posteriors: np.ndarray, joined: np.ndarray, old: int, new: int
) -> None:
    """Make posterior `new` that of `old` with group g added, from what `absorb` left."""
    q = len(posteriors) - 1
    for a in range(q):
        posteriors[q, a, new] = posteriors[q, a, old] + sites.linear[g, a]
        for b in range(a + 1):
            posteriors[a, b, new] = posteriors[a, b, old] + sites.information[g, a, b]
    posteriors[q, q, new], posteriors[0, q, new] = joined[q, q, old], joined[0, q, old]
