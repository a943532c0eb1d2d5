"""Geweke's (2004) test: alternating a sweep with fresh data must leave the prior unchanged."""

import dataclasses

import numpy as np
import pytest
from skdirichlet.regression._laws import LAWS, LawSettings

from skdirichlet.regression._inference.mcmc import hamiltonian, heavy, partition, warmup
from skdirichlet.regression._inference.mcmc.factors import FactorSampler
from skdirichlet.regression._inference.mcmc.joint_partition import joint_partition_move
from skdirichlet.regression._inference.mcmc.mixture import births, position
from skdirichlet.regression._inference.mcmc.mixture import partition as smooth
from skdirichlet.regression._inference.mcmc.mixture import shape as shape
from skdirichlet.regression._inference.mcmc.mixture.variances import rescale_deviations
from skdirichlet.regression._inference.mcmc.state import JointProposal
from skdirichlet.regression._inference.mcmc.strong_groups import quadratic_proposal_step
from skdirichlet.regression._inference.mcmc.weak_groups import step as weak
from skdirichlet.regression._inference.papers.schemes import Scheme
from skdirichlet.regression._likelihood import low_rank as low_rank
from skdirichlet.regression._likelihood.quadratic import expand
from skdirichlet.regression._model.build import Arranged, build_model
from skdirichlet.regression._model.families import FAMILIES
from skdirichlet.regression._model.families.base import Observations
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.units import Units
from tests.helpers import Z, geweke_z, slow
from tests.regression.simulation import ORDINAL, PAIRINGS, PROBABILITY, Design

