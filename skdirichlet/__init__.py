"""Dirichlet-process mixed models and nested clustering, as scikit-learn estimators."""

from skdirichlet.cluster import NestedDPClusterer
from skdirichlet.comparison import bayes_factor, compare_effects, compare_models
from skdirichlet.regression import (
    DirichletBinomialRegressor,
    DirichletLinearRegressor,
    DirichletLogitClassifier,
    DirichletNegativeBinomialRegressor,
    DirichletOrdinalClassifier,
    DirichletPoissonRegressor,
    DirichletProbitRegressor,
)

__version__ = "0.2.0"
__all__ = [
    "DirichletBinomialRegressor",
    "DirichletLinearRegressor",
    "DirichletLogitClassifier",
    "DirichletNegativeBinomialRegressor",
    "DirichletOrdinalClassifier",
    "DirichletPoissonRegressor",
    "DirichletProbitRegressor",
    "NestedDPClusterer",
    "bayes_factor",
    "compare_effects",
    "compare_models",
]
