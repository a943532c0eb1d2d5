"""A mixed model with trees in its linear predictor."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    MetaEstimatorMixin,
    RegressorMixin,
    clone,
    is_classifier,
    is_regressor,
)
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from skdirichlet._core.parallel import seed_sequence
from skdirichlet._table import Table, open_table, read_weights, warn
from skdirichlet.regression._estimators.base import MixedModel
from skdirichlet.regression._estimators.boosting import Boosted, add_up, boost
from skdirichlet.regression._estimators.folds import Folds, count_of_folds, silenced, split
from skdirichlet.regression._estimators.missing import fill_missing, has_missing, typical_values
from skdirichlet.regression._model.build import Training
from skdirichlet.regression._posterior.calibration import calibrate

_FEWEST_ROWS = 50  # with fewer, a fold cannot spare rows to stop early on, or fill two leaves
# Groups of fewer rows than this, on average, stay whole in the folds. A row's residual mirrors its
# few neighbours', so a learner that can tell the group from its features would learn the opposite.
_SMALL_GROUP = 20


def default_learner() -> Any:
    """Small steps, on a random half of the features so that the folds' learners differ more."""
    from sklearn.ensemble import HistGradientBoostingRegressor  # here, as it is slow to import

    return HistGradientBoostingRegressor(
        learning_rate=0.06,
        max_iter=1000,
        max_features=0.5,
        l2_regularization=10.0,
        early_stopping=True,
        n_iter_no_change=15,
    )


def _offered(name: str) -> Callable[[Callable[..., Any]], Any]:
    return available_if(lambda self: hasattr(self.estimator, name))


