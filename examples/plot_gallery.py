"""Draw all the displays on bundled data.

Usage: python examples/plot_gallery.py [OUTPUT.png]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

from skdirichlet import (
    DirichletLinearRegressor,
    DirichletPoissonRegressor,
    NestedDPClusterer,
    plots,
)
from skdirichlet.datasets import load_epilepsy, load_schools, load_sleep_study

default = Path(__file__).parents[1] / "docs/images/gallery.png"
output = Path(sys.argv[1]) if sys.argv[1:] else default
run = {"compute_marginal_likelihood": False, "random_state": 0}

sleep = DirichletLinearRegressor(group_column="subject", **run).fit(
    *load_sleep_study(return_X_y=True)
)
X, y = load_epilepsy(return_X_y=True)
seizures = {
    each: DirichletPoissonRegressor(group_column="patient", random_effects=each, **run).fit(X, y)
    for each in ("dirichlet", "normal")
}
pupils = load_schools().frame[["school", "score"]].query("school < 2700")
schools = NestedDPClusterer(group_column="school", **run).fit(pupils)
# Each school's gap between the sexes, as a study with its standard error.
scores = load_schools().frame.query("school < 2700").groupby(["school", "female"])["score"]
gaps = scores.mean().unstack().diff(axis=1).iloc[:, 1].to_frame("gap")
gaps = gaps.assign(se=(scores.sem().unstack() ** 2).sum(axis=1) ** 0.5).dropna().head(14)
pooled = DirichletLinearRegressor(
    formula="gap ~ 1", noise_sd_column="se", random_effects="normal", **run
).fit(gaps)

figure, axes = plt.subplots(5, 2, figsize=(11.5, 20), layout="constrained")
displays = [
    ("reaction times", plots.EffectDistributionDisplay.from_estimator(sleep, ax=axes[0, 0])),
    ("reaction times", plots.GroupEffectsDisplay.from_estimator(sleep, ax=axes[0, 1])),
    ("seizures", plots.ClusterCountDisplay.from_estimator(seizures["dirichlet"], ax=axes[1, 0])),
    ("seizures", plots.CoefficientDisplay.from_estimator(seizures, ax=axes[1, 1])),
    ("schools", plots.CoClusteringDisplay.from_estimator(schools, ax=axes[2, 0])),
    ("schools", plots.GroupDensityDisplay.from_estimator(schools, pupils, ax=axes[2, 1])),
    (
        "seizures",
        plots.FunnelDisplay.from_estimator(seizures["normal"], X, y, margin=0.4, ax=axes[3, 0]),
    ),
    ("seizures", plots.ResidualDisplay.from_estimator(seizures["normal"], X, y, ax=axes[3, 1])),
    (
        "seizures",
        plots.MarginalMeansDisplay.from_estimator(
            seizures["normal"], X, ["period", "treated"], ax=axes[4, 0]
        ),
    ),
    ("girls less boys", plots.ForestDisplay.from_estimator(pooled, gaps, ax=axes[4, 1])),
]
for data, display in displays:
    display.ax_.set_title(f"{type(display).__name__}: {data}")
output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(output, dpi=90)
print(f"Wrote {output}")
