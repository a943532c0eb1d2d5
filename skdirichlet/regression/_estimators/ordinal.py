"""The estimator for ordered classes."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
from sklearn import metrics
from sklearn.base import ClassifierMixin

from skdirichlet._core.base import check_choice
from skdirichlet._core.selectors import callers
from skdirichlet._table import (
    Table,
    encode_classes,
    fingerprint,
    read_ordinal,
    warn,
)
from skdirichlet._table.messages import listing
from skdirichlet._table.outcomes import SORTED_LABELS, screen_order
from skdirichlet.priors import Normal
from skdirichlet.regression._estimators.base import MixedModel
from skdirichlet.regression._estimators.docstrings import with_shared_sections
from skdirichlet.regression._estimators.inputs import find_outcome
from skdirichlet.regression._model.build import Training


@with_shared_sections
@dataclass(kw_only=True, repr=False, eq=False)
class DirichletOrdinalClassifier(ClassifierMixin, MixedModel):
    """A cumulative link mixed model, with a learned distribution of the random effects.

    ``P(y <= class k) = F(threshold[k] - eta)``, so a positive coefficient favours later classes.
    The thresholds take the place of the intercept, and ``fit_intercept`` is ignored.

    {model}

    Parameters
    ----------
    link : {"logit", "probit"}, default="logit"
        Whether F is the logistic distribution function, for proportional odds, or the normal one.
    threshold_prior : Normal, default=None
        The thresholds at x = 0 are sorted independent draws from it. ``None`` is a weak prior.
    sampler : {"auto"}, default="auto"
        The MCMC scheme. This family has no other.
    {parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        In the declared order of an ordered categorical, and otherwise sorted.
    thresholds_ : ndarray of shape (n_classes - 1,)
        The mean of ``posterior_["thresholds"]``, net of the population's mean effect.
    coef_ : ndarray of shape (n_coefficients,)
        The fixed effects' posterior means, in the order of ``coef_names_``.
    intercept_ : float
        Always 0.
    {attributes}

    See Also
    --------
    DirichletLogitClassifier : The same model for two classes.
    {see_also}

    References
    ----------
    {references}

    Examples
    --------
    >>> import pandas as pd
    >>> from skdirichlet.datasets import load_sleep_study
    >>> X, y = load_sleep_study(return_X_y=True)
    >>> pace = pd.cut(y, [0, 260, 320, 500], labels=["quick", "middling", "slow"])
    >>> model = DirichletOrdinalClassifier(
    ...     group_column="subject", random_effects="mixture", inference="variational"
    ... )
    >>> model.fit(X, pace).predict(X.iloc[[0, 9]]).tolist()  # one subject's first and last day
    ['quick', 'slow']
    """

    link: str = "logit"
    threshold_prior: Normal | None = None
    _has_thresholds: ClassVar[bool] = True

    def _family_name(self) -> str:
        check_choice(self.link, "link", ("logit", "probit"))
        return f"ordinal {self.link}"

    def _family_settings(self, training: Training) -> dict[str, Any]:
        return {"n_classes": len(self.classes_)}

    def _read_outcome(self, y: Any, table: Table, fitting: bool) -> np.ndarray:
        if not fitting:
            return encode_classes(y, self.classes_, table.n_rows)
        outcome, classes = read_ordinal(y, table.n_rows)
        self.classes_: np.ndarray = classes
        if classes.tolist() == np.unique(outcome).tolist():  # as a label encoder leaves them
            screen_order(outcome, table.values)
        return outcome

    def _scores(self) -> np.ndarray:
        """What each class counts as in a mean: itself if they are rising numbers, else its rank."""
        classes = self.classes_
        if classes.dtype.kind in "iuf" and (classes[1:] > classes[:-1]).all():
            return classes.astype(float)
        return np.arange(len(classes), dtype=float)

    def _remember_rows(self, outcome: np.ndarray, table: Table, weights: np.ndarray | None) -> None:
        """Mark the classes' own numbers too, as a model of counts would see them."""
        super()._remember_rows(outcome, table, weights)
        if ((numbers := self._scores()[outcome.astype(np.intp)]) != outcome).any():
            self._fingerprint["as_numbers"] = fingerprint(numbers, table, weights)

    def _name_parameters(self) -> None:
        self.thresholds_ = self.posterior_["thresholds"].mean(axis=(0, 1))

    def _entries(self) -> dict[str, list[str]]:
        return super()._entries() | {"thresholds": [f"{a}|{b}" for a, b in pairwise(self.classes_)]}

    def predict_proba(self, X: Any, groups: Any = None) -> np.ndarray:
        """The probability of each class, averaged over the posterior.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A seen group uses its own effect; an unseen or missing one, their distribution.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            In the order of ``classes_``.
        """
        chances = self._chances(X, groups)
        is_sorted = (self.classes_[1:] > self.classes_[:-1]).all()
        if not is_sorted and "sklearn.utils._response" in callers():
            warn(f"classes_ is in its declared order, {listing(self.classes_)}. {SORTED_LABELS}")
        return chances

    def predict_log_proba(self, X: Any, groups: Any = None) -> np.ndarray:
        """The log of `predict_proba`."""
        return np.log(self.predict_proba(X, groups).clip(np.finfo(float).tiny))

    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """The most probable class, from `predict_proba`."""
        likeliest = self._chances(X, groups).argmax(axis=1)
        return self.classes_[likeliest]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> float:
        """The accuracy of `predict`."""
        likeliest = self._chances(X, groups).argmax(axis=1)
        y = find_outcome(self, X, y)
        outcome = encode_classes(y, self.classes_, len(likeliest), scoring=True)
        return float(metrics.accuracy_score(outcome, likeliest, sample_weight=sample_weight))

    def _chances(self, X: Any, groups: Any) -> np.ndarray:
        predictive, table = self._read_for_means(X, groups)
        return predictive.chances(table)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # on scikit-learn's classes, which have no order
        return tags
