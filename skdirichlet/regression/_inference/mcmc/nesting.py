"""Let nested factors trade effects, along directions that leave every eta as it is.

Two factors' levels fall into sets that no row crosses, such as a school with its classes. Adding a
number to one factor's intercepts, or its slopes, in a set and taking it from the other's changes
only the priors. This is the centred form of a nested model, and one factor at a time cannot travel
that way.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, lean_kernel
from skdirichlet._numerics.stream import Stream, accept, normal, stream_of, uniform
from skdirichlet._numerics.vector_math import log
from skdirichlet.regression._inference.mcmc.covariance import log_scale_prior
from skdirichlet.regression._inference.mcmc.partition import move_on_sites
from skdirichlet.regression._inference.mcmc.sampler import RegressionSampler
from skdirichlet.regression._inference.mcmc.state import NormalValues, State
from skdirichlet.regression._likelihood.quadratic import Sites
from skdirichlet.regression._model.covariance import CovariancePrior
from skdirichlet.regression._model.model import Model

_N_TRIES = 6


class Nesting(NamedTuple):
    blocks: tuple[int, int]  # 0 is the main factor
    terms: tuple[int, int]  # one of either block, whose columns are the same
    n_sets: int
    sets: list[np.ndarray]  # of each level, for either block


class _Side(NamedTuple):
    """One term of one factor."""

    values: NormalValues
    sets: np.ndarray
    prior: CovariancePrior
    matrix: np.ndarray  # its factor's precision, or an empty matrix if that is held
    stack: np.ndarray
    slope: np.ndarray  # by set: the sums of the values'
    precision: np.ndarray


def trade_effects(
    nesting: Nesting,
    samplers: list[RegressionSampler],
    states: list[State],
    rng: np.random.Generator,
) -> None:
    """`samplers` and `states` are those of the two blocks."""
    model, state, count, sets = samplers[0].model, states[0], nesting.n_sets, nesting.sets
    if model.effects.ties_groups:
        if count < model.n_groups:  # ties that cross the sets leave nothing to trade
            return
        parents, children = (
            np.argsort(sets[0])[sets[1]],
            NormalValues.of(states[1].point, nesting.terms[1]),
        )
        _reassign_with_children(model, state, children, parents, rng)
        count, sets = state.n_clusters, [np.arange(state.n_clusters), state.point.labels[parents]]
    sides = []
    for sampler, state, term, own_sets in zip(samplers, states, nesting.terms, sets, strict=True):
        is_scalar = sampler.model.n_terms == 1 and not state.deviations.size
        prior = sampler.model.covariance_prior, state.point.precision[: int(is_scalar)]
        scratch = state.scratch.lower, np.zeros(count), np.zeros(count)
        sides.append(_Side(sampler.normal_values(state, term), own_sets, *prior, *scratch))
    for state, factor in zip(states, _trade(sides[0], sides[1], stream_of(rng)), strict=True):
        state.point.precision[:] *= factor


def _reassign_with_children(
    model: Model,
    state: State,
    children: NormalValues,
    parents: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Move groups between clusters while the levels nested in them make up the difference.

    Well measured levels would otherwise pin their group. Slopes cannot be made up so.
    """
    if model.n_terms > 1:
        return
    totals = children.values + state.effects()[0, parents]
    linear, information = (np.bincount(parents, children.precision * by) for by in (totals, 1.0))
    sites = Sites(linear[:, None], information[:, None, None])
    move_on_sites(model, state, sites, state.tuning.n_split_merge, rng)
    children.values[:] = totals - state.effects()[0, parents]


@inlined
def _gather(side: _Side) -> tuple[float, float]:
    """Fill the side's sums. Returns the shape and rate of its values' density in the factor f."""
    (values, slope, precision), rate = side.values, 0.0
    for level in range(len(values)):
        side.slope[side.sets[level]] += slope[level]
        side.precision[side.sets[level]] += precision[level]
        rate -= 0.5 * slope[level] * values[level]
    return 0.5 * len(values), rate


@inlined
def _log_prior(side: _Side, factor: float) -> float:
    if not len(side.matrix):
        return 0.0
    return log_scale_prior(side.prior, side.matrix, -math.log(factor), side.stack)


@lean_kernel
def _trade(own: _Side, other: _Side, stream: Stream) -> tuple[float, float]:
    """Multiply the precisions by the two factors that are returned, and draw the trades.

    Target: the distribution of the log precisions, with each set's trade integrated out.
    Proposal: a normal step in both, of a random size.
    Ratio: the target's. Each set gives exp(slope^2 / (2 precision)) / sqrt(precision).
    """
    (own_shape, own_rate), (other_shape, other_rate) = _gather(own), _gather(other)
    first, second, height = 1.0, 1.0, 0.0
    for attempt in range(_N_TRIES + 1):
        size = 1.5 * math.exp(-3.0 * uniform(stream)) if attempt else 0.0
        f = first * math.exp(size * normal(stream) * len(own.matrix) * (attempt % 3 != 1))
        g = second * math.exp(size * normal(stream) * len(other.matrix) * (attempt % 3 != 2))
        offered = (
            own_shape * math.log(f) - own_rate * f + other_shape * math.log(g) - other_rate * g
        )
        offered += _log_prior(own, f) + _log_prior(other, g)
        for c in range(len(own.slope)):
            slope = f * own.slope[c] - g * other.slope[c]
            precision = f * own.precision[c] + g * other.precision[c]
            offered += 0.5 * (slope * slope / precision - log(precision))
        if not attempt or accept(stream, offered - height):
            first, second, height = f, g, offered
    steps = own.slope
    for c in range(len(steps)):
        precision = first * own.precision[c] + second * other.precision[c]
        slope = first * own.slope[c] - second * other.slope[c]
        steps[c] = (slope + math.sqrt(precision) * normal(stream)) / precision
    for level in range(len(own.sets)):
        own.values.values[level] += steps[own.sets[level]]
    for level in range(len(other.sets)):
        other.values.values[level] -= steps[other.sets[level]]
    return first, second
