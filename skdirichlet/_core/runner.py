"""The interface of a sampler, and the one runner for all chains."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from skdirichlet._core.parallel import progress_bar, run_tasks

_REPORTS = 10  # times that a chain reports back in each phase, when there is a progress bar
FEWEST_DRAWS, MOST_DRAWS = 250, 16_000  # of a chain, under n_draws="auto"


class Sampler(Protocol):
    """A Markov chain. It holds the model and never changes; all that moves is in the state."""

    def start(self, chain: int, rng: np.random.Generator) -> Any:
        """The first state of chain number `chain`. It must pickle."""

    def sweep(self, state: Any, rng: np.random.Generator) -> None:
        """Update `state` in place, leaving the posterior invariant."""

    def adapt(self, state: Any, done: int, n_warmup: int) -> None:
        """Tune the proposals in `state`, after warm-up sweep number `done` (from 1)."""

    def trace(self, state: Any, rng: np.random.Generator) -> np.ndarray:
        """A new vector of fixed length, recorded at every draw."""

    def snapshot(self, state: Any, rng: np.random.Generator) -> Any:
        """A copy of whatever is too large to record at every draw."""


@dataclass(frozen=True)
class Run:
    """How long to run, and where."""

    n_draws: int
    n_warmup: int
    n_chains: int
    n_jobs: int | None = None
    verbose: int = 0
    is_auto: bool = False  # then `n_draws` is only the most

    @property
    def first_draws(self) -> int:
        """Those that a chain makes before it might stop."""
        return min(FEWEST_DRAWS, self.n_draws) if self.is_auto else self.n_draws


@dataclass(frozen=True)
class Chains:
    """`trace` is (chain, draw, entry). `snapshots[chain][i]` was taken at draw `kept[i]`."""

    trace: np.ndarray
    kept: np.ndarray
    snapshots: list[list[Any]]


Check = Callable[[Chains], bool]  # whether the chains may stop


@dataclass
class _Position:
    """Where a chain stands between two stretches of sweeps."""

    chain: int
    rng: np.random.Generator
    state: Any = None


@dataclass
class _Records:
    trace: list[np.ndarray] = field(default_factory=list)
    snapshots: dict[int, Any] = field(default_factory=dict)  # by draw


def _advance(
    sampler: Sampler, position: _Position, sweeps: range, run: Run, kept: frozenset[int]
) -> tuple[_Position, _Records]:
    """Run some sweeps of one chain. Sweeps below 0 are the warm-up."""
    position = copy.deepcopy(position)
    rng, records = position.rng, _Records()
    if position.state is None:
        position.state = sampler.start(position.chain, rng)
    for draw in sweeps:
        sampler.sweep(position.state, rng)
        if draw < 0:
            sampler.adapt(position.state, run.n_warmup + draw + 1, run.n_warmup)
            continue
        records.trace.append(sampler.trace(position.state, rng))
        if draw in kept:
            records.snapshots[draw] = sampler.snapshot(position.state, rng)
    if sweeps.stop == run.n_draws:
        position.state = None  # nothing more is drawn, and a state can be as large as the data
    return position, records


def _phases(sweeps: range, verbose: int) -> dict[str, list[range]]:
    """The stretches of sweeps. Workers cannot draw in a notebook, so they report back instead."""
    if not verbose:
        return {"sampling": [sweeps]}
    phases = {
        "warm-up": range(sweeps.start, 0),
        "sampling": range(max(sweeps.start, 0), sweeps.stop),
    }
    return {
        name: [phase[at : at + step] for at in range(0, len(phase), step)]
        for name, phase in phases.items()
        if (step := -(-len(phase) // _REPORTS))
    }


def _kept(run: Run, n_draws: int, n_kept: int) -> np.ndarray:
    """Evenly spaced draws. When a run doubles, those of its first half were all kept before."""
    if not run.is_auto:
        return np.linspace(n_draws - 1, 0, min(n_kept, n_draws)).round().astype(int)[::-1]
    stride = 1
    while stride * n_kept < n_draws:
        stride *= 2
    return np.arange(0, n_draws, stride)


def run_chains(
    sampler: Sampler,
    run: Run,
    seed: np.random.SeedSequence,
    n_kept: int,
    check: Check | None = None,
) -> Chains:
    """Run every chain, with at most `n_kept` evenly spaced snapshots from each.

    A run that `is_auto` doubles its length until `check` passes. With no check, it is of the
    default length. The draws depend on `seed` alone, not on `n_jobs`, `verbose` or the backend.
    """
    positions = [
        _Position(chain, np.random.default_rng(child))
        for chain, child in enumerate(seed.spawn(run.n_chains))
    ]
    records = [_Records() for _ in positions]
    check = check or (lambda chains: chains.trace.shape[1] >= 4 * FEWEST_DRAWS)
    sweeps = range(-run.n_warmup, run.first_draws)
    while True:
        kept = _kept(run, sweeps.stop, n_kept)
        for name, stretches in _phases(sweeps, run.verbose).items():
            with progress_bar(name, run.n_chains * sum(map(len, stretches)), run.verbose) as bar:
                for stretch in stretches:
                    shared = (stretch, run, frozenset(kept.tolist()))
                    tasks = [(sampler, position, *shared) for position in positions]
                    results = run_tasks(_advance, tasks, run.n_jobs)
                    positions = [position for position, _ in results]
                    for so_far, (_, new) in zip(records, results, strict=True):
                        so_far.trace += new.trace
                        so_far.snapshots |= new.snapshots
                    bar.update(run.n_chains * len(stretch))
        for each in records:
            each.snapshots = {draw: each.snapshots[draw] for draw in kept.tolist()}
        snapshots = [list(each.snapshots.values()) for each in records]
        chains = Chains(np.array([each.trace for each in records]), kept, snapshots)
        if sweeps.stop == run.n_draws or check(chains):
            return chains
        sweeps = range(sweeps.stop, min(2 * sweeps.stop, run.n_draws))
