"""Mixed models whose group effects follow a Dirichlet process."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special
from sklearn import metrics
from sklearn.base import ClassifierMixin, RegressorMixin

from skdirichlet._core.base import check_choice
from skdirichlet._table import encode_classes, read_binary, read_continuous, read_counts
from skdirichlet.priors import InverseGamma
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

    def _read_outcome(self, y: Any, n_rows: int, fitting: bool) -> np.ndarray:
        if not fitting:
            return encode_classes(y, self.classes_, n_rows)
        outcome, self.classes_ = read_binary(y, n_rows)
        return outcome

    def _shape_coefficients(self, coef: np.ndarray, intercept: float) -> tuple[Any, Any]:
        return coef[None], np.array([intercept])

    def predict_proba(self, X: Any, groups: Any = None) -> np.ndarray:
        """The probability of each class, averaged over the posterior.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A seen group uses its own effect; an unseen or missing one, the population's law.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            In the order of ``classes_``.
        """
        second = np.clip(self._mean(X, groups), 1e-300, 1 - 2.0**-53)
        return np.column_stack([1 - second, second])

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
        outcome = self._read_outcome(find_outcome(self, X, y), len(second), fitting=False)
        return float(metrics.accuracy_score(outcome > 0, second, sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


class _Regressor(RegressorMixin, MixedModel):
    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """The expected outcome, averaged over the posterior.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A seen group uses its own effect. An unseen or missing one gets the population's mean
            or, for counts, the average over the fitted groups' effects.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        return self._mean(X, groups)


@with_shared_sections
@dataclass(kw_only=True, repr=False, eq=False)
class DirichletLogitClassifier(_Classifier):
    """Logistic regression with group effects whose law is learned from the data.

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
    """Probit regression with group effects whose law is learned from the data.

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


@with_shared_sections
@dataclass(kw_only=True, repr=False, eq=False)
class DirichletPoissonRegressor(_Regressor):
    """Poisson regression with group effects whose law is learned from the data.

    Parameters
    ----------
    exposure_column : str or int, optional
        A positive column, such as time at risk, whose log is added to the linear predictor.
    sampler : {"auto", "slice", "metropolis"}, default="auto"
        The last two are Kyung, Gill and Casella's. "auto" is the fastest.
    {parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
    intercept_ : float
    {attributes}

    Examples
    --------
    >>> from skdirichlet.datasets import load_epilepsy
    >>> data = load_epilepsy()
    >>> model = DirichletPoissonRegressor(group_column=data.group_column, random_state=0)
    >>> model.fit(data.data, data.target).score(data.data, data.target) > 0.7
    True
    """

    exposure_column: Any = None

    def _family_name(self) -> str:
        return "poisson"

    def _read_outcome(self, y: Any, n_rows: int, fitting: bool) -> np.ndarray:
        return read_counts(y, n_rows)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> float:
        """D², the share of the Poisson deviance that `predict` explains."""
        mean = np.maximum(self.predict(X, groups), 1e-300)
        counts = read_continuous(find_outcome(self, X, y), len(mean))
        return float(metrics.d2_tweedie_score(counts, mean, sample_weight=sample_weight, power=1))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


@with_shared_sections
@dataclass(kw_only=True, repr=False, eq=False)
class DirichletLinearRegressor(_Regressor):
    """Linear regression with group effects whose law is learned from the data.

    Parameters
    ----------
    noise_prior : InverseGamma, optional
        On the variance of the errors. ``None`` gives a weak prior scaled to the data.
    sampler : {"auto", "gibbs"}, default="auto"
        "gibbs" is the conjugate sampler. "auto" is the fastest.
    {parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
    intercept_ : float
    {attributes}

    Examples
    --------
    >>> from skdirichlet.datasets import load_sleep_study
    >>> data = load_sleep_study()
    >>> model = DirichletLinearRegressor(group_column=data.group_column, random_state=0)
    >>> round(model.fit(data.data, data.target).coef_[0])  # milliseconds lost each day
    10
    """

    noise_prior: InverseGamma | None = None

    def _family_name(self) -> str:
        return "linear"

    def _read_outcome(self, y: Any, n_rows: int, fitting: bool) -> np.ndarray:
        return read_continuous(y, n_rows)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> float:
        """R² of `predict`."""
        mean = self.predict(X, groups)
        return float(
            metrics.r2_score(
                read_continuous(find_outcome(self, X, y), len(mean)),
                mean,
                sample_weight=sample_weight,
            )
        )
