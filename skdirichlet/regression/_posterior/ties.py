"""Warn where exact ties between groups make a coefficient look better known than it is."""

from __future__ import annotations

import numpy as np
from scipy import special

from skdirichlet._table import warn
from skdirichlet._table.messages import listing
from skdirichlet.regression._likelihood.deviations import eliminate
from skdirichlet.regression._likelihood.quadratic import summarise
from skdirichlet.regression._model.factors import sum_of_levels
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.units import Units
from skdirichlet.regression._posterior.draws import Draws, mean_expansion, spaced_snapshots

_BETWEEN = 0.9  # of a feature's variance that must lie between groups
_ENOUGH = 0.7  # overlap; a normal distribution half as wide as another has about this much
_N_BINS, _FEWEST_DRAWS = 10, 200
_INFORMATIVE = (
    8.0  # the effects' variance over a group's sampling variance; blunter groups pin nothing
)
_HANDFUL = 4.5  # so few clusters, in effect, are taken as real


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
    picks = spaced_snapshots(draws)
    spread = np.mean([np.cov(draws.values[at]) for at in picks], axis=0).reshape(model.n_terms, -1)
    spread += 1e-6 * np.median(draws.covariance, axis=(0, 1)) * np.eye(model.n_terms)
    scale = model.family.likelihood(draws.parameters.mean(axis=(0, 1))).scale
    others = sum_of_levels(model.factors, draws.others.mean(axis=0))
    quadratic = summarise(
        rows._replace(offset=rows.offset + others), *mean_expansion(model, draws)[:2]
    )
    resolution = spread[0, 0] * scale * quadratic.information[:, 0, 0]
    if np.median(resolution) < _INFORMATIVE or _really_tie(draws.labels[picks], resolution):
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


def _really_tie(partitions: np.ndarray, resolution: np.ndarray) -> bool:
    """Whether groups share clusters more than a continuous distribution would make them seem to.

    `resolution` is the effects' variance over each group's sampling variance. Under a continuous
    distribution, about 1 / sqrt(resolution) of the other groups cannot be told from a given one.
    The entropy of a partition is the mean of minus the log of that share, as it was found.
    """
    count = partitions.shape[1]
    found = -np.mean([np.log(np.bincount(labels)[labels] / count) for labels in partitions])
    if_smooth = -np.mean(np.log(1 / count + (1 + resolution) ** -0.5))
    return bool(found < max(if_smooth - 0.15, np.log(_HANDFUL)))
