"""The joint normal distribution of the coefficients and all the effects.

They stay dependent: were they not, a group-level coefficient would get far too short an interval.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skdirichlet.regression._inference.variational.design import Block, Quadratic, Structure
from skdirichlet.regression._inference.variational.elimination import Factorisation
from skdirichlet.regression._model.model import Prior

PINNED = 1e24  # a precision that holds an effect at its prior mean
_MOST_STEPS, _TOLERANCE = 500, 1e-16  # of conjugate gradients, in the squared residual's fall


class Shared(NamedTuple):
    """Further unknowns u, which move the levels' prior means by `moves` u."""

    moves: np.ndarray  # (term, level, unknown)
    precision: np.ndarray  # of their prior
    linear: np.ndarray  # and its linear term


class EffectPrior(NamedTuple):
    """A normal distribution for each level of a factor."""

    precision: np.ndarray  # (term, term)
    means: np.ndarray | None = None  # (term, level); None for 0
    shared: Shared | None = None  # for the first factor alone


class Joint:
    """A quadratic log-likelihood times normal priors.

    With e standard normal, coef = `coef` + `root` e, and the effects are `effects` + `loadings` e
    plus a normal vector whose precision `factorisation` holds. Any shared unknowns are treated as
    coefficients, and are `shared` + `shared_root` e.
    """

    def __init__(
        self,
        structure: Structure,
        quadratic: Quadratic,
        prior: Prior,
        effect_priors: Sequence[EffectPrior],
    ) -> None:
        self.structure, self.quadratic, self.effect_priors = structure, quadratic, effect_priors
        values, cross = quadratic.values.copy(), quadratic.cross.copy()
        for at, (precision, means, _) in enumerate(effect_priors):
            values[structure.blocks[at]] += precision[..., None]
            if means is not None:
                structure.of_factor(cross, at)[..., -1] += precision @ means
        self._matrix = None
        if structure.is_split:
            self._matrix, values = structure.matrix(values), values[: structure.pattern.n_values]
        self.factorisation = Factorisation(structure.pattern, values)
        gram = quadratic.gram + np.column_stack(
            [prior.coef_precision, prior.coef_precision @ prior.coef_mean]
        )
        if effect_priors and effect_priors[0].shared:
            cross, gram = _with_shared(cross, gram, effect_priors[0])
        solved, count = self.solve_effects(cross), len(quadratic.gram)
        gram -= cross[:, :-1].T @ solved
        lower = np.linalg.cholesky(gram[:, :-1])
        root = np.linalg.inv(lower).T
        mean = root @ (gram[:, -1] @ root)
        self.coef, self.root, self.shared, self.shared_root = (
            mean[:count],
            root[:count],
            mean[count:],
            root[count:],
        )
        self.effects, self.loadings = solved[:, -1] - solved[:, :-1] @ mean, solved[:, :-1] @ -root
        self.log_determinant = self.factorisation.log_determinant + 2 * float(
            np.log(lower.diagonal()).sum()
        )

    def pinned(self, prior: Prior) -> Joint:
        """The same with the first factor's effects held at their means."""
        effects = self.structure.of_factor(self.effects, 0)
        held = EffectPrior(PINNED * np.eye(len(effects)), effects)
        return Joint(self.structure, self.quadratic, prior, [held, *self.effect_priors[1:]])

    def solve_effects(self, right: np.ndarray) -> np.ndarray:
        """How their mean moves with their linear term, when the coefficients are held."""
        if self._matrix is None:
            return self.factorisation.solve(right)
        return _conjugate_gradients(self._matrix, self.factorisation, right)

    def solve(self, by_coef: np.ndarray, by_effect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How the two means move, for each column of changes to the linear term."""
        e = self.root.T @ by_coef + self.loadings.T @ by_effect
        return self.root @ e, self.solve_effects(by_effect) + self.loadings @ e

    @cached_property
    def inverse(self) -> np.ndarray:
        """The effects' covariance given the coefficients, at the entries of their precision."""
        count, known = len(self.quadratic.values), self.factorisation.selected_inverse()
        return np.append(known[:count], np.zeros(max(count - len(known), 0)))

    def summed_covariance(self, factor: int) -> np.ndarray:
        """The sum of the covariances of a factor's `gaps`."""
        blocks, shared = self.structure.blocks[factor], self.effect_priors[factor].shared
        loadings = self.structure.of_factor(self.loadings, factor)
        if shared:
            loadings = loadings - shared.moves @ self.shared_root
        loadings = loadings.reshape(len(blocks), -1)
        return loadings @ loadings.T + self.inverse[blocks].sum(axis=2)

    def scatter(self, factor: int) -> np.ndarray:
        """The expected sum over a factor's levels of b b', about their prior means."""
        gaps = self.gaps(factor)
        return gaps @ gaps.T + self.summed_covariance(factor)

    def gaps(self, factor: int) -> np.ndarray:
        """(term, level): a factor's effects less their prior means."""
        effects, (_, means, shared) = (
            self.structure.of_factor(self.effects, factor),
            self.effect_priors[factor],
        )
        if shared:
            effects = effects - shared.moves @ self.shared
        return effects if means is None else effects - means

    @cached_property
    def _by_row(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        doubled = self.inverse.copy()
        doubled[self.structure.size :] *= 2
        by_coef = np.column_stack([self.root, self.coef])
        return by_coef, np.column_stack([self.loadings, self.effects]), doubled

    def own_variances(self, block: Block) -> np.ndarray:
        """Of each row's eta, given the coefficients."""
        return block.pairs @ self._by_row[2]

    def etas(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean and variance of each row's eta, with no offset, and its loadings on e."""
        by_coef, by_effect, _ = self._by_row
        both = block.z @ by_effect
        both += block.x @ by_coef
        loadings = both[:, :-1]
        variance = np.einsum("ij,ij->i", loadings, loadings) + self.own_variances(block)
        return both[:, -1].copy(), variance, loadings


def _with_shared(
    cross: np.ndarray, gram: np.ndarray, main: EffectPrior
) -> tuple[np.ndarray, np.ndarray]:
    """Both with columns for the shared unknowns, before the last."""
    assert main.shared is not None
    assert main.means is not None
    (moves, precision, linear), count = main.shared, len(gram)
    flat, pulls = (
        moves.reshape(-1, len(linear)),
        np.tensordot(main.precision, moves, 1).reshape(-1, len(linear)),
    )
    cross = np.column_stack([cross[:, :-1], np.zeros((len(cross), len(linear))), cross[:, -1]])
    cross[: len(pulls), count:-1] = -pulls
    whole = np.zeros((count + len(linear), cross.shape[1]))
    whole[:count, :count], whole[:count, -1] = gram[:, :-1], gram[:, -1]
    whole[count:, count:-1], whole[count:, -1] = (
        flat.T @ pulls + precision,
        linear - main.means.ravel() @ pulls,
    )
    return cross, whole


def _conjugate_gradients(
    matrix: sparse.csr_array, preconditioner: Factorisation, right: np.ndarray
) -> np.ndarray:
    """Solve for all the columns at once."""
    x, residual = np.zeros(right.shape), right.copy()
    direction = preconditioner.solve(residual)
    first = size = np.einsum("ij,ij->j", residual, direction)
    for _ in range(_MOST_STEPS):
        if (size <= _TOLERANCE * first).all():
            break
        image = matrix @ direction
        step = size / np.maximum(np.einsum("ij,ij->j", direction, image), 1e-300)
        x += step * direction
        residual -= step * image
        smoothed, previous = preconditioner.solve(residual), size
        size = np.einsum("ij,ij->j", residual, smoothed)
        direction = smoothed + size / np.maximum(previous, 1e-300) * direction
    return x
