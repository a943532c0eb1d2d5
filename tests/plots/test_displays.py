"""What each display draws, and what they all promise."""

import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skdirichlet import plots
from skdirichlet.priors import Gamma, expected_clusters
from tests.helpers import Z
from tests.table.simulated import FAIR, fit, make, simulate, split

pytestmark = pytest.mark.filterwarnings("error")

DISPLAYS = [getattr(plots, name) for name in plots.__all__]
# As a formula this would not parse, and a legend would skip it.
AWKWARD = r"_ward $\nosuch{$ with a name that goes on and on and on, "


@cache
def fitted(kind="linear", n_groups=20, **params):
    """A table with awkward labels, whose even and odd sites have effects of 3 and -3."""
    frame = simulate(kind, sizes=(12,) * n_groups, spread=3)
    frame["site"] = [f"{AWKWARD}{site:03}" for site in frame["site"]]
    frame = frame.rename(columns={"smoker": AWKWARD})
    return frame, fit(kind, frame, **(FAIR if n_groups == 20 else {}) | params)


def draw(display, n_groups=20, wrap=lambda model: model, **options):
    if display is plots.GroupDensityDisplay:
        frame, model = fitted("clusterer", n_groups)
        return display.from_estimator(wrap(model), frame, **options)
    frame, model = fitted("linear", n_groups)
    if display is plots.ForestDisplay:
        studies = frame.groupby("site", as_index=False)["y"].mean().assign(se=0.3)
        model = fit("linear", studies, noise_sd_column="se", random_effects="normal")
        return display.from_estimator(wrap(model), *split("linear", studies), **options)
    if display is plots.MarginalMeansDisplay:
        return display.from_estimator(
            wrap(model), split("linear", frame)[0], ["arm", AWKWARD], **options
        )
    data = split("linear", frame) if display in (plots.FunnelDisplay, plots.ResidualDisplay) else ()
    return display.from_estimator(wrap(model), *data, **options)


def parity(labels):
    return np.array([int(label[-1]) % 2 for label in labels])


@pytest.mark.parametrize("display", DISPLAYS)
class TestEveryDisplay:
    @pytest.mark.parametrize("n_groups", [1, 5, 70])
    def test_it_renders_awkward_labels_inside_the_figure(self, display, n_groups):
        figure = draw(display, n_groups).figure_
        figure.draw_without_rendering()
        ax = figure.axes[0]
        assert ax.get_xlabel()
        drawn = ax.get_tightbbox()
        assert figure.bbox.padded(1).contains(*drawn.min) and figure.bbox.padded(1).contains(
            *drawn.max
        )
        assert ax.bbox.width > 2 * figure.dpi

    def test_it_opens_a_pipeline_and_draws_on_the_given_axes(self, display):
        figure, ax = pyplot.subplots()
        result = draw(
            display, wrap=lambda model: make_pipeline(FunctionTransformer(), model), ax=ax
        )
        assert (result.ax_, result.figure_) == (ax, figure)
        assert ax.has_data() and pyplot.get_fignums() == [figure.number]
        assert result.plot().figure_ is not figure

    def test_it_needs_a_fitted_model(self, display):
        with pytest.raises(NotFittedError):
            draw(display, wrap=lambda model: make("linear"))

    def test_it_says_how_to_install_matplotlib(self, display, monkeypatch):
        monkeypatch.setitem(sys.modules, "matplotlib", None)
        with pytest.raises(ImportError, match="pip install matplotlib"):
            draw(display)


@pytest.mark.parametrize(
    "display",
    [
        plots.ClusterCountDisplay,
        plots.CoClusteringDisplay,
        plots.EffectDistributionDisplay,
        plots.GroupEffectsDisplay,
    ],
)
def test_a_model_without_effects_has_none_to_draw(display):
    with pytest.raises(ValueError, match="random_effects='dirichlet'"):
        display.from_estimator(fitted(random_effects=None)[1])


def test_the_law_of_two_kinds_of_group_has_two_humps_where_the_normal_has_one():
    display = draw(plots.EffectDistributionDisplay)
    left, middle, right = np.searchsorted(display.grid, [-3, 0, 3])
    assert display.upper[middle] < display.normal[middle]
    assert (display.density[[left, right]] > display.normal[[left, right]]).all()
    assert np.trapezoid(display.density, display.grid) == pytest.approx(1, abs=0.02)


