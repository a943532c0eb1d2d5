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
FAMILY_CASES = {
    case["name"]: case
    for case in json.loads((Path(__file__).parent / "exact-families.json").read_text())
}


def slow(*values):
    """A case of a parametrised test that only `pytest -m slow` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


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


def assert_same_posterior(one, other, keys=("coef", "intercept", "effect_variance"), shift=0.0):
    """Two fits agree in their means, and in their evidence but for `shift`, within their errors."""
    for key in keys:
        pair = [np.atleast_3d(fit.posterior_[key]).transpose(2, 0, 1) for fit in (one, other)]
        for first, second in zip(
            *(np.log(p) if "variance" in key else p for p in pair), strict=True
        ):
            tolerance = Z * np.hypot(mc_error(first), mc_error(second))
            assert first.mean() == pytest.approx(second.mean(), abs=tolerance), key
    error = np.hypot(one.marginal_likelihood_se_, other.marginal_likelihood_se_)
    assert error < 0.15
    assert one.marginal_likelihood_ == pytest.approx(
        other.marginal_likelihood_ + shift, abs=Z * error
    )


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
