"""Normal effects under a normal outcome, which integrate out exactly."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._numerics.vector_math import log
from skdirichlet.regression._evidence.parameters import Theta
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.surrogate import LARGEST_TERM, Surrogate


class Sums(NamedTuple):
    """The surrogate's sums with the groups along the last axis, where loops vectorise."""

    pull: np.ndarray
    cross: np.ndarray
    information: np.ndarray


@lean_kernel
def _integrate(
    sums: Sums,
    coef: np.ndarray,
    precision: np.ndarray,
    scale: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
    noise: np.ndarray,
) -> None:
    """For each theta, the sum over groups of r'r / 2 - log det L.

    L L' is the precision of a group's effect given theta, and L r is its pull. `work[a]` holds row
    a of L, with the diagonal inverted, and then r[a]. Any (theta, term, group) `noise` is turned
    into draws of the effects, inverse(L') (r + noise).
    """
    q, n = sums.pull.shape
    for s in range(len(coef)):
        total, weight = 0.0, scale[s]
        for a in range(q):
            for b in range(a + 1):
                prior = precision[s, a, b]
                for g in range(n):
                    work[a, b, g] = prior + weight * sums.information[a, b, g]
                for c in range(b):
                    for g in range(n):
                        work[a, b, g] -= work[a, c, g] * work[b, c, g]
                for g in range(n if b < a else 0):
                    work[a, b, g] *= work[b, b, g]
            for g in range(n):
                work[a, q, g] = weight * sums.pull[a, g]
            for j in range(coef.shape[1]):
                factor = weight * coef[s, j]
                for g in range(n):
                    work[a, q, g] -= factor * sums.cross[a, j, g]
            for b in range(a):
                for g in range(n):
                    work[a, q, g] -= work[a, b, g] * work[b, q, g]
            for g in range(n):
                work[a, a, g] = inverse = 1.0 / math.sqrt(work[a, a, g])
                work[a, q, g] = white = inverse * work[a, q, g]
                total += 0.5 * white * white + log(inverse)
        out[s] = total
        for a in range(q - 1 if len(noise) else -1, -1, -1):
            for b in range(a + 1, q):
                for g in range(n):
                    work[a, q, g] -= work[b, a, g] * work[b, q, g]
            for g in range(n):
                work[a, q, g] = (work[a, q, g] + noise[s, a, g]) * work[a, a, g]
                noise[s, a, g] = work[a, q, g]


@dataclass(frozen=True)
class ClosedForm:
    """See `Integrator`."""

    model: Model
    surrogate: Surrogate
    sums: Sums

    @classmethod
    def build(cls, model: Model, surrogate: Surrogate) -> ClosedForm:
        parts = surrogate.pull, surrogate.cross, surrogate.information
        return cls(model, surrogate, Sums(*(np.moveaxis(part, 0, -1).copy() for part in parts)))

    @property
    def work(self) -> float:
        return self.sums.cross.size / 8 + 2 * self.sums.information.size

    def integrate(self, thetas: Theta, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        surrogate, coef, scale = self.surrogate, thetas.coef, self._scale(thetas)
        slope = surrogate.coef_pull - np.einsum("ij,sj->si", surrogate.gram, coef) / 2
        at_zero = scale * (np.einsum("si,si->s", slope, coef) - surrogate.square / 2)
        at_zero[scale * surrogate.square > 100 * LARGEST_TERM] = np.nan  # lost to rounding
        no_noise = np.empty((0, 0, 0), np.float32)
        return at_zero + self._run(thetas, no_noise), no_noise

    def effects(
        self, thetas: Theta, picks: np.ndarray, drawn: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        noise = rng.standard_normal((len(picks), *self.sums.pull.shape), np.float32)
        picked = {
            name: getattr(thetas, name)[picks] for name in ("coef", "precision", "parameters")
        }
        self._run(thetas._replace(**picked), noise)
        return noise

    def refitted(self, theta: Theta, n_draws: int, rng: np.random.Generator) -> ClosedForm:
        return self

    def finer(self) -> list[ClosedForm]:
        return [self]

    def _scale(self, thetas: Theta) -> np.ndarray:
        variance = self.model.family.variance(thetas.parameters.T, 1.0)  # type: ignore[attr-defined]
        return np.ones(len(thetas.coef)) / variance

    def _run(self, thetas: Theta, noise: np.ndarray) -> np.ndarray:
        (q, n), out = self.sums.pull.shape, np.empty(len(thetas.coef))
        work, scale = np.empty((q, q + 1, n)), self._scale(thetas)
        _integrate(self.sums, thetas.coef, thetas.precision, scale, work, out, noise)
        return out
