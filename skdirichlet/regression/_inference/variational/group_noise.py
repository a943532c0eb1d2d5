"""A noise variance for each group: mean-field gammas for the precisions, which weigh the rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from skdirichlet.regression._inference.variational.arithmetic import derivatives
from skdirichlet.regression._inference.variational.bound import bound_on_integral
from skdirichlet.regression._inference.variational.optimise import newton_step
from skdirichlet.regression._model.families.group_noise import GroupNoise

_MOST_STEPS = 50  # of Newton's method in two dimensions, which needs about five


class Noise(NamedTuple):
    """The approximate posterior of the family's parameters."""

    family: GroupNoise
    squares: np.ndarray  # each group's expected squared error
    free: np.ndarray  # the mode of s and nu
    root: np.ndarray  # of their covariance

    @classmethod
    def given(cls, family: GroupNoise, squares: np.ndarray, free: np.ndarray) -> Noise:
        for _ in range(_MOST_STEPS):
            _, gradient, hessian = derivatives(lambda f: family.log_collapsed(f, squares), free)
            step, whitened = newton_step(gradient, -hessian)
            free = free + step
            if whitened @ whitened < 1e-4:
                break
        values, vectors = np.linalg.eigh(-hessian)
        return cls(family, squares, free, vectors / np.sqrt(np.maximum(values, 1.0)))

    def gammas(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shape and rate of each precision."""
        shape, rate = self.family.precision_prior(free)
        return shape + self.family.sizes / 2, rate + self.squares / 2

    def precisions(self) -> np.ndarray:
        return np.divide(*self.gammas(self.free))

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        free = self.free + rng.standard_normal((*size, len(self.free))) @ self.root.T
        parameters, (shape, rate) = self.family.from_free(free), self.gammas(free)
        parameters[..., 2:] = rate / rng.standard_gamma(shape)
        return parameters

    def bound(self) -> float:
        """What the precisions, s and nu add to the bound of the model with these weights."""
        family, (shape, rate) = self.family, self.gammas(self.free)
        logs, means = special.psi(shape) - np.log(rate), shape / rate

        def expected_prior(shape: np.ndarray, rate: np.ndarray) -> np.ndarray:
            return np.sum(shape * (np.log(rate) + logs) - rate * means - special.gammaln(shape), -1)

        def function(free: np.ndarray) -> np.ndarray:
            return family.log_prior(free) + expected_prior(*family.precision_prior(free))

        total = bound_on_integral(function, self.free) - expected_prior(shape, rate)
        return float(total + family.sizes @ logs / 2)
