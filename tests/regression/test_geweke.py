"""Geweke's (2004) test: alternating a sweep with fresh data must leave the prior unchanged."""

from functools import partial

import numpy as np
import pytest

from skdirichlet.regression._inference.mcmc import hamiltonian, heavy, partition
from skdirichlet.regression._inference.mcmc.joint_partition import joint_partition_move
from skdirichlet.regression._inference.mcmc.mixture import births, position
from skdirichlet.regression._inference.mcmc.mixture import partition as smooth
from skdirichlet.regression._inference.mcmc.mixture import shape as shape
from skdirichlet.regression._inference.mcmc.mixture.variances import rescale_deviations
from skdirichlet.regression._inference.mcmc.state import JointProposal
from skdirichlet.regression._inference.mcmc.strong_groups import quadratic_proposal_step
from skdirichlet.regression._inference.mcmc.weak_groups import step as weak
from skdirichlet.regression._inference.mcmc.weak_groups.scale import rescale_distribution
from skdirichlet.regression._likelihood import low_rank as low_rank
from tests.helpers import Z, slow
from tests.regression.harness import largest_z
from tests.regression.simulation import ORDINAL, PAIRINGS, Design

PAIRED = [
    pytest.param(
        Design(family, options={"sampler": sampler, "partition_sampler": partition_sampler}),
        marks=marks,
    )
    for (family, sampler, partition_sampler), marks, _ in PAIRINGS
]
OTHERS = [
    Design("cloglog"),
    Design("logit", "mixture", sd_prior="half-t"),
    Design("linear", "mixture", sd_prior="half-t"),
    Design("logit", "normal", slopes=True, sd_prior="half-normal"),
    Design("linear", "mixture", slopes=True, independent=True),
    slow(Design("linear", "mixture", slopes=True, sd_prior="half-t")),
    slow(Design("poisson", "mixture", slopes=True, independent=True, sd_prior="half-t")),
    slow(Design("linear", slopes=True, sd_prior="half-normal")),
    slow(Design("linear", "mixture", smoothness=0.5, sd_prior="half-normal")),
    slow(Design("logit", "mixture")),
    Design("poisson", "mixture", slopes=True, discount=0.3),
    Design("linear", "mixture", slopes=True, smoothness=0.3),
    Design("binomial logit"),
    Design("negative binomial", "mixture", smoothness=0.7),
    slow(Design("ordinal logit")),
    Design("ordinal probit", "normal"),
    Design("known noise", "mixture"),
    Design("student"),
    Design("student", options={"sampler": "gibbs"}),
    Design("dirichlet", None),
    slow(Design("logit", None)),
    Design("logit", "normal"),
    slow(Design("probit", "student", slopes=True)),
    Design("linear", "normal", slopes=True),
    slow(Design("logit", slopes=True)),
    slow(Design("linear", slopes=True, discount=0.3)),
    slow(Design("poisson", discount=0.5)),
    slow(Design("poisson", slopes=True, options={"sampler": "metropolis"})),
    slow(Design("logit", "student", slopes=True, options={"sampler": "slice"})),
    slow(Design("probit", discount=0.4, options={"partition_sampler": "multinomial"})),
]


PARTITION_MOVES = (
    partition.restaurant_with_split_merge,
    smooth.collapsed_partition,
    smooth.interwoven_partition,
    shape.shape_step,
)


def reshape(model, state, rng):
    """It keeps the cluster count, so it has a plain reassignment beside it now and then."""
    if rng.random() < 0.3:
        is_gaussian = model.family.is_gaussian
        (smooth.collapsed_partition if is_gaussian else smooth.interwoven_partition)(
            model, state, rng
        )
    for _ in range(3):
        shape.shape_step(model, state, rng)


def open_and_close(model, state, rng):
    """It moves only the heavy clusters, so it too has a reassignment beside it now and then."""
    if rng.random() < 0.3:
        is_gaussian = model.family.is_gaussian
        (smooth.collapsed_partition if is_gaussian else smooth.reassign_centres)(model, state, rng)
    for _ in range(3):
        births.births_and_deaths(model, state, rng)


