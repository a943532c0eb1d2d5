"""Which schools have the same distribution of mathematics scores, once pupils are alike?

    python examples/cluster_schools.py [picture.png] [--all]

It takes 40 schools, or all 160 with `--all`. With no file name it shows the picture.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from skdirichlet.cluster import NestedDPClusterer
from skdirichlet.datasets import load_schools
from skdirichlet.plots import GroupDensityDisplay

COVARIATES = ["ses", "minority", "female"]
ALONE = 0.05  # a school is named if its chance of standing alone is at least this


def draw(model, table, schools):
    """The clusters' densities, beside each school's mean and its chance of standing alone."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    GroupDensityDisplay.from_estimator(model, table, ax=left)
    for (cluster, own), line in zip(schools.groupby("cluster"), left.lines, strict=True):
        style = {"color": line.get_color(), "label": f"cluster {cluster}"}
        ends = np.abs(own[["mean_lower", "mean_upper"]].T - own["mean"])
        right.errorbar(own["mean"], own["alone"], xerr=ends, fmt="o", elinewidth=0.4, ms=4, **style)
    for school, row in schools[schools["alone"] >= ALONE].iterrows():
        note, place = f"school {school}", (row["mean"], row["alone"])
        right.annotate(note, place, xytext=(0, 6), textcoords="offset points", ha="center")
    right.set(
        xlabel="A school's mean score, with its 90% interval", ylabel="Chance that it is alone"
    )
    right.spines[["top", "right"]].set_visible(False)
    right.margins(y=0.1)
    right.legend(frameon=False)
    return figure


def main(every_school=False, picture=None):
    pupils = load_schools().frame
    names = pupils["school"].unique()[:: 1 if every_school else 4]
    pupils = pupils[pupils["school"].isin(names)]
    table, held_out = pupils[["school", "score", *COVARIATES]], pupils["school"].isin(names[:3])

    model = NestedDPClusterer(
        group_column="school",
        covariates=COVARIATES,
        random_intercept=True,
        compute_marginal_likelihood=False,
        random_state=0,
    ).fit(table[~held_out])
    print("What the pupils' backgrounds add to a score, and the number of clusters:")
    print(model.summary().round(2).to_string())

    print("\nThree schools left out of the fit: the chance of each cluster, and of a new kind.")
    print(model.predict_groups(table[held_out]).round(2).to_string())

    clusters, schools = model.cluster_summary(), model.group_summary()
    clusters["catholic"] = pupils[~held_out].groupby(model.labels_)["catholic"].mean()
    shown = ["groups", "mean", "mean_lower", "mean_upper", "sd", "q05", "q95", "catholic"]
    print("\nThe scores of a pupil of average background. The model was not told the sector.")
    print(clusters[shown].round(2).to_string())
    print("\nThe schools most likely to stand alone:")
    print(schools.nlargest(4, "alone")[["cluster", "alone", "mean", "sd"]].round(2).to_string())
    figure = draw(model, table[~held_out], schools)
    if picture:
        figure.savefig(picture, dpi=110)
    else:
        plt.show()


if __name__ == "__main__":
    files = [word for word in sys.argv[1:] if word != "--all"]
    main("--all" in sys.argv, *files)
