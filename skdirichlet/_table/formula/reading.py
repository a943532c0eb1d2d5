"""Reading a table as a formula says, in `fit` and afterwards."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skdirichlet._table.containers import Layout, Predictor, Table, reserved_columns
from skdirichlet._table.formula.bars import factors_of, read_bars
from skdirichlet._table.formula.design import (
    Product,
    Variable,
    check_sizes,
    code_terms,
    code_variable,
    find_margins,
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
    take_entry,
    take_trials,
    warn_if_untransformed,
)
from skdirichlet._table.formula.slopes import learn_slopes, match_to_fixed
from skdirichlet._table.formula.syntax import parse, quote
from skdirichlet._table.formula.terms import Algebra, columns_in
from skdirichlet._table.labels import declared_levels, factorize_labels, match_labels
from skdirichlet._table.messages import listing, which_rows
from skdirichlet._table.numeric import read_numbers
from skdirichlet._table.reading import check_columns, learn_roles, match_roles
from skdirichlet._table.roles import check_trials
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
    formula, roles, total = take_trials(*take_entry(parse(text), roles))
    positions = {source.name(j): j for j in range(source.shape[1])}
    outcome = None
    if formula.outcome and (y is None or names_in(formula.outcome) & set(positions)):
        outcome = translate(formula.outcome, positions, source)
    elif formula.outcome:
        warn_if_untransformed(formula.outcome, y)
    offsets = [translate(offset, positions, source) for offset in formula.offsets]
    trials = None
    if total:
        trials = float(total) if total.isdigit() else translate(total, positions, source)

    def located(names: list[str]) -> list[Any]:
        found = [locate_name(name, positions, source) for name in names]
        return found if source.labels is None else [source.labels[j] for j in found]

    # The factors come before their slopes, because "." leaves out the columns that they take.
    factors = {frozenset(f): located(f) for bar in formula.bars for f in factors_of(bar, formula)}
    main, *others = factors.values() or [None]
    table, layout = learn_roles(source, main, groups, others, roles)
    apart = [each for each in (outcome, trials, *offsets) if isinstance(each, dict)]
    taken = set(reserved_columns(layout)) | _positions(apart)
    dot = [j for j in range(source.shape[1]) if j not in taken]
    algebra = Algebra([source.name(j) for j in dot])
    has_intercept, terms = algebra.expand(formula.fixed)
    has_intercept |= force_intercept
    located(columns_in(formula.fixed))  # a misspelling in ". - id" must not let the id in
    bars = read_bars(formula, algebra)

    every_term = [*terms, *(term for blocks in bars for block in blocks for term in block.terms)]
    numbers = {v: j for j, v in enumerate(dict.fromkeys(v for term in every_term for v in term))}
    expressions = [translate(variable, positions, source) for variable in numbers]
    if outcome is not None:
        check_no_leak(outcome, _positions(expressions + offsets) | set(reserved_columns(layout)))
        left = as_outcome(learn(outcome, source), outcome)
        y = left if y is None else reconcile(left, y, outcome["name"], classifies)
    elif y is not None:
        named = {quote(name) for name in names_in(text)}
        check_dot(source, [j for j in dot if quote(source.name(j)) in numbers.keys() - named], y)

    n_rows, learned = source.shape[0], [learn_variable(each, source) for each in expressions]
    variables, coded = [variable for variable, _ in learned], [own for _, own in learned]
    products, layout["names"] = plan_terms(
        [[numbers[variable] for variable in term] for term in terms],
        variables,
        has_intercept,
        n_rows,
    )
    values = code_terms(products, variables, coded, n_rows)
    check_sizes(values, layout["names"])
    layout["margins"] = find_margins(products, variables)
    slope_products: list[list[Product]] = [[] for _ in layout["random"]]
    slopes = [values[:, :0] for _ in layout["random"]]
    for k, blocks in enumerate(bars):
        random, slope_products[k], slopes[k] = learn_slopes(
            blocks, numbers, variables, coded, n_rows
        )
        match_to_fixed(random, slope_products[k], slopes[k], products, values, layout["names"])
        layout["random"][k] = random

    offset = table.offset + sum(_as_offset(learn(e, source), e) for e in offsets)
    if trials is not None:
        counts = _count_trials(trials, source)
        if table.trials is not None:  # then prediction needs only that column
            _check_same_trials(counts, table.trials)
            trials = None
        table = replace(table, trials=counts)
    layout["formula"] = {
        "text": text,
        "outcome": outcome,
        "trials": trials,
        "offsets": offsets,
        "variables": variables,
        "products": products,
        "slopes": slope_products,  # None in an older fit, whose slopes are all fixed columns
    }
    _describe_columns(layout, source, variables, products, sum(slope_products, []))
    return (
        replace(table, values=values, offset=offset, slopes=tuple(slopes)),
        layout,
        y,
        has_intercept,
    )


def read_formula_new(
    source: Source, layout: Layout, groups: Any, owner: str, for_outcome: bool
) -> Table:
    """Read a later table. It needs only the columns that the right side names, in any order."""
    source = as_in_fit(source, layout, owner)
    table = match_roles(source, layout, groups, owner, for_outcome)
    values, slopes, offset = code_formula(source, layout)
    if (trials := (layout["formula"] or {})["trials"]) is not None:
        table = replace(table, trials=_count_trials(trials, source))
    return replace(table, values=values, slopes=slopes, offset=table.offset + offset)


def code_formula(source: Source, layout: Layout) -> tuple[np.ndarray, tuple[np.ndarray, ...], Any]:
    """Return the fixed part, slopes and formula's offset of a table that `as_in_fit` gave."""
    fitted, n_rows = layout["formula"], source.shape[0]
    assert fitted is not None
    variables = fitted["variables"]
    coded = [code_variable(each, compute(each["expression"], source)) for each in variables]
    values = code_terms(fitted["products"], variables, coded, n_rows)
    slopes = tuple(
        values.take(random["fixed"], axis=1)
        if products is None
        else code_terms(products, variables, coded, n_rows)
        for random, products in zip(layout["random"], fitted["slopes"], strict=True)
    )
    return values, slopes, code_offset(source, layout)


