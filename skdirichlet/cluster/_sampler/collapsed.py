"""The default sampler: no truncation, and splits and merges of both components and clusters."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from skdirichlet.cluster._model.components import COUNT, END, WEIGHT, Crowded
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._model.ordering import stratified
from skdirichlet.cluster._sampler.annealing import (
    Batch,
    Path,
    anneal,
    annealing_path,
    resize_mixture,
)
from skdirichlet.cluster._sampler.groups import move_groups, split_or_merge_clusters
from skdirichlet.cluster._sampler.histograms import Histograms, make_histograms
from skdirichlet.cluster._sampler.parameters import draw_concentration, update_coef
from skdirichlet.cluster._sampler.rows import Rows
from skdirichlet.cluster._sampler.state import (
    Snapshot,
    State,
    first_clusters,
    first_state,
    in_use,
    take_snapshot,
    take_trace,
)

_MOST_APART = 1000  # groups that start alone; more are dealt among a few clusters
_FEW_APART = 20
_FIRST_EFFORT = 8
_FIRST_STRETCH = 400_000  # rows added in one compiled call, times the outcomes squared
_SPARE_SLOTS = 12
# Tries at a split or merge in each sweep. They cost more, and are needed less, with many rows.
_FEWEST_TRIES, _MOST_TRIES, _TRIES_TIMES_ROWS = 2, 6, 20_000
_ROW_UPDATES = 4
_ONE_CALL = 200_000  # rows times outcomes, past which each update returns to Python, to hear Ctrl-C


def update_rows(model: NestedModel, state: State, rng: np.random.Generator) -> None:
    """Leave the posterior of the rows' labels and exact values invariant, cluster by cluster."""
    cluster = state.cluster_of.astype(np.min_scalar_type(len(state.tables)))[model.group]
    members = np.argsort(cluster, kind="stable")  # a radix sort, for small integers
    ends = np.searchsorted(cluster[members], np.arange(len(state.tables) + 1))
    n_tables, at_once = len(state.tables), model.outcomes.size <= _ONE_CALL
    width, repeats = (n_tables, _ROW_UPDATES) if at_once else (1, 1)
    standstill, unused = Path(np.full(2, model.n_rows), np.array([repeats, 0])), np.zeros(width)
    for k in range(0, n_tables, width):
        for _ in range(_ROW_UPDATES // repeats):
            batch = Batch(state.tables[k : k + width], members, ends[k:], unused)
            anneal(model.base, batch, state.rows, standstill, rng)


@dataclass(frozen=True, eq=False)
class CollapsedSampler:
    """A chain on the clusters and labels, with every weight and atom integrated out.

    Only the groups in the mask `free` change clusters; the marginal likelihood needs runs in which
    the others keep their partition.
    """

    model: NestedModel
    init: str
    row_stride: int
    free: np.ndarray
    histograms: list[Histograms] = field(repr=False)

    @classmethod
    def build(cls, model: NestedModel, init: str = "auto", row_stride: int = 1) -> CollapsedSampler:
        """The sampler of the whole posterior."""
        histograms = make_histograms(model) if model.n_groups > 1 else []
        return cls(model, init, row_stride, np.ones(model.n_groups, bool), histograms)

    def start(self, chain: int, rng: np.random.Generator) -> State:
        n_groups = self.model.n_groups
        most = n_groups if n_groups <= _MOST_APART else _FEW_APART
        return self.start_at(first_clusters(n_groups, self.init, chain, most, rng), rng)

    def start_at(self, cluster_of: np.ndarray, rng: np.random.Generator) -> State:
        """A state with these clusters, whose mixtures have been grown from nothing."""
        model, n_clusters, n_slots = self.model, int(cluster_of.max()) + 1, _SPARE_SLOTS
        step = max(_FIRST_STRETCH // model.base.d**2, 1)
        while True:
            state = first_state(model, cluster_of, (n_clusters + 2, n_slots), rng)
            try:
                for cluster in range(n_clusters):
                    members = stratified(model.rows_of(cluster_of == cluster), rng)
                    for at in range(0, len(members), step):
                        path = annealing_path(at, min(at + step, len(members)), _FIRST_EFFORT)
                        table = state.tables[cluster]
                        resize_mixture(model.base, table, state.rows, members, path, rng)
                return state
            except Crowded:
                n_slots *= 2

    def sweep(self, state: State, rng: np.random.Generator) -> None:
        """One sweep. If the tables prove too small it is replayed, so their size has no effect."""
        seed, growth = rng.bit_generator.state, 1
        while True:
            trial = self._with_room(state, growth)
            try:
                self._steps(trial, rng)
            except Crowded:
                rng.bit_generator.state, growth = seed, 2 * growth
            else:
                vars(state).update(vars(trial))
                return

    def adapt(self, state: State, done: int, n_warmup: int) -> None:
        """Nothing is tuned."""

    def trace(self, state: State, rng: np.random.Generator) -> np.ndarray:
        return take_trace(state)

    def snapshot(self, state: State, rng: np.random.Generator) -> Snapshot:
        return take_snapshot(self.model, state, self.row_stride)

    def _steps(self, state: State, rng: np.random.Generator) -> None:
        model = self.model
        if model.n_groups > 1 and self.free.any():
            self._update_clusters(state, rng)
        update_rows(model, state, rng)
        update_coef(model, state, rng)
        self._update_concentrations(state, rng)

    def _update_clusters(self, state: State, rng: np.random.Generator) -> None:
        model = self.model
        n_tries = min(max(_TRIES_TIMES_ROWS // model.n_rows, _FEWEST_TRIES), _MOST_TRIES)
        n_tries = min(n_tries, model.n_groups // 2)
        guides = (rng.random(1 + n_tries) * len(self.histograms)).astype(int)
        move_groups(model, state, self.histograms[guides[0]], self.free, rng)
        for guide in guides[1:]:
            split_or_merge_clusters(model, state, self.histograms[guide], self.free, rng)

    def _update_concentrations(self, state: State, rng: np.random.Generator) -> None:
        model, used = self.model, in_use(state.tables)
        n_rows = (state.tables[:, :, COUNT] * used).sum(axis=1)
        n_rows = n_rows[n_rows > 0]
        state.group_concentration = draw_concentration(
            model.group_concentration,
            state.group_concentration,
            len(n_rows),
            np.array([model.n_groups]),
            rng,
        )
        state.observation_concentration = state.tables[:, 0, WEIGHT] = draw_concentration(
            model.observation_concentration,
            state.observation_concentration,
            int(used.sum()),
            n_rows,
            rng,
        )

    def _with_room(self, state: State, growth: int) -> State:
        """A copy of the state, with its clusters first and spare slots after them."""
        occupied = state.cluster_sizes() > 0
        end = int(state.tables[:, 0, END].max())
        tables = state.tables[occupied, :end]
        n_spare = min(3 + len(tables) // 4, self.model.n_groups - 1) * growth
        roomy = np.zeros((len(tables) + n_spare, (end + _SPARE_SLOTS) * growth, tables.shape[2]))
        roomy[:, 0] = tables[0, 0]
        roomy[:, 0, END] = 1
        roomy[: len(tables), :end] = tables
        values, centres, labels, steps = state.rows
        return replace(
            state,
            cluster_of=(np.cumsum(occupied) - 1)[state.cluster_of],
            tables=roomy,
            rows=Rows(values.copy(), centres.copy(), labels.copy(), steps),
        )
