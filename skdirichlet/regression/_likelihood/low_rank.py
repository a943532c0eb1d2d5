"""The likelihood of a whole distribution G, as a quadratic in a few of its averages.

Many weakly informative groups fix three or four averages of G sharply, and leave the rest to the
prior. Let u be a group's marginal likelihood under G over that under a reference distribution, less
1. It is linear in G and small, so the log-likelihood, the sum of log(1 + u), is near sum(u) -
sum(u^2) / 2. The leading singular vectors turn that into linear.m - m.m / 2, where m is the mean
under G of a few features. One more atom then costs the same however many groups there are.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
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
_MOST_INFORMATION = 12.0  # on any group's effect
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


@dataclass(frozen=True)
class LowRank:
    patterns: Patterns
    spacing: float  # of a lattice that resolves every group
    spread: float  # the sd of the reference distribution
    features: Features
    mean_row: np.ndarray  # the rows' mean offset, and their mean x
    origin: np.ndarray  # the coefficients and the family's parameters, on their free scale
    linears: np.ndarray  # there, and then the slope in each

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
    has_deviations: bool,
) -> LowRank | None:
    """About these coefficients and parameters; None if some group is too well measured.

    Each group's `information` and each row's typical `eta` say where the lattice goes.
    """
    rows, typical = model.rows, np.add.reduceat(eta, model.rows.starts[:-1]) / model.sizes
    if not (information.max() <= _MOST_INFORMATION and np.ptp(typical) < 4 * _MARGIN):
        return None
    spacing = min(_WIDEST, _RESOLUTION / math.sqrt(information.max()))
    patterns, span = find_patterns(rows), (typical.min() - _MARGIN, typical.max() + _MARGIN)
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
    reference = _likeliest_masses(lattice.heights, patterns.counts, guess + 1e-12)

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
    table = _blurred(vectors * roots / scale[:, None], spacing, _MOST_SD * has_deviations)
    return LowRank(
        patterns,
        spacing,
        math.sqrt(np.cov(nodes, aweights=reference, ddof=0)),
        Features(table, nodes[0], spacing / _FINER),
        np.append(rows.offset.mean(), rows.x.mean(axis=1)),
        origin,
        np.array(linears),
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
