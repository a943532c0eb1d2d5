"""Reading the table given to `fit`, and later tables in the same way."""

from typing import Any

import numpy as np
import pandas as pd

from skdirichlet._table.containers import Layout, Table
from skdirichlet._table.features import code_features, learn_features, width
from skdirichlet._table.groups import check_same_grouping, learn_groups, match_groups
from skdirichlet._table.messages import warn, which_rows
from skdirichlet._table.numeric import read_numbers
from skdirichlet._table.selection import locate
from skdirichlet._table.sources import Source, open_table, open_vector


def read_training(
    X: Any,
    *,
    group_column: Any,
    groups: Any,
    offset_column: Any = None,
    exposure_column: Any = None,
) -> tuple[Table, Layout]:
    """Check and code the training table, and record how it was done."""
    source = open_table(X)
    n_rows, n_columns = source.shape
    if n_columns == 0 and groups is None:
        raise ValueError(
            f"X has 0 feature(s) (shape={source.shape}) while a minimum of 1 is "
            "required. A column of groups is enough."
        )
    roles = _locate_roles(
        source,
        group_column=group_column,
        offset_column=offset_column,
        exposure_column=exposure_column,
    )

    grouping = _find_grouping(source, roles, groups)
    if grouping is None:
        codes, seen, labels = np.full(n_rows, -1, dtype=np.intp), None, None
    else:
        codes, seen = learn_groups(*grouping)
        labels = seen[codes]

    features, names, categorical = learn_features(
        source, (j for j in range(n_columns) if j not in roles.values())
    )
    layout: Layout = {
        "names": names,
        "categorical": categorical,
        "sources": [f["position"] for f in features for _ in range(width(f))],
        "features": features,
        "groups": seen,
        "n_features_in": n_columns,
        "feature_names_in": source.feature_names,
        "column_labels": source.labels,
        "roles": roles,
    }
    values = code_features(source, features, training=True)
    return Table(values, codes, labels, _read_offset(source, roles)), layout


def read_new(X: Any, layout: Layout, *, groups: Any = None, owner: str = "the model") -> Table:
    """Check and code a later table as the training table was.

    `owner` is the estimator's class name, for messages.
    """
    source = open_table(X)
    _check_labels(source, layout, owner)
    if source.shape[1] != layout["n_features_in"]:
        raise ValueError(
            f"X has {source.shape[1]} features, but {owner} is expecting "
            f"{layout['n_features_in']} features as input. Pass the columns given to "
            "fit, in the same order."
        )
    values = code_features(source, layout["features"], training=False)

    codes, labels = np.full(source.shape[0], -1, dtype=np.intp), None
    grouping = _find_grouping(source, layout["roles"], groups)
    if layout["groups"] is None:
        if grouping is not None:
            raise ValueError(
                f"groups= was given, but {owner} was fitted without groups. Leave it "
                "out, or give the groups to fit too."
            )
    elif grouping is None:
        warn(
            f"{owner} was fitted with groups= but is given none now, so every row is "
            "treated as coming from a new group. Pass groups= here too. Scorers and "
            "cross_val_predict cannot: for them, put the labels in X and set "
            "group_column."
        )
    else:
        codes, labels = match_groups(*grouping, layout["groups"])
    return Table(values, codes, labels, _read_offset(source, layout["roles"]))


def _locate_roles(source: Source, **columns: Any) -> dict[str, int]:
    roles: dict[str, int] = {}
    for role, column in columns.items():
        if column is None:
            continue
        position = locate(column, role, source.labels, source.shape[1], source.index_names)
        for other, taken in roles.items():
            if taken == position:
                raise ValueError(
                    f"{source.title(position)} is both the {other} and the {role}. Give "
                    "each its own column."
                )
        roles[role] = position
    return roles


def _find_grouping(
    source: Source, roles: dict[str, int], groups: Any
) -> tuple[pd.Series, str] | None:
    """Return the rows' group labels, and what to call them in a message."""
    given = None if groups is None else open_vector(groups, "groups", source.shape[0])
    if "group_column" not in roles:
        return None if given is None else (given, "groups")
    position = roles["group_column"]
    column, title = source.column(position), source.title(position)
    if given is not None:
        check_same_grouping(column, given, title)
    return column, title


def _read_offset(source: Source, roles: dict[str, int]) -> np.ndarray:
    offset = np.zeros(source.shape[0])
    if (position := roles.get("offset_column")) is not None:
        offset += read_numbers(source.column(position), source.title(position))
    if (position := roles.get("exposure_column")) is not None:
        title = source.title(position)
        exposure = read_numbers(source.column(position), title)
        if exposure.min() <= 0:
            raise ValueError(
                f"{title}, the exposure_column, must be positive, but is zero or negative "
                f"in {which_rows(exposure <= 0)}. Drop rows with no exposure. If the "
                "column is already a log, make it the offset_column."
            )
        offset += np.log(exposure)
    return offset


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
        group = layout["roles"].get("group_column")
        if group is not None and fitted[group] in absent:
            lines.append(f"To predict for new groups, fill {fitted[group]!r} with None.")
        else:
            lines.append("Select the fitted columns, as in X[model.feature_names_in_].")
        raise ValueError("\n".join(lines))


def _bullets(heading: str, labels: set[str | int]) -> list[str]:
    shown = [f"- {label}" for label in sorted(labels)[:5]]
    return [heading] * bool(labels) + shown + ["- ..."] * (len(labels) > 5)
