import numpy as np
import pytest
from scipy import integrate, stats

from skdirichlet import priors
from skdirichlet._core.urn import Urn


@pytest.mark.parametrize(
    ("kind", "arguments", "field"),
    [
        (priors.Normal, (0, 0), "sd"),
        (priors.Normal, ("a", 1), "mean"),
        (priors.Normal, ([0, 1], [1, 1, 1]), "sd"),
        (priors.Gamma, (np.nan, 1), "shape"),
        (priors.Gamma, (1, -1), "rate"),
        (priors.InverseGamma, (1, np.inf), "scale"),
        (priors.HalfNormal, (0,), "scale"),
        (priors.HalfStudentT, (-1, 1), "df"),
        (priors.HalfStudentT, (3, [1, np.nan]), "scale"),
        (priors.InverseWishart, (1, np.eye(2)), "df"),
        (priors.InverseWishart, (3, [[1, 2], [2, 1]]), "scale"),
        (priors.NormalInverseGamma, (0, 0, 1, 1), "kappa"),
        (priors.NormalInverseWishart, ([0], 1, 3, np.eye(2)), "mean"),
    ],
)
def test_an_invalid_prior_names_its_field(kind, arguments, field):
    with pytest.raises(ValueError, match=f"{kind.__name__}.*`{field}`"):
        kind(*arguments)


def test_priors_compare_by_value():
    assert priors.Normal(np.zeros(2), 1) == priors.Normal([0, 0], 1.0) != priors.Normal(0, 1)


@pytest.mark.parametrize(
    ("n", "n_clusters", "concentration"),
    [
        (6, 3, 1.6958),
        (100, 20, 7.2441),
        (100, 40, 24.217),
        (500, 100, 37.3187),
        (1000, 200, 74.9075),
    ],
)
def test_the_concentration_and_the_cluster_count_determine_each_other(n, n_clusters, concentration):
    assert priors.concentration_for_clusters(n_clusters, n) == pytest.approx(
        concentration, rel=5e-5
    )
    assert priors.expected_clusters(concentration, n) == pytest.approx(n_clusters, rel=5e-5)


@pytest.mark.parametrize("n_clusters", [1, 10, 11])
def test_a_cluster_count_that_no_concentration_gives_is_refused(n_clusters):
    with pytest.raises(ValueError, match="n_clusters"):
        priors.concentration_for_clusters(n_clusters, 10)


@pytest.mark.parametrize("discount", [0.0, 0.4])
@pytest.mark.parametrize("prior", [priors.Gamma(0.3, 0.1), priors.Gamma(20, 1)])
def test_the_concentration_is_integrated_out_accurately(prior, discount):
    def v(a, k):
        density = stats.gamma.pdf(a, prior.shape, scale=1 / prior.rate)
        return density * np.prod(a + discount * np.arange(1, k)) / np.prod(a + np.arange(1, 8))

    exact = [integrate.quad(v, 0, 2000, (k,), points=[1, 30], epsabs=0)[0] for k in range(1, 9)]
    found = Urn(prior, 8, discount).log_marginal_v(np.arange(1, 9))
    np.testing.assert_allclose(found, np.log(exact), atol=1e-5)
