"""The one place where tests reach inside a regression: to build a model, and to step its chain.

Draws come out as they do in a fit, through the sampler's trace and snapshot.
"""

from dataclasses import replace

import numpy as np

from skdirichlet._core.runner import Chains
from skdirichlet.regression._inference import routes
from skdirichlet.regression._inference.mcmc.factors import FactorSampler
from skdirichlet.regression._inference.mcmc.records import gather
from skdirichlet.regression._inference.papers.schemes import Scheme
from skdirichlet.regression._likelihood.quadratic import expand
from skdirichlet.regression._model import build
from skdirichlet.regression._model.factors import by_factor
from skdirichlet.regression._model.units import Columns, Units
from tests.helpers import geweke_z
from tests.regression.more_families import Outcome
from tests.regression.simulation import ORDINAL

KEYS = "intercept", "coef", "covariance", "own", "values", "labels", "smoothness"


class Models:
    """A design's model for any outcomes, in the design's own units."""

    def __init__(self, design):
        self.design, estimator = design, design.estimator()
        some = np.arange(len(design.group)) % (4 if design.family in ORDINAL else 2)
        if isinstance(design, Outcome) and "zero" not in design.family:
            # Proposals are scaled by the spread of these, so it must be like the prior's.
            some = 0.65 + some * (0.2 if design.family == "beta" else 2.0)
        training = estimator._read_training(design.table(), design.as_given(some), None, None)
        if design.family.startswith(
            "binomial"
        ):  # both outcomes of every row, so that sizes stay put
            training = training._replace(y=design.trials / 2)

        def raw(columns):
            return Columns(0 * columns.centre, 1 + 0 * columns.scale, columns.has_intercept)

        measure = build._measure
        units = estimator._build(training)[1]
        self.units = Units(raw(units.fixed), tuple(map(raw, units.factors)), 0.0, 1.0)
        build._measure = lambda *_: self.units
        try:
            self.first = estimator._build(training)[0]
        finally:
            build._measure = measure
        self.table, self.priors, self.family = (
            training.table,
            estimator.priors_,
            estimator._family(training),
        )

    def given(self, y):
        model, design = self.first, self.design
        if design.family.startswith("binomial"):
            counts = np.column_stack([design.trials - y, y]).ravel()
            return replace(model, rows=model.rows._replace(weight=counts))
        seen = self.family.observe(self.table, y, np.ones(len(y)))
        seen = seen._replace(y=self.family.standardise(seen.y, design.offset, self.units)[0])
        family, codes = self.family.encode(self.table, seen, design.priors)
        rows, family = model.rows._replace(y=codes), replace(family, constant=seen.log_constant)
        return replace(model, rows=rows, family=family.fitted_to(rows, self.priors, self.units))


def read_draw(model, trace, snapshot):
    """Named as `Design.draw_prior` names it."""
    if model.effects.urn:  # drawing the concentration is slow, and Geweke's test does not read it
        model = model.with_concentration(1.0)
    draws = gather(model, Chains(trace[None, None], np.zeros(1, int), [[snapshot]]), None)
    draw = {
        "intercept": draws.coef[0, 0, 0],
        "coef": draws.coef[0, 0, 1:],
        "covariance": draws.whole_covariance()[0, 0],
        "own": draws.parameters[0, 0] if model.family.n_free else np.ones(1),
        "values": draws.values[0].astype(float),
        "labels": None if draws.labels is None else draws.labels[0],
        "smoothness": 1 - 1 / (1 + np.exp(draws.log_odds[0, 0])),
    }
    if hasattr(model.family, "patterns"):
        zero = model.family.report({}, draw["own"], None)["zero_coef"]
        draw["own"] = np.append(draw["own"][: -len(zero)], zero)
    if model.factors:
        draw["others"] = by_factor(model.factors, draws.others[0])[0].astype(float)
        draw["other_covariance"] = draws.other_covariances[0][0, 0]
    return draw


