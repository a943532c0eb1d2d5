"""Cross-validate a mixed model, conclude with MCMC, and cluster centres."""

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold, cross_val_score

from skdirichlet import DirichletLogitClassifier, NestedDPClusterer
from skdirichlet.datasets import load_contraception

women = load_contraception().frame
model = DirichletLogitClassifier(
    formula="use ~ age + I(age^2) + children + urban + (1 | district)",
    inference="variational",
    random_state=0,
)

print(f"1. How well can we tell which of {len(women):,} women use contraception?")
folds = KFold(3, shuffle=True, random_state=0)
for label, effects in [("without their districts", None), ("with them", "mixture")]:
    model.set_params(random_effects=effects)
    score = cross_val_score(model, women, women["use"], cv=folds, scoring="roc_auc").mean()
    print(f"   AUC {score:.3f} {label} (0.5 is guessing, 1 is perfect).", flush=True)

# The variational fit served the search. A conclusion takes MCMC, which compiles on first use.
print("\n2. Do women in towns use it more, allowing for age, children and district?", flush=True)
model.set_params(inference="mcmc", compute_marginal_likelihood=False).fit(women)
ratio, lower, upper = model.summary(exponentiate=True).loc["urban", ["mean", "lower", "upper"]]
print(f"   Their odds are {ratio:.1f} times as high (90% interval {lower:.1f} to {upper:.1f}).")

print("\n3. Six simulated wards have one mean stay and one variance. Are they alike?", flush=True)
rng = np.random.default_rng(0)
one_hump, two_humps = rng.normal(10, 2, 600), rng.normal(rng.choice([8.1, 11.9], 600), 0.62)
stays = pd.DataFrame({"ward": np.repeat([*"ABCDEF"], 200), "days": np.append(one_hump, two_humps)})
clusterer = NestedDPClusterer(group_column="ward", inference="variational", random_state=0)
for cluster, parts in clusterer.fit(stays).components().groupby("cluster"):
    wards = ", ".join(clusterer.groups_[clusterer.group_labels_ == cluster])
    peaks = " or ".join(f"{mean:.0f}" for mean in sorted(parts["mean"]))
    print(f"   In {wards}, stays last about {peaks} days.")
