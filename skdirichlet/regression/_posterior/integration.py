"""Integrating a new group's effects out of its rows' likelihood, at each posterior draw.

At a draw, a new group's effect has a mixture of normals as its prior (`Prior`), and the new levels
of other factors in its rows have normal ones. A quadratic approximation of the log-likelihood is
integrated against those in closed form. Its posterior is then the proposal of an importance
sampler, which corrects the integral and draws the effects. Where the log-likelihood is quadratic
there is nothing to correct.

Effects are whitened here: an effect is its factor's root times v. The main factor's come first.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from skdirichlet.regression._posterior.population import Population
from skdirichlet.regression._posterior.urn_population import UrnPopulation

_N_PROPOSALS = 16  # a draw. Stratified, they give a log-likelihood to a few hundredths
_N_SCALES = 48  # normals in a Student's t: the trapezoid rule on their log is then all but exact
_STEP = 0.01  # in eta, for derivatives: coarse, since the sampler corrects what they miss
_MOST_STEPS, _MOST_HALVINGS = 100, 40  # of Newton's method, which takes a handful of each
_NEAR = 0.1  # a Newton decrement: the mode is then within a third of a standard deviation


class Prior(NamedTuple):
    """(draw, component) weights and variances, and (draw, component, term) means."""

    weights: np.ndarray
    variances: np.ndarray
    means: np.ndarray

    def at(self, draws: slice) -> Prior:
        return Prior(*(each[draws] for each in self))


class Integral(NamedTuple):
    """At each draw."""

    log_likelihood: np.ndarray
    values: np.ndarray  # (draw, effect): one draw from their posterior, whitened
    component: np.ndarray  # of the prior, that it came from


class NewGroupPrior:
    """The predictive distribution of a new group's effect, given the fitted groups'."""

    def __init__(self, population: Population, is_student: bool) -> None:
        self._population, (_, n_terms, n_draws) = population, population.values.shape
        weights = variances = np.ones(1)
        if is_student:
            shape = population.df / 2
            low, high = special.gammaincinv(shape, [1e-10, 1 - 1e-10]).clip(1e-30) / shape
            precisions = np.geomspace(low, high, _N_SCALES)
            weights, variances = (
                special.softmax(shape * (np.log(precisions) - precisions)),
                1 / precisions,
            )
        self._base = Prior(
            np.tile(weights, (n_draws, 1)),
            np.tile(variances, (n_draws, 1)),
            np.zeros((n_draws, len(weights), n_terms)),
        )
        if isinstance(population, UrnPopulation) and (labels := population.labels) is not None:
            # A component for each cluster, and then one for a new cluster.
            width, root = int(labels.max()) + 1, population.root
            self._sizes = np.array([np.bincount(own, minlength=width) for own in labels])
            atoms = np.zeros((n_draws, width + 1, n_terms))
            atoms[np.arange(n_draws)[:, None], labels] = population.atoms(slice(None)).transpose(
                2, 0, 1
            )
            within = (
                np.array([population.within_root(s)[0, 0] for s in range(n_draws)]) / root[:, 0, 0]
            )
            variances = within[:, None] ** 2 + (np.arange(width + 1) == width)
            self._base = Prior(weights, variances, np.linalg.solve(root, atoms.mT).mT)

    def without(self, group: int | None = None) -> Prior:
        """By the Pólya urn, with that fitted group taken out of it."""
        population = self._population
        if population.labels is None:
            return self._base
        sizes = self._sizes.astype(float)
        if group is not None:
            sizes[np.arange(len(sizes)), population.labels[:, group]] -= 1
        fresh = population.concentration + population.discount * np.count_nonzero(sizes, axis=1)
        weights = np.column_stack([(sizes - population.discount).clip(0), fresh])
        return self._base._replace(weights=weights / weights.sum(axis=1, keepdims=True))


def no_main_effect(n_draws: int) -> Prior:
    """The prior when all the effects are standard normal."""
    return Prior(np.ones((n_draws, 1)), np.ones((n_draws, 1)), np.zeros((n_draws, 1, 0)))


def integrate(
    likelihood: Callable[[np.ndarray], np.ndarray],
    eta: np.ndarray,
    z: np.ndarray,
    root: np.ndarray,
    prior: Prior,
    rng: np.random.Generator,
) -> Integral:
    """Integrate over v, where the rows' (row, draw) predictor is `eta` + `z` `root` v.

    `likelihood` gives each row's weighted log-likelihood. `root` is (draw, effect, effect).
    """
    n_draws, n_effects, _ = root.shape
    if n_effects == 0:
        return Integral(likelihood(eta).sum(axis=0), np.empty((n_draws, 0)), np.zeros(n_draws, int))
    spreads = np.ones((n_draws, n_effects))
    second = prior.variances[..., None] + prior.means**2
    spreads[:, : prior.means.shape[2]] = np.einsum("sk,ska->sa", prior.weights, second).clip(
        0.1, 10
    )

    def moved(v: np.ndarray) -> np.ndarray:
        return z @ np.einsum("sab,sb->as", root, v)

    v = np.zeros((n_draws, n_effects))
    for _ in range(_MOST_STEPS):
        centre, (value, slope, curvature) = v, _expand(likelihood, eta + moved(v), z, root)
        gradient = slope - v / spreads
        step = np.linalg.solve(
            curvature + np.eye(n_effects) / spreads[:, None], gradient[..., None]
        )[..., 0]
        if np.einsum("sa,sa->s", gradient, step).max() < _NEAR:
            break
        v = v + step * _damping(likelihood, value, eta + moved(v), moved(step), v, step, spreads)

    def correction(v: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """The log-likelihood, less its quadratic approximation."""
        gap = v - centre
        bend = np.einsum("sab,sb->sa", curvature, gap) / 2
        return likelihood(eta + moved(v)).sum(axis=0) - value - np.sum((slope - bend) * gap, axis=1)

    total, propose = _closed_form(value, slope, curvature, centre, prior, rng, 1)
    first, component = propose(0)
    if np.abs(correction(first, curvature)).max() < 1e-5 * max(1.0, 1e-3 * np.abs(value).max()):
        return Integral(total, first, component)
    # The likelihood's tails are heavier than a quadratic's, so the proposal is widened.
    curvature = curvature / (1 + n_effects**-0.5)
    total, propose = _closed_form(value, slope, curvature, centre, prior, rng, _N_PROPOSALS)
    values, components = map(np.array, zip(*map(propose, range(_N_PROPOSALS)), strict=True))
    logs = np.array([correction(each, curvature) for each in values])
    return average_proposals(Integral(total + logs, values, components), rng)


def average_proposals(proposals: Integral, rng: np.random.Generator) -> Integral:
    """Average importance samples, which run along a first axis, and resample one at each draw."""
    logs = proposals.log_likelihood
    picks = np.argmax(logs + rng.gumbel(size=logs.shape), axis=0), np.arange(logs.shape[1])
    mean = np.logaddexp.reduce(logs) - np.log(len(logs))
    return Integral(mean, proposals.values[picks], proposals.component[picks])


def _expand(
    likelihood: Callable[[np.ndarray], np.ndarray], eta: np.ndarray, z: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log-likelihood at each draw, its gradient in v, and its curvature, kept positive."""
    here, ahead, behind = (likelihood(eta + h) for h in (0.0, _STEP, -_STEP))
    scores, weights = (ahead - behind) / (2 * _STEP), (2 * here - ahead - behind).clip(0) / _STEP**2
    curvature = root.mT @ ((weights.T[:, None] * z.T) @ z) @ root
    return here.sum(axis=0), np.einsum("sa,sab->sb", scores.T @ z, root), curvature


