"""Mixture effects. Their exact cases are in test_exact.py, and Geweke's beside it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from sklearn import clone
from sklearn.pipeline import make_pipeline

from skdirichlet import DirichletLinearRegressor, compare_effects
from skdirichlet.plots import EffectDistributionDisplay
from skdirichlet.priors import Beta
from tests.estimators import QUIET, problem
from tests.helpers import assert_same_posterior


def clinics(effects, rng, size=30):
    clinic = np.arange(len(effects)).repeat(size)
    X = pd.DataFrame({"clinic": clinic, "treated": clinic % 2, "x": rng.normal(size=len(clinic))})
    return X, X["treated"] + X["x"] + effects[clinic] + rng.normal(0, 0.3, len(X))


@pytest.mark.filterwarnings(*QUIET)
@pytest.mark.parametrize("name", ["DirichletLinearRegressor", "DirichletPoissonRegressor"])
@pytest.mark.parametrize(("smoothness", "law"), [(0, "dirichlet"), (1, "normal")])
def test_the_two_usual_laws_are_its_limits(name, smoothness, law):
    model, X, y = problem(name, n_draws=800, n_warmup=200, smoothness=smoothness)
    smooth, limit = (
        clone(model).set_params(random_effects=each).fit(X, y) for each in ("mixture", law)
    )
    assert_same_posterior(smooth, limit)
    assert (smooth.posterior_["smoothness"] == smoothness).all()


@pytest.mark.filterwarnings("error")
def test_two_humps_are_found_drawn_and_used_for_new_groups():
    rng = np.random.default_rng(0)
    effects = np.tile([-1.0, -1, 1, 1], 25) + rng.normal(0, 0.25, 100)
    X, y = clinics(effects, rng, size=4)
    model = DirichletLinearRegressor(
        group_column="clinic", random_effects="mixture", random_state=0
    )
    table = compare_effects(make_pipeline(model), X, y, laws=["normal", "mixture"])
    assert list(table.index) == ["mixture", "normal"] and table["log_bayes_factor"].iloc[1] < -20
    assert table.loc["mixture", "treated_sd"] < table.loc["normal", "treated_sd"] / 2
    assert not hasattr(model, "coef_")
    assert table.loc["mixture", "x_mean"] == pytest.approx(model.fit(X, y).coef_[1])
    display = EffectDistributionDisplay.from_estimator(model, ax=Figure().subplots())
    truth = stats.norm.pdf(display.grid[:, None], [-1, 1], 0.25).mean(axis=1)
    assert np.trapezoid(np.abs(display.density - truth), display.grid) < 0.35
    new = pd.DataFrame({"clinic": [-1], "treated": 0, "x": 0.0})
    assert np.mean(np.abs(model.sample_y(new, 500)) < 0.25) < 0.08
    np.testing.assert_allclose(model.predict_interval(new)[0], [-1.32, 1.32], atol=0.15)


@pytest.mark.filterwarnings(*QUIET, "ignore:.*too close")
def test_compare_effects_takes_groups_and_sets_aside_a_papers_sampler():
    model, X, y = problem("DirichletLinearRegressor", sampler="gibbs")
    table = compare_effects(model.set_params(group_column=None), X[["dose"]], y, groups=X["site"])
    assert sorted(table.index) == ["None", "dirichlet", "mixture", "normal", "student"]
    assert table.index[-1] == "None" and list(table.columns[-2:]) == ["dose_mean", "dose_sd"]
    with pytest.raises(ValueError, match="random_effects"):
        compare_effects(model, X, y, laws=["normal", "smooth"])


def warns_of_ties(X, y, law="dirichlet"):
    model = DirichletLinearRegressor(group_column="clinic", random_effects=law, random_state=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.set_params(n_chains=1, n_draws=500, compute_marginal_likelihood=False).fit(X, y)
    return any("'treated'" in str(w.message) and '"mixture"' in str(w.message) for w in caught)


def test_ties_that_shorten_an_interval_are_named_unless_they_are_real():
    rng = np.random.default_rng(0)
    smooth = [clinics(rng.normal(size=30), rng) for _ in range(7)]
    assert sum(warns_of_ties(X, y) for X, y in smooth) >= 4
    assert not any(warns_of_ties(*clinics(rng.choice([-1.0, 0, 1.5], 30), rng)) for _ in range(3))
    X, y = smooth[0]
    assert not warns_of_ties(X.assign(treated=rng.integers(2, size=len(X))), y)
    assert not warns_of_ties(X, y, "mixture")


@pytest.mark.parametrize(
    ("params", "message"),
    [({"smoothness": 1.5}, "between 0 and 1"), ({"importance_sampler": "basic"}, "'mixture'")],
)
def test_a_parameter_that_cannot_apply_is_refused(params, message):
    model, X, y = problem("DirichletLinearRegressor", random_effects="mixture", **params)
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)
    with pytest.raises(ValueError, match="`b` must be"):
        Beta(1, 0)


@pytest.mark.filterwarnings(*QUIET)
def test_groups_too_sharp_for_a_grid_still_have_an_evidence():
    model, X, _ = problem("DirichletPoissonRegressor", n_draws=400, n_warmup=100, smoothness=1)
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(14 + 0.1 * X["dose"] + rng.normal(size=12).repeat(15)))
    fits = (clone(model).set_params(random_effects=law).fit(X, y) for law in ("mixture", "normal"))
    assert_same_posterior(*fits)
