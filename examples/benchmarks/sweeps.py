"""What a sweep of each family costs, in Poisson sweeps on the same table.

    python examples/benchmarks/sweeps.py [random_effects] [rows] [groups]

The figures are ratios of CPU time, each the best of three fits of one chain.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import special

import skdirichlet

effects, n_rows, n_groups = [*sys.argv[1:], *["mixture", 5000, 100][len(sys.argv) - 1 :]]
n_rows, n_groups, rng = int(n_rows), int(n_groups), np.random.default_rng(0)
X = pd.DataFrame(rng.normal(size=(n_rows, 4)), columns=list("abcd"))
eta = X.to_numpy() @ [0.3, -0.2, 0.1, 0] + rng.normal(0, 0.5, n_groups)[X.index % n_groups]
X["group"], mean = X.index % n_groups, np.exp(eta)
counts, is_count = rng.poisson(3 * mean), rng.random(n_rows) > 0.3
spread = rng.poisson(rng.gamma(3, mean))
life, lost = rng.exponential(1 / mean), rng.exponential(2, n_rows)
times, share = np.column_stack([np.minimum(life, lost), life < lost]), special.expit(eta)
MODELS = {
    "poisson": ("Poisson", {}, counts),
    "piecewise survival": ("Survival", {}, times),
    "weibull survival": ("Survival", {"baseline": "weibull"}, times),
    "zeros, poisson": ("Poisson", {"zero_inflation": True}, counts * is_count),
    "zeros, with a column": ("Poisson", {"zero_inflation": ["a"]}, counts * is_count),
    "zeros, negative binomial": ("NegativeBinomial", {"zero_inflation": True}, spread * is_count),
    "gamma": ("Gamma", {}, rng.gamma(3, mean)),
    "beta": ("Beta", {}, rng.beta(10 * share, 10 - 10 * share)),
    "student noise": ("Linear", {"noise_df": 4}, eta + rng.standard_t(4, n_rows)),
    "noise by group": ("Linear", {"noise_by_group": True}, eta + rng.normal(size=n_rows)),
}

warnings.simplefilter("ignore")
seconds = dict.fromkeys(MODELS, np.inf)
for _ in range(3):
    for name, (kind, parameters, y) in MODELS.items():
        model = getattr(skdirichlet, f"Dirichlet{kind}Regressor")(
            group_column="group",
            random_effects=effects,
            n_chains=1,
            compute_marginal_likelihood=False,
            random_state=0,
            **parameters,
        )
        began = time.process_time()
        model.fit(X, y)
        seconds[name] = min(seconds[name], time.process_time() - began)
for name, spent in seconds.items():
    print(f"{name}: {spent:.2f} s, {spent / seconds['poisson']:.2f} Poisson sweeps")
