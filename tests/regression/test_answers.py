"""Marginal means, contrasts, joint tests and variance components, held to hand calculations."""

import functools
import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import skdirichlet
from tests.estimators import QUIET, REGRESSIONS, problem
from tests.regression.test_questions import FAMILY, crossed, eta_by_hand, wards

pytestmark = pytest.mark.filterwarnings(*QUIET)
FAST = {"random_effects": "normal", "inference": "variational", "random_state": 0}
TABLE = wards()


@functools.cache
def fast(formula, kind="LinearRegressor", **params):
    return getattr(skdirichlet, f"Dirichlet{kind}")(formula=formula, **FAST | params).fit(TABLE)


def assert_describes(row, draws, **tolerance):
    expected = [draws.mean(), draws.std(), *np.quantile(draws, [0.05, 0.95])]
    assert_allclose(row[["mean", "sd", "lower", "upper"]], expected, **{"rtol": 1e-4} | tolerance)


@pytest.mark.parametrize(
    ("outcome", "effects"), [("died", "mixture"), ("falls", "normal"), ("stay", "dirichlet")]
)
def test_means_and_contrasts_follow_a_column_through_every_term(outcome, effects):
    model, inverse_link = crossed(outcome, effects), FAMILY[outcome][1]
    at = {"age": [1.5, 3], "night": [True, False]}
    for own, name in ((True, "fitted"), (False, "typical")):
        by_hand = {
            (age, kind): np.mean(
                [
                    inverse_link(eta_by_hand(model, rows, own, own)).mean(axis=1)
                    for rows in (TABLE.assign(age=age, kind=kind, night=n) for n in at["night"])
                ],
                axis=0,
            )
            for age in at["age"]
            for kind in "abc"
        }
        means = model.marginal_means(TABLE, ["age", "kind"], at, effects=name)
        assert list(means.index) == list(by_hand)
        for cell, draws in by_hand.items():
            assert_describes(means.loc[cell], draws)
        ratios = model.contrasts(TABLE, "kind", "age", at, "all", "ratio", effects=name)
        assert list(ratios.loc[3].index) == ["b / a", "c / a", "c / b"]
        assert_describes(ratios.loc[3, "c / b"], draws := by_hand[3, "c"] / by_hand[3, "b"])
        assert ratios.loc[(3, "c / b"), "above"] == np.mean(draws > 1)


def test_the_population_mean_integrates_the_effects_within_each_draw():
    model = fast("died ~ kind + age + (1 | ward) + (1 | year)", "LogitClassifier")
    draws = {name: np.concatenate(each) for name, each in model.posterior_.items()}
    sd = np.sqrt(draws["effect_variance"] + draws["other_variance"][:, 0])
    nodes, weights = special.roots_hermitenorm(30)
    eta = draws["intercept"] + draws["coef"][:, 0] + 2 * draws["coef"][:, 2]
    chances = special.expit(eta[:, None] + sd[:, None] * nodes) @ weights / weights.sum()
    found = model.marginal_means(TABLE.drop(columns=["ward", "year"]), "kind", {"age": 2})
    assert_describes(found.loc["b"], chances, atol=0.002)
    odds = model.contrasts(TABLE, "kind", kind="odds_ratio", at={"age": 2}, effects="typical")
    assert_describes(odds.loc["b / a"], np.exp(draws["coef"][:, 0]))


def test_a_population_rate_is_the_prediction_for_new_groups_and_carries_their_sampling_error():
    model = fast("falls ~ night + offset(log(age)) + (1 | ward)", "PoissonRegressor")
    rates = model.marginal_means(TABLE, "night", {"age": 1})
    new = pd.DataFrame({"night": [False, True], "age": 1.0, "ward": None})
    assert_allclose(rates["mean"], model.predict(new), rtol=0.02)
    typical = model.marginal_means(TABLE, "night", {"age": 1}, effects="typical")
    assert_allclose(rates["sd"] / rates["mean"], typical["sd"] / typical["mean"], rtol=0.35)


def test_the_equal_grid_balances_categories_and_holds_numbers_at_their_means():
    model = crossed("stay", "dirichlet")
    grid = pd.DataFrame({"night": [False, True], "kind": "b", "ward": 0, "year": 0})
    draws = eta_by_hand(model, grid.assign(age=TABLE["age"].mean()), False, False).mean(axis=1)
    assert_describes(model.marginal_means(TABLE, "kind", weights="equal").loc["b"], draws)


