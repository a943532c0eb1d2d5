"""Trees with group effects, and the encoder."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import special
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.inspection import PartialDependenceDisplay, permutation_importance
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit, cross_val_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

import skdirichlet as sk
from skdirichlet import BoostedMixedClassifier, BoostedMixedRegressor, GroupEffectEncoder

FAST = {"inference": "variational", "random_effects": "normal", "n_draws": 200, "random_state": 0}
TREE = DecisionTreeRegressor(max_depth=3, min_samples_leaf=15)


def shops(n_rows=900, seed=0):
    """X, and an eta with a step that no line follows. The last shops' rows come last."""
    rng, effects = np.random.default_rng(seed), np.random.default_rng(9).normal(size=1000)
    X = pd.DataFrame({"price": rng.uniform(-2, 2, n_rows), "noise": rng.normal(size=n_rows)})
    X["kind"], X["shop"] = rng.choice(list("abc"), n_rows), rng.integers(30, size=n_rows)
    return X, (2.0 * (X["price"].abs() > 1) - 1 + 0.7 * effects[X["shop"]]).to_numpy(), rng


def linear(**params):
    return sk.DirichletLinearRegressor(**{"group_column": "shop"} | FAST | params)


@functools.cache
def fitted():
    X, eta, rng = shops()
    y = rng.normal(eta, 0.5)
    return BoostedMixedRegressor(linear(), random_state=0).fit(X, y), X, y


def test_trees_find_the_step_and_leave_the_groups_their_effects():
    (model, _, _), (X, eta, _) = fitted(), shops(seed=1)
    assert np.mean((model.predict(X) - eta) ** 2) < 0.06
    truth = 0.7 * np.random.default_rng(9).normal(size=30)
    assert np.std(model.group_summary()["mean"] - truth) < 0.13
    assert all(each.n_features_in_ == 4 for each in model.learners_)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
    assert not hasattr(model, "marginal_likelihood_")


def test_intervals_cover_new_outcomes_of_seen_and_unseen_groups():
    model, (X, eta, rng) = fitted()[0], shops(2000, seed=2)
    step = 2.0 * (X["price"].abs() > 1) - 1
    centre, sd = model.estimator_.group_effects_.mean(), model.estimator_.group_effects_.std()
    level = np.mean(eta - step)
    for table, mean in ((X, eta), (X.assign(shop=-1), step + level + rng.normal(centre, sd, 2000))):
        (lower, upper), y = model.predict_interval(table, kind="outcome").T, rng.normal(mean, 0.5)
        assert 0.86 < np.mean((lower < y) & (y < upper)) < 0.94


def test_intervals_cover_under_heavy_tails_too():
    (X, eta, rng), (new, new_eta, _) = shops(3000), shops(3000, seed=1)
    noise = rng.normal(size=(2, 3000)) * rng.choice([0.3, 2], (2, 3000), p=[0.95, 0.05])
    model = BoostedMixedRegressor(linear(), TREE, cv=3, random_state=0).fit(X, eta + noise[0])
    (lower, upper), y = model.predict_interval(new, kind="outcome").T, new_eta + noise[1]
    assert 0.87 < np.mean((lower < y) & (y < upper)) < 0.93


