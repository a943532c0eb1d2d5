"""`evidence_method="chib"`, against exact answers, closed forms and the default."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from examples import reference_data as papers
from skdirichlet import DirichletLinearRegressor, DirichletLogitClassifier, DirichletProbitRegressor
from skdirichlet.priors import Gamma
from skdirichlet.regression._estimators.base import MixedModel
from skdirichlet.regression._inference.papers import coefficient_ordinate
from tests.helpers import CASES, Z, estimator_for, from_the_papers
from tests.regression.simulation import Design
from tests.regression.test_exact import REGRESSIONS, outcomes

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
SHORT = {"n_chains": 2, "n_draws": 400, "n_warmup": 100, "evidence_method": "chib"}
REFUSED = "negative", "ordinal", "factors/"
SERVED = [name for name in REGRESSIONS if not any(word in name for word in REFUSED)]
QUICK = ["core/poisson", "core/logit, no effects", "papers/logit, student effects", "smooth/probit"]


def fit_case(name, **overrides):
    case = CASES[name]
    model = estimator_for(case, **{"random_state": 0} | SHORT | overrides)
    return model.fit(pd.DataFrame(case["X"]), case["y"], sample_weight=case.get("sample_weight"))


@functools.cache
def fit_design(family, effects, **options):
    design = Design(family, effects, **options)
    # Five groups leave a half-t covariance far wider than it is given their effects.
    longer = {"n_draws": 8000 if design.slopes else 1000} if design.sd_prior else {}
    model = design.estimator(random_state=0, **SHORT | longer)
    return design, model.fit(design.table(), outcomes(family), sample_weight=design.weights)


def check_case(name):
    longer = {} if name in QUICK else {"n_draws": 1600}
    model, expect = fit_case(name, **longer), CASES[name]["expect"]
    error = np.hypot(model.marginal_likelihood_se_, expect["marginal_likelihood_error"])
    assert error < 0.1
    assert model.marginal_likelihood_ == pytest.approx(expect["marginal_likelihood"], abs=Z * error)


def slow_unless(quick, *values):
    return pytest.param(*values, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize("name", [slow_unless(name in QUICK, name) for name in SERVED])
def test_it_gives_the_exact_evidence(name):
    check_case(name)


def test_an_ordinate_that_is_off_by_a_third_is_caught(monkeypatch):
    departure = coefficient_ordinate._NewtonProposal.departure
    monkeypatch.setattr(
        coefficient_ordinate._NewtonProposal, "departure", lambda *given: departure(*given) - 0.3
    )
    with pytest.raises(AssertionError, match="Obtained"):
        check_case("core/logit, no effects")


@pytest.mark.parametrize(
    ("family", "effects", "options"),
    [
        slow_unless(True, "linear", "mixture", {"slopes": True, "discount": 0.3}),
        slow_unless(True, "linear", "normal", {"slopes": True}),
        slow_unless(True, "dirichlet", None, {}),
        slow_unless(True, "known noise", "mixture", {"sd_prior": "half-t"}),
        slow_unless(False, "known noise", "mixture", {"slopes": True, "sd_prior": "half-t"}),
        slow_unless(False, "logit", "dirichlet", {"sd_prior": "half-normal"}),
        slow_unless(False, "linear", "normal", {"slopes": True, "independent": True}),
        slow_unless(False, "linear", "dirichlet", {"intercept": False}),
        slow_unless(False, "linear", None, {}),
        slow_unless(False, "logit", "mixture", {"slopes": True, "weighted": True}),
        slow_unless(False, "poisson", "dirichlet", {"slopes": True, "discount": 0.3}),
        slow_unless(False, "poisson", "student", {"slopes": True}),
        slow_unless(False, "poisson", "mixture", {"smoothness": 0.0}),
        slow_unless(False, "probit", "mixture", {"smoothness": 1.0}),
        slow_unless(False, "student", "dirichlet", {"intercept": False, "slopes": True}),
    ],
    ids=str,
)
def test_it_matches_brute_force_sampling_from_the_prior(family, effects, options):
    design, model = fit_design(family, effects, **options)
    prior = design.draw_prior(400_000, np.random.default_rng(1))
    logs = design.log_likelihood(outcomes(family), prior["eta"], prior["own"]).sum(axis=1)
    error = np.hypot(np.linalg.norm(special.softmax(logs)), model.marginal_likelihood_se_)
    assert error < 0.12
    evidence = special.logsumexp(logs) - np.log(len(logs))
    assert model.marginal_likelihood_ == pytest.approx(evidence, abs=Z * error)


def test_the_terms_are_in_the_users_units_and_add_up():
    design, model = fit_design("linear", "mixture", slopes=True, discount=0.3)
    terms, priors = model.evidence_terms_, design.priors
    point = terms["point"]
    assert point.keys() == model.posterior_.keys() - {"n_clusters"}
    wishart, noise = priors["effect_prior"], priors["noise_prior"]
    laws = {
        "intercept": stats.norm(priors["intercept_prior"].mean, priors["intercept_prior"].sd),
        "coef": stats.norm(priors["coef_prior"].mean, priors["coef_prior"].sd),
        "effect_variance": stats.invwishart(wishart.df, np.array(wishart.scale)),
        "noise_variance": stats.invgamma(noise.shape, scale=noise.scale),
        "smoothness": stats.beta(2, 1.5),
        "concentration": stats.gamma(3, scale=1 / 2),
    }
    log_prior = sum(np.sum(law.logpdf(point[name])) for name, law in laws.items())
    assert terms["log_prior"] == pytest.approx(log_prior)
    total = terms["log_likelihood"] + terms["log_prior"] - terms["log_posterior"]
    assert model.marginal_likelihood_ == total
    error = np.hypot(terms["log_likelihood_se"], terms["log_posterior_se"])
    assert model.marginal_likelihood_se_ == pytest.approx(error)


def test_the_likelihood_under_normal_effects_is_the_closed_form():
    design, model = fit_design("linear", "normal", slopes=True)
    point, same = model.evidence_terms_["point"], design.group[:, None] == design.group
    covariance = same * (design.z @ point["effect_variance"] @ design.z.T)
    covariance += point["noise_variance"] * np.eye(len(same))
    mean = design.offset + point["intercept"] + design.x @ point["coef"]
    exact = stats.multivariate_normal(mean, covariance).logpdf(outcomes("linear"))
    assert model.evidence_terms_["log_likelihood"] == pytest.approx(exact)


def test_the_draws_are_those_of_the_default_and_a_refit_drops_the_terms():
    model, case = fit_case("core/logit", n_draws=20, n_warmup=5), CASES["core/logit"]
    draws = model.posterior_["coef"]
    model.set_params(evidence_method="auto").fit(pd.DataFrame(case["X"]), case["y"])
    np.testing.assert_array_equal(model.posterior_["coef"], draws)
    assert not hasattr(model, "evidence_terms_")


def test_too_short_a_run_warns():
    with pytest.warns(UserWarning, match="standard error of inf.*errs high"):
        fit_case("core/linear", n_draws=1, n_warmup=0, n_chains=1)


@pytest.mark.parametrize(
    ("name", "params", "message"),
    [
        ("outcomes/ordinal", {}, "'chib' does not serve the ordinal"),
        ("outcomes/negative binomial", {}, "'chib' does not serve the negative binomial"),
        ("core/logit", {"evidence_method": "Chib"}, "`evidence_method` must be one of"),
    ],
)
def test_what_it_cannot_serve_is_refused_before_sampling(monkeypatch, name, params, message):
    monkeypatch.delattr(MixedModel, "_sample")
    with pytest.raises(ValueError, match=message):
        fit_case(name, **params)


def test_additional_factors_are_refused_before_sampling(monkeypatch):
    monkeypatch.delattr(MixedModel, "_sample")
    table = Design("linear").table().assign(y=outcomes("linear"), h=np.arange(12) % 3)
    model = DirichletLinearRegressor(formula="y ~ x + (1 | g) + (1 | h)", evidence_method="chib")
    with pytest.raises(ValueError, match="'chib' does not serve additional grouping factors"):
        model.fit(table)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["core/logit", "smooth/linear"])
def test_the_stated_error_matches_the_spread_over_seeds(name):
    fits = [fit_case(name, random_state=seed) for seed in range(16)]
    stated = np.sqrt(np.mean([fit.marginal_likelihood_se_**2 for fit in fits]))
    ratio = np.std([fit.marginal_likelihood_ for fit in fits], ddof=1) / stated
    low, high = np.sqrt(stats.chi2.ppf([0.001, 0.999], 15) / 15)
    assert low < ratio < high


def nodal_model(kind, link):
    options = {"link": link, "random_effects": None, "concentration": Gamma(5, 2)}
    return kind(**options, **papers.NODAL_MODEL), papers.nodal


def cd4_model(effects):
    return DirichletLinearRegressor(random_effects=effects, **papers.CD4_MODEL), papers.cd4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "load", "independent", "its_error"),
    [
        (*nodal_model(DirichletProbitRegressor, "probit"), -36.240, 0.005),
        (*nodal_model(DirichletLogitClassifier, "logit"), -33.717, 0.005),
        (*nodal_model(DirichletProbitRegressor, "student"), -35.869, 0.005),
        (*nodal_model(DirichletProbitRegressor, "dirichlet"), -35.664, 0.014),
        (*cd4_model("dirichlet"), -3462.28, 0.03),
        (*cd4_model("normal"), -3539.825, 0.005),
        (*cd4_model("student"), -3534.075, 0.005),
    ],
)
def test_the_papers_evidences_match_independent_sampling(model, load, independent, its_error):
    model.set_params(evidence_method="chib", random_state=0).fit(*from_the_papers(load))
    error = np.hypot(model.marginal_likelihood_se_, its_error)
    assert error < 0.3
    assert model.marginal_likelihood_ == pytest.approx(independent, abs=Z * error)
