"""Reading the table given to `fit`, and later tables in the same way."""

from dataclasses import replace
from typing import Any

import numpy as np

from skdirichlet._table.containers import Factor, Layout, Table, list_predictors, reserved_columns
from skdirichlet._table.features import code_features, learn_features, width
from skdirichlet._table.groups import (
    Parts,
    check_same_grouping,
    learn_groups,
    match_groups,
    screen_factors,
    screen_position,
)
from skdirichlet._table.messages import listing, warn
from skdirichlet._table.roles import OF_OUTCOME, locate_roles, read_roles
from skdirichlet._table.selection import COLLECTIONS, positions_of
from skdirichlet._table.slopes import copy_slopes, slopes_among_fixed
from skdirichlet._table.sources import Source, check_alignment, open_table, open_vector


def read_training(
    X: Any,
    *,
    group_column: Any,
    groups: Any,
    other_groups: Any = None,
    random_slopes: Any = None,
    has_intercept: bool = True,
    **role_columns: Any,
) -> tuple[Table, Layout]:
    """Check and code the training table, and record how it was done.

    `role_columns` are any of `offset_column`, `exposure_column`, `trials_column`,
    `noise_sd_column` and `entry_column`.
    """
    check_alignment(X=X, groups=groups)
    source = open_table(X)
    if source.shape[1] == 0 and groups is None:
        raise ValueError(
            f"X has 0 feature(s) (shape={source.shape}) while a minimum of 1 is "
            "required. A column of groups is enough."
        )
    table, layout = learn_roles(source, group_column, groups, other_groups, role_columns)
    reserved = reserved_columns(layout)
    features, layout["names"], layout["categorical"] = learn_features(
        source, (j for j in range(source.shape[1]) if j not in reserved), has_intercept
    )
    layout["features"] = features
    layout["sources"] = [f["position"] for f in features for _ in range(width(f))]
    layout["predictors"] = list_predictors(layout)
    values = code_features(source, features, training=True)
    layout["margins"] = [[] for _ in layout["names"]]
    layout["random"][0] = slopes_among_fixed(
        layout, positions_of(layout, random_slopes, "random_slopes")
    )
    return replace(table, values=values, slopes=copy_slopes(values, layout)), layout


def learn_roles(
    source: Source, group_column: Any, groups: Any, other_groups: Any, columns: dict[str, Any]
) -> tuple[Table, Layout]:
    """Read all of a training table but its features."""
    n_rows, n_columns = source.shape
    main, others, roles = locate_roles(source, group_column, other_groups, columns)
    codes, seen, labels = np.full(n_rows, -1, dtype=np.intp), None, None
    if parts := _main_factor(source, main, groups):
        codes, seen = learn_groups(parts)
        labels = seen[codes]
    elif others:
        raise ValueError(
            "other_groups was given, but there is no main factor. Make one of them the "
            "group_column: the one whose effects random_effects should describe."
        )
    name = _factor_name(source, main) if main else None
    other_codes = np.empty((len(others), n_rows), dtype=np.intp)
    factors: list[Factor] = []
    for k, positions in enumerate(others):
        other_codes[k], levels = learn_groups(_parts(source, positions))
        factors.append(
            {"name": _factor_name(source, positions), "levels": levels, "columns": positions}
        )
    if main and seen is not None and _is_position(group_column, source):
        screen_position(seen, source.title(main[0]), "group_column")
    given = other_groups if isinstance(other_groups, COLLECTIONS) else [other_groups]
    for column, factor in zip(given, factors, strict=False):
        if _is_position(column, source):
            screen_position(factor["levels"], source.title(factor["columns"][0]), "other_groups")
    named = [(factor["name"], own) for factor, own in zip(factors, other_codes, strict=True)]
    if named:
        screen_factors([(name or "groups", codes), *named])
    layout: Layout = {
        "names": [],
        "categorical": [],
        "sources": [],
        "margins": [],
        "features": [],
        "predictors": [],
        "random": [],
        "groups": seen,
        "n_features_in": n_columns,
        "feature_names_in": source.feature_names,
        "column_labels": source.labels,
        "roles": roles,
        "group_columns": main,
        "group_name": name,
        "others": factors,
        "formula": None,
    }
    layout["random"] = [slopes_among_fixed(layout, []) for _ in range(1 + len(factors))]
    other_labels = [f["levels"][own] for f, own in zip(factors, other_codes, strict=True)]
    numbers = read_roles(source, roles, for_outcome=True)
    return Table(np.empty((n_rows, 0)), codes, labels, *numbers, other_codes, other_labels), layout


def read_new(
    X: Any,
    layout: Layout,
    *,
    groups: Any = None,
    owner: str = "the model",
    for_outcome: bool = False,
) -> Table:
    """Check and code a later table as the training table was.

    `owner` is the estimator's class name, for messages. A column of known noise or of entries is
    read, and needed, only `for_outcome`.
    """
    check_alignment(X=X, groups=groups)
    source = open_table(X)
    if not for_outcome:
        source = _without_outcome_role(source, layout)
    check_columns(source, layout, owner)
    values = code_features(source, layout["features"], training=False)
    table = match_roles(source, layout, groups, owner, for_outcome)
    return replace(table, values=values, slopes=copy_slopes(values, layout))


