"""Do the flags, intervals and residuals keep their promises? The figures of docs/validation.md.

Usage: python examples/profile_study.py [N_SIMULATIONS]

Each simulation has 100 providers with 20 to 1,000 cases, in four bands of risk. Ordinary providers
have normal effects with an sd of 0.15 in the log odds. In one setting each provider has a chance of
8% to be an outlier, 0.6 to 1 away on either side. The margin is odds a quarter higher or lower.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

from skdirichlet import DirichletBinomialRegressor, DirichletPoissonRegressor

N_PROVIDERS, MARGIN, FDR = 100, np.log(1.25), 0.05
RUN = {"n_chains": 1, "n_draws": 600, "n_warmup": 150, "compute_marginal_likelihood": False}


def simulate(rng, chance_of_outlier):
    """A table, and the truth by provider. The population's median effect is 0."""
    outlier = rng.random(N_PROVIDERS) < chance_of_outlier
    far = rng.choice([-1, 1], N_PROVIDERS) * rng.uniform(0.6, 1, N_PROVIDERS)
    effect = np.where(outlier, far, rng.normal(0, 0.15, N_PROVIDERS))
    sizes = np.exp(rng.uniform(np.log(20), np.log(1000), N_PROVIDERS)).astype(int)
    cases = 1 + rng.multinomial(sizes - 4, rng.dirichlet([4] * 4, N_PROVIDERS)).ravel()
    provider, risk = np.divmod(np.arange(4 * N_PROVIDERS), 4)
    usual = -2.5 + 0.5 * risk
    chance = special.expit(usual + effect[provider])
    table = pd.DataFrame({"provider": provider, "risk": risk, "cases": cases})
    totals = [np.bincount(provider, cases * each) for each in (chance, special.expit(usual))]
    truth = {"effect": effect, "outlier": outlier, "rank": stats.rankdata(effect)}
    truth["ratio"] = totals[0] / totals[1]
    return table.assign(deaths=rng.binomial(cases, chance)), pd.DataFrame(truth)


def rejects(residuals):
    return stats.kstest(residuals, "norm").pvalue < 0.05


def judge(table, truth, kind, seed):
    formula = "deaths ~ risk + (1 | provider)"
    model = DirichletBinomialRegressor(
        formula=formula, trials_column="cases", random_effects=kind, random_state=seed, **RUN
    )
    found = model.fit(table).profile_groups(table, margin=MARGIN, fdr=FDR)
    side = found["flag"].map({"high": 1, "low": -1, "": 0}).astype(int)
    flagged, outlier = side != 0, truth["outlier"]
    wrong = flagged & (side * truth["effect"] <= MARGIN)
    return {
        "flags": flagged.sum(),
        "share wrong": wrong.sum() / max(flagged.sum(), 1),
        "outliers flagged": flagged[outlier].mean(),
        **{
            f"{name} covered": truth[name]
            .between(found[f"{name}_lower"], found[f"{name}_upper"])
            .mean()
            for name in ("ratio", "rank")
        },
        "outliers' error": np.log(found["ratio"] / truth["ratio"])[outlier].abs().mean(),
        "residuals rejected": rejects(model.residuals(table, random_state=seed)),
    }


def judge_counts(rng, dispersion, seed):
    """Whether a Poisson model's residuals are rejected, for 30 groups of 10 counts."""
    X = pd.DataFrame({"site": np.arange(300) // 10, "dose": rng.normal(size=300)})
    mean = np.exp(1.5 + 0.4 * X["dose"] + rng.normal(0, 0.5, 30)[X["site"]])
    y = rng.poisson(mean * (rng.gamma(1 / dispersion, dispersion, 300) if dispersion else 1))
    run = RUN | {"n_draws": 100, "n_warmup": 100, "random_state": seed}
    model = DirichletPoissonRegressor(group_column="site", random_effects="normal", **run)
    return rejects(model.fit(X, y).residuals(X, y, random_state=seed))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the chains are short, and one model is wrong on purpose
    seeds, rows = range(int(sys.argv[1]) if sys.argv[1:] else 200), []
    for seed in seeds:
        for chance in (0.0, 0.08):
            table, truth = simulate(np.random.default_rng([seed, int(chance > 0)]), chance)
            for kind in ("mixture", "normal"):
                setting = {"outliers": chance, "kind": kind}
                rows.append(setting | judge(table, truth, kind, seed))
    results = pd.DataFrame(rows).groupby(["outliers", "kind"])
    print("Means", results.mean().round(3).to_string(), sep="\n")
    print("Their standard errors", results.sem().round(3).to_string(), sep="\n")
    for dispersion in (0.0, 0.5):
        share = np.mean([judge_counts(np.random.default_rng(s), dispersion, s) for s in seeds])
        print(f"Poisson residuals rejected, at a dispersion of {dispersion}: {share:.3f}")
