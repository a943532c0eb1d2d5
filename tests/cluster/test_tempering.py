"""The evidence for one outcome: its nodes, its moves, and its answers where those are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special

from examples.papers.rodriguez_dunson_gelfand import simulate
from skdirichlet._numerics.stream import stream_of
from skdirichlet.cluster import NestedDPClusterer
from skdirichlet.cluster._evidence.tempering import path, plan
from skdirichlet.cluster._evidence.tempering.groups import make_assignment
from skdirichlet.cluster._evidence.tempering.mixtures import Prior
from skdirichlet.cluster._evidence.tempering.nodes import make_nodes
from skdirichlet.cluster._evidence.tempering.starts import draw_mixtures, prior_snapshot
from skdirichlet.cluster._inference import routes
from skdirichlet.cluster._model.building import build_model
from skdirichlet.cluster._model.options import Options
from skdirichlet.cluster._model.records import NORMAL
from skdirichlet.priors import Gamma, Normal, NormalInverseWishart
from tests.cluster.enumeration import enumerate_posterior
from tests.cluster.tables import make, sites
from tests.estimators import QUIET
from tests.helpers import CASES, Z, assert_mean, estimator_for, slow

pytestmark = pytest.mark.filterwarnings(QUIET[0])
STORED = [
    name
    for name, case in CASES.items()
    if case["estimator"] == "NestedDPClusterer" and "two outcomes" not in name
]
USUAL = ["nested/covariate", "shared/four sites"]


@pytest.fixture
def always(monkeypatch):
    """Tempering on a table of any size, with more and longer runs."""
    monkeypatch.setattr(routes, "FEWEST_ROWS_TO_TEMPER", 0)
    monkeypatch.setattr(plan, "PAIRS", 20)
    monkeypatch.setattr(plan, "_FEWEST_STEPS", 4)


def assert_evidence(model, expected, reference_error):
    tolerance = Z * model.marginal_likelihood_se_ + reference_error
    assert tolerance <= 0.3, "the standard error is too large for this to be a test"
    assert model.marginal_likelihood_ == pytest.approx(expected, abs=tolerance)


def test_nodes_keep_two_moments_of_each_group_and_five_of_all():
    rng = np.random.default_rng(0)
    values, group = np.append(rng.gamma(3, size=3000), [1.5] * 500 + [40]), np.arange(3501) % 7
    nodes = make_nodes(values, group, 0.0)
    assert len(nodes.values) < 100
    for power in range(6):
        found, wanted = nodes.counts @ nodes.values**power, np.bincount(group, values**power)
        assert found.sum() == pytest.approx(wanted.sum())
        assert power > 2 or found == pytest.approx(wanted)


@pytest.mark.parametrize("within", [np.inf, 2.0], ids=["nested", "shared"])
def test_with_no_likelihood_the_moves_keep_the_prior(within):
    rng, group = np.random.default_rng(0), np.arange(5)
    base = NormalInverseWishart([0], 0.5, 7, [[1]])
    model = build_model(
        rng.normal(size=(5, 1)), np.empty((5, 0)), group, np.zeros(1), Options(base_prior=base)
    )
    prior, free = Prior(NORMAL, 0.5, 7.0, 1.0, 1.0, 0.0, 1.5, 0.8, within, 1e-4), group[1:]
    nodes, start = (
        make_nodes(model.outcomes[:, 0], group, 0.0),
        prior_snapshot(model.base, -np.sign(group)),
    )
    mixtures = draw_mixtures(model.base, prior, nodes, start, rng)
    assignment = make_assignment(free, mixtures)
    steps, found = (np.zeros(8), np.arange(8) % 4 == 0, np.empty(8)), []
    for _ in range(4000):
        path._walk(prior, nodes, mixtures, assignment, steps, stream_of(rng))
        n = mixtures.n_atoms[0]
        weights, (means, variances) = mixtures.weights[0, :n], mixtures.atoms[0, :n].T
        atom = [prior.kappa * means**2 / variances, 1 / variances, -np.log(variances)]
        found.append([np.count_nonzero(mixtures.sizes), weights @ weights, *atom @ weights])
    same_atom = 1 / 1.8 if within == np.inf else (1 + within / 1.8) / (1 + within)
    wanted = (1.5 / (1.5 + group)).sum(), same_atom, 1, 7, special.digamma(3.5) + np.log(2)
    for draws, mean in zip(np.transpose(found[100:]), wanted, strict=True):
        assert_mean(draws, mean)


@pytest.mark.parametrize("name", [name if name in USUAL else slow(name) for name in STORED])
def test_stored_cases(name, always):
    case = CASES[name]
    model = estimator_for(case, n_draws=250, n_warmup=20, random_state=0)
    assert_evidence(model.fit(pd.DataFrame(case["X"])), case["expect"]["marginal_likelihood"], 0)
    assert model.inference_["marginal_likelihood"] == routes.TEMPERING


@pytest.mark.slow
@pytest.mark.parametrize(("step", "shared"), [(1.5, None), (1.5, 1.2), (0.1, None)])
def test_a_rounded_outcome_with_a_covariate(step, shared, always):
    y, site = np.array([0.0, 1.5, 0.0, 3.0, 4.5, 3.0]), np.array([0, 0, 1, 2, 2, 3])
    table = pd.DataFrame({"y": y, "x": [0.1, 1.2, -0.7, 0.4, 1.5, -0.3]})
    params = {
        "group_concentration": 1.5,
        "observation_concentration": 0.7,
        "base_prior": NormalInverseWishart([1], 0.3, 5, [[2]]),
        "coef_prior": Normal([0.5], [0.6]),
        "resolution": step,
    }
    exact = enumerate_posterior(y[:, None], table[["x"]].to_numpy(), site, params, shared)[0]
    run = {"n_draws": 250, "n_warmup": 20, "random_state": 0, "shared_concentration": shared}
    model = NestedDPClusterer(covariates=["x"], **params, **run).fit(table, groups=site)
    assert_evidence(model, exact, 0.005)


def test_runs_up_and_down_that_do_not_meet_are_left_for_the_particles(monkeypatch):
    run_pairs, model = (
        plan._Plan.run_pairs,
        make(compute_marginal_likelihood=True, n_draws=60, n_warmup=20),
    )
    table = sites([0, 2], 400)
    monkeypatch.setattr(plan, "_FEWEST_STEPS", 15)
    tempered = model.fit(table).marginal_likelihood_, model.marginal_likelihood_se_

    def apart(self, n_pairs, runs):
        short = replace(self, path=self.path._replace(n_steps=24))
        return run_pairs(short, n_pairs, runs) + np.array([[-3.0], [1.0]])

    monkeypatch.setattr(plan._Plan, "run_pairs", apart)
    model.fit(table)
    error = np.hypot(tempered[1], model.marginal_likelihood_se_)
    assert error < 0.5 and model.marginal_likelihood_ != tempered[0]
    assert model.marginal_likelihood_ == pytest.approx(tempered[0], abs=Z * error)


def test_many_groups_in_clear_clusters_get_the_exact_answer_from_the_particles(monkeypatch):
    monkeypatch.setattr(routes, "FEWEST_ROWS_TO_TEMPER", 0)
    monkeypatch.setattr(routes, "MANY_GROUPS", 2)
    y, site = np.array([0.0, 0.1, -0.1, 30.0, 30.1, 29.9]), np.arange(6) // 3
    params = {
        "group_concentration": 1.5,
        "observation_concentration": 0.05,
        "base_prior": NormalInverseWishart([15], 1e-4, 5, [[0.1]]),
    }
    fixed = {"coef_prior": Normal(0, 1), "resolution": 0}
    exact = enumerate_posterior(y[:, None], np.empty((6, 0)), site, params | fixed)[0]
    model = NestedDPClusterer(n_draws=200, n_warmup=20, random_state=0, **params)
    assert_evidence(model.fit(y[:, None], groups=site), exact, 0)
    assert "clear clusters" in model.inference_["reason"]
    assert model.inference_["marginal_likelihood"] == routes.CHIB


@pytest.mark.slow
@pytest.mark.parametrize("shared", [None, Gamma(2, 1)])
def test_tempering_and_particles_agree(shared, monkeypatch):
    monkeypatch.setattr(routes, "FEWEST_ROWS_TO_TEMPER", 0)
    table, params = simulate(8, 70, seed=0)[0], {"group_column": "centre", "random_state": 0}
    one, other = (
        NestedDPClusterer(shared_concentration=shared, n_particles=n, **params).fit(table)
        for n in (None, 300)
    )
    error = np.hypot(one.marginal_likelihood_se_, other.marginal_likelihood_se_)
    gap = one.marginal_likelihood_ - other.marginal_likelihood_
    print(f"\ntempering less particles: {gap:.2f} +- {error:.2f}")
    assert error < 0.35
    assert gap == pytest.approx(0, abs=Z * error)
