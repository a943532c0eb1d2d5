"""Where a chain of the nested model stands, and what is recorded of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet.cluster._model.components import (
    COUNT,
    END,
    WEIGHT,
    Base,
    add_moments,
    clear_moments,
    empty_tables,
    refresh,
)
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._sampler.rows import Rows
from skdirichlet.priors import Gamma

# A trace's entries. The coefficients follow, outcome by outcome.
N_CLUSTERS, N_COMPONENTS, GROUP_CONCENTRATION, OBSERVATION_CONCENTRATION = range(4)
SHARED_CONCENTRATION, AT_LIMIT, COEF = range(4, 7)


@dataclass
class State:
    """`tables[cluster_of[group]]` is a group's mixture. A table with no group is a free slot."""

    cluster_of: np.ndarray
    tables: np.ndarray
    rows: Rows
    coef: np.ndarray
    group_concentration: float
    observation_concentration: float
    shared_concentration: float = np.inf
    n_base_draws: int = 0  # the draws from their base that made all the clusters' mixtures
    n_snapshots: int = 0

    @property
    def table_of(self) -> np.ndarray:
        """For each group, the table that its rows' labels refer to."""
        return self.cluster_of

    @property
    def n_cluster_slots(self) -> int:
        """The clusters that there is room for."""
        return len(self.tables)

    def cluster_sizes(self) -> np.ndarray:
        """The number of groups in each cluster."""
        return np.bincount(self.cluster_of, minlength=self.n_cluster_slots)


class Snapshot(NamedTuple):
    """One draw, with its clusters numbered from 0.

    `records` lists each cluster's table without its free slots, and `lengths` says how long each
    is. `components` gives each row's place in `records`; only some snapshots keep it. With shared
    components, `shares` gives each record's weight in the pool.
    """

    cluster_of: np.ndarray
    records: np.ndarray
    lengths: np.ndarray
    components: np.ndarray | None
    shares: np.ndarray | None = None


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
    centres, steps = model.outcomes - model.effect(model.first_coef), model.frame["steps"]
    rows = Rows(
        within_cells(centres, steps, rng),
        centres if len(steps) else centres[:0].copy(),
        np.zeros(model.n_rows, np.int64),
        steps,
    )
    tables = empty_tables(model.base, *shape, within)
    return State(cluster_of.copy(), tables, rows, model.first_coef.copy(), between, within)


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
    _recount(model.base, state.tables, state.table_of, model.starts, state.rows)


@lean_kernel
def _list_rows(starts: np.ndarray, groups: np.ndarray, members: np.ndarray) -> None:
    at = 0
    for group in groups:
        for row in range(starts[group], starts[group + 1]):
            members[at], at = row, at + 1


def rows_by_cluster(model: NestedModel, state: State) -> tuple[np.ndarray, np.ndarray]:
    """`members` and `ends`: cluster k has the rows `members[ends[k]:ends[k + 1]]`."""
    members, sizes = np.empty(model.n_rows, np.int64), model.starts[1:] - model.starts[:-1]
    _list_rows(model.starts, state.cluster_of.argsort(kind="stable"), members)
    counts = np.bincount(state.cluster_of + 1, sizes, state.n_cluster_slots + 1)
    return members, counts.cumsum().astype(np.int64)


def in_use(tables: np.ndarray) -> np.ndarray:
    """For each table and slot, whether it holds rows."""
    return (tables[:, :, COUNT] > 0) & (np.arange(tables.shape[1]) < tables[:, :1, END])


def take_trace(state: State, at_limit: int = 0) -> np.ndarray:
    """The numbers recorded at every draw."""
    counts = np.count_nonzero(state.cluster_sizes()), np.count_nonzero(in_use(state.tables))
    concentrations = state.group_concentration, state.observation_concentration
    return np.array(
        [*counts, *concentrations, state.shared_concentration, at_limit, *state.coef.flat]
    )


def take_snapshot(model: NestedModel, state: State, row_stride: int) -> Snapshot:
    """A compact copy of a state with refreshed records. Every `row_stride`-th has the rows too."""
    occupied, kept = state.cluster_sizes() > 0, in_use(state.tables)
    kept[:, 0] = occupied
    records, components = state.tables[kept], None
    records[records[:, COUNT] == 0, WEIGHT] = state.observation_concentration
    if state.n_snapshots % row_stride == 0:
        place = (np.cumsum(kept) - 1).reshape(kept.shape).astype(np.min_scalar_type(len(records)))
        components = place[state.cluster_of[model.group], state.rows.labels]
    state.n_snapshots += 1
    number = (np.cumsum(occupied) - 1).clip(0).astype(np.min_scalar_type(occupied.sum()))
    return Snapshot(number[state.cluster_of], records, kept.sum(axis=1)[occupied], components)
