"""The sampler for a categorical outcome, which reads each group's counts and never a row."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from skdirichlet._core.urn import log_gamma_density
from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._numerics.stream import Stream, accept, stream_of
from skdirichlet.cluster._inference.draws import (
    BASE_SCALE,
    COEF,
    GROUP_CONCENTRATION,
    N_CLUSTERS,
    OBSERVATION_CONCENTRATION,
    SHARED_CONCENTRATION,
    Snapshot,
)
from skdirichlet.cluster._inference.mcmc.histograms import (
    Histograms,
    Proposals,
    allocate_groups,
    assign_group,
    log_fit,
    log_split_prior,
    make_proposals,
    propose_cluster,
)
from skdirichlet.cluster._inference.mcmc.scalars import draw_group_concentration, draw_on_grid
from skdirichlet.cluster._inference.mcmc.state import (
    SPARE_SLOTS,
    first_clusters,
    most_apart,
    prior_mean,
)
from skdirichlet.cluster._model.components import category_records
from skdirichlet.cluster._model.components.discrete import log_dirichlet_multinomial
from skdirichlet.cluster._model.model import NestedModel, count_categories
from skdirichlet.cluster._model.records import TableFull
from skdirichlet.priors import Gamma

_SPLIT_TRIES = 2  # in a sweep. Single groups do most of the work, since their moves are exact.


@dataclass
class Partition:
    """The chain's state. Clusters are numbered from 0, with no gaps."""

    cluster_of: np.ndarray
    group_concentration: float
    observation_concentration: float


@lean_kernel
def _move_groups(proposals: Proposals, stream: Stream) -> None:
    """Metropolis-Hastings for each group, which is Gibbs but for the uninformed proposals."""
    histograms, totals = proposals.histograms, proposals.totals
    for group in proposals.movers:
        own = proposals.cluster_of[group]
        target, log_ratio = propose_cluster(proposals, group, stream)
        if target != own:
            log_ratio += log_fit(histograms, group, totals[target])
            log_ratio -= log_fit(histograms, group, totals[own])
        assign_group(proposals, group, target if accept(stream, log_ratio) else own)


@dataclass(frozen=True, eq=False)
class CategoricalSampler:
    """A chain on the clusters, with their chances integrated out: a Dirichlet-multinomial each."""

    model: NestedModel
    init: str
    counts: np.ndarray  # (group, category), with the total as its last column

    @classmethod
    def build(cls, model: NestedModel, init: str = "auto") -> CategoricalSampler:
        return cls(
            model, init, np.column_stack([count_categories(model), model.sizes]).astype(np.int32)
        )

    def start(self, chain: int, rng: np.random.Generator) -> Partition:
        model = self.model
        cluster_of = first_clusters(model.n_groups, self.init, chain, most_apart(model), rng)
        return Partition(
            cluster_of,
            prior_mean(model.group_concentration),
            prior_mean(model.observation_concentration),
        )

    def sweep(self, state: Partition, rng: np.random.Generator) -> None:
        model, n_cells = self.model, self.counts.shape[1]
        shape = state.observation_concentration / (n_cells - 1)
        histograms = Histograms(self.counts, np.zeros(n_cells, np.int64), np.empty(0), shape)
        self._move_groups(state, histograms, rng)
        for _ in range(_SPLIT_TRIES):
            self._split_or_merge(state, histograms, rng)
        state.cluster_of = (np.cumsum(np.bincount(state.cluster_of) > 0) - 1)[state.cluster_of]
        totals = self._totals(state)
        state.group_concentration = draw_group_concentration(
            model, state.group_concentration, len(totals), rng
        )
        if isinstance(prior := model.observation_concentration, Gamma):

            def log_density(x: np.ndarray) -> np.ndarray:
                return log_dirichlet_multinomial(totals, np.exp(x)) + log_gamma_density(x, prior)

            now = math.log(state.observation_concentration)
            state.observation_concentration = math.exp(
                draw_on_grid(log_density, now, totals.size, rng)
            )

    def adapt(self, state: Partition, done: int, n_warmup: int) -> None:
        """Nothing is tuned."""

    def trace(self, state: Partition, rng: np.random.Generator) -> np.ndarray:
        found = np.zeros(COEF)
        found[N_CLUSTERS], found[SHARED_CONCENTRATION] = state.cluster_of.max() + 1, np.inf
        found[BASE_SCALE] = 1.0
        found[GROUP_CONCENTRATION] = state.group_concentration
        found[OBSERVATION_CONCENTRATION] = state.observation_concentration
        return found

    def snapshot(self, state: Partition, rng: np.random.Generator) -> Snapshot:
        totals = self._totals(state)
        records, lengths = category_records(
            self.model.base, totals, state.observation_concentration
        )
        return Snapshot(
            state.cluster_of.astype(np.min_scalar_type(len(totals))), records, lengths, None
        )

    def _totals(self, state: Partition) -> np.ndarray:
        return np.transpose([np.bincount(state.cluster_of, own) for own in self.counts.T[:-1]])

    def _move_groups(
        self, state: Partition, histograms: Histograms, rng: np.random.Generator
    ) -> None:
        """If there are too few slots the update is replayed, so their number has no effect."""
        seed, n_slots = rng.bit_generator.state, int(state.cluster_of.max()) + SPARE_SLOTS
        urn, free = (
            (state.group_concentration, self.model.discount),
            np.ones(len(self.counts), bool),
        )
        while True:
            proposals = make_proposals(histograms, state.cluster_of.copy(), n_slots, urn, free)
            try:
                _move_groups(proposals, stream_of(rng))
            except TableFull:
                rng.bit_generator.state, n_slots = seed, 2 * n_slots
            else:
                state.cluster_of = proposals.cluster_of
                return

    def _split_or_merge(
        self, state: Partition, histograms: Histograms, rng: np.random.Generator
    ) -> None:
        """Dahl's (2003) move. The ratio of a split is its posterior odds over its chance."""
        cluster_of, free = state.cluster_of, np.ones(len(self.counts), bool)
        first, second = (int(u * len(cluster_of)) for u in rng.random(2))
        if first == second:
            return
        splitting = cluster_of[first] == cluster_of[second]
        side, log_proposal, log_factor = allocate_groups(
            histograms, cluster_of, free, (first, second), rng
        )
        n_merged = int(np.count_nonzero(np.bincount(cluster_of))) - (not splitting)
        log_ratio = log_split_prior(side, n_merged, state.group_concentration, self.model.discount)
        log_ratio += log_factor - log_proposal
        if -rng.standard_exponential() < (log_ratio if splitting else -log_ratio):
            cluster_of[side == 1] = cluster_of.max() + 1 if splitting else cluster_of[first]
