"""Quantile residuals, against the normal curve or against what they should not follow."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from skdirichlet._core.pipelines import final_estimator, final_input, final_outcome
from skdirichlet._table import factorize_labels, open_table
from skdirichlet._table.numeric import column_kind, read_numbers
from skdirichlet._table.selection import locate
from skdirichlet.plots._display import (
    COLOURS,
    GREY,
    MAX_LABELS,
    PLAIN,
    Display,
    add_legend,
    label_ticks,
    open_frame,
)

_Z = 1.96  # holds 95% of a standard normal
_N_BINS = 20  # local means that fit side by side


@dataclass(kw_only=True, repr=False, eq=False)
class ResidualDisplay(Display):
    """A quantile plot of the residuals, or the residuals against the fitted value or a column.

    If the model is right they are standard normal, whatever the outcome: on the diagonal of the
    first picture, and level about 0 in the second. Build it with `from_estimator`.

    Attributes
    ----------
    residuals : ndarray of shape (n_rows,)
        What the estimator's ``residuals`` gave.
    against : Series or None
        What they are drawn against, with its name. None for the quantile plot.
    ax_, figure_ : matplotlib Axes and Figure
        Where it was last drawn.

    Examples
    --------
    >>> from skdirichlet import DirichletLinearRegressor
    >>> from skdirichlet.datasets import load_sleep_study
    >>> X, y = load_sleep_study(return_X_y=True)
    >>> fast = {"random_effects": "mixture", "inference": "variational", "random_state": 0}
    >>> model = DirichletLinearRegressor(group_column="subject", **fast).fit(X, y)
    >>> ResidualDisplay.from_estimator(model, X, y, against="days").ax_.get_xlabel()
    'days'
    """

    residuals: np.ndarray
    against: pd.Series | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        against: Any = None,
        outcome: int = 0,
        groups: Any = None,
        random_state: Any = 0,
        sample_weight: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted model's residuals.

        Parameters
        ----------
        estimator : estimator, pipeline or search
            Fitted, and ending in a regression or the clusterer.
        X, y, groups, random_state, sample_weight
            As in ``residuals``.
        against : str or int, optional
            A column of ``X``, or "fitted" for a regression's expected outcome (unless a column has
            that name). By default, the standard normal quantiles.
        outcome : int, default=0
            The position of the outcome to draw, if the clusterer has several.
        ax : matplotlib Axes, default=None
            Where to draw. By default, on a new figure.

        Returns
        -------
        ResidualDisplay
        """
        model, source = final_estimator(estimator), open_table(X)
        given = final_input(estimator, X), final_outcome(estimator, y), random_state, groups
        if hasattr(model, "random_effects"):
            residuals, fitted, rows = model._residuals(*given, sample_weight)
        elif sample_weight is not None:
            raise ValueError("The clusterer takes no sample_weight. Leave it out.")
        else:
            residuals, fitted, rows = model.residuals(*given), None, slice(None)
        residuals = residuals.reshape(len(residuals), -1)
        if outcome not in range(residuals.shape[1]):
            raise ValueError(
                f"outcome must be a position from 0 to {residuals.shape[1] - 1}; got {outcome!r}."
            )
        column = None
        if (
            isinstance(against, str)
            and against == "fitted"
            and against not in (source.labels or [])
        ):
            if fitted is None:
                raise ValueError(
                    "The clusterer has no fitted value. Draw against a covariate or the groups."
                )
            column = pd.Series(fitted, name="Fitted value")
        elif against is not None:
            at = locate(against, "against", source.labels, source.shape[1], source.index_names)
            column = source.column(at).iloc[rows].rename(source.name(at))
        return cls(residuals=residuals[:, outcome], against=column).plot(ax)

    def _draw(self, ax: Any) -> None:
        count = len(self.residuals)
        dots = {"color": COLOURS[0], "mew": 0, "rasterized": count > 5000}
        if self.against is None:
            self._draw_quantiles(ax, dots | {"ms": 3.5})
        else:
            faint = {"ms": 3, "alpha": float(np.clip(15 / count**0.5, 0.05, 0.7))}
            self._draw_against(ax, self.against, dots | faint)
        ax.set_ylabel("Quantile residual")
        open_frame(ax)

    def _draw_quantiles(self, ax: Any, dots: dict[str, Any]) -> None:
        count = len(self.residuals)
        normal = special.ndtri((np.arange(count) + 0.5) / count)
        # The kth of n uniform values is Beta(k, n + 1 - k).
        from_an_end = np.geomspace(1, (count + 1) / 2, 100).round().astype(int)
        ranks = np.union1d(from_an_end, count + 1 - from_an_end)
        ends = special.ndtri(special.betaincinv(ranks, count + 1 - ranks, [[0.025], [0.975]]))
        band = ax.fill_between(normal[ranks - 1], *ends, color=GREY, alpha=0.2, lw=0)
        (line,) = ax.plot(normal[[0, -1]], normal[[0, -1]], color=GREY, lw=0.8)
        ax.plot(normal, np.sort(self.residuals), "o", **dots)
        ax.set_xlabel("Standard normal quantile")
        add_legend(ax, {"If the model is right": line, "95% band at each point": band})

    def _draw_against(self, ax: Any, column: pd.Series, dots: dict[str, Any]) -> None:
        title, residuals = f"Column {column.name!r}", self.residuals
        if column_kind(column, title) == "number":
            x = shown = read_numbers(column, title)
            distinct, bins = np.unique(x, return_inverse=True)
            if len(distinct) > _N_BINS:
                n_bins = int(np.clip(len(x) // 20, 1, _N_BINS))
                edges = np.quantile(x, np.arange(1, n_bins) / n_bins)
                bins = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
        else:
            bins, levels = factorize_labels(column, title)
            names = [*levels, *["(missing)"] * int(bins.min() < 0)]
            x = bins = bins % len(names)
            shown = x + np.random.default_rng(0).uniform(-0.25, 0.25, len(x))
            if len(names) <= MAX_LABELS:
                label_ticks(ax.xaxis, names, rotation=90 if len(names) > 6 else 0)
        sizes = np.bincount(bins)
        ax.plot(shown, residuals, "o", **dots)
        ax.axhline(0, color=GREY, lw=0.8)
        for limit in (-_Z, _Z):
            line = ax.axhline(limit, color=GREY, lw=0.8, ls="--")
        centres, means = np.bincount(bins, x) / sizes, np.bincount(bins, residuals) / sizes
        style = {"fmt": "s", "color": COLOURS[1], "ms": 3.5, "lw": 1.2, "zorder": 3}
        bars = ax.errorbar(centres, means, _Z / np.sqrt(sizes), **style)
        ax.set_xlabel(str(column.name), **PLAIN)
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.12 * (high - low))
        entries = {"Local mean, 95% interval": bars, "Should hold 95% of rows": line}
        add_legend(ax, entries, loc="upper center", ncols=2)