def test_the_drawn_density_is_the_kernel_mixture_of_the_draws():
    display = draw(plots.EffectDistributionDisplay, bandwidth=1.0, level=0.5)
    values, weights, _ = fitted()[1]._effect_distribution()
    exact = np.array(
        [(weights * stats.norm.pdf(x - values)).sum(axis=1) for x in display.grid[::60]]
    )
    # Binning moves an atom by half a step at most, and the kernel's slope is under 0.25.
    error = 0.25 * np.diff(display.grid)[0] / 2
    assert_allclose(display.density[::60], exact.mean(axis=1), atol=error)
    assert_allclose(display.lower[::60], np.quantile(exact, 0.25, axis=1), atol=error)
    assert_allclose(display.upper[::60], np.quantile(exact, 0.75, axis=1), atol=error)


def test_normal_effects_follow_the_normal_curve():
    display = plots.EffectDistributionDisplay.from_estimator(fitted(random_effects="normal")[1])
    assert np.abs(display.density - display.normal).max() < 0.05 * display.normal.max()


def test_group_effects_are_drawn_in_order_with_a_colour_and_marker_for_each_cluster():
    display = draw(plots.GroupEffectsDisplay, level=0.5)
    expected = fitted()[1].group_summary(0.5).sort_values("mean", kind="stable")
    points = [line for line in display.ax_.lines if line.get_marker() != "None"]
    assert len({p.get_color() for p in points}) == len({p.get_marker() for p in points}) == 2
    for line, bars in zip(points, display.ax_.collections, strict=True):
        rows = expected.iloc[line.get_ydata()]
        assert rows["cluster"].nunique() == 1
        assert_array_equal(line.get_xdata(), rows["mean"])
        assert_array_equal(np.array(bars.get_segments())[:, :, 0], rows[["lower", "upper"]])
    ticks = [tick.get_text() for tick in display.ax_.get_yticklabels()]
    assert [(tick[:7], tick[-3:]) for tick in ticks] == [
        ("_ward $", s[-3:]) for s in expected.index
    ]


def test_clusters_past_the_last_colour_are_still_drawn():
    summary = pd.DataFrame({"mean": np.arange(9.0), "lower": 0, "upper": 9, "cluster": range(9)})
    ax = plots.GroupEffectsDisplay(summary=summary).plot().ax_
    assert sum(len(bars.get_segments()) for bars in ax.collections) == 9
    assert ax.get_legend().get_texts()[-1].get_text() == "Others (3)"


@pytest.mark.parametrize("display", [plots.GroupEffectsDisplay, plots.EffectDistributionDisplay])
def test_a_random_slope_is_drawn_by_name(display):
    model = fitted(random_slopes=AWKWARD)[1]
    result = display.from_estimator(model, term=AWKWARD)
    result.figure_.draw_without_rendering()
    drawn = result.effects if hasattr(result, "effects") else result.summary["mean"]
    assert_allclose(np.sort(drawn), np.sort(model.group_effects_[:, 1]))
    with pytest.raises(ValueError, match="term='dose' does not vary by group.*'intercept'"):
        display.from_estimator(model, term="dose")
    with pytest.raises(TypeError, match="no random effects"):
        display.from_estimator(fitted("clusterer")[1])


@pytest.mark.parametrize("kind", ["linear", "clusterer"])
def test_the_heatmap_puts_each_cluster_in_one_block(kind):
    model = fitted(kind)[1]
    display = plots.CoClusteringDisplay.from_estimator(model)
    order = display.matrix.index
    assert np.count_nonzero(np.diff(parity(order))) == 1
    assert_array_equal(display.ax_.images[0].get_array(), model.co_clustering().loc[order, order])


def test_coefficients_of_several_models_line_up_by_name():
    frame, full = fitted()
    models = {AWKWARD: full, "small": fit("linear", frame[[AWKWARD, "site", "y"]])}
    ax = plots.CoefficientDisplay.from_estimator(models, level=0.5).ax_
    ax.figure.draw_without_rendering()
    (segment,) = ax.collections[1].get_segments()
    assert_array_equal(segment[:, 0], models["small"].summary(0.5).loc[AWKWARD, ["lower", "upper"]])
    assert round(segment[0, 1]) == list(full.coef_names_).index(AWKWARD)
    assert_allclose(ax.lines[0].get_xdata(), full.coef_)
    assert [text.get_text()[:7] for text in ax.get_legend().get_texts()] == ["_ward $", "small"]


def test_coefficients_can_be_chosen_by_name():
    ax = draw(plots.CoefficientDisplay, names=["dose", "intercept"]).ax_
    assert list(map(Text.get_text, ax.get_yticklabels())) == ["dose", "intercept"]
    with pytest.raises(ValueError, match="'does', which no model has"):
        draw(plots.CoefficientDisplay, names=["does"])


