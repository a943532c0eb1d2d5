"""Chib's (1995) ordinates: a block's known conditional density, averaged over a run.

Each takes its point from that run, as a mean on the log scale or a median, because the plain mean
of a variance can lie far out in its tail.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from skdirichlet._core.urn import log_gamma_density
from skdirichlet.priors import Gamma
from skdirichlet.regression._inference.mcmc.family_step import update_family
from skdirichlet.regression._inference.mcmc.state import State
from skdirichlet.regression._inference.papers.reduced_runs import Block, Reduction, chain_mean
from skdirichlet.regression._model.effects import Mixture
from skdirichlet.regression._model.model import Model

_NODES = np.linspace(-6.0, 6.0, 121)  # whose sinh spreads a rule over the log odds


def concentration_ordinate(so_far: Reduction) -> Block:
    """Given the cluster count k, its density is prior(a) V(k | a) / V(k). Uses the full run."""
    draws = so_far.draws
    log_value = float(np.median(np.log(draws.concentration)))
    value, urn = math.exp(log_value), so_far.model.urn
    assert isinstance(urn.concentration, Gamma)
    counts, which = np.unique(draws.n_clusters, return_inverse=True)
    logs = urn.log_joint(log_value, counts) - urn.log_marginal_v(counts) - log_value
    so_far.model = so_far.model.with_concentration(value)
    so_far.theta = so_far.theta._replace(concentration=value)
    log_prior = float(log_gamma_density(log_value, urn.concentration)) - log_value
    posterior = chain_mean(logs[which].reshape(draws.n_clusters.shape))
    return Block({"concentration": value}, log_prior, posterior)


def _spread(state: State, rng: np.random.Generator) -> np.ndarray:
    """The cluster count, the log odds, and the scatters of the cluster values and deviations."""
    count = state.n_clusters
    atoms, weights = state.point.atoms[:, :count], state.point.precision_weights[:count]
    between = np.einsum("ak,bk->ab", atoms * weights, atoms)
    within = (
        np.einsum("ag,bg->ab", state.deviations, state.deviations)
        if state.deviations.size
        else 0 * between
    )
    return np.concatenate([(count, state.log_odds), between.ravel(), within.ravel()])


def _run_for_spread(so_far: Reduction) -> tuple[np.ndarray, ...]:
    """The four parts of `_spread`, each by chain and draw."""
    trace, q = so_far.free_run(_spread), so_far.model.n_terms
    scatters = trace[..., 2:].reshape(*trace.shape[:2], 2, q, q)
    return trace[..., 0], trace[..., 1], scatters[:, :, 0], scatters[:, :, 1]


def smoothness_ordinate(so_far: Reduction) -> Block:
    """Given k centres with scatter A and n deviations with scatter B, and with D integrated out,

        p(s) ~ prior(s) (1 - s)^(-kq/2) s^(-nq/2) det(S + A / (1 - s) + B / s)^(-(df + k + n) / 2).

    A rule in the log odds, about the draw's own value, gives the constant.
    """
    model = so_far.model
    assert isinstance(model.effects, Mixture) and model.effects.shapes
    (a, b), prior, q, n = model.effects.shapes, model.prior, model.n_terms, model.n_groups
    counts, drawn, between, within = _run_for_spread(so_far)

    def log_density(t: np.ndarray) -> np.ndarray:
        odds = np.exp(t)[..., None, None]
        scale = prior.effect_scale + between * (1 + odds) + within * (1 + 1 / odds)
        scale *= 1 + 1e-13 * np.eye(q)  # fewer centres than terms can leave it singular in rounding
        shares = (a - n * q / 2) * special.log_expit(t) + (b - counts * q / 2) * special.log_expit(
            -t
        )
        return shares - (prior.effect_df + counts + n) / 2 * np.linalg.slogdet(scale)[1]

    width = (q * (prior.effect_df + counts) / 2 + (a + b) / 4) ** -0.5
    total = np.full(drawn.shape, -np.inf)
    for u in _NODES:
        height = log_density(drawn + width * math.sinh(u)) + math.log(math.cosh(u))
        total = np.logaddexp(total, height)
    total += np.log(width * (_NODES[1] - _NODES[0]))
    log_odds = float(np.clip(np.median(drawn), -20.0, 20.0))
    value = float(special.expit(log_odds))
    log_s, log_rest = special.log_expit([log_odds, -log_odds])
    logs = log_density(np.full(drawn.shape, log_odds)) - total - log_s - log_rest
    so_far.model = replace(model, effects=replace(model.effects, smoothness=value))
    so_far.theta = so_far.theta._replace(log_odds=log_odds)
    log_prior = (a - 1) * log_s + (b - 1) * log_rest - special.betaln(a, b)
    return Block({"smoothness": value}, float(log_prior), chain_mean(logs))


def covariance_ordinate(so_far: Reduction) -> Block:
    """Given the cluster values, and any deviations, D is inverse Wishart."""
    model, log_odds, to_user = so_far.model, so_far.theta.log_odds, so_far.units.effect_map()
    prior, q, share = model.prior, model.n_terms, special.expit(-log_odds)
    counts, _, between, within = _run_for_spread(so_far)
    df, scale = prior.effect_df + counts, prior.effect_scale + between / share
    if log_odds > -math.inf:
        df, scale = df + model.n_groups, scale + within / special.expit(log_odds)
    values, vectors = np.linalg.eigh(scale / df[..., None, None])
    logs = np.einsum("cdak,cdk,cdbk->ab", vectors, np.log(values), vectors) / df.size
    values, vectors = np.linalg.eigh(logs)
    covariance = (vectors * np.exp(values)) @ vectors.T
    precision = np.ascontiguousarray((vectors * np.exp(-values)) @ vectors.T)

    def log_density(df: np.ndarray | float, scale: np.ndarray) -> np.ndarray:
        constant = df / 2 * np.linalg.slogdet(scale / 2)[1] - special.multigammaln(df / 2, q)
        return constant - (df + q + 1) / 2 * values.sum() - np.sum(scale * precision, (-2, -1)) / 2

    so_far.theta = so_far.theta._replace(precision=precision / share)
    shown = to_user @ covariance @ to_user.T
    return Block(
        {"effect_variance": shown if q > 1 else float(shown[0, 0])},
        float(log_density(prior.effect_df, prior.effect_scale)),
        chain_mean(log_density(df, scale)),
        (q + 1) * np.linalg.slogdet(to_user)[1],
    )


def _squared_error(model: Model, state: State, rng: np.random.Generator) -> np.ndarray:
    return np.array([-2 * state.cache.loglik.sum() / state.likelihood(model).scale])


def noise_ordinate(so_far: Reduction) -> Block:
    """Given eta, the linear model's noise variance is inverse gamma."""
    model, y_scale = so_far.model, so_far.units.y_scale
    squares = so_far.held_run(model, partial(_squared_error, model), update_family)[..., 0]
    shape, rate = model.family.precision_posterior(squares)
    value = math.exp(np.log(rate / shape).mean())
    logs = shape * np.log(rate / value) - rate / value - math.lgamma(shape) - math.log(value)
    so_far.theta = so_far.theta._replace(parameters=np.array([value]))
    log_prior = float(model.family.log_prior(np.log([value]))) - math.log(value)
    point = {"noise_variance": value * y_scale**2}
    return Block(point, log_prior, chain_mean(logs), 2 * math.log(y_scale))
