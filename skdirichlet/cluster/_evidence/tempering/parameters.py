"""The concentrations and coefficients, which each run holds at a point of its own."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skdirichlet._core.urn import log_gamma_density
from skdirichlet.cluster._inference.draws import (
    COEF,
    GROUP_CONCENTRATION,
    OBSERVATION_CONCENTRATION,
    SHARED_CONCENTRATION,
)
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.priors import Gamma


class Point(NamedTuple):
    """`shared` is infinite in the nested process."""

    between: float
    within: float
    shared: float
    coef: np.ndarray


def _priors(model: NestedModel) -> list[Gamma | float]:
    shared = math.inf if model.shared_concentration is None else model.shared_concentration
    return [model.group_concentration, model.observation_concentration, shared]


def coordinates(model: NestedModel, trace: np.ndarray) -> np.ndarray:
    """By draw, the logs of the concentrations that are learned, and then the coefficients."""
    entries = GROUP_CONCENTRATION, OBSERVATION_CONCENTRATION, SHARED_CONCENTRATION
    learned = [
        at for at, prior in zip(entries, _priors(model), strict=True) if isinstance(prior, Gamma)
    ]
    return np.hstack([np.log(trace[:, learned]), trace[:, COEF:]])


def point_at(model: NestedModel, values: np.ndarray) -> tuple[Point, float]:
    """The point with those coordinates, and their log prior density."""
    found, log_prior = [], 0.0
    for prior in _priors(model):
        if isinstance(prior, Gamma):
            log_value, values = float(np.clip(values[0], -200, 200)), values[1:]
            log_prior += float(log_gamma_density(log_value, prior))
        found.append(math.exp(log_value) if isinstance(prior, Gamma) else prior)
    if len(values):
        normal = model.priors["coef_prior"]
        log_prior += _log_normal((values - normal.mean) / normal.sd) - np.log(normal.sd).sum()
    return Point(found[0], found[1], found[2], values.reshape(1, -1)), log_prior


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
