"""Geweke's (2004) test: a chain that also redraws its data must keep the joint prior."""

from functools import cache

import numpy as np
import pytest

from skdirichlet.cluster._inference.mcmc import groups, parameters, tuning
from skdirichlet.cluster._inference.mcmc.categorical import CategoricalSampler, Partition
from skdirichlet.cluster._inference.mcmc.collapsed import CollapsedSampler
from skdirichlet.cluster._inference.papers import blocked
from skdirichlet.cluster._model.building import build_model
from skdirichlet.cluster._model.options import Options
from skdirichlet.cluster._model.pool import SHARED, WITHIN
from skdirichlet.cluster._model.records import WEIGHT
from skdirichlet.priors import Gamma, HalfNormal
from tests.cluster.simulation import Extended, Prior, restaurant
from tests.helpers import Z, geweke_z, slow

pytestmark = pytest.mark.usefixtures("eager_jumps")
SITES = np.repeat(np.arange(4), [1, 2, 5, 6])  # the larger two are annealed when they move
SETTINGS = {
    "nested": {"d": 2},
    "shared": {"d": 1, "shared": True},
    "blocked": {"d": 2, "truncation": (3, 4)},
    "nested, one outcome": {"d": 1},
    "shared, two outcomes": {"d": 2, "shared": True},
}
USUAL = list(SETTINGS)[:3]


@cache
def setting(name, n_draws=2500):
    """A sampler, its prior, and the statistics of many draws from that."""
    prior, rng = Prior(SITES, **SETTINGS[name]), np.random.default_rng(0)
    sampler = CollapsedSampler.build(prior.model)
    if prior.truncation:
        sampler = blocked.BlockedSampler(prior.model, "auto", 1, *prior.truncation)
    return sampler, prior, [prior.statistics(prior.draw(rng)) for _ in range(n_draws)]


def worst_z(sampler, prior, forward, n_sweeps):
    rng, chain = np.random.default_rng(1), []
    state = prior.draw(rng)
    for _ in range(n_sweeps):
        prior.redraw_data(state, rng)
        sampler.sweep(state, rng)
        chain.append(prior.statistics(state))
    return np.abs(geweke_z(forward, chain)).max()


@pytest.mark.parametrize("name", USUAL)
def test_the_joint_distribution_is_kept(name):
    assert worst_z(*setting(name), 3500) < Z


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SETTINGS if name != "blocked"])
def test_the_joint_distribution_is_kept_by_a_long_chain(name):
    assert worst_z(*setting(name, 10_000), 20_000) < Z


@pytest.mark.parametrize("name", USUAL)
def test_a_broken_update_of_the_clusters_is_caught(name, monkeypatch):
    # Annealing weights that favour splits, and sticks that forget the counts after them.
    resize, sticks = groups.resize, blocked._draw_sticks
    if name != "blocked":
        favour = lambda sizes: 2.0 * (sizes[0] == 0) - 2.0 * (sizes[-1] == 0)  # noqa: E731
        monkeypatch.setattr(groups, "resize", lambda *a: resize(*a) + favour(a[4].sizes))
    monkeypatch.setattr(blocked, "_draw_sticks", lambda n, *a: sticks(np.minimum(n, 1), *a))
    assert worst_z(*setting(name), 1000) > Z


def test_a_broken_update_of_the_coefficients_is_caught(monkeypatch):
    law = parameters.coef_conditional
    monkeypatch.setattr(
        parameters, "coef_conditional", lambda *a: (lambda mean, root: (mean, 2 * root))(*law(*a))
    )
    assert worst_z(*setting("nested"), 800) > Z


def test_a_miscount_of_the_draws_from_the_pool_is_caught(monkeypatch):
    count = parameters.count_draws
    monkeypatch.setattr(parameters, "count_draws", lambda *a: count(*a) + 1)
    assert worst_z(*setting("shared"), 800) > Z


