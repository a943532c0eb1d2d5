"""The nested Dirichlet process, with its data in the form that samplers use.

outcome[row] = coef @ covariates[row] + effect[group] + e,   e ~ component,   component ~ G[group]
G[group] ~ Q,   Q ~ DP(group_concentration, DP(observation_concentration, base_prior))

The effects are 0, or with a random intercept normal. With a `discount`, Q is a Pitman-Yor process.
With a `shared_concentration`, the base prior is replaced by a draw of
DP(shared_concentration, base_prior). With no groups, all rows form one group, and that is a plain
Dirichlet process mixture.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, TypedDict

import numpy as np
from scipy import special

from skdirichlet._core.urn import log_gamma_density
from skdirichlet.cluster._model.components import discrete, make_base
from skdirichlet.cluster._model.defaults import log_prior_of_log_sd
from skdirichlet.cluster._model.records import LOCATION, POISSON, Base
from skdirichlet.priors import Gamma, InverseGamma


class Frame(TypedDict):
    """The map from the user's units to those in which the base prior is standard."""

    origin: np.ndarray  # the covariates at which the base prior applies
    mean: np.ndarray
    whitening: np.ndarray
    log_jacobian: float  # to add to the log density of each whitened row
    steps: np.ndarray  # a whitened edge of the rounding cell for each rounded outcome
    family: int
    kappa: float
    df: float


class Scaling(NamedTuple):
    """What a learned base measure or a common variance adds to the frame, for one outcome.

    Whitened residuals less `location`, over `scale`, have the standard prior with this `kappa`.
    """

    location: float
    scale: float
    kappa: float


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
    discount: float
    log_constant: float  # to add to the log density of all the whitened rows

    @property
    def has_effects(self) -> bool:
        return "effect_prior" in self.priors

    @property
    def learns_base(self) -> bool:
        return "base_mean" in self.priors

    @property
    def is_rescaled(self) -> bool:
        """Whether the `Scaling` is learned."""
        return self.learns_base or self.base.family == LOCATION

    @property
    def unit(self) -> float:
        """One whitened unit of one outcome, in the user's."""
        return 1 / float(self.frame["whitening"][0, 0])

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def n_rows(self) -> int:
        return len(self.group)

    @property
    def n_groups(self) -> int:
        return len(self.starts) - 1

    def fixed_part(self, coef: np.ndarray) -> np.ndarray:
        """What the covariates add to each whitened row."""
        return np.einsum("np,dp->nd", self.covariates, self.frame["whitening"] @ coef)

    def log_effect_prior(self, log_sd: Any) -> Any:
        """The prior density of the log of the effects' whitened sd."""
        return log_prior_of_log_sd(self.priors["effect_prior"], log_sd + math.log(self.unit))

    def log_scaling_prior(self, location: Any, log_scale: Any, log_kappa: Any) -> Any:
        """The prior density of those of the three that are learned."""
        priors, found = self.priors, 0.0
        if self.base.family == LOCATION:
            found += log_prior_of_log_sd(InverseGamma(self.base.df / 2, 0.5), log_scale)
        if "base_scale" in priors:
            log_root = log_scale + math.log(priors["base_prior"].scale) / 2
            found += log_prior_of_log_sd(priors["base_scale"], log_root)
        if self.learns_base:
            sd = priors["base_mean"].sd / self.unit
            found = found - ((location / sd) ** 2 + math.log(2 * math.pi * sd**2)) / 2
            found = found + log_gamma_density(log_kappa, priors["base_kappa"])
        return found

    def group_means(self, values: np.ndarray) -> np.ndarray:
        """Of one value for each row."""
        return np.add.reduceat(values, self.starts[:-1]) / self.sizes

    def rows_of(self, chosen: np.ndarray) -> np.ndarray:
        """The rows of the groups in a mask, in a spatial order."""
        return self.by_position[chosen[self.group[self.by_position]]]


def whiten(frame: Frame, outcomes: np.ndarray) -> np.ndarray:
    """Outcomes, or residuals, in the units of the samplers."""
    return np.einsum("...b,ab->...a", outcomes - frame["mean"], frame["whitening"], order="C")


def log_constant(frame: Frame, outcomes: np.ndarray) -> np.ndarray:
    """What turns each whitened row's log density into that of the user's row."""
    if frame["family"] == POISSON:
        return discrete.log_constant(outcomes)
    return np.full(len(outcomes), frame["log_jacobian"])


def base_of(frame: Frame, n_rows: int = 0) -> Base:
    """The prior of a component. Drawing atoms needs no rows."""
    return make_base(frame["family"], len(frame["mean"]), frame["kappa"], frame["df"], n_rows)


def count_categories(model: NestedModel) -> np.ndarray:
    """(group, category)."""
    n_categories = int(model.base.df)
    cells = model.group * n_categories + model.outcomes[:, 0].astype(np.int64)
    return np.bincount(cells, minlength=model.n_groups * n_categories).reshape(-1, n_categories)


def log_size_factor(sizes: np.ndarray, discount: float) -> float:
    """The part of a partition's log prior that the clusters' sizes give."""
    return float((special.gammaln(sizes - discount) - special.gammaln(1 - discount)).sum())
