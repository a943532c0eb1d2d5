"""Hand draws to ArviZ."""

from __future__ import annotations

from typing import Any

import numpy as np


def to_arviz(
    posterior: dict[str, np.ndarray],
    dims: dict[str, list[str]],
    coords: dict[str, Any],
    log_likelihood: np.ndarray | None = None,
    observed: np.ndarray | None = None,
) -> Any:
    """ArviZ's container for `posterior` and, if given, a (chain, draw, row) log-likelihood."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ. Install it with: pip install arviz") from error
    groups = {"posterior": posterior}
    if log_likelihood is not None:
        groups["log_likelihood"] = {"y": log_likelihood}
    if observed is not None:
        groups["observed_data"] = {"y": observed}
    dims = {"y": ["row"], **dims}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)  # type: ignore[arg-type]
    return arviz.from_dict(groups, coords=coords, dims=dims)  # type: ignore[arg-type]