def _damping(
    likelihood: Callable[[np.ndarray], np.ndarray],
    value: np.ndarray,
    eta: np.ndarray,
    change: np.ndarray,
    v: np.ndarray,
    step: np.ndarray,
    spreads: np.ndarray,
) -> np.ndarray:
    """(draw, 1): the share of a Newton step to take. It is halved until it loses nothing."""
    share, floor = np.ones((len(v), 1)), value - np.sum(v**2 / spreads, axis=1) / 2 - _NEAR / 100
    for _ in range(_MOST_HALVINGS):
        with np.errstate(over="ignore", invalid="ignore"):
            height = likelihood(eta + share.T * change).sum(axis=0)
        worse = ~(height - np.sum((v + share * step) ** 2 / spreads, axis=1) / 2 >= floor)
        if not worse.any():
            break
        share[worse] /= 2
    return share


def _closed_form(
    value: np.ndarray,
    slope: np.ndarray,
    curvature: np.ndarray,
    centre: np.ndarray,
    prior: Prior,
    rng: np.random.Generator,
    count: int,
) -> tuple[np.ndarray, Callable[[int], tuple[np.ndarray, np.ndarray]]]:
    """The log integral of a quadratic about `centre`, and `count` stratified draws given it.

    The standard normal effects are integrated out first. On the axes of what curvature is left, the
    main factor's terms are then independent within each component.
    """
    (n_draws, n_effects), m, every = centre.shape, prior.means.shape[2], np.arange(len(centre))
    precision = curvature[:, m:, m:] + np.eye(n_effects - m)
    inverse_root = np.linalg.inv(np.linalg.cholesky(precision))
    linear = inverse_root @ (slope - centre)[:, m:, None]
    across = inverse_root @ curvature[:, m:, :m]
    value = value + (np.sum(linear**2, axis=(1, 2)) - np.sum(centre[:, m:] ** 2, axis=1)) / 2
    value += np.log(np.einsum("saa->sa", inverse_root)).sum(axis=1)
    sizes, axes = np.linalg.eigh(curvature[:, :m, :m] - across.mT @ across)
    sizes, tilt = sizes.clip(0)[:, None], (slope[:, None, :m] - linear.mT @ across) @ axes
    means, variances = (prior.means - centre[:, None, :m]) @ axes, prior.variances[..., None]
    rest, shrunk = tilt - sizes * means, variances / (1 + variances * sizes)
    logs = (tilt + rest) * means + shrunk * rest**2 - np.log1p(variances * sizes)
    with np.errstate(divide="ignore"):
        logs = logs.sum(axis=2) / 2 + np.log(prior.weights)
    total = np.logaddexp.reduce(logs, axis=1)
    ends = np.exp(logs - total[:, None]).cumsum(axis=1)
    strata = rng.permuted(np.tile(np.arange(count), (n_draws, 1 + n_effects, 1)), axis=2)
    quantiles = ((strata + rng.random(strata.shape)) / count).clip(1e-12, 1 - 1e-12)

    def propose(k: int) -> tuple[np.ndarray, np.ndarray]:
        component = np.sum(ends < quantiles[:, :1, k] * ends[:, -1:], axis=1)
        noise, at = special.ndtri(quantiles[:, 1:, k]), (every, component)
        main = axes @ ((means + shrunk * rest)[at] + np.sqrt(shrunk[at]) * noise[:, :m])[..., None]
        others = inverse_root.mT @ (linear - across @ main + noise[:, m:, None])
        return centre + np.concatenate([main, others], axis=1)[..., 0], component

    return value + total, propose
