"""The steps that `sampler` and `partition_sampler` name."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from skdirichlet.regression._evidence.importance import IMPORTANCE_SAMPLERS
from skdirichlet.regression._inference.mcmc.conjugate import conjugate_step
from skdirichlet.regression._inference.mcmc.hamiltonian import hamiltonian_step
from skdirichlet.regression._inference.mcmc.partition import restaurant, restaurant_with_split_merge
from skdirichlet.regression._inference.mcmc.state import Step
from skdirichlet.regression._inference.papers.blocked import blocked_step
from skdirichlet.regression._inference.papers.latents import (
    albert_chib_step,
    kolmogorov_step,
    student_link_step,
)
from skdirichlet.regression._inference.papers.log_linear import log_linear_step
from skdirichlet.regression._inference.papers.multinomial import (
    multinomial_gibbs,
    multinomial_metropolis,
)
from skdirichlet.regression._inference.papers.slices import slice_step

# The papers' steps for the coefficients and cluster values, by family and `sampler`.
_PUBLISHED: dict[str, dict[str, Step]] = {
    "linear": {"gibbs": conjugate_step},
    "probit": {"gibbs": albert_chib_step},
    "student": {"gibbs": student_link_step},
    "logit": {"slice": slice_step, "ks": kolmogorov_step},
    "poisson": {"slice": slice_step, "metropolis": log_linear_step},
}
PARTITION_STEPS: dict[str, Step] = {
    "auto": restaurant_with_split_merge,
    "restaurant": restaurant,
    "multinomial": multinomial_gibbs,
    "multinomial-metropolis": multinomial_metropolis,
    "blocked": blocked_step,
}


def parameter_steps(family: str) -> dict[str, Step]:
    """The values of `sampler` that serve a family, with their steps."""
    return {"auto": hamiltonian_step, **_PUBLISHED.get(family, {})}


def choices(family: str, effects: str) -> dict[str, list[str]]:
    """The values that these effects accept, for each parameter that names a method."""
    every = {
        "sampler": list(parameter_steps(family)),
        "partition_sampler": list(PARTITION_STEPS),
        "importance_sampler": list(IMPORTANCE_SAMPLERS),
    }
    defaults = {name: values[:1] for name, values in every.items()}
    if effects == "scale_mixture":
        return defaults | {
            "sampler": ["auto", "gibbs"],
            "partition_sampler": ["auto", "restaurant"],
        }
    return defaults if effects == "mixture" else every


class Scheme(NamedTuple):
    """The user's choice of steps."""

    family: str
    sampler: str = "auto"
    partition_sampler: str = "auto"
    truncation: int | None = None

    @property
    def is_default(self) -> bool:
        return (self.sampler, self.partition_sampler) == ("auto", "auto")

    @property
    def truncates(self) -> bool:
        return self.partition_sampler == "blocked"

    @property
    def takes_weights(self) -> bool:
        """The schemes with a latent variable for each row do not."""
        return self.parameter_step in (hamiltonian_step, conjugate_step, log_linear_step)

    @property
    def parameter_step(self) -> Step:
        return parameter_steps(self.family)[self.sampler]

    @property
    def partition_step(self) -> Step:
        if self.truncates:
            return partial(blocked_step, truncation=self.truncation)
        return PARTITION_STEPS[self.partition_sampler]
