"""From a checked table and the user's choices to a `Model`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skdirichlet._table import Layout, Table, check_memory
from skdirichlet.regression._model import prior
from skdirichlet.regression._model.covariance import NO_TERMS
from skdirichlet.regression._model.effects import Effects, Settings
from skdirichlet.regression._model.factors import Factor
from skdirichlet.regression._model.families import Family
from skdirichlet.regression._model.families.base import Observations
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.units import Units, measure_factor, measure_fixed


class Training(NamedTuple):
    """The data that a model is built on."""

    table: Table
    layout: Layout
    y: np.ndarray
    weights: np.ndarray
    has_intercept: bool


class Built(NamedTuple):
    model: Model
    units: Units
    priors: dict[str, Any]  # in the user's units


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


def build_model(
    training: Training,
    family: Family,
    kind: type[Effects],
    settings: Settings,
    given: dict[str, Any],
) -> Built:
    """Standardise the rows, sort them by group, and settle the priors that were `given` as None."""
    table, layout, y, weights, _ = training
    seen, for_factors = family.observe(table, y, weights), prior.given_by_factor(given, layout)
    units = _measure(training, seen, family, given["coef_prior"], for_factors)
    rows, seen = _arrange(table, seen, family, units)
    family, codes = family.encode(table, seen._replace(y=rows.y), given)
    rows = rows._replace(y=codes)
    effects = kind.build(rows, settings)
    n_groups = len(rows.starts) - 1 if table.codes[0] >= 0 else weights.sum()
    priors = prior.choose_priors(given, rows, family, units, layout, n_groups) | effects.priors()
    family = replace(family, constant=seen.log_constant).fitted_to(rows, priors, units)
    if np.ndim(seen.precision):
        rows = rows._replace(weight=rows.weight * seen.precision * units.y_scale**2)
    main, *others = (
        prior.standardise_covariance(chosen, for_factors[at] is None, units, layout, at)
        for at, chosen in enumerate([priors["effect_prior"], *priors.get("other_prior", ())])
    )
    if not effects.has_effects:
        rows = rows._replace(z=np.empty((0, len(rows.y))), starts=np.array([0, len(rows.y)]))
        main = NO_TERMS
    factors = tuple(
        Factor(codes[seen.source], int(codes.max()) + 1, columns.design(slopes, seen.source), each)
        for codes, slopes, columns, each in zip(
            table.other_codes, table.slopes[1:], units.factors[1:], others, strict=True
        )
    )
    on_coef = prior.standardise_coefficients(given, priors, family, units, layout["names"])
    return Built(Model(rows, family, on_coef, effects, main, factors), units, priors)


def _measure(
    training: Training, seen: Observations, family: Family, coef_prior: Any, for_factors: list[Any]
) -> Units:
    """Only a default prior is put on orthogonalised columns: an explicit one is in raw units."""
    table, layout, _, _, has_intercept = training
    counts = np.bincount(seen.source, seen.counts, table.n_rows)
    margins = layout["margins"] if coef_prior is None else None
    factors = tuple(
        measure_factor(slopes, counts, random, each is None)
        for slopes, random, each in zip(table.slopes, layout["random"], for_factors, strict=True)
    )
    of_y = family.outcome_units(seen, table.offset[seen.source], has_intercept)
    return Units(measure_fixed(table.values, counts, has_intercept, margins), factors, *of_y)


def _arrange(
    table: Table, seen: Observations, family: Family, units: Units
) -> tuple[Rows, Observations]:
    """Both sorted by group, and weighted by their counts alone. With no groups, each row is one."""
    codes = table.codes[seen.source] if table.codes[0] >= 0 else seen.source
    order, starts = np.argsort(codes, kind="stable"), np.append(0, np.cumsum(np.bincount(codes)))
    arrays = {name: part for name, part in seen._asdict().items() if np.ndim(part)}
    seen = seen._replace(**{name: part[order] for name, part in arrays.items()})
    y, offset = family.standardise(seen.y, table.offset[seen.source], units)
    x, z = (
        units.design(table.values, seen.source),
        units.factors[0].design(table.slopes[0], seen.source),
    )
    return Rows(y, seen.counts, offset, x, z, starts), seen
