"""Turn a run into what a fitted estimator holds."""

from __future__ import annotations

import numpy as np

from skdirichlet.regression._model.factors import by_factor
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
    size += sum(factor.n_levels * len(factor.z) for factor in model.factors)
    return max(int(np.clip(_MAX_STORED // max(size, 1), *_SNAPSHOTS)) // n_chains, 1)


def report(
    model: Model, units: Units, family_name: str, draws: Draws, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], Predictive]:
    """The draws in the user's units, and what predictions need."""
    effects, new_group = model.effects, model.family.new_group if model.n_terms else "distribution"
    mean_effect, population = np.zeros(draws.occupied_sum.shape), population_of(effects, draws)
    if effects.urn and effects.has_effects:
        mean_effect = draw_mean_effect(draws, effects.urn.discount, rng)
    absorbed, main = (
        absorbed_part(units, mean_effect) if model.n_terms else mean_effect,
        units.factors[0],
    )
    unseen = typical = population.values  # no terms, when there are no effects
    if population.values.size:
        n_strata = max(strata_for(len(draws.values)), 8 * population.scales_eta)
        unseen = typical = population.unseen(n_strata, rng)
    if new_group == "fitted":
        typical = population.like_the_fitted(16 if len(main.scale) else 1, main.has_intercept)
    elif new_group == "mean":
        typical = np.ascontiguousarray(draws.at_snapshots(mean_effect).T[None], np.float32)
    predictive = Predictive(
        family_name=family_name,
        effects_name=effects.name,
        df=effects.df,
        family_settings=model.family.settings(),
        units=units,
        population=population,
        kept=draws.kept,
        coef=np.ascontiguousarray(draws.at_snapshots(draws.coef).T),
        parameters=np.ascontiguousarray(draws.at_snapshots(draws.parameters).T),
        mean_effect=draws.at_snapshots(absorbed).T,
        unseen=unseen,
        typical=typical,
        factors=_factor_draws(model, units, draws),
    )
    return _in_user_units(model, units, draws, absorbed), predictive


def _partners(units: Units) -> np.ndarray:
    """For each term of the main factor, its row of `coef_map`; -1 if the fixed part lacks it."""
    main, intercept = units.factors[0], 0 if units.has_intercept else -1
    return np.array([intercept] * main.has_intercept + [j + (j >= 0) for j in main.fixed], np.intp)


def absorbed_part(units: Units, mean_effect: np.ndarray) -> np.ndarray:
    """The part of the mean of G that the coefficients take over."""
    has_partner, to_user = _partners(units) >= 0, units.effect_map()
    if has_partner.all():
        return mean_effect
    return mean_effect @ np.linalg.solve(to_user, to_user * has_partner[:, None]).T


def _factor_draws(model: Model, units: Units, draws: Draws) -> list[FactorDraws]:
    parts = by_factor(model.factors, draws.others), draws.other_covariances, units.factors[1:]
    return [
        FactorDraws.of(
            values.T.copy(),
            draws.at_snapshots(covariance),
            model.family.new_group,
            columns.has_intercept,
        )
        for values, covariance, columns in zip(*parts, strict=True)
    ]


def _other_variances(model: Model, units: Units, draws: Draws) -> dict[str, np.ndarray]:
    """Factor after factor: each term's variance, and the covariance of each correlated pair."""
    variances, covariances = [], []
    for at, (factor, covariance) in enumerate(
        zip(model.factors, draws.other_covariances, strict=True), 1
    ):
        shown = units.effect_map(at) @ covariance @ units.effect_map(at).T
        variances.append(np.einsum("...aa->...a", shown))
        covariances.append(shown[..., *np.nonzero(np.triu(factor.prior.linked, 1))])
    found = {"other_variance": np.dstack(variances), "other_covariance": np.dstack(covariances)}
    return {name: each for name, each in found.items() if each.size}


def coefficients(units: Units, coef: np.ndarray, absorbed: np.ndarray) -> dict[str, np.ndarray]:
    """Their entries of `posterior_`, with what they absorb of the mean of G."""
    full = np.einsum("ij,cdj->cdi", units.coef_map(), coef)
    full[..., 0] += units.y_centre
    if absorbed.size:
        partners = _partners(units)
        full[..., partners[partners >= 0]] += absorbed @ units.effect_map()[partners >= 0].T
    return {"coef": full[..., 1:].copy(), "intercept": full[..., 0].copy()}


def _in_user_units(
    model: Model, units: Units, draws: Draws, absorbed: np.ndarray
) -> dict[str, np.ndarray]:
    posterior = coefficients(units, draws.coef, absorbed)
    if model.n_terms:
        to_user = units.effect_map()
        covariance = to_user @ draws.whole_covariance() @ to_user.T
        posterior["effect_variance"] = covariance if model.n_terms > 1 else covariance[..., 0, 0]
    if model.factors:
        posterior |= _other_variances(model, units, draws)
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
                if draws[..., a, b].any():  # else they are independent
                    named.append((f"effect_covariance[{terms[a]}, {terms[b]}]", draws[..., a, b]))
        elif key in entries:
            named += [(f"{key}[{name}]", draws[..., j]) for j, name in enumerate(entries[key])]
        elif key not in ("intercept", "coef"):
            named.append((key, draws))
    return named
