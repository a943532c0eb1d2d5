"""Laws of the effects, a file each. Each puts steps, integrals and draws together into a model."""

from skdirichlet.regression._laws.base import Law, LawSettings
from skdirichlet.regression._laws.dirichlet import Dirichlet
from skdirichlet.regression._laws.mixture import Mixture
from skdirichlet.regression._laws.normal import Normal
from skdirichlet.regression._laws.scale_mixture import ScaleMixture
from skdirichlet.regression._laws.student import Student

__all__ = ["LAWS", "Law", "LawSettings"]

# Fitted estimators store these names, so a distribution is never renamed.
LAWS: dict[str, type[Law]] = {
    law.name: law for law in (Law, Normal, Student, Dirichlet, Mixture, ScaleMixture)
}
