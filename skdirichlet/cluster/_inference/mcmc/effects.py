"""Updates of the groups' random intercepts, alone and when groups change clusters."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, subroutine
from skdirichlet.cluster._inference.mcmc.rows import Rows
from skdirichlet.cluster._inference.mcmc.scalars import draw_on_grid
from skdirichlet.cluster._inference.mcmc.state import State, recount, shift_rows
from skdirichlet.cluster._model.components import draw_atoms, refresh_all
from skdirichlet.cluster._model.components.normal import atom_blocks, shift_sums
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._model.records import MARGINAL, in_use

_ABOVE_ROUNDING = (
    1 + 1e-13
)  # times a diagonal, for covariates that are collinear under a flat prior


def update_effects(model: NestedModel, state: State, rng: np.random.Generator) -> None:
    """Leave invariant the posterior of the effects, their sd and the coefficients, given labels.

    The atoms are drawn first. The sd follows, and then the components' means and the coefficients
    together, all with the effects integrated out: given those, the sd would stick near 0 and the
    means would crawl along the ridge that they share. The effects come last.
    """
    used, group, starts = in_use(state.tables), model.group, model.starts[:-1]
    atoms, x = state.tables[used], model.covariates / (model.unit * state.scale)
    component = (np.cumsum(used) - 1).reshape(used.shape)[state.table_of[group], state.rows.labels]
    draw_atoms(state.base, atoms, rng)
    root, shift = (part.ravel() for part in atom_blocks(1, atoms))
    n_atoms, weights = len(atoms), (root**2)[component]
    values = state.rows.values[:, 0] + state.effects[group]

    # By group, precision-weighted sums of each mean's and coefficient's column, and of the values.
    cells = np.bincount(group * n_atoms + component, weights, model.n_groups * n_atoms)
    columns = np.hstack([cells.reshape(-1, n_atoms), np.add.reduceat(weights[:, None] * x, starts)])
    precision, totals = np.add.reduceat(weights, starts), np.add.reduceat(weights * values, starts)
    gaps = (totals - np.einsum("gc,c->g", columns[:, :n_atoms], shift / root)) / precision

    def log_density(log_sd: np.ndarray) -> np.ndarray:
        variances = np.exp(2 * log_sd)[:, None] + 1 / precision
        log_fit = -(np.log(variances) + gaps**2 / variances).sum(axis=1) / 2
        return log_fit + model.log_effect_prior(log_sd + math.log(state.scale))

    state.effect_sd = math.exp(
        draw_on_grid(log_density, math.log(state.effect_sd), model.n_groups, rng)
    )
    variance = 1 / (precision + state.effect_sd**-2)

    matrix, linear = _normal_equations(model, state, root**2, component, x, values)
    matrix -= np.einsum("ga,gb->ab", columns * variance[:, None], columns)
    linear -= np.einsum("ga,g->a", columns, variance * totals)
    factor = np.linalg.cholesky(matrix)
    drawn = np.linalg.solve(
        factor.T, np.linalg.solve(factor, linear) + rng.standard_normal(len(linear))
    )
    effects = rng.normal(
        variance * (totals - np.einsum("ga,a->g", columns, drawn)), np.sqrt(variance)
    )
    change = (state.effects - effects)[group] - np.einsum("np,p->n", x, drawn[n_atoms:])
    state.effects, state.coef = effects, state.coef + drawn[n_atoms:]
    shift_rows(state, change[:, None])
    recount(model, state)


def _normal_equations(
    model: NestedModel,
    state: State,
    precisions: np.ndarray,
    component: np.ndarray,
    x: np.ndarray,
    values: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For the components' means and the change in the coefficients, were there no effects."""
    n, weights = len(precisions), precisions[component]
    diagonal = precisions * (state.base.kappa + np.bincount(component, minlength=n))
    linear = np.bincount(component, weights * values, n)
    if not x.size:
        return np.diag(diagonal * _ABOVE_ROUNDING), linear
    prior, weighted = model.priors["coef_prior"], weights[:, None] * x
    cross = np.array([np.bincount(component, column, n) for column in weighted.T])
    corner = np.einsum("na,nb->ab", weighted, x) + np.diag(1 / np.square(prior.sd))
    slope = np.einsum("na,n->a", weighted, values) + (prior.mean - state.coef[0]) / np.square(
        prior.sd
    )
    matrix = np.block([[np.diag(diagonal), cross.T], [cross, corner]])
    matrix[np.diag_indices_from(matrix)] *= _ABOVE_ROUNDING
    return matrix, np.append(linear, slope)


class Effects(NamedTuple):
    """The effects, and by cluster the count, sum and sum of squares of its rows' values."""

    values: np.ndarray
    sd: float
    sums: np.ndarray


