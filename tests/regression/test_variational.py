"""The variational fit against exact answers, dense algebra and the chains."""

import copy
import functools
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import parametrize_with_checks

import skdirichlet
from skdirichlet import DirichletLinearRegressor, DirichletLogitClassifier, compare_models
from skdirichlet.datasets import load_sleep_study
from skdirichlet.regression._inference.variational import design, elimination, optimise
from tests.estimators import REGRESSIONS, answers, problem
from tests.helpers import CASES, FAMILY_CASES, estimator_for

FAST = {"inference": "variational", "random_state": 0}
EFFECTS = [None, "normal", "student", "mixture", "dirichlet"]
EXACT = {
    name: case
    for name, case in (CASES | FAMILY_CASES).items()
    if "y" in case
    and hasattr(skdirichlet, case["estimator"])
    and set(case["params"]) <= set(getattr(skdirichlet, case["estimator"])().get_params())
    and case["params"].get("link") != "dirichlet"
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", EXACT)
def test_it_is_near_the_exact_posterior_and_its_bound_is_below(name):
    case, expect = EXACT[name], EXACT[name]["expect"]
    y = np.column_stack([case["y"], case["event"]]) if "event" in case else case["y"]
    model = estimator_for(case, **FAST, n_chains=2)
    model.fit(pd.DataFrame(case["X"]), y, sample_weight=case.get("sample_weight"))
    gap = expect["marginal_likelihood"] - model.lower_bound_
    assert 0 < gap < (2 if model.random_effects in (None, "normal") else 10)
    draws = np.concatenate(model.posterior_["coef"])
    np.testing.assert_allclose(
        (draws.mean(0) - expect["coef_mean"]) / expect["coef_sd"], 0, atol=0.5
    )
    ratios = draws.std(axis=0) / expect["coef_sd"]
    # Ties shorten an exact interval, and the approximation averages them away.
    assert (
        0.8 < ratios.min() <= ratios.max() < (1.4 if model.random_effects == "dirichlet" else 1.3)
    )


def test_the_sparse_factorisation_agrees_with_dense_algebra():
    rng, sizes = np.random.default_rng(0), [600, 200, 150]
    parents = rng.integers(200, size=600)
    first = rng.integers(600, size=900)
    rows = np.column_stack([first, 600 + parents[first], 800 + rng.integers(150, size=900)])
    z = np.zeros((900, 950))
    np.put_along_axis(z, rows, rng.normal(size=rows.shape), axis=1)
    matrix = z.T @ z + np.eye(950)
    low, high = np.nonzero(np.triu(matrix, 1))
    pattern = elimination.plan_elimination(low, high, np.arange(3).repeat(sizes))
    assert len(pattern.rounds) > 1
    assert 0 < len(pattern.core) < 300
    found = elimination.Factorisation(pattern, np.append(matrix.diagonal(), matrix[low, high]))
    inverse, coloured = np.linalg.inv(matrix), found.colour(np.eye(950))
    assert found.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(found.solve(np.eye(950)), inverse, atol=1e-10)
    np.testing.assert_allclose(coloured @ coloured.T, inverse, atol=1e-10)
    wanted = np.append(inverse.diagonal(), inverse[low, high])
    np.testing.assert_allclose(found.selected_inverse()[: len(wanted)], wanted, atol=1e-10)


def crossed():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: rng.integers(80, size=3000) for name in "ab"})
    table["x"], table["w"] = rng.normal(size=3000), rng.normal(size=80)[table["b"]]
    effects = rng.normal(size=(3, 80))
    eta = effects[0, table["a"]] + effects[1, table["b"]] + effects[2, table["b"]] * table["x"]
    return table.assign(y=rng.normal(eta + table["w"]))


def test_factors_too_large_to_factor_together_give_nearly_the_same(monkeypatch):
    formula, table = "y ~ x + w + (1 | a) + (1 + x | b)", crossed()
    model = DirichletLinearRegressor(formula=formula, random_effects="normal", **FAST, n_chains=1)
    whole = clone(model).fit(table)
    monkeypatch.setattr(design, "_LARGEST_CORE", 0)
    split = model.fit(table)
    assert "independent" in split.inference_["sampler"]
    assert 0 < whole.lower_bound_ - split.lower_bound_ < 5
    np.testing.assert_allclose(split.predict(table), whole.predict(table), atol=0.01)
    np.testing.assert_allclose(split.summary()["sd"], whole.summary()["sd"], rtol=0.1)


