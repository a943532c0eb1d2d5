"""Integrate the additional factors out, by importance sampling inside each run.

Their effects a are drawn from a normal distribution: the approximate posterior given theta, with
the main effects integrated out as if they were normal. The main distribution then does its own
integral, given a. Under normal effects and a Gaussian family every draw has the same weight. For
other families each level is also bent to the skewness that the chains found.

The precision of a is block diagonal, since two levels meet only through a chain of shared rows or
groups. A block too large to hold keeps its diagonal alone, and the estimate is then rough.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from skdirichlet._numerics.compile import ZERO, lean_kernel
from skdirichlet._numerics.triangular import solve_lower
from skdirichlet.regression._evidence import integrated
from skdirichlet.regression._evidence.plan import Plan
from skdirichlet.regression._likelihood.deviations import Deviations, eliminate
from skdirichlet.regression._likelihood.quadratic import Working, is_exact, net_of_offset
from skdirichlet.regression._model.factors import by_factor, linked_sets, sum_of_levels
from skdirichlet.regression._model.parameters import Theta
from skdirichlet.regression._posterior.draws import Draws

_MOST_DENSE = 3500  # levels in a block
_GATHERED = 100  # small blocks are factored together, up to about this many levels
# About half of what would match the skewness: more spoils the directions that nested levels share.
_BEND, _MOST_BEND = 0.22, 0.3
_MEAN_OF_ROOT = 2.2157  # of sqrt(4 + z^2), for a standard normal z


class _Meetings(NamedTuple):
    """Group g meets the levels `levels[starts[g]:starts[g + 1]]`, in rising order."""

    starts: np.ndarray
    levels: np.ndarray
    sums: np.ndarray  # (meeting, term): z'W over the rows that they share


class _System(NamedTuple):
    """The normal density of a. Given the main effects' mean m, take `coupling m` from `linear`."""

    precision: np.ndarray  # flat: entry (i, j) is at rows[i] + j, if j is from firsts[i] to i
    rows: np.ndarray
    firsts: np.ndarray
    linear: np.ndarray
    coupling: np.ndarray  # (level, term)


