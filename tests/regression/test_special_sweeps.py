"""The sweeps for weakly and for strongly informative groups, forced on small tables."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from skdirichlet import DirichletLogitClassifier
from skdirichlet.regression._evidence import averaged_chib
from skdirichlet.regression._evidence import stick_breaking as stick_breaking
from skdirichlet.regression._inference import routes
from skdirichlet.regression._inference.mcmc import heavy
from skdirichlet.regression._inference.mcmc import special as sweeps
from skdirichlet.regression._inference.mcmc.weak_groups import step
from skdirichlet.regression._likelihood import grid as lattice
from skdirichlet.regression._likelihood import low_rank as low_rank
from skdirichlet.regression._model.families import FAMILIES
from skdirichlet.regression._model.rows import Rows
from tests.helpers import Z, mc_error, slow
from tests.regression import test_exact
from tests.regression.simulation import Design

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture
def tunings(monkeypatch):
    """Each chain's tuning, as the warm-up leaves it."""
    seen, call = {}, sweeps.Either.__call__

    def spy(self, model, state, rng):
        seen[id(state.tuning)] = state.tuning
        call(self, model, state, rng)

    monkeypatch.setattr(sweeps.Either, "__call__", spy)
    return seen.values()


@pytest.fixture
def all_weak(monkeypatch):
    monkeypatch.setattr(routes, "_special", lambda model: "weak")
    monkeypatch.setattr(sweeps, "_LEAST_ACCEPTANCE", 0.0)
    monkeypatch.setattr(routes, "_FEWEST_FOR_STICKS", 0)
    monkeypatch.setattr(
        stick_breaking, "_FEWEST_RUNS", 3000
    )  # a few groups fit the low-rank approximation badly
    monkeypatch.setattr(averaged_chib, "MAX_EVIDENCE_SE", np.inf)


@pytest.mark.parametrize(
    "name", ["smooth/logit", *map(slow, ["core/probit", "outcomes/ordinal, probit, smooth"])]
)
def test_moves_of_all_of_g_give_the_exact_answer(name, all_weak, tunings, monkeypatch):
    monkeypatch.setattr(heavy, "_HEAVY", 1.0)  # or so few groups would seldom have a heavy cluster
    record = test_exact.check_case(name, n_chains=2).inference_
    assert "summed out" in record["sampler"] and record["marginal_likelihood"].endswith("and G")
    assert min(tuning.n_accepted for tuning in tunings) > 100


@pytest.mark.parametrize("name", ["smooth/poisson", "sd/half normal"])
def test_the_sweep_for_strong_groups_gives_the_exact_answer(name, monkeypatch):
    monkeypatch.setattr(routes, "_special", lambda model: "strong")
    monkeypatch.setattr(routes, "_suits_independence", lambda model: False)
    monkeypatch.setattr(sweeps, "_INFORMATIVE", 0.0)
    monkeypatch.setattr(sweeps, "_LEAST_ACCEPTANCE", 0.0)
    record = test_exact.check_case(name, n_chains=2, n_draws=3000).inference_
    assert record["sampler"] == "Metropolis-Hastings from an approximate posterior"


def test_the_moves_for_many_groups_give_the_exact_answer(monkeypatch):
    monkeypatch.setattr(routes, "_FEWEST_FOR_BIRTHS", 0)
    monkeypatch.setattr(routes, "_FEWEST_FOR_REPEATS", 0)
    monkeypatch.setattr(heavy, "_HEAVY", 1.0)
    test_exact.check_case("smooth/probit", n_chains=2)


def test_the_general_sweep_for_normal_effects_gives_the_exact_answer(monkeypatch):
    monkeypatch.setattr(routes, "_suits_independence", lambda model: False)
    assert (
        "Hamiltonian" in test_exact.check_case("sd/half normal", n_chains=2).inference_["sampler"]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [Design("logit", "mixture", sizes=(1, 2) * 6), Design("probit", sizes=(1, 2) * 6)],
    ids=str,
)
def test_moves_of_all_of_g_match_brute_force(design, all_weak, tunings, monkeypatch):
    monkeypatch.setattr(heavy, "_HEAVY", 1.5)
    test_exact.test_a_fit_matches_brute_force_sampling_from_the_prior(design)
    assert min(tuning.n_accepted / tuning.n_proposed for tuning in tunings) > 0.2


