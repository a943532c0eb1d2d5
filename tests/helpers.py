"""Known answers and Monte Carlo tolerances, shared by the tests."""

import json
from pathlib import Path

import numpy as np
import pytest
from arviz_stats.base import array_stats

import skdirichlet
from examples.reference_data import MissingData
from skdirichlet import priors

# A correct sampler strays this many standard errors once in 150,000 comparisons.
Z = 4.5
CASES = {
    case["name"]: case
    for file in ("exact.json", "exact-next.json")
    for case in json.loads((Path(__file__).parent / file).read_text())
}


def estimator_for(case, **overrides):
    """The unfitted estimator that an exact case describes."""
    params = {}
    for name, value in case["params"].items():
        if isinstance(value, dict):
            ((kind, arguments),) = value.items()
            value = getattr(priors, kind)(*arguments)
        params[name] = value
    return getattr(skdirichlet, case["estimator"])(**(params | overrides))


def mc_error(draws):
    """The Monte Carlo standard error of the mean of a (chain, draw) array."""
    draws = np.atleast_2d(np.asarray(draws, dtype=float))
    if np.ptp(draws) == 0:
        return 0.0
    return float(array_stats.mcse(draws, chain_axis=0, draw_axis=1, method="mean"))


def assert_mean(draws, expected, reference_error=0.0, what=""):
    """The mean of the draws is within Z of its standard errors, plus the reference's own error."""
    tolerance = Z * mc_error(draws) + reference_error
    assert np.mean(draws) == pytest.approx(expected, abs=tolerance), what


def geweke_z(forward, chain):
    """Geweke's (2004) z for each column: independent prior draws against a successive chain."""
    forward, chain = np.asarray(forward, dtype=float), np.asarray(chain, dtype=float)
    error = np.hypot(forward.std(axis=0) / np.sqrt(len(forward)), [mc_error(c) for c in chain.T])
    return (chain.mean(axis=0) - forward.mean(axis=0)) / np.maximum(error, 1e-12)


def from_the_papers(load):
    """Call a loader in `examples.reference_data`, or skip if its table is not there."""
    try:
        return load()
    except MissingData as missing:
        pytest.skip(str(missing))