def jump_jointly(model, state, rng):
    steps, order = np.array([[0.1], [0.0], [0.5]]), np.array([3, 0, 4, 1, 2])
    state.tuning.joint = JointProposal(steps, order, 1.2, 3)
    joint_partition_move(model, state, rng)
    state.tuning.joint = None


def split_and_merge(model, state, rng):
    partition.move_groups(partition.assignment_of(model, state, rng), 10, False, False)


def reassign_and_walk(model, state, rng):
    partition.move_groups(partition.assignment_of(model, state, rng), 0, True, True)


def redraw_whole(model, state, rng, holds=False, step=weak.redraw_distribution):
    """It moves only the heavy clusters, so it too has a reassignment beside it now and then."""
    if rng.random() < 0.3:
        (smooth.reassign_centres if state.deviations.size else partition.restaurant)(
            model, state, rng
        )
    information, eta = np.ones(model.n_groups), np.zeros(len(model.rows.y))
    information[::2] += 20 * holds
    about = state.point.coef, state.parameters, 1.0 * bool(state.deviations.size)
    state.tuning.low_rank = low_rank.draw_up(model, information, eta, *about)
    for _ in range(3):
        step(model, state, rng)


def only(move):
    """In place of every partition move, since a correct one could hide a wrong one."""
    return lambda steps: [move, *(step for step in steps if step not in PARTITION_MOVES)]


def swapped(old, new, edit=list):
    return lambda steps: edit([new if step in old else step for step in steps])


LENGTHS = pytest.mark.parametrize("n_sweeps", [2000, pytest.param(20_000, marks=pytest.mark.slow)])


@LENGTHS
@pytest.mark.parametrize("design", PAIRED + OTHERS, ids=str)
def test_the_sweep_keeps_the_joint_distribution(design, n_sweeps):
    # A class that is nearly shut stays empty for long, and a short chain understates its own error.
    assert largest_z(design, n_sweeps * (4 if design.family in ORDINAL else 1)) < Z


@LENGTHS
@pytest.mark.parametrize("step", [jump_jointly, split_and_merge, reassign_and_walk])
@pytest.mark.parametrize(
    "design", [slow(Design("logit")), Design("poisson", discount=0.4)], ids=str
)
def test_each_partition_move_keeps_it_alone(design, step, n_sweeps):
    # One move mixes more slowly than all together, and a short chain understates its own error.
    assert largest_z(design, 4 * n_sweeps, only(step)) < Z


@LENGTHS
def test_the_joint_move_keeps_it_with_slopes(n_sweeps):
    assert largest_z(Design("linear", slopes=True), 2 * n_sweeps, only(jump_jointly)) < Z


@LENGTHS
@pytest.mark.parametrize(
    "design",
    [
        Design("linear", "mixture", slopes=True, discount=0.3),
        slow(Design("logit", "mixture", smoothness=0.4)),
    ],
    ids=str,
)
def test_the_moves_with_the_labels_summed_out_keep_it(design, n_sweeps):
    assert largest_z(design, 2 * n_sweeps, only(reshape)) < Z


@LENGTHS
@pytest.mark.parametrize(
    "design",
    [
        Design("linear", slopes=True, other="crossed", other_slopes=True),
        Design("logit", other="inside", discount=0.3, sd_prior="half-t"),
        slow(
            Design(
                "logit",
                "mixture",
                slopes=True,
                other="inside",
                other_slopes=True,
                sd_prior="half-t",
            )
        ),
        slow(Design("linear", "normal", other="around", sd_prior="half-normal")),
        slow(Design("probit", "mixture", other="around")),
        pytest.param(Design("logit", "student", other="around"), marks=pytest.mark.slow),
        pytest.param(
            Design("linear", "normal", slopes=True, other="inside"), marks=pytest.mark.slow
        ),
    ],
    ids=str,
)
def test_an_additional_factor_keeps_it(design, n_sweeps):
    assert largest_z(design, n_sweeps) < Z


@LENGTHS
@pytest.mark.parametrize(
    "design",
    [Design("linear", "mixture", slopes=True, discount=0.3), slow(Design("logit", "mixture"))],
    ids=str,
)
def test_births_and_deaths_keep_it(design, n_sweeps, monkeypatch):
    monkeypatch.setattr(heavy, "_HEAVY", 0.5)  # or five groups would seldom have a heavy cluster
    assert largest_z(design, n_sweeps, only(open_and_close)) < Z


