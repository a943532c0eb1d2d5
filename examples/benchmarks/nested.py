"""The clusterer's ways of fitting against each other, in one run and on one core.

    python examples/benchmarks/nested.py samplers    # mixing, and time to the true partition
    python examples/benchmarks/nested.py growth      # cost at ten times the rows or the groups
    python examples/benchmarks/nested.py variational # against MCMC and BayesianGaussianMixture
    python examples/benchmarks/nested.py many        # a whole default fit of 400 small groups

Times are CPU seconds. They count warm-up and leave out compiling.
"""

import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import BayesianGaussianMixture
from threadpoolctl import threadpool_limits

from skdirichlet.cluster import NestedDPClusterer

sys.path.insert(0, str(Path(__file__).parents[1] / "papers"))
from rodriguez_dunson_gelfand import simulate  # noqa: E402

SAMPLERS = ["auto", "blocked"]
MOST_SWEEPS = 256


def timed(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def fit(table, **params):
    defaults = {"group_column": "centre", "compute_marginal_likelihood": False, "random_state": 0}
    return timed(NestedDPClusterer(**defaults | params).fit, table)


def effective_draws():
    """Two chains start apart and two together, so a sampler that stays put gets few draws."""
    table, rows = simulate(20, 100, seed=1)[0], {}
    for sampler in SAMPLERS:
        model, seconds = fit(table, sampler=sampler)
        summary = model.summary()
        rates = (summary["ess"] / seconds).add_suffix(" a second")
        rows[sampler] = {"seconds": seconds, "worst R-hat": summary["r_hat"].max(), **rates}
    print("\nEffective draws, 20 centres of 100 rows")
    print(pd.DataFrame(rows).round(2).to_string())


def seconds_to_truth(table, kinds, **params):
    """The time of the shortest chain, doubling from 4 sweeps, whose last draw is the truth."""
    for n_sweeps in 2 ** np.arange(2, MOST_SWEEPS.bit_length()):
        model, seconds = fit(table, n_chains=1, n_warmup=int(n_sweeps) - 1, n_draws=1, **params)
        if adjusted_rand_score(kinds, model.group_labels_) == 1:
            return f"{seconds:.2f}"
    return f"not in {seconds:.0f}"


def time_to_truth():
    print(f"\nSeconds to the true partition, 20 centres of 500 rows, in {MOST_SWEEPS} sweeps")
    for sampler in SAMPLERS:
        for init in ["together", "apart"]:
            tables = [simulate(20, 500, seed) for seed in range(3)]
            found = [seconds_to_truth(*one, sampler=sampler, init=init) for one in tables]
            print(f"{sampler:8} {init:9} {', '.join(found)}", flush=True)
    model, seconds = fit(simulate(20, 500, seed=0)[0], compute_marginal_likelihood=True)
    print(f"A default fit: {seconds:.0f} s, with an error of {model.marginal_likelihood_se_:.2f}")


def costs(n_centres, n_rows):
    """With no centres, a plain mixture. Memory is the peak that NumPy and Python allocate."""
    table = simulate(n_centres or 4, n_rows if n_centres else n_rows // 4, seed=0)[0]
    params = {"n_chains": 2, "n_warmup": 100, "n_draws": 200}
    if not n_centres:
        table, params = table[["y"]], params | {"group_column": None}
    model, sampling = fit(table, **params)
    whole = fit(table, compute_marginal_likelihood=True, **params)[1]
    scoring = timed(model.score_samples, table)[1]
    tracemalloc.start()
    fit(table, compute_marginal_likelihood=True, **params)[0].score_samples(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return pd.Series({"fit": sampling, "whole fit": whole, "score": scoring, "MB": peak / 1e6})


def growth():
    sizes = {
        "rows": [(20, 200), (20, 2000)],
        "groups": [(100, 20), (1000, 20)],
        "rows, no groups": [(0, 10_000), (0, 100_000)],
    }
    for name, (small, large) in sizes.items():
        found = pd.DataFrame({small: costs(*small), large: costs(*large)}).T
        found.loc[("ratio", ""), :] = found.iloc[1] / found.iloc[0]
        print(f"\nTen times the {name} (centres, rows)\n{found.round(2).to_string()}", flush=True)


def variational():
    rows = []
    for seed in range(3):
        table, kinds = simulate(20, 500, seed)
        (fast, seconds), slow = fit(table, inference="variational"), fit(table)[1]
        rand = adjusted_rand_score(kinds, fast.group_labels_)
        rows.append({"seconds": seconds, "times as fast as MCMC": slow / seconds, "Rand": rand})
    print(f"\n20 centres of 500 rows\n{pd.DataFrame(rows).round(2).to_string()}", flush=True)
    table, kinds = simulate(1000, 100, seed=0)
    fast, seconds = fit(table, inference="variational")
    pooled = timed(BayesianGaussianMixture(n_components=20, random_state=0).fit, table[["y"]])[1]
    rand = adjusted_rand_score(kinds, fast.group_labels_)
    print(f"1,000 of 100: {seconds:.1f} s, Rand {rand:.2f}; BayesianGaussianMixture {pooled:.1f} s")


def many():
    fit(simulate(4, 200, seed=0)[0], n_draws=30, n_warmup=5, compute_marginal_likelihood=True)
    model, seconds = fit(simulate(400, 20, seed=0)[0], compute_marginal_likelihood=True)
    found = f"{model.marginal_likelihood_:.2f} ± {model.marginal_likelihood_se_:.2f}"
    print(f"\n400 centres of 20 rows: {seconds:.0f} s, for {found}")


def main(parts):
    warnings.simplefilter("ignore")  # short and stuck chains are the subject here
    for sampler in SAMPLERS:
        fit(simulate(4, 20, seed=0)[0], sampler=sampler, n_draws=5, n_warmup=5)
    if "variational" in parts:
        variational()
    if "many" in parts:
        many()
    if "samplers" in parts:
        effective_draws()
        time_to_truth()
    if "growth" in parts:
        growth()


if __name__ == "__main__":
    with threadpool_limits(1):
        main(sys.argv[1:] or ["samplers", "growth"])