def test_the_cluster_count_has_its_sampled_posterior_and_the_restaurant_prior():
    model = fitted(n_groups=4, concentration=1.5)[1]
    display = plots.ClusterCountDisplay.from_estimator(model)
    weights = np.array([6, 11, 6, 1]) * 1.5 ** np.arange(1, 5)  # Stirling numbers
    assert_allclose(display.prior, weights / weights.sum())
    heights = [bar.get_height() for bar in display.ax_.patches]
    assert_allclose(heights, [(model.posterior_["n_clusters"] == k).mean() for k in range(1, 5)])


def test_the_prior_count_of_a_pitman_yor_process_follows_its_urn():
    model = fitted(n_groups=5, concentration=2.0, discount=0.4)[1]
    law, counts = np.eye(5)[0], np.arange(1, 6)
    for seated in range(1, 5):
        opens = law * (2 + 0.4 * counts) / (2 + seated)
        law = law - opens + np.roll(opens, 1)
    assert_allclose(plots.ClusterCountDisplay.from_estimator(model).prior, law)


@pytest.mark.parametrize(
    ("kind", "parameter"), [("linear", "concentration"), ("clusterer", "group_concentration")]
)
def test_the_prior_count_integrates_over_a_gamma_concentration(kind, parameter):
    display = plots.ClusterCountDisplay.from_estimator(
        fitted(kind, 4, **{parameter: Gamma(3, 2)})[1]
    )
    expected = stats.gamma(3, scale=1 / 2).expect(lambda a: expected_clusters(a, 4))
    assert display.prior @ display.counts == pytest.approx(expected, rel=1e-4)


def test_coefficients_of_a_clusterer_are_drawn_for_each_outcome():
    frame = simulate("clusterer")
    model = fit("clusterer", frame[["dose", "smoker", "site", "y"]], features=["smoker"])
    (summary,) = plots.CoefficientDisplay.from_estimator(model).summaries.values()
    assert list(summary.index) == ["dose: smoker", "y: smoker"]
    assert_allclose(summary["mean"], model.coef_.ravel())
    with pytest.raises(ValueError, match="no features' coefficients"):
        plots.CoefficientDisplay.from_estimator(fit("clusterer", frame[["site", "y"]]))


def test_a_groups_density_is_its_predictive_density_at_the_mean_covariates():
    frame = simulate("clusterer", spread=3)[["dose", "site", "y"]]
    model = fit("clusterer", frame)
    display = plots.GroupDensityDisplay.from_estimator(model, frame, by="group", show=[5, 2])
    grid = pd.DataFrame({"dose": frame["dose"].mean(), "site": 0, "y": display.densities.columns})
    for (site, density), sample in zip(display.densities.iterrows(), display.samples, strict=True):
        assert_allclose(density, np.exp(model.score_samples(grid.assign(site=site))), rtol=1e-6)
        adjusted = frame["y"] - model.coef_[0] * (frame["dose"] - frame["dose"].mean())
        assert_allclose(sample, adjusted[frame["site"] == site])
    assert [tick.get_text() for tick in display.ax_.get_yticklabels()] == ["2", "5"]


def test_a_clusters_density_averages_its_groups_by_their_rows():
    frame = simulate("clusterer", sizes=(10, 20, 30, 40), spread=3)[["site", "y"]]
    model = fit("clusterer", frame, **FAIR)
    clusters = plots.GroupDensityDisplay.from_estimator(model, frame).densities
    groups = plots.GroupDensityDisplay.from_estimator(model, frame, by="group").densities
    assert_allclose(clusters.loc[model.group_labels_[0]], (groups.loc[0] + 3 * groups.loc[2]) / 4)


@pytest.mark.parametrize(("drawn", "other"), [("y", "dose"), ("dose", "y")])
def test_one_of_two_outcomes_is_drawn_with_the_other_integrated_out(drawn, other):
    frame = simulate("clusterer")[["dose", "y"]]
    model = fit("clusterer", frame, features=[], group_column=None)
    density = plots.GroupDensityDisplay.from_estimator(model, frame, outcome=drawn).densities.iloc[
        0
    ]
    across = np.sinh(np.linspace(-8, 8, 2001))
    for point, value in density.iloc[::100].items():
        line = pd.DataFrame({drawn: point, other: across})[frame.columns]
        assert value == pytest.approx(
            np.trapezoid(np.exp(model.score_samples(line)), across), rel=1e-3
        )


