"""What the additional grouping factors add to a prediction. Each is seen or unseen on its own."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from skdirichlet._numerics.even_points import even_points
from skdirichlet._table import factorize_labels


class FactorDraws(NamedTuple):
    """One factor at the kept draws, in the model's units."""

    values: np.ndarray  # (level, draw)
    sd: np.ndarray
    typical: (
        np.ndarray
    )  # what a point prediction takes for a new level, if not its whole distribution


def add_factors(
    eta: np.ndarray, factors: list[FactorDraws], codes: np.ndarray, as_point: bool
) -> None:
    """Add to a (row, stratum, draw) eta. New levels spread over the strata, unless `as_point`."""
    _, n_strata, n_draws = eta.shape
    for factor, own in zip(factors, codes, strict=True):
        new = factor.typical if as_point else 0.0
        eta += np.where(own[:, None] >= 0, factor.values[own], new)[:, None]
    if not as_point and (codes < 0).any():
        variance = np.einsum("fi,fs->is", codes < 0, np.array([f.sd for f in factors]) ** 2)
        # Even over the strata and the draws, and unrelated to the main factor's strata.
        u = even_points(
            np.arange(n_strata)[:, None], (np.arange(n_draws) * math.sqrt(3) + 0.25) % 1
        )
        eta += np.sqrt(variance)[:, None] * special.ndtri(u.clip(1e-9, 1 - 1e-9))


def number_strangers(codes: np.ndarray, labels: np.ndarray | None, n_seen: int) -> np.ndarray:
    """Codes that go on from `n_seen` for new labels. A row with no label is a group of its own."""
    codes, new = codes.copy(), np.flatnonzero(codes < 0)
    strangers = np.full(len(new), -1) if labels is None else factorize_labels(labels[new])[0]
    nameless = strangers < 0
    strangers[nameless] = strangers.max(initial=-1) + 1 + np.arange(nameless.sum())
    codes[new] = n_seen + strangers
    return codes
