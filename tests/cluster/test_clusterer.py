"""What a user of `NestedDPClusterer` can count on."""

import copy
import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.datasets import make_blobs
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from examples.papers.rodriguez_dunson_gelfand import simulate
from skdirichlet.priors import Gamma, Normal, NormalInverseGamma
from tests.cluster.tables import KINDS, make, sites
from tests.helpers import Z

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:marginal_likelihood_ has a standard error"),
]


@pytest.fixture(scope="module", params=[None, Gamma(2, 1)], ids=["nested", "shared"])
def fitted(request):
    return make(compute_marginal_likelihood=True, shared_concentration=request.param).fit(sites())


def test_equal_means_and_variances_are_told_apart_by_shape(fitted):
    assert fitted.group_labels_.tolist() == KINDS.tolist()
    assert fitted.n_clusters_ == 2
    np.testing.assert_array_equal(fitted.labels_, np.repeat(KINDS, 100))


def test_observation_labels_are_the_humps_of_a_cluster(fitted):
    humped = fitted.labels_ == 1
    assert adjusted_rand_score(sites()["y"][humped] > 0, fitted.observation_labels_[humped]) > 0.95
    assert not fitted.observation_labels_[~humped].any()


def test_centres_from_one_distribution_form_one_cluster():
    assert make(init="apart").fit(sites([1] * 12)).n_clusters_ == 1


@pytest.mark.parametrize("init", ["together", "apart"])
def test_the_papers_distributions_are_found_from_either_start(init):
    table, kinds = simulate(20, 500, seed=0)
    model = make(group_column="centre", init=init, n_chains=1).fit(table)
    assert adjusted_rand_score(kinds, model.group_labels_) == 1


@pytest.mark.filterwarnings("ignore:A chain reached the limit")
def test_chains_stuck_where_they_started_bring_a_warning():
    table, _ = simulate(8, 500, seed=0)
    model = make(group_column="centre", sampler="blocked", truncation=(9, 8), n_warmup=10)
    with pytest.warns(ConvergenceWarning, match="disagree on which groups"):
        model.set_params(n_draws=20).fit(table)


@pytest.mark.parametrize("site", [0, 6, 99, None])
def test_each_predictive_density_integrates_to_one(fitted, site):
    grid = np.sinh(np.linspace(-8, 8, 2001))
    density = np.exp(fitted.score_samples(pd.DataFrame({"site": site, "y": grid})))
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=1e-4)


def test_new_groups_join_their_kind_or_are_called_new(fitted):
    table = pd.concat([sites([1, 0, 2], seed=1, first=10), sites().query("site == 6")])
    chances = fitted.predict_groups(table)
    assert chances.idxmax(axis=1).to_dict() == {6: 1, 10: 1, 11: 0, 12: "new"}
    assert chances.max(axis=1).min() > 0.9
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    np.testing.assert_array_equal(fitted.predict(table)[:200], np.repeat([1, 0], 100))


def test_predictions_do_not_depend_on_row_order_or_on_other_groups(fitted):
    table = sites([0, 1, 1, 0], n_rows=6, seed=2, first=5)
    some = table[table["site"] != 7].sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(fitted.predict_groups(some), fitted.predict_groups(table).drop(7))
    np.testing.assert_array_equal(fitted.predict(some), fitted.predict(table)[some.index])
    np.testing.assert_allclose(fitted.score_samples(some), fitted.score_samples(table)[some.index])


def test_the_formula_for_one_row_agrees_with_the_particles_for_many(fitted):
    table = pd.DataFrame({"site": [10, 11, 12], "y": [0.0, 0.95, 4.0]})
    by_particles = copy.deepcopy(fitted)
    by_particles._predictive["frame"]["steps"] = np.zeros((1, 1))  # a cell of no width
    pd.testing.assert_frame_equal(
        by_particles.predict_groups(table), fitted.predict_groups(table), atol=1e-9
    )


def test_rows_with_no_group_are_judged_one_by_one(fitted):
    table = pd.DataFrame({"site": None, "y": [0.0, 0.95, 3.0]})
    assert fitted.predict(table).tolist() == [0, 1, 0]
    with pytest.raises(ValueError, match="needs a group for every row"):
        fitted.predict_groups(table)


@pytest.mark.parametrize("unit", [1e6, 1e-6])
def test_a_change_of_units_changes_only_the_jacobian(fitted, unit):
    table = sites().assign(y=lambda t: (t["y"] + 50) * unit)
    model = clone(fitted).fit(table)
    np.testing.assert_array_equal(model.group_labels_, fitted.group_labels_)
    error = np.hypot(fitted.marginal_likelihood_se_, model.marginal_likelihood_se_)
    assert error < 1, "the standard errors are too large for this to be a test"
    assert model.marginal_likelihood_ + len(table) * np.log(unit) == pytest.approx(
        fitted.marginal_likelihood_, abs=Z * error
    )


