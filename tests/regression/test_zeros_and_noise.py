"""Extra zeros, costs, shares and unequal noise, as users meet them."""

import numpy as np
import pandas as pd
import pytest

from skdirichlet import (
    DirichletBetaRegressor,
    DirichletGammaRegressor,
    DirichletLinearRegressor,
    DirichletNegativeBinomialRegressor,
    DirichletPoissonRegressor,
    bayes_factor,
    compare_models,
)

RNG = np.random.default_rng(0)
SITE = np.arange(900) % 15
X = pd.DataFrame({"x": RNG.normal(size=900), "arm": RNG.choice(["a", "b"], 900), "site": SITE})
ETA = 0.3 * X["x"] + RNG.normal(0, 0.4, 15)[SITE]
COUNTS = RNG.poisson(8 * np.exp(ETA)) * (RNG.random(900) > np.where(X["arm"] == "a", 0.1, 0.5))
QUICK = {"group_column": "site", "random_effects": "normal", "inference": "variational"}
EXACT = QUICK | {"inference": "mcmc", "random_state": 0}


@pytest.mark.parametrize("kind", [DirichletPoissonRegressor, DirichletNegativeBinomialRegressor])
def test_too_many_zeros_are_warned_of_and_the_remedy_works(kind):
    with pytest.warns(UserWarning) as caught:
        kind(**QUICK).fit(X, COUNTS)
    assert any("too many zeros" in (s := str(w.message)) and "zero_inflation" in s for w in caught)
    model = kind(zero_inflation=["arm"], **QUICK).fit(X, COUNTS)
    rows = model.summary(0.99).loc[["zero_coef[intercept]", "zero_coef[arm[b]]"]]
    assert (rows["lower"] < [-2.2, 2.2]).all() and (rows["upper"] > [-2.2, 2.2]).all()
    for _, rows in X.assign(y=COUNTS, mean=model.predict(X)).groupby("arm"):
        assert rows["mean"].mean() == pytest.approx(rows["y"].mean(), rel=0.05)


def test_a_formula_gives_the_zeros_a_column_without_its_interactions():
    params = {"formula": "~ arm * x + (1 | site)", **QUICK, "group_column": None}
    model = DirichletPoissonRegressor(zero_inflation="arm", **params).fit(X, COUNTS)
    assert model.posterior_["zero_coef"].shape[2] == 2
    with pytest.raises(ValueError, match="zero_inflation names 'z'.*Add it there"):
        DirichletPoissonRegressor(zero_inflation=["z"], **params).fit(X.assign(z=SITE), COUNTS)


@pytest.mark.parametrize(
    ("kind", "value", "message"),
    [
        (DirichletGammaRegressor, 0, "above 0.*row.* 5.*two models"),
        (DirichletBetaRegressor, 1, "exactly 0 or 1.*row.* 5.*Binomial"),
        (DirichletBetaRegressor, 35, "row.* 5.*percentages"),
    ],
)
def test_an_outcome_out_of_range_is_not_nudged(kind, value, message):
    with pytest.raises(ValueError, match=message):
        kind(**QUICK).fit(X, np.where(X.index == 5, value, RNG.uniform(0.1, 0.9, 900)))


def test_densities_are_compared_with_each_other_and_not_with_counts():
    y = np.ceil(RNG.gamma(2, 50 * np.exp(ETA)))
    kinds = DirichletGammaRegressor, DirichletLinearRegressor, DirichletNegativeBinomialRegressor
    gamma, linear, counts = (kind(**EXACT).fit(X, y) for kind in kinds)
    assert compare_models([linear, gamma])["log_bayes_factor"].iloc[1] < -50
    assert gamma.marginal_likelihood_ > linear.marginal_likelihood_
    assert gamma.dispersion_ == pytest.approx(0.5, abs=0.08)
    with pytest.raises(ValueError, match="probability and the other a density"):
        bayes_factor(gamma, counts)


def test_student_noise_is_not_moved_by_outliers():
    y = ETA + RNG.normal(0, 0.2, 900) + 50 * (X["x"] > 2.3)
    assert DirichletLinearRegressor(**QUICK).fit(X, y).coef_[0] > 1
    robust = DirichletLinearRegressor(noise_df=3, **QUICK).fit(X, y)
    assert robust.coef_[0] == pytest.approx(0.3, abs=0.03)


@pytest.mark.parametrize("params", [QUICK, EXACT], ids=["variational", "mcmc"])
def test_each_group_gets_its_own_noise(params):
    sds = np.geomspace(2, 40, 15)
    model = DirichletLinearRegressor(noise_by_group=True, **params)
    model.fit(X, 10 * ETA + RNG.normal(0, sds[SITE]))
    np.testing.assert_allclose(model.group_summary()["noise_sd"], sds, rtol=0.35)
    widths = np.diff(model.predict_interval(X[:15], kind="outcome"))[:, 0]
    np.testing.assert_allclose(widths, 3.29 * sds, rtol=0.4)


def test_two_models_of_the_noise_are_refused():
    with pytest.raises(ValueError, match="noise_df and noise_by_group"):
        DirichletLinearRegressor(noise_df=4, noise_by_group=True).fit(X, ETA)
    with pytest.raises(ValueError, match="`noise_df` must"):
        DirichletLinearRegressor(noise_df=0, **QUICK).fit(X, ETA)
