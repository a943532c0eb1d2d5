"""Generated formulas give the model matrices that lme4's `lFormula` gives."""

import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest

from skdirichlet._table import open_table
from skdirichlet._table.formula import read_formula

N_FORMULAS, N_ROWS = 400, 300
VARIABLES = [
    *["x", "z", "a", "b", "flag"] * 3,
    *["log(z)", "I(x^2)", "factor(k)", "I(x > 0)", "I(!flag)", "I(z > 2 & flag)", "poly(x, 2)"],
    *["I(x * !flag)", "I(a %in% c('p', 'r'))", "I(k == 1 & x < 1)", "scale(z)", "I(k %% 2)"],
]
BARS = ["1", "x", "0 + x", "a", "0 + b", "x:b", "x * flag", "flag - 1", "log(z) + x", "b / x"]
SCRIPT = """
table <- read.csv("table.csv", stringsAsFactors = TRUE)
control <- lme4::lmerControl(check.nobs.vs.nRE = "ignore", check.rankX = "ignore",
                             check.scaleX = "ignore")
formulas <- readLines("formulas.txt")
for (i in seq_along(formulas)) {
  found <- lme4::lFormula(as.formula(formulas[i]), table, control = control)
  write.csv(cbind(zero = 0, found$X), paste0(i, "-fixed.csv"), row.names = FALSE)
  # Each block's own covariance of the rows, were its effects independent with variance 1.
  total <- Reduce(`+`, lapply(found$reTrms$Ztlist, function(z) as.matrix(Matrix::crossprod(z))))
  writeLines(format(c(sort(lengths(found$reTrms$cnms)), total[1:40, 1:40]), digits = 15),
             paste0(i, "-random.txt"))
}
"""


def some_terms(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return str(rng.choice(VARIABLES))
    operator = rng.choice([" + ", " + ", " * ", ":", " / ", " %in% ", " - "])
    text = some_terms(rng, depth - 1) + operator + some_terms(rng, depth - 1)
    text += rng.choice(["", " - 1", " + 0", " + 1"], p=[0.85, 0.07, 0.04, 0.04])
    return rng.choice(["{}", "({})", "({})^2"], p=[0.45, 0.45, 0.1]).format(text)


def some_formula(rng):
    factors = rng.permutation(["g", "h", "g:b"])[: rng.integers(1, 3)]
    bars = [f"({rng.choice(BARS)} {rng.choice(['|', '||'])} {factor})" for factor in factors]
    return f"y ~ {some_terms(rng, 2)} + {' + '.join(bars)}".replace("(1 ||", "(1 |")


def rank(*matrices):
    return np.linalg.matrix_rank(np.column_stack([np.zeros(N_ROWS), *matrices]), tol=1e-7)


@pytest.mark.slow
def test_generated_formulas_are_read_as_lme4_reads_them(tmp_path):
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(lme4)"]).returncode:
        pytest.skip("R with lme4 is not installed")
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"y": rng.normal(size=N_ROWS), "x": rng.normal(size=N_ROWS)})
    X["z"], X["flag"] = rng.uniform(1, 3, N_ROWS), rng.random(N_ROWS) < 0.5
    for name, levels in {"a": "pqr", "b": "uv", "g": "ABCDEF", "h": "GHIJK"}.items():
        X[name] = rng.choice(list(levels), N_ROWS)
    X["k"] = rng.integers(1, 4, N_ROWS)
    formulas = [some_formula(rng) for _ in range(N_FORMULAS)]
    X.assign(flag=X["flag"].astype(str).str.upper()).to_csv(tmp_path / "table.csv", index=False)
    (tmp_path / "formulas.txt").write_text("\n".join(formulas) + "\n")
    (tmp_path / "script.R").write_text(SCRIPT)
    subprocess.run(["Rscript", "script.R"], cwd=tmp_path, check=True)

    refused, misread = [], []
    for i, formula in enumerate(formulas, start=1):
        try:
            with warnings.catch_warnings(action="ignore"):
                table, layout, _, has_intercept = read_formula(
                    formula, open_table(X), None, None, {}
                )
        except ValueError:
            refused.append(formula)
            continue
        ours = np.column_stack([np.ones((N_ROWS, int(has_intercept))), table.values])
        theirs = pd.read_csv(tmp_path / f"{i}-fixed.csv").to_numpy()
        sizes, total = [], np.zeros((40, 40))
        every = zip(layout["random"], table.slopes, [table.codes, *table.other_codes], strict=True)
        for random, slopes, codes in every:
            z = np.column_stack([np.ones((N_ROWS, int(random["has_intercept"]))), slopes])[:40]
            total += z @ z.T * (codes[:40, None] == codes[:40])
            sizes += map(len, random["blocks"])
        found, wanted = np.append(sorted(sizes), total), np.loadtxt(tmp_path / f"{i}-random.txt")
        same_random = found.shape == wanted.shape and np.allclose(found, wanted)
        if not (same_random and rank(ours) == rank(theirs) == rank(ours, theirs)):
            misread.append(formula)
    assert misread == []
    assert len(refused) < N_FORMULAS / 20, refused
