"""Reading a table as a formula says, in `fit` and afterwards."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skdirichlet._table.containers import Layout, Predictor, Table, reserved_columns
from skdirichlet._table.formula.bars import factors_of, find, read_bars
from skdirichlet._table.formula.design import (
    Product,
    Variable,
    check_sizes,
    code_terms,
    learn_variable,
    plan_terms,
)
from skdirichlet._table.formula.expressions import (
    Expression,
    compute,
    learn,
    locate_name,
    translate,
)
from skdirichlet._table.formula.outcome import (
    as_outcome,
    check_dot,
    check_no_leak,
    names_in,
    reconcile,
    take_trials,
)
from skdirichlet._table.formula.syntax import columns_in, expand, parse, quote
from skdirichlet._table.labels import factorize_labels
from skdirichlet._table.messages import listing
from skdirichlet._table.numeric import read_numbers
from skdirichlet._table.reading import check_columns, learn_roles, match_roles
from skdirichlet._table.selection import suggest
from skdirichlet._table.sources import Source


def read_formula(
    text: Any,
    source: Source,
    y: Any,
    groups: Any,
    roles: dict[str, Any],
    *,
    force_intercept: bool = False,
    classifies: bool = False,
) -> tuple[Table, Layout, Any, bool]:
    """Read the training table. Return it, its layout, the outcome and whether it has an intercept.

    `roles` has the estimator's parameters that name a column, such as `trials_column`.
    """
    formula, roles = take_trials(parse(text), roles)
    positions = {source.name(j): j for j in range(source.shape[1])}
    outcome = None
    if formula.outcome and (y is None or names_in(formula.outcome) & set(positions)):
        outcome = translate(formula.outcome, positions, source)
    offsets = [translate(offset, positions, source) for offset in formula.offsets]

    def located(names: list[str]) -> list[Any]:
        found = [locate_name(name, positions, source) for name in names]
        return found if source.labels is None else [source.labels[j] for j in found]

    # The factors come before their slopes, because "." leaves out the columns that they take.
    factors = {frozenset(f): located(f) for bar in formula.bars for f in factors_of(bar)}
    main, *others = factors.values() or [None]
    table, layout = learn_roles(source, main, groups, others, roles)
    taken = set(reserved_columns(layout)) | _positions([outcome] if outcome else [])
    dot = [j for j in range(source.shape[1]) if j not in taken | _positions(offsets)]
    dot_names = [source.name(j) for j in dot]
    has_intercept, terms = expand(formula.fixed, dot_names)
    has_intercept |= force_intercept
    located(columns_in(formula.fixed))  # a misspelling in ". - id" must not let the id in
    bars = read_bars(formula, terms, dot_names)

    texts = {variable: None for term in terms for variable in term}
    expressions = [translate(variable, positions, source) for variable in texts]
    if outcome is not None:
        check_no_leak(outcome, _positions(expressions + offsets) | set(reserved_columns(layout)))
        left = as_outcome(learn(outcome, source), outcome)
        y = left if y is None else reconcile(left, y, outcome["name"], classifies)
    elif y is not None:
        named = names_in(formula.fixed)
        dotted = [j for j in dot if quote(source.name(j)) in texts and source.name(j) not in named]
        check_dot(source, dotted, y)

    learned = [learn_variable(expression, source) for expression in expressions]
    variables, numbers = [variable for variable, _ in learned], {v: j for j, v in enumerate(texts)}
    products, layout["names"] = plan_terms(
        [[numbers[variable] for variable in term] for term in terms],
        variables,
        has_intercept,
        source.shape[0],
    )
    values = code_terms(products, variables, [value for _, value in learned], source.shape[0])
    check_sizes(values, layout["names"])
    offset = table.offset + sum(_as_offset(learn(e, source), e) for e in offsets)

    layout["formula"] = {
        "outcome": outcome,
        "offsets": offsets,
        "variables": variables,
        "products": products,
    }
    _describe_columns(layout, source, variables, products)
    slopes = [products[find(slope, terms) or 0] for bar in bars for slope in bar.slopes]
    layout["slopes"] = [j for term in slopes for j in _slope_columns(term, variables)]
    return replace(table, values=values, offset=offset), layout, y, has_intercept


def read_formula_new(
    source: Source, layout: Layout, groups: Any, owner: str, with_noise_sd: bool
) -> Table:
    """Read a later table. It needs only the columns that the right side names, in any order."""
    table = match_roles(_as_in_fit(source, layout, owner), layout, groups, owner, with_noise_sd)
    values, offset = code_fixed_part(source, layout, owner)
    return replace(table, values=values, offset=table.offset + offset)


def code_fixed_part(source: Source, layout: Layout, owner: str) -> tuple[np.ndarray, Any]:
    """Return the coded columns of a later table that has been checked, and the formula's offset."""
    fitted, source = layout["formula"], _as_in_fit(source, layout, owner, check=False)
    assert fitted is not None
    computed = [compute(variable["expression"], source) for variable in fitted["variables"]]
    values = code_terms(fitted["products"], fitted["variables"], computed, source.shape[0])
    return values, sum(_as_offset(compute(e, source), e) for e in fitted["offsets"])