def test_a_fit_says_in_plain_text_what_ran(fitted):
    assert list(fitted.inference_) == ["inference", "sampler", "marginal_likelihood", "reason"]
    assert "Chib" in fitted.inference_["marginal_likelihood"]
    assert "fewer than 800 rows" in fitted.inference_["reason"]


def test_one_wild_value_does_not_hide_the_clusters():
    table = sites([0, 0, 0, 2, 2])
    table.loc[0, "y"] = 1e7
    assert make().fit(table).group_labels_.tolist() == [0, 0, 0, 1, 1]


def test_rounded_scores_do_not_collapse_onto_single_values():
    scores = np.random.default_rng(0).normal(0, 1.1, (2000, 1)).round()
    model = make(group_column=None).fit(scores)
    assert (model.resolution_, model.n_clusters_) == (1, 1)
    assert np.ptp(model.score_samples([[0], [0.5]])) < 0.3
    with pytest.warns(UserWarning, match="many ties, about 1 apart"):
        spiky = make(group_column=None, resolution=0).fit(scores)
    assert np.ptp(spiky.score_samples([[0], [0.5]])) > 3


def test_resolution_is_found_for_each_outcome():
    table = sites().assign(tenths=lambda t: (t["y"] * 5).round() / 10 + 1e3)
    np.testing.assert_array_equal(make(n_draws=1, n_warmup=0).fit(table).resolution_, [0, 0.1])


def test_covariates_are_taken_out_before_clustering():
    table, rng = sites([0] * 6), np.random.default_rng(1)
    table["year"] = 2000 + table["site"] % 2 * 4 + rng.normal(0, 3, len(table))
    table["arm"] = rng.choice(["a", "b"], len(table))
    table["y"] += 0.5 * table["year"] - 2 * (table["arm"] == "b")
    model = make(covariates=["year", "arm"]).fit(table)
    assert model.n_clusters_ == 1
    summary = model.summary().loc[["year", "arm[b]"]]
    assert (np.abs(model.coef_ - [0.5, -2]) < 4 * summary["sd"]).all()
    assert make().fit(table[["site", "y"]]).n_clusters_ == 2


def test_groups_that_differ_only_in_correlation_are_told_apart():
    table, sign = sites([0] * 7), np.repeat(1 - 2 * KINDS, 100)
    table["z"] = 0.6 * sign * table["y"] + np.random.default_rng(1).normal(0, 0.8, len(table))
    assert make().fit(table).group_labels_.tolist() == KINDS.tolist()


def test_with_no_groups_it_clusters_the_rows():
    X, truth = make_blobs(200, n_features=4, centers=4, random_state=0)
    model = make(group_column=None).fit(X[:150])
    assert adjusted_rand_score(truth, [*model.labels_, *model.predict(X[150:])]) == 1
    assert model.co_clustering().shape == (150, 150)
    assert not hasattr(model, "groups_") and not hasattr(model, "group_labels_")
    with pytest.raises(ValueError, match="fitted with groups"):
        model.predict_groups(X)


@pytest.mark.parametrize("params", [{}, {"sampler": "blocked"}, {"shared_concentration": 1.0}])
@pytest.mark.parametrize("site", [0, np.arange(30)], ids=["one group", "all singletons"])
def test_degenerate_groupings_give_finite_results(site, params):
    table = sites([0], n_rows=30).assign(site=site)
    model = make(**params, compute_marginal_likelihood=True, n_warmup=20).fit(table)
    assert np.isfinite([model.marginal_likelihood_, model.score(table)]).all()


def test_a_constant_outcome_is_left_out_with_a_warning(fitted):
    with pytest.warns(UserWarning, match="'flat' is constant, so it is left out"):
        model = clone(fitted).fit(sites().assign(flat=3.0))
    assert model.marginal_likelihood_ == fitted.marginal_likelihood_


@pytest.mark.parametrize("shared", [None, 100.0])
def test_many_components_outgrow_no_table(shared):
    table = sites([0, 1], n_rows=40)
    params = {"group_concentration": 50.0, "observation_concentration": 200.0, "n_draws": 10}
    model = make(
        **params, shared_concentration=shared, n_warmup=10, compute_marginal_likelihood=True
    ).fit(table)
    assert np.isfinite(model.marginal_likelihood_)
    assert model.predict_groups(sites([0], 60, first=9)).to_numpy().sum() == pytest.approx(1)


