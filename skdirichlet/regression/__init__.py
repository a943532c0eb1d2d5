"""Mixed models whose group effects follow a Dirichlet process."""

from skdirichlet._core.base import publish
from skdirichlet.regression._estimators.public import (
    DirichletLinearRegressor,
    DirichletLogitClassifier,
    DirichletPoissonRegressor,
    DirichletProbitRegressor,
)

__all__ = [
    "DirichletLinearRegressor",
    "DirichletLogitClassifier",
    "DirichletPoissonRegressor",
    "DirichletProbitRegressor",
]
publish(__name__, [globals()[name] for name in __all__])
