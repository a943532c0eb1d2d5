"""Marginal means, their contrasts and tests, and average effects: changes to a table's columns."""

from __future__ import annotations

from functools import partial
from itertools import combinations, pairwise, product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skdirichlet._table import check_memory, warn
from skdirichlet._table.changes import Changes, Shift
from skdirichlet._table.grids import Grid, collapse, dependences, list_columns, term_contrasts
from skdirichlet._table.messages import listing
from skdirichlet.regression._posterior.averages import Change, average
from skdirichlet.regression._posterior.predictive import Predictive
from skdirichlet.regression._posterior.totals import Scale

_ROUNDING = 1e-9  # a smaller share of the largest singular value is rounding error
_MOST_PER_DRAW = 0.25  # contrasts in a test: with more, its statistic is mostly Monte Carlo error


def describe(draws: np.ndarray, tails: tuple[float, float], index: Any) -> pd.DataFrame:
    """A row for each line of (quantity, draw) draws."""
    lower, upper = np.quantile(draws, tails, axis=1).reshape(2, -1)
    sds = np.std(draws - draws[:, :1], axis=1)  # exactly 0 for a constant
    columns = {"mean": draws.mean(axis=1), "sd": sds, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=index)


def index_of(levels: dict[str, list[Any]]) -> pd.Index:
    """A row for each combination of these levels."""
    if not levels:
        return pd.Index(["overall"])
    if len(levels) > 1:
        return pd.MultiIndex.from_tuples(list(product(*levels.values())), names=list(levels))
    ((name, own),) = levels.items()
    return pd.Index(own, name=name, tupleize_cols=False)


def mean_draws(predictive: Predictive, grid: Grid, scale: Scale, is_new: bool) -> np.ndarray:
    """(mean, draw), in the order of `index_of`."""
    changes = [Change(partial(grid.changes.shift, setting)) for setting in grid.settings]
    draws = average(predictive, grid.changes.table, grid.weights, changes, scale, is_new)
    return draws.reshape(len(index_of(grid.levels)), -1, draws.shape[1]).mean(axis=1)


def compare(
    means: np.ndarray, levels: dict[str, list[Any]], n_compared: int, pairs: str, kind: str
) -> tuple[np.ndarray, pd.Index]:
    """Draws of the contrasts among the last `n_compared` columns' levels, within the others'."""
    names = list(levels)
    cells = product(*(levels[name] for name in names[-n_compared:]))
    labels = [" ".join(f"{v:.10g}" if isinstance(v, float) else str(v) for v in c) for c in cells]
    if len(labels) < 2:
        raise ValueError(
            f"A contrast needs two values of {listing(names[-n_compared:])}, but there is only "
            f"{labels[0]}. Give more in at."
        )
    every = range(len(labels))
    count = len(means) * (len(labels) / 2 if pairs == "all" else 1)
    check_memory(3 * 8 * count * means.shape[1], f"{count:,.0f} contrasts", "Ask for fewer pairs.")
    chosen = {"reference": product([0], every[1:]), "consecutive": pairwise(every)}
    first, second = np.array(list(chosen.get(pairs, combinations(every, 2)))).T
    if kind != "difference" and means.min() <= 0:
        raise ValueError(
            f"kind={kind!r} divides by means that can be 0 or negative, so the ratio has no "
            "bounds. Use kind='difference', or model the log of a positive outcome."
        )
    means = means.reshape(-1, len(labels), means.shape[1])
    means = means / (1 - means.clip(max=1 - 2.0**-53)) if kind == "odds_ratio" else means
    sign, operation = ("-", np.subtract) if kind == "difference" else ("/", np.divide)
    rows = [f"{labels[b]} {sign} {labels[a]}" for a, b in zip(first, second, strict=True)]
    index = index_of({name: levels[name] for name in names[:-n_compared]} | {"contrast": rows})
    return operation(means[:, second], means[:, first]).reshape(len(index), -1), index


