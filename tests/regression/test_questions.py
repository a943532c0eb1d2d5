"""Effect draws, profiles, average effects, residuals and the export, held to hand calculations."""

import functools
import gzip
import pickle
from pathlib import Path

import arviz
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import skdirichlet
from skdirichlet.regression._estimators import exported
from skdirichlet.regression._model.families import FAMILIES
from skdirichlet.regression._posterior.profiles import choose_flags, mean_ranks
from tests.estimators import QUIET, REGRESSIONS, SHORT, problem
from tests.helpers import Z

pytestmark = pytest.mark.filterwarnings(*QUIET)
RUN = SHORT | {"compute_marginal_likelihood": False}
LAWS = ["dirichlet", "mixture", "normal", "student"]


@functools.cache
def fitted(name, **params):
    model, X, y = problem(name, compute_marginal_likelihood=False, **params)
    return model.fit(X, y), X, y


def wards():
    rng = np.random.default_rng(1)
    ward, year = rng.integers(10, size=300), rng.integers(5, size=300)
    table = pd.DataFrame({"ward": ward, "year": year, "age": rng.uniform(1, 4, 300)})
    table = table.assign(kind=rng.choice(list("abc"), 300), night=rng.random(300) < 0.4)
    eta = rng.normal(0, 0.6, 10)[ward] + rng.normal(0, 0.4, 5)[year] + 0.4 * table["age"] - 1
    return table.assign(
        died=1 * (rng.random(300) < special.expit(eta)),
        falls=rng.poisson(np.exp(eta)),
        stay=50 + 10 * (eta + rng.normal(size=300)),
    )


FAMILY = {
    "died": (skdirichlet.DirichletLogitClassifier, special.expit),
    "falls": (skdirichlet.DirichletPoissonRegressor, np.exp),
    "stay": (skdirichlet.DirichletLinearRegressor, lambda eta: eta),
}
RIGHT = "age * kind + log(age) + night + (1 + age | ward) + (1 | year)"


@functools.cache
def crossed(outcome, law="normal"):
    return FAMILY[outcome][0](formula=f"{outcome} ~ {RIGHT}", random_effects=law, **RUN).fit(
        wards()
    )


def eta_by_hand(model, table, ward=True, year=True):
    """(draw, row), from the public draws alone."""
    age, b, c = table["age"], 1.0 * (table["kind"] == "b"), 1.0 * (table["kind"] == "c")
    columns = {"age": age, "log(age)": np.log(age), "night": 1.0 * table["night"]}
    columns |= {"kind[b]": b, "kind[c]": c, "age:kind[b]": age * b, "age:kind[c]": age * c}
    x = np.array([columns[name] for name in model.coef_names_])
    eta = model.posterior_["intercept"].reshape(-1, 1) + np.vstack(model.posterior_["coef"]) @ x
    own = model.effect_draws()[:, table["ward"]]
    eta += ward * (own[..., 0] + own[..., 1] * age.to_numpy())
    return eta + year * model.effect_draws("year")[:, table["year"]]


