"""Each cluster's or group's fitted density, over a histogram of its data."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from skdirichlet._core.base import check_choice
from skdirichlet._core.pipelines import final_estimator, final_input
from skdirichlet._table import warn
from skdirichlet._table.labels import match_labels
from skdirichlet._table.messages import listing, which_rows
from skdirichlet.cluster._posterior.marginals import deviations_in_level, marginal_densities
from skdirichlet.plots._display import (
    COLOURS,
    GREY,
    PLAIN,
    Display,
    label_inches,
    label_ticks,
    open_frame,
    shorten,
)

_MAX_SHOWN = 20  # more would be too flat to read
_MAX_DOTS = 60  # more counts than that are drawn as a curve
_N_POINTS = 401  # about one for each two pixels
_N_EXPOSURES = 5  # quantiles, which is enough for a picture


@dataclass(kw_only=True, repr=False, eq=False)
class GroupDensityDisplay(Display):
    """A clusterer's density for each cluster or group, over a histogram of its data.

    The densities are stacked, each scaled to its own height. Build it with `from_estimator`.

    Attributes
    ----------
    densities : DataFrame
        A row for each cluster or group drawn, and a column for each point of a grid.
    samples : list of ndarray
        The outcomes under each density.
    clusters : ndarray
        The cluster of each, which sets its colour.
    step : float
        The step that the samples were rounded to, or 0. Bins are a whole number of steps wide.
    is_discrete : bool
        Whether the densities are the chances of counts or categories.
    categories : ndarray or None
        The names of the grid's points, for a categorical outcome.
    xlabel, ylabel : str
        The axes' labels.
    ax_, figure_ : matplotlib Axes and Figure
        Where it was last drawn.

    Examples
    --------
    >>> from skdirichlet import NestedDPClusterer
    >>> from skdirichlet.datasets import load_sleep_study
    >>> X = load_sleep_study().frame[["subject", "reaction"]]
    >>> quick = {"compute_marginal_likelihood": False, "random_state": 0}
    >>> model = NestedDPClusterer(group_column="subject", **quick).fit(X)
    >>> display = GroupDensityDisplay.from_estimator(model, X, by="group", show=[308, 309])
    >>> display.densities.index.tolist()
    [308, 309]
    """

    densities: pd.DataFrame
    samples: list[np.ndarray]
    clusters: np.ndarray
    step: float = 0.0
    xlabel: str = "Outcome"
    ylabel: str = "Cluster"
    is_discrete: bool = False
    categories: np.ndarray | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        *,
        groups: Any = None,
        by: str = "cluster",
        show: Any = None,
        outcome: str | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted clusterer's densities over data.

        Parameters
        ----------
        estimator : estimator, pipeline or search
            Fitted, and ending in a `NestedDPClusterer`. Fitted without groups, it has one density.
        X : DataFrame or array-like of shape (n_rows, n_columns)
            Rows of fitted groups, usually those given to ``fit``. With covariates, each outcome is
            adjusted to their mean in `X`. A cluster's rows are adjusted to its mean intercept.
        groups : array-like of shape (n_rows,), default=None
            Group labels, in place of ``group_column``.
        by : {"cluster", "group"}, default="cluster"
            What gets a density. A cluster's is the average of its groups', by their rows in `X`.
        show : list, default=None
            The clusters or groups to draw, in order. By default, the 20 with most rows.
        outcome : str, default=None
            Which outcome to draw, when there are several. By default, the first.
        ax : matplotlib Axes, default=None
            Where to draw. By default, on a new figure.

        Returns
        -------
        GroupDensityDisplay
        """
        model = final_estimator(estimator)
        if hasattr(model, "random_effects"):
            raise TypeError(
                f"GroupDensityDisplay draws a NestedDPClusterer, not a {type(model).__name__}. Use "
                "EffectDistributionDisplay."
            )
        names = model._names("outcomes")
        outcome = names[0] if outcome is None else outcome
        check_choice(by, "by", ["cluster", "group"])
        check_choice(outcome, "outcome", names)
        column = names.index(outcome)

        table, outcomes, covariates = model._read(final_input(estimator, X), groups)
        values, at, codes = outcomes[:, column], covariates.mean(axis=0), model._codes(table)
        adjusted = "the covariates" if len(at) else ""
        if len(at):
            values = values - (covariates - at) @ np.atleast_2d(model.coef_)[column]
        labels, clusters, unit_of = _units(model, by)
        values, codes = _of_fitted_groups(values, codes)
        units = unit_of[codes]
        sizes = np.bincount(units, minlength=len(labels))
        shown = _choose(labels, clusters, sizes, show, by)

        if model.random_intercept and by == "cluster":
            values = values - deviations_in_level(model._predictive, codes, units)
            adjusted += " and " * bool(adjusted) + "each group's intercept"
        samples = [values[units == unit] for unit in shown]
        shares = np.array([np.bincount(codes[units == u], minlength=len(unit_of)) for u in shown])
        step = float(np.atleast_1d(model.resolution_)[column])
        low, high = min(map(np.min, samples)), max(map(np.max, samples))
        margin = max(0.08 * (high - low), step) or 1.0
        grid = np.linspace(low - margin, high + margin, _N_POINTS)
        shares, categories = shares / sizes[shown, None], getattr(model, "categories_", None)
        if model.outcome == "continuous":
            densities = marginal_densities(model._predictive, shares, column, at, grid)
        else:
            top = high if categories is None else len(categories) - 1
            grid, step = np.unique(np.linspace(0, top, _N_POINTS).round()), 1.0
            seen = outcomes[model._codes(table) >= 0]
            densities = np.array(
                [
                    _mean_over_exposures(model, own, seen[units == unit, 1:], grid)
                    for own, unit in zip(shares, shown, strict=True)
                ]
            )

        ylabel = by.capitalize() if hasattr(model, "groups_") else ""
        if show is None and len(shown) < np.count_nonzero(sizes):
            ylabel = f"The {len(shown)} largest of {np.count_nonzero(sizes):,} {by}s"
        return cls(
            densities=pd.DataFrame(densities, index=labels[shown], columns=grid),
            samples=samples,
            clusters=clusters[shown],
            step=0.0 if adjusted else step,
            is_discrete=model.outcome != "continuous",
            categories=categories,
            xlabel=shorten([outcome])[0] + f", adjusted for {adjusted}" * bool(adjusted),
            ylabel=ylabel,
        ).plot(ax)

    def _size(self) -> tuple[float, float]:
        height = np.clip(1 + 0.8 * len(self.samples), 3.2, max(7, 0.42 * len(self.samples)))
        return 6.2 + label_inches(self.densities.index), float(height)

    def _draw(self, ax: Any) -> None:
        grid, n_shown = self.densities.columns.to_numpy(float), len(self.samples)
        # Where a row's own label is not its cluster, the colour is not left to say it alone.
        name_clusters = self.ylabel != "" and list(self.densities.index) != list(self.clusters)
        is_dotted = self.is_discrete and len(grid) <= _MAX_DOTS
        margin = 0.5 * self.is_discrete
        rows = zip(self.densities.to_numpy(), self.samples, self.clusters, strict=True)
        for floor, (density, sample, cluster) in zip(reversed(range(n_shown)), rows, strict=True):
            colour = COLOURS[cluster] if cluster < len(COLOURS) else GREY
            heights, edges = np.histogram(sample, self._edges(sample, grid), density=True)
            scale = 0.9 / max(heights.max(), density.max())
            ax.stairs(
                floor + scale * heights, edges, baseline=floor, fill=True, color=colour, alpha=0.3
            )
            dots = {"marker": "o", "ms": 4, "lw": 0} if is_dotted else {"lw": 1.6}
            ax.plot(grid, floor + scale * density, color=colour, **dots)
            note = f"cluster {cluster}, " * name_clusters + f"{len(sample):,} row"
            place = ax.get_yaxis_transform()
            ax.text(1.01, floor, note + "s" * (len(sample) > 1), transform=place, fontsize=8)
        label_ticks(ax.yaxis, self.densities.index[::-1])
        if self.categories is not None:
            label_ticks(ax.xaxis, self.categories)
        elif self.is_discrete:
            ax.locator_params(axis="x", integer=True)
        ax.set_xlim(grid[0] - margin, grid[-1] + margin)
        ax.set(ylim=(-0.05, n_shown), ylabel=self.ylabel or "Density")
        ax.set_xlabel(self.xlabel, **PLAIN)
        open_frame(ax)

    def _edges(self, sample: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """Bin a sample more finely the larger it is, and never across a rounding step."""
        span = grid[-1] - grid[0]
        if self.categories is not None or (self.is_discrete and len(grid) <= _MAX_DOTS):
            return np.arange(grid[0] - 0.5, grid[-1] + 1)
        width = np.clip(2.5 * sample.std() / len(sample) ** (1 / 3), span / 80, span / 8)
        if self.step:
            width = self.step * max(round(width / self.step), 1)
        start = sample.min() - self.step / 2
        return start + width * np.arange((sample.max() - start) // width + 2)


def _mean_over_exposures(
    model: Any, shares: np.ndarray, exposures: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """The chances of a discrete outcome, for rows with these exposures, if it has any."""
    if exposures.size:
        exposures = np.quantile(exposures, (np.arange(_N_EXPOSURES) + 0.5) / _N_EXPOSURES, axis=0)
    points = exposures if exposures.size and np.ptp(exposures) else exposures[:1]
    return np.mean(
        [marginal_densities(model._predictive, shares[None], 0, at, grid)[0] for at in points],
        axis=0,
    )


def _units(model: Any, by: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the label and cluster of all that could be drawn, and which holds each group."""
    if not hasattr(model, "groups_"):
        return np.array(["All rows"], dtype=object), np.zeros(1, np.intp), np.zeros(1, np.intp)
    if by == "group":
        return model.groups_, model.group_labels_, np.arange(len(model.groups_))
    return np.arange(model.n_clusters_), np.arange(model.n_clusters_), model.group_labels_


def _of_fitted_groups(values: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if codes.max() < 0:
        raise ValueError("X has no row of a fitted group. Pass the rows and groups given to fit.")
    if codes.min() < 0:
        warn(f"The group is not a fitted one in {which_rows(codes < 0)}. They are not drawn.")
    return values[codes >= 0], codes[codes >= 0]


def _choose(
    labels: np.ndarray, clusters: np.ndarray, sizes: np.ndarray, show: Any, by: str
) -> np.ndarray:
    """Return the positions of those named, or else of the largest, cluster by cluster."""
    if show is None:
        largest = np.argsort(-sizes, kind="stable")[: min(_MAX_SHOWN, np.count_nonzero(sizes))]
        return largest[np.lexsort((largest, clusters[largest]))]
    wanted = np.atleast_1d(
        np.asarray(show, dtype=labels.dtype if labels.dtype.kind in "mM" else object)
    )
    found = match_labels(wanted, labels)
    absent = (found < 0) | (sizes[found] == 0)
    if absent.any() or not len(found):
        raise ValueError(
            f"show must list fitted {by}s that have rows in X, such as "
            f"{listing(labels[sizes > 0], 3)}, but has {listing(wanted[absent]) or 'nothing'}."
        )
    return found
