"""What a user sees with centres that are shifted, discrete or many."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats
from sklearn.base import clone
from sklearn.datasets import make_blobs
from sklearn.linear_model import LinearRegression
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from examples.papers.rodriguez_dunson_gelfand import simulate
from skdirichlet import compare_models
from skdirichlet._core.scoring import group_log_score
from skdirichlet.plots import GroupDensityDisplay
from skdirichlet.priors import Gamma, HalfNormal, NormalInverseGamma
from tests.cluster.tables import KINDS, make, sites
from tests.cluster.test_descriptions import assert_near
from tests.estimators import QUIET

pytestmark = pytest.mark.filterwarnings(*QUIET)
BOTH = pytest.mark.parametrize("inference", ["mcmc", "variational"])
RNG = np.random.default_rng(0)
SHIFTS, SITE = RNG.normal(0, 0.4, 30), np.arange(30).repeat(40)
CONTINUUM = pd.DataFrame({"site": SITE, "y": SHIFTS[SITE] + RNG.normal(0, 0.75, len(SITE))})
WARD, KIND = np.arange(12).repeat(150), np.arange(12).repeat(150) // 7
CHANCES = np.array([[0.6, 0.3, 0.1], [0.2, 0.3, 0.5]])
GRADES = np.array(["poor", "fair", "good"])
DAYS = RNG.uniform(1, 3, len(WARD))
DISCRETE = {
    "categorical": pd.DataFrame({"site": WARD}).assign(
        y=pd.Categorical(GRADES[RNG.multinomial(1, CHANCES[KIND]).argmax(axis=1)], GRADES)
    ),
    # Both kinds have a mean rate of 2.
    "count": pd.DataFrame({"site": WARD, "days": DAYS}).assign(
        y=RNG.poisson(DAYS * (2 + KIND * RNG.choice([-1.6, 1.6], len(WARD))))
    ),
}


def discrete(outcome, **params):
    return make(outcome=outcome, exposure_column="days" if outcome == "count" else None, **params)


def test_slices_of_a_continuum_bring_a_warning_and_real_kinds_do_not():
    with pytest.warns(UserWarning, match="slices of one continuum.*random_intercept=True"):
        make().fit(CONTINUUM)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*continuum")
        for kinds in ([0, 1] * 5, [0, 2] * 5):
            assert make(n_draws=20).fit(sites(kinds)).n_clusters_ == 2


@BOTH
def test_a_random_intercept_finds_one_cluster_and_each_groups_level(inference):
    model = make(random_intercept=True, inference=inference).fit(CONTINUUM)
    assert model.n_clusters_ == 1
    assert np.sqrt(model.posterior_["effect_variance"].mean()) == pytest.approx(SHIFTS.std(), 0.25)
    table = model.group_summary()
    assert_near(table, SHIFTS[:, None], ["mean"])
    width = (table["mean_upper"] - table["mean_lower"]).mean()
    assert width == pytest.approx(2 * 1.645 * 0.75 / 40**0.5, rel=0.2)
    assert model.cluster_summary()["sd"][0] == pytest.approx(0.75, abs=0.06)
    assert model.residuals(CONTINUUM).std() == pytest.approx(1, abs=0.07)
    grid = np.linspace(-8, 8, 401)
    for site, variance in ((0, 0.75**2), (99, 0.75**2 + SHIFTS.var())):
        density = np.exp(model.score_samples(pd.DataFrame({"site": site, "y": grid}))) * 0.04
        assert density.sum() == pytest.approx(1, abs=2e-3)
        assert density @ grid**2 - (density @ grid) ** 2 == pytest.approx(variance, rel=0.2)


@BOTH
def test_shifted_shapes_and_distant_levels_are_still_clusters(inference):
    kinds = np.repeat([0, 1, 2], [7, 6, 5])
    table = sites(kinds, 150)
    table["x"] = np.random.default_rng(1).normal(2000, 1, len(table))
    table["y"] += SHIFTS[table["site"]] + 0.5 * (table["x"] - 2000)
    model = make(random_intercept=True, covariates="x", inference=inference).fit(table)
    assert model.group_labels_.tolist() == kinds.tolist()
    assert model.coef_[0] == pytest.approx(0.5, abs=0.05)
    new = sites([1, 0], seed=3, first=50).assign(x=2000.0, y=lambda t: t["y"] + 0.4)
    assert model.predict_groups(new).idxmax(axis=1).tolist() == [1, 0]


@pytest.mark.slow
def test_the_marginal_likelihood_tells_a_continuum_from_kinds():
    for table, winner in ((CONTINUUM, True), (sites([0, 2] * 8, 50), False)):
        run = {"compute_marginal_likelihood": True, "n_draws": 1000}
        fits = {shift: make(random_intercept=shift, **run).fit(table) for shift in (True, False)}
        assert compare_models(fits).index[0] == winner


@BOTH
def test_categories_are_clustered_and_described(inference):
    table = DISCRETE["categorical"]
    model = discrete("categorical", inference=inference).fit(table)
    np.testing.assert_array_equal(model.labels_, KIND)
    names = [f"P({grade})" for grade in GRADES]
    assert_near(model.cluster_summary(), CHANCES, names)
    assert_near(model.group_summary(), CHANCES[model.group_labels_], names)
    np.testing.assert_allclose(model.components()["weight"], CHANCES.ravel(), atol=0.06)
    assert stats.kstest(model.residuals(table), "norm").pvalue > 0.01
    every = pd.DataFrame({"site": 99, "y": GRADES})
    assert np.exp(model.score_samples(every)).sum() == pytest.approx(1)


@BOTH
def test_counts_with_one_mean_are_told_apart_by_their_spread(inference):
    table = DISCRETE["count"]
    model = discrete("count", inference=inference).fit(table)
    np.testing.assert_array_equal(model.labels_, KIND)
    assert_near(model.cluster_summary(), np.full((2, 1), 2.0), ["rate"])
    parts = model.components().query("weight > 0.1").sort_values(["cluster", "rate"])
    np.testing.assert_allclose(parts["rate"], [2, 0.4, 3.6], atol=0.3)
    assert stats.kstest(model.residuals(table), "norm").pvalue > 0.01
    every = pd.DataFrame({"site": 11, "days": 2.0, "y": np.arange(200)})
    assert np.exp(model.score_samples(every)).sum() == pytest.approx(1)


@pytest.mark.parametrize("outcome", DISCRETE)
def test_a_discrete_fit_is_drawn_stored_and_judges_new_groups(outcome):
    table = DISCRETE[outcome]
    model = pickle.loads(pickle.dumps(discrete(outcome, n_draws=30).fit(table)))
    display = GroupDensityDisplay.from_estimator(model, table)
    np.testing.assert_allclose(display.densities.sum(axis=1), 1, atol=0.01)
    pyplot.close("all")
    new = table[table["site"].isin([0, 11])].assign(site=lambda t: t["site"] + 100)
    assert model.predict_groups(new).idxmax(axis=1).tolist() == [0, 1]
    with pytest.raises(ValueError, match="unseen category 'bad'|must hold counts|holds text"):
        model.score_samples(table.assign(y="bad"))


@pytest.mark.parametrize(
    ("params", "columns", "message"),
    [
        ({"outcome": "count"}, {"y": [1, 2.5]}, "is a fraction in"),
        ({"outcome": "count"}, {"y": [1, -1]}, "is negative in"),
        (
            {"outcome": "count", "base_prior": NormalInverseGamma(0, 1, 1, 1)},
            {},
            "must be a .*Gamma",
        ),
        ({"outcome": "count", "resolution": 1}, {}, "`resolution` is for a continuous"),
        ({"outcome": "count", "random_intercept": True}, {}, "is for a continuous outcome"),
        ({"outcome": "count", "covariates": "x"}, {"x": [0, 1]}, "takes no `covariates`"),
        ({"outcome": "categorical"}, {"y": ["a", "a"]}, "only one category"),
        ({"outcome": "categorical"}, {"y": ["a", None]}, "missing"),
        ({"outcome": "categorical"}, {"x": [0.5, 1]}, "mixed kinds"),
        ({"outcome": "categorical", "base_prior": Gamma(1, 1)}, {}, "has none"),
        ({}, {"x": ["a", "b"]}, "outcome='categorical'.*mixed kinds"),
        ({"outcome": "binary"}, {}, "`outcome` must be one of"),
        ({"exposure_column": "x"}, {"x": [1, 2]}, "is for outcome='count'"),
        ({"random_intercept": True}, {"x": [0, 1]}, "takes one outcome"),
        ({"random_intercept": True, "group_column": None}, {"site": None}, "no groups"),
        ({"random_intercept": True, "effect_prior": Gamma(1, 1)}, {}, "`effect_prior` must be"),
        ({"random_intercept": True, "n_particles": 5}, {}, "uses no particles"),
        ({"effect_prior": HalfNormal(1)}, {}, "Set random_intercept=True"),
        ({"discount": 1}, {}, "`discount` must be"),
        ({"discount": 0.2, "sampler": "blocked"}, {}, "nested process only"),
        ({"base_prior": "learnt"}, {}, "'learned' or None"),
        ({"inference": "fast"}, {}, "`inference` must be one of"),
        ({"inference": "variational", "sampler": "blocked"}, {}, "needs inference='mcmc'"),
    ],
)
def test_bad_input_is_named(params, columns, message):
    columns = {"site": [0, 1], "y": [1, 2]} | columns
    table = pd.DataFrame({name: own * 3 for name, own in columns.items() if own})
    with pytest.raises(ValueError, match=message):
        make(**params).fit(table)


@pytest.mark.parametrize("shift", [False, True])
def test_the_variational_fit_finds_the_papers_distributions(shift):
    table, kinds = simulate(20, 500, seed=0)
    table["y"] += shift * SHIFTS[table["centre"]]
    model = make(group_column="centre", inference="variational", random_intercept=shift).fit(table)
    assert adjusted_rand_score(kinds, model.group_labels_) == 1
    assert clone(model).set_params(random_state=1).fit(table).lower_bound_ == model.lower_bound_


def test_the_variational_fit_is_close_to_the_exact_one_and_says_what_it_is():
    table = sites()
    exact = make(compute_marginal_likelihood=True).fit(table)
    fast = clone(exact).set_params(inference="variational").fit(table)
    assert 0 < exact.marginal_likelihood_ - fast.lower_bound_ < 10
    assert np.abs(fast.score_samples(table) - exact.score_samples(table)).mean() < 0.02
    assert fast.inference_["inference"] == "variational"
    assert "approximate" in str(fast.summary()) and "r_hat" not in fast.summary()
    with pytest.raises(AttributeError, match="inference='mcmc'"):
        _ = fast.marginal_likelihood_
    with pytest.raises(ValueError, match="mcmc"):
        compare_models([exact, fast])


def test_the_variational_fit_clusters_rows_of_several_outcomes():
    X, truth = make_blobs(400, n_features=3, centers=5, random_state=1)
    model = make(group_column=None, inference="variational").fit(X)
    assert adjusted_rand_score(truth, model.labels_) > 0.95
    np.testing.assert_array_equal(model.transform(X).argmax(axis=1), model.predict(X))


def test_transform_makes_the_clusterer_a_step_of_a_pipeline():
    table = sites()
    pipeline = make_pipeline(make(n_draws=20), LinearRegression()).set_output(transform="pandas")
    pipeline.fit(table, 3.0 * KINDS.repeat(100))
    new = sites([1, 0], seed=1, first=10)
    np.testing.assert_allclose(pipeline.predict(new), np.repeat([3, 0], 100), atol=0.3)
    chances = pipeline[0].transform(new)
    assert list(chances) == ["cluster_0", "cluster_1"]
    np.testing.assert_allclose(chances[::100], pipeline[0].predict_groups(new)[[0, 1]])


def test_the_score_of_whole_groups_gives_clustering_its_credit():
    table = sites([0, 1] * 4)
    model = make(n_draws=20, n_warmup=20, n_chains=1, init="together")
    grid = {"nesteddpclusterer__group_concentration": [1e-100, 1.0]}
    pipeline = make_pipeline(FunctionTransformer(), model)
    search = GridSearchCV(pipeline, grid, scoring=group_log_score, cv=GroupKFold(2))
    scores = search.fit(table, groups=table["site"] // 2).cv_results_["mean_test_score"]
    assert scores[1] > scores[0] + 0.05
    with pytest.warns(UserWarning, match="were in the fit with other rows"):
        assert search.best_estimator_[-1].score_groups(table[:50])["pareto_k"].isna().all()


def test_summary_says_why_its_count_of_clusters_is_not_that_of_the_partition():
    model = make(n_draws=20, group_concentration=3.0).fit(sites([0] * 30, n_rows=2))
    assert model.summary().loc["n_clusters", "mean"] > model.n_clusters_ + 1
    assert f"passing ones; n_clusters_={model.n_clusters_}" in str(model.summary())
