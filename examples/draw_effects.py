"""Draw the README's picture: the law of 595 people's wage effects, which is no bell curve.

Usage: python examples/draw_effects.py [OUTPUT.png]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

from skdirichlet import DirichletLinearRegressor
from skdirichlet.datasets import load_wages
from skdirichlet.plots import EffectDistributionDisplay

output = Path(
    sys.argv[1] if sys.argv[1:] else Path(__file__).parents[1] / "docs/images/effects.png"
)
model = DirichletLinearRegressor(
    formula="log_wage ~ experience + education + weeks + union + (1 | person)",
    random_effects="mixture",
    compute_marginal_likelihood=False,
    random_state=0,
).fit(load_wages().frame)

figure, axes = plt.subplots(figsize=(7.5, 3.6), layout="constrained")
EffectDistributionDisplay.from_estimator(model, ax=axes)
axes.set(title="595 people's wages: not a bell curve", xlabel="A person's effect on the log wage")
output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(output, dpi=110)
print(f"Wrote {output}")
