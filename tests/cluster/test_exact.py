"""Both samplers against exact enumeration, within their Monte Carlo error."""

import itertools

import numpy as np
import pandas as pd
import pytest

from skdirichlet.cluster import NestedDPClusterer
from skdirichlet.cluster._posterior.densities import _by_draw
from skdirichlet.priors import Normal, NormalInverseWishart
from tests.cluster.enumeration import enumerate_posterior
from tests.helpers import CASES, Z, assert_mean, estimator_for, mc_error

NESTED = [name for name in CASES if "nested" in name]
RUN = {"n_draws": 500, "n_warmup": 50, "random_state": 0}
ROUNDING = 5e-5  # the stored answers have four decimals
INTEGRATION = 0.005  # the error of the answers that are enumerated here


def assert_evidence(model, expected, reference_error):
    assert model.marginal_likelihood_se_ < 0.15
    tolerance = Z * model.marginal_likelihood_se_ + reference_error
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


@pytest.mark.parametrize("sampler", ["auto", "blocked"])
@pytest.mark.parametrize("name", NESTED)
def test_stored_cases(name, sampler):
    assert_case(name, sampler=sampler, **RUN)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["auto", "blocked"])
@pytest.mark.parametrize("name", NESTED)
def test_stored_cases_with_long_chains(name, sampler):
    error = assert_case(name, sampler=sampler, n_draws=5000, random_state=0)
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


def exact_answers(groups):
    arrays = TABLE[["a", "b"]].to_numpy(), TABLE[["u", "v"]].to_numpy()
    return enumerate_posterior(*arrays, groups, PARAMS)


@pytest.mark.parametrize("sampler", ["auto", "blocked"])
@pytest.mark.parametrize("grouped", [True, False])
def test_rounded_outcomes_with_covariates(grouped, sampler):
    evidence, coef, chances = exact_answers(TABLE["site"] * grouped)
    model = NestedDPClusterer(sampler=sampler, **PARAMS, **RUN)
    model.fit(TABLE.drop(columns="site"), groups=TABLE["site"] if grouped else None)
    assert_evidence(model, evidence, INTEGRATION)
    for outcome, covariate in np.ndindex(2, 2):
        draws = model.posterior_["coef"][:, :, outcome, covariate]
        assert_mean(draws, coef[outcome, covariate], INTEGRATION)
    for pair in itertools.combinations(range(4 * grouped), 2):
        joined = [p for blocks, p in chances.items() if any(set(pair) <= set(b) for b in blocks)]
        assert_together(model, *pair, sum(joined), INTEGRATION)


def test_evidence_is_right_when_most_groups_need_reduced_runs(monkeypatch):
    monkeypatch.setattr("skdirichlet.cluster._evidence.ordinates._LEAST_SHARE", 0.9)
    model = NestedDPClusterer(group_column="site", **PARAMS, **RUN).fit(TABLE)
    tolerance = Z * model.marginal_likelihood_se_ + INTEGRATION
    assert model.marginal_likelihood_se_ < 0.5
    assert model.marginal_likelihood_ == pytest.approx(
        exact_answers(TABLE["site"])[0], abs=tolerance
    )


def test_a_new_group_is_judged_as_if_it_had_been_in_the_fit():
    old = TABLE["site"] < 3
    found, expected = [], []
    for seed in range(6):
        run = RUN | {"n_chains": 2, "random_state": seed, "compute_marginal_likelihood": False}
        model = NestedDPClusterer(group_column="site", **PARAMS, **run).fit(TABLE[old])
        found.append(model.predict_groups(TABLE[~old]).loc[3])
        expected.append(model.group_labels_)
    assert np.ptp(expected, axis=0).max() == 0, "the summary partition depends on the seed"

    exact = pd.Series(0.0, index=found[0].index)
    for blocks, chance in exact_answers(TABLE["site"])[2].items():
        mates = [site for block in blocks if 3 in block for site in block if site != 3]
        for column in model.group_labels_[mates] if mates else ["new"]:
            exact[column] += chance / max(len(mates), 1)
    found = pd.DataFrame(found)
    # The particles' seed is fixed, so their error, about 1 / sqrt(1000), is not in this spread.
    tolerance = Z * np.hypot(found.sem(), exact * (1 - exact) / np.sqrt(1000))
    assert ((found.mean() - exact).abs() < tolerance).all()
