"""Chib's (1995) ordinates: a block's known conditional density, averaged over a run.

Each takes its point from that run, as a median, because the mean of a variance or of its log can
lie far out in a tail.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from skdirichlet._core.particles import Estimate
from skdirichlet._core.urn import log_gamma_density
from skdirichlet.priors import Gamma
from skdirichlet.regression._inference.mcmc.family_step import update_family
from skdirichlet.regression._inference.mcmc.state import State
from skdirichlet.regression._inference.papers.reduced_runs import Block, Reduction, chain_mean
from skdirichlet.regression._model.covariance import CovariancePrior, inverse_of_root, precision_of
from skdirichlet.regression._model.effects import MOST_LOG_ODDS, Mixture

_NODES = np.linspace(-6.0, 6.0, 121)  # whose sinh spreads a rule over the log odds
_WEAK = 0.1  # the inverse-Wishart scale over the point: small, to be flat about it as the prior is
_N_MORE = 16  # draws a sweep for a mean, whose noise is then small beside the chain's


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
    """The cluster count, the log odds, C, and the scatters of the cluster values and deviations."""
    count, deviations = state.n_clusters, state.deviations
    atoms, weights = state.point.atoms[:, :count], state.point.precision_weights[:count]
    between = np.einsum("ak,bk->ab", atoms * weights, atoms)
    within = np.einsum("ag,bg->ab", deviations, deviations) if deviations.size else 0 * between
    matrices = np.linalg.inv(state.point.precision), between, within
    return np.concatenate([(count, state.log_odds), np.ravel(matrices)])


def _run_for_spread(so_far: Reduction) -> tuple[np.ndarray, ...]:
    """The five parts of `_spread`, each by chain and draw."""
    trace, q = so_far.free_run(_spread), so_far.model.n_terms
    matrices = trace[..., 2:].reshape(*trace.shape[:2], 3, q, q)
    return trace[..., 0], trace[..., 1], *np.moveaxis(matrices, 2, 0)


def smoothness_ordinate(so_far: Reduction) -> Block:
    """Given W = s D and k centres with scatter A, the log odds t of s have the density

        prior(t) prior(D = W / s) s^-m exp(k q t / 2 - exp(t) tr(A inverse(W)) / 2),

    for q terms and m free entries. A rule about the draw's own value gives the constant.
    """
    model, prior = so_far.model, so_far.model.covariance_prior
    assert isinstance(model.effects, Mixture) and model.effects.shapes
    (a, b), (counts, drawn, base, between, _) = model.effects.shapes, _run_for_spread(so_far)
    root, n_values = np.linalg.cholesky(base), model.n_terms * counts
    square = np.sum(precision_of(root) * between, axis=(-2, -1))

    def log_density(t: np.ndarray) -> np.ndarray:
        t = t.clip(-2 * MOST_LOG_ODDS, 2 * MOST_LOG_ODDS)
        log_s = special.log_expit(t)
        height = prior.log_density(root * np.exp((drawn - log_s) / 2)[..., None, None])
        height += (a + b - prior.n_free) * log_s + (n_values / 2 - b) * t
        return height - np.exp(t - drawn) * square / 2

    width = (n_values / 2 + (a + b) / 4) ** -0.5
    total = np.full(drawn.shape, -np.inf)
    for u in _NODES:
        height = log_density(drawn + width * math.sinh(u)) + math.log(math.cosh(u))
        total = np.logaddexp(total, height)
    total += np.log(width * (_NODES[1] - _NODES[0]))
    log_odds = float(np.clip(np.median(drawn), -20.0, 20.0))  # so that s differs from 0 and 1
    value = float(special.expit(log_odds))
    log_s, log_rest = special.log_expit([log_odds, -log_odds])
    logs = log_density(np.full(drawn.shape, log_odds)) - total - log_s - log_rest
    so_far.model = replace(model, effects=replace(model.effects, smoothness=value))
    so_far.theta = so_far.theta._replace(log_odds=log_odds)
    log_prior = (a - 1) * log_s + (b - 1) * log_rest - special.betaln(a, b)
    return Block({"smoothness": value}, float(log_prior), chain_mean(logs))


def covariance_ordinate(so_far: Reduction) -> Block:
    """Of D, given the cluster values and any deviations."""
    model, log_odds, to_user = so_far.model, so_far.theta.log_odds, so_far.units.effect_map()
    prior, share = model.covariance_prior, special.expit(-log_odds)
    counts, _, base, between, within = _run_for_spread(so_far)
    scatter = between / share
    if log_odds > -math.inf:
        counts, scatter = counts + model.n_groups, scatter + within / special.expit(log_odds)
    root, posterior = _ordinate(so_far, prior, base / share, counts, scatter)
    so_far.theta = so_far.theta._replace(precision=precision_of(root) / share)
    shown = to_user @ root @ root.T @ to_user.T
    log_jacobian = sum(
        (len(b) + 1) * np.linalg.slogdet(to_user[np.ix_(b, b)])[1] for b in prior.blocks
    )
    point = {"effect_variance": shown if prior.size > 1 else float(shown[0, 0])}
    return Block(point, float(prior.log_density(root)), posterior, log_jacobian)


def _noise_and_squares(state: State, rng: np.random.Generator) -> np.ndarray:
    return state.parameters[0] * np.array([1.0, -2 * state.cache.loglik.sum()])


def noise_ordinate(so_far: Reduction) -> Block:
    """Of the linear model's noise variance, given eta."""
    (prior, count), y_scale = so_far.model.family.noise(), so_far.units.y_scale
    trace = so_far.held_run(so_far.model, _noise_and_squares, update_family)
    drawn, squares = np.moveaxis(trace, 2, 0)[..., None, None]
    root, posterior = _ordinate(so_far, prior, drawn, np.full(trace.shape[:2], count), squares)
    so_far.theta = so_far.theta._replace(parameters=root[0] ** 2)
    point = {"noise_variance": float(root[0, 0] * y_scale) ** 2}
    return Block(point, float(prior.log_density(root)), posterior, 2 * math.log(y_scale))