def test_a_joint_test_is_the_wald_test_of_a_terms_contrasts():
    model = fast("stay ~ age * kind + (1 | ward)")
    coef = dict(zip(model.coef_names_, np.concatenate(model.posterior_["coef"]).T, strict=True))
    slopes = np.array([coef["age:kind[b]"], coef["age:kind[c]"]])
    contrasts = {
        "age": [coef["age"] + slopes.sum(axis=0) / 3],
        "kind": [coef["kind[b]"], coef["kind[c]"]] + TABLE["age"].mean() * slopes,
        "age:kind": slopes,
    }
    tests = model.joint_tests(TABLE)
    assert list(tests.index) == list(contrasts)
    for term, draws in contrasts.items():
        mean, df = np.mean(draws, axis=1), len(draws)
        chi2 = mean @ np.linalg.solve(np.cov(draws).reshape(df, df), mean)
        assert_allclose(tests.loc[term], [df, chi2, stats.chi2.sf(chi2, df)], rtol=0.002, atol=1e-6)


def answers(model, table, **weights):
    return [
        model.marginal_means(table, ["kind", "night"], **weights),
        model.contrasts(table, "kind", weights="equal", **weights),
        model.r2(table, **weights),
    ]


@pytest.mark.parametrize(
    "right",
    ["C(kind, contr.treatment('c')) * age + night", "C(kind, contr.sum) * I(age + 2000) + night"],
)
def test_no_answer_changes_with_a_coding_or_an_origin(right):
    one, other = (fast(f"stay ~ {each} + (1 | ward)") for each in ("kind * age + night", right))
    for ours, theirs in zip(answers(one, TABLE), answers(other, TABLE), strict=True):
        assert ours.index.equals(theirs.index)
        assert (np.abs(ours["mean"] - theirs["mean"]) < 0.15 * ours["sd"]).all()
    ours, theirs = (model.joint_tests(TABLE) for model in (one, other))
    assert ours["df"].equals(theirs["df"])
    assert_allclose(ours["chi2"] ** 0.5, theirs["chi2"] ** 0.5, rtol=0.06, atol=0.1)


def test_weights_give_the_answers_of_repeated_rows():
    model, counts = crossed("died", "mixture"), np.arange(len(TABLE)) % 4
    short, long = answers(model, TABLE, sample_weight=counts), TABLE.iloc[::-1]
    for ours, theirs in zip(
        short, answers(model, long.loc[long.index.repeat(counts[::-1])]), strict=True
    ):
        assert_frame_equal(ours, theirs, rtol=1e-9)


def test_variance_components_and_r2_are_those_of_the_draws():
    model = fast("stay ~ age + (1 + age | ward) + (1 | year)")
    draws = {name: np.concatenate(each) for name, each in model.posterior_.items()}
    ward, year, noise = (
        draws["effect_variance"],
        draws["other_variance"][:, 0],
        draws["noise_variance"],
    )
    z = np.column_stack([np.ones(len(TABLE)), TABLE["age"]])
    random = np.einsum("sab,ab->s", ward, z.T @ z / len(z)) + year
    found = model.variance_components()
    assert list(found.index) == [
        ("ward", "intercept"),
        ("ward", "age"),
        ("ward", "cor(intercept, age)"),
        ("year", "intercept"),
        ("residual", "sd"),
    ]
    sds = np.sqrt([ward[:, 0, 0], ward[:, 1, 1], year, noise])
    for row, each in enumerate([*sds[:2], ward[:, 0, 1] / sds[0] / sds[1], *sds[2:]]):
        assert_describes(found.iloc[row], each)
    assert found["share"].sum() == pytest.approx(1)
    assert found["share"].iloc[-1] == pytest.approx(np.mean(noise / (noise + random)))
    fixed = draws["coef"][:, 0] ** 2 * TABLE["age"].var(ddof=0)
    assert_describes(model.r2(TABLE).loc["marginal"], fixed / (fixed + random + noise))


@pytest.mark.parametrize(
    ("formula", "kind", "params", "variance"),
    [
        ("died", "LogitClassifier", {}, np.pi**2 / 3),
        ("died", "LogitClassifier", {"link": "cloglog"}, np.pi**2 / 6),
        ("died", "ProbitRegressor", {"link": "student"}, 10 / 8),
        ("pmin(falls, 3)", "OrdinalClassifier", {"link": "probit"}, 1),
        ("falls", "PoissonRegressor", {}, np.log1p(1 / TABLE["falls"].mean())),
        (
            "falls",
            "NegativeBinomialRegressor",
            {"dispersion_prior": 0.5},
            np.log1p(1 / TABLE["falls"].mean() + 0.5),
        ),
    ],
)
def test_each_family_has_its_residual_variance(formula, kind, params, variance):
    found = fast(f"{formula} ~ age + (1 | ward)", kind, **params).variance_components()
    assert found.loc[("residual", "sd"), "mean"] ** 2 == pytest.approx(variance, rel=1e-3)


