"""The posterior probability of the reference partition's blocks, and the parameters' density.

A reduced run (Chib 1995) has a stage for each number of blocks that keep their places. Given the
clusters' distributions, the chance h that a block's groups are all in their places has a formula.
Its mean is the block's factor, and a bridge between the stages with and without it estimates that.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from skdirichlet._core.particles import Estimate, log_mean
from skdirichlet._core.urn import log_gamma_density
from skdirichlet.cluster._evidence.reference import Reference
from skdirichlet.cluster._inference.mcmc.collapsed import CollapsedSampler
from skdirichlet.cluster._inference.mcmc.parameters import coef_conditional
from skdirichlet.cluster._inference.mcmc.state import State
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._model.points import log_mixture
from skdirichlet.cluster._model.records import in_use
from skdirichlet.priors import Gamma

_BURN_IN = 0.25  # of each stage; the two directions' gap shows what is left
_STRIDE, _SMALL = 3, 200  # h costs half a sweep, and changes slowly unless the rows are that few


class Theta(NamedTuple):
    """The parameters that all clusters have in common."""

    within: float
    shared: float
    coef: np.ndarray


class _Held(NamedTuple):
    """By draw, with every group held: the parameters, and what their conditionals need."""

    within: np.ndarray
    shared: np.ndarray
    n_base_draws: np.ndarray
    n_components: np.ndarray
    coef_mean: np.ndarray
    coef_factor: np.ndarray


@dataclass(frozen=True)
class ReducedRun:
    """`free` and `held` are log h by (block, draw), from the stages without and with the block."""

    draws: _Held
    free: np.ndarray
    held: np.ndarray


def _log_block_chances(
    sampler: CollapsedSampler,
    state: State,
    blocks: list[np.ndarray],
    anchor: np.ndarray,
    rng: np.random.Generator,
) -> list[float]:
    """log h for each block, given one draw of the clusters' weights and distributions.

    It is also given whether the block's groups all sit in clusters that hold other groups, since
    the chance of a new cluster has no formula.
    """
    model, sizes, found = sampler.model, state.cluster_sizes(), []
    clusters = np.flatnonzero(sizes)
    log_weights = np.log(rng.standard_gamma(sizes[clusters] - model.discount) + 1e-300)[:, None]
    tables = sampler.draw_mixtures(state, clusters, rng)
    for block in blocks:
        if (np.bincount(state.cluster_of[block], minlength=len(sizes)) == sizes)[clusters].any():
            found.append(-np.inf)
            continue
        lengths = np.diff(model.starts)[block]
        starts = np.cumsum(lengths) - lengths
        rows = np.repeat(model.starts[block] - starts, lengths) + np.arange(lengths.sum())
        values = state.rows.values[rows]
        fits = log_weights + [np.add.reduceat(log_mixture(one, values), starts) for one in tables]
        target = np.searchsorted(clusters, state.cluster_of[anchor[block]])
        found.append(float((fits[target, np.arange(len(block))] - np.logaddexp.reduce(fits)).sum()))
    return found


def _record(model: NestedModel, state: State, rng: np.random.Generator) -> tuple:
    normal = coef_conditional(model, state, rng) if state.coef.size else (np.empty(0),) * 2
    counts = state.n_base_draws, in_use(state.tables).sum()
    return state.observation_concentration, state.shared_concentration, *counts, *normal


def reduced_run(
    sampler: CollapsedSampler,
    reference: Reference,
    n_sweeps: int,
    releasing: bool,
    seed: np.random.SeedSequence,
) -> ReducedRun:
    """Start with every block held and let them go, or with none and take hold of them.

    A stage has `n_sweeps`. It lags behind the change, so the two directions err opposite ways.
    """
    model, rng, blocks = sampler.model, np.random.default_rng(seed), reference.blocks
    sampler = replace(sampler, free=np.zeros(model.n_groups, bool))
    first = reference.cluster_of if releasing else rng.choice(reference.agreeing)
    state, records, n_burned = sampler.start_at(first, rng), [], int(_BURN_IN * n_sweeps)
    measured = range(n_burned, n_sweeps, _STRIDE if model.n_rows > _SMALL else 1)
    free, held = np.empty((2, len(blocks), len(measured)))
    for n_held in range(len(blocks) + 1)[:: -1 if releasing else 1]:
        for at, block in enumerate(blocks):
            sampler.free[block] = at >= n_held
        if n_held and not releasing:
            sampler.put_with(state, blocks[n_held - 1], reference.anchor[blocks[n_held - 1]], rng)
        neighbours = blocks[max(n_held - 1, 0) : n_held + 1]
        for done in range(n_sweeps):
            sampler.sweep(state, rng)
            if n_held == len(blocks) and done >= n_burned:
                records.append(_record(model, state, rng))
            if blocks and done in measured:
                found = _log_block_chances(sampler, state, neighbours, reference.anchor, rng)
                if n_held > 0:
                    held[n_held - 1, measured.index(done)] = found[0]
                if n_held < len(blocks):
                    free[n_held, measured.index(done)] = found[-1]
    return ReducedRun(_Held(*map(np.array, zip(*records, strict=True))), free, held)


def bridge(free: np.ndarray, held: np.ndarray) -> Estimate:
    """log E[h], from log h in equally many draws of a distribution, and of it tilted by h.

    This is Bennett's (1976) acceptance ratio. The error is that of independent draws; it grows
    without bound as the two samples cease to overlap.
    """
    both = np.append(free, held)
    if np.isnan(both).any() or not np.isfinite(free).any():
        return Estimate(math.nan, math.inf)

    def excess(value: float) -> float:
        return special.expit(free - value).sum() - special.expit(value - held).sum()

    finite = both[np.isfinite(both)]
    value = optimize.brentq(excess, finite.min() - 50, finite.max() + 50)
    overlap = max((special.expit(both - value) * special.expit(value - both)).sum(), 1e-12)
    return Estimate(value, math.sqrt(max(1 / overlap - 2 / free.size, 0)))


def _log_concentration_ratio(
    prior: Gamma, sizes: np.ndarray, n_parts: np.ndarray, draws: np.ndarray, at: float
) -> np.ndarray:
    """A concentration's conditional density over its prior's, given partitions' sizes and parts.

    `sizes` is (draw, partition), and `n_parts` is the total by draw.
    """
    t = np.linspace(-7, 7, 561)
    scale = max(float(np.log(draws).std()), min(prior.shape**-0.5, 0.05))
    nodes = np.clip(np.append(np.log(at) + scale * np.sinh(t), np.log(at)), -600, 50)
    cases, which = np.unique(np.column_stack([n_parts, sizes]), axis=0, return_inverse=True)
    distinct, place = np.unique(cases[:, 1:], return_inverse=True)
    log_v = special.betaln(np.exp(nodes), distinct[:, None])
    log_fit = cases[:, :1] * nodes + [
        log_v[row].sum(axis=0) for row in place.reshape(len(cases), -1)
    ]
    log_mass = log_gamma_density(nodes[:-1], prior) + np.log(scale * np.cosh(t) * (t[1] - t[0]))
    return (log_fit[:, -1] - special.logsumexp(log_fit[:, :-1] + log_mass, axis=1))[which.ravel()]


def _parameter_ratios(
    model: NestedModel, reference: Reference, runs: list[ReducedRun]
) -> tuple[Theta, np.ndarray]:
    """A central theta, and by (run, draw) its log conditional density over its prior's.

    Its parts are independent given the rows' labels, so their densities multiply.
    """
    draws = _Held(*map(np.concatenate, zip(*(run.draws for run in runs), strict=True)))
    within, shared = float(np.median(draws.within)), float(np.median(draws.shared))
    coef, log_ratio = draws.coef_mean.mean(axis=0), np.zeros(len(draws.within))
    if isinstance(prior := model.observation_concentration, Gamma):
        sizes = np.tile(np.bincount(reference.cluster_of[model.group]), (len(log_ratio), 1))
        log_ratio += _log_concentration_ratio(
            prior, sizes, draws.n_base_draws, draws.within, within
        )
    if isinstance(pool_prior := model.shared_concentration, Gamma):
        counts = draws.n_base_draws[:, None], draws.n_components
        log_ratio += _log_concentration_ratio(pool_prior, *counts, draws.shared, shared)
    if coef.size:
        normal, factors = model.priors["coef_prior"], draws.coef_factor
        log_ratio -= (np.einsum("dij,di->dj", factors, coef - draws.coef_mean) ** 2).sum(axis=1) / 2
        log_ratio += np.log(np.einsum("dii->di", factors) * normal.sd).sum(axis=1)
        log_ratio += (((coef - normal.mean) / normal.sd) ** 2).sum() / 2
    theta = Theta(within, shared, coef.reshape(model.first_coef.shape))
    return theta, log_ratio.reshape(len(runs), -1)


def estimate_ordinate(
    model: NestedModel, reference: Reference, runs: list[ReducedRun]
) -> tuple[Theta, Estimate]:
    """A central theta, and the log of p(blocks | core, y) p(theta | partition, y) / prior(theta).

    The runs alternate in direction. The error is the jackknife's over them, and never less than
    the bridges' own, or than a third of the gap between the directions, which bracket the truth.
    """
    theta, log_ratios = _parameter_ratios(model, reference, runs)
    free, held = np.array([run.free for run in runs]), np.array([run.held for run in runs])

    def from_runs(used: np.ndarray) -> Estimate:
        parts = [bridge(free[used, b], held[used, b]) for b in range(free.shape[1])]
        value = log_mean(log_ratios[used]) + sum(part.value for part in parts)
        return Estimate(value, math.hypot(*(part.se for part in parts)))

    value, least = from_runs(np.ones(len(runs), bool))
    partial = np.array([from_runs(used).value for used in ~np.eye(len(runs), dtype=bool)])
    even = np.arange(len(runs)) % 2 == 0
    gap = abs(from_runs(even).value - from_runs(~even).value)
    if not np.isfinite([*partial, gap]).all():
        return theta, Estimate(value, math.inf)
    return theta, Estimate(
        value, max(float(partial.std()) * math.sqrt(len(runs) - 1), least, gap / 3)
    )
