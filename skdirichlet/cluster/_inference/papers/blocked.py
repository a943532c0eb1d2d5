"""The blocked Gibbs sampler of Rodríguez, Dunson and Gelfand (2008, section 5.1).

Both stick-breaking constructions are cut off, at K clusters and L components. A cluster that holds
no group is drawn from the prior and seldom fits a whole group, so this sampler merges clusters far
more readily than it splits them.
"""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy import special

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._numerics.stream import Stream, stream_of
from skdirichlet._table import check_memory
from skdirichlet.cluster._inference.draws import Snapshot
from skdirichlet.cluster._inference.mcmc.parameters import update_parameters
from skdirichlet.cluster._inference.mcmc.rows import Rows, jitter
from skdirichlet.cluster._inference.mcmc.state import (
    State,
    first_clusters,
    first_state,
    recount,
    take_snapshot,
    take_trace,
)
from skdirichlet.cluster._model.components import draw_atoms
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._model.points import (
    BLOCK,
    Points,
    choose_records,
    evaluate_records,
    load_rows,
    log_mixture,
    make_points,
)
from skdirichlet.cluster._model.records import COUNT, END, MASS, WEIGHT, record_width
from skdirichlet.priors import Gamma

MOST_ERROR = 0.01  # the bound that the default truncation meets, half at each level
CLUSTER_LIMIT, COMPONENT_LIMIT = 1, 2  # flags in a trace's AT_LIMIT
_MOST_LEVEL = 10_000  # a sweep would take minutes
_FIRST_COMPONENTS = 4  # this sampler merges more readily than it splits
_PER_CALL = 200_000  # rows in one compiled call, to hear Ctrl-C


def _overflow(prior: Gamma | float, level: int, n_units: int) -> float:
    """1 - (1 - (c / (1 + c))^(level - 1))^n_units, averaged over the concentration c's prior."""
    concentration, weights = np.array([prior]), np.ones(1)
    if isinstance(prior, Gamma):
        logits = np.linspace(-16, 24, 161)  # of the quantiles: the upper tail decides the average
        concentration = special.gammainccinv(prior.shape, special.expit(-logits)) / prior.rate
        weights = special.expit(logits) * special.expit(-logits)
    beyond = (concentration / (1 + concentration)) ** (level - 1)
    return float(np.average(-np.expm1(special.xlog1py(n_units, -beyond)), weights=weights))


def truncation_error(sampler: BlockedSampler) -> float:
    """Theorem 1's bound on the L1 distance between the truncated and the full prior predictive.

    One group needs one cluster only, so then the top level adds nothing.
    """
    model = sampler.model
    between = _overflow(model.group_concentration, sampler.n_clusters, model.n_groups)
    between *= model.n_groups > 1
    within = _overflow(model.observation_concentration, sampler.n_components, model.n_rows)
    return 4 * (between + within - between * within)


def _least_level(prior: Gamma | float, n_units: int, parameter: str) -> int:
    for level in range(2, _MOST_LEVEL):
        if 4 * _overflow(prior, level, n_units) <= MOST_ERROR / 2:
            return level
    raise ValueError(
        f"`{parameter}` allows values so large that no truncation under {_MOST_LEVEL:,} is "
        "accurate. Lower it, give `truncation`, or use sampler='auto', which truncates nothing."
    )


def resolve_truncation(truncation: Any, model: NestedModel) -> tuple[int, int]:
    """The user's (K, L), checked, or the least levels that keep the bound under `MOST_ERROR`."""
    if truncation is None:
        truncation = (
            _least_level(model.group_concentration, model.n_groups, "group_concentration"),
            _least_level(
                model.observation_concentration, model.n_rows, "observation_concentration"
            ),
        )
    levels = list(truncation) if isinstance(truncation, tuple | list | np.ndarray) else []
    whole = all(isinstance(n, Integral) and not isinstance(n, bool) and int(n) > 0 for n in levels)
    if len(levels) != 2 or not whole:
        raise ValueError(
            "`truncation` must be None, or two whole numbers (K, L), 1 or more: the most clusters, "
            f"and the most components in each; got {truncation!r}."
        )
    n_clusters, n_components = int(levels[0]) if model.n_groups > 1 else 1, int(levels[1])
    check_memory(
        8 * n_clusters * (3 * n_components * record_width(model.base.d) + 3 * model.n_groups),
        f"A truncation at {n_clusters:,} clusters of {n_components:,} components",
        "Lower `truncation`, or use sampler='auto'.",
    )
    return n_clusters, n_components


