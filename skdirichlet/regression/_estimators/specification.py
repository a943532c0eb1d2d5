"""The parameters that the regressions share, and the model that they make of a table."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from skdirichlet._core.base import check_choice, check_whole
from skdirichlet._core.urn import resolve_concentration
from skdirichlet.priors import (
    Beta,
    Gamma,
    HalfNormal,
    HalfStudentT,
    InverseGamma,
    InverseWishart,
    Normal,
)
from skdirichlet.regression._estimators.inputs import effect_names, read_inputs
from skdirichlet.regression._estimators.questions import Questions
from skdirichlet.regression._inference.papers.schemes import Scheme, choices
from skdirichlet.regression._model.build import Training, build_model, repeat_rows
from skdirichlet.regression._model.effects import EFFECTS, Effects, Settings
from skdirichlet.regression._model.families import FAMILIES, Family
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.prior import PRIOR_KINDS
from skdirichlet.regression._model.units import Units

_RANDOM_EFFECTS = ("dirichlet", "mixture", "normal", "student", None)
_OF_SAMPLERS = (
    "sampler",
    "partition_sampler",
    "concentration_method",
    "evidence_method",
    "importance_sampler",
)
OnCovariance = HalfStudentT | HalfNormal | InverseGamma | InverseWishart


def _sizes(codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sizes = np.bincount(codes, weights)
    return sizes if (sizes % 1).any() else sizes.astype(np.int64)


@dataclass(kw_only=True, repr=False, eq=False)
class Specification(Questions):
    """A subclass names the family and reads the outcome."""

    formula: str | None = None
    random_slopes: Any = None
    other_groups: Any = None
    offset_column: Any = None
    random_effects: str | None = "dirichlet"
    inference: str = "mcmc"
    concentration: Gamma | float | None = None
    concentration_method: str = "sample"
    discount: float = 0.0
    smoothness: Beta | float | None = None
    df: float = 10.0
    fit_intercept: bool = True
    intercept_prior: Normal | None = None
    coef_prior: Normal | None = None
    effect_prior: OnCovariance | None = None
    other_prior: OnCovariance | list[OnCovariance] | None = None
    sampler: str = "auto"
    partition_sampler: str = "auto"
    truncation: int | None = None
    evidence_method: str = "auto"
    importance_sampler: str = "collapsed"

    def _family_name(self) -> str:
        """A key of `FAMILIES`."""
        raise NotImplementedError

    def _family_settings(self, training: Training) -> dict[str, Any]:
        """Fields of the family that the estimator's parameters decide."""
        return {}

    def _family(self, training: Training) -> Family:
        return FAMILIES[self._family_name()](float(self.df), **self._family_settings(training))

    def _scheme(self) -> Scheme:
        return Scheme(self._family_name(), self.sampler, self.partition_sampler, self.truncation)

    def _distribution(self) -> type[Effects]:
        if self._family_name() == "dirichlet":
            check_choice(self.random_effects, "random_effects", [None], " for link='dirichlet'")
            return EFFECTS["scale_mixture"]
        check_choice(self.random_effects, "random_effects", _RANDOM_EFFECTS)
        return EFFECTS[self.random_effects or "none"]

    def _switch_effects(self, name: str | None) -> None:
        """Prepare to compare these effects. A method that they lack gives way to the default."""
        self.set_params(random_effects=name, compute_marginal_likelihood=True)
        family = self._family_name()
        for parameter, values in choices(family, self._distribution().name).items():
            if getattr(self, parameter) in set(choices(family, "none")[parameter]) - set(values):
                setattr(self, parameter, values[0])

    def _check_parameters(self) -> None:
        family = self._family_name()
        context = (
            f" for link={family!r}"
            if family == getattr(self, "link", "")
            else f" for the {family} model"
        )
        allowed = choices(family, self._distribution().name)
        if allowed != choices(family, "none"):
            context += f" with random_effects={self.random_effects!r}"
        for parameter, values in allowed.items():
            check_choice(getattr(self, parameter), parameter, values, context)
        check_choice(self.concentration_method, "concentration_method", ["sample", "mode", "mle"])
        check_choice(self.evidence_method, "evidence_method", ["auto", "chib"])
        check_choice(self.inference, "inference", ["mcmc", "variational"])
        if self.inference == "variational":
            self._refuse_samplers()
        if self.truncation is not None:
            check_whole(self.truncation, "truncation", 2)
        check_choice(self.fit_intercept, "fit_intercept", [True, False])
        if not (isinstance(self.discount, Real) and 0 <= self.discount < 1):
            raise ValueError(f"`discount` must be at least 0 and below 1; got {self.discount!r}.")
        if not (isinstance(self.df, Real) and 0 < self.df < math.inf):
            raise ValueError(f"`df` must be a finite number above 0; got {self.df!r}.")
        fixed = not isinstance(resolve_concentration(self.concentration, "concentration"), Gamma)
        if fixed and self.concentration_method != "sample":
            raise ValueError(
                f"concentration_method={self.concentration_method!r} estimates the concentration, "
                f"but concentration={self.concentration!r} fixes it. Give None or a Gamma prior."
            )

    def _refuse_samplers(self) -> None:
        """The papers' methods have no meaning in a fit by optimisation."""
        for parameter in _OF_SAMPLERS:
            value, default = getattr(self, parameter), getattr(Specification, parameter)
            if value != default:
                raise ValueError(
                    f'{parameter}={value!r} needs draws from a Markov chain. Use inference="mcmc", '
                    f"or leave {parameter} at {default!r}."
                )
        if self._distribution().is_of_rows:
            raise ValueError("link='dirichlet' needs inference=\"mcmc\". Or use link='student'.")

    def _read_training(self, X: Any, y: Any, groups: Any, sample_weight: Any) -> Training:
        table, layout, y, weights, has_intercept = read_inputs(self, X, y, groups, sample_weight)
        outcome, effects = self._read_outcome(y, table, fitting=True), self._distribution()
        table = self._completed(table)
        self._keep_layout(layout)
        self._remember_rows(outcome, table, weights)
        self.coef_names_ = np.array(layout["names"], dtype=object)
        self._effect_names = effect_names(layout)
        if weights is None:
            weights = np.ones(table.n_rows)
        elif effects.is_of_rows or (effects.has_effects and layout["groups"] is None):
            table, outcome, weights = repeat_rows(table, outcome, weights)
        if not effects.is_of_rows and (weights != 1).any() and not self._scheme().takes_weights:
            raise ValueError(
                f"sampler={self.sampler!r} has a latent variable for each row, and cannot take "
                "sample_weight. Use sampler='auto'."
            )
        if effects.has_effects and layout["groups"] is None:
            table = replace(table, codes=np.arange(table.n_rows))
        if layout["others"] and (effects.is_of_rows or not self._scheme().is_default):
            raise ValueError(
                "The papers' samplers and link='dirichlet' serve one grouping factor. With more, "
                "leave sampler and partition_sampler at 'auto', and choose another link."
            )
        if effects.has_effects:
            self._group_sizes = _sizes(table.codes, weights)
        self._other_sizes = [_sizes(codes, weights) for codes in table.other_codes]
        return Training(table, layout, outcome, weights, has_intercept)

    def _build(self, training: Training) -> tuple[Model, Units]:
        family, df = self._family(training), float(self.df)
        settings = Settings(df, float(self.discount), self.concentration, self.smoothness)
        given = {
            name: getattr(self, name) for name in (*PRIOR_KINDS, "other_prior", *family.prior_names)
        }
        model, units, self.priors_ = build_model(
            training, family, self._distribution(), settings, given
        )
        return model, units
