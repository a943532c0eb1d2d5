"""Run GPBoost and Bambi with their own defaults. Each returns None if it is not installed.

Otherwise they give seconds and a table by coefficient, or raise NotImplementedError. Neither lets
an intercept and a slope be correlated, so with slopes their model is simpler than ours.
"""

import logging
import time

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

LIKELIHOODS = {
    "linear": "gaussian",
    "logit": "bernoulli_logit",
    "probit": "bernoulli_probit",
    "poisson": "poisson",
    "binomial": "binomial_logit",
    "negative binomial": "negative_binomial",
}
FAMILIES = {
    "linear": {"family": "gaussian"},
    "logit": {"family": "bernoulli"},
    "probit": {"family": "bernoulli", "link": "probit"},
    "poisson": {"family": "poisson"},
    "binomial": {"family": "binomial"},
    "negative binomial": {"family": "negativebinomial"},
    "ordinal": {"family": "cumulative"},
}
MOST_ROWS_FOR_NUTS = 20_000


def gpboost(problem):
    """Maximum likelihood under Laplace's approximation, with standard errors."""
    try:
        from gpboost import GPModel
    except ImportError:
        return None
    if problem.family not in LIKELIHOODS:
        raise NotImplementedError(f"it has no {problem.family} model")
    table, options = problem.table, {"likelihood": LIKELIHOODS[problem.family]}
    y, x = (
        table["y"].to_numpy(float),
        np.column_stack([np.ones(len(table)), table[problem.features]]),
    )
    if problem.slopes:
        options["group_rand_coef_data"] = table[problem.slopes].to_numpy(float)
        options["ind_effect_group_rand_coef"] = [1] * len(problem.slopes)
    if problem.family == "binomial":
        options["weights"] = table["trials"].to_numpy(float)
        y = y / options["weights"]
    offset = table["known"].to_numpy() if table["known"].any() else None
    start = time.perf_counter()
    model = GPModel(group_data=table[problem.factors].to_numpy(), num_parallel_threads=1, **options)
    model.fit(y=y, X=x, offset=offset)
    estimates, errors = np.asarray(model.get_coef(std_err=True))[:, 1:]
    seconds = time.perf_counter() - start
    return seconds, pd.DataFrame({"estimate": estimates, "se": errors}, problem.features)


def bambi(problem, n_warmup=500, n_draws=1000):
    """One chain of NUTS. The time is PyMC's own, which leaves out compiling."""
    try:
        import bambi as bmb
    except ImportError:
        return None
    if len(problem.table) > MOST_ROWS_FOR_NUTS:
        raise NotImplementedError(f"NUTS is only tried on up to {MOST_ROWS_FOR_NUTS:,} rows")
    for name in ("bambi", "pymc"):
        logging.getLogger(name).setLevel(logging.ERROR)
    table = problem.table.astype(dict.fromkeys(problem.factors, "category"))
    if problem.family == "ordinal":
        table["y"] = pd.Categorical(table["y"], ordered=True)
    left = "p(y, trials)" if problem.family == "binomial" else "y"
    model = bmb.Model(f"{left} ~ {problem.right_side()}", table, **FAMILIES[problem.family])
    options = {"chains": 1, "cores": 1, "random_seed": 0, "progressbar": False}
    posterior = model.fit(n_draws, n_warmup, compute_convergence_checks=False, **options).posterior
    draws = [posterior[name].to_numpy().reshape(1, -1) for name in problem.features]
    rows = [(each.mean(), each.std(), float(array_stats.ess(each))) for each in draws]
    found = pd.DataFrame(rows, problem.features, ["estimate", "se", "ess"])
    return posterior.attrs["sampling_time"], found
