"""Draws of the mean outcome over a table's rows, as it is and with some columns changed.

The linear predictor is computed once. A change adds to it only the terms that it touches, so the
time is linear in the number of changes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from skdirichlet._table import Table
from skdirichlet._table.changes import Shift
from skdirichlet.regression._posterior import terms
from skdirichlet.regression._posterior.predictive import Predictive
from skdirichlet.regression._posterior.totals import Scale, sample_new_groups, totals

_CELLS = 150_000_000  # expected outcomes to compute, a few seconds' worth; then draws are thinned
_FEWEST_DRAWS = 200  # so the Monte Carlo error of a mean stays under a tenth of its sd
_HELD = 2**21  # linear predictors held at a time: enough rows to be worth coding
_CACHED = 2**15  # and worked on at a time
_NUDGE = 1e-5  # the largest change in eta that a derivative is taken over


class Change(NamedTuple):
    """What to add to the rows with these positions."""

    shift: Callable[[np.ndarray], Shift]
    is_rate: bool = False  # the answer is then the mean's derivative along it


def average(
    predictive: Predictive,
    table: Table,
    weights: np.ndarray,
    changes: Sequence[Change],
    scale: Scale,
    over_new_groups: bool = False,
) -> np.ndarray:
    """(change, draw) weighted means, in the user's units. A row with no group is from a new one.

    Where the fitted groups stand in for new ones, `over_new_groups` adds the uncertainty of their
    being a sample.
    """
    if not scale.is_linear:
        cells = (1 + len(changes)) * table.n_rows
        predictive = predictive.thinned(max(_CELLS // cells, _FEWEST_DRAWS))
    wobble = _resampled(predictive) if over_new_groups else 0.0
    predictive, table, source, share = sample_new_groups(predictive, table, weights)
    shares, coef = weights[source] * share / weights.sum(), terms.coefficients(predictive)
    out = np.zeros((len(changes), predictive.n_draws))
    if scale.is_linear:
        level = totals(predictive, table, shares, np.zeros(len(source), np.intp), 1, scale)[0]
        for line, change in zip(out, changes, strict=True):
            shift = change.shift(source)
            line += _eta_shift(predictive, coef, table, shift, shares)[0]
            line += 0.0 if change.is_rate else level / predictive.units.y_scale
        return out * predictive.units.y_scale

    for rows, eta in _held_etas(predictive, table):
        block = _Block(predictive, scale, table.take(rows), eta + wobble, shares[rows])
        for line, change in zip(out, changes, strict=True):
            shift = change.shift(source[rows])
            moved = _eta_shift(predictive, coef, block.table, shift)[:, None]
            line += block.rate(shift, moved) if change.is_rate else block.total(shift, moved)
    return out * predictive.units.y_scale


@dataclass
class _Block:
    """Some rows, with their (row, stratum, draw) eta and their shares of the mean."""

    predictive: Predictive
    scale: Scale
    table: Table
    eta: np.ndarray
    shares: np.ndarray

    def total(self, shift: Shift, moved: np.ndarray, size: float = 1.0) -> np.ndarray:
        """Their part of the mean, were eta `moved`, and the columns shifted by `size` times."""
        known, out = self._known(shift, size), np.zeros(self.predictive.n_draws)
        step = max(_CACHED // self.eta[0].size, 1)
        for some in (slice(start, start + step) for start in range(0, len(self.eta), step)):
            eta = self.eta[some] + moved[some] * self._stretch
            means = self.scale.mean(eta, self.predictive.parameters, known[some])
            out += np.einsum("i,irs->s", self.shares[some], means)
        return out / self.eta.shape[1]

    def rate(self, shift: Shift, moved: np.ndarray) -> np.ndarray:
        """The derivative of that in the size of the change."""
        out = np.einsum("is,is->s", self._slopes, moved[:, 0])
        standardised = shift.parts()[0] / self.predictive.units.scale[shift.columns]
        step = _NUDGE / (np.abs(standardised).max(initial=0) or 1.0)
        if self._known(shift, step).tobytes() != self._known(shift, 0.0).tobytes():
            ahead, behind = (self.total(shift, 0 * moved, size) for size in (step, -step))
            out += (ahead - behind) / (2 * step)
        return out

    @cached_property
    def _stretch(self) -> Any:
        """Where the rows' own precisions scale eta, they scale a change in it too."""
        return np.sqrt(self.predictive.unseen[:, 0]) if self.predictive.population.scales_eta else 1

    @cached_property
    def _slopes(self) -> np.ndarray:
        """(row, draw) derivatives in eta."""
        predictive, parameters = self.predictive, self.predictive.parameters
        known = predictive.family.known(self.table, predictive.units)[:, None, None]
        slopes = self.scale.mean(self.eta + _NUDGE, parameters, known)
        slopes -= self.scale.mean(self.eta - _NUDGE, parameters, known)
        return np.mean(slopes * self._stretch, axis=1) * self.shares[:, None] / (2 * _NUDGE)

    def _known(self, shift: Shift, size: float) -> np.ndarray:
        """A family may read columns beside eta, as for extra zeros. The table is not copied."""
        values, predictive = self.table.values, self.predictive
        before = values[:, shift.columns]
        values[:, shift.columns] += size * shift.parts()[0]
        known = predictive.family.known(self.table, predictive.units)[:, None, None]
        values[:, shift.columns] = before
        return known


