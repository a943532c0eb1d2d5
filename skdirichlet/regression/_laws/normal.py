"""Normal effects: the usual mixed model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skdirichlet._core.runner import Check, Run
from skdirichlet._numerics.stream import stream_of
from skdirichlet.regression._evidence.plan import Plan
from skdirichlet.regression._inference.mcmc import variances
from skdirichlet.regression._inference.mcmc.independence.chain import run_independence_chains
from skdirichlet.regression._inference.mcmc.records import Draws, gather
from skdirichlet.regression._inference.mcmc.special import Sometimes, choose_sweep, sweep_for
from skdirichlet.regression._inference.mcmc.state import State, Step
from skdirichlet.regression._inference.mcmc.strong_groups import quadratic_proposal_step
from skdirichlet.regression._inference.papers.schemes import Scheme
from skdirichlet.regression._laws.base import Law, family_steps
from skdirichlet.regression._likelihood.integrals import integrate
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.parameters import Theta


class Normal(Law):
    """b ~ Normal(0, D). To the kernels, it is the partition in which every group is alone."""

    name = "normal"
    has_effects = True

    def shortcut(
        self,
        model: Model,
        run: Run,
        seed: np.random.SeedSequence,
        n_kept: int,
        check: Check | None,
    ) -> Draws | None:
        own = np.random.SeedSequence(seed.generate_state(4))  # the sweep's streams stay its own
        if (found := run_independence_chains(model, run, own, n_kept, check)) is None:
            return None
        return replace(gather(model, found[0], np.random.default_rng(seed)), log_weights=found[1])

    def steps(self, model: Model, scheme: Scheme) -> list[Step]:
        steps = [scheme.parameter_step, *family_steps(model), *self.covariance_steps()]
        steps += variances.rescaling_steps(model)
        return sweep_for(model, steps, [], self.strong_steps(model)) if scheme.is_default else steps

    def strong_steps(self, model: Model) -> list[Step]:
        """The sweep for a large table of well measured groups, if it has one."""
        scale_steps = Sometimes(0.1, variances.rescale_effects)
        return [
            quadratic_proposal_step,
            *family_steps(model),
            variances.draw_covariance,
            scale_steps,
        ]

    def refit(self, model: Model, state: State, expansion: np.ndarray) -> None:
        choose_sweep(model, state, expansion)

    def covariance_steps(self) -> list[Step]:
        return [variances.draw_covariance, variances.rescale_effects]

    def log_likelihood(self, plan: Plan, theta: Theta, rng: np.random.Generator) -> float:
        return integrate_groups(plan, theta, 0.0, rng)


def integrate_groups(plan: Plan, theta: Theta, df: float, rng: np.random.Generator) -> float:
    """Each group on its own, under a normal distribution or, given `df`, a Student one."""
    given, alone = plan.conditional(theta, df), np.arange(plan.model.n_groups)[None]
    rest = plan.without_effects(theta) if given.is_conjugate else 0.0
    return rest + integrate(given, alone, stream_of(rng))[0, 0]
