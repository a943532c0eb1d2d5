"""The effective sample size and R-hat of (chain, draw) arrays (Vehtari and others 2021)."""

from __future__ import annotations

import functools

import numpy as np
from scipy import fft, special


def ess_and_r_hat(values: np.ndarray) -> tuple[float, float]:
    """Split and rank-normalised. NaN if the values never move, or with under 8 draws a chain."""
    if values.shape[1] < 8 or not np.ptp(values) > 0:
        return np.nan, np.nan
    halves = _split(values)
    scores = _normal_scores(halves)
    ess = effective_size(scores)
    if len(values) == 1:  # a lone chain's halves stand for two chains
        halves = _split(values[0, : halves.size].reshape(2, -1))
        scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves)))
    return ess, float(np.fmax(_r_hat(scores), _r_hat(folded)))


def effective_size(values: np.ndarray) -> float:
    """Of the values as they are, by the initial monotone sequence (Geyer 1992)."""
    n_chains, n = values.shape
    means, length = values.mean(axis=1), fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(values - means[:, None], length)
    covariance = fft.irfft(np.mean(spectrum.real**2 + spectrum.imag**2, axis=0), length)[:n] / n
    variance = covariance[0] + (means.var(ddof=1) if n_chains > 1 else 0.0)
    if not variance > 0:
        return float(values.size)
    correlation = 1 - (covariance[0] * n / (n - 1) - covariance) / variance
    correlation[0] = 1.0
    pairs = correlation[: 2 * ((n - 3) // 2 + 1)].reshape(-1, 2).sum(axis=1)
    last = int(np.argmax(np.append(pairs[:-1] <= 0, True)))
    rest = correlation[2 * last] if pairs[last] >= 0 else max(correlation[2 * last], 0.0)
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + rest
    return float(values.size / max(time, 1 / np.log10(values.size)))


def _split(values: np.ndarray) -> np.ndarray:
    half = values.shape[1] // 2
    return np.vstack([values[:, :half], values[:, -half:]])


@functools.lru_cache(maxsize=2)
def _scores_by_half_rank(count: int) -> np.ndarray:
    return special.ndtri((np.arange(2 * count) / 2 + 5 / 8) / (count + 1 / 4))


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Ties share the mean of their ranks."""
    flat = values.ravel()
    order, scores = np.argsort(flat), np.empty(flat.size)
    ranked = flat[order]
    edges = np.concatenate([[0], np.flatnonzero(ranked[1:] != ranked[:-1]) + 1, [flat.size]])
    by_tie = _scores_by_half_rank(flat.size)[edges[:-1] + edges[1:] - 1]
    scores[order] = by_tie.repeat(edges[1:] - edges[:-1])
    return scores.reshape(values.shape)


def _r_hat(values: np.ndarray) -> float:
    n, within = values.shape[1], values.var(axis=1, ddof=1).mean()
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt((n - 1) / n + values.mean(axis=1).var(ddof=1) / within)
