"""The likelihood with normal effects integrated out, as the three ways to do that all give it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.parameters import Theta


class Integrator(Protocol):
    """Its `thetas` hold many points, along the first axis of each field."""

    @property
    def model(self) -> Model: ...

    @property
    def draws_coef(self) -> bool:
        """Whether it integrates the coefficients out too, and leaves draws of them in `thetas`."""

    @property
    def work(self) -> float:
        """For one theta, in evaluations of a row's likelihood."""

    def integrate(self, thetas: Theta, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The log of an unbiased estimate of each f(y | theta), and whatever `effects` needs.

        It leaves out `Family.log_constant`, and the determinant in the effects' density.
        """

    def effects(
        self, thetas: Theta, picks: np.ndarray, drawn: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The draws that go with some of those estimates: for each, every factor's in turn."""

    def refitted(self, theta: Theta, n_draws: int, rng: np.random.Generator) -> Integrator:
        """One that is accurate and smooth near this lone theta. It may be biased."""

    def finer(self) -> Sequence[Integrator]:
        """Unbiased ones like it, from the cheapest to the most accurate."""
