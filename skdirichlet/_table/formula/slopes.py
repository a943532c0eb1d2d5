"""The columns of a formula's random slopes. As in lme4, each bar is coded by itself."""

import numpy as np

from skdirichlet._table.containers import Random
from skdirichlet._table.formula.bars import Block
from skdirichlet._table.formula.design import (
    Product,
    Variable,
    check_sizes,
    code_terms,
    find_margins,
    plan_terms,
)


def learn_slopes(
    blocks: list[Block],
    numbers: dict[str, int],
    variables: list[Variable],
    coded: list[np.ndarray],
    n_rows: int,
) -> tuple[Random, list[Product], np.ndarray]:
    """Return one factor's description, terms and columns. `numbers` index the variables."""
    has_intercept = any(block.has_intercept for block in blocks)
    products: list[Product] = []
    names: list[str] = []
    positions = []
    for block in sorted(blocks, key=lambda block: not block.has_intercept):
        terms = [[numbers[variable] for variable in term] for term in block.terms]
        own, more = plan_terms(terms, variables, block.has_intercept, n_rows, len(names))
        slopes = [has_intercept + j for term in own for j in term["columns"]]
        positions.append([0] * block.has_intercept + slopes)
        products, names = products + own, names + more
    values = code_terms(products, variables, coded, n_rows)
    check_sizes(values, names)
    random: Random = {
        "has_intercept": has_intercept,
        "names": names,
        "blocks": [block for block in positions if block],
        "fixed": [-1] * len(names),
        "margins": find_margins(products, variables),
    }
    return random, products, values


def match_to_fixed(
    random: Random,
    products: list[Product],
    slopes: np.ndarray,
    fixed: list[Product],
    values: np.ndarray,
    names: list[str],
) -> None:
    """Find the slopes that are columns of the fixed part too, and name them as it does."""
    columns = {frozenset(term["variables"]): term["columns"] for term in fixed}
    for term in products:
        for j in term["columns"]:
            alike = columns.get(frozenset(term["variables"]), [])
            same = [k for k in alike if np.array_equal(values[:, k], slopes[:, j])]
            # Empty cells of an interaction are equal to each other, but only in this table.
            same = same if len(same) == 1 else [k for k in same if names[k] == random["names"][j]]
            if same:
                random["fixed"][j], random["names"][j] = same[0], names[same[0]]
