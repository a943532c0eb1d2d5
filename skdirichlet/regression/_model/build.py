"""From a checked table and the user's choices to a `Model`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skdirichlet._table import Table
from skdirichlet.regression._model.families import Family
from skdirichlet.regression._model.families.base import Observations
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.prior import standardise_priors
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.units import Units, measure


class Arranged(NamedTuple):
    """The standardised rows, sorted by group and weighted by their counts alone."""

    rows: Rows
    units: Units
    observations: Observations  # in the same order


def arrange(
    table: Table, seen: Observations, family: Family, has_intercept: bool, slopes: list[int]
) -> Arranged:
    """With no groups, each row of the table is one."""
    codes = table.codes[seen.source] if table.codes[0] >= 0 else seen.source
    y, offset = seen.y, table.offset[seen.source]
    counts = np.bincount(seen.source, seen.counts, table.n_rows)
    units = measure(
        table.values, y - offset if family.is_gaussian else None, counts, has_intercept, slopes
    )
    if family.is_gaussian:
        y, offset = (y - offset - units.y_centre) / units.y_scale, np.zeros(len(y))
    order = np.argsort(codes, kind="stable")
    arrays = {name: part for name, part in seen._asdict().items() if np.ndim(part)}
    seen = seen._replace(**{name: part[order] for name, part in arrays.items()})
    x, starts = units.design(table.values, seen.source), np.append(0, np.cumsum(np.bincount(codes)))
    rows = Rows(y[order], seen.counts, offset[order], x, units.random_design(x), starts)
    return Arranged(rows, units, seen)


def build_model(arranged: Arranged, family: Family, priors: dict[str, Any], law: Any) -> Model:
    """`priors` are in the user's units."""
    rows, units, seen = arranged
    family = replace(family, constant=seen.log_constant).fitted_to(rows, priors, units)
    if np.ndim(seen.precision):
        rows = rows._replace(weight=rows.weight * seen.precision * units.y_scale**2)
    if not law.has_effects:
        rows = rows._replace(z=np.empty((0, len(rows.y))), starts=np.array([0, len(rows.y)]))
    return Model(rows, family, standardise_priors(priors, family, units, law.has_effects), law)
