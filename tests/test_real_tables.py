"""Tables as users bring them, on all five estimators: the right answer or a clear message."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import RFE, SelectFromModel, SequentialFeatureSelector
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    cross_val_predict,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skdirichlet.plots import CoefficientDisplay, EffectDistributionDisplay, GroupEffectsDisplay
from skdirichlet.priors import Normal
from tests.table.simulated import (
    CLASSIFIERS,
    DOSE_EFFECT,
    ESTIMATORS,
    FAIR,
    REGRESSIONS,
    answer,
    fit,
    make,
    simulate,
    split,
)

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]
regressions = pytest.mark.parametrize("kind", REGRESSIONS)
classifiers = pytest.mark.parametrize("kind", CLASSIFIERS)
FOLDS = KFold(2, shuffle=True, random_state=0)


@pytest.fixture(params=ESTIMATORS)
def kind(request):
    return request.param


@cache
def clean(kind):
    """The clean table, its model and its answers."""
    frame = simulate(kind)
    model = fit(kind, frame)
    return frame, model, answer(model, frame)


def as_numbers(frame):
    """The table with its categories coded by hand."""
    coded = {"arm": frame["arm"] == "b", "arm_c": frame["arm"] == "c"}
    names = ["dose", "arm", "arm_c", "smoker", "site", "y"]
    return frame.assign(**coded)[names].astype(float)


def dose_interval(model):
    return tuple(model.summary(0.999).loc["dose", ["lower", "upper"]])


def assert_finite(model, frame):
    assert np.isfinite(answer(model, frame)).all()
    assert np.isfinite(answer(model, frame.assign(site=None))).all()
    assert np.isfinite(model.summary()[["mean", "lower", "upper"]].to_numpy()).all()


# --- Other forms of one table give the clean table's result


RELABELLINGS = {
    "text": lambda site: "site " + site.astype(str),
    "huge ids": lambda site: site + 2**62,
    "floats": lambda site: site / 10,
    "dates": lambda site: pd.Timestamp("2020-01-01") + pd.to_timedelta(site, unit="D"),
    "unused levels": lambda site: site.astype(pd.CategoricalDtype(range(20, -5, -1))),
}


@pytest.mark.parametrize("labels", RELABELLINGS)
def test_group_labels_of_any_type_give_the_same_fit(kind, labels):
    frame, _, expected = clean(kind)
    frame = frame.assign(site=RELABELLINGS[labels](frame["site"]))
    model = fit(kind, frame)
    assert_array_equal(answer(model, frame), expected)
    assert list(model.co_clustering().index) == sorted(set(frame["site"]))


@pytest.mark.parametrize("container", [list, np.array, pd.Series])
def test_groups_passed_apart_equal_a_group_column(kind, container):
    frame, _, expected = clean(kind)
    rest, groups = frame.drop(columns="site"), container(frame["site"])
    assert_array_equal(answer(fit(kind, rest, groups), rest, groups=groups), expected)


def test_groups_may_be_interleaved(kind):
    frame, _, expected = clean(kind)
    order = np.argsort(frame.groupby("site").cumcount().to_numpy(), kind="stable")
    assert_allclose(answer(fit(kind, frame.iloc[order]), frame), expected, rtol=1e-6)


def test_the_index_is_ignored(kind):
    frame, _, expected = clean(kind)
    frame = frame.set_axis(np.random.default_rng(0).integers(9, size=len(frame)))
    assert_array_equal(answer(fit(kind, frame), frame), expected)


def test_integer_labels_predicted_as_floats_are_the_same_groups(kind):
    frame, model, expected = clean(kind)
    assert_array_equal(answer(model, frame.astype({"site": float})), expected)


CONVERSIONS = {
    "nullable": lambda X: X.convert_dtypes(),
    "arrow": lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
    "float32 and category": lambda X: X.astype({"dose": "float32", "arm": "category"}),
    "polars": pl.from_pandas,
}


@pytest.mark.parametrize("conversion", CONVERSIONS)
def test_other_dtypes_give_the_same_fit_and_readable_names(kind, conversion):
    frame, _, expected = clean(kind)
    X, y = split(kind, frame)
    X = CONVERSIONS[conversion](X)
    model = make(kind).fit(X, y)
    assert_array_equal(answer(model, X), expected)
    assert list(model.coef_names_) == ["dose", "arm[b]", "arm[c]", "smoker"]


@pytest.mark.parametrize("storage", ["read-only map", "sparse", "float32"])
def test_an_array_coded_by_hand_gives_the_same_fit(kind, storage, tmp_path):
    frame, _, expected = clean(kind)
    X, y = split(kind, as_numbers(frame))
    np.save(tmp_path / "X.npy", X.to_numpy(np.float32 if storage == "float32" else float))
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    X = sparse.csr_array(X) if storage == "sparse" else X
    assert_array_equal(answer(make(kind, range(4), group_column=4).fit(X, y), X), expected)


@classifiers
@pytest.mark.parametrize("classes", [(False, True), ("no", "yes"), (-1, 1), (0.5, 7.25)])
def test_any_two_classes_give_the_same_fit(kind, classes):
    frame, reference, expected = clean(kind)
    X, y = split(kind, frame)
    recoded = np.array(classes)[y]
    model = make(kind).fit(X, recoded)
    assert_array_equal(answer(model, X), expected)
    assert model.predict(X).tolist() == [classes[i] for i in reference.predict(X)]
    assert model.score(X, recoded) == reference.score(X, y)


@pytest.mark.parametrize(("scale", "origin"), [(1e6, 5e6), (1, 2020), (1e-8, 0)])
def test_a_change_of_units_changes_neither_predictions_nor_convergence(kind, scale, origin):
    frame, reference, expected = clean(kind)
    frame = frame.assign(dose=origin + scale * frame["dose"])
    model = fit(kind, frame)
    assert_allclose(answer(model, frame), expected, rtol=1e-5)
    found, wanted = model.summary().loc["dose"], reference.summary().loc["dose"]
    assert found["mean"] * scale == pytest.approx(wanted["mean"], rel=1e-5)
    assert found["ess"] == pytest.approx(wanted["ess"], rel=1e-5)


# --- Awkward tables give finite results, and say when the prior decides


@classifiers
def test_perfect_separation_is_finite_and_warns(kind):
    frame = simulate(kind)
    frame["y"] = frame["dose"] > 0
    with pytest.warns(UserWarning, match="prior"):
        model = fit(kind, frame, **FAIR)
    assert_finite(model, frame)
    assert dose_interval(model)[0] > 0


@pytest.mark.parametrize("extra", ["copy", "constant"])
def test_a_collinear_or_constant_column_is_finite_and_warns(kind, extra):
    frame = simulate(kind)
    frame["extra"] = 2 * frame["dose"] if extra == "copy" else 7.0
    with pytest.warns(UserWarning, match="extra.*prior|prior.*extra"):
        model = fit(kind, frame, **FAIR)
    assert_finite(model, frame)


def test_more_features_than_rows_is_finite_and_warns(kind):
    frame = simulate(kind, sizes=(6, 6, 6))
    frame = frame.join(pd.DataFrame(np.random.default_rng(0).normal(size=(18, 25))).add_prefix("z"))
    with pytest.warns(UserWarning, match="prior"):
        model = fit(kind, frame, **FAIR)
    assert_finite(model, frame)


def test_counts_that_are_all_zero_predict_almost_zero_and_warn():
    frame = simulate("poisson").assign(y=0)
    with pytest.warns(UserWarning, match="prior"):
        model = fit("poisson", frame, **FAIR)
    assert_finite(model, frame)
    assert answer(model, frame).sum() < 3  # the rule of three, for no event at all


def test_counts_in_the_millions_are_fitted_closely():
    frame = simulate("poisson")
    mean = np.exp(15 + DOSE_EFFECT * frame["dose"] + 0.1 * frame["site"])
    frame["y"] = np.random.default_rng(0).poisson(mean)
    model = fit("poisson", frame, **FAIR)
    assert (np.abs(answer(model, frame) - mean) < 4 * np.sqrt(mean)).all()


@pytest.mark.parametrize(
    ("sizes", "spread"),
    [((200,), 0), ((1,) * 200, 0), ((190,) + (2,) * 5, 1), ((20,) * 10, 0)],
    ids=["one group", "singletons", "one dominant group", "no group effect"],
)
def test_any_shape_of_grouping_recovers_the_coefficient(kind, sizes, spread):
    if kind in CLASSIFIERS and max(sizes) == 1:
        # With one binary row to a group the direction is identified, but the scale barely is.
        warnings.filterwarnings("ignore", "The default prior is what limits")
    frame = simulate(kind, sizes, spread)
    model = fit(kind, frame, **FAIR)
    assert_finite(model, frame)
    lower, upper = dose_interval(model)
    assert -DOSE_EFFECT < lower < DOSE_EFFECT < upper


# --- New rows


def test_seen_unseen_and_missing_groups_mix_in_one_call(kind):
    frame, model, expected = clean(kind)
    unseen = answer(model, frame.assign(site=99))
    mixed = answer(model, frame[:6].assign(site=[0, 99, None, 0, np.nan, 100]))
    assert_allclose(mixed, np.where([1, 0, 0, 1, 0, 0], expected[:6], unseen[:6]), rtol=1e-12)
    assert not np.allclose(unseen, expected)


@pytest.mark.parametrize("site", [0, None])
def test_the_exposure_of_a_new_row_scales_its_count(site):
    frame = simulate("poisson").assign(years=np.resize([1, 2.0], 80))
    model = fit("poisson", frame, exposure_column="years")
    new = frame.assign(site=site)
    assert_allclose(answer(model, new.assign(years=10 * new["years"])), 10 * answer(model, new))
    logged = frame.assign(years=np.log(frame["years"]))
    assert_allclose(
        answer(fit("poisson", logged, offset_column="years"), logged), answer(model, frame)
    )


@regressions
@pytest.mark.parametrize("site", [0, None])
def test_the_offset_of_a_new_row_moves_its_prediction(kind, site):
    frame = simulate(kind).assign(shift=np.resize([0, 0.5], 80))
    model = fit(kind, frame, offset_column="shift")
    before, after = (answer(model, frame.assign(site=site, shift=shift)) for shift in (0, 1))
    if kind in CLASSIFIERS:
        assert (after > before).all()
    else:
        assert_allclose(after, before + 1 if kind == "linear" else before * np.e)


def test_poisson_predictions_for_unseen_groups_are_stable_and_near_the_observed_mean():
    frame = simulate("poisson", sizes=(10,) * 30)
    run = FAIR | {"n_draws": 1000, "n_chains": 4}
    first, second = (
        answer(fit("poisson", frame, random_state=seed, **run), frame.assign(site=None))
        for seed in (0, 1)
    )
    assert_allclose(first, second, rtol=0.02)
    assert first.mean() == pytest.approx(frame["y"].mean(), rel=0.1)


# --- Metadata routing


@pytest.mark.parametrize("route", ["cross_validate", "pipeline", "search"])
@pytest.mark.parametrize("cv", [FOLDS, GroupKFold(2)], ids=["new rows", "new groups"])
def test_routed_groups_reach_fit_and_score(kind, route, cv):
    if route == "pipeline" and tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 8):
        pytest.skip("before 1.8, cross_validate routes nothing to a pipeline's own score")
    frame = simulate(kind, sizes=(20,) * 8)
    X, y = split(kind, frame)
    folds = list(cv.split(X, groups=X["site"] if isinstance(cv, GroupKFold) else None))
    expected = cross_validate(make(kind), X, y, cv=folds, error_score="raise")["test_score"]

    X, params = X.drop(columns="site"), {"groups": frame["site"]}
    with sklearn.config_context(enable_metadata_routing=True):
        model = make(kind, group_column=None)
        if route == "search":
            search = GridSearchCV(model, {"n_chains": [1]}, cv=cv, error_score="raise")
            results = search.fit(X, y, **params).cv_results_
            scores = [results[f"split{i}_test_score"][0] for i in range(2)]
        else:
            model = make_pipeline(FunctionTransformer(), model) if route == "pipeline" else model
            scores = cross_validate(model, X, y, cv=cv, params=params, error_score="raise")[
                "test_score"
            ]
    assert_array_equal(scores, expected)


# --- Messages


def spoil(column, value):
    return lambda frame: frame.assign(
        **{column: frame[column].astype(object).where(frame.index > 1, value)}
    )


FAULTS = {
    "NaN": (spoil("dose", np.nan), "'dose' contains NaN.* 2 of 80 rows"),
    "infinity": (spoil("dose", np.inf), "'dose' contains infinity in 2 of 80 rows"),
    "missing outcome": (spoil("y", None), "y'? contains NaN.* 2 of 80 rows"),
    "missing group": (spoil("site", None), "'site' has a missing group label.* 2 of 80 rows"),
    "n/a": (spoil("dose", "n/a"), "'dose' should hold numbers.*'n/a'.*na_values"),
    "decimal comma": (
        lambda frame: frame.assign(dose=frame["dose"].astype(str).str.replace(".", ",")),
        "'dose' should hold numbers.*decimal=",
    ),
    "units": (
        lambda frame: frame.assign(dose=frame["site"].astype(str) + " kg"),
        "'dose' should hold numbers.*'0 kg'",
    ),
    "id": (
        lambda frame: frame.assign(who="P" + frame.index.astype(str)),
        "'who'.*looks like an id",
    ),
    "date": (lambda frame: frame.assign(day=pd.Timestamp("2020-01-01")), "'day' holds dates"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_column_is_named(kind, fault):
    change, message = FAULTS[fault]
    with pytest.raises(ValueError, match=message):
        fit(kind, change(simulate(kind)))


def test_lengths_that_differ_are_named(kind):
    with pytest.raises(ValueError, match="X has 80 rows and groups has 79"):
        fit(kind, simulate(kind).drop(columns="site"), groups=np.arange(79))


@classifiers
def test_three_classes_are_listed(kind):
    with pytest.raises(ValueError, match="Only binary.*3 classes: 'a', 'b', 'c'"):
        fit(kind, simulate(kind).assign(y=lambda frame: frame["arm"]))


def test_an_exposure_of_zero_is_refused():
    with pytest.raises(ValueError, match="'years', the exposure_column, must be positive"):
        fit("poisson", simulate("poisson").assign(years=np.arange(80.0)), exposure_column="years")


def test_an_unseen_feature_level_is_refused(kind):
    frame, model, _ = clean(kind)
    with pytest.raises(ValueError, match="'arm' has the level.*'d', not seen in fit"):
        answer(model, frame.assign(arm="d"))


@pytest.mark.parametrize(
    ("remainder", "output", "advice"),
    [
        ("passthrough", "pandas", "renamed it 'remainder__site'"),
        ("drop", "pandas", "remainder='passthrough'"),
        ("passthrough", "default", "set_output"),
    ],
)
def test_a_group_column_lost_in_a_pipeline_is_traced(kind, remainder, output, advice):
    scale = make_column_transformer((StandardScaler(), ["dose"]), remainder=remainder)
    with pytest.raises(ValueError, match=f"group_column='site' is not a column.*{advice}"):
        make_pipeline(scale.set_output(transform=output), make(kind)).fit(
            *split(kind, simulate(kind))
        )


def test_group_labels_that_differ_by_case_bring_a_warning(kind):
    frame = simulate(kind)
    first, second = frame["site"].unique()[:2]
    frame["site"] = frame["site"].astype(str).replace({str(first): "Leeds", str(second): "leeds "})
    with pytest.warns(UserWarning, match="only by case or spaces.*'Leeds', 'leeds '"):
        fit(kind, frame)


def test_predicting_without_the_fitted_groups_warns_and_treats_them_as_new(kind):
    frame, reference, _ = clean(kind)
    rest = frame.drop(columns="site")
    model = fit(kind, rest, frame["site"])
    with pytest.warns(UserWarning, match="fitted with groups= but is given none"):
        found = answer(model, rest)
    assert_array_equal(found, answer(reference, frame.assign(site=None)))


@regressions
def test_a_named_scorer_warns_that_it_cannot_pass_groups(kind):
    X, y = split(kind, simulate(kind))
    scoring = "neg_log_loss" if kind in CLASSIFIERS else "neg_mean_squared_error"
    model, params = make(kind, group_column=None), {"groups": X.pop("site")}
    with pytest.warns(UserWarning, match="Scorers and cross_val_predict cannot"):
        cross_validate(model, X, y, cv=FOLDS, scoring=scoring, params=params)


def test_too_many_draws_are_refused_at_once(kind):
    with pytest.raises(ValueError, match="past the limit of 8 GiB.*n_draws"):
        fit(kind, simulate(kind), n_draws=10**9)


def test_a_huge_sparse_matrix_is_refused_at_once(kind):
    with pytest.raises(ValueError, match="sparse X.*past the limit of 8 GiB"):
        make(kind, [], group_column=None).fit(
            sparse.csr_array((10**6, 10**4)), np.arange(10**6) % 2
        )


def test_a_co_clustering_matrix_past_the_limit_is_refused(kind, monkeypatch):
    model = clean(kind)[1]
    monkeypatch.setattr("skdirichlet._table.limits.MEMORY_LIMIT", 8 * 8**2 - 1)
    with pytest.raises(ValueError, match="co-clustering matrix.*past the limit.*group_labels_"):
        model.co_clustering()


def test_every_level_has_its_mean_with_no_intercept():
    frame = simulate("linear", spread=0)
    frame["y"] += frame["arm"].map({"a": 10, "b": 20, "c": 30})
    model = fit("linear", frame[["arm", "site", "y"]], fit_intercept=False, random_effects=None)
    assert_allclose(model.coef_, frame.groupby("arm")["y"].mean(), atol=0.3)


@cache
def with_junk(kind):
    """The dose matters, and is in units that make its coefficient the smallest."""
    frame = simulate(kind, sizes=(60,) * 8)
    rng = np.random.default_rng(1)
    X = frame.assign(shift=0.0, junk=rng.normal(size=len(frame)), dose=1000 * frame["dose"])
    return X.assign(arm=rng.permutation(X["arm"]))[["site", "shift", "arm", "junk", "dose"]], X["y"]


@regressions
def test_selection_keeps_what_matters_and_what_the_model_needs(kind):
    X, y = with_junk(kind)
    selector = SelectFromModel(make(kind, offset_column="shift")).fit(X, y)
    assert list(selector.get_feature_names_out()) == ["site", "shift", "dose"]
    model = selector.estimator_
    assert np.size(model.coef_) == 4
    assert model.feature_importances_[4] == pytest.approx(
        abs(np.ravel(model.coef_)[3]) * X["dose"].std(ddof=0)
    )
    lone = SelectFromModel(make(kind)).fit(X[["site", "dose"]], y)
    assert lone.get_support().all()


def test_recursive_elimination_works_as_its_refusal_advises():
    X, y = with_junk("linear")
    X = X[["site", "junk", "dose"]]
    for column, table in (("site", X), (1, X[["junk", "site", "dose"]])):
        with pytest.raises(ValueError, match="first in X.*group_column=0"):
            RFE(make("linear", group_column=column)).fit(table, y)
    assert RFE(make("linear", group_column=0)).fit(X, y).ranking_.tolist() == [1, 3, 2]
    with pytest.raises(ValueError, match="Use SelectFromModel"):
        SequentialFeatureSelector(make("linear", group_column=0)).fit(X, y)


def axes():
    return Figure().subplots()


@classifiers
def test_the_event_is_named_in_the_summary_and_on_the_plots(kind):
    frame = simulate(kind)
    model = fit(kind, frame.assign(y=frame["y"].map({0: "ill", 1: "well"})))
    assert "event: well" in str(model.summary())
    assert model.summary().attrs["event"] == "well"
    for display in (CoefficientDisplay, GroupEffectsDisplay, EffectDistributionDisplay):
        assert "event: well" in display.from_estimator(model, ax=axes()).ax_.get_xlabel()


@pytest.mark.parametrize("kind", ["linear", "clusterer"])
def test_features_may_have_the_names_of_our_parameters(kind):
    plain = fit(kind, simulate(kind), **{} if kind == "clusterer" else {"random_slopes": ["dose"]})
    ours = [*plain.summary().index, "coef[n_clusters]", "coef", "chain", "draw", "feature"]
    frame, rng = simulate(kind, sizes=(40,) * 8), np.random.default_rng(0)
    frame = frame[["site", "y"]].assign(**{name: rng.normal(size=len(frame)) for name in ours})
    slopes = {} if kind == "clusterer" else {"random_slopes": ["intercept", "dose"]}
    model = fit(kind, frame, **slopes)
    assert model.summary().index.is_unique
    (drawn,) = CoefficientDisplay.from_estimator(model, ax=axes()).summaries.values()
    assert list(drawn.index) == ours
    assert_allclose(drawn["mean"], np.ravel(model.coef_))
    exported = model.to_arviz().posterior["coef"].sel(feature="n_clusters")
    assert float(exported.mean()) == pytest.approx(drawn.loc["n_clusters", "mean"])
    if slopes:
        assert model.group_summary().index.is_unique


FORMULA = "y ~ dose + arm + smoker + (1 | site)"


@regressions
def test_a_formula_gives_the_same_fit_and_needs_no_y(kind):
    frame = simulate(kind)
    X, y = split(kind, frame)
    plain, model = fit(kind, frame), make(kind, formula=FORMULA, group_column=None)
    model = clone(model).fit(frame.assign(unused=None))
    assert_array_equal(answer(model, frame), answer(plain, frame))
    assert model.score(frame) == model.score(X, y) == plain.score(X, y)
    assert_array_equal(model.to_arviz(frame).observed_data["y"], y)
    with pytest.raises(ValueError, match="only if X has the columns on a formula's left side"):
        model.score(X)


def test_formulas_are_searched_and_cross_validated_with_or_without_y():
    frame = simulate("logit", sizes=(20,) * 8, spread=2)
    frame["y"] = frame["y"].map({0: "no", 1: "yes"})
    model = make("logit", formula="y ~ bs(dose, df=3) + (1 | site)", group_column=None)
    pipeline = make_pipeline(FunctionTransformer(), model.set_params(coef_prior=Normal(0, 1)))
    grid = {"formula": ["y ~ dose + (1 | arm)", model.formula]}
    assert GridSearchCV(model, grid, cv=FOLDS, error_score="raise").fit(frame).best_index_ == 1
    scores = [
        cross_validate(pipeline, frame, y, cv=FOLDS)["test_score"] for y in (None, frame["y"])
    ]
    assert_array_equal(*scores)
    chances = cross_val_predict(model, frame, frame["y"], cv=FOLDS, method="predict_proba")
    assert np.mean((chances[:, 1] > 0.5) == (frame["y"] == "yes")) == pytest.approx(np.mean(scores))
