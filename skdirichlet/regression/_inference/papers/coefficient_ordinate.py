"""The coefficients' posterior ordinate, once the rest of theta is held.

The effects pin the coefficients, so a density given the effects would be a spike that few draws
hit. Here the effects follow the coefficients along the quadratic's regression line, and only their
residuals from it and the partition are conditioned on. For a Gaussian family that integrates the
effects out, and the conditional distribution is normal. For the others it is unknown, and the
ordinate is Chib and Jeliazkov's (2001).
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skdirichlet._core.particles import Estimate
from skdirichlet.regression._inference.mcmc.state import State
from skdirichlet.regression._inference.papers.latents import latent_normals
from skdirichlet.regression._inference.papers.reduced_runs import Block, Reduction, chain_mean
from skdirichlet.regression._inference.papers.scale_mixture import ScaleState
from skdirichlet.regression._likelihood.quadratic import expand, is_exact, summarise
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.parameters import Theta
from skdirichlet.regression._posterior.draws import mean_expansion


class _Line(NamedTuple):
    """One draw's effects, as linear functions of the coefficients' step from `coef`."""

    coef: np.ndarray
    effects: np.ndarray  # (term, group)
    lean: np.ndarray  # (term, group, coefficient): how they fall with that step
    prior_slope: np.ndarray  # the gradient of the log prior, the effects' included
    prior_curvature: np.ndarray
    root: np.ndarray  # the Cholesky factor of the quadratic's precision along the line
    whitening: np.ndarray  # its inverse


class _Spot(NamedTuple):
    """A place on a line."""

    step: np.ndarray
    height: float  # the log posterior, less a constant
    aim: np.ndarray  # where one Newton step from here ends


class _NewtonProposal:
    """A Metropolis-Hastings move, which is weighed and never made.

    Target: the coefficients' distribution along a `_Line`.
    Proposal: normal about one Newton step, with the quadratic's precision. The quadratic is the
    same for every draw of both runs, so the move is reversible.
    """

    def __init__(self, model: Model, theta: Theta, expansion: np.ndarray) -> None:
        self.model, self.theta = model, theta
        sums = summarise(model.rows, *expansion[:2])
        scale = model.family.likelihood(theta.parameters).scale
        self.information, self.cross = scale * sums.information, scale * sums.cross
        self.gram = scale * sums.gram + model.prior.coef_precision
        self.within_precision = None
        if theta.within_covariance.any():  # eliminate the deviations, and keep the centres' sums
            self.within_precision = own = theta.within_precision
            self.by_coef = np.linalg.solve(self.information + own, self.cross)
            self.by_centre = np.linalg.solve(self.information + own, self.information)
            self.gram = self.gram - np.einsum("gai,gaj->ij", self.cross, self.by_coef)
            self.information, self.cross = own @ self.by_centre, own @ self.by_coef

    def _line(self, state: State, coef: np.ndarray) -> _Line:
        point, count, prior = state.point, state.n_clusters, self.model.prior
        order, sizes = np.argsort(point.labels, kind="stable"), point.sizes[:count]
        firsts = sizes.cumsum() - sizes
        base = point.precision_weights[:count, None, None] * self.theta.precision
        cross = np.add.reduceat(self.cross[order], firsts)
        lean = np.linalg.solve(base + np.add.reduceat(self.information[order], firsts), cross)
        root = np.linalg.cholesky(self.gram - np.einsum("kai,kaj->ij", cross, lean))
        weighted = base @ lean
        slope = np.einsum("ij,j->i", prior.coef_precision, prior.coef_mean - coef)
        slope += np.einsum("ak,kaj->j", point.atoms[:, :count], weighted)
        curvature = prior.coef_precision + np.einsum("kai,kaj->ij", lean, weighted)
        lean = lean[point.labels]
        if self.within_precision is not None:
            within_lean = self.by_coef - self.by_centre @ lean
            weighted = self.within_precision @ within_lean
            slope += np.einsum("ag,gaj->j", state.deviations, weighted)
            curvature += np.einsum("gai,gaj->ij", within_lean, weighted)
            lean += within_lean
        lean = lean.transpose(1, 0, 2)
        return _Line(coef, state.effects(), lean, slope, curvature, root, np.linalg.inv(root))

    def _spot(self, line: _Line, step: np.ndarray) -> _Spot:
        model, rows = self.model, self.model.rows
        effects = line.effects - np.einsum("agj,j->ag", line.lean, step)
        eta = model.fixed_part(line.coef + step) + model.random_part(effects)
        loglik, score = model.family.terms(rows.y, eta, self.theta.parameters)
        score, bend = rows.weight * score, line.prior_curvature @ step
        height = np.einsum("i,i", rows.weight, loglik) + step @ (line.prior_slope - bend / 2)
        by_group = np.add.reduceat(rows.z * score, rows.starts[:-1], axis=1)
        slope = np.einsum("ji,i->j", rows.x, score) - np.einsum("ag,agj->j", by_group, line.lean)
        slope += line.prior_slope - bend
        return _Spot(step, height, step + line.whitening @ slope @ line.whitening)

    def _log_chance(self, line: _Line, start: _Spot, end: _Spot) -> float:
        """Of accepting the move. A spot so far out that it overflows is refused."""
        back = _log_normal(start.step - end.aim, line.root)
        ratio = end.height - start.height + back - _log_normal(end.step - start.aim, line.root)
        return -math.inf if math.isnan(ratio) else min(ratio, 0.0)

    def arrival(self, state: State, rng: np.random.Generator) -> np.ndarray:
        """The log density of moving from the state's coefficients to the point."""
        line = self._line(state, state.point.coef)
        step = self.theta.coef - line.coef
        with np.errstate(all="ignore"):
            start = self._spot(line, 0 * step)
            density = _log_normal(step - start.aim, line.root)
            if not is_exact(self.model):
                density += self._log_chance(line, start, self._spot(line, step))
        return np.array([density])

    def departure(self, state: State, rng: np.random.Generator) -> np.ndarray:
        """The log chance that one proposal from the point is accepted."""
        line = self._line(state, self.theta.coef)
        with np.errstate(all="ignore"):
            start = self._spot(line, 0 * line.coef)
            step = start.aim + rng.standard_normal(len(line.coef)) @ line.whitening
            return np.array([self._log_chance(line, start, self._spot(line, step))])


