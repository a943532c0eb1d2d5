"""Zeros, skew, codes and few values give the right clusters, or a warning that names them."""

import warnings

import numpy as np
import pandas as pd
import pytest

from skdirichlet.cluster._model.rounding import detect_step
from skdirichlet.priors import Gamma
from tests.cluster.tables import make, sites

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
SITE = np.repeat(np.arange(12), 200)
KIND = SITE % 2
NOISE, CHANCE = np.random.default_rng(1).normal(size=2400), np.random.default_rng(2).random(2400)
COSTS = np.exp(7 + KIND + NOISE)


def fit(y, **params):
    """The fit, and all that its warnings say."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = make(n_draws=20, n_warmup=40, **params).fit(pd.DataFrame({"site": SITE, "y": y}))
    return model, " ".join(str(one.message) for one in caught if one.category is UserWarning)


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (COSTS * (CHANCE > 0.4), ["exactly zero in", "shared_concentration"]),
        (np.where(CHANCE < 0.5, 500, COSTS), ["exactly 500 in", "shared_concentration"]),
        (np.exp(KIND + 3 * NOISE), ["packed tightly", "Take logs"]),
        (np.where(SITE == 0, 99_999_999, 3 * KIND + NOISE), ["exactly 99999999 in", "drop"]),
        (np.where(CHANCE < 0.1, -999, KIND + NOISE), ["exactly -999 in", "missing value"]),
    ],
    ids=["zeros", "a flat fee", "skew", "a site of codes", "scattered codes"],
)
def test_values_that_merge_unlike_sites_are_named_with_a_remedy(y, words):
    said = fit(y)[1]
    assert [word for word in words if word not in said] == []


@pytest.mark.parametrize(
    ("y", "params", "expected"),
    [
        (COSTS * (CHANCE > 0.4), {"shared_concentration": Gamma(2, 1)}, KIND),
        (np.log(COSTS), {}, KIND),
        (np.exp(NOISE) * (CHANCE > 0.4), {}, 0 * KIND),
    ],
    ids=["shared zeros", "logs", "zeros in like sites"],
)
def test_the_remedies_work_and_right_clusters_bring_no_warning(y, params, expected):
    model, said = fit(y, **params)
    np.testing.assert_array_equal(model.labels_, expected)
    assert said == ""


@pytest.mark.parametrize(
    ("column", "step"),
    [
        (((1000 + 20 * NOISE) * (CHANCE > 0.6)).round(2)[:240], 0),
        (((1000 + 20 * NOISE) * (CHANCE > 0.6)).round(), 1),
        (COSTS * (CHANCE > 0.9), 0),
        (np.select([CHANCE < 0.3, CHANCE < 0.7], [0, -9], COSTS), 0),
        (np.minimum(COSTS, 900).round(-1) * (CHANCE > 0.6), 10),
        ((NOISE / 3).round(), 1),
        (np.where(CHANCE < 0.01, NOISE, (3 * NOISE).round()), 1),  # a few values are imputed
    ],
)
def test_a_point_mass_does_not_set_the_rounding_step(column, step):
    assert detect_step(column) == step


@pytest.mark.parametrize("y", [1.0 * (NOISE > KIND), (NOISE + 3).round().clip(1, 5)])
def test_an_outcome_with_a_few_values_is_named(y):
    assert "takes only the values" in fit(y)[1]


@pytest.mark.parametrize("y", [NOISE[:60], NOISE[:60] > 0, np.where(NOISE[:60] > 0, "a", "b")])
def test_a_y_that_looks_like_the_outcome_is_not_ignored_in_silence(y):
    with pytest.warns(UserWarning, match="y is ignored.*clustered is 'y'"):
        make(n_draws=1, n_warmup=0).fit_predict(sites([0, 1], 30), y)


@pytest.mark.filterwarnings("error:y is ignored")
def test_known_clusters_or_the_outcome_itself_may_be_passed_as_y():
    table = sites([0, 1], 30)
    for y in (table["site"], 3 * table["y"] + 1):
        assert len(make(n_draws=1, n_warmup=0).fit_predict(table, y)) == 60
