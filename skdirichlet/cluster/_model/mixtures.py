"""Draws of whole mixtures from their posterior, given their rows' labels."""

from __future__ import annotations

import math

import numpy as np

from skdirichlet.cluster._model.components import draw_atoms
from skdirichlet.cluster._model.pool import SHARE, SHARED, WITHIN, cluster_counts
from skdirichlet.cluster._model.records import COUNT, END, WEIGHT, Base

_NEGLIGIBLE = 1e-3  # a weight, in rows, on which two rows would meet once in a million times


def break_sticks(mass: float, concentration: float, rng: np.random.Generator) -> np.ndarray:
    """Pieces of `mass` rows' worth of a Dirichlet process, and last what is left of it.

    So little is left that two rows would seldom meet in it. That part keeps the predictive of
    all its atoms, so no mass is lost.
    """
    n_pieces = int(concentration * math.log(max(mass / _NEGLIGIBLE, 1))) + 2
    left = np.exp(-np.cumsum(rng.standard_exponential(n_pieces)) / concentration)
    return mass * (np.append(1.0, left) - np.append(left, 0.0))


def draw_mixture(base: Base, table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One distribution from the posterior of a mixture, as a table whose weights sum to 1.

    Its records are atoms but for the last, which is record 0.
    """
    used, concentration = table[table[:, COUNT] > 0], max(table[0, WEIGHT], 1e-12)
    unused = break_sticks(rng.standard_gamma(concentration), concentration, rng)
    atoms = np.concatenate([used, np.repeat(table[:1], len(unused), axis=0)])
    weights = np.append(rng.standard_gamma(used[:, WEIGHT]), unused)
    atoms[:, WEIGHT] = weights / weights.sum()
    draw_atoms(base, atoms[:-1], rng)
    return atoms


def draw_pooled_mixtures(
    base: Base, pool: np.ndarray, clusters: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """As `draw_mixture`, for several clusters together: their tables have the same atoms."""
    used, within = pool[: int(pool[0, END])], pool[0, WITHIN]
    used = used[used[:, COUNT] > 0]
    # H's unused part is broken finely enough for all the clusters' rows that it could hold.
    scale = within * len(clusters) / _NEGLIGIBLE**0.5
    unused = break_sticks(scale * pool[0, SHARE], pool[0, SHARED], rng) / scale
    atoms = np.concatenate([used, np.repeat(pool[:1], len(unused), axis=0)])
    shapes = np.tile(within * np.append(used[:, SHARE], unused), (len(clusters), 1))
    shapes[:, : len(used)] += cluster_counts(base.d, used)[:, clusters].T
    draw_atoms(base, atoms[:-1], rng)
    tables, weights = np.tile(atoms, (len(clusters), 1, 1)), rng.standard_gamma(shapes)
    tables[:, :, WEIGHT] = weights / weights.sum(axis=1, keepdims=True)
    return list(tables)
