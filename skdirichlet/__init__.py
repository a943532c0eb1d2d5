"""Dirichlet-process mixed models and nested clustering, as scikit-learn estimators."""

from skdirichlet.cluster import NestedDPClusterer
from skdirichlet.comparison import bayes_factor, compare_models
from skdirichlet.regression import (
    DirichletLinearRegressor,
    DirichletLogitClassifier,
    DirichletPoissonRegressor,
    DirichletProbitRegressor,
)

__version__ = "0.1.0"
__all__ = [
    "DirichletLinearRegressor",
    "DirichletLogitClassifier",
    "DirichletPoissonRegressor",
    "DirichletProbitRegressor",
    "NestedDPClusterer",
    "bayes_factor",
    "compare_models",
]
