"""What the estimators of a numeric outcome share."""

from __future__ import annotations

from typing import Any

from sklearn import metrics
from sklearn.base import RegressorMixin

from skdirichlet._table import read_continuous
from skdirichlet.regression._estimators.base import MixedModel
from skdirichlet.regression._estimators.inputs import find_outcome


class Regressor(RegressorMixin, MixedModel):
    def predict(self, X: Any, groups: Any = None, return_std: bool = False) -> Any:
        """The expected outcome, averaged over the posterior.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A seen group uses its own effect. An unseen or missing one gets the population's mean
            or, for counts, the average over the fitted groups' effects.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.
        return_std : bool, default=False
            Also give the sd of a new outcome: its noise, and the doubt about the fit and the group.

        Returns
        -------
        ndarray of shape (n_rows,), or two of them
        """
        if not return_std:
            return self._mean(X, groups)
        predictive, table = self._read(X, groups, noisy=True)
        return self._mean(X, groups), predictive.sd(table)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> float:
        """R² of `predict`."""
        mean = self.predict(X, groups)
        return float(
            metrics.r2_score(
                read_continuous(find_outcome(self, X, y), len(mean)),
                mean,
                sample_weight=sample_weight,
            )
        )
