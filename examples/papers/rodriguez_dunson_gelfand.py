"""The simulation study of Rodríguez, Dunson and Gelfand (2008, section 6).

Centres are drawn in equal numbers from four mixtures of normals. T1 and T2 differ in their weights
alone, and T4 is T3 with a small bump far to the right. The priors are the paper's.

    python examples/papers/rodriguez_dunson_gelfand.py           # 20 centres of 100 rows
    python examples/papers/rodriguez_dunson_gelfand.py --full    # more sizes, in a few minutes
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.metrics import adjusted_rand_score

from skdirichlet.cluster import NestedDPClusterer
from skdirichlet.priors import NormalInverseGamma

# Table 1: weights, means and variances.
MIXTURES = [
    ([0.75, 0.25], [0, 3], [1, 2]),
    ([0.55, 0.45], [0, 3], [1, 2]),
    ([0.40, 0.30, 0.30], [0, -2, 2], [1, 2, 2]),
    ([0.39, 0.29, 0.29, 0.03], [0, -2, 2, 10], [1, 2, 2, 1]),
]
PRIORS = {
    "group_concentration": 1.0,
    "observation_concentration": 1.0,
    "base_prior": NormalInverseGamma(0, 0.01, 3, 1),
}
GRID = np.linspace(-10, 16, 521)


def simulate(n_centres, n_rows, seed):
    """A table of "centre" and "y", and each centre's kind. `n_rows` may give a size for each."""
    rng, kinds = np.random.default_rng(seed), 4 * np.arange(n_centres) // n_centres
    sizes, outcomes = np.broadcast_to(n_rows, n_centres), []
    for kind, size in zip(kinds, sizes, strict=True):
        weights, means, variances = map(np.array, MIXTURES[kind])
        component = rng.choice(len(weights), size, p=weights)
        outcomes.append(rng.normal(means[component], np.sqrt(variances[component])))
    centres = np.repeat(np.arange(n_centres), sizes)
    return pd.DataFrame({"centre": centres, "y": np.concatenate(outcomes)}), kinds


def divergence(kind, log_density):
    """Kullback and Leibler's, from a kind's true density to an estimate of it on `GRID`."""
    weights, means, variances = MIXTURES[kind]
    truth = stats.norm.pdf(GRID[:, None], means, np.sqrt(variances)) @ weights
    return np.trapezoid(truth * (np.log(truth) - log_density), GRID)


def divergences(model, table, kinds, centres):
    """For some centres, that of the nested model, and of a mixture fitted to the centre alone."""
    alone = NestedDPClusterer(**model.get_params() | {"group_column": None})
    found = []
    for centre in centres:
        nested = model.score_samples(pd.DataFrame({"centre": centre, "y": GRID}))
        alone.fit(table.loc[table["centre"] == centre, ["y"]])
        single = alone.score_samples(pd.DataFrame({"y": GRID}))
        found.append([divergence(kinds[centre], nested), divergence(kinds[centre], single)])
    return pd.DataFrame(found, index=centres, columns=["nested", "alone"])


def study(n_centres, n_rows):
    table, kinds = simulate(n_centres, n_rows, seed=0)
    model = NestedDPClusterer(
        group_column="centre", compute_marginal_likelihood=False, random_state=0, **PRIORS
    ).fit(table)
    rand = adjusted_rand_score(kinds, model.group_labels_)
    print(f"\n{n_centres} centres of {n_rows} rows: {model.n_clusters_} clusters, ", end="")
    print(f"with an adjusted Rand index of {rand:.2f}.")
    print("The chance that two centres share a cluster, by their kinds (the paper's figure 3):")
    together = model.co_clustering().mask(np.eye(n_centres, dtype=bool))
    names = np.array(["T1", "T2", "T3", "T4"])[kinds]
    print(together.groupby(names).mean().T.groupby(names).mean().round(2).to_string())
    return model, table, kinds


def main(full=False):
    found = divergences(*study(20, 100), centres=range(0, 20, 1 if full else 5))
    print("\nKullback-Leibler divergence from the truth to each centre's estimated density:")
    print(f"  first centre: {found['nested'][0]:.3f} nested, {found['alone'][0]:.3f} alone", end="")
    print(" (the paper, on its own data: 0.011 and 0.017)")
    print(f"  mean of {len(found)} centres: {found['nested'].mean():.3f} nested, ", end="")
    print(f"{found['alone'].mean():.3f} alone")
    for size in [(20, 250), (20, 500), (40, 100)] if full else []:
        study(*size)


if __name__ == "__main__":
    main(full="--full" in sys.argv)
