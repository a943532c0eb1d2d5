"""Each group's outcome against how precisely it is measured (Spiegelhalter 2005)."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from skdirichlet._core.pipelines import final_estimator, final_input, final_outcome
from skdirichlet.plots._display import (
    COLOURS,
    GREY,
    MAX_LABELS,
    PLAIN,
    Display,
    add_legend,
    open_frame,
    percent,
    shorten,
)
from skdirichlet.plots._terms import find_term, outcome_note

_LIMITS = {0.95: "--", 0.998: ":"}
_FLAGS = {"high": (COLOURS[1], "^"), "low": (COLOURS[0], "v")}
_SPREADS = np.linspace(
    0, 1, 9
)  # quantiles that stand for all the groups' ratios of variance to mean
_FONT, _LINE = 7.5, 8.5  # in points


@dataclass(kw_only=True, repr=False, eq=False)
class FunnelDisplay(Display):
    """Observed against expected outcomes by the groups' size, with the flagged groups labelled.

    The curves hold 95% and 99.8% of groups that differ from the median by chance alone. The flags
    are those of ``profile_groups``, which allows for real differences too small to matter, so a
    point outside the curves need not have one. Build it with `from_estimator`.

    Attributes
    ----------
    profile : DataFrame
        The rows of ``profile_groups`` for the fitted groups, and the points: ``indicator`` is
        observed over (or less) expected, and ``precision`` is the reciprocal of its variance by
        chance, scaled to add up to the expected events (or the rows).
    limits : DataFrame
        The curves, by precision. Those of a ratio are the quantiles of a count, at whichever
        group's risk makes them widest.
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
    >>> FunnelDisplay.from_estimator(model, X, y, margin=30).profile.loc[309, "flag"]
    'low'
    """

    profile: pd.DataFrame
    limits: pd.DataFrame
    note: str = ""

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        margin: float = 0.0,
        fdr: float = 0.05,
        factor: Any = None,
        groups: Any = None,
        sample_weight: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted regression's groups.

        Parameters
        ----------
        estimator : estimator, pipeline or search
            Fitted, and ending in a regression with random effects.
        X, y, margin, fdr, factor, groups, sample_weight
            As in ``profile_groups``.
        ax : matplotlib Axes, default=None
            Where to draw. By default, on a new figure.

        Returns
        -------
        FunnelDisplay
        """
        model = final_estimator(estimator)
        find_term(model, None, factor)
        X, y = final_input(estimator, X), final_outcome(estimator, y)
        profile = model._funnel(
            X, y, margin, fdr, factor=factor, groups=groups, sample_weight=sample_weight
        ).dropna()
        if profile.empty:
            raise ValueError("X has none of the fitted groups, so there is nothing to draw.")
        noise, observed, expected = profile.pop("noise"), profile["observed"], profile["expected"]
        if not np.isfinite(noise).all():
            raise ValueError(
                "The noise has no finite variance to draw limits from. Raise noise_df."
            )
        if is_ratio := "ratio" in profile:
            indicator, precision, total = observed / expected, (expected / noise) ** 2, expected
        else:
            indicator, precision, total = observed - expected, noise**-2, profile["size"]
        unit = total.sum() / precision.sum()  # the variance of one event, or of one row
        profile = profile.assign(indicator=indicator, precision=precision * unit)
        grid = np.geomspace(
            profile["precision"].min() / 1.3, profile["precision"].max() * 1.08, 200
        )
        # A group of rare events has a longer upper tail than another of the same precision.
        spreads = np.quantile(noise**2 / expected, _SPREADS) if is_ratio else None
        is_count = not (observed % 1).any()
        limits = {
            f"{percent(level)} {side}": _limit(
                (1 + sign * level) / 2, grid / unit, spreads, is_count
            )
            for level in _LIMITS
            for side, sign in (("lower", -1), ("upper", 1))
        }
        table = pd.DataFrame(limits, index=pd.Index(grid, name="precision"))
        return cls(profile=profile, limits=table, note=outcome_note(model)).plot(ax)

    def _size(self) -> tuple[float, float]:
        return 7.2, 5.0

    def _draw(self, ax: Any) -> None:
        profile, is_ratio, entries = self.profile, "ratio" in self.profile, {}
        for flag, (colour, marker) in (_FLAGS | {"": (GREY, "o")}).items():
            if len(rows := profile[profile["flag"] == flag]):
                style = {"ms": 6, "zorder": 3} if flag else {"ms": 3.5, "alpha": 0.6, "mew": 0}
                (entries[f"Flagged {flag}" if flag else "Not flagged"],) = ax.plot(
                    rows["precision"], rows["indicator"], marker, color=colour, **style
                )
        for level, dashes in _LIMITS.items():
            curves = self.limits[[f"{percent(level)} lower", f"{percent(level)} upper"]]
            lines = ax.plot(curves.index, curves.to_numpy(), color="black", lw=0.9, ls=dashes)
            entries[f"{percent(level)} by chance"] = lines[0]
        ax.axhline(float(is_ratio), color=GREY, lw=0.8, zorder=0)
        # The funnel's mouth may be far wider than any point, so it does not set the limits.
        shown = np.append(profile["indicator"], self.limits.iloc[-1])
        ax.set_ylim(shown.min() - 0.15 * np.ptp(shown), shown.max() + 0.3 * np.ptp(shown))
        if self.limits.index[-1] > 100 * self.limits.index[0]:
            ax.set_xscale("log")
        total = "Expected total" if (profile["observed"] % 1).any() else "Expected events"
        ax.set_xlabel(f"{total if is_ratio else 'Rows'}, adjusted for precision")
        label = "Observed / expected" if is_ratio else "Observed − expected"
        ax.set_ylabel(f"{label}\n({self.note})" if self.note else label, **PLAIN)
        add_legend(ax, entries, ncols=2, loc="upper right")
        open_frame(ax)
        self._label_flags(ax)

    def _label_flags(self, ax: Any) -> None:
        """Put each name beside its point, or on a stalk away from the centre if that is taken."""
        flagged = self.profile[self.profile["flag"] != ""]
        surest = np.argsort(-flagged[["above", "below"]].max(axis=1).to_numpy(), kind="stable")
        flagged = flagged.iloc[surest[:MAX_LABELS]]
        points = flagged[["precision", "indicator"]].to_numpy()
        ax.figure.draw_without_rendering()  # settles the limits and the layout
        places = ax.transData.transform(points.reshape(-1, 2)) * 72 / ax.figure.dpi
        taken = [(x, y, 4.0) for x, y in places]  # centres and half widths
        for name, flag, point, (x, y) in zip(
            shorten(flagged.index), flagged["flag"], points, places, strict=True
        ):
            half, outward = 0.36 * _FONT * len(name), 1 if flag == "high" else -1
            offers = [
                (side * (half + 5), outward * rise * _LINE)
                for rise in (0, 1, -1, 2, 3, 4, 5)
                for side in (1, -1, 2.5, -2.5)[: 4 if rise > 1 else 2]
            ]
            clashes = [
                sum(
                    abs(x + dx - a) < half + w and abs(y + dy - b) < 0.99 * _LINE
                    for a, b, w in taken
                )
                for dx, dy in offers
            ]
            dx, dy = offers[int(np.argmin(clashes))]
            taken.append((x + dx, y + dy, half))
            colour = _FLAGS[flag][0]
            stalk = {"arrowstyle": "-", "color": colour, "lw": 0.4, "shrinkA": 0} if dy else None
            text = {"ha": "center", "va": "center", "fontsize": _FONT, "color": colour, **PLAIN}
            ax.annotate(name, point, (dx, dy), textcoords="offset points", arrowprops=stalk, **text)


def _limit(
    chance: float, precision: np.ndarray, spreads: np.ndarray | None, is_count: bool
) -> np.ndarray:
    """A quantile of the indicator. A ratio's is the outermost among counts of these `spreads`."""
    if spreads is None:
        return special.ndtri(chance) / np.sqrt(precision)
    if not is_count:  # a total of costs is roughly gamma
        return special.gammaincinv(precision, chance) / precision
    outermost = np.max if chance > 0.5 else np.min
    return outermost([_ratio(chance, precision * spread, spread) for spread in spreads], axis=0)


def _ratio(chance: float, mean: np.ndarray, spread: float) -> np.ndarray:
    """A count's quantile over its mean, interpolated between whole numbers.

    It is the binomial, Poisson or negative binomial count with `spread` times that as variance.
    """
    if abs(spread - 1) < 1e-3:  # nearer, the others' sizes overflow their functions
        count = special.pdtrik(chance, mean)
    elif spread < 1:
        count = special.bdtrik(chance, mean / (1 - spread), 1 - spread)
    else:
        count = special.nbdtrik(chance, mean / (spread - 1), 1 / spread)
    return np.where(count > 0, count + 0.5, 0.0) / mean
