"""Independent draws from the approximation, in the form that the chains give theirs."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from skdirichlet._core.parallel import one_blas_thread
from skdirichlet.regression._inference.variational.arithmetic import apply, invert, square_roots
from skdirichlet.regression._inference.variational.components import (
    centre_moves,
    effect_moments,
    log_normal_scatter,
    scatter_of,
)
from skdirichlet.regression._inference.variational.engine import Approximation
from skdirichlet.regression._inference.variational.groups import Groups, linear_slopes
from skdirichlet.regression._inference.variational.joint import PINNED, Joint
from skdirichlet.regression._inference.variational.shape import Shape
from skdirichlet.regression._inference.variational.ties import new_cluster_weights, tie
from skdirichlet.regression._posterior.draws import Draws
from skdirichlet.regression._posterior.report import snapshots_per_chain

# The coefficients and effects are drawn given the variances, which takes a factorisation. So draws
# of similar variances share one: at most this many in all, or as many as this many nanoseconds buy.
_MOST_CELLS, _FEWEST_CELLS, _BUDGET = 64, 8, 1e9
_MOST_STORED, _FEWEST_KEPT = 2_000_000, 400  # effects over all the draws that keep them; such draws
_BATCH, _WIDTH = 2**20, 4  # numbers at a time; and about how many an effect's allocation needs


def _latin_hypercube(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    strata = rng.permuted(np.arange(count)[:, None].repeat(size, axis=1), axis=0)
    return (strata + rng.random((count, size))) / count


def _normal(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    return special.ndtri(_latin_hypercube(count, size, rng))


def _batches(draws: np.ndarray, size: int) -> list[np.ndarray]:
    return np.array_split(draws, min(1 + len(draws) * size // _BATCH, max(len(draws), 1)))


def _cells(uniform: np.ndarray, count: int) -> list[np.ndarray]:
    """Halve the draws at their median in each column in turn. A cell's middle one stands for it."""
    cells, size = [np.arange(len(uniform))], uniform.shape[1]
    for depth in range(int(math.log2(min(count, len(uniform)))) + 1 if size else 0):
        halves = cells if not depth else [h for cell in cells for h in np.array_split(cell, 2)]
        cells = [half[np.argsort(uniform[half, depth % size])] for half in halves]
    return cells


