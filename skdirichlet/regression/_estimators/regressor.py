"""What the estimators of a numeric outcome share."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin

from skdirichlet.regression._estimators.base import MixedModel


class Regressor(RegressorMixin, MixedModel):
    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """The expected outcome, averaged over the posterior.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A seen group uses its own effect. An unseen or missing one gets the population's mean
            or, for counts, the average over the fitted groups' effects.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        return self._mean(X, groups)
