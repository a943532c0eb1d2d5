"""Move the coefficients that a partition pins, by proposing a whole new partition with them.

When treated and untreated groups share clusters, the treatment's coefficient can move only as far
as those ties allow, which for well observed groups is a sliver of its posterior. This step leaps in
such directions, and seats all the groups afresh in sequence with the cluster values integrated out.
The Metropolis ratio is that of the two seatings' importance weights. Their spread grows with the
number of groups, so the step is for a modest number, and for a random intercept alone.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, lean_kernel
from skdirichlet._numerics.even_points import even_points
from skdirichlet._numerics.stream import Stream, accept, normal, stream_of, uniform
from skdirichlet.regression._model.families import Likelihood
from skdirichlet.regression._model.model import Model, Prior, Rows
from skdirichlet.regression._model.surrogate import Surrogate, sites_at
from skdirichlet.regression._sampler.block_cholesky import factor
from skdirichlet.regression._sampler.restaurant import locate, weigh
from skdirichlet.regression._sampler.state import Cache, Leaps, Point, State, adopt, evaluate

_PINNED = 6.0  # see `pinning`
_MAX_GROUPS = 200
_LEAP = 1.4  # in posterior standard deviations
# Leaps in a sweep. Each reads every row, so a small table can afford more.
_FEWEST_LEAPS, _MOST_LEAPS, _LEAPS_TIMES_ROWS = 3, 10, 5000


def pinning(model: Model, state: State) -> tuple[np.ndarray, np.ndarray]:
    """Directions of the coefficients, each a posterior sd long, and how much the ties pin them.

    That is a direction's variance with every group alone, over its variance given the partition.
    """
    point, n_groups, scale = state.point, model.n_groups, state.likelihood(model).scale
    apart = point._replace(labels=np.arange(n_groups), n_clusters=np.array([n_groups]))
    given = np.tril(factor(state.surrogate, scale, model.prior, point).coef[0])
    free = np.tril(factor(state.surrogate, scale, model.prior, apart).coef[0])
    directions, ratios, _ = np.linalg.svd(np.linalg.solve(free, given))
    return np.linalg.solve(free.T, directions), ratios**2


def plan_leaps(
    model: Model, state: State, directions: np.ndarray, ratios: np.ndarray
) -> Leaps | None:
    """From what `pinning` gives; None if there is no direction that this step can free."""
    point, n_groups, pinned = state.point, model.n_groups, directions[:, ratios > _PINNED]
    if n_groups > _MAX_GROUPS or model.n_terms > 1 or not pinned.size:
        return None
    scale = state.likelihood(model).scale
    sites = sites_at(state.surrogate, point.coef, scale)
    ranks = np.argsort(
        np.argsort(sites.pull[:, 0] / (sites.information[:, 0, 0] + point.precision[0]))
    )
    return Leaps(
        steps=pinned * _LEAP / math.sqrt(pinned.shape[1]),
        order=np.argsort(even_points(ranks)),
        opening=float(state.opening[min(state.n_clusters, n_groups - 1)]),
        n_tries=min(max(_LEAPS_TIMES_ROWS // len(model.rows.y), _FEWEST_LEAPS), _MOST_LEAPS),
    )


class _Hall(NamedTuple):
    """What a seating in sequence reads and writes."""

    surrogate: Surrogate
    scale: float
    leaps: Leaps
    opening: np.ndarray
    discount: float
    base: float  # the base measure's precision
    numbers: np.ndarray
    labels: np.ndarray
    position: np.ndarray  # as `State.position`, with room for every group to be alone
    stream: Stream


def regroup(model: Model, state: State, rng: np.random.Generator) -> None:
    """Leaves the law of the coefficients and effects, given the rest, invariant."""
    leaps, point = state.tuning.leaps, state.point
    if leaps is None or model.urn is None:
        return
    likelihood = state.likelihood(model)
    urn = state.opening, model.urn.discount, point.precision[0, 0]
    space = state.scratch.numbers, point.labels.copy(), np.empty(model.n_coef + model.n_groups)
    hall = _Hall(state.surrogate, likelihood.scale, leaps, *urn, *space, stream_of(rng))
    _leap(model.rows, likelihood, model.prior, point, state.cache, state.trial(), hall)


@lean_kernel
def _leap(
    rows: Rows,
    likelihood: Likelihood,
    prior: Prior,
    point: Point,
    cache: Cache,
    trial: Cache,
    hall: _Hall,
) -> None:
    """The first round retraces the present seating, and each later one proposes another."""
    labels, position, steps, p = hall.labels, hall.position, hall.leaps.steps, len(point.coef)
    for k in range(point.n_clusters[0]):
        position[p + k] = point.atoms[0, k]
    before = 0.0
    for leap in range(1 + hall.leaps.n_tries):
        for j in range(p):
            position[j] = point.coef[j]
        for direction in range(steps.shape[1] if leap else 0):
            length = normal(hall.stream)
            for j in range(p):
                position[j] += length * steps[j, direction]
        log_weight, count = _seat_in_sequence(hall, leap > 0)
        for j in range(p):
            for i in range(p):
                square = (position[j] - prior.coef_mean[j]) * (position[i] - prior.coef_mean[i])
                log_weight -= 0.5 * prior.coef_precision[j, i] * square
        if not leap:
            before = log_weight
            for g in range(len(labels)):
                before += cache.loglik[g]
            continue
        log_weight += evaluate(rows, likelihood, position, labels, trial)
        if accept(hall.stream, log_weight - before):
            before, point.n_clusters[0] = log_weight, count
            for g in range(len(labels)):
                point.labels[g], point.sizes[g] = labels[g], 0
            for g in range(len(labels)):
                point.sizes[labels[g]] += 1
            adopt(point, cache, position, trial)


@inlined
def _seat_in_sequence(hall: _Hall, draw: bool) -> tuple[float, int]:
    """Draw the labels and values under the surrogate or, unless `draw`, retrace the ones given.

    Returns the log of their prior density over their proposal density, and the cluster count.
    """
    surrogate, scale, leaps, opening, discount, base, numbers, labels, position, stream = hall
    p = len(surrogate.coef_pull)
    scores, mass, weights = numbers[0], numbers[1], numbers[2]
    sizes, precision, pull = numbers[3], numbers[4], numbers[5]
    extent = 0 if draw else labels[0]
    for k in range(len(sizes)):
        sizes[k], precision[k], pull[k] = 0.0, base, 0.0
    for g in range(0 if draw else len(labels)):
        extent = max(extent, labels[g] + 1)
    count, log_weight = 0, 0.0
    for g in leaps.order:
        own_pull, information = surrogate.pull[g, 0], scale * surrogate.information[g, 0, 0]
        for j in range(p):
            own_pull -= surrogate.cross[g, 0, j] * position[j]
        own_pull *= scale
        # A retraced cluster keeps its number, so the one on offer is then not always the next.
        new = extent if draw or sizes[labels[g]] else labels[g]
        padded = (extent + 8) & -8
        for k in range(padded):
            shrink = 1.0 / (precision[k] * (precision[k] + information))
            urn = sizes[k] - discount if sizes[k] else (leaps.opening if k == new else 0.0)
            mass[k] = urn * precision[k] * math.sqrt(shrink)
            gain = precision[k] * own_pull * (2.0 * pull[k] + own_pull) - information * pull[k] ** 2
            scores[k] = 0.5 * shrink * gain
        total = weigh(scores, mass, weights, padded)
        k = locate(weights, padded, uniform(stream) * total) if draw else labels[g]
        k = labels[g] = new if k < 0 else k
        log_weight += math.log(
            (sizes[k] - discount if sizes[k] else opening[count]) * total / weights[k]
        )
        count += sizes[k] == 0
        sizes[k], precision[k], pull[k] = (
            sizes[k] + 1.0,
            precision[k] + information,
            pull[k] + own_pull,
        )
        extent = max(extent, k + 1)
    for k in range(count):
        mean, root = pull[k] / precision[k], math.sqrt(precision[k])
        if draw:
            position[p + k] = mean + normal(stream) / root
        value = position[p + k]
        log_weight += 0.5 * (precision[k] * (value - mean) ** 2 - base * value**2)
        log_weight += math.log(math.sqrt(base) / root)
    return log_weight, count
