"""What a user of the regressions sees."""

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.exceptions import ConvergenceWarning

from examples import reference_data
from skdirichlet import (
    DirichletLinearRegressor,
    DirichletLogitClassifier,
    DirichletNegativeBinomialRegressor,
    DirichletProbitRegressor,
    datasets,
)
from skdirichlet._core.particles import pool
from skdirichlet.priors import Gamma, InverseGamma, Normal
from tests.estimators import QUIET, REGRESSIONS, answers, problem
from tests.helpers import Z, assert_mean, from_the_papers
from tests.regression.simulation import Design

pytestmark = pytest.mark.filterwarnings(*QUIET)


def real_problem(name, **params):
    if name == "toenail":
        X, y = from_the_papers(reference_data.toenail)
        return DirichletLogitClassifier(group_column="patient", **params), X, y
    kinds = {
        "contraception": DirichletLogitClassifier,
        "epilepsy": DirichletNegativeBinomialRegressor,
    }
    data = getattr(datasets, f"load_{name}")()
    model = kinds.get(name, DirichletLinearRegressor)(group_column=data.group_column, **params)
    return model, data.data, data.target


REAL = ["contraception", "epilepsy", "schools", "sleep_study", "toenail"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", REAL)
def test_the_defaults_converge_on_real_data_with_no_warning(name):
    model, X, y = real_problem(name, random_state=0)
    assert model.fit(X, y).summary()["r_hat"].max() < 1.05
    assert model.marginal_likelihood_se_ < 0.3


# Estimates and standard errors, intercept first, from lme4 1.1-31 (lmer, or glmer with nAGQ = 25).
LME4 = {
    "contraception": (
        [-1.6902, -0.0266, 1.1093, 1.3765, 1.3456, 0.73243],
        [0.14773, 0.007887, 0.15801, 0.1748, 0.1796, 0.11948],
    ),
    "epilepsy": (
        [-0.16892, -0.31943, 1.0245, 0.01056, -0.059196],
        [0.44029, 0.15114, 0.10151, 0.012211, 0.020295],
    ),
    "schools": (
        [13.119, 2.061, -3.0486, -1.2569, 2.3039],
        [0.21416, 0.10521, 0.2009, 0.16058, 0.28473],
    ),
    "sleep_study": ([251.41, 10.467], [9.7467, 0.80422]),
    "toenail": ([-1.6146, -0.16003, -0.39083, -0.13675], [0.43279, 0.58274, 0.044354, 0.067976]),
}


@pytest.mark.parametrize("name", REAL)
def test_normal_effects_agree_with_lme4(name):
    model, X, y = real_problem(name, random_effects="normal", random_state=0)
    model.set_params(compute_marginal_likelihood=False).fit(X, y)
    estimates, errors = np.array(LME4[name])
    np.testing.assert_array_less(
        abs(np.append(model.intercept_, model.coef_) - estimates), errors / 4
    )


@pytest.mark.parametrize(
    ("name", "n_draws"),
    [("epilepsy", 150), *(pytest.param(n, 1000, marks=pytest.mark.slow) for n in REAL)],
)
def test_the_evidence_varies_between_seeds_as_its_standard_error_says(name, n_draws):
    model, X, y = real_problem(name, n_draws=n_draws, n_warmup=int(0.3 * n_draws))
    fits = (model.set_params(random_state=seed).fit(X, y) for seed in range(20))
    values, errors = np.array([(f.marginal_likelihood_, f.marginal_likelihood_se_) for f in fits]).T
    print(f"{name}: sd {values.std(ddof=1):.3f}, median standard error {np.median(errors):.3f}")
    assert 0.5 < values.std(ddof=1) / np.median(errors) < 2


def test_the_evidence_stays_accurate_with_thirty_coefficients():
    # With a tiny concentration all groups share one effect, and the marginal distribution of y is
    # normal.
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(40), 5)
    X = np.hstack([rng.normal(size=(200, 15)), rng.normal(size=(40, 15))[groups]])
    y = X @ rng.normal(size=30) + rng.normal(size=200)
    known = InverseGamma(1e6, 1e6)
    priors = {"coef_prior": Normal(0, 1), "intercept_prior": Normal(0, 1), "noise_prior": known}
    model = DirichletLinearRegressor(
        concentration=1e-9, effect_prior=known, random_state=0, **priors
    )
    model.fit(X, y, groups=groups)
    exact = stats.multivariate_normal(cov=X @ X.T + 2 + np.eye(200)).logpdf(y)
    assert model.marginal_likelihood_se_ < 0.1
    assert model.marginal_likelihood_ == pytest.approx(exact, abs=Z * model.marginal_likelihood_se_)


def test_the_standard_error_grows_past_one_when_a_single_run_holds_all_the_weight():
    spread = 8.0
    value, se = pool(spread * np.random.default_rng(0).standard_normal(50))
    assert 0.5 < abs(value - spread**2 / 2) / se < 2