def read_left_side(source: Source, layout: Layout, y: Any, owner: str) -> Any:
    """Return a later table's outcome: `y`, or else the formula's left side if X has it."""
    outcome, labels = (layout["formula"] or {}).get("outcome"), layout["column_labels"]
    if outcome is None or (y is not None and outcome["code"] is None):
        return y
    lacking = (
        labels and source.labels and {labels[j] for j in _positions([outcome])} - {*source.labels}
    )
    if lacking:
        return y
    left = as_outcome(compute(outcome, _as_in_fit(source, layout, owner, check=False)), outcome)
    return left if y is None else reconcile(left, y, outcome["name"], classifies=False)


def _as_in_fit(source: Source, layout: Layout, owner: str, check: bool = True) -> Source:
    """Put a later table's columns where they were in `fit`. One that it lacks fails on use."""
    fitted, given = layout["column_labels"], source.labels
    if fitted is None or given is None:
        if check:
            check_columns(source, layout, owner)
        return source
    positions = {label: j for j, label in enumerate(given)}

    def column(position: int) -> pd.Series:
        label = fitted[position]
        if label in positions:
            return source.column(positions[label])
        advice = suggest(str(label), given)
        if "group" in reserved_columns(layout).get(position, ""):
            advice = f"To predict for new groups, fill {listing([label])} with None."
        raise ValueError(f"X lacks the column {label!r}, which {owner} was fitted with. {advice}")

    return replace(source, shape=(source.shape[0], len(fitted)), column=column, labels=fitted)


def _positions(expressions: list[Expression]) -> set[int]:
    return {column["position"] for expression in expressions for column in expression["inputs"]}


def _as_offset(value: Any, expression: Expression) -> np.ndarray:
    title = f"The formula's offset({expression['name']})"
    if not isinstance(value, pd.Series):
        raise ValueError(f"{title} must be one column of numbers.")
    return read_numbers(value, title)


def _slope_columns(term: Product, variables: list[Variable]) -> list[int]:
    """Leave out the first of a term's columns if they add up to each group's intercept."""
    in_full = not term["skip"] and not any(term["reduced"])
    spans = in_full and all(variables[j]["contrasts"] is not None for j in term["variables"])
    return term["columns"][spans:]


def _describe_columns(
    layout: Layout, source: Source, variables: list[Variable], products: list[Product]
) -> None:
    """Say which columns of X feed which columns of the fixed part."""
    predictors: dict[int, Predictor] = {}
    for term in products:
        own = [variables[j] for j in term["variables"]]
        positions = sorted(_positions([variable["expression"] for variable in own]))
        layout["categorical"] += [all(v["discrete"] for v in own)] * len(term["columns"])
        layout["sources"] += positions[:1] * len(term["columns"])
        for position in positions:
            if position not in predictors:
                predictors[position] = _predictor(source, position, variables)
            predictors[position]["columns"] += term["columns"]
    layout["predictors"] = [predictors[position] for position in sorted(predictors)]


def _predictor(source: Source, position: int, variables: list[Variable]) -> Predictor:
    """Describe a column. It is a category if it is text, or if it is by itself inside C()."""
    kind, levels = "", None
    for variable in variables:
        expression, feature = variable["expression"], variable["feature"]
        for column in expression["inputs"]:
            if column["position"] == position:
                kind, code = column["kind"], expression["code"]
                alone = code is None or code.startswith(
                    (f"C ( _{position} )", f"C ( _{position} ,")
                )
                if alone and feature is not None:
                    levels = feature["levels"]
    if levels is None and kind in ("text", "category"):
        levels = factorize_labels(source.column(position))[1]
    return {
        "position": position,
        "name": source.name(position),
        "kind": kind if levels is None else "category",
        "levels": levels,
        "columns": [],
        "covariance": None,
    }
