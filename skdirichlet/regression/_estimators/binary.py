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
    """Mixed logistic regression (a GLMM), with a learned distribution of the random effects.

    ``P(y = 1) = 1 / (1 + exp(-eta))``, so a coefficient is a log odds ratio within a group.

    {model}

    Parameters
    ----------
    link : {"logit", "cloglog"}, default="logit"
        "cloglog" has ``P(y = 1) = 1 - exp(-exp(eta))``.
    sampler : {"auto", "slice", "ks"}, default="auto"
        The MCMC scheme. "auto" is the fastest; the others are Kyung, Gill and Casella's, for the
        logit link.
    {parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The two outcomes, sorted. The second is the event.
    coef_ : ndarray of shape (1, n_coefficients)
        The fixed effects' posterior means, in the order of ``coef_names_``.
    intercept_ : ndarray of shape (1,)
        The intercept's posterior mean.
    {attributes}

    See Also
    --------
    DirichletProbitRegressor : The same with a probit link.
    DirichletBinomialRegressor : For successes out of several trials.
    {see_also}

    References
    ----------
    {references}

    Examples
    --------
    >>> from skdirichlet.datasets import load_contraception
    >>> X, y = load_contraception(return_X_y=True)
    >>> model = DirichletLogitClassifier(
    ...     group_column="district", random_effects="mixture", inference="variational"
    ... )
    >>> model.fit(X, y).predict_proba(X.head(1)).round(1)
    array([[0.7, 0.3]])
    """

    link: str = "logit"
    _links = ("logit", "cloglog")


@with_shared_sections
@dataclass(kw_only=True, repr=False, eq=False)
class DirichletProbitRegressor(_Classifier):
    """Mixed probit regression (a GLMM), with a learned distribution of the random effects.

    ``P(y = 1) = Phi(eta)``, for the normal distribution function Phi. To scikit-learn it is a
    classifier, as ``LogisticRegression`` is.

    {model}

    Parameters
    ----------
    link : {"probit", "student", "dirichlet"}, default="probit"
        "student" puts Student's t in place of Phi. "dirichlet" is Basu and Chib's (2003) scale
        mixture of normals. It needs ``random_effects=None`` and MCMC; ``concentration`` and
        ``n_clusters`` then describe the rows' scales.
    sampler : {"auto", "gibbs"}, default="auto"
        The MCMC scheme. "auto" is the fastest; "gibbs" uses Albert and Chib's latent normals.
    {parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The two outcomes, sorted. The second is the event.
    coef_ : ndarray of shape (1, n_coefficients)
        The fixed effects' posterior means, in the order of ``coef_names_``.
    intercept_ : ndarray of shape (1,)
        The intercept's posterior mean.
    {attributes}

    See Also
    --------
    DirichletLogitClassifier : The same with a logit link.
    {see_also}

    References
    ----------
    - Albert and Chib (1993). Bayesian analysis of binary and polychotomous response data. *Journal
      of the American Statistical Association*.
    {references}

    Examples
    --------
    >>> from skdirichlet.datasets import load_contraception
    >>> X, y = load_contraception(return_X_y=True)
    >>> model = DirichletProbitRegressor(
    ...     group_column="district", random_effects="mixture", inference="variational"
    ... )
    >>> list(model.fit(X, y).group_summary().columns)
    ['mean', 'sd', 'lower', 'upper', 'size', 'cluster']
    """

    link: str = "probit"
    _links = ("probit", "student", "dirichlet")