def test_the_sd_of_dirichlet_effects_is_that_of_the_groups_and_not_of_the_base_measure():
    model, X, y = problem("DirichletLinearRegressor", compute_marginal_likelihood=False)
    model.set_params(effect_prior=skdirichlet.priors.InverseGamma(50, 800), concentration=0.05)
    assert np.sqrt(model.fit(X, y).posterior_["effect_variance"].mean()) > 3
    assert model.variance_components()["mean"].iloc[0] == pytest.approx(1, abs=0.25)


def test_the_share_of_a_meta_analysis_is_i_squared():
    X, y = pd.DataFrame({"se": [0.1, 0.2, 0.2, 0.3, 0.5]}), [0.9, 0.1, 0.5, -0.2, 0.4]
    model = skdirichlet.DirichletLinearRegressor(noise_sd_column="se", **FAST).fit(X, y)
    w, between = X["se"] ** -2, model.posterior_["effect_variance"]
    within = 4 * w.sum() / (w.sum() ** 2 - np.sum(w**2))
    assert model.variance_components()["share"].iloc[0] == pytest.approx(
        np.mean(between / (between + within))
    )


def test_exponentiated_coefficients_are_ratios_and_other_rows_stay():
    model = crossed("falls")
    plain, ratios = model.summary(), model.summary(exponentiate=True)
    assert_describes(ratios.loc["age"], np.exp(model.posterior_["coef"][..., 0]), rtol=1e-3)
    assert_frame_equal(ratios.iloc[-4:], plain.iloc[-4:])
    fast("log(stay) ~ age + (1 | ward)").summary(exponentiate=True)
    with pytest.warns(UserWarning, match="no odds, rate or hazard ratio"):
        crossed("stay", "dirichlet").summary(exponentiate=True)


@pytest.mark.parametrize("name", REGRESSIONS)
@pytest.mark.parametrize("effects", ["mixture", None])
@pytest.mark.filterwarnings("ignore:y (is overd|has far too)")
def test_every_regression_gives_every_answer_with_no_formula(name, effects):
    model, X, y = problem(name, **FAST | {"random_effects": effects})
    model.fit(X, y)
    change = model.contrasts(X, "dose", at={"dose": [-0.1, 0.1]}, effects="fitted")
    assert change["above"].iloc[0] > 0.99
    assert model.joint_tests(X).loc["dose", "p"] < 0.01
    marginal, conditional = model.r2(X)["mean"]
    assert 0.05 < marginal <= conditional < 1
    for report in (str(model), model._repr_html_(), model._repr_mimebundle_()["text/html"]):
        assert "Rows: 180" in report and "dose" in report and "Variance components" in report
    assert "\n" not in repr(skdirichlet.DirichletLogitClassifier()) + str(type(model)())


def test_the_mean_of_numbered_classes_is_in_their_numbers():
    model, X, y = problem("DirichletOrdinalClassifier", **FAST)
    stars = np.array([1, 2, 10])
    model.fit(X, stars[y])
    expected = model.predict_proba(X.assign(dose=1.0)) @ stars
    found = model.marginal_means(X, at={"dose": 1.0}, effects="fitted")["mean"].iloc[0]
    assert found == pytest.approx(expected.mean(), rel=0.02)
    profile = model.profile_groups(X, stars[y])
    assert_allclose(profile["observed"], pd.Series(stars[y]).groupby(X["site"]).mean())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"of": "knd"}, "Did you mean 'kind'"),
        ({"of": "falls"}, "not a feature of the model.*'kind'"),
        ({"of": "ward"}, "use group_summary"),
        ({"of": "age"}, r"at=\{'age': \[low, high\]\}"),
        ({"of": "kind", "by": "kind"}, "a second time"),
        ({"of": "kind", "at": {"kind": ["a", "z"]}}, "'z', which is not a level.*'a', 'b', 'c'"),
        ({"of": "kind", "at": {"kind": "a"}}, "needs two values"),
        ({"of": "kind", "at": {"age": np.nan}}, "NaN"),
        ({"of": "kind", "at": {"age": np.linspace(1, 4, 700)}}, "2,100 comb.*limit of 2,000"),
        ({"of": "kind", "kind": "ratio"}, "can be 0 or negative.*kind='difference'"),
        ({"of": "kind", "kind": "odds_ratio"}, "needs means that are chances"),
        ({"of": "kind", "weights": "equal", "effects": "fitted"}, "effects='typical'"),
    ],
)
def test_a_bad_question_is_answered_with_the_remedy(options, message):
    with pytest.raises(ValueError, match=message):
        fast("I(stay - 50) ~ age * kind + (1 | ward)").contrasts(TABLE, **options)


def test_a_value_far_outside_the_training_data_is_remarked():
    model = fast("stay ~ age * kind + (1 | ward)")
    model.marginal_means(TABLE.head(1), "kind", {"age": 4.5})
    with pytest.warns(UserWarning, match="has 40, far outside the data"):
        model.marginal_means(TABLE, "kind", {"age": 40})


