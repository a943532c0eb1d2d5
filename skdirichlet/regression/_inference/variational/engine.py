"""Fit a model by optimisation."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdirichlet._core.parallel import one_blas_thread
from skdirichlet.regression._inference.variational.bound import lower_bound
from skdirichlet.regression._inference.variational.components import Mixing
from skdirichlet.regression._inference.variational.design import Design
from skdirichlet.regression._inference.variational.joint import Joint
from skdirichlet.regression._inference.variational.optimise import Hierarchy, evaluate, solve
from skdirichlet.regression._inference.variational.shape import Shape, fit_shape
from skdirichlet.regression._inference.variational.sites import ExactSites, PropagatedSites
from skdirichlet.regression._inference.variational.variances import (
    Conditional,
    Response,
    measure_response,
)
from skdirichlet.regression._model.factors import Factor
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.rows import Rows

_FIRST_SD = 0.4  # of each term, in ordinary changes of eta


class Approximation(NamedTuple):
    """An approximate posterior, in the model's units. It holds no rows."""

    model: Model
    joint: Joint  # at the mode of the hyperparameters
    parameters: np.ndarray  # the family's, there
    shape: Shape | None  # unless the effects are normal
    conditional: Conditional
    normal: Conditional  # under normal effects, which gives the variances their uncertainty
    response: Response
    lower_bound: float
    n_iterations: int
    distance: float  # in posterior sds: how far one more iteration would go


def _without_rows(model: Model) -> Model:
    rows = Rows(*(part[..., :0].copy() for part in model.rows))._replace(starts=model.rows.starts)
    factors = (f._replace(codes=f.codes[:0].copy(), z=f.z[:, :0].copy()) for f in model.factors)
    return replace(model, rows=rows, factors=tuple(factors))


def approximate(model: Model) -> Approximation:
    with one_blas_thread, np.errstate(all="ignore"):  # a step that overflows is taken back
        return _approximate(model)


def _approximate(model: Model) -> Approximation:
    family, factors = model.family, list(model.factors)
    if model.n_terms:
        codes = np.arange(model.n_groups).repeat(model.sizes)
        factors.insert(0, Factor(codes, model.n_groups, model.rows.z, model.covariance_prior))
    design, priors = Design(model.rows.x, factors), [factor.prior for factor in factors]
    hierarchy = Hierarchy(design.structure, model.prior, priors)
    likelihood = (ExactSites if family.is_gaussian else PropagatedSites)(model, design)
    own = family.to_free(family.start())[: family.n_free]
    first = [each.pack((_FIRST_SD * family.spread) ** 2 * np.eye(each.size)) for each in priors]
    start = evaluate(hierarchy, likelihood, likelihood.start(own), np.concatenate([*first, own]))
    solution, shape = solve(hierarchy, likelihood, start), None
    del start
    response = measure_response(hierarchy, likelihood, solution.point)
    normal = Conditional.of(hierarchy, likelihood, solution.point)
    if model.effects.name not in ("none", "normal"):
        mixing = Mixing(model.effects, model.covariance_prior)
        shape, hierarchy, solution = fit_shape(mixing, hierarchy, likelihood, solution)
    point, own = solution.point, solution.point.free[hierarchy.spans[-1]]
    return Approximation(
        _without_rows(model),
        point.joint,
        family.parameters_at(own),
        shape,
        Conditional.of(hierarchy, likelihood, point),
        normal,
        response._replace(parameters=own[: len(response.parameters)]),
        lower_bound(model, design, likelihood, hierarchy, point, shape),
        solution.n_iterations,
        solution.distance,
    )
