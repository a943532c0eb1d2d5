"""Which schools have the same distribution of mathematics scores, once pupils are alike?

Run it as `python examples/cluster_schools.py`, which takes 40 schools, or add `--all` for all 160.
"""

import sys

from skdirichlet.cluster import NestedDPClusterer
from skdirichlet.datasets import load_schools

COVARIATES = ["ses", "minority", "female"]


def main(every_school=False):
    pupils = load_schools().frame
    schools = pupils["school"].unique()[:: 1 if every_school else 4]
    pupils = pupils[pupils["school"].isin(schools)]
    table, held_out = pupils[["school", "score", *COVARIATES]], pupils["school"].isin(schools[:3])

    model = NestedDPClusterer(
        group_column="school",
        covariates=COVARIATES,
        compute_marginal_likelihood=False,
        random_state=0,
    ).fit(table[~held_out])
    print("What the pupils' backgrounds add to a score, and the number of clusters:")
    print(model.summary().round(2).to_string())

    fitted = pupils[~held_out].assign(cluster=model.labels_)
    fitted["adjusted"] = fitted["score"] - fitted[COVARIATES].to_numpy(float) @ model.coef_
    clusters = fitted.groupby("cluster").agg(
        schools=("school", "nunique"),
        mean=("adjusted", "mean"),
        sd=("adjusted", "std"),
        skewness=("adjusted", "skew"),
        catholic=("catholic", "mean"),
    )
    print("\nThe adjusted scores in each cluster. The model was not told the schools' sector.")
    print(clusters.round(2).to_string())

    print("\nThree schools left out of the fit: the chance of each cluster, and of a new kind.")
    print(model.predict_groups(table[held_out]).round(2).to_string())


if __name__ == "__main__":
    main(every_school="--all" in sys.argv)
