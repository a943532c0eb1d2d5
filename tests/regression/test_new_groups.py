"""`score_groups` and `update_groups`, held to closed forms, quadrature and a refit."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.base import clone

import skdirichlet
from tests.estimators import QUIET, REGRESSIONS, answers, problem
from tests.helpers import Z

pytestmark = pytest.mark.filterwarnings(*QUIET)
FAST = {"random_effects": "normal", "inference": "variational", "random_state": 0}
NESTED = {
    "slopes": "y ~ x + (1 + x | school) + (1 | school:room)",
    "finest first": "y ~ x + (1 | school/room)",
}


def schools():
    rng = np.random.default_rng(0)
    school, room, x = np.arange(360) // 12, np.arange(360) // 4, rng.normal(size=360)
    eta = rng.normal(size=30)[school] + rng.normal(0, 0.7, 90)[room]
    eta += (1 + rng.normal(0, 0.5, 30)[school]) * x
    table = pd.DataFrame({"school": school, "room": room % 3, "x": x})
    return table.assign(y=100 + 10 * (eta + rng.normal(size=360)))


@functools.cache
def nested(name):
    """A fit without the first school, that school, and at each draw its rows' distribution."""
    new = (table := schools())[:12]
    model = skdirichlet.DirichletLinearRegressor(formula=NESTED[name], **FAST).fit(table[12:])
    draws = {key: np.concatenate(each) for key, each in model.posterior_.items()}
    z, rooms = np.column_stack([np.ones(12), new["x"]]), np.kron(np.eye(3), np.ones((4, 4)))
    main, other = draws["effect_variance"], draws["other_variance"][..., None]
    effects = (
        z @ main @ z.T + other * rooms if name == "slopes" else main[:, None, None] * rooms + other
    )
    means = draws["intercept"][:, None] + draws["coef"] * new["x"].to_numpy()
    return model, new, means, effects, draws["noise_variance"][:, None, None] * np.eye(12)


def test_a_new_groups_score_is_its_normal_density_with_its_own_levels_integrated_out():
    model, new, means, effects, noise = nested("slopes")
    gaps = (new["y"].to_numpy() - means)[..., None]
    squares = (gaps.mT @ np.linalg.solve(effects + noise, gaps)).ravel()
    logs = -(squares + np.linalg.slogdet(2 * np.pi * (effects + noise))[1]) / 2
    found = model.score_groups(new).loc[0]
    assert found["score"] == pytest.approx(special.logsumexp(logs) - np.log(len(logs)), abs=1e-5)
    assert found["size"] == 12 and np.isnan(found["pareto_k"])


@pytest.mark.parametrize("name", NESTED)
def test_an_update_draws_new_effects_from_their_normal_posterior(name):
    model, new, means, effects, noise = nested(name)
    gain = np.linalg.solve(effects + noise, effects).mT
    centres = means + (gain @ (new["y"].to_numpy() - means)[..., None])[..., 0]
    sds = np.sqrt(np.einsum("sii->i", gain @ noise) / len(means) + centres.var(axis=0))
    later = pickle.loads(pickle.dumps(model.update_groups(new)))
    assert (np.abs(later.predict(new) - centres.mean(axis=0)) < Z * sds / len(means) ** 0.5).all()
    widths = np.diff(later.predict_interval(new)).ravel()
    assert_allclose(widths, 2 * stats.norm.ppf(0.95) * sds, rtol=0.12)
    assert len(later.groups_) > len(model.groups_)
    assert_array_equal(later.effect_draws()[:, : len(model.groups_)], model.effect_draws())


@pytest.mark.parametrize("effects", ["dirichlet", "mixture", "student"])
def test_a_binary_group_is_integrated_over_any_distribution_of_effects(effects):
    model, X, y = problem("DirichletLogitClassifier", random_effects=effects, n_draws=200, df=4)
    model.set_params(compute_marginal_likelihood=False).fit(X, y)
    new, outcome = X[:10].assign(site="new"), np.array(["yes"] * 9 + ["no"])
    predictive, table = model._read(new, None)
    values = predictive.population.unseen(2000, np.random.default_rng(0))[:, 0]
    eta = (predictive.design(table)[0] @ predictive.coef)[:, None] + values
    likelihood = special.expit(np.where(outcome == "yes", 1, -1)[:, None, None] * eta).prod(axis=0)
    score = model.score_groups(new, outcome).loc["new", "score"]
    assert score == pytest.approx(np.log(likelihood.mean()), abs=0.02)

    later = model.update_groups(new, outcome)
    expected = np.sum(likelihood * values, axis=0) / likelihood.sum(axis=0)
    errors = later._restore().population.values[-1, 0] - expected
    assert abs(errors.mean()) < min(Z * errors.std() / 20, 0.2)
    for labels in (X["site"], "another"):
        assert_array_equal(*(answers(each, X.assign(site=labels)) for each in (later, model)))
    assert later.profile_groups(new, outcome).loc["new", "ratio"] > 1
    if effects != "student":
        assert later.co_clustering().loc["new", "s01"] > later.co_clustering().loc["new", "s00"]