def changes_by_one_move(name, move, n_draws, monkeypatch, wrong=None):
    """z of the mean change in each statistic, when a move is applied to draws from the prior.

    The change is paired, so this sees far smaller errors than a chain can. `wrong` names a field of
    record 0, a concentration, that the move is misinformed of.
    """
    shares = {"jump_share": 1.0 * (move == "jump"), "allocation_share": 10.0}
    monkeypatch.setattr(tuning, "TUNING", tuning.TUNING._replace(**shares))
    prior, rng, changes = Prior(np.arange(21) // 7, **SETTINGS[name]), np.random.default_rng(0), []
    sampler = CollapsedSampler.build(prior.model)
    for _ in range(n_draws):
        state = prior.draw(rng)
        before = prior.statistics(state)
        if wrong is not None:
            state.tables[:, 0, wrong] *= 2
        for _ in range(2):
            sampler._update_rows(state, rng)
        changes.append(np.subtract(prior.statistics(state), before))
    changes = np.array(changes)[:, np.any(changes, axis=0)]
    assert np.mean(changes[:, 0] != 0) > 0.2, "the number of components seldom changed"
    return np.abs(changes.mean(axis=0) / changes.std(axis=0) * np.sqrt(n_draws)).max()


@pytest.mark.parametrize(
    ("name", "move"),
    [("nested, one outcome", "jump"), ("shared", "jump"), ("shared", "allocation")],
)
def test_each_move_keeps_the_joint_distribution(name, move, monkeypatch):
    assert changes_by_one_move(name, move, 2000, monkeypatch) < Z


@pytest.mark.slow
@pytest.mark.parametrize("move", ["jump", "allocation"])
@pytest.mark.parametrize("name", [name for name in SETTINGS if name != "blocked"])
def test_each_move_keeps_the_joint_distribution_over_many_draws(name, move, monkeypatch):
    assert changes_by_one_move(name, move, 10_000, monkeypatch) < Z


@pytest.mark.parametrize(
    ("name", "wrong"), [("nested, one outcome", WEIGHT), ("shared", SHARED), ("shared", WITHIN)]
)
def test_jumps_with_a_wrong_concentration_are_caught(name, wrong, monkeypatch):
    assert (
        changes_by_one_move(name, "jump", 4000 if wrong == WITHIN else 500, monkeypatch, wrong) > Z
    )


EXTENSIONS = {
    "shifted": {"random_intercept": True, "effect_prior": HalfNormal(1.5)},
    "counts": {"outcome": "count", "base_prior": Gamma(2, 0.5)},
    "learned": {"base_prior": "learned"},
    "all at once": {
        "random_intercept": True,
        "effect_prior": HalfNormal(1),
        "base_prior": "learned",
        "common_variance": True,
    },
}


def extended(name, n_draws):
    prior, rng = Extended(SITES, **EXTENSIONS[name]), np.random.default_rng(0)
    forward = [prior.statistics(prior.draw(rng)) for _ in range(n_draws)]
    return CollapsedSampler.build(prior.model), prior, forward


@pytest.mark.parametrize(
    ("name", "n"),
    [("shifted", 1500), ("counts", 1000), *(slow(name, 15_000) for name in EXTENSIONS)],
)
def test_the_extensions_keep_the_joint_distribution(name, n):
    assert worst_z(*extended(name, n), n) < Z


@pytest.mark.parametrize(("n_draws", "error"), [(1500, 0.0), (1500, 1.5), slow(20_000, 0.0)])
def test_groups_carry_their_effects_between_clusters_rightly(n_draws, error, monkeypatch):
    carry = groups.carry_sides
    monkeypatch.setattr(groups, "carry_sides", lambda *a: carry(*a) + error * (1 if a[-1] else -1))
    (sampler, prior, _), rng, changes = extended("shifted", 0), np.random.default_rng(2), []
    for _ in range(n_draws):
        state = prior.draw(rng)
        before = prior.statistics(state)
        sampler._with_replays(sampler._update_clusters, state, rng)
        changes.append(prior.statistics(state) - before)
    changes = np.array(changes)[:, np.any(changes, axis=0)]
    worst = np.abs(changes.mean(axis=0) / changes.std(axis=0) * np.sqrt(n_draws)).max()
    assert (worst > Z) == (error > 0)


def test_the_categorical_sampler_keeps_the_joint_distribution():
    urns = {"group_concentration": Gamma(3, 2), "observation_concentration": Gamma(4, 2)}
    options, rng = Options(outcome="categorical", discount=0.3, **urns), np.random.default_rng(0)
    model = build_model(np.zeros((14, 1)), np.empty((14, 0)), SITES, np.zeros(1), options, 3)
    sampler = CategoricalSampler.build(model)

    def with_new_data(state):
        chances = rng.dirichlet(np.full(3, state.observation_concentration / 3), 4)
        sampler.counts[:, :3] = rng.multinomial(model.sizes, chances[state.cluster_of])
        return state

    def draw():
        between, within = rng.gamma([3, 4], 1 / 2)
        return with_new_data(Partition(restaurant(4, between, None, rng, 0.3), between, within))

    def statistics(state):
        together = state.cluster_of[2] == state.cluster_of[3]
        agreement = sampler.counts[2, :3] @ sampler.counts[3, :3]
        concentrations = state.group_concentration, state.observation_concentration
        return [state.cluster_of.max(), together, together * agreement, *concentrations]

    forward, state, chain = [statistics(draw()) for _ in range(3000)], draw(), []
    for _ in range(3000):
        sampler.sweep(with_new_data(state), rng)
        chain.append(statistics(state))
    assert np.abs(geweke_z(forward, chain)).max() < Z