def _draw_sticks(
    counts: np.ndarray, concentration: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Log weights given the counts (stick, level), and the log share that each break leaves."""
    later = np.cumsum(counts[:, :0:-1], axis=1)[:, ::-1] + concentration
    taken = np.log(rng.standard_gamma(1 + counts[:, :-1]) + 1e-300)
    # Gamma(a) is Gamma(a + 1) times U^(1 / a), whose logarithm cannot underflow.
    left = np.log(rng.standard_gamma(later + 1)) - rng.standard_exponential(later.shape) / later
    total, log_weights = np.logaddexp(taken, left), np.zeros(counts.shape)
    log_weights[:, 1:] = np.cumsum(left - total, axis=1)
    log_weights[:, :-1] += taken - total
    return log_weights, left - total


def _update_sticks(
    counts: np.ndarray, prior: Gamma | float, concentration: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Leave invariant the posterior of the sticks and their concentration, given counts.

    This is the paper's steps 3, 4 and 6, but breaks past the last count are integrated out of step
    6. They are draws from the prior, and would hold the concentration where it is.
    """
    if isinstance(prior, Gamma):
        reached = np.cumsum(counts[:, ::-1], axis=1)[:, :0:-1] > 0
        used = reached.any(axis=1)
        left = _draw_sticks(counts[used], concentration, rng)[1][reached[used]]
        concentration = rng.standard_gamma(prior.shape + len(left)) / (prior.rate - left.sum())
    return _draw_sticks(counts, concentration, rng)[0], concentration


@lean_kernel
def _draw_labels(
    table: np.ndarray, rows: Rows, members: np.ndarray, block: Points, stream: Stream
) -> None:
    """Leave invariant the posterior of the members' labels and exact values, given the atoms."""
    for start in range(0, len(members), BLOCK):
        size = load_rows(block, rows.values, members[start:])
        evaluate_records(table, block, size)
        choose_records(table, block, size, stream)
        for i in range(size):
            rows.labels[members[start + i]] = int(block.chosen[i])
            if len(rows.steps):
                jitter(table, rows, members[start + i], block.previous, stream)


@dataclass(frozen=True, eq=False)
class BlockedSampler:
    """A chain on the truncated model. Slot l of table k is component l of cluster k."""

    model: NestedModel
    init: str
    row_stride: int
    n_clusters: int
    n_components: int

    def start(self, chain: int, rng: np.random.Generator) -> State:
        model, most = self.model, max(self.n_clusters - 1, 1)
        cluster_of = first_clusters(model.n_groups, self.init, chain, most, rng)
        state = first_state(model, cluster_of, (self.n_clusters, self.n_components + 1), rng)
        state.tables[:, 0, END] = self.n_components + 1
        n_first = min(self.n_components, _FIRST_COMPONENTS)
        state.rows.labels[model.by_position] = 1 + np.arange(model.n_rows) * n_first // model.n_rows
        recount(model, state)
        return state

    def sweep(self, state: State, rng: np.random.Generator) -> None:
        log_shares, atoms = self._draw_mixtures(state, rng)
        self._draw_clusters(state, log_shares, atoms, rng)
        self._draw_components(state, atoms, rng)
        update_parameters(self.model, state, rng)

    def adapt(self, state: State, done: int, n_warmup: int) -> None:
        """Nothing is tuned."""

    def trace(self, state: State, rng: np.random.Generator) -> np.ndarray:
        last_cluster = self.model.n_groups > 1 and state.cluster_sizes()[-1] > 0
        last_component = state.tables[:, -1, COUNT].any()
        flags = CLUSTER_LIMIT * last_cluster + COMPONENT_LIMIT * last_component
        return take_trace(state, int(flags))

    def snapshot(self, state: State, rng: np.random.Generator) -> Snapshot:
        return take_snapshot(self.model, state, self.row_stride)

    def _draw_mixtures(
        self, state: State, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Steps 3 to 6: the clusters' log weights, and each one's table of weighted atoms."""
        model, atoms = self.model, state.tables.copy()
        log_shares, state.group_concentration = _update_sticks(
            state.cluster_sizes()[None], model.group_concentration, state.group_concentration, rng
        )
        log_weights, state.observation_concentration = _update_sticks(
            atoms[:, 1:, COUNT],
            model.observation_concentration,
            state.observation_concentration,
            rng,
        )
        draw_atoms(state.base, atoms.reshape(-1, atoms.shape[2]), rng)
        atoms[:, 0, WEIGHT], atoms[:, 1:, WEIGHT] = 0.0, np.exp(log_weights)
        atoms[:, :, MASS] = atoms[:, :, WEIGHT]
        return log_shares[0], atoms

    def _draw_clusters(
        self, state: State, log_shares: np.ndarray, atoms: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Step 1: each group's cluster, with its rows' labels summed out."""
        if self.n_clusters > 1:
            starts = self.model.starts[:-1]
            fits = np.array(
                [np.add.reduceat(log_mixture(table, state.rows.values), starts) for table in atoms]
            )
            state.cluster_of = (fits + log_shares[:, None] + rng.gumbel(size=fits.shape)).argmax(0)

    def _draw_components(self, state: State, atoms: np.ndarray, rng: np.random.Generator) -> None:
        """Step 2: each row's component."""
        cluster_of_row = state.cluster_of[self.model.group]
        block = make_points(self.model.base.d, atoms.shape[1])
        for cluster in np.flatnonzero(state.cluster_sizes()):
            members = np.flatnonzero(cluster_of_row == cluster)
            for at in range(0, len(members), _PER_CALL):
                _draw_labels(
                    atoms[cluster], state.rows, members[at : at + _PER_CALL], block, stream_of(rng)
                )
        recount(self.model, state)
