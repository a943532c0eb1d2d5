"""Comparing fitted models by their marginal likelihoods."""

from copy import copy
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn import get_config
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skdirichlet._core.base import check_choice
from skdirichlet._core.pipelines import layers, name_models
from skdirichlet._table import match_fingerprints, warn

__all__ = ["bayes_factor", "compare_effects", "compare_models"]

_DISTRIBUTIONS = (None, "normal", "student", "mixture", "dirichlet")

# Jeffreys's scale on natural logs, cut as in Basu and Chib (2003).
_CUTS = (1.15, 3.45, 4.6)
_WORDS = ("not worth a mention", "substantial", "strong", "very strong")

_MISMATCHES = {
    "size": (
        "were fitted to different numbers of rows. Fit both to the same rows: if one uses a "
        "column with missing values, drop those rows for both."
    ),
    "outcome": (
        "were fitted to different outcome values: other rows, or a transformed or rescaled "
        "outcome. Fit both to the same outcome, in the same units, on the same rows."
    ),
    "rows": (
        "seem to have been fitted to different rows: their outcomes come in different orders, "
        "and their features and groups do not show the rows to be the same. Fit both to the "
        "same rows in the same order."
    ),
    "weights": (
        "were fitted to different data, once each row is counted as often as its sample_weight "
        "says. Give both the same rows, outcome and sample_weight. A collapsed table can be "
        "compared with the long one if the two models share a feature or the groups."
    ),
    "entry": "have different late entries, so they describe different data. Give both the same "
    "entry_column.",
    "trials": (
        "were fitted to successes out of different numbers of trials. Give both the same "
        "trials_column."
    ),
}


class BayesFactor(NamedTuple):
    """The natural log of a Bayes factor, and its numerical standard error."""

    log_bayes_factor: float
    se: float


def compare_models(models: Any, pairwise: bool = False) -> pd.DataFrame:
    """Rank models of one outcome by their marginal likelihoods.

    Parameters
    ----------
    models : dict or list
        Two or more fitted estimators, or pipelines or searches that end in one. All must have
        been fitted to the same outcome on the same rows. Their features and groups may differ.
    pairwise : bool, default=False
        Give the square table of log Bayes factors instead, row over column and best first.

    Returns
    -------
    DataFrame
        A row per model, best first, with these columns:

        - ``marginal_likelihood`` and ``se``: its natural log, and the numerical standard error;
        - ``log_bayes_factor``: for the model over the best, so never above 0;
        - ``probability``: of the model, had all those listed been equally likely beforehand;
        - ``strength``: of the evidence against it, in Jeffreys's words. It is ``"best"`` in the
          first row, and ``"too close to call"``, with a warning, when the gap to the best is
          within two standard errors.

    See Also
    --------
    bayes_factor : The same for two models, with the standard error of their difference.

    References
    ----------
    - Basu and Chib (2003). Marginal likelihood and Bayes factors for Dirichlet process mixture
      models. *Journal of the American Statistical Association*.

    Examples
    --------
    >>> from skdirichlet import DirichletLinearRegressor, compare_models
    >>> from skdirichlet.datasets import load_sleep_study
    >>> X, y = load_sleep_study(return_X_y=True)
    >>> usual = {"group_column": "subject", "random_state": 0}
    >>> mixed = DirichletLinearRegressor(random_effects="normal", **usual).fit(X, y)
    >>> pooled = DirichletLinearRegressor(random_effects=None, **usual).fit(X, y)
    >>> compare_models({"pooled": pooled, "mixed": mixed})["strength"].to_dict()
    {'mixed': 'best', 'pooled': 'very strong'}
    """
    check_choice(pairwise, "pairwise", (True, False))
    named = name_models(models)
    if len(named) < 2:
        raise ValueError(f"compare_models needs two or more models, but got {len(named)}.")
    logs, se = _log_marginals(named)
    order = np.argsort(-logs, kind="stable")
    names, logs, se = [list(named)[i] for i in order], logs[order], se[order]
    index = pd.Index(names, name="model", tupleize_cols=False)
    if pairwise:
        factors = logs[:, None] - logs
        for i, j in combinations(range(len(names)), 2):
            _check_resolved(names[i], names[j], factors[i, j], np.hypot(se[i], se[j]))
        return pd.DataFrame(factors, index=index, columns=index.rename("over"))

    gaps = logs[0] - logs
    strength = ["best"]
    for name, gap, error in zip(names[1:], gaps[1:], np.hypot(se[0], se[1:]), strict=True):
        called = _check_resolved(names[0], name, gap, error)
        strength.append(_WORDS[np.searchsorted(_CUTS, gap)] if called else "too close to call")
    return pd.DataFrame(
        {
            "marginal_likelihood": logs,
            "se": se,
            "log_bayes_factor": logs - logs[0],
            "probability": softmax(logs),
            "strength": strength,
        },
        index=index,
    )


