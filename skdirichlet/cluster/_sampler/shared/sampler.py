"""The collapsed sampler, for a state whose one table is a pool."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from skdirichlet._numerics.compile import ZERO, lean_kernel
from skdirichlet._numerics.stream import Stream, accept, stream_of
from skdirichlet.cluster._model.components import COUNT, END, WEIGHT, Base, record_width
from skdirichlet.cluster._model.ordering import side_by_side
from skdirichlet.cluster._model.pool import (
    SHARE,
    SHARED,
    WITHIN,
    as_pools,
    cluster_counts,
    draw_pooled_mixtures,
)
from skdirichlet.cluster._sampler.annealing import Batch, Path
from skdirichlet.cluster._sampler.collapsed import ONE_CALL, SPARE_SLOTS, CollapsedSampler
from skdirichlet.cluster._sampler.groups import copy_table
from skdirichlet.cluster._sampler.histograms import (
    Histograms,
    Offers,
    make_offers,
    offer_cluster,
    seat_group,
)
from skdirichlet.cluster._sampler.parameters import draw_concentration
from skdirichlet.cluster._sampler.rows import Rows
from skdirichlet.cluster._sampler.shared.annealing import anneal_pools
from skdirichlet.cluster._sampler.shared.rows import absorb_pooled, count_draws, draw_shares
from skdirichlet.cluster._sampler.state import Snapshot, State, in_use, prior_mean, recount

_ROW_UPDATES = 3


@dataclass
class SharedState(State):
    """`tables[0]` is the pool."""

    @property
    def table_of(self) -> np.ndarray:
        return np.zeros_like(self.cluster_of)

    @property
    def n_cluster_slots(self) -> int:
        return cluster_counts(self.rows.values.shape[1], self.tables).shape[2]


@lean_kernel
def _move_groups(
    base: Base,
    pool: np.ndarray,
    rows: Rows,
    offers: Offers,
    work: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    stream: Stream,
) -> None:
    """The move of `move_groups`, where the rows leave and join the same pool."""
    cluster, chances, old_pool, old_labels = work
    for group in offers.movers:
        own = offers.cluster_of[group]
        target, log_ratio = offer_cluster(offers, group, stream)
        if target != own:
            members = offers.every_row[offers.starts[group] : offers.starts[group + 1]]
            copy_table(pool, old_pool)
            for row in members:
                old_labels[row] = rows.labels[row]
            n = len(members)
            for side, span in ((own, (n, ZERO)), (target, (ZERO, n))):
                for row in members:
                    cluster[row] = side
                log_ratio += absorb_pooled(
                    base, pool, rows, cluster, members, span, chances, stream
                )
            if not accept(stream, log_ratio):
                copy_table(old_pool, pool)
                for row in members:
                    rows.labels[row] = old_labels[row]
                target = own
        seat_group(offers, group, target)


@dataclass(frozen=True, eq=False)
class SharedSampler(CollapsedSampler):
    """A chain on the clusters, the labels and the pool's shares."""

    def resize(
        self, state: State, cluster: int, members: np.ndarray, path: Path, rng: np.random.Generator
    ) -> float:
        clusters = np.full(self.model.n_rows, cluster)
        return self._anneal(state, state.rows.fixed(), clusters, members, path, rng)

    def draw_mixtures(
        self, state: State, clusters: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        return draw_pooled_mixtures(self.model.base, state.tables[0], clusters, rng)

    def snapshot(self, state: State, rng: np.random.Generator) -> Snapshot:
        """Each cluster's table lists the whole pool, with that cluster's weights."""
        d, occupied, kept = self.model.base.d, state.cluster_sizes() > 0, in_use(state.tables)[0]
        kept[0] = True
        pool, number = state.tables[0, kept], np.cumsum(occupied) - 1
        weights = cluster_counts(d, pool)[:, occupied].T * (pool[:, COUNT] > 0)
        records = np.tile(pool[:, : record_width(d)], (len(weights), 1))
        records[:, WEIGHT] = np.maximum(weights + pool[0, WITHIN] * pool[:, SHARE], 1e-300).ravel()
        cluster_of, components = number[state.cluster_of], None
        if state.n_snapshots % self.row_stride == 0:
            places = (
                len(pool) * cluster_of[self.model.group] + (np.cumsum(kept) - 1)[state.rows.labels]
            )
            components = places.astype(np.min_scalar_type(len(records)))
        state.n_snapshots += 1
        return Snapshot(
            cluster_of.astype(np.min_scalar_type(len(weights))),
            records,
            np.full(len(weights), len(pool)),
            components,
            np.tile(pool[:, SHARE], len(weights)),
        )

    def _anneal(
        self,
        state: State,
        rows: Rows,
        cluster: np.ndarray,
        members: np.ndarray,
        path: Path,
        rng: np.random.Generator,
    ) -> float:
        batch = Batch(state.tables, members, np.array([0, len(members)]), np.zeros(1))
        anneal_pools(self.model.base, batch, rows, cluster, path, rng)
        return float(batch.log_weights[0])

    def _empty_state(self, cluster_of: np.ndarray, n_slots: int, rng: np.random.Generator) -> State:
        state, prior = (
            super()._empty_state(cluster_of, n_slots, rng),
            self.model.shared_concentration,
        )
        assert prior is not None
        shared, within = prior_mean(prior), state.observation_concentration
        pools = as_pools(state.tables[:1], len(state.tables), within, shared)
        return SharedState(**vars(replace(state, tables=pools, shared_concentration=shared)))

    def _fill(self, state: State, rng: np.random.Generator) -> None:
        """The clusters grow side by side, so that the pool suits them all."""
        model, cluster = self.model, state.cluster_of[self.model.group]
        members = side_by_side(model.by_position, cluster, rng)
        for path in self._first_paths(len(members)):
            self._anneal(state, state.rows.fixed(), cluster, members, path, rng)

    def _move_groups(self, state: State, histograms: Histograms, rng: np.random.Generator) -> None:
        model, pool, labels = self.model, state.tables[0], state.rows.labels
        offers = make_offers(model, histograms, state, self.free)
        work = (
            np.empty_like(labels),
            np.empty(len(pool)),
            np.empty_like(pool),
            np.empty_like(labels),
        )
        _move_groups(model.base, pool, state.rows.fixed(), offers, work, stream_of(rng))

    def _update_rows(self, state: State, rng: np.random.Generator) -> None:
        model, n = self.model, self.model.n_rows
        cluster, members = state.cluster_of[model.group], np.arange(n)
        repeats = _ROW_UPDATES if model.outcomes.size <= ONE_CALL else 1
        for _ in range(_ROW_UPDATES // repeats):
            standstill = Path(np.full(2, n), np.array([repeats, 0]))
            self._anneal(state, state.rows, cluster, members, standstill, rng)
        recount(model, state)  # a pool's sums are only ever added to, so rounding would build up

    def _update_mixing(self, state: State, rng: np.random.Generator) -> None:
        """Both concentrations with the shares integrated out, and then the shares."""
        model, pool, stream = self.model, state.tables[0], stream_of(rng)
        assert model.shared_concentration is not None
        state.n_base_draws = int(count_draws(model.base.d, pool, stream))
        sizes = cluster_counts(model.base.d, pool)[0]
        state.observation_concentration = pool[0, WITHIN] = draw_concentration(
            model.observation_concentration,
            pool[0, WITHIN],
            state.n_base_draws,
            sizes[sizes > 0],
            rng,
        )
        n_components, n_draws = int(in_use(state.tables).sum()), np.array([state.n_base_draws])
        state.shared_concentration = pool[0, SHARED] = draw_concentration(
            model.shared_concentration, pool[0, SHARED], n_components, n_draws, rng
        )
        draw_shares(pool, stream)

    def _roomy_tables(
        self, state: State, occupied: np.ndarray, n_spare: int, growth: int
    ) -> np.ndarray:
        width, pool = (
            record_width(self.model.base.d),
            state.tables[0, : int(state.tables[0, 0, END])],
        )
        counts = cluster_counts(self.model.base.d, pool)[:, occupied]
        n_fields = width + counts.shape[1] + n_spare - WITHIN
        roomy = np.zeros((1, (len(pool) + SPARE_SLOTS) * growth, n_fields))
        used = roomy[0, : len(pool)]
        used[:, :width], used[:, WITHIN:] = pool[:, :width], pool[:, WITHIN:]
        used[:, width : width + counts.shape[1]] = counts
        return roomy
