"""The benchmark's four problems, with priors that every program can match."""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import reference_data

from skdirichlet import (
    DirichletLinearRegressor,
    DirichletLogitClassifier,
    DirichletPoissonRegressor,
    DirichletProbitRegressor,
)
from skdirichlet.priors import Gamma, InverseGamma, InverseWishart, Normal

VAGUE = {
    "group_column": "patient",
    "concentration": Gamma(2, 1),
    "effect_prior": InverseGamma(2, 1),
    "intercept_prior": Normal(0, 10),
    "coef_prior": Normal(0, 10),
}


@dataclass
class Problem:
    family: str
    model: object
    X: pd.DataFrame
    y: pd.Series

    @property
    def features(self):
        return [name for name in self.X if name not in ("patient", "weeks")]

    @property
    def slopes(self):
        return self.model.random_slopes or []

    @property
    def offset(self):
        return np.log(self.X["weeks"].to_numpy()) if "weeks" in self.X else np.zeros(len(self.X))

    def normal_priors(self):
        """The prior mean and sd of the intercept and of each coefficient."""
        first, rest, size = self.model.intercept_prior, self.model.coef_prior, len(self.features)
        columns = {
            part: np.append(getattr(first, part), np.broadcast_to(getattr(rest, part), size))
            for part in ("mean", "sd")
        }
        return pd.DataFrame(columns, index=["intercept", *self.features])

    def wishart_prior(self):
        prior = self.model.effect_prior
        if isinstance(prior, InverseGamma):
            prior = InverseWishart(2 * prior.shape, [[2 * prior.scale]])
        return prior.df, np.array(prior.scale)


PROBLEMS = {
    "toenail-logit": lambda: Problem(
        "logit", DirichletLogitClassifier(**VAGUE), *reference_data.toenail()
    ),
    "toenail-probit": lambda: Problem(
        "probit", DirichletProbitRegressor(**VAGUE), *reference_data.toenail()
    ),
    "seizures": lambda: Problem(
        "poisson",
        DirichletPoissonRegressor(exposure_column="weeks", **VAGUE),
        *reference_data.seizures(),
    ),
    "cd4": lambda: Problem(
        "linear", DirichletLinearRegressor(**reference_data.CD4_MODEL), *reference_data.cd4()
    ),
}
