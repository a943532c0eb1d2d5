"""The mixtures that a fit keeps from some of its draws, as plain arrays in whitened units."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NotRequired, TypedDict

import numpy as np
from scipy import special

from skdirichlet.cluster._model.components.normal import shifted
from skdirichlet.cluster._model.model import Frame, whiten
from skdirichlet.cluster._model.pool import SHARE, as_pools, cluster_counts
from skdirichlet.cluster._model.records import END, WEIGHT

_MOST_DRAWS = 200  # a mean density is then good to about 1%
_NEW_EFFECTS = 16  # in each draw; the draws fill the gaps between them
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over the unit interval


class Mixtures(TypedDict):
    """Several mixtures for each of several draws, as plain arrays.

    Draw s has the mixtures from `first[s]` to `first[s + 1]`, and mixture m has the records from
    `starts[m]` to `starts[m + 1]`.
    """

    frame: Frame
    records: np.ndarray
    starts: np.ndarray
    first: np.ndarray
    coef: np.ndarray  # (draw, outcome, covariate)


class Pool(TypedDict):
    """With shared components, every mixture of a draw lists the same ones."""

    shares: np.ndarray  # by record
    within: np.ndarray  # by draw: the observation concentration
    shared: np.ndarray


class GroupEffects(TypedDict):
    values: np.ndarray  # (draw, group)
    sd: np.ndarray


class Predictive(Mixtures):
    """The mixtures are the draws' clusters, each with its record 0."""

    cluster_of: np.ndarray  # (draw, group)
    group_concentration: np.ndarray  # 0 with no groups
    kept: np.ndarray  # the draws' places in each chain
    discount: float
    pool: NotRequired[Pool]
    effects: NotRequired[GroupEffects]
    scaling: NotRequired[np.ndarray]  # (draw, field of `Scaling`): the units of the records' sums


class RowClusters(Mixtures):
    """Each mixture is the part of a draw that lies in the summary cluster `label[m]`."""

    label: np.ndarray


def table_of(mixtures: Mixtures, mixture: int) -> np.ndarray:
    """The records of one mixture."""
    return mixtures["records"][mixtures["starts"][mixture] : mixtures["starts"][mixture + 1]]


def new_cluster(predictive: Predictive, draw: int) -> np.ndarray:
    """The mixture of a cluster with no rows yet. Its weights sum to 1."""
    start, stop = predictive["starts"][predictive["first"][draw] :][:2]
    pool = predictive.get("pool")
    table = predictive["records"][start : stop if pool else start + 1].copy()
    table[:, WEIGHT] = pool["shares"][start:stop] if pool else 1.0
    return table


def residuals_by_draw(
    mixtures: Mixtures, outcomes: np.ndarray, covariates: np.ndarray, draws: range | None = None
) -> Iterator[tuple[int, np.ndarray]]:
    """Each of some draws, by default all, with the rows' whitened residuals under it."""
    frame = mixtures["frame"]
    values, centred = whiten(frame, outcomes), covariates - frame["origin"]
    slopes = frame["whitening"] @ mixtures["coef"]
    for draw in draws or range(len(slopes)):
        yield (
            draw,
            values - np.einsum("np,dp->nd", centred, slopes[draw]) if slopes.size else values,
        )


def population_table(predictive: Predictive, draw: int) -> np.ndarray:
    """The mixture of a new group, which joins a cluster or starts one. Its weights sum to 1."""
    sizes = np.bincount(predictive["cluster_of"][draw])
    concentration, discount = predictive["group_concentration"][draw], predictive["discount"]
    starts = predictive["starts"][predictive["first"][draw] : predictive["first"][draw + 1] + 1]
    table = predictive["records"][starts[0] : starts[-1]].copy()
    mass = np.add.reduceat(table[:, WEIGHT], starts[:-1] - starts[0])
    table[:, WEIGHT] *= np.repeat((sizes - discount) / mass, np.diff(starts))
    new = new_cluster(predictive, draw)
    in_all = starts[:-1, None] - starts[0] + np.arange(len(new))  # records that every cluster has
    new[:, WEIGHT] = (concentration + discount * len(sizes)) * new[:, WEIGHT] + table[
        in_all, WEIGHT
    ].sum(axis=0)
    table[in_all, WEIGHT], table[: len(new)] = 0.0, new
    table[:, WEIGHT] /= sizes.sum() + concentration
    return with_new_effect(predictive, draw, table)


