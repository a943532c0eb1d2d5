"""Quadrature over each main group's one effect, for groups that are far from normal.

Row by row, expectation propagation understates the spread of many groups with a few binary
outcomes. And as quadratics such groups look like two kinds, so that a mixture would find two humps.
Here a group's rows are taken together, on nodes for its effect, with no assumption of shape.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.quadrature import normal_nodes
from skdirichlet.regression._inference.variational.design import Block, Design
from skdirichlet.regression._inference.variational.joint import Joint
from skdirichlet.regression._model.model import Model

_CELLS = 2**16  # rows times nodes at a time, so that they stay in the cache
_MOST_KEPT = 2**21  # of those in all, between two passes


class Grid(NamedTuple):
    nodes: np.ndarray  # (node, group), or (node, 1) for all alike
    groups: np.ndarray  # those that have a table


class Chunk(NamedTuple):
    """Some rows of groups that have a table."""

    some: np.ndarray  # their positions in the block
    places: np.ndarray  # their groups' positions in the grid
    eta: np.ndarray  # (inner node, node, row), with no offset


Evaluated = tuple[Chunk, np.ndarray, np.ndarray | float]


def normalise(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Chances along the first axis, in the place of `logs`; and the logs of their totals."""
    top = logs.max(axis=0)
    logs -= top
    chances = np.exp(logs, out=logs)
    totals = chances.sum(axis=0)
    chances /= totals
    return chances, top + np.log(totals)


class Tables:
    """Each group's log-likelihood at the nodes, with the coefficients at their mean.

    It is the quadratic that the joint distribution implies, times what the rows' sites leave out.
    Given the group's effect, other factors leave a row's eta some variance: the inner nodes.
    """

    def __init__(
        self,
        model: Model,
        design: Design,
        grid: Grid,
        joint: Joint,
        sites: np.ndarray,
        parameters: np.ndarray,
    ) -> None:
        self.model, self.grid, self.joint, self.parameters = model, grid, joint, parameters
        structure, self._sites = joint.structure, sites.reshape(2, -1)
        places = np.full(model.n_groups, -1)
        places[grid.groups] = np.arange(len(grid.groups))
        self.places = places.repeat(model.sizes)
        self._inner = normal_nodes(3 if structure.crossings else 1)
        self._with_main = np.zeros(len(joint.inverse))
        crossed = (each.entries for each in structure.crossings if each.factors[0] == 0)
        for entries in (structure.blocks[0], *crossed):
            self._with_main[entries] = joint.inverse[entries]
        self._means, self._variances = joint.effects[grid.groups], joint.inverse[grid.groups]
        precision, gaps = joint.effect_priors[0].precision[0, 0], grid.nodes - self._means
        self.logs = gaps * (
            precision * joint.gaps(0)[0, grid.groups] - (1 / self._variances - precision) / 2 * gaps
        )
        self._kept: dict[int, list[Evaluated]] = {}  # by each block's first row, if they are small
        keeps = (
            np.count_nonzero(self.places >= 0) * len(grid.nodes) * len(self._inner[0]) < _MOST_KEPT
        )
        for block in design.blocks:
            for chunk in self._chunks(block):
                loglik, inner, rest = self._evaluate(block, chunk)
                rest *= model.rows.weight[block.rows][chunk.some]
                if keeps:
                    self._kept.setdefault(block.rows.start, []).append((chunk, loglik, inner))
                firsts = np.flatnonzero(np.diff(chunk.places, prepend=-1))
                self.logs[:, chunk.places[firsts]] += np.add.reduceat(rest, firsts, axis=1)

    def rows_of(self, block: Block) -> Iterable[Evaluated]:
        """Chunks, with their log-likelihoods and their inner nodes' posterior weights."""
        if block.rows.start in self._kept:
            return self._kept[block.rows.start]
        return ((chunk, *self._evaluate(block, chunk)[:2]) for chunk in self._chunks(block))

    def _chunks(self, block: Block) -> Iterator[Chunk]:
        places, nodes, joint = self.places[block.rows], self.grid.nodes, self.joint
        if not len(every := np.flatnonzero(places >= 0)):
            return
        mean, slopes = (
            block.x @ joint.coef + block.z @ joint.effects,
            self.model.rows.z[0, block.rows],
        )
        sd = np.zeros(len(mean))
        if joint.structure.crossings:
            own, shared = self._variances[places], block.pairs @ self._with_main
            slopes = np.divide(shared, slopes * own, out=np.zeros(len(own)), where=slopes != 0)
            sd = np.sqrt(np.maximum(joint.own_variances(block) - slopes * slopes * own, 0))
        inner = self._inner[0][:, None, None]
        for some in np.array_split(every, 1 + len(every) * len(nodes) * len(inner) // _CELLS):
            at, slope = places[some], slopes[some]
            eta = (nodes if nodes.shape[1] == 1 else nodes[:, at]) * slope
            eta += mean[some] - slope * self._means[at]
            yield Chunk(some, at, eta + inner * sd[some] if len(inner) > 1 else eta[None])

    def _evaluate(
        self, block: Block, chunk: Chunk
    ) -> tuple[np.ndarray, np.ndarray | float, np.ndarray]:
        """Log-likelihoods, the inner nodes' posterior weights, and what each site leaves out."""
        at, eta, rows = block.rows.start + chunk.some, chunk.eta, self.model.rows
        loglik = self.model.family.row_loglik(rows.y[at], eta + rows.offset[at], self.parameters)
        rest = self._sites[0, at] / 2 * eta
        rest -= self._sites[1, at]
        rest *= eta
        rest += loglik
        if len(rest) == 1:
            return loglik, 1.0, rest[0]
        return loglik, *normalise(rest + np.log(self._inner[1])[:, None, None])


class Posteriors(NamedTuple):
    """Of the groups that have a table."""

    tables: Tables
    weights: np.ndarray  # (node, group)

    def third_cumulants(self) -> np.ndarray:
        """Of every group; 0 for those with no table."""
        (nodes, groups), third = self.tables.grid, np.zeros(self.tables.model.n_groups)
        gaps = nodes - np.sum(nodes * self.weights, axis=0)
        third[groups] = np.einsum("kg,kg,kg->g", gaps * gaps, gaps, self.weights)
        return third


def normal_posteriors(
    model: Model,
    design: Design,
    count: int,
    joint: Joint,
    sites: np.ndarray,
    parameters: np.ndarray,
) -> Posteriors:
    """Under normal effects, by adaptive Gauss-Hermite quadrature with `count` nodes."""
    (standard, weights), every = normal_nodes(count), np.arange(model.n_groups)
    nodes = joint.effects[every] + np.outer(standard, np.sqrt(joint.inverse[every]))
    tables = Tables(model, design, Grid(nodes, every), joint, sites, parameters)
    logs = tables.logs - joint.effect_priors[0].precision[0, 0] / 2 * nodes * nodes
    logs += (np.log(weights) + standard * standard / 2)[:, None]
    return Posteriors(tables, normalise(logs)[0])
