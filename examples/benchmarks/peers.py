"""Effective draws a second against other programs, on the same posteriors.

Usage: python examples/benchmarks/peers.py [dppackage] [numpyro] [lme4] [samplers]

Both sides run here, one after the other, on one core. Warm-up counts and compiling does not. Our
time is the whole of `fit` without the evidence, which the peers do not give. The effective sample
size is ArviZ's bulk estimate for all. A peer that is not installed is reported as not run.
"""

import os
import sys
import time
import warnings

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from numpyro_peer import numpyro_fit
from problems import PROBLEMS, reference_data
from r_peers import dppackage, lme4
from sklearn.base import clone


def ours(problem, **params):
    """Seconds, and the draws of each quantity."""
    model = clone(problem.model).set_params(compute_marginal_likelihood=False, random_state=0)
    model.set_params(**params)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        clone(model).set_params(n_draws=50, n_warmup=50).fit(problem.X, problem.y)  # compiles
        start = time.perf_counter()
        posterior = model.fit(problem.X, problem.y).posterior_
    seconds = time.perf_counter() - start
    draws = dict(zip(problem.features, np.moveaxis(posterior["coef"], 2, 0), strict=True))
    return seconds, draws | {k: posterior[k] for k in ("intercept", "n_clusters") if k in posterior}


def rates(seconds, draws):
    rows = {
        name: (
            values.mean(),
            array_stats.mcse(1.0 * values),
            array_stats.ess(1.0 * values) / seconds,
        )
        for name, values in draws.items()
    }
    return pd.DataFrame(rows, index=["mean", "error", "per second"], dtype=float).T


def race(peer, n_warmup, n_draws, n_rounds):
    """The sides take turns. Their draws are the same in each round, and the best time counts."""
    for name, load in PROBLEMS.items():
        problem = load()
        rounds = []
        for _ in range(n_rounds):
            rounds.append([peer(problem, n_warmup, n_draws)])
            if rounds[0][0] is None:
                print(f"{peer.__name__}: not run, as it is not installed")
                return
            rounds[-1].append(ours(problem, n_chains=1, n_warmup=500, n_draws=20_000))
        result, mine = (min(side, key=lambda run: run[0]) for side in zip(*rounds, strict=True))
        we, they = rates(*mine), rates(*result)
        gaps = (we["mean"] - they["mean"]) / np.hypot(we["error"], they["error"])
        table = pd.concat({"skdirichlet": we, peer.__name__: they}, axis=1)
        print(f"\n{name}: {mine[0]:.1f} s against {result[0]:.1f} s\n{table.round(3).to_string()}")
        verdict = "agree" if gaps.abs().max() < 4 else "DISAGREE"
        print(f"posteriors {verdict}: the largest gap is {gaps.abs().max():.1f} standard errors")
        for label, rows in [
            ("slowest of all", we.index),
            ("slowest coefficient", problem.features),
        ]:
            fast, slow = (side.loc[rows, "per second"].min() for side in (we, they))
            print(
                f"{label}: {fast:.0f} against {slow:.2f} a second, {fast / slow:.0f} times",
                flush=True,
            )


def against_lme4():
    for name, load in PROBLEMS.items():
        problem = load()
        result = lme4(problem)
        if result is None:
            print("lme4: not run, as it is not installed")
            return
        seconds, draws = ours(problem, random_effects="normal")
        gap = (
            ((rates(seconds, draws)["mean"] - result[1]["estimate"]) / result[1]["se"]).abs().max()
        )
        print(f"{name}: {seconds:.2f} s, lme4 {result[0]:.2f} s; largest gap {gap:.2f} errors")


def our_samplers():
    others = {
        "logit": ["slice", "ks"],
        "probit": ["gibbs"],
        "poisson": ["slice", "metropolis"],
        "linear": ["gibbs"],
    }
    for name, load in PROBLEMS.items():
        problem = load()
        choices = [{"sampler": sampler} for sampler in ["auto", *others[problem.family]]]
        seaters = ["restaurant", "multinomial", "multinomial-metropolis"]
        for choice in choices + [{"partition_sampler": seater} for seater in seaters]:
            rate = rates(*ours(problem, n_chains=1, n_draws=2000, **choice))["per second"]
            print(
                f"{name}, {choice}: slowest coefficient {rate[problem.features].min():.1f}/s, "
                f"slowest of all {rate.min():.1f}/s"
            )


STUDIES = {
    "dppackage": lambda: race(dppackage, 1000, 5000, 3),
    "numpyro": lambda: race(numpyro_fit, 300, 1000, 1),
    "lme4": against_lme4,
    "samplers": our_samplers,
}

if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):  # R inherits this
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    reference_data.run_all(*(STUDIES[name] for name in sys.argv[1:] or STUDIES))
