import numpy as np
import pytest
from scipy import special, stats

from skdirichlet._numerics.stream import gamma, normal, stream_of
from skdirichlet.regression._model.families import FAMILIES

ETA = np.linspace(-30, 30, 1201)
LOG_PROBABILITY = {
    "logit": lambda y, eta: special.log_expit((2 * y - 1) * eta),
    "probit": lambda y, eta: special.log_ndtr((2 * y - 1) * eta),
    "student": lambda y, eta: stats.t.logcdf((2 * y - 1) * eta, 3.5),
    "cloglog": lambda y, eta: np.log(-np.expm1(-np.exp(eta))) if y else -np.exp(eta),
    "poisson": lambda y, eta: stats.poisson.logpmf(y, np.exp(eta)),
    "linear": lambda y, eta: stats.norm.logpdf(y, eta),
}


@pytest.mark.parametrize("y", [0.0, 1.0])
@pytest.mark.parametrize("name", LOG_PROBABILITY)
def test_the_log_likelihood_and_score_match_scipy_far_into_the_tails(name, y):
    family, exact = FAMILIES[name](3.5), LOG_PROBABILITY[name]
    loglik, score = family.terms(y, ETA, parameters := family.start())
    whole = family.log_density(np.array(y), ETA, parameters[:, None], np.ones(1))
    np.testing.assert_allclose(whole, exact(y, ETA), 1e-11, 1e-12)
    np.testing.assert_allclose(loglik - loglik[600], whole - whole[600], 1e-11, 1e-11)
    slope = (exact(y, ETA + 1e-5) - exact(y, ETA - 1e-5)) / 2e-5
    np.testing.assert_allclose(score, slope, 1e-6, 1e-7)


@pytest.mark.parametrize("name", ["negative binomial", "ordinal logit", "ordinal probit", "linear"])
def test_numpy_and_the_kernels_have_one_log_likelihood(name):
    family, y = FAMILIES[name](), np.arange(len(ETA)) % 3.0
    parameters = np.array([0.7])
    in_numpy = family.row_loglik(y, ETA, parameters)
    np.testing.assert_allclose(in_numpy, family.terms(y, ETA, parameters)[0], 1e-10, 1e-10)


@pytest.mark.parametrize("shape", [None, 0.2, 1.0, 7.5])
def test_the_kernels_random_numbers_have_the_right_law(shape):
    rng = np.random.default_rng(0)
    stream = stream_of(rng)
    draws = [gamma(stream, shape) if shape else normal(stream) for _ in range(50_000)]
    assert stats.kstest(draws, (stats.gamma(shape) if shape else stats.norm).cdf).pvalue > 1e-4
