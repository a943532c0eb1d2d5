"""The parts of the clusterer's evidence, and what becomes of runs that fail."""

import numpy as np
import pytest

from skdirichlet.cluster._evidence import chib, ordinates, particles
from tests.cluster.tables import make, sites
from tests.estimators import QUIET
from tests.helpers import Z

pytestmark = pytest.mark.filterwarnings(QUIET[0])


@pytest.mark.parametrize("sd", [0.3, 2.0, 4.0])
def test_the_bridge_finds_a_mean_and_its_own_error(sd):
    """If log h is Normal(m, sd^2), then tilted by h it is Normal(m + sd^2, sd^2)."""
    noise = sd * np.random.default_rng(0).normal(size=(200, 2, 300)) - 40
    found, errors = np.transpose([ordinates.bridge(free, held + sd**2) for free, held in noise])
    assert found.mean() == pytest.approx(sd**2 / 2 - 40, abs=Z * found.std() / np.sqrt(200))
    assert 0.8 < errors.mean() / found.std() < 1.25


def test_a_bridge_with_no_overlap_has_no_small_error():
    assert ordinates.bridge(np.full(50, -60.0), np.full(50, -1.0)).se > 100
    assert ordinates.bridge(np.full(50, -np.inf), np.full(50, -1.0)).se == np.inf
    assert ordinates.bridge(np.array([np.nan, -1]), np.full(2, -1.0)).se == np.inf


@pytest.mark.parametrize("failure", [np.nan, np.inf])
def test_particles_that_fail_bring_a_warning(failure, monkeypatch):
    advance, rng = particles.advance, np.random.default_rng(0)
    monkeypatch.setattr(
        particles, "advance", lambda *a: advance(*a) + (failure if rng.random() < 0.15 else 0)
    )
    with pytest.warns(UserWarning, match="has a standard error of"):
        make(compute_marginal_likelihood=True, n_draws=20, n_warmup=20).fit(sites([0, 1], 40))


def test_a_rough_estimate_is_made_again_with_more_work(monkeypatch):
    errors = []
    for goal in (100.0, 1e-3):
        monkeypatch.setattr(chib, "GOAL", goal)
        errors.append(
            make(compute_marginal_likelihood=True).fit(sites(n_rows=15)).marginal_likelihood_se_
        )
    assert errors[1] < errors[0]
