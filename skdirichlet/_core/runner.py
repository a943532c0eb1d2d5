"""The interface of a sampler, and the one runner for all chains."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from skdirichlet._core.parallel import progress_bar, run_tasks

_REPORTS = 10  # times that a chain reports back in each phase, when there is a progress bar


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


@dataclass(frozen=True)
class Chains:
    """`trace` is (chain, draw, entry). `snapshots[chain][i]` was taken at draw `kept[i]`."""

    trace: np.ndarray
    kept: np.ndarray
    snapshots: list[list[Any]]


@dataclass
class _Position:
    """Where a chain stands between two stretches of sweeps."""

    chain: int
    rng: np.random.Generator
    state: Any = None


@dataclass
class _Records:
    trace: list[np.ndarray] = field(default_factory=list)
    snapshots: list[Any] = field(default_factory=list)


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
            records.snapshots.append(sampler.snapshot(position.state, rng))
    if sweeps.stop == run.n_draws:
        position.state = None  # nothing more is drawn, and a state can be as large as the data
    return position, records


def _phases(run: Run) -> dict[str, list[range]]:
    """The stretches of sweeps. Workers cannot draw in a notebook, so they report back instead."""
    if not run.verbose:
        return {"sampling": [range(-run.n_warmup, run.n_draws)]}
    phases = {"warm-up": range(-run.n_warmup, 0), "sampling": range(run.n_draws)}
    return {
        name: [sweeps[at : at + step] for at in range(0, len(sweeps), step)]
        for name, sweeps in phases.items()
        if (step := -(-len(sweeps) // _REPORTS))
    }


def run_chains(sampler: Sampler, run: Run, seed: np.random.SeedSequence, n_kept: int) -> Chains:
    """Run every chain, with at most `n_kept` evenly spaced snapshots from each.

    The draws depend on `seed` alone, not on `n_jobs`, `verbose` or the backend.
    """
    kept = np.linspace(run.n_draws - 1, 0, min(n_kept, run.n_draws)).round().astype(int)[::-1]
    positions = [
        _Position(chain, np.random.default_rng(child))
        for chain, child in enumerate(seed.spawn(run.n_chains))
    ]
    records = [_Records() for _ in positions]
    for name, stretches in _phases(run).items():
        total = run.n_chains * sum(map(len, stretches))
        with progress_bar(name, total, run.verbose) as bar:
            for sweeps in stretches:
                shared = (sweeps, run, frozenset(kept.tolist()))
                results = run_tasks(
                    _advance, [(sampler, p, *shared) for p in positions], run.n_jobs
                )
                positions = [position for position, _ in results]
                for so_far, (_, new) in zip(records, results, strict=True):
                    so_far.trace += new.trace
                    so_far.snapshots += new.snapshots
                bar.update(run.n_chains * len(sweeps))
    return Chains(np.array([r.trace for r in records]), kept, [r.snapshots for r in records])
