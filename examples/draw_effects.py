"""Draw the README's picture: clinics of two kinds, which a bell curve would miss.

Usage: python examples/draw_effects.py [OUTPUT.png]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

from skdirichlet import DirichletLogitClassifier, bayes_factor
from skdirichlet.plots import EffectDistributionDisplay, GroupEffectsDisplay

output = Path(
    sys.argv[1] if sys.argv[1:] else Path(__file__).parents[1] / "docs/images/effects.png"
)

# 100 clinics of 40 patients. Three clinics in ten do far better, for a reason not in the table.
rng = np.random.default_rng(0)
effects = rng.normal(np.where(rng.random(100) < 0.3, 1.5, -1.0), 0.25)
X = pd.DataFrame({"clinic": np.repeat(np.arange(100), 40), "dose": rng.normal(size=4000)})
recovered = rng.random(4000) < expit(0.5 * X["dose"] + effects[X["clinic"]])

model, usual = (
    DirichletLogitClassifier(group_column="clinic", random_effects=law, random_state=0).fit(
        X, recovered
    )
    for law in ("dirichlet", "normal")
)
weight, se = bayes_factor(model, usual)
print(f"Log Bayes factor for Dirichlet over normal effects: {weight:.1f} (error {se:.2f})")

figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4), layout="constrained")
EffectDistributionDisplay.from_estimator(model, ax=left)
left.set(
    title="100 simulated clinics: two kinds, not one bell curve", xlabel="Clinic effect (log odds)"
)
GroupEffectsDisplay.from_estimator(model, ax=right)
right.set(title="Which clinic is which", xlabel="Clinic effect, with 90% interval", ylabel="Rank")
output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(output, dpi=110)
print(f"Wrote {output}")
