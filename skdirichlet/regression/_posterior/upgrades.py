"""Bring a stored `Predictive` of an older format up to date."""

from __future__ import annotations

from typing import Any

import numpy as np

from skdirichlet.regression._model.families import FAMILIES
from skdirichlet.regression._model.units import Columns, Units
from skdirichlet.regression._posterior.factors import FactorDraws


def upgrade_predictive(stored: dict[str, Any], version: int) -> dict[str, Any]:
    if version < 2:
        stored = _from_first_format(stored)
    return _from_second_format(stored) if version < 3 else stored


def _from_first_format(stored: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had a noise sd for every family, and told the distribution by its base measure."""
    stored, population = dict(stored), dict(stored["population"])
    base, noise_sd = population.pop("base"), stored.pop("noise_sd")
    effects = {"gamma": "scale_mixture", "student": "student"}.get(base, "normal")
    if effects == "normal" and population["labels"] is not None:
        effects = "dirichlet"
    elif not population["values"].shape[1]:
        effects = "none"
    parameters = noise_sd[None][: int(stored["family_name"] == "linear")] ** 2
    return stored | {
        "population": population,
        "law_name": effects,
        "parameters": parameters,
        "factors": [],
    }


def _from_second_format(stored: dict[str, Any]) -> dict[str, Any]:
    """Format 2 had slopes on the main factor alone, and those among the fixed part's columns."""
    old, spreads = stored["units"], FAMILIES[stored["family_name"]].new_group == "distribution"
    centre, scale, slopes = old["centre"], old["scale"], old["slopes"]
    main = Columns(centre[slopes], scale[slopes], True, None, tuple(slopes))
    others = [Columns(np.empty(0), np.empty(0), True)] * len(stored["factors"])
    fixed = Columns(centre, scale, old["has_intercept"])
    units = Units(fixed, (main, *others), old["y_centre"], old["y_scale"])
    factors = [
        FactorDraws(
            f["values"][:, None], root := f["sd"][None, None], f["typical"][None], root * spreads
        )
        for f in stored["factors"]
    ]
    stored = dict(stored)
    stored["effects_name"] = stored.pop("law_name")
    return stored | {
        "family_settings": {},
        "units": units.stored(),
        "factors": [each._asdict() for each in factors],
    }
