"""Point predictions from a normal approximation to the posterior, with no draws.

A row's eta is then normal, or a mixture of normals in a new group, and its mean outcome is a short
quadrature. Each row's depends on that row alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, cast

import numpy as np
from scipy import special

from skdirichlet._numerics.quadrature import normal_nodes
from skdirichlet._table import Table
from skdirichlet.regression._model.families import FAMILIES, Family
from skdirichlet.regression._model.families.ordinal import Ordinal
from skdirichlet.regression._model.units import Units

_BLOCK = 2**13  # rows at a time
_CELLS = 2**20  # rows times groups at a time
_RULES = (0.0, 5), (0.5, 12), (1.5, 48)  # from each sd of eta, the nodes that give a chance to 1e-4
_N_STRATA = 6  # equally likely values of eta, where draws are wanted


class FactorMoments(NamedTuple):
    """One factor's effects, and the mixture of normals that a new level's comes from."""

    means: np.ndarray  # (level, term)
    loadings: np.ndarray  # (level, term, coefficient), on the coefficients' standard normal noise
    own: np.ndarray  # (level, term, term): the covariance given the coefficients
    third: np.ndarray  # (level,): the third cumulant of the first term
    weights: np.ndarray  # (component,)
    centres: np.ndarray  # (component, term)
    covariances: np.ndarray  # (component, term, term)

    def like_the_fitted(self, z: np.ndarray) -> np.ndarray:
        """The log of the fitted levels' mean of exp(z.b), for each row of z."""
        distinct, places = np.unique(z, axis=0, return_inverse=True)
        apart = self.loadings - self.loadings.mean(axis=0)
        covariances, logs = self.own + np.einsum("laj,lbj->lab", apart, apart), []
        for some in np.array_split(distinct, 1 + len(distinct) * len(apart) // _CELLS):
            terms = np.einsum("iab,lab->il", some[:, None] * some[..., None] / 2, covariances)
            logs.append(special.logsumexp(terms + np.einsum("ia,la->il", some, self.means), axis=1))
        return np.concatenate(logs)[places.ravel()] - np.log(len(apart))


@dataclass(frozen=True)
class NormalPredictive:
    """In the model's units. Estimators keep it as the plain dict `stored`."""

    family_name: str
    df: float
    family_settings: dict[str, Any]
    units: Units
    coef: np.ndarray
    root: np.ndarray  # of their covariance
    parameters: np.ndarray  # (parameter, 1): the family's own
    factors: list[FactorMoments]  # the main one first, unless it has no effects
    # For each two factors: their positions, the sorted cells in which their levels meet, and the
    # (cell, term, term) covariances there. Levels that never met are taken as independent.
    crossings: list[tuple[tuple[int, int], np.ndarray, np.ndarray]]

    def stored(self) -> dict[str, Any]:
        factors = [factor._asdict() for factor in self.factors]
        return vars(self) | {"units": self.units.stored(), "factors": factors}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> NormalPredictive:
        factors = [FactorMoments(**factor) for factor in stored["factors"]]
        parts: dict[str, Any] = {"units": Units.restore(stored["units"]), "factors": factors}
        return cls(**(stored | parts))

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name](self.df, **self.family_settings)

    def _designs(self, table: Table, rows: slice) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each factor's codes and (row, term) design."""
        parts = zip(
            (table.codes, *table.other_codes), self.units.factors, table.slopes, strict=True
        )
        designs = [
            (codes[rows], columns.design(slopes, rows).T) for codes, columns, slopes in parts
        ]
        return designs[len(designs) - len(self.factors) :]

    def moments(self, table: Table, rows: slice, new_group: str) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of eta. A new level is as that `Family.new_group` says."""
        x, designs = self.units.design(table.values, rows), self._designs(table, rows)
        mean = (table.offset[rows] + self.units.y_centre) / self.units.y_scale
        mean, variance = mean + np.einsum("ji,j->i", x, self.coef), np.zeros(len(mean))
        loadings = np.einsum("ji,jk->ik", x, self.root)
        for factor, (codes, z) in zip(self.factors, designs, strict=True):
            known = z * (codes >= 0)[:, None]
            mean += np.einsum("ia,ia->i", known, factor.means[codes])
            loadings += np.einsum("ia,iaj->ij", known, factor.loadings[codes])
            variance += np.einsum("ia,iab,ib->i", known, factor.own[codes], known)
            if not (new := codes < 0).any():
                continue
            if new_group == "fitted":
                mean[new] += factor.like_the_fitted(z[new])
                loadings[new] += np.einsum("ia,aj->ij", z[new], factor.loadings.mean(axis=0))
            elif new_group == "mean" or len(factor.weights) == 1:
                mean[new] += np.einsum("ia,a->i", z[new], factor.weights @ factor.centres)
                variance[new] += np.einsum("ia,ab,ib->i", z[new], factor.covariances[0], z[new]) * (
                    new_group != "mean"
                )
        for (f, g), cells, covariances in self.crossings:
            (first, z), (second, w) = designs[f], designs[g]
            keys = first.astype(np.int64) * len(self.factors[g].means) + second
            at = np.minimum(cells.searchsorted(keys), len(cells) - 1)
            met = (cells[at] == keys) & (first >= 0) & (second >= 0)
            variance += 2 * met * np.einsum("ia,iab,ib->i", z, covariances[at], w)
        return mean, np.maximum(variance, 0) + np.einsum("ij,ij->i", loadings, loadings)

    def _third(self, table: Table) -> np.ndarray:
        """The third cumulant of each row's eta. A few binary or zero outcomes skew an effect."""
        if not (self.factors and self.factors[0].third.any()):
            return np.zeros(table.n_rows)
        codes, z = self._designs(table, slice(None))[0]
        return (codes >= 0) * self.factors[0].third[codes] * z[:, 0] ** 3

    def _normals(self, table: Table) -> Iterator[tuple[np.ndarray, float, np.ndarray, np.ndarray]]:
        """Some rows' positions, and the weight, mean and variance of a component of their etas."""
        new_group = self.family.new_group
        for start in range(0, table.n_rows, _BLOCK):
            block = slice(start, start + _BLOCK)
            mean, variance = self.moments(table, block, new_group)
            whole = np.arange(len(mean))
            if (
                new_group == "distribution"
                and self.factors
                and len((main := self.factors[0]).weights) > 1
            ):
                codes, z = self._designs(table, block)[0]
                new, whole = np.flatnonzero(codes < 0), np.flatnonzero(codes >= 0)
                for weight, centre, covariance in (
                    zip(main.weights, main.centres, main.covariances, strict=True)
                    if len(new)
                    else ()
                ):
                    added = np.einsum("ia,ab,ib->i", z[new], covariance, z[new])
                    shifted = mean[new] + np.einsum("ia,a->i", z[new], centre)
                    yield start + new, weight, shifted, variance[new] + added
            yield start + whole, 1.0, mean[whole], variance[whole]

    def _average(
        self,
        table: Table,
        function: Callable[[np.ndarray, np.ndarray], np.ndarray],
        out: np.ndarray,
    ) -> np.ndarray:
        """Add to (..., row) zeros the mean of a function of positions and (row, node, 1) etas."""
        third = self._third(table)
        for rows, weight, mean, variance in self._normals(table):
            sd = np.sqrt(variance)
            # Cornish and Fisher's correction, within a reach where it leaves exp(eta) a mean.
            bend = np.clip(third[rows] / (6 * variance + 1e-300), -sd / 3, np.minimum(sd / 3, 0.2))
            slope = np.sqrt(variance - 2 * bend * bend)
            rules = np.searchsorted([least for least, _ in _RULES], sd, "right").clip(1) - 1
            for rule in np.flatnonzero(np.bincount(rules)):
                (nodes, weights), some = normal_nodes(_RULES[rule][1]), rules == rule
                eta = (
                    mean[some, None]
                    + slope[some, None] * nodes
                    + bend[some, None] * (nodes * nodes - 1)
                )
                values = function(rows[some], eta[..., None])[..., 0]
                out[..., rows[some]] += weight * np.einsum("...k,k->...", values, weights)
        return out

    def mean(self, table: Table) -> np.ndarray:
        """The posterior mean of each row's expected outcome."""
        family, out = self.family, np.zeros(table.n_rows)
        known = family.known(table, self.units)[:, None, None]
        self._average(table, lambda rows, eta: family.mean(eta, self.parameters, known[rows]), out)
        return out * self.units.y_scale

    def mean_eta(self, table: Table) -> np.ndarray:
        """The posterior mean of each row's linear predictor, as a point prediction takes it."""
        out = np.zeros(table.n_rows)
        for rows, weight, mean, _ in self._normals(table):
            out[rows] += weight * mean
        return out * self.units.y_scale

    def chances(self, table: Table) -> np.ndarray:
        """(row, class) posterior mean chances, for an ordinal family."""
        family, out = cast(Ordinal, self.family), np.zeros((len(self.parameters) + 2, table.n_rows))
        return self._average(table, lambda _, eta: family.chances(eta, self.parameters), out).T

    def thinned(self, count: int) -> Self:
        return self

    def etas(self, table: Table) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """As `Predictive.etas`, for rows of seen groups, with a few quantiles as the draws."""
        strata = special.ndtri((np.arange(_N_STRATA) + 0.5) / _N_STRATA)
        for rows, _, mean, variance in self._normals(table):
            yield (
                rows,
                (mean[:, None] + np.sqrt(variance / strata.var())[:, None] * strata)[:, None],
            )
