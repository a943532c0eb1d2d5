"""The distributions of the main factor's effects b: their parameters, and the priors on those.

D is the covariance that `Prior.covariance` is on. How a distribution is fitted, integrated out or
drawn for a new group belongs to the rooms above, which look it up by its `name`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from skdirichlet._core.urn import Urn, log_gamma_density, resolve_concentration
from skdirichlet.priors import Beta, Gamma
from skdirichlet.regression._model.rows import Rows

MOST_LOG_ODDS = 100.0  # of the smoothness, in size; beyond it, precisions would overflow
_EDGE = 1e-9  # a smoothness fixed at 0 or 1 is held this far inside, so that both parts exist


class Settings(NamedTuple):
    """The estimator's parameters. A distribution reads those that it has a use for."""

    df: float
    discount: float
    concentration: Gamma | float | None
    smoothness: Beta | float | None = None


@dataclass(frozen=True)
class Effects:
    """No group effects."""

    df: float = 0.0
    urn: Urn | None = None  # the prior of its partition, if it has one

    name: ClassVar[str] = "none"
    has_effects: ClassVar[bool] = False
    ties_groups: ClassVar[bool] = False
    is_of_rows: ClassVar[bool] = False  # each row has a value of its own, whatever the groups

    @classmethod
    def build(cls, rows: Rows, settings: Settings) -> Self:
        return cls(settings.df)

    @property
    def shapes(self) -> tuple[float, float] | None:
        """Those of the smoothness's beta prior; None unless it is learned."""
        return None

    @property
    def fixed_log_odds(self) -> float:
        """Of the smoothness, where it is not learned."""
        return -np.inf

    def priors(self) -> dict[str, Any]:
        """Its entries of `priors_`."""
        return {"concentration": self.urn.concentration} if self.urn else {}

    def report(
        self, concentration: np.ndarray, n_clusters: np.ndarray, log_odds: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Its entries of `posterior_`."""
        return {"concentration": concentration.copy(), "n_clusters": n_clusters} if self.urn else {}

    def pack(self, concentration: np.ndarray, log_odds: np.ndarray) -> list[np.ndarray]:
        """Those of its parameters that are learned, on a free scale."""
        is_learned = self.urn and isinstance(self.urn.concentration, Gamma)
        return ([np.log(concentration)] if is_learned else []) + [log_odds] * bool(self.shapes)

    def unpack(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row of those: the concentration, the log odds and the log prior density."""
        prior, ones = self.urn.concentration if self.urn else np.nan, np.ones(len(entries))
        if isinstance(prior, Gamma):
            concentration = np.exp(entries[:, 0].clip(min=-690.0))  # so that it stays above 0
            log_prior = log_gamma_density(entries[:, 0], prior)
        else:
            concentration, log_prior = prior * ones, 0 * ones
        if self.shapes is None:
            return concentration, self.fixed_log_odds * ones, log_prior
        (a, b), t = self.shapes, entries[:, -1]
        log_prior += (a + b) * special.log_expit(t) - b * t - special.betaln(a, b)
        return concentration, t.clip(-MOST_LOG_ODDS, MOST_LOG_ODDS), log_prior


class Normal(Effects):
    """b ~ Normal(0, D)."""

    name = "normal"
    has_effects = True


class Student(Effects):
    """b ~ Normal(0, D / w), where w ~ Gamma(df / 2, df / 2)."""

    name = "student"
    has_effects = True


@dataclass(frozen=True, kw_only=True)
class Clustered(Effects):
    """Units share values, as a Pitman-Yor urn says."""

    urn: Urn

    @classmethod
    def n_units(cls, rows: Rows) -> int:
        return len(rows.starts) - 1

    @classmethod
    def build(cls, rows: Rows, settings: Settings) -> Self:
        concentration = resolve_concentration(settings.concentration, "concentration")
        return cls(df=settings.df, urn=Urn(concentration, cls.n_units(rows), settings.discount))


class Dirichlet(Clustered):
    """b ~ G, where G ~ DP(concentration, Normal(0, D)). Groups tie exactly."""

    name = "dirichlet"
    has_effects = True
    ties_groups = True


@dataclass(frozen=True, kw_only=True)
class Mixture(Clustered):
    """A Dirichlet process mixture of normals, whose limits in s are the two usual distributions.

    b = centre + deviation, where the centre ~ G ~ DP(concentration, Normal(0, (1 - s) D)) and the
    within-component deviation ~ Normal(0, s D).
    """

    smoothness: Beta | float = Beta(1, 1)

    name = "mixture"
    has_effects = True

    @classmethod
    def build(cls, rows: Rows, settings: Settings) -> Self:
        given = Beta(1, 1) if settings.smoothness is None else settings.smoothness
        if isinstance(given, Real) and not isinstance(given, bool) and 0 <= float(given) <= 1:
            given = float(given)
        elif not isinstance(given, Beta):
            raise ValueError(
                "`smoothness` must be a number between 0 and 1, a skdirichlet.priors.Beta or None; "
                f"got {given!r}."
            )
        return replace(super().build(rows, settings), smoothness=given)

    def priors(self) -> dict[str, Any]:
        return super().priors() | {"smoothness": self.smoothness}

    @property
    def shapes(self) -> tuple[float, float] | None:
        return (self.smoothness.a, self.smoothness.b) if isinstance(self.smoothness, Beta) else None

    @property
    def fixed_log_odds(self) -> float:
        assert not isinstance(self.smoothness, Beta)
        return float(special.logit(np.clip(self.smoothness, _EDGE, 1 - _EDGE)))

    def report(
        self, concentration: np.ndarray, n_clusters: np.ndarray, log_odds: np.ndarray
    ) -> dict[str, np.ndarray]:
        shares = special.expit(log_odds) if self.shapes else np.full_like(log_odds, self.smoothness)
        return {"smoothness": shares} | super().report(concentration, n_clusters, log_odds)


class ScaleMixture(Clustered):
    """Basu and Chib's (2003) link: P(y = 1) = Phi(eta sqrt(w)), with no effects.

    Each row's w ~ G ~ DP(concentration, Gamma(df / 2, df / 2)).
    """

    name = "scale_mixture"
    is_of_rows = True

    @classmethod
    def n_units(cls, rows: Rows) -> int:
        if (rows.weight != 1).any():
            raise ValueError(
                "link='dirichlet' gives each row its own scale, so sample_weight must hold whole "
                "numbers. Round it, or use link='student'."
            )
        return len(rows.y)


# Fitted estimators store these names, so one is never changed.
EFFECTS: dict[str, type[Effects]] = {
    each.name: each for each in (Effects, Normal, Student, Dirichlet, Mixture, ScaleMixture)
}
