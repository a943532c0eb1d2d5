"""Run DPpackage and lme4 through Rscript. Each returns None if it is not installed."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

FAMILIES = {
    "logit": "binomial('logit')",
    "binomial": "binomial('logit')",
    "probit": "binomial('probit')",
    "poisson": "poisson('log')",
}


def _vector(values):
    return f"c({', '.join(repr(float(value)) for value in np.ravel(values))})"


def _run(package, table, call, result):
    """R's own time for `call`, which sets `fit`, and the table that `result` makes of it."""
    check = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table.to_csv(folder / "data.csv", index=False)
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
    table = problem.X.assign(y=problem.y, known=problem.offset)
    outcome = _run("DPpackage", table, call, "fit$save.state$thetasave")
    if outcome is None:
        return None
    seconds, draws = outcome
    draws = draws.rename(columns={"(Intercept)": "intercept", "ncluster": "n_clusters"})
    return seconds, {name: draws[name].to_numpy()[None] for name in [*normal.index, "n_clusters"]}


def lme4(problem):
    """Seconds, and the maximum likelihood estimates with their standard errors.

    The families that lme4 lacks, or is slow at, go to glmmTMB and ordinal.
    """
    family, left = problem.family, {"binomial": "cbind(y, trials - y)"}
    formula, package = f"{left.get(family, 'y')} ~ {problem.right_side()}", "lme4"
    nodes = 25 if len(problem.factors) == 1 else 1
    call, result = f"lmer({formula}, data)", "coef(summary(fit))"
    if family == "negative binomial":
        package, call, result = "glmmTMB", f"glmmTMB({formula}, data, nbinom2)", f"{result}$cond"
    elif family == "ordinal":
        factors = ", ".join(f"{name} = factor({name})" for name in problem.factors)
        data = f"transform(data, y = ordered(y), {factors})"
        package, call = "ordinal", f"clmm({formula}, data = {data}, nAGQ = {nodes})"
    elif family != "linear":
        call = f"glmer({formula}, data, family = {FAMILIES[family]}, nAGQ = {nodes})"
    outcome = _run(package, problem.table, call, f"{result}[, 1:2]")
    if outcome is None:
        return None
    seconds, table = outcome
    return seconds, table.loc[problem.features].set_axis(["estimate", "se"], axis=1)