class Chain:
    """The sweep that the design's options name, with `edit` applied to the main factor's steps."""

    def __init__(self, design, y, rng, edit=tuple):
        self.models, self.rng = Models(design), rng
        model = self.models.given(y)
        moves = routes.choose_route(model, Scheme(design.family, **design.options)).moves
        self.main = routes.sweep_of(model, moves._replace(joint=False))
        if edit is not tuple:
            steps = tuple(edit(self.main.steps))
            assert steps != self.main.steps
            self.main = replace(self.main, steps=steps)
        self.state = self._sampler(model).start(0, rng)

    def _sampler(self, model):
        main = replace(self.main, model=model)
        return FactorSampler.around(main) if model.factors else main

    def sweep(self, y):
        """One sweep given these outcomes. Its proposals depend on them, but not on the state."""
        sampler, first = self._sampler(model := self.models.given(y)), self.models.first.family
        blocks = [(sampler, self.state)]
        if model.factors:
            self.state.samplers = sampler.with_own_offsets()
            blocks = list(zip(self.state.samplers, self.state.states, strict=True))
        for block, state in blocks if not model.effects.is_of_rows else ():
            rough = model.family.rough_eta(block.model.rows.y)
            block.refit(state, expand(block.model, rough, first.start()))
            state.refresh(block.model)
        if model.effects.is_of_rows:
            self.state.regression.refresh(model)
        if getattr(self.state, "unoffset_linear", None) is not None:
            self.state.unoffset_linear = blocks[0][1].quadratic.coef_linear.copy()
        sampler.sweep(self.state, self.rng)
        records = sampler.trace(self.state, self.rng), sampler.snapshot(self.state, self.rng)
        return read_draw(model, *records)


def statistics(design, draw, y):
    """Bounded or light-tailed functions of a draw, along the last axis."""
    intercept, coef, covariance, own, values, labels, smoothness = (draw[key] for key in KEYS)
    columns = [intercept, intercept**2, *coef.T, *coef.T**2, smoothness, smoothness**2]
    columns += [
        *np.log(abs(own)).T,
        *np.tanh(own).T,
        np.tanh(y).mean(axis=-1),
        np.tanh(y[..., 0]) * coef[..., 0],
    ]
    if design.effects or design.has_urn:
        first, last = np.tanh(values[..., 0, 0]), np.tanh(values[..., -1, -1])
        columns += [first, first**2, last**2, first * last, first * np.tanh(y[..., 0])]
    matrices = [covariance] * bool(design.effects)
    if design.has_urn:
        count = labels.max(axis=-1) + 1
        columns += [count, count == 1, labels[..., 0] == labels[..., 1]]
    if design.other:
        own, last = np.tanh(draw["others"][..., 0, 0]), np.tanh(draw["others"][..., -1, -1])
        columns += [own, own**2, last**2, own * np.tanh(y[..., 0]), own * first]
        matrices.append(draw["other_covariance"])
    for matrix in matrices:
        sds = np.sqrt(np.einsum("...aa->a...", matrix))
        correlation = (matrix[..., -1, 0] / sds[0] / sds[-1]).round(9)
        columns += [np.log(sds[0]), np.log(sds[-1]), np.tanh(sds[0]), correlation, correlation**2]
    return np.stack(columns, axis=-1)


def largest_z(design, n_sweeps, edit=tuple):
    """Geweke's (2004) test: sweeps that alternate with fresh data must keep the prior."""
    if design.family.endswith(("poisson", "negative binomial")):
        design = replace(design, shift=-1.5)  # large counts would pin the parameters
    rng = np.random.default_rng(0)
    prior = design.draw_prior(20_000, rng)
    outcomes = design.draw_y(prior["eta"], prior["own"], rng)
    chain, y, found = Chain(design, outcomes[0], rng, edit), outcomes[0], []
    for _ in range(100 + n_sweeps):
        draw = chain.sweep(y)
        eta = design.eta(draw["intercept"], draw["coef"], draw["values"])
        y = design.draw_y(
            eta + (design.other_eta(draw["others"]) if design.other else 0), draw["own"], rng
        )
        found.append(statistics(design, draw, y))
    return np.abs(geweke_z(statistics(design, prior, outcomes), found[100:])).max()