def test_many_small_binary_groups_get_their_whole_variance():
    """Against the maximum of the likelihood by quadrature. Row by row it would be a fifth less."""
    from scipy import optimize

    rng, (nodes, weights) = np.random.default_rng(0), np.polynomial.hermite_e.hermegauss(80)
    x = rng.normal(size=(1500, 3))
    y = rng.random(x.shape) < special.expit(x - 2 + 3.5 * rng.normal(size=(1500, 1)))

    def deviance(at):
        eta = at[0] + at[1] * x + at[2] * nodes[:, None, None]
        return -np.log(weights @ special.expit((2 * y - 1) * eta).prod(axis=2)).sum()

    best = optimize.minimize(deviance, [-2, 1, 3.5], method="BFGS")
    model = DirichletLogitClassifier(random_effects="normal", **FAST)
    model.fit(x.reshape(-1, 1), y.ravel(), groups=np.arange(1500).repeat(3))
    draws = model.posterior_
    found = np.array([draws["intercept"], draws["coef"][..., 0], draws["effect_variance"] ** 0.5])
    errors = np.sqrt(best.hess_inv.diagonal())
    np.testing.assert_allclose((found.mean(axis=(1, 2)) - best.x) / errors, 0, atol=0.3)
    np.testing.assert_allclose(found.std(axis=(1, 2)), errors, rtol=0.2)


@pytest.mark.parametrize("kind", [DirichletLinearRegressor, DirichletLogitClassifier])
def test_two_humps_are_found_and_one_is_left_alone(kind):
    """The best that could be done is to know the two humps: the fit must come near that."""
    rng, is_linear = np.random.default_rng(0), kind is DirichletLinearRegressor
    codes, humps = np.arange(300).repeat(3 if is_linear else 12), rng.choice([-1.3, 1.3], 300)
    X, grid = rng.normal(size=(300, 1))[codes], np.array([[-1.3], [1.3]])
    for effects, n_components in ((1.3 * rng.normal(size=300), 1), (humps, 2)):
        eta = X[:, 0] + effects[codes]
        y = rng.normal(eta) if is_linear else rng.random(len(eta)) < special.expit(eta)
        fits = [kind(random_effects=e, **FAST).fit(X, y, codes) for e in ("normal", "mixture")]
        assert fits[1].group_labels_.max() + 1 == n_components
    eta = X[:, 0] + grid
    loglik = -((y - eta) ** 2) / 2 if is_linear else special.log_expit((2 * y - 1) * eta)
    ideal = grid[:, 0] @ special.softmax(loglik.reshape(2, 300, -1).sum(axis=2), axis=0)
    normal, mixture = (np.var(fit.group_effects_[:, 0] - humps) for fit in fits)
    assert normal - mixture > 0.85 * (normal - np.var(ideal - humps))
    assert fits[1].lower_bound_ > fits[0].lower_bound_ + 10
    assert fits[1].posterior_["coef"].std() < 0.8 * fits[0].posterior_["coef"].std()


@pytest.mark.parametrize("smoothness", [0.0, None])
def test_clear_components_leave_the_noise_its_variance(smoothness):
    model, X, y = problem("DirichletLinearRegressor", **FAST, random_effects="mixture", n_draws=500)
    kinds = X["site"].str[1:].astype(int) % 2
    noise = (
        model.set_params(smoothness=smoothness).fit(X, y + 6 * kinds).posterior_["noise_variance"]
    )
    squares = np.linalg.lstsq(np.column_stack([X["dose"], kinds, 1 - kinds]), y)[1][0]
    assert model.group_labels_.max() == 1
    assert noise.mean() == pytest.approx(squares / 175, rel=0.03)


@functools.cache
def fitted(name, effects):
    model, X, y = problem(name, **FAST, random_effects=effects, n_draws=500)
    return model.fit(X, y), X, y


