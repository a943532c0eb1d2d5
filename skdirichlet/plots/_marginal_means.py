"""Adjusted means with their intervals, along one column and apart by others."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from skdirichlet._core.pipelines import final_estimator, final_input
from skdirichlet.plots._display import (
    COLOURS,
    MARKERS,
    PLAIN,
    Display,
    add_legend,
    label_inches,
    label_ticks,
    open_frame,
    percent,
    shorten,
)
from skdirichlet.plots._terms import outcome_note

_CURVE = 12  # from so many values of a number, bars would crowd, and a band is drawn


@dataclass(kw_only=True, repr=False, eq=False)
class MarginalMeansDisplay(Display):
    """``marginal_means`` along the first column of ``by``, with a colour for the others' levels.

    Build it with `from_estimator`.

    Attributes
    ----------
    means : DataFrame
        What ``marginal_means`` gave.
    level : float
        The probability inside each credible interval.
    label : str
        Of the vertical axis.
    note : str
        For a classifier, which class is the event.
    ax_, figure_ : matplotlib Axes and Figure
        Where it was last drawn.

    Examples
    --------
    >>> from skdirichlet import DirichletLinearRegressor
    >>> from skdirichlet.datasets import load_sleep_study
    >>> X, y = load_sleep_study(return_X_y=True)
    >>> fast = {"random_effects": "mixture", "inference": "variational", "random_state": 0}
    >>> model = DirichletLinearRegressor(group_column="subject", **fast).fit(X, y)
    >>> MarginalMeansDisplay.from_estimator(model, X, "days").ax_.get_xlabel()
    'days'
    """

    means: pd.DataFrame
    level: float = 0.9
    label: str = "Marginal mean"
    note: str = ""

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, by: Any, *, level: float = 0.9, ax: Any = None, **options: Any
    ) -> Self:
        """Draw a fitted regression's marginal means.

        Parameters
        ----------
        estimator : estimator, pipeline or search
            Fitted, and ending in a regression. Columns and values are those that it receives.
        X, by, level
            As in ``marginal_means``.
        ax : matplotlib Axes, default=None
            Where to draw. By default, on a new figure.
        **options
            ``at``, ``weights``, ``scale``, ``effects``, ``groups`` and ``sample_weight``, for
            ``marginal_means``.

        Returns
        -------
        MarginalMeansDisplay
        """
        model = final_estimator(estimator)
        if not hasattr(model, "marginal_means"):
            raise TypeError(
                f"{type(model).__name__} has no marginal means. Use GroupDensityDisplay."
            )
        means = model.marginal_means(final_input(estimator, X), by, level=level, **options)
        outcome = (model._layout["formula"] or {}).get("outcome") or {"name": "outcome"}
        label = "Linear predictor" if options.get("scale") == "link" else f"Mean {outcome['name']}"
        return cls(means=means, level=level, label=label, note=outcome_note(model)).plot(ax)

    def _series(self) -> dict[str, pd.DataFrame]:
        index = self.means.index
        if index.nlevels == 1:
            return {"": self.means}
        names = np.array([", ".join(map(str, cell[1:])) for cell in index])
        return {name: self.means[names == name] for name in dict.fromkeys(names.tolist())}

    def _size(self) -> tuple[float, float]:
        series = self._series()
        legend = 0.7 + label_inches([*series, *self.means.index.names[1:]])
        return 5.8 + legend * (len(series) > 1), 4.2

    def _draw(self, ax: Any) -> None:
        series, index, entries = self._series(), self.means.index, {}
        along = index.get_level_values(0).unique()
        is_number = along.dtype.kind in "iuf" and len(along) > 1
        x = along.to_numpy(float) if is_number else np.arange(len(along), dtype=float)
        order, room = np.argsort(x), np.diff(np.sort(x)).min() if len(x) > 1 else 1.0
        shifts = (np.arange(len(series)) - (len(series) - 1) / 2) * min(0.6 / len(series), 0.1)
        for number, (name, rows) in enumerate(series.items()):
            lap, place = divmod(number, len(COLOURS))
            colour, marker = COLOURS[place], MARKERS[(place + lap) % len(MARKERS)]
            mean, lower, upper = rows[["mean", "lower", "upper"]].to_numpy()[order].T
            if is_number and len(x) >= _CURVE:
                ax.fill_between(x[order], lower, upper, color=colour, alpha=0.2, lw=0)
                style = {"marker": marker, "markevery": 0.15, "ms": 4}
                (entries[name],) = ax.plot(x[order], mean, color=colour, **style)
                continue
            at, line = x[order] + room * shifts[number], "-" * (is_number or len(series) > 1)
            ax.vlines(at, lower, upper, color=colour, lw=1.6)
            (entries[name],) = ax.plot(at, mean, marker + line, color=colour, ms=5, lw=0.9)
        if not is_number:
            label_ticks(ax.xaxis, along, rotation=90 if len(x) * label_inches(along) > 4.5 else 0)
            ax.set_xlim(-0.5, len(x) - 0.5)
        elif len(x) < _CURVE:
            ax.set_xticks(x)
        ax.set_xlabel(str(index.names[0] or ""), **PLAIN)
        label = f"{self.label}, with {percent(self.level)} interval"
        ax.set_ylabel(f"{label}\n({self.note})" if self.note else label, **PLAIN)
        if len(series) > 1:
            add_legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))
            ax.get_legend().set_title(", ".join(shorten(index.names[1:])))
            ax.get_legend().get_title().set(**PLAIN)
        open_frame(ax)
