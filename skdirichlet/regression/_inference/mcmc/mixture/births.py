"""Open and close clusters of middling size, with the labels summed out.

Reassignment takes about m sweeps to empty a cluster of m groups, and splits and merges mostly pick
the largest. With thousands of groups, those in between would hold the cluster count still.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, lean_kernel
from skdirichlet._numerics.stream import Stream, accept, normal, stream_of, uniform
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.regression._inference.mcmc.heavy import replace_heavy, split_by_weight
from skdirichlet.regression._inference.mcmc.mixture.partition import sites_of_centres
from skdirichlet.regression._inference.mcmc.state import State
from skdirichlet.regression._model.model import Model

_MOST_WEIGHT = 5.0  # of a newborn, in roots of the count of groups. The data refuse heavier ones
_MOST_ATOMS, _N_MOVES = 64, 20


class _Atoms(NamedTuple):
    """With spare places."""

    weights: np.ndarray
    centres: np.ndarray  # (atom, term)
    odds: np.ndarray  # (atom, group): its likelihood there, over exp(top)
    top: np.ndarray  # by group
    total: np.ndarray  # by group: the sum of its odds times the weights


class _Given(NamedTuple):
    linear: np.ndarray  # (term, group)
    information: np.ndarray  # (term, term, group)
    root: np.ndarray  # of the centres' covariance
    new_cluster: np.ndarray  # by the count of heavy atoms
    discount: float
    lightest: float
    heaviest: float  # that is born or dies
    n_moves: int


def births_and_deaths(model: Model, state: State, rng: np.random.Generator) -> None:
    """Among the heavy clusters of `split_by_weight`.

    A Gaussian family has its deviations integrated out, and leaves them stale. Any other holds each
    group's whole effect.

    Target: the distribution of the heavy atoms and their groups' labels, given the rest.
    Proposal: many births and deaths, and then fresh labels. That is reversible for the target,
    were atoms allowed to be empty.
    Ratio: 1; 0 if an atom is empty.
    """
    point, discount = state.point, float(model.urn.discount)
    split = split_by_weight(point, discount, rng)
    if not 0 < (n_heavy := len(split.heavy)) <= _MOST_ATOMS:
        return
    free, (linear, information) = np.flatnonzero(split.is_free), sites_of_centres(model, state)
    given = _Given(
        np.ascontiguousarray(linear.take(free, axis=0).T),
        np.ascontiguousarray(information.take(free, axis=0).transpose(1, 2, 0)),
        np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(point.precision)).T),
        state.new_cluster[len(split.light) :],
        discount,
        split.lightest,
        _MOST_WEIGHT * math.sqrt(model.n_groups),
        _N_MOVES,
    )
    centres, odds = np.empty((_MOST_ATOMS, model.n_terms)), np.empty((_MOST_ATOMS, len(free)))
    atoms = _Atoms(np.empty(_MOST_ATOMS), centres, odds, *np.empty((2, len(free))))
    labels = np.empty(len(free), np.intp)
    atoms.weights[:n_heavy], atoms.centres[:n_heavy] = split.masses, point.atoms.T[split.heavy]
    n_atoms = _move(given, atoms, n_heavy, labels, stream_of(rng))
    sizes = np.bincount(labels, minlength=n_atoms)
    if not sizes.all():
        return
    effects = state.effects()
    replace_heavy(point, split, atoms.centres[:n_atoms].T, sizes, labels)
    state.deviations = effects - point.atoms.take(point.labels, axis=1)


@lean_kernel
def _score(given: _Given, centre: np.ndarray, out: np.ndarray) -> None:
    """Each group's log-likelihood there."""
    for g in range(len(out)):
        out[g] = 0.0
    for a in range(len(centre)):
        for b in range(a + 1):
            linear, information = given.linear[a], given.information[a, b]
            first, square = centre[a] * (a == b), centre[a] * centre[b] / (1 + (a == b))
            for g in range(len(out)):
                out[g] += first * linear[g] - square * information[g]


@inlined
def _add_up(atoms: _Atoms, count: int) -> None:
    total = atoms.total
    for g in range(len(total)):
        total[g] = 0.0
    for k in range(count):
        weight, odds = atoms.weights[k], atoms.odds[k]
        for g in range(len(total)):
            total[g] += weight * odds[g]


@lean_kernel
def _move(given: _Given, atoms: _Atoms, count: int, labels: np.ndarray, stream: Stream) -> int:
    """Make the births and deaths, fill the labels, and return the new count of atoms.

    Proposal: a newborn has a weight w that is even in its log, over a span of s, and a centre from
    the base measure. A death takes any one of the K + 1 atoms.
    Ratio, for a birth: the likelihood's, times new_cluster[K] s exp(-w) / ((K + 1) w^d Gamma(1 -
    d)).
    """
    weights, centres, _, top, total = atoms
    n, span = len(top), math.log(given.heaviest / given.lightest)
    constant = math.log(span) - math.lgamma(1.0 - given.discount)
    for k in range(count):
        odds = atoms.odds[k]
        _score(given, centres[k], odds)
        for g in range(n):
            top[g] = max(top[g], odds[g]) if k else odds[g]
    for k in range(count):
        odds = atoms.odds[k]
        for g in range(n):
            odds[g] = exp(odds[g] - top[g])
    _add_up(atoms, count)
    for _ in range(given.n_moves):
        is_birth = uniform(stream) < 0.5
        k, fewer = (count, count) if is_birth else (int(uniform(stream) * count), count - 1)
        if not 0 < fewer < min(len(weights), len(given.new_cluster) - 1):
            continue
        odds = atoms.odds[k]
        if is_birth:
            weights[k] = given.lightest * math.exp(span * uniform(stream))
            for b in range(len(given.root)):  # the root is upper triangular
                value, centres[k, b] = normal(stream), 0.0
                for a in range(b + 1):
                    centres[k, a] += given.root[a, b] * value
            _score(given, centres[k], odds)
            for g in range(n):
                odds[g] = exp(odds[g] - top[g])
        elif weights[k] > given.heaviest:
            continue
        weight, sign, gain = weights[k], 1.0 if is_birth else -1.0, 0.0
        for g in range(n):
            gain += log(max(1.0 + sign * weight * odds[g] / total[g], 1e-300))
        prior = math.log(given.new_cluster[fewer] / (fewer + 1)) - given.discount * math.log(weight)
        if not accept(stream, gain + sign * (constant + prior - weight)):
            continue
        count = fewer + is_birth
        if not is_birth:
            weights[k], last = weights[count], atoms.odds[count]
            for a in range(len(given.root)):
                centres[k, a] = centres[count, a]
            for g in range(n):
                odds[g] = last[g]
        _add_up(atoms, count)
    for g in range(n):
        total[g], labels[g] = total[g] * uniform(stream), 0
    for k in range(count - 1):
        weight, odds = weights[k], atoms.odds[k]
        for g in range(n):
            total[g] -= weight * odds[g]
            labels[g] += total[g] >= 0.0
    return count
