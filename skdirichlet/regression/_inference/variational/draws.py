"""Independent draws from the approximation, in the form that the chains give theirs."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from skdirichlet._core.parallel import one_blas_thread
from skdirichlet.regression._inference.variational.arithmetic import apply, invert
from skdirichlet.regression._inference.variational.components import (
    effect_moments,
    log_normal_scatter,
    scatter_of,
)
from skdirichlet.regression._inference.variational.engine import Approximation
from skdirichlet.regression._inference.variational.joint import PINNED, Joint
from skdirichlet.regression._inference.variational.shape import Shape
from skdirichlet.regression._posterior.draws import Draws
from skdirichlet.regression._posterior.report import snapshots_per_chain

# The coefficients and effects are drawn given the variances, which takes a factorisation. So draws
# of similar variances share one: at most this many in all, or as many as this many nanoseconds buy.
_MOST_CELLS, _FEWEST_CELLS, _BUDGET = 64, 8, 1e9
_MOST_STORED, _FEWEST_KEPT = 2_000_000, 400  # effects over all the draws that keep them; such draws
_BATCH = 2**20  # effects at a time


def _latin_hypercube(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    strata = rng.permuted(np.arange(count)[:, None].repeat(size, axis=1), axis=0)
    return (strata + rng.random((count, size))) / count


def _cells(uniform: np.ndarray, count: int) -> list[np.ndarray]:
    """Halve the draws at their median in each column in turn. A cell's middle one stands for it."""
    cells, size = [np.arange(len(uniform))], uniform.shape[1]
    for depth in range(int(math.log2(min(count, len(uniform)))) + 1 if size else 0):
        halves = cells if not depth else [h for cell in cells for h in np.array_split(cell, 2)]
        cells = [half[np.argsort(uniform[half, depth % size])] for half in halves]
    return cells


