"""From a table of pupils to a report on 160 schools. docs/profiling.md explains each step.

Usage: python examples/provider_report.py [FOLDER]

For hospitals, read patients for pupils, and death or readmission for a very low score.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from skdirichlet import DirichletLogitClassifier
from skdirichlet.datasets import load_schools
from skdirichlet.plots import FunnelDisplay, ResidualDisplay

MARGIN, FDR = np.log(1.5), 0.05  # agree on these before anyone sees a result

folder = Path(sys.argv[1] if sys.argv[1:] else "report")
folder.mkdir(parents=True, exist_ok=True)
pupils = load_schools().frame.astype({"minority": bool, "female": bool})
pupils["struggles"] = pupils["score"] < 8

model = DirichletLogitClassifier(
    formula="struggles ~ ses + minority + female + (1 | school)",
    random_effects="mixture",
    n_chains=2,
    compute_marginal_likelihood=False,
    random_state=0,
).fit(pupils)
schools = model.profile_groups(pupils, margin=MARGIN, fdr=FDR)
schools.to_csv(folder / "schools.csv", float_format="%.3f")

FunnelDisplay.from_estimator(model, pupils, margin=MARGIN, fdr=FDR).figure_.savefig(
    folder / "funnel.png", dpi=110
)
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
ResidualDisplay.from_estimator(model, pupils, ax=left)
ResidualDisplay.from_estimator(model, pupils, against="ses", ax=right)
figure.savefig(folder / "checks.png", dpi=110)

flagged = schools[schools["flag"] != ""].sort_values("ratio", ascending=False)
n_wrong = (1 - flagged[["above", "below"]].max(axis=1)).sum()
listed = "\n".join(
    f"| {school.Index} | {school.flag} | {school.size} | {school.observed:.0f} "
    f"| {school.expected:.1f} "
    f"| {school.ratio:.2f} ({school.ratio_lower:.2f} to {school.ratio_upper:.2f}) "
    f"| {school.rank_lower:.0f} to {school.rank_upper:.0f} |"
    for school in flagged.itertuples()
)
names = {
    "ses": "One more point of family status",
    "minority": "Belonging to an ethnic minority",
    "female": "Being a girl",
}
risks = "\n".join(
    f"- {names[risk.Index]}: {risk.mean:+.0f} ({risk.lower:+.0f} to {risk.upper:+.0f})"
    for risk in (100 * model.average_effects(pupils)).itertuples()
)
report = f"""\
# Low mathematics scores in {len(schools)} schools

Of {len(pupils):,} pupils, {pupils["struggles"].mean():.0%} scored under 8. We compared each school
with what a typical school would expect, given the same pupils. Ranges have a 90% chance of holding
the true value.

## Schools to look at

We flag {len(flagged)} schools, whose odds of a low score are probably over {np.exp(MARGIN):.2f}
times a typical school's, or as far below. We expect {n_wrong:.1f} of these flags to be wrong.

| School | Flag | Pupils | Low scores | Expected | Ratio, allowing for chance | Rank (1 is lowest) |
|---|---|---|---|---|---|---|
{listed}

![Each school's low scores against those expected](funnel.png)

**A flag is a reason to ask questions, and no proof of good or bad teaching.** We know nothing of
what pupils could do when they arrived. A school with no flag may be too small to judge. Every
school is in [schools.csv](schools.csv).

## What we allowed for

These go with the following changes in the chance of a low score, in percentage points:

{risks}

## Checks

If the model suits the data, the points follow the diagonal on the left, and stay level on the
right.

![The residuals](checks.png)
"""
(folder / "report.md").write_text(report, encoding="utf-8")
print(report)
