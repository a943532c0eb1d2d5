"""Normal effects under a normal outcome, which integrate out exactly."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._numerics.vector_math import log
from skdirichlet.regression._likelihood.quadratic import LARGEST_TERM, Quadratic
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.parameters import Theta

_PIECE = 2**15


class Sums(NamedTuple):
    """The quadratic's sums with the groups along the last axis, where loops vectorise."""

    linear: np.ndarray
    cross: np.ndarray
    information: np.ndarray
    counts: np.ndarray  # the groups whose determinant each stands for


def _sums_of(
    linear: np.ndarray, cross: np.ndarray, information: np.ndarray, counts: np.ndarray
) -> Sums:
    return Sums(*(np.moveaxis(part, 0, -1).copy() for part in (linear, cross, information, counts)))


def _pooled(quadratic: Quadratic) -> Sums:
    """Fewer groups with the same integral.

    Groups with one design enter only through their number and the second moments of their linear
    terms and cross products. The rows of a QR factor have those same moments.
    """
    n_groups, q, p = quadratic.cross.shape
    table = np.dstack([quadratic.linear, quadratic.cross]).reshape(n_groups, -1)
    designs = quadratic.information.reshape(n_groups, -1)
    order = np.lexsort(designs.T)
    edges = np.flatnonzero(np.diff(designs[order], axis=0, prepend=np.nan, append=np.nan).any(1))
    counts, width = np.ones(n_groups), table.shape[1]
    for at in np.flatnonzero(np.diff(edges) > width):
        alike = order[edges[at] : edges[at + 1]]
        table[alike[:width]] = _triangle(table[alike])
        counts[alike[:width]], counts[alike[width:]] = len(alike) / width, 0.0
    kept = counts > 0
    left = table[kept].reshape(-1, q, 1 + p)
    return _sums_of(left[..., 0], left[..., 1:], quadratic.information[kept], counts[kept])


def _triangle(table: np.ndarray) -> np.ndarray:
    """R, by modified Gram-Schmidt. Not by LAPACK, whose rounding can depend on its thread count."""
    rest, out = table.T.copy(), np.zeros((table.shape[1],) * 2)
    for j, column in enumerate(rest):
        if length := math.sqrt(np.einsum("i,i", column, column)):
            unit = column / length
            out[j, j:] = np.einsum("ki,i->k", rest[j:], unit)
            rest[j:] -= np.outer(out[j, j:], unit)
    return out


@lean_kernel
def _integrate(
    sums: Sums,
    coef: np.ndarray,
    precision: np.ndarray,
    scale: np.ndarray,
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
    out: np.ndarray,
    noise: np.ndarray,
) -> None:
    """For each theta, the sum over groups of r'r / 2 - log det L.

    L L' is the precision of a group's effect given theta, and L r is its linear. `lower` holds L
    with its diagonal inverted, and `white` holds r. Any (theta, term, group) `noise` is turned into
    draws of the effects, inverse(L') (r + noise). Sums grow in `line`, since a loop that reads and
    writes different parts of one array is not vectorised.
    """
    (q, n), (lower, white, line) = sums.linear.shape, work
    for s in range(len(coef)):
        total, weight = 0.0, scale[s]
        for a in range(q):
            for b in range(a + 1):
                prior = precision[s, a, b]
                for g in range(n):
                    line[g] = prior + weight * sums.information[a, b, g]
                for c in range(b):
                    for g in range(n):
                        line[g] -= lower[a, c, g] * lower[b, c, g]
                if b < a:
                    for g in range(n):
                        line[g] *= lower[b, b, g]
                else:
                    for g in range(n):
                        line[g] = 1.0 / math.sqrt(line[g])
                for g in range(n):
                    lower[a, b, g] = line[g]
            for g in range(0 if len(noise) else n):
                total += sums.counts[g] * log(line[g])
            for g in range(n):
                line[g] = weight * sums.linear[a, g]
            for j in range(coef.shape[1]):
                factor = weight * coef[s, j]
                for g in range(n):
                    line[g] -= factor * sums.cross[a, j, g]
            for b in range(a):
                for g in range(n):
                    line[g] -= lower[a, b, g] * white[b, g]
            for g in range(n):
                white[a, g] = value = line[g] * lower[a, a, g]
                total += 0.5 * value * value
        out[s] = total
        for a in range(q - 1 if len(noise) else -1, -1, -1):
            for g in range(n):
                line[g] = white[a, g] + noise[s, a, g]
            for b in range(a + 1, q):
                for g in range(n):
                    line[g] -= lower[b, a, g] * white[b, g]
            for g in range(n):
                white[a, g] = noise[s, a, g] = line[g] * lower[a, a, g]


def _single_normals(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Standard normals in single precision (Box and Muller 1958), at twice NumPy's speed."""
    count = math.prod(shape)
    pairs = rng.bit_generator.random_raw(-(-count // 2)).view(np.uint32).astype(np.float32)
    for piece in np.split(pairs, range(_PIECE, len(pairs), _PIECE)):  # each stays in the cache
        first, second = piece.reshape(2, -1)
        radius = np.sqrt(-2 * np.log((first + 0.5) * 2.0**-32))
        angle = second * (2 * math.pi * 2.0**-32)
        np.multiply(radius, np.cos(angle), out=first)
        np.multiply(radius, np.sin(angle), out=second)
    return pairs[:count].reshape(shape)


@dataclass(frozen=True)
class ClosedForm:
    """See `Integrator`."""

    model: Model
    quadratic: Quadratic
    sums: Sums
    pooled: Sums

    @classmethod
    def build(cls, model: Model, quadratic: Quadratic) -> ClosedForm:
        parts = quadratic.linear, quadratic.cross, quadratic.information
        return cls(model, quadratic, _sums_of(*parts, np.ones(model.n_groups)), _pooled(quadratic))

    @property
    def work(self) -> float:
        return self.sums.cross.size / 8 + 2 * self.sums.information.size

    def integrate(self, thetas: Theta, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        quadratic, coef, scale = self.quadratic, thetas.coef, self._scale(thetas)
        slope = quadratic.coef_linear - np.einsum("ij,sj->si", quadratic.gram, coef) / 2
        at_zero = scale * (np.einsum("si,si->s", slope, coef) - quadratic.square / 2)
        at_zero[scale * quadratic.square > 100 * LARGEST_TERM] = np.nan  # lost to rounding
        no_noise = np.empty((0, 0, 0), np.float32)
        return at_zero + self._run(self.pooled, thetas, no_noise), no_noise

    def effects(
        self, thetas: Theta, picks: np.ndarray, drawn: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        noise = _single_normals((len(picks), *self.sums.linear.shape), rng)
        picked = {
            name: getattr(thetas, name)[picks] for name in ("coef", "precision", "parameters")
        }
        self._run(self.sums, thetas._replace(**picked), noise)
        return noise

    def refitted(self, theta: Theta, n_draws: int, rng: np.random.Generator) -> ClosedForm:
        return self

    def finer(self) -> list[ClosedForm]:
        return [self]

    def _scale(self, thetas: Theta) -> np.ndarray:
        variance = self.model.family.variance(thetas.parameters.T, 1.0)  # type: ignore[attr-defined]
        return np.ones(len(thetas.coef)) / variance

    def _run(self, sums: Sums, thetas: Theta, noise: np.ndarray) -> np.ndarray:
        (q, n), out = sums.linear.shape, np.empty(len(thetas.coef))
        work, scale = (np.empty((q, q, n)), np.empty((q, n)), np.empty(n)), self._scale(thetas)
        _integrate(sums, thetas.coef, thetas.precision, scale, work, out, noise)
        return out
