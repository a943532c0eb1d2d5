"""Additional grouping factors. Their exact cases are in test_exact.py, and Geweke's beside it."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import clone

from skdirichlet import DirichletLinearRegressor, bayes_factor
from skdirichlet.priors import InverseGamma, Normal
from skdirichlet.regression._evidence import factors
from skdirichlet.regression._inference import routes
from tests.estimators import QUIET, REGRESSIONS, answers, assert_same_fit, problem
from tests.helpers import Z


@functools.cache
def schools():
    """Classes numbered within schools, and raters who visit them all."""
    rng, rows = np.random.default_rng(0), np.arange(720)
    table = pd.DataFrame(
        {"school": rows // 24, "room": rows // 6 % 4, "rater": rng.integers(8, size=720)}
    )
    table["x"] = rng.normal(size=720)
    effects = rng.normal(0, 1, 30)[rows // 24] + rng.normal(0, 0.7, 120)[rows // 6]
    return table.assign(
        y=table["x"] + effects + rng.normal(0, 2, 8)[table["rater"]] + rng.normal(0, 0.5, 720)
    )


@functools.cache
def fitted(formula="y ~ x + (1 | school) + (1 | school:room) + (1 | rater)"):
    model = DirichletLinearRegressor(formula=formula, random_effects="normal", random_state=0)
    return model.set_params(n_draws=500).fit(schools())


@pytest.mark.filterwarnings("error")
def test_nested_and_crossed_variances_are_found_and_the_evidence_asks_for_them():
    summary = fitted().summary(0.999)
    for name, truth in {
        "other_variance[school:room]": 0.49,
        "other_variance[rater]": 4,
        "effect_variance": 1,
    }.items():
        assert summary.loc[name, "lower"] < truth < summary.loc[name, "upper"]
    assert fitted().posterior_["other_variance"].shape == (4, 500, 2)
    assert (
        bayes_factor(fitted(), fitted("y ~ x + (1 | school) + (1 | rater)")).log_bayes_factor > 50
    )
    assert fitted().group_summary(factor=["school", "room"])["size"].tolist() == [6] * 120
    with pytest.raises(ValueError, match="Choose from 'school', 'school:room', 'rater'"):
        fitted().group_summary(factor="room")


def test_each_factor_is_seen_or_unseen_on_its_own():
    model, row = fitted(), schools().iloc[[0]]
    X = pd.concat([row, row.assign(rater=99), row.assign(room=99), row.assign(school=99)])
    seen = [model.group_summary(factor=name)["mean"] for name in ("rater", "school:room", "school")]
    rater, room, school = seen[0][row["rater"].item()], seen[1].iloc[0], seen[2].iloc[0]
    np.testing.assert_allclose(
        model.predict(X)[0] - model.predict(X), [0, rater, room, room + school], atol=1e-4
    )
    widths, drawn = (
        np.ptp(model.predict_interval(X, kind="outcome"), axis=1),
        model.sample_y(X, 3000),
    )
    np.testing.assert_allclose(
        widths, np.ptp(np.quantile(drawn, [0.05, 0.95], axis=1), axis=0), rtol=0.1
    )
    assert widths[0] < widths[2] < widths[3] < widths[1]
    twins = model.sample_y(X.iloc[[1, 1]], 500)
    assert np.corrcoef(twins)[0, 1] > 0.85  # they share the new rater


def nearly_fixed_variances():
    """A model whose evidence is one normal density."""
    table, huge = schools()[:240], 1e7
    priors = {
        "intercept_prior": Normal(0, 2),
        "coef_prior": Normal(0, 2),
        "other_prior": InverseGamma(huge, 0.5 * huge),
    }
    priors |= {
        "effect_prior": InverseGamma(huge, huge),
        "noise_prior": InverseGamma(huge, 4 * huge),
    }
    model = DirichletLinearRegressor(
        formula="y ~ x + (1 | school/room)", random_effects="normal", **priors
    )
    same = [
        np.equal.outer(*[codes.to_numpy()] * 2)
        for codes in (table["school"] * 4 + table["room"], table["school"])
    ]
    covariance = (
        4 + 4 * np.outer(table["x"], table["x"]) + same[0] + 0.5 * same[1] + 4 * np.eye(240)
    )
    model.set_params(n_draws=600, n_chains=2, random_state=0)
    return model, table, stats.multivariate_normal(cov=covariance).logpdf(table["y"])


@pytest.mark.filterwarnings(*QUIET)
@pytest.mark.parametrize(("gathered", "most_dense"), [(100, 3500), (3, 3500), (100, 0)])
def test_every_layout_of_the_blocks_gives_the_evidence_within_its_error(
    gathered, most_dense, monkeypatch
):
    monkeypatch.setattr(routes, "_suits_independence", lambda model: False)
    monkeypatch.setattr(factors, "_GATHERED", gathered)
    monkeypatch.setattr(factors, "_MOST_DENSE", most_dense)
    model, table, exact = nearly_fixed_variances()
    error = model.fit(table).marginal_likelihood_se_
    assert error < 0.1 and model.marginal_likelihood_ == pytest.approx(exact, abs=Z * error)


@pytest.mark.filterwarnings(*QUIET, "ignore:y is overdispersed")
@pytest.mark.parametrize(
    ("name", "effects"),
    list(zip(REGRESSIONS, 2 * ["mixture", "dirichlet", None, "student"], strict=False)),
)
def test_every_family_takes_an_additional_factor(name, effects):
    model, X, y = problem(name, other_groups=["ward"], random_effects=effects)
    X = X.assign(ward=np.arange(len(X)) % 5)
    model.fit(X, y)
    assert np.isfinite(answers(model, X.assign(ward=-1))).all() and np.isfinite(
        model.marginal_likelihood_
    )
    assert model.to_arviz(X, y).posterior["other_variance"].shape == (2, 60, 1)
    assert_same_fit(clone(model).set_params(verbose=1).fit(X, y), model, X)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"other_prior": [None, None]}, "2 entries"),
        ({"other_prior": 1.0}, "InverseGamma"),
        ({"sampler": "gibbs"}, "one grouping factor"),
    ],
)
def test_what_cannot_serve_additional_factors_is_refused(params, message):
    model, X, y = problem("DirichletLinearRegressor", other_groups=["ward"], **params)
    with pytest.raises(ValueError, match=message):
        model.fit(X.assign(ward=np.arange(len(X)) % 5), y)
