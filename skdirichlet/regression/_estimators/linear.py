"""The estimator for measurements."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from skdirichlet._core.base import check_choice
from skdirichlet._table import (
    Table,
    read_continuous,
)
from skdirichlet.priors import Gamma, HalfNormal, HalfStudentT, InverseGamma
from skdirichlet.regression._estimators.docstrings import with_shared_sections
from skdirichlet.regression._estimators.regressor import Regressor
from skdirichlet.regression._model.build import Training


@with_shared_sections
@dataclass(kw_only=True, repr=False, eq=False)
class DirichletLinearRegressor(Regressor):
    """A linear mixed model, with a learned distribution of the random effects.

    ``y ~ Normal(eta, noise_variance)``, unless one of ``noise_sd_column``, ``noise_df`` and
    ``noise_by_group`` describes the noise.

    {model}

    Parameters
    ----------
    noise_prior : HalfStudentT, HalfNormal or InverseGamma, default=None
        On the noise's sd or, for the last, its variance. ``None`` is a half-t scaled to the data,
        or an inverse gamma where the effects and coefficients could fit the rows almost exactly.
    noise_sd_column : str or int, default=None
        A column with the known standard deviation of each row's noise, such as the standard error
        of a published estimate. There is then no noise variance, and ``predict`` does not read it.
    noise_df : float, default=None
        Student's t noise with so many degrees of freedom, such as 4, for outcomes with outliers.
        ``noise_variance`` is then its squared scale. ``None`` is normal noise.
    noise_by_group : bool, default=False
        Give each group its own noise variance, ``InverseGamma(nu / 2, nu * noise_variance / 2)``.
        `group_summary` gains ``noise_sd``, and ``posterior_["pooling"]`` is nu.
    pooling_prior : Gamma or float, default=None
        A prior on nu, or its fixed value. ``None`` is ``Gamma(2, 0.1)``.
    sampler : {"auto", "gibbs"}, default="auto"
        The MCMC scheme. "auto" is the fastest; "gibbs" is the conjugate sampler.
    {parameters}

    Attributes
    ----------
    {coefficients}
    pooling_ : float
        Under ``noise_by_group``, the posterior mean of nu.
    {attributes}

    See Also
    --------
    DirichletGammaRegressor : For positive outcomes whose spread grows with their mean.
    NestedDPClusterer : For groups that differ in the shape of their outcomes' distribution.
    {see_also}

    References
    ----------
    {references}

    Examples
    --------
    >>> from skdirichlet.datasets import load_sleep_study
    >>> X, y = load_sleep_study(return_X_y=True)
    >>> model = DirichletLinearRegressor(
    ...     group_column="subject", random_effects="mixture", inference="variational"
    ... )
    >>> round(model.fit(X, y).coef_[0])  # milliseconds lost each day
    10
    """

    noise_prior: HalfStudentT | HalfNormal | InverseGamma | None = None
    noise_sd_column: Any = None
    noise_df: float | None = None
    noise_by_group: bool = False
    pooling_prior: Gamma | float | None = None

    def _family_name(self) -> str:
        check_choice(self.noise_by_group, "noise_by_group", [True, False])
        asked = {
            "noise_sd_column": (self.noise_sd_column is not None, "known noise"),
            "noise_df": (self.noise_df is not None, "student noise"),
            "noise_by_group": (self.noise_by_group, "group noise"),
        }
        chosen = {parameter: name for parameter, (is_set, name) in asked.items() if is_set}
        if len(chosen) > 1:
            raise ValueError(
                f"{' and '.join(chosen)} each describe the noise. Give one of them; "
                "compare_models tells noise_df from noise_by_group."
            )
        return next(iter(chosen.values()), "linear")

    def _family_settings(self, training: Training) -> dict[str, Any]:
        if (df := self.noise_df) is None:
            return {}
        if isinstance(df, bool) or not (isinstance(df, Real) and 0 < df < math.inf):
            raise ValueError(
                f"`noise_df` must be a finite number above 0, or None for normal noise; got {df!r}."
            )
        return {"noise_df": float(df)}

    def _group_columns(self) -> dict[str, np.ndarray]:
        if not (predictive := self._restore()).family.has_latent:
            return {}
        sds = np.sqrt(predictive.parameters[2:]).mean(axis=1)
        return {"noise_sd": sds * predictive.units.y_scale}

    def _read_outcome(self, y: Any, table: Table, fitting: bool) -> np.ndarray:
        return read_continuous(y, table.n_rows)
