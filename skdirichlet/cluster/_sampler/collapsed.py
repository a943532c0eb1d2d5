"""The default sampler: no truncation, and splits and merges of both components and clusters."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from skdirichlet.cluster._model.components import COUNT, END, WEIGHT, Crowded, draw_mixture
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._model.ordering import stratified
from skdirichlet.cluster._sampler.annealing import (
    Batch,
    Path,
    anneal,
    annealing_path,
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
    rows_by_cluster,
    take_snapshot,
    take_trace,
)

_MOST_APART = 1000  # groups that start alone; more are dealt among a few clusters
_FEW_APART = 20
_FIRST_EFFORT = 8
_FIRST_STRETCH = 400_000  # rows added in one compiled call, times the outcomes squared
SPARE_SLOTS = 12
# Tries at a split or merge in each sweep. They cost more, and are needed less, with many rows.
_FEWEST_TRIES, _MOST_TRIES, _TRIES_TIMES_ROWS = 2, 6, 20_000
_SURE_GROUPS = 400  # rows a group, with which one try is enough
# Mean updates of the rows in a sweep, from so many rows on. Each does more with many rows to bin.
_ROW_UPDATES, _ROWS_FOR_UPDATES = (3.0, 2.0, 1.5), (1500, 8000)
ONE_CALL = 200_000  # rows times outcomes, past which each update returns to Python, to hear Ctrl-C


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
        n_slots = SPARE_SLOTS
        while True:
            state = self._empty_state(cluster_of, n_slots, rng)
            try:
                self._fill(state, rng)
                return state
            except Crowded:
                n_slots *= 2

    def sweep(self, state: State, rng: np.random.Generator) -> None:
        """One sweep."""
        self._with_replays(self._steps, state, rng)

    def put_with(
        self, state: State, groups: np.ndarray, mates: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Force each of the groups into the cluster of its mate. This keeps no law invariant."""

        def force(trial: State, rng: np.random.Generator) -> None:
            for group, target in zip(groups, trial.cluster_of[mates], strict=True):
                if (own := trial.cluster_of[group]) != target:
                    rows, none = np.arange(*self.model.starts[group : group + 2]), np.zeros(2, int)
                    self.resize(trial, own, rows, Path(np.array([len(rows), 0]), none), rng)
                    self.resize(trial, target, rows, Path(np.array([0, len(rows)]), none), rng)
                    trial.cluster_of[group] = target

        self._with_replays(force, state, rng)

    def adapt(self, state: State, done: int, n_warmup: int) -> None:
        """Nothing is tuned."""

    def trace(self, state: State, rng: np.random.Generator) -> np.ndarray:
        return take_trace(state)

    def snapshot(self, state: State, rng: np.random.Generator) -> Snapshot:
        return take_snapshot(self.model, state, self.row_stride)

    def resize(
        self, state: State, cluster: int, members: np.ndarray, path: Path, rng: np.random.Generator
    ) -> float:
        """Take a cluster's rows along a path, with their values fixed. Returns the log weight."""
        tables = state.tables[cluster : cluster + 1]
        batch = Batch(tables, members, np.array([0, len(members)]), np.zeros(1))
        anneal(self.model.base, batch, state.rows.fixed(), path, rng)
        return float(batch.log_weights[0])

    def draw_mixtures(
        self, state: State, clusters: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """A draw of the distributions of some clusters, given the labels."""
        used = [table[: int(table[0, END])] for table in state.tables[clusters]]
        return [draw_mixture(self.model.base, table, rng) for table in used]

    def _empty_state(self, cluster_of: np.ndarray, n_slots: int, rng: np.random.Generator) -> State:
        return first_state(self.model, cluster_of, (int(cluster_of.max()) + 3, n_slots), rng)

    def _first_paths(self, n_rows: int) -> list[Path]:
        step = max(_FIRST_STRETCH // self.model.base.d**2, 1)
        starts = range(0, n_rows, step)
        return [annealing_path(at, min(at + step, n_rows), _FIRST_EFFORT) for at in starts]

    def _fill(self, state: State, rng: np.random.Generator) -> None:
        for cluster in range(int(state.cluster_of.max()) + 1):
            members = stratified(self.model.rows_of(state.cluster_of == cluster), rng)
            for path in self._first_paths(len(members)):
                self.resize(state, cluster, members, path, rng)

    def _with_replays(
        self,
        update: Callable[[State, np.random.Generator], None],
        state: State,
        rng: np.random.Generator,
    ) -> None:
        """If the tables prove too small the update is replayed, so their size has no effect."""
        seed, growth = rng.bit_generator.state, 1
        while True:
            trial = self._with_room(state, growth)
            try:
                update(trial, rng)
            except Crowded:
                rng.bit_generator.state, growth = seed, 2 * growth
            else:
                vars(state).update(vars(trial))
                return

    def _steps(self, state: State, rng: np.random.Generator) -> None:
        model = self.model
        if model.n_groups > 1 and self.free.any():
            self._update_clusters(state, rng)
        self._update_rows(state, rng)
        update_coef(model, state, rng)
        self._update_mixing(state, rng)
        state.group_concentration = draw_concentration(
            model.group_concentration,
            state.group_concentration,
            int(np.count_nonzero(state.cluster_sizes())),
            np.array([model.n_groups]),
            rng,
        )

    def _update_clusters(self, state: State, rng: np.random.Generator) -> None:
        model = self.model
        n_tries = min(max(_TRIES_TIMES_ROWS // model.n_rows, _FEWEST_TRIES), _MOST_TRIES)
        n_tries = min(n_tries, model.n_groups // 2)
        if model.n_rows >= _SURE_GROUPS * model.n_groups:
            n_tries = 1
        guides = (rng.random(1 + n_tries) * len(self.histograms)).astype(int)
        self._move_groups(state, self.histograms[guides[0]], rng)
        for guide in guides[1:]:
            histograms = self.histograms[guide]
            split_or_merge_clusters(model, self.resize, state, histograms, self.free, rng)

    def _move_groups(self, state: State, histograms: Histograms, rng: np.random.Generator) -> None:
        move_groups(self.model, state, histograms, self.free, rng)

    def _update_rows(self, state: State, rng: np.random.Generator) -> None:
        """Leave the posterior of the labels and exact values invariant, cluster by cluster."""
        model, n_tables = self.model, len(state.tables)
        members, ends = rows_by_cluster(model, state)
        mean = _ROW_UPDATES[bisect(_ROWS_FOR_UPDATES, model.n_rows) if model.base.d == 1 else 0]
        n_updates = int(mean + rng.random()) if mean % 1 else int(mean)
        width, repeats = (n_tables, n_updates) if model.outcomes.size <= ONE_CALL else (1, 1)
        standstill = Path(np.full(2, model.n_rows), np.array([repeats, 0]))
        for k in range(0, n_tables, width):
            batch = Batch(state.tables[k : k + width], members, ends[k:], np.zeros(width))
            for _ in range(n_updates // repeats):
                anneal(model.base, batch, state.rows, standstill, rng)

    def _update_mixing(self, state: State, rng: np.random.Generator) -> None:
        """Draw what governs the clusters' mixtures: here, their concentration."""
        used = in_use(state.tables)
        n_rows, state.n_base_draws = (state.tables[:, :, COUNT] * used).sum(axis=1), int(used.sum())
        state.observation_concentration = state.tables[:, 0, WEIGHT] = draw_concentration(
            self.model.observation_concentration,
            state.observation_concentration,
            state.n_base_draws,
            n_rows[n_rows > 0],
            rng,
        )

    def _roomy_tables(
        self, state: State, occupied: np.ndarray, n_spare: int, growth: int
    ) -> np.ndarray:
        end = int(state.tables[:, 0, END].max())
        tables = state.tables[occupied, :end]
        roomy = np.zeros((len(tables) + n_spare, (end + SPARE_SLOTS) * growth, tables.shape[2]))
        roomy[:, 0] = tables[0, 0]
        roomy[:, 0, END] = 1
        roomy[: len(tables), :end] = tables
        return roomy

    def _with_room(self, state: State, growth: int) -> State:
        """A copy of the state, with its clusters first and spare slots after them."""
        occupied = state.cluster_sizes() > 0
        number = occupied.cumsum() - 1
        n_spare = min(3 + (number[-1] + 1) // 4, self.model.n_groups - 1) * growth
        values, centres, labels, steps = state.rows
        return replace(
            state,
            cluster_of=number[state.cluster_of],
            tables=self._roomy_tables(state, occupied, n_spare, growth),
            rows=Rows(values.copy(), centres.copy(), labels.copy(), steps),
        )
