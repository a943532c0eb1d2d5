"""Geweke's (2004) test: a chain that also redraws its data must keep the prior's joint law."""

import numpy as np
import pytest

from skdirichlet.cluster._model.components import END, WEIGHT
from skdirichlet.cluster._model.model import build_model, whiten
from skdirichlet.cluster._sampler import blocked, groups, parameters
from skdirichlet.cluster._sampler.collapsed import CollapsedSampler
from skdirichlet.cluster._sampler.reversible_jump import reversible_jump
from skdirichlet.cluster._sampler.scratch import make_scratch
from skdirichlet.cluster._sampler.state import first_state, in_use, recount
from skdirichlet.priors import Gamma, Normal, NormalInverseWishart
from tests.helpers import Z, geweke_z

SITES = np.repeat(np.arange(4), [1, 2, 5, 6])  # the larger two are annealed when they move
STEPS = np.array([1.0, 0.0])
TRUNCATION = (3, 4)
BASE = NormalInverseWishart([1, -1], 0.7, 6, [[3, 1], [1, 2]])
PRIORS = {
    "group_concentration": Gamma(3, 2),
    "observation_concentration": Gamma(3, 3),
    "base_prior": BASE,
    "coef_prior": Normal([0.3, 0], 0.4),
}


def make_model(sites, rng):
    n = len(sites)
    return build_model(rng.normal(size=(n, 2)), rng.normal(size=(n, 1)), sites, STEPS, **PRIORS)


def stick_breaking(n, concentration, level, rng):
    breaks = np.append(rng.beta(1, concentration, level - 1), 1)
    weights = breaks * np.cumprod(np.append(1, 1 - breaks[:-1]))
    return np.searchsorted(np.cumsum(weights)[:-1], rng.random(n))


def restaurant(n, concentration, _, rng):
    labels = []
    for seated, u in enumerate(rng.random(n)):
        pick = u * (seated + concentration)
        labels.append(labels[int(pick)] if pick < seated else max(labels, default=-1) + 1)
    return np.array(labels, int)


def redraw_data(model, state, rng):
    """New atoms from the prior, and new outcomes from them, given the labels and coefficients."""
    keys = state.cluster_of[model.group] * 100 + state.rows.labels
    component = np.unique(keys, return_inverse=True)[1]
    root = np.linalg.cholesky(np.linalg.inv(BASE.scale))
    factors = rng.normal(size=(component.max() + 1, int(BASE.df), 2)) @ root.T
    spreads = np.linalg.cholesky(np.linalg.inv(factors.mT @ factors))[component]
    noise = rng.normal(size=(len(factors), 2))[component] / np.sqrt(BASE.kappa)
    noise += rng.normal(size=noise.shape)
    exact = BASE.mean + np.einsum("nab,nb->na", spreads, noise) + model.covariates @ state.coef.T
    rounded = np.column_stack([exact[:, 0].round(), exact[:, 1]])
    model.outcomes[:] = whiten(model.frame, rounded)
    state.rows.values[:] = whiten(model.frame, exact) - model.effect(state.coef)
    state.rows.centres[:] = model.outcomes - model.effect(state.coef)
    recount(model, state)


def from_the_prior(model, seat, shape, rng):
    between, within = rng.gamma(3, 1 / 2), rng.gamma(3, 1 / 3)
    cluster_of = seat(model.n_groups, between, shape[0], rng)
    state = first_state(model, cluster_of, (shape[0], shape[1] + 1), rng)
    for cluster in np.unique(cluster_of):
        rows = np.flatnonzero(cluster_of[model.group] == cluster)
        state.rows.labels[rows] = 1 + seat(len(rows), within, shape[1], rng)
    state.group_concentration, state.observation_concentration = between, within
    state.tables[:, 0, WEIGHT], state.tables[:, 0, END] = within, shape[1] + 1
    state.coef = rng.normal([[0.3], [0]], 0.4)
    redraw_data(model, state, rng)
    return state


