"""Fit a model by optimisation."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skdirichlet._core.parallel import one_blas_thread
from skdirichlet._core.partitions import largest_first
from skdirichlet.regression._inference.variational.bound import lower_bound
from skdirichlet.regression._inference.variational.components import Mixing
from skdirichlet.regression._inference.variational.design import Design
from skdirichlet.regression._inference.variational.group_noise import Noise
from skdirichlet.regression._inference.variational.joint import Joint
from skdirichlet.regression._inference.variational.optimise import (
    MOST_ITERATIONS,
    TOLERANCE,
    Hierarchy,
    evaluate,
    solve,
)
from skdirichlet.regression._inference.variational.propagation import PropagatedSites, nodes_for
from skdirichlet.regression._inference.variational.shape import Shape, fit_shape, tied_shape
from skdirichlet.regression._inference.variational.sites import ExactSites
from skdirichlet.regression._inference.variational.tables import normal_posteriors
from skdirichlet.regression._inference.variational.variances import (
    Conditional,
    Response,
    measure_response,
)
from skdirichlet.regression._model.effects import Mixture
from skdirichlet.regression._model.factors import Factor
from skdirichlet.regression._model.families.group_noise import GroupNoise
from skdirichlet.regression._model.families.known_noise import KnownNoise
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.rows import Rows

_FIRST_SD = 0.4  # of each term, in ordinary changes of eta
_ROUGHLY = 3.0  # posterior sds: near enough to judge how much each group says
# Row by row, expectation propagation understates the variance of groups whose effects have a
# posterior sd above this, in ordinary changes of eta. From so many groups, that exceeds its noise.
_WEAK_SD, FEWEST_WEAK = 0.5, 100


class Approximation(NamedTuple):
    """An approximate posterior, in the model's units. It holds no rows."""

    model: Model
    joint: Joint  # at the mode of the hyperparameters
    parameters: np.ndarray  # the family's, there
    third: np.ndarray | float  # cumulants of the main groups' effects
    shape: Shape | None  # unless the effects are normal
    labels: np.ndarray | None  # each main group's likeliest component
    conditional: Conditional
    normal: Conditional  # under normal effects, which gives the variances their uncertainty
    response: Response
    lower_bound: float
    n_iterations: int
    distance: float  # in posterior sds: how far one more iteration would go
    noise: Noise | None = None  # if each group has a noise variance of its own


def _without_rows(model: Model) -> Model:
    rows = Rows(*(part[..., :0].copy() for part in model.rows))._replace(starts=model.rows.starts)
    factors = (f._replace(codes=f.codes[:0].copy(), z=f.z[:, :0].copy()) for f in model.factors)
    return replace(model, rows=rows, factors=tuple(factors))


def _nodes_by_group(model: Model, joint: Joint) -> int:
    """For quadrature over each main group's effect; 0 if there is no need, or it has slopes."""
    if model.n_terms != 1 or model.n_groups < FEWEST_WEAK:
        return 0
    sd = float(joint.inverse[: model.n_groups].mean()) ** 0.5
    return nodes_for(1.5 * sd) if sd > _WEAK_SD * model.family.spread else 0


def approximate(model: Model) -> Approximation:
    with one_blas_thread, np.errstate(all="ignore"):  # a step that overflows is taken back
        try:
            return _with_group_noise(model) if model.family.has_latent else _approximate(model)
        except (FloatingPointError, np.linalg.LinAlgError):
            raise ValueError(
                "The variational fit cannot be made in floating point. Check y and any offset for "
                "wild values, and that the features and groups do not give y. "
                'Or use inference="mcmc".'
            ) from None


