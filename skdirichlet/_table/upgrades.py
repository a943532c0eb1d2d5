"""Bringing stored layouts up to date, so that tables are read as they were then."""

import copy
from typing import Any

from skdirichlet._table.containers import Layout, column_name, list_predictors
from skdirichlet._table.formula.expressions import upgrade_expression
from skdirichlet._table.slopes import slopes_among_fixed


def upgrade_layout(stored: Any, version: int) -> Layout:
    """Return the layout of a fit that was stored in an older format."""
    layout: Any = copy.deepcopy(stored)
    if version < 2:
        _from_first_format(layout)
    layout["margins"] = [[] for _ in layout["names"]]  # only `fit` reads them
    slopes: list[list[int]] = [layout.get("slopes", []), *([] for _ in layout["others"])]
    layout["random"] = [slopes_among_fixed(layout, columns) for columns in slopes]
    if (formula := layout["formula"]) is not None:
        expressions = [variable["expression"] for variable in formula["variables"]]
        for expression in filter(None, [formula["outcome"], *formula["offsets"], *expressions]):
            upgrade_expression(expression)
        formula |= {"text": None, "trials": None, "slopes": [None for _ in slopes]}
    return layout


def _from_first_format(layout: Any) -> None:
    columns = [layout["roles"].pop("group_column")] if "group_column" in layout["roles"] else []
    labels = layout["column_labels"] or range(layout["n_features_in"])
    layout |= {
        "features": [{"keeps_reference": False, "absent": None} | f for f in layout["features"]],
        "group_columns": columns,
        "group_name": column_name(labels[columns[0]]) if columns else None,
        "others": [],
        "formula": None,
    }
    layout["predictors"] = list_predictors(layout)
