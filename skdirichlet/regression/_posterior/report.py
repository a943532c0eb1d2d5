"""Turn a run into what a fitted estimator holds."""

from __future__ import annotations

import numpy as np
from scipy import special

from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.units import Units
from skdirichlet.regression._posterior.draws import Draws
from skdirichlet.regression._posterior.factors import FactorDraws
from skdirichlet.regression._posterior.populations import population_of
from skdirichlet.regression._posterior.predictive import Predictive, strata_for
from skdirichlet.regression._posterior.urn_population import draw_mean_effect

_MAX_STORED = 8_000_000  # effects kept over all the snapshots
_SNAPSHOTS = 64, 4000  # the fewest and most, over all chains


def snapshots_per_chain(model: Model, n_chains: int) -> int:
    """Every draw of the effects is kept unless there are many groups."""
    size = len(model.rows.y) if model.effects.is_of_rows else model.n_groups * model.n_terms
    size += sum(factor.n_levels for factor in model.factors)
    return max(int(np.clip(_MAX_STORED // max(size, 1), *_SNAPSHOTS)) // n_chains, 1)


def report(
    model: Model, units: Units, family_name: str, draws: Draws, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], Predictive]:
    """The draws in the user's units, and what predictions need."""
    effects, new_group = model.effects, model.family.new_group if model.n_terms else "law"
    mean_effect, population = np.zeros(draws.occupied_sum.shape), population_of(effects, draws)
    if effects.urn and effects.has_effects:
        mean_effect = draw_mean_effect(draws, effects.urn.discount, rng)
    absorbed = mean_effect.copy()
    absorbed[..., :1] *= units.has_intercept
    unseen = typical = population.values  # no terms, when there are no effects
    if population.values.size:
        n_strata = max(strata_for(len(draws.values)), 8 * population.scales_eta)
        unseen = typical = population.unseen(n_strata, rng)
    if new_group == "fitted":
        typical = population.like_the_fitted(1 if model.n_terms == 1 else 16)
    elif new_group == "mean":
        typical = np.ascontiguousarray(draws.at_snapshots(mean_effect).T[None], np.float32)
    predictive = Predictive(
        family_name=family_name,
        law_name=effects.name,
        df=effects.df,
        units=units,
        population=population,
        kept=draws.kept,
        coef=np.ascontiguousarray(draws.at_snapshots(draws.coef).T),
        parameters=np.ascontiguousarray(draws.at_snapshots(draws.parameters).T),
        mean_effect=draws.at_snapshots(absorbed).T,
        unseen=unseen,
        typical=typical,
        factors=_factor_draws(model, draws),
    )
    return _in_user_units(model, units, draws, absorbed), predictive


def _factor_draws(model: Model, draws: Draws) -> list[FactorDraws]:
    factors, first = [], 0
    for factor, variance in zip(
        model.factors, draws.at_snapshots(draws.other_variance).T, strict=True
    ):
        values = np.ascontiguousarray(draws.others[:, first : first + factor.n_levels].T)
        typical, first = np.zeros(len(variance)), first + factor.n_levels
        if model.family.new_group == "fitted":
            typical += special.logsumexp(values, axis=0) - np.log(factor.n_levels)
        factors.append(FactorDraws(values, np.sqrt(variance), typical))
    return factors


def _in_user_units(
    model: Model, units: Units, draws: Draws, absorbed: np.ndarray
) -> dict[str, np.ndarray]:
    full = np.einsum("ij,cdj->cdi", units.coef_map(), draws.coef)
    full[..., 0] += units.y_centre
    posterior = {}
    if model.n_terms:
        to_user = units.effect_map()
        full[..., [0, *(1 + j for j in units.slopes)]] += absorbed @ to_user.T
        covariance = to_user @ draws.whole_covariance() @ to_user.T
        posterior["effect_variance"] = covariance if units.slopes else covariance[..., 0, 0]
    if model.factors:
        posterior["other_variance"] = draws.other_variance * units.y_scale**2
    posterior = {"coef": full[..., 1:].copy(), "intercept": full[..., 0].copy(), **posterior}
    of_effects = model.effects.report(draws.concentration, draws.n_clusters, draws.log_odds)
    return model.family.report(posterior, draws.parameters, units) | of_effects


def name_draws(
    posterior: dict[str, np.ndarray],
    coef_names: list[str],
    terms: list[str],
    has_intercept: bool,
    entries: dict[str, list[str]],
) -> list[tuple[str, np.ndarray]]:
    """A name and a (chain, draw) array for every scalar in `posterior`.

    `entries` names those of each further vector.
    """
    named = [("intercept", posterior["intercept"])] if has_intercept else []
    named += [(name, posterior["coef"][..., j]) for j, name in enumerate(coef_names)]
    for key, draws in posterior.items():
        if key == "effect_variance" and len(terms) > 1:
            named += [(f"{key}[{term}]", draws[..., a, a]) for a, term in enumerate(terms)]
            for a, b in zip(*np.triu_indices(len(terms), 1), strict=True):
                named.append((f"effect_covariance[{terms[a]}, {terms[b]}]", draws[..., a, b]))
        elif key in entries:
            named += [(f"{key}[{name}]", draws[..., j]) for j, name in enumerate(entries[key])]
        elif key not in ("intercept", "coef"):
            named.append((key, draws))
    return named