def at_mean_effects(
    predictive: Predictive, table: Table, only_new: bool = False
) -> tuple[Predictive, Table]:
    """Give the rows, or only those of new levels, the mean of each factor's distribution."""
    for factor in terms.fitted_factors(predictive):
        kept, codes = terms.effects(predictive, factor), terms.codes_of(table, factor)
        kept = kept if only_new else kept[:0]
        values = np.concatenate([kept, terms.mean_effect(predictive, factor)[None]])
        predictive = terms.with_effects(predictive, factor, values)
        table = terms.with_codes(table, factor, np.where(only_new & (codes >= 0), codes, len(kept)))
    return predictive, table


def _held_etas(predictive: Predictive, table: Table) -> Iterator[tuple[np.ndarray, ...]]:
    """As `Predictive.etas`, in longer runs of rows."""
    held: list[tuple[np.ndarray, np.ndarray]] = []
    for part in predictive.etas(table):
        held.append(part)
        if len(held) * part[1].size >= _HELD:
            yield tuple(map(np.concatenate, zip(*held, strict=True)))
            held = []
    if held:
        yield tuple(map(np.concatenate, zip(*held, strict=True)))


def _eta_shift(
    predictive: Predictive,
    coef: np.ndarray,
    table: Table,
    shift: Shift,
    shares: np.ndarray | None = None,
) -> np.ndarray:
    """(row, draw): what a shift adds to eta. With `shares`, one row: their sum in those shares."""
    fixed, *slopes, offset = shift.parts()
    if shares is not None:
        fixed, offset = shares[None] @ fixed, shares[None] @ offset
    out = np.dot(fixed, coef[shift.columns])
    out += offset / predictive.units.y_scale
    for factor in terms.fitted_factors(predictive):
        if not (columns := shift.slopes[factor]):
            continue
        codes = terms.codes_of(table, factor)
        values, to_model = terms.effects(predictive, factor), terms.effect_map(predictive, factor)
        z = slopes[factor] @ to_model[np.array(columns) - table.slopes[factor].shape[1]]
        lines = np.arange(len(z)) if shares is None else np.zeros(len(z), np.intp)
        for term in np.flatnonzero(z.any(axis=0)):
            by = z[:, term] if shares is None else z[:, term] * shares
            out += sparse.csr_array((by, (lines, codes)), (len(out), len(values))) @ values[:, term]
    return out


def _resampled(predictive: Predictive) -> Any:
    """What a Bayesian bootstrap of the groups (Rubin 1981) adds to the log of their mean rate."""
    if predictive.family.new_group != "fitted":
        return 0.0
    rng, total = np.random.default_rng(0), np.zeros(predictive.n_draws)
    for factor in terms.fitted_factors(predictive):
        if not predictive.units.factors[factor].has_intercept:
            continue
        rates = special.softmax(terms.effects(predictive, factor)[:, 0], axis=0)
        weights = rng.standard_exponential(rates.shape, np.float32)
        ratios = np.einsum("gs,gs->s", weights, rates) / weights.mean(axis=0)
        total += np.log(ratios / ratios.mean())
    return total
