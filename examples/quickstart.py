"""Cross-validate a mixed model, ask whether the bell curve is good enough, and cluster centres."""

from sklearn.model_selection import KFold, cross_val_score

from skdirichlet import (
    DirichletLinearRegressor,
    DirichletLogitClassifier,
    NestedDPClusterer,
    compare_effects,
)
from skdirichlet.datasets import load_contraception, load_schools, load_wages

X, y = load_contraception(return_X_y=True)
print(f"1. How well can we tell which of {len(X):,} women use contraception?")
folds = KFold(3, shuffle=True, random_state=0)
for label, law in [("with a smooth effect for each district", "mixture"), ("without", None)]:
    classifier = DirichletLogitClassifier(
        group_column="district", random_effects=law, inference="variational"
    )
    score = cross_val_score(classifier, X, y, cv=folds, scoring="roc_auc").mean()
    print(f"   AUC {score:.3f} {label} (0.5 is guessing, 1 is perfect).", flush=True)

# The fast fit served the search. A conclusion takes the exact one, which compiles on first use.
wages = load_wages().frame
print(f"\n2. Do the wages of {wages['person'].nunique()} people differ by a bell curve?")
model = DirichletLinearRegressor(
    formula="log_wage ~ experience + education + weeks + union + (1 | person)", random_state=0
)
table = compare_effects(model, wages, laws=["normal", "mixture"])
for law, row in table.iterrows():
    print(
        f"   {law} effects: probability {row['probability']:.0%}; a year of education adds "
        f"{row['education_mean']:.3f} (sd {row['education_sd']:.3f}) to the log wage."
    )
print(f"   The evidence against {table.index[1]} effects is {table['strength'].iloc[1]}.")

print("\n3. Which schools have the same spread of maths scores?")
schools = load_schools()
pupils = schools.data[["school"]].assign(score=schools.target)
pupils = pupils[pupils["school"].isin(pupils["school"].unique()[:30])]
clusterer = NestedDPClusterer(
    group_column="school", compute_marginal_likelihood=False, random_state=0
)
clusterer.fit(pupils)
print(f"   The first {len(clusterer.groups_)} schools fall into {clusterer.n_clusters_} kinds:")
for _, kind in pupils.groupby(clusterer.labels_):
    low, middle, high = kind["score"].quantile([0.1, 0.5, 0.9])
    print(
        f"   {kind['school'].nunique():2} where the typical pupil scores {middle:.0f}, "
        f"and most score {low:.0f} to {high:.0f}"
    )