def test_the_truncation_error_is_the_bound_of_theorem_1():
    params = {"group_concentration": 1.0, "observation_concentration": 2.0, "n_warmup": 0}
    model = make(sampler="blocked", n_draws=1, **params)
    assert 0.003 < model.fit(sites()).truncation_error_ <= 0.01
    bound = 4 * (1 - (1 - (1 / 2) ** 9) ** 7 * (1 - (2 / 3) ** 24) ** 700)
    model.set_params(truncation=(10, 25))
    assert model.fit(sites()).truncation_error_ == pytest.approx(bound)


@pytest.mark.parametrize(("truncation", "what"), [((2, 20), "cluster"), ((20, 1), "component")])
def test_a_chain_that_reaches_its_truncation_warns(truncation, what):
    with pytest.warns(UserWarning, match=f"reached the limit .* last {what}"):
        make(sampler="blocked", truncation=truncation).fit(sites([0, 2, 2], n_rows=5))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"sampler": "gibbs"}, "`sampler` must be one of"),
        ({"init": "random"}, "`init` must be one of"),
        ({"truncation": (5, 5)}, "is for sampler='blocked'"),
        ({"sampler": "blocked", "truncation": 5}, "two whole numbers"),
        ({"sampler": "blocked", "group_concentration": 1e6}, "`group_concentration` allows"),
        ({"observation_concentration": -1}, "`observation_concentration` must be"),
        ({"shared_concentration": 0}, "`shared_concentration` must be"),
        ({"shared_concentration": 1, "sampler": "blocked"}, "nested process only"),
        ({"shared_concentration": 1, "group_column": None}, "there are no groups"),
        ({"base_prior": Gamma(1, 1)}, "`base_prior` must be"),
        ({"base_prior": NormalInverseGamma(0, 1, 1, 1), "covariates": "arm"}, "but X has 2"),
        ({"coef_prior": Normal(0, [1, 1, 1])}, "`coef_prior` has 3 entries"),
        ({"resolution": -1}, "`resolution` must be"),
        ({"resolution": "1"}, "`resolution` must be"),
        ({"covariates": ["x"]}, "'arm' holds categories"),
        ({"covariates": ["x", "arm", "y"]}, "no outcome"),
        ({"n_draws": 10**9}, "Lower n_draws"),
    ],
)
def test_bad_parameters_are_named(params, message):
    table = sites().assign(x=np.cos(np.arange(700)), arm=["a", "b"] * 350)
    with pytest.raises(ValueError, match=message):
        make(**{"covariates": ["x", "arm"]} | params).fit(table)


@pytest.mark.parametrize("fitted", [None], indirect=True)
def test_workers_and_progress_bars_change_nothing(fitted, capsys):
    model = clone(fitted).set_params(n_jobs=2, verbose=1).fit(sites())
    assert model.marginal_likelihood_ == fitted.marginal_likelihood_
    np.testing.assert_equal(model.posterior_, fitted.posterior_)
    shown = capsys.readouterr().err
    assert all(phase in shown for phase in ("warm-up", "sampling", "marginal likelihood"))


def test_a_pickle_names_no_private_class_and_predicts_alike(fitted):
    stored = pickle.dumps(fitted)
    words = [word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)]
    assert not [word for word in words if word.startswith("skdirichlet._")]
    assert pickle.loads(stored).score(sites(first=3)) == fitted.score(sites(first=3))


def test_it_works_in_pipelines_and_searches():
    table = sites(n_rows=40)
    scale = make_column_transformer(
        (StandardScaler(), ["y"]), remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")
    pipeline = make_pipeline(scale, make(n_draws=30, n_warmup=30))
    rows = cross_validate(pipeline, table, cv=KFold(3, shuffle=True, random_state=0))
    centres = cross_validate(pipeline, table, groups=table["site"], cv=GroupKFold(3))
    assert rows["test_score"].mean() > centres["test_score"].mean()
    grid = {"base_prior": [NormalInverseGamma(50, 100, 100, 1), None]}
    assert GridSearchCV(pipeline[-1], grid, cv=2).fit(table).best_params_["base_prior"] is None


def test_routing_carries_groups_through_a_pipeline():
    table = sites()
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), make(group_column=None))
        labels = pipeline.fit_predict(table[["y"]], groups=table["site"])
        np.testing.assert_array_equal(pipeline.predict(table[["y"]], groups=table["site"]), labels)
    np.testing.assert_array_equal(labels, np.repeat(KINDS, 100))


def test_leave_one_out_agrees_with_the_predictive_density(fitted):
    arviz = pytest.importorskip("arviz")
    assert fitted.to_arviz().posterior["n_clusters"].shape == (2, 100)
    pointwise = fitted.to_arviz(sites())
    assert pointwise.log_likelihood["y"].shape == (*pointwise.posterior["n_clusters"].shape, 700)
    # Leaving a row out costs about one unit for each parameter, and there are about seven.
    loo = arviz.loo(pointwise, pointwise=True)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert 3 < fitted.score_samples(sites()).sum() - elpd < 15
