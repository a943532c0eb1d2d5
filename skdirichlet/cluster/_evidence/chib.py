"""Chib's identity, on the partition z of the groups and the common parameters theta.

    m(y) = f(y | z, theta) prior(z) prior(theta) / (posterior(z) posterior(theta | z))

Given z and theta, particles estimate f: cluster by cluster in the nested process, and all at once
when components are shared. The concentration of the groups is integrated out of prior(z).

Every factor comes from several independent runs, whose spread gives the standard error. A factor
that is too rough is estimated afresh, with the work that its first error asks for, up to a cap.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from skdirichlet._core.particles import Estimate, pool
from skdirichlet._core.urn import Urn
from skdirichlet.cluster._evidence.ordinates import Theta, estimate_ordinate, reduced_run
from skdirichlet.cluster._evidence.particles import Sample, log_likelihood
from skdirichlet.cluster._evidence.reference import Reference
from skdirichlet.cluster._evidence.runs import Runs
from skdirichlet.cluster._inference.mcmc.collapsed import CollapsedSampler
from skdirichlet.cluster._model.model import NestedModel, log_size_factor
from skdirichlet.cluster._model.ordering import side_by_side

GOAL = 0.22  # for the error of f, and for that of the ordinate, with chains of the usual length
_TOLERATED = 1.3  # times the goal: an error from 8 runs is itself that rough
_RUNS = 8  # the fewest whose spread gives a usable error
_SWEEPS_A_STAGE = 130  # the chains' sweeps for each of a stage's: all stages cost less than they do
_MOST_FOR_ORDINATE, _MOST_FOR_PARTICLES = 4.0, 10.0  # times the first work, to cap the wait
_HOPELESS = 4.0  # an error that no such work would mend
_CLEARLY = 2.0  # in log likelihood: more than a pilot run's noise
_SWEEPS_A_PARTICLE = 400  # so that the particles cost about as much as the chains
_FOR_A_POOL = 3  # times the particles, since each must suit every cluster at once
_FEWEST_PARTICLES, _SMALL = 4, 1000  # fewer rows than that get more particles
_PARTICLE_NUMBERS = 4_000_000  # particles times rows times outcomes in one run: about 100 MB


def _ordinate(model: NestedModel, reference: Reference, runs: Runs) -> tuple[Theta, Estimate]:
    sampler, effort = CollapsedSampler.build(model), 1 + len(reference.blocks) / 4
    n_sweeps = max(int(effort * runs.n_sweeps / _SWEEPS_A_STAGE), 8)

    def attempt(length: int) -> tuple[Theta, Estimate]:
        tasks = [(sampler, reference, length, run % 2 == 0) for run in range(_RUNS)]
        return estimate_ordinate(model, reference, runs(reduced_run, tasks))

    theta, first = attempt(n_sweeps)
    if first.se <= _TOLERATED * runs.goal(GOAL):
        return theta, first
    # Longer stages, and not more runs: a short stage also remembers the one before it.
    more = min(max(1.5 * (first.se / runs.goal(GOAL)) ** 2, 2.0), _MOST_FOR_ORDINATE)
    return attempt(int(more * n_sweeps))


@dataclass(frozen=True)
class _Likelihood:
    """f(y | z, theta), as a product over `parts`: masks of groups that share no component."""

    model: NestedModel
    cluster_of: np.ndarray
    theta: Theta

    @property
    def parts(self) -> np.ndarray:
        if self.model.shared_concentration is not None:
            return np.ones((1, self.model.n_groups), bool)
        return self.cluster_of == np.arange(self.cluster_of.max() + 1)[:, None]

    def __call__(
        self, turn: np.ndarray, n_particles: np.ndarray, seed: np.random.SeedSequence
    ) -> np.ndarray:
        """One run's estimate for each part that has particles. Rows enter by their `turn`."""
        model, theta, rng = self.model, self.theta, np.random.default_rng(seed)
        cluster, found = self.cluster_of[model.group], np.full(len(n_particles), np.nan)
        slopes, parts = (model.frame["whitening"] @ theta.coef)[None], self.parts
        for at in np.flatnonzero(n_particles):
            rows = model.rows_of(parts[at])
            turns = [rows[turn[rows] == one] for one in np.unique(turn[rows])]
            rows = np.concatenate([side_by_side(some, cluster, rng) for some in turns])
            data = model.outcomes[rows], model.covariates[rows], model.frame["steps"]
            sample = Sample(*data, slopes, np.full(1, theta.within))
            if model.shared_concentration is not None:
                sample = sample._replace(clusters=cluster[rows], shared=theta.shared)
            own_seed = np.random.SeedSequence(int(rng.integers(2**63)))
            found[at] = log_likelihood(model.base, sample, int(n_particles[at]), own_seed)
        return found