def test_births_with_a_wrong_weight_are_caught(monkeypatch):
    move = births._move
    monkeypatch.setattr(heavy, "_HEAVY", 0.5)
    monkeypatch.setattr(
        births,
        "_move",
        lambda given, *rest: move(given._replace(new_cluster=2 * given.new_cluster), *rest),
    )
    design = Design("linear", "mixture", slopes=True, discount=0.3)
    assert largest_z(design, 2000, only(open_and_close)) > Z


@LENGTHS
def test_rescaling_the_deviations_keeps_it(n_sweeps):
    def mostly_rescale(model, state, rng):
        smooth.interwoven_partition(model, state, rng)
        for _ in range(3):
            rescale_deviations(model, state, rng)

    assert largest_z(Design("poisson", "mixture", slopes=True), n_sweeps, only(mostly_rescale)) < Z


@pytest.mark.parametrize("n_sweeps", [1000, slow(6000)])
@pytest.mark.parametrize(
    "design",
    [
        Design("logit", "mixture", discount=0.3, sd_prior="half-t"),
        slow(Design("probit", sd_prior="half-normal")),
        slow(Design("poisson", "mixture", smoothness=0.4)),
    ],
    ids=str,
)
def test_redrawing_all_of_g_keeps_it(design, n_sweeps, monkeypatch):
    monkeypatch.setattr(heavy, "_HEAVY", 1.0)  # or five groups would seldom have a heavy cluster
    monkeypatch.setattr(low_rank, "_N_ROUNDS", 2)
    monkeypatch.setattr(low_rank, "_MOST_SD", 2.0)  # the table of features is most of the time
    edit = swapped([position.hamiltonian_position], position.carry_deviations, only(redraw_whole))
    assert largest_z(design, n_sweeps, edit) < Z


@pytest.mark.parametrize("n_sweeps", [1000, slow(6000)])
@pytest.mark.parametrize(
    ("design", "step"),
    [
        (Design("poisson", "mixture", sd_prior="half-t"), weak.redraw_distribution),
        (Design("logit", "mixture", sd_prior="half-t"), rescale_distribution),
        pytest.param(Design("probit"), rescale_distribution, marks=pytest.mark.slow),
    ],
    ids=lambda each: getattr(each, "__name__", str(each)),
)
def test_moving_g_with_some_effects_held_keeps_it(design, step, n_sweeps, monkeypatch):
    monkeypatch.setattr(heavy, "_HEAVY", 1.0)
    monkeypatch.setattr(low_rank, "_N_ROUNDS", 2)
    monkeypatch.setattr(low_rank, "_MOST_SD", 2.0)  # the table of features is most of the time
    edit = only(partial(redraw_whole, holds=design.effects == "mixture", step=step))
    assert largest_z(design, n_sweeps, edit) < Z


@LENGTHS
@pytest.mark.parametrize(
    "design", [Design("poisson", "mixture", slopes=True), slow(Design("logit", "normal"))], ids=str
)
def test_proposals_from_the_quadratic_keep_it(design, n_sweeps):
    usual = position.hamiltonian_position, hamiltonian.hamiltonian_step
    assert largest_z(design, 2 * n_sweeps, swapped(usual, quadratic_proposal_step)) < Z


def test_an_inflated_weight_for_new_clusters_is_caught(monkeypatch):
    assignment_of = partition.assignment_of

    def inflated(*arguments):
        assignment = assignment_of(*arguments)
        return assignment._replace(new_cluster=1.5 * assignment.new_cluster)

    monkeypatch.setattr(partition, "assignment_of", inflated)
    assert largest_z(Design("logit"), 2000) > Z


def test_a_trajectory_under_the_wrong_prior_is_caught(monkeypatch):
    transition = hamiltonian._transition

    def tightened(target, *rest):
        prior = target.prior
        tighter = prior._replace(coef_precision=2 * prior.coef_precision)
        return transition(target._replace(prior=tighter), *rest)

    monkeypatch.setattr(hamiltonian, "_transition", tightened)
    assert largest_z(Design("logit", "normal"), 2000) > Z