def test_a_rough_evidence_and_short_chains_say_what_to_change():
    model, X, y = real_problem("schools", n_draws=12, n_particles=1, random_state=0)
    with (
        pytest.warns(UserWarning, match="n_particles"),
        pytest.warns(ConvergenceWarning, match="n_draws="),
    ):
        model.set_params(importance_sampler="prior", n_warmup=5).fit(X, y)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"sampler": "ks"}, "`sampler` for link='probit' must be one of 'auto', 'gibbs'"),
        ({"link": "logit"}, "`link` must be one of 'probit', 'student', 'dirichlet'"),
        ({"link": "dirichlet"}, "`random_effects` for link='dirichlet' must be one of None"),
        ({"partition_sampler": "urn"}, "'multinomial-metropolis'"),
        ({"importance_sampler": "best"}, "'collapsed', 'basic', 'prior'"),
        ({"concentration": -1}, "`concentration` must be a number above 0"),
        ({"concentration": 2, "concentration_method": "mle"}, "fixes it"),
        ({"discount": 1}, "`discount`"),
        ({"df": 0}, "`df`"),
        ({"n_draws": 0}, "`n_draws`"),
        ({"random_state": "a"}, "`random_state`"),
        ({"coef_prior": Gamma(1, 1)}, "`coef_prior` must be None or a skdirichlet.priors.Normal"),
        ({"coef_prior": Normal([0, 0], 1)}, "2 entries, but there are 1 coefficients: dose"),
        ({"effect_prior": InverseGamma(1, 1), "random_slopes": ["dose"]}, "a 2 x 2 scale"),
    ],
)
def test_a_bad_parameter_is_named_before_any_sampling(params, message, monkeypatch):
    monkeypatch.delattr("skdirichlet.regression._inference.routes.run_chains")
    model, X, y = problem("DirichletProbitRegressor", **params)
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)


@pytest.mark.parametrize("effects", ["dirichlet", "normal"])
def test_the_intercept_includes_the_mean_of_the_effects_law(effects):
    # With no data, the mean of G has variance E[D] / (1 + concentration); a normal distribution's
    # is 0.
    design = Design("poisson", effects, concentration=1.5, shift=-40.0)
    with pytest.warns(UserWarning, match="Every count"):
        model = design.estimator(random_state=0).fit(design.table(), np.zeros(12))
    variance = 0.6**2 + (5 / 7 / 2.5 if effects == "dirichlet" else 0)
    assert_mean((model.posterior_["intercept"] - 0.3) ** 2, variance)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_reported_coefficients_and_effects_add_up_to_the_predictions(fit_intercept):
    model, X, y = problem(
        "DirichletLinearRegressor", random_slopes="dose", fit_intercept=fit_intercept
    )
    X = X.assign(dose=50 + 10 * X["dose"])
    model.fit(X, y)
    own = model.group_effects_[np.searchsorted(model.groups_, X["site"])]
    by_hand = model.intercept_ + own[:, 0] + (model.coef_[0] + own[:, 1]) * X["dose"]
    np.testing.assert_allclose(model.predict(X), by_hand, atol=1e-5)
    assert (model.intercept_ != 0) == fit_intercept
    assert model.group_summary().loc[("s03", "dose"), "mean"] == pytest.approx(own[45, 1])


def test_the_default_priors_are_reported_and_do_not_depend_on_the_law_of_the_effects():
    model, X, y = problem("DirichletLinearRegressor", random_slopes="dose", n_draws=300)
    used = model.fit(X, y).priors_
    normal = model.set_params(random_effects="normal").fit(X, y)
    given = {key: prior for key, prior in normal.priors_.items() if key.endswith("_prior")}
    assert given == {key: used[key] for key in given}
    evidence, error = normal.marginal_likelihood_, normal.marginal_likelihood_se_
    del given["intercept_prior"]  # which applies at `intercept_at`
    again = normal.set_params(**given).fit(X, y).marginal_likelihood_
    assert error < 0.05 and again == pytest.approx(evidence, abs=Z * error)


@pytest.mark.parametrize("method", ["mode", "mle"])
def test_an_estimated_concentration_sits_at_the_peak_of_the_brute_force_curve(method):
    design = Design("linear", concentration=Gamma(3, 2))
    y = design.offset + np.array([-2, 2, -2, 2, 0])[design.group]
    prior = Design("linear", concentration=2.0).draw_prior(400_000, np.random.default_rng(0))
    loglik = design.log_likelihood(y, prior["eta"], prior["own"]).sum(axis=1)
    counts, grid = prior["labels"].max(axis=1) + 1, np.exp(np.linspace(-1, 2.5, 8))
    # The urn gives a partition into k clusters a probability in proportion to a^k / (a)_5.
    heights = [special.logsumexp(loglik + counts * np.log(a / 2)) for a in grid]
    heights -= np.log(special.poch(grid, 5))
    heights += stats.gamma.logpdf(grid, 3, scale=0.5) * (method == "mode")
    model = design.estimator(concentration_method=method, n_draws=2500, random_state=0)
    row = model.fit(design.table(), y).summary().loc["concentration"]
    assert np.interp(np.log(model.concentration_), np.log(grid), heights) > max(heights) - 0.15
    assert row["lower"] < row["mean"] == model.concentration_ < row["upper"] and row["sd"] > 0