def compare_effects(
    estimator: Any,
    X: Any,
    y: Any = None,
    groups: Any = None,
    laws: Any = None,
    sample_weight: Any = None,
) -> pd.DataFrame:
    """Refit under each distribution of the random effects, and compare marginal likelihoods.

    Parameters
    ----------
    estimator : regression, or pipeline or fitted search that ends in one
        It is cloned for each distribution, and left as it is.
    X : DataFrame or array-like of shape (n_rows, n_columns)
        As for its ``fit``.
    y, groups, sample_weight : array-like of shape (n_rows,), default=None
        As for its ``fit``.
    laws : list, default=None
        Values of ``random_effects``. By default ``None``, ``"normal"``, ``"student"``,
        ``"mixture"`` and ``"dirichlet"``.

    Returns
    -------
    DataFrame
        The table of `compare_models`, with a row for each of those (``"None"`` for no effects), and
        the columns ``<name>_mean`` and ``<name>_sd`` for each coefficient.

    See Also
    --------
    compare_models : The same table for any fitted models.

    References
    ----------
    - Basu and Chib (2003). Marginal likelihood and Bayes factors for Dirichlet process mixture
      models. *Journal of the American Statistical Association*.

    Examples
    --------
    >>> from skdirichlet import DirichletLinearRegressor, compare_effects
    >>> from skdirichlet.datasets import load_sleep_study
    >>> X, y = load_sleep_study(return_X_y=True)
    >>> model = DirichletLinearRegressor(group_column="subject", random_state=0)
    >>> compare_effects(model, X, y, laws=[None, "normal"])["days_mean"].round().to_dict()
    {'normal': 10.0, 'None': 10.0}
    """
    laws = list(_DISTRIBUTIONS) if laws is None else laws
    if not isinstance(laws, (list, tuple)) or len(laws) < 2 or len(set(map(str, laws))) < len(laws):
        raise ValueError(
            f"`laws` must list two or more different values of random_effects, from "
            f"{_DISTRIBUTIONS}; got {laws!r}."
        )
    estimator = _chosen(estimator)
    final, prefix = _last_step(estimator)
    if not hasattr(final, "random_effects"):
        raise TypeError(
            "compare_effects needs a skdirichlet regression, or a pipeline or fitted search that "
            f"ends in one, but found {type(final).__name__}."
        )
    is_routed = get_config()["enable_metadata_routing"]
    given = {"groups": groups, "sample_weight": sample_weight}
    passed = {("" if is_routed else prefix) + k: v for k, v in given.items() if v is not None}
    models = {str(each): clone(estimator) for each in laws}
    for each in laws:  # refuse a bad one before any is fitted
        final = _last_step(models[str(each)])[0]
        if getattr(final, "inference", "mcmc") != "mcmc":  # which alone gives marginal likelihoods
            final.set_params(inference="mcmc")
        if is_routed and sample_weight is not None:
            final.set_fit_request(sample_weight=True)
        final._switch_effects(each)
    for model in models.values():
        model.fit(X, y, **passed)
    table = compare_models(models).rename_axis("random_effects")
    fits = [_last_step(models[name])[0] for name in table.index]
    columns = {
        f"{name}_{label}": [summary(fit.posterior_["coef"][..., j]) for fit in fits]
        for j, name in enumerate(fits[0].coef_names_)
        for label, summary in (("mean", np.mean), ("sd", np.std))
    }
    return table.join(pd.DataFrame(columns, index=table.index))


def _chosen(model: Any) -> Any:
    """The model, with each fitted search in it replaced by what that chose."""
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        return copy(model).set_params(steps=[*model.steps[:-1], (name, _chosen(last))])
    if isinstance(model, FrozenEstimator):
        return _chosen(model.estimator)
    if hasattr(model, "best_estimator_"):
        return _chosen(model.best_estimator_)
    if hasattr(model, "best_params_"):  # with refit=False
        return _chosen(clone(model.estimator).set_params(**model.best_params_))
    return model


def _last_step(model: Any) -> tuple[Any, str]:
    """The end of a pipeline, fitted or not, and the prefix that reaches it."""
    prefix = ""
    while isinstance(model, Pipeline):
        name, model = model.steps[-1]
        prefix += f"{name}__"
    return model, prefix


