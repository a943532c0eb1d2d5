"""Whole groups as new ones: their log predictive density, and draws of their effects."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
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
    average_proposals,
    integrate,
    no_main_effect,
)
from skdirichlet.regression._posterior.predictive import Predictive

MOST_EFFECTS = 200  # integrated together: the time at each draw grows with their cube
_CELLS = 8_000_000  # rows times draws to score, some seconds' worth; then the draws are thinned
_FEWEST_DRAWS = 400  # a Pareto tail needs some 60 of them
_HELD = 2**21  # rows times draws times effects, held at a time
_N_LATENT = 8  # proposals of a group's latent variable, a draw: its proposal is nearly exact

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
        if levels or predictive.family.has_latent:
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
            _store(predictive, levels, _integrate(predictive, own, levels, None, spread))
    components, latent = [], []
    for group, members in _members(table.codes) if urn else []:
        assert urn is not None
        found = _integrate(predictive, rows.take(members), [(0, group)], urn.without())
        latent.append(_store(predictive, [(0, group)], found))
        components.append(found.component)
    parameters = np.vstack([predictive.parameters, *latent])
    return replace(predictive, parameters=parameters), np.array(components).T


def _prior(predictive: Predictive) -> NewGroupPrior | None:
    if not predictive.has_effects:
        return None
    return NewGroupPrior(predictive.population, predictive.effects_name == "student")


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


def _store(predictive: Predictive, levels: list[Level], found: Integral) -> np.ndarray:
    """Write these levels' draws into the fit. Return what follows them: any latent variable's."""
    values = found.values.T
    for factor, code in levels:
        own = terms.effects(predictive, factor)[code]
        own[:], values = values[: len(own)], values[len(own) :]
    return values


def _integrate(
    predictive: Predictive,
    rows: Rows,
    levels: list[Level],
    prior: Prior | None,
    spread: np.ndarray | None = None,
) -> Integral:
    """Integrate these levels' effects out of the rows. The draws of them are not whitened.

    The first has the `prior`, if there is one, and the rest normal ones. If the rows are of several
    groups, the main factor's whitened effects have the root `spread`.
    """
    table, n_draws = rows.table, predictive.n_draws
    designs = {k: terms.design(predictive, k, table.slopes[k]) for k in dict(levels)}
    blocks = [designs[k] * (terms.codes_of(table, k) == code)[:, None] for k, code in levels]
    ends = np.cumsum([0, *(block.shape[1] for block in blocks)])
    if ends[-1] > MOST_EFFECTS:
        raise ValueError(
            f"Some rows tie together {ends[-1]:,} unknown effects, of a group and of other "
            f"factors' levels, past the limit of {MOST_EFFECTS}. Make the finest factor the main "
            "one, pass fewer new groups at a time, or fit again."
        )
    z, found = np.hstack([np.empty((table.n_rows, 0)), *blocks]), []
    roots = {k: terms.root(predictive, k) for k in designs}
    if spread is not None:
        roots[0] = roots[0] @ spread
    prior, rng = prior or no_main_effect(n_draws), np.random.default_rng(abs(table.codes[0]))
    step = max(_HELD // (max(z.shape) * max(z.shape[1], 1)), 1)
    for draws in (slice(start, start + step) for start in range(0, n_draws, step)):
        eta = _held_eta(predictive, table, levels, draws)
        root = np.zeros((eta.shape[1], ends[-1], ends[-1]))
        for (k, _), start, stop in zip(levels, ends, ends[1:], strict=False):
            root[:, start:stop, start:stop] = roots[k][draws]
        found.append(_at_draws(predictive, rows, draws, eta, z, root, prior.at(draws), rng))
    return Integral(*map(np.concatenate, zip(*found, strict=True)))


def _held_eta(
    predictive: Predictive, table: Table, levels: list[Level], draws: slice
) -> np.ndarray:
    """(row, draw), without these levels' effects."""
    units, (x, *designs, others) = predictive.units, predictive.design(table)
    eta = x @ predictive.coef[:, draws] + ((table.offset + units.y_centre) / units.y_scale)[:, None]
    for k in terms.fitted_factors(predictive):
        codes = terms.codes_of(table, k)
        held = (codes[:, None] != [code for factor, code in levels if factor == k]).all(axis=1)
        values = terms.effects(predictive, k)[codes[held], :, draws]
        eta[held] += np.einsum("ia,ias->is", [*designs, *others][k][held], values)
    return eta


def _at_draws(
    predictive: Predictive,
    rows: Rows,
    draws: slice,
    eta: np.ndarray,
    z: np.ndarray,
    root: np.ndarray,
    prior: Prior,
    rng: np.random.Generator,
) -> Integral:
    """`integrate`, and over one group's latent variable too, whose draws follow the effects'."""
    family, units, (table, y, weights) = predictive.family, predictive.units, rows
    y, parameters = y[:, None] / units.y_scale, predictive.parameters[:, draws]

    def likelihood(parameters: np.ndarray, known: np.ndarray, eta: np.ndarray) -> np.ndarray:
        logs = family.log_density(y[..., None], eta[:, None], parameters, known[:, None, None])
        return (logs[:, 0] - np.log(units.y_scale)) * weights[:, None]

    def given(parameters: np.ndarray, code: int) -> Integral:
        known = family.known(replace(table, codes=np.full(table.n_rows, code)), units)
        found = integrate(partial(likelihood, parameters, known), eta, z, root, prior, rng)
        return found._replace(values=np.einsum("sab,sb->sa", root, found.values))

    if not family.has_latent or np.ptp(table.codes):
        return given(parameters, -1)
    errors, scaled = (y - eta) * np.sqrt(weights)[:, None], z * np.sqrt(weights)[:, None]
    fitted, _, rank, _ = np.linalg.lstsq(scaled, errors)
    squares, count = np.sum((errors - scaled @ fitted) ** 2, axis=0), max(weights.sum() - rank, 0)
    proposals = []
    for stratum in range(_N_LATENT):
        quantiles = (stratum + rng.random(len(squares))) / _N_LATENT
        own, log_ratio = family.propose_latent(squares, count, parameters, quantiles)
        logs, values, component = given(own, 0)
        proposals.append((logs + log_ratio, np.column_stack([values, own[-1]]), component))
    return average_proposals(Integral(*map(np.array, zip(*proposals, strict=True))), rng)
