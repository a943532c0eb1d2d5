"""The estimator for measurements."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import metrics

from skdirichlet._table import (
    Table,
    read_continuous,
)
from skdirichlet.priors import HalfNormal, HalfStudentT, InverseGamma
from skdirichlet.regression._estimators.docstrings import with_shared_sections
from skdirichlet.regression._estimators.inputs import find_outcome
from skdirichlet.regression._estimators.regressor import Regressor


@with_shared_sections
@dataclass(kw_only=True, repr=False, eq=False)
class DirichletLinearRegressor(Regressor):
    """Linear regression with group effects whose distribution is learned from the data.

    Parameters
    ----------
    noise_prior : HalfStudentT, HalfNormal or InverseGamma, optional
        On the sd or variance of the errors. ``None`` gives a weak prior scaled to the data.
    noise_sd_column : str or int, optional
        A column with the known standard deviation of each row's noise, such as the standard error
        of a published estimate. There is then no noise variance, and ``predict`` does not read it.
    sampler : {"auto", "gibbs"}, default="auto"
        "gibbs" is the conjugate sampler. "auto" is the fastest.
    {parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
    intercept_ : float
    {attributes}

    Examples
    --------
    >>> from skdirichlet.datasets import load_sleep_study
    >>> data = load_sleep_study()
    >>> model = DirichletLinearRegressor(group_column=data.group_column, random_state=0)
    >>> round(model.fit(data.data, data.target).coef_[0])  # milliseconds lost each day
    10
    """

    noise_prior: HalfStudentT | HalfNormal | InverseGamma | None = None
    noise_sd_column: Any = None

    def _family_name(self) -> str:
        return "linear" if self.noise_sd_column is None else "known noise"

    def _read_outcome(self, y: Any, table: Table, fitting: bool) -> np.ndarray:
        return read_continuous(y, table.n_rows)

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