class _Members:
    """Draws the main factor's labels and effects, to go with draws of all the rest."""

    def __init__(self, shape: Shape, joint: Joint) -> None:
        self.found = found = shape.components
        self.means, _, self.gain = effect_moments(found)
        precision = invert(joint.inverse[joint.structure.blocks[0]])[0]
        self.whiten, self.roots = square_roots(precision), square_roots(found.reduced.covariance)
        self.centre_slopes = centre_moves(found, joint.shared_root)

    def effects(
        self,
        noise: np.ndarray,
        moves: np.ndarray,
        own: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """(term, group, draw) effects, and their labels.

        `noise` is e, and `moves` what it adds to the linear terms. `own` is the part of a normal
        draw that the coefficients leave.
        """
        uniform = rng.random(own.shape[1:])
        labels: np.ndarray = np.zeros(uniform.shape, np.intp)
        for ends in np.cumsum(self.found.chances, axis=0)[:-1]:
            labels += uniform > ends[:, None]
        groups = np.arange(len(labels))[:, None]

        def chosen(array: np.ndarray) -> np.ndarray:
            return array[..., 0, :, None] if array.shape[-2] == 1 else array[..., labels, groups]

        effects = chosen(self.means) + apply(chosen(self.roots), apply(self.whiten[..., None], own))
        effects += apply(chosen(self.found.reduced.covariance), moves)
        effects += apply(
            chosen(self.gain), (self.centre_slopes @ noise.T)[:, labels, np.arange(labels.shape[1])]
        )
        return effects, labels


def _draw_spread(
    shape: Shape, free: np.ndarray, change: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """D and the smoothness's log odds, from the relative `change` in the normal fit's root.

    A few centres say far less of their base measure than the groups do of the deviations. So its
    scale is drawn given them, on a grid. Their mean is the intercept's, and says nothing.
    """
    (mixing, found), count = shape, len(change)
    effects, points = mixing.effects, np.tile(free, (count, 1))
    if effects.shapes:
        direction = np.eye(len(free))[-1]
        steps = np.linspace(-20.0, 20.0, 801)
        roots, _, between, logs = mixing.unpack(free + steps[:, None] * direction)
        if (n_free := len(found.counts) - 1) > 0:
            centred = found.centres - found.centres.mean(axis=1, keepdims=True)
            logs = logs + log_normal_scatter(
                roots, between, n_free, scatter_of(centred, found.spreads)
            )
        mass = special.softmax(logs)
        points += np.interp(rng.random(count), mass.cumsum() - mass / 2, steps)[:, None] * direction
    roots = change @ mixing.unpack(points)[0]
    return roots @ roots.mT, points[:, -1] if effects.shapes else np.full(
        count, effects.fixed_log_odds
    )


def _kept(approximation: Approximation, n_chains: int, n_draws: int) -> np.ndarray:
    wanted = max(_MOST_STORED // max(len(approximation.joint.effects), 1), _FEWEST_KEPT) // n_chains
    count = min(max(wanted, 1), snapshots_per_chain(approximation.model, n_chains), n_draws)
    return np.linspace(0, n_draws - 1, count).round().astype(int)


def draw(fit: Approximation, n_chains: int, n_draws: int, rng: np.random.Generator) -> Draws:
    with one_blas_thread, np.errstate(all="ignore"):
        return _draw(fit, n_chains, n_draws, rng)


def _draw_normal_part(
    fit: Approximation, places: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """By draw: the variances, the family's free parameters, e and the coefficients; the effects.

    Those are (effect, snapshot), where `places` gives each draw's snapshot, or -1.
    """
    mode, response, count, p = fit.joint, fit.response, len(places), len(fit.joint.coef)
    size, uniform = len(mode.effects), _latin_hypercube(count, len(fit.normal.mode), rng)
    changes = fit.normal.changes(response, uniform)
    free, noise = fit.conditional.mode + changes, _normal(count, mode.root.shape[1], rng)
    linear = np.hstack([changes, _normal(count, len(response.parameters), rng)])
    by_coef, by_effect, by_parameter = np.split(response.slopes, [p, p + size])
    own = response.parameters + linear @ by_parameter.T
    own = np.hstack([free[:, fit.normal.hierarchy.spans[-1]], own])
    coef, effects = linear @ by_coef.T, np.empty((size, places.max() + 1), np.float32)
    n_cells = int(np.clip(_BUDGET / mode.structure.pattern.cost, _FEWEST_CELLS, _MOST_CELLS))
    for cell in _cells(uniform, n_cells):
        joint = fit.conditional.joint(free[cell[len(cell) // 2]])
        coef[cell] += joint.coef + noise[cell] @ joint.root.T
        for some in _batches(cell[places[cell] >= 0], size):
            drawn = joint.factorisation.colour(rng.standard_normal((size, len(some))))
            drawn += joint.loadings @ noise[some].T + by_effect @ linear[some].T
            effects[:, places[some]] = drawn + joint.effects[:, None]
    # The draws take the approximation's own means, so that they agree with the predictions.
    if effects.shape[1] > 1:
        coef += mode.coef - coef.mean(axis=0)
        effects += (mode.effects - effects.mean(axis=1, dtype=float))[:, None]
    return free, own, noise, coef, effects


def _reshape_main(
    fit: Approximation,
    effects: np.ndarray,
    noise: np.ndarray,
    root: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Give the main factor's normal draws their components or ties. Returns the labels.

    `root` is that of D. The other factors make up for the change.
    """
    model, mode, structure = fit.model, fit.joint, fit.joint.structure
    members = _Members(fit.shape, mode) if fit.shape and not fit.shape.is_normal else None
    labels = np.zeros((len(noise), model.n_groups), np.int16)
    if not (members or model.effects.ties_groups):
        return labels
    pinned = mode.pinned(model.prior) if model.factors else None
    groups, slopes = Groups.of(mode), linear_slopes(mode)
    weights = new_cluster_weights(model.urn) if model.effects.ties_groups else None
    for some in _batches(np.arange(len(noise)), _WIDTH * structure.size):
        drawn, moves = effects[:, some].astype(float), slopes @ noise[some].T
        main = normal = structure.of_factor(drawn, 0)
        if members:
            apart = drawn - mode.effects[:, None] - mode.loadings @ noise[some].T
            main, chosen = members.effects(noise[some], moves, structure.of_factor(apart, 0), rng)
        if weights is not None:
            linear, information = groups.linear[:, 0, :, None] + moves, groups.information[:, :, 0]
            main, chosen = tie(information, linear, main, root, weights, model.urn.discount, rng)
        if pinned:
            pull = np.zeros(drawn.shape)
            structure.of_factor(pull, 0)[:] = PINNED * (main - normal)
            drawn += pinned.solve_effects(pull)
        normal[:] = main
        effects[:, some], labels[some] = drawn, chosen.T
    return labels


def _draw(fit: Approximation, n_chains: int, n_draws: int, rng: np.random.Generator) -> Draws:
    model, shape, count, kept = (
        fit.model,
        fit.shape,
        n_chains * n_draws,
        _kept(fit, n_chains, n_draws),
    )
    (q, n_groups), snapshots = (
        (model.n_terms, model.n_groups),
        (n_draws * np.arange(n_chains)[:, None] + kept).ravel(),
    )
    places = np.full(count, -1)
    places[snapshots] = np.arange(len(snapshots))
    free, own, noise, coef, effects = _draw_normal_part(fit, places, rng)
    roots = [root for root, _ in fit.conditional.unpack(free)]
    covariances = [root @ root.mT for root in roots]
    base, log_odds = covariances.pop(0) if q else np.empty((count, 0, 0)), np.full(count, -np.inf)
    n_clusters, concentration = np.full(count, n_groups), np.full(count, np.nan)
    centres, weights, labels = np.zeros((q, 1, count)), np.zeros((1, count)), None
    if shape:
        found, at_mode = shape.components, fit.conditional.mode[fit.normal.hierarchy.spans[0]]
        change = roots[0] @ np.linalg.inv(model.covariance_prior.unpack(at_mode)[0])
        entries = np.append(at_mode, 0.0) if shape.is_normal else found.free
        whole, log_odds = _draw_spread(shape, entries, change, rng)
        root = np.linalg.cholesky(whole[np.argsort(whole[:, 0, 0])[count // 2]])
        labels = _reshape_main(fit, effects, noise[snapshots], root, rng)
        log_odds[:] = -np.inf if model.effects.ties_groups else log_odds
        base = whole * special.expit(-log_odds)[:, None, None]
        if urn := model.effects.urn:
            if not shape.is_normal:
                centres = found.centres[..., None] + centre_moves(
                    found, fit.joint.shared_root @ noise.T
                )
            occupied = [np.count_nonzero(np.bincount(each)) for each in labels]
            n_clusters = np.resize(occupied, count)  # the other draws take these in turn
            n_clusters[snapshots] = occupied
            concentration = urn.draw_concentration(n_clusters, rng)
            sizes = np.maximum(found.counts, 1.0) - urn.discount
            weights = rng.standard_gamma(sizes[:, None], (len(sizes), count))

    def by_chain(array: np.ndarray) -> np.ndarray:
        return array.reshape(n_chains, n_draws, *array.shape[1:])

    return Draws(
        coef=by_chain(coef),
        covariance=by_chain(base),
        parameters=by_chain(model.family.parameters_at(own)),
        n_clusters=by_chain(n_clusters),
        concentration=by_chain(concentration),
        other_covariances=[by_chain(each) for each in covariances],
        log_odds=by_chain(log_odds),
        acceptance=np.ones((n_chains, n_draws)),
        occupied_weight=by_chain(weights.sum(axis=0)),
        occupied_sum=by_chain(np.einsum("aks,ks->sa", centres, weights)),
        kept=kept,
        values=effects[: q * n_groups].T.reshape(len(snapshots), q, n_groups),
        labels=labels if model.effects.urn else None,
        centres=centres[..., snapshots].swapaxes(0, 1).astype(np.float32),
        others=effects[q * n_groups :].T,
    )
