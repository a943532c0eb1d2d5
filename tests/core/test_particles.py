"""Weights, resampling and pooling."""

import numpy as np
import pytest

from skdirichlet._core.particles import effective_share, log_mean, pool, resample
from tests.helpers import Z


def test_resampling_gives_each_particle_its_share_to_within_one():
    rng, shares = np.random.default_rng(0), np.array([0.0, 0.13, 0.5, 0.0, 0.37, 0.0])
    with np.errstate(divide="ignore"):
        log_weights = np.log(shares) - 5000
    counts = np.array([np.bincount(resample(log_weights, 9, rng), minlength=6) for _ in range(900)])
    assert (np.abs(counts - 9 * shares) < 1).all()
    np.testing.assert_allclose(counts.mean(axis=0), 9 * shares, atol=Z * 0.5 / 30)


def test_weights_are_summarised_far_below_the_range_of_floats():
    log_weights = np.array([-np.inf, 0.0, 0.0, np.log(2)]) - 5000
    assert log_mean(log_weights) == pytest.approx(-5000)
    assert effective_share(log_weights) == pytest.approx(2 / 3)


@pytest.mark.parametrize("failure", [np.nan, np.inf])
def test_a_failed_particle_reaches_the_standard_error(failure):
    failed_run = log_mean(np.array([0.0, failure]))
    assert pool(np.array([0.0, 0.0, 0.0])).se == pytest.approx(0)
    assert pool(np.array([0.0, 0.0, failed_run])).se > 0.5