@pytest.mark.parametrize("effects", EFFECTS[:-1])  # Dirichlet effects tie in the draws alone
@pytest.mark.parametrize("name", REGRESSIONS)
def test_predictions_without_draws_agree_with_the_draws(name, effects):
    model, X, y = fitted(name, effects)
    new = pd.concat([X[::15], X[:3].assign(site="new")])
    predictive, table = model._read(new, None)
    quick, drawn = model._mean(new, None), predictive.mean(table)
    np.testing.assert_allclose(quick, drawn, rtol=0.12, atol=0.06)
    np.testing.assert_array_equal(model._mean(new[5:6], None), quick[5:6])
    np.testing.assert_allclose(model.posterior_["coef"].mean(axis=(0, 1)), np.ravel(model.coef_))


@pytest.mark.parametrize("effects", EFFECTS[1:])
def test_every_method_works(effects):
    model, X, y = fitted("DirichletLogitClassifier", effects)
    summary = model.summary()
    assert list(summary) == ["mean", "sd", "lower", "upper"]
    assert "approximate" in repr(summary)
    assert model.inference_["inference"] == "variational"
    odd = model.group_summary()["mean"].to_numpy()[1::2]
    assert min(odd.min(), model.group_effects_[1::2].min()) > 0
    lower, upper = model.predict_interval(X).T
    assert ((lower < model.predict_proba(X)[:, 1]) & (model.predict_proba(X)[:, 1] < upper)).all()
    assert len(model.profile_groups(X, y)) == 12
    assert np.mean(model.sample_y(X, 20) == "yes") == pytest.approx(np.mean(y == "yes"), abs=0.05)
    assert abs(model.residuals(X, y).std() - 1) < 0.2
    if effects == "dirichlet":
        together = model.co_clustering().to_numpy()
        assert together[0, 2] > together[0, 1] + 0.3
        draws = model.effect_draws().reshape(-1, 12)
        counts = [len(set(each)) for each in draws]
        np.testing.assert_array_equal(counts, model.posterior_["n_clusters"].ravel())


def test_draws_wait_until_they_are_wanted_and_pickle_as_plain_data():
    model, X, y = problem("DirichletPoissonRegressor", **FAST, random_effects="mixture")
    before = answers(model.fit(X, y), X)
    copied = copy.deepcopy(model)
    assert not model._drawn._made
    stored = pickle.dumps(model)
    assert b"skdirichlet.regression._" not in stored
    for other in (pickle.loads(stored), copied):
        np.testing.assert_array_equal(answers(other, X), before)
        pd.testing.assert_frame_equal(other.summary(), model.summary())
    with pytest.warns(ConvergenceWarning):
        model.set_params(inference="mcmc", compute_marginal_likelihood=False).fit(X, y)
    assert "r_hat" in model.summary()
    assert not hasattr(model, "lower_bound_")


def test_nothing_is_compiled():
    script = (
        "import numba.core.event as event, skdirichlet as s, skdirichlet.datasets as d\n"
        "X, y = d.load_epilepsy(return_X_y=True)\n"
        "with event.install_recorder('numba:compiler_lock') as record:\n"
        "    fit = s.DirichletPoissonRegressor(group_column='patient', inference='variational')\n"
        "    fit.fit(X, y).predict(X, return_std=True), fit.summary(), fit.profile_groups(X, y)\n"
        "assert not record.buffer"
    )
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True)


@pytest.mark.parametrize(
    "params",
    [
        {"sampler": "slice"},
        {"partition_sampler": "blocked"},
        {"concentration_method": "mle"},
        {"evidence_method": "chib"},
        {"link": "dirichlet", "random_effects": None},
    ],
)
def test_the_papers_methods_are_refused_with_the_remedy(params):
    name = "DirichletProbitRegressor" if "link" in params else "DirichletLogitClassifier"
    model, X, y = problem(name, **FAST, **params)
    with pytest.raises(ValueError, match='inference="mcmc"'):
        model.fit(X, y)


def test_the_marginal_likelihood_names_mcmc():
    fits = {each: fitted("DirichletLinearRegressor", each)[0] for each in ("normal", "mixture")}
    with pytest.raises(AttributeError, match='inference="mcmc"'):
        _ = fits["normal"].marginal_likelihood_
    with pytest.raises(ValueError, match='inference="mcmc"'):
        compare_models(fits)


