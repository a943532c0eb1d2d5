"""The concentration inside the chain, by Kyung, Gill and Casella's Laplace-gamma candidate."""

from __future__ import annotations

import functools
import math

import numpy as np

from skdirichlet._core.urn import Urn
from skdirichlet.regression._inference.mcmc.state import State
from skdirichlet.regression._model.model import Model


@functools.lru_cache(maxsize=4096)
def _candidate(urn: Urn, n_clusters: int) -> tuple[float, float]:
    """The shape and rate of a gamma with the target's mode and curvature, on the log scale.

    It is then widened by half, because an independence chain sticks in any tail that its candidate
    lacks.
    """
    (mode,), (sd,) = urn.peak(np.array([n_clusters]))
    shape = 1 / (1.5 * sd) ** 2
    return shape, shape / math.exp(mode)


def laplace_gamma_step(model: Model, state: State, rng: np.random.Generator) -> None:
    """An independence step for the concentration a.

    Target: p(a) = prior(a) V(k | a), its distribution given the cluster count k.
    Proposal: the gamma density g that `_candidate` gives.
    Ratio: p(new) g(old) / (p(old) g(new)).
    """
    urn, count = model.urn, state.n_clusters
    shape, rate = _candidate(urn, count)
    pair = np.array([state.concentration, max(rng.standard_gamma(shape) / rate, 1e-300)])
    if math.isnan(state.concentration):
        pair[0] = pair[1]
    old, new = urn.log_joint(np.log(pair), count) - shape * np.log(pair) + rate * pair
    state.concentration = float(pair[int(new - old > -rng.standard_exponential())])
    state.new_cluster = state.concentration + urn.discount * np.arange(urn.n_units + 1)
