"""Move the coefficients that a partition pins, by proposing a whole new partition with them.

When treated and untreated groups share clusters, the treatment's coefficient can move only as far
as those ties allow, which for well observed groups is a sliver of its posterior. This step leaps in
such directions, and seats all the groups afresh in sequence with the cluster values integrated out.
The Metropolis ratio is that of the two seatings' importance weights. Their spread grows with the
number of groups, so the step is for a modest number, and for a random intercept alone.
"""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._compile import lean_kernel
from skdirichlet._even_points import even_points
from skdirichlet._model.regression.model import Model
from skdirichlet._model.regression.surrogate import Sites, sites_at
from skdirichlet._samplers.regression.arrow import factor
from skdirichlet._samplers.regression.seating import locate, weigh
from skdirichlet._samplers.regression.state import Leaps, State, adopt, evaluate
from skdirichlet._stream import Stream, normal, stream_of, uniform

_PINNED = 6.0  # see `pinning`
_MAX_GROUPS = 200
_LEAP = 1.4  # in posterior standard deviations
_N_LEAPS = 3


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
    )


def regroup(model: Model, state: State, rng: np.random.Generator) -> None:
    """Leaves the law of the coefficients and effects, given the rest, invariant."""
    leaps, point, prior = state.tuning.leaps, state.point, model.prior
    if leaps is None or model.urn is None:
        return
    likelihood, stream = state.likelihood(model), stream_of(rng)
    shared = leaps, state.opening, model.urn.discount, point.precision[0, 0], state.scratch.numbers

    def log_weight(coef: np.ndarray, draw: bool) -> float:
        sites = sites_at(state.surrogate, coef, likelihood.scale)
        seating = _seat_in_sequence(sites, *shared, labels, values, draw, stream)
        return seating + prior.log_coef(coef)

    labels, values = point.labels.copy(), point.atoms[0].copy()
    before = log_weight(point.coef, draw=False) + state.cache.loglik.sum()
    for _ in range(_N_LEAPS):
        coef = point.coef + leaps.steps @ rng.standard_normal(leaps.steps.shape[1])
        after, trial = log_weight(coef, draw=True), state.trial()
        position = np.concatenate([coef, values[: labels.max() + 1]])
        after += evaluate(model.rows, likelihood, position, labels, trial)
        if after - before > -rng.standard_exponential():
            point.labels[:], point.n_clusters[0], before = labels, labels.max() + 1, after
            point.sizes[:] = np.bincount(labels, minlength=len(point.sizes))
            adopt(point, state.cache, position, trial)


@lean_kernel
def _seat_in_sequence(
    sites: Sites,
    leaps: Leaps,
    opening: np.ndarray,
    discount: float,
    base: float,
    numbers: np.ndarray,
    labels: np.ndarray,
    values: np.ndarray,
    draw: bool,
    stream: Stream,
) -> float:
    """Draw `labels` and `values` under the surrogate or, unless `draw`, retrace the ones given.

    Returns the log of their prior density over their proposal density. `base` is a precision.
    """
    scores, mass, weights = numbers[0], numbers[1], numbers[2]
    sizes, precision, pull = numbers[3], numbers[4], numbers[5]
    extent = 0 if draw else labels[0]
    for k in range(len(sizes)):
        sizes[k], precision[k], pull[k] = 0.0, base, 0.0
    for g in range(0 if draw else len(labels)):
        extent = max(extent, labels[g] + 1)
    count, log_weight = 0, 0.0
    for g in leaps.order:
        own_pull, information = sites.pull[g, 0], sites.information[g, 0, 0]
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
        k = locate(weights, padded, uniform(stream) * total)
        k = labels[g] = (new if k < 0 else k) if draw else labels[g]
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
            values[k] = mean + normal(stream) / root
        log_weight += 0.5 * (precision[k] * (values[k] - mean) ** 2 - base * values[k] ** 2)
        log_weight += math.log(math.sqrt(base) / root)
    return log_weight