@pytest.mark.parametrize(
    ("outcome", "law"), [("died", "mixture"), ("falls", "normal"), ("stay", "dirichlet")]
)
def test_average_effects_follow_interactions_transforms_and_random_slopes(outcome, law):
    model, table = crossed(outcome, law), wards()

    def mean(**changed):
        return FAMILY[outcome][1](eta_by_hand(model, table.assign(**changed))).mean(axis=1)

    draws = {
        "age": (mean(age=table["age"] + 1e-4) - mean(age=table["age"] - 1e-4)) / 2e-4,
        "kind[b]": mean(kind="b") - mean(kind="a"),
        "kind[c]": mean(kind="c") - mean(kind="a"),
        "night": mean(night=True) - mean(night=False),
    }
    found = model.average_effects(table[table.columns[::-1]], level=0.8)
    assert list(found.index) == list(draws)
    by_hand = [[d.mean(), d.std(), *np.quantile(d, [0.1, 0.9])] for d in draws.values()]
    assert_allclose(found, by_hand, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("name", ["DirichletLogitClassifier", "DirichletPoissonRegressor"])
def test_the_population_average_is_the_change_in_predictions_for_new_groups(name, law):
    model, X, _ = fitted(name, random_effects=law)
    new, predict = X.assign(site=None), model._mean
    up, down = (predict(new.assign(dose=X["dose"] + step), None).mean() for step in (1e-3, -1e-3))
    found = model.average_effects(X, population=True).loc["dose"]
    # Predictions average over G within a draw, and these do not, so they differ by its noise.
    assert found["mean"] == pytest.approx((up - down) / 2e-3, abs=Z * found["sd"] / 120**0.5)
    pd.testing.assert_series_equal(model.average_effects(new).loc["dose"], found)


def test_the_population_average_integrates_every_factor_within_each_draw():
    table = wards()
    model = skdirichlet.DirichletProbitRegressor(
        formula="died ~ age + (1 | ward) + (1 | year)", random_effects="normal", **RUN
    ).fit(table)
    draws = {name: each.reshape(-1, 1) for name, each in model.posterior_.items()}
    sd = np.sqrt(1 + draws["effect_variance"] + draws["other_variance"])
    eta = draws["intercept"] + draws["coef"] * table["age"].to_numpy()
    exact = np.mean(stats.norm.pdf(eta / sd) * draws["coef"] / sd, axis=1)
    found = model.average_effects(table, population=True).loc["age"]
    assert_allclose(found[["mean", "sd"]], [exact.mean(), exact.std()], rtol=0.02)


def test_steps_and_infinite_slopes_are_not_passed_off_as_slopes():
    table = wards().assign(age=lambda table: table["age"].round(), wait=lambda t: t["year"] * 1.0)
    formula = "stay ~ age + I(age > 2) + sqrt(wait) + (1 | ward)"
    model = skdirichlet.DirichletLinearRegressor(formula=formula, **RUN).fit(table)
    with pytest.warns(UserWarning, match="into steps"), pytest.warns(match="'wait' has no average"):
        found = model.average_effects(table)["mean"]
    assert found["age"] == pytest.approx(model.coef_[0]) and np.isnan(found["wait"])


@pytest.mark.parametrize("outcome", FAMILY)
@pytest.mark.parametrize("factor", ["ward", "year"])
def test_a_profile_is_the_hand_calculation_from_the_draws(outcome, factor):
    model, table, mean = crossed(outcome), wards(), FAMILY[outcome][1]
    margin, adding = 2.0 if outcome == "stay" else 0.2, np.eye(10)[table[factor]]
    adding = adding[:, adding.any(axis=0)]
    found = model.profile_groups(table, margin=margin, factor=factor)
    adding /= adding.sum(axis=0) if outcome == "stay" else 1
    own = mean(eta_by_hand(model, table)) @ adding
    usual = mean(eta_by_hand(model, table, **{factor: False})) @ adding
    name, contrast = ("difference", own - usual) if outcome == "stay" else ("ratio", own / usual)
    effects = model.effect_draws(factor)
    effects = effects @ [1, table["age"].mean()] if factor == "ward" else effects
    by_hand = {
        "size": table.groupby(factor).size(),
        "observed": table[outcome].to_numpy() @ adding,
        "expected": usual.mean(axis=0),
        name: contrast.mean(axis=0),
        f"{name}_lower": np.quantile(contrast, 0.05, axis=0, method="lower"),
        f"{name}_upper": np.quantile(contrast, 0.95, axis=0, method="higher"),
        "rank": stats.rankdata(effects, axis=1).mean(axis=0),
        "above": np.mean(effects > margin, axis=0),
        "below": np.mean(effects < -margin, axis=0),
    }
    for column, values in by_hand.items():
        assert_allclose(found[column], values, rtol=1e-5, atol=1e-5, err_msg=column)


@pytest.mark.parametrize("law", ["dirichlet", "mixture"])
def test_the_median_has_half_of_the_population_on_each_side(law):
    population = fitted("DirichletLinearRegressor", random_effects=law)[0]._restore().population
    medians = population.medians(np.random.default_rng(0))[0]
    sample = population.spanning(2000, np.random.default_rng(0))[:, 0]
    if law == "dirichlet":  # the same seed gives the same draw of G
        assert (np.mean(sample < medians, axis=0) <= 0.501).all()
        assert (np.mean(sample > medians, axis=0) <= 0.501).all()
    else:
        atoms, weights = population.measures(np.random.default_rng(0))
        sds = np.array([population.within_root(draw)[0] for draw in range(len(medians))])
        below = stats.norm.cdf(medians[:, None], atoms[..., 0], sds)
        assert_allclose(np.sum(weights * below, axis=1), 0.5, atol=1e-3)
    new = population.unseen(200, np.random.default_rng(1))[:, 0]
    gaps = sample.mean(axis=0) - new.mean(axis=0)
    assert abs(gaps.mean()) < Z * gaps.std() / len(gaps) ** 0.5


def test_tied_groups_share_their_mean_rank():
    effects = np.random.default_rng(0).integers(4, size=(9, 20)).astype(np.float32)
    assert_array_equal(mean_ranks(effects), stats.rankdata(effects, axis=0))


def test_flags_go_to_the_surest_groups_while_the_expected_share_of_wrong_ones_allows():
    above, below = np.array([[1, 0, 0.9, 0.8, 0.8, 0.1], [0, 0.99, 0, 0, 0, 0.45]])
    assert list(choose_flags(above, below, 0.01)) == ["high", "low", "", "", "", ""]
    assert list(choose_flags(above, below, 0.09)) == ["high", "low", "high", "", "", ""]
    assert list(choose_flags(above, below, 0.9)) == ["high", "low", "high", "high", "high", ""]


@pytest.mark.parametrize(("name", "law"), list(zip(REGRESSIONS, LAWS * 2, strict=False)))
def test_every_regression_answers_every_question(name, law):
    model, X, y = fitted(name, random_effects=law)
    assert_allclose(model.effect_draws().mean(axis=0), model.group_summary()["mean"], atol=1e-6)
    found = model.profile_groups(X, y)
    assert found["rank"][1::2].min() > found["rank"][::2].max()
    assert found["rank"].sum() == pytest.approx(12 * 13 / 2)
    assert ("difference" in found) == ("Linear" in name or "Ordinal" in name) != ("ratio" in found)
    up, down = (model._mean(X.assign(dose=X["dose"] + by), None).mean() for by in (1e-3, -1e-3))
    assert model.average_effects(X)["mean"].item() == pytest.approx((up - down) / 2e-3, rel=1e-4)
    assert abs(model.residuals(X, y).std() - 1) < Z / np.sqrt(2 * len(X))

    data = model.to_arviz(X, y)
    effects = data.posterior["group_effects"].sel(group="s03").to_numpy()
    assert_array_equal(effects.ravel(), model.effect_draws()[:, 3])
    replicas = data.posterior_predictive["y"].to_numpy().reshape(120, -1)
    gaps = replicas.mean(axis=0) - model._mean(X, None)
    assert abs(gaps.mean()) < Z * gaps.std() / len(gaps) ** 0.5
    rate = float(data.sample_stats["acceptance_rate"].mean())
    assert rate == 1 if "Linear" in name else 0.5 < rate < 1


def test_weights_count_rows():
    model, X, y = fitted("DirichletPoissonRegressor", random_effects="normal")
    weights = np.arange(len(X)) % 3
    rows = np.arange(len(X)).repeat(weights)
    weighted = model.profile_groups(X, y, sample_weight=weights)
    pd.testing.assert_frame_equal(weighted, model.profile_groups(X.iloc[rows], y[rows]))
    weighted = model.average_effects(X, sample_weight=weights)
    pd.testing.assert_frame_equal(weighted, model.average_effects(X.iloc[rows]))


@pytest.mark.filterwarnings("ignore:y is overdispersed", "ignore:y has far too many")
def test_bad_questions_are_answered_plainly():
    model, X, y = fitted("DirichletPoissonRegressor", random_effects="normal")
    with pytest.warns(UserWarning, match="1 group.s. not seen in fit: 'new'"):
        found = model.profile_groups(X.replace("s11", "new"), y)
    assert found.loc["new"].isna().all() and found.drop("new").notna().all(axis=None)
    with pytest.warns(UserWarning, match="not seen in fit"):
        assert list(model.profile_groups(X.assign(site=None), y)) == list(found)
    for name, value in {"margin": -1, "fdr": 5, "level": 90, "factor": "ward"}.items():
        with pytest.raises(ValueError, match=name):
            model.profile_groups(X, y, **{name: value})
    with pytest.raises(ValueError, match="Pass it as y"):
        model.residuals(X)
    plain = fitted("DirichletPoissonRegressor", random_effects=None)[0]
    for question in (plain.effect_draws, lambda: plain.profile_groups(X, y)):
        with pytest.raises(ValueError, match="random_effects was None"):
            question()
    assert plain.average_effects(X).loc["dose", "lower"] > 0


# test_more_families.py holds the others to SciPy's distributions.
PLAIN = [n for n, f in FAMILIES.items() if (f.is_gaussian or f.is_discrete) and not f.stored_fields]


@pytest.mark.parametrize("name", PLAIN)
def test_tails_and_variances_are_those_of_the_likelihood(name):
    family, eta = FAMILIES[name](5.0), np.array([[-2.0, 0.3, 1.5]])
    parameters, known = (
        np.array([[0.5, 1e-9, 0.2]]),
        np.full((1, 1), 1 + 6.0 * ("binomial " in name)),
    )
    if family.is_gaussian:
        law = stats.norm(eta, np.sqrt(family.outcome_variance(eta, parameters, known)))
        assert_allclose(family.log_density(eta + 9, eta, parameters, known), law.logpdf(eta + 9))
        assert_allclose(
            family.tails(eta + 9, eta, parameters, known), [law.cdf(eta + 9), law.sf(eta + 9)]
        )
        return
    count = 3 if "ordinal" in name else int(known.item()) + 1 if family.is_categorical else 120
    y, etas = np.arange(float(count))[:, None], eta.repeat(count, axis=0)
    mass = np.exp(family.log_density(y, etas, parameters, known))
    below, above = family.tails(y, etas, parameters, known)
    assert_allclose(below, mass.cumsum(axis=0) - mass, atol=1e-6)
    assert_allclose(above[:20][:-1], mass[::-1].cumsum(axis=0)[::-1][1:20], rtol=1e-5)
    variance = np.sum(mass * y**2, axis=0) - np.sum(mass * y, axis=0) ** 2
    assert_allclose(family.outcome_variance(eta, parameters, known)[0], variance, rtol=1e-5)


def test_residuals_of_fitted_and_of_new_rows_are_standard_normal_in_tiny_groups():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": np.arange(1000).repeat(2)})
    y, later = rng.normal(size=1000).repeat(2) + rng.normal(size=(2, 2000))
    model = skdirichlet.DirichletLinearRegressor(
        group_column="site", random_effects="normal", **RUN
    )
    # The other rule would give the first an sd of 0.7, and the second one of 1.3.
    for outcome in (y, later):
        assert abs(model.fit(X, y).residuals(X, outcome).std() - 1) < Z / np.sqrt(2 * 1000)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_residuals_expose_overdispersed_counts_and_clear_the_right_model():
    _, X, _ = problem("DirichletPoissonRegressor")
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(2 + 0.5 * X["dose"]) * rng.gamma(1, 1, len(X)))
    wrong, right = (
        stats.kstest(problem(name, **RUN)[0].fit(X, y).residuals(X, y), "norm").pvalue
        for name in ("DirichletPoissonRegressor", "DirichletNegativeBinomialRegressor")
    )
    assert wrong < 1e-4 < right


