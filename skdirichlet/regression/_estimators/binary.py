"""The estimators for a yes-or-no outcome."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special
from sklearn import metrics
from sklearn.base import ClassifierMixin

from skdirichlet._core.base import check_choice
from skdirichlet._table import (
    Table,
    encode_classes,
    read_binary,
)
from skdirichlet.regression._estimators.base import MixedModel
from skdirichlet.regression._estimators.docstrings import with_shared_sections
from skdirichlet.regression._estimators.inputs import find_outcome


class _Classifier(ClassifierMixin, MixedModel):
    link: str
    classes_: np.ndarray
    _links: ClassVar[tuple[str, ...]]

    def _family_name(self) -> str:
        check_choice(self.link, "link", self._links)
        return self.link

    def _read_outcome(self, y: Any, table: Table, fitting: bool) -> np.ndarray:
        if not fitting:
            return encode_classes(y, self.classes_, table.n_rows)
        outcome, self.classes_ = read_binary(y, table.n_rows)
        return outcome

    def _shape_coefficients(self, coef: np.ndarray, intercept: float) -> tuple[Any, Any]:
        return coef[None], np.array([intercept])

    def predict_proba(self, X: Any, groups: Any = None) -> np.ndarray:
        """The probability of each class, averaged over the posterior.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A seen group uses its own effect; an unseen or missing one, the population's
            distribution.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            In the order of ``classes_``.
        """
        second = np.clip(self._mean(X, groups), 1e-300, 1 - 2.0**-53)
        return np.column_stack([1 - second, second])

    def predict_log_proba(self, X: Any, groups: Any = None) -> np.ndarray:
        """The log of `predict_proba`."""
        return np.log(self.predict_proba(X, groups))

    def decision_function(self, X: Any, groups: Any = None) -> np.ndarray:
        """The log odds of the second class, from `predict_proba`."""
        return special.logit(self.predict_proba(X, groups)[:, 1])

    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """The more probable class, from `predict_proba`."""
        second = self.predict_proba(X, groups)[:, 1] > 0.5
        return self.classes_[second.astype(np.intp)]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> float:
        """The accuracy of `predict`."""
        second = self.predict_proba(X, groups)[:, 1] > 0.5
        outcome = encode_classes(find_outcome(self, X, y), self.classes_, len(second))
        return float(metrics.accuracy_score(outcome > 0, second, sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


@with_shared_sections
@dataclass(kw_only=True, repr=False, eq=False)
class DirichletLogitClassifier(_Classifier):
    """Logistic regression with group effects whose distribution is learned from the data.

    Parameters
    ----------
    link : {"logit", "cloglog"}, default="logit"
    sampler : {"auto", "slice", "ks"}, default="auto"
        The last two are Kyung, Gill and Casella's, for the logit link. "auto" is the fastest.
    {parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
    coef_ : ndarray of shape (1, n_coefficients)
    intercept_ : ndarray of shape (1,)
    {attributes}

    Examples
    --------
    >>> from skdirichlet.datasets import load_contraception
    >>> X, y = load_contraception(return_X_y=True)
    >>> model = DirichletLogitClassifier(group_column="district", random_state=0).fit(X, y)
    >>> model.predict_proba(X.head(3)).shape
    (3, 2)
    """

    link: str = "logit"
    _links = ("logit", "cloglog")


@with_shared_sections
@dataclass(kw_only=True, repr=False, eq=False)
class DirichletProbitRegressor(_Classifier):
    """Probit regression with group effects whose distribution is learned from the data.

    To scikit-learn it is a classifier, as ``LogisticRegression`` is.

    Parameters
    ----------
    link : {"probit", "student", "dirichlet"}, default="probit"
        "dirichlet" is Basu and Chib's (2003) scale mixture of normals. It needs
        ``random_effects=None``; ``concentration`` and ``n_clusters`` then describe row scales.
    sampler : {"auto", "gibbs"}, default="auto"
        "gibbs" uses Albert and Chib's (1993) latent normals. "auto" is the fastest.
    {parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
    coef_ : ndarray of shape (1, n_coefficients)
    intercept_ : ndarray of shape (1,)
    {attributes}

    Examples
    --------
    >>> from skdirichlet.datasets import load_contraception
    >>> X, y = load_contraception(return_X_y=True)
    >>> model = DirichletProbitRegressor(group_column="district", random_state=0).fit(X, y)
    >>> list(model.group_summary().columns)
    ['mean', 'sd', 'lower', 'upper', 'size', 'cluster']
    """

    link: str = "probit"
    _links = ("probit", "student", "dirichlet")
