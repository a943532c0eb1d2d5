"""The posterior density of theta, with normal effects integrated out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skdirichlet.regression._likelihood.integrator import Integrator
from skdirichlet.regression._model.parameters import Theta, unpack_columns

_CHUNK = 5e7  # work between returns to Python, where Ctrl-C is heard
_MAX_EFFECTS = 2e6  # held for the thetas in hand


class Evaluated(NamedTuple):
    thetas: Theta
    log_joint: np.ndarray  # of theta and y, with every constant
    drawn: np.ndarray


def largest_block(integrator: Integrator) -> int:
    """How many thetas to take at once."""
    model = integrator.model
    n_effects = model.n_groups * model.n_terms + sum(f.n_levels * len(f.z) for f in model.factors)
    return max(int(min(_CHUNK / integrator.work, _MAX_EFFECTS / n_effects)), 1)


def evaluate(integrator: Integrator, vectors: np.ndarray, rng: np.random.Generator) -> Evaluated:
    """At each row of `vectors`. A point so far in the tails that it overflows has no density."""
    model, family = integrator.model, integrator.model.family
    if integrator.draws_coef:  # their prior's height at its mean is its constant
        vectors = np.hstack([np.tile(model.prior.coef_mean, (len(vectors), 1)), vectors])
    with np.errstate(all="ignore"):
        fields, log_joint = unpack_columns(model, vectors)
        thetas = Theta(**fields)
        integrals, drawn = integrator.integrate(thetas, rng)
        log_joint += integrals + model.n_groups / 2 * np.linalg.slogdet(thetas.precision)[1]
        log_joint += family.log_constants(thetas.parameters)
    return Evaluated(thetas, np.where(log_joint < np.inf, log_joint, -np.inf), drawn)


def log_joint(integrator: Integrator, vectors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For any number of vectors."""
    step = largest_block(integrator)
    blocks = (vectors[at : at + step] for at in range(0, len(vectors), step))
    return np.concatenate([evaluate(integrator, block, rng).log_joint for block in blocks])
