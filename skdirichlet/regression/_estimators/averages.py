"""What each column of X does to the expected outcome, averaged over a table's rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skdirichlet._table import Table, warn
from skdirichlet._table.changes import Changes
from skdirichlet._table.containers import Predictor
from skdirichlet.regression._posterior.predictive import Predictive
from skdirichlet.regression._posterior.totals import place_strangers, totals

_CELLS = 150_000_000  # expected outcomes to compute, past which the draws are thinned
_FEWEST_DRAWS = 200
_NUDGE = 1e-5  # the largest change in a standardised column that a slope is taken over


def average_draws(
    predictive: Predictive, table: Table, weights: np.ndarray, changes: Changes
) -> Iterator[tuple[str, np.ndarray]]:
    """The name and the draws of each average effect."""
    predictors, units = changes.layout["predictors"], predictive.units
    if predictors and not predictive.family.is_gaussian:
        passes = 1 + sum(1 if each["kind"] == "number" else _n_levels(each) for each in predictors)
        predictive = predictive.thinned(max(_CELLS // (passes * table.n_rows), _FEWEST_DRAWS))
    predictive, rows, source, share = place_strangers(predictive, table)
    shares, bins = weights[source] * share / weights.sum(), np.zeros(len(source), np.intp)

    def average(shift: np.ndarray) -> np.ndarray:
        """Of the expected outcome, with the coded columns and the offset moved by so much."""
        values, offset = rows.values + shift[source, :-1], rows.offset + shift[source, -1]
        pairs = zip(rows.slopes, units.factors, strict=True)
        slopes = tuple(z + shift[source][:, c.fixed] * (np.array(c.fixed) >= 0) for z, c in pairs)
        return totals(
            predictive, replace(rows, values=values, offset=offset, slopes=slopes), shares, bins, 1
        )[0]

    as_it_is = average(np.zeros((table.n_rows, table.values.shape[1] + 1)))
    for predictor in predictors:
        name = predictor["name"]
        if predictor["kind"] in ("category", "boolean"):
            here = changes.as_given(predictor)
            levels = ((label, average(coded - here)) for label, coded in changes.levels(predictor))
            _, reference = next(levels)
            yield from ((label, draws - reference) for label, draws in levels)
        elif predictor["kind"] == "number" and (slopes := changes.slopes(predictor)) is not None:
            step = _NUDGE / (np.abs(slopes / np.append(units.scale, units.y_scale)).max() or 1.0)
            yield name, (average(step * slopes) - as_it_is) / step
        else:
            warn(
                f"{name!r} has no average slope, because it is not a number or because the "
                "formula's slope in it is infinite at some rows, as that of a square root is at 0. "
                "Its row is left missing. Make its transform a column of X."
            )
            yield name, np.array([np.nan])


def _n_levels(predictor: Predictor) -> int:
    return 2 if predictor["levels"] is None else len(predictor["levels"])
