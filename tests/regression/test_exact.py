"""The regressions against answers that no Markov chain went into."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special

from examples import reference_data as papers
from skdirichlet import (
    DirichletLinearRegressor,
    DirichletLogitClassifier,
    DirichletProbitRegressor,
)
from skdirichlet.priors import Gamma
from skdirichlet.regression._evidence import importance
from skdirichlet.regression._evidence.budget import Budget
from skdirichlet.regression._evidence.plan import Plan
from tests.helpers import (
    CASES,
    FAMILY_CASES,
    Z,
    assert_mean,
    estimator_for,
    from_the_papers,
    mc_error,
    slow,
)
from tests.regression.simulation import ORDINAL, PAIRINGS, PARTITION_SAMPLERS, SAMPLERS, Design

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
CASES = CASES | FAMILY_CASES
REGRESSIONS = [name for name, case in CASES.items() if "y" in case]


def expected_outcome(model, X):
    if hasattr(model, "predict_survival"):
        return model.predict_survival(X, [1.0])[:, 0]
    return model.predict_proba(X)[:, -1] if hasattr(model, "classes_") else model.predict(X)


def prediction_error(model, X):
    """The Monte Carlo error of a prediction, were it to mix as slowly as the slowest parameter.

    Predictions average over at most 4,000 draws.
    """
    lower, upper = model.predict_interval(X).T
    if hasattr(model, "predict_survival"):
        lower, upper = model.predict_survival(X, [1.0], level=0.9)[:, 0].T
    sd = (upper - lower) / 3.29
    return sd, sd / np.sqrt(min(model.summary()["ess"].min(), 4000))


def check_case(name, **overrides):
    case = CASES[name]
    expect = case["expect"]
    model = estimator_for(case, random_state=0, **overrides)
    y = np.column_stack([case["y"], case["event"]]) if "event" in case else case["y"]
    model.fit(pd.DataFrame(case["X"]), y, sample_weight=case.get("sample_weight"))
    error = np.hypot(model.marginal_likelihood_se_, expect["marginal_likelihood_error"])
    assert Z * error < 0.25
    assert model.marginal_likelihood_ == pytest.approx(expect["marginal_likelihood"], abs=Z * error)
    for j, (mean, sd) in enumerate(zip(expect["coef_mean"], expect["coef_sd"], strict=True)):
        draws = model.posterior_["coef"][..., j]
        assert_mean(draws, mean, 0.02 * sd, "coefficient")
        assert_mean((draws - mean) ** 2, sd**2, 0.03 * sd**2, "its variance")
    for count, probability in enumerate(expect.get("n_clusters_pmf", []), start=1):
        assert_mean(model.posterior_["n_clusters"] == count, probability, 0.01, f"{count} clusters")
    for key in ("concentration", "smoothness", "dispersion"):
        if f"{key}_mean" in expect:
            draws = model.posterior_[key]
            assert_mean(draws, expect[f"{key}_mean"], 0.02 * draws.std() + 1e-9, key)
    if "effect_sd_mean" in expect:
        draws = np.sqrt(model.posterior_["effect_variance"])
        assert_mean(draws, expect["effect_sd_mean"], 0.02 * draws.std(), "the effects' sd")
    if expect["prediction"]:
        X = pd.DataFrame(case["X_new"]).assign(exact=expect["prediction"])
        if "zeros/" in name:  # a site of zeros may have any rate at all, so its mean is infinite
            X = X[X["site"].isin(np.array(case["X"]["site"])[np.array(case["y"]) > 0])]
        exact = X.pop("exact")
        sd, error = prediction_error(model, X)
        allowed = Z * error + (0.01 if hasattr(model, "classes_") else 0.02 * sd)
        np.testing.assert_array_less(abs(expected_outcome(model, X) - exact), allowed)
    return model


@pytest.mark.parametrize("name", REGRESSIONS)
def test_the_default_sampler_gives_the_exact_answer(name):
    model = check_case(name, n_draws=1250)
    assert abs(model.marginal_likelihood_ - CASES[name]["expect"]["marginal_likelihood"]) < 0.1


@pytest.mark.parametrize(("family", "sampler", "partition_sampler"), PAIRINGS)
def test_every_pairing_gives_the_exact_answer(family, sampler, partition_sampler):
    choices = {"sampler": sampler, "partition_sampler": partition_sampler}
    check_case(f"core/{family}", n_chains=2, **choices)


@pytest.mark.parametrize("method", ["basic", "prior"])
@pytest.mark.parametrize("name", ["core/logit", "core/linear", "papers/poisson, pitman-yor"])
def test_every_importance_sampler_gives_the_exact_evidence(name, method):
    check_case(name, importance_sampler=method, n_draws=4000 if method == "prior" else 1000)


def test_an_evidence_that_is_off_by_a_third_is_caught(monkeypatch):
    monkeypatch.setitem(
        importance.IMPORTANCE_SAMPLERS, "basic", lambda *given: importance._basic(*given) + 0.3
    )
    with pytest.raises(AssertionError, match="Obtained"):
        check_case("core/logit", importance_sampler="basic")


def test_a_run_that_outgrows_its_slots_loses_no_mass(monkeypatch):
    case, for_clusters = CASES["core/logit"], Plan.for_clusters
    model = estimator_for(case, random_state=0, n_particles=20, n_draws=100, n_chains=1)
    monkeypatch.setattr(Budget, "_runs", lambda *_: 40)
    roomy = model.fit(pd.DataFrame(case["X"]), case["y"]).marginal_likelihood_
    monkeypatch.setattr(Plan, "for_clusters", lambda *a: replace(for_clusters(*a), max_clusters=1))
    assert model.fit(pd.DataFrame(case["X"]), case["y"]).marginal_likelihood_ == pytest.approx(
        roomy
    )
    monkeypatch.setattr(importance, "_MAX_SLOTS", 0)
    with pytest.warns(UserWarning, match="standard error of inf"):
        model.fit(pd.DataFrame(case["X"]), case["y"])


@functools.cache
def outcomes(family, sizes=Design.sizes):
    design, rng = Design(family, sizes=sizes), np.random.default_rng(5)
    prior = design.draw_prior(1, rng)
    y = design.draw_y(prior["eta"], prior["own"], rng)[0]
    return np.resize([0.0, 1, 3, 1, 0], len(y)) if family in ORDINAL else y  # one class is empty


@pytest.mark.parametrize(
    "design",
    [
        Design("logit", slopes=True),
        slow(Design("poisson", slopes=True)),
        slow(Design("linear", slopes=True, discount=0.3)),
        slow(Design("poisson", slopes=True, options={"importance_sampler": "basic"})),
        Design("probit", "normal", slopes=True),
        slow(Design("poisson", "student", slopes=True)),
        Design("student"),
        Design("dirichlet", None),
        Design("linear", intercept=False),
        Design("linear", None),
        Design("linear", "mixture", sizes=(1,) * 7),
        slow(Design("linear", "mixture", sizes=(1,) * 7, smoothness=0.6)),
        Design("logit", "mixture", slopes=True, weighted=True),
        slow(Design("linear", "mixture", slopes=True, discount=0.3)),
        slow(Design("poisson", "mixture", smoothness=0.003)),
        slow(Design("negative binomial", "student", weighted=True)),
        Design("ordinal probit", None),
        slow(Design("ordinal logit", "normal", slopes=True, weighted=True)),
        Design("binomial cloglog", "normal"),
        Design("known noise", "student", weighted=True),
        slow(Design("linear", "mixture", slopes=True, other="crossed")),
        slow(Design("poisson", other="inside")),
        Design("logit", None, other="crossed"),
        Design(
            "probit", "normal", slopes=True, other="crossed", other_slopes=True, sd_prior="half-t"
        ),
        slow(Design("logit", "mixture", slopes=True, independent=True, sd_prior="half-normal")),
        slow(Design("linear", slopes=True, sd_prior="half-t")),
    ],
    ids=str,
)
def test_a_fit_matches_brute_force_sampling_from_the_prior(design):
    y, rng = outcomes(design.family, design.sizes), np.random.default_rng(1)
    effort = 4 if design.other and design.slopes else 1  # the more unknowns, the fewer good draws
    prior = design.draw_prior(400_000 * effort, rng)
    log_weights = design.log_likelihood(y, prior["eta"], prior["own"]).sum(axis=1)
    weights = special.softmax(log_weights)
    model = design.estimator(n_draws=2000 * effort, random_state=0)
    model.fit(design.table(), design.as_given(y), sample_weight=design.weights)

    def brute(values):
        mean = weights @ values
        return mean, np.sqrt(weights**2 @ (values - mean) ** 2)

    evidence = special.logsumexp(log_weights) - np.log(len(weights))
    error = np.hypot(np.linalg.norm(weights), model.marginal_likelihood_se_)
    assert error < 0.08, (np.linalg.norm(weights), model.marginal_likelihood_se_)
    assert model.marginal_likelihood_ == pytest.approx(evidence, abs=Z * error)
    pairs = [(model.posterior_["coef"][..., 1], prior["coef"][:, 1])]
    if design.has_urn:
        pairs.append((model.posterior_["n_clusters"], prior["labels"].max(axis=1) + 1))
    if design.other:
        variance = model.posterior_["other_variance"][..., -1]
        pairs.append((np.log(variance), np.log(prior["other_covariance"][:, -1, -1])))
    if design.effects:
        variance = model.posterior_["effect_variance"].reshape(4, 2000 * effort, -1)[..., -1]
        pairs.append((np.log(variance), np.log(prior["covariance"][:, -1, -1])))
        mean, error = brute(design.mean(prior["eta"], prior["own"]))
        error = np.hypot(error, prediction_error(model, design.table())[1])
        np.testing.assert_array_less(abs(expected_outcome(model, design.table()) - mean), Z * error)
    for draws, values in pairs:
        mean, error = brute(values)
        assert draws.mean() == pytest.approx(mean, abs=Z * np.hypot(error, mc_error(draws)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [
        *(Design(family, options={"sampler": sampler}) for family, sampler in SAMPLERS),
        *(Design("logit", options={"partition_sampler": one}) for one in PARTITION_SAMPLERS[1:]),
        Design("student", options={"sampler": "gibbs"}),
        Design("dirichlet", None),
        Design("cloglog", "student"),
        Design("logit", slopes=True, discount=0.3),
    ],
    ids=str,
)
def test_a_long_run_gets_the_variances_right_to_a_few_percent(design):
    y, rng = outcomes(design.family, design.sizes), np.random.default_rng(1)

    def statistics(coef, counts, variance):
        coef = coef[:, int(design.slopes) :]  # a fit adds the mean of G to a random slope's
        return [*coef.T, *coef.T**2, counts, *([np.log(variance)] if design.effects else [])]

    log_weights, values = [], []
    for _ in range(10):
        prior = design.draw_prior(300_000, rng)
        log_weights.append(design.log_likelihood(y, prior["eta"], prior["own"]).sum(axis=1))
        counts = prior["labels"].max(axis=1) + 1
        values.append(statistics(prior["coef"], counts, prior["covariance"][:, -1, -1]))
    weights, values = special.softmax(np.concatenate(log_weights)), np.hstack(values)
    options = {"n_chains": 1, "n_draws": 100_000, "compute_marginal_likelihood": False}
    posterior = design.estimator(random_state=0, **options).fit(design.table(), y).posterior_
    ones = np.ones((1, 100_000))
    variance = posterior.get("effect_variance", ones).reshape(100_000, -1)[:, -1]
    counts = posterior.get("n_clusters", len(design.sizes) * ones)[0]
    chain = statistics(posterior["coef"][0], counts, variance)
    for draws, brute in zip(chain, values, strict=True):
        mean = weights @ brute
        error = np.hypot(np.sqrt(weights**2 @ (brute - mean) ** 2), mc_error(draws))
        assert draws.mean() == pytest.approx(mean, abs=Z * error + 1e-9)


@pytest.mark.parametrize("partition_sampler", PARTITION_SAMPLERS)
def test_with_no_data_each_partition_sampler_gives_the_restaurant_law(partition_sampler):
    # An exposure of almost nothing makes the likelihood flat.
    design = Design("poisson", concentration=1.5, sizes=(1, 1, 1, 1), shift=-40.0)
    model = design.estimator(partition_sampler=partition_sampler, n_draws=2500, random_state=0)
    with pytest.warns(UserWarning, match="Every count in y is 0"):
        model.fit(design.table(), np.zeros(4))
    law = np.array([6, 11, 6, 1]) * 1.5 ** np.arange(1, 5) / (1.5 * 2.5 * 3.5 * 4.5)
    for count, probability in enumerate(law, start=1):
        assert_mean(model.posterior_["n_clusters"] == count, probability)


@pytest.mark.parametrize(
    ("estimator", "link", "independent", "within"),
    [
        (DirichletProbitRegressor, "probit", -36.240, 0.05),
        (DirichletLogitClassifier, "logit", -33.717, 0.05),
        (DirichletProbitRegressor, "student", -35.869, 0.1),
        (DirichletProbitRegressor, "dirichlet", -35.664, 0.1),
    ],
)
def test_the_nodal_evidence_matches_independent_sampling(estimator, link, independent, within):
    model = estimator(link=link, random_effects=None, concentration=Gamma(5, 2), random_state=0)
    model.set_params(**papers.NODAL_MODEL).fit(*from_the_papers(papers.nodal))
    assert model.marginal_likelihood_ == pytest.approx(independent, abs=within)


@pytest.mark.parametrize(
    ("effects", "independent", "its_error", "within"),
    [
        ("dirichlet", -3462.28, 0.03, 0.75),
        ("normal", -3539.825, 0.005, 0.15),
        ("student", -3534.075, 0.005, 0.15),
    ],
)
def test_the_cd4_evidence_matches_independent_sampling(effects, independent, its_error, within):
    model = DirichletLinearRegressor(random_effects=effects, random_state=0, **papers.CD4_MODEL)
    model.fit(*from_the_papers(papers.cd4))
    error = np.hypot(model.marginal_likelihood_se_, its_error)
    assert model.marginal_likelihood_ == pytest.approx(independent, abs=min(within, 3 * error))
