"""Each group's effect with its interval, in order."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from skdirichlet._core.pipelines import final_estimator
from skdirichlet.plots._display import (
    COLOURS,
    GREY,
    MARKERS,
    MAX_LABELS,
    Display,
    add_legend,
    label_inches,
    label_ticks,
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


@dataclass(kw_only=True, repr=False, eq=False)
class GroupEffectsDisplay(Display):
    """The groups in order of their effects, with intervals, coloured by cluster.

    Up to 60 groups are named. Build it with `from_estimator`.

    Attributes
    ----------
    summary : DataFrame
        The rows of ``group_summary``, lowest effect first.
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
    >>> int(GroupEffectsDisplay.from_estimator(model).summary.index[-1])  # the slowest subject
    337
    """

    summary: pd.DataFrame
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
        factor: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted regression's group effects.

        Parameters
        ----------
        estimator : estimator, pipeline or search
            Fitted, and ending in a regression with random effects.
        term : str, optional
            "intercept", or a random slope as ``group_summary`` names it. By default, the first.
        level : float, default=0.9
            The probability inside each interval.
        factor : str or list of str, optional
            Which grouping factor. By default, the main one.
        ax : matplotlib Axes, default=None
            Where to draw. By default, on a new figure.

        Returns
        -------
        GroupEffectsDisplay
        """
        model = final_estimator(estimator)
        find_term(model, term, factor)
        term = choose_term(model, term, factor)
        summary = term_summary(model, term, level, factor).sort_values("mean", kind="stable")
        return cls(
            summary=summary,
            level=level,
            term=term,
            note=outcome_note(model),
            factor=factor_name(model, factor),
            label=describe_term(model, term, factor),
        ).plot(ax)

    def _size(self) -> tuple[float, float]:
        if len(self.summary) > MAX_LABELS:
            return 6.4, 5.5
        return 5.8 + label_inches(self.summary.index), max(3, 1 + 0.16 * len(self.summary))

    def _draw(self, ax: Any) -> None:
        n_groups = len(self.summary)
        named = n_groups <= MAX_LABELS
        rank = np.arange(n_groups) + (0 if named else 1)
        entries = {}
        for label, chosen, colour, marker in self._series():
            rows = self.summary[chosen]
            style = {"lw": 1.3} if named else {"lw": 0.6, "alpha": 0.45}
            ax.hlines(rank[chosen], rows["lower"], rows["upper"], color=colour, **style)
            (entries[label],) = ax.plot(
                rows["mean"], rank[chosen], marker, color=colour, ms=4.5 if named else 2.5
            )
        ax.axvline(0, color=GREY, lw=0.8, ls=":", zorder=0)
        if named:
            label_ticks(ax.yaxis, self.summary.index)
            ax.set_ylim(-0.7, n_groups - 0.3)
        ax.set_ylabel("Group" if named else f"Rank among {n_groups:,} groups")
        label = f"{self.label}, with {percent(self.level)} interval"
        label_outcome(ax, label, self.note)
        if len(entries) > 1:
            scale = 1 if named else 2
            beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
            add_legend(ax, entries, title="Cluster (groups)", markerscale=scale, **beside)
        open_frame(ax)

    def _series(self) -> list[tuple[str, np.ndarray, str, str]]:
        """A label, rows, colour and marker for each large cluster, then one for all the rest."""
        clusters = self.summary.get("cluster", pd.Series(dtype=float))
        sizes = clusters.value_counts().sort_index().sort_values(ascending=False, kind="stable")
        if len(sizes) < 2:
            return [("All groups", np.full(len(self.summary), True), COLOURS[0], MARKERS[0])]
        series = [
            (f"{cluster} ({size:,})", (clusters == cluster).to_numpy(), colour, marker)
            for (cluster, size), colour, marker in zip(
                sizes.items(), COLOURS, MARKERS, strict=False
            )
        ]
        rest = clusters.isin(sizes.index[len(COLOURS) :]).to_numpy()
        if rest.any():
            series.append((f"Others ({rest.sum():,})", rest, GREY, "x"))
        return series