def bayes_factor(a: Any, b: Any) -> BayesFactor:
    """The Bayes factor for one model over another: ``log p(y | a) - log p(y | b)``.

    Parameters
    ----------
    a, b : estimator, pipeline or search
        Fitted to the same outcome on the same rows.

    Returns
    -------
    log_bayes_factor : float
        The natural log of the Bayes factor, positive when the data favour `a`. A warning says when
        it is within two standard errors of 0.
    se : float
        Its numerical standard error.

    See Also
    --------
    compare_models : The same for any number of models, as a table.

    References
    ----------
    - Basu and Chib (2003). Marginal likelihood and Bayes factors for Dirichlet process mixture
      models. *Journal of the American Statistical Association*.

    Examples
    --------
    >>> from skdirichlet import DirichletLinearRegressor, bayes_factor
    >>> from skdirichlet.datasets import load_sleep_study
    >>> X, y = load_sleep_study(return_X_y=True)
    >>> usual = {"group_column": "subject", "random_effects": "normal", "random_state": 0}
    >>> with_days = DirichletLinearRegressor(**usual).fit(X, y)
    >>> without = DirichletLinearRegressor(**usual).fit(X[["subject"]], y)
    >>> bayes_factor(with_days, without).log_bayes_factor > 4.6
    True
    """
    logs, se = _log_marginals({"a": a, "b": b})
    result = BayesFactor(float(logs[0] - logs[1]), float(np.hypot(*se)))
    _check_resolved("a", "b", *result)
    return result


def _log_marginals(models: dict[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return the models' log marginal likelihoods and their errors, if they can be compared."""
    estimators = {name: _open(name, model) for name, model in models.items()}
    for (name_a, a), (name_b, b) in combinations(estimators.items(), 2):
        _check_comparable(a, b, f"Models {name_a!r} and {name_b!r}")
    for name, estimator in estimators.items():
        method = getattr(estimator, "concentration_method", "sample")
        if method != "sample" and hasattr(estimator, "concentration_"):
            warn(
                f"Model {name!r} has concentration_method={method!r}, so its marginal likelihood "
                "is conditional on a concentration estimated from the same data, which flatters "
                "it. For a fair comparison use concentration_method='sample'."
            )
    return (
        np.array([estimator.marginal_likelihood_ for estimator in estimators.values()]),
        np.array([estimator.marginal_likelihood_se_ for estimator in estimators.values()]),
    )


def _open(name: Any, model: Any) -> Any:
    *wrappers, estimator = layers(model)
    if any(isinstance(wrapper, TransformedTargetRegressor) for wrapper in wrappers):
        raise ValueError(
            f"Model {name!r} is inside a TransformedTargetRegressor, so its marginal likelihood is "
            "that of a transformed outcome. Transform y yourself, and fit every model to that."
        )
    if not hasattr(estimator, "marginal_likelihood_"):
        if hasattr(estimator, "lower_bound_"):
            raise ValueError(
                f"Model {name!r} is a variational fit, whose lower_bound_ is below its marginal "
                'likelihood by an unknown amount. Fit it with inference="mcmc".'
            )
        raise ValueError(
            f"Model {name!r} has no marginal likelihood. Fit it with "
            "compute_marginal_likelihood=True."
        )
    return estimator


def _check_comparable(a: Any, b: Any, both: str) -> None:
    match = match_fingerprints(a._fingerprint, b._fingerprint)
    if match in _MISMATCHES:  # ordered classes are marked both by rank and as the numbers they are
        marks = (each._fingerprint.get("as_numbers", each._fingerprint) for each in (a, b))
        match = match_fingerprints(*marks)
    if match in _MISMATCHES:
        raise ValueError(f"{both} {_MISMATCHES[match]}")
    if getattr(a, "_is_discrete", False) != getattr(b, "_is_discrete", False):
        raise ValueError(
            f"{both} treat the outcome differently: one gives it a probability and the other a "
            "density, and their ratio is no Bayes factor. Compare them by cross-validation."
        )
    if match == "unsure":
        warn(
            f"{both} may have been fitted to different rows. Their outcomes agree, but come in a "
            "regular order that any such sample would share, and their features differ. The "
            "comparison holds only if the rows are the same."
        )


def _check_resolved(a: Any, b: Any, gap: float, se: float) -> bool:
    """Tell whether a gap is clear of its numerical error, and warn if it is not."""
    if abs(gap) > 2 * se:
        return True
    if abs(gap) + 2 * se < _CUTS[0]:
        advice = "Either way, the difference is not worth a mention."
    else:
        advice = "Refit with a larger n_draws to reduce it."
    warn(
        f"Models {a!r} and {b!r} are too close to call: their log Bayes factor is {gap:.2f}, and "
        f"its standard error of {se:.2f} is too large to name a winner. {advice}"
    )
    return False
