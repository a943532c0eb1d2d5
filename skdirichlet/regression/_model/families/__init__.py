"""Outcome families, a file each: how y depends on the linear predictor."""

from skdirichlet.regression._model.families.base import Family
from skdirichlet.regression._model.families.cloglog import Cloglog
from skdirichlet.regression._model.families.linear import Linear
from skdirichlet.regression._model.families.logit import Logit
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
}