def test_densities_are_drawn_over_what_the_pipeline_gave_the_clusterer():
    frame = simulate("clusterer")[["site", "y"]]
    double = FunctionTransformer(lambda X: X.assign(y=2 * X["y"]))
    pipeline = make_pipeline(double, fit("clusterer", double.transform(frame)))
    display = plots.GroupDensityDisplay.from_estimator(pipeline, frame, by="group", show=[0])
    assert_array_equal(display.samples[0], 2 * frame["y"][:10])


def test_whole_numbers_get_bins_that_never_split_a_value():
    frame = simulate("poisson", sizes=(100, 100))[["site", "y"]]
    ax = plots.GroupDensityDisplay.from_estimator(fit("clusterer", frame), frame).ax_
    assert_allclose(np.concatenate([bars.get_data().edges for bars in ax.patches]) % 1, 0.5)


def test_groups_left_out_of_the_densities_are_owned_up_to():
    frame, model = fitted("clusterer", 70)
    ax = plots.GroupDensityDisplay.from_estimator(model, frame, by="group").ax_
    assert ax.get_ylabel() == "The 20 largest of 70 groups"
    with pytest.warns(UserWarning, match="not a fitted one in 1 of 840 rows"):
        plots.GroupDensityDisplay.from_estimator(model, frame.assign(site=frame["site"].shift()))
    with pytest.raises(ValueError, match="show must list fitted groups.*but has 'nowhere'"):
        plots.GroupDensityDisplay.from_estimator(model, frame, by="group", show=["nowhere"])


@pytest.mark.parametrize(
    ("kind", "params", "prior"),
    [
        ("probit", {"link": "dirichlet", "random_effects": None}, "concentration"),
        ("poisson", {"group_column": None}, "concentration"),
        ("clusterer", {"group_column": None}, "observation_concentration"),
    ],
)
def test_clusters_of_rows_are_counted_among_the_rows(kind, params, prior):
    frame = simulate(kind)[["dose", "site", "y"]]
    frame = frame.drop(columns="site") if kind == "poisson" else frame
    display = plots.ClusterCountDisplay.from_estimator(fit(kind, frame, **params, **{prior: 1.0}))
    assert display.prior[0] == pytest.approx(1 / len(frame))
    assert display.ax_.get_xlabel() == "Number of clusters of rows"


def test_heavy_tails_do_not_squeeze_the_groups_into_a_corner():
    model = fitted(random_effects="student", df=1)[1]
    display = plots.EffectDistributionDisplay.from_estimator(model)
    assert np.ptp(display.effects) > np.ptp(display.grid) / 20


def test_the_funnel_labels_the_flagged_groups_and_its_limits_are_the_noise_of_a_mean():
    frame, model = fitted(random_effects="normal")
    X, y = split("linear", frame)
    display = plots.FunnelDisplay.from_estimator(model, X, y, margin=2.0, fdr=0.1)
    profile = model.profile_groups(X, y, margin=2.0, fdr=0.1)
    assert 0 < len(display.ax_.texts) == (profile["flag"] != "").sum() < 20
    assert_allclose(display.profile["indicator"], profile["observed"] - profile["expected"])
    assert_allclose(display.profile["precision"], 12)
    sd = np.sqrt(model.posterior_["noise_variance"].mean() / display.limits.index)
    assert_allclose(display.limits["95% upper"], stats.norm.ppf(0.975) * sd)


def test_the_funnel_of_counts_is_within_one_event_of_the_exact_limits():
    frame, model = fitted("poisson", random_effects="normal")
    display = plots.FunnelDisplay.from_estimator(model, *split("poisson", frame))
    events = display.limits.index.to_numpy()
    for name, chance in {"95% lower": 0.025, "99.8% upper": 0.999}.items():
        assert_allclose(display.limits[name] * events, stats.poisson.ppf(chance, events), atol=1)


def test_residuals_are_drawn_in_order_or_against_what_is_asked():
    frame, model = fitted()
    residuals = model.residuals(*split("linear", frame))
    assert_array_equal(draw(plots.ResidualDisplay).ax_.lines[-1].get_ydata(), np.sort(residuals))
    assert len(draw(plots.ResidualDisplay, against="site").ax_.get_xticks()) == 20
    x, y = draw(plots.ResidualDisplay, against="fitted").ax_.lines[0].get_data()
    assert_array_equal(y, residuals)
    assert np.corrcoef(frame["y"] - x, y)[0, 1] == pytest.approx(1)
    with pytest.raises(ValueError, match="against"):
        draw(plots.ResidualDisplay, against="nothing")


