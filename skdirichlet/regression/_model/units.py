"""Between the user's units and the standardised ones that the model works in."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skdirichlet._table.containers import Random

_ROUNDING = 1e-13  # of a standardised column: less of it than this is no column at all


class Columns(NamedTuple):
    """One term's design: ones if it has an intercept, and then its standardised columns.

    Those are `basis` times (x - centre) / scale. The basis takes out of each interaction what its
    margins explain, so that no prior on the result depends on the origin of a variable.
    """

    centre: np.ndarray
    scale: np.ndarray
    has_intercept: bool
    basis: np.ndarray | None = None  # None is the identity
    fixed: tuple[int, ...] = ()  # for a factor's slopes: the fixed part's same column, or -1

    def design(self, values: np.ndarray, order: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The (column, row) matrix of the rows that `order` picks."""
        first = int(self.has_intercept)
        n_rows = len(values[order]) if isinstance(order, slice) else len(order)
        x = np.ones((first + len(self.scale), n_rows))
        for j, (centre, scale) in enumerate(zip(self.centre, self.scale, strict=True)):
            x[first + j] = (values[order, j] - centre) / scale
        if self.basis is not None:  # not by BLAS, whose rounding can depend on its thread count
            x[first:] = sparse.csr_array(self.basis) @ x[first:]
        return x

    def to_user(self) -> np.ndarray:
        """Takes coefficients of the design to an intercept, if only of 0, and the raw slopes."""
        matrix = np.diag(np.append(1.0, 1 / self.scale))
        matrix[0, 1:] = -self.centre / self.scale
        if self.basis is not None:
            matrix[:, 1:] = matrix[:, 1:] @ sparse.csr_array(self.basis.T)
        return matrix if self.has_intercept else matrix[:, 1:]


class Units(NamedTuple):
    """eta = y_centre + y_scale * eta'. Only a continuous outcome is scaled."""

    fixed: Columns
    factors: tuple[Columns, ...]  # the main one first
    y_centre: float
    y_scale: float

    @property
    def has_intercept(self) -> bool:
        return self.fixed.has_intercept

    @property
    def centre(self) -> np.ndarray:
        return self.fixed.centre

    @property
    def scale(self) -> np.ndarray:
        return self.fixed.scale

    def design(self, values: np.ndarray, order: np.ndarray | slice) -> np.ndarray:
        """The (coefficient, row) matrix of the rows that `order` picks."""
        return self.fixed.design(values, order)

    def coef_map(self) -> np.ndarray:
        """Takes the model's coefficients to the user's intercept (less `y_centre`) and slopes."""
        return self.y_scale * self.fixed.to_user()

    def effect_map(self, factor: int = 0) -> np.ndarray:
        """Takes a group's effect from the model's units to the user's. 0 is the main factor."""
        columns = self.factors[factor]
        return self.y_scale * columns.to_user()[int(not columns.has_intercept) :]

    def stored(self) -> dict[str, Any]:
        """As plain data."""
        factors = [columns._asdict() for columns in self.factors]
        return self._asdict() | {"fixed": self.fixed._asdict(), "factors": factors}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> Units:
        factors = tuple(Columns(**columns) for columns in stored["factors"])
        return cls(Columns(**stored["fixed"]), factors, stored["y_centre"], stored["y_scale"])


def centre_and_scale(column: np.ndarray, counts: np.ndarray, centred: bool) -> tuple[float, float]:
    """The mean (or 0) and the root mean square about it, which is never 0."""
    if centred and np.ptp(column) == 0:
        return float(column[0]), abs(float(column[0])) or 1.0
    size = float(np.abs(column).max()) or 1.0  # so that no square overflows or vanishes
    unit, total = column / size, counts.sum()
    centre = float((unit * counts).sum() / total) if centred else 0.0
    square = ((unit - centre) ** 2 * counts).sum() / total
    return size * centre, size * float(np.sqrt(square)) or 1.0


def measure_fixed(
    values: np.ndarray, counts: np.ndarray, has_intercept: bool, margins: list[list[int]] | None
) -> Columns:
    """With no intercept to absorb a shift, nothing is centred. No `margins` means no basis."""
    everything = [list(range(values.shape[1]))]
    return _measure(values, counts, has_intercept, [has_intercept], everything, margins)


def measure_factor(
    slopes: np.ndarray, counts: np.ndarray, random: Random, has_basis: bool
) -> Columns:
    """Only the terms of one block are mixed, since the blocks are independent in raw units."""
    first = int(random["has_intercept"])
    blocks = [[term - first for term in block if term >= first] for block in random["blocks"]]
    centred = [bool(first) and 0 in block for block in random["blocks"]]
    margins = random["margins"] if has_basis else None
    columns = _measure(slopes, counts, bool(first), centred, blocks, margins)
    return columns._replace(fixed=tuple(random["fixed"]))


def _measure(
    values: np.ndarray,
    counts: np.ndarray,
    has_intercept: bool,
    centred: list[bool],
    blocks: list[list[int]],
    margins: list[list[int]] | None,
) -> Columns:
    (centre, scale), within = np.empty((2, values.shape[1])), dict[int, list[int]]()
    for block, is_centred in zip(blocks, centred, strict=True):
        for j in block:
            centre[j], scale[j] = centre_and_scale(values[:, j], counts, is_centred)
        if margins is not None:
            ones, members = set() if is_centred else _spanning_one(values, block), set(block)
            within |= {j: sorted(members & {*margins[j], *ones}) for j in block if j not in ones}
    columns = Columns(centre, scale, has_intercept)
    if not any(within.values()):
        return columns
    x = columns._replace(has_intercept=False).design(values) * np.sqrt(counts / counts.sum())
    return columns._replace(basis=_orthogonalise(x, within))


def _spanning_one(values: np.ndarray, block: list[int]) -> set[int]:
    """A run of indicators that sum to 1: a category in full, which stands in for the intercept."""
    run, total = set[int](), np.zeros(len(values))
    for j in block:
        is_indicator = ((values[:, j] == 0) | (values[:, j] == 1)).all()
        if not is_indicator or (total + values[:, j]).max() > 1:
            run, total = set(), np.zeros(len(values))
        if is_indicator:
            run, total = run | {j}, total + values[:, j]
        if total.all():
            return run
    return set()


def _orthogonalise(x: np.ndarray, margins: dict[int, list[int]]) -> np.ndarray:
    """The basis in which each line of x is its residual from its margins, of length 1.

    Margins go first, so each regression is on lines that are already well conditioned.
    """
    basis = np.eye(len(x))
    for j in sorted(margins, key=lambda j: len(margins[j])):
        if not (own := margins[j]):
            continue
        gram, line, weights = np.einsum("ai,bi->ab", x[own], x[own]), x[j], basis[j]
        for _ in range(2):  # the second pass takes out what rounding left
            slopes = np.linalg.lstsq(gram, np.einsum("ai,i->a", x[own], line))[0]
            line, weights = (
                line - np.einsum("a,ai->i", slopes, x[own]),
                weights - slopes @ basis[own],
            )
        if (length := np.sqrt(np.einsum("i,i", line, line))) > _ROUNDING:
            x[j], basis[j] = line / length, weights / length
    return basis
