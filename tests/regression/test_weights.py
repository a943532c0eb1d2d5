"""A weight of 3 is the row three times."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

from skdirichlet import compare_effects, compare_models
from tests.estimators import QUIET, REGRESSIONS, assert_same_fit, problem
from tests.helpers import assert_same_posterior

pytestmark = pytest.mark.filterwarnings(*QUIET, "ignore:y is overdispersed", "ignore:.*too close")
COUNTS = np.random.default_rng(0).integers(4, size=60)


def collapsed_and_long(name, **params):
    model, X, y = problem(name, **params)
    X, y, repeated = X.iloc[::3], np.asarray(y)[::3], np.repeat(np.arange(60), COUNTS)
    long = sklearn.clone(model).fit(X.iloc[repeated], y[repeated])
    return model.fit(X, y, sample_weight=COUNTS), long


def assert_same_priors(one, other):
    assert one.priors_.keys() == other.priors_.keys()
    for key, prior in one.priors_.items():
        pair = (
            vars(p).values() if hasattr(p, "__dict__") else [p] for p in (prior, other.priors_[key])
        )
        for mine, theirs in zip(*pair, strict=True):
            np.testing.assert_allclose(mine, theirs, rtol=1e-9, atol=1e-12, err_msg=key)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_collapsed_table_gives_the_long_ones_priors_posterior_and_evidence(name):
    short, long = collapsed_and_long(name, n_draws=600, n_warmup=150)
    assert_same_priors(short, long)
    assert_same_posterior(short, long, ["coef", "effect_variance"])
    assert short.group_summary()["size"].equals(long.group_summary()["size"])
    assert len(compare_models([short, long])) == 2


def test_with_no_groups_each_repeat_has_its_own_effect():
    model, X, y = problem("DirichletPoissonRegressor")
    model.set_params(group_column=None)
    X, y, repeated = X[["dose"]][:60], y[:60], np.repeat(np.arange(60), COUNTS)
    long = sklearn.clone(model).fit(X.iloc[repeated], y[repeated])
    assert_same_fit(model.fit(X, y, sample_weight=COUNTS), long, X)


def test_with_no_groups_and_no_effects_the_noise_prior_is_the_long_tables():
    model, X, y = problem("DirichletLinearRegressor", random_effects=None)
    model.set_params(group_column=None)
    X, y, repeated = X[["dose"]][:60], y.to_numpy()[:60], np.repeat(np.arange(60), COUNTS)
    long = sklearn.clone(model).fit(X.iloc[repeated], y[repeated])
    assert_same_priors(model.fit(X, y, sample_weight=COUNTS), long)


def test_weights_pass_through_pipelines_searches_and_routing():
    model, X, y = problem("DirichletLinearRegressor")
    weights = 1 + np.arange(len(X)) % 3
    direct = sklearn.clone(model).fit(X, y, sample_weight=weights)
    piped = make_pipeline(sklearn.clone(model)).fit(
        X, y, dirichletlinearregressor__sample_weight=weights
    )
    assert_same_fit(piped[-1], direct, X)
    with sklearn.config_context(enable_metadata_routing=True):
        with pytest.warns(UserWarning, match="sample_weight"):
            model.set_score_request(sample_weight=True)
            GridSearchCV(model, {}, cv=KFold(2, shuffle=True, random_state=0)).fit(
                X, y, sample_weight=weights
            )
        search = GridSearchCV(
            model.set_fit_request(sample_weight=True), {}, cv=KFold(2, shuffle=True, random_state=0)
        )
        assert_same_fit(search.fit(X, y, sample_weight=weights).best_estimator_, direct, X)
    with pytest.raises(ValueError, match="sample_weight"):
        compare_models([direct, sklearn.clone(model).fit(X, y)])


def test_a_sampler_with_latent_rows_refuses_weights():
    model, X, y = problem("DirichletProbitRegressor", sampler="gibbs")
    with pytest.raises(ValueError, match="sampler='auto'"):
        model.fit(X, y, sample_weight=pd.Series(2, X.index))


def test_questions_count_the_weights_or_say_that_they_lack_them():
    model, X, y = problem("DirichletLogitClassifier", compute_marginal_likelihood=False)
    X, y, repeated = X.iloc[::3], y[::3], np.repeat(np.arange(60), COUNTS)
    model.fit(X, y, sample_weight=COUNTS)
    for method in ("residuals", "profile_groups", "to_arviz"):
        with pytest.warns(UserWarning, match="fitted with sample_weight, but is given none"):
            getattr(model, method)(X, y)
    long = X.iloc[repeated], y[repeated]
    np.testing.assert_array_equal(
        model.residuals(X, y, sample_weight=COUNTS), model.residuals(*long)
    )
    short = model.to_arviz(X, y, sample_weight=COUNTS).log_likelihood["y"]
    np.testing.assert_array_equal(short, model.to_arviz(*long).log_likelihood["y"])
    with pytest.raises(ValueError, match="whole numbers.*sample_weight=1"):
        model.residuals(X, y, sample_weight=COUNTS / 2)


@pytest.mark.parametrize("routing", [False, True])
def test_effects_are_compared_with_weights_and_on_what_a_search_chose(routing):
    model, X, y = problem("DirichletLinearRegressor", random_effects="normal")
    weights = 1 + np.arange(len(X)) % 3
    search = GridSearchCV(make_pipeline(model), {"dirichletlinearregressor__n_draws": [50]}, cv=2)
    search.fit(X, y)
    with sklearn.config_context(enable_metadata_routing=routing):
        table = compare_effects(search, X, y, laws=[None, "normal"], sample_weight=weights)
    direct = model.set_params(n_draws=50).fit(X, y, sample_weight=weights)
    assert table.loc["normal", "marginal_likelihood"] == direct.marginal_likelihood_


@pytest.mark.parametrize("weight", [1 / 180, 1234.5])
def test_weights_that_are_shares_or_a_surveys_are_remarked(weight):
    model, X, y = problem("DirichletLinearRegressor", compute_marginal_likelihood=False)
    with pytest.warns(UserWarning, match="180 rows count as.*divide them by their mean"):
        model.fit(X, y, sample_weight=weight)
