"""Effects that are not normal, as finite mixtures of normal distributions.

Each group comes as a likelihood of its effect, so nothing here reads a row. Student
effects are a fixed mixture of scales. Dirichlet and mixture effects have a few components whose
centres are learned by coordinate ascent on the bound (Blei and Jordan 2006), with each group's
within-component deviation integrated out.

Arrays run (term, [term,] component, group), with an axis of length 1 where nothing varies.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from skdirichlet._numerics.quadrature import gamma_nodes
from skdirichlet.regression._inference.variational.arithmetic import (
    Anderson,
    apply,
    clip_eigenvalues,
    invert,
    stencil,
    times,
)
from skdirichlet.regression._inference.variational.groups import Groups, Reduced, reduce_quadratics
from skdirichlet.regression._inference.variational.joint import EffectPrior, Shared
from skdirichlet.regression._inference.variational.optimise import newton_step
from skdirichlet.regression._inference.variational.partitions import log_stick_bound
from skdirichlet.regression._inference.variational.tables import normalise
from skdirichlet.regression._model.covariance import CovariancePrior
from skdirichlet.regression._model.effects import Effects

_MOST_STEPS = 100
_LONGEST_LEAP = 2.0  # of an extrapolation, in any entry of the state: past it nothing is linear
_GAIN = 0.03  # in the bound: two steps that gain less end the ascent
_PATIENCE = 5  # pairs of steps, at the present gain, in which a rival must be caught
# A stand-in's least and greatest covariance, over that of normal effects; and the steps to find it,
# which may be few since it only shapes the steps and the coefficients' sds.
_STAND_INS, _MOST_MATCHES = (1e-6, 4.0), 8
_FEWEST_MEMBERS = 0.5  # expected; a component with fewer is dropped
# Nodes for a student effect's weight, and their reach: its density is then right to four digits.
_SCALES = 12, 16.0, 7.0


class Components(NamedTuple):
    """The approximate posterior of the effects' distribution, and of each group's component."""

    free: np.ndarray  # the covariance's entries, and then the smoothness's if it is learned
    centres: np.ndarray  # (term, component)
    spreads: np.ndarray  # (term, term, component): the centres' posterior covariances
    counts: np.ndarray  # expected members
    chances: np.ndarray  # (component, group)
    reduced: Reduced
    within: np.ndarray  # (term, term, component, 1): the deviations' covariance


@dataclass(frozen=True)
class Mixing:
    """The prior of the components."""

    effects: Effects
    covariance: CovariancePrior

    @property
    def scales(self) -> np.ndarray:
        """Each component's covariance over that of the deviations; one number if they share it."""
        if self.effects.urn:
            return np.ones(1)
        return 1 / gamma_nodes(self.effects.df / 2, self.effects.df / 2, *_SCALES)[0]

    def log_weights(self, counts: np.ndarray) -> np.ndarray:
        """Of the components, up to a constant if they are learned."""
        if self.effects.urn:
            return special.digamma(counts + 1 - self.effects.urn.discount)
        return gamma_nodes(self.effects.df / 2, self.effects.df / 2, *_SCALES)[1]

    @cached_property
    def stretch(self) -> np.ndarray:
        """What a covariance's free entries gain when it is multiplied by e."""
        identity = np.eye(self.covariance.size)
        return self.covariance.pack(math.e * identity) - self.covariance.pack(identity)

    def unpack(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For each row: the root of D, the deviations' and the centres' shares, the log prior.

        With a learned smoothness the entries are the deviations' own, which the data hold best.
        """
        effects = self.effects
        if (shapes := effects.shapes) is None:
            root, log_prior = self.covariance.unpack(free)
            odds = np.full(len(free), effects.fixed_log_odds if effects.urn else np.inf)
            return root, special.expit(odds), special.expit(-odds), log_prior
        logs = special.log_expit(free[:, -1:] * [1, -1])
        root, log_prior = self.covariance.unpack(free[:, :-1] - logs[:, :1] * self.stretch)
        within, between = np.exp(logs.T)
        return root, within, between, log_prior + logs @ shapes - special.betaln(*shapes)

    def within_root(self, root: np.ndarray) -> np.ndarray:
        """A root of the deviations' covariance, for each component."""
        return (root[..., None] * np.sqrt(self.scales))[..., None]


def log_normal_scatter(
    roots: np.ndarray, share: np.ndarray, count: int, scatter: np.ndarray
) -> np.ndarray:
    """The log density of `count` vectors with this scatter, at covariances share * root root'."""
    size = len(scatter)
    inverse = 1 / roots if size == 1 else np.linalg.inv(roots)
    logs = np.log(np.einsum("saa->sa", roots)).sum(axis=1) + size / 2 * np.log(2 * math.pi * share)
    return -count * logs - np.einsum("sab,sab->s", inverse @ scatter, inverse) / (2 * share)


def _by_component(array: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Sums over the groups, weighted by their chances."""
    if array.shape[-2] == 1:
        return array[..., 0, :] @ chances.T
    return np.einsum("...kg,kg->...k", array, chances)


def by_group(array: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Means over the components, weighted by their chances."""
    return array[..., 0, :] if array.shape[-2] == 1 else np.einsum("...kg,kg->...g", array, chances)


def place_centres(
    reduced: Reduced, chances: np.ndarray, base_precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The centres' posterior means and covariances."""
    spreads = invert(_by_component(reduced.information, chances) + base_precision[..., None])[0]
    return apply(spreads, _by_component(reduced.linear, chances)), spreads


def _step(
    mixing: Mixing, groups: Groups, state: np.ndarray, spreads: np.ndarray
) -> tuple[Components, float, np.ndarray, np.ndarray]:
    """The components at `state`, their bound but for the labels' prior, and the next iterate.

    `state` holds `free`, the centres and the logs of the counts.
    """
    q, _, count = spreads.shape
    n_free, scales = len(state) - (q + 1) * count, mixing.scales[:, None]
    free, centres = state[:n_free], state[n_free:-count].reshape(q, count)
    offsets, to_gradient, to_hessian = stencil(n_free)
    roots, within, between, heights = mixing.unpack(free + offsets)
    root = mixing.within_root(roots[0] * math.sqrt(within[0]))
    information, linear, height, *_ = reduced = groups.reduce(root, centres)
    scores = linear - apply(information, centres[..., None])
    log_weights = mixing.log_weights(np.exp(state[-count:]))
    logs = np.einsum("akg,ak->kg", linear + scores, centres / 2) + height
    logs -= np.einsum("ab...,ab...->...", information, spreads[..., None] / 2)
    logs += log_weights[:, None]
    chances, totals = normalise(logs)
    counts, placed = chances.sum(axis=1), (centres, spreads)
    bound = totals.sum() + heights[0]
    if mixing.effects.urn:
        bound += log_normal_scatter(roots[:1], between[:1], count, scatter_of(*placed))[0]
        bound += (invert(spreads)[1].sum() + count * q * math.log(2 * math.pi * math.e)) / 2
        bound -= counts @ log_weights
        placed = place_centres(reduced, chances, invert(between[0] * roots[0] @ roots[0].T)[0])
        heights = heights + log_normal_scatter(roots, between, count, scatter_of(*placed))
    # One step of Fisher scoring in the deviations' covariance, and of Newton's method in the rest.
    weights, flat = chances * scales, information.reshape(q * q, -1, chances.shape[1])
    slope = (scores * weights).reshape(q, -1) @ scores.reshape(q, -1).T
    slope -= _by_component(information, weights).sum(axis=2)
    products = (flat * (weights * scales)).swapaxes(0, 1) @ flat.transpose(1, 2, 0)
    products = products.reshape(count, q, q, q, q)
    slope += np.einsum("kabcd,bck->ad", products, spreads)
    own = times(root, root.swapaxes(0, 1))
    if groups.noise is not None:
        plain = reduced if groups.grid is None else reduce_quadratics(*groups[:2], root)
        gain = plain.gain
        slope += _by_component(times(gain.swapaxes(0, 1), times(groups.noise, gain)), weights).sum(
            axis=2
        )
        bound += np.vdot(by_group(plain.covariance, chances), groups.noise) / 2
    changes = (within[:, None, None] * roots @ roots.mT).reshape(len(roots), -1)
    changes -= changes[0].copy()
    heights = heights - heights[0] + changes @ slope.ravel() / 2
    moves, fisher = to_gradient @ changes, products.sum(axis=0).swapaxes(1, 2).reshape(q * q, -1)
    curvature = moves @ fisher @ moves.T / 2 + clip_eigenvalues(-to_hessian @ heights, 0.0)
    step = newton_step(to_gradient @ heights, curvature)[0]
    following = np.concatenate([free + step, placed[0].ravel(), np.log(counts + 1e-9)])
    return (
        Components(free, centres, spreads, counts, chances, reduced, own),
        float(bound),
        following,
        placed[1],
    )


def scatter_of(centres: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    return centres @ centres.T + spreads.sum(axis=2)


def ascend(
    mixing: Mixing,
    groups: Groups,
    free: np.ndarray,
    centres: np.ndarray,
    spreads: np.ndarray,
    counts: np.ndarray,
    to_beat: float = -math.inf,
) -> tuple[Components, float]:
    """Climb to a peak of the bound, which is also returned, or until `to_beat` is out of reach."""
    state, urn = np.concatenate([free, centres.ravel(), np.log(counts + 1e-9)]), mixing.effects.urn
    anderson, best, plain, gains = Anderson(), -math.inf, None, [math.inf] * 2
    for _ in range(_MOST_STEPS):
        found, bound, following, next_spreads = _step(mixing, groups, state, spreads)
        bound += log_stick_bound(urn, found.counts) if urn else 0.0
        if plain is not None and not bound > best:  # the extrapolation failed
            state, plain = plain, None
            anderson.forget()
            continue
        gains = [gains[1], abs(bound - best)]
        best, kept, spreads = bound, found, next_spreads
        if sum(gains) < _GAIN or bound + _PATIENCE * sum(gains) < to_beat:
            break
        alive = found.counts >= _FEWEST_MEMBERS
        if urn and not alive.all():
            by_component = following[len(free) :].reshape(-1, len(alive))
            state = np.append(following[: len(free)], by_component[:, alive])
            anderson, plain, spreads = Anderson(), None, spreads[..., alive]
            continue
        combined = anderson(following, following - state)
        is_plain = combined is following or np.abs(combined - following).max() > _LONGEST_LEAP
        state, plain = (following, None) if is_plain else (combined, following)
    return kept, best


def effect_moments(found: Components) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's posterior mean and covariance in each component, and that mean's slope in c."""
    *_, mean, gain, covariance = found.reduced
    mean = mean + apply(gain, found.centres[..., None])
    return (
        mean,
        covariance + times(gain, times(found.spreads[..., None], gain.swapaxes(0, 1))),
        gain,
    )


def normal_stand_in(
    mixing: Mixing, groups: Groups, found: Components, start: np.ndarray
) -> EffectPrior:
    """Normal priors that give each group its mean and its score, and all of them their information.

    The priors share one covariance, which is searched for from `start`. Matched group by group, it
    would be negative for those that lie between two components.
    """
    (each, linear, *_), chances = found.reduced, found.chances
    apart = linear - apply(each, found.centres[..., None])
    scores = by_group(apart, chances)
    apart -= scores[:, None]
    target = by_group(each - apart[:, None] * apart, chances).sum(axis=2)  # Louis (1982)
    root, relative = np.linalg.cholesky(start), np.eye(len(start))
    wanted = np.linalg.inv(clip_eigenvalues(root.T @ target @ root, 1e-9))
    for _ in range(_MOST_MATCHES):
        # Newton's method on the inverse of the total, which is linear when the groups are alike.
        own = (root @ np.linalg.cholesky(relative))[..., None, None]
        each = reduce_quadratics(groups.information, groups.linear, own).information[:, :, 0]
        each = times(root.T[..., None], times(each, root[..., None]))
        total = clip_eigenvalues(each.sum(axis=2), 1e-9)
        step = (wanted - np.linalg.inv(total)) * np.sum(total**2) / max(np.sum(each**2), 1e-300)
        relative, before = clip_eigenvalues(relative + step, *_STAND_INS), relative
        if np.abs(np.linalg.solve(relative, relative - before)).max() < 0.02:
            break
    covariance, means = root @ relative @ root.T, by_group(effect_moments(found)[0], chances)
    if groups.grid is not None:
        weights = groups.on_grid(found.within, found.centres, chances)
        means[0, groups.grid.groups] = groups.grid.nodes[:, 0] @ weights
    shared = (
        _shared_centres(mixing, found, scores) if mixing.effects.urn and len(chances) > 1 else None
    )
    return EffectPrior(np.linalg.inv(covariance), means - covariance @ scores, shared)


def _shared_centres(mixing: Mixing, found: Components, scores: np.ndarray) -> Shared:
    """The centres' moves, which a feature that goes with the components trades with.

    A move of them all is left to the intercept. At the present scores they are at rest.
    """
    (root,), _, (between,), _ = mixing.unpack(found.free[None])
    chances = found.chances.T - found.counts / found.counts.sum()
    moves = np.einsum("ab,gk->agbk", np.eye(len(root)), chances).reshape(*scores.shape, -1)
    precision = np.kron(np.linalg.inv(between * root @ root.T), np.eye(len(found.counts)))
    return Shared(moves, precision, -(scores @ chances).ravel())


def centre_moves(found: Components, shared: np.ndarray) -> np.ndarray:
    """(term, component, ...) from the shared unknowns, along the first axis."""
    if not len(shared):
        return np.zeros((*found.centres.shape, *shared.shape[1:]))
    moves = shared.reshape(*found.centres.shape, *shared.shape[1:])
    return moves - np.einsum("ak...,k->a...", moves, found.counts / found.counts.sum())[:, None]
