"""Draw the coefficients and cluster values from the posterior of a weighted linear model."""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet.regression._inference.mcmc.block_cholesky import (
    BlockCholesky,
    blank_cholesky,
    colour,
    fill_cholesky,
    fill_mean,
)
from skdirichlet.regression._inference.mcmc.state import Point, State
from skdirichlet.regression._likelihood.quadratic import Quadratic
from skdirichlet.regression._model.model import Model, Prior


def conjugate_step(
    model: Model, state: State, rng: np.random.Generator, given: Quadratic | None = None
) -> None:
    """Draw from the normal posterior of a linear model: the state's quadratic, or `given`."""
    scale = state.likelihood(model).scale
    rotate(model.prior, given or state.quadratic, scale, state.point, math.pi / 2, rng)
    state.refresh(model)


def rotate(
    prior: Prior,
    quadratic: Quadratic,
    scale: float,
    point: Point,
    angle: float,
    rng: np.random.Generator,
) -> None:
    """Leaves that posterior invariant: x - mean <- cos(angle) (x - mean) + sin(angle) noise.

    A right angle gives an independent draw, and a wider one overshoots (Adler 1981).
    """
    root = blank_cholesky(quadratic, point.n_clusters[0])
    noise = rng.standard_normal(len(point.coef) + root.clusters[:, :, :1].size)
    _rotate(prior, quadratic, scale, point, root, (noise, np.empty(len(noise))), angle)


@lean_kernel
def _rotate(
    prior: Prior,
    quadratic: Quadratic,
    scale: float,
    point: Point,
    root: BlockCholesky,
    vectors: tuple[np.ndarray, np.ndarray],
    angle: float,
) -> None:
    (noise, step), (count, q, p) = vectors, root.coupling.shape
    keep, fresh = math.cos(angle), math.sin(angle)
    fill_cholesky(quadratic, scale, prior.coef_precision, point, root)
    fill_mean(prior, quadratic, scale, point.labels, root, step)
    for j in range(len(step)):
        step[j] = (1.0 - keep) * step[j] + fresh * noise[j]
    colour(root, step)
    for j in range(p):
        point.coef[j] = keep * point.coef[j] + step[j]
    for k in range(count):
        for a in range(q):
            point.atoms[a, k] = keep * point.atoms[a, k] + step[p + q * k + a]
