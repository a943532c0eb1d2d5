"""What a fit records of each draw, whichever method made it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# A trace's entries, whitened. The coefficients follow, in raw units and outcome by outcome.
N_CLUSTERS, N_COMPONENTS, GROUP_CONCENTRATION, OBSERVATION_CONCENTRATION = range(4)
SHARED_CONCENTRATION, AT_LIMIT, EFFECT_SD, BASE_LOCATION, BASE_SCALE, BASE_KAPPA, COEF = range(
    4, 11
)


class Snapshot(NamedTuple):
    """One draw, with its clusters numbered from 0.

    `records` lists each cluster's table without its free slots, and `lengths` says how long each
    is. `components` gives each row's place in `records`; only some snapshots keep it. With shared
    components, `shares` gives each record's weight in the pool. The records are in the units of the
    draw's `Scaling`, and the groups' `effects` are whitened.
    """

    cluster_of: np.ndarray
    records: np.ndarray
    lengths: np.ndarray
    components: np.ndarray | None
    shares: np.ndarray | None = None
    effects: np.ndarray | None = None
