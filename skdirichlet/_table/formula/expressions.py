"""Computing a formula's expressions, such as log(dose), from the columns of X."""

import ast
import copy
import keyword
from functools import cache
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from skdirichlet._table.formula.syntax import as_column, tokens
from skdirichlet._table.labels import comparable, declared_levels, factorize_labels, match_labels
from skdirichlet._table.messages import listing
from skdirichlet._table.numeric import column_kind, missing_error, read_numbers
from skdirichlet._table.selection import suggest
from skdirichlet._table.sources import Source

_MAX_REPEATED = 5_000_000  # rows that a weighted table is spelled out to, for transforms to learn
_SPELLINGS = {"^": "**", "TRUE": "True", "FALSE": "False", "as.factor": "C", "factor": "C"}
_ADVICE = {
    "ns": "For a natural spline, write cr(x, df=4).",
    "s": "For a smooth term, write bs(x, df=5) or cr(x, df=5).",
    "relevel": "To choose the reference, write C(x, contr.treatment('level')).",
    "ifelse": "Write np.where(test, yes, no).",
    "c": "Write a list as [1, 2].",
}


class Input(TypedDict):
    """A column of X that an expression reads."""

    position: int
    kind: str  # as `column_kind` gives it
    order: np.ndarray | None  # an ordered category's levels, which comparisons depend on


class Expression(TypedDict):
    """An expression as the layout keeps it."""

    name: str
    code: str | None  # Python, with `_3` for column 3 of X; None for a column by itself
    inputs: list[Input]
    state: dict[str, Any]  # what its transforms learned in `fit`


class Declared(NamedTuple):
    """What C() gives: a category, and how to code it."""

    column: pd.Series
    contrasts: Any


def locate_name(name: str, positions: dict[str, int], source: Source) -> int:
    """Return the position of a column that the formula names."""
    if name in positions:
        return positions[name]
    if name in source.index_names:
        advice = "It is in the index: make it a column with X.reset_index()."
    elif source.feature_names is None:
        advice = (
            "X has no column names, so its columns are x0, x1, and so on. Pass a DataFrame; in a "
            "pipeline, keep the names with set_output(transform='pandas')."
        )
    else:
        advice = suggest(name, list(positions))
    raise ValueError(f"The formula names {name!r}, which is not a column of X. {advice}")


def translate(text: str, positions: dict[str, int], source: Source) -> Expression:
    """Turn a variable's text into Python, in which no column's name appears."""
    name = text[1:-1] if text[1:-1] in positions and text[0] == text[-1] == "`" else as_column(text)
    if name is not None:
        inputs = [_describe(source, locate_name(name, positions, source))]
        return {"name": name, "code": None, "inputs": inputs, "state": {}}
    words = [token for token, _ in tokens(text) if not token.isspace()]
    code, used = [], {}
    for before, word, after in zip(["", *words], words, [*words[1:], ""], strict=False):
        name, rest = as_column(word), ""
        if name is None or after == "=" or (word[0] == "." and before in (")", "]")):
            code.append(_SPELLINGS.get(word, word))
            continue
        if word[0] != "`" and (after == "(" or name not in positions):
            if (spelled := _as_python(word)) is not None:
                code.append(spelled)
                continue
            name, rest = _split_attributes(word, positions)
            if after == "(" and not rest:
                raise ValueError(
                    f"The formula calls {word}(), which it does not know. "
                    + _ADVICE.get(word, "It has NumPy as np; or make the result a column of X.")
                )
        position = locate_name(name, positions, source)
        used[position] = _describe(source, position)
        code.append(f"_{position}{rest}")
    return {"name": text, "code": " ".join(code), "inputs": list(used.values()), "state": {}}


