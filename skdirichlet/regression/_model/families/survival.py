"""Times to an event, under proportional hazards: hazard = h0(t) exp(eta).

A row's log-likelihood is event (log h0(t) + eta) - H exp(eta), where H is the baseline's integral
from its entry to its time. That is a Poisson row whose exposure depends on the parameters. A y is a
time, negative if it is censored. For the kernels it is, with the same sign, the number from 1 of
its interval at risk.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skdirichlet._numerics.vector_math import exp
from skdirichlet._table import Table
from skdirichlet.regression._model.families.base import Observations
from skdirichlet.regression._model.families.tabulated import Tabulated
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.units import Units


def _row_terms(y: Any, eta: Any, loglik: Any, score: Any, n: int, exposures: Any) -> int:
    for i in range(n):  # looked up apart, so that the second loop runs in vectors
        score[i] = exposures[int(abs(y[i])) - 1]
    for i in range(n):
        event, expected = 1.0 if y[i] > 0.0 else 0.0, score[i] * exp(eta[i])
        loglik[i], score[i] = event * eta[i] - expected, event - expected
    return 0


@dataclass(frozen=True, eq=False)
class Survival(Tabulated):
    """A subclass gives the baseline. Its parameters run along the first axis."""

    intervals: Any = None  # (entry or exit, interval)
    has_intercept: bool = True

    row_terms = _row_terms
    is_discrete = False
    counts_events = True
    new_group = "fitted"
    error_variance = np.pi**2 / 6  # the log of the cumulative hazard at the event is extreme-value

    def cumulative(self, times: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """The baseline's integral from 0."""
        raise NotImplementedError

    def time_at(self, cumulative: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """The inverse of that."""
        raise NotImplementedError

    def log_baseline(self, times: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def encode(
        self, table: Table, seen: Observations, given: dict[str, Any]
    ) -> tuple[Self, np.ndarray]:
        entry = self.known(table)["entry"][seen.source]
        intervals, codes = np.unique(np.abs(seen.y) + 1j * entry, return_inverse=True)
        intervals = np.array([intervals.imag, intervals.real])
        return replace(self, intervals=intervals), np.sign(seen.y) * (codes + 1)

    def by_interval(self, y: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(np.abs(y).astype(np.intp) - 1, values, self.intervals.shape[1])

    def _exposures(self, y: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return self.constants(parameters)[np.abs(y).astype(np.intp) - 1]

    def work_out_constants(self, parameters: np.ndarray) -> np.ndarray:
        entry, exit = self.cumulative(self.intervals, parameters)
        return exit - entry

    def rough_eta(self, y: np.ndarray) -> np.ndarray:
        exposures = self._exposures(y, self.start())
        rate = (np.sum(y > 0) + 0.5) / exposures.sum()
        return np.log(((y > 0) + 0.5) / (exposures + 0.5 / rate))

    def typical_eta(self, rows: Rows) -> float:
        top = rows.offset.max()
        exposure = rows.weight * self._exposures(rows.y, self.start()) * np.exp(rows.offset - top)
        return float(np.log((rows.weight @ (rows.y > 0) + 0.5) / exposure.sum()) - top)

    def row_loglik(self, y: Any, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return (y > 0) * eta - self._exposures(y, parameters) * np.exp(np.minimum(eta, 300.0))

    def _at_risk_by_set(self, codes: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """(set, row): the exposures of these intervals."""
        entry, exit = self.cumulative(self.intervals[:, codes, None], parameters.T)
        return (exit - entry).T

    def summed_logliks(
        self, y: np.ndarray, eta: np.ndarray, weights: np.ndarray, parameters: np.ndarray
    ) -> np.ndarray:
        exposures = self._at_risk_by_set(np.abs(y).astype(np.intp) - 1, parameters)
        both = np.einsum("wki,jki->jwi", weights, [(y > 0) * eta, np.exp(np.minimum(eta, 300.0))])
        return both[0] - exposures[:, None] * both[1]

    def known(self, table: Table, units: Units | None = None) -> np.ndarray:
        """`exit` is NaN unless the outcomes are in hand."""
        known = np.empty(table.n_rows, [("entry", float), ("exit", float)])
        known["entry"] = 0.0 if table.entry is None else table.entry
        known["exit"] = np.nan if table.exit is None else table.exit
        return known

    def comparable(self, table: Table, y: np.ndarray) -> tuple[Table, np.ndarray]:
        return replace(table, exit=np.abs(y)), 1.0 * (y > 0)

    def _integral(
        self, exit: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        """The hazard's, from each row's entry."""
        baseline = self.cumulative(exit, parameters) - self.cumulative(known["entry"], parameters)
        return baseline * np.exp(np.minimum(eta, 300.0))

    def mean(self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The events expected over the rows' times at risk or, with none, the hazard over h0."""
        if np.isnan(known["exit"]).any():
            return np.exp(np.minimum(eta, 300.0))
        return self._integral(known["exit"], eta, parameters, known)

    def outcome_variance(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        """That of a count of events about its expectation."""
        return self.mean(eta, parameters, known)

    def tails(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        integral = self._integral(np.abs(y), eta, parameters, known)
        return -np.expm1(-integral), np.exp(-integral) * (y > 0)

    def mass(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        """A censored time is anywhere later."""
        return np.exp(-self._integral(np.abs(y), eta, parameters, known)) * (y < 0)

    def draw(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Times to the event, with no censoring."""
        more = rng.standard_exponential(eta.shape) * np.exp(-eta.clip(-300.0, 300.0))
        return self.time_at(self.cumulative(known["entry"], parameters) + more, parameters)

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        log_hazard = self.log_baseline(np.abs(y), parameters) + eta
        return (y > 0) * log_hazard - self._integral(np.abs(y), eta, parameters, known)
