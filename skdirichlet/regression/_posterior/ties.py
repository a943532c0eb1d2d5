"""Warn where exact ties make a coefficient or a new group look better known than it is."""

from __future__ import annotations

import numpy as np
from scipy import special

from skdirichlet._table import warn
from skdirichlet._table.messages import listing
from skdirichlet.regression._likelihood.deviations import eliminate
from skdirichlet.regression._likelihood.quadratic import Quadratic, summarise
from skdirichlet.regression._model.factors import sum_of_levels
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.units import Units
from skdirichlet.regression._posterior.draws import Draws, mean_expansion, spaced_snapshots
from skdirichlet.regression._posterior.predictive import Predictive

_BETWEEN = 0.9  # of a feature's variance that must lie between groups
_ENOUGH = 0.7  # overlap; a normal distribution half as wide as another has about this much
_N_BINS, _FEWEST_DRAWS = 10, 200
_INFORMATIVE = (
    8.0  # the effects' variance over a group's sampling variance; blunter groups pin nothing
)
_HANDFUL = 4.5  # so few clusters, in effect, are taken as real
# A new group's 90% interval over the usual one under normal effects. Normal effects give about 1.
_SHORT = 0.8


def warn_of_ties(model: Model, units: Units, draws: Draws, names: list[str]) -> None:
    if model.effects.ties_groups and (shares := _shortened_by_ties(model, units, draws)):
        warn(
            "Dirichlet effects make groups tie exactly, and the ties decide the coefficient of "
            f"{listing(names[j] for j in shares)}, which is constant within groups. Its posterior "
            f"has only {min(shares.values()):.0%} in common with the one that the groups' spread "
            "supports, so its interval is likely to be too short. Unless you know that groups tie, "
            'use random_effects="mixture".'
        )


def _shortened_by_ties(model: Model, units: Units, draws: Draws) -> dict[int, float]:
    """The features concerned, each with its posterior's overlap with that under no ties."""
    first, rows = int(units.has_intercept), model.rows
    suspects = [
        j
        for j, x in enumerate(rows.x[first:])
        if j not in units.factors[0].fixed and _is_between(model, x)
    ]
    if draws.n_clusters.size < _FEWEST_DRAWS:
        return {}
    if not suspects or model.n_groups < 4 or draws.labels is None:
        return {}
    spread, scale, quadratic, resolution = _resolve(model, draws)
    found, if_smooth = _entropies(draws, resolution)
    if np.median(resolution) < _INFORMATIVE or found < max(if_smooth, np.log(_HANDFUL)):
        return {}
    # The coefficients' posterior under normal effects of the same spread.
    prior, reduced = model.prior, eliminate(quadratic, scale, np.linalg.inv(spread))[1]
    gram = np.tril(reduced.gram) + np.tril(reduced.gram, -1).T
    covariance = np.linalg.inv(gram + prior.coef_precision)
    mean = covariance @ (reduced.coef_linear + prior.coef_precision @ prior.coef_mean)
    places = special.ndtr((draws.coef - mean) / np.diag(covariance) ** 0.5)[..., first:]
    overlaps = {j: _overlap_with_uniform(places[..., j]) for j in suspects}
    return {j: overlap for j, overlap in overlaps.items() if overlap < _ENOUGH}


def _overlap_with_uniform(values: np.ndarray) -> float:
    """Ties can narrow a posterior, shift it, or break it into spikes. This sees all three."""
    shares = np.histogram(values, _N_BINS, (0, 1))[0] / values.size
    return float(np.minimum(shares, 1 / _N_BINS).sum())


def _is_between(model: Model, x: np.ndarray) -> bool:
    means = np.add.reduceat(x, model.rows.starts[:-1]) / model.sizes
    return bool(np.var(means.repeat(model.sizes)) > _BETWEEN * np.var(x) > 0)


def new_group_warning(model: Model, draws: Draws, predictive: Predictive) -> str:
    """What to say of a new group's interval, if ties that the data do not show have shortened it.

    It is held to the prediction interval of Higgins, Thompson and Spiegelhalter (2009).
    """
    count = model.n_groups
    if not model.effects.ties_groups or count < 4 or draws.n_clusters.size < _FEWEST_DRAWS:
        return ""
    level = predictive.coef[0] * predictive.units.has_intercept
    totals = predictive.population.values[:, 0] + level
    variance = totals.var(axis=0, ddof=1).mean() * (1 + 1 / count) + totals.mean(axis=0).var()
    width = np.ptp(np.quantile(predictive.unseen[:, 0] + level, [0.05, 0.95]))
    share = width / (2 * special.stdtrit(count - 1, 0.95) * np.sqrt(variance))
    if not share < _SHORT:
        return ""
    found, if_smooth = _entropies(draws, resolution := _resolve(model, draws)[3])
    are_clear = np.median(resolution) >= _INFORMATIVE and found < np.log(count / _HANDFUL + 1)
    if are_clear or found < if_smooth:
        return ""
    return (
        "Under Dirichlet effects a new group most often ties with a fitted one, and the data do "
        f"not show that groups tie. Its interval is only {share:.0%} as wide as the groups' spread "
        'supports, so it is likely to be too short. Use random_effects="mixture".'
    )


def _resolve(model: Model, draws: Draws) -> tuple[np.ndarray, float, Quadratic, np.ndarray]:
    """The effects' covariance; the likelihood's scale and quadratic; and each group's resolution.

    That is the effects' variance over the group's sampling variance.
    """
    rows, picks = model.rows, spaced_snapshots(draws)
    spread = np.mean([np.cov(draws.values[at]) for at in picks], axis=0).reshape(model.n_terms, -1)
    spread += 1e-6 * np.median(draws.covariance, axis=(0, 1)) * np.eye(model.n_terms)
    scale = model.family.likelihood(draws.parameters.mean(axis=(0, 1))).scale
    others = sum_of_levels(model.factors, draws.others.mean(axis=0))
    quadratic = summarise(
        rows._replace(offset=rows.offset + others), *mean_expansion(model, draws)[:2]
    )
    return spread, scale, quadratic, spread[0, 0] * scale * quadratic.information[:, 0, 0]


def _entropies(draws: Draws, resolution: np.ndarray) -> tuple[float, float]:
    """That of the partitions, and the least that a continuous distribution would seem to have.

    Under one, about 1 / sqrt(resolution) of the other groups cannot be told from a given group. A
    partition's entropy is the mean of minus the log of that share, as it was found.
    """
    assert draws.labels is not None
    partitions, count = draws.labels[spaced_snapshots(draws)], len(resolution)
    found = -np.mean([np.log(np.bincount(labels)[labels] / count) for labels in partitions])
    return float(found), float(-np.mean(np.log(1 / count + (1 + resolution) ** -0.5)) - 0.15)
