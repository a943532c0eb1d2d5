"""A formula's terms as columns: variables are coded, then multiplied."""

import math
from collections import Counter
from itertools import product
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from skdirichlet._table.containers import Feature
from skdirichlet._table.features import (
    check_distinct,
    check_table_size,
    learn_feature,
    match_levels,
)
from skdirichlet._table.formula.expressions import Expression, learn
from skdirichlet._table.formula.functions import Declared
from skdirichlet._table.labels import comparable
from skdirichlet._table.limits import check_coefficients
from skdirichlet._table.messages import warn
from skdirichlet._table.numeric import (
    LARGEST,
    SMALLEST_SPREAD,
    check_spread,
    column_kind,
    read_numbers,
)
from skdirichlet._table.sources import Source

_CELLS = 2**20  # of a term, multiplied out at a time, so that the table is never held twice


class Variable(TypedDict):
    """A column of X or an expression, and how it is coded."""

    expression: Expression
    feature: Feature | None  # if it is a category
    discrete: bool  # a category or a boolean
    names: list[str]  # of its columns in full
    # If those add up to 1: a matrix that takes them to one column fewer, and the new names.
    # In place of the matrix, None drops the first.
    contrasts: tuple[np.ndarray | None, list[str]] | None


class Product(TypedDict):
    """A term of the fixed part, or of a factor's slopes."""

    variables: list[int]
    reduced: list[bool]  # for each, whether it is coded by its contrasts
    skip: int  # 1 if the product's first column would repeat what earlier terms span, else 0
    columns: list[int]  # in `Table.values`, or in the factor's `Table.slopes`


def learn_variable(expression: Expression, source: Source) -> tuple[Variable, np.ndarray]:
    """Screen a variable and decide how to code it. Return it, and `code_variable` of its values."""
    value, name = learn(expression, source), expression["name"]
    variable: Variable = {
        "expression": expression,
        "feature": None,
        "discrete": False,
        "names": [name],
        "contrasts": None,
    }
    if isinstance(value, dict):
        variable["names"] = [f"{name}[{key}]" for key in value]
        coded = code_variable(variable, value)
        if np.allclose(coded.sum(axis=1), 1):  # as a natural spline's basis does
            variable["contrasts"] = None, variable["names"][1:]
        return variable, coded

    column, contrasts = value if isinstance(value, Declared) else (value, None)
    alone = Source((len(column), 1), lambda _: column, [name], weights=source.weights)
    feature, kind = learn_feature(alone, 0), column_kind(column, name)
    variable["discrete"] = kind != "number"
    if feature["levels"] is not None:
        check_coefficients(len(feature["levels"]) - 1, f"The formula's {name} has")
        matrix, labels = _contrasts(feature, contrasts, name)
        variable["feature"] = feature
        variable["names"] = [f"{name}[{level}]" for level in feature["levels"]]
        variable["contrasts"] = matrix, [f"{name}[{label}]" for label in labels]
    elif kind == "boolean":  # a category of two levels, as in R
        variable["names"], variable["contrasts"] = (
            [f"{name}[False]", f"{name}[True]"],
            (None, [name]),
        )
    return variable, code_variable(variable, value)


def code_variable(variable: Variable, value: Any) -> np.ndarray:
    """Return a category's codes, or else a matrix of the variable's columns in full."""
    title = f"Column {variable['expression']['name']!r}"
    if variable["feature"] is not None:
        column = value.column if isinstance(value, Declared) else value
        return match_levels(column, variable["feature"], title)
    if isinstance(value, dict):
        return np.column_stack([read_numbers(column, title) for column in value.values()])
    numbers = read_numbers(value, title)[:, None]
    return numbers if variable["contrasts"] is None else np.hstack([1 - numbers, numbers])


def plan_terms(
    terms: list[list[int]],
    variables: list[Variable],
    has_intercept: bool,
    n_rows: int,
    start: int = 0,
) -> tuple[list[Product], list[str]]:
    """Decide each term's columns, which are numbered from `start`, and name them.

    As in R, a category keeps all its levels in a term unless the rest of that term is part of an
    earlier one (Chambers and Hastie 1992, section 2.4.1). With no intercept the first one does.
    """
    categories = {j for j, variable in enumerate(variables) if variable["contrasts"] is not None}
    earlier: list[set[int]] = [set()] * has_intercept

    def spanned(part: set[int]) -> bool:
        return any(part <= term and term - part <= categories for term in earlier)

    products: list[Product] = []
    names: list[str] = []
    is_first = not has_intercept
    for term in terms:
        reduced = [j in categories and spanned(set(term) - {j}) for j in term]
        first = min(categories.intersection(term), default=None) if is_first else None
        is_first &= first is None
        for at, j in enumerate(term):
            rest = set(term) - {j}
            if j in categories and j != first and rest and not reduced[at]:
                reduced[at] = any(rest <= other for other in earlier)
                if reduced[at]:
                    _warn_of_lost_level(variables, term, j)
        skip = int(
            not any(reduced) and bool(categories & {*term}) and spanned({*term} - categories)
        )
        parts = [_names(variables[j], less) for j, less in zip(term, reduced, strict=True)]
        stop = start + math.prod(map(len, parts)) - skip
        check_table_size(n_rows, stop, training=True)
        names += [":".join(reversed(cell)) for cell in product(*reversed(parts))][skip:]
        columns, start = list(range(start, stop)), stop
        products.append({"variables": term, "reduced": reduced, "skip": skip, "columns": columns})
        earlier.append(set(term))
    check_distinct(names)
    return products, names


