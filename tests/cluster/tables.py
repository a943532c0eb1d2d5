"""A small table whose clusters are known, and a clusterer with short chains."""

import numpy as np
import pandas as pd

from skdirichlet.cluster import NestedDPClusterer

SHORT = {"n_draws": 100, "n_warmup": 100, "n_chains": 2, "random_state": 0}
KINDS = np.repeat([0, 1], [4, 3])


def make(**params):
    defaults = SHORT | {"group_column": "site", "compute_marginal_likelihood": False}
    return NestedDPClusterer(**defaults | params)


def sites(kinds=KINDS, n_rows=100, seed=0, first=0):
    """Kinds 0 and 1 have mean 0 and variance 1, with one hump and two. Kind 2 lies far off."""
    rng, kind = np.random.default_rng(seed), np.repeat(kinds, n_rows)
    humps = rng.choice([-0.95, 0.95], len(kind)) + rng.normal(0, 0.31, len(kind))
    y = np.where(kind == 1, humps, rng.normal(size=len(kind)) + 3 * kind)
    return pd.DataFrame({"site": first + np.repeat(np.arange(len(kinds)), n_rows), "y": y})
