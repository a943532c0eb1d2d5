"""Categories as their estimated effects."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.preprocessing import OrdinalEncoder
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import check_is_fitted, validate_data

from skdirichlet._core.base import check_choice
from skdirichlet._core.parallel import seed_sequence
from skdirichlet._table import (
    check_alignment,
    factorize_labels,
    open_vector,
    read_continuous,
    read_counts,
    read_weights,
)
from skdirichlet.regression._estimators.binary import DirichletLogitClassifier
from skdirichlet.regression._estimators.counts import DirichletNegativeBinomialRegressor
from skdirichlet.regression._estimators.folds import Folds, count_of_folds, silenced, split
from skdirichlet.regression._estimators.linear import DirichletLinearRegressor

_MOST_CLASSES = 50  # whole numbers with more values than this are surely amounts
_MODELS: dict[str, Any] = {
    "continuous": DirichletLinearRegressor,
    "binary": DirichletLogitClassifier,
    "multiclass": DirichletLogitClassifier,  # each class against the rest
    "count": DirichletNegativeBinomialRegressor,
}


class GroupEffectEncoder(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Encode each column of categories by its levels' effects in one mixed model of the target.

    It takes the place of scikit-learn's ``TargetEncoder``, with a variational fit of::

        link(mean of y) = intercept + b1[level of column 1] + b2[level of column 2] + ...

    A level becomes the population's mean plus its own shrunken effect, net of the other columns',
    and an unseen level becomes that mean. Both are on the model's scale: the target's own, log
    odds, or the log of a count. A missing value is a level.

    Parameters
    ----------
    target_type : {"auto", "continuous", "binary", "multiclass", "count"}, default="auto"
        "auto" is scikit-learn's ``type_of_target``, which takes whole numbers for classes; more
        than 50 are refused. Under "multiclass" each column becomes one for each class.
    cv : int or splitter, default=5
        The folds in which `fit_transform` encodes each row without its own target.
    random_effects : {"mixture", "normal", "student", "dirichlet"}, default="mixture"
        For the column with the most levels. The others' effects are normal.
    random_state : int, Generator or RandomState, default=None
        Shuffles the rows into a number of folds.

    Attributes
    ----------
    categories_ : list of ndarray
        Each column's levels.
    encodings_ : list of ndarray
        For each output column, what those become.
    target_mean_ : float or ndarray of shape (n_classes,)
        What an unseen level becomes.
    target_type_ : str
        The kind of target, as given or as found.
    classes_ : ndarray or None
        Those of a binary or multiclass target.
    n_features_in_ : int
        The columns of ``X`` in ``fit``.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    See Also
    --------
    BoostedMixedRegressor : Fits trees and group effects together.

    References
    ----------
    - Micci-Barreca (2001). A preprocessing scheme for high-cardinality categorical attributes in
      classification and prediction problems. *SIGKDD Explorations*.

    Examples
    --------
    >>> from skdirichlet.datasets import load_sleep_study
    >>> X, y = load_sleep_study(return_X_y=True)
    >>> encoder = GroupEffectEncoder(random_state=0).fit(X[["subject"]], y)
    >>> encoder.transform(X[["subject"]].head(1).assign(subject=-1)).round().tolist()
    [[299.0]]
    """

    # As for GroupKFold, `groups` arrives with no `set_fit_request`.
    __metadata_request__fit = {"groups": True}

    def __init__(
        self,
        target_type: str = "auto",
        cv: Any = 5,
        random_effects: str = "mixture",
        random_state: Any = None,
    ) -> None:
        self.target_type = target_type
        self.cv = cv
        self.random_effects = random_effects
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Estimate the effects. To encode these same rows for a model, use `fit_transform`.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            Every column is taken as categories.
        y : array-like of shape (n_rows,)
        sample_weight : array-like of shape (n_rows,), optional
            How many times each row was seen.
        groups : array-like of shape (n_rows,), optional
            For the splitter, so not used here.

        Returns
        -------
        self
        """
        self._fit(X, y, sample_weight)
        return self

    def fit_transform(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> np.ndarray:
        """Fit, and encode each row by the other folds, so that it does not hold its own target.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.
        groups : array-like of shape (n_rows,), optional
            For a splitter such as ``GroupKFold``.

        Returns
        -------
        ndarray of shape (n_rows, n_columns), or (n_rows, n_columns * n_classes)
        """
        codes, targets, weights = self._fit(X, y, sample_weight)
        encoded = np.empty((len(codes), len(self.encodings_)))
        for train, test in self._folds(codes, y, targets, groups):
            # Each fold keeps the one mean: its own would be low just where its rows are high.
            effects = self._effects(codes[train], targets[:, train], weights[train])[1]
            encoded[test] = self._encode(codes[test], self._add_means(effects))
        return encoded

    def transform(self, X: Any) -> np.ndarray:
        """Encode rows by the effects from all the training rows.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)

        Returns
        -------
        ndarray of shape (n_rows, n_columns), or (n_rows, n_columns * n_classes)
        """
        check_is_fitted(self)
        with silenced():  # the names are checked next, under this estimator's name
            codes = self._ordinal.transform(X)
        validate_data(self, X, reset=False, skip_check_array=True)
        return self._encode(self._whole(codes), self.encodings_)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The columns' own names; under "multiclass", each with each class after an underscore."""
        names = super().get_feature_names_out(input_features)
        if self.classes_ is None or self.target_type_ == "binary":
            return names
        return np.array([f"{name}_{each}" for name in names for each in self.classes_], object)

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the (row, column) codes, the (target, row) outcomes and the weights."""
        check_choice(self.target_type, "target_type", ["auto", *_MODELS])
        check_choice(
            self.random_effects, "random_effects", ["mixture", "normal", "student", "dirichlet"]
        )
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        check_alignment(X=X, y=y, sample_weight=sample_weight)
        ordinal = OrdinalEncoder(handle_unknown="use_encoded_value", unknown_value=-1)
        codes = ordinal.set_output(transform="default").fit_transform(X)
        targets = self._read_targets(open_vector(y, "y", len(codes)))
        validate_data(self, X, skip_check_array=True)
        self._ordinal, self.categories_ = ordinal, ordinal.categories_
        weights = read_weights(1.0 if sample_weight is None else sample_weight, len(codes))
        means, effects = self._effects(codes := self._whole(codes), targets, weights)
        self.target_mean_ = means if self.target_type_ == "multiclass" else float(means[0])
        self.encodings_ = self._add_means(effects)
        return codes, targets, weights

    def _whole(self, codes: np.ndarray) -> np.ndarray:
        """A missing value that was seen is the last level of its column."""
        lasts = [len(levels) - 1 for levels in self.categories_]
        return np.where(np.isnan(codes), lasts, codes).astype(np.intp)

    def _read_targets(self, y: Any) -> np.ndarray:
        kind = (
            type_of_target(y, "y", raise_unknown=True)
            if self.target_type == "auto"
            else self.target_type
        )
        self.target_type_, self.classes_ = kind, None
        if kind in ("continuous", "count"):
            return (read_counts if kind == "count" else read_continuous)(y, len(y))[None]
        labels, self.classes_ = factorize_labels(y, "y")
        if self.target_type == "auto" and len(self.classes_) > _MOST_CLASSES:
            raise ValueError(
                f"y has {len(self.classes_):,} distinct values, which target_type='auto' takes for "
                "classes, each with a model of its own. Set target_type to 'continuous' or "
                "'count', or to 'multiclass' if that is meant."
            )
        if labels.min() < 0 or (kind == "binary" and len(self.classes_) > 2):
            raise ValueError(
                f"y must have no missing value and, for target_type='binary', two classes. It has "
                f"{len(self.classes_):,} classes and {np.sum(labels < 0):,} missing values."
            )
        return 1.0 * np.equal.outer(
            [1] if kind == "binary" else np.arange(len(self.classes_)), labels
        )

    def _effects(
        self, codes: np.ndarray, targets: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Each target's mean, and for each column its (target, level) effects about those."""
        means, effects = (
            np.zeros(len(targets)),
            [np.zeros((len(targets), len(each))) for each in self.categories_],
        )
        codes, targets, weights = codes[weights > 0], targets[:, weights > 0], weights[weights > 0]
        columns = _informative(codes)
        for at, y in enumerate(targets):
            if not len(y) or not np.ptp(y):  # nothing varies, so no level differs
                means[at] = y[0] if len(y) and self.target_type_ == "continuous" else 0.0
                continue
            model = _MODELS[self.target_type_](
                group_column=0,
                other_groups=list(range(1, len(columns))) or None,
                random_effects=self.random_effects if columns else None,
                inference="variational",
            )
            with silenced():
                model.fit(codes[:, columns or [0]], y, sample_weight=weights)
            means[at] = np.ravel(model.intercept_)[0]
            for column, (levels, values) in zip(columns, model._mean_effects(), strict=False):
                effects[column][at, levels.astype(np.intp)] = values[:, 0]
        return means, effects

    def _add_means(self, effects: list[np.ndarray]) -> list[np.ndarray]:
        means = np.reshape(self.target_mean_, (-1, 1))
        return [line for column in effects for line in column + means]

    def _encode(self, codes: np.ndarray, encodings: list[np.ndarray]) -> np.ndarray:
        means = np.ravel(self.target_mean_)
        return np.column_stack(
            [
                np.append(each, means[at % len(means)])[codes[:, at // len(means)]]
                for at, each in enumerate(encodings)
            ]
        )

    def _folds(self, codes: np.ndarray, y: Any, targets: np.ndarray, groups: Any) -> Folds:
        if (count := count_of_folds(self.cv)) is None:
            return split(self.cv, open_vector(y, "y", len(codes)), groups)
        if count > len(codes):
            raise ValueError(
                f"cv={count} needs as many rows, but n_samples={len(codes)}. Lower cv."
            )
        order = np.random.default_rng(seed_sequence(self.random_state)).permutation(len(codes))
        if self.classes_ is not None:  # deal each class out evenly, however rare it is
            order = order[
                np.argsort(np.arange(1, len(targets) + 1) @ targets[:, order], kind="stable")
            ]
        return [(np.delete(order, np.s_[k::count]), order[k::count]) for k in range(count)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.allow_nan = tags.target_tags.required = True
        return tags


def _informative(codes: np.ndarray) -> list[int]:
    """The columns that can have effects, with the most levels first.

    One with a single level cannot, nor can one with a level for each row, or that repeats another.
    """
    seen, columns = set(), []
    for column, own in enumerate(codes.T):
        labels, levels = pd.factorize(own)
        if 1 < len(levels) < len(own) and (key := labels.tobytes()) not in seen:
            seen.add(key)
            columns.append((-len(levels), column))
    return [column for _, column in sorted(columns)]
