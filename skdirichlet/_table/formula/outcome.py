"""The left side of a formula, and keeping it out of the right."""

from typing import Any

import numpy as np
import pandas as pd

from skdirichlet._table.formula.expressions import Declared, Expression
from skdirichlet._table.formula.syntax import Formula, as_call, as_column, split, summands, tokens
from skdirichlet._table.labels import declared_levels, factorize_labels, match_labels
from skdirichlet._table.sources import Source, open_vector


def take_trials(formula: Formula, roles: dict[str, Any]) -> tuple[Formula, dict[str, Any]]:
    """Read cbind(k, n - k) as the outcome k, with n as the trials_column."""
    function, inner = as_call(formula.outcome)
    successes, *rest = split(inner, ",") if function == "cbind" else split(formula.outcome, "|")
    if not rest or (function != "cbind" and not as_call(rest[0])[0]):
        return formula, roles
    plain = formula._replace(outcome=successes)
    if function != "cbind":
        raise ValueError(
            f"The formula's left side cannot have {rest[0]}. Write {str(plain)!r}, and give trials "
            "as the trials_column, standard errors as the noise_sd_column, or weights to fit."
        )
    if "trials_column" not in roles or len(rest) > 1:
        raise ValueError(
            "The formula's cbind(successes, failures) is for DirichletBinomialRegressor. Other "
            "estimators take one outcome."
        )
    (sign, total), *less = summands(rest[0])
    trials = as_column(total) if sign == "+" and less == [("-", successes)] else None
    if trials is None:
        raise ValueError(
            "The formula's cbind() does not name a column of trials, which prediction needs. Add "
            f"one to X, as trials = {successes} + {rest[0]}, and use formula={str(plain)!r} with "
            "trials_column='trials'."
        )
    if roles["trials_column"] not in (None, trials):
        raise ValueError(
            f"The formula takes the trials from {trials!r}, but trials_column is "
            f"{roles['trials_column']!r}. Leave trials_column out."
        )
    return plain, roles | {"trials_column": trials}


def names_in(text: str) -> set[str]:
    """Collect the words of an expression that may be columns."""
    return {name for token, _ in tokens(text) if (name := as_column(token)) is not None}


def as_outcome(value: Any, expression: Expression) -> pd.Series:
    """Return the left side's values as one column."""
    if isinstance(value, dict):
        raise ValueError(f"The formula's left side, {expression['name']}, must be one column.")
    return value.column if isinstance(value, Declared) else value


def reconcile(left: pd.Series, y: Any, name: str, classifies: bool) -> pd.Series:
    """Return the outcome when both the formula's left side and `y` give it."""
    given = open_vector(y, "y", len(left))
    if left.dtype.kind == given.dtype.kind == "f":
        ours, theirs = (side.to_numpy(float, na_value=np.nan) for side in (left, given))
        if np.allclose(ours, theirs, rtol=1e-6, atol=1e-12, equal_nan=True):
            return left
    (codes, levels), (own_codes, own) = factorize_labels(left, name), factorize_labels(given, "y")
    if np.array_equal(np.append(match_labels(own, levels), -1)[own_codes], codes):
        return given if _is_ordered(given) and not _is_ordered(left) else left
    # cross_val_predict and the ensembles pass on classes as their ranks in sorted order.
    if classifies and own.dtype.kind in "iu" and np.array_equal(own_codes, codes):
        if not _is_ordered(left):
            return given
        found = match_labels(declared_levels(left, name), levels)
        return pd.Series(pd.Categorical(given, own[found[found >= 0]], ordered=True))
    raise ValueError(
        f"y differs from the formula's left side, {name}, as X gives it. Leave y out; or, to model "
        "y, start the formula at its ~ and drop the outcome from X."
    )


def check_no_leak(outcome: Expression, used: set[int]) -> None:
    """Refuse a right side that has every column of the left. A change may have its baseline."""
    if {column["position"] for column in outcome["inputs"]} <= used:
        raise ValueError(
            f"The formula has its outcome, {outcome['name']}, on the right side too, where it "
            "would predict itself. Take it out there."
        )


def check_dot(source: Source, dot: list[int], y: Any) -> None:
    """Refuse to let "." take in a column that is `y`, when no left side says which it is."""
    given = open_vector(y, "y", source.shape[0])
    for position in dot:
        name, column = source.name(position), source.column(position)
        if name == given.name or _equal(column, given):
            raise ValueError(
                f"The formula's '.' takes in {name!r}, which seems to be the outcome y. Make it "
                "the formula's left side, or drop it from X."
            )


def _equal(a: pd.Series, b: pd.Series) -> bool:
    if a.hasnans or b.hasnans:
        return False
    return all(a.iloc[:stop].tolist() == b.iloc[:stop].tolist() for stop in (10, None))


def _is_ordered(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.cat.ordered)
