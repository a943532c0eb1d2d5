"""A quadratic in eta for each row's log-likelihood: its site. A Gaussian family is its own."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from skdirichlet.regression._inference.variational.arithmetic import (
    derivatives,
    stencil,
)
from skdirichlet.regression._inference.variational.design import Design, Quadratic
from skdirichlet.regression._inference.variational.joint import Joint
from skdirichlet.regression._model.families import Family
from skdirichlet.regression._model.model import Model

_LARGEST_TERM = 1e15  # of a log-likelihood: past it, rounding is worth a tenth of a nat


class Scores(NamedTuple):
    """Derivatives of the log marginal posterior in some hyperparameters.

    Their information is `information` less what the coefficients and effects take up of it.
    """

    gradient: np.ndarray
    information: np.ndarray
    by_coef: np.ndarray  # (coefficient, parameter): derivatives of the linear term
    by_effect: np.ndarray
    prior_information: np.ndarray  # from the prior and the choice of scale


class Revision(NamedTuple):
    """What a pass over the rows proposes."""

    scores: Scores  # of the family's parameters
    sites: np.ndarray = np.empty(0)
    change: float = 0.0  # what it does to the posterior, in sds
    drift: np.ndarray = np.empty((0, 0))  # (parameter, row) derivatives of the linear terms
    # Whether the etas are so uncertain that the sites move with the factors' variances.
    responds: bool = False
    third: np.ndarray | float = 0.0  # cumulants of the main groups' effects, where they are known


class Sites(Protocol):
    """`sites` is one vector, and `free` holds the family's parameters on their free scale."""

    def quadratic(self, sites: np.ndarray, free: np.ndarray) -> Quadratic: ...

    def revise(self, joint: Joint, sites: np.ndarray, free: np.ndarray) -> Revision: ...


def apart_from_eta(family: Family, free: np.ndarray) -> np.ndarray:
    """The log prior of each row of `free`, with the part of the likelihood that is free of eta."""
    return family.log_prior(free) + family.log_constants(family.parameters_at(free))


class ExactSites:
    """A Gaussian family: the rows are summed once, and the noise only scales the sums."""

    def __init__(self, model: Model, design: Design) -> None:
        rows, self.family, self.prior = model.rows, model.family, model.prior
        self.sums = design.quadratic(rows.weight, np.ones(len(rows.y)), rows.y)
        self.square = float(np.einsum("i,i,i", rows.weight, rows.y, rows.y))

    def precision(self, free: np.ndarray) -> np.ndarray:
        ones = np.ones(free.shape[:-1])
        return 1 / self.family.outcome_variance(ones, self.family.parameters_at(free).T, ones)

    def start(self, free: np.ndarray) -> np.ndarray:
        return np.empty(0)

    def quadratic(self, sites: np.ndarray, free: np.ndarray) -> Quadratic:
        return self.sums.scaled(float(self.precision(free)))

    def check_rounding(self, free: np.ndarray) -> None:
        if self.precision(free) * self.square > _LARGEST_TERM:
            raise FloatingPointError

    def height(self, free: np.ndarray) -> float:
        """The log-likelihood where eta is 0, with the noise's log prior."""
        rest = apart_from_eta(self.family, free[None])[0]
        return float(rest - self.precision(free) * self.square / 2)

    def _errors(
        self, joint: Joint, precision: float
    ) -> tuple[float, float, np.ndarray, np.ndarray]:
        """The squared error at the mean; what the variance adds; and the score there.

        At the mean the likelihood's score cancels the prior's, which needs no rows.
        """
        structure, coef_precision = joint.structure, self.prior.coef_precision
        by_coef = coef_precision @ (joint.coef - self.prior.coef_mean)
        by_effect = np.empty(structure.size)
        spent = len(by_coef) + structure.size - np.vdot(coef_precision @ joint.root, joint.root)
        for at, each in enumerate(joint.effect_priors):
            structure.of_factor(by_effect, at)[:] = each.precision @ joint.gaps(at)
            spent -= np.vdot(each.precision, joint.summed_covariance(at))
            if each.shared:
                root = joint.shared_root
                spent += len(root) - np.vdot(each.shared.precision @ root, root)
        square = self.square - joint.coef @ (self.sums.gram[:, -1] + by_coef / precision)
        square -= joint.effects @ (self.sums.cross[:, -1] + by_effect / precision)
        return max(square, 0.0), spent / precision, by_coef, by_effect

    def expected_loglik(self, joint: Joint, free: np.ndarray) -> np.ndarray:
        """The first row of `free` must be the one that made `joint`."""
        precision = self.precision(free)
        return -precision * sum(self._errors(joint, precision[0])[:2]) / 2

    def revise(self, joint: Joint, sites: np.ndarray, free: np.ndarray) -> Revision:
        offsets, to_gradient, _ = stencil(len(free))
        precision = self.precision(free + offsets)
        square, added, by_coef, by_effect = self._errors(joint, precision[0])
        _, gradient, hessian = derivatives(lambda f: apart_from_eta(self.family, f), free)
        gradient -= (square + added) / 2 * to_gradient @ precision
        # The average information, as for the other variances.
        slope = to_gradient @ np.log(precision) / math.sqrt(2)
        information = np.outer(slope, slope) * (precision[0] * square)
        by_coef, by_effect = np.outer(by_coef, slope), np.outer(by_effect, slope)
        return Revision(
            Scores(
                gradient,
                information,
                by_coef,
                by_effect,
                np.diag(0.5 + np.maximum(-gradient, -hessian.diagonal()).clip(0)),
            )
        )


class HeldSites(NamedTuple):
    """Sites that no longer move, summed."""

    sums: Quadratic

    def quadratic(self, sites: np.ndarray, free: np.ndarray) -> Quadratic:
        return self.sums

    def height(self, free: np.ndarray) -> float:
        return 0.0

    def revise(self, joint: Joint, sites: np.ndarray, free: np.ndarray) -> Revision:
        none = np.empty((0, 0))
        by_coef, by_effect = (np.empty((len(each), 0)) for each in (joint.coef, joint.effects))
        return Revision(Scores(free, none, by_coef, by_effect, none))
