"""Outcome families, a file each: how y depends on the linear predictor."""

from skdirichlet.regression._model.families.base import Family
from skdirichlet.regression._model.families.binomial import (
    BinomialCloglog,
    BinomialLogit,
    BinomialProbit,
)
from skdirichlet.regression._model.families.cloglog import Cloglog
from skdirichlet.regression._model.families.known_noise import KnownNoise
from skdirichlet.regression._model.families.linear import Linear
from skdirichlet.regression._model.families.logit import Logit
from skdirichlet.regression._model.families.negative_binomial import NegativeBinomial
from skdirichlet.regression._model.families.ordinal_logit import OrdinalLogit
from skdirichlet.regression._model.families.ordinal_probit import OrdinalProbit
from skdirichlet.regression._model.families.poisson import Poisson
from skdirichlet.regression._model.families.probit import Probit
from skdirichlet.regression._model.families.student import Student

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
}
