"""Binary, count and continuous outcomes."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import DataConversionWarning

from skdirichlet._table import (
    encode_classes,
    read_binary,
    read_continuous,
    read_counts,
    read_ordinal,
    read_successes,
)

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "container", [list, np.array, pd.Series, pd.array, pd.Categorical, pl.Series]
)
@pytest.mark.parametrize("pair", [(False, True), ("no", "yes"), (-1, 1), (1, 2), (0.5, 2.5)])
def test_any_two_values_are_a_binary_outcome(pair, container):
    low, high = pair
    y, classes = read_binary(container([high, low, high]), 3)
    assert_array_equal(y, np.array([1.0, 0.0, 1.0]), strict=True)
    assert [(type(c), c) for c in classes.tolist()] == [(type(c), c) for c in pair]
    assert_array_equal(encode_classes([high, high], classes, 2), [1, 1])


def test_classes_are_sorted_as_scorers_expect_whatever_their_declared_order():
    y = pd.Categorical(["yes", "no"], categories=["yes", "maybe", "no"])
    with pytest.warns(UserWarning, match="the event is 'yes'.*pass y == 'no'"):
        assert read_binary(y, 2)[1].tolist() == ["no", "yes"]


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (["a", "a", "a"], "only one class, 'a'"),
        (["yes", "no", "Yes"], "Only binary classification is supported.*'Yes', 'no', 'yes'"),
        ([0.1, 0.2, 0.3], "continuous"),
        (["yes", None, "no"], "y contains NaN.*1 of 3 rows"),
        ([0, np.inf, 0], "y contains infinity"),
        ([0, "yes", 0], "mixes numbers and text"),
    ],
)
def test_what_is_not_binary_is_refused(y, message):
    with pytest.raises(ValueError, match=message):
        read_binary(y, 3)


def test_a_later_class_must_be_a_fitted_one():
    with pytest.raises(ValueError, match="has the class.* 1, but the fitted classes are 'n', 'y'"):
        encode_classes([1], read_binary(["n", "y"], 2)[1], 1)


def test_a_negative_count_is_refused():
    with pytest.raises(ValueError, match="negative in 1 of 3 rows.*position 2"):
        read_counts([0, 4, -1], 3)


def test_a_fractional_count_is_kept_with_a_warning():
    with pytest.warns(UserWarning, match="not a whole number in 1 of 2 rows.*exposure_column"):
        assert_array_equal(read_counts([0.5, 2], 2), [0.5, 2])


@pytest.mark.parametrize(
    ("y", "message"),
    [(["1,5", "2"], "y should hold numbers.*'1,5'"), ([1, np.nan], "y contains NaN")],
)
def test_a_continuous_outcome_must_be_numbers(y, message):
    with pytest.raises(ValueError, match=message):
        read_continuous(y, 2)


@pytest.mark.parametrize("reader", [read_binary, read_counts, read_continuous])
class TestEveryOutcome:
    @pytest.mark.parametrize(
        ("y", "message"),
        [(None, "requires y"), ([0, 1, 0], "X has 2 rows and y has 3"), (np.eye(2), "1d array")],
    )
    def test_it_needs_one_value_for_each_row(self, reader, y, message):
        with pytest.raises(ValueError, match=message):
            reader(y, 2)

    def test_a_one_column_frame_is_used_with_a_warning(self, reader):
        with pytest.warns(DataConversionWarning, match="column-vector"):
            np.testing.assert_equal(reader(pd.DataFrame({"y": [1, 0]}), 2), reader([1, 0], 2))


def test_the_outcome_is_a_copy():
    y = np.arange(3.0)
    assert not np.shares_memory(read_continuous(y, 3), y)


@pytest.mark.parametrize(
    ("y", "estimator"),
    [
        (["low", "mid", "high"], "DirichletOrdinalClassifier"),
        ([0, 0.25, 1], "proportions, use DirichletBinomialRegressor"),
        ([0, 3, 7], "DirichletBinomialRegressor.*DirichletPoissonRegressor"),
        ([[1, 2], [0, 3], [2, 2]], "successes and failures, use DirichletBinomialRegressor"),
    ],
)
def test_an_outcome_that_is_not_binary_is_pointed_to_its_estimator(y, estimator):
    with pytest.raises(ValueError, match=estimator):
        read_binary(y, 3)


def test_successes_may_come_from_a_proportion_with_rounding_error():
    assert read_successes([0.07 * 100, 0], np.array([100.0, 1])).tolist() == [7, 0]


@pytest.mark.parametrize(
    ("y", "message"),
    [([3, 1], "more successes.*1 of 2 rows"), ([0.5, 1], "proportions"), ([-1, 1], "negative")],
)
def test_impossible_successes_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        read_successes(y, np.array([2.0, 2]))


GRADES = ["poor", "fair", "good", "best"]
GRADED = pd.Series(pd.Categorical(["good", "poor", "best"], GRADES, ordered=True))


@pytest.mark.parametrize(
    "y", [GRADED, GRADED.array, pa.array(GRADED), pl.Series(list(GRADED), dtype=pl.Enum(GRADES))]
)
def test_ordered_classes_follow_their_declaration_even_where_one_never_occurs(y):
    codes, classes = read_ordinal(y, 3)
    assert (codes.tolist(), classes.tolist()) == ([2, 0, 3], GRADES)
    assert encode_classes(["fair"], classes, 1).tolist() == [1]


@pytest.mark.parametrize("dtype", [object, "category"])
def test_text_with_no_order_is_sorted_with_a_warning_that_shows_it(dtype):
    with pytest.warns(UserWarning, match="'best' < 'good' < 'poor'"):
        assert read_ordinal(pd.Series(list(GRADED), dtype=dtype), 3)[0].tolist() == [1, 2, 0]


def test_numbers_are_ordered_classes_unless_they_are_continuous():
    assert read_ordinal([10, 2, 5], 3)[0].tolist() == [2, 0, 1]
    with pytest.raises(ValueError, match="continuous"):
        read_ordinal([0.1, 2, 5], 3)