PAIRED = [
    pytest.param(
        Design(family, options={"sampler": sampler, "partition_sampler": partition_sampler}),
        marks=marks,
    )
    for (family, sampler, partition_sampler), marks, _ in PAIRINGS
]
OTHERS = [
    Design("cloglog"),
    Design("logit", "mixture"),
    Design("linear", "mixture"),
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
    joint_partition_move(model, state, rng)
    state.tuning.joint = None


def split_and_merge(model, state, rng):
    partition.move_groups(partition.assignment_of(model, state, rng), 10, False, False)


def reassign_and_walk(model, state, rng):
    partition.move_groups(partition.assignment_of(model, state, rng), 0, True, True)


def redraw_whole(model, state, rng):
    """It moves only the heavy clusters, so it too has a reassignment beside it now and then."""
    if rng.random() < 0.3:
        (smooth.reassign_centres if state.deviations.size else partition.restaurant)(
            model, state, rng
        )
    information, eta = np.ones(model.n_groups), np.zeros(len(model.rows.y))
    about = state.point.coef, state.parameters, bool(state.deviations.size)
    state.tuning.low_rank = low_rank.draw_up(model, information, eta, *about)
    for _ in range(3):
        weak.redraw_distribution(model, state, rng)


def statistics(design, intercept, coef, covariance, own, values, labels, smoothness, y):
    """Bounded or light-tailed functions of a draw, along the last axis."""
    columns = [
        intercept,
        intercept**2,
        *coef.T,
        *coef.T**2,
        *np.log(own).T,
        smoothness,
        smoothness**2,
    ]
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


def model_of(design, y, earlier=None):
    """In the design's own units. An `earlier` model lends what does not depend on y."""
    x, n = np.vstack([np.ones(len(y)), design.x.T]), len(y)
    starts = np.append(0, np.cumsum(design.sizes))
    rows = Rows(y, np.ones(n), design.offset, x, design.z.T.copy(), starts)
    seen = Observations(np.arange(n), y, rows.weight)
    if design.family == "known noise":
        seen = seen._replace(precision=design.noise_sd**-2)
    if design.family.startswith("binomial"):  # both outcomes of every row, so that sizes stay put
        counts, twice = np.column_stack([design.trials - y, y]).ravel(), np.arange(n).repeat(2)
        parts = (part.take(twice, axis=-1) for part in (rows.offset, rows.x, rows.z))
        rows = Rows(np.tile([0.0, 1.0], n), counts, *parts, 2 * starts)
    if earlier and design.family in PROBABILITY:
        return dataclasses.replace(earlier, rows=earlier.rows._replace(y=y))
    units = Units(np.zeros(2), np.ones(2), 0.0, 1.0, True, [0] * design.slopes)
    family = FAMILIES[design.family](design.df)
    if design.family in ORDINAL:
        family = dataclasses.replace(family, n_classes=4)
    law = LAWS["scale_mixture" if design.family == "dirichlet" else design.effects or "none"]
    settings = LawSettings(design.df, design.discount, design.concentration, design.smoothness)
    priors = design.priors | {"intercept_at": np.zeros(2)}
    arranged = Arranged(rows, units, seen, (design.level,) * bool(design.other))
    return build_model(arranged, family, priors, law.build(rows, settings))


def largest_z(design, n_sweeps, partition_step=None, swaps=None):
    """With a `partition_step`, that is the only one: a correct move could hide a wrong one.

    `swaps` maps other steps to their stand-ins.
    """
    if design.family in (
        "poisson",
        "negative binomial",
    ):  # large counts pin the parameters, and the chain then crawls
        design = dataclasses.replace(design, shift=-1.5)
    rng = np.random.default_rng(0)
    prior = design.draw_prior(20_000, rng)
    keys = "intercept", "coef", "covariance", "own", "values", "labels", "smoothness"
    outcomes = design.draw_y(prior["eta"], prior["own"], rng)
    forward = statistics(design, *(prior[key] for key in keys), outcomes)

    y = outcomes[0]
    model = model_of(design, y)
    sampler = model.effects.sampler(model, Scheme(design.family, **design.options))
    if partition_step:
        others = [step for step in sampler.steps if step not in PARTITION_MOVES]
        sampler = dataclasses.replace(sampler, steps=(partition_step, *others))
    if swaps:
        steps = tuple(swaps.get(step, step) for step in sampler.steps)
        assert steps != sampler.steps
        sampler = dataclasses.replace(sampler, steps=steps)
    whole = sampler.start(0, rng)
    state = getattr(whole, "regression", whole)
    chain, first = [], model.family
    for _ in range(100 + n_sweeps):
        # Proposals may depend on the data, but not on the state.
        model = model_of(design, y, model)
        sampler, family = dataclasses.replace(sampler, model=model), model.family
        warmup.refit(model, state, expand(model, first.rough_eta(model.rows.y), first.start()))
        state.tuning.joint = None
        if partition_step is jump_jointly:
            steps, order = np.array([[0.1], [0.0], [0.5]]), np.array([3, 0, 4, 1, 2])
            state.tuning.joint = JointProposal(steps, order, 1.2, 3)
        state.refresh(model)
        sampler.sweep(whole, rng)
        point = getattr(whole, "scales", state.point)
        values = state.effects() if point is state.point else point.atoms[:, point.labels]
        intercept, coef = point.coef[0], point.coef[1:]
        own = state.parameters if family.n_free else np.ones(1)
        y = design.draw_y(design.eta(intercept, coef, values), own, rng)
        share = state.centres_share()
        covariance = np.linalg.inv(point.precision) / share
        draw = intercept, coef, covariance, own, values, point.labels, np.array(1 - share)
        chain.append(statistics(design, *draw, y))
    return np.abs(geweke_z(forward, chain[100:])).max()


def largest_z_with_a_factor(design, n_sweeps):
    rng = np.random.default_rng(0)

    def all_statistics(draw, y):
        keys = "intercept", "coef", "covariance", "own", "values", "labels", "smoothness"
        first, last = np.tanh(draw["others"][..., 0]), np.tanh(draw["others"][..., -1])
        more = [
            np.log(draw["other_variance"]),
            first,
            first**2,
            last**2,
            first * np.tanh(y[..., 0]),
        ]
        more.append(first * np.tanh(draw["values"][..., 0, 0]))
        usual = statistics(design, *(draw[key] for key in keys), y)
        return np.concatenate([usual, np.stack(more, axis=-1)], axis=-1)

    def sampler_for(y):
        model = model_of(design, y)
        return FactorSampler.around(
            model.effects.sampler(model, Scheme(design.family)), LAWS["normal"]()
        )

    prior = design.draw_prior(20_000, rng)
    outcomes = design.draw_y(prior["eta"], prior["own"], rng)
    y, chain = outcomes[0], []
    whole = sampler_for(y).start(0, rng)
    main, other = whole.states
    for _ in range(100 + n_sweeps):
        sampler = sampler_for(y)
        whole.samplers = sampler.with_own_offsets()
        for block, state in zip(whole.samplers, whole.states, strict=True):
            family = block.model.family
            expansion = expand(block.model, family.rough_eta(block.model.rows.y), family.start())
            warmup.refit(block.model, state, expansion)
            state.tuning.joint = None
        if whole.unoffset_linear is not None:  # the design has an offset, which a fit takes from y
            whole.unoffset_linear = main.quadratic.coef_linear.copy()
        sampler.sweep(whole, rng)
        point, share = main.point, main.centres_share()
        draw = {
            "intercept": point.coef[0],
            "coef": point.coef[1:],
            "covariance": np.linalg.inv(point.precision) / share,
            "own": main.parameters if family.n_free else np.ones(1),
            "values": main.effects(),
            "labels": point.labels,
            "smoothness": np.array(1 - share),
            "others": other.effects()[0],
            "other_variance": 1 / other.point.precision[0, 0],
        }
        eta = design.eta(draw["intercept"], draw["coef"], draw["values"])
        y = design.draw_y(eta + draw["others"][design.level], draw["own"], rng)
        chain.append(all_statistics(draw, y))
    return np.abs(geweke_z(all_statistics(prior, outcomes), chain[100:])).max()


LENGTHS = pytest.mark.parametrize("n_sweeps", [2000, pytest.param(20_000, marks=pytest.mark.slow)])


@LENGTHS
@pytest.mark.parametrize("design", PAIRED + OTHERS, ids=str)
def test_the_sweep_keeps_the_joint_law(design, n_sweeps):
    # A class that is nearly shut stays empty for long, and a short chain understates its own error.
    assert largest_z(design, n_sweeps * (4 if design.family in ORDINAL else 1)) < Z


@LENGTHS
@pytest.mark.parametrize("step", [jump_jointly, split_and_merge, reassign_and_walk])
@pytest.mark.parametrize(
    "design", [slow(Design("logit")), Design("poisson", discount=0.4)], ids=str
)
def test_each_partition_move_keeps_it_alone(design, step, n_sweeps):
    # One move mixes more slowly than all together, and a short chain understates its own error.
    assert largest_z(design, 4 * n_sweeps, step) < Z


@LENGTHS
def test_the_joint_move_keeps_it_with_slopes(n_sweeps):
    assert largest_z(Design("linear", slopes=True), 2 * n_sweeps, jump_jointly) < Z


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
    assert largest_z(design, 2 * n_sweeps, reshape) < Z


@LENGTHS
@pytest.mark.parametrize(
    "design",
    [
        Design("linear", slopes=True, other="crossed"),
        Design("logit", other="inside", discount=0.3),
        slow(Design("probit", "mixture", other="around")),
        pytest.param(Design("logit", "student", other="around"), marks=pytest.mark.slow),
        pytest.param(
            Design("linear", "normal", slopes=True, other="inside"), marks=pytest.mark.slow
        ),
    ],
    ids=str,
)
def test_a_further_factor_keeps_it(design, n_sweeps):
    assert largest_z_with_a_factor(design, n_sweeps) < Z


@LENGTHS
@pytest.mark.parametrize(
    "design",
    [Design("linear", "mixture", slopes=True, discount=0.3), slow(Design("logit", "mixture"))],
    ids=str,
)
def test_births_and_deaths_keep_it(design, n_sweeps, monkeypatch):
    monkeypatch.setattr(heavy, "_HEAVY", 0.5)  # or five groups would seldom have a heavy cluster
    assert largest_z(design, n_sweeps, open_and_close) < Z


def test_births_with_a_wrong_weight_are_caught(monkeypatch):
    move = births._move
    monkeypatch.setattr(heavy, "_HEAVY", 0.5)
    monkeypatch.setattr(
        births,
        "_move",
        lambda given, *rest: move(given._replace(new_cluster=2 * given.new_cluster), *rest),
    )
    design = Design("linear", "mixture", slopes=True, discount=0.3)
    assert largest_z(design, 2000, open_and_close) > Z


@LENGTHS
def test_stretching_the_own_parts_keeps_it(n_sweeps):
    def mostly_rescale(model, state, rng):
        smooth.interwoven_partition(model, state, rng)
        for _ in range(3):
            rescale_deviations(model, state, rng)

    assert largest_z(Design("poisson", "mixture", slopes=True), n_sweeps, mostly_rescale) < Z


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [
        Design("logit", "mixture", discount=0.3),
        Design("probit"),
        Design("poisson", "mixture", smoothness=0.4),
    ],
    ids=str,
)
def test_redrawing_the_whole_law_keeps_it(design, monkeypatch):
    monkeypatch.setattr(heavy, "_HEAVY", 1.0)  # or five groups would seldom have a heavy cluster
    monkeypatch.setattr(low_rank, "_N_ROUNDS", 2)
    is_smooth = design.effects == "mixture"
    swaps = {position.hamiltonian_position: position.carry_deviations} if is_smooth else None
    assert largest_z(design, 6000, redraw_whole, swaps) < Z


@LENGTHS
@pytest.mark.parametrize(
    "design", [Design("poisson", "mixture", slopes=True), slow(Design("logit", "normal"))], ids=str
)
def test_the_screened_moves_keep_it(design, n_sweeps):
    swaps = dict.fromkeys(
        [position.hamiltonian_position, hamiltonian.hamiltonian_step], quadratic_proposal_step
    )
    assert largest_z(design, 2 * n_sweeps, swaps=swaps) < Z


def test_an_inflated_weight_for_new_clusters_is_caught(monkeypatch):
    assignment_of = partition.assignment_of

    def inflated(*arguments):
        assignment = assignment_of(*arguments)
        return assignment._replace(new_cluster=1.5 * assignment.new_cluster)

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
