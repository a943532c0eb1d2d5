"""Successes out of trials. A row is fitted as two weighted binary rows, however many its trials."""

from __future__ import annotations

import numpy as np
from scipy import special

from skdirichlet._table import Table
from skdirichlet.regression._model.families.base import Moments, Observations
from skdirichlet.regression._model.families.binary import Binary
from skdirichlet.regression._model.families.cloglog import Cloglog
from skdirichlet.regression._model.families.logit import Logit
from skdirichlet.regression._model.families.probit import Probit
from skdirichlet.regression._model.units import Units


def _log_ways(successes: np.ndarray, trials: np.ndarray) -> np.ndarray:
    return -np.log1p(trials) - special.betaln(successes + 1, trials - successes + 1)


class _Binomial(Binary):
    """`known` is the trials. A subclass takes its link from a binary family."""

    remedy_for_spread = (
        "Give each row an effect of its own: add a column that numbers the rows, and name it in "
        "other_groups, or as (1 | row) in a formula."
    )

    remedy_for_zeros = (
        f"{remedy_for_spread} If some rows could only ever be 0, drop those, or model y > 0 with "
        "DirichletLogitClassifier."
    )

    def known(self, table: Table, units: Units | None = None) -> np.ndarray:
        return np.ones(table.n_rows) if table.trials is None else table.trials

    def observe(self, table: Table, y: np.ndarray, weights: np.ndarray) -> Observations:
        trials = self.known(table)
        counts = np.column_stack([trials - y, y]) * weights[:, None]
        source, outcome = np.nonzero(counts)
        ways = float(np.sum(weights * _log_ways(y, trials)))
        return Observations(source, outcome.astype(float), counts[source, outcome], 1.0, ways)

    def mean(self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray) -> np.ndarray:
        return known * self.chance(eta)

    def tails(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        def more_than(count: np.ndarray, outcome: float) -> np.ndarray:
            chance = self.chance(eta, outcome).clip(0, 1)
            tail = special.betainc(count + 1, np.maximum(known - count, 1), chance)
            return tail * (count < known)

        return more_than(known - y, 0.0), more_than(y, 1.0)

    def draw(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.binomial(known.astype(np.int64), self.chance(eta).clip(0, 1)).astype(float)

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        success, failure = (self.row_loglik(outcome, eta, parameters) for outcome in (1.0, 0.0))
        return _log_ways(y, known) + y * success + (known - y) * failure

    def moments(self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray) -> Moments | None:
        if known.max() == 1:  # the mean of a single trial fixes its variance
            return None
        chance = self.chance(eta).clip(0, 1)
        variance = known * chance * (1 - chance)
        cumulant = variance * (1 - 6 * chance * (1 - chance))
        return Moments(known * chance, variance, cumulant, (1 - chance) ** known)


class BinomialLogit(_Binomial, Logit):
    pass


class BinomialProbit(_Binomial, Probit):
    pass


class BinomialCloglog(_Binomial, Cloglog):
    pass
