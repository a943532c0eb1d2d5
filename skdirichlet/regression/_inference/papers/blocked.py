"""Ishwaran and James's (2001) blocked Gibbs sampler, on a truncated stick.

G has N atoms. Atom j takes the share V_j ~ Beta(1 - discount, concentration + j discount) of what
the earlier ones left, and the last takes all the rest. A state holds the atom that each group is
at. The weights and the empty atoms are drawn afresh in each sweep, so the other steps have them
integrated out.

The truncated and the whole process give the same distribution to every assignment that has at most
one group past atom N - 1. The default N, the reordering move and the warning all rest on that.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy import special

from skdirichlet._core.urn import Urn
from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._numerics.stream import Stream, gamma, stream_of, uniform
from skdirichlet.priors import Gamma
from skdirichlet.regression._inference.mcmc.partition import assignment_of
from skdirichlet.regression._inference.mcmc.restaurant import (
    Assignment,
    fill_weights,
    locate,
    survives_correction,
)
from skdirichlet.regression._inference.mcmc.state import State
from skdirichlet.regression._likelihood.tables import score_values
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._posterior.draws import Draws

_MOST_ATOMS = 1000  # by default
_PRIOR_ERROR = 1e-3  # the chance of two groups past the truncation, that the default aims for
_POSTERIOR_ERROR = 0.01  # above this, a fit warns
_N_TRIALS = 2000  # assignments that the latter is counted on


@functools.lru_cache(maxsize=64)
def default_truncation(urn: Urn) -> int:
    """Enough atoms for all but the top 1% of the concentration's prior.

    Two given groups both pass atom j with the chance E[(1 - V_1)^2 ... (1 - V_j)^2].
    """
    prior, d = urn.concentration, urn.discount
    high = (
        special.gammaincinv(prior.shape, 0.99) / prior.rate if isinstance(prior, Gamma) else prior
    )
    b = high + d * np.arange(1, _MOST_ATOMS - 1)
    both_pass = np.cumprod(b / (b + 1 - d) * (b + 1) / (b + 2 - d))
    return 2 + int(np.sum(math.comb(urn.n_units, 2) * both_pass > _PRIOR_ERROR))


def blocked_step(
    model: Model, state: State, rng: np.random.Generator, truncation: int | None = None
) -> None:
    """Update the atoms' order and the concentration; then the weights, empty atoms and groups."""
    urn, point = model.urn, state.point
    n_atoms = truncation or default_truncation(urn)
    if state.sticks is None:
        _start(model, state, n_atoms)
    assert state.sticks is not None
    sticks = _reorder(state, state.sticks, urn.discount, n_atoms, rng)
    sizes = np.bincount(sticks, minlength=n_atoms)
    if isinstance(urn.concentration, Gamma):
        state.concentration = _walk_concentration(state.concentration, urn, sizes, rng)
    root = np.linalg.cholesky(np.linalg.inv(point.precision))
    atoms = np.einsum("ab,bk->ak", root, rng.standard_normal((len(root), n_atoms)), order="C")
    atoms[:, sticks] = state.effects()
    on_stick = point._replace(atoms=atoms, labels=sticks, sizes=sizes)
    assignment = assignment_of(model, state, rng)._replace(point=on_stick)
    _assign_to_atoms(assignment, state.concentration, np.empty((3, n_atoms)))
    _adopt(state, sticks, atoms)


def _start(model: Model, state: State, n_atoms: int) -> None:
    """Put the largest clusters first, and those that do not fit on the last atom."""
    point, urn, count = state.point, model.urn, state.n_clusters
    order = np.argsort(-point.sizes[:count], kind="stable")
    _adopt(state, np.minimum(np.argsort(order), n_atoms - 1)[point.labels], point.atoms[:, order])
    state.refresh(model)
    if isinstance(urn.concentration, Gamma):
        state.concentration = math.exp(urn.peak(np.array([state.n_clusters]))[0][0])
    else:
        state.concentration = urn.concentration


def _adopt(state: State, sticks: np.ndarray, atoms: np.ndarray) -> None:
    """Make the occupied atoms the state's clusters."""
    point, sizes = state.point, np.bincount(sticks)
    (occupied,) = sizes.nonzero()
    count = point.n_clusters[0] = len(occupied)
    point.labels[:], point.sizes[count:] = np.searchsorted(occupied, sticks), 0
    point.atoms[:, :count], point.sizes[:count] = atoms[:, occupied], sizes[occupied]
    state.sticks = sticks


def _reorder(
    state: State, sticks: np.ndarray, discount: float, n_atoms: int, rng: np.random.Generator
) -> np.ndarray:
    """Move whole clusters along the stick, which single groups do very slowly.

    Target: the distribution of the clusters' places, given the partition and the concentration.
    Proposal: that distribution under the whole process.
    Ratio: 1 where the two processes agree, before and after; any other move is refused.
    """
    sizes, places = state.point.sizes[: state.n_clusters], np.empty(state.n_clusters, np.intp)
    past = _draw_places(sizes, state.concentration, discount, n_atoms, places, stream_of(rng))
    agree = past <= 1 and np.count_nonzero(sticks == n_atoms - 1) <= 1
    return places[state.point.labels] if agree else sticks