def test_arviz_gets_every_factor_and_thins_what_would_not_fit(monkeypatch):
    model, table = crossed("falls"), wards()
    whole = model.to_arviz(table)
    assert whole.posterior["group_effects"].dims == ("chain", "draw", "group", "term")
    assert_array_equal(
        np.vstack(whole.posterior["other_effects[year]"].to_numpy()), model.effect_draws("year")
    )
    assert arviz.plot_ppc(whole, num_pp_samples=3) is not None
    for limit in ("_CELLS", "_THINNED_CELLS"):
        monkeypatch.setattr(exported, limit, 1)
    with pytest.warns(UserWarning, match="50 of the 60"):
        part = model.to_arviz(table)
    for group, name in [
        ("log_likelihood", "y"),
        ("posterior", "coef"),
        ("posterior", "group_effects"),
    ]:
        assert_array_equal(part[group][name][:, -1], whole[group][name][:, -1])


def test_effects_kept_at_some_draws_leave_the_posterior_whole():
    model = fitted("DirichletLinearRegressor", random_effects="normal", n_draws=2001)[0]
    data = model.to_arviz()
    assert data.posterior.sizes["draw"] == 2001
    assert data.posterior_effects["group_effects"].shape == (2, 2000, 12)


def test_shortest_intervals_are_those_of_arviz():
    model = fitted("DirichletLinearRegressor", random_effects="normal")[0]
    found = model.summary(0.8, interval="hdi").loc["effect_variance", ["lower", "upper"]]
    assert_allclose(found, arviz.hdi(model.posterior_["effect_variance"].ravel(), 0.8))
    with pytest.raises(ValueError, match="interval"):
        model.summary(interval="shortest")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_fits_of_the_first_release_answer():
    stored = (Path(__file__).parents[1] / "stored" / "1.pickle.gz").read_bytes()
    for name, (model, _) in pickle.loads(gzip.decompress(stored)).items():
        if name.startswith("Dirichlet"):
            _, X, y = problem(name.split(",")[0])
            assert model.effect_draws().shape[1] == 12
            assert model.profile_groups(X, y)["rank"].sum() == pytest.approx(78)
            assert model.average_effects(X, population=True).loc["dose", "mean"] > 0
            assert abs(model.residuals(X, y).std() - 1) < Z / np.sqrt(2 * len(X))
            assert "posterior_predictive" in model.to_arviz(X, y)


def test_arviz_gets_no_empty_variable_and_no_slash(tmp_path):
    model, X, y = problem("DirichletLinearRegressor", other_groups="ward/unit")
    draws = model.fit(X[["site"]].assign(**{"ward/unit": np.arange(180) % 4}), y).to_arviz()
    assert "coef" not in draws.posterior
    assert not [name for name in draws.posterior.variables if "/" in name]
