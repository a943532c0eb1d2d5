"""All the estimators as scikit-learn sees them."""

import numpy as np
import pytest
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import skdirichlet
from tests.estimators import ESTIMATORS, QUIET, SHORT, problem

pytestmark = pytest.mark.filterwarnings(*QUIET)
BRIEF = SHORT | {"n_draws": 30, "n_warmup": 20, "n_chains": 1}
# tests/regression/test_weights.py checks the same within Monte Carlo error.
SHUFFLED = [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")]


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [getattr(skdirichlet, name)(**BRIEF) for name in ESTIMATORS],
    expected_failed_checks=lambda _: dict.fromkeys(SHUFFLED, "the draws depend on the rows' order"),
)
def test_the_estimator_checks_pass(estimator, check):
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
