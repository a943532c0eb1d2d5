"""Scale G and the coefficients together, with the effects summed out.

One binary outcome a group shows only the coefficients over the root of the whole latent variance,
the link's and G's. Given the effects, a move along that ridge is of order 1 / sqrt(groups).
"""

from __future__ import annotations

import math

import numpy as np

from skdirichlet.regression._inference.mcmc.family_step import parameter_gain
from skdirichlet.regression._inference.mcmc.heavy import replace_heavy, split_by_weight
from skdirichlet.regression._inference.mcmc.state import State
from skdirichlet.regression._inference.mcmc.variances import log_prior_at
from skdirichlet.regression._inference.mcmc.weak_groups.allocations import sample_allocations
from skdirichlet.regression._inference.mcmc.weak_groups.step import lattice_for
from skdirichlet.regression._likelihood.grid import Mixing, log_marginals, loglik_at, node_masses
from skdirichlet.regression._model.model import Model


def rescale_distribution(model: Model, state: State, rng: np.random.Generator) -> None:
    """Among the heavy clusters of `split_by_weight`. Other groups' effects are scaled with G.

    Target: the distribution of the coefficients, the centres, D and the effects, given the rest.
    Proposal: G times exp(e), for a symmetric e. The coefficients, with G's mean in the intercept,
    grow as the latent sd does, by f. The effects are then drawn under the lattice's likelihood H.
    Ratio: that of the priors and of the marginal likelihood under H, times L(new) H(old) / (L(old)
    H(new)) for the real likelihood L, times exp(2 e) f^n_coef; 0 if an atom is empty.
    """
    point, low_rank, family = state.point, state.tuning.low_rank, model.family
    assert low_rank is not None
    split = split_by_weight(point, model.urn.discount, rng)
    if not len(split.heavy) or not (model.rows.x[:1] == 1).all():  # the intercept is needed
        return
    weights, centres = split.masses / split.masses.sum(), point.atoms[0, split.heavy]
    sd, mean = state.within_sd(), weights @ centres
    variance = sd**2 + weights @ (centres - mean) ** 2
    growth = math.exp(amount := 1.5 * rng.standard_normal() * math.exp(-2 * rng.random()))
    factor = math.sqrt((family.spread**2 + growth**2 * variance) / (family.spread**2 + variance))
    coef, parameters = factor * point.coef, family.rescaled(state.parameters, factor)
    coef[:1] += (factor - growth) * mean
    log_ratio = 2 * amount + model.n_coef * math.log(factor)
    log_ratio += model.prior.log_coef(coef) - model.prior.log_coef(point.coef)
    log_ratio += parameter_gain(family, state.parameters, parameters)
    log_ratio += log_prior_at(model, state, point.precision / growth**2)
    log_ratio -= log_prior_at(model, state, point.precision)
    is_free = split.is_free & (low_rank.patterns.of_group >= 0)
    patterns, effects = low_rank.patterns.of_group[is_free], state.effects()
    for sign, size, at, own in (
        (-1, 1.0, point.coef, state.parameters),
        (1, growth, coef, parameters),
    ):
        mixing = Mixing(weights, size * centres + (level := low_rank.level(at)), size * sd)
        lattice = lattice_for(model, low_rank, model.fixed_part(at) - level, own, mixing)
        if lattice is None:
            return
        masses, effects = node_masses(lattice, mixing), size * effects
        if sign > 0:
            drawn = sample_allocations(
                lattice, mixing, masses, patterns, np.zeros(len(patterns)), rng
            )
            effects[0, is_free] = drawn.effects - level
        log_ratio += sign * (log_marginals(lattice, masses) - lattice.log_tops).take(patterns).sum()
        scratch = np.empty((2, len(patterns)))
        log_ratio -= sign * loglik_at(lattice, patterns, effects[0, is_free] + level, scratch)
    labels = np.searchsorted(split.heavy, point.labels)
    labels[is_free] = drawn.labels
    sizes = np.bincount(labels := labels[split.is_free], minlength=len(weights))
    log_ratio += state.evaluate_trial(model, coef, effects, parameters)
    if not (sizes.all() and log_ratio > -rng.standard_exponential()):
        return
    state.keep_trial()
    point.coef[:], state.parameters[:] = coef, parameters
    point.precision[:] /= growth**2
    point.atoms[:, : state.n_clusters] *= growth
    replace_heavy(point, split, growth * centres[None], sizes, labels)
    if state.deviations.size:
        state.deviations = growth * state.deviations
        state.deviations[0, is_free] = drawn.within