@pytest.mark.parametrize(("gap", "peak", "bound"), [(0.0, "0", 1e-3), (5.0, "infinity", 500.0)])
def test_a_likelihood_that_peaks_at_a_limit_warns_and_is_held_at_the_bound(gap, peak, bound):
    groups = np.repeat(np.arange(5), 20)
    y = gap * groups + np.tile(np.linspace(-1, 1, 20), 5)
    model = DirichletLinearRegressor(concentration_method="mle", effect_prior=InverseGamma(3, 50))
    with pytest.warns(UserWarning, match=f"peaks at {peak}"):
        model.set_params(group_column=0, random_state=0).fit(groups[:, None], y)
    assert model.concentration_ == bound


@pytest.mark.parametrize("name", REGRESSIONS)
def test_intervals_and_samples_describe_the_same_law_as_the_predictions(name):
    model, X, y = problem(name, n_draws=1000)
    new = pd.DataFrame({"dose": 0.5, "site": ["s01", "a", "a", "b"]})
    samples = model.fit(X, y).sample_y(new, 2000)
    classifies = hasattr(model, "classes_")
    samples = model.classes_.searchsorted(samples) if classifies else samples
    mean = (
        answers(model, new) @ np.arange(len(model.classes_)) if classifies else answers(model, new)
    )
    for row in range(1 if hasattr(model, "exposure_column") else 2):  # that mean does not exist
        assert_mean(samples[row], mean[row])
    inner, (lower, upper) = (
        model.predict_interval(new),
        model.predict_interval(new, kind="outcome").T,
    )
    assert inner[0, 0] < mean[0] < inner[0, 1] and np.ptp(inner[1]) > np.ptp(inner[0])
    error = Z * np.sqrt(2 * 0.09 / 2000)
    assert (((lower <= samples.T) & (upper >= samples.T)).mean(axis=0) > 0.9 - error).all()
    assert (((lower < samples.T) & (upper > samples.T)).mean(axis=0) < 0.9 + error).all()
    together = stats.spearmanr(samples.T).statistic
    assert together[1, 2] > together[1, 3] + 0.1  # rows of one new group share its effect
    alone = model.predict_interval(new[1:2], kind="outcome")
    np.testing.assert_array_equal(alone, [[lower[1], upper[1]]])


@pytest.mark.parametrize("name", REGRESSIONS)
def test_arviz_gets_named_draws_and_a_log_likelihood_that_matches_the_predictions(name):
    model, X, y = problem(name, n_draws=300)
    data = model.fit(X, y).to_arviz(X, y)
    np.testing.assert_array_equal(
        data.posterior["coef"].sel(feature="dose"), model.posterior_["coef"][..., 0]
    )
    assert 2 < arviz.loo(data).p_loo < 16
    pointwise = data.log_likelihood["y"].to_numpy()
    if hasattr(model, "classes_"):
        observed = model.predict_proba(X)[np.arange(len(y)), model.classes_.searchsorted(y)]
        np.testing.assert_allclose(np.exp(pointwise).mean(axis=(0, 1)), observed, rtol=1e-6)
    else:
        mean = model.predict(X)
        plug_in = stats.poisson.logpmf(y, mean)
        if name == "DirichletBinomialRegressor":
            plug_in = stats.bernoulli.logpmf(y, mean)
        if "noise_variance" in model.posterior_:
            plug_in = stats.norm.logpdf(y, mean, np.sqrt(model.posterior_["noise_variance"].mean()))
        assert 0 < plug_in.sum() - pointwise.sum(axis=2).mean() < 8  # half the effective parameters


def test_the_dirichlet_link_predicts_about_what_the_student_link_does():
    _, X, y = problem("DirichletProbitRegressor")
    fits = [
        DirichletProbitRegressor(link=link, random_effects=None, random_state=0).fit(X[["dose"]], y)
        for link in ("dirichlet", "student")
    ]
    for method in ("predict_proba", "predict_interval"):
        np.testing.assert_allclose(*(getattr(fit, method)(X[["dose"]]) for fit in fits), atol=0.03)
    share = (fits[0].sample_y(X[["dose"]], 50) == "yes").mean()
    assert share == pytest.approx(np.mean(y == "yes"), abs=0.03)


def test_a_feature_named_like_a_parameter_keeps_its_own_row():
    model, X, y = problem("DirichletLinearRegressor")
    summary = model.fit(X.rename(columns={"dose": "intercept"}), y).summary()
    assert summary.loc["coef[intercept]", "mean"] == pytest.approx(model.coef_[0])
