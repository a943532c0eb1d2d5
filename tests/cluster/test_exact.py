"""Every sampler against exact enumeration, within their Monte Carlo error."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest

from skdirichlet.cluster import NestedDPClusterer
from skdirichlet.cluster._evidence import chib, ordinates, reference
from skdirichlet.cluster._posterior.densities import _by_draw
from skdirichlet.priors import Normal, NormalInverseWishart
from tests.cluster.enumeration import enumerate_posterior
from tests.helpers import CASES, Z, assert_mean, estimator_for, mc_error

STORED = [name for name in CASES if CASES[name]["estimator"] == "NestedDPClusterer"]
GRID = [(n, s) for n in STORED for s in ("auto", "blocked") if s == "auto" or "nested" in n]
FIXED = "core/nested, fixed concentrations"
RUN = {"n_draws": 900, "n_warmup": 50, "random_state": 0}
MOST_ERROR = 0.25  # that is allowed in the log evidence
ROUNDING = 5e-5  # the stored answers have four decimals
INTEGRATION = 0.005  # the error of the answers that are enumerated here


@pytest.fixture(autouse=True)
def precise_evidence(monkeypatch):
    """One long attempt, which leaves most groups to the reduced runs."""
    monkeypatch.setattr(chib, "GOAL", 1.0)
    monkeypatch.setattr(chib, "_SWEEPS_A_STAGE", 10)
    monkeypatch.setattr(reference, "LEAST_SHARE", 0.6)


def assert_evidence(model, expected, reference_error, most=MOST_ERROR):
    tolerance = Z * model.marginal_likelihood_se_ + reference_error
    assert tolerance <= most, "the standard error is too large for this to be a test"
    assert model.marginal_likelihood_ == pytest.approx(expected, abs=tolerance)


def assert_together(model, one, other, expected, reference_error):
    partitions = model._partitions.reshape(model.n_chains, -1, len(model.groups_))
    together = partitions[:, :, one] == partitions[:, :, other]
    assert model.co_clustering().iloc[one, other] == pytest.approx(together.mean())
    assert_mean(together, expected, reference_error)


def assert_densities(model, X, expected):
    table, outcomes, covariates = model._read(X, None)
    draws = np.exp(list(_by_draw(model._predictive, outcomes, covariates, model._codes(table))))
    for found, wanted, row in zip(model.score_samples(X), expected, draws.T, strict=True):
        error = mc_error(row.reshape(model.n_chains, -1)) / row.mean()
        assert found == pytest.approx(wanted, abs=Z * error + ROUNDING)


def assert_case(name, **params):
    case = CASES[name]
    model, expect = estimator_for(case, **params).fit(pd.DataFrame(case["X"])), case["expect"]
    assert_evidence(model, expect["marginal_likelihood"], ROUNDING)
    assert_densities(model, pd.DataFrame(case["X_new"]), expect["score_samples"])
    for count, chance in enumerate(expect.get("n_clusters_pmf", []), start=1):
        assert_mean(model.posterior_["n_clusters"] == count, chance, ROUNDING)
    for one, other in itertools.combinations(range(len(expect.get("co_clustering", []))), 2):
        assert_together(model, one, other, expect["co_clustering"][one][other], ROUNDING)
    if "coef_mean" in expect:
        draws, (mean,), (sd,) = model.posterior_["coef"], expect["coef_mean"], expect["coef_sd"]
        assert_mean(draws[:, :, 0], mean, ROUNDING)
        assert_mean((draws[:, :, 0] - mean) ** 2, sd**2, ROUNDING)
    return model.marginal_likelihood_ - expect["marginal_likelihood"]


@pytest.mark.parametrize(
    ("name", "sampler"),
    [("nested/covariate", "auto"), ("shared/four sites", "auto"), (FIXED, "blocked")],
)
def test_stored_cases(name, sampler, eager_jumps):
    assert_case(name, sampler=sampler, **RUN | {"n_draws": 1400})


@pytest.mark.slow
@pytest.mark.parametrize(("name", "sampler"), GRID)
def test_every_stored_case_with_the_usual_moves(name, sampler):
    error = assert_case(name, sampler=sampler, n_draws=1000, random_state=0)
    print(f"\n{name}, {sampler}: the evidence is off by {error:+.3f}")
    assert abs(error) < 0.1


# Two outcomes, one of them coarsely rounded, and two covariates.
TABLE = pd.DataFrame(
    {
        "a": [0.0, 1.5, 0.0, 3.0, 4.5, 3.0, 1.5],
        "b": [0.3, 0.9, -0.6, 2.2, 2.9, 1.4, 1.9],
        "u": [0.1, 1.2, -0.7, 0.4, 1.5, -0.3, 0.6],
        "v": [1.0, 0.0, 0.0, 1.0, 0.0, 1.0, 0.0],
        "site": [0, 0, 1, 2, 2, 3, 3],
    }
)
PARAMS = {
    "covariates": ["u", "v"],
    "group_concentration": 1.5,
    "observation_concentration": 0.7,
    "base_prior": NormalInverseWishart([1, 0.5], 0.3, 5, [[2, 0.6], [0.6, 1.5]]),
    "coef_prior": Normal([0.5, 0, 0, -0.2], [0.6, 0.4, 0.5, 0.3]),
    "resolution": [1.5, 0],
}


@cache
def exact_answers(grouped, shared):
    arrays = TABLE[["a", "b"]].to_numpy(), TABLE[["u", "v"]].to_numpy()
    return enumerate_posterior(*arrays, TABLE["site"] * grouped, PARAMS, shared)


@pytest.mark.parametrize(
    ("grouped", "sampler", "shared"),
    [
        pytest.param(True, "auto", None, marks=pytest.mark.slow),
        pytest.param(True, "auto", 1.2, marks=pytest.mark.slow),
        (False, "auto", None),
        pytest.param(True, "blocked", None, marks=pytest.mark.slow),
        pytest.param(False, "blocked", None, marks=pytest.mark.slow),
    ],
)
def test_rounded_outcomes_with_covariates(grouped, sampler, shared, eager_jumps):
    evidence, coef, chances = exact_answers(grouped, shared)
    model = NestedDPClusterer(sampler=sampler, shared_concentration=shared, **PARAMS, **RUN)
    model.fit(TABLE.drop(columns="site"), groups=TABLE["site"] if grouped else None)
    assert_evidence(model, evidence, INTEGRATION)
    for outcome, covariate in np.ndindex(2, 2):
        draws = model.posterior_["coef"][:, :, outcome, covariate]
        assert_mean(draws, coef[outcome, covariate], INTEGRATION)
    for pair in itertools.combinations(range(4 * grouped), 2):
        joined = [p for blocks, p in chances.items() if any(set(pair) <= set(b) for b in blocks)]
        assert_together(model, *pair, sum(joined), INTEGRATION)


@pytest.mark.slow
def test_the_evidence_is_right_when_each_group_is_a_block(monkeypatch):
    monkeypatch.setattr(reference, "LEAST_SHARE", 0.99)
    monkeypatch.setattr(reference, "_BLOCK_SURPRISE", 0.01)
    case = CASES["shared/fixed concentrations"]
    model = estimator_for(case, **RUN | {"n_draws": 1000}).fit(pd.DataFrame(case["X"]))
    assert_evidence(model, case["expect"]["marginal_likelihood"], ROUNDING)


def test_an_evidence_that_is_off_by_little_is_caught(monkeypatch):
    """The bridges are given chances that are 0.4 too low, in the log."""
    chances = ordinates._log_block_chances
    monkeypatch.setattr(ordinates, "_log_block_chances", lambda *a: np.add(chances(*a), -0.4))
    case = CASES[FIXED]
    model = estimator_for(case, **RUN).fit(pd.DataFrame(case["X"]))
    with pytest.raises(AssertionError, match="Obtained"):
        assert_evidence(model, case["expect"]["marginal_likelihood"], ROUNDING)


@pytest.mark.parametrize("shared", [None, 1.2])
def test_a_new_group_is_judged_as_if_it_had_been_in_the_fit(shared):
    old = TABLE["site"] < 3
    found, expected = [], []
    for seed in range(5):
        run = RUN | {
            "n_draws": 600,
            "n_chains": 1,
            "random_state": seed,
            "compute_marginal_likelihood": False,
        }
        run["shared_concentration"] = shared
        model = NestedDPClusterer(group_column="site", **PARAMS, **run).fit(TABLE[old])
        found.append(model.predict_groups(TABLE[~old]).loc[3])
        expected.append(model.group_labels_)
    assert np.ptp(expected, axis=0).max() == 0, "the summary partition depends on the seed"

    exact = pd.Series(0.0, index=found[0].index)
    for blocks, chance in exact_answers(True, shared)[2].items():
        mates = [site for block in blocks if 3 in block for site in block if site != 3]
        for column in model.group_labels_[mates] if mates else ["new"]:
            exact[column] += chance / max(len(mates), 1)
    found = pd.DataFrame(found)
    # The particles' seed is fixed, so their error, about 1 / sqrt(1000), is not in this spread.
    tolerance = Z * np.hypot(found.sem(), exact * (1 - exact) / np.sqrt(1000))
    assert ((found.mean() - exact).abs() < tolerance).all()
