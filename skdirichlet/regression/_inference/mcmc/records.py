"""What a regression chain records."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._core.runner import Chains
from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._numerics.stream import Stream, gamma
from skdirichlet.regression._inference.mcmc.state import Point, State
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._posterior.draws import Draws


class Snapshot(NamedTuple):
    """The units' values and clusters at one kept draw. Units are rows under the Dirichlet link."""

    values: np.ndarray  # (term, unit)
    labels: np.ndarray | None
    centres: np.ndarray = np.empty((0, 0))  # (term, cluster), where they are not the values
    others: np.ndarray = np.empty(0, np.float32)  # see `by_factor`


def snapshot_of(values: np.ndarray, labels: np.ndarray | None) -> Snapshot:
    """A compact copy."""
    if labels is not None:
        labels = labels.astype(np.int16 if len(labels) < 2**15 else np.int32)
    return Snapshot(values.astype(np.float32), labels)


def trace_of(point: Point, state: State, discount: float, stream: Stream) -> np.ndarray:
    """The vector that `gather` reads.

    Unless `discount` is NaN, it holds a draw of the weights that G gives the occupied clusters, as
    their unnormalised sum and the weighted sum of the values.
    """
    q = len(point.atoms)
    out = np.empty(1 + q + len(point.coef) + q * q)
    _fill_trace(point, discount, stream, out)
    head = state.tuning.acceptance, state.tuning.is_special, point.n_clusters[0]
    return np.concatenate([head, (state.concentration, state.log_odds), out, state.parameters])


def plain_traces(model: Model, acceptance: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    """Many such vectors, from the first fields of `Theta`, with every group alone."""
    count, head = (
        len(acceptance),
        [0, model.n_groups, np.nan, -np.inf, *[0.0] * (1 + model.n_terms)],
    )
    rest = (column.reshape(count, column[0].size) for column in columns)
    return np.column_stack([acceptance, np.tile(head, (count, 1)), *rest])


@lean_kernel
def _fill_trace(point: Point, discount: float, stream: Stream, out: np.ndarray) -> None:
    p, q, count = len(point.coef), len(point.atoms), point.n_clusters[0]
    total, occupied_sum, coef, precision = 0.0, out[1:], out[1 + q :], out[1 + q + p :]
    for a in range(q):
        occupied_sum[a] = 0.0
        for b in range(q):
            precision[q * a + b] = point.precision[a, b]
    for j in range(p):
        coef[j] = point.coef[j]
    for k in range(count if discount >= 0.0 else 0):
        weight = gamma(stream, point.sizes[k] - discount)
        total += weight
        for a in range(q):
            occupied_sum[a] += weight * point.atoms[a, k]
    out[0] = total


def special_share(chains: Chains) -> float:
    """Of the draws, those that a special sweep made."""
    return float(chains.trace[..., 1].mean())


def _covariances(precisions: np.ndarray) -> np.ndarray:
    size = math.isqrt(precisions.shape[-1])
    return np.linalg.inv(precisions.reshape(*precisions.shape[:-1], size, size))


def gather(model: Model, chains: Chains, rng: np.random.Generator) -> Draws:
    """Unpack the chains, and draw the concentration if they had it integrated out."""
    p, q = model.n_coef, model.n_terms
    ends = np.cumsum(
        [6, q, p, q * q, len(model.family.start()), *(len(f.z) ** 2 for f in model.factors)]
    )
    head, occupied_sum, coef, precision, parameters, *others, _ = np.split(
        chains.trace, ends, axis=2
    )
    acceptance, _, counts, concentration, log_odds, weight = np.moveaxis(head, 2, 0)
    counts = counts.astype(int)
    if model.effects.urn and np.isnan(concentration).any():
        concentration = model.urn.draw_concentration(counts, rng)
    snapshots = [snapshot for chain in chains.snapshots for snapshot in chain]
    shape = max(snapshot.centres.shape for snapshot in snapshots)[::-1]
    centres = np.zeros((*shape, len(snapshots)), np.float32)
    for at, snapshot in enumerate(snapshots if centres.size else ()):
        centres[: snapshot.centres.shape[1], :, at] = snapshot.centres.T
    return Draws(
        coef=coef,
        covariance=_covariances(precision),
        parameters=parameters,
        n_clusters=counts,
        concentration=concentration,
        log_odds=log_odds,
        acceptance=acceptance,
        occupied_weight=weight,
        occupied_sum=occupied_sum,
        kept=chains.kept,
        centres=centres,
        other_covariances=[_covariances(each) for each in others],
        others=np.array([snapshot.others for snapshot in snapshots]),
        values=np.array([snapshot.values for snapshot in snapshots]),
        labels=None if snapshots[0].labels is None else np.array([s.labels for s in snapshots]),
    )
