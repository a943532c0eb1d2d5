"""What a study reports: adjusted means, contrasts, tests, variance components and R²."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skdirichlet._core.base import check_choice
from skdirichlet._core.diagnostics import shortest_interval, tail_probabilities
from skdirichlet._table import Table, fingerprint, warn
from skdirichlet._table.containers import Moments
from skdirichlet._table.grids import check_estimable, lay_out
from skdirichlet._table.moments import measure
from skdirichlet._table.selection import COLLECTIONS
from skdirichlet.regression._estimators import averages, printing
from skdirichlet.regression._estimators.exported import Exported
from skdirichlet.regression._estimators.inputs import (
    effect_names,
    read_changeable,
    read_counts_of_rows,
)
from skdirichlet.regression._posterior import links, terms, variances
from skdirichlet.regression._posterior.averages import at_mean_effects
from skdirichlet.regression._posterior.predictive import Predictive
from skdirichlet.regression._posterior.totals import LINK, outcome_scale


class Answers(Exported):
    """The methods that turn a fit into a study's results."""

    def marginal_means(
        self,
        X: Any,
        by: Any = None,
        at: Any = None,
        weights: str = "observed",
        scale: str = "response",
        effects: str = "population",
        level: float = 0.9,
        groups: Any = None,
        sample_weight: Any = None,
    ) -> pd.DataFrame:
        """The mean outcome at each level of some columns, adjusted for the others.

        Every row is put at the level, through all the interactions and transforms that read the
        column, and the expected outcomes are averaged.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            Usually the training table. On a large one the draws are thinned, to no fewer than 200.
        by : column or list of columns, optional
            A number takes its values from ``at``, or from ``X`` if it has at most 20.
        at : dict, optional
            A value, or a list of them, for each of some columns; an exposure is one. A column that
            is not in ``by`` is averaged over its values. With ``by``, at most 2,000 combinations.
        weights : {"observed", "equal"}, default="observed"
            Average over the rows of ``X``, or over emmeans's grid, of at most 100,000 rows: other
            categories and two-valued numbers weighted equally, and other numbers at their means.
        scale : {"response", "link"}, default="response"
            The response is a mean, a chance for one trial, or a hazard over the baseline's. Ordered
            classes count as themselves if they are numbers, and else as their positions from 0.
        effects : {"population", "typical", "fitted"}, default="population"
            Average over new groups, as `predict` does for an unseen one; set the effects to their
            mean, as emmeans does; or keep each row's own.
        level : float, default=0.9
            The probability inside the central interval.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``, for ``effects="fitted"``.
        sample_weight : array-like of shape (n_rows,), optional
            How many times each row was seen, as in `fit`.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``lower`` and ``upper``, indexed by ``by``.

        Examples
        --------
        >>> from skdirichlet import DirichletLinearRegressor
        >>> from skdirichlet.datasets import load_sleep_study
        >>> X, y = load_sleep_study(return_X_y=True)
        >>> fast = {"inference": "variational", "random_effects": "normal", "random_state": 0}
        >>> model = DirichletLinearRegressor(group_column="subject", **fast).fit(X, y)
        >>> model.marginal_means(X, "days", at={"days": [0, 9]})["mean"].round(-1).to_dict()
        {0: 250.0, 9: 350.0}
        """
        tails = tail_probabilities(level)
        draws, levels = self._means(X, by, None, at, weights, scale, effects, groups, sample_weight)
        return self._noted(averages.describe(draws, tails, averages.index_of(levels)))

    def contrasts(
        self,
        X: Any,
        of: Any,
        by: Any = None,
        at: Any = None,
        pairs: str = "reference",
        kind: str = "difference",
        weights: str = "observed",
        scale: str = "response",
        effects: str = "population",
        level: float = 0.9,
        groups: Any = None,
        sample_weight: Any = None,
    ) -> pd.DataFrame:
        """Compare the `marginal_means` of a column's levels, within each level of ``by``.

        Parameters
        ----------
        X, by, at, weights, scale, effects, level, groups, sample_weight
            As in `marginal_means`.
        of : column or list of columns
            Its levels are in the column's own order, or in that of ``at``, which a number of more
            than two values needs.
        pairs : {"reference", "all", "consecutive"}, default="reference"
            Each level against the first, against every earlier one, or against the one before.
        kind : {"difference", "ratio", "odds_ratio"}, default="difference"
            A ratio needs means that are positive at every draw, and odds need chances. With
            ``effects="typical"`` an odds ratio is that within a group, as a coefficient's is.

        Returns
        -------
        DataFrame
            Indexed by ``by``, and then by names such as "b - a" and "b / a". It has ``mean``,
            ``sd``, ``lower``, ``upper`` and ``above``: the chance that a difference is above 0, or
            a ratio above 1.

        Examples
        --------
        >>> from skdirichlet import DirichletLinearRegressor
        >>> from skdirichlet.datasets import load_sleep_study
        >>> X, y = load_sleep_study(return_X_y=True)
        >>> fast = {"inference": "variational", "random_effects": "normal", "random_state": 0}
        >>> model = DirichletLinearRegressor(group_column="subject", **fast).fit(X, y)
        >>> model.contrasts(X, "days", at={"days": [0, 2]})["mean"].round().to_dict()
        {'2 - 0': 21.0}
        """
        tails, n_compared = tail_probabilities(level), len(of) if isinstance(of, COLLECTIONS) else 1
        check_choice(pairs, "pairs", ["reference", "all", "consecutive"])
        check_choice(kind, "kind", ["difference", "ratio", "odds_ratio"])
        if of is None or not n_compared:
            raise ValueError("`of` must name the column whose levels are to be compared.")
        check_is_fitted(self)
        if kind != "difference" and scale == "link":
            raise ValueError(f"kind={kind!r} compares means of the outcome. Use scale='response'.")
        if kind == "odds_ratio" and not links.gives_chance(self._restore(), self._scores()):
            raise ValueError(
                "kind='odds_ratio' needs means that are chances, which this model's are not. Use "
                "kind='ratio' or, for ordered classes' log odds, the difference with scale='link'."
            )
        means, levels = self._means(X, by, of, at, weights, scale, effects, groups, sample_weight)
        draws, index = averages.compare(means, levels, n_compared, pairs, kind)
        above = np.mean(draws > (kind != "difference"), axis=1)
        return self._noted(averages.describe(draws, tails, index).assign(above=above))

    def _means(
        self,
        X: Any,
        by: Any,
        of: Any,
        at: Any,
        weights: str,
        scale: str,
        effects: str,
        groups: Any,
        sample_weight: Any,
    ) -> tuple[np.ndarray, dict[str, list[Any]]]:
        """(mean, draw), and the levels whose combinations they are."""
        check_choice(weights, "weights", ["observed", "equal"])
        check_choice(scale, "scale", ["response", "link"])
        check_choice(effects, "effects", ["population", "typical", "fitted"])
        if weights == "equal" and effects == "fitted":
            raise ValueError(
                "effects='fitted' keeps each row's own group, but the grid of weights='equal' has "
                "none. Use weights='observed', or effects='typical'."
            )
        check_is_fitted(self)
        predictive, whole = self._restore(), read_changeable(self, X, groups, effects == "fitted")
        table = whole.table
        counts = read_counts_of_rows(self, X, sample_weight, table.n_rows)
        if table.trials is not None and weights == "observed":  # as if each trial were a row
            counts = counts * table.trials
        table = replace(table, trials=None)
        if effects == "typical" or (effects == "population" and scale == "link"):
            predictive, table = at_mean_effects(predictive, table)
        elif scale == "link":
            predictive, table = at_mean_effects(predictive, table, only_new=True)
        rows = replace(whole, table=table).take(np.flatnonzero(counts))
        grid = lay_out(rows, counts[counts > 0], by, at, weights == "equal", of)
        check_estimable(grid, whole)
        own = LINK if scale == "link" else outcome_scale(predictive.family, self._scores())
        return averages.mean_draws(predictive, grid, own, effects == "population"), grid.levels

    def joint_tests(self, X: Any, sample_weight: Any = None) -> pd.DataFrame:
        """Test each term as emmeans's ``joint_tests`` does, whatever the coding of the categories.

        A term is a column of ``X``, or an interaction of some. It is tested on the scale of the
        linear predictor, with other categories weighted equally and numbers at their means. So a
        curve in a number has one degree of freedom, for its slope at the mean. The chance of
        extra zeros is not tested.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            It gives those means.
        sample_weight : array-like of shape (n_rows,), optional
            How many times each row was seen, as in `fit`.

        Returns
        -------
        DataFrame
            A row a term, with ``df``, the Wald statistic ``chi2`` from the posterior's mean and
            covariance, and ``p``.

        Examples
        --------
        >>> from skdirichlet import DirichletLinearRegressor
        >>> from skdirichlet.datasets import load_sleep_study
        >>> X, y = load_sleep_study(return_X_y=True)
        >>> fast = {"inference": "variational", "random_effects": "normal", "random_state": 0}
        >>> model = DirichletLinearRegressor(group_column="subject", **fast).fit(X, y)
        >>> bool(model.joint_tests(X).loc["days", "p"] < 0.001)
        True
        """
        check_is_fitted(self)
        changes = read_changeable(self, X, None, own_groups=False)
        counts = read_counts_of_rows(self, X, sample_weight, changes.table.n_rows)
        rows, coef = changes.take(np.flatnonzero(counts)), np.concatenate(self.posterior_["coef"])
        return averages.wald_tests(coef, rows, counts[counts > 0])

    def average_effects(
        self,
        X: Any,
        level: float = 0.9,
        population: bool = False,
        groups: Any = None,
        sample_weight: Any = None,
    ) -> pd.DataFrame:
        """What each column does to the expected outcome, on average over the rows of X.

        A column is followed through a formula's interactions and transforms, and through random
        slopes. The scale is that of the outcome: a probability, a count, successes out of the row's
        trials or, for ordered classes, the expected position in ``classes_``.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            On a large table the draws are thinned, to no fewer than 200.
        level : float, default=0.9
            The probability inside the central interval.
        population : bool, default=False
            Treat every row as from new groups, as `predict` does an unseen one. By default the rows
            keep their groups' effects.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.
        sample_weight : array-like of shape (n_rows,), optional
            How much each row counts in the average.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``lower`` and ``upper``. A numeric column has a row for its average
            slope, even if it holds only 0 and 1. A category has one for each level against the
            reference, and a boolean one for true against false.

        Examples
        --------
        >>> from skdirichlet import DirichletLinearRegressor
        >>> from skdirichlet.datasets import load_sleep_study
        >>> table = load_sleep_study().frame
        >>> model = DirichletLinearRegressor(
        ...     formula="reaction ~ days + I(days**2) + (1 | subject)", random_state=0
        ... )
        >>> round(model.fit(table).average_effects(table).loc["days", "mean"])
        10
        """
        tails = tail_probabilities(level)
        check_choice(population, "population", [True, False])
        check_is_fitted(self)
        predictive, changes = self._restore(), read_changeable(self, X, groups, not population)
        counts = read_counts_of_rows(self, X, sample_weight, changes.table.n_rows)
        scale = outcome_scale(predictive.family)
        draws, names = averages.effect_draws(predictive, changes, counts, scale)
        return self._noted(averages.describe(draws, tails, names))

    def variance_components(self, level: float = 0.9) -> pd.DataFrame:
        """The standard deviations and correlations of the effects, and each one's share.

        They are on the scale of the linear predictor. Under Dirichlet, mixture and Student effects
        they are those of the effects' distribution itself, not of its base measure or scale.

        Parameters
        ----------
        level : float, default=0.9
            The probability inside the central interval.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``lower``, ``upper`` and ``share``, indexed by factor and term. A
            correlation's term is "cor(a, b)", and ("residual", "sd") is last: the noise, a link's
            latent error, or for counts the lognormal approximation at the mean count (Nakagawa,
            Johnson and Schielzeth 2017).

            ``share`` is the posterior mean of the row's part of their total variance: the
            intraclass correlation or, in a meta-analysis, I². Beside slopes an intercept has the
            variance at their means, and each slope what it adds about its own (Johnson 2014). A
            fit from an earlier release has none if it has several slopes on a factor.

        Examples
        --------
        >>> from skdirichlet import DirichletLinearRegressor
        >>> from skdirichlet.datasets import load_sleep_study
        >>> model = DirichletLinearRegressor(
        ...     group_column="subject", random_effects="normal", random_state=0
        ... )
        >>> parts = model.fit(*load_sleep_study(return_X_y=True)).variance_components()
        >>> parts["share"].round(1).to_dict()
        {('subject', 'intercept'): 0.6, ('residual', 'sd'): 0.4}
        """
        tails = tail_probabilities(level)
        check_is_fitted(self)
        predictive, covariances = terms.with_covariances(self._restore())
        moments = self._training_moments(predictive)
        parts = variances.components(predictive, covariances, self._layout["random"], moments)
        residual = self._residual_variance(predictive)
        total = residual + sum(part.variance for part in parts if part.variance is not None)
        rows = []
        for part in parts:
            names = [effect_names(self._layout, part.factor)[term] for term in part.terms]
            term = names[0] if len(names) == 1 else f"cor({', '.join(names)})"
            rows.append((self._factor_name(part.factor), term))
        index = pd.MultiIndex.from_tuples([*rows, ("residual", "sd")], names=["factor", "term"])
        draws = np.array([*(part.draws for part in parts), np.sqrt(residual)])
        added = [*(part.variance for part in parts), residual]
        shares = [np.nan if each is None else np.mean(each / total) for each in added]
        return averages.describe(draws, tails, index).assign(share=shares)

    def r2(self, X: Any, level: float = 0.9, sample_weight: Any = None) -> pd.DataFrame:
        """The variance explained (Nakagawa, Johnson and Schielzeth 2017), on the scale of the link.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            Usually the training table. An offset explains nothing.
        level : float, default=0.9
            The probability inside the central interval.
        sample_weight : array-like of shape (n_rows,), optional
            How many times each row was seen, as in `fit`.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``lower`` and ``upper``, of the share that the fixed part explains
            ("marginal"), and of that with the group effects too ("conditional").

        Examples
        --------
        >>> from skdirichlet import DirichletLinearRegressor
        >>> from skdirichlet.datasets import load_sleep_study
        >>> X, y = load_sleep_study(return_X_y=True)
        >>> fast = {"inference": "variational", "random_effects": "normal", "random_state": 0}
        >>> model = DirichletLinearRegressor(group_column="subject", **fast).fit(X, y)
        >>> model.r2(X)["mean"].round(1).to_dict()
        {'marginal': 0.3, 'conditional': 0.7}
        """
        tails = tail_probabilities(level)
        check_is_fitted(self)
        predictive, covariances = terms.with_covariances(self._restore())
        table = read_changeable(self, X, None, own_groups=False).table
        moments = measure(table, read_counts_of_rows(self, X, sample_weight, table.n_rows))
        parts = variances.components(predictive, covariances, self._layout["random"], moments)
        fixed = variances.fixed_variance(predictive, moments["fixed"][1])
        explained = fixed + sum(part.variance for part in parts if part.variance is not None)
        total = explained + self._residual_variance(predictive)
        draws = np.array([fixed, explained]) / total
        return averages.describe(draws, tails, ["marginal", "conditional"])

    def summary(
        self, level: float = 0.9, interval: str = "central", exponentiate: bool = False
    ) -> pd.DataFrame:
        """The posterior of each parameter, and how well the chains explored it.

        Parameters
        ----------
        level : float, default=0.9
            The probability inside the interval.
        interval : {"central", "hdi"}, default="central"
            Equal tails, or the shortest interval, which suits a skewed posterior.
        exponentiate : bool, default=False
            Describe the exponentials of the intercept and the coefficients: odds, rate or hazard
            ratios. The other rows stay as they are.

        Returns
        -------
        DataFrame
            A row per parameter, with ``mean``, ``sd``, ``lower``, ``upper`` and, after MCMC, the
            effective sample size ``ess`` and ``r_hat``.
        """
        check_choice(exponentiate, "exponentiate", [True, False])
        table = super().summary(level, interval)
        if not exponentiate:
            return table
        outcome = (self._layout["formula"] or {}).get("outcome") or {"code": None}
        is_logged = (outcome["code"] or "").removeprefix("np.").startswith(("log(", "log1p("))
        if not (is_logged or links.gives_ratios(self._restore())):
            warn(
                "Under this model's link an exponentiated coefficient is no odds, rate or hazard "
                "ratio, unless the outcome is itself a log. Use contrasts(kind='ratio')."
            )
        rows = {"intercept", *self._coefficient_rows().values()}
        for name, draws in self._named_draws():
            if name in rows:
                with np.errstate(over="ignore", invalid="ignore"):  # a far intercept's is infinite
                    ratios, bounds = np.exp(draws), np.exp(table.loc[name].iloc[2:4].to_numpy())
                    bounds = shortest_interval(ratios, level) if interval == "hdi" else bounds
                    table.loc[name, table.columns[:4]] = [ratios.mean(), ratios.std(), *bounds]
        return table

    def __str__(self) -> str:
        """A report of the fit. `repr` stays scikit-learn's."""
        return printing.as_text(self) if "_fitted" in vars(self) else repr(self)

    @property
    def _repr_html_(self) -> Any:
        diagram = super()._repr_html_  # which is missing where scikit-learn is set to show text
        return (lambda: printing.as_html(self)) if "_fitted" in vars(self) else diagram

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        if "_fitted" not in vars(self):
            return super()._repr_mimebundle_(**options)
        shown = {"text/html": self._repr_html_()} if hasattr(self, "_repr_html_") else {}
        return {"text/plain": str(self)} | shown

    def _remember_rows(self, outcome: np.ndarray, table: Table, weights: np.ndarray | None) -> None:
        """Keep what later questions need to know of the training rows, which are not kept."""
        self._fingerprint = fingerprint(outcome, table, weights)
        self._outcome_mean = float(np.average(outcome, axis=0, weights=weights).mean())

    def _scores(self) -> np.ndarray | None:
        """What each ordered class counts as in a mean."""
        return None

    def _noted(self, table: pd.DataFrame) -> pd.DataFrame:
        table.columns.name = self._outcome_note()
        return table

    def _training_moments(self, predictive: Predictive) -> Moments:
        return self._layout.get("moments") or variances.recover_moments(predictive)

    def _residual_variance(self, predictive: Predictive) -> np.ndarray:
        mean = getattr(self, "_outcome_mean", None)
        mean = variances.recover_mean_outcome(predictive, self._layout) if mean is None else mean
        moments, n_groups = self._training_moments(predictive), len(getattr(self, "groups_", ()))
        variance = variances.residual_variance(predictive, moments, mean, n_groups)
        if not np.isfinite(variance).all():
            warn(
                "The residual variance is not known, so no share of the variance is. Student's t "
                "noise has one only with noise_df above 2, and a fit from an earlier release may "
                "have kept too little: fit it again."
            )
        return np.where(np.isfinite(variance), variance, np.nan)
