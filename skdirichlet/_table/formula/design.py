"""The fixed part of a formula as columns: variables are coded, then multiplied into terms."""

import math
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
from skdirichlet._table.formula.expressions import Declared, Expression, learn
from skdirichlet._table.labels import comparable
from skdirichlet._table.numeric import check_spread, column_kind, read_numbers
from skdirichlet._table.sources import Source


class Variable(TypedDict):
    """A column of X or an expression, and how it is coded."""

    expression: Expression
    feature: Feature | None  # if it is a category
    discrete: bool  # a category or a boolean
    names: list[str]  # of its columns in full
    # If those add up to 1: a matrix that takes them to one column fewer, and the new names.
    contrasts: tuple[np.ndarray, list[str]] | None


class Product(TypedDict):
    """A term of the fixed part."""

    variables: list[int]
    reduced: list[bool]  # for each, whether it is coded by its contrasts
    skip: int  # 1 if the product's first column would repeat what earlier terms span, else 0
    columns: list[int]  # in `Table.values`


def learn_variable(expression: Expression, source: Source) -> tuple[Variable, Any]:
    """Screen a variable and decide how to code it. Return it with its training values."""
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
        if np.allclose(sum(value.values()), 1):  # as a natural spline's basis does
            variable["contrasts"] = np.eye(len(value))[:, 1:], variable["names"][1:]
        return variable, value

    column, contrasts = value if isinstance(value, Declared) else (value, None)
    alone = Source((len(column), 1), lambda _: column, [name], weights=source.weights)
    feature = learn_feature(alone, 0)
    variable["discrete"] = column_kind(column, name) != "number"
    if feature["levels"] is not None:
        matrix, labels = _contrasts(feature, contrasts, name)
        variable["feature"] = feature
        variable["names"] = [f"{name}[{level}]" for level in feature["levels"]]
        variable["contrasts"] = matrix, [f"{name}[{label}]" for label in labels]
    return variable, value


def plan_terms(
    terms: list[list[int]], variables: list[Variable], has_intercept: bool, n_rows: int
) -> tuple[list[Product], list[str]]:
    """Decide each term's columns, and name them.

    As in R, a category keeps all its levels in a term unless the rest of that term is spanned by
    an earlier one (Chambers and Hastie 1992, section 2.4.1).
    """
    categories = {j for j, variable in enumerate(variables) if variable["contrasts"] is not None}
    earlier: list[set[int]] = [set()] * has_intercept

    def spanned(part: set[int]) -> bool:
        return any(part <= term and term - part <= categories for term in earlier)

    products: list[Product] = []
    names: list[str] = []
    for term in terms:
        reduced = [j in categories and spanned(set(term) - {j}) for j in term]
        skip = int(not any(reduced) and spanned(set(term) - categories))
        parts = [_names(variables[j], less) for j, less in zip(term, reduced, strict=True)]
        check_table_size(n_rows, len(names) + math.prod(map(len, parts)))
        own = [":".join(reversed(cell)) for cell in product(*reversed(parts))][skip:]
        columns = list(range(len(names), len(names) + len(own)))
        products.append({"variables": term, "reduced": reduced, "skip": skip, "columns": columns})
        names += own
        earlier.append(set(term))
    check_distinct(names)
    return products, names


def code_terms(
    products: list[Product], variables: list[Variable], values: list[Any], n_rows: int
) -> np.ndarray:
    """Fill one new float64 matrix with the terms, given each variable's values."""
    n_columns = sum(len(term["columns"]) for term in products)
    check_table_size(n_rows, n_columns)
    coded = [_code(variable, value) for variable, value in zip(variables, values, strict=True)]
    matrix = np.empty((n_rows, n_columns))
    for term in products:
        block = np.ones((n_rows, 1))
        for j, reduced in zip(term["variables"], term["reduced"], strict=True):
            own, contrasts = coded[j], variables[j]["contrasts"]
            if contrasts is not None:
                coding = contrasts[0] if reduced else np.eye(len(contrasts[0]))
                own = coding[own] if own.ndim == 1 else own @ coding
            block = (own[:, :, None] * block[:, None, :]).reshape(n_rows, -1)
        matrix[:, term["columns"]] = block[:, term["skip"] :]
    return matrix


def check_sizes(matrix: np.ndarray, names: list[str]) -> None:
    """Hold the training columns, products too, to the sizes that can be computed with."""
    for column, name in zip(matrix.T, names, strict=True):
        title = f"Column {name!r}"
        check_spread(read_numbers(pd.Series(column), title), title)


def _code(variable: Variable, value: Any) -> np.ndarray:
    """Return a category's codes, or else a matrix of numbers."""
    title = f"Column {variable['expression']['name']!r}"
    if variable["feature"] is not None:
        column = value.column if isinstance(value, Declared) else value
        return match_levels(column, variable["feature"], title)
    columns = value.values() if isinstance(value, dict) else [value]
    return np.column_stack([read_numbers(column, title) for column in columns])


def _names(variable: Variable, reduced: bool) -> list[str]:
    contrasts = variable["contrasts"]
    return contrasts[1] if reduced and contrasts is not None else variable["names"]


def _contrasts(feature: Feature, contrasts: Any, name: str) -> tuple[np.ndarray, list[Any]]:
    """Return a category's coding and its columns' labels. A chosen reference is moved first."""
    from formulaic.transforms.contrasts import TreatmentContrasts

    levels = feature["levels"]
    assert levels is not None
    if contrasts is not None:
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
    return np.eye(len(levels))[:, 1:], list(levels[1:])