@pytest.mark.filterwarnings("ignore:.*(collinear|prior|constant)")
def test_an_empty_cell_is_refused_and_what_avoids_it_is_answered():
    table = TABLE[~(TABLE["night"] & (TABLE["kind"] == "b"))]
    model = skdirichlet.DirichletLinearRegressor(formula="stay ~ kind * night + (1|ward)", **FAST)
    with pytest.raises(ValueError, match="kind='b'.*empty in fit.*at="):
        model.fit(table).marginal_means(table, "kind")
    assert len(model.marginal_means(table, "kind", {"night": False})) == 3
    with pytest.warns(UserWarning, match="empty cells.*only in part"):
        assert model.joint_tests(table)["df"].to_dict() == {"kind": 1, "night": 0, "kind:night": 1}


def test_a_step_in_a_number_is_remarked_and_a_kink_is_not():
    fast("stay ~ I((age > 2) * (age - 2)) + (1 | ward)").average_effects(TABLE)
    for term in ("ifelse(age > 3, age, 0)", "floor(age)"):
        with pytest.warns(UserWarning, match="cuts 'age' into steps"):
            fast(f"stay ~ {term} + (1 | ward)").average_effects(TABLE)


def test_slopes_of_any_factor_are_followed_and_named():
    model = fast("stay ~ night + (1 | ward) + (1 + age || year)")
    slopes = model.effect_draws("year", "age")
    assert_describes(model.average_effects(TABLE).loc["age"], slopes[:, TABLE["year"]].mean(axis=1))
    profile = model.profile_groups(TABLE, factor="year", term="age")
    assert profile.attrs == {"factor": "year", "term": "age"}
    assert_allclose(profile["above"], np.mean(slopes > 0, axis=0))
    draws = model.to_arviz().posterior
    assert list(draws["term[year]"]) == ["intercept", "age"]
    assert draws["group_effects"].attrs["factor"] == "ward"


@pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.InconsistentVersionWarning", "ignore:pareto"
)
@pytest.mark.parametrize("version", [1, 2])
def test_fits_of_earlier_releases_give_every_answer(version):
    stored = (Path(__file__).parents[1] / "stored" / f"{version}.pickle.gz").read_bytes()
    for name, (model, _) in pickle.loads(gzip.decompress(stored)).items():
        if name.startswith("Dirichlet"):
            _, X, y = problem(name.split(",")[0])
            assert model.contrasts(X, "dose", at={"dose": [0, 1]})["above"].iloc[0] > 0.9
            assert model.joint_tests(X).loc["dose", "p"] < 0.1
            assert model.variance_components()["share"].sum() == pytest.approx(1)
            assert 0 < model.r2(X).loc["marginal", "mean"] < 1
            assert "12 of site" in str(model)
            assert model.score_groups(X, y)["pareto_k"].notna().all()
            assert len(model.update_groups(X.assign(site="new"), y).group_summary()) > 12


def test_a_column_acts_through_the_extra_zeros_too():
    table = TABLE.assign(falls=TABLE["falls"] * (np.arange(300) % 10 > 2 * TABLE["age"]))
    formula, params = "falls ~ age + night + (1 | ward)", FAST | {"zero_inflation": ["age"]}
    model = skdirichlet.DirichletPoissonRegressor(formula=formula, **params).fit(table)
    draws = {name: np.concatenate(each) for name, each in model.posterior_.items()}

    def by_hand(age):
        eta = draws["intercept"][:, None] + draws["coef"] @ [age, table["night"]]
        kept = special.expit(-draws["zero_coef"] @ [np.ones(300), age])
        return np.mean(kept * np.exp(eta + model.effect_draws()[:, table["ward"]]), axis=1)

    found = model.marginal_means(table, "age", {"age": [3]}, effects="fitted")
    assert_describes(found.iloc[0], by_hand(np.full(300, 3)), rtol=0.02)
    slope = (by_hand(table["age"] + 1e-4) - by_hand(table["age"] - 1e-4)) / 2e-4
    assert_describes(model.average_effects(table).loc["age"], slope, atol=0.003)


def test_survival_has_hazard_ratios_and_exports_its_events():
    model = fast("Surv(stay, died) ~ night + (1 | ward)", "SurvivalRegressor")
    ratio = model.contrasts(TABLE, "night", kind="ratio").loc["True / False"]
    assert_describes(ratio, np.exp(model.posterior_["coef"]))
    assert ratio["mean"] == pytest.approx(model.summary(exponentiate=True).loc["night", "mean"])
    assert model.variance_components()["mean"].iloc[-1] == pytest.approx(np.pi / 6**0.5)
    observed = model.to_arviz(TABLE).observed_data
    assert_allclose([observed["y"], observed["event"]], [TABLE["stay"], TABLE["died"]])