def _log_normal(gap: np.ndarray, root: np.ndarray) -> float:
    """At this gap from the mean, for the precision `root` root'."""
    white = gap @ root
    return np.log(root.diagonal()).sum() - (white @ white + len(gap) * math.log(2 * math.pi)) / 2


def coefficient_ordinate(so_far: Reduction) -> Block:
    """The mean of `arrival` over a run, over the mean of `departure` with the coefficients held."""
    model, theta = so_far.model, so_far.theta
    if not model.n_coef:
        return _block(so_far, Estimate(0.0, 0.0))
    if model.n_terms:
        expansion = mean_expansion(model, so_far.draws)
    else:
        expansion = expand(model, model.fixed_part(theta.coef), theta.parameters)
    move = _NewtonProposal(model, theta, expansion)
    arrivals = chain_mean(so_far.held_run(model, move.arrival)[..., 0])
    if is_exact(model):  # the proposal is the conditional distribution, and is never refused
        return _block(so_far, arrivals)
    rows = model.rows._replace(offset=model.fixed_part(theta.coef), x=model.rows.x[:0])
    prior = model.prior._replace(coef_mean=np.empty(0), coef_precision=np.empty((0, 0)))
    held = replace(model, rows=rows, prior=prior)
    departures = chain_mean(so_far.held_run(held, move.departure)[..., 0])
    se = math.hypot(arrivals.se, departures.se)
    return _block(so_far, Estimate(arrivals.value - departures.value, se))


def _given_latents(
    model: Model, coef: np.ndarray, state: ScaleState, rng: np.random.Generator
) -> np.ndarray:
    """Under the Dirichlet link, given the rows' latent normals and precisions, they are normal."""
    rows, prior, weight = model.rows, model.prior, state.precisions()
    latent = latent_normals(rows.y, state.regression.cache.fixed, weight**-0.5, rng)
    sums = summarise(rows, weight, weight * latent)
    precision = sums.gram + prior.coef_precision
    mean = np.linalg.solve(precision, sums.coef_linear + prior.coef_precision @ prior.coef_mean)
    return np.array([_log_normal(coef - mean, np.linalg.cholesky(precision))])


def coefficient_ordinate_by_latents(so_far: Reduction) -> Block:
    """Basu and Chib's (2003, section 6.2)."""
    logs = so_far.free_run(partial(_given_latents, so_far.model, so_far.theta.coef))
    return _block(so_far, chain_mean(logs[..., 0]))


def _block(so_far: Reduction, posterior: Estimate) -> Block:
    coef, prior, units = so_far.theta.coef, so_far.model.prior, so_far.units
    to_user = units.coef_map()
    shown = to_user @ coef
    point = {"intercept": float(shown[0] + units.y_centre)} if units.has_intercept else {}
    log_prior = _log_normal(coef - prior.coef_mean, np.linalg.cholesky(prior.coef_precision))
    log_jacobian = np.linalg.slogdet(to_user[int(not units.has_intercept) :])[1]
    return Block(point | {"coef": shown[1:]}, float(log_prior), posterior, log_jacobian)
