"""The parameters that say which model is fitted, checked against each other."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

from skdirichlet._core.base import check_choice

OUTCOMES = ("continuous", "categorical", "count")


@dataclass(frozen=True)
class Options:
    """The estimator's parameters of these names, as the user gave them."""

    outcome: str = "continuous"
    random_intercept: bool = False
    common_variance: bool = False
    discount: float = 0.0
    group_concentration: Any = None
    observation_concentration: Any = None
    shared_concentration: Any = None
    base_prior: Any = None
    coef_prior: Any = None
    effect_prior: Any = None

    def __post_init__(self) -> None:
        check_choice(self.outcome, "outcome", OUTCOMES)
        check_choice(self.random_intercept, "random_intercept", (True, False))
        check_choice(self.common_variance, "common_variance", (True, False))
        is_number = isinstance(self.discount, Real) and not isinstance(self.discount, bool)
        if not (is_number and 0 <= self.discount < 1):
            raise ValueError(f"`discount` must be at least 0 and below 1; got {self.discount!r}.")
        if self.effect_prior is not None and not self.random_intercept:
            raise ValueError(
                "`effect_prior` is for the groups' intercepts. Set random_intercept=True, or "
                "leave it at None."
            )
        if self.outcome != "continuous" and self.extensions:
            raise ValueError(
                f"{self.extensions[0]} is for a continuous outcome, but outcome={self.outcome!r}. "
                "Leave it out, or use a regression for groups that differ by degrees."
            )
        for name in ("base_prior", "shared_concentration") * (self.outcome == "categorical"):
            if getattr(self, name) is not None:
                raise ValueError(
                    f"`{name}` is for components, and outcome='categorical' has none. Leave it at "
                    "None: `observation_concentration` sets the prior on a cluster's chances."
                )

    @property
    def learns_base(self) -> bool:
        return isinstance(self.base_prior, str) and self.base_prior == "learned"

    @property
    def given_base(self) -> Any:
        """The user's own base prior, or None."""
        return None if self.learns_base else self.base_prior

    @property
    def extensions(self) -> list[str]:
        """The settings in use that need one continuous outcome."""
        used = {
            "random_intercept=True": self.random_intercept,
            "common_variance=True": self.common_variance,
            "base_prior='learned'": self.learns_base,
        }
        return [setting for setting, is_used in used.items() if is_used]

    def check_table(self, n_outcomes: int, n_covariates: int, is_grouped: bool) -> None:
        """Refuse settings that this table cannot serve."""
        if self.coef_prior is not None and not n_covariates:
            raise ValueError("`coef_prior` is given, but there are no `covariates`. Name them.")
        if self.extensions and n_outcomes > 1:
            raise ValueError(
                f"{self.extensions[0]} takes one outcome, but X has {n_outcomes}: every column "
                "that is not the group_column or among the covariates is one. Drop the others."
            )
        of_groups = {
            "`shared_concentration`": self.shared_concentration is not None,
            "`random_intercept`": self.random_intercept,
            "`discount`": self.discount > 0,
            "outcome='categorical'": self.outcome == "categorical",
        }
        for setting, is_used in of_groups.items():
            if is_used and not is_grouped:
                raise ValueError(
                    f"{setting} is for clusters of groups, but there are no groups. Set "
                    "group_column or pass `groups`, or leave it out."
                )
