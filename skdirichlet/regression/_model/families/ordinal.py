"""Ordered classes: P(y <= k) = F(threshold k - eta), for a symmetric F.

Sorted draws from one normal distribution have a mean that is independent of their gaps. So the
model keeps an intercept, which is minus that mean and moves with the other coefficients and the
effects. The family's own parameters are the gaps, and its cuts are the thresholds about their mean.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from skdirichlet.priors import Normal
from skdirichlet.regression._model.families.base import (
    INTERCEPT_SD,
    Family,
    check_prior,
    run_rows,
)
from skdirichlet.regression._model.rows import Likelihood, Rows, compiled
from skdirichlet.regression._model.units import Units

FAR = 1e4  # stands for the infinite cuts at both ends


def cuts_of(gaps: np.ndarray) -> np.ndarray:
    """The cuts that have these gaps, along the first axis."""
    cuts = np.zeros((len(gaps) + 1, *gaps.shape[1:]))
    np.cumsum(gaps, axis=0, out=cuts[1:])
    return cuts - cuts.sum(axis=0) / len(cuts)


@dataclass(frozen=True, eq=False)
class Ordinal(Family):
    """y is the position of its class. A subclass gives the link."""

    n_classes: int = 2
    threshold_sd: float = 1.0
    tallies: Any = None  # by class
    rough_cuts: Any = None  # from the classes' shares alone, with the outermost ones too
    middle: int = 0  # the cut that the data hold best

    # Like `row_terms`, but fills in the log-likelihood's derivatives in the row's two cuts.
    cut_terms: ClassVar[Callable[..., int]]
    cdf_of_link: ClassVar[np.ufunc]
    log_cdf_of_link: ClassVar[np.ufunc]
    quantile_of_link: ClassVar[np.ufunc]
    prior_names = ("threshold_prior",)
    is_categorical = True

    def rough_eta(self, y: np.ndarray) -> np.ndarray:
        classes = y.astype(np.intp)
        return (self.rough_cuts[classes] + self.rough_cuts[classes + 1]) / 2

    def choose_priors(
        self, given: dict[str, Any], rows: Rows, units: Units, n_effects: float
    ) -> dict[str, Any]:
        if given["intercept_prior"] is not None:
            raise ValueError(
                "An ordinal model has thresholds and no intercept, so `intercept_prior` is not "
                "used. Give threshold_prior instead."
            )
        prior = check_prior(given["threshold_prior"], "threshold_prior", Normal)
        if prior and (np.ndim(prior.mean) or np.ndim(prior.sd)):
            raise ValueError(f"`threshold_prior` takes one mean and one sd; got {prior!r}.")
        typical = np.average(rows.offset, weights=rows.weight)
        return {
            "threshold_prior": prior or Normal(typical, INTERCEPT_SD * self.spread),
            "intercept_at": units.centre * (prior is None),
            "intercept_prior": None,
        }

    def intercept_prior(self, priors: dict[str, Any]) -> Normal:
        prior = priors["threshold_prior"]
        return Normal(-prior.mean, prior.sd / math.sqrt(self.n_classes - 1))

    def fitted_to(self, rows: Rows, priors: dict[str, Any], units: Units) -> Self:
        tallies = np.bincount(rows.y.astype(np.intp), rows.weight, self.n_classes)
        shares = (tallies + 0.5) / np.sum(tallies + 0.5)
        cuts = self.quantile_of_link(np.cumsum(shares)[:-1])
        middle = int(np.argmin(np.abs(cuts)))
        # The multinomial information on the log gaps, with the middle cut held.
        density = (self.cdf_of_link(cuts + 1e-4) - self.cdf_of_link(cuts - 1e-4)) / 2e-4
        slopes = _moved_by_gaps(len(cuts), middle) * np.diff(cuts) * density[:, None]
        slopes = np.diff(slopes, axis=0, prepend=0.0, append=0.0)
        information = np.einsum("ka,k,kb->ab", slopes, tallies.sum() / shares, slopes)
        root = np.linalg.cholesky(np.linalg.inv(information + np.eye(len(information))))
        cuts -= cuts.mean()
        return replace(
            self,
            threshold_sd=priors["threshold_prior"].sd,
            tallies=tallies,
            rough_cuts=np.concatenate([[cuts[0] - self.spread], cuts, [cuts[-1] + self.spread]]),
            middle=middle,
            root=root,
        )

    def constants(self, parameters: np.ndarray) -> np.ndarray:
        return _edges(tuple(parameters.tolist()))

    def start(self) -> np.ndarray:
        return np.diff(self.rough_cuts[1:-1])

    @property
    def n_free(self) -> int:
        return self.n_classes - 2

    def log_prior(self, logs: np.ndarray) -> Any:
        count, variance = self.n_classes - 1, self.threshold_sd**2
        constant = math.lgamma(count + 1) - math.log(count) / 2
        constant -= (count - 1) * math.log(2 * math.pi * variance) / 2
        squares = np.sum(cuts_of(np.exp(logs).T) ** 2, axis=0)
        return constant - squares / (2 * variance) + logs.sum(axis=-1)

    def intercept_shift(self, parameters: np.ndarray) -> Any:
        """The data hold the middle threshold, and not the mean of them all."""
        return cuts_of(parameters.T)[self.middle].T

    def gradient(self, rows: Rows, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """With the middle threshold held. Latent variables would crawl instead (Cowles 1996)."""
        edges, classes = self.constants(parameters), rows.y.astype(np.intp)
        by_cut = Likelihood(compiled(type(self).cut_terms).address, edges, 1.0, False)
        lower, upper = run_rows(by_cut, rows.y, eta)
        slope = np.bincount(classes, rows.weight * upper, self.n_classes)[:-1]
        slope += np.bincount(classes, rows.weight * lower, self.n_classes)[1:]
        slope -= edges[1:-1] / self.threshold_sd**2
        return (slope @ _moved_by_gaps(len(slope), self.middle)) * parameters + 1

    def rescaled(self, parameters: np.ndarray, factor: float) -> np.ndarray:
        return parameters * factor

    def report(
        self, posterior: dict[str, np.ndarray], parameters: np.ndarray, units: Units
    ) -> dict[str, np.ndarray]:
        thresholds = cuts_of(parameters.T).T - posterior["intercept"][..., None]
        zeros = np.zeros_like(posterior["intercept"])
        first = {"coef": posterior["coef"], "intercept": zeros, "thresholds": thresholds}
        return first | {key: draws for key, draws in posterior.items() if key not in first}

    def chances(self, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Of each class, along a new first axis."""
        below = np.array([self.cdf_of_link(cut - eta) for cut in cuts_of(parameters)])
        return np.diff(below, axis=0, prepend=0.0, append=1.0)

    def mean(self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray) -> np.ndarray:
        return np.sum([self.cdf_of_link(eta - cut) for cut in cuts_of(parameters)], axis=0)

    def outcome_variance(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        past = np.array([self.cdf_of_link(eta - cut) for cut in cuts_of(parameters)])
        return np.tensordot(2 * np.arange(len(past)) + 1, past, 1) - past.sum(axis=0) ** 2

    def tails(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self.edges(y, parameters)
        return self.cdf_of_link(lower - eta), self.cdf_of_link(eta - upper)

    def draw(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        latent = eta + self.quantile_of_link(rng.random(eta.shape))
        return np.sum([latent > cut for cut in cuts_of(parameters)], axis=0, dtype=float)

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        return self.log_between(*(edge - eta for edge in self.edges(y, parameters)))

    def log_between(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """log(F(upper) - F(lower))."""
        # By symmetry, work in whichever tail has no cancellation.
        flip = lower + upper > 0
        high, low = map(self.log_cdf_of_link, np.where(flip, [-lower, -upper], [upper, lower]))
        return high + np.log(np.maximum(-np.expm1(low - high), 1e-300))

    def edges(self, y: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cuts below and above each class, by draw."""
        cuts, classes = cuts_of(parameters), y.astype(np.intp)
        padded = np.pad(cuts, ((1, 1), (0, 0)), constant_values=((-FAR, FAR), (0, 0)))
        draws = np.arange(cuts.shape[1])
        return padded[classes, draws], padded[classes + 1, draws]


@functools.lru_cache(maxsize=16)
def _edges(gaps: tuple[float, ...]) -> np.ndarray:
    """The cuts with the two far ones. A sweep asks for the same ones many times."""
    return np.concatenate([(-FAR,), cuts_of(np.array(gaps)), (FAR,)])


@functools.cache
def _moved_by_gaps(n_cuts: int, held: int) -> np.ndarray:
    """(cut, gap): how far each cut moves as a gap widens, with one cut held."""
    above = np.tri(n_cuts, n_cuts - 1, -1)
    return above - above[held]
