"""A mixed regression in standardised units, as the samplers and the marginal likelihood see it.

    eta = offset + x.coef + z.b[group] + additional factors
    b ~ G,   G centred on Normal(0, covariance)

`coef` begins with the intercept, when there is one. Rows are sorted by group.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skdirichlet._core.urn import Urn
from skdirichlet.priors import Gamma
from skdirichlet.regression._model.covariance import CovariancePrior
from skdirichlet.regression._model.effects import Effects
from skdirichlet.regression._model.factors import Factor
from skdirichlet.regression._model.families import Family
from skdirichlet.regression._model.rows import Rows


class Prior(NamedTuple):
    """A normal prior on the coefficients."""

    coef_mean: np.ndarray
    coef_precision: np.ndarray

    def log_coef(self, coef: np.ndarray) -> float:
        """The coefficients' log prior density, less a constant."""
        gap = coef - self.coef_mean
        return -0.5 * float(np.einsum("i,ij,j", gap, self.coef_precision, gap))


@dataclass(frozen=True)
class Model:
    """Everything that is assumed, with the data."""

    rows: Rows
    family: Family
    prior: Prior
    effects: Effects
    covariance_prior: CovariancePrior  # on the main factor's D
    factors: tuple[Factor, ...] = ()

    @property
    def n_coef(self) -> int:
        return len(self.rows.x)

    @property
    def n_terms(self) -> int:
        return len(self.rows.z)

    @property
    def n_groups(self) -> int:
        return len(self.rows.starts) - 1

    @property
    def urn(self) -> Urn:
        """The prior of the partition, for code that serves clustered effects alone."""
        assert self.effects.urn is not None
        return self.effects.urn

    def with_concentration(self, concentration: Gamma | float) -> Model:
        """The same model under another prior for the concentration, or with it held."""
        urn = replace(self.urn, concentration=concentration)
        return replace(self, effects=replace(self.effects, urn=urn))

    @cached_property
    def has_intercepts(self) -> bool:
        """Whether the main factor's first term adds the same to each of a group's rows."""
        return self.n_terms > 0 and bool((self.rows.z[0] == 1).all())

    @cached_property
    def scale_step(self) -> float:
        """A long step in the log of a factor that scales all of eta."""
        return min(1.0, 10 / float(self.rows.weight.sum()) ** 0.5)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The rows in each group."""
        return np.diff(self.rows.starts)

    def fixed_part(self, coef: np.ndarray) -> np.ndarray:
        """offset + x.coef. Not by BLAS, whose rounding can depend on its thread count."""
        return self.rows.offset + np.einsum("j,ji->i", coef, self.rows.x)

    def random_part(self, effects: np.ndarray) -> np.ndarray:
        """z.b[group], for effects of shape (term, group)."""
        by_row = effects.repeat(self.sizes, axis=1)
        return np.einsum("ai,ai->i", by_row, self.rows.z)
