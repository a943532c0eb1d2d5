"""n_draws="auto" runs the same chains for as long as they need."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skdirichlet import DirichletLinearRegressor, NestedDPClusterer
from skdirichlet._core import base, diagnostics
from skdirichlet._core.runner import Run, run_chains
from skdirichlet.datasets import load_sleep_study


class Walk:
    def start(self, chain, rng):
        return np.zeros(1)

    def sweep(self, state, rng):
        state += rng.normal()

    def adapt(self, state, done, n_warmup):
        pass

    def trace(self, state, rng):
        return state.copy()

    snapshot = trace


@pytest.mark.parametrize(("wanted", "length"), [(1, 250), (600, 1000), (10**6, 3000)])
@pytest.mark.parametrize("verbose", [0, 1])
def test_chains_double_until_the_check_passes_or_the_cap_is_reached(wanted, length, verbose):
    run, seed = Run(3000, 7, 2, verbose=verbose, is_auto=True), np.random.SeedSequence(0)
    found = run_chains(Walk(), run, seed, 100, lambda chains: chains.trace.shape[1] >= wanted)
    fixed = run_chains(Walk(), Run(length, 7, 2), np.random.SeedSequence(0), 100)
    np.testing.assert_array_equal(found.trace, fixed.trace)
    np.testing.assert_array_equal(found.snapshots, found.trace[:, found.kept])
    assert 50 < len(found.kept) <= 100
    assert np.ptp(np.diff(found.kept)) == 0 and found.kept[-1] > 0.95 * length


@pytest.mark.parametrize("law", ["dirichlet", "normal", "clusterer"])
def test_an_automatic_run_ends_well_mixed(law):
    X, y = load_sleep_study(return_X_y=True)
    model = DirichletLinearRegressor(group_column="subject", random_effects=law)
    if law == "clusterer":
        model, X = NestedDPClusterer(group_column="subject"), X.assign(days=y)[:40]
    model.set_params(n_draws="auto", random_state=0, compute_marginal_likelihood=law == "normal")
    summary = model.fit(X, y).summary()
    assert summary["ess"].min() >= 400 and summary["r_hat"].max() <= 1.01
    assert {draws.shape[1] for draws in model.posterior_.values()} <= {250, 500, 1000, 2000, 4000}
    assert model.n_draws == "auto"


def test_the_warning_names_it_and_is_given_at_its_cap(monkeypatch):
    X, y = load_sleep_study(return_X_y=True)
    model = DirichletLinearRegressor(group_column="subject", compute_marginal_likelihood=False)
    with pytest.warns(ConvergenceWarning, match="n_draws='auto'"):
        clone(model).set_params(n_draws=10, n_warmup=10).fit(X, y)
    with pytest.raises(ValueError, match="n_draws.*or 'auto'"):
        clone(model).set_params(n_draws="many").fit(X, y)
    monkeypatch.setattr(base, "MOST_DRAWS", 500)
    for bound in ("MIN_ESS", "SETTLED_ESS"):
        monkeypatch.setattr(diagnostics, bound, 10**6)
    with pytest.warns(ConvergenceWarning, match="Try n_draws=2000"):
        model.set_params(n_draws="auto", n_chains=1).fit(X, y)
    assert model.posterior_["coef"].shape[:2] == (1, 500)
