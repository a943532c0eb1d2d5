"""Cross-validate a mixed model, ask whether normal effects are good enough, and cluster centres."""

from sklearn.compose import ColumnTransformer
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skdirichlet import DirichletLogitClassifier, NestedDPClusterer, compare_models
from skdirichlet.datasets import load_contraception, load_schools


def pipeline(**params):
    scale_age = ColumnTransformer(
        [("scale", StandardScaler(), ["age"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    model = DirichletLogitClassifier(group_column="district", random_state=0, **params)
    return make_pipeline(scale_age, model).set_output(transform="pandas")


X, y = load_contraception(return_X_y=True)
print(f"Who uses contraception? {len(X):,} women in {X['district'].nunique()} districts.")

print("\n1. How well does the model predict for women that it has not seen?")
folds = KFold(3, shuffle=True, random_state=0)
for label, effects in [("with an effect for each district", "dirichlet"), ("without", None)]:
    model = pipeline(random_effects=effects, compute_marginal_likelihood=False)
    score = cross_val_score(model, X, y, cv=folds, scoring="roc_auc").mean()
    print(f"   AUC {score:.3f} {label} (0.5 is guessing, 1 is perfect).")

print("\n2. Do the districts' effects follow a bell curve?")
models = {
    "any shape (Dirichlet)": pipeline().fit(X, y),
    "bell curve (normal)": pipeline(random_effects="normal").fit(X, y),
    "no district effects": pipeline(random_effects=None).fit(X, y),
}
table = compare_models(models)
for name, row in table.iterrows():
    print(f"   {name}: probability {row['probability']:.0%}")
print(f"   The data favour '{table.index[0]}'.")
print(f"   The evidence against '{table.index[1]}' is: {table['strength'].iloc[1]}.")
urban = models["any shape (Dirichlet)"][-1].summary().loc["urban"]
print(
    f"   Living in a town adds {urban['mean']:.2f} to the log odds "
    f"(90% interval {urban['lower']:.2f} to {urban['upper']:.2f})."
)

print("\n3. Which schools have the same spread of maths scores?")
schools = load_schools()
pupils = schools.data[["school"]].assign(score=schools.target)
pupils = pupils[pupils["school"].isin(pupils["school"].unique()[:30])]
clusterer = NestedDPClusterer(group_column="school", random_state=0).fit(pupils)
print(f"   The first {len(clusterer.groups_)} schools fall into {clusterer.n_clusters_} kinds:")
for _, kind in pupils.groupby(clusterer.labels_):
    low, middle, high = kind["score"].quantile([0.1, 0.5, 0.9])
    print(
        f"   {kind['school'].nunique():2} where the typical pupil scores {middle:.0f}, "
        f"and most score {low:.0f} to {high:.0f}"
    )
