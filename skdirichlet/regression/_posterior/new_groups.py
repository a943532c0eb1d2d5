"""Whole groups as new ones: their log predictive density, and draws of their effects."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from skdirichlet._core.pareto import smooth_log_weights
from skdirichlet._table import Table
from skdirichlet.regression._posterior import terms
from skdirichlet.regression._posterior.integration import (
    Integral,
    NewGroupPrior,
    Prior,
    integrate,
    no_main_effect,
)
from skdirichlet.regression._posterior.predictive import Predictive

MOST_EFFECTS = 200  # integrated together: the time at each draw grows with their cube
_CELLS = 4_000_000  # rows times draws to score, some seconds' worth; then the draws are thinned
_FEWEST_DRAWS = 400  # a Pareto tail needs some 60 of them
_HELD = 2**21  # rows times draws times effects, held at a time

Level = tuple[int, int]  # a factor, 0 for the main one, and one of its codes


class Rows(NamedTuple):
    """A table whose new groups and levels have codes that go on from the fitted ones."""

    table: Table
    y: np.ndarray
    weights: np.ndarray

    def take(self, rows: np.ndarray) -> Rows:
        return Rows(self.table.take(rows), self.y[rows], self.weights[rows])


def score(
    predictive: Predictive, rows: Rows, left_out: np.ndarray, sizes: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's log predictive density as a new one, in the order of the codes, and Pareto k.

    A group that is `left_out` has exactly its rows of the fit. The draws are then weighted by the
    reciprocal of its likelihood (Vehtari, Gelman and Gabry 2017), with its effect integrated out
    (Merkle, Furr and Rabe-Hesketh 2019), and so too any level, of these fitted `sizes`, that no
    other group has.
    """
    predictive = predictive.thinned(max(_CELLS // rows.table.n_rows, _FEWEST_DRAWS))
    n_known = [len(terms.effects(predictive, k)) for k in range(1 + len(predictive.factors))]
    urn = _prior(predictive)
    n_fitted = 0 if predictive.population.labels is None else predictive.population.labels.shape[1]
    predictive, scores, shapes = _with_zeros(predictive, rows.table), [], []
    for (group, members), is_left_out in zip(_members(rows.table.codes), left_out, strict=True):
        own, levels = rows.take(members), [(0, group)] * predictive.has_effects
        for factor, fitted in enumerate(sizes, 1):
            codes, inverse = np.unique(terms.codes_of(own.table, factor), return_inverse=True)
            is_whole = np.isclose(
                np.bincount(inverse, own.weights), fitted[codes.clip(max=len(fitted) - 1)]
            )
            levels += [
                (factor, code)
                for code in codes[(codes >= n_known[factor]) | is_whole & is_left_out]
            ]
        if levels:
            prior = urn.without(group if group < n_fitted else None) if urn else None
            logs = _integrate(predictive, own, levels, prior).log_likelihood
        else:
            logs = predictive.log_likelihood(own.table, own.y) @ own.weights
        weights, shape = np.full((len(logs), 1), -np.log(len(logs))), np.full(1, np.nan)
        if is_left_out:
            weights, shape = smooth_log_weights(-logs[:, None])
        scores.append(special.logsumexp(logs + weights[:, 0]))
        shapes.append(shape[0])
    return np.array(scores), np.array(shapes)


def learn(predictive: Predictive, rows: Rows) -> tuple[Predictive, np.ndarray]:
    """The fit with draws for the new groups and levels, and each group's (draw, group) component.

    New levels of the other factors tie groups together. They are drawn first, jointly with the
    groups that they tie, whose effects are taken as normal for that step alone.
    """
    table, urn = rows.table, _prior(predictive)
    n_known = {k: len(terms.effects(predictive, k)) for k in terms.fitted_factors(predictive)}
    spread = _second_moments(urn.without()) if urn else None
    predictive = _with_zeros(predictive, table)
    for members in _tied_by_new_levels(table, n_known):
        own = rows.take(members)
        levels = [
            (factor, code)
            for factor, count in n_known.items()
            for code in np.unique(terms.codes_of(own.table, factor))
            if code >= count
        ]
        if any(factor for factor, _ in levels):
            _integrate(predictive, own, levels, None, spread, keep=True)
    components = [
        _integrate(predictive, rows.take(members), [(0, group)], urn.without(), keep=True).component
        for group, members in _members(table.codes)
        if urn
    ]
    return predictive, np.array(components).T


def _prior(predictive: Predictive) -> NewGroupPrior | None:
    if not predictive.has_effects:
        return None
    return NewGroupPrior(predictive.population, predictive.law_name == "student")


def _second_moments(prior: Prior) -> np.ndarray:
    """(draw, term, term): a root of the second moments of a whitened effect."""
    moments = np.einsum("sk,ska,skb->sab", prior.weights, prior.means, prior.means)
    variances = np.einsum("sk,sk->s", prior.weights, prior.variances)[:, None, None]
    return np.linalg.cholesky(moments + (variances + 1e-9) * np.eye(moments.shape[1]))


def _members(codes: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each code, and the rows that have it."""
    order = np.argsort(codes, kind="stable")
    distinct, starts = np.unique(codes[order], return_index=True)
    return list(zip(distinct.tolist(), np.split(order, starts[1:]), strict=True))


def _tied_by_new_levels(table: Table, n_known: dict[int, int]) -> list[np.ndarray]:
    """The rows of each connected component, where a row is linked to its new levels."""
    links, n_nodes = [], table.n_rows
    for factor, count in n_known.items():
        codes = terms.codes_of(table, factor) - count
        links.append([np.flatnonzero(codes >= 0), n_nodes + codes[codes >= 0]])
        n_nodes += max(codes.max() + 1, 0)
    ends = np.hstack(links)
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (n_nodes, n_nodes))
    labels = csgraph.connected_components(graph, directed=False)[1]
    return [members for _, members in _members(labels[: table.n_rows])]


def _with_zeros(predictive: Predictive, table: Table) -> Predictive:
    """A copy with effects of 0 for the new groups and levels."""
    for factor in terms.fitted_factors(predictive):
        values = terms.effects(predictive, factor)
        extra = max(terms.codes_of(table, factor).max() + 1 - len(values), 0)
        predictive = terms.with_effects(
            predictive, factor, np.pad(values, [(0, extra), (0, 0), (0, 0)])
        )
    return predictive


def _integrate(
    predictive: Predictive,
    rows: Rows,
    levels: list[Level],
    prior: Prior | None,
    spread: np.ndarray | None = None,
    keep: bool = False,
) -> Integral:
    """Integrate these levels' effects out of the rows, and if `keep` store a draw of them.

    The first has the `prior`, if there is one, and the rest normal ones. Among those, the main
    factor's whitened effects have the root `spread`.
    """
    (table, y, weights), n_draws = rows, predictive.n_draws
    family, y_scale = predictive.family, predictive.units.y_scale
    designs = {k: terms.design(predictive, k, table.slopes[k]) for k in dict(levels)}
    blocks = [designs[k] * (terms.codes_of(table, k) == code)[:, None] for k, code in levels]
    ends = np.cumsum([block.shape[1] for block in blocks])
    if ends[-1] > MOST_EFFECTS:
        raise ValueError(
            f"Some rows tie together {ends[-1]:,} unknown effects, of a group and of other "
            f"factors' levels, past the limit of {MOST_EFFECTS}. Make the finest factor the main "
            "one, pass fewer new groups at a time, or fit again."
        )
    z, places = np.hstack(blocks), [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]
    stored = [terms.effects(predictive, k)[code] for k, code in levels]
    roots = {k: terms.root(predictive, k) for k in designs}
    if spread is not None:
        roots[0] = terms.root(predictive, 0) @ spread
    known, y = family.known(table, predictive.units)[:, None, None], y[:, None, None] / y_scale
    prior, rng, found = (
        prior or no_main_effect(n_draws),
        np.random.default_rng(int(levels[0][1])),
        [],
    )
    step = max(_HELD // (max(z.shape) * z.shape[1]), 1)
    x, *_ = predictive.design(table)
    for draws in (slice(start, start + step) for start in range(0, n_draws, step)):
        eta = (
            x @ predictive.coef[:, draws]
            + ((table.offset + predictive.units.y_centre) / y_scale)[:, None]
        )
        for k in terms.fitted_factors(predictive):
            codes = terms.codes_of(table, k)
            held = ~np.isin(codes, [code for factor, code in levels if factor == k])
            if held.any():
                own = terms.design(predictive, k, table.slopes[k][held])
                eta[held] += np.einsum(
                    "ia,ias->is", own, terms.effects(predictive, k)[codes[held], :, draws]
                )
        root = np.zeros((eta.shape[1], *z.shape[1:] * 2))
        for (k, _), place in zip(levels, places, strict=True):
            root[:, place, place] = roots[k][draws]

        def likelihood(eta: np.ndarray, draws: slice = draws) -> np.ndarray:
            logs = family.log_density(y, eta[:, None], predictive.parameters[:, draws], known)
            return (logs[:, 0] - np.log(y_scale)) * weights[:, None]

        found.append(integrate(likelihood, eta, z, root, prior.at(draws), rng))
        if keep:
            values = np.einsum("sab,sb->as", root, found[-1].values)
            for each, place in zip(stored, places, strict=True):
                each[:, draws] = values[place]
    return Integral(*map(np.concatenate, zip(*found, strict=True)))
