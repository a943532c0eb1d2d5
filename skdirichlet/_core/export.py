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
    others: dict[str, dict[str, np.ndarray]] | None = None,
) -> Any:
    """ArviZ's container for `posterior` and, if given, a (chain, draw, row) log-likelihood.

    `others` are further groups, by ArviZ's names for them.
    """
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ. Install it with: pip install arviz") from error
    groups = {"posterior": posterior, **(others or {})}
    if log_likelihood is not None:
        groups["log_likelihood"] = {"y": log_likelihood}
    if observed is not None:
        groups["observed_data"] = {"y": observed}
    # ArviZ cannot plot a variable with no entries, and netCDF takes a slash for a path.
    groups = {
        group: {_storable(name): values for name, values in own.items() if values.size}
        for group, own in groups.items()
    }
    dims = {_storable(k): list(map(_storable, v)) for k, v in ({"y": ["row"]} | dims).items()}
    coords = {_storable(name): labels for name, labels in coords.items()}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)  # type: ignore[arg-type]
    return arviz.from_dict(groups, coords=coords, dims=dims)  # type: ignore[arg-type]


def at_draws(
    values: dict[str, np.ndarray], dims: dict[str, list[str]], coords: dict[str, Any], draws: Any
) -> Any:
    """A dataset of values that were kept only at these draws of each chain."""
    part = to_arviz(values, dims, coords)["posterior"]
    return (part.to_dataset() if hasattr(part, "to_dataset") else part).assign_coords(draw=draws)


def annotate(data: Any, names: list[str], attributes: dict[str, str]) -> None:
    """Give these attributes to those of the named variables that ArviZ's container has."""
    for group in ("posterior", "posterior_effects"):
        for name in names:
            if group in data and name in data[group]:
                data[group][name].attrs.update(attributes)


def _storable(name: str) -> str:
    return name.replace("/", "\N{DIVISION SLASH}")
