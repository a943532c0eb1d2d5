"""Pareto smoothing against known tails, and against ArviZ."""

import numpy as np
import pytest

from skdirichlet._core.pareto import smooth_log_weights


def test_the_shape_of_a_pareto_tail_is_found():
    shapes = np.repeat([0.2, 0.5, 1.0], 100)
    log_weights, k = smooth_log_weights(np.random.default_rng(0).exponential(shapes, (4000, 300)))
    np.testing.assert_allclose(k.reshape(3, 100).mean(axis=1), [0.2, 0.5, 1.0], atol=0.06)
    np.testing.assert_allclose(np.exp(log_weights).sum(axis=0), 1)


@pytest.mark.filterwarnings("ignore")
def test_it_agrees_with_arviz():
    arviz = pytest.importorskip("arviz")
    if not hasattr(arviz, "psislw"):
        pytest.skip("this ArviZ has no psislw")
    log_ratios = np.random.default_rng(1).normal(0, [0.5, 1, 3], (900, 3))
    expected, expected_k = arviz.psislw(log_ratios.T.copy())
    found, k = smooth_log_weights(log_ratios)
    np.testing.assert_allclose(k, expected_k, atol=1e-6)
    np.testing.assert_allclose(found, expected.T, atol=1e-6)


def test_equal_ratios_are_trusted_and_few_draws_are_not():
    assert smooth_log_weights(np.zeros((100, 1)))[1] == 0
    assert smooth_log_weights(np.arange(10.0)[:, None])[1] == np.inf
    assert smooth_log_weights(1e3 * np.arange(100.0)[:, None])[1] > 1