def statistics(model, state):
    """Functions of the parameters, and of how they fit the data."""
    used, (values, centres, labels, _) = in_use(state.tables), state.rows
    sizes, together = state.tables[:, :, 0][used], labels[-1] == labels[-2]
    gap = np.tanh(np.abs(values[-1] - values[-2]).sum() / 2)
    return [
        np.count_nonzero(state.cluster_sizes()),
        state.cluster_of[-1] == state.cluster_of[len(state.cluster_of) // 2],
        len(sizes),
        np.square(sizes).sum(),
        np.count_nonzero(sizes == 1),
        state.group_concentration,
        state.observation_concentration,
        *state.coef.flat,
        np.square(state.coef).sum(),
        together * gap,
        np.tanh(values * (values - centres)).mean(),
        np.tanh(values[:, :1] * model.covariates).mean(),
    ]


@pytest.fixture(scope="module", params=["auto", "blocked"])
def setting(request):
    """A sampler, a way to draw from its prior, and the statistics of many such draws."""
    rng = np.random.default_rng(0)
    model = make_model(SITES, rng)
    if request.param == "auto":
        sampler, prior = CollapsedSampler.build(model), (restaurant, (4, len(SITES)))
    else:
        sampler = blocked.BlockedSampler(model, "auto", 1, *TRUNCATION)
        prior = (stick_breaking, TRUNCATION)
    forward = [statistics(model, from_the_prior(model, *prior, rng)) for _ in range(4000)]
    return sampler, prior, forward


def worst_z(setting, n_sweeps):
    (sampler, prior, forward), rng, chain = setting, np.random.default_rng(1), []
    state = from_the_prior(sampler.model, *prior, rng)
    for _ in range(n_sweeps):
        redraw_data(sampler.model, state, rng)
        sampler.sweep(state, rng)
        chain.append(statistics(sampler.model, state))
    return np.abs(geweke_z(forward, chain)).max()


def test_the_joint_law_is_kept(setting):
    assert worst_z(setting, 5000) < Z


def test_a_broken_update_of_the_clusters_is_caught(setting, monkeypatch):
    # Annealing weights that are too high, and sticks that forget the counts after them.
    anneal, sticks = groups.resize_mixture, blocked._draw_sticks
    monkeypatch.setattr(
        groups, "resize_mixture", lambda *a: anneal(*a) + 2.0 * (a[4].sizes[0] == 0)
    )
    monkeypatch.setattr(blocked, "_draw_sticks", lambda n, *a: sticks(np.minimum(n, 1), *a))
    assert worst_z(setting, 1000) > Z


def test_a_broken_update_of_the_coefficients_is_caught(setting, monkeypatch):
    law = parameters.coef_conditional
    monkeypatch.setattr(
        parameters, "coef_conditional", lambda *a: (lambda mean, root: (mean, 2 * root))(*law(*a))
    )
    assert worst_z(setting, 1000) > Z


@pytest.mark.parametrize("broken", [False, True])
def test_reshaping_keeps_the_joint_law_and_a_wrong_concentration_does_not(broken):
    """The sampler reshapes large mixtures only, so here the move is applied to prior draws."""
    rng, changes = np.random.default_rng(0), []
    model = make_model(np.zeros(20, int), rng)
    for _ in range(1000 if broken else 5000):
        state = from_the_prior(model, restaurant, (1, 21), rng)
        before = statistics(model, state)
        state.tables[0, 0, WEIGHT] *= 1.5 if broken else 1.0
        for _ in range(6):
            reversible_jump(
                model.base,
                state.tables[0],
                state.rows,
                np.arange(20),
                1.0,
                make_scratch(2, 22, 20),
                rng,
            )
        changes.append(np.subtract(statistics(model, state), before))
    changes = np.array(changes)[:, np.any(changes, axis=0)]
    z = changes.mean(axis=0) / changes.std(axis=0) * np.sqrt(len(changes))
    assert np.mean(changes[:, 0] != 0) > 0.3, "the number of components seldom changed"
    assert (np.abs(z).max() > Z) == broken
