"""Which sampler and which estimator of the marginal likelihood run, and at what thresholds."""

from __future__ import annotations

from typing import Any

import numpy as np

from skdirichlet._core.base import check_choice
from skdirichlet._core.runner import Run
from skdirichlet._table import check_memory
from skdirichlet.cluster._inference.mcmc.categorical import CategoricalSampler
from skdirichlet.cluster._inference.mcmc.collapsed import CollapsedSampler
from skdirichlet.cluster._inference.papers.blocked import BlockedSampler, resolve_truncation
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._model.options import Options
from skdirichlet.cluster._model.records import CATEGORY, POISSON, record_width

AnySampler = CollapsedSampler | CategoricalSampler | BlockedSampler
SAMPLERS = ("auto", "blocked")
INITS = ("auto", "apart", "together")

TEMPERING = "bridge between forward and reverse annealed importance sampling"
CHIB = "Chib's identity with sequential Monte Carlo"
FEWEST_ROWS_TO_TEMPER = 800  # with fewer, particles are quick and sure
MANY_GROUPS = 300  # tempering is slow to sort so many
# Standard errors, with chains of the usual length, at which the next estimator is not tried.
_ROUGH = 1.0  # worse than this, tempering has probably failed
_FINE = 0.2  # better than tempering aims for

# Budgets for all chains together, so that memory does not grow as draws times rows.
_MOST_SNAPSHOTS, _FEWEST_SNAPSHOTS = 10_000, 32
_GROUP_LABELS, _ROW_LABELS, _RECORD_NUMBERS = 4_000_000, 2_000_000, 500_000


def check_settings(
    options: Options, inference: Any, sampler: Any, init: Any, truncation: Any, n_particles: Any
) -> None:
    """Refuse a way of fitting that cannot serve the model, before any table is read."""
    check_choice(inference, "inference", ("mcmc", "variational"))
    check_choice(sampler, "sampler", SAMPLERS)
    check_choice(init, "init", INITS)
    if truncation is not None and sampler != "blocked":
        raise ValueError(
            f"truncation={truncation!r} is for sampler='blocked'; the default sampler truncates "
            "nothing. Set that sampler, or leave `truncation` at None."
        )
    if n_particles is not None and options.extensions:
        raise ValueError(
            f"With {options.extensions[0]} the marginal likelihood uses no particles. Leave "
            "`n_particles` at None; n_draws sets its precision."
        )
    needs_mcmc = {
        "sampler='blocked'": sampler == "blocked",
        "`shared_concentration`": options.shared_concentration is not None,
        "base_prior='learned'": options.learns_base,
        "common_variance=True": options.common_variance,
    }
    for setting, is_used in needs_mcmc.items():
        if is_used and inference == "variational":
            raise ValueError(f"{setting} needs inference='mcmc'. Set that, or leave it out.")


def snapshots_a_chain(model: NestedModel, run: Run) -> int:
    """How many of each chain's draws are kept with their partition and mixtures."""
    affordable = min(_GROUP_LABELS // model.n_groups, _RECORD_NUMBERS // record_width(model.base.d))
    total = int(np.clip(affordable, _FEWEST_SNAPSHOTS, _MOST_SNAPSHOTS))
    return min(-(-total // run.n_chains), run.n_draws)


def choose_sampler(
    model: NestedModel, run: Run, sampler: str, init: str, truncation: Any
) -> AnySampler:
    """The sampler that the parameters name."""
    check_memory(
        8 * run.n_chains * run.n_draws * 4 * (model.first_coef.size + 30),
        f"Keeping {run.n_chains:,} chains of {run.n_draws:,} draws",
        "Lower n_draws or n_chains.",
    )
    check_memory(
        8 * (200 * model.first_coef.size**2 + 2000 * record_width(model.base.d)),
        f"A model of {model.base.d:,} outcomes and {model.first_coef.size:,} coefficients",
        "Select or combine columns first.",
    )
    with_rows = max(_ROW_LABELS // model.n_rows, _FEWEST_SNAPSHOTS)
    row_stride = -(-snapshots_a_chain(model, run) * run.n_chains // with_rows)
    is_categorical = model.base.family == CATEGORY
    if sampler == "blocked":
        if model.shared_concentration is not None or model.discount or is_categorical:
            raise ValueError(
                "sampler='blocked' serves the nested process only, with no `shared_concentration`, "
                "`discount` or categorical outcome. Use sampler='auto'."
            )
        return BlockedSampler(model, init, row_stride, *resolve_truncation(truncation, model))
    if is_categorical:
        return CategoricalSampler.build(model, init)
    return CollapsedSampler.build(model, init, row_stride)


def choose_estimators(
    model: NestedModel, n_particles: int | None, clusters_are_sure: bool
) -> tuple[list[tuple[str, float]], str]:
    """Estimators of the marginal likelihood, each with the error that ends the search; and why."""
    if model.has_effects or model.is_rescaled:
        return [(TEMPERING, np.inf)], "Only tempering serves effects or a learned scale."
    if n_particles is not None:
        return [(CHIB, np.inf)], "n_particles asks for particles."
    if model.base.family in (POISSON, CATEGORY):
        return [(TEMPERING, _ROUGH), (CHIB, np.inf)], "Tempering suits a discrete outcome."
    if model.base.d > 1:
        return [(CHIB, np.inf)], "Tempering serves one outcome only."
    if model.n_rows < FEWEST_ROWS_TO_TEMPER:
        return [(CHIB, np.inf)], f"Particles suit fewer than {FEWEST_ROWS_TO_TEMPER} rows."
    if model.n_groups >= MANY_GROUPS and clusters_are_sure:
        return [(CHIB, _FINE), (TEMPERING, np.inf)], "Particles suit many groups in clear clusters."
    return [(TEMPERING, _ROUGH), (CHIB, np.inf)], "Tempering suits one outcome with many rows."


def describe(sampler: AnySampler) -> dict[str, str]:
    """`inference_`, before any marginal likelihood."""
    return _description(type(sampler))


def describe_variational() -> dict[str, str]:
    """`inference_`, for that fit."""
    return {
        "inference": "variational",
        "optimiser": "coordinate ascent, with splits and merges tried against the bound",
        "marginal_likelihood": "not computed; lower_bound_ lies below it",
        "reason": "inference='variational' asks for an approximation.",
    }


def describe_stored(sampler: str, has_marginal_likelihood: bool) -> dict[str, str]:
    """`inference_`, for a fit that was stored without one."""
    kind = BlockedSampler if sampler == "blocked" else CollapsedSampler
    found = _description(kind) | {"reason": "This fit was stored before routes were recorded."}
    return found | {"marginal_likelihood": "not recorded"} if has_marginal_likelihood else found


def _description(sampler: type) -> dict[str, str]:
    name, reason = {
        CategoricalSampler: (
            "Dirichlet-multinomial Gibbs with split-merge moves",
            "Categories need no components.",
        ),
        CollapsedSampler: (
            "collapsed Gibbs with split-merge moves",
            "The default truncates nothing.",
        ),
        BlockedSampler: ("blocked Gibbs", "sampler='blocked' asks for the paper's sampler."),
    }[sampler]
    return {
        "inference": "mcmc",
        "sampler": name,
        "marginal_likelihood": "not computed",
        "reason": reason,
    }
