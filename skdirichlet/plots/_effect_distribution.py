"""The learned distribution of the random effects, beside the normal curve."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import ndimage, stats

from skdirichlet._core.pipelines import final_estimator
from skdirichlet.plots._display import (
    COLOURS,
    GREY,
    Display,
    add_legend,
    open_frame,
    percent,
)
from skdirichlet.plots._terms import (
    choose_term,
    describe_term,
    factor_name,
    find_term,
    label_outcome,
    outcome_note,
    term_summary,
)

_N_POINTS = 601  # about one a pixel


@dataclass(kw_only=True, repr=False, eq=False)
class EffectDistributionDisplay(Display):
    """The distribution of the group effects with a band, beside a normal curve of its variance.

    Mixture effects have a density, which is drawn as it is. A draw from a Dirichlet process is a
    set of spikes, so each posterior draw is smoothed with a normal kernel, and the normal curve
    with the same one, so that the two compare fairly. Build it with `from_estimator`.

    Attributes
    ----------
    grid : ndarray
        Effects, about their mean, on the scale of the linear predictor.
    density, lower, upper : ndarray
        The posterior mean of the density on the grid, and its pointwise band.
    normal : ndarray
        The normal density on the grid.
    effects : ndarray
        Each group's posterior mean, drawn as ticks along the axis.
    level : float
        The probability inside each credible interval.
    term : str
        The random term that is drawn.
    note : str
        For a classifier, which class is the event.
    factor : str
        The name of an additional grouping factor; empty for the main one.
    label : str
        Of the axis: the factor, the term and, for an intercept beside slopes, where it is taken.
    ax_, figure_ : matplotlib Axes and Figure
        Where it was last drawn.

    Examples
    --------
    >>> from skdirichlet import DirichletLinearRegressor
    >>> from skdirichlet.datasets import load_sleep_study
    >>> X, y = load_sleep_study(return_X_y=True)
    >>> fast = {"random_effects": "mixture", "inference": "variational", "random_state": 0}
    >>> model = DirichletLinearRegressor(group_column="subject", **fast).fit(X, y)
    >>> EffectDistributionDisplay.from_estimator(model).ax_.get_ylabel()
    'Density'
    """

    grid: np.ndarray
    density: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    normal: np.ndarray
    effects: np.ndarray
    level: float = 0.9
    term: str = "intercept"
    note: str = ""
    factor: str = ""
    label: str = "Group effect"

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        term: str | None = None,
        level: float = 0.9,
        bandwidth: float | None = None,
        factor: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw the distribution of a fitted regression's effects.

        Parameters
        ----------
        estimator : estimator, pipeline or search
            Fitted, and ending in a regression with random effects.
        term : str, optional
            "intercept", or a random slope as ``group_summary`` names it. By default, the first.
        level : float, default=0.9
            The probability inside the band at each point.
        bandwidth : float, default=None
            The kernel's standard deviation, in the effect's units. By default it is 0.6 of the
            effects' spread over the fifth root of the number of groups, or next to nothing for
            mixture effects.
        factor : str or list of str, optional
            Which grouping factor. By default, the main one.
        ax : matplotlib Axes, default=None
            Where to draw. By default, on a new figure.

        Returns
        -------
        EffectDistributionDisplay
        """
        model = final_estimator(estimator)
        position = find_term(model, term, factor)
        term = choose_term(model, term, factor)
        effects = term_summary(model, term, level, factor)["mean"].to_numpy()
        values, weights, own = model._effect_distribution(position, factor)
        # The median, because a few draws put weight on an atom far out in the tail.
        sd = float(np.sqrt(np.median((weights * values**2).sum(axis=1) + own**2)))
        scale = float(np.hypot(_bulk_scale(values, weights, effects * ~own.any()), np.median(own)))
        if bandwidth is None:
            bandwidth = 0.6 * scale * len(effects) ** -0.2
            bandwidth = 0.02 * scale if np.median(own) > bandwidth / 4 else bandwidth
        elif not 0 < bandwidth < np.inf:
            raise ValueError(f"bandwidth must be a number above 0, or None; got {bandwidth!r}.")

        margin = max(3 * bandwidth, 0.9 * scale * bool(own.any()))
        low = min(effects.min(), -2.5 * scale) - margin
        high = max(effects.max(), 2.5 * scale) + margin
        grid = np.linspace(low, high, _N_POINTS)
        densities = _smooth(values, weights, grid, np.hypot(own, bandwidth))
        lower, upper = np.quantile(densities, [(1 - level) / 2, (1 + level) / 2], axis=0)
        if own.any():  # quantiles of narrow curves are ragged, by Monte Carlo error alone
            width = np.median(own) / 4 / (grid[1] - grid[0])
            lower, upper = ndimage.gaussian_filter1d([lower, upper], max(width, 1), mode="nearest")
        return cls(
            grid=grid,
            density=densities.mean(axis=0),
            lower=lower,
            upper=upper,
            normal=stats.norm.pdf(grid, scale=np.hypot(sd, bandwidth)),
            effects=effects,
            level=level,
            term=term,
            note=outcome_note(model),
            factor=factor_name(model, factor),
            label=describe_term(model, term, factor),
        ).plot(ax)

    def _draw(self, ax: Any) -> None:
        band = ax.fill_between(self.grid, self.lower, self.upper, color=COLOURS[0], alpha=0.2, lw=0)
        (fitted,) = ax.plot(self.grid, self.density, color=COLOURS[0], lw=2)
        (normal,) = ax.plot(self.grid, self.normal, color=COLOURS[1], lw=1.5, ls="--")
        top = max(self.upper.max(), self.density.max(), self.normal.max())
        (ticks,) = ax.plot(
            self.effects, np.full(len(self.effects), -0.03 * top), "|", color=GREY, ms=7, mew=0.6
        )
        ax.set_xlim(self.grid[0], self.grid[-1])
        ax.set_ylim(-0.06 * top, 1.25 * top)
        label_outcome(ax, self.label, self.note)
        ax.set_ylabel("Density")
        entries = {
            "Fitted distribution": fitted,
            f"{percent(self.level)} band": band,
            "Normal, same variance": normal,
            "Group estimates": ticks,
        }
        add_legend(ax, entries, loc="upper center", ncols=2)
        open_frame(ax)


def _bulk_scale(values: np.ndarray, weights: np.ndarray, effects: np.ndarray) -> float:
    """Return a standard deviation that neither heavy tails inflate nor a lone cluster zeroes."""
    sizes = np.abs(values)
    bulk = np.quantile(sizes, 0.9, weights=weights, method="inverted_cdf") / stats.norm.ppf(0.95)
    return float(max(bulk, effects.std(), np.average(sizes, weights=weights) / 4)) or 1.0


def _smooth(
    values: np.ndarray, weights: np.ndarray, grid: np.ndarray, bandwidths: np.ndarray
) -> np.ndarray:
    """Return each draw's kernel density on the grid, by binning its atoms and filtering."""
    step = grid[1] - grid[0]
    margin = int(np.ceil(4 * bandwidths.max() / step))  # atoms just off the grid still reach it
    n_bins = len(grid) + 2 * margin
    bins = np.rint((values - grid[0]) / step) + margin
    inside = (bins >= 0) & (bins < n_bins)
    mass = np.zeros((len(values), n_bins))
    np.add.at(mass, (np.nonzero(inside)[0], bins[inside].astype(np.intp)), weights[inside])
    smooth = [
        ndimage.gaussian_filter1d(line, width / step, mode="constant")
        for line, width in zip(mass, bandwidths, strict=True)
    ]
    return np.array(smooth)[:, margin:-margin] / step
