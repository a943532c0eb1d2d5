"""Normal effects under a normal outcome, which integrate out exactly.

Each group's rows are split into what its terms explain and the rest. Both parts then enter as sums
of squares and never as differences, so the effects may be any number of times the noise.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._numerics.vector_math import log
from skdirichlet.regression._likelihood.quadratic import summarise
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.parameters import Theta

_PIECE = 2**15  # numbers that stay in the cache
_RANK = 1e-13  # a smaller share of a group's information is rounding
_N_ROUNDS = 5  # of EM for a first guess, which Newton's method then takes over
_FINEST = 1e-4  # a group's standard error over the effects' sd, for single precision to resolve it


class Sums(NamedTuple):
    """Each group's regressions on its terms, with the groups last, where loops vectorise."""

    of_y: np.ndarray  # (term, group)
    of_x: np.ndarray  # (term, coefficient, group)
    information: np.ndarray
    counts: np.ndarray  # the groups whose determinant each stands for


def _sums_of(slopes: np.ndarray, information: np.ndarray, counts: np.ndarray) -> Sums:
    parts = slopes[..., -1], slopes[..., :-1], information, counts
    return Sums(*(np.moveaxis(part, 0, -1).copy() for part in parts))


def _pooled(slopes: np.ndarray, information: np.ndarray) -> Sums:
    """Fewer groups with the same integral.

    Groups with one design enter only through their number and the second moments of their
    regressions. The rows of a QR factor have those same moments.
    """
    n_groups = len(slopes)
    table, designs = slopes.reshape(n_groups, -1).copy(), information.reshape(n_groups, -1)
    order = np.lexsort(designs.T)
    edges = np.flatnonzero(np.diff(designs[order], axis=0, prepend=np.nan, append=np.nan).any(1))
    counts, width = np.ones(n_groups), table.shape[1]
    for at in np.flatnonzero(np.diff(edges) > width):
        alike = order[edges[at] : edges[at + 1]]
        table[alike[:width]] = _triangle(table[alike].T.copy())
        counts[alike[:width]], counts[alike[width:]] = len(alike) / width, 0.0
    kept = counts > 0
    return _sums_of(table.reshape(slopes.shape)[kept], information[kept], counts[kept])


def _triangle(rest: np.ndarray) -> np.ndarray:
    """R for these lines, which it overwrites, by modified Gram-Schmidt.

    Not by LAPACK, whose rounding can depend on its thread count.
    """
    out = np.zeros((len(rest), len(rest)))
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
    work: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    out: np.ndarray,
    noise: np.ndarray,
) -> None:
    """For each theta, the sum over groups of -r'u / 2 - log det L.

    A group has the information I, the least-squares estimate e, and the prior precision P. Then
    L L' = I + P, L r = I e and L u = P e. `lower` holds L with its diagonal inverted, `white` r and
    `other` u. Any (theta, term, group) `noise` is turned into draws of the effects, inverse(L')
    (r + noise). Sums grow in `line`, since a loop that reads and writes different parts of one
    array is not vectorised.
    """
    (q, n), (lower, white, other, estimate, line) = sums.of_y.shape, work
    for s in range(len(coef)):
        total, weight = 0.0, scale[s]
        for a in range(q):
            for g in range(n):
                line[g] = sums.of_y[a, g]
            for j in range(coef.shape[1]):
                factor = coef[s, j]
                for g in range(n):
                    line[g] -= factor * sums.of_x[a, j, g]
            for g in range(n):
                estimate[a, g] = line[g]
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
                line[g] = 0.0
            for b in range(q):
                for g in range(n):
                    line[g] += weight * sums.information[a, b, g] * estimate[b, g]
            for b in range(a):
                for g in range(n):
                    line[g] -= lower[a, b, g] * white[b, g]
            for g in range(n):
                white[a, g], line[g] = line[g] * lower[a, a, g], 0.0
            if len(noise):
                continue
            for b in range(q):
                prior = precision[s, a, b]
                for g in range(n):
                    line[g] += prior * estimate[b, g] - (
                        lower[a, b, g] * other[b, g] if b < a else 0.0
                    )
            for g in range(n):
                other[a, g] = value = line[g] * lower[a, a, g]
                total -= 0.5 * value * white[a, g]
        out[s] = total
        for a in range(q - 1 if len(noise) else -1, -1, -1):
            for g in range(n):
                line[g] = white[a, g] + noise[s, a, g]
            for b in range(a + 1, q):
                for g in range(n):
                    line[g] -= lower[b, a, g] * white[b, g]
            for g in range(n):
                white[a, g] = noise[s, a, g] = line[g] * lower[a, a, g]


