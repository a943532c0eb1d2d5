"""The parameters theta that remain once the effects are integrated out, as one free vector.

It holds the coefficients, the base measure's covariance, the family's parameters, each additional
factor's covariance and the parameters of the effects' distribution, each where the model has it.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from skdirichlet.regression._model.covariance import precision_of
from skdirichlet.regression._model.model import Model

_MOST_FREE = 100.0  # a heavy-tailed draw further out has no weight, and would overflow


class Theta(NamedTuple):
    """One point."""

    coef: np.ndarray
    precision: np.ndarray  # of the base measure
    parameters: np.ndarray  # the family's
    other_precisions: np.ndarray = np.empty(0)  # each additional factor's matrix, flattened
    concentration: float = np.nan
    log_odds: float = -np.inf  # of the smoothness

    @property
    def within_precision(self) -> np.ndarray:
        """Of the within-component deviations, under mixture effects."""
        return self.precision * math.exp(-self.log_odds)

    @property
    def within_covariance(self) -> np.ndarray:
        """Of those deviations; 0 under any other effects."""
        return np.linalg.inv(self.precision) * math.exp(self.log_odds)


def unpack(model: Model, vectors: np.ndarray) -> tuple[list[Theta], np.ndarray]:
    """The points that the rows of `vectors` stand for, and their log prior densities."""
    fields, log_prior = unpack_columns(model, vectors)
    points = zip(*fields.values(), strict=True)
    return [Theta(**dict(zip(fields, point, strict=True))) for point in points], log_prior


def unpack_columns(model: Model, vectors: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
    """The same, as the fields of `Theta` with the points along their first axes."""
    p, prior, family, count = model.n_coef, model.prior, model.family, len(vectors)
    sizes = [
        p,
        model.covariance_prior.n_free,
        family.n_free,
        *(f.prior.n_free for f in model.factors),
    ]
    coef, entries, free, *others, last = np.split(vectors, np.cumsum(sizes), axis=1)
    parameters, coef = np.tile(family.start(), (count, 1)), coef.copy()
    if family.n_free:
        parameters = family.from_free(free.clip(-_MOST_FREE, _MOST_FREE))
    coef[:, :1] += np.asarray(family.intercept_shift(parameters))[..., None]
    gap = coef - prior.coef_mean
    log_prior = (np.linalg.slogdet(prior.coef_precision)[1] - p * math.log(2 * math.pi)) / 2
    log_prior -= np.einsum("si,si->s", np.einsum("si,ij->sj", gap, prior.coef_precision), gap) / 2
    concentration, log_odds, of_effects = model.effects.unpack(last.clip(max=_MOST_FREE))
    root, of_covariance = model.covariance_prior.unpack(entries, np.logaddexp(0, log_odds))
    log_prior += of_effects + of_covariance + family.log_prior(free.clip(-700.0, 300.0))
    other_precisions = [np.empty((count, 0))]
    for factor, entries in zip(model.factors, others, strict=True):
        other_root, of_covariance = factor.prior.unpack(entries)
        other_precisions.append(precision_of(other_root).reshape(count, -1))
        log_prior += of_covariance
    theta = (
        coef,
        precision_of(root),
        parameters,
        np.hstack(other_precisions),
        concentration,
        log_odds,
    )
    return dict(zip(Theta._fields, theta, strict=True)), log_prior


def pack(
    model: Model,
    coef: np.ndarray,
    covariances: list[np.ndarray],
    parameters: np.ndarray,
    of_effects: list[np.ndarray],
) -> np.ndarray:
    """The free vectors, along the leading axes. The base measure's covariance comes first."""
    family, priors = model.family, [model.covariance_prior, *(f.prior for f in model.factors)]
    main, *others = (prior.pack(each) for prior, each in zip(priors, covariances, strict=True))
    free = family.to_free(parameters) if family.n_free else parameters[..., :0]
    last = (each[..., None] for each in of_effects)
    packed = np.concatenate([coef, main, free, *others, *last], axis=-1)
    packed[..., : min(model.n_coef, 1)] -= np.asarray(family.intercept_shift(parameters))[..., None]
    return packed
