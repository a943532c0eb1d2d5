"""Mixed models whose group effects follow a Dirichlet process."""

from skdirichlet._core.base import publish
from skdirichlet.regression._estimators.binary import (
    DirichletLogitClassifier,
    DirichletProbitRegressor,
)
from skdirichlet.regression._estimators.binomial import DirichletBinomialRegressor
from skdirichlet.regression._estimators.counts import (
    DirichletNegativeBinomialRegressor,
    DirichletPoissonRegressor,
)
from skdirichlet.regression._estimators.linear import DirichletLinearRegressor
from skdirichlet.regression._estimators.ordinal import DirichletOrdinalClassifier

__all__ = [
    "DirichletBinomialRegressor",
    "DirichletLinearRegressor",
    "DirichletLogitClassifier",
    "DirichletNegativeBinomialRegressor",
    "DirichletOrdinalClassifier",
    "DirichletPoissonRegressor",
    "DirichletProbitRegressor",
]
publish(__name__, [globals()[name] for name in __all__])
