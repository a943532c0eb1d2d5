"""Exact answers for tiny tables, by summing over partitions. No code is shared with the package.

The coefficients and the exact values behind rounded ones are integrated by quasi-Monte Carlo.
"""

import itertools
from collections import Counter
from functools import cache

import numpy as np
from scipy import special, stats


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [items[:1], *rest]
        for at, block in enumerate(rest):
            yield [*rest[:at], items[:1] + block, *rest[at + 1 :]]


def seating(blocks, concentration):
    """The probability of a partition in the Chinese restaurant."""
    return _seating(tuple(sorted(map(len, blocks))), concentration)


@cache
def _seating(sizes, concentration):
    sizes = np.array(sizes)
    opened = concentration ** len(sizes) * special.gamma(sizes).prod()
    return opened / special.poch(concentration, sizes.sum())


def normal_marginal(rows, prior):
    """The density of rows (point, row, outcome) from one normal with a conjugate prior."""
    _, n, d = rows.shape
    mean, scale = rows.mean(axis=1, keepdims=True), np.array(prior.scale)
    gap, centred = mean - prior.mean, rows - mean
    posterior = scale + centred.mT @ centred + prior.kappa * n / (prior.kappa + n) * gap.mT @ gap
    gammas = special.multigammaln((prior.df + n) / 2, d) - special.multigammaln(prior.df / 2, d)
    constant = np.exp(gammas) * (prior.kappa / (prior.kappa + n) / np.pi**n) ** (d / 2)
    dets = np.linalg.det(scale) ** (prior.df / 2) / np.linalg.det(posterior) ** ((prior.df + n) / 2)
    return constant * dets


def enumerate_posterior(outcomes, covariates, groups, params, shared=None):
    """The log evidence, the coefficients' mean, and each partition of the groups' probability."""
    (n, d), p, prior = outcomes.shape, covariates.shape[1], params["coef_prior"]
    points = stats.qmc.Sobol(d * p + n * d, seed=0).random(2**14)
    coef = stats.norm.ppf(points[:, : d * p], prior.mean, prior.sd).reshape(len(points), d, p)
    exact = outcomes + (points[:, d * p :].reshape(-1, n, d) - 0.5) * params["resolution"]
    residuals = exact - covariates @ coef.mT

    @cache
    def component(rows):
        return normal_marginal(residuals[:, rows], params["base_prior"])

    @cache
    def cluster(members):
        rows = tuple(np.flatnonzero(np.isin(groups, members)))
        return sum(
            seating(blocks, params["observation_concentration"])
            * np.prod([component(block) for block in blocks], axis=0)
            for blocks in partitions(rows)
        )

    def pool(clusters):
        """The franchise: each cluster seats its rows at tables, and one urn joins the tables."""
        chances, within = Counter(), params["observation_concentration"]
        rows = [tuple(np.flatnonzero(np.isin(groups, members))) for members in clusters]
        for seatings in itertools.product(*map(partitions, rows)):
            chance = np.prod([seating(tables, within) for tables in seatings])
            for dishes in partitions(tuple(table for tables in seatings for table in tables)):
                blocks = frozenset(tuple(sorted(sum(dish, ()))) for dish in dishes)
                chances[blocks] += chance * seating(dishes, shared)
        return sum(
            chance * np.prod([component(block) for block in blocks], axis=0)
            for blocks, chance in chances.items()
        )

    joint = {
        tuple(blocks): seating(blocks, params["group_concentration"])
        * (
            np.prod([cluster(block) for block in blocks], axis=0)
            if shared is None
            else pool(blocks)
        )
        for blocks in partitions(tuple(np.unique(groups)))
    }
    total = sum(joint.values())
    chances = {blocks: density.sum() / total.sum() for blocks, density in joint.items()}
    return np.log(total.mean()), np.average(coef, axis=0, weights=total), chances
