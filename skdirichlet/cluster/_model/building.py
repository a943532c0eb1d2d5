"""From a table and the options to a `NestedModel`."""

from __future__ import annotations

from typing import Any

import numpy as np

from skdirichlet._core.urn import resolve_concentration
from skdirichlet.cluster._model.defaults import (
    DEFAULT_BETWEEN,
    DEFAULT_WITHIN,
    as_wishart,
    base_hyperpriors,
    resolve_base_prior,
    resolve_coef_prior,
    resolve_effect_prior,
    resolve_rate_prior,
    spread,
    standardised,
    tame,
    within_share,
)
from skdirichlet.cluster._model.model import Frame, NestedModel, base_of, log_constant, whiten
from skdirichlet.cluster._model.options import Options
from skdirichlet.cluster._model.ordering import interleaved, spatial_order
from skdirichlet.cluster._model.records import CATEGORY, LOCATION, NORMAL, POISSON
from skdirichlet.priors import Gamma


def build_model(
    outcomes: np.ndarray,
    covariates: np.ndarray,
    codes: np.ndarray | None,
    resolution: np.ndarray,
    options: Options,
    n_categories: int = 0,
) -> NestedModel:
    """Check the priors, fill in the defaults, and arrange the rows.

    A count comes with its exposure as a second column, and a category as its number.
    """
    (n, d), p = outcomes.shape, covariates.shape[1]
    options.check_table(d, p, codes is not None)
    group = np.zeros(n, np.int64) if codes is None else codes.astype(np.int64)
    priors = _concentrations(options, n_categories, codes is not None)
    if options.outcome == "continuous":
        frame, first_coef, residuals = _continuous(outcomes, covariates, group, options, priors)
        frame["steps"] = np.ascontiguousarray((frame["whitening"] * resolution).T[resolution > 0])
    else:
        frame, first_coef = _discrete(outcomes, n_categories, options, priors), np.empty((d, 0))
        residuals = outcomes[:, :1] / outcomes[:, 1:].prod(axis=1, keepdims=True)
    source, by_position = _arrange(residuals, group)
    return NestedModel(
        whiten(frame, outcomes[source]),
        np.ascontiguousarray(covariates[source] - frame["origin"]),
        group[source],
        np.append(0, np.cumsum(np.bincount(group))),
        source,
        by_position,
        first_coef,
        frame,
        base_of(frame, n),
        priors,
        priors.get("group_concentration", 1.0),
        priors["observation_concentration"],
        priors.get("shared_concentration"),
        float(options.discount),
        float(log_constant(frame, outcomes).sum()),
    )


def _concentrations(options: Options, n_categories: int, is_grouped: bool) -> dict[str, Any]:
    # At its mean, a cluster's chances of the categories are uniform.
    within = Gamma(2, 2 / n_categories) if n_categories else DEFAULT_WITHIN
    defaults = {"group_concentration": DEFAULT_BETWEEN, "observation_concentration": within}
    if options.shared_concentration is not None:
        defaults["shared_concentration"] = within  # never used, since that one is given
    priors = {
        name: resolve_concentration(getattr(options, name), name, default)
        for name, default in defaults.items()
    }
    if not is_grouped:
        del priors["group_concentration"]
    return priors


def _continuous(
    outcomes: np.ndarray,
    covariates: np.ndarray,
    group: np.ndarray,
    options: Options,
    priors: dict[str, Any],
) -> tuple[Frame, np.ndarray, np.ndarray]:
    """The frame, the least-squares coefficients and their residuals. It adds to `priors`."""
    p, tamed = covariates.shape[1], tame(outcomes)
    origin = covariates.mean(axis=0) if options.given_base is None else np.zeros(p)
    first_coef, variance = _least_squares(tamed, covariates)
    residuals = tamed - (covariates - origin) @ first_coef.T
    within = within_share(residuals[:, 0], group) if options.random_intercept else 1.0
    priors["base_prior"] = resolve_base_prior(options.given_base, residuals, variance, within)
    if options.learns_base:
        priors |= base_hyperpriors(priors["base_prior"], variance[0], options.common_variance)
    if options.random_intercept:
        priors["effect_prior"] = resolve_effect_prior(options.effect_prior, variance[0])
    if p:
        priors["coef_prior"] = resolve_coef_prior(options.coef_prior, tamed, covariates)
        priors["base_prior_at"] = origin
    wishart = as_wishart(priors["base_prior"])
    whitening = np.tril(np.linalg.inv(np.linalg.cholesky(np.array(wishart.scale))))
    family = LOCATION if options.common_variance else NORMAL
    frame = _frame(origin, np.array(wishart.mean), whitening, family, wishart.kappa, wishart.df)
    return frame, first_coef, residuals


def _discrete(
    outcomes: np.ndarray, n_categories: int, options: Options, priors: dict[str, Any]
) -> Frame:
    """A frame that changes nothing. It adds to `priors`."""
    unchanged = np.empty(0), np.zeros(outcomes.shape[1]), np.eye(outcomes.shape[1])
    if options.outcome == "categorical":
        return _frame(*unchanged, CATEGORY, 1.0, n_categories)
    prior = priors["base_prior"] = resolve_rate_prior(options.base_prior, *outcomes.T)
    return _frame(*unchanged, POISSON, prior.rate, prior.shape)


def _frame(
    origin: np.ndarray,
    mean: np.ndarray,
    whitening: np.ndarray,
    family: int,
    kappa: float,
    df: float,
) -> Frame:
    return {
        "origin": origin,
        "mean": mean,
        "whitening": whitening,
        "log_jacobian": float(np.log(np.diag(whitening)).sum()),
        "steps": np.empty((0, len(mean))),
        "family": family,
        "kappa": kappa,
        "df": df,
    }


def _least_squares(outcomes: np.ndarray, covariates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and the variance that they leave, or all of it if the fit is exact."""
    n, scale, centred = len(outcomes), spread(covariates), outcomes - outcomes.mean(axis=0)
    design = standardised(covariates)
    solution, _, rank, _ = np.linalg.lstsq(design, centred, rcond=1e-8)
    left = ((centred - design @ solution) ** 2).mean(axis=0) * n / max(n - rank, 1)
    total = spread(outcomes) ** 2
    return solution.T / scale, np.where(left > 1e-12 * total, left, total)


def _arrange(residuals: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`source` and `by_position`. Both go by values, so the order of the table matters little."""
    spatial = spatial_order(residuals)
    source, sizes = spatial[np.argsort(group[spatial], kind="stable")], np.bincount(group)
    for size in np.unique(sizes):
        starts = (np.cumsum(sizes) - sizes)[sizes == size, None]
        source[starts + np.arange(size)] = source[starts + interleaved(size)]
    return source, np.argsort(source)[spatial]