def code_terms(
    products: list[Product], variables: list[Variable], coded: list[np.ndarray], n_rows: int
) -> np.ndarray:
    """Fill one new float64 matrix with the terms, given `code_variable` of each variable."""
    n_columns = sum(len(term["columns"]) for term in products)
    check_table_size(n_rows, n_columns, training=False)
    matrix = np.empty((n_rows, n_columns))
    for term in products:
        if columns := term["columns"]:
            step = max(_CELLS // len(columns), 1)
            for start in range(0, n_rows, step):
                rows = slice(start, start + step)
                matrix[rows, columns[0] : columns[-1] + 1] = code_term(term, variables, coded, rows)
    return matrix


def code_term(
    term: Product,
    variables: list[Variable],
    coded: list[np.ndarray] | dict[int, np.ndarray],
    rows: slice,
) -> np.ndarray:
    """Return some rows of one term's columns. Its first variable's change fastest."""
    parts = []
    for j, reduced in zip(term["variables"], term["reduced"], strict=True):
        own, contrasts = coded[j][rows], variables[j]["contrasts"]
        if reduced and contrasts is not None and contrasts[0] is not None:
            parts.append(contrasts[0][own] if own.ndim == 1 else own @ contrasts[0])
        elif own.ndim == 1:
            parts.append(own[:, None] == np.arange(reduced, len(variables[j]["names"])))
        else:
            parts.append(own[:, int(reduced) :])
    block = parts[0]
    for part in parts[1:]:
        block = (part[:, :, None] * block[:, None, :]).reshape(len(block), -1)
    return block[:, term["skip"] :]


def find_margins(products: list[Product], variables: list[Variable]) -> list[list[int]]:
    """For each column of these terms, list the columns that are marginal to it.

    Those have no higher a degree in any variable, and a lower one in some: x and z for x:z, and x
    for I(x**2). A change of origin adds multiples of them to the column.
    """
    keys: list[frozenset[tuple[str, int]]] = []
    for term in products:
        own = zip(term["variables"], term["reduced"], strict=True)
        parts = [_degrees(variables[j], reduced) for j, reduced in own]
        cells = [sum(cell, Counter[str]()) for cell in product(*reversed(parts))]
        keys += [frozenset(cell.items()) for cell in cells[term["skip"] :]]
    columns: dict[frozenset[tuple[str, int]], list[int]] = {}
    for j, key in enumerate(keys):
        columns.setdefault(key, []).append(j)
    # With a variable's degree spelled out as 1, 2, ..., "no higher" is "a subset".
    spelled = {key: {(part, k) for part, degree in key for k in range(degree)} for key in columns}
    margins = {
        key: sorted(j for low in columns if spelled[low] < spelled[key] for j in columns[low])
        for key in columns
    }
    return [margins[key] for key in keys]


def check_sizes(matrix: np.ndarray, names: list[str]) -> None:
    """Hold the training columns, products too, to the sizes that can be computed with."""
    lows, highs = matrix.min(axis=0), matrix.max(axis=0)
    is_usual = (np.maximum(-lows, highs) <= LARGEST) & (highs - lows >= SMALLEST_SPREAD)
    for j in np.flatnonzero(~is_usual):
        title = f"Column {names[j]!r}"
        check_spread(read_numbers(pd.Series(matrix[:, j]), title), title)


def _degrees(variable: Variable, reduced: bool) -> list[Counter[str]]:
    """Each of a variable's columns' degrees. Those of a polynomial rise from 1."""
    expression, count = variable["expression"], len(_names(variable, reduced))
    steps = range(1, count + 1) if (expression["code"] or "").startswith("poly(") else [1] * count
    return [Counter({part: k * d for part, d in expression["powers"].items()}) for k in steps]


def _warn_of_lost_level(variables: list[Variable], term: list[int], category: int) -> None:
    names = {j: variables[j]["expression"]["name"] for j in term}
    rest = ":".join(name for j, name in names.items() if j != category)
    warn(
        f"As in R, the formula's {':'.join(names.values())} has no column for the reference level "
        f"of {names[category]}, because {rest} is part of an earlier term. The fit then depends on "
        f"which level that is. Add {rest} as a term of its own."
    )


def _names(variable: Variable, reduced: bool) -> list[str]:
    contrasts = variable["contrasts"]
    return contrasts[1] if reduced and contrasts is not None else variable["names"]


def _contrasts(feature: Feature, contrasts: Any, name: str) -> tuple[np.ndarray | None, list[Any]]:
    """Return a category's coding and its columns' labels. A chosen reference is moved first."""
    levels = feature["levels"]
    assert levels is not None
    if contrasts is not None:
        from formulaic.transforms.contrasts import TreatmentContrasts

        try:
            contrasts = contrasts() if isinstance(contrasts, type) else contrasts
            frame = contrasts.get_coding_matrix(comparable(levels))
        except (AttributeError, ValueError) as error:
            raise ValueError(
                f"The formula's {name} cannot be coded: {error} Contrasts are written as "
                "contr.treatment('reference'), contr.sum, contr.helmert or contr.poly."
            ) from error
        if not isinstance(contrasts, TreatmentContrasts):
            return np.array(frame, dtype=float), list(frame.columns)
        levels = feature["levels"] = levels[np.argsort(frame.to_numpy().any(axis=1), kind="stable")]
    return None, list(levels[1:])
