"""Kyung, Gill and Casella (2010): consistency, the concentration, and the partition samplers.

The paper's simulated tables are not published, so ours are fresh draws from the same designs.
"""

import warnings

import numpy as np

from skdirichlet import DirichletLinearRegressor
from skdirichlet.priors import Gamma, InverseGamma, Normal, concentration_for_clusters

PRIORS = {"coef_prior": Normal(0, 10), "intercept_prior": Normal(0, 10)}
PRIORS |= {"effect_prior": InverseGamma(2, 2), "noise_prior": InverseGamma(2, 1)}


def simulate(n, n_clusters, coef, effect_sd, rng):
    X = rng.normal(size=(n, len(coef) - 1))
    effects = rng.normal(0, effect_sd, n_clusters)[np.arange(n) % n_clusters]
    return X, coef[0] + X @ coef[1:] + effects + rng.normal(size=n)


def fit(X, y, **params):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # one row a group: slow mixing is part of what is measured
        return DirichletLinearRegressor(compute_marginal_likelihood=False, **PRIORS | params).fit(
            X, y
        )


def consistency(rng):
    print("Table 1: posterior mean (sd) of the intercept and slope, whose true values are 1 and 2.")
    for n, paper in [
        (100, "0.618 (0.114), 1.945 (0.110)"),
        (500, "0.927 (0.046), 1.986 (0.045)"),
        (1000, "1.051 (0.032), 2.040 (0.033)"),
    ]:
        concentration = concentration_for_clusters(n // 5, n)
        data = simulate(n, n // 5, [1, 2], 2.0, rng)
        rows = fit(*data, concentration=concentration, random_state=0).summary().head(2)
        ours = ", ".join(f"{row['mean']:.3f} ({row['sd']:.3f})" for _, row in rows.iterrows())
        print(f"  n = {n:4}, concentration {concentration:6.3f}: paper {paper}; ours {ours}")


def concentration(rng, n_tables=30):
    print("Table 2: the concentration's posterior mean for 6 rows in 3 clusters, mean (sd).")
    tables = [simulate(6, 3, [1, 2, 3], 1.0, rng) for _ in range(n_tables)]
    papers = {10: ["1.85 (0.06)", "2.56 (0.14)", "3.07 (0.31)"]}
    papers[100] = ["1.98 (0.01)", "2.95 (0.02)", "3.90 (0.02)"]
    for variance, figures in papers.items():
        for mean, paper in zip([2, 3, 4], figures, strict=True):
            prior = Gamma(mean**2 / variance, mean / variance)
            short = {"concentration": prior, "n_chains": 1, "n_draws": 2000, "n_warmup": 100}
            ours = [fit(*t, **short, random_state=s).concentration_ for s, t in enumerate(tables)]
            print(
                f"  prior mean {mean}, variance {variance:3}: paper {paper}; "
                f"ours {np.mean(ours):.2f} ({np.std(ours):.2f})"
            )


def partition_samplers(rng):
    print("Figure 3: variance over 20 chains of the mean cluster count in 500 draws, relative to")
    print("the restaurant sampler's. The paper reports about 0.5 for the multinomial sampler.")
    for n_clusters in (1, 5, 25, 100):
        data, variances = simulate(100, n_clusters, [1, 2], 2.0, rng), {}
        for name in ("restaurant", "multinomial", "multinomial-metropolis", "auto"):
            run = {"n_chains": 20, "n_draws": 500, "n_warmup": 200, "random_state": 0}
            model = fit(*data, concentration=5.0, partition_sampler=name, **run)
            variances[name] = model.posterior_["n_clusters"].mean(axis=1).var(ddof=1)
        base = variances.pop("restaurant")
        ratios = ", ".join(f"{name} {variance / base:.2f}" for name, variance in variances.items())
        print(f"  {n_clusters:3} true clusters: {ratios}")


if __name__ == "__main__":
    for study in (consistency, concentration, partition_samplers):
        study(np.random.default_rng(0))
    print("For the claim that intervals are shorter, see examples/coverage_study.py.")