OUTCOMES = {
    "LogitClassifier": ({}, lambda eta, rng: rng.random(len(eta)) < special.expit(eta)),
    "OrdinalClassifier": ({}, lambda eta, rng: np.digitize(rng.logistic(eta), [-1, 1])),
    "BinomialRegressor": ({}, lambda eta, rng: rng.binomial(1, special.expit(eta))),
    "PoissonRegressor": ({"zero_inflation": True}, lambda eta, rng: rng.poisson(np.exp(eta))),
    "NegativeBinomialRegressor": ({}, lambda eta, rng: rng.poisson(np.exp(eta))),
    "GammaRegressor": ({}, lambda eta, rng: rng.gamma(3, np.exp(eta))),
    "BetaRegressor": ({}, lambda eta, rng: special.expit(rng.normal(eta, 0.5))),
    "LinearRegressor": ({"noise_df": 3}, lambda eta, rng: eta + rng.standard_t(3, len(eta))),
    "SurvivalRegressor": (
        {},
        lambda eta, rng: np.column_stack([rng.exponential(np.exp(-eta)), np.ones(len(eta))]),
    ),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", OUTCOMES)
def test_every_family_gains_from_trees(name):
    (X, eta, rng), (params, draw) = shops(), OUTCOMES[name]
    mixed = getattr(sk, f"Dirichlet{name}")(group_column="shop", **FAST, **params)
    kind = BoostedMixedClassifier if "Classifier" in name else BoostedMixedRegressor
    model, (new, new_eta, _) = kind(mixed, TREE, cv=3, random_state=0), shops(seed=1)
    y, new_y = draw(eta, rng), draw(new_eta, rng)
    assert model.fit(X, y).score(new, new_y) > mixed.fit(X, y).score(new, new_y) + 0.04
    if name == "SurvivalRegressor":
        middle, outer = model.predict_survival(X[:2].assign(price=[0, 1.8], shop=0), [1.0])[:, 0]
        assert middle > outer + 0.3


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_formula_with_slopes_factors_and_weights_under_mcmc():
    X, eta, rng = shops()
    table = X.assign(y=rng.normal(eta, 0.5), day=rng.integers(7, size=900), unused=np.nan)
    formula, weights = (
        "y ~ price + kind + (1 + noise | shop) + (1 | day)",
        rng.integers(3, size=900),
    )
    mixed = linear(group_column=None, formula=formula, inference="mcmc", n_chains=1, n_warmup=50)
    model = BoostedMixedRegressor(mixed, TREE, GroupKFold(3)).fit(table, sample_weight=weights)
    assert model.score(table) > 0.75
    assert "r_hat" in model.estimator_.summary()
    assert len(model.profile_groups(table, sample_weight=weights)) == 30


def test_lightgbm_serves_as_the_learner():
    lightgbm, (_, X, y) = pytest.importorskip("lightgbm"), fitted()
    learner = lightgbm.LGBMRegressor(n_estimators=30, num_leaves=6, verbose=-1, n_jobs=1)
    assert BoostedMixedRegressor(linear(), learner, random_state=0).fit(X, y).score(X, y) > 0.75


def test_trees_of_group_level_features_do_not_spoil_well_measured_groups():
    rng, shop = np.random.default_rng(0), np.arange(900) % 150
    X = pd.DataFrame({"price": rng.uniform(-2, 2, 150)[shop], "shop": shop})
    eta = 2.0 * (X["price"].abs() > 1) + rng.normal(size=150)[shop]
    model = BoostedMixedRegressor(linear(), TREE, random_state=0).fit(X, rng.normal(eta, 0.1))
    assert model.learners_
    assert np.std(model.predict(X) - eta) < 1.2 * 0.1 / np.sqrt(6)


def test_it_is_the_linear_model_where_trees_add_nothing():
    X, _, rng = shops()
    y = X["price"] + rng.normal(size=30)[X["shop"]] + rng.normal(size=900)
    model = BoostedMixedRegressor(linear(), TREE, random_state=0).fit(X, y)
    assert model.learners_ == []
    np.testing.assert_allclose(model.predict(X), linear().fit(X, y).predict(X))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("size", [1, 2])
def test_no_outcome_leaks(size):
    """With pure noise, and labels that are unique or nearly, a learner that can memorise."""
    rng, labels = np.random.default_rng(0), np.arange(600) // size
    X = pd.DataFrame({"price": rng.normal(size=600)[labels], "shop": labels})
    y, folds = rng.normal(size=600), KFold(3, shuffle=True, random_state=0)
    memory = ExtraTreesRegressor(5, random_state=0)
    boosted = BoostedMixedRegressor(linear(), memory, random_state=0)
    encoded = make_pipeline(GroupEffectEncoder(random_state=0), LinearRegression())
    constant = cross_val_score(DummyRegressor(), X, y, cv=folds).mean()
    for model in (boosted, encoded):
        assert cross_val_score(model, X, y, cv=folds).mean() == pytest.approx(constant, abs=0.02)
    assert boosted.fit(X, y).learners_ == []
    assert encoded[0].fit_transform(X, y)[:, 1] @ (y - y.mean()) < 0.005 * len(y)


def test_missing_features_go_to_a_learner_that_takes_them():
    X, eta, rng = shops()
    y = rng.normal(eta + 3 * (gone := rng.random(900) < 0.2), 0.5)
    X = X.assign(noise=X["noise"].mask(gone), kind=X["kind"].mask(X.index % 9 == 0))
    model = BoostedMixedRegressor(linear(), TREE, random_state=0).fit(X, y)
    assert np.mean(model.predict(X[gone]) - eta[gone]) == pytest.approx(3, abs=0.2)
    assert np.isfinite(model.predict(X[:1].assign(price=np.nan, shop=None))).all()
    with pytest.raises(ValueError, match="'noise'.*missing|'kind'.*missing"):
        BoostedMixedRegressor(linear(), LinearRegression()).fit(X, y)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"estimator": LinearRegression()}, "one of skdirichlet's regressions"),
        ({"estimator": sk.DirichletLogitClassifier()}, "use BoostedMixedClassifier"),
        ({"learner": KNeighborsRegressor()}, "takes sample_weight"),
        ({"cv": 1}, "`cv` must be a whole number"),
        ({"cv": ShuffleSplit()}, "each row out exactly once"),
    ],
)
def test_bad_parameters_are_refused(params, message):
    with pytest.raises(ValueError, match=message):
        BoostedMixedRegressor(**{"estimator": linear()} | params).fit(*fitted()[1:])


def test_a_table_too_small_for_the_folds_is_fitted_linearly_with_a_warning():
    _, X, y = fitted()
    with pytest.warns(UserWarning, match="needs 50 rows"):
        assert BoostedMixedRegressor(linear()).fit(X[:40], y[:40]).learners_ == []


