"""Independence Metropolis on theta (Tierney 1994), many proposals to a kernel call."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from skdirichlet._core.mixing import effective_size, ess_and_r_hat
from skdirichlet._core.runner import Chains, Check, Run, run_chains
from skdirichlet.regression._evidence.ordinate import Ordinate
from skdirichlet.regression._inference.mcmc.independence.marginal import (
    evaluate,
    largest_block,
)
from skdirichlet.regression._inference.mcmc.independence.proposal import proposals
from skdirichlet.regression._inference.mcmc.records import Snapshot, plain_traces
from skdirichlet.regression._likelihood.integrator import Integrator
from skdirichlet.regression._model.model import Model

_BLOCK = 700
_N_FIRST = 20  # steps before the warm-up, so that no chain starts in the proposal's far tail
_MOST_WARMUP = 50  # steps. Nothing is tuned, and one accepted draw forgets the start
_LEAST_SHARE = 0.125  # of the draws that must be effective, for every entry of theta
_FEWEST_JUDGED = 1000  # draws


@dataclass
class Queue:
    """A chain's coming steps, the last one first. Each is its trace and its snapshot."""

    log_weight: float = -np.inf  # where the queue ends
    n_unseen: int = 0  # further steps that will not be recorded, and so need no effects
    steps: list[tuple[np.ndarray, Snapshot]] = field(default_factory=list)


@dataclass(frozen=True)
class IndependenceSampler:
    """Its trace is what `gather` reads, and then the log mean weight of that step's tries.

    Target: the posterior of theta, with the lattices' shifts if there are any.
    Proposal: a fresh draw from one fixed density. The effects follow, given an accepted theta.
    Ratio: w(new) / w(old), where the weight w is f(y, theta) over that density. The proposals are
    independent of each other, so the mean of their weights is unbiased for the marginal likelihood.
    """

    integrator: Integrator
    proposal: Ordinate
    n_tries: int  # in a step
    block: int  # steps at a time
    n_warmup: int = 0

    def start(self, chain: int, rng: np.random.Generator) -> Queue:
        queue = Queue(n_unseen=_N_FIRST + self.n_warmup)
        first = replace(self, block=min(self.block, _N_FIRST))
        first._extend(queue, rng)
        for _ in range(_N_FIRST - 1):
            first.sweep(queue, rng)
        return queue

    def sweep(self, queue: Queue, rng: np.random.Generator) -> None:
        if len(queue.steps) == 1:
            self._extend(queue, rng)
        queue.steps.pop()

    def adapt(self, queue: Queue, done: int, n_warmup: int) -> None:
        """The proposal was settled before the chains began."""

    def trace(self, queue: Queue, rng: np.random.Generator) -> np.ndarray:
        return queue.steps[-1][0]

    def snapshot(self, queue: Queue, rng: np.random.Generator) -> Snapshot:
        return queue.steps[-1][1]

    def _extend(self, queue: Queue, rng: np.random.Generator) -> None:
        """Put a block of steps behind the present one."""
        model, count = self.integrator.model, self.block * self.n_tries
        vectors, log_density = self.proposal.draw(count, rng)
        thetas, log_joint, drawn = evaluate(self.integrator, vectors, rng)
        log_weights, present = log_joint - log_density, [queue.log_weight]
        bars = log_weights + rng.standard_exponential(count)
        for log_weight, bar in zip(log_weights.tolist(), bars.tolist(), strict=True):
            present.append(log_weight if bar >= present[-1] else present[-1])
        queue.log_weight, moves = present.pop(), bars >= present
        latest = np.maximum.accumulate(np.where(moves, np.arange(count), -1))
        latest = latest[self.n_tries - 1 :: self.n_tries]  # the try that each step ends at
        is_new = np.diff(latest, prepend=-1) > 0
        picks, places = latest[is_new], np.cumsum(is_new)
        n_blank = max(int(places[min(queue.n_unseen, self.block - 1)]) - 1, 0)
        queue.n_unseen = max(queue.n_unseen - self.block, 0)
        effects = self.integrator.effects(thetas, picks[n_blank:], drawn, rng)
        with np.errstate(invalid="ignore"):
            chances = np.exp(np.fmin(log_weights - present, 0.0))
        tried = plain_traces(model, chances, *thetas[:4])
        n_main = model.n_terms * model.n_groups
        main, others = np.hsplit(
            effects.reshape(len(effects), math.prod(effects.shape[1:])), [n_main]
        )
        new = [
            Snapshot(b, None, others=a)
            for b, a in zip(main.reshape(-1, model.n_terms, model.n_groups), others, strict=True)
        ]
        # A first step always moves, so an empty queue's stand-in is never used.
        held, snapshot = queue.steps[-1] if queue.steps else (tried[0], new[0])
        snapshots = [snapshot] * (1 + n_blank) + new
        traces = np.vstack([held[: tried.shape[1]], tried[picks]])[places]
        traces[:, 0] = chances.reshape(self.block, -1).mean(axis=1)
        totals = np.logaddexp.reduce(log_weights.reshape(self.block, -1), axis=1)
        traces = np.column_stack([traces, totals - np.log(self.n_tries)])
        steps = [(trace, snapshots[at]) for trace, at in zip(traces, places.tolist(), strict=True)]
        queue.steps[:0] = steps[::-1]


def run_independence_chains(
    model: Model, run: Run, seed: np.random.SeedSequence, n_kept: int, check: Check | None
) -> tuple[Chains, np.ndarray] | None:
    """The chains and their proposals' log weights; None where the general sweep would do better."""
    short = replace(run, n_warmup=min(run.n_warmup, _MOST_WARMUP))
    length = short.n_warmup + run.first_draws

    def is_done(chains: Chains) -> bool:
        return check is None or _has_stuck(chains) or check(_without_weights(chains))

    for plan in proposals(model, run, np.random.default_rng(seed.spawn(1)[0])):
        most = max(min(largest_block(plan.integrator) // plan.n_tries, _BLOCK), 1)
        block = math.ceil(length / math.ceil(length / most))  # so that none is wasted
        sampler = IndependenceSampler(*plan, block, short.n_warmup)
        if not _has_stuck(chains := run_chains(sampler, short, seed, n_kept, is_done)):
            return _without_weights(chains), chains.trace[..., -1].ravel()
    return None


def _without_weights(chains: Chains) -> Chains:
    return replace(chains, trace=chains.trace[..., :-1])


def _has_stuck(chains: Chains) -> bool:
    """Whether the proposal has a tail too thin for the pilots to have noticed."""
    columns = np.moveaxis(chains.trace[..., 1:-1], 2, 0).copy()  # not the chances or weights
    if columns[0].size < _FEWEST_JUDGED or columns.shape[2] < 8:
        return False
    least = _LEAST_SHARE * columns[0].size
    moving = [column for column in columns if column.max() > column.min()]
    # Ranks are the better judge of a long-tailed precision, but cost more.
    doubted = (column for column in moving if effective_size(column) < least)
    return not moving or any(ess_and_r_hat(column)[0] < least for column in doubted)
