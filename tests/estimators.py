"""One small grouped table, and all the estimators set up for it."""

import numpy as np
import pandas as pd
from scipy import special

import skdirichlet

REGRESSIONS = [
    "DirichletLinearRegressor",
    "DirichletLogitClassifier",
    "DirichletPoissonRegressor",
    "DirichletProbitRegressor",
    "DirichletBinomialRegressor",
    "DirichletNegativeBinomialRegressor",
    "DirichletOrdinalClassifier",
]
ESTIMATORS = [*REGRESSIONS, "NestedDPClusterer"]
SHORT = {"n_draws": 60, "n_warmup": 40, "n_chains": 2, "random_state": 0}
# Short chains rightly warn; these tests are about something else.
QUIET = ["ignore::sklearn.exceptions.ConvergenceWarning", "ignore:marginal_likelihood_ has"]


def problem(name, **params):
    """An unfitted estimator with short chains, and its X and y."""
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(12), 15)
    X = pd.DataFrame({"dose": rng.normal(size=len(site)), "site": [f"s{g:02}" for g in site]})
    eta = 0.8 * X["dose"] + np.where(site % 2, 1.0, -1.0)
    noisy = eta + rng.normal(size=len(site))
    y = {"DirichletLinearRegressor": noisy, "DirichletPoissonRegressor": rng.poisson(np.exp(eta))}
    y["DirichletNegativeBinomialRegressor"] = y["DirichletPoissonRegressor"]
    y["DirichletOrdinalClassifier"] = np.digitize(noisy, [-1, 0.5])
    y["DirichletBinomialRegressor"] = 1 * (noisy > 0)
    y["DirichletGammaRegressor"], y["DirichletBetaRegressor"] = np.exp(noisy), special.expit(noisy)
    y["DirichletSurvivalRegressor"] = np.column_stack([np.exp(-noisy).clip(0, 3), noisy > -1.1])
    model = getattr(skdirichlet, name)(**{"group_column": "site"} | SHORT | params)
    if name == "NestedDPClusterer":
        return model, X.assign(dose=noisy), None
    return model, X, y.get(name, np.where(noisy > 0, "yes", "no"))


def answers(model, X):
    """The finest predictions that an estimator gives."""
    for method in ("predict_proba", "score_samples", "predict"):
        if hasattr(model, method):
            return getattr(model, method)(X)
    raise AssertionError(model)


def assert_same_fit(one, other, X):
    assert one.marginal_likelihood_ == other.marginal_likelihood_
    for key, draws in one.posterior_.items():
        np.testing.assert_array_equal(draws, other.posterior_[key])
    np.testing.assert_array_equal(answers(one, X), answers(other, X))