def _choose_turns(
    likelihood: _Likelihood, components: np.ndarray, n_particles: np.ndarray, runs: Runs
) -> np.ndarray:
    """Whether each part's rows enter all mixed, or one summary component after another.

    Mixed rows suit components that overlap. Distinct ones would look like one while their rows are
    few, and be hard to split later. Either order errs low, so the higher of two pilot runs wins.
    """
    if not components.any():
        return components
    tasks = [(turn, np.maximum(n_particles // 2, 1)) for turn in (0 * components, components)]
    mixed, in_turn = runs(likelihood, tasks)
    part_of = likelihood.parts.argmax(axis=0)[likelihood.model.group]
    return components * (in_turn > mixed + _CLEARLY)[part_of]


def _fit(
    likelihood: _Likelihood, components: np.ndarray, given: int | None, spent: float, runs: Runs
) -> Estimate:
    """log f. Particles that the user has `given` are not added to.

    `spent` is the error of the other factors. What they leave of the whole allowance, f may use.
    """
    goal = runs.goal(GOAL)
    allowed = math.sqrt(max(2 * (_TOLERATED * goal) ** 2 - spent**2, (_TOLERATED * goal) ** 2))
    model, n_rows = likelihood.model, likelihood.parts @ np.diff(likelihood.model.starts)
    most = np.maximum(_PARTICLE_NUMBERS // (n_rows * model.base.d), _FEWEST_PARTICLES)
    usual = runs.n_sweeps / _SWEEPS_A_PARTICLE * max(1, _SMALL / model.n_rows) ** 0.75
    usual *= 1 if model.shared_concentration is None else _FOR_A_POOL
    counts = np.full(len(most), given) if given else np.clip(int(usual), _FEWEST_PARTICLES, most)
    most = counts if given else np.minimum(most, _MOST_FOR_PARTICLES * counts)
    turn = _choose_turns(likelihood, components, counts, runs)
    found, again, n_runs = np.empty((len(counts), 2)), counts > 0, _RUNS
    while again.any():
        estimates = np.transpose(runs(likelihood, [(turn, counts * again)] * n_runs))
        found[again] = [pool(part) for part in estimates[again]]
        errors, work = found[:, 1], n_rows * counts
        if not allowed < math.hypot(*errors) < _HOPELESS:
            break
        # Neyman's allocation: the least work that brings the sum of the variances to the goal.
        more = errors / np.sqrt(work) * (errors @ np.sqrt(work)) / goal**2
        wanted = np.minimum(counts * np.maximum(more, 2), most).astype(int)
        again = (more > 1) & (wanted >= 1.5 * counts)
        counts, n_runs = np.where(again, wanted, counts), _RUNS + _RUNS // 2
    return Estimate(float(found[:, 0].sum()), math.hypot(*found[:, 1]))


def estimate_by_chib(
    model: NestedModel,
    reference: Reference,
    components: np.ndarray,
    n_particles: int | None,
    runs: Runs,
) -> Estimate:
    """The log marginal likelihood of the whitened rows.

    `components` is the summary partition of the user's rows.
    """
    cluster_of, core = reference.cluster_of, reference.core
    theta, ordinate = _ordinate(model, reference, runs)
    likelihood = _Likelihood(model, cluster_of, theta)
    spent = math.hypot(ordinate.se, core.share_se)
    fit = _fit(likelihood, components[model.source], n_particles, spent, runs)

    sizes = np.bincount(cluster_of)
    urn = Urn(model.group_concentration, model.n_groups, model.discount)
    log_prior = urn.log_marginal_v(np.array([len(sizes)]))[0] + log_size_factor(
        sizes, model.discount
    )
    value = fit.value + log_prior
    return Estimate(float(value - ordinate.value - core.log_share), math.hypot(fit.se, spent))