@dataclass(frozen=True)
class FactorProposal:
    """A "level" is here one term of one level. They are put in `order`, block after block."""

    working: Working
    order: np.ndarray
    prior_places: np.ndarray  # the entries of the system's precision that the prior adds to
    prior_entries: np.ndarray  # and those of `Theta.other_precisions` that it adds
    diagonal: np.ndarray  # the one of those that is each level's own
    blocks: list[tuple[slice, slice, bool]]  # its levels, its entries, and whether it is dense
    system: _System  # of the rows alone, at zero coefficients and a scale of 1
    by_coef: np.ndarray  # (level, coefficient)
    meetings: _Meetings
    spread: np.ndarray  # the main effects' covariance, as the chains found it
    mean: np.ndarray  # of each level, over the chains
    sd: np.ndarray
    bend: np.ndarray

    @classmethod
    def build(cls, plan: Plan, working: Working, draws: Draws) -> FactorProposal:
        model, rows, (weight, response) = plan.model, plan.model.rows, working
        codes, groups = (
            [f.codes for f in model.factors],
            np.arange(model.n_groups).repeat(model.sizes),
        )
        by_level = linked_sets(codes + [groups] * bool(model.n_terms))[1]
        sets = np.concatenate(
            [np.tile(s, len(f.z)) for f, s in zip(model.factors, by_level, strict=False)]
        )
        order, count = np.argsort(sets, kind="stable"), len(sets)
        positions = by_factor(model.factors, np.argsort(order))
        at = np.vstack([each[:, f.codes] for f, each in zip(model.factors, positions, strict=True)])
        z, each_row = (
            np.vstack([f.z for f in model.factors]),
            np.tile(np.arange(len(weight)), len(at)),
        )
        design = sparse.csc_array((z.ravel(), (each_row, at.ravel())), (len(weight), count))
        weighted = design.multiply(weight[:, None]).T.tocsr()
        blocks, places, firsts = _lay_out(np.bincount(sets))
        gram = sparse.tril(weighted @ design, format="coo")
        kept, precision = gram.col >= firsts[gram.row], np.zeros(blocks[-1][1].stop)
        precision[places[gram.row[kept]] + gram.col[kept]] = gram.data[kept]
        coupling = np.ascontiguousarray(weighted @ rows.z.T)
        system = _System(precision, places, firsts, weighted @ (response - rows.offset), coupling)
        met, which = np.unique((groups * count + at).ravel(), return_inverse=True)
        sums = np.array([np.bincount(which, (z * (main * weight)).ravel()) for main in rows.z])
        starts = np.searchsorted(met, count * np.arange(model.n_groups + 1))
        meetings = _Meetings(starts, met % count, sums.reshape(-1, len(met)).T.copy())
        centred = draws.values - draws.values.mean(axis=2, keepdims=True)
        spread = np.einsum("sag,sbg->ab", centred, centred, dtype=float) / max(
            centred[:, :1].size, 1
        )
        levels = draws.others[:, order]
        mean, sd = levels.mean(axis=0, dtype=float), levels.std(axis=0, dtype=float) + 1e-30
        skewness = np.mean(((levels - mean) / sd) ** 3, axis=0)
        # Shrunk by its sampling variance, were a quarter of the draws independent.
        skewness *= max(1 - 24 / len(levels) / np.mean(skewness**2 + 1e-30), 0.0)
        bend = np.clip(_BEND * skewness, -_MOST_BEND, _MOST_BEND) * (not is_exact(model))
        by_coef = np.array([weighted @ x for x in rows.x]).reshape(-1, count).T
        return cls(
            working,
            order,
            *_prior_pattern(positions, places, firsts),
            blocks,
            system,
            by_coef,
            meetings,
            spread,
            mean,
            sd,
            bend,
        )

    def cost(self) -> float:
        """Of one draw, in the units of `budget`."""
        cubes = sum(
            (at.stop - at.start) ** 3 / 300 + 10_000 for at, _, dense in self.blocks if dense
        )
        pairs = np.sum(np.diff(self.meetings.starts) ** 2.0) / 4
        return 60_000 + cubes + pairs + len(self.system.precision) + 5 * len(self.working.weight)

    def log_likelihood(self, plan: Plan, theta: Theta, rng: np.random.Generator) -> float:
        """The log of an unbiased estimate of f(y | theta), without `Family.log_constant`."""
        model = plan.model
        mean, noise, log_proposal = self._draw(plan, theta, rng)
        # Where the prior holds a level closer than the chains found it, it is nearer normal too.
        sd = np.minimum(self.sd, theta.other_precisions[self.diagonal] ** -0.5)
        bend, root = self.bend * (sd / self.sd) ** 3, np.sqrt(4 + (noise / sd) ** 2)
        drawn = mean + noise + 2 * bend * sd * (root - _MEAN_OF_ROOT)
        log_proposal -= np.log1p(2 * bend * noise / sd / root).sum()
        effects = np.empty(len(drawn))
        effects[self.order], log_prior, first = drawn, 0.0, 0
        for values in by_factor(model.factors, effects):
            q, n_levels = values.shape
            precision = theta.other_precisions[first : (first := first + q * q)].reshape(q, q)
            log_prior += n_levels * np.linalg.slogdet(precision)[1] / 2
            log_prior -= np.vdot(precision, np.einsum("al,bl->ab", values, values)) / 2
        rows = model.rows._replace(offset=model.rows.offset + sum_of_levels(model.factors, effects))
        coef_linear = plan.quadratic.coef_linear - np.einsum("lj,l->j", self.by_coef, drawn)
        quadratic = net_of_offset(plan.quadratic, rows, self.working, coef_linear)
        given = replace(plan, model=replace(model, rows=rows), quadratic=quadratic)
        if not math.isfinite(log_prior - log_proposal):
            return math.nan
        return log_prior - log_proposal + integrated.log_likelihood(given, theta, rng)

    def _draw(
        self, plan: Plan, theta: Theta, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The proposal's mean, a draw about it, and its log density but for powers of 2 pi."""
        model, base = plan.model, self.system
        scale = model.family.likelihood(theta.parameters).scale
        system = base._replace(
            precision=scale * base.precision,
            linear=scale * (base.linear - np.einsum("lj,j->l", self.by_coef, theta.coef)),
            coupling=scale * base.coupling,
        )
        system.precision[self.prior_places] += theta.other_precisions[self.prior_entries]
        of_mean = None
        if model.n_terms:
            about_mean, of_mean = integrated.as_normal(plan, theta, self.spread)
            own, reduced, _ = eliminate(plan.quadratic, scale, about_mean)
            own.linear[:] -= np.einsum("gaj,j->ga", own.by_coef, theta.coef)
            _absorb_groups(own, self.meetings._replace(sums=scale * self.meetings.sums), system)
        if not all(dense for _, _, dense in self.blocks):
            of_mean = None
        columns = np.column_stack(
            [system.linear, system.coupling[:, : 0 if of_mean is None else None]]
        )
        roots = []
        log_density: Any = 0.0
        for levels, entries, dense in self.blocks:
            if dense:
                size = levels.stop - levels.start
                matrix = system.precision[entries].reshape(size, size).T
                root, failed = lapack.dpotrf(matrix, overwrite_a=True, clean=False)
                columns[levels] = lapack.dtrtrs(root, columns[levels], trans=1)[0]
                log_density += math.nan if failed else np.log(root.diagonal()).sum()
            else:
                root = np.sqrt(system.precision[entries])
                columns[levels, 0] = root * self.mean[levels]
                log_density += np.log(root).sum()
            roots.append(root)
        mean, coupling = columns[:, 0], columns[:, 1:]
        noise = rng.standard_normal(len(mean))
        if of_mean is not None:
            given_a = of_mean + reduced.information.sum(axis=0)
            covariance = np.linalg.inv(given_a - coupling.T @ coupling)
            linear = np.sum(reduced.linear - reduced.cross @ theta.coef, axis=0) - mean @ coupling
            mean = mean - coupling @ covariance @ linear
            values, vectors = np.linalg.eigh(covariance)
            noise -= coupling @ vectors @ (np.sqrt(values) * rng.standard_normal(len(values)))
            along = noise @ coupling
            log_density += along @ np.linalg.solve(given_a, along) / 2
            log_density -= (np.log(values).sum() + np.linalg.slogdet(given_a)[1]) / 2
        log_density -= noise @ noise / 2
        both = np.column_stack([mean, noise])
        for (levels, _, dense), root in zip(self.blocks, roots, strict=True):
            both[levels] = (
                lapack.dtrtrs(root, both[levels])[0] if dense else both[levels] / root[:, None]
            )
        return both[:, 0], both[:, 1], log_density


def _prior_pattern(
    positions: list[np.ndarray], places: np.ndarray, firsts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`prior_places`, `prior_entries` and `diagonal`, from the (term, level) positions."""
    pairs = [(i, j) for each in positions for i in each for j in each]
    kept = [(j <= i) & (j >= firsts[i]) for i, j in pairs]
    found = np.concatenate([(places[i] + j)[k] for (i, j), k in zip(pairs, kept, strict=True)])
    entries, diagonal = np.arange(len(pairs)).repeat([k.sum() for k in kept]), 0 * places
    for entry, (i, j) in enumerate(pairs):
        diagonal[i[i == j]] = entry
    return found, entries, diagonal


def _lay_out(sizes: np.ndarray) -> tuple[list[tuple[slice, slice, bool]], np.ndarray, np.ndarray]:
    """Blocks for linked sets of these sizes, and the `rows` and `firsts` of a `_System`."""
    ends = np.cumsum(sizes)
    last_or_large = (np.diff(ends // _GATHERED, append=-1) != 0) | (sizes > _GATHERED)
    blocks, rows, firsts, first, used = [], [], [], 0, 0
    for end in ends[last_or_large].tolist():
        size, levels = end - first, np.arange(first, end)
        dense = size <= _MOST_DENSE
        rows.append(used - first + (levels - first) * size * dense)
        firsts.append(np.full(size, first) if dense else levels)
        length = size * size if dense else size
        blocks.append((slice(first, end), slice(used, used + length), dense))
        first, used = end, used + length
    return blocks, np.concatenate(rows), np.concatenate(firsts)


@lean_kernel
def _absorb_groups(own: Deviations, meetings: _Meetings, system: _System) -> None:
    """Integrate each group's effect out of the system. It overwrites `meetings.sums`."""
    starts, levels, sums = meetings
    q = sums.shape[1]
    for g in range(len(starts) - 1):
        for at in range(starts[g], starts[g + 1]):
            i = levels[at]
            solve_lower(own.lower, g, sums[at], ZERO)
            lowest = starts[g] if system.firsts[i] <= levels[starts[g]] else at
            for a in range(q):
                value = sums[at, a]
                system.linear[i] -= value * own.linear[g, a]
                for b in range(q):
                    system.coupling[i, b] -= value * own.by_centre[g, a, b]
                for other in range(lowest, at + 1):
                    system.precision[system.rows[i] + levels[other]] -= value * sums[other, a]
