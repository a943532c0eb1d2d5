"""Dirichlet-process mixed models and nested clustering, as scikit-learn estimators."""

from skdirichlet._core.scoring import group_log_score
from skdirichlet.cluster import NestedDPClusterer
from skdirichlet.comparison import bayes_factor, compare_effects, compare_models
from skdirichlet.regression import (
    BoostedMixedClassifier,
    BoostedMixedRegressor,
    DirichletBetaRegressor,
    DirichletBinomialRegressor,
    DirichletGammaRegressor,
    DirichletLinearRegressor,
    DirichletLogitClassifier,
    DirichletNegativeBinomialRegressor,
    DirichletOrdinalClassifier,
    DirichletPoissonRegressor,
    DirichletProbitRegressor,
    DirichletSurvivalRegressor,
    GroupEffectEncoder,
)

__version__ = "0.3.0"
__all__ = [
    "BoostedMixedClassifier",
    "BoostedMixedRegressor",
    "DirichletBetaRegressor",
    "DirichletBinomialRegressor",
    "DirichletGammaRegressor",
    "DirichletLinearRegressor",
    "DirichletLogitClassifier",
    "DirichletNegativeBinomialRegressor",
    "DirichletOrdinalClassifier",
    "DirichletPoissonRegressor",
    "DirichletProbitRegressor",
    "DirichletSurvivalRegressor",
    "GroupEffectEncoder",
    "NestedDPClusterer",
    "bayes_factor",
    "compare_effects",
    "compare_models",
    "group_log_score",
]
