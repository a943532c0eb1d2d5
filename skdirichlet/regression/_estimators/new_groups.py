"""Scoring whole groups as new ones, and teaching a fit new groups."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from skdirichlet._core.pareto import MAX_PARETO_K
from skdirichlet._table import Table, factorize_labels, fingerprint, match_fingerprints, warn
from skdirichlet._table.fingerprints import mark_groups
from skdirichlet._table.labels import comparable
from skdirichlet._table.messages import listing
from skdirichlet.regression._estimators.answers import Answers
from skdirichlet.regression._estimators.inputs import read_counts_of_rows
from skdirichlet.regression._posterior import new_groups
from skdirichlet.regression._posterior.factors import number_strangers
from skdirichlet.regression._posterior.predictive import Predictive


class NewGroups(Answers):
    """`score_groups` and `update_groups`."""

    groups_: np.ndarray

    def score_groups(
        self, X: Any, y: Any = None, groups: Any = None, sample_weight: Any = None
    ) -> pd.DataFrame:
        """How well each group's rows, together, are predicted for a new group.

        A group of the fit is left out without a refit, by Pareto-smoothed importance sampling. So
        on the training table the scores' sum compares models as leave-one-group-out would. The
        group's effect is integrated out, with those of any levels of other factors that it alone
        has.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            New groups, or fitted ones with all their rows. On a large table the draws are thinned,
            to no fewer than 400.
        y : array-like of shape (n_rows,)
            The outcome. It may be left out if ``formula`` has a left side.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.
        sample_weight : array-like of shape (n_rows,), optional
            How many times each row was seen, as in `fit`.

        Returns
        -------
        DataFrame
            A row a group, with its ``size``, its log predictive density ``score``, and
            ``pareto_k``. Above 0.7 the score is not to be trusted: refit without that group. It is
            missing for a group that was not left out.

        Examples
        --------
        >>> from skdirichlet import DirichletLinearRegressor
        >>> from skdirichlet.datasets import load_sleep_study
        >>> X, y = load_sleep_study(return_X_y=True)
        >>> seen = X["subject"] > 309
        >>> fast = {"inference": "variational", "random_effects": "normal", "random_state": 0}
        >>> model = DirichletLinearRegressor(group_column="subject", **fast)
        >>> model.fit(X[seen], y[seen]).score_groups(X[~seen], y[~seen]).index.tolist()
        [308, 309]
        """
        predictive, rows, names = self._read_groups(X, y, groups, sample_weight)
        codes, numbers = np.unique(rows.table.codes, return_inverse=True)
        sizes = np.bincount(numbers, rows.weights)
        is_fitted, left_out = self._match_to_fit(rows, codes, numbers, sizes)
        score, shape = new_groups.score(predictive, rows, left_out, self._other_sizes)
        index = pd.Index([names[0][code] for code in codes], name="group", tupleize_cols=False)
        if (is_fitted & ~left_out).any():
            warn(
                f"The rows of {listing(index[is_fitted & ~left_out])} are not those that fit had, "
                "so those groups cannot be left out. They are scored as new groups, by a fit that "
                "has seen them. Pass all of a group's training rows, or split by group."
            )
        if (
            left_out.any()
            and hasattr(self, "lower_bound_")
            and predictive.effects_name == "dirichlet"
        ):
            warn(
                "A variational fit of Dirichlet effects is too sure of their clusters for a group "
                "to be left out of them, and pareto_k does not show that. A score can be off by 1. "
                'Fit with inference="mcmc", or with random_effects="mixture".'
            )
        if (doubtful := shape > MAX_PARETO_K).any():
            warn(
                f"pareto_k is above {MAX_PARETO_K} for {doubtful.sum():,} group(s): "
                f"{listing(index[doubtful])}. Their scores are unreliable. Refit without each, and "
                "score it as a new group."
            )
        sizes = sizes if (sizes % 1).any() else sizes.astype(np.int64)
        found = pd.DataFrame({"score": score, "pareto_k": shape, "size": sizes}, index=index)
        found.attrs = {"factor": self._factor_name(0)}
        return found

    def update_groups(
        self, X: Any, y: Any = None, groups: Any = None, sample_weight: Any = None
    ) -> Self:
        """A copy of the fit that also knows these new groups, with everything else held.

        At each posterior draw, a new group's effect is drawn given its rows, and so is that of any
        new level of another factor. The coefficients, the effects' distribution and the fitted
        groups do not move: once the new groups are many beside the old, fit again.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            Rows of groups that the fit does not know. They come last in ``groups_``.
        y : array-like of shape (n_rows,)
            The outcome. It may be left out if ``formula`` has a left side.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.
        sample_weight : array-like of shape (n_rows,), optional
            How many times each row was seen, as in `fit`.

        Returns
        -------
        estimator

        Examples
        --------
        >>> from skdirichlet import DirichletLinearRegressor
        >>> from skdirichlet.datasets import load_sleep_study
        >>> X, y = load_sleep_study(return_X_y=True)
        >>> new = X["subject"] == 337
        >>> fast = {"inference": "variational", "random_effects": "normal", "random_state": 0}
        >>> model = DirichletLinearRegressor(group_column="subject", **fast)
        >>> later = model.fit(X[~new], y[~new]).update_groups(X[new], y[new])
        >>> bool(later.group_summary().loc[337, "lower"] > 0)
        True
        """
        self._fitted_effects("update_groups")
        if self._layout["groups"] is None:
            raise ValueError("update_groups needs groups. Fit the model with a group_column.")
        predictive, rows, names = self._read_groups(X, y, groups, sample_weight)
        every = [rows.table.codes, *rows.table.other_codes]
        if (known := np.unique(every[0][every[0] < len(self.groups_)])).size:
            raise ValueError(
                f"X has group(s) that the fit knows already: {listing(self.groups_[known])}. "
                "update_groups learns new ones only. Leave those rows out, or fit again on all."
            )
        if any(None in own for own in names):
            raise ValueError("X has a missing group label. Drop those rows, or give them a label.")
        predictive, components = new_groups.learn(predictive, rows)

        later: Any = copy.copy(self)
        vars(later).pop("_moments", None)  # a variational fit's shortcut knows only its own groups
        later._predictive, later._layout = predictive.stored(), copy.deepcopy(self._layout)
        later.groups_ = later._layout["groups"] = _as_levels(names[0])
        for factor, own in zip(later._layout["others"], names[1:], strict=True):
            factor["levels"] = _as_levels(own)
        later._group_sizes, *later._other_sizes = (
            _add_sizes(sizes, codes, rows.weights)
            for sizes, codes in zip([self._group_sizes, *self._other_sizes], every, strict=True)
        )
        later.group_effects_ = predictive.averaged().group_effects()[..., 0]
        if hasattr(self, "_partitions"):
            later._partitions, later.group_labels_ = self._with_clusters(predictive, components)
        later._fitted = sorted(set(self._fitted) | set(vars(later)) - set(vars(self)))
        return later

    def _remember_rows(self, outcome: np.ndarray, table: Table, weights: np.ndarray | None) -> None:
        super()._remember_rows(outcome, table, weights)
        if self._layout["groups"] is not None:
            counts = np.ones(table.n_rows) if weights is None else weights
            self._group_marks = mark_groups(outcome, table, counts, table.codes)

    def _read_groups(
        self, X: Any, y: Any, groups: Any, sample_weight: Any
    ) -> tuple[Predictive, new_groups.Rows, list[list[Any]]]:
        """The rows, with new levels numbered, and each factor's labels by code."""
        predictive, table = self._read(X, groups, noisy=True)
        outcome = self._outcome(X, y, table)
        weights = read_counts_of_rows(self, X, sample_weight, table.n_rows)
        known = self._layout["groups"]
        if known is None:  # each row is a group, known only by its place in the training table
            mark = fingerprint(outcome, table)
            is_fitted = mark["sequence"] == self._fingerprint["sequence"]
            is_shuffled = not is_fitted and match_fingerprints(mark, self._fingerprint) == "same"
            if is_shuffled or (weights != 1).any():
                raise ValueError(
                    "This model was fitted without groups, so each row is one, known only by its "
                    "place. Pass the training rows in order, or new ones, and with no weights."
                )
            known, places = np.arange(self._fingerprint["n_rows"]), np.arange(table.n_rows)
            table = replace(table, codes=places if is_fitted else table.codes, labels=places)
        elif table.labels is None:
            raise ValueError("The groups are needed too: pass groups=, as in fit.")
        rows = new_groups.Rows(table, outcome, weights).take(np.flatnonzero(weights))
        table, numbered, names = rows.table, [], []
        levels = [known, *(factor["levels"] for factor in self._layout["others"])]
        for fitted, codes, labels in zip(
            levels,
            [table.codes, *table.other_codes],
            [table.labels, *table.other_labels],
            strict=True,
        ):
            assert labels is not None
            numbered.append(number_strangers(codes, labels, len(fitted)))
            own = comparable(fitted) + comparable(factorize_labels(labels[codes < 0])[1])
            names.append(own + [None] * (numbered[-1].max() + 1 - len(own)))
        others = np.array(numbered[1:], dtype=np.intp).reshape(-1, table.n_rows)
        table = replace(table, codes=numbered[0], other_codes=others)
        return predictive, rows._replace(table=table), names

    def _match_to_fit(
        self, rows: new_groups.Rows, codes: np.ndarray, numbers: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which of these groups the posterior rests on, and which have just the rows it did."""
        if self._layout["groups"] is None:
            return (is_fitted := codes < self._fingerprint["n_rows"]), is_fitted
        if hasattr(self, "_group_marks"):
            fitted, given = (
                self._group_marks,
                mark_groups(rows.y, rows.table, rows.weights, numbers),
            )
        else:  # an older fit kept only their sizes, and with no effects not even those
            fitted = getattr(self, "_group_sizes", np.full(len(self.groups_), np.nan))[:, None]
            given = sizes[:, None]
        own, rounding = fitted[codes.clip(max=len(fitted) - 1)], 1e-9 * np.abs(fitted).max(axis=0)
        is_fitted = codes < len(fitted)
        return is_fitted, is_fitted & ~(np.abs(given - own) > rounding).any(axis=1)

    def _with_clusters(
        self, predictive: Predictive, components: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The partitions and their summary, with each new group in the cluster it most shares."""
        old, summary, labels = self._partitions, self.group_labels_, predictive.population.labels
        assert labels is not None
        apart = int(old.max()) + 1 + np.arange(components.shape[1])
        new = np.where(components > labels.max(), apart, components)
        sizes, joined = np.bincount(summary), list[int]()
        for column in new.T:
            shared = np.bincount(summary, np.mean(old == column[:, None], axis=0)) / sizes
            is_alone = shared.max() < np.mean(column > old.max())
            joined.append(max([len(sizes) - 1, *joined]) + 1 if is_alone else int(shared.argmax()))
        return np.hstack([old, new]), np.append(summary, joined)


def _as_levels(labels: list[Any]) -> np.ndarray:
    """In the plain form of `factorize_labels`, but in this order."""
    codes, levels = factorize_labels(pd.Series(labels, dtype=object))
    return levels[codes]


def _add_sizes(sizes: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Those of the fitted levels stay, as their effects do."""
    sizes = np.append(sizes, np.bincount(codes, weights)[len(sizes) :])
    return sizes if (sizes % 1).any() else sizes.astype(np.int64)
