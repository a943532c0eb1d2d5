"""What a fit records of each draw, whichever method made it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# A trace's entries. The coefficients follow, outcome by outcome.
N_CLUSTERS, N_COMPONENTS, GROUP_CONCENTRATION, OBSERVATION_CONCENTRATION = range(4)
SHARED_CONCENTRATION, AT_LIMIT, COEF = range(4, 7)


class Snapshot(NamedTuple):
    """One draw, with its clusters numbered from 0.

    `records` lists each cluster's table without its free slots, and `lengths` says how long each
    is. `components` gives each row's place in `records`; only some snapshots keep it. With shared
    components, `shares` gives each record's weight in the pool.
    """

    cluster_of: np.ndarray
    records: np.ndarray
    lengths: np.ndarray
    components: np.ndarray | None
    shares: np.ndarray | None = None