def test_a_fit_that_has_not_converged_says_so(monkeypatch):
    monkeypatch.setattr(optimise, "MOST_ITERATIONS", 1)
    model, X, y = problem("DirichletLinearRegressor", **FAST, random_effects="normal")
    with pytest.warns(ConvergenceWarning, match='inference="mcmc"'):
        model.fit(X, 100 * X["dose"] + y)


def test_a_fit_of_the_kind_that_is_rough_says_so():
    rng, codes = np.random.default_rng(0), np.arange(120).repeat(5)
    X = pd.DataFrame({"x": rng.normal(size=600), "w": rng.normal(size=120)[codes], "g": codes})
    y = rng.normal(5 * rng.normal(size=120)[codes])
    with pytest.warns(UserWarning, match='ties.*inference="mcmc"'):
        DirichletLinearRegressor(group_column="g", **FAST).fit(X, y)
    slopes = {"group_column": "g", "random_slopes": "x", "random_effects": "normal"}
    with pytest.warns(UserWarning, match='understate.*inference="mcmc"'):
        DirichletLogitClassifier(**slopes, **FAST).fit(X, y > 0)


ROUGH = {
    "separation": lambda X, y: (X, (X["dose"] > 0).astype(int)),
    "one group": lambda X, y: (X.assign(site=0), y),
    "singletons": lambda X, y: (X.assign(site=np.arange(len(X))), y),
    "a constant column": lambda X, y: (X.assign(one=1.0), y),
    "groups that are alike": lambda X, y: (
        X.assign(dose=np.tile(X["dose"][:15], 12)),
        np.tile(y[:15], 12),
    ),
    "groups that give y": lambda X, y: (X, np.arange(180) // 15 % 2),
    "two rows": lambda X, y: (X[:2], [0, 1]),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "effects"),
    [(name, "dirichlet") for name in REGRESSIONS[:3]] + [(REGRESSIONS[-1], "student")],
)
@pytest.mark.parametrize("trouble", ROUGH)
def test_a_rough_table_gets_a_finite_answer(trouble, name, effects):
    model, X, y = problem(name, **FAST, random_effects=effects, n_draws=8, n_chains=1)
    X, y = ROUGH[trouble](X, np.asarray(y))
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("error", ConvergenceWarning)
        assert np.isfinite(model.fit(X, y).lower_bound_)
        assert np.isfinite(answers(model, X)).all()
        assert np.isfinite(model.summary()).all(axis=None)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("inference", ["mcmc", "variational"])
def test_the_sd_of_a_prediction_is_that_of_new_outcomes(inference):
    X, y = load_sleep_study(return_X_y=True)
    params = {"random_effects": "normal", "compute_marginal_likelihood": False, "random_state": 0}
    model = DirichletLinearRegressor(group_column="subject", inference=inference, **params)
    new = pd.concat([X[:2], X[:1].assign(subject=-1)])
    mean, sd = model.fit(X, y).predict(new, return_std=True)
    np.testing.assert_array_equal(mean, model.predict(new))
    np.testing.assert_allclose(sd, model.sample_y(new, 4000).std(axis=1), rtol=0.05)
    classifier = DirichletLogitClassifier(group_column="subject", inference=inference, **params)
    logs = classifier.fit(X, y > 300).predict_log_proba(new)
    np.testing.assert_allclose(np.exp(logs), classifier.predict_proba(new))


ROUNDED = {
    f"check_sample_weight_equivalence_on_{kind}_data": "its 30 features fit its 15 rows exactly"
    for kind in ("dense", "sparse")
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [DirichletLinearRegressor(**FAST, random_effects="normal", n_draws=20)]
    + [
        getattr(skdirichlet, name)(**FAST, random_effects="normal", n_draws=20)
        for name in REGRESSIONS[1:2]
    ],
    expected_failed_checks=lambda each: (
        ROUNDED if isinstance(each, DirichletLinearRegressor) else {}
    ),
)
def test_the_estimator_checks_pass(estimator, check):
    check(estimator)
