"""Computing a formula's expressions, such as log(dose), from the columns of X."""

import ast
import copy
import keyword
from functools import lru_cache
from types import CodeType
from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd

from skdirichlet._table.features import check_table_size
from skdirichlet._table.formula import rewriting
from skdirichlet._table.formula.functions import (
    CONTRASTS,
    LEARNING,
    OWN,
    Declared,
    borrowed,
    in_order,
)
from skdirichlet._table.formula.syntax import as_column, tokens
from skdirichlet._table.labels import declared_levels, factorize_labels, match_labels
from skdirichlet._table.messages import listing
from skdirichlet._table.numeric import column_kind, missing_error, read_numbers
from skdirichlet._table.selection import suggest
from skdirichlet._table.sources import Source

_MAX_REPEATED = 5_000_000  # rows that a weighted table is spelled out to, for transforms to learn
_SPELLINGS = {
    **dict.fromkeys(["TRUE", "T"], "True"),
    **dict.fromkeys(["FALSE", "F"], "False"),
    **dict.fromkeys(["as.factor", "factor"], "C"),
    "as.numeric": "as_numeric",
    "as.integer": "as_integer",
}
_USE_A_TRANSFORM = (
    "Use center(), scale(), poly() or bs(), which keep what they learned in fit; write the number "
    "itself; or make it a column of X."
)
_ADVICE = {
    "ns": "For a natural spline, write cr(x, df=4).",
    "s": "For a smooth term, write bs(x, df=5) or cr(x, df=5).",
    "cut": "Write C(np.digitize(x, [10, 20])).",
    **dict.fromkeys(
        ["mean", "median", "min", "max", "sd", "sum"],
        f"It would depend on the other rows. {_USE_A_TRANSFORM}",
    ),
}


class Input(TypedDict):
    """A column of X that an expression reads."""

    position: int
    kind: str  # as `column_kind` gives it
    order: np.ndarray | None  # an ordered category's levels, which comparisons depend on
    levels: NotRequired[np.ndarray]  # an unordered one's, which its codes depend on
    zone: NotRequired[str | None]  # a date's, which its hour and day depend on


class Expression(TypedDict):
    """An expression as the layout keeps it."""

    name: str
    code: str | None  # Python, with `_3` for column 3 of X; None for a column by itself
    inputs: list[Input]
    state: dict[str, Any]  # what its transforms learned in `fit`
    powers: NotRequired[dict[str, int]]  # see `rewriting.powers`


def locate_name(name: str, positions: dict[str, int], source: Source) -> int:
    """Return the position of a column that the formula names."""
    if name in positions:
        return positions[name]
    if name in source.index_names:
        advice = "It is in the index: make it a column with X.reset_index()."
    elif source.feature_names is None:
        advice = (
            "X has no column names, so its columns are x0, x1, and so on. Pass a DataFrame; in a "
            "pipeline, keep the names with set_output(transform='pandas'). Bagging drops them "
            "always: there, write the formula in x0, x1, and so on."
        )
    elif _split_attributes(name, positions)[1].startswith((".dt.", ".str.", ".cat.")):
        advice = f"As a term, write I({name}). As a grouping factor, make it a column."
    else:
        advice = suggest(name, list(positions))
    raise ValueError(f"The formula names {name!r}, which is not a column of X. {advice}")


def translate(text: str, positions: dict[str, int], source: Source) -> Expression:
    """Turn a variable's text into Python, in which no column's name appears."""
    name = text[1:-1] if text[1:-1] in positions and text[0] == text[-1] == "`" else as_column(text)
    code: str | None = None
    if name is not None:
        used = [locate_name(name, positions, source)]
        powers = {f"_{used[0]}": 1}
    else:
        name, (words, used) = text, _python_words(text, positions, source)
        try:
            code, powers, n_columns = _rewrite(tuple(words))
        except SyntaxError as error:
            raise _uncomputable(text, error.msg) from error
        except rewriting.DependsOnOtherRows as error:
            raise ValueError(
                f"The formula's {text} calls {error}, which may give a row a value that depends on "
                f"the other rows, so that it would change in prediction. {_USE_A_TRANSFORM}"
            ) from None
        if not used:
            raise _uncomputable(text, "it names no column of X")
        check_table_size(source.shape[0], n_columns, training=True)
        code = None if code == f"I(_{used[0]})" else code  # so that truths stay truths
    inputs = [_describe(source, position, computed=code is not None) for position in used]
    return {"name": name, "code": code, "inputs": inputs, "state": {}, "powers": powers}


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


def upgrade_expression(expression: Expression) -> None:
    """Format 2 made a sum of truths a count each time that it was computed. Do that once."""
    if expression["code"] is None:
        return
    tree = ast.parse(expression["code"], mode="eval")
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, (ast.Add, ast.Sub)):
            logical = isinstance(getattr(node.left, "op", None), (ast.BitAnd, ast.BitOr, ast.Mult))
            if logical or isinstance(node.left, ast.Compare):
                node.left = ast.BinOp(ast.Constant(1), ast.Mult(), node.left)
    expression["code"] = ast.unparse(tree)


def _python_words(
    text: str, positions: dict[str, int], source: Source
) -> tuple[list[str], list[int]]:
    """Return the tokens with Python's names in them, and the positions of the columns."""
    words = [token for token, _ in tokens(text) if not token.isspace()]
    code, used = [], {}
    for before, word, after in zip([" ", *words], words, [*words[1:], ""], strict=False):
        name, rest = as_column(word), ""
        if name is None or after == "=" or (word[0] == "." and before[-1] in ")]`"):
            code.append(word)
            continue
        if word[0] != "`" and (after == "(" or name not in positions):
            if (spelled := _as_python(word, called=after == "(")) is not None:
                code.append(spelled)
                continue
            name, rest = _split_attributes(word, positions)
            if after == "(" and not rest:
                raise ValueError(
                    f"The formula calls {word}(), which it does not know. "
                    + _ADVICE.get(word, "It has NumPy as np; or make the result a column of X.")
                )
        position = used[name] = locate_name(name, positions, source)
        code.append(f"_{position}{rest}")
    return code, list(used.values())