def test_a_further_factor_is_drawn_with_its_own_effects_and_law():
    frame = fitted()[0].assign(year=np.arange(240) % 6)
    model = fit("linear", frame, other_groups=["year"], random_effects=None, **FAIR)
    effects = plots.GroupEffectsDisplay.from_estimator(model, factor="year")
    assert_array_equal(effects.summary.sort_index(), model.group_summary(factor="year"))
    law = plots.EffectDistributionDisplay.from_estimator(model, factor="year")
    sds = np.sqrt(model.posterior_["other_variance"].reshape(-1, 1))
    exact = stats.norm.pdf(law.grid, scale=sds)
    assert_allclose(law.density, exact.mean(axis=0), atol=Z * exact.std(axis=0).max() / 400**0.5)
    assert law.ax_.get_xlabel() == "Effect of year"


def test_one_death_of_one_patient_is_inside_the_funnel():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": np.append(np.arange(600) // 30, 20), "risk": rng.normal(size=601)})
    X.loc[600, "risk"] = -1.5
    died = np.append(rng.logistic(X["risk"][:600]) > 0, True)
    model = fit("logit", X.assign(y=died), random_effects="normal", **FAIR)
    display = plots.FunnelDisplay.from_estimator(model, X, died)
    lone, limits = display.profile.loc[20], display.limits
    assert 0.1 < lone["expected"] < 0.3
    assert lone["indicator"] < np.interp(lone["precision"], limits.index, limits["95% upper"])


def test_the_funnel_takes_each_row_of_a_meta_analysis_as_a_study():
    X = pd.DataFrame({"se": np.linspace(0.1, 0.5, 9)})
    y = np.array([0.9, 0.1, 0.3, -0.2, 0.4, 0.0, 0.6, -0.5, 0.2])
    model = make("linear", group_column=None, noise_sd_column="se", **FAIR).fit(X, y)
    profile = plots.FunnelDisplay.from_estimator(model, X, y).profile
    assert_allclose(profile["observed"], y)
    assert_allclose(profile["precision"] * X["se"] ** 2, np.mean(X["se"] ** -2) ** -1)
    with pytest.raises(ValueError, match="must be the training table"):
        plots.FunnelDisplay.from_estimator(model, X[::-1], y[::-1])


def test_the_forest_has_the_studies_the_pooled_effect_and_the_prediction_interval():
    X = pd.DataFrame({"se": np.linspace(0.1, 0.5, 9)}, index=[*"ABCDEFGHI"])
    y = np.array([0.9, 0.1, 0.3, -0.2, 0.4, 0.0, 0.6, -0.5, 0.2])
    model = make("linear", group_column=None, noise_sd_column="se", random_effects="normal", **FAIR)
    display = plots.ForestDisplay.from_estimator(model.fit(X, y), X, y, exponentiate=True)
    assert_allclose(display.studies["upper"], y + stats.norm.ppf(0.95) * X["se"])
    assert_allclose(
        display.studies["fitted"], model.intercept_ + model.group_effects_[:, 0], atol=1e-6
    )
    pooled = model.summary().loc["intercept", ["mean", "lower", "upper"]]
    assert_allclose(display.pooled.loc["pooled"], pooled)
    assert_allclose(display.pooled.loc["prediction"][1:], model.predict_interval(X[:1])[0])
    names = [label.get_text() for label in display.ax_.get_yticklabels()]
    assert names == [*X.index, "Pooled effect", "Prediction interval"]
    assert_allclose(display.ax_.collections[1].get_offsets()[:, 0], np.exp(y))
    with pytest.raises(ValueError, match="noise_sd_column"):
        plots.ForestDisplay.from_estimator(fitted()[1], *split("linear", fitted()[0]))


def test_marginal_means_are_drawn_along_a_number_and_apart_by_a_category():
    frame, model = fitted()
    X, at = split("linear", frame)[0], {"dose": np.linspace(2, -2, 15)}
    display = plots.MarginalMeansDisplay.from_estimator(model, X, ["dose", "arm"], at=at)
    means = model.marginal_means(X, ["dose", "arm"], at).xs("b", level="arm").sort_index()
    assert_allclose(display.ax_.lines[1].get_xydata(), means["mean"].reset_index())
    assert [text.get_text() for text in display.ax_.get_legend().get_texts()] == [*"abc"]


def test_an_intercept_beside_slopes_says_where_it_is_drawn():
    model = fitted(random_slopes="dose", random_effects="normal")[1]
    for display in (plots.GroupEffectsDisplay, plots.EffectDistributionDisplay):
        assert (
            display.from_estimator(model).ax_.get_xlabel().startswith("Effect of site at dose = 0")
        )