def _ordinate(
    so_far: Reduction,
    prior: CovariancePrior,
    drawn: np.ndarray,
    counts: np.ndarray,
    scatter: np.ndarray,
) -> tuple[np.ndarray, Estimate]:
    """A covariance's point as a Cholesky factor, and its ordinate given normal values' scatter.

    Under an inverse-Wishart prior, that is inverse Wishart. Any other is r times such a prior, and
    then the ordinate has the factor r(point) / E[r]. The reciprocal of r's mean over the chain's
    own draw and a few more is unbiased for 1 / E[r] (Andrieu, Doucet and Holenstein 2010).
    """
    root = prior.unpack(np.median(prior.pack(drawn), axis=(0, 1)))[0]
    near = prior
    if not prior.is_conjugate:
        near = CovariancePrior.inverse_wishart(prior.linked, prior.size, _WEAK * root @ root.T)
    scale, dfs = (near.scale + scatter) * prior.linked, near.dfs + counts[..., None]
    logs = -np.sum(scale * precision_of(root), axis=(-2, -1)) / 2
    for block in prior.blocks:
        df, log_det = (
            dfs[..., block[0]],
            np.linalg.slogdet(scale[..., block[:, None], block] / 2)[1],
        )
        logs += df / 2 * log_det - special.multigammaln(df / 2, len(block))
        logs -= (df + len(block) + 1) * np.log(root[block, block]).sum()
    if not prior.is_conjugate:
        rng, later = np.random.default_rng(so_far.seed.spawn(1)[0]), np.triu(prior.linked, 1)
        shape, diagonal = (_N_MORE, *scale.shape), np.arange(prior.size)
        bartlett = rng.standard_normal(shape) * later.T
        bartlett[..., diagonal, diagonal] = np.sqrt(
            rng.chisquare(dfs - later.sum(axis=1), shape[:-1])
        )
        more = np.linalg.cholesky(scale) @ inverse_of_root(bartlett)
        roots = np.concatenate([np.linalg.cholesky(drawn)[None], more])
        ratios = prior.log_density(roots) - near.log_density(roots)
        logs += prior.log_density(root) - near.log_density(root)
        logs -= special.logsumexp(ratios, axis=0) - math.log(len(ratios))
    return root, chain_mean(logs)
