"""What a fit says that its clusters are, against the laws that made the data."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.datasets import make_blobs
from sklearn.exceptions import NotFittedError

from skdirichlet.cluster._posterior.small_area import measure_deviations, widen
from skdirichlet.priors import Gamma, NormalInverseGamma
from tests.cluster.tables import KINDS, make, sites
from tests.estimators import QUIET, problem
from tests.helpers import Z

pytestmark = pytest.mark.filterwarnings(*QUIET)
STATISTICS = ["mean", "sd", "q05", "q50", "q95"]
TABLE = sites([*KINDS, 2], n_rows=150)
TRUTH = np.array([[0, 1, -1.645, 0, 1.645], [0, 1, -1.347, 0, 1.347], [6, 1, 4.355, 6, 7.645]])


@pytest.fixture(scope="module", params=[None, Gamma(2, 1)], ids=["nested", "shared"])
def fitted(request):
    return make(shared_concentration=request.param, n_draws=200).fit(TABLE)


def assert_near(table, truth, names=STATISTICS):
    """Within Z posterior sds, as the 90% intervals give them."""
    lower, upper = (
        table[[name + end for name in names]].to_numpy() for end in ("_lower", "_upper")
    )
    assert (np.abs(table[names].to_numpy() - truth) < Z * (upper - lower) / 3.29).all()


def test_clusters_are_described_with_intervals_of_the_right_width(fitted):
    table = fitted.cluster_summary()
    assert table[["groups", "rows"]].to_numpy().tolist() == [[4, 600], [3, 450], [1, 150]]
    assert_near(table, TRUTH)
    sample = TABLE.groupby(fitted.labels_)["y"].agg(["mean", "std"])
    np.testing.assert_allclose(table[["mean", "sd"]], sample, atol=0.04)
    width = (table["mean_upper"] - table["mean_lower"]) * np.sqrt(table["rows"])
    np.testing.assert_allclose(width, 2 * 1.645, rtol=0.25)


def test_groups_are_described_and_the_odd_one_stands_alone(fitted):
    table = fitted.group_summary()
    assert table.index.tolist() == list(range(8))
    assert table["cluster"].tolist() == [*KINDS, 2] and (table["rows"] == 150).all()
    assert table["alone"].round().tolist() == [0] * 7 + [1]
    assert_near(table, TRUTH[table["cluster"]])


@pytest.mark.parametrize("spread", [0.0, 0.3])
def test_groups_that_one_cluster_hides_get_intervals_that_cover(spread):
    rng, codes, labels = np.random.default_rng(0), np.arange(400).repeat(50), np.arange(400) % 2
    scale = np.array([1.0, 100.0])[labels]
    truth = scale * rng.normal(0, spread, 400)
    values = truth[codes] + scale[codes] * rng.normal(size=len(codes))
    point = np.zeros((400, 1, 5, 3))  # each cluster's mean, known exactly
    deviations = measure_deviations(values[:, None], codes, labels)
    _, lower, upper = widen(point, deviations, 0.9)[:, 0, 0].T
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.9 - Z * np.sqrt(0.09 / 400)
    on_its_own = 2 * 1.645 * scale / np.sqrt(50)
    assert np.mean((upper - lower) / on_its_own) < (1.5 if spread else 0.6)


def test_groups_that_are_forced_together_keep_their_own_means_in_their_intervals():
    table = sites([0] * 6, n_rows=100)
    table["y"] += (shifts := np.tile([-0.5, 0.5], 3)).repeat(100)
    found = make(group_concentration=1e-200, init="together", n_draws=50).fit(table).group_summary()
    assert (found["cluster"] == 0).all()
    assert (np.where(shifts < 0, -found["mean_lower"], found["mean_upper"]) > 0.3).all()


def test_components_are_the_humps(fitted):
    table = fitted.components().sort_values(["cluster", "mean"])
    expected = [[0, 1, 0, 1], [1, 0.5, -0.95, 0.31], [1, 0.5, 0.95, 0.31], [2, 1, 6, 1]]
    table = table[table["weight"] > 0.1]
    np.testing.assert_allclose(table[["cluster", "weight", "mean", "sd"]], expected, atol=0.2)


def test_a_shared_component_has_one_number_in_every_cluster():
    rng, low_share = np.random.default_rng(0), np.repeat([0.8, 0.8, 0.8, 0.3, 0.3], 200)
    other = np.repeat([4, 4, 4, 8, 8], 200)
    y = rng.normal(np.where(rng.random(1000) < low_share, 0, other))
    model = make(shared_concentration=1.0).fit(
        pd.DataFrame({"site": np.arange(1000) // 200, "y": y})
    )
    table = model.components()
    assert table[["cluster", "component"]].to_numpy().tolist() == [[0, 0], [0, 2], [1, 0], [1, 1]]
    np.testing.assert_allclose(table["weight"], [0.8, 0.2, 0.3, 0.7], atol=0.06)
    np.testing.assert_allclose(table["mean"], [0, 4, 0, 8], atol=0.3)


def test_residuals_are_the_normal_scores_of_the_predictive_density(fitted):
    grid = np.sinh(np.linspace(-7, 7, 4001))
    for site in (5, "unseen"):
        X = pd.DataFrame({"site": site, "y": grid}, dtype=object).astype({"y": float})
        density = np.exp(fitted.score_samples(X))
        cdf = np.cumsum(np.diff(grid) * (density[1:] + density[:-1]) / 2)[::40]
        np.testing.assert_allclose(stats.norm.cdf(fitted.residuals(X[1::40])), cdf, atol=0.01)


def test_residuals_of_rounded_scores_are_normal_and_show_a_missed_slope():
    table, rng = sites([0, 0, 2], n_rows=400), np.random.default_rng(1)
    table["x"] = rng.normal(5, 1, len(table))
    table["y"] = (table["y"] + 2 * table["x"]).round()
    model = make(covariates="x").fit(table)
    assert stats.kstest(model.residuals(table), "norm").pvalue > 0.01
    assert not np.array_equal(model.residuals(table), model.residuals(table, random_state=1))
    assert model.residuals(table.assign(x=table["x"] - 1)).mean() > 1.5
    assert_near(model.cluster_summary(), 2 * table["x"].mean() + np.c_[[0, 6]], ["mean"])


def test_with_no_groups_the_rows_clusters_are_described_outcome_by_outcome():
    X, _ = make_blobs([120, 60], centers=[[0, 10], [8, -3]], cluster_std=[1, 2], random_state=0)
    model = make(group_column=None).fit(pd.DataFrame(X, columns=["a", "b"]))
    table, parts = model.cluster_summary(), model.components()
    assert table["rows"].tolist() == [120, 60]
    assert_near(table, np.array([[0, 10], [8, -3]]), ["a: mean", "b: mean"])
    np.testing.assert_allclose(parts[["a: sd", "b: sd"]], table[["a: sd", "b: sd"]], rtol=0.1)
    assert parts["a, b: covariance"].abs().max() < 1.5
    assert model.residuals(pd.DataFrame(X, columns=["a", "b"])).shape == (180, 2)
    with pytest.raises(ValueError, match="fitted with groups"):
        model.group_summary()


def test_bad_calls_are_named(fitted):
    with pytest.raises(ValueError, match="`level` must lie"):
        fitted.cluster_summary(90)
    with pytest.raises(NotFittedError):
        make().components()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_fit_stored_before_these_questions_answers_them():
    stored = gzip.decompress((Path(__file__).parents[1] / "stored" / "1.pickle.gz").read_bytes())
    model, X = pickle.loads(stored)["NestedDPClusterer"][0], problem("NestedDPClusterer")[1]
    means = X.groupby(model.labels_)["dose"].mean()
    assert_near(model.cluster_summary(), means.to_numpy()[:, None], ["mean"])
    np.testing.assert_allclose(model.components().groupby("cluster")["weight"].sum(), 1)
    assert model.residuals(X).std() == pytest.approx(1, abs=0.15)
    with pytest.warns(UserWarning, match="Fit again to fill in `rows`"):
        assert model.group_summary()["rows"].isna().all()


def test_a_stored_fit_that_lacks_its_covariates_means_says_so():
    table = sites([0, 2], n_rows=30).assign(x=np.arange(60) % 7)
    model = make(covariates="x", base_prior=NormalInverseGamma(0, 0.1, 2, 1), n_draws=10).fit(table)
    model._upgrade(1)
    with pytest.warns(UserWarning, match="described at covariates of 0"):
        model.cluster_summary()
