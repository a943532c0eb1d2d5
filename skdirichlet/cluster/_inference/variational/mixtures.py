"""The clusters' own distributions, many at a time, given each one's sums by cell."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from skdirichlet._core.urn import log_gamma_density
from skdirichlet.cluster._model.components import normal
from skdirichlet.cluster._model.components.discrete import log_dirichlet_multinomial
from skdirichlet.cluster._model.records import CATEGORY, POISSON, Base
from skdirichlet.priors import Gamma

_LIGHTEST = 0.05  # rows; a lighter component is on its way to none, and only costs the bound
_TRIAL_STEPS = 20  # enough for a good split to pass the fit that it started from
GAIN = 0.05  # in the bound: less may be no more than a few further steps would give
_FAR = 3.0  # sds, beyond which a component's rows may be a bump of their own
_N_NODES = 32  # of a grid on one parameter


class Update(NamedTuple):
    """By cluster, after one update."""

    labels: np.ndarray  # (cluster, component, cell): the chances
    sums: np.ndarray  # (cluster, component, statistic)
    coefficients: np.ndarray  # (cluster, cell, statistic): a row's expected log density
    penalty: np.ndarray  # the divergence of its weights and atoms from their prior
    log_left: np.ndarray  # the expected log of the stick that is left


def on_a_grid(
    log_density: Callable[[np.ndarray], np.ndarray], low: float, high: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Nodes that hold a density's mass, their chances, and the log of its integral."""
    while True:
        nodes = np.linspace(low, high, _N_NODES)
        logs, step = log_density(nodes), nodes[1] - nodes[0]
        held = nodes[logs > logs.max() - 15]
        if len(held) > _N_NODES / 3 or step < 1e-6:
            weights = np.exp(logs - logs.max())
            return nodes, weights / weights.sum(), float(logs.max() + np.log(weights.sum() * step))
        low, high = held[0] - step, held[-1] + step


