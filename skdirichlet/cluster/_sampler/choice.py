"""Which sampler runs, and how much of its output is kept."""

from __future__ import annotations

from typing import Any

import numpy as np

from skdirichlet._core.runner import Run
from skdirichlet._table import check_memory
from skdirichlet.cluster._model.components import record_width
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._sampler.blocked import BlockedSampler, resolve_truncation
from skdirichlet.cluster._sampler.collapsed import CollapsedSampler
from skdirichlet.cluster._sampler.shared.sampler import SharedSampler

SAMPLERS = ("auto", "blocked")
INITS = ("auto", "apart", "together")

# Budgets for all chains together, so that memory does not grow as draws times rows.
_MOST_SNAPSHOTS, _FEWEST_SNAPSHOTS = 10_000, 32
_GROUP_LABELS, _ROW_LABELS, _RECORD_NUMBERS = 4_000_000, 2_000_000, 500_000


def snapshots_a_chain(model: NestedModel, run: Run) -> int:
    """How many of each chain's draws are kept with their partition and mixtures."""
    affordable = min(_GROUP_LABELS // model.n_groups, _RECORD_NUMBERS // record_width(model.base.d))
    total = int(np.clip(affordable, _FEWEST_SNAPSHOTS, _MOST_SNAPSHOTS))
    return min(-(-total // run.n_chains), run.n_draws)


def make_sampler(
    model: NestedModel, run: Run, sampler: str, init: str, truncation: Any
) -> CollapsedSampler | BlockedSampler:
    """The strategy that the parameters name."""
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
    if sampler == "blocked":
        if model.shared_concentration is not None:
            raise ValueError(
                "sampler='blocked' serves the nested process only. Use sampler='auto', or leave "
                "`shared_concentration` at None."
            )
        return BlockedSampler(model, init, row_stride, *resolve_truncation(truncation, model))
    if truncation is not None:
        raise ValueError(
            f"truncation={truncation!r} is for sampler='blocked'; the default sampler truncates "
            "nothing. Set that sampler, or leave `truncation` at None."
        )
    return collapsed_sampler(model, init, row_stride)


def collapsed_sampler(
    model: NestedModel, init: str = "auto", row_stride: int = 1
) -> CollapsedSampler:
    """The default sampler for a model."""
    kind = CollapsedSampler if model.shared_concentration is None else SharedSampler
    return kind.build(model, init, row_stride)
