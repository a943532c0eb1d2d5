"""The parts of a fit's linear predictor, alike for every factor. Factor 0 is the main one.

Effects and eta are in the model's units, and the columns that they multiply in the user's.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skdirichlet._table import Table, warn
from skdirichlet.regression._posterior.predictive import Predictive

_N_SPANNING = 256  # values a draw that stand for a random distribution
_N_FINE = 200  # atoms that stand for a base measure: they have over 99% of its variance
_MOST_DRAWS = 1000  # of a random distribution, each of which takes a pass over the groups


def fitted_factors(predictive: Predictive) -> list[int]:
    """The factors that have effects."""
    return list(range(not predictive.has_effects, 1 + len(predictive.factors)))


def coefficients(predictive: Predictive) -> np.ndarray:
    """(column, draw): what one unit of each column of `Table.values` adds to eta."""
    return predictive.units.coef_map()[1:] @ predictive.coef / predictive.units.y_scale


def effect_map(predictive: Predictive, factor: int) -> np.ndarray:
    """A row's terms, times this, are what the factor's effects are multiplied by."""
    return predictive.units.effect_map(factor) / predictive.units.y_scale


def effects(predictive: Predictive, factor: int) -> np.ndarray:
    """(level, term, draw)."""
    return predictive.factors[factor - 1].values if factor else predictive.population.values


def with_effects(predictive: Predictive, factor: int, values: np.ndarray) -> Predictive:
    """The fit with other `effects`."""
    if factor == 0:
        return replace(predictive, population=replace(predictive.population, values=values))
    factors = list(predictive.factors)
    factors[factor - 1] = factors[factor - 1]._replace(values=values)
    return replace(predictive, factors=factors)


def codes_of(table: Table, factor: int) -> np.ndarray:
    """Each row's level."""
    return table.other_codes[factor - 1] if factor else table.codes


def with_codes(table: Table, factor: int, codes: np.ndarray) -> Table:
    """The table with other `codes_of`."""
    if factor == 0:
        return replace(table, codes=codes)
    others = table.other_codes.copy()
    others[factor - 1] = codes
    return replace(table, other_codes=others)


def root(predictive: Predictive, factor: int) -> np.ndarray:
    """(draw, term, term): a root of the covariance of the effects, or of their base measure."""
    return (
        predictive.factors[factor - 1].root.transpose(2, 0, 1)
        if factor
        else predictive.population.root
    )


def design(predictive: Predictive, factor: int, slopes: np.ndarray) -> np.ndarray:
    """(row, term): what the effects are multiplied by, given the factor's `Table.slopes`."""
    return predictive.units.factors[factor].design(slopes).T


def mean_effect(predictive: Predictive, factor: int) -> np.ndarray:
    """(term, draw): the mean of the factor's distribution."""
    if factor or predictive.population.labels is None:
        return np.zeros(effects(predictive, factor).shape[1:], np.float32)
    if predictive.family.new_group == "mean":
        return predictive.typical[0]
    units = predictive.units
    if units.has_intercept and -1 not in units.factors[0].fixed:  # the fixed part took in all of it
        return predictive.mean_effect.astype(np.float32)
    return predictive.population.spanning(_N_SPANNING, np.random.default_rng(0)).mean(axis=0)


def with_covariances(predictive: Predictive) -> tuple[Predictive, dict[int, np.ndarray]]:
    """Some of the draws, and at them each factor's (draw, term, term) covariance of its effects.

    That of a random distribution is its own, and not its base measure's.
    """
    is_random = predictive.has_effects and predictive.population.labels is not None
    predictive = predictive.thinned(_MOST_DRAWS) if is_random else predictive
    roots = {factor: root(predictive, factor) for factor in fitted_factors(predictive)}
    found = {factor: own @ own.mT for factor, own in roots.items()}
    population, rng = predictive.population, np.random.default_rng(0)
    if is_random:
        for draw in range(predictive.n_draws):
            atoms, weights = population.measure(draw, _N_FINE, rng)
            centred, within = atoms - weights @ atoms, population.within_root(draw)
            found[0][draw] = centred.T * weights @ centred + within @ within.T
    elif predictive.effects_name == "student":
        found[0] *= population.df / (population.df - 2) if population.df > 2 else np.nan
        if population.df <= 2:
            warn("Student effects have a variance only with df above 2, so theirs is left missing.")
    return predictive, found