def check_the_prior_returns():
    """An exposure of almost nothing makes the likelihood flat."""
    design = Design("poisson", "mixture", discount=0.2, sizes=(1,) * 60, shift=-40.0)
    model = design.estimator(n_chains=1, n_draws=3000, compute_marginal_likelihood=False)
    with pytest.warns(UserWarning, match="Every count in y is 0"):
        posterior = model.set_params(random_state=0).fit(design.table(), np.zeros(60)).posterior_
    prior = design.draw_prior(20_000, np.random.default_rng(0))
    for name, values in [
        ("n_clusters", prior["labels"].max(axis=1) + 1),
        ("smoothness", prior["smoothness"]),
        ("effect_variance", prior["covariance"].ravel()),
    ]:
        draws, values = np.log(posterior[name]), np.log(values)
        error = np.hypot(mc_error(draws), values.std() / np.sqrt(len(values)))
        assert draws.mean() == pytest.approx(values.mean(), abs=Z * error), name


def test_with_no_data_moves_of_all_of_g_give_the_prior(all_weak):
    check_the_prior_returns()


@pytest.mark.slow
def test_with_no_data_births_and_deaths_give_the_prior(monkeypatch):
    monkeypatch.setattr(routes, "_FEWEST_FOR_BIRTHS", 0)
    check_the_prior_returns()


@pytest.mark.slow
def test_a_wrong_weight_for_new_atoms_is_caught(all_weak, monkeypatch):
    held = step._held

    def inflated(*arguments):
        return (found := held(*arguments))._replace(new_cluster=1.5 * found.new_cluster)

    monkeypatch.setattr(step, "_held", inflated)
    with pytest.raises(AssertionError, match="n_clusters"):
        check_the_prior_returns()


def test_groups_with_the_same_rows_in_any_order_are_one_pattern():
    x, y = np.array([[1.0, 2, 2, 1, 1, 2, 1]]), np.array([0.0, 1, 1, 0, 1, 0, 0])
    rows = Rows(y, np.ones(7), np.zeros(7), x, np.ones((1, 7)), np.array([0, 2, 4, 6, 7]))
    patterns = lattice.find_patterns(rows)
    assert patterns.counts[patterns.of_group].tolist() == [2, 2, 1, 1]


@pytest.mark.parametrize("sd", [0.0, 0.1, 2.0])
def test_the_lattice_gives_each_marginal_likelihood(sd):
    y, fixed, starts = np.array([0.0, 1, 1, 1, 0]), np.array([-1, 0.5, 0, 2, -1.5]), [0, 2, 4, 5]
    rows = Rows(y, np.ones(5), fixed, np.empty((0, 5)), np.ones((1, 5)), np.array(starts))
    law = lattice.Mixing(np.array([0.7, 0.3]), np.array([-2.1, 1.3]), sd)
    patterns, likelihood = lattice.find_patterns(rows), FAMILIES["logit"]().likelihood(np.empty(0))
    table = lattice.tabulate_bumps(
        rows, likelihood, fixed, patterns, lattice.span_of(law, 0.25), 0.25
    )
    found = lattice.log_marginals(table, lattice.node_masses(table, law))[patterns.of_group]
    nodes, weights = special.roots_hermitenorm(80)
    effects = law.centres[:, None] + sd * nodes
    by_row = stats.bernoulli.pmf(y, special.expit(fixed + effects[..., None]))
    exact = law.weights @ (weights / weights.sum() @ np.multiply.reduceat(by_row, starts[:-1], -1))
    np.testing.assert_allclose(found, np.log(exact), atol=2e-4)


def binary_table(n_groups, n_rows):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"g": np.arange(n_groups).repeat(n_rows)})
    X["x"] = rng.integers(3, size=len(X))
    effects = rng.choice([-1.5, 1], n_groups) + 0.5 * rng.normal(size=n_groups)
    return X, rng.random(len(X)) < special.expit(0.5 * X["x"] + effects[X["g"]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "effects"),
    [
        ((1000, 3), "mixture"),
        ((1000, 3), "dirichlet"),
        ((300, 200), "mixture"),
        ((300, 200), "normal"),
    ],
)
def test_a_table_that_earns_one_gets_the_usual_sweeps_answer(shape, effects, tunings, monkeypatch):
    model = DirichletLogitClassifier(group_column="g", random_effects=effects, random_state=0)
    monkeypatch.setattr(routes, "_suits_independence", lambda model: False)

    def fit():
        model.fit(*binary_table(*shape))
        return dict(model.posterior_), model.marginal_likelihood_, model.marginal_likelihood_se_

    draws, evidence, error = fit()
    assert tunings
    assert all(tuning.is_special for tuning in tunings)
    monkeypatch.setattr(routes, "_special", lambda model: "")
    usual, usual_evidence, usual_error = fit()
    assert np.hypot(error, usual_error) < 0.6
    assert evidence == pytest.approx(usual_evidence, abs=Z * np.hypot(error, usual_error))
    for key in draws:
        ours, theirs = (np.log(np.abs(each[key]) + 1).reshape(4, -1) for each in (draws, usual))
        allowed = Z * np.hypot(mc_error(ours), mc_error(theirs))
        assert ours.mean() == pytest.approx(theirs.mean(), abs=allowed), key
