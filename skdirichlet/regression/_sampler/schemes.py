"""Which steps make up the sweep, for each model and choice of sampler."""

from __future__ import annotations

import numpy as np

from skdirichlet._core.runner import Sampler
from skdirichlet.priors import Gamma
from skdirichlet.regression._model.families import Binary
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._sampler import variances
from skdirichlet.regression._sampler.hamiltonian import hamiltonian_step
from skdirichlet.regression._sampler.joint_partition import regroup
from skdirichlet.regression._sampler.papers.laplace_gamma import laplace_gamma_step
from skdirichlet.regression._sampler.papers.latents import (
    albert_chib_step,
    conjugate_step,
    kolmogorov_step,
    student_link_step,
)
from skdirichlet.regression._sampler.papers.log_linear import log_linear_step
from skdirichlet.regression._sampler.papers.multinomial import (
    multinomial_gibbs,
    multinomial_metropolis,
)
from skdirichlet.regression._sampler.papers.scale_mixture import ScaleMixtureSampler
from skdirichlet.regression._sampler.papers.slices import slice_step
from skdirichlet.regression._sampler.partition import restaurant, restaurant_with_split_merge
from skdirichlet.regression._sampler.sampler import RegressionSampler, Step

# The step for the coefficients and cluster values, by family and `sampler`.
PARAMETER_STEPS: dict[str, dict[str, Step]] = {
    "linear": {"auto": hamiltonian_step, "gibbs": conjugate_step},
    "probit": {"auto": hamiltonian_step, "gibbs": albert_chib_step},
    "student": {"auto": hamiltonian_step, "gibbs": student_link_step},
    "logit": {"auto": hamiltonian_step, "slice": slice_step, "ks": kolmogorov_step},
    "cloglog": {"auto": hamiltonian_step},
    "poisson": {
        "auto": hamiltonian_step,
        "slice": slice_step,
        "metropolis": log_linear_step,
    },
}
PARTITION_STEPS: dict[str, Step] = {
    "auto": restaurant_with_split_merge,
    "restaurant": restaurant,
    "multinomial": multinomial_gibbs,
    "multinomial-metropolis": multinomial_metropolis,
}


def choices_for(family: str) -> tuple[list[str], list[str]]:
    """The values of `sampler` and of `partition_sampler` that serve a family."""
    if family == "dirichlet":
        return ["auto", "gibbs"], ["auto", "restaurant"]
    return list(PARAMETER_STEPS[family]), list(PARTITION_STEPS)


def make_sampler(model: Model, family: str, sampler: str, partition_sampler: str) -> Sampler:
    """The sampler for a pairing that `choices_for` allows."""
    urn = model.urn
    opening = np.empty(0) if urn is None else urn.opening_weights()
    if model.mixes_scales:
        return ScaleMixtureSampler(model, opening)
    steps: list[Step] = []
    from_the_papers = (sampler, partition_sampler) != ("auto", "auto")
    if urn is not None:
        if from_the_papers and isinstance(urn.concentration, Gamma):
            steps.append(laplace_gamma_step)
        steps.append(PARTITION_STEPS[partition_sampler])
    steps.append(PARAMETER_STEPS[family][sampler])
    if urn is not None and not from_the_papers:
        steps.append(regroup)
    if model.family.has_noise:
        steps.append(variances.draw_noise)
    if model.effects == "student":
        steps.append(variances.draw_tightness)
    if model.effects is not None:
        steps += [variances.draw_covariance, variances.stretch_effects]
        if isinstance(model.family, Binary) and len(model.rows.y) < 3 * model.n_groups:
            steps.append(variances.rescale_eta)
    return RegressionSampler(model, tuple(steps), opening)