class _Boosted(MetaEstimatorMixin):
    _other: ClassVar[str]  # the class for the other kind of estimator

    __metadata_request__fit = {"groups": True}
    __metadata_request__score = {"groups": True}
    __metadata_request__predict = {"groups": True}

    def __init__(
        self, estimator: Any, learner: Any = None, cv: Any = 5, random_state: Any = None
    ) -> None:
        self.estimator = estimator
        self.learner = learner
        self.cv = cv
        self.random_state = random_state

    def _check_parameters(self) -> None:
        if not isinstance(self.estimator, MixedModel):
            raise ValueError(
                "`estimator` must be one of skdirichlet's regressions, such as "
                f"DirichletLinearRegressor(group_column=...); got {self.estimator!r}. Put the "
                "trees in `learner`, and any pipeline around this estimator."
            )
        if is_classifier(self.estimator) != is_classifier(self):
            raise ValueError(f"For a {type(self.estimator).__name__}, use {self._other}.")
        if (learner := self.learner) is not None and not (
            hasattr(learner, "__sklearn_tags__")
            and is_regressor(learner)
            and has_fit_parameter(learner, "sample_weight")
        ):
            raise ValueError(
                "`learner` must be a scikit-learn regressor whose fit takes sample_weight, even "
                f"for a classifier, since it learns the linear predictor; got {learner!r}."
            )
        count_of_folds(self.cv)

    def fit(self, X: Any, y: Any = None, groups: Any = None, sample_weight: Any = None) -> Self:
        """Fit the learners, and then ``estimator`` with their predictions as an offset.

        Parameters
        ----------
        X, y, groups, sample_weight
            As for ``estimator``. Features may be missing if the learner allows it.

        Returns
        -------
        self
        """
        self._check_parameters()
        rng = np.random.default_rng(seed_sequence(self.random_state))
        estimator = clone(self.estimator).set_params(compute_marginal_likelihood=False)
        if estimator.random_state is None:
            estimator.random_state = int(rng.integers(2**31))
        with estimator._all_or_nothing() as twin:
            run, gaps = twin._run(), dict[int, np.ndarray]()
            twin._check_parameters()
            filled = X
            if (allows_nan := get_tags(self).input_tags.allow_nan) and has_missing(X):
                with silenced():  # only to learn which columns are features
                    twin._read_training(
                        fill_missing(X, typical_values(X))[0], y, groups, sample_weight
                    )
                filled, gaps = fill_missing(X, typical_values(X, _feature_positions(twin)))
            training = twin._read_training(filled, y, groups, sample_weight)
            source = _rows_of_x(training, open_table(X).shape[0], sample_weight)
            features = _features(
                twin, training.table, {at: rows[source] for at, rows in gaps.items()}
            )
            found = Boosted([], np.empty(0), np.zeros(len(source)))
            if folds := self._folds(training, source, X, rng):
                learner = default_learner() if self.learner is None else self.learner
                found = boost(twin, training, learner, features, folds, rng)
            table = replace(training.table, offset=training.table.offset + found.offset)
            twin._fit_training(training._replace(table=table), run)
        self.estimator_, self.learners_, self._weights = estimator, found.learners, found.weights
        self._errors, self._shifts = found.calibration, found.shifts
        self._typical = typical_values(X, _feature_positions(estimator)) if allows_nan else {}
        return self

    def _folds(
        self, training: Training, source: np.ndarray, X: Any, rng: np.random.Generator
    ) -> Folds:
        """Of the training rows, which are `source` in X; none if trees cannot help."""
        table, units = training.table, np.unique(source, return_inverse=True)[1]
        n_rows, is_number = units.max() + 1, count_of_folds(self.cv)
        if not table.values.shape[1]:
            return []
        if n_rows < (fewest := max(_FEWEST_ROWS, self.cv if is_number else 0)):
            warn(
                f"With cv={self.cv!r} a learner needs {fewest:,} rows, and there are {n_rows:,}, "
                "so the model is linear. Use `estimator` by itself, or give more rows."
            )
            return []
        if is_number:
            n_groups = table.codes.max() + 1
            if (
                n_groups >= max(n_rows / _SMALL_GROUP, _FEWEST_ROWS, self.cv)
                and training.layout["groups"] is not None
            ):
                units = table.codes
            labels = (rng.permutation(units.max() + 1) % self.cv)[units]
            return [
                (np.flatnonzero(labels != k), np.flatnonzero(labels == k)) for k in range(self.cv)
            ]
        codes, outcome = np.zeros((2, open_table(X).shape[0]))
        codes[source], outcome[source] = table.codes, training.y
        pairs = (
            [np.flatnonzero(np.isin(source, side)) for side in pair]
            for pair in split(self.cv, outcome, codes)
        )
        return [(train, test) for train, test in pairs if len(test)]

    def _ask(self, method: str, X: Any, *args: Any, **options: Any) -> Any:
        """Call a method of `estimator_`, with the learners' predictions added to the offset."""
        check_is_fitted(self)
        view = copy.copy(self.estimator_)
        X, gaps = fill_missing(X, self._typical, view._layout, type(self).__name__)

        def added(table: Table) -> np.ndarray:
            total = add_up(self.learners_, self._weights, _features(view, table, gaps))
            return (
                total if self._shifts is None else total + np.append(self._shifts, 0)[table.codes]
            )

        view._added_to_offset = added
        return getattr(view, method)(X, *args, **options)

    @property
    def n_features_in_(self) -> int:
        return self.estimator_.n_features_in_

    @property
    def feature_names_in_(self) -> np.ndarray:
        return self.estimator_.feature_names_in_

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> float:
        """As ``estimator.score``, with the trees."""
        return self._ask("score", X, y, sample_weight=sample_weight, groups=groups)

    def predict_interval(
        self, X: Any, level: float = 0.9, kind: str = "mean", groups: Any = None
    ) -> np.ndarray:
        """As ``estimator.predict_interval``. The trees' own uncertainty is not in it.

        Under normal noise, one for an outcome is corrected to the out-of-fold errors' coverage.
        """
        interval = self._ask("predict_interval", X, level, kind, groups)
        if kind == "outcome" and self._errors:
            return calibrate(interval, level, self._errors)
        return interval

    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = 0, groups: Any = None
    ) -> np.ndarray:
        """As ``estimator.sample_y``, with the trees."""
        return self._ask("sample_y", X, n_samples, random_state, groups)

    def group_summary(self, level: float = 0.9, factor: Any = None) -> pd.DataFrame:
        """As ``estimator.group_summary``: each group's effect, net of the trees."""
        check_is_fitted(self)
        return self.estimator_.group_summary(level, factor)

    def profile_groups(self, X: Any, y: Any = None, **options: Any) -> pd.DataFrame:
        """As ``estimator.profile_groups``, with the trees in what is expected of each group."""
        return self._ask("profile_groups", X, y, **options)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        if isinstance(self.estimator, MixedModel) and is_classifier(self.estimator) == (
            tags.estimator_type == "classifier"
        ):
            tags = copy.deepcopy(get_tags(self.estimator))
        is_known = hasattr(self.learner, "__sklearn_tags__")
        tags.input_tags.allow_nan = not is_known or get_tags(self.learner).input_tags.allow_nan
        return tags


