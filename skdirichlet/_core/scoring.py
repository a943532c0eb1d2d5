"""A scorer that gives credit for what a group's rows have in common."""

from __future__ import annotations

from typing import Any

from sklearn.compose import TransformedTargetRegressor

from skdirichlet._core.pipelines import final_estimator, final_input, layers


def group_log_score(estimator: Any, X: Any, y: Any = None) -> float:
    """The log predictive density of whole groups, per row: a scorer for ``GroupKFold``.

    An estimator's own ``score`` takes each row of a new group by itself, so it cannot reward a
    model for learning how groups differ. This takes each group's rows together.

    Parameters
    ----------
    estimator : estimator, pipeline or search
        Fitted, and ending in a regression or the clusterer, with its groups in a column of ``X``.
    X : DataFrame or array-like of shape (n_rows, n_columns)
        Whole groups, as for its ``score_groups``.
    y : array-like of shape (n_rows,), default=None
        Their outcomes, unless ``X`` holds those.

    Returns
    -------
    float
        The sum of the groups' scores, over the number of rows. Higher is better.

    See Also
    --------
    compare_models : Compares by the marginal likelihood, with no held-out groups.

    Examples
    --------
    >>> from sklearn.model_selection import GroupKFold, cross_val_score
    >>> from skdirichlet import NestedDPClusterer
    >>> from skdirichlet.datasets import load_sleep_study
    >>> X = load_sleep_study().frame[["subject", "reaction"]]
    >>> model = NestedDPClusterer(group_column="subject", inference="variational", random_state=0)
    >>> folds = {"cv": GroupKFold(3), "groups": X["subject"]}
    >>> round(cross_val_score(model, X, scoring=group_log_score, **folds).mean())
    -5
    """
    if any(isinstance(layer, TransformedTargetRegressor) for layer in layers(estimator)):
        raise ValueError(
            "group_log_score would be the density of a transformed outcome inside a "
            "TransformedTargetRegressor. Transform y yourself, and score every model on that."
        )
    rows = final_input(estimator, X)
    scores = final_estimator(estimator).score_groups(rows, y)["score"]
    n_rows = rows.shape[0] if hasattr(rows, "shape") else len(rows)
    return float(scores.sum(skipna=False) / n_rows)
