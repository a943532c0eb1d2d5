"""Frequency weights, and inputs whose rows may not line up."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from skdirichlet import DirichletLinearRegressor
from skdirichlet.regression._estimators.inputs import read_inputs

pytestmark = pytest.mark.filterwarnings("error")

X = pd.DataFrame({"x": [1, np.nan, 3, 4], "arm": ["a", "only here", "b", "a"]})
Y = pd.Series([1, np.nan, 2, 3])


def read(X, y, weights, groups=None):
    return read_inputs(DirichletLinearRegressor(), X, y, groups, weights)


def test_a_row_of_weight_zero_is_no_row():
    inputs = read(X, Y, [1, 0, 1, 1], groups=["g", None, "h", "h"])
    assert inputs.weights is None
    assert inputs.layout["names"] == ["x", "arm[b]"]
    assert_array_equal(inputs.y, [1, 2, 3])
    assert_array_equal(inputs.table.codes, [0, 1, 1])


def test_one_number_weighs_every_row():
    assert_array_equal(read(X[["arm"]], Y, 2).weights, [2, 2, 2, 2])


@pytest.mark.parametrize("label", ["ward {}", "{}A"])
def test_a_collapsed_table_is_accepted_when_the_long_one_is(label):
    wards = pd.DataFrame({"x": [label.format(k) for k in range(4)] + list("abcdefgh")})
    assert len(read(wards, None, np.full(12, 5)).layout["names"]) == 11
    with pytest.raises(ValueError, match="looks like an id"):
        read(wards, None, None)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1, 1, 1], "sample_weight.*negative in 1 of 4"),
        ([1, None, 1, 1], "sample_weight contains NaN"),
        ([1, np.inf, 1, 1], "sample_weight contains infinity"),
        ([0, 0, 0, 0], "sample_weight is zero in every row"),
        ([1, 1], "sample_weight has 2"),
        (np.ones((4, 2)), "sample_weight should be a 1d array"),
    ],
)
def test_faulty_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        read(X, Y, weights)


@pytest.mark.parametrize("name", ["y", "groups", "sample_weight"])
@pytest.mark.parametrize("index", [[7, 7, 8, 9], pd.MultiIndex.from_product([[1, 2], ["a", "b"]])])
def test_an_index_in_another_order_brings_a_warning(name, index):
    frame, column = X[["arm"]].set_axis(index), pd.Series([1.0, 2, 3, 4], index)
    given = dict.fromkeys(["y", "groups", "sample_weight"], column)
    with pytest.warns(UserWarning, match=f"index of {name} .* another order"):
        read_inputs(DirichletLinearRegressor(), frame, **given | {name: column[::-1]})
    read_inputs(DirichletLinearRegressor(), frame, **given | {name: column.reset_index(drop=True)})
