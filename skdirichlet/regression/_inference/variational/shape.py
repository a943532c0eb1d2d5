"""From the fit with normal effects to one with the effects' own distribution."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skdirichlet.regression._inference.variational.components import (
    Components,
    Mixing,
    ascend,
    normal_stand_in,
    place_centres,
)
from skdirichlet.regression._inference.variational.groups import Groups, choose_grid, tabulate
from skdirichlet.regression._inference.variational.joint import EffectPrior
from skdirichlet.regression._inference.variational.optimise import (
    Hierarchy,
    Solution,
    evaluate,
    solve,
)
from skdirichlet.regression._inference.variational.partitions import k_means
from skdirichlet.regression._inference.variational.sites import PropagatedSites, Sites

COUNTS = (1, 2, 3, 5, 8, 12, 20, 32, 50)  # of components, tried in turn until two fail to help
_MOST_ROUNDS = 30
_TOLERANCE = 0.1  # posterior sds; the choice of components moves the fit by more than this


class Shape(NamedTuple):
    """The main factor's components, and their prior."""

    mixing: Mixing
    components: Components

    @property
    def is_normal(self) -> bool:
        """Whether it is a mixture of one component, for which the normal fit stands."""
        return len(self.components.counts) == 1 and self.mixing.effects.shapes is not None


def _from_clusters(
    mixing: Mixing,
    groups: Groups,
    free: np.ndarray,
    effects: np.ndarray,
    count: int,
    to_beat: float,
) -> tuple[Components, float]:
    """Climb from k-means clusters of the normal fit's effects, whose covariance `free` gives."""
    labels = k_means(np.linalg.solve(mixing.covariance.unpack(free)[0], effects), count)
    chances = np.equal.outer(np.arange(labels.max() + 1), labels).astype(float)
    if mixing.effects.shapes:  # about the share of a normal variance that k-means leaves
        share = min(1.5 / len(chances) ** 2, 0.7)
        free = np.append(free + math.log(share) * mixing.stretch, math.log(share / (1 - share)))
    (root,), (within,), (between,), _ = mixing.unpack(free[None])
    means = effects @ chances.T / chances.sum(axis=1)
    reduced = groups.reduce(mixing.within_root(root * math.sqrt(within)), means)
    placed = place_centres(reduced, chances, np.linalg.inv(between * root @ root.T))
    return ascend(mixing, groups, free, *placed, chances.sum(axis=1), to_beat)


def _search(mixing: Mixing, groups: Groups, free: np.ndarray, effects: np.ndarray) -> Components:
    """The best components, from the (term, group) effects of the normal fit."""
    q, n_groups = effects.shape
    if not mixing.effects.urn:
        count = len(mixing.scales)
        nothing = np.zeros((q, count)), np.zeros((q, q, count)), np.ones(count)
        return ascend(mixing, groups, free, *nothing)[0]
    best, n_failed = -math.inf, 0
    for count in COUNTS:
        found, score = _from_clusters(mixing, groups, free, effects, count, best)
        if count == 1 or (score > best and len(found.counts) > 1):
            chosen, best, n_failed = found, score, 0
        else:
            n_failed += 1
        if n_failed == 2 or count >= n_groups:
            break
    return chosen


def fit_shape(
    mixing: Mixing, hierarchy: Hierarchy, likelihood: Sites, normal: Solution
) -> tuple[Shape, Hierarchy, Solution]:
    """Alternate between the components and all the rest, for which normal priors stand in for them.

    A mixture that is best with one component is the normal fit, which is then kept.
    """
    point, n_held = normal.point, mixing.covariance.n_free
    groups, free = Groups.of(point.joint), point.free[:n_held]
    grid = choose_grid(point.joint, groups) if len(point.sites) else None

    def with_tables(groups: Groups) -> Groups:
        if grid is None or not isinstance(likelihood, PropagatedSites):
            return groups
        return tabulate(groups, grid, likelihood, point)

    found = _search(mixing, groups := with_tables(groups), free, point.joint.gaps(0))
    if (shape := Shape(mixing, found)).is_normal:
        return shape, hierarchy, normal
    total, start = normal.n_iterations, np.linalg.inv(point.joint.effect_priors[0].precision)
    damping, moved = 1.0, np.zeros(len(point.joint.coef))
    for _ in range(_MOST_ROUNDS):
        shape, before, main = Shape(mixing, found), point, normal_stand_in(groups, found, start)
        if damping < 1 and (last := hierarchy.main):
            pairs: Any = zip(last, main, strict=True)
            main = EffectPrior(*(a + damping * (b - a) for a, b in pairs))
        hierarchy = replace(hierarchy, main=main)
        point = evaluate(hierarchy, likelihood, point.sites, point.free)
        point, count, distance = solve(hierarchy, likelihood, point, n_held, 2 * _TOLERANCE)
        earlier, moved = (
            moved,
            np.linalg.solve(point.joint.root, point.joint.coef - before.joint.coef),
        )
        shifted = (point.free - before.free) ** 2 * np.abs(point.information.diagonal())
        distance = math.sqrt(np.append(moved**2, shifted).max())
        total += count
        if distance < _TOLERANCE:
            break
        if moved @ earlier < -(earlier @ earlier) / 2:  # the coefficients swing
            damping /= 2
        groups = with_tables(Groups.of(point.joint))
        found = ascend(mixing, groups, *found[:4])[0]
    return shape, hierarchy, Solution(point, total, distance)
