"""Long studies at default settings. With `pytest -m slow -n0 -s` they print their figures."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from examples.papers.rodriguez_dunson_gelfand import divergences, simulate
from skdirichlet.cluster import NestedDPClusterer
from skdirichlet.priors import Gamma

pytestmark = pytest.mark.slow


def fit(table, **params):
    defaults = {"group_column": "centre", "compute_marginal_likelihood": False, "random_state": 0}
    return NestedDPClusterer(**defaults | params).fit(table)


@pytest.mark.parametrize("init", ["together", "apart"])
def test_the_four_distributions_are_found_from_either_start(init):
    tables = [simulate(20, 500, seed) for seed in range(10)]
    rand = [adjusted_rand_score(kinds, fit(X, init=init).group_labels_) for X, kinds in tables]
    print(f"\nadjusted Rand index from {init}: {np.round(rand, 3)}")
    assert np.count_nonzero(np.array(rand) >= 0.95) >= 9


def test_with_100_rows_the_starts_agree_and_densities_beat_lone_mixtures():
    gaps, found = [], []
    for seed in range(5):
        table, kinds = simulate(20, 100, seed)
        apart, together = fit(table, init="apart"), fit(table, init="together", random_state=1)
        gaps.append((apart.co_clustering() - together.co_clustering()).abs().to_numpy().mean())
        found.append(divergences(apart, table, kinds, range(0, 20, 5)).mean())
    found = pd.DataFrame(found)
    print(f"\nco-clustering gaps: {np.round(gaps, 3)}; divergences: {found.mean().to_dict()}")
    assert max(gaps) <= 0.05
    assert found["nested"].mean() < found["alone"].mean()


def test_the_standard_error_of_the_evidence_matches_its_spread_over_seeds():
    table, _ = simulate(20, 100, seed=1)
    fits = [fit(table, compute_marginal_likelihood=True, random_state=seed) for seed in range(10)]
    spread = np.std([model.marginal_likelihood_ for model in fits], ddof=1)
    errors = np.array([model.marginal_likelihood_se_ for model in fits])
    print(f"\nspread of the evidence: {spread:.3f}; standard errors: {errors.round(2)}")
    assert errors.max() < 1
    assert 0.5 < spread / np.sqrt(np.mean(errors**2)) < 2


def test_sizes_from_1_to_5000_rows_share_a_fit():
    sizes = np.tile([1, 10, 500, 5000], 4)
    table, kinds = simulate(16, sizes, seed=0)
    model = fit(table, compute_marginal_likelihood=True)
    print(f"\nsizes 1 to 5,000: {model.group_labels_}, error {model.marginal_likelihood_se_:.2f}")
    assert adjusted_rand_score(kinds[sizes >= 500], model.group_labels_[sizes >= 500]) == 1


def test_a_thousand_centres_are_clustered():
    rng, kinds = np.random.default_rng(0), np.arange(1000) % 3
    y = rng.normal(np.array([0, 2, 0])[kinds], np.array([1, 1, 4])[kinds], size=(20, 1000))
    table = pd.DataFrame({"centre": np.tile(np.arange(1000), 20), "y": y.ravel()})
    model = fit(table, compute_marginal_likelihood=True)
    rand = adjusted_rand_score(kinds, model.group_labels_)
    print(f"\n1,000 centres: index {rand:.3f}, error {model.marginal_likelihood_se_:.2f}")
    assert rand >= 0.95 and model.marginal_likelihood_se_ < 0.2


@pytest.mark.parametrize(("n_centres", "n_rows", "gap"), [(100, 200, 1.0), (1000, 20, 3.0)])
def test_many_centres_that_share_components_merge_from_apart(n_centres, n_rows, gap):
    kinds, centre = np.arange(n_centres) % 2, np.arange(n_centres).repeat(n_rows)
    table = pd.DataFrame(
        {"centre": centre, "y": np.random.default_rng(0).normal(gap * kinds[centre])}
    )
    model = fit(table, shared_concentration=Gamma(2, 1), init="apart", n_chains=2, n_draws=400)
    drawn = model.posterior_["n_clusters"].mean()
    print(f"\n{n_centres} centres, shared: {model.n_clusters_} clusters; {drawn:.1f} in a draw")
    assert adjusted_rand_score(kinds, model.group_labels_) > 0.9
