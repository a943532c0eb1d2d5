"""The posterior probability of one partition of the groups, and the density of the parameters.

No partition of many groups is ever drawn twice, so its probability is built from factors. The main
chains give that of a core of groups. The other groups follow in blocks, each from a reduced run
(Chib 1995) in which the core and the earlier blocks keep their places.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from skdirichlet._core.urn import log_gamma_density
from skdirichlet.cluster._model.components import END, draw_mixture
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._model.points import log_mixture
from skdirichlet.cluster._sampler.collapsed import CollapsedSampler
from skdirichlet.cluster._sampler.parameters import coef_conditional
from skdirichlet.cluster._sampler.state import State, in_use
from skdirichlet.priors import Gamma

_LEAST_SHARE = 0.15  # of the draws must agree with the core
_CORE_CANDIDATES = 48
_MOST_BLOCKS = 12
_BATCHES = 4  # of each chain, for the error of that share


@dataclass(frozen=True)
class Reference:
    """A partition. `anchor[j]` is the group in the core that leads group j's cluster."""

    anchor: np.ndarray
    blocks: list[np.ndarray]
    log_share: float
    share_se: float

    @property
    def cluster_of(self) -> np.ndarray:
        return np.unique(self.anchor, return_inverse=True)[1]


def _candidates(draws: np.ndarray, summary: np.ndarray) -> np.ndarray:
    """The groups most surely in their summary cluster, taking the clusters in turn."""
    loyalty, n_clusters = np.zeros(len(summary)), int(summary.max()) + 1
    for labels in draws[:: -(-len(draws) // 100)].astype(np.int64):
        pair = np.unique(summary + n_clusters * labels, return_inverse=True)[1]
        loyalty += np.bincount(pair)[pair] ** 2 / np.bincount(labels)[labels]
    order = np.lexsort((-loyalty, summary))
    rank = np.arange(len(order)) - np.searchsorted(summary[order], summary[order])
    return order[np.argsort(rank, kind="stable")][: n_clusters + _CORE_CANDIDATES]


def choose_reference(
    partitions: np.ndarray, summary: np.ndarray, rng: np.random.Generator
) -> Reference:
    """A core on which many of the `partitions` (chain, draw, group) agree, completed by one."""
    draws = partitions.reshape(-1, len(summary))
    leader = np.full((len(draws), int(draws.max()) + 1), -1, np.int32)  # by draw and cluster
    agreeing, anchor = np.arange(len(draws)), np.full(len(summary), -1)
    for group in _candidates(draws, summary):
        led_by = leader[agreeing, draws[agreeing, group]]
        votes = np.bincount(led_by + 1)
        if votes.max() >= _LEAST_SHARE * len(draws):
            anchor[group] = votes.argmax() - 1
            agreeing = agreeing[led_by == anchor[group]]
            if anchor[group] < 0:
                anchor[group] = leader[agreeing, draws[agreeing, group]] = group

    # A typical draw, not the modal one: holding its groups then hardly moves the posterior.
    rest = rng.permutation(np.flatnonzero(anchor < 0))
    for draw in rng.permutation(agreeing)[:100]:
        open_groups = np.flatnonzero(anchor < 0)
        anchor[open_groups] = leader[draw, draws[draw, open_groups]]
    anchor[anchor < 0] = np.bincount(anchor[anchor >= 0]).argmax()

    hits = np.isin(np.arange(len(draws)), agreeing).reshape(len(partitions), -1)
    errors = [0.0]
    for n_batches in (len(hits), min(_BATCHES * len(hits), hits.size)):
        means = [batch.mean() for batch in np.array_split(hits.ravel(), n_batches)]
        errors += [float(np.std(means, ddof=1)) / n_batches**0.5] if n_batches > 1 else []
    blocks = np.array_split(rest, min(len(rest), _MOST_BLOCKS)) if len(rest) else []
    return Reference(anchor, blocks, float(np.log(hits.mean())), max(errors) / hits.mean())


def _log_block_chance(
    model: NestedModel,
    state: State,
    block: np.ndarray,
    anchor: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """The log chance that the block's groups are with their anchors, given a draw of the mixtures.

    It is also given whether they all sit in clusters that hold other groups, since the chance of a
    new cluster has no formula.
    """
    sizes = state.cluster_sizes()
    clusters = np.flatnonzero(sizes - np.bincount(state.cluster_of[block], minlength=len(sizes)))
    if len(clusters) < np.count_nonzero(sizes):
        return -np.inf
    block = np.sort(block)
    rows = np.flatnonzero(np.isin(model.group, block))
    values, starts = state.rows.values[rows], np.searchsorted(model.group[rows], block)
    fits = np.log(rng.standard_gamma(sizes[clusters]))[:, None] + [
        np.add.reduceat(log_mixture(draw_mixture(model.base, used, rng), values), starts)
        for used in (table[: int(table[0, END])] for table in state.tables[clusters])
    ]
    target = np.searchsorted(clusters, state.cluster_of[anchor[block]])
    return float((fits[target, np.arange(len(block))] - np.logaddexp.reduce(fits)).sum())


@dataclass(frozen=True)
class ReducedRun:
    """Draws given the whole reference partition, and a log probability for each of its blocks."""

    concentration: np.ndarray
    n_components: np.ndarray
    coef_mean: np.ndarray
    coef_factor: np.ndarray
    log_chances: np.ndarray


def reduced_run(
    sampler: CollapsedSampler, reference: Reference, n_sweeps: int, seed: np.random.SeedSequence
) -> ReducedRun:
    """Start with every group held, and let the blocks go, last first."""
    model, rng, n_blocks = sampler.model, np.random.default_rng(seed), len(reference.blocks)
    sampler = replace(sampler, free=np.zeros(model.n_groups, bool))
    state, records = sampler.start_at(reference.cluster_of, rng), []
    n_held = n_sweeps // 2
    for done in range(n_held):
        sampler.sweep(state, rng)
        if done >= n_held // 3:
            law = coef_conditional(model, state, rng) if state.coef.size else (np.empty(0),) * 2
            records.append((state.observation_concentration, in_use(state.tables).sum(), *law))

    log_chances, n_each = [], max(3 * n_sweeps // (4 * max(n_blocks, 1)), 8)
    for block in reference.blocks[::-1]:
        sampler.free[block], found = True, []
        for done in range(n_each):
            sampler.sweep(state, rng)
            if done >= n_each // 8:
                found.append(_log_block_chance(model, state, block, reference.anchor, rng))
        log_chances.append(np.logaddexp.reduce(found) - np.log(len(found)))
    concentration, n_components, mean, factor = map(np.array, zip(*records, strict=True))
    return ReducedRun(concentration, n_components, mean, factor, np.array(log_chances))


def _log_concentration_ratio(
    prior: Gamma, sizes: np.ndarray, n_components: np.ndarray, draws: np.ndarray, at: float
) -> np.ndarray:
    """For each count of components, the concentration's conditional density over its prior's."""
    t = np.linspace(-7, 7, 561)
    scale = max(float(np.log(draws).std()), min(prior.shape**-0.5, 0.05))
    nodes = np.clip(np.append(np.log(at) + scale * np.sinh(t), np.log(at)), -600, 50)
    distinct, repeats = np.unique(sizes, return_counts=True)
    seating = (special.betaln(np.exp(nodes)[:, None], distinct) * repeats).sum(axis=1)
    counts, which = np.unique(n_components, return_inverse=True)
    log_fit = counts[:, None] * nodes + seating
    log_mass = log_gamma_density(nodes[:-1], prior) + np.log(scale * np.cosh(t) * (t[1] - t[0]))
    ratio = log_fit[:, -1] - special.logsumexp(log_fit[:, :-1] + log_mass, axis=1)
    return ratio[which].reshape(n_components.shape)


def parameter_ordinates(
    model: NestedModel, reference: Reference, runs: list[ReducedRun]
) -> tuple[tuple[float, np.ndarray], np.ndarray]:
    """A central concentration and coefficients, and by run their log posterior over prior there.

    The two are independent given the rows' labels, so their conditional densities multiply.
    """
    draws, means = np.array([r.concentration for r in runs]), np.array([r.coef_mean for r in runs])
    concentration, coef = float(np.median(draws)), means.mean(axis=(0, 1))
    log_ratio = np.zeros(draws.shape)
    if isinstance(prior := model.observation_concentration, Gamma):
        sizes = np.bincount(reference.cluster_of[model.group])
        counts = np.array([r.n_components for r in runs])
        log_ratio += _log_concentration_ratio(prior, sizes, counts, draws, concentration)
    if coef.size:
        normal, factors = model.priors["coef_prior"], np.array([r.coef_factor for r in runs])
        log_ratio -= (np.einsum("rdij,rdi->rdj", factors, coef - means) ** 2).sum(axis=2) / 2
        log_ratio += np.log(np.einsum("rdii->rdi", factors) * normal.sd).sum(axis=2)
        log_ratio += (((coef - normal.mean) / normal.sd) ** 2).sum() / 2
    by_run = special.logsumexp(log_ratio, axis=1) - np.log(draws.shape[1])
    return (concentration, coef.reshape(model.first_coef.shape)), by_run