def effects_of(model: NestedModel, state: State) -> Effects:
    """They change the state's own in place."""
    sums = np.zeros((state.n_cluster_slots, 3))
    if model.has_effects:
        cluster, values = state.cluster_of[model.group], state.rows.values[:, 0]
        sums[:] = np.transpose(
            [np.bincount(cluster, values**power, len(sums)) for power in range(3)]
        )
    return Effects(state.effects, float(state.effect_sd), sums)


@subroutine
def tally_rows(sums: np.ndarray, values: np.ndarray, members: np.ndarray, sign: float) -> float:
    """Add rows to a cluster's sums, or take them out. Returns their mean."""
    total = squares = 0.0
    for row in members:
        total, squares = total + values[row, 0], squares + values[row, 0] ** 2
    sums[0] += sign * len(members)
    sums[1] += sign * total
    sums[2] += sign * squares
    return total / len(members)


@subroutine
def add_to_effect(
    effects: Effects, rows: Rows, group: int, members: np.ndarray, change: float
) -> None:
    """Raise a group's effect, and lower its values."""
    effects.values[group] += change
    for row in members:
        rows.values[row, 0] -= change
        if len(rows.centres):
            rows.centres[row, 0] -= change


@inlined
def _conditional(sums: np.ndarray, level: float, n_rows: int, sd: float) -> tuple[float, float]:
    """The mean and sd of a group's effect in a cluster, were that normal. `level` includes it."""
    if sums[0] < 0.5:
        return 0.0, sd
    variance = (max(sums[2] - sums[1] ** 2 / sums[0], 0.0) + 1) / (sums[0] + 1)
    trust = sd**2 / (sd**2 + variance * (1 / n_rows + 1 / sums[0]))
    return trust * (level - sums[1] / sums[0]), sd * math.sqrt(1 - trust + 1e-16)


@subroutine
def carry_effect(
    effects: Effects, group: int, mean: float, n_rows: int, own: int, target: int
) -> tuple[float, float]:
    """The change in a moving group's effect, and its part of the log ratio.

    Proposal: the effect keeps its z-score under `_conditional`, so the rows land on the new cluster
    as they lay on the old. The sums must be without this group, whose values have that `mean`.
    Ratio: that of the effect's prior densities, times the Jacobian.
    """
    old, sd = effects.values[group], effects.sd
    centre, width = _conditional(effects.sums[own], mean + old, n_rows, sd)
    new_centre, new_width = _conditional(effects.sums[target], mean + old, n_rows, sd)
    new = new_centre + new_width * (old - centre) / width
    return new - old, math.log(new_width / width) + (old**2 - new**2) / (2 * sd**2)


def carry_sides(
    model: NestedModel,
    state: State,
    stay: np.ndarray,
    move: np.ndarray,
    table: int,
    splitting: bool,
) -> float:
    """Shift the effects of the two sides of a split or merge; return their part of the log ratio.

    `stay` and `move` are masks of groups, and only the rows of the first are in their `table`.

    Proposal: the gap between the sides' mean effects keeps its z-score. Merged, that gap must align
    their rows; split, it has its prior. The sd is scaled with the root mean square of all effects,
    so that a difference in level can pass between the effects and the clusters in one move.
    Ratio: those of the priors and of the table's marginal likelihood, times the Jacobian.
    """
    effects, values, sides = state.effects, state.rows.values[:, 0], (stay, move)
    rows, counts = [values[side[model.group]] for side in sides], np.array([stay.sum(), move.sum()])
    means, n_rows = (
        np.array([effects[side].mean() for side in sides]),
        np.array(list(map(len, rows))),
    )
    # Neither variance changes in the move.
    within = (sum(len(own) * own.var() for own in rows) + 1) / n_rows.sum()
    scatter = np.square(effects - stay * means[0] - move * means[1]).sum()
    prior = (
        (scatter + within * counts.sum() / n_rows.sum()) / (model.n_groups - 1) * (1 / counts).sum()
    )
    noise, gap = within * (1 / n_rows).sum(), means[1] - means[0]
    aligned, narrowing = (
        (rows[1].mean() - rows[0].mean() + gap) * prior / (prior + noise),
        math.sqrt(noise / (prior + noise)),
    )
    new_gap = (gap - aligned) / narrowing if splitting else aligned + gap * narrowing
    down, up = (new_gap - gap) * counts[::-1] / counts.sum()
    change = up * move - down * stay

    state.effects = effects + change
    shift_rows(state, -change[model.group, None])
    used = in_use(state.tables)[table]
    records = state.tables[table, used]
    log_ratio = -records[:, MARGINAL].sum() + math.log(narrowing) * (-1 if splitting else 1)
    shift_sums(records, down)
    refresh_all(state.base, records)
    state.tables[table, used] = records

    log_sd = math.log(state.effect_sd * state.scale)
    growth = math.log(np.square(state.effects).sum() / np.square(effects).sum()) / 2
    state.effect_sd *= math.exp(growth)
    log_ratio += model.log_effect_prior(log_sd + growth) - model.log_effect_prior(log_sd)
    return float(log_ratio + records[:, MARGINAL].sum() - model.n_groups * growth)
