"""Which quantities the convergence check reads."""

from __future__ import annotations

import numpy as np

from skdirichlet.regression._posterior.draws import Draws

Named = list[tuple[str, np.ndarray]]

_FEWEST_SNAPSHOTS = 400  # for an R-hat that a converged run would pass
# Near a smoothness of 1 the data say nothing of the centres, and these mix as their prior does.
_UNIDENTIFIED = "smoothness", "concentration", "n_clusters", "effect_variance", "effect_covariance"


def identified(named: Named, coefficients: list[str], draws: Draws) -> Named:
    """The rows of `summary`. Under mixture effects, the effects' moments replace G's parameters."""
    if not draws.centres.size:
        return named
    kept = [(n, d) for n, d in named if n.split("[")[0] not in _UNIDENTIFIED or n in coefficients]
    return kept + _moments(draws)


def _moments(draws: Draws) -> Named:
    """The spread and shape of the groups' effects, which the data do identify."""
    centred = draws.values - draws.values.mean(axis=2, keepdims=True)
    sd = np.sqrt(np.mean(centred**2, axis=2))
    standard = centred[:, 0] / np.maximum(sd[:, :1], 1e-30)
    squares = standard * standard
    shape = {
        "skewness": (squares * standard).mean(axis=1),
        "kurtosis": (squares**2).mean(axis=1),
    }
    named = [("sd", term) for term in sd.T] + list(shape.items()) * (centred.shape[2] > 3)
    # With thousands of groups few draws of the effects are kept, too few to judge by.
    enough = len(sd) >= min(draws.n_clusters.size, _FEWEST_SNAPSHOTS)
    chains = len(draws.coef)
    return [(f"the effects' {name}", each.reshape(chains, -1)) for name, each in named] * enough