def learn(expression: Expression, source: Source) -> Any:
    """Compute an expression on the training rows, and keep in it what its transforms learn."""
    if expression["code"] is None:
        return compute(expression, source)
    state, weights = expression["state"], source.weights
    value = _evaluate(expression, source, state)
    whole = weights is not None and (weights % 1 == 0).all() and weights.sum() <= _MAX_REPEATED
    if state and weights is not None and whole:
        state.clear()
        _evaluate(
            expression, source.take(np.arange(len(weights)).repeat(weights.astype(int))), state
        )
        value = compute(expression, source)
    n_rows = source.shape[0]
    for rows in (np.arange(n_rows // 2, n_rows), np.arange(1)):
        if not _agree(compute(expression, source.take(rows)), value, rows):
            raise ValueError(
                f"The formula's {expression['name']} gives a row a value that depends on the other "
                "rows, so it would change in prediction. Use center(), scale(), poly() or bs(), "
                "which keep what they learned in fit, or make it a column of X."
            )
    return value


def compute(expression: Expression, source: Source) -> Any:
    """Return a Series, a `Declared`, or a dict of Series for an expression of several columns."""
    if expression["code"] is None:
        return source.column(expression["inputs"][0]["position"])
    state = copy.deepcopy(expression["state"])
    value = _evaluate(expression, source, state)
    if state.keys() != expression["state"].keys():
        raise ValueError(
            f"This version of formulaic cannot read what {expression['name']} learned in fit. Fit "
            "the model again."
        )
    return value


def _evaluate(expression: Expression, source: Source, state: dict[str, Any]) -> Any:
    from formulaic.utils.stateful_transforms import stateful_eval

    columns = {f"_{column['position']}": _load(source, column) for column in expression["inputs"]}
    try:
        code = _count_truths(str(expression["code"]))
        with np.errstate(all="ignore"):  # NaN and infinity are reported by name later
            value = stateful_eval(code, _functions() | columns, None, state, None)
        return _as_columns(getattr(value, "__wrapped__", value), source.shape[0])
    except Exception as error:
        texts = [source.name(c["position"]) for c in expression["inputs"] if c["kind"] == "text"]
        hint = f" X has text in {listing(texts)}." * bool(texts)
        raise ValueError(
            f"The formula's {expression['name']} cannot be computed: {error}.{hint} Correct it, or "
            "make it a column of X."
        ) from error


def _count_truths(code: str) -> str:
    """Make (x > 1) + (x > 2) a count, as in R. To NumPy a sum of booleans is their "or"."""
    tree = ast.parse(code, mode="eval")
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, (ast.Add, ast.Sub)):
            logical = isinstance(getattr(node.left, "op", None), (ast.BitAnd, ast.BitOr, ast.Mult))
            if logical or isinstance(node.left, ast.Compare):
                node.left = ast.BinOp(ast.Constant(1), ast.Mult(), node.left)
    return ast.unparse(tree)


def _log(x: Any, base: float = np.e) -> Any:
    """R's log. NumPy's would take the base for the place to write to."""
    return np.log(x) / np.log(base)


def _as_columns(value: Any, n_rows: int) -> Any:
    if isinstance(value, Declared):
        return value
    if isinstance(value, dict):
        return {str(key): _as_columns(column, n_rows) for key, column in value.items()}
    if np.ndim(value) == 2:
        return _as_columns(dict(enumerate(np.asarray(value).T, start=1)), n_rows)
    if np.shape(value) != (n_rows,):
        raise ValueError("it does not give a value for each row")
    return pd.Series(value)


def _agree(part: Any, whole: Any, rows: np.ndarray) -> bool:
    if isinstance(whole, dict):
        return all(key in part and _agree(part[key], whole[key], rows) for key in whole)
    if isinstance(whole, Declared):
        part, whole = part.column, whole.column
    part, whole = np.asarray(part), np.asarray(whole)
    if whole.dtype.kind != "f" or part.dtype.kind != "f":
        return bool(((part == whole[rows]) | pd.isna(part)).all())
    size = np.abs(whole[np.isfinite(whole)]).max(initial=0)
    return np.allclose(part, whole[rows], rtol=0, atol=1e-10 * size, equal_nan=True)


def _describe(source: Source, position: int) -> Input:
    column, title = source.column(position), source.title(position)
    kind = column_kind(column, title)
    ordered = kind == "category" and column.cat.ordered
    order = declared_levels(column, title) if ordered else None
    return {"position": position, "kind": kind, "order": order}


def _load(source: Source, described: Input) -> pd.Series:
    """Fetch a column as the type that it had in `fit`. Numbers are floats, which cannot wrap."""
    column, title = source.column(described["position"]), source.title(described["position"])
    if described["kind"] in ("number", "boolean"):
        numbers = np.array(read_numbers(column, title))
        flags = described["kind"] == "boolean" and np.isin(numbers, (0, 1)).all()
        return pd.Series(numbers.astype(np.int64) if flags else numbers)
    codes, levels = factorize_labels(column, title)
    if codes.min() < 0:
        raise missing_error(codes < 0, title)
    if (order := described["order"]) is not None:
        return _in_order(codes, levels, order, title)
    if described["kind"] == "date" or isinstance(column.dtype, pd.CategoricalDtype):
        return column.reset_index(drop=True)
    return pd.Series(levels[codes])


def _in_order(codes: np.ndarray, levels: np.ndarray, order: np.ndarray, title: str) -> pd.Series:
    found = match_labels(levels, order)
    if (found < 0).any():
        raise ValueError(
            f"{title} has the level(s) {listing(comparable(levels[found < 0]))}, which are not "
            f"among those declared: {listing(order, 10)}"
        )
    return pd.Series(pd.Categorical.from_codes(np.append(found, -1)[codes], order, ordered=True))


def _declare(values: Any, contrasts: Any = None, *, levels: Any = None) -> Declared:
    """C(): take values as a category."""
    column = pd.Series(values)
    if column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < 2**53)).all():
        column = column.astype(np.int64)
    if levels is not None:
        column = _in_order(*factorize_labels(column), np.array(levels, dtype=object), "it")
    return Declared(column.astype("category"), contrasts)


def _as_python(word: str) -> str | None:
    """Return how a word that is not a column is written in Python, or None if it is unknown."""
    word = _SPELLINGS.get(word, word)
    return word if keyword.iskeyword(word) or word.split(".")[0] in _functions() else None


def _split_attributes(word: str, positions: dict[str, int]) -> tuple[str, str]:
    """Cut "day.dt.year" into a column and its attributes. R's names have full stops too."""
    name = word
    while "." in name:
        name = name.rpartition(".")[0]
        if name in positions:
            return name, word[len(name) :]
    return word, ""


@cache
def _functions() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform

    @stateful_transform
    def bs(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        """Continue the spline past the training range, which a test fold often exceeds."""
        return basis_spline(x, *args, _state=_state, **{"extrapolation": "extend"} | options)

    known = {k: v for k, v in TRANSFORMS.items() if k not in ("Q", "lag", "hashed", "exp10")}
    numpy = {name: getattr(np, name) for name in ("abs", "sqrt", "log1p", "sin", "cos", "pi")}
    return (
        known
        | numpy
        | {"bs": bs, "log": _log, "C": _declare, "float": float, "int": int, "str": str}
    )
