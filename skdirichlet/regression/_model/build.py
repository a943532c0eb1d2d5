"""From a checked table and the user's choices to a `Model`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skdirichlet._table import Table, check_memory
from skdirichlet.priors import InverseGamma
from skdirichlet.regression._model.effects import Effects
from skdirichlet.regression._model.factors import Factor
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
    other_codes: tuple[np.ndarray, ...] = ()


def repeat_rows(
    table: Table, y: np.ndarray, weights: np.ndarray
) -> tuple[Table, np.ndarray, np.ndarray]:
    """Write weights out as rows, for a model that gives each row a value of its own.

    What is left of a fractional weight goes on one last copy.
    """
    check_memory(
        8 * np.ceil(weights).sum() * (table.values.shape[1] + 100),
        f"With no groups each row has its own effect, so the {weights.sum():,.0f} rows that "
        "sample_weight stands for",
        "Give the groups, or set random_effects=None.",
    )
    copies = np.ceil(weights).astype(np.intp)
    source, rest = np.repeat(np.arange(len(y)), copies), np.ones(copies.sum())
    rest[np.cumsum(copies) - 1] = weights - (copies - 1)
    return table.take(source), y[source], rest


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
    if np.ndim(seen.precision):  # estimates that agree closely still leave this much in doubt
        noise = np.average(1 / seen.precision, weights=counts) ** 0.5
        spread = units.y_scale if np.ptp(y - offset) or not has_intercept else 0.0
        units = units._replace(y_scale=math.hypot(spread, noise))
    if family.is_gaussian:
        y, offset = (y - offset - units.y_centre) / units.y_scale, np.zeros(len(y))
    order = np.argsort(codes, kind="stable")
    arrays = {name: part for name, part in seen._asdict().items() if np.ndim(part)}
    seen = seen._replace(**{name: part[order] for name, part in arrays.items()})
    x, starts = units.design(table.values, seen.source), np.append(0, np.cumsum(np.bincount(codes)))
    rows = Rows(y[order], seen.counts, offset[order], x, units.random_design(x), starts)
    return Arranged(rows, units, seen, tuple(each[seen.source] for each in table.other_codes))


def build_model(
    arranged: Arranged, family: Family, priors: dict[str, Any], effects: Effects
) -> Model:
    """`priors` are in the user's units."""
    rows, units, seen, other_codes = arranged
    family = replace(family, constant=seen.log_constant).fitted_to(rows, priors, units)
    if np.ndim(seen.precision):
        rows = rows._replace(weight=rows.weight * seen.precision * units.y_scale**2)
    if not effects.has_effects:
        rows = rows._replace(z=np.empty((0, len(rows.y))), starts=np.array([0, len(rows.y)]))
    factors = tuple(
        Factor(
            codes, int(codes.max()) + 1, InverseGamma(prior.shape, prior.scale / units.y_scale**2)
        )
        for codes, prior in zip(other_codes, priors.get("other_prior", ()), strict=True)
    )
    prior = standardise_priors(priors, family, units, effects.has_effects)
    return Model(rows, family, prior, effects, factors)
