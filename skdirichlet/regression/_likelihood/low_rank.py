"""The likelihood of a whole distribution G, as a quadratic in a few of its averages.

Many weakly informative groups fix three or four averages of G sharply, and leave the rest to the
prior. Let u be a group's marginal likelihood under G over that under a reference distribution, less
1. It is linear in G and small, so the log-likelihood, the sum of log(1 + u), is near sum(u) -
sum(u^2) / 2. The leading singular vectors turn that into linear.m - m.m / 2, where m is the mean
under G of a few features. One more atom then costs the same however many groups there are.

Under mixture effects, a group that is too well measured for the lattice is *held*: a move of G
keeps its effect as it is, and so needs no likelihood for it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from skdirichlet._core.parallel import one_blas_thread
from skdirichlet._numerics.compile import inlined
from skdirichlet.regression._likelihood.grid import (
    BUMP,
    Lattice,
    Patterns,
    find_patterns,
    is_affordable,
    tabulate_bumps,
)
from skdirichlet.regression._model.model import Model

N_FEATURES = 8
_MOST_INFORMATION = 12.0  # on the effect of any group that the lattice serves
# Or less, down to this, if that is still so many times the within-component precision. Holding such
# a group hardly slows G, and the lattice can be coarser.
_WORTH_HOLDING = 4.0
_N_BINS = 48  # of the held effects, which then are far narrower than a component
_FLAT = 1e3  # a feature so many times too small, with a linear term to match, adds no square
_WIDEST, _RESOLUTION = 0.5, 0.45  # the lattice's spacing: at most, and in sds of the sharpest group
_MARGIN = 12.0  # past the groups' mean eta
_FINER, _MOST_SD = 4, 8.0  # of the features' table
_N_ROUNDS = 100
_NUDGE = 1e-3


class Features(NamedTuple):
    """Their means under a normal distribution, whose sd and mean rise in steps of `spacing`."""

    table: np.ndarray  # (sd, mean, feature)
    first: float  # the lowest mean
    spacing: float


class Bins(NamedTuple):
    """A histogram, without its empty bins."""

    middles: np.ndarray
    counts: np.ndarray
    variance: float  # what the rounding adds (Sheppard 1898)


def bins_of(values: np.ndarray) -> Bins:
    if not len(values):
        return Bins(np.empty(0), np.empty(0), 0.0)
    lowest, width = values.min(), float(np.ptp(values)) / (_N_BINS - 1) + 1e-12
    counts = np.bincount(((values - lowest) / width + 0.5).astype(np.intp))
    (filled,) = counts.nonzero()
    return Bins(lowest + width * filled, 1.0 * counts[filled], width**2 / 12)


@dataclass(frozen=True)
class LowRank:
    patterns: Patterns  # of the groups that are not held; the others' is -1
    spacing: float  # of a lattice that resolves them
    spread: float  # how far a centre can move, roughly
    features: Features
    mean_row: np.ndarray  # the rows' mean offset, and their mean x
    origin: np.ndarray  # the coefficients and the family's parameters, on their free scale
    linears: np.ndarray  # there, and then the slope in each

    @cached_property
    def holds_some(self) -> bool:
        return bool(self.patterns.of_group.min() < 0)

    def level(self, coef: np.ndarray) -> float:
        return float(self.mean_row[0] + np.einsum("j,j", self.mean_row[1:], coef))

    def linear(self, coef: np.ndarray, free: np.ndarray) -> np.ndarray:
        gap = np.concatenate([coef, free]) - self.origin
        return self.linears[0] + np.einsum("j,jf->f", gap, self.linears[1:])


def draw_up(
    model: Model,
    information: np.ndarray,
    eta: np.ndarray,
    coef: np.ndarray,
    parameters: np.ndarray,
    within_sd: float,
) -> LowRank | None:
    """About these coefficients and parameters; None if no lattice will serve.

    Each group's `information` and each row's typical `eta` say where the lattice goes.
    `within_sd` is typical of the deviations, and 0 if there are none.
    """
    rows, typical = model.rows, np.add.reduceat(eta, model.rows.starts[:-1]) / model.sizes
    bound = np.clip(_WORTH_HOLDING / (within_sd**2 + 1e-300), _WORTH_HOLDING, _MOST_INFORMATION)
    patterns = find_patterns(rows)
    is_served = information[patterns.first] <= bound
    is_held = ~is_served[patterns.of_group]
    if is_held.all() or (is_held.any() and not within_sd) or not np.ptp(typical) < 4 * _MARGIN:
        return None
    of_group = np.where(is_held, -1, is_served.cumsum()[patterns.of_group] - 1)
    patterns = Patterns(
        of_group, patterns.first[is_served], patterns.counts[is_served], patterns.slots
    )
    spacing = min(_WIDEST, _RESOLUTION / math.sqrt(information[~is_held].max()))
    span = typical.min() - _MARGIN, typical.max() + _MARGIN
    if not is_affordable(patterns, span, spacing / 4):  # later lattices are longer
        return None

    def lattice_at(point: np.ndarray) -> Lattice:
        fixed = model.fixed_part(point[: len(coef)])
        likelihood = model.family.likelihood(model.family.from_free(point[len(coef) :]))
        return tabulate_bumps(rows, likelihood, fixed - fixed.mean(), patterns, span, spacing)

    origin = np.concatenate([coef, model.family.to_free(parameters)])
    lattice = lattice_at(origin)
    nodes = (lattice.first + np.arange(lattice.heights.shape[1])) * spacing
    guess = np.exp(-0.5 * ((nodes - typical.mean()) / (1 + typical.std())) ** 2)
    fixed = model.fixed_part(coef)
    levels = typical + fixed.mean() - np.add.reduceat(fixed, rows.starts[:-1]) / model.sizes
    bins = bins_of(levels[is_held])
    bells = np.exp(-0.5 * ((nodes - bins.middles[:, None]) / (BUMP * spacing)) ** 2) + 1e-300
    everyone = np.vstack([lattice.heights, bells]), np.append(patterns.counts, bins.counts)
    reference = _likeliest_masses(*everyone, guess + 1e-12)

    def gains(heights: np.ndarray) -> np.ndarray:
        return heights / np.einsum("pm,m->p", heights, reference)[:, None] - 1

    # A node counts by how much mass a likely distribution could give it.
    scale = 1 / np.sqrt(1 + np.einsum("p,pm->m", patterns.counts, gains(lattice.heights) ** 2))
    weighted = gains(lattice.heights) * scale * np.sqrt(patterns.counts)[:, None]
    if not np.isfinite(weighted).all():
        return None
    with one_blas_thread:  # threads would round differently
        squares, vectors = np.linalg.eigh(np.einsum("pm,pn->mn", weighted, weighted))
    roots = np.sqrt(np.maximum(squares[-N_FEATURES:], 1e-6))
    vectors = vectors[:, -N_FEATURES:]

    def linear_of(heights: np.ndarray) -> np.ndarray:
        linear = np.einsum("p,pm->m", patterns.counts, gains(heights)) * scale
        return np.einsum("m,mf->f", linear, vectors) / roots

    linears = [linear_of(lattice.heights)]
    for nudge in _NUDGE * np.eye(len(origin)):
        linears.append((linear_of(lattice_at(origin + nudge).heights) - linears[0]) / _NUDGE)
    values, slopes = vectors * roots / scale[:, None], np.array(linears)
    spread = math.sqrt(np.cov(nodes, aweights=reference, ddof=0))
    if is_held.any():  # the rest alone are then far from their best G, and pull in every direction
        slopes[:, 0], whole = 0.0, np.einsum("p,pm->m", patterns.counts, gains(lattice.heights))
        values[:, 0] = (whole - np.einsum("mf,f->m", values, slopes[0])) / _FLAT
        slopes[0, 0], spread = _FLAT, min(spread, within_sd)
    table = _blurred(values, spacing, _MOST_SD * (within_sd > 0))
    return LowRank(
        patterns,
        spacing,
        spread,
        Features(table, nodes[0], spacing / _FINER),
        np.append(rows.offset.mean(), rows.x.mean(axis=1)),
        origin,
        slopes,
    )


def _likeliest_masses(heights: np.ndarray, counts: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """Masses on the nodes, by some rounds of EM from a guess (Laird 1978)."""
    for _ in range(_N_ROUNDS):
        shares = counts / counts.sum() / np.einsum("pm,m->p", heights, mixing)
        mixing = mixing * np.einsum("p,pm->m", shares, heights)
    return mixing


def _blurred(values: np.ndarray, spacing: float, most_sd: float) -> np.ndarray:
    """`Features.table`, from the heights of their bumps. They stay level past the ends."""
    count, fine = len(values), spacing / _FINER
    padded = np.pad(values, [(0, fft.next_fast_len(2 * count) - count), (0, 0)], mode="edge")
    cycle = np.concatenate([padded, padded[::-1]])
    variances = (fine * np.arange(int(most_sd / fine) + 2)) ** 2 + (BUMP * spacing) ** 2
    waves = 2 * np.pi * fft.rfftfreq(len(cycle), spacing)
    spectra = np.exp(-0.5 * np.outer(variances, waves**2))[..., None] * fft.rfft(cycle, axis=0)
    table = fft.irfft(spectra, _FINER * len(cycle), axis=1)[:, : _FINER * count]
    return _FINER * np.ascontiguousarray(table)


@inlined
def look_up(features: Features, mean: float, sd: float, out: np.ndarray) -> None:
    """The features' means under one normal; then their slopes in its mean, and in its sd."""
    table, per_step = features.table, 1.0 / features.spacing
    across, up = (mean - features.first) * per_step, sd * per_step
    across = min(across, table.shape[1] - 1.001) if across > 0.0 else 0.0
    up = min(up, len(table) - 1.001) if up > 0.0 else 0.0
    j, i = np.uintp(across), np.uintp(up)
    across, up, right, above = across - j, up - i, j + np.uintp(1), i + np.uintp(1)
    for f in range(N_FEATURES):
        low_slope = table[i, right, f] - table[i, j, f]
        high_slope = table[above, right, f] - table[above, j, f]
        low = table[i, j, f] + across * low_slope
        rise = table[above, j, f] + across * high_slope - low
        out[0, f] = low + up * rise
        out[1, f] = (low_slope + up * (high_slope - low_slope)) * per_step
        out[2, f] = rise * per_step
