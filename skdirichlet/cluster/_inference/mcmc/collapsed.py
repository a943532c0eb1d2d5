"""The default sampler: no truncation, and splits and merges of both components and clusters."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from skdirichlet.cluster._inference.draws import Snapshot
from skdirichlet.cluster._inference.mcmc.annealing import Batch, Path, anneal, annealing_path
from skdirichlet.cluster._inference.mcmc.groups import move_groups, resize, split_or_merge_clusters
from skdirichlet.cluster._inference.mcmc.histograms import Histograms, make_histograms
from skdirichlet.cluster._inference.mcmc.parameters import update_mixing, update_parameters
from skdirichlet.cluster._inference.mcmc.state import (
    SPARE_SLOTS,
    State,
    first_clusters,
    first_state,
    most_apart,
    recount,
    rows_by_table,
    take_snapshot,
    take_trace,
    with_room,
)
from skdirichlet.cluster._model.mixtures import draw_mixture, draw_pooled_mixtures
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._model.ordering import side_by_side
from skdirichlet.cluster._model.records import END, TableFull

_FIRST_EFFORT = 8  # row updates a row, enough that a first mixture has its main components
_FIRST_PER_CALL = 400_000  # rows added in one compiled call, times the outcomes squared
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
        model = self.model
        return self.start_at(
            first_clusters(model.n_groups, self.init, chain, most_apart(model), rng), rng
        )

    def start_at(self, cluster_of: np.ndarray, rng: np.random.Generator) -> State:
        """A state with these clusters, whose mixtures have been grown from nothing."""
        n_slots = SPARE_SLOTS
        while True:
            state = first_state(self.model, cluster_of, (int(cluster_of.max()) + 3, n_slots), rng)
            try:
                self._fill(state, rng)
                return state
            except TableFull:
                n_slots *= 2

    def sweep(self, state: State, rng: np.random.Generator) -> None:
        """One sweep."""
        self._with_replays(self._steps, state, rng)

    def put_with(
        self, state: State, groups: np.ndarray, mates: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Force each of the groups into the cluster of its mate. This leaves nothing invariant."""

        def force(trial: State, rng: np.random.Generator) -> None:
            for group, target in zip(groups, trial.cluster_of[mates], strict=True):
                if (own := trial.cluster_of[group]) != target:
                    rows, none = np.arange(*self.model.starts[group : group + 2]), np.zeros(2, int)
                    resize(self.model, trial, own, rows, Path(np.array([len(rows), 0]), none), rng)
                    resize(
                        self.model, trial, target, rows, Path(np.array([0, len(rows)]), none), rng
                    )
                    trial.cluster_of[group] = target

        self._with_replays(force, state, rng)

    def adapt(self, state: State, done: int, n_warmup: int) -> None:
        """Nothing is tuned."""

    def trace(self, state: State, rng: np.random.Generator) -> np.ndarray:
        return take_trace(state)

    def snapshot(self, state: State, rng: np.random.Generator) -> Snapshot:
        return take_snapshot(self.model, state, self.row_stride)

    def draw_mixtures(
        self, state: State, clusters: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """A draw of the distributions of some clusters, given the labels."""
        if state.is_pooled:
            return draw_pooled_mixtures(state.base, state.tables[0], clusters, rng)
        used = [table[: int(table[0, END])] for table in state.tables[clusters]]
        return [draw_mixture(state.base, table, rng) for table in used]

    def _fill(self, state: State, rng: np.random.Generator) -> None:
        """A pool's clusters grow side by side, so that it suits them all."""
        model, cluster = self.model, state.cluster_of[self.model.group]
        step = max(_FIRST_PER_CALL // model.base.d**2, 1)
        for table in range(int(state.table_of.max()) + 1):
            members = side_by_side(model.rows_of(state.table_of == table), cluster, rng)
            for at in range(0, len(members), step):
                path = annealing_path(at, min(at + step, len(members)), _FIRST_EFFORT)
                resize(model, state, cluster if state.is_pooled else table, members, path, rng)

    def _with_replays(
        self,
        update: Callable[[State, np.random.Generator], None],
        state: State,
        rng: np.random.Generator,
    ) -> None:
        """If the tables prove too small the update is replayed, so their size has no effect."""
        seed, growth = rng.bit_generator.state, 1
        while True:
            trial = with_room(self.model, state, growth)
            try:
                update(trial, rng)
            except TableFull:
                rng.bit_generator.state, growth = seed, 2 * growth
            else:
                vars(state).update(vars(trial))
                return

    def _steps(self, state: State, rng: np.random.Generator) -> None:
        model = self.model
        if model.n_groups > 1 and self.free.any():
            self._update_clusters(state, rng)
        self._update_rows(state, rng)
        update_parameters(model, state, rng)
        update_mixing(model, state, rng)

    def _update_clusters(self, state: State, rng: np.random.Generator) -> None:
        model = self.model
        n_tries = min(max(_TRIES_TIMES_ROWS // model.n_rows, _FEWEST_TRIES), _MOST_TRIES)
        n_tries = min(n_tries, model.n_groups // 2)
        if model.n_rows >= _SURE_GROUPS * model.n_groups:
            n_tries = 1
        chosen = (rng.random(1 + n_tries) * len(self.histograms)).astype(int)
        move_groups(model, state, self.histograms[chosen[0]], self.free, rng)
        for at in chosen[1:]:
            histograms = self.histograms[at]
            split_or_merge_clusters(model, state, histograms, self.free, rng)

    def _update_rows(self, state: State, rng: np.random.Generator) -> None:
        """Leave the posterior of the labels and exact values invariant, table by table."""
        model, n_tables = self.model, len(state.tables)
        members, ends = rows_by_table(model, state)
        rows = state.rows_in(state.cluster_of[model.group]) if state.is_pooled else state.rows
        is_binned = model.base.d == 1 and not state.is_pooled
        mean = _ROW_UPDATES[bisect(_ROWS_FOR_UPDATES, model.n_rows) if is_binned else 0]
        n_updates = int(mean + rng.random()) if mean % 1 else int(mean)
        width, repeats = (n_tables, n_updates) if model.outcomes.size <= ONE_CALL else (1, 1)
        standstill = Path(np.full(2, model.n_rows), np.array([repeats, 0]))
        for k in range(0, n_tables, width):
            batch = Batch(state.tables[k : k + width], members, ends[k:], np.zeros(width))
            for _ in range(n_updates // repeats):
                anneal(state.base, batch, rows, standstill, rng)
        if state.is_pooled:  # a pool's sums are only ever added to, so rounding would build up
            recount(model, state)
