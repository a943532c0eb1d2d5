"""Which sampler and which estimator of the marginal likelihood a model gets, and why.

Every threshold on a table's size or shape is here. They decide the time that a fit takes, and never
its answer: all the routes have the same posterior.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdirichlet._core.runner import Check, Run, Sampler, run_chains
from skdirichlet.priors import Gamma
from skdirichlet.regression._evidence.averaged_chib import FAIR_SE, GOOD_SE, Method
from skdirichlet.regression._inference.mcmc.clustered import DirichletSampler, MixtureSampler
from skdirichlet.regression._inference.mcmc.factors import FactorSampler
from skdirichlet.regression._inference.mcmc.independence.chain import run_independence_chains
from skdirichlet.regression._inference.mcmc.records import gather, special_share
from skdirichlet.regression._inference.mcmc.sampler import (
    Moves,
    NormalSampler,
    RegressionSampler,
    StudentSampler,
)
from skdirichlet.regression._inference.papers.laplace_gamma import laplace_gamma_step
from skdirichlet.regression._inference.papers.scale_mixture import ScaleMixtureSampler
from skdirichlet.regression._inference.papers.schemes import Scheme
from skdirichlet.regression._likelihood.on_lattice import N_NODES
from skdirichlet.regression._likelihood.quadratic import is_exact, recentred
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._posterior.draws import Draws
from skdirichlet.regression._posterior.report import snapshots_per_chain

_MOST_FOR_JOINT = 200  # groups. The spread of a joint move's weights grows with their number
# From so many groups of so few rows, the effects pin the shape of G, and it pins them.
_FEWEST_FOR_REPEATS, _MOST_ROWS_FOR_REPEATS = 150, 12
_FEWEST_WEAK, _MOST_ROWS_WEAK = 200, 15  # likewise, enough to pay for a grid of every likelihood
_FEWEST_FOR_BIRTHS = 1000  # groups. With fewer, reassignment moves the cluster count as well
_FEWEST_FOR_STICKS = 1000  # groups. With fewer, particles give the marginal likelihood as quickly
# From so many rows, with so many a group, trajectories are most of the time and a quadratic fits.
_FEWEST_STRONG, _FEWEST_ROWS_STRONG = 50_000, 25
_FEWEST_FOR_FAIR_SE = 100_000  # rows, from which halving the error would take minutes
_FEW_ROWS, _LONE_ROWS = 3.0, 1.5  # in a group, on average: see `Moves`

_SAMPLERS: dict[str, type[RegressionSampler]] = {
    "none": RegressionSampler,
    "normal": NormalSampler,
    "student": StudentSampler,
    "dirichlet": DirichletSampler,
    "mixture": MixtureSampler,
}
_DEFAULT = Scheme("any")


class Route(NamedTuple):
    """How to sample."""

    moves: Moves
    independence: bool  # whether to try chains with the effects integrated out, before the sweep


def choose_route(model: Model, scheme: Scheme = _DEFAULT) -> Route:
    n_groups, per_group = model.n_groups, float(model.rows.weight.sum()) / model.n_groups
    moves = Moves(
        few_rows=per_group < _FEW_ROWS,
        lone_rows=per_group < _LONE_ROWS,
        births=n_groups >= _FEWEST_FOR_BIRTHS,
        repeats_shape=n_groups >= _FEWEST_FOR_REPEATS and per_group < _MOST_ROWS_FOR_REPEATS,
    )
    if scheme.is_default or model.effects.is_of_rows:
        moves = moves._replace(special=_special(model), joint=n_groups <= _MOST_FOR_JOINT)
        return Route(moves, _suits_independence(model))
    moves = moves._replace(
        parameter_step=scheme.parameter_step, partition_step=scheme.partition_step
    )
    if model.effects.urn and isinstance(model.urn.concentration, Gamma) and not scheme.truncates:
        moves = moves._replace(concentration_step=laplace_gamma_step)  # as the papers do
    return Route(moves, False)


def _special(model: Model) -> str:
    if model.factors or is_exact(model) or model.family.has_latent:
        return ""
    n_rows, n_groups = len(model.rows.y), model.n_groups
    # The more groups, the worse the usual sweep mixes, and the more rows a grid is worth.
    is_weak = n_rows <= min(math.sqrt(n_groups / 30), _MOST_ROWS_WEAK) * n_groups
    is_weak &= model.n_terms == 1 and model.has_intercepts
    if model.effects.urn and n_groups >= _FEWEST_WEAK and is_weak:
        return "weak"
    is_strong = n_rows >= max(_FEWEST_STRONG, _FEWEST_ROWS_STRONG * n_groups)
    return "strong" if is_strong and model.effects.name in ("normal", "mixture") else ""


def _suits_independence(model: Model) -> bool:
    on_lattice = not (model.factors or model.family.has_latent) and model.n_terms in N_NODES
    if model.effects.name != "normal" or not (is_exact(model) or on_lattice):
        return False
    # With so few rows a level, the effects and the family's own spread trade places along a curved
    # ridge, and chains that share one proposal could all miss its far end.
    shapes = [(model.n_terms, model.n_groups), *((len(f.z), f.n_levels) for f in model.factors)]
    n_rows = min(len(model.rows.y), model.rows.weight.sum())
    return not (model.family.n_free and any(n_rows < (q + 0.5) * count for q, count in shapes))


def choose_method(model: Model, importance_sampler: str, n_particles: int | None) -> Method:
    """For the marginal likelihood."""
    special, is_default = _special(model), importance_sampler == "collapsed" and n_particles is None
    is_many = model.n_groups >= _FEWEST_FOR_STICKS
    return Method(
        importance_sampler,
        n_particles,
        good_se=GOOD_SE if len(model.rows.y) < _FEWEST_FOR_FAIR_SE else FAIR_SE,
        trusts_quadratic=special == "strong" and model.effects.urn is not None,
        breaks_sticks=is_default and special == "weak" and is_many and not model.urn.discount,
    )


def sweep_of(model: Model, moves: Moves | None = None) -> RegressionSampler | ScaleMixtureSampler:
    """The main factor's sampler. By default, with the moves that the model's shape calls for."""
    if model.effects.is_of_rows:
        return ScaleMixtureSampler(model)
    return _SAMPLERS[model.effects.name].build(model, moves or choose_route(model).moves)


def sample(
    model: Model, scheme: Scheme, run: Run, seed: np.random.SeedSequence, check: Check | None = None
) -> tuple[Draws, dict[str, str]]:
    """Draws by Markov chain Monte Carlo, and the entries of `inference_` that say how."""
    model, origin = recentred(model)
    draws, record = _sample(model, scheme, run, seed, check)
    return replace(draws, coef=draws.coef + origin), record


def _sample(
    model: Model, scheme: Scheme, run: Run, seed: np.random.SeedSequence, check: Check | None
) -> tuple[Draws, dict[str, str]]:
    route, n_kept = choose_route(model, scheme), snapshots_per_chain(model, run.n_chains)
    if route.independence:
        apart = np.random.SeedSequence(seed.generate_state(4))  # the sweep's streams stay its own
        if found := run_independence_chains(model, run, apart, n_kept, check):
            draws = gather(model, found[0], np.random.default_rng(seed))
            return replace(draws, log_weights=found[1]), {
                "sampler": "independence Metropolis-Hastings, with the effects integrated out",
                "reason": "normal effects that integrate out cheaply, and few other parameters",
            }
    sampler: Sampler = (main := sweep_of(model, route.moves))
    if model.factors and isinstance(main, RegressionSampler):
        sampler = FactorSampler.around(main)
    chains = run_chains(sampler, run, seed, n_kept, check)
    record = _describe(model, scheme, route, special_share(chains))
    return gather(model, chains, np.random.default_rng(seed)), record


def _describe(model: Model, scheme: Scheme, route: Route, special: float) -> dict[str, str]:
    """`special` is the share of the chains that kept the special sweep."""
    name = (
        "Gibbs sampling"
        if is_exact(model) or model.effects.is_of_rows
        else "Hamiltonian Monte Carlo within Gibbs"
    )
    reason = "the general sweep"
    if not scheme.is_default:
        name = f"sampler={scheme.sampler!r} with partition_sampler={scheme.partition_sampler!r}"
        reason = "asked for"
    elif special:
        name, reason = {
            "weak": ("the effects summed out on a grid", "many weakly informative groups"),
            "strong": (
                "Metropolis-Hastings from an approximate posterior",
                "many rows, in strongly informative groups",
            ),
        }[route.moves.special]
        name += "" if special == 1 else f", in {special:.0%} of the chains"
    elif route.independence or route.moves.special:
        reason += ", since a quicker one was tried and did not fit this table"
    elif model.factors:
        name, reason = name + ", a factor at a time", "several grouping factors"
    return {"sampler": name, "reason": reason}
