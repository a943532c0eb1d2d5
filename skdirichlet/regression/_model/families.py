"""Outcome families: how y depends on the linear predictor eta."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numba import types
from scipy import special

from skdirichlet._numerics.compile import c_function, inlined, lean_kernel
from skdirichlet._numerics.stream import caller_of
from skdirichlet.regression._model import row_terms

_call = caller_of(types.int32(*[types.intp] * 5, types.float64))
_compiled: dict[Callable[..., int], Any] = {}
_compiling = threading.Lock()


class Likelihood(NamedTuple):
    """A family as the kernels see it. Valid in this process only."""

    address: int  # of a function in `row_terms`
    shape: float
    scale: float  # multiplies the quadratic surrogate
    exact: bool  # whether that surrogate is the likelihood itself


@inlined
def evaluate_rows(
    likelihood: Likelihood,
    y: np.ndarray,
    count: int,
    work: np.ndarray,
) -> None:
    """From `y` and eta in `work[0]`, fill `work[1]` (log-likelihood) and `[2]` (score)."""
    eta, stride = np.intp(work.ctypes.data), work.strides[0]
    outcomes = np.intp(y.ctypes.data)
    _call(
        likelihood.address, (outcomes, eta, eta + stride, eta + 2 * stride, count, likelihood.shape)
    )


@lean_kernel
def _evaluate_all(likelihood: Likelihood, y: np.ndarray, work: np.ndarray) -> None:
    evaluate_rows(likelihood, y, len(y), work)


@dataclass(frozen=True)
class Family:
    """What the rest of the package needs to know of an outcome's law."""

    row_terms: Callable[..., int]
    spread: float = 1.0  # the size of an ordinary change in eta; default priors scale with it
    df: float = 0.0
    has_noise: ClassVar[bool] = False

    def likelihood(self, noise_variance: float = 1.0) -> Likelihood:
        """The kernels' view of this family, compiled if need be."""
        if self.row_terms not in _compiled:
            with _compiling:  # a second copy would free the first while a kernel runs it
                if self.row_terms not in _compiled:
                    _compiled[self.row_terms] = c_function(self.row_terms, row_terms.SIGNATURE)
        address = _compiled[self.row_terms].address
        if self.has_noise:
            return Likelihood(address, 1 / noise_variance, 1 / noise_variance, True)
        return Likelihood(address, self.df, 1.0, False)

    def terms(self, y: np.ndarray | float, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood without its constant, and the score, at a noise variance of 1."""
        work = np.empty((4, *eta.shape))
        work[0], work[3] = eta, y
        work = work.reshape(4, -1)
        _evaluate_all(self.likelihood(), work[3], work)
        return work[1].reshape(eta.shape), work[2].reshape(eta.shape)

    def log_constant(self, y: np.ndarray) -> np.ndarray:
        """What `terms` leaves out of each row's log-likelihood."""
        return np.zeros(y.shape)

    def rough_eta(self, y: np.ndarray) -> np.ndarray:
        """A finite eta for each row, from its outcome alone."""
        raise NotImplementedError

    def typical_eta(self, y: np.ndarray, offset: np.ndarray) -> float:
        """The centre of the intercept's default prior."""
        return 0.0

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """The mean of y."""
        raise NotImplementedError

    def draw(self, eta: np.ndarray, noise_sd: Any, rng: np.random.Generator) -> np.ndarray:
        """Outcomes."""
        raise NotImplementedError


class Binary(Family):
    """y is 0 or 1."""

    def rough_eta(self, y: np.ndarray) -> np.ndarray:
        return (y - 0.5) * self.spread

    def typical_eta(self, y: np.ndarray, offset: np.ndarray) -> float:
        return -float(offset.mean())

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(self.terms(1.0, eta)[0])

    def draw(self, eta: np.ndarray, noise_sd: Any, rng: np.random.Generator) -> np.ndarray:
        return (rng.random(eta.shape) < self.mean(eta)).astype(float)


class Counts(Family):
    """y is Poisson, with a log link."""

    def log_constant(self, y: np.ndarray) -> np.ndarray:
        return -special.gammaln(y + 1)

    def rough_eta(self, y: np.ndarray) -> np.ndarray:
        return np.log(y + 0.5)

    def typical_eta(self, y: np.ndarray, offset: np.ndarray) -> float:
        return math.log(y.sum() + 0.5) - float(special.logsumexp(offset))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(eta, 600.0))

    def draw(self, eta: np.ndarray, noise_sd: Any, rng: np.random.Generator) -> np.ndarray:
        # Past 1e18 NumPy refuses, and the Poisson noise is a billionth of the mean.
        mean = self.mean(eta)
        return np.where(mean < 1e18, rng.poisson(np.minimum(mean, 1e18)), mean)


class Continuous(Family):
    """y is normal. The model standardises it first."""

    has_noise = True

    def log_constant(self, y: np.ndarray) -> np.ndarray:
        return np.full(y.shape, -0.5 * math.log(2 * math.pi))

    def rough_eta(self, y: np.ndarray) -> np.ndarray:
        return y

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def draw(self, eta: np.ndarray, noise_sd: Any, rng: np.random.Generator) -> np.ndarray:
        return eta + noise_sd * rng.standard_normal(eta.shape)


_LOGISTIC_SD = math.pi / math.sqrt(3)

# Fitted estimators store these keys, so a key is never renamed.
FAMILIES: dict[str, Callable[[float], Family]] = {
    "logit": lambda df: Binary(row_terms.logit, _LOGISTIC_SD),
    "cloglog": lambda df: Binary(row_terms.cloglog, _LOGISTIC_SD / math.sqrt(2)),
    "probit": lambda df: Binary(row_terms.probit),
    "student": lambda df: Binary(row_terms.student, df=df),
    "dirichlet": lambda df: Binary(row_terms.probit),  # given each row's scale
    "poisson": lambda df: Counts(row_terms.poisson),
    "linear": lambda df: Continuous(row_terms.linear),
}
