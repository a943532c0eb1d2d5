"""The prior on the covariance D of one factor's terms, in the model's units.

Terms fall into blocks. Those of one block are correlated, and D is 0 between blocks. A block is
either inverse Wishart, or has half-t sds and a uniform correlation matrix (Barnard, McCulloch and
Meng 2000). Every density is of the entries of D that are free.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from skdirichlet.priors import HalfNormal, HalfStudentT, InverseGamma, InverseWishart

# A heavy-tailed proposal past these bounds has no weight, and would overflow.
_MOST_LOG_SD, _MOST_ATANH = 100.0, 15.0


class CovariancePrior(NamedTuple):
    """Kernels read it too, so the fields that its kind has no use for are empty or 0."""

    linked: np.ndarray  # (term, term): whether two terms are in one block
    dfs: np.ndarray  # by term: its block's inverse-Wishart degrees of freedom
    scale: np.ndarray  # the inverse-Wishart scale
    to_sds: np.ndarray  # G, such that the diagonal of G D G' holds the squares of standard half-t
    sd_df: float  # their degrees of freedom; infinite for a half-normal
    log_constant: float

    @classmethod
    def inverse_wishart(cls, linked: np.ndarray, df: float, scale: np.ndarray) -> CovariancePrior:
        """Each block has the margin that it would have in the whole matrix."""
        dfs, constant = df - len(linked) + linked.sum(axis=1, dtype=float), 0.0
        for block in _blocks(linked):
            half, log_det = dfs[block[0]] / 2, np.linalg.slogdet(scale[np.ix_(block, block)] / 2)[1]
            constant += half * log_det - special.multigammaln(half, len(block))
        return cls(linked, dfs, scale * linked, np.empty((0, len(linked))), 0.0, float(constant))

    @classmethod
    def half_t(cls, linked: np.ndarray, df: float, to_sds: np.ndarray) -> CovariancePrior:
        size, log_peak = len(linked), -math.log(2 * math.pi) / 2
        if df < math.inf:
            log_peak = -special.betaln(df / 2, 0.5) - math.log(df) / 2
        constant = size * log_peak
        for block in _blocks(linked):
            constant += (len(block) + 1) * np.linalg.slogdet(to_sds[np.ix_(block, block)])[1]
            later = np.arange(1, len(block))  # the volume of the correlation matrices
            constant -= later @ special.betaln(0.5, (later + 1) / 2)
        to_sds = np.ascontiguousarray(to_sds, float)
        return cls(
            linked, np.zeros(size), np.zeros((size, size)), to_sds, float(df), float(constant)
        )

    @property
    def size(self) -> int:
        return len(self.linked)

    @property
    def blocks(self) -> list[np.ndarray]:
        """The positions of each block's terms."""
        return _blocks(self.linked)

    @property
    def n_free(self) -> int:
        return (int(self.linked.sum()) + self.size) // 2

    @property
    def is_conjugate(self) -> bool:
        return not len(self.to_sds)

    def log_density(self, root: np.ndarray) -> np.ndarray:
        """At the covariances with these Cholesky factors, along the leading axes."""
        sizes = self.linked.sum(axis=1)
        if not self.is_conjugate:
            squares = np.sum(np.einsum("ka,...ab->...kb", self.to_sds, root) ** 2, axis=-1)
            return self.log_constant - np.sum(sizes / 2 * np.log(squares) + self._tail(squares), -1)
        logs, inverse = np.log(np.einsum("...aa->...a", root)), inverse_of_root(root)
        trace = np.sum(np.einsum("...ka,ab->...kb", inverse, self.scale) * inverse, axis=(-2, -1))
        return self.log_constant - np.sum((self.dfs + sizes + 1) * logs, axis=-1) - trace / 2

    def log_density_of_log(self, logs: np.ndarray) -> np.ndarray:
        """Of the log of a lone term's variance."""
        if self.is_conjugate:
            return self.log_constant - (self.dfs[0] * logs + self.scale[0, 0] * np.exp(-logs)) / 2
        to_sd = self.to_sds[0, 0]
        return self.log_constant - math.log(to_sd) + logs / 2 - self._tail(to_sd**2 * np.exp(logs))

    def _tail(self, squares: np.ndarray) -> np.ndarray:
        df = self.sd_df
        return squares / 2 if df == math.inf else (df + 1) / 2 * np.log1p(squares / df)

    def pack(self, covariance: np.ndarray) -> np.ndarray:
        """A free vector: the log sds, and then the atanh of the partial correlations.

        Those are the canonical ones of Lewandowski, Kurowicka and Joe (2009).
        """
        root = np.linalg.cholesky(covariance)
        rest = np.sqrt(np.cumsum(root[..., ::-1] ** 2, axis=-1)[..., ::-1])  # from each entry on
        rows, columns = np.nonzero(np.tril(self.linked, -1))
        angles = np.arcsinh(root[..., rows, columns] / rest[..., rows, columns + 1])
        return np.concatenate([np.log(rest[..., :1].reshape(root.shape[:-1])), angles], axis=-1)

    def unpack(
        self, free: np.ndarray, log_multiplier: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Cholesky factor that a free vector stands for, and that vector's log prior density.

        The prior is on that covariance times exp(`log_multiplier`).
        """
        if self.size == 1:  # the usual case, in a fifth of the time
            logs = np.minimum(np.maximum(free[..., 0], -_MOST_LOG_SD), _MOST_LOG_SD)
            log_prior = self.log_density_of_log(2 * logs + log_multiplier) + math.log(2)
            return np.exp(logs)[..., None, None], np.where(logs == free[..., 0], log_prior, -np.inf)
        size, (rows, columns) = self.size, np.nonzero(np.tril(self.linked, -1))
        logs = free[..., :size].clip(-_MOST_LOG_SD, _MOST_LOG_SD)
        angles = np.zeros((*free.shape[:-1], size, size))
        angles[..., rows, columns] = free[..., size:].clip(-_MOST_ATANH, _MOST_ATANH)
        shrinks = -np.log(np.cosh(angles))
        lengths = np.exp(logs[..., None] + np.cumsum(shrinks, axis=-1) - shrinks)
        root = (np.tanh(angles) + np.eye(size)) * lengths
        half = np.asarray(log_multiplier)[..., None] / 2
        log_jacobian = np.sum(math.log(2) + (self.linked.sum(axis=1) + 1) * (logs + half), axis=-1)
        log_jacobian += np.sum(shrinks * (np.tril(self.linked).sum(axis=0)), axis=(-2, -1))
        is_inside = np.all(np.abs(free[..., :size]) < _MOST_LOG_SD, axis=-1)
        is_inside &= np.all(np.abs(free[..., size:]) < _MOST_ATANH, axis=-1)
        log_prior = self.log_density(root * np.exp(half)[..., None]) + log_jacobian
        return root, np.where(is_inside, log_prior, -np.inf)


def covariance_prior(
    prior: HalfStudentT | HalfNormal | InverseGamma | InverseWishart,
    to_user: np.ndarray,
    linked: np.ndarray | None = None,
) -> CovariancePrior:
    """From a public prior on `to_user` D `to_user`'. An inverse gamma is each variance's."""
    size = len(to_user)
    linked = np.ones((size, size), bool) if linked is None else linked
    if isinstance(prior, HalfStudentT | HalfNormal):
        df = prior.df if isinstance(prior, HalfStudentT) else math.inf
        return CovariancePrior.half_t(linked, df, to_user / np.reshape(prior.scale, (-1, 1)))
    if isinstance(prior, InverseGamma):
        prior = InverseWishart(2 * prior.shape + size - 1, 2 * prior.scale * np.eye(size))
    inverse = np.linalg.inv(to_user)
    scale = inverse @ (np.array(prior.scale) * linked) @ inverse.T
    return CovariancePrior.inverse_wishart(linked, prior.df, scale)


def _blocks(linked: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(line) for at, line in enumerate(linked) if not line[:at].any()]


def inverse_of_root(root: np.ndarray) -> np.ndarray:
    """Of Cholesky factors, by substitution, which no difference of scale can make singular."""
    inverse = np.zeros(root.shape)
    for a in range(root.shape[-1]):
        inverse[..., a, :] = -np.einsum("...b,...bc->...c", root[..., a, :a], inverse[..., :a, :])
        inverse[..., a, a] = 1.0
        inverse[..., a, :] /= root[..., a, a, None]
    return inverse


def precision_of(root: np.ndarray) -> np.ndarray:
    """The inverses of the covariances with these Cholesky factors."""
    inverse = inverse_of_root(root)
    return np.ascontiguousarray(np.einsum("...ka,...kb->...ab", inverse, inverse))


NO_TERMS = CovariancePrior.inverse_wishart(np.empty((0, 0), bool), 1.0, np.empty((0, 0)))