def _least_square(model: Model) -> float:
    """What an inverse-gamma prior adds to the noise's sum of squares."""
    return model.family.noise()[0].scale[0, 0] if model.family.n_free else 0.0


def noise_precisions(model: Model, thetas: Theta) -> np.ndarray:
    variance = model.family.variance(thetas.parameters.T, 1.0)  # type: ignore[attr-defined]
    return np.ones(len(thetas.coef)) / variance


def single_normals(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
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
    within: np.ndarray  # R for x and then y, less what each group's terms explain
    sums: Sums
    pooled: Sums

    draws_coef = False

    @classmethod
    def build(cls, model: Model) -> ClosedForm:
        rows = model.rows
        quadratic = summarise(rows, rows.weight, rows.weight * rows.y)
        inverse = np.linalg.pinv(information := quadratic.information, _RANK, hermitian=True)
        slopes = inverse @ np.dstack([quadratic.cross, quadratic.linear])
        lines, root = np.vstack([rows.x, rows.y - rows.offset]), np.sqrt(rows.weight)
        for j, line in enumerate(lines):
            line[:] = root * (line - model.random_part(slopes[..., j].T))
        sums = _sums_of(slopes, information, np.ones(model.n_groups))
        return cls(model, _triangle(lines), sums, _pooled(slopes, information))

    @property
    def work(self) -> float:
        return self.sums.of_x.size / 8 + 2 * self.sums.information.size

    def first_guess(self) -> tuple[Theta, np.ndarray]:
        """A theta in reach of the posterior, by EM, and the coefficients' precision there."""
        model, prior, (of_y, of_x, information, _) = self.model, self.model.prior, self.sums
        freedom = model.rows.weight.sum() - model.n_groups * model.n_terms - model.n_coef
        noise = (self.within[-1, -1] ** 2 + _least_square(model)) / max(freedom, 1.0)
        parameters, precision = np.full(model.family.n_free, noise), np.eye(model.n_terms)
        scale, covariance = model.family.likelihood(parameters).scale, model.covariance_prior
        within, information = scale * self.within.T @ self.within, scale * information.T
        lines = np.concatenate([of_x, of_y[:, None]], axis=1).transpose(2, 0, 1)
        for _ in range(_N_ROUNDS):
            doubt = np.linalg.inv(information + precision)
            shrunk = doubt @ information @ lines
            gram = within + np.einsum("gai,gaj->ij", precision @ lines, shrunk)
            whole = gram[:-1, :-1] + prior.coef_precision
            coef = np.linalg.solve(whole, gram[:-1, -1] + prior.coef_precision @ prior.coef_mean)
            effects = shrunk[..., -1] - shrunk[..., :-1] @ coef
            scatter = covariance.scale + effects.T @ effects + doubt.sum(axis=0)
            precision = np.linalg.inv(
                scatter * covariance.linked / (model.n_groups + covariance.dfs[0])
            )
        return Theta(coef, precision, parameters), whole

    def integrate(self, thetas: Theta, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        residuals = self.within[:, -1] - np.einsum("ij,sj->si", self.within[:, :-1], thetas.coef)
        within = (
            -noise_precisions(self.model, thetas) * np.einsum("si,si->s", residuals, residuals) / 2
        )
        no_noise = np.empty((0, 0, 0), np.float32)
        return within + self._run(self.pooled, thetas, no_noise), no_noise

    def effects(
        self, thetas: Theta, picks: np.ndarray, drawn: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        noise = single_normals((len(picks), *self.sums.of_y.shape), rng)
        sharpest = noise_precisions(self.model, thetas)[picks] * self.sums.information[0, 0].max()
        if (thetas.precision[picks, 0, 0] < _FINEST**2 * sharpest).any():
            noise = noise.astype(float)
        picked = {
            name: getattr(thetas, name)[picks] for name in ("coef", "precision", "parameters")
        }
        self._run(self.sums, thetas._replace(**picked), noise)
        return noise

    def refitted(self, theta: Theta, n_draws: int, rng: np.random.Generator) -> ClosedForm:
        return self

    def finer(self) -> list[ClosedForm]:
        return [self]

    def _run(self, sums: Sums, thetas: Theta, noise: np.ndarray) -> np.ndarray:
        (q, n), out = sums.of_y.shape, np.empty(len(thetas.coef))
        work, scale = (
            (
                np.empty((q, q, n)),
                np.empty((q, n)),
                np.empty((q, n)),
                np.empty((q, n)),
                np.empty(n),
            ),
            noise_precisions(self.model, thetas),
        )
        _integrate(sums, thetas.coef, thetas.precision, scale, work, out, noise)
        return out
