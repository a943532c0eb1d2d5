"""The estimators for counts with no upper bound."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from sklearn import metrics

from skdirichlet._core.diagnostics import keep_apart
from skdirichlet._table import (
    Table,
    positions_of,
    read_continuous,
    read_counts,
)
from skdirichlet.priors import Gamma, Normal
from skdirichlet.regression._estimators.docstrings import with_shared_sections
from skdirichlet.regression._estimators.inputs import find_outcome
from skdirichlet.regression._estimators.regressor import Regressor
from skdirichlet.regression._model.build import Training


@dataclass(kw_only=True, repr=False, eq=False)
class _Counts(Regressor):
    exposure_column: Any = None
    zero_inflation: Any = False
    zero_prior: Normal | None = None

    _count: ClassVar[str]

    @property
    def _is_inflated(self) -> bool:
        asked = self.zero_inflation
        return bool(asked) if isinstance(asked, bool | np.bool_) else asked is not None

    def _family_name(self) -> str:
        return "zero-inflated " * self._is_inflated + self._count

    def _family_settings(self, training: Training) -> dict[str, Any]:
        if not self._is_inflated:
            return {}
        named = [] if isinstance(self.zero_inflation, bool | np.bool_) else self.zero_inflation
        return {"columns": tuple(positions_of(training.layout, named, "zero_inflation"))}

    def _entries(self) -> dict[str, list[str]]:
        if (columns := self._predictive["family_settings"].get("columns")) is None:
            return super()._entries()
        names = keep_apart(self.coef_names_[list(columns)], ["intercept"])
        return super()._entries() | {"zero_coef": ["intercept", *names]}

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
    """Mixed Poisson regression (a GLMM), with a learned distribution of the random effects.

    ``y ~ Poisson(exposure * exp(eta))``, so a coefficient is a log rate ratio.

    {model}

    Parameters
    ----------
    exposure_column : str or int, default=None
        A positive column, such as time at risk, whose log is added to the linear predictor.
    zero_inflation : bool or list of str or int, default=False
        Let a row be an extra zero, with a chance whose log odds are constant (``True``) or linear
        in these columns (Lambert 1992). They stay features of the count. ``predict`` is the mean of
        both parts together, and ``posterior_["zero_coef"]`` has the intercept and then the columns.
    zero_prior : Normal, default=None
        On each of those, in raw units. ``None`` is a weak prior scaled to the data.
    sampler : {"auto", "slice", "metropolis"}, default="auto"
        The MCMC scheme. "auto" is the fastest; the others are Kyung, Gill and Casella's.
    {parameters}

    Attributes
    ----------
    {coefficients}
    {attributes}

    See Also
    --------
    DirichletNegativeBinomialRegressor : For counts that vary more than their mean.
    {see_also}

    References
    ----------
    - Lambert (1992). Zero-inflated Poisson regression, with an application to defects in
      manufacturing. *Technometrics*.
    {references}

    Examples
    --------
    >>> from skdirichlet.datasets import load_epilepsy
    >>> X, y = load_epilepsy(return_X_y=True)
    >>> model = DirichletPoissonRegressor(
    ...     group_column="patient", random_effects="mixture", inference="variational"
    ... )
    >>> round(model.fit(X, y).score(X, y), 1)  # the share of the deviance explained
    0.8
    """

    _count = "poisson"


@with_shared_sections
@dataclass(kw_only=True, repr=False, eq=False)
class DirichletNegativeBinomialRegressor(_Counts):
    """Mixed regression for overdispersed counts, with a learned distribution of the random effects.

    ``y`` is negative binomial, with ``mean = exposure * exp(eta)`` and a variance of
    ``mean + dispersion * mean**2``. So the dispersion is 1 over R's theta.

    {model}

    Parameters
    ----------
    exposure_column : str or int, default=None
        A positive column, such as time at risk, whose log is added to the linear predictor.
    zero_inflation : bool or list of str or int, default=False
        Let a row be an extra zero, with a chance whose log odds are constant (``True``) or linear
        in these columns (Lambert 1992). They stay features of the count. ``predict`` is the mean of
        both parts together, and ``posterior_["zero_coef"]`` has the intercept and then the columns.
    zero_prior : Normal, default=None
        On each of those, in raw units. ``None`` is a weak prior scaled to the data.
    dispersion_prior : Gamma or float, default=None
        A prior on the dispersion, or its fixed value. ``None`` is ``Gamma(0.5, 0.5)``.
    sampler : {"auto"}, default="auto"
        The MCMC scheme. This family has no other.
    {parameters}

    Attributes
    ----------
    {coefficients}
    dispersion_ : float
        The mean of ``posterior_["dispersion"]``.
    {attributes}

    See Also
    --------
    DirichletPoissonRegressor : The limit of no dispersion. Their marginal likelihoods compare.
    {see_also}

    References
    ----------
    - Lambert (1992). Zero-inflated Poisson regression, with an application to defects in
      manufacturing. *Technometrics*.
    {references}

    Examples
    --------
    >>> from skdirichlet.datasets import load_epilepsy
    >>> X, y = load_epilepsy(return_X_y=True)
    >>> model = DirichletNegativeBinomialRegressor(
    ...     group_column="patient", random_effects="mixture", inference="variational"
    ... )
    >>> round(model.fit(X, y).dispersion_, 1)
    0.1
    """

    dispersion_prior: Gamma | float | None = None

    _count = "negative binomial"