def test_searches_and_explanations_work():
    (_, X, y), model = fitted(), BoostedMixedRegressor(linear(), clone(TREE), cv=3, random_state=0)
    grid = {"learner__max_depth": [1, 3], "estimator__random_effects": [None, "normal"]}
    search = GridSearchCV(model, grid, cv=2).fit(X, y)
    assert search.best_params_["estimator__random_effects"] == "normal"
    model = search.best_estimator_
    found = permutation_importance(model, X, y, n_repeats=1, random_state=0).importances_mean
    assert min(found[[0, 3]]) > 0.3 > 10 * max(found[1:3])
    display = PartialDependenceDisplay.from_estimator(model, X[:50], ["price"], grid_resolution=5)
    curve = display.pd_results[0]["average"][0]
    assert min(curve[0], curve[-1]) > curve[2] + 1.5


def test_shap_explains_it():
    shap, (_, X, y) = pytest.importorskip("shap"), fitted()
    X = X.drop(columns="kind")
    model = BoostedMixedRegressor(linear(), TREE, random_state=0).fit(X, y)
    explainer = shap.KernelExplainer(
        lambda rows: model.predict(pd.DataFrame(rows, columns=X.columns)), X[:20]
    )
    values = explainer.shap_values(X[:8], silent=True)
    np.testing.assert_allclose(values.sum(axis=1) + explainer.expected_value, model.predict(X[:8]))
    assert np.abs(values[:, 0]).mean() > 10 * np.abs(values[:, 1]).mean()


def test_the_encoder_parts_the_columns_effects():
    """Regions differ only by which shops they have, so a mean by region would mislead."""
    rng, shop = np.random.default_rng(0), np.arange(2000) % 20
    region = np.where(rng.random(2000) < 0.8, shop // 10, 1 - shop // 10)
    X = pd.DataFrame({"region": np.array(["north", None])[region], "shop": shop})
    encoder = GroupEffectEncoder(random_state=0).set_output(transform="pandas")
    encoded = encoder.fit_transform(X, y := rng.normal(5 + 2.0 * (shop // 10)))
    assert list(encoded) == ["region", "shop"]
    assert encoded["region"].std() < 0.1
    assert np.std(encoded["shop"] - 2 * (shop // 10)) < 0.1
    unseen = encoder.transform(pd.DataFrame({"region": ["east"], "shop": [99]}))
    np.testing.assert_allclose(unseen, y.mean(), atol=0.1)


@pytest.mark.parametrize("kind", ["binary", "multiclass", "count"])
def test_the_encoder_takes_each_kind_of_target(kind):
    X, _, rng = shops()
    eta = (X["shop"] % 2 - 0.5).to_numpy()
    y = {
        "binary": np.where(rng.logistic(2 * eta) > 0, "yes", "no"),
        "multiclass": np.append(np.digitize(rng.logistic(2 * eta[1:]), [0]) + 1, 0)[
            np.r_[-1, 0:899]
        ],
        "count": rng.poisson(np.exp(2 * eta)),
    }[kind]
    encoder = GroupEffectEncoder("count" if kind == "count" else "auto", random_state=0)
    encoded, names = encoder.fit_transform(X[["shop"]], y), encoder.get_feature_names_out()
    assert list(names) == (["shop_0", "shop_1", "shop_2"] if kind == "multiclass" else ["shop"])
    assert np.polyfit(eta, encoded[:, -1], 1)[0] == pytest.approx(2, abs=0.4)


def test_whole_amounts_are_not_taken_for_hundreds_of_classes():
    with pytest.raises(ValueError, match="Set target_type"):
        GroupEffectEncoder().fit(shops()[0][["shop"]], np.arange(900) % 300)


def test_routed_groups_reach_the_encoders_splitter():
    _, X, y = fitted()
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(GroupEffectEncoder(cv=GroupKFold(3)))
        encoded = pipeline.fit_transform(X[["shop"]], y, groups=X["shop"])
    np.testing.assert_allclose(encoded, pipeline[0].target_mean_)  # no fold has seen its shops


NONE = FAST | {"random_effects": None}
CROSS_FITTED = dict.fromkeys(
    ["check_transformer_general", "check_transformer_data_not_an_array"],
    "fit_transform is cross-fitted, so it is not fit and then transform",
)


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [
        BoostedMixedRegressor(sk.DirichletLinearRegressor(**NONE), TREE, cv=2, random_state=0),
        BoostedMixedClassifier(sk.DirichletLogitClassifier(**NONE), TREE, cv=2, random_state=0),
        GroupEffectEncoder(cv=2, random_effects="normal", random_state=0),
    ],
    expected_failed_checks=lambda each: (
        CROSS_FITTED if isinstance(each, GroupEffectEncoder) else {}
    ),
)
def test_the_estimator_checks_pass(estimator, check):
    check(estimator)
