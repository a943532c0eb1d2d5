"""Simulation-based calibration (Talts and others 2018) of each family's default sampler."""

import numpy as np
import pytest
from scipy import stats

from tests.regression.simulation import Design

N_TABLES, N_RANKS = 200, 10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("family", ["linear", "logit", "probit", "poisson"])
def test_the_true_values_have_uniform_ranks_among_the_draws(family):
    design, rng = Design(family, sizes=(2, 4, 6, 8, 10) * 10), np.random.default_rng(0)
    prior = design.draw_prior(N_TABLES, rng)
    outcomes = design.draw_y(prior["eta"], prior["own"], rng)
    truths = {
        "row coefficient": prior["coef"][:, 0],
        "group coefficient": prior["coef"][:, 1],
        "effect_variance": prior["covariance"][:, 0, 0],
        "concentration": prior["concentration"],
        "n_clusters": prior["labels"].max(axis=1) + 1,
    } | ({"noise_variance": prior["own"][:, 0]} if family == "linear" else {})
    counts = {name: np.zeros(N_RANKS) for name in truths}
    for table, y in enumerate(outcomes):
        model = design.estimator(n_chains=1, n_draws=900, compute_marginal_likelihood=False)
        posterior = model.set_params(random_state=table).fit(design.table(), y).posterior_
        posterior["row coefficient"], posterior["group coefficient"] = posterior["coef"][0].T
        for name, truth in truths.items():
            draws = posterior[name].ravel()[::100]  # nine draws, far enough apart to be independent
            rank = np.sum(draws < truth[table]) + rng.integers(np.sum(draws == truth[table]) + 1)
            counts[name][rank] += 1
    p_values = {name: stats.chisquare(count).pvalue for name, count in counts.items()}
    print(family, {name: round(float(p), 3) for name, p in p_values.items()})
    assert min(p_values.values()) > 0.001