@lean_kernel
def _draw_places(
    sizes: np.ndarray,
    concentration: float,
    discount: float,
    n_atoms: int,
    places: np.ndarray,
    stream: Stream,
) -> int:
    """Fill in each cluster's atom under the whole process; return the groups left for the last.

    The next atom is a size-biased pick from what is left: the one that a new group would take.
    """
    last, groups, clusters = n_atoms - 1, 0, len(sizes)
    for k in range(len(sizes)):
        places[k] = last
        groups += sizes[k]
    for atom in range(last):
        if not groups:
            break
        target = uniform(stream) * (concentration + atom * discount + groups)
        if target >= groups - clusters * discount:
            continue
        for k in range(len(sizes)):
            target -= sizes[k] - discount if places[k] == last else 0.0
            if target < 0.0:
                places[k], groups, clusters = atom, groups - sizes[k], clusters - 1
                break
    return groups


def _walk_concentration(
    value: float, urn: Urn, sizes: np.ndarray, rng: np.random.Generator
) -> float:
    """The weights would pin the concentration, so they are integrated out.

    Target: prior(a) prod_j B(1 - d + n_j, a + j d + m_j) / B(1 - d, a + j d) over j < N, where n_j
    groups are at atom j and m_j are past it.
    Proposal: a normal step in log a. Ratio: that of the target, times new / old.
    """
    prior, d = urn.concentration, urn.discount
    assert isinstance(prior, Gamma)
    at = sizes[: min(sizes.nonzero()[0][-1] + 1, len(sizes) - 1)]
    step = rng.standard_normal() * 2.5 / math.sqrt(prior.shape + rng.random() * np.sum(at > 0))
    logs = math.log(value) + np.array([0.0, step])
    if abs(logs[1]) > 600:
        return value
    pair = np.exp(logs)
    b = pair[:, None] + d * np.arange(1, len(at) + 1)
    choices = special.betaln(1 - d + at, b + (urn.n_units - at.cumsum())) - special.betaln(1 - d, b)
    old, new = prior.shape * logs - prior.rate * pair + choices.sum(axis=1)
    return float(pair[1]) if new - old > -rng.standard_exponential() else value


@lean_kernel
def _assign_to_atoms(assignment: Assignment, concentration: float, blank: np.ndarray) -> None:
    """Draw the weights from their beta distributions, and then every group's atom independently.

    Target: the distribution of a group's atom, given the weights and the atoms' values.
    Proposal: that distribution under the approximation H. Ratio: L(new) H(old) / (L(old) H(new)),
    as in `reassign`.
    """
    point, stream, d = assignment.point, assignment.stream, assignment.discount
    mass, scores, weights = blank[0], blank[1], blank[2]
    n_atoms, past, rest = len(mass), len(point.labels), 1.0
    for k in range(n_atoms - 1):
        past -= point.sizes[k]
        taken = gamma(stream, 1.0 - d + point.sizes[k])
        left = gamma(stream, concentration + (k + 1) * d + past)
        mass[k] = rest * taken / (taken + left)
        rest *= left / (taken + left)
    mass[n_atoms - 1] = rest
    for g in range(len(point.labels)):
        old = point.labels[g]
        score_values(assignment.approximation, g, point.atoms, scores, n_atoms)
        new = locate(
            weights, n_atoms, uniform(stream) * fill_weights(scores, mass, weights, n_atoms)
        )
        if new < 0 or new == old:
            continue
        if survives_correction(assignment, g, new, scores[new] - scores[old]):
            point.labels[g] = new


def truncation_warning(urn: Urn, draws: Draws, truncation: int | None) -> str:
    """A warning if the whole process would often assign these partitions past the truncation."""
    assert draws.labels is not None
    n_atoms, rng = truncation or default_truncation(urn), np.random.default_rng(0)
    concentration = draws.at_snapshots(draws.concentration)
    cut = 0
    for at in np.linspace(0, len(draws.labels) - 1, _N_TRIALS).astype(int):
        sizes = np.bincount(draws.labels[at])
        settings = float(concentration[at]), urn.discount, n_atoms
        cut += _draw_places(sizes, *settings, np.empty_like(sizes), stream_of(rng)) > 1
    if cut <= _POSTERIOR_ERROR * _N_TRIALS:
        return ""
    return (
        f"The truncation at {n_atoms} atoms is too small: in {cut / _N_TRIALS:.0%} of the draws, "
        "the whole process would have put several groups past it, so the fit has too few clusters. "
        f"Try truncation={4 * n_atoms}, or partition_sampler='auto', which truncates nothing."
    )
