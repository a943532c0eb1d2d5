"""Comparing models by their marginal likelihoods."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skdirichlet import bayes_factor, compare_models
from skdirichlet.priors import InverseGamma, Normal
from tests.estimators import problem
from tests.helpers import Z
from tests.table.simulated import ESTIMATORS, FAIR, fit, make, simulate, split

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]
WEIGHED = FAIR | {"compute_marginal_likelihood": True}
FRAME = simulate("linear")
X, y = split("linear", FRAME)


@cache
def fitted(kind="linear"):
    return fit(kind, simulate(kind), **WEIGHED)


def with_evidence(value, se=0.01, model=None):
    """A fitted model whose evidence is overwritten, to test the arithmetic and the wording."""
    model = copy.copy(model or fitted())
    model.marginal_likelihood_, model.marginal_likelihood_se_ = value, se
    return model


def test_the_bayes_factor_of_two_linear_models_is_the_exact_one():
    # So sharp a prior fixes the noise variance at 2, and y is then multivariate normal.
    priors = {"noise_prior": InverseGamma(1e6, 2e6), "intercept_prior": Normal(0, 1)}
    options = WEIGHED | priors | {"coef_prior": Normal(0, 1), "random_effects": None}
    models, exact = [], []
    for feature in ("dose", "smoker"):
        models.append(fit("linear", FRAME[[feature, "site", "y"]], **options))
        x = FRAME[feature].to_numpy(float)
        exact.append(stats.multivariate_normal.logpdf(y, cov=1 + np.outer(x, x) + 2 * np.eye(80)))
    value, se = bayes_factor(*models)
    assert value == pytest.approx(exact[0] - exact[1], abs=Z * se + 1e-3)


def test_the_table_is_ranked_and_worded_on_jeffreys_scale():
    gaps = {"c": 1.2, "a": 0.0, "f": 4.7, "b": 1.1, "e": 3.5, "d": 3.4}
    table = compare_models({name: with_evidence(-5000 - gap) for name, gap in gaps.items()})
    ordered = np.sort(list(gaps.values()))
    assert list(table.index) == list("abcdef")
    assert_allclose(table["marginal_likelihood"], -5000 - ordered)
    assert_allclose(table["se"], 0.01)
    assert_allclose(table["log_bayes_factor"], -ordered)
    assert_allclose(table["probability"], np.exp(-ordered) / np.exp(-ordered).sum())
    words = ["best", "not worth a mention", "substantial", "substantial", "strong", "very strong"]
    assert list(table["strength"]) == words


def test_the_pairwise_table_is_row_over_column():
    models = {"b": with_evidence(-13), "a": with_evidence(-10), "c": with_evidence(-14)}
    table = compare_models(models, pairwise=True)
    assert list(table.index) == list(table.columns) == list("abc")
    assert_allclose(table, [[0, 3, 4], [-3, 0, 1], [-4, -1, 0]])
    with pytest.warns(UserWarning, match="'c' and 'd' are too close to call"):
        compare_models(models | {"d": with_evidence(-14.01)}, pairwise=True)


def test_a_bayes_factor_favours_the_first_model_and_adds_the_errors():
    result = bayes_factor(with_evidence(-10, 0.3), with_evidence(-13, 0.4))
    assert (result.log_bayes_factor, result.se) == pytest.approx((3, 0.5))


def test_a_gap_within_its_error_names_no_winner():
    a, b = with_evidence(-10, 0.6), with_evidence(-11.9, 0.8)
    with pytest.warns(UserWarning, match="too close to call.*larger n_draws"):
        assert list(compare_models([a, b])["strength"]) == ["best", "too close to call"]
    with pytest.warns(UserWarning, match="too close to call"):
        bayes_factor(b, a)


def test_models_in_a_list_are_named_by_class_and_place():
    table = compare_models(
        [with_evidence(-9), with_evidence(-1, model=fitted("clusterer")), with_evidence(-5)]
    )
    names = ["NestedDPClusterer", "DirichletLinearRegressor-3", "DirichletLinearRegressor-1"]
    assert list(table.index) == names


def test_pipelines_and_searches_are_opened():
    scale = make_column_transformer(
        (StandardScaler(), ["dose"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(scale.set_output(transform="pandas"), make("linear", **WEIGHED))
    search = GridSearchCV(pipeline, {"dirichletlinearregressor__random_effects": [None]}, cv=2)
    search.fit(X, y)
    expected = fitted().marginal_likelihood_ - search.best_estimator_[-1].marginal_likelihood_
    assert bayes_factor(FrozenEstimator(fitted()), search).log_bayes_factor == expected > 4.6


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_the_same_rows_in_another_order_give_the_same_evidence(kind):
    frame = simulate(kind).sample(frac=1, random_state=0)
    other = fit(kind, frame.assign(site=-frame["site"]), **WEIGHED)
    ahead = with_evidence(other.marginal_likelihood_ + 50, other.marginal_likelihood_se_, other)
    value, se = bayes_factor(ahead, fitted(kind))
    assert value == pytest.approx(50, abs=Z * se)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_models_of_different_rows_are_refused(kind):
    other = with_evidence(0, model=fit(kind, simulate(kind)[1:]))
    with pytest.raises(
        ValueError, match="'all' and 'fewer' were fitted to different numbers of rows"
    ):
        compare_models({"all": fitted(kind), "fewer": other})


def test_other_rows_with_the_same_class_counts_are_refused():
    other = simulate("logit", seed=1).assign(y=simulate("logit")["y"].to_numpy()[::-1])
    with pytest.raises(ValueError, match="fitted to different rows"):
        bayes_factor(fitted("logit"), with_evidence(0, model=fit("logit", other)))


def test_sorted_classes_with_other_features_bring_a_warning():
    a, b = (
        fit("logit", simulate("logit", seed=seed).assign(y=np.arange(80) % 2)) for seed in (0, 1)
    )
    with pytest.warns(UserWarning, match="may have been fitted to different rows"):
        bayes_factor(with_evidence(0, model=a), with_evidence(-9, model=b))


@pytest.mark.parametrize("kind", ["linear", "clusterer"])
def test_a_transformed_outcome_is_refused(kind):
    other = with_evidence(0, model=fit(kind, FRAME.assign(y=np.exp(y / 4))))
    with pytest.raises(ValueError, match="transformed or rescaled outcome"):
        bayes_factor(fitted(kind), other)


def test_a_transformed_target_regressor_is_refused():
    model = TransformedTargetRegressor(make("linear"), transformer=StandardScaler())
    with pytest.raises(ValueError, match="'b' is inside a TransformedTargetRegressor"):
        bayes_factor(fitted(), make_pipeline(FunctionTransformer(), model).fit(X, y))


def test_a_probability_is_not_compared_with_a_density():
    linear = with_evidence(0, model=fit("linear", simulate("poisson")))
    with pytest.raises(ValueError, match="a probability and the other a density"):
        bayes_factor(fitted("poisson"), linear)


def test_links_for_one_binary_outcome_are_compared():
    frame = simulate("logit")
    probit = fit("probit", frame.assign(y=frame["y"].map({0: "no", 1: "yes"})))
    logit = with_evidence(-3, model=fitted("logit"))
    assert bayes_factor(with_evidence(0, model=probit), logit).log_bayes_factor == 3


@pytest.mark.filterwarnings("ignore:The concentration's")
@pytest.mark.parametrize("method", ["mode", "mle"])
def test_an_estimated_concentration_brings_a_warning(method):
    model = with_evidence(0, model=fit("linear", FRAME, concentration_method=method))
    with pytest.warns(UserWarning, match=f"concentration_method='{method}'.*conditional"):
        bayes_factor(model, fitted())


@pytest.mark.parametrize(
    ("other", "error", "message"),
    [
        (lambda: make("linear"), NotFittedError, "not fitted"),
        (lambda: fit("linear", FRAME), ValueError, "compute_marginal_likelihood=True"),
        (LinearRegression, TypeError, "found LinearRegression"),
        (lambda: GridSearchCV(make("linear"), {}), NotFittedError, "not fitted"),
        (lambda: GridSearchCV(make("linear"), {}, refit=False), ValueError, "refit=True"),
    ],
)
def test_a_model_with_no_evidence_is_refused(other, error, message):
    with pytest.raises(error, match=message):
        compare_models([fitted(), other()])


def test_one_model_is_no_comparison():
    with pytest.raises(ValueError, match="two or more"):
        compare_models([fitted()])
    with pytest.raises(TypeError, match="dict or a list"):
        compare_models(fitted())


def test_numbered_classes_are_compared_with_counts_and_with_lettered_classes():
    ordinal, X, y = problem("DirichletOrdinalClassifier", random_effects="normal", n_draws=1000)
    counts = problem("DirichletPoissonRegressor", random_effects="normal", n_draws=1000)[0].fit(
        X, 1 + y
    )
    numbered, lettered = (
        clone(ordinal).fit(X, each)
        for each in (1 + y, pd.Categorical.from_codes(y, [*"abc"], ordered=True))
    )
    assert bayes_factor(numbered, counts).log_bayes_factor > 10
    with pytest.warns(UserWarning, match="too close"):
        assert bayes_factor(numbered, lettered).log_bayes_factor == 0
    with pytest.raises(ValueError, match="different outcome values"):
        bayes_factor(ordinal.fit(X, 2 + y), counts)
