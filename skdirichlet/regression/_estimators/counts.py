"""The estimators for counts with no upper bound."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import metrics

from skdirichlet._table import (
    Table,
    read_continuous,
    read_counts,
)
from skdirichlet.priors import Gamma
from skdirichlet.regression._estimators.docstrings import with_shared_sections
from skdirichlet.regression._estimators.inputs import find_outcome
from skdirichlet.regression._estimators.regressor import Regressor


@dataclass(kw_only=True, repr=False, eq=False)
class _Counts(Regressor):
    exposure_column: Any = None

    def _read_outcome(self, y: Any, table: Table, fitting: bool) -> np.ndarray:
        return read_counts(y, table.n_rows)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> float:
        """D², the share of the Poisson deviance that `predict` explains."""
        mean = np.maximum(self.predict(X, groups), 1e-300)
        counts = read_continuous(find_outcome(self, X, y), len(mean))
        return float(metrics.d2_tweedie_score(counts, mean, sample_weight=sample_weight, power=1))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


@with_shared_sections
@dataclass(kw_only=True, repr=False, eq=False)
class DirichletPoissonRegressor(_Counts):
    """Poisson regression with group effects whose distribution is learned from the data.

    Parameters
    ----------
    exposure_column : str or int, optional
        A positive column, such as time at risk, whose log is added to the linear predictor.
    sampler : {"auto", "slice", "metropolis"}, default="auto"
        The last two are Kyung, Gill and Casella's. "auto" is the fastest.
    {parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
    intercept_ : float
    {attributes}

    Examples
    --------
    >>> from skdirichlet.datasets import load_epilepsy
    >>> data = load_epilepsy()
    >>> model = DirichletPoissonRegressor(group_column=data.group_column, random_state=0)
    >>> model.fit(data.data, data.target).score(data.data, data.target) > 0.7
    True
    """

    def _family_name(self) -> str:
        return "poisson"


@with_shared_sections
@dataclass(kw_only=True, repr=False, eq=False)
class DirichletNegativeBinomialRegressor(_Counts):
    """Regression for overdispersed counts, with group effects of a learned distribution.

    The link is the log, and the variance is mean + dispersion * mean**2. The marginal likelihood
    compares directly with that of `DirichletPoissonRegressor`.

    Parameters
    ----------
    exposure_column : str or int, optional
        A positive column, such as time at risk, whose log is added to the linear predictor.
    dispersion_prior : Gamma or float, optional
        A prior on the dispersion, or its fixed value. ``None`` is ``Gamma(0.5, 0.5)``.
    sampler : {"auto"}, default="auto"
    {parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
    intercept_ : float
    dispersion_ : float
        The mean of ``posterior_["dispersion"]``.
    {attributes}

    Examples
    --------
    >>> from skdirichlet.datasets import load_epilepsy
    >>> X, y = load_epilepsy(return_X_y=True)
    >>> model = DirichletNegativeBinomialRegressor(
    ...     group_column="patient", random_effects="normal", random_state=0
    ... )
    >>> round(model.fit(X, y).dispersion_, 1)
    0.1
    """

    dispersion_prior: Gamma | float | None = None

    def _family_name(self) -> str:
        return "negative binomial"

    def _name_parameters(self) -> None:
        fixed = self.priors_["dispersion_prior"]
        self.dispersion_ = (
            fixed if isinstance(fixed, float) else float(self.posterior_["dispersion"].mean())
        )
