"""Runs up from the prior and down from the chains' draws, and the bridge between their weights.

    m(y) = prior(core) f(y | core) / posterior(core)

A run up has a weight whose mean is f, and a run down one whose mean is 1 / f. Slow mixing or a
missed mode pulls their logs apart, so it shows in the error of Bennett's (1976) estimate from both
(Crooks 2000). The gap between their means falls as the runs lengthen.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from skdirichlet._core.particles import Estimate
from skdirichlet._core.runner import Chains
from skdirichlet._core.urn import Urn
from skdirichlet.cluster._evidence.ordinates import bridge
from skdirichlet.cluster._evidence.reference import Core
from skdirichlet.cluster._evidence.runs import Runs
from skdirichlet.cluster._evidence.tempering.parameters import Proposal, coordinates, point_at
from skdirichlet.cluster._evidence.tempering.path import Path, log_weights, nodes_at
from skdirichlet.cluster._evidence.tempering.starts import make_prior, mean_atoms
from skdirichlet.cluster._inference.draws import N_CLUSTERS, Snapshot
from skdirichlet.cluster._model.model import NestedModel, log_size_factor

GOAL, _TOLERATED = 0.3, 1.2  # the bridge's error, with chains of the usual length; times that
PAIRS, _PILOT_PAIRS = 12, 4  # of a run up and a run down: the fewest that give a usable error
# For each of the chains' sweeps, so that the work follows theirs.
_PILOT_STEPS, _FEWEST_STEPS = (0.3, 1.3), 0.5
_CLOSE, _HOPELESS = 8.0, 25.0  # gaps: one that needs no longer pilot, and one that no bridge spans
_WORK = 2e8  # the most, for each sweep: steps times nodes times (clusters times groups or moves)
_POINT = 30  # placing a movable point costs as much as a group's product with so many nodes
_MOVES = 200  # a cluster's moves cost as much as offering it to so many groups
_MOST_NODES, _MOST_ATOMS = 256, 80  # beyond these, a step costs more than the particles' would
_SMALL, _MOST_SPLIT = 800, 16  # fewer rows need fewer steps, so they get up to that many more runs
_EFFECT_DRAWS = 8  # enough to show how far a cluster's level wanders
_MOST_MORE = 4  # times the work of a first estimate that is too rough, which halves its error
_N_STAGES = 12  # as many as four pilot pairs can tell apart


@dataclass(frozen=True)
class _Plan:
    """`draws` and `values` are the chains' snapshots and coordinates. `gap` is the last pilot's."""

    model: NestedModel
    draws: list[Snapshot]
    values: np.ndarray
    core: Core
    path: Path
    gap: float = math.inf

    @property
    def variance(self) -> float:
        """That of an estimate from runs like the last pilot's."""
        return self.gap / (2 * PAIRS) + self.core.share_se**2

    def _log_prior(self, between: float) -> float:
        sizes = np.bincount(self.core.cluster_of[self.core.anchor >= 0])
        log_v = Urn(between, int(sizes.sum()), self.model.discount).log_v(
            math.log(between), len(sizes)
        )
        return float(log_v + log_size_factor(sizes, self.model.discount))

    def run_pairs(self, n_pairs: int, runs: Runs) -> np.ndarray:
        """Log weights by (pair, direction, stage), whose sum estimates prior(core) f(y | core).

        A run down takes its parameters from its draw, and a run up from a normal. That normal is
        fitted to the other half of the draws, since it would flatter its own.
        """
        model, rng, halves = self.model, runs.generator(), np.array_split(self.core.agreeing, 2)
        proposals = [Proposal.fit(self.values[half]) for half in halves[::-1]]
        tasks, extras = [], []
        for place in (np.arange(n_pairs) + rng.random(n_pairs)) / n_pairs:
            half, proposal = halves[int(2 * place)], proposals[int(2 * place)]
            draw = half[int(2 * place % 1 * len(half))]
            ends = (proposal.draw(rng), None), (self.values[draw], self.draws[draw])
            for values, start in ends:
                point, log_prior = point_at(model, values)
                tasks.append((model, point, start, self.path))
                extras.append(
                    log_prior + self._log_prior(point.between) - proposal.log_density(values)
                )
        found = np.column_stack([runs(log_weights, tasks), extras])
        return found.reshape(n_pairs, 2, -1)

    def after_pilot(self, n_steps: int, runs: Runs) -> _Plan:
        """With the gap of runs that long, and with more of the steps where it opened."""
        path = self.path._replace(n_steps=n_steps)
        found = replace(self, path=path).run_pairs(_PILOT_PAIRS, runs)
        if not np.isfinite(found).all():
            return replace(self, path=path, gap=math.inf)
        gaps = np.diff(found.mean(axis=0), axis=0)[0]
        smooth = np.convolve(np.pad(gaps[:_N_STAGES], 1, "edge"), [0.25, 0.5, 0.25], "valid")
        # A stage's gap is inverse to its steps, so the sum is least with steps as the gaps' roots.
        need = np.sqrt(smooth.clip(0) + 0.1 * smooth.clip(0).mean() + 0.1)
        done = np.append(0, np.cumsum(need)) / need.sum()
        marks = np.interp(np.linspace(0, 1, _N_STAGES + 1), done, path.marks)
        marks[-1] = 1.0
        # Normal log weights have that gap for their variance, which is a second look at it.
        gap = (2 * max(gaps.sum(), 0) + found.sum(axis=2).var(axis=0, ddof=1).mean()) / 3
        return replace(self, path=path._replace(marks=marks), gap=float(gap))


