"""The questions that people bring to a fit: who stands out, and does it fit."""

from __future__ import annotations

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skdirichlet._core.diagnostics import tail_probabilities
from skdirichlet._core.parallel import seed_sequence
from skdirichlet._table import (
    Table,
    factorize_labels,
    fingerprint,
    match_fingerprints,
    warn,
)
from skdirichlet._table.messages import listing
from skdirichlet.regression._estimators.inputs import effect_names, read_counts_of_rows, write_out
from skdirichlet.regression._estimators.new_groups import NewGroups
from skdirichlet.regression._posterior import terms
from skdirichlet.regression._posterior.averages import at_mean_effects
from skdirichlet.regression._posterior.predictive import Predictive
from skdirichlet.regression._posterior.profiles import Asked, profile
from skdirichlet.regression._posterior.residuals import quantile_residuals
from skdirichlet.regression._posterior.totals import LINK, outcome_scale, totals

_ARRAYS_A_ROW = 10  # beside the features: codes, labels, offsets, tails and the like


class Questions(NewGroups):
    """The methods that put a fit to use on a table."""

    def effect_draws(self, factor: Any = None, term: str | None = None) -> np.ndarray:
        """The kept draws of the groups' effects, about the population's mean.

        Parameters
        ----------
        factor : str or list of str, optional
            Which grouping factor. By default, the main one.
        term : str, optional
            "intercept", or a random slope as `group_summary` names it. By default, all of them.

        Returns
        -------
        ndarray of shape (n_kept, n_groups) or, with random slopes, (n_kept, n_groups, n_terms)
            On the scale of the linear predictor, chain after chain, with the groups and terms in
            the order of `group_summary`. At most 4,000 draws are kept, and fewer past 2,000 groups.

        Examples
        --------
        >>> from skdirichlet import DirichletLinearRegressor
        >>> from skdirichlet.datasets import load_sleep_study
        >>> X, y = load_sleep_study(return_X_y=True)
        >>> model = DirichletLinearRegressor(group_column="subject", random_state=0).fit(X, y)
        >>> model.effect_draws().shape
        (4000, 18)
        """
        draws = np.moveaxis(self._effects_of(factor, "effect_draws")[3], 2, 0)
        if term is not None:
            draws = draws[..., [self._find_term(term, self._factor_number(factor))]]
        return np.ascontiguousarray(draws if draws.shape[2] > 1 else draws[..., 0])

    def profile_groups(
        self,
        X: Any,
        y: Any = None,
        level: float = 0.9,
        margin: float = 0.0,
        fdr: float = 0.05,
        factor: Any = None,
        groups: Any = None,
        sample_weight: Any = None,
        term: str | None = None,
    ) -> pd.DataFrame:
        """Compare each group with the population's median, and flag those that stand out.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            Usually the training table. The effects are the fitted ones, whatever rows it holds.
        y : array-like of shape (n_rows,)
            The outcome. It may be left out if ``formula`` has a left side.
        level : float, default=0.9
            The probability inside each interval.
        margin : float, default=0.0
            The least distance from the median effect that matters, on the scale of the linear
            predictor: ``np.log(1.25)`` is a quarter more in the odds or the rate.
        fdr : float, default=0.05
            The most that the posterior expected share of wrong flags may be.
        factor : str or list of str, optional
            Which grouping factor. By default, the main one. The others keep their effects.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.
        sample_weight : array-like of shape (n_rows,), optional
            How many times each row was seen, as in `fit`.
        term : str, optional
            A random slope to rank and flag the groups by; ``margin`` is then in its units. By
            default, the whole effect at the slopes' training means, or with no random intercept
            the first slope.

        Returns
        -------
        DataFrame
            Its ``attrs`` name the factor and the term. It has a row for each group in ``X``;
            that of a group not seen in `fit` is missing.

            - ``size``: its rows. ``observed``: their total outcome.
            - ``expected``: the same rows' total at the population's median effect.
            - ``ratio``: the group's fitted total over that. The linear and ordinal models give
              means in place of totals, and their ``difference``. Ordered classes count as
              themselves if they are numbers, and else as their positions from 0.
            - ``rank``: the mean rank among these groups, from 1 for the lowest effect. Tied
              groups share their mean rank. It and the last have ``_lower`` and ``_upper``.
            - ``above``, ``below``: the chances that the effect is more than ``margin`` from the
              median on that side.
            - ``flag``: "high", "low" or "". No flag is more likely wrong than right.

        Examples
        --------
        >>> from skdirichlet import DirichletLinearRegressor
        >>> from skdirichlet.datasets import load_sleep_study
        >>> X, y = load_sleep_study(return_X_y=True)
        >>> model = DirichletLinearRegressor(
        ...     group_column="subject", random_effects="normal", random_state=0
        ... )
        >>> model.fit(X, y).profile_groups(X, y, margin=30).loc[[309, 333, 337], "flag"].tolist()
        ['low', '', 'high']
        """
        asked = _check_asked(level, margin, fdr)
        return self._profile(X, y, asked, factor, groups, sample_weight, term).drop(columns="noise")

    def _funnel(self, X: Any, y: Any, margin: float, fdr: float, **rest: Any) -> pd.DataFrame:
        """`profile_groups`, with the sd of `observed` at the median effect as `noise`."""
        return self._profile(X, y, _check_asked(0.9, margin, fdr), noisy=True, **rest)

    def _profile(
        self,
        X: Any,
        y: Any,
        asked: Asked,
        factor: Any,
        groups: Any,
        sample_weight: Any,
        term: str | None = None,
        noisy: bool = False,
    ) -> pd.DataFrame:
        if (other := self._find_factor(factor)) is None:
            self._fitted_effects("profile_groups")
            if self._layout["groups"] is None and "noise_sd_column" not in self._layout["roles"]:
                raise ValueError(
                    "profile_groups needs groups, but this model was fitted without any. Fit it "
                    "with a group_column, which may have a different label in every row."
                )
        predictive, table = self._read(X, groups, noisy)
        outcome, weights = (
            self._outcome(X, y, table),
            read_counts_of_rows(self, X, sample_weight, table.n_rows),
        )
        if other is None:
            table = self._with_studies(table, outcome)
        codes, labels, known = table.codes, table.labels, getattr(self, "groups_", None)
        if other is not None:
            codes, labels = table.other_codes[other], table.other_labels[other]
            known = self._layout["others"][other]["levels"]
        if labels is None or known is None:
            raise ValueError("profile_groups needs groups=, since this model was fitted with it.")
        number, scores = self._factor_number(factor), self._scores()
        term, direction = self._direction(predictive, number, term)
        outcome = outcome if scores is None else scores[outcome.astype(np.intp)]
        if not len(seen := np.flatnonzero((codes >= 0) & (weights > 0))):
            name = "ratio" if predictive.family.counts_events else "difference"
            ends = [f"{each}{end}" for each in (name, "rank") for end in ("", "_lower", "_upper")]
            names = ["size", "observed", "expected", *ends, "above", "below", "flag", "noise"]
            columns = {name: np.empty(0) for name in names}
        else:
            rows = table.take(seen), outcome[seen], weights[seen]
            scale = outcome_scale(predictive.family, scores)
            columns = profile(predictive, number, direction, *rows, scale, asked)
        if not (columns["size"] % 1).any():
            columns["size"] = columns["size"].astype(np.int64)
        found = pd.DataFrame(columns, index=pd.Index(known[np.unique(codes[seen])], name="group"))
        found = _with_unseen(found, labels[(codes < 0) & (weights > 0)])
        found.attrs = {"factor": self._factor_name(number), "term": term}
        notes, names = [self._outcome_note()], effect_names(self._layout, number)
        if self._layout["others"] or names != ["intercept"]:
            notes.insert(0, f"{found.attrs['factor']}, by {term}")
        found.columns.name = "; ".join(filter(None, notes)) or None
        return found

    def _factor_number(self, factor: Any) -> int:
        other = self._find_factor(factor)
        return 0 if other is None else other + 1

    def _find_term(self, term: str, factor: int) -> int:
        if term not in (names := effect_names(self._layout, factor)):
            raise ValueError(
                f"term={term!r} does not vary by group in this model. For "
                f"{self._factor_name(factor)}, choose from {listing(names, 20)}."
            )
        return names.index(term)

    def _direction(
        self, predictive: Predictive, factor: int, term: str | None
    ) -> tuple[str, np.ndarray]:
        """What groups are ranked by: its name, and its weight on each of the model's terms."""
        random, names = self._layout["random"][factor], effect_names(self._layout, factor)
        if term is None and random["has_intercept"] and random["names"]:
            means = self._training_moments(predictive)["slopes"][factor][0]
            return "effect at the means", terms.design(predictive, factor, means[None])[0]
        term = names[0] if term is None else term
        return term, terms.effect_map(predictive, factor)[self._find_term(term, factor)]

    def _forest(
        self, X: Any, y: Any, level: float, groups: Any
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A meta-analysis's studies, and its pooled effect and prediction interval."""
        if "noise_sd_column" not in self._layout["roles"]:
            raise ValueError(
                "A forest plot is of estimates with known standard errors. Fit "
                "DirichletLinearRegressor with a noise_sd_column, or use GroupEffectsDisplay."
            )
        predictive, table = self._read(X, groups, noisy=True)
        outcome, tails = self._outcome(X, y, table), tail_probabilities(level)
        table = self._with_studies(table, outcome) if predictive.has_effects else table
        assert table.noise_sd is not None
        lower, upper = outcome + ndtri(tails)[:, None] * table.noise_sd
        studies = {"estimate": outcome, "lower": lower, "upper": upper, "sd": table.noise_sd}
        studies["fitted"] = predictive.mean(table)
        index = pd.Index(table.labels, name="study") if self._layout["groups"] is not None else None
        middle = replace(
            table.take(np.zeros(1, np.intp)),
            values=table.values.mean(axis=0, keepdims=True),
            slopes=tuple(slopes.mean(axis=0, keepdims=True) for slopes in table.slopes),
            offset=table.offset.mean(keepdims=True),
            codes=np.full(1, -1),
            other_codes=np.full((len(table.other_codes), 1), -1),
        )
        typical, row = at_mean_effects(predictive, middle)
        draws = totals(typical, row, np.ones(1), np.zeros(1, np.intp), 1, LINK)[0]
        rows = {"pooled": [draws.mean(), *np.quantile(draws, tails)]}
        if terms.fitted_factors(predictive):
            rows["prediction"] = [draws.mean(), *predictive.interval(middle, tails, False)[0]]
        pooled = pd.DataFrame(rows.values(), list(rows), ["mean", "lower", "upper"])
        return pd.DataFrame(studies, index=index), pooled

    def _with_studies(self, table: Table, outcome: np.ndarray) -> Table:
        """With no groups each training row is one, as each study of a meta-analysis is."""
        if self._layout["groups"] is not None:
            return table
        if fingerprint(outcome, table)["sequence"] != self._fingerprint["sequence"]:
            raise ValueError(
                "This model was fitted without groups, so a row is known only by its place, and X "
                "must be the training table, in order and with no weights. For any other, fit "
                "with a group_column that names each study."
            )
        return replace(table, codes=np.arange(table.n_rows), labels=np.arange(table.n_rows))

    def residuals(
        self,
        X: Any,
        y: Any = None,
        random_state: Any = 0,
        groups: Any = None,
        sample_weight: Any = None,
    ) -> np.ndarray:
        """Randomised quantile residuals (Dunn and Smyth 1996): standard normal if the model holds.

        The training table is held to one posterior draw of the effects, because their average has
        been pulled toward those very rows. Any other table is held to the predictive distribution,
        which is right for new rows, and makes the residuals of a part of the training table small.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
        y : array-like of shape (n_rows,)
            The outcome. It may be left out if ``formula`` has a left side.
        random_state : int, Generator, RandomState or None, default=0
            Picks that draw, and places a discrete outcome within its step of the distribution
            function. A pattern that is real survives a change of it.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.
        sample_weight : array-like of shape (n_rows,), optional
            How many times each row was seen, as in `fit`. A row then has so many residuals.

        Returns
        -------
        ndarray of shape (n_rows,) or, with weights, (sum of the weights,)

        Examples
        --------
        >>> from skdirichlet import DirichletLinearRegressor
        >>> from skdirichlet.datasets import load_sleep_study
        >>> X, y = load_sleep_study(return_X_y=True)
        >>> model = DirichletLinearRegressor(group_column="subject", random_state=0).fit(X, y)
        >>> bool(model.residuals(X, y).max() > 3)  # some days were far slower than the model allows
        True
        """
        return self._residuals(X, y, random_state, groups, sample_weight)[0]

    def _residuals(
        self, X: Any, y: Any, random_state: Any, groups: Any, sample_weight: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With each one's expected outcome under the distribution it was held to, and its row."""
        predictive, table = self._read(X, groups, noisy=True)
        outcome = self._outcome(X, y, table)
        weights = read_counts_of_rows(self, X, sample_weight, table.n_rows)
        rows = write_out(weights, "residuals", 2 * 8 * (table.values.shape[1] + _ARRAYS_A_ROW))
        table, outcome = table.take(rows), outcome[rows]
        match = match_fingerprints(self._fingerprint, fingerprint(outcome, table))
        were_fitted = match == "same" and (self._layout["groups"] is None or table.codes.min() >= 0)
        rng = np.random.default_rng(seed_sequence(random_state))
        return *quantile_residuals(predictive, table, outcome, were_fitted, rng), rows


def _check_asked(level: float, margin: float, fdr: float) -> Asked:
    if not (isinstance(margin, Real) and 0 <= margin < math.inf):
        raise ValueError(
            "`margin` must be 0 or more, on the scale of the linear predictor, such as "
            f"np.log(1.25) for odds or rates a quarter higher; got {margin!r}."
        )
    if not (isinstance(fdr, Real) and 0 < fdr < 1):
        raise ValueError(f"`fdr` must lie strictly between 0 and 1, such as 0.05; got {fdr!r}.")
    return Asked(tail_probabilities(level), float(margin), float(fdr))


def _with_unseen(found: pd.DataFrame, labels: np.ndarray) -> pd.DataFrame:
    """Add a row of missing values for each of these labels."""
    if not len(labels):
        return found
    codes, levels = factorize_labels(labels)
    unseen = [*pd.Index(levels, tupleize_cols=False), *[None] * int(codes.min() < 0)]
    warn(
        f"X has {len(unseen):,} group(s) not seen in fit: {listing(unseen)}. They have no "
        "fitted effect, so their rows are left missing. To profile them, fit on a table that has "
        "them."
    )
    whole = found.reset_index(drop=True).reindex(range(len(found) + len(unseen)))
    kind = object if codes.min() < 0 else None
    whole.index = pd.Index([*found.index, *unseen], kind, name="group", tupleize_cols=False)
    return whole