def _roots(stack: np.ndarray) -> np.ndarray:
    """Of (row, column, ...) covariances, which may be singular."""
    values, vectors = np.linalg.eigh(np.moveaxis(stack, (0, 1), (-2, -1)))
    roots = (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.mT
    return np.moveaxis(roots, (-2, -1), (0, 1))


class _Members:
    """Draws the main factor's centres, labels and effects, to go with draws of all the rest."""

    def __init__(self, shape: Shape, joint: Joint) -> None:
        self.found = found = shape.components
        self.means, _, self.gain = effect_moments(found)
        precision = invert(joint.inverse[joint.structure.blocks[0]])[0]
        self.whiten, self.roots = _roots(precision), _roots(found.reduced.covariance)
        # How each group's linear term, and so each centre, moves with the coefficients.
        slopes = joint.structure.of_factor(joint.loadings, 0) @ np.linalg.inv(joint.root)
        self.slopes = np.einsum("abg,bgj->agj", precision, slopes)
        pulls = np.einsum("bakg,bgj->akj", self.gain * found.chances, self.slopes, optimize=True)
        self.centre_slopes = np.einsum("abk,bkj->akj", found.spreads, pulls)

    def centres(self, coef_gaps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(term, component, draw), less their means."""
        noise = rng.standard_normal((*self.found.centres.shape, len(coef_gaps)))
        return self.centre_slopes @ coef_gaps.T + apply(
            _roots(self.found.spreads)[..., None], noise
        )

    def effects(
        self,
        coef_gaps: np.ndarray,
        centre_gaps: np.ndarray,
        own: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """(term, group, draw) effects, and their labels.

        `own` is the part of a normal draw of them that the coefficients leave. Reshaped, it keeps
        its dependence on the other factors.
        """
        uniform = rng.random(own.shape[1:])
        labels: np.ndarray = np.zeros(uniform.shape, np.intp)
        for ends in np.cumsum(self.found.chances, axis=0)[:-1]:
            labels += uniform > ends[:, None]
        groups = np.arange(len(labels))[:, None]

        def chosen(array: np.ndarray) -> np.ndarray:
            return array[..., 0, :, None] if array.shape[-2] == 1 else array[..., labels, groups]

        effects = chosen(self.means) + apply(chosen(self.roots), apply(self.whiten[..., None], own))
        effects += apply(chosen(self.found.reduced.covariance), self.slopes @ coef_gaps.T)
        effects += apply(chosen(self.gain), centre_gaps[:, labels, np.arange(labels.shape[1])])
        return effects, labels


class _Spread(NamedTuple):
    """Draws of the main factor's hyperparameters."""

    covariance: np.ndarray  # of the base measure
    log_odds: np.ndarray


def _draw_spread(
    shape: Shape, free: np.ndarray, change: np.ndarray, rng: np.random.Generator
) -> _Spread:
    """From the normal fit's (draw, term, term) relative `change` in the covariance's root.

    A few centres say far less of their base measure than the groups do of the deviations. So its
    scale is drawn given them, on a grid. Their mean is the intercept's, and says nothing.
    """
    (mixing, found), count = shape, len(change)
    effects, points = mixing.effects, np.tile(free, (count, 1))
    if effects.shapes or effects.ties_groups:
        direction = np.eye(len(free))[-1] if effects.shapes else mixing.stretch
        steps = np.linspace(-20.0, 20.0, 801)
        roots, _, between, logs = mixing.unpack(free + steps[:, None] * direction)
        if (n_free := len(found.counts) - 1) > 0:
            centred = found.centres - found.centres.mean(axis=1, keepdims=True)
            logs = logs + log_normal_scatter(
                roots, between, n_free, scatter_of(centred, found.spreads)
            )
        mass = special.softmax(logs)
        points += np.interp(rng.random(count), mass.cumsum() - mass / 2, steps)[:, None] * direction
    roots, within, between, _ = mixing.unpack(points)
    roots = change @ roots
    if not effects.urn:
        return _Spread(roots @ roots.mT, np.full(count, -np.inf))
    log_odds = points[:, -1] if effects.shapes else np.full(count, effects.fixed_log_odds)
    return _Spread(between[:, None, None] * roots @ roots.mT, log_odds)


def _kept(approximation: Approximation, n_chains: int, n_draws: int) -> np.ndarray:
    wanted = max(_MOST_STORED // max(len(approximation.joint.effects), 1), _FEWEST_KEPT) // n_chains
    count = min(max(wanted, 1), snapshots_per_chain(approximation.model, n_chains), n_draws)
    return np.linspace(0, n_draws - 1, count).round().astype(int)


def draw(fit: Approximation, n_chains: int, n_draws: int, rng: np.random.Generator) -> Draws:
    with one_blas_thread, np.errstate(all="ignore"):
        return _draw(fit, n_chains, n_draws, rng)


def _draw(fit: Approximation, n_chains: int, n_draws: int, rng: np.random.Generator) -> Draws:
    model, mode, shape, response = fit.model, fit.joint, fit.shape, fit.response
    (count, p), structure = (n_chains * n_draws, model.n_coef), mode.structure
    q, n_groups, kept = model.n_terms, model.n_groups, _kept(fit, n_chains, n_draws)
    places: np.ndarray = np.full((n_chains, n_draws), -1)  # of each draw among the snapshots
    places[:, kept] = np.arange(n_chains * len(kept)).reshape(n_chains, -1)
    places = places.ravel()

    uniform = _latin_hypercube(count, len(fit.normal.mode), rng)
    changes = fit.normal.changes(response, uniform)
    free = fit.conditional.mode + changes
    linear = np.hstack(
        [changes, special.ndtri(_latin_hypercube(count, len(response.parameters), rng))]
    )
    by_coef, by_effect, by_parameter = np.split(response.slopes, [p, p + structure.size])
    own = np.hstack(
        [free[:, fit.normal.hierarchy.spans[-1]], response.parameters + linear @ by_parameter.T]
    )
    roots = [root for root, _ in fit.conditional.unpack(free)]
    noise, coef = special.ndtri(_latin_hypercube(count, p, rng)), linear @ by_coef.T

    members = _Members(shape, mode) if shape and not shape.is_normal else None
    pinned = mode.pinned(model.prior) if members and model.factors else None
    n_centres = len(shape.components.counts) if shape else 1
    centres = np.zeros((q, n_centres, count))
    effects = np.empty((places.max() + 1, structure.size), np.float32)
    labels = np.zeros((len(effects), n_groups * bool(shape)), np.int16)
    n_cells = int(np.clip(_BUDGET / structure.pattern.cost, _FEWEST_CELLS, _MOST_CELLS))
    for cell in _cells(uniform, n_cells):
        joint = fit.conditional.joint(free[cell[len(cell) // 2]])
        coef[cell] += joint.coef + noise[cell] @ joint.root.T
        if members:
            centres[..., cell] = members.centres(coef[cell] - mode.coef, rng)
        cell = cell[places[cell] >= 0]
        for some in np.array_split(cell, 1 + len(cell) * structure.size // _BATCH):
            apart = joint.factorisation.colour(rng.standard_normal((structure.size, len(some))))
            drawn = apart + joint.loadings @ noise[some].T + by_effect @ linear[some].T
            drawn += joint.effects[:, None]
            if members:
                main, chosen = members.effects(
                    coef[some] - mode.coef, centres[..., some], structure.of_factor(apart, 0), rng
                )
                if pinned:  # the other factors make up for the change
                    pull = np.zeros(drawn.shape)
                    structure.of_factor(pull, 0)[:] = PINNED * (
                        main - structure.of_factor(drawn, 0)
                    )
                    drawn += pinned.solve_effects(pull)
                structure.of_factor(drawn, 0)[:] = main
                labels[places[some]] = chosen.T
            effects[places[some]] = drawn.T

    # The draws take the approximation's own means, so that they agree with the predictions.
    if count > 1:
        coef += mode.coef - coef.mean(axis=0)
    first = q * n_groups
    if len(effects) > 1:
        start = first if members else 0
        effects[:, start:] += mode.effects[start:] - effects[:, start:].mean(axis=0, dtype=float)
    covariances = [root @ root.mT for root in roots]
    spread = _Spread(covariances.pop(0) if q else np.empty((count, 0, 0)), np.full(count, -np.inf))
    if shape:
        at_mode = fit.conditional.mode[fit.normal.hierarchy.spans[0]]
        change = roots[0] @ np.linalg.inv(model.covariance_prior.unpack(at_mode)[0])
        own_free = np.append(at_mode, 0.0) if shape.is_normal else shape.components.free
        spread = _draw_spread(shape, own_free, change, rng)
    n_clusters, concentration = np.full(count, n_groups), np.full(count, np.nan)
    weights = np.zeros((n_centres, count))
    if shape and (urn := model.effects.urn):
        centres += shape.components.centres[..., None] * bool(members)
        n_clusters[:] = n_centres
        n_clusters[places >= 0] = [np.count_nonzero(np.bincount(each)) for each in labels]
        concentration = urn.draw_concentration(n_clusters, rng)
        shapes = np.maximum(shape.components.counts, 1.0) - urn.discount
        weights = rng.standard_gamma(shapes[:, None], weights.shape)
        if model.effects.ties_groups:  # exactly, whatever the rounding
            atoms = centres[..., places >= 0].transpose(2, 0, 1)
            effects[:, :first] = np.take_along_axis(atoms, labels[:, None], 2).reshape(-1, first)

    def by_chain(array: np.ndarray) -> np.ndarray:
        return array.reshape(n_chains, n_draws, *array.shape[1:])

    return Draws(
        coef=by_chain(coef),
        covariance=by_chain(spread.covariance),
        parameters=by_chain(model.family.parameters_at(own)),
        n_clusters=by_chain(n_clusters),
        concentration=by_chain(concentration),
        other_covariances=[by_chain(each) for each in covariances],
        log_odds=by_chain(spread.log_odds),
        acceptance=np.ones((n_chains, n_draws)),
        occupied_weight=by_chain(weights.sum(axis=0)),
        occupied_sum=by_chain(np.einsum("aks,ks->sa", centres, weights)),
        kept=kept,
        values=effects[:, :first].reshape(len(effects), q, n_groups),
        labels=labels if model.effects.urn else None,
        centres=centres[..., places >= 0].swapaxes(0, 1).astype(np.float32),
        others=effects[:, first:],
    )
