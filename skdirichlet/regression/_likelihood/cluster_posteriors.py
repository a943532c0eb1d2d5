"""The surrogate posteriors of many clusters' values, updated one group at a time.

`laws[:, :, k]` is cluster k's, so that loops across clusters vectorise. With q terms, its lower
triangle holds the precision and, in row q, the pull. Entry [q, q] is half the square of the
whitened pull, and entry [0, q] the root of the precision's determinant: the cluster's marginal
likelihood is proportional to exp([q, q]) / [0, q].
"""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import inlined
from skdirichlet.regression._likelihood.quadratic import Sites


def empty_laws(precision: np.ndarray, count: int) -> np.ndarray:
    """Space for `count` laws, of which the first is that of a cluster with no members."""
    q = len(precision)
    laws = np.empty((q + 1, q + 1, count))
    laws[:q, :q, 0], laws[q, :, 0] = precision, 0.0
    laws[0, q, 0] = math.sqrt(max(np.linalg.det(precision), 0.0))
    return laws


@inlined
def absorb(sites: Sites, g: int, laws: np.ndarray, count: int, out: np.ndarray) -> None:
    """Factor each of the first `count` laws with group g added, for entries [q, q] and [0, q]."""
    q = len(laws) - 1
    for k in range(count):
        out[q, q, k], out[0, q, k] = 0.0, 1.0
    for b in range(q):
        pivot = out[b, b]
        for a in range(b, q + 1):
            entry, law = out[a, b], laws[a, b]
            added = sites.pull[g, b] if a == q else sites.information[g, a, b]
            for k in range(count):
                entry[k] = law[k] + added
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
        pull, exponent, determinant = out[q, b], out[q, q], out[0, q]
        for k in range(count):
            exponent[k] += 0.5 * pull[k] * pull[k]
            determinant[k] *= pivot[k]


@inlined
def extend(sites: Sites, g: int, laws: np.ndarray, joined: np.ndarray, old: int, new: int) -> None:
    """Make law `new` that of `old` with group g added, given what `absorb` left in `joined`."""
    q = len(laws) - 1
    for a in range(q):
        laws[q, a, new] = laws[q, a, old] + sites.pull[g, a]
        for b in range(a + 1):
            laws[a, b, new] = laws[a, b, old] + sites.information[g, a, b]
    laws[q, q, new], laws[0, q, new] = joined[q, q, old], joined[0, q, old]