def _normal_posterior(base: Base, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The expected natural parameters of each component, and the log marginal of its sums."""
    d, n, total = base.d, sums[..., 0], sums[..., 1 : 1 + base.d]
    mean, df = total / (base.kappa + n)[..., None], base.df + n
    scale = (
        np.eye(d)
        + sums[..., 1 + d :].reshape(*n.shape, d, d)
        - total[..., None] * mean[..., None, :]
    )
    if d == 1:
        scale = np.maximum(scale, 1.0)
        inverse, log_det = 1 / scale, np.log(scale[..., 0, 0])
    else:
        inverse, log_det = np.linalg.inv(scale), np.linalg.slogdet(scale)[1]
    precision = df[..., None, None] * inverse
    linear = (precision * mean[..., None, :]).sum(axis=-1)
    level = special.digamma((df[..., None] - np.arange(d)) / 2).sum(axis=-1) - log_det
    level -= d * math.log(math.pi) + d / (base.kappa + n) + (linear * mean).sum(axis=-1)
    natural = np.concatenate(
        [level[..., None] / 2, linear, -precision.reshape(*n.shape, -1) / 2], -1
    )
    return natural, normal.constants(d, base.kappa, base.df, n) - df / 2 * log_det


def _poisson_posterior(base: Base, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shape, rate, natural = base.df + sums[..., 1], base.kappa + sums[..., 2], np.zeros(sums.shape)
    natural[..., 1], natural[..., 2] = special.digamma(shape) - np.log(rate), -shape / rate
    prior = base.df * math.log(base.kappa) - math.lgamma(base.df)
    return natural, prior + special.gammaln(shape) - shape * np.log(rate)


def update_mixtures(
    base: Base, labels: np.ndarray, totals: np.ndarray, within: tuple[float, float], n_steps: int
) -> Update:
    """Coordinate ascent on stick-breaking weights, atoms and labels. The heaviest come first.

    `within` is the concentration's expected value and expected log.
    """
    posterior = _poisson_posterior if base.family == POISSON else _normal_posterior
    means, batch = totals / (totals[..., :1] + 1e-300), np.arange(len(labels))[:, None]
    for _ in range(n_steps):
        sums = labels @ totals
        sums = sums[batch, np.argsort(-sums[..., 0], axis=1, kind="stable")]
        is_live = sums[..., 0] > _LIGHTEST
        is_live[:, 0] = True
        width = is_live.sum(axis=1).max()
        is_live, sums = is_live[:, :width], (sums * is_live[..., None])[:, :width]
        (natural, log_marginal), n = posterior(base, sums), sums[..., 0]
        later = (
            within[0]
            + n.sum(axis=1, keepdims=True)
            - n.cumsum(axis=1).clip(None, n.sum(axis=1, keepdims=True))
        )
        whole = special.digamma(1 + n + later)
        log_left = (special.digamma(later) - whole) * is_live
        natural[..., 0] += special.digamma(1 + n) - whole + log_left.cumsum(axis=1) - log_left
        logs = natural @ means.mT - 1e30 * ~is_live[..., None]
        peak = logs.max(axis=1, keepdims=True)
        labels = np.exp(logs - peak)
        total = labels.sum(axis=1, keepdims=True)
        labels /= total
    log_marginal += special.betaln(1 + n, later) + within[1]
    penalty = (((natural * sums).sum(axis=2) - log_marginal) * is_live).sum(axis=1)
    coefficients = labels.mT @ natural
    # The labels' entropy is the same for every row of a cell.
    coefficients[..., 0] += (peak + np.log(total))[:, 0] - (coefficients * means).sum(axis=2)
    return Update(labels, sums, coefficients, penalty, log_left.sum(axis=1))


def update_chances(
    totals: np.ndarray, prior: Gamma | float
) -> tuple[Update, np.ndarray, np.ndarray]:
    """The same for categories, with the nodes and chances of their concentration."""
    counts = totals[..., 0]
    nodes, weights = np.array([prior]), np.ones(1)
    if isinstance(prior, Gamma):
        centre = math.log(prior.shape / prior.rate)
        logs, weights, log_marginal = on_a_grid(
            lambda x: log_dirichlet_multinomial(counts, np.exp(x)) + log_gamma_density(x, prior),
            centre - 15,
            centre + 8,
        )
        nodes = np.exp(logs)
    else:
        log_marginal = log_dirichlet_multinomial(counts, nodes)[0]
    shapes = counts + nodes[:, None, None] / counts.shape[1]
    logs = np.tensordot(
        weights, special.digamma(shapes) - special.digamma(shapes.sum(axis=2, keepdims=True)), 1
    )
    penalty = (logs * counts).sum(axis=1) - log_marginal / len(counts)
    labels = np.ones((len(counts), 1, counts.shape[1]))
    return Update(labels, counts, logs[..., None], penalty, 0 * penalty), nodes, weights


def _trials(labels: np.ndarray, counts: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """One mixture's labels as they are, without each component, and with each one cut in two."""
    labels = np.vstack([labels[labels @ counts > _LIGHTEST], np.zeros(labels.shape[1])])
    trials = [labels]
    for component, weights in enumerate(labels[:-1] * counts):
        if len(labels) > 2:
            rest = labels + 1e-30 * (np.arange(len(labels)) < len(labels) - 1)[:, None]
            rest[component] = 0.0
            trials.append(rest / rest.sum(axis=0))
        gaps = positions - weights @ positions / weights.sum()
        variances, axes = np.linalg.eigh((gaps.T * weights) @ gaps / weights.sum())
        z = gaps @ axes[:, -1] / math.sqrt(max(variances[-1], 1e-300))
        for part in (z > 0, np.abs(z) > 1, z > _FAR, z < -_FAR):
            if _LIGHTEST < weights @ part < weights.sum() - _LIGHTEST:
                trials.append(labels.copy())
                trials[-1][[component, -1]] = labels[component] * [~part, part]
    return np.array(trials)


def improve_mixture(
    base: Base,
    labels: np.ndarray,
    totals: np.ndarray,
    positions: np.ndarray,
    within: tuple[float, float],
) -> np.ndarray:
    """One cluster's labels, after components are added and removed while the bound rises."""
    best = -np.inf
    while base.family != CATEGORY:
        trials = _trials(labels, totals[:, 0], positions)
        found = update_mixtures(base, trials, totals[None], within, _TRIAL_STEPS)
        bounds = (found.coefficients * totals).sum(axis=(1, 2)) - found.penalty
        if not bounds.max() > max(bounds[0], best) + GAIN:
            return found.labels[0]
        labels, best = found.labels[bounds.argmax()], bounds.max()
    return labels
