"""Trials, overdispersed counts, ratings and known noise. Their exact cases are in test_exact.py."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from skdirichlet import (
    DirichletBinomialRegressor,
    DirichletLinearRegressor,
    DirichletLogitClassifier,
    DirichletNegativeBinomialRegressor,
    DirichletOrdinalClassifier,
    DirichletPoissonRegressor,
    bayes_factor,
)
from skdirichlet.priors import InverseGamma, Normal
from skdirichlet.regression._model.families import FAMILIES
from tests.estimators import QUIET, SHORT, problem
from tests.helpers import assert_same_posterior

RUN = {"group_column": "site", "random_effects": "student", "n_chains": 2, "random_state": 0}


def sites(seed=0, size=12):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"site": np.arange(15).repeat(size), "x": rng.integers(3, size=15 * size) / 2})
    return X, (0.6 * X["x"] + rng.normal(0, 0.6, 15)[X["site"]]).to_numpy(), rng


def said(model, *data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.set_params(compute_marginal_likelihood=False, n_draws=100, n_warmup=60).fit(*data)
    return " ".join(str(warning.message) for warning in caught)


def test_successes_out_of_trials_are_the_binary_rows_that_they_count():
    X, eta, rng = sites()
    y = rng.binomial(1, special.expit(eta))
    cells = X.assign(y=y).groupby(["site", "x"])["y"].agg(["sum", "size"]).reset_index()
    long = DirichletLogitClassifier(**RUN).fit(X, y)
    short = DirichletBinomialRegressor(trials_column="size", **RUN)
    short.fit(cells.drop(columns="sum"), cells["sum"])
    assert_same_posterior(
        short, long, shift=np.log(special.comb(cells["size"], cells["sum"])).sum()
    )
    drawn = short.sample_y(cells.drop(columns="sum"), 300)
    assert (drawn.max(axis=1) <= cells["size"]).all()
    assert 0 < short.score(cells.drop(columns="sum"), cells["sum"]) < 1


@pytest.mark.filterwarnings("error")
def test_a_billion_trials_fit():
    X, eta, rng = sites(size=3)
    y = rng.binomial(10**9, special.expit(eta))
    model = DirichletBinomialRegressor(trials_column="n", **RUN).fit(X.assign(n=10**9), y)
    assert model.coef_[0] == pytest.approx(0.6, abs=2e-4)


def test_successes_with_no_trials_column_warn():
    X, _, rng = sites()
    assert "no trials_column" in said(
        DirichletBinomialRegressor(**RUN), X, rng.binomial(4, 0.5, len(X))
    )


def test_two_ordered_classes_are_the_binary_model():
    X, eta, rng = sites()
    y = rng.binomial(1, special.expit(eta - 1))
    ordinal, binary = (
        kind(**RUN).fit(X, y) for kind in (DirichletOrdinalClassifier, DirichletLogitClassifier)
    )
    ordinal.posterior_["intercept"] = -ordinal.posterior_["thresholds"]
    assert_same_posterior(ordinal, binary)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_declared_classes_that_never_occur_keep_their_place(link):
    X, eta, rng = sites()
    order = ["none", "poor", "odd", "fair", "good", "best"]
    ratings = np.array(["poor", "fair", "good"])[
        np.digitize(eta + rng.logistic(size=len(X)), [0, 1.5])
    ]
    y = pd.Categorical(ratings, order, ordered=True)
    model = DirichletOrdinalClassifier(link=link, **RUN | {"n_chains": 4}).fit(X, y)
    assert list(model.classes_) == order and "thresholds[odd|fair]" in model.summary().index
    assert (
        np.diff(model.posterior_["thresholds"]) > 0
    ).all() and "intercept" not in model.summary().index
    np.testing.assert_allclose(
        model.predict_proba(X).mean(axis=0), y.value_counts() / len(y), atol=0.02
    )
    assert model.marginal_likelihood_se_ < 0.2


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_the_ordinal_likelihood_is_accurate_far_into_the_tails(link):
    gaps, eta = np.array([0.01, 2.0]), np.linspace(-30, 30, 601)
    family = FAMILIES[f"ordinal {link}"](n_classes=4)
    law, cuts = (
        (stats.logistic if link == "logit" else stats.norm),
        np.array([0, 0.01, 2.01]) - 2.02 / 3,
    )
    for y, (low, high) in enumerate(zip([-np.inf, *cuts], [*cuts, np.inf], strict=True)):
        below, above = (
            law.cdf(high - eta) - law.cdf(low - eta),
            law.sf(low - eta) - law.sf(high - eta),
        )
        exact = np.log(np.where(eta > 0, below, above))
        whole = family.log_density(np.array([float(y)]), eta, gaps[:, None], None)
        loglik, score = family.terms(y, eta, gaps)
        np.testing.assert_allclose(whole, exact, atol=1e-9)
        np.testing.assert_allclose(loglik - loglik[300], exact - exact[300], atol=1e-9)
        slope = (family.terms(y, eta + 1e-5, gaps)[0] - family.terms(y, eta - 1e-5, gaps)[0]) / 2e-5
        np.testing.assert_allclose(score, slope, atol=1e-5)


@pytest.mark.parametrize("dispersion", [1e-14, 1e-7, 0.3, 20.0])
def test_the_negative_binomial_likelihood_is_accurate_down_to_poisson(dispersion):
    family, eta, own = (
        FAMILIES["negative binomial"](),
        np.linspace(-8, 8, 161),
        np.array([dispersion]),
    )
    for y in (0, 1, 40):
        rising = np.log1p(dispersion * np.arange(y)).sum() - special.gammaln(y + 1)
        in_eta = y * eta - (y + 1 / dispersion) * np.log1p(dispersion * np.exp(eta))
        np.testing.assert_allclose(family.terms(y, eta, own)[0], in_eta, 1e-11, 1e-11)
        whole = family.log_density(np.array([1.0 * y]), eta, own[:, None], None)
        np.testing.assert_allclose(whole, in_eta + rising, 1e-9, 1e-7)


@pytest.mark.filterwarnings("error")
def test_counts_with_no_overdispersion_favour_the_poisson_model_a_little():
    X, eta, rng = sites()
    y, run = rng.poisson(np.exp(1 + eta)), RUN | {"n_chains": 4}
    poisson, wider = (
        kind(**run).fit(X, y)
        for kind in (DirichletPoissonRegressor, DirichletNegativeBinomialRegressor)
    )
    assert 0 < bayes_factor(poisson, wider).log_bayes_factor < 4 and wider.dispersion_ < 0.05
    fixed = DirichletNegativeBinomialRegressor(dispersion_prior=1e-12, **RUN).fit(X, y)
    assert_same_posterior(fixed, poisson)


@pytest.mark.parametrize("seed", range(3))
def test_overdispersion_and_spare_zeros_are_named_and_a_true_model_is_not(seed):
    X, eta, rng = sites(seed, size=20)
    poisson, binomial = (
        DirichletPoissonRegressor(**RUN),
        DirichletBinomialRegressor(trials_column="n", **RUN),
    )
    noisy, tried = eta + rng.normal(0, 0.6, len(X)), X.assign(n=30)
    assert "NegativeBinomial" in said(poisson, X, rng.poisson(np.exp(1.5 + noisy)))
    assert "other_groups" in said(binomial, tried, rng.binomial(30, special.expit(noisy)))
    assert "zeros" in said(poisson, X, rng.poisson(np.exp(1 + eta)) * (rng.random(len(X)) < 0.7))
    quiet = said(binomial, tried, rng.binomial(30, special.expit(eta - 2)))
    quiet += "".join(said(poisson, X, rng.poisson(np.exp(level + eta))) for level in (-3, 0, 5))
    assert "overdispersed" not in quiet and "zeros" not in quiet


def test_known_noise_with_no_effects_is_the_inverse_variance_mean():
    estimates, sd = np.array([0.3, 0.1, 0.6, -0.2]), np.array([0.1, 0.2, 0.4, 0.3])
    model = DirichletLinearRegressor(noise_sd_column="sd", random_effects=None, random_state=0)
    model.set_params(intercept_prior=Normal(0, 2)).fit(X := pd.DataFrame({"sd": sd}), estimates)
    precision = np.sum(sd**-2) + 1 / 4
    assert model.intercept_ == pytest.approx(
        estimates @ sd**-2 / precision, abs=0.07 * precision**-0.5
    )
    exact = stats.multivariate_normal(cov=np.diag(sd**2) + 4).logpdf(estimates)
    assert model.marginal_likelihood_se_ < 0.05
    assert model.marginal_likelihood_ == pytest.approx(
        exact, abs=4.5 * model.marginal_likelihood_se_
    )
    assert "noise_variance" not in model.posterior_ and np.isfinite(model.predict(X * np.nan)).all()
    widths = np.ptp(model.predict_interval(X, kind="outcome"), axis=1)
    np.testing.assert_allclose(widths, 3.29 * np.sqrt(sd**2 + 1 / precision), rtol=0.06)


@pytest.mark.filterwarnings(*QUIET)
@pytest.mark.parametrize(
    ("name", "params", "message"),
    [
        ("DirichletOrdinalClassifier", {"intercept_prior": Normal(0, 1)}, "threshold_prior"),
        ("DirichletOrdinalClassifier", {"threshold_prior": Normal([0, 1], 1)}, "one mean"),
        ("DirichletOrdinalClassifier", {"sampler": "gibbs"}, "`sampler` for the ordinal"),
        ("DirichletBinomialRegressor", {"link": "log"}, "`link` must be one of"),
        ("DirichletNegativeBinomialRegressor", {"dispersion_prior": 0}, "PoissonRegressor"),
        ("DirichletNegativeBinomialRegressor", {"sampler": "slice"}, "`sampler`"),
        (
            "DirichletLinearRegressor",
            {"noise_sd_column": "sd", "noise_prior": InverseGamma(1, 1)},
            "noise_prior",
        ),
    ],
)
def test_a_parameter_that_cannot_apply_is_refused(name, params, message):
    model, X, y = problem(name, **SHORT | params)
    with pytest.raises(ValueError, match=message):
        model.fit(X.assign(sd=1.0), y)