def _feature_positions(estimator: MixedModel) -> list[int]:
    return [each["position"] for each in estimator._layout["predictors"]]


def _rows_of_x(training: Training, n_rows: int, sample_weight: Any) -> np.ndarray:
    """The row of X that each training row is. Those of weight 0 are gone, and some are repeated."""
    weights = read_weights(1.0 if sample_weight is None else sample_weight, n_rows)
    if len(kept := np.flatnonzero(weights)) == training.table.n_rows:
        return kept
    return np.arange(n_rows).repeat(np.ceil(weights).astype(np.intp))


def _features(estimator: MixedModel, table: Table, gaps: dict[int, np.ndarray]) -> np.ndarray:
    """The fixed part's columns, with NaN wherever what they are made from was missing."""
    features = table.values.copy()
    for each in estimator._layout["predictors"]:
        if each["position"] in gaps:
            features[np.flatnonzero(gaps[each["position"]])[:, None], each["columns"]] = np.nan
    return features


class BoostedMixedRegressor(_Boosted, RegressorMixin, BaseEstimator):
    """A mixed regression with boosted trees, for fixed effects that are not linear.

    The linear predictor of ``estimator`` gains a term::

        eta = offset + intercept + x @ coef + trees(x) + the groups' effects

    The trees are cross-fitted to the mixed model's working residuals, and dropped unless they help.
    Their own uncertainty is in no interval, and there is no marginal likelihood. Where a feature is
    missing, the linear part takes its median or commonest value, and the learner sees NaN.

    Parameters
    ----------
    estimator : estimator
        One of skdirichlet's regressions. It says the family, the features, the factors and the
        effects, and makes the last fit: give it ``inference="variational"`` for speed.
    learner : regressor, default=None
        Any scikit-learn regressor that takes ``sample_weight``. It sees the coded features, and
        never the group labels. ``None`` is histogram gradient boosting with early stopping.
    cv : int or splitter, default=5
        The folds of the cross-fitting. A number of folds keeps small groups whole.
    random_state : int, Generator or RandomState, default=None
        For the folds, and for a learner or estimator that has none.

    Attributes
    ----------
    estimator_ : estimator
        Fitted with the trees as an offset. Its own predictions leave them out.
    learners_ : list of regressors
        One for each fold of each round that helped. It is empty if the model is linear.
    n_features_in_ : int
        The columns of ``X`` in ``fit``.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    See Also
    --------
    BoostedMixedClassifier : The same for the classifiers.
    GroupEffectEncoder : For groups as features of any other model.

    References
    ----------
    - Friedman (2001). Greedy function approximation: a gradient boosting machine. *Annals of
      Statistics*.

    Examples
    --------
    >>> from skdirichlet import DirichletLinearRegressor
    >>> from skdirichlet.datasets import load_sleep_study
    >>> X, y = load_sleep_study(return_X_y=True)
    >>> fast = {"random_effects": "mixture", "inference": "variational"}
    >>> mixed = DirichletLinearRegressor(group_column="subject", **fast)
    >>> BoostedMixedRegressor(mixed, random_state=0).fit(X, y).learners_  # a line is enough
    []
    """

    _other = "BoostedMixedClassifier"

    def predict(self, X: Any, groups: Any = None, return_std: bool = False) -> Any:
        """As ``estimator.predict``, with the trees."""
        return self._ask("predict", X, groups, **({"return_std": True} if return_std else {}))

    @_offered("predict_survival")
    def predict_survival(
        self, X: Any, times: Any, groups: Any = None, level: float | None = None
    ) -> np.ndarray:
        """As ``estimator.predict_survival``, with the trees."""
        return self._ask("predict_survival", X, times, groups, level)


