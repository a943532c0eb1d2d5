"""All the estimators as scikit-learn sees them."""

import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import BaggingClassifier, VotingClassifier
from sklearn.feature_selection import SequentialFeatureSelector
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    cross_val_predict,
    cross_val_score,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import skdirichlet
from tests.estimators import ESTIMATORS, QUIET, SHORT, problem

pytestmark = pytest.mark.filterwarnings(*QUIET)
BRIEF = SHORT | {"n_draws": 30, "n_warmup": 20, "n_chains": 1}
# tests/regression/test_weights.py checks the same within Monte Carlo error.
SHUFFLED = [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")]


def with_checks(kinds):
    return parametrize_with_checks(
        [getattr(skdirichlet, kind)(**BRIEF) for kind in kinds],
        expected_failed_checks=lambda _: dict.fromkeys(SHUFFLED, "draws depend on the rows' order"),
    )


# One of each way of reading y. The checks' outcomes are not shares, so the beta model has none.
KINDS = "LinearRegressor", "LogitClassifier", "OrdinalClassifier", "SurvivalRegressor"
USUAL = ["NestedDPClusterer", *(f"Dirichlet{kind}" for kind in KINDS)]


@pytest.mark.filterwarnings("ignore::UserWarning")
@with_checks(USUAL)
def test_the_estimator_checks_pass(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@with_checks(sorted({*ESTIMATORS, "DirichletGammaRegressor"} - {*USUAL}))
def test_the_estimator_checks_pass_for_the_other_families(estimator, check):
    check(estimator)


def in_a_pipeline(model):
    scale = ColumnTransformer(
        [("scale", StandardScaler(), ["dose"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    return make_pipeline(scale, model).set_output(transform="pandas")


@pytest.mark.parametrize("name", ESTIMATORS)
def test_new_rows_of_seen_groups_score_better_than_new_groups(name):
    model, X, y = problem(name, compute_marginal_likelihood=False)
    pipeline = in_a_pipeline(model)
    rows = cross_validate(pipeline, X, y, cv=KFold(3, shuffle=True, random_state=0))
    groups = cross_validate(pipeline, X, y, cv=GroupKFold(3), groups=X["site"])
    assert np.mean(rows["test_score"]) > np.mean(groups["test_score"])


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_grid_search_picks_the_model_that_sees_the_groups(name):
    model, X, y = problem(name)
    grid = {"random_effects": [None, "dirichlet"]}
    if y is None:
        grid = {"group_concentration": [1e-300, 1.0]}
    grid = {f"{name.lower()}__{key}": values for key, values in grid.items()}
    search = GridSearchCV(in_a_pipeline(model), grid, cv=KFold(3, shuffle=True, random_state=0))
    assert search.fit(X, y).best_index_ == 1


FOLDS = KFold(3, shuffle=True, random_state=0)


@pytest.mark.parametrize("transformer", [StandardScaler(), OneHotEncoder(sparse_output=False)])
def test_a_position_that_a_transformer_has_taken_is_remarked(transformer):
    model, X, y = problem("DirichletLinearRegressor", **BRIEF, group_column=0)
    X = np.column_stack([pd.factorize(X["site"])[0], np.arange(len(X)) % 3])
    moved = ColumnTransformer([("moved", transformer, [1])], remainder="passthrough")
    with pytest.warns(UserWarning, match="group_column gives by position.*name the column"):
        make_pipeline(moved, model).fit(X, y)


def test_bagging_works_as_its_refusals_advise():
    model, X, y = problem("DirichletLogitClassifier", **BRIEF, compute_marginal_likelihood=False)
    X = X.assign(site=pd.factorize(X["site"])[0])
    with pytest.raises(ValueError, match="Bagging.*give the position"):
        BaggingClassifier(model, 2).fit(X, y)
    with pytest.raises(ValueError, match="Leave max_features at 1.0"):
        BaggingClassifier(model.set_params(group_column=1), 2, max_features=0.5).fit(X, y)
    assert BaggingClassifier(model, 2, random_state=0).fit(X, y).score(X, y) > 0.75


def test_a_sequential_selector_is_refused_before_it_starts_workers():
    model, X, y = problem("DirichletLinearRegressor", group_column=0)
    with pytest.raises(ValueError, match="^SequentialFeatureSelector tries"):
        SequentialFeatureSelector(model, n_jobs=2).fit(X.assign(site=np.arange(180) // 15), y)


def test_routed_groups_reach_prediction():
    model, X, y = problem("DirichletLogitClassifier", **BRIEF, group_column=None)
    groups = X.pop("site")
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(model).fit(X, y, groups=groups)
        for method in ("predict", "predict_proba", "decision_function"):
            found = getattr(pipeline, method)(X, groups=groups)
            np.testing.assert_array_equal(found, getattr(model, method)(X, groups=groups))


def test_shap_is_not_shown_coefficients_that_it_would_misread():
    model, X, y = problem("DirichletLinearRegressor", **BRIEF)
    asking = {"__name__": "shap.explainers", "model": model.fit(X, y)}
    assert not eval("hasattr(model, 'coef_')", asking)
    assert model.coef_.shape == (1,)


def test_ordered_classes_that_tools_would_sort_are_remarked():
    model, X, y = problem("DirichletOrdinalClassifier", **BRIEF, compute_marginal_likelihood=False)
    ranks = np.digitize(X["dose"] + 0.1 * y, [-0.3, 0.5])
    y = pd.Series(pd.Categorical.from_codes(ranks, ["low", "medium", "high"], ordered=True))
    by_formula = sklearn.clone(model).set_params(formula="y ~ dose + (1 | site)", group_column=None)
    for call in (
        lambda: cross_val_predict(model, X, y, cv=FOLDS, method="predict_proba"),
        lambda: cross_val_predict(by_formula, X.assign(y=y), y, cv=FOLDS, method="predict_proba"),
        lambda: cross_val_score(model, X, y, cv=FOLDS, scoring="neg_log_loss"),
        lambda: VotingClassifier([("ours", model)]).fit(X, y),
    ):
        with pytest.warns(UserWarning, match=r"y\.cat\.codes"):
            call()
    with warnings.catch_warnings(record=True) as caught:
        assert cross_val_score(model, X, y, cv=FOLDS).mean() > 0.8
        chances = cross_val_predict(model, X, y.cat.codes, cv=FOLDS, method="predict_proba")
    assert np.mean(chances.argmax(axis=1) == ranks) > 0.8
    assert not caught


def test_a_rating_that_a_training_fold_lacks_is_scored_as_a_miss():
    model, X, y = problem("DirichletOrdinalClassifier", **BRIEF)
    rare = np.where(model.fit(X, y).predict(X) == y, y, 7)
    assert model.score(X, rare) == model.score(X, y)
    with pytest.raises(ValueError, match="Code y as it was coded in fit"):
        model.score(X, y + 10)
