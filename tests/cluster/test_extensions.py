"""Intercepts, discrete outcomes, a discount and a learned base, against exact answers."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest

from skdirichlet import NestedDPClusterer
from skdirichlet.priors import Gamma, HalfNormal, Normal, NormalInverseGamma
from tests.cluster import enumeration
from tests.cluster.test_exact import assert_densities, assert_evidence, assert_together
from tests.estimators import QUIET
from tests.helpers import FAMILY_CASES, assert_mean, estimator_for, slow

pytestmark = pytest.mark.filterwarnings(QUIET[0], "ignore:pareto_k is above")
RUN = {"n_draws": 500, "n_warmup": 50, "n_chains": 2, "random_state": 0}
INTEGRATION = 0.02  # the error of the quasi-Monte Carlo sums here
TABLE = pd.DataFrame(
    {
        "site": [0, 0, 1, 2, 2, 3, 3],
        "y": [0.0, 0.5, 1.0, 3.0, 2.5, 1.0, -0.5],
        "x": [0.1, 1.2, -0.7, 0.4, 1.5, -0.3, 0.6],
        "e": [1.0, 0.5, 2.0, 1.5, 0.7, 1.0, 3.0],
    }
)
FIXED = {"group_column": "site", "group_concentration": 1.2, "observation_concentration": 0.7}
BASE = {"base_prior": NormalInverseGamma(1, 0.3, 3, 1.5)}
SHIFTED = BASE | {"random_intercept": True, "effect_prior": HalfNormal(0.8)}
SLOPED = {"covariates": ["x"], "coef_prior": Normal(0.3, 0.5)}
COUNTS = {"outcome": "count", "exposure_column": "e", "base_prior": Gamma(1.5, 0.5)}
MODELS = {
    "discount": BASE | {"discount": 0.5},
    "learned": {"base_prior": "learned"},
    "common variance": BASE | {"common_variance": True, "resolution": 0.5},
    "exposures": COUNTS | {"discount": 0.3},
    "shifted, with a slope": SHIFTED | SLOPED | {"resolution": 0.5},
    "shifted and shared": SHIFTED | {"shared_concentration": 1.5},
    "shifted and blocked": SHIFTED | {"sampler": "blocked"},
    "shared counts": COUNTS | {"shared_concentration": 1.5},
    "counts by particles": COUNTS | {"n_particles": 300, "n_draws": 3000},
    "categories": {"outcome": "categorical", "discount": 0.4},
    "categories by particles": {"outcome": "categorical", "n_particles": 20, "n_draws": 4000},
    "everything": SLOPED
    | {"random_intercept": True, "base_prior": "learned", "common_variance": True, "discount": 0.3},
}
USUAL = ["discount", "learned", "common variance"]
EVERY = [name if name in USUAL else slow(name) for name in MODELS]


def table_for(params):
    y = {"count": [0, 1, 7, 9, 3, 1, 2], "categorical": list("aabcbab")}.get(params.get("outcome"))
    columns = (
        ["site", "y"] + ["x"] * ("covariates" in params) + ["e"] * ("exposure_column" in params)
    )
    return TABLE.assign(y=TABLE["y"] if y is None else y)[columns]


def exact_joint(model, table):
    """By partition of the sites, and point of the parameters; and those parameters."""
    if model.outcome == "continuous":
        settings = model.common_variance, model.resolution_
        component, drawn = enumeration.one_outcome(table, model.priors_, *settings)
    elif model.outcome == "count":
        component, drawn = enumeration.counts(table, model.base_prior), {}
    else:
        component, drawn = enumeration.categories(table, len(model.categories_)), {}
    urns = model.priors_, model.discount, model.shared_concentration
    return enumeration.sum_over_partitions(table["site"].to_numpy(), component, *urns), drawn


def log_marginal(model, table):
    return np.log(sum(exact_joint(model, table)[0].values()).mean())


@cache
def fitted(name):
    table = table_for(MODELS[name])
    return NestedDPClusterer(**FIXED | RUN | MODELS[name]).fit(table), table


@pytest.mark.parametrize("name", ["discrete/categories", "discrete/counts", "shifted/four sites"])
def test_stored_cases(name):
    case = FAMILY_CASES[name]
    model, expect = (
        estimator_for(case, **RUN | {"n_draws": 2000 if "shifted" in name else 1000}).fit(
            pd.DataFrame(case["X"])
        ),
        case["expect"],
    )
    error = 0.01 * name.startswith("shifted") + 5e-5
    assert_evidence(model, expect["marginal_likelihood"], 2 * error, most=0.35)
    for count, chance in enumerate(expect["n_clusters_pmf"], start=1):
        assert_mean(model.posterior_["n_clusters"] == count, chance, max(error, 1e-3))
    for one, other in itertools.combinations(range(len(model.groups_)), 2):
        assert_together(model, one, other, expect["co_clustering"][one][other], max(error, 5e-3))
    if "effect_sd_mean" in expect:
        assert_mean(np.sqrt(model.posterior_["effect_variance"]), expect["effect_sd_mean"], error)
    else:
        assert_densities(model, pd.DataFrame(case["X_new"]), expect["score_samples"])


@pytest.mark.parametrize("name", EVERY)
def test_the_posterior_and_the_marginal_likelihood_are_those_of_brute_force(name):
    model, table = fitted(name)
    joint, drawn = exact_joint(model, table)
    total = sum(joint.values())
    assert_evidence(model, np.log(total.mean()), INTEGRATION, most=0.45)
    for pair in itertools.combinations(range(4), 2):
        joined = [p.sum() for key, p in joint.items() if any(set(pair) <= set(b) for b in key)]
        assert_together(model, *pair, sum(joined) / total.sum(), INTEGRATION / 2)
    for parameter, values in drawn.items():
        draws, scale = np.squeeze(model.posterior_[parameter]), np.median(np.abs(values))
        expected = np.average(np.arctan(values / scale), weights=total)
        assert_mean(np.arctan(draws / scale), expected, INTEGRATION, parameter)


@pytest.mark.parametrize("name", [name if name == "discount" else slow(name) for name in MODELS])
def test_a_groups_score_is_the_ratio_of_two_marginal_likelihoods(name):
    """Site 3 is left out by importance sampling, and then scored again as a new site."""
    model, table = fitted(name)
    own, rest = table[table["site"] == 3], table[table["site"] < 3]
    whole, again = log_marginal(model, table), own.assign(site=4)
    found = model.score_groups(pd.concat([own, again]))
    assert found["pareto_k"].isna().tolist() == [False, True]
    # 250 kept draws give each score an error of about 0.04.
    assert found["score"][3] == pytest.approx(whole - log_marginal(model, rest), abs=0.2)
    if name not in USUAL and "shared" not in name:  # nine rows take long to enumerate
        longer = log_marginal(model, pd.concat([table, again]))
        assert found["score"][4] == pytest.approx(longer - whole, abs=0.2)


@pytest.mark.parametrize("name", ["discount", "exposures", "shifted, with a slope", "categories"])
def test_the_variational_bound_lies_a_little_below_the_marginal_likelihood(name):
    table = table_for(MODELS[name])
    model = NestedDPClusterer(**FIXED | MODELS[name], inference="variational").fit(table)
    # It counts one partition of the sites and one of the rows, of the many that seven rows allow.
    assert 0 < log_marginal(model, table) - model.lower_bound_ < len(table)
