"""Predictions from the kept draws. Each row's depends on that row alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from skdirichlet._numerics.compile import kernel
from skdirichlet._table import Table, factorize_labels
from skdirichlet.regression._model.families import FAMILIES, Family
from skdirichlet.regression._model.families.ordinal import Ordinal
from skdirichlet.regression._model.units import Units
from skdirichlet.regression._posterior.population import Population

_BLOCK = 2**16  # rows standardised at a time
_CELLS = 2**15  # linear predictors held at a time, so that they stay in cache
_N_STRATA_FOR_LOGLIK = 64


@kernel
def _linear_predictors(
    x: np.ndarray,
    z: np.ndarray,
    offset: np.ndarray,
    coef: np.ndarray,
    effects: np.ndarray,
    picks: np.ndarray,
) -> np.ndarray:
    """(row, stratum, draw), where row i has `x[i]`, `z[i]` and the effects `picks[i]`."""
    out = np.empty((*picks.shape, coef.shape[1]))
    fixed = np.empty(coef.shape[1])
    for i in range(len(picks)):
        for s in range(len(fixed)):
            fixed[s] = offset[i]
        for j in range(len(coef)):
            for s in range(len(fixed)):
                fixed[s] += x[i, j] * coef[j, s]
        for r in range(picks.shape[1]):
            eta = out[i, r]
            for s in range(len(fixed)):
                eta[s] = fixed[s]
            for a in range(z.shape[1]):
                weight, effect = z[i, a], effects[picks[i, r], a]
                for s in range(len(fixed)):
                    eta[s] += weight * effect[s]
    return out


@dataclass(frozen=True)
class Predictive:
    """A fitted regression, in the model's units. Estimators keep it as the plain dict `stored`."""

    family_name: str
    law_name: str
    df: float
    units: Units
    population: Population
    kept: np.ndarray  # which draws of each chain these are
    coef: np.ndarray  # (coefficient, draw)
    parameters: np.ndarray  # (parameter, draw): the family's own
    mean_effect: np.ndarray  # (term, draw): the part of G's mean that `posterior_` has absorbed
    unseen: np.ndarray  # (stratum, term, draw): a new group's predictive law
    typical: np.ndarray  # what a point prediction uses in its place

    def stored(self) -> dict[str, Any]:
        return vars(self) | {"units": self.units._asdict(), "population": vars(self.population)}

    @classmethod
    def restore(cls, stored: dict[str, Any], population: type[Population]) -> Predictive:
        parts: dict[str, Any] = {
            "units": Units(**stored["units"]),
            "population": population(**stored["population"]),
        }
        return cls(**(stored | parts))

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name](self.df)

    @property
    def _scales(self) -> bool:
        return self.population.scales_eta

    @property
    def has_effects(self) -> bool:
        return self.population.values.shape[1] > 0 and not self._scales

    def _design(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = self.units.design(values, slice(None))
        z = self.units.random_design(x) if self.has_effects else x[:0]
        return np.ascontiguousarray(x.T), np.ascontiguousarray(z.T)

    def etas(
        self, table: Table, unseen: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A few rows at a time: their positions, and their (row, stratum, draw) eta.

        A new group takes the values `unseen`: by default, its whole predictive law.
        """
        units, unseen = self.units, self.unseen if unseen is None else unseen
        for start in range(0, table.n_rows, _BLOCK):
            block = slice(start, start + _BLOCK)
            x, z = self._design(table.values[block])
            offset = (table.offset[block] + units.y_centre) / units.y_scale
            codes = table.codes[block]
            seen = (codes >= 0) & self.has_effects
            for rows, effects, picks in (
                (np.flatnonzero(seen), self.population.values, codes[:, None]),
                (np.flatnonzero(~seen), unseen, np.arange(len(unseen))[None]),
            ):
                picks = np.broadcast_to(picks, (len(codes), picks.shape[1]))
                step = max(1, _CELLS // (picks.shape[1] * self.coef.shape[1]))
                for at in range(0, len(rows), step):
                    some = rows[at : at + step]
                    taken = np.ascontiguousarray(picks[some])
                    eta = _linear_predictors(
                        x[some], z[some], offset[some], self.coef, effects, taken
                    )
                    yield start + some, eta * np.sqrt(unseen[:, 0]) if self._scales else eta

    def mean(self, table: Table) -> np.ndarray:
        """The posterior mean of each row's expected outcome."""
        family, out, fitted = self.family, np.empty(table.n_rows), self
        known = family.known(table, self.units)[:, None, None]
        if family.is_gaussian:
            fitted = self.averaged()
        for rows, eta in fitted.etas(table, fitted.typical):
            out[rows] = (
                family.mean(eta, fitted.parameters, known[rows]).reshape(len(rows), -1).mean(axis=1)
            )
        return out * self.units.y_scale

    def chances(self, table: Table) -> np.ndarray:
        """(row, class) posterior mean chances, for an ordinal family."""
        family, out = cast(Ordinal, self.family), np.empty((table.n_rows, len(self.parameters) + 2))
        for rows, eta in self.etas(table, self.typical):
            out[rows] = family.chances(eta, self.parameters).mean(axis=(2, 3)).T
        return out

    def thinned(self, count: int) -> Predictive:
        """Evenly spaced draws, for what needs no new draws of G."""
        picks = np.unique(np.linspace(0, self.coef.shape[1] - 1, count).astype(int))
        return self._along_draws(lambda draws: draws.take(picks, axis=-1))

    def averaged(self) -> Predictive:
        """One draw, at the posterior means: enough where the mean is linear in them."""

        def average(draws: np.ndarray) -> np.ndarray:
            return draws.mean(axis=-1, keepdims=True, dtype=float).astype(draws.dtype)

        return self._along_draws(average)

    def _along_draws(self, change: Callable[[np.ndarray], np.ndarray]) -> Predictive:
        names = "mean_effect", "coef", "parameters", "typical", "unseen"
        changed: dict[str, Any] = {name: change(getattr(self, name)) for name in names}
        population = replace(self.population, values=change(self.population.values))
        return replace(self, population=population, **changed)

    def interval(self, table: Table, tails: tuple[float, float], of_outcome: bool) -> np.ndarray:
        """(row, 2) quantiles of the expected outcome, or of a new one."""
        family, out = self.family, np.empty((table.n_rows, 2))
        rng = np.random.default_rng(0)
        beginning, known = rng.bit_generator.state, family.known(table, self.units)[:, None, None]
        for rows, eta in self.etas(table, self.unseen):
            if of_outcome:
                for line, row in zip(eta, rows, strict=True):
                    rng.bit_generator.state = beginning  # the same noise, whatever came before
                    line[:] = family.draw(line, self.parameters, known[row], rng)
            else:
                eta = family.mean(eta, self.parameters, known[rows])
                if self._scales:  # a row's own scale is noise, as its error is
                    eta = eta.mean(axis=1)
            out[rows] = np.quantile(
                eta.reshape(len(rows), -1), tails, axis=1, method="inverted_cdf"
            ).T
        return out * self.units.y_scale

    def sample(self, table: Table, n_samples: int, rng: np.random.Generator) -> np.ndarray:
        """(row, sample) outcomes. A column has one posterior draw, and one effect a group."""
        units, population, codes = self.units, self.population, table.codes.copy()
        n_seen, new = len(population.values), np.flatnonzero((codes < 0) | self._scales)
        strangers = np.full(len(new), -1)
        if table.labels is not None and not self._scales:
            strangers = factorize_labels(table.labels[new])[0]
        nameless = strangers < 0
        strangers[nameless] = strangers.max(initial=-1) + 1 + np.arange(nameless.sum())
        codes[new] = n_seen + strangers
        x, z = self._design(table.values)
        offset = (table.offset + units.y_centre) / units.y_scale
        out, known = np.empty((table.n_rows, n_samples)), self.family.known(table, units)
        for column, draw in enumerate(rng.integers(self.coef.shape[1], size=n_samples)):
            eta = offset + np.einsum("ij,j->i", x, self.coef[:, draw])
            values = population.values[:, :, draw]
            if values.size and len(new):
                values = np.vstack([values, population.new_units(draw, strangers.max() + 1, rng)])
            if self._scales:
                eta *= np.sqrt(values[codes, 0])
            elif self.has_effects:
                eta += np.einsum("ia,ia->i", z, values[codes])
            out[:, column] = self.family.draw(eta, self.parameters[:, draw, None], known, rng)
        return out * units.y_scale

    def log_likelihood(self, table: Table, y: np.ndarray) -> np.ndarray:
        """(draw, row). A row with no fitted group has its effect integrated out."""
        family, unseen, scale = self.family, self.unseen, self.units.y_scale
        if unseen.size and (self._scales or (table.codes < 0).any()):
            unseen = self.population.unseen(_N_STRATA_FOR_LOGLIK, np.random.default_rng(0))
        out, known = np.empty((self.coef.shape[1], table.n_rows)), family.known(table, self.units)
        for rows, eta in self.etas(table, unseen):
            terms = family.log_density(
                y[rows, None, None] / scale, eta, self.parameters, known[rows, None, None]
            )
            out[:, rows] = np.logaddexp.reduce(terms, axis=1).T - np.log(eta.shape[1])
        return out - np.log(scale)

    def group_effects(self) -> np.ndarray:
        """(group, term, draw), about the mean of G and in the user's units."""
        centred = self.population.values - self.mean_effect
        return np.einsum("ab,gbs->gas", self.units.effect_map(), centred)


def upgrade_from_first_format(stored: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had a noise sd for every family, and told the law by its base measure."""
    stored, population = dict(stored), dict(stored["population"])
    base, noise_sd = population.pop("base"), stored.pop("noise_sd")
    law = {"gamma": "scale_mixture", "student": "student"}.get(base, "normal")
    if law == "normal" and population["labels"] is not None:
        law = "dirichlet"
    elif not population["values"].shape[1]:
        law = "none"
    parameters = noise_sd[None][: int(stored["family_name"] == "linear")] ** 2
    return stored | {"population": population, "law_name": law, "parameters": parameters}
