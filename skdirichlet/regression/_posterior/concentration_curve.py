"""The concentration's marginal likelihood and posterior on a grid, from one run's cluster counts.

The data reach the concentration a only through the count k. So m(y | a) is the run's own marginal
likelihood times its mean of V(k | a) / V(k), in the notation of `Urn`.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from skdirichlet._core.diagnostics import summarise
from skdirichlet._core.urn import Urn, log_gamma_density
from skdirichlet._table import warn
from skdirichlet.priors import Gamma

_N_POINTS = 200
_TAIL = 5e-4  # posterior mass off each end of the grid
_MAX_SE = 0.3  # over most of the grid


def concentration_curve(
    urn: Urn, n_clusters: np.ndarray, prior: Gamma | float, held: float | None, level: float
) -> pd.DataFrame:
    """From (chain, draw) counts drawn under `urn`.

    `level` is the log marginal likelihood at the `held` concentration or, with none, under `urn`.
    """
    counts, visits = np.unique(n_clusters, return_counts=True)
    log_shares, log_v = np.log(visits / visits.sum()), urn.log_marginal_v(counts)

    def log_moment(logs: np.ndarray, power: int = 1) -> np.ndarray:
        weights = urn.log_v(logs[:, None], counts) - log_v
        return special.logsumexp(log_shares + power * weights, axis=1)

    # About a held value, the grid goes as far as the log weights keep an sd near 1.
    near = 1 / max(float(n_clusters.std()), 1.0)
    ends = [] if held is None else [math.log(held) - near, math.log(held) + near]
    if isinstance(prior, Gamma):
        stated = replace(urn, concentration=prior)
        log_chances = log_shares + stated.log_marginal_v(counts) - log_v
        ends += _posterior_ends(stated, counts, special.softmax(log_chances))
    logs = np.linspace(min(ends), max(ends), _N_POINTS)
    heights, posterior = log_moment(logs), np.full(_N_POINTS, np.nan)
    if isinstance(prior, Gamma):
        log_prior = log_gamma_density(logs, prior) - logs
        posterior = np.exp(heights + log_prior - special.logsumexp(log_chances))
    variance = np.maximum(np.expm1(log_moment(logs, 2) - 2 * heights), 0.0)
    ess = summarise([("", n_clusters)], 0.9)["ess"].iloc[0] if len(counts) > 1 else 1.0
    se = np.sqrt(variance / ess)
    if not np.median(se) <= _MAX_SE:
        warn(
            "The chains saw too few cluster counts to trace the concentration's curve: see its "
            "column se. Refit with concentration_method='sample' and a larger n_draws."
        )
    if held is not None:
        level -= log_moment(np.log([held]))[0]
    return pd.DataFrame(
        {
            "concentration": np.exp(logs),
            "log_marginal_likelihood": level + heights,
            "se": se,
            "posterior": posterior,
        }
    )


def _posterior_ends(urn: Urn, counts: np.ndarray, chances: np.ndarray) -> list[float]:
    """The logs of the concentration's outer quantiles, given the chance of each count."""
    rng = np.random.default_rng(0)
    draws = urn.draw_concentration(rng.choice(counts, 40_000, p=chances), rng)
    return np.log(np.quantile(draws, [_TAIL, 1 - _TAIL])).tolist()
