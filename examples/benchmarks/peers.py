"""Our speed against other programs.

Usage: python examples/benchmarks/peers.py [studies] [--problems names] [--rounds n]

    dppackage, numpyro      effective draws a second of the same Dirichlet posterior
    lme4, gpboost, bambi    a default fit of normal effects, with its evidence
    samplers                the papers' schemes against the default

Both sides run here, one after the other, on one core. Warm-up counts and compiling does not. Our
time is the whole of `fit`, with the evidence only where it says so. The effective sample size is
the bulk estimate for all. A peer that is not installed is reported as not run.
"""

import argparse
import os
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from normal_problems import NORMAL_PROBLEMS
from numpyro_peer import numpyro_fit
from problems import PROBLEMS, reference_data
from python_peers import bambi, gpboost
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


def race(peer, n_warmup, n_draws, problems, n_rounds):
    """The sides take turns. Their draws are the same in each round, and the best time counts."""
    for name, problem in problems:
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


def normal_fit(problem, **params):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        model = problem.fit_ours(**params)
    return time.perf_counter() - start, model


def against_normal_effects(peer, problems, n_rounds):
    """A default fit with its evidence. The sides take turns, and the best time counts."""
    for name, problem in problems:
        short = 250 if len(problem.factors) == 1 else 10
        normal_fit(problem, n_draws=short, n_warmup=20)  # compiles
        try:
            rounds = [(peer(problem), normal_fit(problem)) for _ in range(n_rounds)]
        except NotImplementedError as reason:
            print(f"{name}: {peer.__name__} not run, as {reason}")
            continue
        if rounds[0][0] is None:
            print(f"{name}: {peer.__name__} not run, as it is not installed")
            continue
        best = (min(side, key=lambda run: run[0]) for side in zip(*rounds, strict=True))
        (theirs, they), (seconds, model) = best
        we = model.summary().loc[problem.features]
        gap = ((we["mean"] - they["estimate"]) / they["se"]).abs().max()
        line = (
            f"{name}: {seconds:.3f} s, {peer.__name__} {theirs:.3f} s, a ratio of "
            f"{seconds / theirs:.2f}; largest gap {gap:.2f} errors; fewest effective draws "
            f"{we['ess'].min():.0f}; evidence ± {model.marginal_likelihood_se_:.2f}"
        )
        if "ess" in they:
            fast, slow = we["ess"].min() / seconds, they["ess"].min() / theirs
            line += f"; {fast:.0f} against {slow:.1f} a second, {fast / slow:.0f} times"
        print(line, flush=True)


def our_samplers(problems):
    others = {
        "logit": ["slice", "ks"],
        "probit": ["gibbs"],
        "poisson": ["slice", "metropolis"],
        "linear": ["gibbs"],
    }
    for name, problem in problems:
        choices = [{"sampler": sampler} for sampler in ["auto", *others[problem.family]]]
        seaters = ["restaurant", "multinomial", "multinomial-metropolis", "blocked"]
        for choice in choices + [{"partition_sampler": seater} for seater in seaters]:
            rate = rates(*ours(problem, n_chains=1, n_draws=2000, **choice))["per second"]
            print(
                f"{name}, {choice}: slowest coefficient {rate[problem.features].min():.1f}/s, "
                f"slowest of all {rate.min():.1f}/s"
            )


def loaded(loaders, names):
    for name in names or loaders:
        if name in loaders:
            try:
                yield name, loaders[name]()
            except (reference_data.MissingData, ModuleNotFoundError) as missing:
                print(f"{name}: {missing}")


# Each study's function, its problems, and its usual number of rounds.
STUDIES = {
    "dppackage": (partial(race, dppackage, 1000, 5000), PROBLEMS, 3),
    "numpyro": (partial(race, numpyro_fit, 300, 1000), PROBLEMS, 1),
    "lme4": (partial(against_normal_effects, lme4), NORMAL_PROBLEMS, 3),
    "gpboost": (partial(against_normal_effects, gpboost), NORMAL_PROBLEMS, 3),
    "bambi": (partial(against_normal_effects, bambi), NORMAL_PROBLEMS, 1),
    "samplers": (lambda problems, _: our_samplers(problems), PROBLEMS, 1),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--problems", nargs="+", choices=list(NORMAL_PROBLEMS))
    parser.add_argument("--rounds", type=int)
    asked = parser.parse_args()
    if unknown := set(asked.studies) - set(STUDIES):
        parser.error(f"there is no study {min(unknown)!r}; choose from {', '.join(STUDIES)}")
    if hasattr(os, "sched_setaffinity"):  # R inherits this
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    for study, loaders, n_rounds in map(STUDIES.get, asked.studies or STUDIES):
        study(loaded(loaders, asked.problems), asked.rounds or n_rounds)
        print()
