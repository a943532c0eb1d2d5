"""Each main group's likelihood as a function of its effect, with the rest of the fit held.

It is the quadratic that the sites give. But a few binary or zero outcomes are nothing like a
quadratic: as such they look like two kinds of group, and a mixture would find two humps. So with
one term, those groups get a table of their true likelihood on a grid.

Arrays run (term, [term,] component, group), with an axis of length 1 where nothing varies.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.quadrature import normal_nodes
from skdirichlet.regression._inference.variational.arithmetic import (
    apply,
    invert,
    times,
)
from skdirichlet.regression._inference.variational.joint import Joint
from skdirichlet.regression._inference.variational.optimise import Point
from skdirichlet.regression._inference.variational.sites import QUADRATIC_SD, PropagatedSites

_REACH = 5.0  # of the grid, in sds of the effects
_SPACING, _N_NODES = 0.5, (33, 81)  # a likelihood bends over a unit of eta; the fewest and most
_NARROWEST = 0.6  # spacings: the least sd of a normal density that the grid can integrate
_CELLS = 2**16  # rows times nodes at a time, so that they stay in the cache


class Reduced(NamedTuple):
    """Groups with a normal deviation integrated out: a quadratic log-likelihood in its centre c.

    Given c, the effect has mean c + within.(linear - information.c), and this `covariance`.
    """

    information: np.ndarray
    linear: np.ndarray
    height: np.ndarray  # at c = 0
    covariance: np.ndarray


class Grid(NamedTuple):
    nodes: np.ndarray
    groups: np.ndarray  # those that have a table


class Groups(NamedTuple):
    """The log-likelihoods linear.b - b'.information.b / 2, and the tables that replace some."""

    information: np.ndarray
    linear: np.ndarray
    grid: Grid | None = None
    tables: np.ndarray = np.empty(0)  # (node, group), not in logs

    @classmethod
    def of(cls, joint: Joint) -> Groups:
        """At the coefficients' mean, with any other factors integrated out."""
        structure, (precision, means) = joint.structure, joint.effect_priors[0]
        whole = invert(joint.inverse[structure.blocks[0]])[0]
        linear = apply(whole, structure.of_factor(joint.effects, 0))
        if means is not None:
            linear -= precision @ means
        return cls((whole - precision[..., None])[:, :, None], linear[:, None])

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

    def _integrate(self, sd: np.ndarray, centres: np.ndarray) -> Reduced:
        assert self.grid is not None
        nodes = self.grid.nodes
        variance = np.maximum(sd, _NARROWEST * (nodes[1] - nodes[0])) ** 2
        gaps = (nodes - centres.clip(nodes[0], nodes[-1])) / variance
        kernel = np.exp(-gaps * gaps * variance / 2)
        kernel /= kernel.sum(axis=1, keepdims=True)
        gaps -= np.sum(kernel * gaps, axis=1, keepdims=True)
        squares = kernel * gaps * gaps
        mass, score, square = (
            np.vstack([kernel, kernel * gaps, squares]).reshape(3, -1, len(nodes)) @ self.tables
        )
        score /= mass
        information = np.maximum(
            squares.sum(axis=1, keepdims=True) - square / mass + score * score, 0
        )
        shifted = information * centres
        height = np.log(mass) - (score + shifted / 2) * centres
        return Reduced(
            information, score + shifted, height, sd**2 * np.maximum(1 - sd**2 * information, 1e-6)
        )


def reduce_quadratics(information: np.ndarray, linear: np.ndarray, root: np.ndarray) -> Reduced:
    transposed = root.swapaxes(0, 1)
    inner = times(transposed, times(information, root))
    for a in range(len(inner)):
        inner[a, a] += 1
    inverse, log_determinant = invert(inner)
    covariance = times(root, times(inverse, transposed))
    mean = apply(covariance, linear)
    return Reduced(
        information - times(times(information, covariance), information),
        linear - apply(information, mean),
        (np.sum(linear * mean, axis=0) - log_determinant) / 2,
        covariance,
    )


def choose_grid(joint: Joint, groups: Groups) -> Grid | None:
    """From the normal fit, for the groups whose likelihoods are too wide to be quadratics."""
    if len(groups.linear) > 1:
        return None
    reach = max(
        _REACH / math.sqrt(joint.effect_priors[0].precision[0, 0]),
        1.2 * np.abs(joint.gaps(0)).max(),
    )
    nodes, step = np.linspace(
        -reach, reach, int(np.clip(2 * reach / _SPACING, *_N_NODES)), retstep=True
    )
    wide = np.flatnonzero(groups.information.ravel() < max(QUADRATIC_SD, 1.5 * step) ** -2)
    return Grid(nodes, wide) if len(wide) else None


def tabulate(groups: Groups, grid: Grid, likelihood: PropagatedSites, point: Point) -> Groups:
    """Multiply each quadratic by what its rows' sites leave out of their likelihoods.

    Given the group's effect, a row's eta is normal, with some variance if there are other factors.
    """
    joint, rows, structure, nodes = point.joint, likelihood.rows, point.joint.structure, grid.nodes
    n_groups, effects = len(rows.starts) - 1, joint.effects[structure.spans[0]]
    codes, own = np.arange(n_groups).repeat(np.diff(rows.starts)), joint.inverse[:n_groups]
    parameters = likelihood.family.parameters_at(
        point.free[len(point.free) - likelihood.family.n_free :]
    )
    with_main, inner = np.zeros(len(joint.inverse)), normal_nodes(3 if structure.crossings else 1)
    for places in [
        structure.blocks[0],
        *(c.entries for c in structure.crossings if not c.factors[0]),
    ]:
        with_main[places] = joint.inverse[places]
    logs = np.outer(nodes, groups.linear) - np.outer(nodes * nodes / 2, groups.information)
    is_wide = np.zeros(n_groups, bool)
    is_wide[grid.groups] = True
    for block in likelihood.design.blocks:
        wide = np.flatnonzero(is_wide[codes[block.rows]])
        if not len(wide):
            continue
        mean, variance, loadings = joint.etas(block)
        variance -= np.einsum("ij,ij->i", loadings, loadings)
        shared = block.pairs @ with_main  # z times the covariance of eta with the effect
        for some in np.array_split(wide, 1 + len(wide) * len(nodes) * len(inner[0]) // _CELLS):
            at = block.rows.start + some
            z, group, (precision, linear) = (
                rows.z[0, at],
                codes[at],
                point.sites.reshape(2, -1)[:, at],
            )
            slope = np.divide(shared[some], z * own[group], out=np.zeros(len(at)), where=z != 0)
            sd = np.sqrt(np.maximum(variance[some] - slope * slope * own[group], 0))
            eta = np.multiply.outer(nodes, slope)
            eta += mean[some] - slope * effects[group]
            eta = eta + np.multiply.outer(inner[0], sd)[:, None]
            rest = likelihood.family.row_loglik(rows.y[at], eta + rows.offset[at], parameters)
            rest += eta * (precision / 2 * eta - linear)
            if len(rest) > 1:
                top = rest.max(axis=0)
                rest = top + np.log(np.tensordot(inner[1], np.exp(rest - top), 1))[None]
            firsts = np.flatnonzero(np.diff(group, prepend=-1))
            logs[:, group[firsts]] += np.add.reduceat(rest[0] * rows.weight[at], firsts, axis=1)
    logs = logs[:, grid.groups]
    return groups._replace(grid=grid, tables=np.exp(np.maximum(logs - logs.max(axis=0), -300.0)))
