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

    values: np.ndarray  # (level, term, draw)
    root: np.ndarray  # (term, term, draw): the Cholesky factor of its covariance
    # A point prediction takes a new level as normal, with this mean and this root.
    typical: np.ndarray  # (term, draw)
    typical_root: np.ndarray

    @classmethod
    def of(
        cls, values: np.ndarray, covariance: np.ndarray, new_group: str, has_intercept: bool
    ) -> FactorDraws:
        """From a (draw, term, term) covariance, under that `Family.new_group`."""
        root, typical = (
            np.linalg.cholesky(covariance).transpose(1, 2, 0),
            np.zeros(values.shape[1:]),
        )
        if new_group != "fitted":
            return cls(values, root, typical, root * (new_group == "distribution"))
        # The levels' mean of exp(z.b), to two cumulants of the slopes under the intercepts' tilt.
        first, spread = int(has_intercept), np.zeros(root.shape)
        logs, slopes = values[:, 0] * first, values[:, first:]
        tilt, typical[0] = (
            special.softmax(logs, axis=0),
            special.logsumexp(logs, axis=0) - np.log(len(logs)),
        )
        typical[first:] = np.einsum("ls,las->as", tilt, slopes)
        gaps = slopes - typical[first:]
        sizes, axes = np.linalg.eigh(np.einsum("ls,las,lbs->sab", tilt, gaps, gaps))
        spread[first:, first:] = (axes * np.sqrt(sizes.clip(0))[:, None]).transpose(1, 2, 0)
        return cls(values, root, typical, spread)

    def stand_ins(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Values that stand for a new level in a point prediction, laid out as `values`."""
        if not self.typical_root.any():
            return self.typical[None]
        quantiles = special.ndtri((np.arange(count) + 0.5) / count)[:, None, None]
        noise = rng.permuted(quantiles * np.ones(self.typical.shape), axis=0)
        return self.typical + np.einsum("abs,lbs->las", self.typical_root, noise)


def add_factors(
    eta: np.ndarray,
    factors: list[FactorDraws],
    codes: np.ndarray,
    designs: list[np.ndarray],
    as_point: bool,
) -> None:
    """Add to a (row, stratum, draw) eta, given each factor's (row, term) design.

    New levels spread over the strata. If `as_point` they take the typical value instead, with what
    its spread adds to the mean under a log link.
    """
    (n_rows, n_strata, n_draws), has_new = eta.shape, (codes < 0).any()
    variance = np.zeros((n_rows, n_draws) if has_new else 0)
    for factor, own, z in zip(factors, codes, designs, strict=True):
        values, new = factor.values[own], own < 0
        if new.any():
            values[new] = factor.typical if as_point else 0.0
            root = factor.typical_root if as_point else factor.root
            variance[new] += np.sum(np.einsum("ia,abs->ibs", z[new], root) ** 2, axis=1)
        eta += np.einsum("ia,ias->is", z, values)[:, None]
    if has_new and as_point:
        eta += variance[:, None] / 2
    elif has_new:
        # Even over the strata and the draws, and unrelated to the main factor's strata.
        shifts = (np.arange(n_draws) * math.sqrt(3) + 0.25) % 1
        u = even_points(np.arange(n_strata)[:, None], shifts)
        eta += np.sqrt(variance)[:, None] * special.ndtri(u.clip(1e-9, 1 - 1e-9))


def number_strangers(codes: np.ndarray, labels: np.ndarray | None, n_seen: int) -> np.ndarray:
    """Codes that go on from `n_seen` for new labels. A row with no label is a group of its own."""
    codes, new = codes.copy(), np.flatnonzero(codes < 0)
    strangers = np.full(len(new), -1) if labels is None else factorize_labels(labels[new])[0]
    nameless = strangers < 0
    strangers[nameless] = strangers.max(initial=-1) + 1 + np.arange(nameless.sum())
    codes[new] = n_seen + strangers
    return codes
