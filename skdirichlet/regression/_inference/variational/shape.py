"""From the fit with normal effects to one with the effects' own distribution."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skdirichlet.regression._inference.variational.components import (
    Components,
    Mixing,
    ascend,
    centre_moves,
    normal_stand_in,
    place_centres,
)
from skdirichlet.regression._inference.variational.groups import Groups, choose_grid
from skdirichlet.regression._inference.variational.joint import Joint
from skdirichlet.regression._inference.variational.optimise import (
    Hierarchy,
    Point,
    Solution,
    evaluate,
    newton_step,
    predict_sites,
)
from skdirichlet.regression._inference.variational.partitions import k_means
from skdirichlet.regression._inference.variational.propagation import PropagatedSites
from skdirichlet.regression._inference.variational.sites import ExactSites
from skdirichlet.regression._inference.variational.tables import Grid, Posteriors, Tables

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
    joint: Joint,
    count: int,
    to_beat: float,
) -> tuple[Components, float]:
    """Climb from k-means clusters of the normal fit's effects, whose covariance `free` gives."""
    effects, precision = joint.gaps(0), joint.effect_priors[0].precision
    if count == 1 and mixing.effects.shapes:  # it is nearly the normal fit
        spreads = np.linalg.inv(effects.shape[1] * precision)[..., None]
        return ascend(mixing, groups, np.append(free, 0.5), 0 * effects[:, :1], spreads, np.ones(1))
    labels = k_means(np.linalg.cholesky(precision).T @ effects, count)
    chances = np.equal.outer(np.arange(labels.max() + 1), labels).astype(float)
    if mixing.effects.shapes:  # about the share of a normal variance that k-means leaves
        share = min(1.5 / len(chances) ** 2, 0.7)
        free = np.append(free + math.log(share) * mixing.stretch, math.log(share / (1 - share)))
    (root,), (within,), (between,), _ = mixing.unpack(free[None])
    means = effects @ chances.T / chances.sum(axis=1)
    reduced = groups.reduce(mixing.within_root(root * math.sqrt(within)), means)
    placed = place_centres(reduced, chances, np.linalg.inv(between * root @ root.T))
    return ascend(mixing, groups, free, *placed, chances.sum(axis=1), to_beat)


def _search(mixing: Mixing, groups: Groups, free: np.ndarray, joint: Joint) -> Components:
    """The best components, from the normal fit."""
    q, n_groups = joint.gaps(0).shape
    if not mixing.effects.urn:
        count = len(mixing.scales)
        nothing = np.zeros((q, count)), np.zeros((q, q, count)), np.ones(count)
        return ascend(mixing, groups, free, *nothing)[0]
    best, n_failed = -math.inf, 0
    for count in COUNTS:
        found, score = _from_clusters(mixing, groups, free, joint, count, best)
        if count == 1 or (score > best and len(found.counts) > 1):
            chosen, best, n_failed = found, score, 0
        else:
            n_failed += 1
        if n_failed == 2 or count >= n_groups:
            break
    return chosen


def _look_at_groups(
    likelihood: ExactSites | PropagatedSites,
    joint: Joint,
    sites: np.ndarray,
    own: np.ndarray,
    grid: Grid | None,
) -> tuple[Groups, Tables | None]:
    groups = Groups.of(joint)
    if grid is None or isinstance(likelihood, ExactSites):
        return groups, None
    parameters = likelihood.family.parameters_at(own)
    tables = Tables(likelihood.model, likelihood.design, grid, joint, sites, parameters)
    return groups.with_tables(tables), tables


def tied_shape(
    mixing: Mixing, likelihood: ExactSites | PropagatedSites, normal: Point, point: Point
) -> Shape:
    """The best Dirichlet effects with the rest of the fit held at `point`, for the bound."""
    own, groups = point.free[len(point.free) - likelihood.family.n_free :], Groups.of(point.joint)
    grid = choose_grid(normal.joint, groups, likelihood.family.spread)
    groups = _look_at_groups(likelihood, point.joint, point.sites, own, grid)[0]
    return Shape(
        mixing, _search(mixing, groups, normal.free[: mixing.covariance.n_free], normal.joint)
    )


def _give(posteriors: Posteriors, *_: Any) -> Posteriors:
    return posteriors


def fit_shape(
    mixing: Mixing, hierarchy: Hierarchy, likelihood: ExactSites | PropagatedSites, normal: Solution
) -> tuple[Shape, Hierarchy, Solution]:
    """Alternate between the components and the rest, for which normal priors stand in for them.

    A mixture that is best with one component is the normal fit, which is then kept.
    """
    point, (main, *_, own) = normal.point, hierarchy.spans
    joint, sites, free, rest = point.joint, point.sites, point.free, slice(main.stop, None)
    grid = choose_grid(joint, Groups.of(joint), likelihood.family.spread) if len(sites) else None
    groups, tables = _look_at_groups(likelihood, joint, sites, free[own], grid)
    found = _search(mixing, groups, free[main], joint)
    if (shape := Shape(mixing, found)).is_normal:
        return shape, hierarchy, normal
    start = np.linalg.inv(joint.effect_priors[0].precision)
    for count in range(1, _MOST_ROUNDS + 1):
        if isinstance(likelihood, PropagatedSites):
            likelihood.by_groups = None
            if tables:
                weights = groups.on_grid(found.within, found.centres, found.chances)
                likelihood.by_groups = partial(_give, Posteriors(tables, weights))
        hierarchy = replace(hierarchy, main=normal_stand_in(mixing, groups, found, start))
        before, point = point, evaluate(hierarchy, likelihood, sites, free, first=joint)
        step, whitened = newton_step(point.gradient[rest], point.information[rest, rest])
        moved = (point.joint.coef - before.joint.coef) / np.linalg.norm(point.joint.root, axis=1)
        distance = float(np.abs(np.append(moved, whitened)).max(initial=0))
        is_last = (distance < _TOLERANCE and count > 1) or count == _MOST_ROUNDS
        joint, sites = point.joint, point.sites
        if len(step) and not is_last:
            free = np.append(free[main], free[rest] + step)
            if point.revision.drift.size:
                sites = sites + predict_sites([point], free - point.free, own)
            joint = hierarchy.at(likelihood, sites, free)
        groups, tables = _look_at_groups(likelihood, joint, sites, free[own], grid)
        centres = found.centres + centre_moves(found, joint.shared)
        found = ascend(
            mixing, groups.with_noise(joint), found.free, centres, found.spreads, found.counts
        )[0]
        if is_last:
            break
    return Shape(mixing, found), hierarchy, Solution(point, normal.n_iterations + count, distance)
