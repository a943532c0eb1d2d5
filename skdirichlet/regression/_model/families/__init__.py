"""Outcome families, a file each: how y depends on the linear predictor."""

from skdirichlet.regression._model.families.base import Family
from skdirichlet.regression._model.families.beta import BetaFamily
from skdirichlet.regression._model.families.binomial import (
    BinomialCloglog,
    BinomialLogit,
    BinomialProbit,
)
from skdirichlet.regression._model.families.cloglog import Cloglog
from skdirichlet.regression._model.families.gamma import GammaFamily
from skdirichlet.regression._model.families.group_noise import GroupNoise
from skdirichlet.regression._model.families.known_noise import KnownNoise
from skdirichlet.regression._model.families.linear import Linear
from skdirichlet.regression._model.families.logit import Logit
from skdirichlet.regression._model.families.negative_binomial import NegativeBinomial
from skdirichlet.regression._model.families.ordinal_logit import OrdinalLogit
from skdirichlet.regression._model.families.ordinal_probit import OrdinalProbit
from skdirichlet.regression._model.families.piecewise import Piecewise
from skdirichlet.regression._model.families.poisson import Poisson
from skdirichlet.regression._model.families.probit import Probit
from skdirichlet.regression._model.families.student import Student
from skdirichlet.regression._model.families.student_noise import StudentNoise
from skdirichlet.regression._model.families.weibull import Weibull
from skdirichlet.regression._model.families.zero_inflated import (
    ZeroInflatedNegativeBinomial,
    ZeroInflatedPoisson,
)

# Fitted estimators store these keys, so a key is never renamed.
FAMILIES: dict[str, type[Family]] = {
    "logit": Logit,
    "cloglog": Cloglog,
    "probit": Probit,
    "student": Student,
    "dirichlet": Probit,  # given each row's scale
    "poisson": Poisson,
    "linear": Linear,
    "known noise": KnownNoise,
    "negative binomial": NegativeBinomial,
    "binomial logit": BinomialLogit,
    "binomial probit": BinomialProbit,
    "binomial cloglog": BinomialCloglog,
    "ordinal logit": OrdinalLogit,
    "ordinal probit": OrdinalProbit,
    "zero-inflated poisson": ZeroInflatedPoisson,
    "zero-inflated negative binomial": ZeroInflatedNegativeBinomial,
    "gamma": GammaFamily,
    "beta": BetaFamily,
    "student noise": StudentNoise,
    "group noise": GroupNoise,
    "piecewise survival": Piecewise,
    "weibull survival": Weibull,
}
