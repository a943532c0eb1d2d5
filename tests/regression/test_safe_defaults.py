"""The default priors must not decide the answer, nor rounding error the linear model's."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from skdirichlet import DirichletLinearRegressor, DirichletLogitClassifier
from tests.estimators import problem
from tests.helpers import Z, slow

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
GROUP = np.arange(240) % 20
# The BCG vaccine trials (Colditz and others 1994), as log risk ratios.
BCG = (
    pd.DataFrame(
        {
            "y": np.array(
                [-889, -1585, -1348, -1442, -218, -786, -1621, 12, -469, -1371, -339, 446, -17]
            ),
            "se": np.array([571, 441, 644, 141, 226, 83, 472, 63, 238, 270, 111, 730, 267]),
        }
    )
    / 1000
)


def table(seed):
    rng = np.random.default_rng(seed)
    found = pd.DataFrame({"x": rng.normal(size=240), "w": rng.integers(2, size=240), "g": GROUP})
    return found, rng.normal(size=20)[GROUP], rng.normal(size=240)


@pytest.mark.parametrize("formula", ["~ x * w + (1 | g)", "~ x + I(x**2) + w + (x | g)"])
def test_the_origin_of_a_column_changes_no_prediction(formula):
    X, effects, noise = table(0)
    y, later = effects * (1 + X["x"]) + X["x"] * X["w"] + noise, X.assign(x=X["x"] + 1980)
    model = DirichletLinearRegressor(
        formula=formula, random_effects="normal", inference="variational"
    )
    here, bound = model.fit(X, y).predict(X), model.lower_bound_
    np.testing.assert_allclose(model.fit(later, y).predict(later), here, atol=1e-3)
    assert model.lower_bound_ == pytest.approx(bound, abs=0.01)


@pytest.mark.parametrize("kind", [DirichletLinearRegressor, DirichletLogitClassifier])
def test_groups_that_do_not_differ_are_not_found_to(kind):
    lowest = []
    for seed in range(5):
        X, _, noise = table(seed)
        model = kind(group_column="g", random_effects="normal", random_state=0)
        model.fit(X, noise if kind is DirichletLinearRegressor else noise > 0)
        lowest.append(np.quantile(model.posterior_["effect_variance"], 0.05) ** 0.5)
    assert np.median(lowest) < 0.05


def test_a_short_interval_for_a_new_group_is_warned_of():
    model = DirichletLinearRegressor(formula="y ~ 1", noise_sd_column="se", random_state=0)
    with pytest.warns(UserWarning, match="new group.*too short"):
        model.fit(BCG)
    with pytest.warns(UserWarning, match="new group.*too short"):
        short = np.ptp(model.predict_interval(BCG[:1]))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        model.set_params(random_effects="mixture").fit(BCG)
        assert np.ptp(model.predict_interval(BCG[:1])) > 1.15 * short
        tied, X, y = problem("DirichletLinearRegressor", n_draws=500)
        tied.fit(X, y).predict_interval(X.assign(site="new"))


@pytest.mark.parametrize("effects", ["normal", "mixture", slow("dirichlet"), slow("student")])
@pytest.mark.parametrize("seed", [*range(4), *map(slow, range(4, 30))])
def test_any_scales_are_fitted_rightly_or_refused(effects, seed):
    X, of_groups, noise = table(seed)
    spread, unit, origin = 10.0 ** np.random.default_rng(seed).uniform([0, -6, 0], [9, 6, 8])
    of_groups = 99999999.0 * (GROUP == 3) + of_groups if seed % 2 else spread * of_groups
    y = unit * (X["x"] + of_groups + noise)
    slopes = ["x"] if seed % 4 == 2 else None
    model = DirichletLinearRegressor(
        group_column="g", random_slopes=slopes, random_effects=effects, n_draws=300, random_state=0
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model.fit(X.assign(x=X["x"] + origin), y)
        except ValueError as error:
            assert "Rounding error" in str(error)
            return
    assert model.coef_[0] / unit == pytest.approx(1, abs=0.3)
    assert model.posterior_["noise_variance"].mean() / unit**2 == pytest.approx(1, abs=0.35)
    assert -1000 < model.marginal_likelihood_ + 240 * np.log(unit) < -300 or caught


@pytest.mark.parametrize("slope", [0, 1], ids=["constant within groups", "no noise"])
def test_an_exact_fit_does_not_blow_up(slope):
    X, effects, _ = table(0)
    model = DirichletLinearRegressor(group_column="g", random_effects="normal", random_state=0)
    with pytest.warns(UserWarning, match="exactly"):
        model.fit(X, effects + slope * X["x"])
    assert model.posterior_["noise_variance"].max() < 1e-6
    np.testing.assert_allclose(model.predict(X), effects + slope * X["x"], atol=1e-3)


def test_centres_with_almost_no_spread_give_the_normal_marginal_likelihood():
    normal, X, y = problem("DirichletLogitClassifier", random_effects="normal", n_draws=400)
    mixture = clone(normal).set_params(random_effects="mixture", smoothness=1 - 1e-15)
    error = np.hypot(*(model.fit(X, y).marginal_likelihood_se_ for model in (normal, mixture)))
    assert error < 0.08
    assert mixture.marginal_likelihood_ == pytest.approx(normal.marginal_likelihood_, abs=Z * error)
