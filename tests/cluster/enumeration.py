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


def pitman_yor(blocks, concentration, discount):
    """The probability of a partition, from the urn's steps."""
    opened = np.prod([concentration + discount * k for k in range(len(blocks))])
    grown = np.prod([special.poch(1 - discount, len(block) - 1) for block in blocks])
    return opened * grown / special.poch(concentration, sum(map(len, blocks)))


def sum_over_partitions(groups, component, priors, discount=0.0, shared=None):
    """The joint density of the rows and each partition of the groups, by point of a sample.

    `component` gives the density of some rows from one component, at each point.
    """
    component, within = cache(component), priors["observation_concentration"]

    def density(clusters):
        chances = Counter()
        rows = [tuple(np.flatnonzero(np.isin(groups, members))) for members in clusters]
        for seatings in itertools.product(*map(partitions, rows)):
            chance = np.prod([seating(tables, within) for tables in seatings])
            tables = tuple(table for tables in seatings for table in tables)
            for dishes in partitions(tables) if shared else [[(table,) for table in tables]]:
                blocks = frozenset(tuple(sorted(sum(dish, ()))) for dish in dishes)
                chances[blocks] += chance * (seating(dishes, shared) if shared else 1)
        return sum(p * np.prod(list(map(component, key)), axis=0) for key, p in chances.items())

    return {
        tuple(blocks): pitman_yor(blocks, priors["group_concentration"], discount) * density(blocks)
        for blocks in partitions(tuple(np.unique(groups)))
    }


def one_outcome(table, priors, common_variance=False, resolution=0.0):
    """A `component` for the column y, and the quasi-random parameters that it is given."""
    groups, base, drawn = table["site"].to_numpy(), priors["base_prior"], {}
    points = iter(stats.qmc.Sobol(6 + groups.max() + 1 + len(table), seed=0).random(2**15).T)
    y = table["y"].to_numpy() + np.zeros((2**15, 1))
    mean, kappa, scale = base.mean, base.kappa, base.scale
    if prior := priors.get("effect_prior"):
        quantile = (1 + next(points)) / 2
        sd = prior.scale * stats.t.ppf(quantile, getattr(prior, "df", np.inf))
        effects = stats.norm.ppf([next(points) for _ in range(groups.max() + 1)]) * sd
        y, drawn["effect_variance"] = y - effects[groups].T, sd**2
    if prior := priors.get("coef_prior"):
        drawn["coef"] = stats.norm.ppf(next(points), prior.mean[0], prior.sd[0])
        y = y - np.outer(drawn["coef"], table["x"] - priors["base_prior_at"][0])
    if prior := priors.get("base_mean"):
        mean = drawn["base_mean"] = stats.norm.ppf(next(points), prior.mean, prior.sd)
        prior = priors["base_kappa"]
        kappa = drawn["base_kappa"] = stats.gamma.ppf(next(points), prior.shape) / prior.rate
    if prior := priors.get("base_scale"):
        scale = drawn["base_scale"] = prior.scale * stats.invgamma.ppf(next(points), prior.shape)
    if common_variance:
        drawn["common_variance"] = scale * stats.invgamma.ppf(next(points), base.shape)
    y = y + resolution * (np.transpose([next(points) for _ in groups]) - 0.5)

    def component(rows):
        own, n = y[:, rows], len(rows)
        squares = n * own.var(axis=1) + n * kappa / (n + kappa) * (own.mean(axis=1) - mean) ** 2
        shrunk = np.sqrt(kappa / (n + kappa)) / (2 * np.pi) ** (n / 2)
        if common_variance:
            variance = drawn["common_variance"]
            return shrunk * np.exp(-squares / (2 * variance)) / variance ** (n / 2)
        rise = special.poch(base.shape, n / 2) / (scale + squares / 2) ** (n / 2)
        return shrunk * rise * (scale / (scale + squares / 2)) ** base.shape

    return component, drawn


def counts(table, prior):
    """A `component` for the column y, with the exposures in e."""

    def component(rows):
        y, e = table["y"].to_numpy()[list(rows)], table["e"].to_numpy()[list(rows)]
        chance = prior.rate / (prior.rate + e.sum())
        whole = stats.nbinom.pmf(y.sum(), prior.shape, chance)
        return np.array(
            [whole * stats.multinomial.pmf(y, y.sum(), e / e.sum()) if y.sum() else whole]
        )

    return component


def categories(table, n_categories):
    """A `component` for the column y: a Dirichlet process on categories is a Dirichlet."""
    y = table["y"].to_numpy()
    return lambda rows: np.array([(len(set(y[list(rows)])) == 1) / n_categories])
