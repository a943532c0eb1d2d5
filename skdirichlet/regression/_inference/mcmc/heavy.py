"""Set the heavy clusters apart, for a move that sums their groups' labels out.

Each cluster gets a weight ~ Gamma(size - discount), and the light ones are held as they are. Each
other group then picks among the heavy atoms on its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skdirichlet.regression._inference.mcmc.state import Point

_HEAVY = 2.5  # a cluster's weight, in groups. One this heavy is left empty once in 12 draws


class Split(NamedTuple):
    heavy: np.ndarray  # the clusters' numbers
    light: np.ndarray
    masses: np.ndarray  # of the heavy ones
    lightest: float  # that a heavy one may be
    is_free: np.ndarray  # by group: whether its cluster is heavy


def split_by_weight(point: Point, discount: float, rng: np.random.Generator) -> Split:
    masses = rng.standard_gamma(point.sizes[: point.n_clusters[0]] - discount)
    is_heavy = masses > _HEAVY
    heavy, light = np.flatnonzero(is_heavy), np.flatnonzero(~is_heavy)
    return Split(heavy, light, masses[heavy], _HEAVY, is_heavy.take(point.labels))


def replace_heavy(
    point: Point, split: Split, atoms: np.ndarray, sizes: np.ndarray, labels: np.ndarray
) -> None:
    """Put these (term, atom) after the light clusters, given the free groups' labels among them."""
    light, is_free = split.light, split.is_free
    sizes = np.append(point.sizes[light], sizes)
    point.labels[~is_free] = np.searchsorted(light, point.labels[~is_free])
    point.labels[is_free] = len(light) + labels
    point.atoms[:, : len(sizes)] = np.hstack([point.atoms[:, light], atoms])
    point.sizes[: point.n_clusters[0]] = 0
    point.sizes[: len(sizes)], point.n_clusters[0] = sizes, len(sizes)