def with_new_effect(predictive: Predictive, draw: int, table: np.ndarray) -> np.ndarray:
    """A mixture, spread over the effects that a new group may have."""
    if "effects" not in predictive:
        return table
    places = (np.arange(_NEW_EFFECTS) + (0.5 + draw * _GOLDEN) % 1) / _NEW_EFFECTS
    table, effects = (
        table[table[:, WEIGHT] > 0],
        predictive["effects"]["sd"][draw] * special.ndtri(places),
    )
    table = shifted(np.repeat(table, _NEW_EFFECTS, axis=0), np.tile(effects, len(table)))
    table[:, WEIGHT] /= _NEW_EFFECTS
    return table


def effects_at(predictive: Predictive, draw: int, codes: np.ndarray) -> np.ndarray:
    """A column of the effects of these groups. It is 0 for a new one, whose code is -1."""
    if "effects" not in predictive:
        return np.zeros((len(codes), 1))
    return (predictive["effects"]["values"][draw, codes] * (codes >= 0))[:, None].astype(float)


def at_mean_effects(predictive: Predictive, sizes: np.ndarray) -> Predictive:
    """With each mixture moved to the mean effect of its rows, or of all rows if they share a pool.

    The data fix only that sum, and it is what describes a cluster.
    """
    if "effects" not in predictive:
        return predictive
    effects, first = predictive["effects"]["values"], predictive["first"]
    mixture, rows = (
        (predictive["cluster_of"] + first[:-1, None]).ravel(),
        np.tile(sizes, len(effects)),
    )
    levels = np.bincount(mixture, rows * effects.ravel()) / np.bincount(mixture, rows)
    if "pool" in predictive:
        levels = np.repeat(np.average(effects, axis=1, weights=sizes), np.diff(first))
    moved = predictive.copy()
    moved["records"] = shifted(
        predictive["records"], np.repeat(levels, np.diff(predictive["starts"]))
    )
    return moved


def pool_of(predictive: Predictive, draw: int, n_new: int) -> np.ndarray:
    """A draw's pool as the kernels hold it, with `n_new` empty clusters after its own."""
    assert "pool" in predictive
    pool, first = predictive["pool"], predictive["first"]
    starts = predictive["starts"][first[draw] : first[draw + 1] + 1]
    weights = predictive["records"][starts[0] : starts[-1], WEIGHT].reshape(len(starts) - 1, -1)
    own = table_of(predictive, first[draw])[None]
    table = as_pools(own, len(weights) + n_new, pool["within"][draw], pool["shared"][draw])[0]
    table[:, SHARE], table[0, END] = pool["shares"][starts[0] : starts[1]], len(table)
    counts = cluster_counts(len(predictive["frame"]["mean"]), table)
    counts[:, : len(weights)] = (weights - pool["within"][draw] * table[:, SHARE]).round().T
    return table


def some_draws(mixtures: Mixtures, most: int = _MOST_DRAWS) -> range:
    """At most that many of the kept draws, evenly spaced."""
    n_draws = len(mixtures["coef"])
    return range(0, n_draws, -(-n_draws // most))


def shift_at(mixtures: Mixtures, draw: int, covariates: np.ndarray) -> np.ndarray:
    """What the covariates add to each outcome in a draw."""
    return (covariates - mixtures["frame"]["origin"]) @ mixtures["coef"][draw].T
