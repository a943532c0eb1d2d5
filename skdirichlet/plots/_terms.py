"""What a fitted model has to draw: its random terms, and the units that it clusters."""

from typing import Any

import pandas as pd

from skdirichlet._table.messages import listing
from skdirichlet.plots._display import PLAIN


def find_term(estimator: Any, term: str, factor: Any = None) -> int:
    """Return the position of a random term, or say why there is none to draw."""
    if not hasattr(estimator, "random_effects"):
        raise TypeError(
            f"{type(estimator).__name__} has no random effects to draw. Use GroupDensityDisplay "
            "or CoClusteringDisplay."
        )
    is_main = estimator._find_factor(factor) is None
    if is_main and estimator.random_effects is None:
        raise ValueError(
            "This model has random_effects=None, so it has no effects to draw. Fit it with "
            "random_effects='dirichlet' or 'normal'."
        )
    names = list(estimator._effect_names) if is_main else ["intercept"]
    if term not in names:
        raise ValueError(
            f"term={term!r} does not vary by group in this model. Choose from {listing(names, 20)}."
        )
    return names.index(term)


def factor_name(estimator: Any, factor: Any) -> str:
    """Name a further factor. It is empty for the main one."""
    other = estimator._find_factor(factor)
    return "" if other is None else estimator._layout["others"][other]["name"]


def describe_term(term: str, factor: str = "") -> str:
    """Name a term's effect for an axis."""
    if factor:
        return f"Effect of {factor}"
    return "Group effect" if term == "intercept" else f"Group effect on the slope of {term}"


def outcome_note(estimator: Any) -> str:
    """Say which class a positive effect favours. It is empty for other than classifiers."""
    return estimator._outcome_note() if hasattr(estimator, "classes_") else ""


def label_outcome(ax: Any, label: str, note: str) -> None:
    """Label an x axis that is on the scale of the linear predictor."""
    ax.set_xlabel(f"{label}\n({note})" if note else label, **PLAIN)


def term_summary(estimator: Any, term: str, level: float, factor: Any = None) -> pd.DataFrame:
    """Return the rows of `group_summary` for one term, indexed by group."""
    find_term(estimator, term, factor)
    summary = estimator.group_summary(level, factor)
    return summary.xs(term, level=-1) if summary.index.nlevels > 1 else summary


def clustered_unit(estimator: Any) -> str:
    """Say whether a model's partition is of groups or of rows."""
    of_rows = estimator._layout["groups"] is None or getattr(estimator, "link", None) == "dirichlet"
    return "row" if of_rows else "group"
