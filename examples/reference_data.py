"""The papers' tables, which are public but not shipped here.

Save them as CSV files in one folder, and name it in SKDIRICHLET_REFERENCE_DATA.
"""

import os
from pathlib import Path

import pandas as pd

from skdirichlet.priors import Gamma, InverseGamma, InverseWishart, Normal

SOURCES = {
    "aids": "`aids` in the R package JM (Abrams and others 1994)",
    "asia": "`asia` in the R package glmdm (Koch and Cranmer 2007)",
    "nodal": "`nodal` in the R package DPpackage (Brown 1980)",
    "rats": "`rats` in the R package DPpackage (Gelfand and others 1990)",
    "seizures": "`seizures` in the R package DPpackage (Thall and Vail 1990)",
    "ssas": "`ssas` in the R package glmdm (Scottish Social Attitudes Survey 2006)",
    "toenail": "`toenail` in the R package DPpackage (De Backer and others 1998)",
}

# Basu and Chib's (2003) models of the nodal and CD4 data.
NODAL_MODEL = {"intercept_prior": Normal(0.75, 5), "coef_prior": Normal(0.75, 5)}
CD4_MODEL = {
    "group_column": "patient",
    "random_slopes": ["t"],
    "intercept_prior": Normal(10, 2),
    "coef_prior": Normal([0, 0, 0, -3, 0], [1, 0.1, 1, 1, 1]),
    "effect_prior": InverseWishart(24, [[96, 0], [0, 1.5]]),
    "noise_prior": InverseGamma(3, 60),
    "concentration": Gamma(20, 1),
}


class MissingData(FileNotFoundError):
    """Says which file is needed, and where it is published."""


def read(name):
    folder = os.environ.get("SKDIRICHLET_REFERENCE_DATA")
    if not folder or not (Path(folder) / f"{name}.csv").exists():
        raise MissingData(
            f"Not run: this needs {name}.csv in the folder that SKDIRICHLET_REFERENCE_DATA names. "
            f"It is published as {SOURCES[name]}."
        )
    return pd.read_csv(Path(folder) / f"{name}.csv")


def toenail():
    data = read("toenail")
    X = data[["ID", "treatment", "month"]].rename(columns={"ID": "patient"})
    return X.assign(treatment_month=data.treatment * data.month), data.outcome


def seizures():
    data = read("seizures")
    after = (data.visit > 0).astype(float)
    X = {"patient": data.id, "treatment": data.trt, "after": after}
    return pd.DataFrame(
        X | {"treatment_after": data.trt * after, "weeks": 8 - 6 * after}
    ), data.seize


def cd4():
    data = read("aids")
    t, ddi, aids = data.obstime, 1.0 * (data.drug == "ddI"), 1.0 * (data.prevOI == "AIDS")
    X = {"patient": data.patient, "t": t, "ddI": ddi, "ddI_t": ddi * t}
    return pd.DataFrame(X | {"AIDS": aids, "AIDS_t": aids * t}), data.CD4


def nodal():
    data = read("nodal")
    X = data[["acid", "xray", "size", "grade"]]
    return X.assign(acid=X.acid.transform("log")).rename(columns={"acid": "log_acid"}), data.ssln


def run_all(*studies):
    """Run each study that has its data."""
    for study in studies:
        try:
            study()
        except MissingData as missing:
            print(missing)
        print()
