"""The nested Dirichlet process, with its data in the form that samplers use.

outcome[row] = coef @ covariates[row] + e,   e ~ Normal(mean, cov),   (mean, cov) ~ G[group]
G[group] ~ Q,   Q ~ DP(group_concentration, DP(observation_concentration, base_prior))

With a `shared_concentration`, the base prior there is replaced by a draw of
DP(shared_concentration, base_prior). With no groups, all rows form one group, and that is a plain
Dirichlet process mixture.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from skdirichlet._core.urn import resolve_concentration
from skdirichlet.cluster._model.components.normal import make_base
from skdirichlet.cluster._model.defaults import (
    DEFAULT_BETWEEN,
    DEFAULT_WITHIN,
    as_wishart,
    resolve_base_prior,
    resolve_coef_prior,
    spread,
    standardised,
    tame,
)
from skdirichlet.cluster._model.ordering import interleaved, spatial_order
from skdirichlet.cluster._model.records import Base
from skdirichlet.priors import Gamma


class Frame(TypedDict):
    """The map from the user's units to those in which the base prior is standard."""

    origin: np.ndarray  # the covariates at which the base prior applies
    mean: np.ndarray
    whitening: np.ndarray
    log_jacobian: float  # to add to the log density of each whitened row
    steps: np.ndarray  # a whitened edge of the rounding cell for each rounded outcome
    kappa: float
    df: float


@dataclass(frozen=True, eq=False)
class NestedModel:
    """Rows are sorted by group, and interleaved within it. Row i is the user's row `source[i]`."""

    outcomes: np.ndarray  # whitened
    covariates: np.ndarray  # less the origin
    group: np.ndarray
    starts: np.ndarray  # group j has the rows from starts[j] to starts[j + 1]
    source: np.ndarray
    by_position: np.ndarray  # the rows in a spatial order
    first_coef: np.ndarray  # (outcome, covariate): a least-squares estimate
    frame: Frame
    base: Base
    priors: dict[str, Any]
    group_concentration: Gamma | float
    observation_concentration: Gamma | float
    shared_concentration: Gamma | float | None

    @property
    def n_rows(self) -> int:
        return len(self.group)

    @property
    def n_groups(self) -> int:
        return len(self.starts) - 1

    def effect(self, coef: np.ndarray) -> np.ndarray:
        """What the covariates add to each whitened row."""
        return np.einsum("np,dp->nd", self.covariates, self.frame["whitening"] @ coef)

    def rows_of(self, chosen: np.ndarray) -> np.ndarray:
        """The rows of the groups in a mask, in a spatial order."""
        return self.by_position[chosen[self.group[self.by_position]]]


def whiten(frame: Frame, outcomes: np.ndarray) -> np.ndarray:
    """Outcomes, or residuals, in the units of the samplers."""
    return np.einsum("...b,ab->...a", outcomes - frame["mean"], frame["whitening"], order="C")


def build_model(
    outcomes: np.ndarray,
    covariates: np.ndarray,
    codes: np.ndarray | None,
    resolution: np.ndarray,
    *,
    group_concentration: object = None,
    observation_concentration: object = None,
    shared_concentration: object = None,
    base_prior: object = None,
    coef_prior: object = None,
) -> NestedModel:
    """Check the priors, fill in the defaults, and arrange the rows."""
    (n, d), p = outcomes.shape, covariates.shape[1]
    if coef_prior is not None and not p:
        raise ValueError("`coef_prior` is given, but there are no `covariates`. Name them.")
    between = resolve_concentration(group_concentration, "group_concentration", DEFAULT_BETWEEN)
    within = resolve_concentration(
        observation_concentration, "observation_concentration", DEFAULT_WITHIN
    )
    priors: dict[str, Any] = {} if codes is None else {"group_concentration": between}
    priors["observation_concentration"] = within
    if shared_concentration is not None:
        name = "shared_concentration"
        priors[name] = resolve_concentration(shared_concentration, name)
        if codes is None:
            raise ValueError(
                "`shared_concentration` lets clusters of groups share components, but there are no "
                "groups. Set group_column or pass `groups`, or leave it at None."
            )

    origin = covariates.mean(axis=0) if base_prior is None else np.zeros(p)
    tamed = tame(outcomes)
    first_coef, variance = _least_squares(tamed, covariates)
    residuals = tamed - (covariates - origin) @ first_coef.T
    priors["base_prior"] = resolve_base_prior(base_prior, residuals, variance)
    if p:
        priors["coef_prior"] = resolve_coef_prior(coef_prior, tamed, covariates)
        priors["base_prior_at"] = origin

    wishart = as_wishart(priors["base_prior"])
    whitening = np.tril(np.linalg.inv(np.linalg.cholesky(np.array(wishart.scale))))
    frame: Frame = {
        "origin": origin,
        "mean": np.array(wishart.mean),
        "whitening": whitening,
        "log_jacobian": float(np.log(np.diag(whitening)).sum()),
        "steps": np.ascontiguousarray((whitening * resolution).T[resolution > 0]),
        "kappa": wishart.kappa,
        "df": wishart.df,
    }
    group = np.zeros(n, np.int64) if codes is None else codes.astype(np.int64)
    source, by_position = _arrange(residuals, group)
    return NestedModel(
        whiten(frame, outcomes[source]),
        np.ascontiguousarray(covariates[source] - origin),
        group[source],
        np.append(0, np.cumsum(np.bincount(group))),
        source,
        by_position,
        first_coef,
        frame,
        make_base(d, wishart.kappa, wishart.df, n),
        priors,
        1.0 if codes is None else between,
        within,
        priors.get("shared_concentration"),
    )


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
