"""The survival estimator as users meet it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skdirichlet import DirichletLinearRegressor, DirichletSurvivalRegressor, bayes_factor
from skdirichlet.regression._posterior.curves import concordance

RNG = np.random.default_rng(0)
SITE = np.arange(600) % 20
FRAILTY = np.where(np.arange(20) == 3, 1.5, RNG.normal(0, 0.3, 20))
X = pd.DataFrame({"dose": RNG.normal(size=600), "site": SITE})
ETA = 0.7 * X["dose"] + FRAILTY[SITE]
LIFE, LOST = 100 * (RNG.exponential(np.exp(-ETA))) ** (1 / 1.5), RNG.uniform(20, 250, 600)
Y = pd.DataFrame({"time": np.minimum(LIFE, LOST), "dead": LIFE < LOST})
TABLE = pd.concat([X, Y], axis=1).assign(start=Y["time"] * RNG.uniform(0, 0.5, 600))


def model(**params):
    groups = {} if "formula" in params else {"group_column": "site"}
    usual = {"random_effects": "normal", "inference": "variational", "random_state": 0}
    return DirichletSurvivalRegressor(**usual | groups | params)


@pytest.mark.parametrize(
    "y",
    [
        Y.to_numpy(float),
        Y.astype({"dead": int}),
        Y[["dead", "time"]],
        Y[["dead", "time"]].to_records(index=False),
        Y.to_numpy(float).tolist(),
        (Y["time"], Y["dead"]),
    ],
    ids=["array", "0 and 1", "event first", "structured", "list", "tuple"],
)
def test_every_form_of_the_outcome_gives_one_fit(y):
    formula = model(formula="Surv(time, dead == 1) ~ dose + (1 | site)").fit(TABLE)
    fit = model().fit(X, y)
    np.testing.assert_allclose(fit.coef_, formula.coef_)
    assert fit.score(X, y) == formula.score(TABLE) == formula.score(TABLE, y) > 0.65


@pytest.mark.parametrize("baseline", ["piecewise", "weibull"])
def test_the_curves_and_the_hazard_ratio_are_the_true_ones(baseline):
    fit, times = model(baseline=baseline).fit(X, Y), np.array([0, 30, 80, 150])
    truth = np.exp(-np.exp(ETA.to_numpy())[:, None] * (times / 100) ** 1.5)
    assert np.abs(fit.predict_survival(X, times) - truth).mean() < 0.05
    lower, upper = np.moveaxis(fit.predict_survival(X, times[1:], level=0.9), 2, 0)
    assert np.mean((lower < truth[:, 1:]) & (truth[:, 1:] < upper)) > 0.8

    def deviance(free):  # of a Weibull regression that knows the frailties
        log_integral = free @ [X["dose"], np.log(Y["time"] / 100), SITE * 0 + 1] + FRAILTY[SITE]
        return np.sum(np.exp(log_integral) - Y["dead"] * (log_integral + np.log(free[1])))

    best = optimize.minimize(deviance, [0.7, 1.5, 0]).x[0]
    ratio = fit.summary(exponentiate=True).loc["dose"]
    assert ratio["mean"] == pytest.approx(np.exp(best), abs=ratio["sd"])
    residuals = [fit.residuals(X, Y, random_state=seed) for seed in range(7)]  # each is of one draw
    assert np.median(stats.kstest(residuals, "norm", axis=1).pvalue) > 0.05
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).predict(X), fit.predict(X))


@pytest.mark.parametrize("baseline", ["piecewise", "weibull"])
def test_the_unit_of_time_does_not_matter(baseline):
    days, seconds = (model(baseline=baseline).fit(X, Y * [unit, 1]) for unit in (1, 86400))
    np.testing.assert_allclose(days.coef_, seconds.coef_, rtol=1e-3)
    curves = days.predict_survival(X, [50]), seconds.predict_survival(X, [50 * 86400])
    np.testing.assert_allclose(*curves, atol=2e-3)


def test_a_provider_report_has_observed_and_expected_events():
    report = model().fit(X, Y).profile_groups(X, Y)
    np.testing.assert_array_equal(report["observed"], Y["dead"].groupby(SITE).sum())
    assert report["ratio"].idxmax() == 3 and report.loc[3, "flag"] == "high"
    assert report.loc[3, "observed"] > 2.5 * report.loc[3, "expected"]


def test_a_row_cut_in_two_at_a_late_entry_is_the_same_row():
    halves = pd.concat([TABLE.assign(time=TABLE["start"], start=0.0, dead=False), TABLE])
    params = {"breaks": [40, 90], "inference": "mcmc", "random_effects": None}
    whole = model(formula="Surv(time, dead) ~ dose", **params).fit(TABLE)
    cut = model(formula="Surv(start, time, dead) ~ dose", **params).fit(halves)
    assert cut.marginal_likelihood_ == pytest.approx(whole.marginal_likelihood_, abs=0.1)
    assert cut.predict_survival(X, [50]) == pytest.approx(whole.predict_survival(X, [50]), abs=0.01)
    late = model(formula="Surv(time, dead) ~ dose", entry_column="start", **params).fit(TABLE)
    with pytest.raises(ValueError, match="different late entries"):
        bayes_factor(whole, late)


def test_it_cross_validates_in_a_pipeline():
    pipeline = make_pipeline(FunctionTransformer(), model(random_effects="mixture"))
    assert cross_val_score(pipeline, X, Y, cv=KFold(3)).min() > 0.65


def test_the_concordance_is_that_of_all_pairs():
    time, risk, weights = RNG.integers(2, 12, (3, 150)).astype(float)
    event, entry = RNG.random(150) < 0.6, np.floor(time * RNG.random(150))
    outlasts = (time > time[:, None]) | ((time == time[:, None]) & ~event)
    pairs = np.outer(weights * event, weights) * outlasts * (entry < time[:, None])
    expected = np.sum(pairs * (1 + np.sign(risk[:, None] - risk)) / 2) / pairs.sum()
    assert concordance(np.where(event, time, -time), entry, risk, weights) == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time": Y["time"].mask(Y.index == 4, 0)}, "time must be positive.*row.* 4.*half a day"),
        ({"time": Y["time"].mask(Y.index == 4)}, "time.*NaN"),
        ({"dead": False}, "no events"),
        ({"dead": Y["dead"] + 1}, "holds 1.*, 2.* == 2"),
        ({"dead": np.where(Y["dead"], "dead", "alive")}, "== 'dead'"),
        ({"start": TABLE["start"].mask(Y.index == 7, 1e4)}, "not before.*row.* 7"),
        ({"start": -1.0}, "entry_column, is negative"),
    ],
)
def test_a_bad_outcome_is_named_with_its_remedy(changes, message):
    table = TABLE.assign(**changes)
    with pytest.raises(ValueError, match=message):
        model(entry_column="start").fit(table[["dose", "site", "start"]], table[["time", "dead"]])
    with pytest.raises(ValueError, match=message):
        model(formula="Surv(start, time, dead) ~ dose + (1 | site)").fit(table)


def test_what_is_no_survival_outcome_is_refused_or_remarked():
    with pytest.warns(UserWarning, match="no time is taken to be censored"):
        model().fit(X, Y["time"])
    with pytest.raises(ValueError, match="give the time first"):
        model().fit(X, Y[["dead", "time"]].to_numpy(float))
    with pytest.raises(ValueError, match="must be Surv"):
        model(formula="time ~ dose").fit(TABLE)
    with pytest.raises(ValueError, match="is for DirichletSurvivalRegressor"):
        DirichletLinearRegressor(formula="Surv(time, dead) ~ dose").fit(TABLE)
    with pytest.raises(ValueError, match="`breaks` must"):
        model(breaks=[3, 1]).fit(X, Y)
