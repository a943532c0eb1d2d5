"""A baseline hazard that is constant between breaks."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skdirichlet._table import Table, check_memory
from skdirichlet.priors import Normal
from skdirichlet.regression._model.families.base import Observations, check_prior
from skdirichlet.regression._model.families.survival import Survival
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.units import Units

_DEFAULT_STEP = Normal(0, 1)  # the hazard may change a few times over from one piece to the next
# By default the pieces grow as a histogram's bins do, with the cube root of the events.
_PIECES_PER_ROOT, _MOST_PIECES = 1.3, 12


@dataclass(frozen=True, eq=False)
class Piecewise(Survival):
    """log h0 is 0 up to and at the first break. Its parameters are the steps after each."""

    breaks: Any = None
    spans: Any = None  # (piece, interval): the time at risk
    events: Any = None  # by piece
    prior: Normal = _DEFAULT_STEP

    stored_fields = ("breaks",)
    prior_names = "baseline_prior", "breaks"

    def encode(
        self, table: Table, seen: Observations, given: dict[str, Any]
    ) -> tuple[Self, np.ndarray]:
        encoded, y = super().encode(table, seen, given)
        breaks = _default_breaks(seen) if given["breaks"] is None else _checked(given["breaks"])
        check_memory(
            8 * 3 * (len(breaks) + 1) * encoded.intervals.shape[1],
            f"A baseline with {len(breaks):,} breaks",
            "Give fewer breaks.",
        )
        encoded = replace(encoded, breaks=breaks)
        entry, exit = (np.array(encoded._spans(times)) for times in encoded.intervals)
        return replace(encoded, spans=exit - entry), y

    def _spans(self, times: np.ndarray) -> list[np.ndarray]:
        """The time spent in each piece, from 0."""
        edges = [0.0, *self.breaks, np.inf]
        return [times.clip(low, high) - low for low, high in zip(edges, edges[1:], strict=False)]

    def _levels(self, parameters: np.ndarray) -> np.ndarray:
        return np.concatenate([np.zeros((1, *parameters.shape[1:])), parameters.cumsum(axis=0)])

    def cumulative(self, times: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        pieces = zip(self._spans(times), np.exp(self._levels(parameters)), strict=True)
        return sum((span * hazard for span, hazard in pieces), np.zeros(()))

    def work_out_constants(self, parameters: np.ndarray) -> np.ndarray:
        return np.einsum("j,jk->k", np.exp(self._levels(parameters)), self.spans)

    def _at_risk_by_set(self, codes: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return np.exp(self._levels(parameters.T)).T @ self.spans[:, codes]

    def time_at(self, cumulative: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        time, widths = np.zeros(()), np.diff([0.0, *self.breaks, np.inf])
        for width, hazard in zip(widths, np.exp(self._levels(parameters)), strict=True):
            spent = np.clip(cumulative / hazard, 0.0, width)
            time, cumulative = time + spent, cumulative - spent * hazard
        return time

    def log_baseline(self, times: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        steps = zip(self.breaks, parameters, strict=True)
        return sum((step * (times > at) for at, step in steps), 0 * times)

    def choose_priors(
        self, given: dict[str, Any], rows: Rows, units: Units, n_effects: float
    ) -> dict[str, Any]:
        prior = check_prior(given["baseline_prior"], "baseline_prior", Normal) or _DEFAULT_STEP
        if any(np.shape(part) not in ((), self.breaks.shape) for part in (prior.mean, prior.sd)):
            raise ValueError(
                f"`baseline_prior` takes one mean and sd for all the {len(self.breaks)} breaks, or "
                f"one for each; got {prior!r}."
            )
        return {"baseline_prior": prior, "breaks": self.breaks}

    def fitted_to(self, rows: Rows, priors: dict[str, Any], units: Units) -> Self:
        pieces, size = np.searchsorted(self.breaks, self.intervals[1]), len(self.breaks)
        by_interval = self.by_interval(rows.y, rows.weight * (rows.y > 0))
        events, prior = np.bincount(pieces, by_interval, size + 1), priors["baseline_prior"]
        later = _from_each_on(events)[1:]
        # The multinomial information of the events' pieces.
        information = np.minimum.outer(later, later) - np.outer(later, later) / (events.sum() or 1)
        root = np.linalg.cholesky(np.linalg.inv(information + np.eye(size) / np.square(prior.sd)))
        return replace(self, events=events, prior=prior, root=root)

    def log_constant(self, parameters: np.ndarray) -> float:
        return float(self.events @ self._levels(parameters))

    def log_constants(self, parameters: np.ndarray) -> np.ndarray:
        return self.events @ self._levels(parameters.T)

    def start(self) -> np.ndarray:
        return np.zeros(len(self.breaks))

    def to_free(self, parameters: np.ndarray) -> np.ndarray:
        return parameters

    def from_free(self, free: np.ndarray) -> np.ndarray:
        return free

    def log_prior(self, free: np.ndarray) -> Any:
        sd = np.asarray(self.prior.sd)
        return (
            -np.sum(((free - self.prior.mean) / sd) ** 2 + np.log(2 * np.pi * sd**2), axis=-1) / 2
        )

    @functools.cached_property
    def _later_shares(self) -> np.ndarray:
        """Of the events, after each break."""
        return self.has_intercept * _from_each_on(self.events)[1:] / (self.events.sum() or 1)

    def intercept_shift(self, parameters: np.ndarray) -> Any:
        """The data hold the log hazard of a typical event, and not that of the first piece."""
        return -parameters @ self._later_shares

    def gradient(self, rows: Rows, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        risks = self.by_interval(rows.y, rows.weight * np.exp(np.minimum(eta, 300.0)))
        expected = np.exp(self._levels(parameters)) * np.einsum("jk,k->j", self.spans, risks)
        gaps = _from_each_on(self.events - expected)
        of_prior = (parameters - self.prior.mean) / np.square(self.prior.sd)
        return gaps[1:] - gaps[0] * self._later_shares - of_prior

    def report(
        self, posterior: dict[str, np.ndarray], parameters: np.ndarray, units: Units
    ) -> dict[str, np.ndarray]:
        return posterior | ({"baseline_steps": parameters.copy()} if len(self.breaks) else {})


def _from_each_on(values: np.ndarray) -> np.ndarray:
    return values[::-1].cumsum()[::-1]


def _default_breaks(seen: Observations) -> np.ndarray:
    times, counts = seen.y[seen.y > 0], seen.counts[seen.y > 0]
    n_pieces = min(round(_PIECES_PER_ROOT * counts.sum() ** (1 / 3)), _MOST_PIECES)
    shares = np.arange(1, n_pieces) / max(n_pieces, 1)
    breaks = np.unique(np.quantile(times, shares, weights=counts, method="inverted_cdf"))
    return breaks[breaks < times.max()]


def _checked(breaks: Any) -> np.ndarray:
    try:
        times = np.array(breaks, float)
    except (TypeError, ValueError):
        times = np.array(np.nan)
    if times.ndim != 1 or not (np.diff(times, prepend=0.0) > 0).all() or np.isinf(times).any():
        raise ValueError(
            "`breaks` must be a list of finite times above 0, in rising order, or None for "
            f"quantiles of the event times; got {breaks!r}."
        )
    return times
