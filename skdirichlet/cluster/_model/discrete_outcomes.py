"""Reading an outcome that is a count or a category."""

from __future__ import annotations

from typing import Any, TypedDict

import numpy as np

from skdirichlet._table import Layout, Table, factorize_labels, open_table
from skdirichlet._table.labels import (
    check_one_kind,
    comparable,
    declared_levels,
    match_labels,
    warn_of_lookalikes,
)
from skdirichlet._table.messages import listing, which_rows
from skdirichlet._table.numeric import column_kind, missing_error, read_numbers
from skdirichlet._table.roles import locate_roles

ROLE = "outcome"  # among a layout's roles, so that the column is not coded as a feature
_MOST_CATEGORIES = 100  # more are ids or measurements, unless they are declared


class Discrete(TypedDict):
    """`categories` is None for a count."""

    name: str
    categories: np.ndarray | None


def locate_outcome(X: Any, outcome: str, group_column: Any, exposure_column: Any) -> Any:
    """The label or position of the one column that has no other role."""
    source = open_table(X)
    main, _, roles = locate_roles(source, group_column, None, {"exposure_column": exposure_column})
    left = [at for at in range(source.shape[1]) if at not in [*main, *roles.values()]]
    if len(left) != 1:
        found = f"{len(left)} ({listing(map(source.name, left))})" if left else "none"
        raise ValueError(
            f"outcome={outcome!r} takes one outcome, but X has {found}: every column with no other "
            "role is one, and y is ignored. Several outcomes, of one kind or of mixed kinds, "
            "cannot be modelled together yet: fit each by itself, or combine categories into one "
            "column."
        )
    return left[0] if source.labels is None else source.labels[left[0]]


def learn_outcome(X: Any, layout: Layout, outcome: str) -> Discrete:
    """Its name, and its categories: as declared, or else sorted."""
    source, at = open_table(X), layout["roles"][ROLE]
    column, title = source.column(at), source.title(at)
    if outcome == "count":
        return {"name": source.name(at), "categories": None}
    codes, levels = factorize_labels(column, title)
    if codes.min() < 0:
        raise missing_error(codes < 0, title)
    check_one_kind(levels, title)
    if len(levels) < 2:
        raise ValueError(
            f"{title} has only one category, {listing(levels)}, so its groups cannot differ. "
            "Add rows with another."
        )
    if column_kind(column, title) == "category":
        return {"name": source.name(at), "categories": declared_levels(column, title)}
    is_fractional = levels.dtype.kind == "f" and (levels % 1).any()
    if len(levels) > _MOST_CATEGORIES or (is_fractional and 2 * len(levels) > len(codes)):
        raise ValueError(
            f"{title} has {len(levels):,} different values ({listing(levels, 3)}), so it does not "
            "look categorical. Use outcome='continuous' or 'count', merge rare categories, or "
            "declare them with astype('category')."
        )
    warn_of_lookalikes(levels, title)
    return {"name": source.name(at), "categories": levels}


def read_outcome(X: Any, layout: Layout, known: Discrete, table: Table) -> np.ndarray:
    """Each row's count and exposure, or the number of its category."""
    source, at = open_table(X), layout["roles"][ROLE]
    column, title = source.column(at), source.title(at)
    if known["categories"] is None:
        counts = read_numbers(column, title)
        problems = {"negative": counts < 0, "a fraction": counts != np.round(counts)}
        for problem, rows in problems.items():
            if rows.any():
                raise ValueError(
                    f"{title} must hold counts, whole numbers from 0 up, but is {problem} in "
                    f"{which_rows(rows)}. For a rate, give the count with its `exposure_column`; "
                    "for a measurement, use outcome='continuous'."
                )
        return np.column_stack([counts, np.exp(table.offset)])
    codes, levels = factorize_labels(column, title)
    if codes.min() < 0:
        raise missing_error(codes < 0, title)
    found = match_labels(levels, known["categories"])
    if (unseen := found < 0).any():
        raise ValueError(
            f"{title} has the unseen category {listing(comparable(levels[unseen]))} in "
            f"{which_rows(unseen[codes])}. The fitted ones are {listing(known['categories'], 10)}. "
            "Correct the values, or declare every category with astype('category') before the "
            "table is split."
        )
    return found[codes, None].astype(float)


def check_resolution(resolution: Any, outcome: str) -> None:
    """Refuse a rounding step, which such an outcome cannot have."""
    if not (resolution is None or (np.ndim(resolution) == 0 and resolution in ("auto", 0))):
        raise ValueError(
            f"`resolution` is for a continuous outcome, but outcome={outcome!r}. Leave it out."
        )
