"""The parameters that all clusters share, which each run holds at a point of its own."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skdirichlet._core.urn import log_gamma_density
from skdirichlet.cluster._inference.draws import (
    BASE_KAPPA,
    BASE_LOCATION,
    BASE_SCALE,
    COEF,
    EFFECT_SD,
    GROUP_CONCENTRATION,
    OBSERVATION_CONCENTRATION,
    SHARED_CONCENTRATION,
)
from skdirichlet.cluster._model.model import NestedModel, Scaling
from skdirichlet.priors import Gamma

_EXTREME = 100.0  # in a logarithm, whose exponential's square must stay finite


class Point(NamedTuple):
    """`shared` is infinite in the nested process. The rest are as in a trace."""

    between: float
    within: float
    shared: float
    effect_sd: float
    scaling: Scaling
    coef: np.ndarray


def _concentrations(model: NestedModel) -> dict[int, Gamma | float]:
    return {
        GROUP_CONCENTRATION: model.group_concentration,
        OBSERVATION_CONCENTRATION: model.observation_concentration,
        SHARED_CONCENTRATION: model.shared_concentration or math.inf,
    }


def _positive_entries(model: NestedModel) -> list[int]:
    """The entries of a trace that are learned and positive."""
    entries = [at for at, prior in _concentrations(model).items() if isinstance(prior, Gamma)]
    entries += [EFFECT_SD] * model.has_effects + [BASE_SCALE] * model.is_rescaled
    return entries + [BASE_KAPPA] * model.learns_base


def coordinates(model: NestedModel, trace: np.ndarray) -> np.ndarray:
    """By draw, the logs of the positive parameters, the base's location, and the coefficients."""
    logs = np.log(trace[:, _positive_entries(model)])
    return np.hstack([logs, trace[:, [BASE_LOCATION] * model.learns_base], trace[:, COEF:]])


def point_at(model: NestedModel, values: np.ndarray) -> tuple[Point, float]:
    """The point with those coordinates, and their log prior density."""
    entries, concentrations, log_prior = _positive_entries(model), _concentrations(model), []
    logs = {BASE_SCALE: 0.0, BASE_KAPPA: math.log(model.base.kappa), EFFECT_SD: 0.0}
    logs |= dict(zip(entries, np.clip(values, -_EXTREME, _EXTREME).tolist(), strict=False))
    location = float(values[len(entries)]) if model.learns_base else 0.0
    coef, found = values[len(entries) + model.learns_base :], []
    for at, prior in concentrations.items():
        found.append(math.exp(logs[at]) if isinstance(prior, Gamma) else prior)
        log_prior += [log_gamma_density(logs[at], prior)] if isinstance(prior, Gamma) else []
    log_prior.append(model.log_scaling_prior(location, logs[BASE_SCALE], logs[BASE_KAPPA]))
    if model.has_effects:
        log_prior.append(model.log_effect_prior(logs[EFFECT_SD]))
    if len(coef):
        normal = model.priors["coef_prior"]
        log_prior.append(_log_normal((coef - normal.mean) / normal.sd) - np.log(normal.sd).sum())
    scaling = Scaling(location, math.exp(logs[BASE_SCALE]), math.exp(logs[BASE_KAPPA]))
    point = Point(
        found[0],
        found[1],
        found[2],
        math.exp(logs[EFFECT_SD]),
        scaling,
        coef.reshape(model.first_coef.shape),
    )
    return point, float(np.sum(log_prior))


def _log_normal(standard: np.ndarray) -> float:
    return -float((standard**2).sum() + len(standard) * math.log(2 * math.pi)) / 2


@dataclass(frozen=True)
class Proposal:
    """A normal for the coordinates. `root` is the Cholesky factor of its covariance."""

    mean: np.ndarray
    root: np.ndarray

    @classmethod
    def fit(cls, draws: np.ndarray) -> Proposal:
        """To some draws. A small ridge outweighs rounding error when they are collinear."""
        centred = draws - draws.mean(axis=0)
        cov = np.einsum("na,nb->ab", centred, centred) / len(draws)
        return cls(draws.mean(axis=0), np.linalg.cholesky(cov + np.diag(np.diag(cov)) * 1e-12))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.mean + self.root @ rng.standard_normal(len(self.mean))

    def log_density(self, values: np.ndarray) -> float:
        standard = np.linalg.solve(self.root, values - self.mean)
        return _log_normal(standard) - float(np.log(np.diag(self.root)).sum())