def match_roles(
    source: Source, layout: Layout, groups: Any, owner: str, for_outcome: bool
) -> Table:
    """Read all of a later table but its features."""
    n_rows = source.shape[0]
    codes, labels = np.full(n_rows, -1, dtype=np.intp), None
    parts = _main_factor(source, layout["group_columns"], groups)
    if layout["groups"] is None:
        if parts:
            raise ValueError(
                f"groups= was given, but {owner} was fitted without groups. Leave it "
                "out, or give the groups to fit too."
            )
    elif not parts:
        warn(
            f"{owner} was fitted with groups= but is given none now, so every row is "
            "treated as coming from a new group. Pass groups= here too. Scorers and "
            "cross_val_predict cannot: for them, put the labels in X and set "
            "group_column."
        )
    else:
        codes, labels = match_groups(parts, layout["groups"])
    others = [match_groups(_parts(source, f["columns"]), f["levels"]) for f in layout["others"]]
    other_codes = np.array([own for own, _ in others], dtype=np.intp).reshape(-1, n_rows)
    other_labels = [own for _, own in others]
    numbers = read_roles(source, layout["roles"], for_outcome)
    return Table(np.empty((n_rows, 0)), codes, labels, *numbers, other_codes, other_labels)


def check_columns(source: Source, layout: Layout, owner: str) -> None:
    """Hold a later table's columns to those of `fit`."""
    _check_labels(source, layout, owner)
    if source.shape[1] != layout["n_features_in"]:
        raise ValueError(
            f"X has {source.shape[1]} features, but {owner} is expecting "
            f"{layout['n_features_in']} features as input. Pass the columns given to "
            "fit, in the same order."
        )


def _is_position(column: Any, source: Source) -> bool:
    column = column[0] if isinstance(column, list | tuple) and len(column) == 1 else column
    return isinstance(column, int | np.integer) and column not in (source.labels or [])


def _parts(source: Source, positions: list[int]) -> Parts:
    return [(source.column(j), source.title(j)) for j in positions]


def _factor_name(source: Source, positions: list[int]) -> str:
    return ":".join(map(source.name, positions))


def _main_factor(source: Source, positions: list[int], groups: Any) -> Parts:
    """Return the columns that hold the rows' group labels; none if there are no groups."""
    parts = _parts(source, positions)
    if groups is None:
        return parts
    given = open_vector(groups, "groups", source.shape[0])
    if not parts:
        return [(given, "groups")]
    check_same_grouping(parts, given)
    return parts


def _without_outcome_role(source: Source, layout: Layout) -> Source:
    """Let a frame lack a column `OF_OUTCOME`, by leaving a gap where it stood."""
    roles, fitted = layout["roles"], layout["column_labels"]
    gap = next((roles[role] for role in OF_OUTCOME if role in roles), None)
    if gap is None or fitted is None or source.labels is None or fitted[gap] in source.labels:
        return source
    if source.shape[1] >= len(fitted):
        return source
    return replace(
        source,
        shape=(source.shape[0], source.shape[1] + 1),
        column=lambda j: source.column(j - (j > gap)),
        labels=[*source.labels[:gap], fitted[gap], *source.labels[gap:]],
    )


def _check_labels(source: Source, layout: Layout, owner: str) -> None:
    """Hold the column labels to those of `fit`, in the words of scikit-learn's checks."""
    fitted, given = layout["column_labels"], source.labels
    had_names, has_names = layout["feature_names_in"], source.feature_names
    if had_names is not None and has_names is None:
        warn(
            f"X does not have valid feature names, but {owner} was fitted with them. "
            "Its columns are taken by position; pass a DataFrame to have them checked."
        )
    elif had_names is None and has_names is not None:
        warn(
            f"X has feature names, but {owner} was fitted without them. Its columns "
            "are taken by position."
        )
    elif fitted is not None and given is not None and fitted != given:
        extra, absent = set(given) - set(fitted), set(fitted) - set(given)
        lines = ["The feature names should match those that were passed during fit."]
        lines += _bullets("Feature names unseen at fit time:", extra)
        lines += _bullets("Feature names seen at fit time, yet now missing:", absent)
        if not extra and not absent:
            lines.append("Feature names must be in the same order as they were in fit.")
        factors = [j for j, role in reserved_columns(layout).items() if "group" in role]
        if lacking := [fitted[j] for j in factors if fitted[j] in absent]:
            lines.append(f"To predict for new groups, fill {listing(lacking)} with None.")
        else:
            lines.append("Select the fitted columns, as in X[model.feature_names_in_].")
        raise ValueError("\n".join(lines))


def _bullets(heading: str, labels: set[str | int]) -> list[str]:
    shown = [f"- {label}" for label in sorted(labels)[:5]]
    return [heading] * bool(labels) + shown + ["- ..."] * (len(labels) > 5)
