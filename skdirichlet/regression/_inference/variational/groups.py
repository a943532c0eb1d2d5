"""Each main group's likelihood as a function of its effect, with the rest of the fit held.

It is the quadratic that the sites give, or a table where that would mislead: see `tables`.

Arrays run (term, [term,] component, group), with an axis of length 1 where nothing varies.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet.regression._inference.variational.arithmetic import (
    apply,
    invert,
    times,
)
from skdirichlet.regression._inference.variational.joint import Joint
from skdirichlet.regression._inference.variational.propagation import QUADRATIC_SD
from skdirichlet.regression._inference.variational.tables import Grid, Tables

_REACH = 5.0  # of the grid, in sds of the effects
_SPACING, _N_NODES = 0.4, (33, 65)  # in ordinary changes of eta; the fewest and the most
_NARROWEST = 0.6  # spacings: the least sd of a normal density that the grid can integrate


class Reduced(NamedTuple):
    """Groups with a normal deviation integrated out: a quadratic log-likelihood in its centre c.

    Given c, the effect has mean `mean` + `gain` c, and this `covariance`.
    """

    information: np.ndarray
    linear: np.ndarray
    height: np.ndarray  # at c = 0
    mean: np.ndarray
    gain: np.ndarray
    covariance: np.ndarray


class Groups(NamedTuple):
    """The log-likelihoods linear.b - b'.information.b / 2, and the tables that replace some."""

    information: np.ndarray
    linear: np.ndarray
    grid: Grid | None = None
    tables: np.ndarray = np.empty(0)  # (node, group), not in logs
    noise: np.ndarray | None = None  # the covariance that the coefficients give each linear term

    @classmethod
    def of(cls, joint: Joint) -> Groups:
        """At the coefficients' mean, with any other factors integrated out."""
        structure, precision = joint.structure, joint.effect_priors[0].precision
        information = invert(joint.inverse[structure.blocks[0]])[0] - precision[..., None]
        linear = apply(information, structure.of_factor(joint.effects, 0)) + precision @ joint.gaps(
            0
        )
        return cls(information[:, :, None], linear[:, None])

    def with_noise(self, joint: Joint) -> Groups:
        """With the coefficients integrated out of the covariance's posterior, as in REML."""
        slopes = linear_slopes(joint)
        return self._replace(noise=np.einsum("agj,bgj->abg", slopes, slopes)[:, :, None])

    def reduce(self, root: np.ndarray, centres: np.ndarray) -> Reduced:
        """`root` is for the deviations' covariance. Tables are expanded about `centres`."""
        reduced = reduce_quadratics(self.information, self.linear, root)
        if self.grid is None:
            return reduced
        whole = Reduced(*(part.repeat(centres.size // part.shape[-2], axis=-2) for part in reduced))
        for part, of_tables in zip(
            whole, self._integrate(root.reshape(-1, 1), centres.T), strict=True
        ):
            part[..., self.grid.groups] = of_tables
        return whole

    def with_tables(self, tables: Tables) -> Groups:
        logs = np.maximum(tables.logs - tables.logs.max(axis=0), -300.0)  # so that none sums to 0
        return self._replace(grid=tables.grid, tables=np.exp(logs))

    def _kernel(self, sd: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(component, node): normal weights, and their logs' derivatives in the centre."""
        assert self.grid is not None
        nodes = self.grid.nodes[:, 0]
        variance = np.maximum(sd, _NARROWEST * (nodes[1] - nodes[0])) ** 2
        gaps = (nodes - centres.clip(nodes[0], nodes[-1])) / variance
        kernel = np.exp(-gaps * gaps * variance / 2)
        kernel /= kernel.sum(axis=1, keepdims=True)
        return kernel, gaps - np.sum(kernel * gaps, axis=1, keepdims=True)

    def on_grid(self, within: np.ndarray, centres: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """(node, group): the tabulated groups' posteriors, given their components' chances."""
        assert self.grid is not None
        kernel = self._kernel(np.sqrt(within.reshape(-1, 1)), centres.T)[0]
        return self.tables * (kernel.T @ (chances[:, self.grid.groups] / (kernel @ self.tables)))

    def _integrate(self, sd: np.ndarray, centres: np.ndarray) -> Reduced:
        kernel, gaps = self._kernel(sd, centres)
        squares = kernel * gaps * gaps
        mass, score, square = np.array([kernel, kernel * gaps, squares]) @ self.tables
        score /= mass
        information = np.maximum(
            squares.sum(axis=1, keepdims=True) - square / mass + score * score, 0
        )
        shifted = information * centres
        height = np.log(mass) - (score + shifted / 2) * centres
        linear, gain = score + shifted, np.maximum(1 - sd**2 * information, 1e-6)
        mean = sd**2 * score + (1 - gain) * centres
        return Reduced(information, linear, height, mean, gain, sd**2 * gain)


def linear_slopes(joint: Joint) -> np.ndarray:
    """(term, group, entry): how the groups' linear terms move with the coefficients' noise e."""
    structure, (precision, _, shared) = joint.structure, joint.effect_priors[0]
    whole = invert(joint.inverse[structure.blocks[0]])[0]
    slopes = np.einsum("abg,bgj->agj", whole, structure.of_factor(joint.loadings, 0))
    if shared:
        slopes -= np.tensordot(precision, shared.moves @ joint.shared_root, 1)
    return slopes


def reduce_quadratics(information: np.ndarray, linear: np.ndarray, root: np.ndarray) -> Reduced:
    transposed = root.swapaxes(0, 1)
    inner = times(transposed, times(information, root))
    for a in range(len(inner)):
        inner[a, a] += 1
    inverse, log_determinant = invert(inner)
    covariance, gain = times(root, times(inverse, transposed)), inverse
    # Products and not differences, which would cancel where a group is measured very well.
    if len(root) > 1 and root.any():
        inverse_root = np.moveaxis(np.linalg.inv(np.moveaxis(root, (0, 1), (2, 3))), (2, 3), (0, 1))
        gain = times(root, times(inverse, inverse_root))
    mean = apply(covariance, linear)
    height = (np.sum(linear * mean, axis=0) - log_determinant) / 2
    return Reduced(
        times(information, gain), apply(gain.swapaxes(0, 1), linear), height, mean, gain, covariance
    )


def choose_grid(joint: Joint, groups: Groups, spread: float) -> Grid | None:
    """From the normal fit, for the groups whose likelihoods are too wide to be quadratics."""
    if len(groups.linear) > 1:
        return None
    sd = 1 / math.sqrt(joint.effect_priors[0].precision[0, 0])
    reach = max(_REACH * sd, 1.2 * np.abs(joint.gaps(0)).max())
    count = int(np.clip(2 * reach / (_SPACING * spread), *_N_NODES))
    nodes, step = np.linspace(-reach, reach, count, retstep=True)
    wide = np.flatnonzero(groups.information.ravel() < max(QUADRATIC_SD, 1.2 * step) ** -2)
    return Grid(nodes[:, None], wide) if len(wide) else None
