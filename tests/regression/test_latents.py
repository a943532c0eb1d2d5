"""Latent variables against SciPy's distributions. A chain can hide a small error in one of them."""

import numpy as np
import pytest
from scipy import special, stats

from skdirichlet._numerics.stream import stream_of
from skdirichlet.regression._inference.papers import latents


@pytest.mark.parametrize("variance", [0.3, 1.0, 2.99, 3.01, 8.0, 30.0])
def test_both_series_give_the_density_of_the_logistic_mixing_variance(variance):
    root = np.sqrt(variance)
    density = stats.kstwobign.pdf(root / 2) / (4 * root)
    assert latents._kolmogorov_ratio(variance) == pytest.approx(density * np.exp(variance / 2))


def test_the_mixing_variances_make_logistic_errors_normal():
    rng = np.random.default_rng(0)
    errors = rng.logistic(size=100_000)
    sd = np.sqrt(latents._mixing_variances(errors, stream_of(rng)))
    assert stats.kstest(sd / 2, stats.kstwobign.cdf).pvalue > 1e-4
    assert stats.kstest(errors / sd, special.ndtr).pvalue > 1e-4


@pytest.mark.parametrize("eta", [-12.0, 0.7])
@pytest.mark.parametrize("y", [0.0, 1.0])
def test_a_latent_normal_is_cut_at_zero(y, eta):
    draws = latents.latent_normals(np.full(50_000, y), eta, 1.5, np.random.default_rng(0))
    cut = (-eta / 1.5, np.inf) if y else (-np.inf, -eta / 1.5)
    assert stats.kstest(draws, stats.truncnorm(*cut, eta, 1.5).cdf).pvalue > 1e-4
