"""From a checked table and the user's choices to a `Model`."""

from __future__ import annotations

from typing import Any

import numpy as np

from skdirichlet._core.urn import Urn
from skdirichlet._table import Table
from skdirichlet.regression._model.families import Family
from skdirichlet.regression._model.model import Model, Rows
from skdirichlet.regression._model.prior import standardise_priors
from skdirichlet.regression._model.units import Units


def arrange(table: Table, y: np.ndarray, family: Family, units: Units) -> Rows:
    """The standardised rows, sorted by group. With no groups, each row is one."""
    codes = table.codes if table.codes[0] >= 0 else np.arange(len(y))
    order = np.argsort(codes, kind="stable")
    offset = table.offset
    if family.has_noise:
        y, offset = (y - offset - units.y_centre) / units.y_scale, np.zeros(len(y))
    x = units.design(table.values, order)
    starts = np.append(0, np.cumsum(np.bincount(codes)))
    return Rows(y[order], offset[order], x, units.random_design(x), starts)


def build_model(
    rows: Rows,
    family: Family,
    units: Units,
    priors: dict[str, Any],
    effects: str | None,
    df: float,
    discount: float,
) -> Model:
    """`priors` has a concentration if, and only if, the model has a Dirichlet process."""
    n_units = len(rows.starts) - 1
    if effects is None:
        n_units = len(rows.y)
        rows = rows._replace(z=np.empty((0, n_units)), starts=np.array([0, n_units]))
    urn = Urn(priors["concentration"], n_units, discount) if "concentration" in priors else None
    return Model(rows, family, *standardise_priors(priors, units, bool(effects)), effects, df, urn)
