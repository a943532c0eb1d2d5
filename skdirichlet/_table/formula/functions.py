"""The functions that a formula's expressions may call, with the meanings that they have in R."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skdirichlet._table.events import signed_times
from skdirichlet._table.labels import comparable, factorize_labels, match_labels
from skdirichlet._table.messages import listing

# formulaic's: the transforms that keep what they learned in `fit`, and the names of contrasts.
LEARNING = frozenset({"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"})
CONTRASTS = frozenset({"contr", "Treatment", "Poly", "Sum", "Helmert", "Diff"})


class Declared(NamedTuple):
    """What C() gives: a category, and how to code it."""

    column: pd.Series
    contrasts: Any


def in_order(codes: np.ndarray, levels: np.ndarray, order: np.ndarray, title: str) -> pd.Series:
    """Return factorized labels as an ordered category with these levels."""
    found = match_labels(levels, order)
    if (found < 0).any():
        raise ValueError(
            f"{title} has the level(s) {listing(comparable(levels[found < 0]))}, which are not "
            f"among those declared: {listing(order, 10)}"
        )
    return pd.Series(pd.Categorical.from_codes(np.append(found, -1)[codes], order, ordered=True))


def _declare(values: Any, contrasts: Any = None, *, levels: Any = None) -> Declared:
    """C(): take values as a category."""
    column = values.column if isinstance(values, Declared) else pd.Series(values)
    if column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < 2**53)).all():
        column = column.astype(np.int64)
    if levels is not None:
        column = in_order(*factorize_labels(column), np.array(levels, dtype=object), "it")
    return Declared(column.astype("category"), contrasts)


def _relevel(values: Any, ref: Any) -> Declared:
    return _declare(values, borrowed()["contr"].treatment(ref))


def _dummy(values: pd.Series, level: Any) -> pd.Series:
    """lme4's indicator of one level, as a number."""
    return (values == level).astype(float)


def _log(x: Any, base: float | None = None) -> Any:
    """NumPy's log would take the base for the place to write to."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _as_numeric(values: Any) -> pd.Series:
    """A category gives its levels' positions, from 1."""
    if isinstance(values, Declared):
        raise ValueError("the positions of a new category's levels would change in prediction")
    column = pd.Series(values)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.astype(float) + 1
    return column.astype(float)


def _number(value: Any) -> Any:
    """Make truths 0 and 1 for arithmetic. To NumPy a sum of booleans is their "or"."""
    return value * 1 if getattr(getattr(value, "dtype", None), "kind", "") == "b" else value


def _truth(value: Any) -> Any:
    if np.asarray(value).dtype.kind not in "biuf":
        raise ValueError("only truths and numbers can be negated, or joined by & and |")
    return value != 0


def _is_among(values: Any, wanted: Any) -> pd.Series:
    return pd.Series(values).isin([wanted] if np.isscalar(wanted) else wanted)


_FROM_NUMPY = "abs sqrt exp exp2 expm1 log2 log10 log1p sin cos tan tanh floor trunc sign round pi"
OWN: dict[str, Any] = {name: getattr(np, name) for name in _FROM_NUMPY.split()} | {
    "np": np,
    "float": float,
    "int": int,
    "str": str,
    "I": lambda x: x,
    "C": _declare,
    "c": lambda *values: list(values),
    "relevel": _relevel,
    "dummy": _dummy,
    "Surv": signed_times,
    "log": _log,
    "ceiling": np.ceil,
    "pmin": lambda a, b: np.minimum(a, b),
    "pmax": lambda a, b: np.maximum(a, b),
    "ifelse": lambda test, yes, no: np.where(_truth(test), yes, no),
    "as_numeric": _as_numeric,
    "as_integer": lambda values: np.trunc(_as_numeric(values)),
    # What `rewriting` puts in the place of operators.
    "_number": _number,
    "_not": lambda a: np.logical_not(_truth(a)),
    "_and": lambda a, b: _truth(a) & _truth(b),
    "_or": lambda a, b: _truth(a) | _truth(b),
    "_in": _is_among,
}


@cache
def borrowed() -> dict[str, Any]:
    """Import formulaic, for `LEARNING` and `CONTRASTS`."""
    from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform

    @stateful_transform
    def bs(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        """Continue the spline past the training range, which a test fold often exceeds."""
        return basis_spline(x, *args, _state=_state, **{"extrapolation": "extend"} | options)

    return {name: TRANSFORMS[name] for name in LEARNING | CONTRASTS} | {"bs": bs}