class BoostedMixedClassifier(_Boosted, ClassifierMixin, BaseEstimator):
    """A mixed classifier with boosted trees, for fixed effects that are not linear.

    The linear predictor of ``estimator`` gains a term::

        eta = offset + intercept + x @ coef + trees(x) + the groups' effects

    The trees are cross-fitted to the mixed model's working residuals, and dropped unless they help.
    Their own uncertainty is in no interval, and there is no marginal likelihood. Where a feature is
    missing, the linear part takes its median or commonest value, and the learner sees NaN.

    Parameters
    ----------
    estimator : estimator
        One of skdirichlet's regressions. It says the family, the features, the factors and the
        effects, and makes the last fit: give it ``inference="variational"`` for speed.
    learner : regressor, default=None
        Any scikit-learn regressor that takes ``sample_weight``. It sees the coded features, and
        never the group labels. ``None`` is histogram gradient boosting with early stopping.
    cv : int or splitter, default=5
        The folds of the cross-fitting. A number of folds keeps small groups whole.
    random_state : int, Generator or RandomState, default=None
        For the folds, and for a learner or estimator that has none.

    Attributes
    ----------
    estimator_ : estimator
        Fitted with the trees as an offset. Its own predictions leave them out.
    learners_ : list of regressors
        One for each fold of each round that helped. It is empty if the model is linear.
    n_features_in_ : int
        The columns of ``X`` in ``fit``.
    feature_names_in_ : ndarray of str
        Their names, if they had any.
    classes_ : ndarray
        Those of ``estimator_``.

    See Also
    --------
    BoostedMixedRegressor : The same for the regressors.

    References
    ----------
    - Friedman (2001). Greedy function approximation: a gradient boosting machine. *Annals of
      Statistics*.

    Examples
    --------
    >>> from skdirichlet import DirichletLogitClassifier
    >>> from skdirichlet.datasets import load_contraception
    >>> X, y = load_contraception(return_X_y=True)
    >>> fast = {"random_effects": "mixture", "inference": "variational"}
    >>> mixed = DirichletLogitClassifier(group_column="district", **fast)
    >>> bool(BoostedMixedClassifier(mixed, random_state=0).fit(X, y).learners_)  # age is a curve
    True
    """

    _other = "BoostedMixedRegressor"
    __metadata_request__predict_proba = {"groups": True}
    __metadata_request__predict_log_proba = {"groups": True}
    __metadata_request__decision_function = {"groups": True}

    @property
    def classes_(self) -> np.ndarray:
        return self.estimator_.classes_

    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """The likeliest class."""
        return self._ask("predict", X, groups)

    def predict_proba(self, X: Any, groups: Any = None) -> np.ndarray:
        """As ``estimator.predict_proba``, with the trees."""
        return self._ask("predict_proba", X, groups)

    def predict_log_proba(self, X: Any, groups: Any = None) -> np.ndarray:
        """The log of `predict_proba`."""
        return self._ask("predict_log_proba", X, groups)

    @_offered("decision_function")
    def decision_function(self, X: Any, groups: Any = None) -> np.ndarray:
        """The log odds of the second class, from `predict_proba`."""
        return self._ask("decision_function", X, groups)
