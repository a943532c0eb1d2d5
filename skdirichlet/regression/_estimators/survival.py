"""The estimator for times to an event."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from skdirichlet._core.base import check_choice
from skdirichlet._core.diagnostics import tail_probabilities
from skdirichlet._table import Table, check_memory, read_continuous, read_weights, warn
from skdirichlet._table.messages import which_rows
from skdirichlet.priors import Gamma, Normal
from skdirichlet.regression._estimators.base import MixedModel
from skdirichlet.regression._estimators.docstrings import with_shared_sections
from skdirichlet.regression._estimators.inputs import read_rows
from skdirichlet.regression._model.build import Training
from skdirichlet.regression._posterior.curves import concordance, survival_curves
from skdirichlet.regression._posterior.predictive import Predictive


@with_shared_sections
@dataclass(kw_only=True, repr=False, eq=False)
class DirichletSurvivalRegressor(RegressorMixin, MixedModel):
    """Proportional hazards with shared frailties, whose distribution is learned from the data.

    ``hazard(t) = h0(t) * exp(eta)``, so a coefficient is a log hazard ratio, and a group's effect
    its log frailty. ``y`` is (time, event): two columns, scikit-survival's structured array, or
    ``Surv(time, event)`` in a formula. An event is 1 or true, and a censored time 0 or false.

    {model}

    Parameters
    ----------
    baseline : {"piecewise", "weibull"}, default="piecewise"
        ``h0`` is 1 up to the first break and steps at each, or it is ``k * t**(k - 1)``.
    breaks : list of float, default=None
        Where a piecewise baseline steps. ``None`` takes up to 11 quantiles of the event times.
    baseline_prior : Normal, default=None
        On each step of ``log(h0)``. ``None`` is ``Normal(0, 1)``.
    shape_prior : Gamma or float, default=None
        A prior on the Weibull shape k, or its fixed value. ``None`` is ``Gamma(2, 1.5)``.
    entry_column : str or int, default=None
        When each row came under observation, if after time 0. A patient whose features change
        over time has a row for each stretch.
    sampler : {"auto"}, default="auto"
        The MCMC scheme. This family has no other.
    {parameters}

    Attributes
    ----------
    {coefficients}
    breaks_ : ndarray of shape (n_breaks,)
        Of a piecewise baseline. Its steps are ``posterior_["baseline_steps"]``.
    shape_ : float
        Of a Weibull baseline: the mean of ``posterior_["shape"]``.
    {attributes}

    See Also
    --------
    DirichletPoissonRegressor : For events counted over a time at risk.
    {see_also}

    References
    ----------
    {references}

    Examples
    --------
    >>> from skdirichlet.datasets import load_sleep_study
    >>> days = load_sleep_study().frame
    >>> model = DirichletSurvivalRegressor(
    ...     formula="Surv(pmin(reaction, 350), reaction < 350) ~ days + (1 | subject)",
    ...     random_effects="mixture",
    ...     inference="variational",
    ... )
    >>> round(model.fit(days).score(days), 1)
    0.8
    >>> model.predict_survival(days, [250, 300]).shape
    (180, 2)
    """

    baseline: str = "piecewise"
    breaks: Any = None
    baseline_prior: Normal | None = None
    shape_prior: Gamma | float | None = None
    entry_column: Any = None

    def _family_name(self) -> str:
        check_choice(self.baseline, "baseline", ["piecewise", "weibull"])
        return f"{self.baseline} survival"

    def _family_settings(self, training: Training) -> dict[str, Any]:
        return {"has_intercept": training.has_intercept}

    def _read(self, X: Any, groups: Any, noisy: bool = False) -> tuple[Predictive, Table]:
        return super()._read(X, groups, noisy=True)  # what is expected of a row runs from its entry

    def _read_outcome(self, y: Any, table: Table, fitting: bool) -> np.ndarray:
        times = read_continuous(y, table.n_rows)
        if table.entry is not None and (late := table.entry >= np.abs(times)).any():
            raise ValueError(
                f"The entry_column is not before the outcome's time in {which_rows(late)}. Measure "
                "both from one origin, and drop rows that were never at risk."
            )
        if fitting and times.max() < 0:
            raise ValueError(
                "y has no events: every row is censored, so it says nothing of what raises the "
                "hazard. Check that the event is 1 or true where it happened."
            )
        return times

    def _name_parameters(self) -> None:
        super()._name_parameters()
        if "breaks" in self.priors_:
            self.breaks_ = self.priors_["breaks"]

    def _entries(self) -> dict[str, list[str]]:
        names = [np.format_float_positional(at, trim="-") for at in self.priors_.get("breaks", [])]
        short = [f"{float(name):.4g}" for name in names]
        names = short if len(set(short)) == len(short) else names
        return super()._entries() | ({"baseline_steps": names} if names else {})

    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """A risk score, higher for earlier events: the posterior mean of the log hazard over h0.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A seen group uses its own effect, and an unseen or missing one the groups' mean frailty.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        predictive, table = self._read_for_means(X, groups)
        return predictive.mean_eta(table)

    def predict_survival(
        self, X: Any, times: Any, groups: Any = None, level: float | None = None
    ) -> np.ndarray:
        """The chance of no event from time 0 up to each of `times`.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            An unseen group's curve is averaged over its unknown frailty.
        times : array-like of shape (n_times,)
            Past the last break, the hazard stays as it was.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.
        level : float, optional
            Give central credible intervals of this probability, in place of posterior means.

        Returns
        -------
        ndarray of shape (n_rows, n_times) or, with ``level``, (n_rows, n_times, 2)
        """
        check_is_fitted(self)
        tails, table = (
            None if level is None else tail_probabilities(level),
            self._table_of(X, groups),
        )
        try:
            grid = np.array(times, float, ndmin=1)
        except (TypeError, ValueError):
            grid = np.array([np.nan])
        if grid.ndim != 1 or not (np.isfinite(grid) & (grid >= 0)).all():
            raise ValueError(f"`times` must be a list of finite times from 0 up; got {times!r}.")
        what = f"Curves of {table.n_rows:,} rows at {len(grid):,} times"
        check_memory(16 * table.n_rows * len(grid), what, "Pass fewer of either.")
        return survival_curves(self._restore(), table, grid, tails)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> float:
        """Harrell's concordance of `predict`: 0.5 for a guess, and 1 for the events' true order."""
        risk, table = self.predict(X, groups), read_rows(self, X, groups, for_outcome=True)
        weights = read_weights(1.0 if sample_weight is None else sample_weight, table.n_rows)
        entry = np.zeros(table.n_rows) if table.entry is None else table.entry
        if np.isnan(value := concordance(self._outcome(X, y, table), entry, risk, weights)):
            warn("No event in these rows has another row at risk, so there is no concordance.")
        return value

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = tags.regressor_tags.poor_score = True
        return tags
