"""Where a chain of the nested model stands, and what is recorded of it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet.cluster._inference.draws import Snapshot
from skdirichlet.cluster._inference.mcmc.rows import Rows
from skdirichlet.cluster._model.components import empty_tables, refresh
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._model.pool import SHARE, WITHIN, as_pools, cluster_counts
from skdirichlet.cluster._model.records import (
    COUNT,
    END,
    WEIGHT,
    Base,
    add_moments,
    clear_moments,
    in_use,
    record_width,
)
from skdirichlet.priors import Gamma

_MOST_APART = 1000  # groups that start alone. More would make the first sweeps quadratic,
_FEW_APART = 20  # so they start in this many clusters, still more than most tables have
SPARE_SLOTS = 12  # more than a sweep usually opens, so that few are replayed


@dataclass
class State:
    """`tables[cluster_of[group]]` is a group's mixture. A table with no group is a free slot.

    With shared components, `tables[0]` is the pool. The rows' values are net of the `effects`, and
    both, with `effect_sd`, are in the units of `location` and `scale`.
    """

    cluster_of: np.ndarray
    tables: np.ndarray
    rows: Rows
    coef: np.ndarray
    group_concentration: float
    observation_concentration: float
    shared_concentration: float
    base: Base
    effects: np.ndarray  # by group, or empty
    effect_sd: float
    location: float = 0.0
    scale: float = 1.0
    n_base_draws: int = 0  # the draws from their base that made all the clusters' mixtures
    n_snapshots: int = 0

    @property
    def is_pooled(self) -> bool:
        return self.shared_concentration < np.inf

    @property
    def table_of(self) -> np.ndarray:
        """For each group, the table that its rows' labels refer to."""
        return self.cluster_of * (not self.is_pooled)

    @property
    def n_cluster_slots(self) -> int:
        """The clusters that there is room for."""
        if self.is_pooled:
            return cluster_counts(self.rows.values.shape[1], self.tables).shape[2]
        return len(self.tables)

    def rows_in(self, clusters: np.ndarray | int) -> Rows:
        """The rows, with their clusters if the kernels need those."""
        if not self.is_pooled:
            return self.rows
        return self.rows._replace(clusters=np.full(len(self.rows.labels), clusters))

    def cluster_sizes(self) -> np.ndarray:
        """The number of groups in each cluster."""
        return np.bincount(self.cluster_of, minlength=self.n_cluster_slots)


def most_apart(model: NestedModel) -> int:
    """The clusters of a chain that starts apart. The effects' update is cubic in the components."""
    return model.n_groups if model.n_groups <= _MOST_APART and not model.has_effects else _FEW_APART


def first_clusters(
    n_groups: int, init: str, chain: int, most: int, rng: np.random.Generator
) -> np.ndarray:
    """Where a chain's groups start: in one cluster, or spread over as many as `most`."""
    if init == "together" or (init == "auto" and chain % 2):
        return np.zeros(n_groups, np.int64)
    return rng.permutation(n_groups) % most


def prior_mean(prior: Gamma | float) -> float:
    """Where a concentration starts."""
    return prior.shape / prior.rate if isinstance(prior, Gamma) else prior


def first_state(
    model: NestedModel, cluster_of: np.ndarray, shape: tuple[int, int], rng: np.random.Generator
) -> State:
    """A state with the given clusters and `shape` of tables, whose rows are in no component yet."""
    between, within = map(prior_mean, (model.group_concentration, model.observation_concentration))
    centres, steps = model.outcomes - model.fixed_part(model.first_coef), model.frame["steps"]
    effects, effect_sd = np.empty(0), 0.0
    if model.has_effects:  # groups that start apart leave their differences to the clusters
        means = model.group_means(centres[:, 0])
        effect_sd = (float(means.std()) + 0.1) * (0.1 if cluster_of.any() else 1.0)
        effects = rng.normal(
            0.0 if cluster_of.any() else means - means.mean(), 0.1 * effect_sd, len(means)
        )
        centres = centres - effects[model.group, None]
    rows = Rows(
        within_cells(centres, steps, rng),
        centres if len(steps) else centres[:0].copy(),
        np.zeros(model.n_rows, np.int64),
        steps.copy(),
    )
    tables = empty_tables(model.base, *shape, within)
    shared = prior_mean(model.shared_concentration or np.inf)
    if shared < np.inf:
        tables = as_pools(tables[:1], len(tables), within, shared)
    return State(
        cluster_of.copy(),
        tables,
        rows,
        model.first_coef.copy(),
        between,
        within,
        shared,
        model.base,
        effects,
        effect_sd,
    )


