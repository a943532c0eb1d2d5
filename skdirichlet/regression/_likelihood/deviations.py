"""Integrate each group's own part out of the surrogate, which leaves a surrogate for the centres.

With b = centre + u and u ~ Normal(0, inverse(own_precision)), the own part of a group with
information I has the posterior precision L L' = I + own_precision. Its mean is

    inverse(L') (pull - by_coef coef - by_centre centre).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import as_index, lean_kernel
from skdirichlet._numerics.triangular import cholesky
from skdirichlet.regression._likelihood.quadratic import Sites, Surrogate


class OwnParts(NamedTuple):
    """By group: L, and inverse(L) times its sums."""

    lower: np.ndarray  # (group, term, term)
    pull: np.ndarray  # (group, term)
    by_coef: np.ndarray  # (group, term, coefficient)
    by_centre: np.ndarray  # (group, term, term)


def eliminate(
    surrogate: Surrogate, scale: float, own_precision: np.ndarray
) -> tuple[OwnParts, Surrogate, float]:
    """The own parts; the centres' surrogate, `scale` included; and its log height at zero.

    That height is relative to the given surrogate's.
    """
    shapes = (surrogate.information, surrogate.pull, surrogate.cross, surrogate.information)
    own = OwnParts(*(np.empty(part.shape) for part in shapes))
    reduced = Surrogate(
        scale * surrogate.gram,
        scale * surrogate.coef_pull,
        np.empty(surrogate.cross.shape),
        np.empty(surrogate.information.shape),
        np.empty(surrogate.pull.shape),
        surrogate.square,
    )
    terms = tuple(range(len(own_precision)))
    stack = np.array([own_precision, own_precision])
    return own, reduced, _eliminate(surrogate, scale, stack, own, reduced, terms)


def reduce_sites(sites: Sites, own_precision: np.ndarray) -> tuple[Sites, float]:
    """The same at fixed coefficients."""
    cross = np.empty((*sites.pull.shape, 0))
    surrogate = Surrogate(np.empty((0, 0)), np.empty(0), cross, sites.information, sites.pull, 0.0)
    _, reduced, height = eliminate(surrogate, 1.0, own_precision)
    return Sites(reduced.pull, reduced.information), height


@lean_kernel
def _eliminate(
    surrogate: Surrogate,
    scale: float,
    stack: np.ndarray,
    own: OwnParts,
    reduced: Surrogate,
    terms: tuple[int, ...],
) -> float:
    """`stack` holds the own precision twice; the second is scratch.

    The centres' sums are products with inverse(L) own_precision, and not differences, so that they
    stay accurate however large or small that precision is.
    """
    q, p, precision, whitened = len(terms), len(reduced.coef_pull), stack[0], stack[1]
    lower, pull, by_coef, by_centre = own
    volume, height = cholesky(stack, as_index(1), as_index(q)), 0.0
    for g in range(len(pull)):
        for a in range(q):
            for b in range(a + 1):
                lower[g, a, b] = scale * surrogate.information[g, a, b] + precision[a, b]
        height += math.log(volume / cholesky(lower, g, as_index(q)))
        for a in range(q):
            pivot, rest = 1.0 / lower[g, a, a], scale * surrogate.pull[g, a]
            for b in range(a):
                rest -= lower[g, a, b] * pull[g, b]
            pull[g, a] = rest * pivot
            height += 0.5 * pull[g, a] * pull[g, a]
            for c in range(q):
                rest, other = scale * surrogate.information[g, a, c], precision[a, c]
                for b in range(a):
                    rest -= lower[g, a, b] * by_centre[g, b, c]
                    other -= lower[g, a, b] * whitened[b, c]
                by_centre[g, a, c], whitened[a, c] = rest * pivot, other * pivot
            for j in range(p):
                rest = scale * surrogate.cross[g, a, j]
                for b in range(a):
                    rest -= lower[g, a, b] * by_coef[g, b, j]
                by_coef[g, a, j] = rest * pivot
        for c in range(q):
            total = 0.0
            for a in range(q):
                total += whitened[a, c] * pull[g, a]
            reduced.pull[g, c] = total
            for b in range(q):
                total = 0.0
                for a in range(q):
                    total += whitened[a, c] * by_centre[g, a, b]
                reduced.information[g, c, b] = total
            for j in range(p):
                total = 0.0
                for a in range(q):
                    total += whitened[a, c] * by_coef[g, a, j]
                reduced.cross[g, c, j] = total
        for a in range(q):
            for i in range(p):
                value = by_coef[g, a, i]
                reduced.coef_pull[i] -= value * pull[g, a]
                for j in range(i + 1):  # the factoring reads only the lower triangle
                    reduced.gram[i, j] -= value * by_coef[g, a, j]
    return height
