"""Geweke's (2004) test: alternating a sweep with fresh data must leave the prior unchanged."""

import dataclasses

import numpy as np
import pytest

from skdirichlet.regression._laws import LAWS, LawSettings
from skdirichlet.regression._model.build import Arranged, build_model
from skdirichlet.regression._model.families import FAMILIES
from skdirichlet.regression._model.families.base import Observations
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.surrogate import expand
from skdirichlet.regression._model.units import Units
from skdirichlet.regression._sampler import hamiltonian, partition, warmup
from skdirichlet.regression._sampler.joint_partition import joint_partition_move
from skdirichlet.regression._sampler.schemes import Scheme
from skdirichlet.regression._sampler.state import JointProposal
from tests.helpers import Z, geweke_z
from tests.regression.simulation import PAIRINGS, Design

PAIRED = [
    pytest.param(
        Design(family, options={"sampler": sampler, "partition_sampler": partition_sampler}),
        marks=marks,
    )
    for (family, sampler, partition_sampler), marks, _ in PAIRINGS
]
OTHERS = [
    Design("cloglog"),
    Design("student"),
    Design("student", options={"sampler": "gibbs"}),
    Design("dirichlet", None),
    Design("logit", None),
    Design("logit", "normal"),
    Design("probit", "student", slopes=True),
    Design("linear", "normal", slopes=True),
    Design("logit", slopes=True),
    Design("linear", slopes=True, discount=0.3),
    Design("poisson", discount=0.5),
    Design("poisson", slopes=True, options={"sampler": "metropolis"}),
    Design("logit", "student", slopes=True, options={"sampler": "slice"}),
    Design("probit", discount=0.4, options={"partition_sampler": "multinomial"}),
]


def jump_jointly(model, state, rng):
    joint_partition_move(model, state, rng)
    state.tuning.joint = None


def split_and_merge(model, state, rng):
    partition.move_groups(partition.seating_of(model, state, rng), 10, False, False)


def reseat_and_walk(model, state, rng):
    partition.move_groups(partition.seating_of(model, state, rng), 0, True, True)


def statistics(design, intercept, coef, covariance, noise, values, labels, y):
    """Bounded or light-tailed functions of a draw, along the last axis."""
    columns = [intercept, intercept**2, *coef.T, *coef.T**2, np.log(noise)]
    columns += [np.tanh(y).mean(axis=-1), np.tanh(y[..., 0]) * coef[..., 0]]
    if design.effects or design.has_urn:
        first, last = np.tanh(values[..., 0, 0]), np.tanh(values[..., -1, -1])
        columns += [first, first**2, last**2, first * last, first * np.tanh(y[..., 0])]
    if design.effects:
        columns += [np.log(covariance[..., 0, 0]), np.tanh(covariance[..., -1, 0])]
    if design.has_urn:
        count = labels.max(axis=-1) + 1
        columns += [count, count == 1, labels[..., 0] == labels[..., 1]]
    return np.stack(columns, axis=-1)


def largest_z(design, n_sweeps, partition_step=None):
    """With a `partition_step`, that is the only one: a correct move could hide a wrong one."""
    if design.family == "poisson":  # large counts pin the parameters, and the chain then crawls
        design = dataclasses.replace(design, shift=-1.5)
    rng = np.random.default_rng(0)
    prior = design.draw_prior(20_000, rng)
    keys = "intercept", "coef", "covariance", "noise", "values", "labels"
    outcomes = design.draw_y(prior["eta"], prior["noise"], rng)
    forward = statistics(design, *(prior[key] for key in keys), outcomes)

    x = np.vstack([np.ones(len(design.x)), design.x.T])
    starts = np.append(0, np.cumsum(design.sizes))
    rows = Rows(
        outcomes[0].copy(), np.ones(len(design.x)), design.offset, x, design.z.T.copy(), starts
    )
    units = Units(np.zeros(2), np.ones(2), 0.0, 1.0, True, [0] * design.slopes)
    priors = design.priors | {"intercept_at": np.zeros(2)}
    family = FAMILIES[design.family](design.df)
    law = LAWS["scale_mixture" if design.family == "dirichlet" else design.effects or "none"]
    law = law.build(rows, LawSettings(design.df, design.discount, design.concentration))
    seen = Observations(np.arange(len(rows.y)), rows.y, rows.weight)
    model = build_model(Arranged(rows, units, seen), family, priors, law)
    family, sampler = model.family, law.sampler(model, Scheme(design.family, **design.options))
    if partition_step:
        sampler = dataclasses.replace(sampler, steps=(partition_step, *sampler.steps[1:]))
    whole = sampler.start(0, rng)
    state = getattr(whole, "regression", whole)
    chain = []
    for _ in range(100 + n_sweeps):
        # Proposals may depend on the data, but not on the state.
        warmup.refit(model, state, expand(model, family.rough_eta(rows.y), family.start()))
        state.tuning.joint = None
        if partition_step is jump_jointly:
            state.tuning.joint = JointProposal(
                np.array([[0.1], [0.0], [0.5]]), np.array([3, 0, 4, 1, 2]), 1.2, 3
            )
        state.move_to(model, state.position())
        sampler.sweep(whole, rng)
        point = getattr(whole, "scales", state.point)
        values = point.atoms[:, point.labels]
        intercept, coef, noise = (
            point.coef[0],
            point.coef[1:],
            np.array([*state.parameters, 1.0][0]),
        )
        rows.y[:] = design.draw_y(design.eta(intercept, coef, values), noise, rng)
        covariance = np.linalg.inv(point.precision)
        chain.append(
            statistics(design, intercept, coef, covariance, noise, values, point.labels, rows.y)
        )
    return np.abs(geweke_z(forward, chain[100:])).max()


LENGTHS = pytest.mark.parametrize("n_sweeps", [2000, pytest.param(20_000, marks=pytest.mark.slow)])


@LENGTHS
@pytest.mark.parametrize("design", PAIRED + OTHERS, ids=str)
def test_the_sweep_keeps_the_joint_law(design, n_sweeps):
    assert largest_z(design, n_sweeps) < Z


@LENGTHS
@pytest.mark.parametrize("step", [jump_jointly, split_and_merge, reseat_and_walk])
@pytest.mark.parametrize("design", [Design("logit"), Design("poisson", discount=0.4)], ids=str)
def test_each_partition_move_keeps_it_alone(design, step, n_sweeps):
    # One move mixes more slowly than all together, and a short chain understates its own error.
    assert largest_z(design, 4 * n_sweeps, step) < Z


def test_an_inflated_weight_for_new_clusters_is_caught(monkeypatch):
    seating_of = partition.seating_of

    def inflated(*arguments):
        seating = seating_of(*arguments)
        return seating._replace(opening=1.5 * seating.opening)

    monkeypatch.setattr(partition, "seating_of", inflated)
    assert largest_z(Design("logit"), 2000) > Z


def test_a_trajectory_under_the_wrong_prior_is_caught(monkeypatch):
    transition = hamiltonian._transition

    def tightened(target, *rest):
        prior = target.prior
        tighter = prior._replace(coef_precision=2 * prior.coef_precision)
        return transition(target._replace(prior=tighter), *rest)

    monkeypatch.setattr(hamiltonian, "_transition", tightened)
    assert largest_z(Design("logit", "normal"), 2000) > Z
