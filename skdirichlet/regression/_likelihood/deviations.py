"""Integrate each group's deviation out of the quadratic, which leaves a quadratic for the centres.

With b = centre + u and u ~ Normal(0, inverse(within_precision)), the deviation of a group with
information I has the posterior precision L L' = I + within_precision. Its mean is

    inverse(L') (linear - by_coef coef - by_centre centre).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import as_index, lean_kernel
from skdirichlet._numerics.triangular import cholesky
from skdirichlet.regression._likelihood.quadratic import Quadratic, Sites


class Deviations(NamedTuple):
    """By group: L, and inverse(L) times its sums."""

    lower: np.ndarray  # (group, term, term)
    linear: np.ndarray  # (group, term)
    by_coef: np.ndarray  # (group, term, coefficient)
    by_centre: np.ndarray  # (group, term, term)


def eliminate(
    quadratic: Quadratic, scale: float, within_precision: np.ndarray
) -> tuple[Deviations, Quadratic, float]:
    """The deviations; the centres' quadratic, `scale` included; and its log height at zero.

    That height is relative to the given quadratic's.
    """
    shapes = (quadratic.information, quadratic.linear, quadratic.cross, quadratic.information)
    deviations = Deviations(*(np.empty(part.shape) for part in shapes))
    reduced = Quadratic(
        scale * quadratic.gram,
        scale * quadratic.coef_linear,
        np.empty(quadratic.cross.shape),
        np.empty(quadratic.information.shape),
        np.empty(quadratic.linear.shape),
        quadratic.square,
    )
    terms = tuple(range(len(within_precision)))
    stack = np.array([within_precision, within_precision])
    return deviations, reduced, _eliminate(quadratic, scale, stack, deviations, reduced, terms)


def reduce_sites(sites: Sites, within_precision: np.ndarray) -> tuple[Sites, float]:
    """The same at fixed coefficients."""
    cross = np.empty((*sites.linear.shape, 0))
    quadratic = Quadratic(
        np.empty((0, 0)), np.empty(0), cross, sites.information, sites.linear, 0.0
    )
    _, reduced, height = eliminate(quadratic, 1.0, within_precision)
    return Sites(reduced.linear, reduced.information), height


@lean_kernel
def _eliminate(
    quadratic: Quadratic,
    scale: float,
    stack: np.ndarray,
    deviations: Deviations,
    reduced: Quadratic,
    terms: tuple[int, ...],
) -> float:
    """`stack` holds the within-component precision twice; the second is scratch.

    The centres' sums are products with inverse(L) within_precision, and not differences, so that
    they stay accurate however large or small that precision is.
    """
    q, p, precision, whitened = len(terms), len(reduced.coef_linear), stack[0], stack[1]
    lower, linear, by_coef, by_centre = deviations
    volume, height = cholesky(stack, as_index(1), as_index(q)), 0.0
    for g in range(len(linear)):
        for a in range(q):
            for b in range(a + 1):
                lower[g, a, b] = scale * quadratic.information[g, a, b] + precision[a, b]
        height += math.log(volume / cholesky(lower, g, as_index(q)))
        for a in range(q):
            pivot, rest = 1.0 / lower[g, a, a], scale * quadratic.linear[g, a]
            for b in range(a):
                rest -= lower[g, a, b] * linear[g, b]
            linear[g, a] = rest * pivot
            height += 0.5 * linear[g, a] * linear[g, a]
            for c in range(q):
                rest, other = scale * quadratic.information[g, a, c], precision[a, c]
                for b in range(a):
                    rest -= lower[g, a, b] * by_centre[g, b, c]
                    other -= lower[g, a, b] * whitened[b, c]
                by_centre[g, a, c], whitened[a, c] = rest * pivot, other * pivot
            for j in range(p):
                rest = scale * quadratic.cross[g, a, j]
                for b in range(a):
                    rest -= lower[g, a, b] * by_coef[g, b, j]
                by_coef[g, a, j] = rest * pivot
        for c in range(q):
            total = 0.0
            for a in range(q):
                total += whitened[a, c] * linear[g, a]
            reduced.linear[g, c] = total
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
                reduced.coef_linear[i] -= value * linear[g, a]
                for j in range(i + 1):  # the factoring reads only the lower triangle
                    reduced.gram[i, j] -= value * by_coef[g, a, j]
    return height
