"""The left side of a formula, and keeping it out of the right."""

from typing import Any

import numpy as np
import pandas as pd

from skdirichlet._table.formula.expressions import Expression
from skdirichlet._table.formula.functions import Declared
from skdirichlet._table.formula.syntax import Formula, as_call, as_column, split, summands, tokens
from skdirichlet._table.labels import declared_levels, factorize_labels, match_labels
from skdirichlet._table.messages import listing, warn
from skdirichlet._table.outcomes import SORTED_LABELS
from skdirichlet._table.sources import Source, open_vector

_ADDITIONS = ("trials", "se", "weights", "cens", "trunc", "rate")  # brms writes them after a bar


def take_trials(formula: Formula, roles: dict[str, Any]) -> tuple[Formula, dict[str, Any], str]:
    """Read cbind(successes, failures) as the successes, and their sum as the trials.

    In cbind(k, n - k) the column n becomes the trials_column. Any other sum is returned as text.
    """
    function, inner = as_call(formula.outcome)
    successes, *rest = split(inner, ",") if function == "cbind" else split(formula.outcome, "|")
    if not rest or (function != "cbind" and as_call(rest[0])[0] not in _ADDITIONS):
        return formula, roles, ""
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
    parts = summands(rest[0])
    kept = [
        part
        for part in parts
        if (part[0], part[1].replace(" ", "")) != ("-", successes.replace(" ", ""))
    ]
    total = " ".join(map(" ".join, kept)).removeprefix("+ ")
    if len(kept) != len(parts) - 1:
        total = f"({successes}) + ({rest[0]})"
    if (trials := as_column(total)) is None:
        return plain, roles, total
    if roles["trials_column"] not in (None, trials):
        raise ValueError(
            f"The formula takes the trials from {trials!r}, but trials_column is "
            f"{roles['trials_column']!r}. Leave trials_column out."
        )
    return plain, roles | {"trials_column": trials}, ""


def take_entry(formula: Formula, roles: dict[str, Any]) -> tuple[Formula, dict[str, Any]]:
    """Hold Surv() to the survival model. In Surv(start, stop, event), start is the entry_column."""
    function, inner = as_call(formula.outcome)
    if not formula.outcome or (function != "Surv" and "entry_column" not in roles):
        return formula, roles
    if "entry_column" not in roles:
        raise ValueError("The formula's Surv() is for DirichletSurvivalRegressor.")
    if function != "Surv" or len(parts := split(inner, ",")) > 3 or "type" in names_in(inner):
        raise ValueError(
            "The formula's left side must be Surv(time, event) or Surv(entry, time, event); got "
            f"{formula.outcome}. Times may be censored on the right only."
        )
    if len(parts) < 3:
        return formula, roles
    if (entry := as_column(parts[0])) is None or roles["entry_column"] not in (None, entry):
        raise ValueError(
            f"The formula takes the entry from {parts[0]}, which must be a plain column of X, and "
            "the same as any entry_column."
        )
    time = parts[1].removeprefix("time2").lstrip(" =") if "=" in parts[1] else parts[1]
    return formula._replace(outcome=f"Surv({time}, {parts[2]})"), roles | {"entry_column": entry}


def names_in(text: str) -> set[str]:
    """Collect the words of an expression that may be columns."""
    return {name for token, _ in tokens(text) if (name := as_column(token)) is not None}


def as_outcome(value: Any, expression: Expression) -> pd.Series:
    """Return the left side's values as one column."""
    if isinstance(value, dict):
        raise ValueError(f"The formula's left side, {expression['name']}, must be one column.")
    return value.column if isinstance(value, Declared) else value


def warn_if_untransformed(left: str, y: Any) -> None:
    """Say that `y` stands for a left side such as log(cost), which X has no column to compute."""
    function, inner = as_call(left)
    is_plain = as_column(inner if function in ("", "C", "factor", "as.factor") else left)
    if not is_plain and str(getattr(y, "name", "")).replace(" ", "") != left.replace(" ", ""):
        warn(
            f"X has no column to compute the formula's left side from, so y is taken to be {left} "
            "already, and is not transformed. If it is not, put the outcome's column in X and "
            f"leave y out. If it is, name the Series {listing([left])}, or start the formula at ~."
        )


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
        if (np.diff(found[found >= 0]) < 0).any():
            warn(f"y numbers the classes of {name} out of their declared order. {SORTED_LABELS}")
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