def _with_group_noise(model: Model) -> Approximation:
    """Fit rows of known precision and revise the precisions, by turns."""
    family, rows = model.family, model.rows
    assert isinstance(family, GroupNoise)
    design = Design(rows.x, _factors(model))
    weighted, free = (
        replace(model, family=KnownNoise(constant=family.constant)),
        family.to_free(family.start()),
    )
    precisions = 1 / family.start()[2:]
    for turn in range(MOST_ITERATIONS):
        weights = rows.weight * precisions[family.codes]
        fit = _approximate(replace(weighted, rows=rows._replace(y=family.outcomes, weight=weights)))
        mean, variance = np.hstack([fit.joint.etas(block)[:2] for block in design.blocks])
        squares = np.bincount(
            family.codes, rows.weight * ((family.outcomes - mean) ** 2 + variance)
        )
        revised = Noise.given(family, squares, free)
        # A log precision has an sd of about the root of 2 over its rows.
        distance = np.sqrt(
            np.mean(np.log(revised.precisions() / precisions) ** 2 * family.sizes) / 2
        )
        if turn and (distance < TOLERANCE or turn == MOST_ITERATIONS - 1):
            break
        noise, free, precisions = revised, revised.free, revised.precisions()
    return fit._replace(
        model=replace(fit.model, family=replace(family, outcomes=None, codes=None)),
        parameters=np.append(family.from_free(free)[:2], 1 / precisions),
        lower_bound=fit.lower_bound + noise.bound(),
        distance=max(fit.distance, float(distance)),
        noise=noise,
    )


def _factors(model: Model) -> list[Factor]:
    codes = np.arange(model.n_groups).repeat(model.sizes)
    main = Factor(codes, model.n_groups, model.rows.z, model.covariance_prior)
    return [main] * bool(model.n_terms) + list(model.factors)


def _approximate(model: Model) -> Approximation:
    family, factors = model.family, _factors(model)
    design, priors = Design(model.rows.x, factors), [factor.prior for factor in factors]
    hierarchy = Hierarchy(design.structure, model.prior, priors)
    likelihood = (ExactSites if family.is_gaussian else PropagatedSites)(model, design)
    own = family.to_free(family.start())[: family.n_free]
    first = [each.pack((_FIRST_SD * family.spread) ** 2 * np.eye(each.size)) for each in priors]
    start = evaluate(hierarchy, likelihood, likelihood.start(own), np.concatenate([*first, own]))
    solution, shape = solve(hierarchy, likelihood, start, tolerance=_ROUGHLY), None
    del start
    point, count = solution.point, solution.n_iterations
    if isinstance(likelihood, PropagatedSites) and (n_nodes := _nodes_by_group(model, point.joint)):
        likelihood.by_groups = partial(normal_posteriors, model, design, n_nodes)
        point = evaluate(hierarchy, likelihood, point.sites, point.free)
    solution = solve(hierarchy, likelihood, point, ratio=solution.ratio)
    solution = solution._replace(n_iterations=count + solution.n_iterations - 1)
    if isinstance(likelihood, ExactSites):
        likelihood.check_rounding(solution.point.free[hierarchy.spans[-1]])
    response = measure_response(hierarchy, likelihood, solution.point)
    normal = Conditional.of(hierarchy, likelihood, solution.point)
    with_normal, effects = solution.point, model.effects
    if effects.ties_groups:  # see `ties`
        effects = Mixture(urn=model.urn)
    if effects.name not in ("none", "normal"):
        mixing = Mixing(effects, model.covariance_prior)
        shape, hierarchy, solution = fit_shape(mixing, hierarchy, likelihood, solution)
    bounded = shape
    if model.effects.ties_groups:
        bounded = tied_shape(
            Mixing(model.effects, model.covariance_prior), likelihood, with_normal, solution.point
        )
    point, own = solution.point, solution.point.free[hierarchy.spans[-1]]
    return Approximation(
        _without_rows(model),
        point.joint,
        family.parameters_at(own),
        point.revision.third,
        shape,
        largest_first(bounded.components.chances.argmax(axis=0))
        if bounded and effects.urn
        else None,
        Conditional.of(hierarchy, likelihood, point),
        normal,
        response._replace(parameters=own[: len(response.parameters)]),
        lower_bound(model, design, likelihood, hierarchy, point, bounded),
        solution.n_iterations,
        solution.distance,
    )
