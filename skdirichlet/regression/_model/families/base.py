"""What the rest of the package may ask of an outcome's distribution.

A family has a vector of its own parameters, which may be empty. Where they vary by
draw they come as (parameter, draw), and the draws run along the last axis of eta. `known` is what
the table says of each row's outcome apart from eta, such as its trials. It has one entry a row,
which may be a record of several fields, and broadcasts against eta.

Kernels pass one number a row. A family with more, such as a time with its entry and its event,
keeps them in a table, and `encode` makes that number the row's place there.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._table import Table
from skdirichlet.regression._model.covariance import CovariancePrior
from skdirichlet.regression._model.rows import Likelihood, Rows, RowTerms, compiled, evaluate_rows
from skdirichlet.regression._model.units import Units

NO_PARAMETERS = np.empty(0)
INTERCEPT_SD = 5.0  # of its default prior, in ordinary changes of eta
_STEP = 1e-4  # of a difference in eta: well inside any bend, and well above rounding
_LONGEST_STRIDE = 10.0  # on the free scale; a longer one is refused unseen, in either direction
SD_DF = 3.0  # of a default half-t: the fewest that leave the sd a finite variance


class Observations(NamedTuple):
    """The rows that a family is fitted to, in the user's units."""

    source: np.ndarray  # the row of the table that each comes from
    y: np.ndarray
    counts: np.ndarray  # the times that it was seen
    precision: np.ndarray | float = 1.0  # its weight, beyond that
    log_constant: float = 0.0  # of the likelihood, beyond what `Family.log_constant` has


class Moments(NamedTuple):
    """Of a count."""

    mean: np.ndarray
    variance: np.ndarray
    fourth_cumulant: np.ndarray
    zero: np.ndarray  # its chance


class StepSizes(NamedTuple):
    """For `Family.update`."""

    aim: float  # the acceptance rate that the warm-up tunes it to
    first: float
    longest: float


_RANDOM_WALK = StepSizes(0.44, 0.5, 5.0)  # the best rate in one dimension (Gelman and others 1996)
_HAMILTONIAN = StepSizes(0.75, 1.0, math.pi / 2)  # a quarter turn is a fresh draw of a normal


class Chain(Protocol):
    """A chain's state, as a family's step sees it."""

    rows: Rows
    parameters: np.ndarray
    loglik: np.ndarray  # sums to the present log-likelihood, without its constant
    step_size: float  # tuned in the warm-up, from what `update` returns

    def eta(self) -> np.ndarray:
        """The present linear predictor."""

    def evaluate_trial(self, parameters: np.ndarray, shift: float = 0.0) -> float:
        """The change in log posterior, were these the parameters and the intercept shifted."""

    def draw_variance(
        self, prior: CovariancePrior, variance: float, squares: float, count: float
    ) -> float:
        """The next value of a variance, given the sum of squares of so many normals."""

    def accept(self) -> None:
        """Move to what was last evaluated."""


@lean_kernel
def _evaluate_all(likelihood: Likelihood, y: np.ndarray, work: RowTerms) -> None:
    evaluate_rows(likelihood, y, len(y), work)