def _first_marks(core: Core) -> np.ndarray:
    """Free groups sort themselves only near the posterior, and that is the slow part."""
    return np.linspace(0, 1, _N_STAGES + 1) ** (0.6 if len(core.free) else 1.0)


def _bridge(found: np.ndarray) -> Estimate:
    """From (pair, direction). The error is the bridge's own or the jackknife's, the larger."""
    value, se = bridge(*found.T)
    partial = [bridge(*found[used].T).value for used in ~np.eye(len(found), dtype=bool)]
    if not np.isfinite(partial).all():
        return Estimate(value, math.inf)
    return Estimate(value, max(se, float(np.std(partial)) * math.sqrt(len(found) - 1)))


def estimate_by_tempering(
    model: NestedModel, chains: Chains, core: Core, runs: Runs, is_only: bool
) -> Estimate | None:
    """The log marginal likelihood of the whitened rows, or None if this method does not suit.

    If it `is_only` one that serves the model, it goes on wherever it can, and its error tells.

    A core spares the runs the finding of its clusters. But where clusters come and go it only
    hinders them, so pilot runs choose between that core and none.
    """
    draws = [draw for chain in chains.snapshots for draw in chain]
    trace = chains.trace[:, chains.kept].reshape(len(draws), -1)
    values = coordinates(model, trace)
    point = point_at(model, np.median(values, axis=0))[0]
    some = draws[:: -(-len(draws) // _EFFECT_DRAWS)] * model.has_effects
    effects = np.array([draw.effects for draw in some], float)
    nodes = nodes_at(model, point, effects)
    is_costly = (
        len(nodes.values) > _MOST_NODES or mean_atoms(make_prior(model, point)) > _MOST_ATOMS
    )
    cores = [core] + [Core.trivial(model.n_groups, len(draws))] * (not core.is_sure)
    cores = [one for one in cores if len(one.agreeing) >= 8 * (values.shape[1] + 1)]
    if not cores or (is_costly and not is_only):
        return None
    n_clusters = trace[:, N_CLUSTERS].mean() + 2
    cost = len(nodes.values) * n_clusters * (model.n_groups + _MOVES)
    cost += _POINT * n_clusters * len(nodes.movable.points)
    most = int(_WORK * runs.n_sweeps / cost / (2 * PAIRS))

    is_fixed = not (model.first_coef.size or model.has_effects or model.is_rescaled)
    paths = [
        Path(one.cluster_of, _first_marks(one), 0, effects, nodes if is_fixed else None)
        for one in cores
    ]
    plans = [_Plan(model, draws, values, *pair) for pair in zip(cores, paths, strict=True)]
    split = int(np.clip(_SMALL // model.n_rows, 1, _MOST_SPLIT))
    for share in _PILOT_STEPS:
        n_steps = min(int(share * runs.n_sweeps / split), most // 4) + 2 * _N_STAGES
        plans = [plan.after_pilot(n_steps, runs) for plan in plans]
        plans.sort(key=lambda plan: plan.variance)
        plans = [plan for plan in plans if plan.variance <= 2 * plans[0].variance]
        if plans[0].gap < _CLOSE:
            break
    plan, goal = plans[0], runs.goal(GOAL)
    if not (plan.gap * n_steps < _HOPELESS * most or is_only):
        return None
    # The bridge's variance is about the gap over the number of runs. The gap falls a little more
    # slowly than the steps rise.
    wanted = max(n_steps * (plan.gap / (2 * PAIRS * goal**2)) ** 1.1, n_steps)
    n_pairs = int(PAIRS * np.clip(_FEWEST_STEPS * runs.n_sweeps * split**0.5 / wanted, 1, split))
    n_steps = max(int(min(max(wanted, _FEWEST_STEPS * runs.n_sweeps / split**0.5), most)), n_steps)
    plan = replace(plan, path=plan.path._replace(n_steps=n_steps))
    found = plan.run_pairs(n_pairs, runs).sum(axis=2)
    value, se = _bridge(found)
    more = min((se / goal) ** 2, most * PAIRS / (n_steps * n_pairs), _MOST_MORE)
    if se > _TOLERATED * goal and more > 2 and not np.diff(np.median(found, axis=0)) < _CLOSE:
        # The two directions hardly overlap, which longer runs mend sooner than more of them.
        plan = replace(plan, path=plan.path._replace(n_steps=int(more * n_steps)))
        value, se = _bridge(plan.run_pairs(n_pairs, runs).sum(axis=2))
    elif se > _TOLERATED * goal and (n_more := int(n_pairs * (more - 1))) > 1:
        value, se = _bridge(np.vstack([found, plan.run_pairs(n_more, runs).sum(axis=2)]))
    return Estimate(value - plan.core.log_share, math.hypot(se, plan.core.share_se))