def with_room(model: NestedModel, state: State, growth: int) -> State:
    """A copy of the state, with its clusters first and spare slots after them."""
    occupied, end = state.cluster_sizes() > 0, int(state.tables[:, 0, END].max())
    number, width = occupied.cumsum() - 1, record_width(model.base.d)
    n_used, n_slots = int(number[-1]) + 1, (end + SPARE_SLOTS) * growth
    n_clusters = n_used + min(3 + n_used // 4, model.n_groups - 1) * growth
    if state.is_pooled:
        pool, tables = state.tables[0, :end], np.zeros((1, n_slots, width + n_clusters - WITHIN))
        tables[0, :end, :width], tables[0, :end, WITHIN:] = pool[:, :width], pool[:, WITHIN:]
        tables[0, :end, width : width + n_used] = pool[:, width:WITHIN][:, occupied]
    else:
        tables = np.zeros((n_clusters, n_slots, width))
        tables[:, 0] = state.tables[0, 0]
        tables[:, 0, END], tables[:n_used, :end] = 1, state.tables[occupied, :end]
    rows = Rows(*(part.copy() for part in state.rows))
    return replace(
        state,
        cluster_of=number[state.cluster_of],
        tables=tables,
        rows=rows,
        effects=state.effects.copy(),
    )


def within_cells(centres: np.ndarray, steps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A point drawn uniformly from the rounding cell about each centre."""
    along = rng.random((*centres.shape[:-1], len(steps))) - 0.5
    return np.ascontiguousarray(centres + np.einsum("...e,ea->...a", along, steps))


@lean_kernel
def _recount(
    base: Base, tables: np.ndarray, cluster_of: np.ndarray, starts: np.ndarray, rows: Rows
) -> None:
    for k in range(len(tables)):
        table = tables[k]
        for slot in range(1, int(table[0, END])):
            table[slot, COUNT] = 0.0
            clear_moments(base.d, table, slot)
    for group in range(len(cluster_of)):
        table = tables[cluster_of[group]]
        for row in range(starts[group], starts[group + 1]):
            table[rows.labels[row], COUNT] += 1
            add_moments(base.d, table, rows.labels[row], rows.values, row, 1.0)
    for k in range(len(tables)):
        for slot in range(1, int(tables[k, 0, END])):
            refresh(base, tables[k], slot)


def recount(model: NestedModel, state: State) -> None:
    """Rebuild every record before `END` from the rows' labels and values."""
    _recount(state.base, state.tables, state.table_of, model.starts, state.rows)


@lean_kernel
def _list_rows(starts: np.ndarray, groups: np.ndarray, members: np.ndarray) -> None:
    at = 0
    for group in groups:
        for row in range(starts[group], starts[group + 1]):
            members[at], at = row, at + 1


def rows_by_table(model: NestedModel, state: State) -> tuple[np.ndarray, np.ndarray]:
    """`members` and `ends`: table k has the rows `members[ends[k]:ends[k + 1]]`."""
    members, sizes = np.empty(model.n_rows, np.int64), model.starts[1:] - model.starts[:-1]
    _list_rows(model.starts, state.table_of.argsort(kind="stable"), members)
    counts = np.bincount(state.table_of + 1, sizes, len(state.tables) + 1)
    return members, counts.cumsum().astype(np.int64)


def shift_rows(state: State, change: np.ndarray) -> None:
    """Add to the rows' values, with their rounding cells. The records are left as they were."""
    state.rows.values[:] += change
    if len(state.rows.centres):
        state.rows.centres[:] += change


def take_trace(state: State, at_limit: int = 0) -> np.ndarray:
    """The numbers recorded at every draw."""
    counts = np.count_nonzero(state.cluster_sizes()), np.count_nonzero(in_use(state.tables))
    concentrations = state.group_concentration, state.observation_concentration
    scaling = state.scale * state.effect_sd, state.location, state.scale, state.base.kappa
    return np.array(
        [*counts, *concentrations, state.shared_concentration, at_limit, *scaling, *state.coef.flat]
    )


def take_snapshot(model: NestedModel, state: State, row_stride: int) -> Snapshot:
    """A compact copy of a state with refreshed records. Every `row_stride`-th has the rows too."""
    occupied, kept, d = state.cluster_sizes() > 0, in_use(state.tables), model.base.d
    number = (np.cumsum(occupied) - 1).clip(0).astype(np.min_scalar_type(occupied.sum()))
    kept[:, 0], cluster_of = state.is_pooled or occupied, number[state.cluster_of]
    records, lengths, components, shares = state.tables[kept], kept.sum(axis=1), None, None
    if state.is_pooled:  # each cluster lists the whole pool, with its own weights
        counts = cluster_counts(d, records)[:, occupied].T * (records[:, COUNT] > 0)
        lengths, shares = lengths.repeat(len(counts)), np.tile(records[:, SHARE], len(counts))
        records = np.tile(records[:, : record_width(d)], (len(counts), 1))
        weights = counts.ravel() + state.observation_concentration * shares
        records[:, WEIGHT] = np.maximum(weights, 1e-300)
    else:
        lengths = lengths[occupied]
        records[records[:, COUNT] == 0, WEIGHT] = state.observation_concentration
    if state.n_snapshots % row_stride == 0:
        place = (np.cumsum(kept) - 1).reshape(kept.shape)
        found = place[state.table_of[model.group], state.rows.labels]
        found += lengths[0] * state.is_pooled * cluster_of[model.group]
        components = found.astype(np.min_scalar_type(len(records)))
    state.n_snapshots += 1
    effects = (state.scale * state.effects).astype(np.float32) if model.has_effects else None
    return Snapshot(cluster_of, records, lengths, components, shares, effects)
