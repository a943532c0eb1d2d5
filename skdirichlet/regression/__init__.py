"""Mixed models whose group effects follow a Dirichlet process."""

from skdirichlet._core.base import publish
from skdirichlet.regression._estimators.binary import (
    DirichletLogitClassifier,
    DirichletProbitRegressor,
)
from skdirichlet.regression._estimators.binomial import DirichletBinomialRegressor
from skdirichlet.regression._estimators.boosted import BoostedMixedClassifier, BoostedMixedRegressor
from skdirichlet.regression._estimators.counts import (
    DirichletNegativeBinomialRegressor,
    DirichletPoissonRegressor,
)
from skdirichlet.regression._estimators.encoder import GroupEffectEncoder
from skdirichlet.regression._estimators.linear import DirichletLinearRegressor
from skdirichlet.regression._estimators.ordinal import DirichletOrdinalClassifier
from skdirichlet.regression._estimators.positive import (
    DirichletBetaRegressor,
    DirichletGammaRegressor,
)
from skdirichlet.regression._estimators.survival import DirichletSurvivalRegressor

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
]
publish(__name__, [globals()[name] for name in __all__])