def code_offset(source: Source, layout: Layout) -> Any:
    """Return the sum of the formula's offsets, for a table that `as_in_fit` gave."""
    offsets = layout["formula"]["offsets"] if layout["formula"] else []
    return sum(_as_offset(compute(each, source), each) for each in offsets)


def read_left_side(source: Source, layout: Layout, y: Any, owner: str) -> Any:
    """Return a later table's outcome: `y`, or else the formula's left side if X has it."""
    outcome, labels = (layout["formula"] or {}).get("outcome"), layout["column_labels"]
    if outcome is None or (y is not None and outcome["code"] is None):
        return y
    lacking = (
        labels and source.labels and {labels[j] for j in _positions([outcome])} - {*source.labels}
    )
    if lacking:
        if y is not None:
            warn_if_untransformed(outcome["name"], y)
        return y
    left = as_outcome(compute(outcome, as_in_fit(source, layout, owner, check=False)), outcome)
    return left if y is None else reconcile(left, y, outcome["name"], classifies=False)


def as_in_fit(source: Source, layout: Layout, owner: str, check: bool = True) -> Source:
    """Put a later table's columns where they were in `fit`. One that it lacks fails on use."""
    fitted, given = layout["column_labels"], source.labels
    if fitted is None or given is None:
        if check:
            check_columns(source, layout, owner)
        return source
    positions = {label: j for j, label in enumerate(given)}
    total: Any = (layout["formula"] or {}).get("trials")

    def column(position: int) -> pd.Series:
        label = fitted[position]
        if label in positions:
            return source.column(positions[label])
        advice = suggest(str(label), given)
        if "group" in reserved_columns(layout).get(position, ""):
            advice = f"To predict for new groups, fill {listing([label])} with None."
        elif position in _positions([total] * isinstance(total, dict)):
            advice = (
                f"The trials are {total['name']}. To predict the chance of a success, fill those "
                "columns so that they give one trial."
            )
        raise ValueError(f"X lacks the column {label!r}, which {owner} was fitted with. {advice}")

    return replace(source, shape=(source.shape[0], len(fitted)), column=column, labels=fitted)


def _positions(expressions: list[Expression]) -> set[int]:
    return {column["position"] for expression in expressions for column in expression["inputs"]}


def _as_offset(value: Any, expression: Expression) -> np.ndarray:
    title = f"The formula's offset({expression['name']})"
    if not isinstance(value, pd.Series):
        raise ValueError(f"{title} must be one column of numbers.")
    return read_numbers(value, title)


def _count_trials(trials: Expression | float, source: Source) -> np.ndarray:
    """The sum of the two sides of a cbind()."""
    title = "The sum of the formula's cbind(), which counts the trials,"
    if isinstance(trials, float):
        return check_trials(np.full(source.shape[0], trials), title)
    counts = np.array(read_numbers(as_outcome(compute(trials, source), trials), title))
    whole = np.round(counts)  # a share times its trials is whole only to rounding error
    return check_trials(np.where(np.isclose(counts, whole, 1e-9, 0), whole, counts), title)


def _check_same_trials(counts: np.ndarray, given: np.ndarray) -> None:
    if (differs := counts != given).any():
        raise ValueError(
            "The formula's cbind() does not add up to the trials_column in "
            f"{which_rows(differs)}. Leave trials_column out."
        )


def _describe_columns(
    layout: Layout,
    source: Source,
    variables: list[Variable],
    fixed: list[Product],
    slopes: list[Product],
) -> None:
    """Say which columns of X the terms read, and which columns of the fixed part they feed."""
    predictors: dict[int, Predictor] = {}
    for at, term in enumerate([*fixed, *slopes]):
        own = [variables[j] for j in term["variables"]]
        positions = sorted(_positions([variable["expression"] for variable in own]))
        columns = term["columns"] if at < len(fixed) else []
        layout["categorical"] += [all(v["discrete"] for v in own)] * len(columns)
        layout["sources"] += positions[:1] * len(columns)
        for position in positions:
            if position not in predictors:
                predictors[position] = _predictor(source, position, variables)
            predictors[position]["columns"] += columns
    layout["predictors"] = [predictors[position] for position in sorted(predictors)]


def _predictor(source: Source, position: int, variables: list[Variable]) -> Predictor:
    """Describe a column. It is a category if it is text, or if it is by itself inside C()."""
    kind, levels, order = "", None, None
    for variable in variables:
        expression, feature = variable["expression"], variable["feature"]
        for column in expression["inputs"]:
            if column["position"] == position:
                kind, code = column["kind"], expression["code"]
                alone = (f"C(_{position})", f"C(_{position},", f"relevel(_{position},")
                if feature is not None and (code is None or code.startswith(alone)):
                    levels = feature["levels"]
                    order = levels if code is None else order
    if order is None and (levels is not None or kind in ("text", "category")):
        order = factorize_labels(source.column(position))[1]
        if kind == "category":
            found = match_labels(declared_levels(source.column(position), "X"), order)
            order = order[found[found >= 0]]
    predictor: Predictor = {
        "position": position,
        "name": source.name(position),
        "kind": kind if order is None else "category",
        "levels": order if levels is None else levels,
        "columns": [],
        "covariance": None,
    }
    if order is not None:
        predictor["order"] = order
    return predictor
