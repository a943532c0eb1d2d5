"""Which method weighs the evidence."""

from __future__ import annotations

from functools import cache

import numpy as np

from skdirichlet._core.particles import Estimate
from skdirichlet._core.runner import Chains, Run
from skdirichlet.cluster._evidence.chib import weigh_at_a_partition
from skdirichlet.cluster._evidence.reference import choose_core, choose_reference
from skdirichlet.cluster._evidence.runs import Runs
from skdirichlet.cluster._evidence.tempering.plan import weigh_by_tempering
from skdirichlet.cluster._model.model import NestedModel

FEWEST_ROWS = 800  # for tempering. With fewer, particles are quick and sure.
_ROUGH = 1.0  # an error from tempering that makes the particles worth a try
# Tempering is slow to sort so many groups. In clear clusters, particles may reach this error first.
MANY_GROUPS, _FINE = 300, 0.2


def weigh_evidence(
    model: NestedModel,
    chains: Chains,
    summaries: tuple[np.ndarray, np.ndarray],
    run: Run,
    n_particles: int | None,
    seed: np.random.SeedSequence,
) -> Estimate:
    """The log marginal likelihood in the user's units, and its standard error.

    `summaries` are the summary partitions of the groups and of the user's rows. The work is
    counted from the chains' own, so a seed fixes the result.
    """
    partitions = np.array([[draw.cluster_of for draw in chain] for chain in chains.snapshots])
    runs, core = Runs(run, seed), choose_core(partitions, summaries[0])

    @cache
    def by_particles() -> Estimate:
        reference = choose_reference(partitions, core, runs.generator())
        return weigh_at_a_partition(model, reference, summaries[1], n_particles, runs)

    may_temper = model.base.d == 1 and model.n_rows >= FEWEST_ROWS and n_particles is None
    if may_temper and model.n_groups >= MANY_GROUPS and core.is_sure:
        may_temper = not by_particles().se <= runs.goal(_FINE)
    found = weigh_by_tempering(model, chains, core, runs) if may_temper else None
    if found is None or not found.se <= max(_ROUGH, runs.goal(_ROUGH)):
        found = found if found is not None and found.se < by_particles().se else by_particles()
    return Estimate(float(found.value + model.n_rows * model.frame["log_jacobian"]), found.se)
