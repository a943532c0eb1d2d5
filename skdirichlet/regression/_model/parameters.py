"""The parameters theta that remain once the effects are integrated out, as one free vector.

It holds the coefficients, the Cholesky factor of the covariance (its diagonal as logs, the rest of
each row as ratios to that), the logs of the family's parameters, and the effects' own,
each where the model has it.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skdirichlet._core.urn import log_gamma_density
from skdirichlet.priors import Gamma
from skdirichlet.regression._model.model import Model


class Theta(NamedTuple):
    """One point."""

    coef: np.ndarray
    precision: np.ndarray  # of the base measure
    parameters: np.ndarray  # the family's
    other_variance: np.ndarray = np.empty(0)
    concentration: float = np.nan
    log_odds: float = -np.inf  # of the smoothness


def covariance_entries(covariance: np.ndarray) -> np.ndarray:
    lower = np.linalg.cholesky(covariance)
    rows, columns = np.tril_indices(lower.shape[-1])
    diagonal = lower[..., rows, rows]
    return np.where(rows == columns, np.log(diagonal), lower[..., rows, columns] / diagonal)


def unpack(model: Model, vectors: np.ndarray) -> tuple[list[Theta], np.ndarray]:
    """The points that the rows of `vectors` stand for, and their log prior densities."""
    fields, log_prior = unpack_columns(model, vectors)
    points = zip(*fields.values(), strict=True)
    return [Theta(**dict(zip(fields, point, strict=True))) for point in points], log_prior


def unpack_columns(model: Model, vectors: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
    """The same, as the fields of `Theta` with the points along their first axes."""
    p, q, prior, family = model.n_coef, model.n_terms, model.prior, model.family
    coef, entries, logs, others, last = np.split(
        vectors, np.cumsum([p, q * (q + 1) // 2, family.n_free, len(model.factors)]), axis=1
    )
    parameters, coef = np.tile(family.start(), (len(vectors), 1)), coef.copy()
    parameters[:, : family.n_free] = np.exp(logs.clip(-100.0, 100.0))
    coef[:, :1] += np.asarray(family.intercept_shift(parameters))[..., None]
    gap = coef - prior.coef_mean
    log_prior = (np.linalg.slogdet(prior.coef_precision)[1] - p * math.log(2 * math.pi)) / 2
    log_prior -= np.einsum("si,si->s", np.einsum("si,ij->sj", gap, prior.coef_precision), gap) / 2
    # A heavy-tailed draw this far out has no weight, and would overflow.
    concentration, log_odds, of_effects = model.effects.unpack(last.clip(max=100.0))
    fields = {"concentration": concentration, "log_odds": log_odds}
    log_share = special.log_expit(-log_odds)
    precision, log_density = _unpack_covariance(model, entries.clip(-690.0, 100.0), log_share)
    log_prior += log_density + family.log_prior(logs.clip(-700.0, 300.0)) + of_effects
    for factor, log_variance in zip(model.factors, others.T, strict=True):
        on_precision = Gamma(factor.prior.shape, factor.prior.scale)
        log_prior += log_gamma_density(-log_variance.clip(min=-700.0), on_precision)
    fields["other_variance"] = np.exp(others.clip(-100.0, 100.0))
    return fields | {"coef": coef, "precision": precision, "parameters": parameters}, log_prior


def _unpack_covariance(
    model: Model, entries: np.ndarray, log_share: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The precisions, and the inverse-Wishart log density of the entries that give them.

    The base measure has the given share of the covariance that the prior is on.
    """
    q, df, scale = model.n_terms, model.prior.effect_df, model.prior.effect_scale
    if not q:
        return np.empty((len(entries), 0, 0)), np.zeros(len(entries))
    lower, diagonal = np.zeros((len(entries), q, q)), np.arange(q)
    lower[:, *np.tril_indices(q)] = entries
    logs = np.maximum(lower[:, diagonal, diagonal], -50.0)
    lower[:, diagonal, diagonal] = 1.0
    inverse = np.linalg.inv(lower) * np.exp(-logs)[:, None]
    precision = np.ascontiguousarray(np.einsum("ska,skb->sab", inverse, inverse))
    constant = df / 2 * np.linalg.slogdet(scale / 2)[1] - special.multigammaln(df / 2, q)
    # The Jacobian is 2^q times the product of the diagonal to the power q + 1.
    log_density = constant + q * math.log(2) + df * (q * log_share / 2 - logs.sum(axis=1))
    return precision, log_density - np.exp(log_share) * np.sum(scale * precision, (1, 2)) / 2