def run_rows(likelihood: Likelihood, y: Any, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two arrays that a compiled family fills, in the shape of eta."""
    outcomes, *work = np.empty((4, eta.size))
    terms = RowTerms(*work)
    outcomes.reshape(eta.shape)[...], terms.eta.reshape(eta.shape)[...] = y, eta
    _evaluate_all(likelihood, outcomes, terms)
    return terms.loglik.reshape(eta.shape), terms.score.reshape(eta.shape)


@dataclass(frozen=True)
class Family:
    """The distribution of y given the linear predictor eta."""

    df: float = 0.0
    constant: float = 0.0  # the part of the log-likelihood that depends on the data alone
    # Of the free parameters' covariance given eta, roughly, if the family has a `gradient`.
    root: np.ndarray | None = None

    # (y, eta, loglik, score, n, constants): fills each row's log-likelihood, less any term that is
    # free of eta, and its derivative in eta.
    row_terms: ClassVar[Callable[..., int]]
    spread: ClassVar[float] = 1.0  # an ordinary change in eta; default priors scale with it
    stored_fields: ClassVar[tuple[str, ...]] = ()
    prior_names: ClassVar[tuple[str, ...]] = ()  # the estimator's parameters that it reads
    is_gaussian: ClassVar[bool] = False  # the log-likelihood is quadratic in eta
    has_identity_link: ClassVar[bool] = False  # the mean is eta, in the units of y
    is_discrete: ClassVar[bool] = True
    is_categorical: ClassVar[bool] = False  # so one row says little of its own eta
    counts_events: ClassVar[bool] = False  # so groups compare by a ratio of totals
    remedy_for_spread: ClassVar[str] = ""  # if its outcomes may be too spread: see `moments`
    remedy_for_zeros: ClassVar[str] = ""  # likewise, if they may too often be 0
    # Whether its parameters end with a latent variable for each group, which is no part of theta.
    has_latent: ClassVar[bool] = False
    # Of a row's error on the scale of eta, if that cannot be found from its mean or its classes.
    error_variance: ClassVar[float | None] = None
    # What a point prediction takes for a new group's effect: its whole distribution, that
    # distribution's mean, or the fitted groups' effects, where the outcome's mean under the
    # distribution is infinite.
    new_group: ClassVar[Literal["distribution", "mean", "fitted"]] = "distribution"

    # Setting up a fit

    def observe(self, table: Table, y: np.ndarray, weights: np.ndarray) -> Observations:
        """The rows to fit."""
        return Observations(np.arange(len(y)), y, weights)

    def outcome_units(
        self, seen: Observations, offset: np.ndarray, has_intercept: bool
    ) -> tuple[float, float]:
        """`Units.y_centre` and `Units.y_scale`."""
        return 0.0, 1.0

    def standardise(
        self, y: np.ndarray, offset: np.ndarray, units: Units
    ) -> tuple[np.ndarray, np.ndarray]:
        """Both, in the model's units."""
        return y, offset

    def rough_eta(self, y: np.ndarray) -> np.ndarray:
        """A finite eta for each row, from its outcome alone."""
        raise NotImplementedError

    def encode(
        self, table: Table, seen: Observations, given: dict[str, Any]
    ) -> tuple[Self, np.ndarray]:
        """A copy that holds what else it needs of the rows, and `Rows.y`, from the scaled y."""
        return self, seen.y

    def typical_eta(self, rows: Rows) -> float:
        """The centre of the intercept's default prior."""
        return 0.0

    def unexplained_variance(self, rows: Rows) -> float:
        """How much eta might vary beyond the features; the effects' default prior scales by it."""
        return self.spread**2

    def choose_priors(
        self, given: dict[str, Any], rows: Rows, units: Units, n_effects: float
    ) -> dict[str, Any]:
        """Check its own priors or fill in the defaults, in the user's units. None removes one."""
        return {}

    def intercept_prior(self, priors: dict[str, Any]) -> Any:
        """The intercept's normal prior, in the user's units."""
        return priors["intercept_prior"]

    def fitted_to(self, rows: Rows, priors: dict[str, Any], units: Units) -> Self:
        """A copy that holds its parameters' prior, and the sums that `log_constant` needs."""
        constant = np.sum(rows.weight * self.row_constant(rows.y))
        return replace(self, constant=self.constant + float(constant))

    def settings(self) -> dict[str, Any]:
        """The fields that predictions need, as plain data for a fit to store."""
        return {name: getattr(self, name) for name in self.stored_fields}

    def warning(self, rows: Rows) -> str:
        """A warning if these outcomes leave the fit to the prior; else empty."""
        return ""

    # The likelihood

    def constants(self, parameters: np.ndarray) -> np.ndarray:
        """What `row_terms` reads."""
        return parameters

    def likelihood(self, parameters: np.ndarray) -> Likelihood:
        """The kernels' view of this family."""
        address = compiled(type(self).row_terms).address
        return Likelihood(address, self.constants(parameters), 1.0, False)

    def terms(
        self, y: np.ndarray | float, eta: np.ndarray, parameters: np.ndarray = NO_PARAMETERS
    ) -> tuple[np.ndarray, np.ndarray]:
        """What `row_terms` gives, at one vector of parameters."""
        return run_rows(self.likelihood(parameters), y, eta)

    def row_loglik(self, y: Any, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """The log-likelihood of `row_terms` in NumPy, so with no compiling. y broadcasts to eta."""
        raise NotImplementedError

    def curvature(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, score: np.ndarray
    ) -> np.ndarray:
        """Minus the second derivative in eta, or something like it, to shape proposals with."""
        return (score - self.terms(y, eta + _STEP, parameters)[1]) / _STEP

    def summed_logliks(
        self, y: np.ndarray, eta: np.ndarray, weights: np.ndarray, parameters: np.ndarray
    ) -> np.ndarray:
        """(set, sum, row): sums of `row_loglik` over a (node, row) eta, at each set of parameters.

        `weights` is (sum, node, row). A family with many parameters may know a shorter way.
        """
        logliks = (self.row_loglik(y, eta, each) for each in parameters)
        return np.array([np.einsum("wki,ki->wi", weights, each) for each in logliks])

    def row_constant(self, y: np.ndarray) -> np.ndarray:
        """The part of each row's log-likelihood that depends on its outcome alone."""
        return np.zeros(y.shape)

    def log_constant(self, parameters: np.ndarray) -> float:
        """What `row_terms` leaves out, summed over the fitted rows."""
        return self.constant

    def log_constants(self, parameters: np.ndarray) -> np.ndarray:
        """The same for each row of `parameters`; of length 1 if they cannot differ."""
        distinct = parameters if self.n_free else parameters[:1]
        return np.array([self.log_constant(each) for each in distinct])

    # Its own parameters

    def start(self) -> np.ndarray:
        """Where a chain's parameters begin."""
        return NO_PARAMETERS

    @property
    def n_free(self) -> int:
        """How many parameters are learned, not counting latent variables."""
        return len(self.start())

    def to_free(self, parameters: np.ndarray) -> np.ndarray:
        """The learned parameters, which run along the last axis, on a scale with no bounds."""
        return np.log(parameters)

    def from_free(self, free: np.ndarray) -> np.ndarray:
        return np.exp(free)

    def parameters_at(self, free: np.ndarray) -> np.ndarray:
        """`from_free`, or the fixed parameters if none is learned."""
        if free.shape[-1]:
            return self.from_free(free)
        return np.tile(self.start(), (*free.shape[:-1], 1))

    def log_prior(self, free: np.ndarray) -> Any:
        """The log prior density on that scale."""
        return np.zeros(free.shape[:-1])

    @property
    def step_sizes(self) -> StepSizes:
        return _RANDOM_WALK if self.root is None else _HAMILTONIAN

    def gradient(self, rows: Rows, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Of the log posterior on the free scale, as the intercept follows `intercept_shift`."""
        raise NotImplementedError

    def update(self, chain: Chain, rng: np.random.Generator) -> float:
        """Update its parameters, given eta less `intercept_shift`. Returns the acceptance chance.

        Proposal: a normal random walk on the free scale or, given a `root`, a leapfrog step as in
        `hamiltonian._transition`, with the mass that it gives.
        Ratio: exp(the gain in log posterior, less any gain in kinetic energy).
        """
        root, size, now = self.root, chain.step_size, chain.parameters
        free, first = self.to_free(now), rng.standard_normal(self.n_free)
        if root is None:
            return metropolis(chain, chain.evaluate_trial(self.from_free(free + size * first)), rng)
        eta, push = chain.eta(), math.tan(size / 2)
        momentum = first + push * self.gradient(chain.rows, eta, now) @ root
        stride = math.sin(size) * root @ momentum
        if not np.abs(stride).max() < _LONGEST_STRIDE:
            return 0.0
        offer = self.from_free(free + stride)
        shift = float(self.intercept_shift(offer) - self.intercept_shift(now))
        last = momentum + push * self.gradient(chain.rows, eta + shift, offer) @ root
        kinetic = (last @ last - first @ first) / 2
        return metropolis(chain, chain.evaluate_trial(offer, shift) - kinetic, rng)

    def noise(self) -> tuple[CovariancePrior, float]:
        """If its one parameter is a normal noise's variance: its prior, and the row count."""
        raise NotImplementedError

    def rescaled(self, parameters: np.ndarray, factor: float) -> np.ndarray:
        """The parameters that go with an eta `factor` times as large."""
        return parameters

    def intercept_shift(self, parameters: np.ndarray) -> Any:
        """What to take from the intercept, so that it no longer moves with these parameters."""
        return 0.0

    def report(
        self, posterior: dict[str, np.ndarray], parameters: np.ndarray, units: Units
    ) -> dict[str, np.ndarray]:
        """`posterior` with its (chain, draw, parameter) draws added, in the user's units."""
        return posterior

    # Predictions

    def known(self, table: Table, units: Units) -> np.ndarray:
        """See the module's docstring."""
        return np.ones(table.n_rows)

    def mean(self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The mean of y."""
        raise NotImplementedError

    def outcome_variance(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        """The variance of y."""
        raise NotImplementedError

    def tails(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The chances of an outcome strictly below y and strictly above, each to full precision."""
        raise NotImplementedError

    def draw(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Outcomes."""
        raise NotImplementedError

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        """The whole log-likelihood of each row. A family with parameters writes its own."""
        return self.row_loglik(y, eta, parameters) + self.row_constant(y)

    def mass(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        """The chance that lies between the two `tails`."""
        return np.exp(self.log_density(y, eta, parameters, known)) if self.is_discrete else 0 * eta

    def propose_latent(
        self, squares: np.ndarray, count: float, parameters: np.ndarray, quantiles: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """If it `has_latent`: parameters whose only group is a new one, and log prior / proposal.

        Its rows have these squared errors at each draw, with `count` degrees of freedom.
        """
        raise NotImplementedError

    def comparable(self, table: Table, y: np.ndarray) -> tuple[Table, np.ndarray]:
        """These rows, with an outcome that is on the scale of `mean`."""
        return table, y

    def moments(self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray) -> Moments | None:
        """What the mean implies for the spread, where the data could contradict that."""
        return None


def metropolis(chain: Chain, log_ratio: float, rng: np.random.Generator) -> float:
    """Accept or refuse what the chain last evaluated, and return the chance. NaN is refused."""
    chance = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
    if rng.random() < chance:
        chain.accept()
    return chance


def check_prior(prior: Any, parameter: str, *kinds: type) -> Any:
    """`prior`, if it is None or of one of these classes."""
    if prior is not None and not isinstance(prior, kinds):
        listed = " or ".join(f"skdirichlet.priors.{kind.__name__}" for kind in kinds)
        raise ValueError(f"`{parameter}` must be None or a {listed}; got {prior!r}.")
    return prior