@lru_cache  # a search reads one formula again for every fold
def _rewrite(words: tuple[str, ...]) -> tuple[str, dict[str, int], int]:
    tree = rewriting.parse(list(words))
    powers, n_columns = rewriting.powers(tree), rewriting.largest_basis(tree)
    tree = rewriting.AsInR().visit(tree)
    rewriting.check_rows(tree)
    return ast.unparse(tree), powers, n_columns


@lru_cache
def _compile(code: str) -> CodeType:
    return compile(code, "<formula>", "eval")


def _evaluate(expression: Expression, source: Source, state: dict[str, Any]) -> Any:
    code = str(expression["code"])
    names = OWN | {f"_{each['position']}": _load(source, each) for each in expression["inputs"]}
    try:
        with np.errstate(all="ignore"):  # NaN and infinity are reported by name later
            if (LEARNING | CONTRASTS).isdisjoint(_compile(code).co_names):
                value = eval(_compile(code), names)
            else:
                from formulaic.utils.stateful_transforms import stateful_eval

                value = stateful_eval(code, borrowed() | names, None, state, None)
        return _as_columns(getattr(value, "__wrapped__", value), source.shape[0])
    except Exception as error:
        texts = [source.name(c["position"]) for c in expression["inputs"] if c["kind"] == "text"]
        hint = f". X has text in {listing(texts)}" * bool(texts)
        raise _uncomputable(expression["name"], f"{error}{hint}") from error


def _uncomputable(name: str, reason: str) -> ValueError:
    return ValueError(
        f"The formula's {name} cannot be computed: {reason}. Correct it, or make it a column of X."
    )


def _as_columns(value: Any, n_rows: int) -> Any:
    if isinstance(value, Declared):
        return value
    if isinstance(value, dict):
        return {str(key): _as_columns(column, n_rows) for key, column in value.items()}
    if np.ndim(value) == 2:
        return _as_columns(dict(enumerate(np.asarray(value).T, start=1)), n_rows)
    if np.shape(value) != (n_rows,):
        raise ValueError("it does not give a value for each row")
    return value if isinstance(value, pd.Series) else pd.Series(value)


def _describe(source: Source, position: int, computed: bool) -> Input:
    column, title = source.column(position), source.title(position)
    described: Input = {"position": position, "kind": column_kind(column, title), "order": None}
    if not computed:
        return described
    if described["kind"] == "category" and column.cat.ordered:
        described["order"] = declared_levels(column, title)
    elif described["kind"] == "category":
        described["levels"] = declared_levels(column, title)
    elif described["kind"] == "date":
        described["zone"] = _zone(_as_dates(column))
    return described


def _load(source: Source, described: Input) -> pd.Series:
    """Fetch a column as the type that it had in `fit`. Numbers are floats, which cannot wrap."""
    column, title = source.column(described["position"]), source.title(described["position"])
    if described["kind"] in ("number", "boolean"):
        numbers = read_numbers(column, title)
        flags = described["kind"] == "boolean" and ((numbers == 0) | (numbers == 1)).all()
        return pd.Series(numbers.astype(np.int64 if flags else float), copy=False)
    codes, levels = factorize_labels(column, title)
    if codes.min() < 0:
        raise missing_error(codes < 0, title)
    if (order := described["order"]) is not None:
        return in_order(codes, levels, order, title)
    if (known := described.get("levels")) is not None:
        known = np.array([*known, *levels[match_labels(levels, known) < 0]], dtype=object)
        return in_order(codes, levels, known, title).cat.as_unordered()
    if described["kind"] == "date":
        return _in_zone(_as_dates(column).reset_index(drop=True), described, title)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.reset_index(drop=True)
    return pd.Series(levels[codes])


def _as_dates(column: pd.Series) -> pd.Series:
    """Python's dates have no `.dt` until pandas holds them as its own."""
    if pd.api.types.infer_dtype(column) in ("date", "datetime") and column.dtype == object:
        return pd.to_datetime(column)
    return column


def _zone(column: pd.Series) -> str | None:
    zone = getattr(getattr(column.dtype, "pyarrow_dtype", column.dtype), "tz", None)
    return None if zone is None else str(zone)


def _in_zone(column: pd.Series, described: Input, title: str) -> pd.Series:
    """Give moments the time zone that they had in `fit`."""
    given = _zone(column)
    if (fitted := described.get("zone", given)) == given:
        return column
    if given is None or fitted is None:
        raise ValueError(
            f"{title} has the time zone {given}, but in fit it had {fitted}, so its hours and days "
            f"would mean something else. Convert it with .dt.tz_localize({fitted!r})."
        )
    return column.dt.tz_convert(fitted)


def _as_python(word: str, called: bool) -> str | None:
    """Return how a word that is not a column is written in Python, or None if it is unknown."""
    word = _SPELLINGS.get(word, word)
    root = word.split(".")[0]
    if keyword.iskeyword(word) or root in CONTRASTS | {"np", "pi", "float", "int", "str"}:
        return word
    return word if called and word[0] != "_" and (word in OWN or word in LEARNING) else None


def _split_attributes(word: str, positions: dict[str, int]) -> tuple[str, str]:
    """Cut "day.dt.year" into a column and its attributes. R's names have full stops too."""
    name = word
    while "." in name:
        name = name.rpartition(".")[0]
        if name in positions:
            return name, word[len(name) :]
    return word, ""