def wald_tests(coef: np.ndarray, changes: Changes, weights: np.ndarray) -> pd.DataFrame:
    """Test each term from the mean and covariance of the (draw, column) coefficients."""
    sds, rows, reduced = coef.std(axis=0), {}, []
    standard = coef / sds
    mean, centred = standard.mean(axis=0), standard - standard.mean(axis=0)
    null = np.linalg.qr(dependences(changes)[1] / sds[:, None])[0]
    for name, contrasts in term_contrasts(changes, weights).items():
        used = np.flatnonzero(contrasts.any(axis=0))
        if not len(whole := _span(contrasts[:, used] * sds[used])):
            continue
        left, sizes, _ = np.linalg.svd(whole @ null[used])
        estimable = left[:, np.count_nonzero(sizes > np.sqrt(_ROUNDING)) :].T @ whole
        reduced += [name] * (len(estimable) < len(whole))
        if (df := len(estimable)) > _MOST_PER_DRAW * len(coef):
            raise ValueError(
                f"The {df:,} contrasts of {name} need many more draws than {len(coef):,} to give "
                "their covariance. Raise n_draws."
            )
        estimate, draws = estimable @ mean[used], centred[:, used] @ estimable.T
        # The inverse of a sample covariance is too large by this factor (Hartlap and others 2007).
        chi2 = estimate @ np.linalg.solve(draws.T @ draws, estimate) * (len(coef) - df - 2)
        rows[name] = (df, chi2, special.chdtrc(df, chi2)) if df else (0, np.nan, np.nan)
    if reduced:
        warn(
            f"The design has empty cells or repeated columns, so {listing(reduced)} can be tested "
            "only in part, with a smaller df. Merge rare levels, or drop the interaction."
        )
    found = pd.DataFrame(rows.values(), pd.Index(rows, name="term"), ["df", "chi2", "p"])
    return found.astype({"df": int, "chi2": float, "p": float})


def effect_draws(
    predictive: Predictive, changes: Changes, weights: np.ndarray, scale: Scale
) -> tuple[np.ndarray, list[str]]:
    """(effect, draw) average effects, and their names."""
    changes, weights = collapse(changes, weights, list(list_columns(changes)))
    made: list[Change] = []
    rows: dict[str, tuple[int, int]] = {}  # a change, and the one that is taken from it
    nothing, missing = -2, -1
    for predictor in changes.layout["predictors"]:
        name, levels, first = predictor["name"], predictor["levels"], len(made)
        if predictor["kind"] in ("category", "boolean"):
            for at, level in enumerate([False, True] if levels is None else levels):
                made.append(Change(partial(changes.shift, {predictor["position"]: level})))
                if at:
                    rows[name if levels is None else f"{name}[{level}]"] = first + at, first
        elif predictor["kind"] == "number" and (rate := changes.derivative(predictor)) is not None:
            made.append(Change(partial(_at_rows, rate), is_rate=True))
            rows[name] = first, nothing
        else:
            warn(
                f"{name!r} has no average slope, because it is not a number or because the "
                "formula's slope in it is infinite at some rows, as that of a square root is at 0. "
                "Its row is left missing. Make its transform a column of X."
            )
            rows[name] = missing, nothing
    draws = average(predictive, changes.table, weights, made, scale)
    draws = np.vstack([draws, np.zeros(draws.shape[1]), np.full(draws.shape[1], np.nan)])
    later, earlier = np.array(list(rows.values()), dtype=np.intp).reshape(-1, 2).T
    return draws[later] - draws[earlier], list(rows)


def _at_rows(shift: Shift, rows: np.ndarray) -> Shift:
    return shift._replace(by=shift.by[rows])


def _span(rows: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the rows."""
    _, sizes, basis = np.linalg.svd(rows, full_matrices=False)
    return basis[sizes > _ROUNDING * sizes.max(initial=0)]