@pytest.mark.parametrize("effects", ["normal", "dirichlet"])
def test_a_fitted_groups_score_is_that_of_a_refit_without_it(effects):
    model, X, y = problem("DirichletLinearRegressor", random_effects=effects, n_draws=1500)
    scores = model.set_params(compute_marginal_likelihood=False).fit(X, y).score_groups(X, y)
    site = (scores["pareto_k"] - 0.5).abs().idxmin()
    out = X["site"] == site
    refit = clone(model).fit(X[~out], y[~out]).score_groups(X[out], y[out])
    assert scores.loc[site, "score"] == pytest.approx(refit.loc[site, "score"], abs=0.15)
    with pytest.warns(UserWarning, match="'s00' are not those that fit had"):
        assert model.score_groups(X[1:], y[1:])["pareto_k"].isna().sum() == 1


@pytest.mark.parametrize("name", REGRESSIONS)
@pytest.mark.filterwarnings("ignore:pareto_k", "ignore:y (is overd|has far too)")
def test_every_regression_scores_and_learns_groups_and_counts_weights(name):
    model, X, y = problem(name, **FAST | {"random_effects": "mixture"})
    y = np.asarray(y)
    new, twice = X[:15].assign(site="new"), np.arange(15).repeat(2)
    weighted = model.fit(X, y).score_groups(new, y[:15], sample_weight=2)
    assert_allclose(weighted, model.score_groups(new.iloc[twice], y[twice]), atol=1e-6)
    effects = model.update_groups(new, y[:15]).group_summary()
    assert effects.loc["new", "lower"] < effects.loc["s00", "mean"] < effects.loc["new", "upper"]
    pooled = clone(model).set_params(random_effects=None).fit(X, y)
    assert model.score_groups(X, y)["score"].sum() > pooled.score_groups(X, y)["score"].sum()


def test_an_update_takes_only_new_and_named_groups():
    model, new, *_ = nested("slopes")
    with pytest.raises(ValueError, match="knows already: 1.*fit again"):
        model.update_groups(new.assign(school=1))
    with pytest.raises(ValueError, match="missing group label"):
        model.update_groups(new.assign(school=None))


@pytest.mark.parametrize("params", [{"noise_by_group": True}, {"noise_df": 3}])
def test_a_new_groups_noise_is_integrated_with_its_effect(params):
    model, X, y = problem("DirichletLinearRegressor", **FAST | params)
    new, outcome = X[:6].assign(site="new"), np.array([4.0, -2.5, 1.0, 3.5, -1.0, 6.0])
    draws = {name: np.concatenate(each) for name, each in model.fit(X, y).posterior_.items()}
    u = np.linspace(-7, 7, 141)[:, None] * np.sqrt(draws["effect_variance"])
    errors = (outcome[:, None] - draws["intercept"] - (new[["dose"]].to_numpy() * draws["coef"].T))[
        :, None
    ] - u
    square = draws["noise_variance"]
    if "noise_df" in params:
        logs = stats.t.logpdf(errors, 3, scale=np.sqrt(square)).sum(axis=0)
    else:  # the rows share a variance, so together they are a multivariate t
        df = draws["pooling"]
        logs = (
            special.gammaln(df / 2 + 3) - special.gammaln(df / 2) - 3 * np.log(np.pi * df * square)
        )
        logs = logs - (df / 2 + 3) * np.log1p(np.sum(errors**2, axis=0) / (df * square))
    density = 0.1 * stats.norm.pdf(np.linspace(-7, 7, 141)) @ np.exp(logs)
    score = model.score_groups(new, outcome).loc["new", "score"]
    assert score == pytest.approx(np.log(density.mean()), abs=0.05)
    summary = model.update_groups(new, outcome).group_summary()
    assert "noise_sd" not in summary or summary["noise_sd"].idxmax() == "new"
