"""What a fitted model has to draw: its random terms, and the units that it clusters."""

from typing import Any

import pandas as pd

from skdirichlet.plots._display import PLAIN


def find_term(estimator: Any, term: str | None, factor: Any = None) -> int:
    """Return the position of a random term, or say why there is none to draw."""
    if not hasattr(estimator, "random_effects"):
        raise TypeError(
            f"{type(estimator).__name__} has no random effects to draw. Use GroupDensityDisplay "
            "or CoClusteringDisplay."
        )
    number = estimator._factor_number(factor)
    if number == 0 and estimator.random_effects is None:
        raise ValueError(
            "This model has random_effects=None, so it has no effects to draw. Fit it with "
            "random_effects='dirichlet' or 'normal'."
        )
    return estimator._find_term(choose_term(estimator, term, factor), number)


def choose_term(estimator: Any, term: str | None, factor: Any) -> str:
    """The term that was asked for, or else the factor's first."""
    if term is not None:
        return term
    random = estimator._layout["random"][estimator._factor_number(factor)]
    return "intercept" if random["has_intercept"] else random["names"][0]


def factor_name(estimator: Any, factor: Any) -> str:
    """Name an additional factor. It is empty for the main one."""
    number = estimator._factor_number(factor)
    return estimator._factor_name(number) if number else ""


def describe_term(estimator: Any, term: str, factor: Any) -> str:
    """Name an effect for an axis. An intercept beside slopes is the effect where they are 0."""
    number, layout = estimator._factor_number(factor), estimator._layout
    label = f"Effect of {estimator._factor_name(number)}"
    if term != "intercept":
        return f"{label} on the slope of {term}"
    slopes = layout["random"][number]["names"]
    where = f"{len(slopes)} slopes' columns" if len(slopes) > 2 else " = ".join(slopes)
    return f"{label} at {where} = 0" if slopes else label


def outcome_note(estimator: Any) -> str:
    """Say which class a positive effect favours. It is empty for other than classifiers."""
    return estimator._outcome_note() if hasattr(estimator, "classes_") else ""


def label_outcome(ax: Any, label: str, note: str) -> None:
    """Label an x axis that is on the scale of the linear predictor."""
    ax.set_xlabel(f"{label}\n({note})" if note else label, **PLAIN)


def term_summary(estimator: Any, term: str, level: float, factor: Any = None) -> pd.DataFrame:
    """Return the rows of `group_summary` for one term, indexed by group."""
    summary = estimator.group_summary(level, factor)
    return summary.xs(term, level=-1) if summary.index.nlevels > 1 else summary


def clustered_unit(estimator: Any) -> str:
    """Say whether a model's partition is of groups or of rows."""
    of_rows = estimator._layout["groups"] is None or getattr(estimator, "link", None) == "dirichlet"
    return "row" if of_rows else "group"
