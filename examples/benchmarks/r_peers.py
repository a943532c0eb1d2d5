"""Run DPpackage and lme4 through Rscript. Each returns None if it is not installed."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

FAMILIES = {
    "logit": "binomial('logit')",
    "probit": "binomial('probit')",
    "poisson": "poisson('log')",
}


def _vector(values):
    return f"c({', '.join(repr(float(value)) for value in np.ravel(values))})"


def _run(package, problem, call, result):
    """R's own time for `call`, which sets `fit`, and the table that `result` makes of it."""
    check = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        problem.X.assign(y=problem.y, known=problem.offset).to_csv(folder / "data.csv", index=False)
        (folder / "run.R").write_text(
            f"library({package}); set.seed(1); data <- read.csv('data.csv'); attach(data)\n"
            f"cat(system.time(fit <- {call})[['elapsed']], file = 'seconds')\n"
            f"write.csv({result}, 'result.csv')\n"
        )
        done = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{package} failed:\n{done.stderr}")
        return float((folder / "seconds").read_text()), pd.read_csv(
            folder / "result.csv", index_col=0
        )


def dppackage(problem, n_warmup, n_draws):
    """Seconds, and a (1, draw) array for each quantity."""
    model, normal = problem.model, problem.normal_priors()
    random = normal.loc[["intercept", *problem.slopes]]
    fixed, (df, scale) = normal.drop(random.index), problem.wishart_prior()
    prior = (
        f"a0 = {model.concentration.shape}, b0 = {model.concentration.rate}, nu0 = {df}, "
        f"tinv = matrix({_vector(scale)}, {len(scale)}), "
        f"mub = {_vector(random['mean'])}, Sb = diag({_vector(random.sd**2)}, {len(random)}), "
        f"beta0 = {_vector(fixed['mean'])}, Sbeta0 = diag({_vector(fixed.sd**2)}, {len(fixed)})"
    )
    if problem.family == "linear":
        start = "DPlmm("
        prior += f", tau1 = {2 * model.noise_prior.shape}, tau2 = {2 * model.noise_prior.scale}"
    else:
        offset = "offset = known, " if problem.family == "poisson" else ""
        start = f"DPglmm(family = {FAMILIES[problem.family]}, {offset}"
    call = (
        f"{start}fixed = y ~ {' + '.join(fixed.index)}, "
        f"random = ~ {' + '.join(problem.slopes or ['1'])} | patient, prior = list({prior}), "
        f"mcmc = list(nburn = {n_warmup}, nsave = {n_draws}, nskip = 0, ndisplay = {n_draws}), "
        "state = NULL, status = TRUE)"
    )
    outcome = _run("DPpackage", problem, call, "fit$save.state$thetasave")
    if outcome is None:
        return None
    seconds, draws = outcome
    draws = draws.rename(columns={"(Intercept)": "intercept", "ncluster": "n_clusters"})
    return seconds, {name: draws[name].to_numpy()[None] for name in [*normal.index, "n_clusters"]}


def lme4(problem):
    """Seconds, and the maximum likelihood estimates with their standard errors."""
    terms = " + ".join(["1", *problem.slopes])
    formula = f"y ~ {' + '.join(problem.features)} + offset(known) + ({terms} | patient), data"
    call = f"lmer({formula})"
    if problem.family != "linear":
        call = f"glmer({formula}, family = {FAMILIES[problem.family]}, nAGQ = 25)"
    outcome = _run("lme4", problem, call, "coef(summary(fit))[, 1:2]")
    if outcome is None:
        return None
    seconds, table = outcome
    return seconds, table.set_axis(["estimate", "se"], axis=1).set_axis(
        ["intercept", *problem.features]
    )
