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
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
    out: np.ndarray,
    noise: np.ndarray,
) -> None:
    """For each theta, the sum over groups of r'r / 2 - log det L.

    L L' is the precision of a group's effect given theta, and L r is its pull. `lower` holds L with
    its diagonal inverted, and `white` holds r. Any (theta, term, group) `noise` is turned into
    draws of the effects, inverse(L') (r + noise). Sums grow in `line`, since a loop that reads and
    writes different parts of one array is not vectorised.
    """
    (q, n), (lower, white, line) = sums.pull.shape, work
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
                total += log(line[g])
            for g in range(n):
                line[g] = weight * sums.pull[a, g]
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
        work, scale = (np.empty((q, q, n)), np.empty((q, n)), np.empty(n)), self._scale(thetas)
        _integrate(self.sums, thetas.coef, thetas.precision, scale, work, out, noise)
        return out
