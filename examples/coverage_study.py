"""Do 90% intervals cover 90%, and when do Dirichlet effects beat normal ones?

Also a test of Kyung, Gill and Casella's claim that Dirichlet effects shorten intervals.
Usage: python examples/coverage_study.py [replications]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

from skdirichlet import (
    DirichletLinearRegressor,
    DirichletLogitClassifier,
    DirichletPoissonRegressor,
)

N_GROUPS, SIZE = 60, 8
# Each has mean 0 and variance 1.
TRUTHS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "two humps": lambda rng, n: rng.choice([-0.98, 0.98], n) + rng.normal(0, 0.2, n),
    "skewed": lambda rng, n: rng.exponential(size=n) - 1,
}
FAMILIES = {
    "linear": (DirichletLinearRegressor, lambda eta: eta, lambda rng, mean: rng.normal(mean)),
    "logit": (
        DirichletLogitClassifier,
        lambda eta: special.expit(eta),
        lambda rng, mean: rng.binomial(1, mean),
    ),
    "poisson": (DirichletPoissonRegressor, np.exp, lambda rng, mean: rng.poisson(mean)),
}


def covers(bounds, truth):
    return np.mean((bounds[..., 0] <= truth) & (truth <= bounds[..., 1]))


def replicate(family, truth, seed):
    """Fit both models to one table. Half the groups of the new rows are unseen."""
    estimator, mean_of, draw = FAMILIES[family]
    rng = np.random.default_rng(seed)
    effects, treated = TRUTHS[truth](rng, 2 * N_GROUPS), np.arange(2 * N_GROUPS) % 2

    def rows(group):
        X = pd.DataFrame({"x": rng.normal(size=len(group)), "treated": treated[group], "g": group})
        mean = mean_of(0.5 * X["x"] + 0.5 * X["treated"] + effects[group]).to_numpy()
        return X, mean, draw(rng, mean)

    X, _, y = rows(np.repeat(np.arange(N_GROUPS), SIZE))
    new, mean, outcome = rows(np.arange(2 * N_GROUPS))
    for kind in ("dirichlet", "normal"):
        model = estimator(group_column="g", random_effects=kind, n_chains=2, random_state=seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # every fit counts, whether or not it would warn
            model.fit(X, y)
        bounds = model.summary().loc[["x", "treated"], ["lower", "upper"]].to_numpy()
        of_mean = model.predict_interval(new)
        centred = effects[:N_GROUPS] - effects[:N_GROUPS].mean()
        estimated = model.group_effects_[:, 0] - model.group_effects_.mean()
        yield {
            "family": family,
            "truth": truth,
            "model": kind,
            "coef": covers(bounds, 0.5),
            "seen mean": covers(of_mean[:N_GROUPS], mean[:N_GROUPS]),
            "unseen mean": covers(of_mean[N_GROUPS:], mean[N_GROUPS:]),
            "outcome": covers(model.predict_interval(new, kind="outcome"), outcome),
            "length x": np.ptp(bounds[0]),
            "length treated": np.ptp(bounds[1]),
            "effect RMSE": np.sqrt(np.mean((estimated - centred) ** 2)),
            "evidence": model.marginal_likelihood_,
        }


def both_models(*arguments):
    return list(replicate(*arguments))


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 30
    tasks = [(family, truth) for family in FAMILIES for truth in TRUTHS for _ in range(count)]
    results = Parallel(n_jobs=-1)(delayed(both_models)(*t, seed) for seed, t in enumerate(tasks))
    table = pd.DataFrame(sum(results, [])).groupby(["family", "truth", "model"], sort=False).mean()
    table["evidence"] -= table["evidence"].groupby(["family", "truth"]).transform("last")
    print(f"Means over {count} tables; evidence is the log Bayes factor over normal effects.")
    print(table.round(3).to_string())
