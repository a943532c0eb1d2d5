"""Draw the pictures of docs/ideas.md, from simulated data.

Usage: python examples/draw_effects.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from skdirichlet import DirichletLinearRegressor, NestedDPClusterer
from skdirichlet.plots import EffectDistributionDisplay, GroupDensityDisplay

BLUE = "#0072B2"
CHAINS_ALONE = {"compute_marginal_likelihood": False, "random_state": 0}


def effects(rng):
    """Fit 150 clinics of two kinds, with normal effects and with mixture effects."""
    shares, centres, sd = np.array([0.7, 0.3]), np.array([-0.6, 1.4]), 0.3
    true = rng.normal(rng.choice(centres, 150, p=shares), sd)
    X = pd.DataFrame({"clinic": np.arange(150).repeat(8)})
    y = rng.normal(true[X["clinic"]], 0.7)

    figure, panels = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
    for ax, kind in zip(panels, ["normal", "mixture"], strict=True):
        model = DirichletLinearRegressor(group_column="clinic", random_effects=kind, **CHAINS_ALONE)
        fit = EffectDistributionDisplay.from_estimator(model.fit(X, y), ax=ax)
        ax.clear()
        truth = stats.norm.pdf(fit.grid[:, None] + true.mean(), centres, sd) @ shares
        ax.plot(fit.grid, truth, "k--", linewidth=1, label="Truth")
        ax.plot(fit.grid, fit.density, color=BLUE, label="Fit")
        ax.fill_between(fit.grid, fit.lower, fit.upper, color=BLUE, alpha=0.2, label="90% band")
        ax.set(title=f'random_effects="{kind}"', xlabel="A clinic's effect", xlim=(-2.5, 2.8))
        ax.set(ylim=(0, 1.3), yticks=[])
        ax.spines[["left", "top", "right"]].set_visible(False)
    panels[0].legend(frameon=False)
    return figure


def dirichlet(rng):
    """One draw at each concentration, by stick-breaking (Sethuraman 1994)."""
    grid, smoothness = np.linspace(-3.5, 3.5, 400), 0.06
    figure, panels = plt.subplots(2, 3, figsize=(9, 3.6), sharex=True, layout="constrained")
    for (top, bottom), concentration in zip(panels.T, [1, 5, 50], strict=True):
        breaks = rng.beta(1, concentration, 1000)
        weights = breaks * np.append(1, np.cumprod(1 - breaks)[:-1])
        atoms = rng.normal(0, np.sqrt(1 - smoothness), 1000)
        top.vlines(atoms, 0, weights, color=BLUE)
        top.set(title=f"concentration {concentration}", xlim=(-3.5, 3.5), ylim=(0, None))
        bottom.plot(grid, stats.norm.pdf(grid[:, None], atoms, np.sqrt(smoothness)) @ weights, BLUE)
        bottom.plot(grid, stats.norm.pdf(grid), "k--", linewidth=1, label="Normal")
        bottom.set(xlabel="Effect", ylim=(0, None))
    panels[0, 0].set_ylabel("Atoms' weights")
    panels[1, 0].set_ylabel("Mixture's density")
    panels[1, 2].legend(frameon=False, loc="upper right", handlelength=1.2, borderpad=0)
    for ax in panels.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def centres(rng):
    """Cluster six wards whose stays have one mean and one variance."""
    one_hump = rng.normal(10, 2, 600)
    two_humps = rng.normal(rng.choice([8.1, 11.9], 600), np.sqrt(4 - 1.9**2))
    days = np.concatenate([one_hump.reshape(3, -1), two_humps.reshape(3, -1)], axis=1).ravel()
    X = pd.DataFrame({"ward": np.repeat(list("ABCDEF"), 200), "days": days})
    model = NestedDPClusterer(group_column="ward", **CHAINS_ALONE).fit(X)
    figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
    GroupDensityDisplay.from_estimator(model, X, by="group", ax=ax)
    return figure


folder = Path(sys.argv[1] if sys.argv[1:] else Path(__file__).parents[1] / "docs/images")
folder.mkdir(parents=True, exist_ok=True)
for draw in (effects, dirichlet, centres):
    draw(np.random.default_rng(0)).savefig(folder / f"{draw.__name__}.png", dpi=100)
    print(f"Wrote {folder / draw.__name__}.png")
