"""Where a run starts: mixtures drawn from the prior, or given the labels of a chain's draw."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from skdirichlet.cluster._evidence.tempering.groups import N_SPARE
from skdirichlet.cluster._evidence.tempering.mixtures import Mixtures, Prior, empty_mixtures
from skdirichlet.cluster._evidence.tempering.nodes import Nodes
from skdirichlet.cluster._evidence.tempering.parameters import Point
from skdirichlet.cluster._inference.draws import Snapshot
from skdirichlet.cluster._model.components import discrete, draw_atoms, empty_tables
from skdirichlet.cluster._model.components.normal import atom_blocks
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._model.records import CATEGORY, COUNT, POISSON, WEIGHT, Base

_LOST_ROWS, _MOST_LEAST = 0.02, 1e-4  # a share is left out if it is expected to serve so few rows


def make_prior(model: NestedModel, point: Point) -> Prior:
    """With a `least` share that loses next to nothing."""
    base, n = model.base, model.n_rows
    unit = (1 + model.outcomes[:, 0].mean()) ** -0.5 if base.family == POISSON else 1.0
    effect_sd = point.effect_sd / point.scaling.scale
    fixed = base.family, point.scaling.kappa, base.df, float(unit), effect_sd, model.discount
    if point.shared == math.inf:
        return Prior(
            *fixed, point.between, point.within, math.inf, min(_LOST_ROWS / n, _MOST_LEAST)
        )
    n_clusters = 1 + 2 * mean_clusters(point.between, model.discount, model.n_groups)
    n_draws = n_clusters * (1 + point.within * math.log1p(n / n_clusters / point.within))
    return Prior(
        *fixed, point.between, point.shared, point.within, min(_LOST_ROWS / n_draws, _MOST_LEAST)
    )


def mean_clusters(concentration: float, discount: float, n_groups: int) -> float:
    """About how many there are, before any data."""
    weight = concentration + discount
    growth = math.log1p(n_groups / weight)
    return min(weight * growth * special.exprel(discount * growth), n_groups)


def mean_atoms(prior: Prior) -> float:
    """About how many a pool has, before any data."""
    return 0 if prior.family == CATEGORY else 1 - prior.concentration * math.log(prior.least)


def _draw_logs(shapes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The log of a Dirichlet draw along the last axis."""
    logs = np.log(rng.standard_gamma(shapes + 1)) - rng.standard_exponential(shapes.shape) / shapes
    return special.log_softmax(logs, axis=-1)


def _draw_pool(
    base: Base, prior: Prior, table: np.ndarray, shares: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Atoms and shares for a table's records. Record 0's share is broken into unused atoms."""
    breaks = rng.standard_exponential(int(2 * mean_atoms(prior)) + 12) / prior.concentration
    unused = -shares[0] * np.diff(np.exp(-np.cumsum(np.append(0.0, breaks))))
    unused = unused[unused > prior.least]
    records = np.concatenate([table[1:], np.repeat(table[:1], len(unused), axis=0)])
    draw_atoms(base, records, rng)
    shares = np.append(np.maximum(shares[1:], 1.1 * prior.least), unused)
    if base.family == POISSON:
        atoms = np.column_stack([np.log(discrete.mean_rates(records)), np.ones(len(records))])
    else:
        root, shift = (part.ravel() for part in atom_blocks(1, records))
        atoms = np.column_stack([shift / root, root**-2])
    return atoms, shares / shares.sum()


def prior_snapshot(base: Base, core: np.ndarray) -> Snapshot:
    """Clusters that have seen no rows. `core` is each group's cluster, or -1 if it has none yet."""
    n_clusters = int(core.max()) + 1
    records = empty_tables(base, n_clusters, 1, 1.0)[:, 0]
    return Snapshot(core, records, np.ones(n_clusters, np.int64), None, np.ones(n_clusters))


def draw_mixtures(
    base: Base, prior: Prior, nodes: Nodes, start: Snapshot, rng: np.random.Generator
) -> Mixtures:
    """Weights and atoms, given the labels of a draw."""
    tables, is_shared = (
        np.split(start.records, np.cumsum(start.lengths)[:-1]),
        prior.within < np.inf,
    )
    if base.family == CATEGORY:
        pools = []
    elif is_shared:
        assert start.shares is not None
        pools = [_draw_pool(base, prior, tables[0], start.shares[: len(tables[0])], rng)]
    else:
        counts = [np.append(prior.concentration, table[1:, COUNT]) for table in tables]
        pools = [
            _draw_pool(base, prior, table, np.exp(_draw_logs(own, rng)), rng)
            for table, own in zip(tables, counts, strict=True)
        ]
    n_groups, longest = len(start.cluster_of), max((len(shares) for _, shares in pools), default=0)
    # A discount gives the count a long tail.
    opened = mean_clusters(prior.between, prior.discount, n_groups) * (1 + 2 * prior.discount)
    n_clusters = min(2 * (len(tables) + int(opened)) + 16, n_groups + 1) + N_SPARE
    mixtures = empty_mixtures(
        nodes, n_clusters, longest + int(2 * mean_atoms(prior)) + 24, is_shared
    )
    for at, (atoms, shares) in enumerate(pools):
        mixtures.n_atoms[at], mixtures.atoms[at, : len(atoms)] = len(atoms), atoms
        mixtures.log_weights[-1 if is_shared else at, : len(atoms)] = np.log(shares)
    if is_shared:
        shapes = np.tile(prior.within * shares, (len(tables), 1))
        shapes[:, : len(tables[0]) - 1] = [table[1:, WEIGHT] for table in tables]
        mixtures.log_weights[: len(tables), : len(shares)] = _draw_logs(shapes, rng)
    mixtures.weights[:], mixtures.cluster_of[:] = np.exp(mixtures.log_weights), start.cluster_of
    assigned = mixtures.cluster_of >= 0
    np.add.at(mixtures.sizes, mixtures.cluster_of[assigned], 1)
    np.add.at(mixtures.counts, mixtures.cluster_of[assigned], nodes.counts[assigned])
    if base.family == CATEGORY:
        n = int(base.df)
        seen = mixtures.counts[: len(tables), :n] * start.records[:, COUNT].any()
        mixtures.log_density[: len(tables), :n] = _draw_logs(prior.concentration / n + seen, rng)
    return mixtures
