"""The log marginal likelihood, by the estimators that `routes` names."""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._core.particles import Estimate
from skdirichlet._core.runner import Chains
from skdirichlet.cluster._evidence.chib import estimate_by_chib
from skdirichlet.cluster._evidence.reference import choose_core, choose_reference
from skdirichlet.cluster._evidence.runs import Runs
from skdirichlet.cluster._evidence.tempering.plan import estimate_by_tempering
from skdirichlet.cluster._inference import routes
from skdirichlet.cluster._model.model import NestedModel


def estimate_marginal_likelihood(
    model: NestedModel,
    chains: Chains,
    summaries: tuple[np.ndarray, np.ndarray],
    runs: Runs,
    n_particles: int | None,
) -> tuple[Estimate, str, str]:
    """The estimate in the user's units, its estimator, and the reason for that one.

    `summaries` are the summary partitions of the groups and of the user's rows. The work is
    counted from the chains' own, so a seed fixes the result.
    """
    partitions = np.array([[draw.cluster_of for draw in chain] for chain in chains.snapshots])
    core, found = choose_core(partitions, summaries[0]), {}
    estimators, reason = routes.choose_estimators(model, n_particles, core.is_sure)
    for name, enough in estimators:
        if name == routes.CHIB:
            reference = choose_reference(partitions, core, runs.generator())
            found[name] = estimate_by_chib(model, reference, summaries[1], n_particles, runs)
        elif (
            tempered := estimate_by_tempering(model, chains, core, runs, len(estimators) == 1)
        ) is not None:
            found[name] = tempered
        if name in found and found[name].se <= runs.goal(enough):
            break
    if not found:  # too few draws to fit a proposal to
        return Estimate(math.nan, math.inf), estimators[0][0], reason
    best = min(found, key=lambda name: np.nan_to_num(found[name].se, nan=np.inf))
    if best != estimators[0][0]:
        reason += " But on this table the other estimator was more precise."
    value = found[best].value + model.log_constant
    return Estimate(float(value), found[best].se), best, reason
