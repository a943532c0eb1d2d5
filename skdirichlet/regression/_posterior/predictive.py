"""Predictions from the kept draws. Each row's depends on that row alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from skdirichlet._table import Table
from skdirichlet.regression._model.families import FAMILIES, Family
from skdirichlet.regression._model.families.ordinal import Ordinal
from skdirichlet.regression._model.units import Units
from skdirichlet.regression._posterior.factors import FactorDraws, add_factors, number_strangers
from skdirichlet.regression._posterior.population import Population

_BLOCK = 2**16  # rows standardised at a time
_CELLS = 2**15  # linear predictors held at a time, so that they stay in cache
_N_STRATA_FOR_LOGLIK = 64
_N_FITTED = 64  # evenly ranked groups that stand for all the fitted ones
_N_UNSEEN = 8000  # values that stand for the distribution of a new group's effect


def strata_for(n_draws: int) -> int:
    """How many values of a new group's effect go with each draw."""
    return min(-(-_N_UNSEEN // n_draws), 128)


@dataclass(frozen=True)
class Predictive:
    """A fitted regression, in the model's units. Estimators keep it as the plain dict `stored`."""

    family_name: str
    effects_name: str
    df: float
    family_settings: dict[str, Any]
    units: Units
    population: Population
    kept: np.ndarray  # which draws of each chain these are
    coef: np.ndarray  # (coefficient, draw)
    parameters: np.ndarray  # (parameter, draw): the family's own
    mean_effect: np.ndarray  # (term, draw): the part of G's mean that `posterior_` has absorbed
    unseen: np.ndarray  # (stratum, term, draw): a new group's predictive distribution
    typical: np.ndarray  # what a point prediction uses in its place
    factors: list[FactorDraws]

    def stored(self) -> dict[str, Any]:
        parts = {"units": self.units.stored(), "population": vars(self.population)}
        return vars(self) | parts | {"factors": [factor._asdict() for factor in self.factors]}

    @classmethod
    def restore(cls, stored: dict[str, Any], population: type[Population]) -> Predictive:
        parts: dict[str, Any] = {
            "units": Units.restore(stored["units"]),
            "population": population(**stored["population"]),
            "factors": [FactorDraws(**factor) for factor in stored["factors"]],
        }
        return cls(**(stored | parts))

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name](self.df, **self.family_settings)

    @property
    def n_draws(self) -> int:
        return self.coef.shape[1]

    @property
    def _scales(self) -> bool:
        return self.population.scales_eta

    @property
    def has_effects(self) -> bool:
        return self.population.values.shape[1] > 0 and not self._scales

    def design(
        self, table: Table, rows: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The (row, column) designs of the fixed part, the main factor and each additional one."""
        pairs = zip(
            (self.units.fixed, *self.units.factors), (table.values, *table.slopes), strict=True
        )
        x, z, *others = (np.ascontiguousarray(c.design(values, rows).T) for c, values in pairs)
        return x, z if self.has_effects else np.empty((len(x), 0)), others

    def etas(
        self, table: Table, as_point: bool = False, n_strata: int | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A few rows at a time: their positions, and their (row, stratum, draw) eta.

        A new group or level spreads over the strata by its predictive distribution or, if
        `as_point`, takes what a point prediction does. `n_strata` is for rows whose main group is
        not new.
        """
        units, n_draws = self.units, self.coef.shape[1]
        unseen = self.typical if as_point else self.unseen
        as_point = as_point and self.family.new_group != "distribution"
        n_strata = 1 if as_point else n_strata or strata_for(n_draws)
        for start in range(0, table.n_rows, _BLOCK):
            block = slice(start, start + _BLOCK)
            x, z, designs = self.design(table, block)
            offset = (table.offset[block] + units.y_centre) / units.y_scale
            codes, others = table.codes[block] * self.has_effects, table.other_codes[:, block]
            seen = (codes >= 0) & (not self._scales)
            spread = (others < 0).any(axis=0) if self.factors else np.False_
            for chosen, effects, picks, width in (
                (seen & ~spread, self.population.values, codes[:, None], 1),
                (seen & spread, self.population.values, codes[:, None], n_strata),
                (~seen, unseen, np.arange(len(unseen))[None], len(unseen)),
            ):
                rows, picks = np.flatnonzero(chosen), np.broadcast_to(picks, (len(codes), width))
                step = max(1, _CELLS // (width * n_draws))
                for at in range(0, len(rows), step):
                    some = rows[at : at + step]
                    # Not by BLAS, whose rounding depends on the other rows.
                    fixed = np.einsum("ij,js->is", x[some], self.coef) + offset[some, None]
                    eta = np.repeat(fixed[:, None], width, axis=1)
                    for term, values in zip(z[some].T, effects.swapaxes(0, 1), strict=False):
                        eta += term[:, None, None] * values[picks[some]]
                    if self.factors:
                        own = [design[some] for design in designs]
                        add_factors(eta, self.factors, others[:, some], own, as_point)
                    yield start + some, eta * np.sqrt(unseen[:, 0]) if self._scales else eta

    def mean(self, table: Table) -> np.ndarray:
        """The posterior mean of each row's expected outcome."""
        family, out, fitted = self.family, np.empty(table.n_rows), self
        known = family.known(table, self.units)[:, None, None]
        if family.has_identity_link:
            fitted = self.averaged()
        for rows, eta in fitted.etas(table, as_point=True):
            out[rows] = (
                family.mean(eta, fitted.parameters, known[rows]).reshape(len(rows), -1).mean(axis=1)
            )
        return out * self.units.y_scale

    def mean_eta(self, table: Table) -> np.ndarray:
        """The posterior mean of each row's linear predictor, as a point prediction takes it."""
        out = np.empty(table.n_rows)
        for rows, eta in self.averaged().etas(table, as_point=True):
            out[rows] = eta.mean(axis=(1, 2))
        return out * self.units.y_scale

    def sd(self, table: Table) -> np.ndarray:
        """Of each row's new outcome. Under a log link a new group is like the fitted ones."""
        family, out, fitted = self.family, np.empty(table.n_rows), self
        known = family.known(table, self.units)[:, None, None]
        if family.new_group == "fitted" and self.has_effects:  # else the variance may be infinite
            values = self.population.values
            ranks = ((np.arange(_N_FITTED) + 0.5) / _N_FITTED * len(values)).astype(int)
            picks = np.argsort(values[:, 0].mean(axis=1))[ranks]
            fitted = replace(self, unseen=values[picks] if len(values) > _N_FITTED else values)
        for rows, eta in fitted.etas(table):
            noise = family.outcome_variance(eta, self.parameters, known[rows])
            spread = family.mean(eta, self.parameters, known[rows]).var(axis=(1, 2))
            out[rows] = np.sqrt(noise.mean(axis=(1, 2)) + spread)
        return out * self.units.y_scale

    def chances(self, table: Table) -> np.ndarray:
        """(row, class) posterior mean chances, for an ordinal family."""
        family, out = cast(Ordinal, self.family), np.empty((table.n_rows, len(self.parameters) + 2))
        for rows, eta in self.etas(table, as_point=True):
            out[rows] = family.chances(eta, self.parameters).mean(axis=(2, 3)).T
        return out

    def thinned(self, count: int) -> Predictive:
        """At most `count` evenly spaced draws."""
        if count >= self.n_draws:
            return self
        return self.at(np.linspace(0, self.n_draws - 1, count).astype(int))

    def at(self, picks: np.ndarray) -> Predictive:
        """Some of the draws. `kept` no longer describes them."""
        return self._along_draws(
            lambda draws: draws.take(picks, axis=-1), self.population.at(picks)
        )

    def averaged(self) -> Predictive:
        """One draw, at the posterior means: enough where the mean is linear in them."""

        def average(draws: np.ndarray) -> np.ndarray:
            return draws.mean(axis=-1, keepdims=True, dtype=float).astype(draws.dtype)

        return self._along_draws(
            average, replace(self.population, values=average(self.population.values))
        )

    def _along_draws(
        self, change: Callable[[np.ndarray], np.ndarray], population: Population
    ) -> Predictive:
        names = "mean_effect", "coef", "parameters", "typical", "unseen"
        changed: dict[str, Any] = {name: change(getattr(self, name)) for name in names}
        factors = [FactorDraws(*map(change, factor)) for factor in self.factors]
        return replace(self, population=population, factors=factors, **changed)

    def interval(self, table: Table, tails: tuple[float, float], of_outcome: bool) -> np.ndarray:
        """(row, 2) quantiles of the expected outcome, or of a new one."""
        family, out = self.family, np.empty((table.n_rows, 2))
        rng = np.random.default_rng(0)
        beginning, known = rng.bit_generator.state, family.known(table, self.units)[:, None, None]
        for rows, eta in self.etas(table):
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

    def sample(self, table: Table, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(row, sample) outcomes, a column for each of `draws`, with one effect a group."""
        units, population, n_seen = self.units, self.population, len(self.population.values)
        if self._scales:
            codes = n_seen + np.arange(table.n_rows)
        else:
            codes = number_strangers(table.codes, table.labels, n_seen)
        n_new = codes.max() + 1 - n_seen
        others = [
            number_strangers(own, labels, len(factor.values))
            for factor, own, labels in zip(
                self.factors, table.other_codes, table.other_labels, strict=True
            )
        ]
        x, z, designs = self.design(table)
        offset = (table.offset + units.y_centre) / units.y_scale
        out, known = np.empty((len(draws), table.n_rows)).T, self.family.known(table, units)
        for column, draw in enumerate(draws):
            eta = offset + np.einsum("ij,j->i", x, self.coef[:, draw])
            values = population.values[:, :, draw]
            if values.size and n_new > 0:
                values = np.vstack([values, population.new_units(draw, n_new, rng)])
            if self._scales:
                eta *= np.sqrt(values[codes, 0])
            elif self.has_effects:
                eta += np.einsum("ia,ia->i", z, values[codes])
            for factor, own, design in zip(self.factors, others, designs, strict=True):
                fresh = rng.standard_normal(
                    (max(own.max() + 1 - len(factor.values), 0), design.shape[1])
                )
                levels = np.vstack([factor.values[..., draw], fresh @ factor.root[..., draw].T])
                eta += np.einsum("ia,ia->i", design, levels[own])
            out[:, column] = self.family.draw(eta, self.parameters[:, draw, None], known, rng)
        out *= units.y_scale
        return out

    def log_likelihood(self, table: Table, y: np.ndarray) -> np.ndarray:
        """(draw, row). A row with no fitted group has its effect integrated out."""
        family, unseen, scale = self.family, self.unseen, self.units.y_scale
        if unseen.size and (self._scales or (table.codes < 0).any()):
            unseen = self.population.unseen(_N_STRATA_FOR_LOGLIK, np.random.default_rng(0))
        out, known = np.empty((table.n_rows, self.n_draws)), family.known(table, self.units)
        for rows, eta in replace(self, unseen=unseen).etas(table, n_strata=_N_STRATA_FOR_LOGLIK):
            terms = family.log_density(
                y[rows, None, None] / scale, eta, self.parameters, known[rows, None, None]
            )
            out[rows] = np.logaddexp.reduce(terms, axis=1) - np.log(eta.shape[1] * scale)
        return out.T

    def group_effects(self, factor: int = 0) -> np.ndarray:
        """(group, term, draw), about their mean and in the user's units. 0 is the main factor."""
        centred = (
            self.factors[factor - 1].values if factor else self.population.values - self.mean_effect
        )
        return np.einsum("ab,gbs->gas", self.units.effect_map(factor), centred)
