"""The concentration's marginal likelihood and posterior on a grid."""

import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special

from skdirichlet import DirichletLinearRegressor
from tests.core.test_pickles import STORED
from tests.helpers import CASES, Z, estimator_for, mc_error
from tests.regression.simulation import Design
from tests.regression.test_exact import outcomes

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning",
    "ignore::sklearn.exceptions.InconsistentVersionWarning",
)


def integral(curve, values=1.0):
    return np.trapezoid(values * curve["posterior"], curve["concentration"])


def test_the_posterior_has_the_exact_mean():
    case = CASES["core/linear"]
    model = estimator_for(case, random_state=0, compute_marginal_likelihood=False)
    curve = model.fit(pd.DataFrame(case["X"]), case["y"]).concentration_curve()
    assert integral(curve) == pytest.approx(0.999, abs=1e-3)
    draws = model.posterior_["concentration"]
    assert integral(curve, curve["concentration"]) == pytest.approx(
        case["expect"]["concentration_mean"], abs=Z * mc_error(draws) + 0.02 * draws.std()
    )


@pytest.mark.parametrize("params", [{}, {"concentration": 1.0}], ids=str)
def test_the_likelihood_is_that_of_the_model_with_the_concentration_fixed(params):
    design, y = Design("linear", discount=0.3), outcomes("linear")
    model = design.estimator(random_state=0, n_chains=2, **params).fit(design.table(), y)
    curve = model.set_params(discount=0.9).concentration_curve()  # the fitted discount counts
    assert curve["posterior"].isna().all() == bool(params)
    for _, row in curve.iloc[[20, -20]].iterrows():
        fixed = Design("linear", discount=0.3, concentration=row["concentration"])
        prior = fixed.draw_prior(100_000, np.random.default_rng(1))
        logs = fixed.log_likelihood(y, prior["eta"], prior["own"]).sum(axis=1)
        errors = np.linalg.norm(special.softmax(logs)), row["se"], model.marginal_likelihood_se_
        assert row["log_marginal_likelihood"] == pytest.approx(
            special.logsumexp(logs) - np.log(len(logs)), abs=Z * np.linalg.norm(errors)
        )


@pytest.mark.parametrize(
    ("method", "column"), [("mode", "posterior"), ("mle", "log_marginal_likelihood")]
)
def test_an_estimate_is_the_peak_of_its_curve(method, column):
    groups = np.arange(12).repeat(4)
    y = 5.0 * (groups % 3) + np.random.default_rng(0).normal(size=48)
    model = DirichletLinearRegressor(concentration_method=method, n_draws=200, random_state=0)
    curve = model.fit(np.arange(48.0)[:, None] % 4, y, groups).concentration_curve()
    peak, grid = curve.loc[curve[column].idxmax()], curve["concentration"]
    assert peak["concentration"] == pytest.approx(model.concentration_, rel=grid[1] / grid[0] - 1)
    assert peak["log_marginal_likelihood"] == pytest.approx(model.marginal_likelihood_, abs=0.02)


def test_fits_stored_by_the_first_release_answer():
    stored = pickle.loads(gzip.decompress((STORED / "1.pickle.gz").read_bytes()))
    models = [model for model, _ in stored.values() if hasattr(model, "concentration_")]
    assert models
    for model in models:
        assert integral(model.concentration_curve()) == pytest.approx(0.999, abs=1e-3)


def test_a_law_without_one_is_refused():
    design = Design("linear", "normal")
    model = design.estimator(n_draws=10, n_warmup=0).fit(design.table(), outcomes("linear"))
    with pytest.raises(ValueError, match="no concentration"):
        model.concentration_curve()
