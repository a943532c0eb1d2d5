"""The estimators for amounts above 0, and for shares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import metrics

from skdirichlet._table import Table, read_positive, read_shares
from skdirichlet.priors import Gamma
from skdirichlet.regression._estimators.docstrings import with_shared_sections
from skdirichlet.regression._estimators.inputs import find_outcome
from skdirichlet.regression._estimators.regressor import Regressor


@with_shared_sections
@dataclass(kw_only=True, repr=False, eq=False)
class DirichletGammaRegressor(Regressor):
    """Mixed regression for costs and durations, with a learned distribution of the random effects.

    ``y`` is gamma, with ``mean = exp(eta)`` and a variance of ``dispersion * mean**2``.

    {model}

    Parameters
    ----------
    dispersion_prior : Gamma or float, default=None
        A prior on the dispersion, or its fixed value. ``None`` is ``Gamma(0.5, 0.5)``.
    sampler : {"auto"}, default="auto"
        The MCMC scheme. This family has no other.
    {parameters}

    Attributes
    ----------
    {coefficients}
    dispersion_ : float
        The mean of ``posterior_["dispersion"]``: the squared coefficient of variation.
    {attributes}

    See Also
    --------
    DirichletSurvivalRegressor : For durations of which some are censored.
    {see_also}

    References
    ----------
    {references}

    Examples
    --------
    >>> from skdirichlet.datasets import load_sleep_study
    >>> X, y = load_sleep_study(return_X_y=True)
    >>> model = DirichletGammaRegressor(
    ...     group_column="subject", random_effects="mixture", inference="variational"
    ... )
    >>> round(100 * model.fit(X, y).coef_[0])  # percent slower each day
    3
    """

    dispersion_prior: Gamma | float | None = None

    def _family_name(self) -> str:
        return "gamma"

    def _read_outcome(self, y: Any, table: Table, fitting: bool) -> np.ndarray:
        return read_positive(y, table.n_rows)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> float:
        """D², the share of the gamma deviance that `predict` explains."""
        mean = np.maximum(self.predict(X, groups), 1e-300)
        values = read_positive(find_outcome(self, X, y), len(mean))
        return float(metrics.d2_tweedie_score(values, mean, sample_weight=sample_weight, power=2))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


@with_shared_sections
@dataclass(kw_only=True, repr=False, eq=False)
class DirichletBetaRegressor(Regressor):
    """Mixed regression for shares, with a learned distribution of the random effects.

    ``y ~ Beta(mean / dispersion, (1 - mean) / dispersion)``, with ``logit(mean) = eta``. It lies
    strictly between 0 and 1.

    {model}

    Parameters
    ----------
    dispersion_prior : Gamma or float, default=None
        A prior on the dispersion, or its fixed value. ``None`` is ``Gamma(0.5, 0.5)``.
    sampler : {"auto"}, default="auto"
        The MCMC scheme. This family has no other.
    {parameters}

    Attributes
    ----------
    {coefficients}
    dispersion_ : float
        The mean of ``posterior_["dispersion"]``, which is 1 over the precision that R reports.
    {attributes}

    See Also
    --------
    DirichletBinomialRegressor : For shares whose denominators are known.
    {see_also}

    References
    ----------
    - Ferrari and Cribari-Neto (2004). Beta regression for modelling rates and proportions. *Journal
      of Applied Statistics*.
    {references}

    Examples
    --------
    >>> from skdirichlet.datasets import load_sleep_study
    >>> X, y = load_sleep_study(return_X_y=True)
    >>> model = DirichletBetaRegressor(
    ...     group_column="subject", random_effects="mixture", inference="variational"
    ... )
    >>> round(float(model.fit(X, y / 1000).coef_[0]), 2)  # the reaction as a share of a second
    0.05
    """

    dispersion_prior: Gamma | float | None = None

    def _family_name(self) -> str:
        return "beta"

    def _read_outcome(self, y: Any, table: Table, fitting: bool) -> np.ndarray:
        return read_shares(y, table.n_rows)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
