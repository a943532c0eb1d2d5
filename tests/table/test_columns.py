"""Parameters that name columns, and the columns of later tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skdirichlet._table import positions_of, read_new, read_training

pytestmark = pytest.mark.filterwarnings("error")

X = pd.DataFrame(
    {"arm": list("abc"), "site": [5, 5, 6], "dose": [1, 2, 4.0], "shift": 0.5, "years": [1, 2, 3]}
)
ROLES = {"group_column": "site", "offset_column": "shift", "exposure_column": "years"}


def read(X, **roles):
    return read_training(X, **{"group_column": None, "groups": None} | roles)


def test_offset_and_log_exposure_add_up_and_are_not_features():
    table, layout = read(X, **ROLES)
    assert layout["names"] == ["arm[b]", "arm[c]", "dose"]
    assert_allclose(table.offset, 0.5 + np.log([1, 2, 3]))
    assert_allclose(read_new(X.assign(years=10), layout).offset, 0.5 + np.log(10))


@pytest.mark.parametrize("years", [0, -1])
def test_an_exposure_must_be_positive(years):
    with pytest.raises(ValueError, match="'years', the exposure_column, must be positive.*1 of 3"):
        read(X.assign(years=[1, years, 1]), **ROLES)


@pytest.mark.parametrize("position", [1, -4, np.int64(1)])
@pytest.mark.parametrize("table", [X, X.to_numpy()])
def test_a_column_can_be_named_by_position(table, position):
    assert read(table, group_column=position)[1]["groups"].tolist() == [5, 6]


def test_an_integer_is_a_label_where_the_labels_are_integers():
    numbered = X.set_axis([4, 3, 2, 1, 0], axis=1)
    assert read(numbered, group_column=3)[1]["groups"].tolist() == [5, 6]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (X.add_prefix("remainder__"), "renamed it 'remainder__site'.*verbose_feature_names_out"),
        (X.rename(columns={"site": "Site "}), "Did you mean 'Site '"),
        (X.drop(columns="site"), "Its columns are 'arm'.*remainder='passthrough'"),
        (X.to_numpy(), r"set_output\(transform='pandas'\)"),
        (pd.get_dummies(X, columns=["site"]), "encoded it as 'site_5', 'site_6'"),
        (X.set_index("site"), "reset_index"),
        (pd.DataFrame([[1, 2, 3]], columns=["Report", "Unnamed: 1", "Unnamed: 2"]), "skiprows"),
        (pd.DataFrame({"arm;site;dose;years": ["a;5;1;1"]}), "right separator"),
    ],
)
def test_a_lost_group_column_is_traced(table, message):
    with pytest.raises(ValueError, match=f"group_column='site' is not a column of X.*{message}"):
        read(table, group_column="site")


@pytest.mark.parametrize(
    ("roles", "error", "message"),
    [
        ({"group_column": 5}, ValueError, "group_column=5 is out of range"),
        ({"group_column": X["site"]}, TypeError, r"fit\(X, y, groups=...\)"),
        ({"group_column": True}, TypeError, "label or position"),
        ({"group_column": "site", "offset_column": 1}, ValueError, "both the group_column and"),
        ({"offset_column": "arm"}, ValueError, "'arm' should hold numbers"),
    ],
)
def test_a_bad_column_parameter_is_named(roles, error, message):
    with pytest.raises(error, match=message):
        read(X, **roles)


@pytest.mark.parametrize(
    ("columns", "expected"),
    [(None, []), ("dose", [2]), (2, [2]), (["dose", "arm"], [2, 0, 1]), (("arm[c]",), [1])],
)
def test_columns_of_x_map_to_coded_columns(columns, expected):
    assert positions_of(read(X, **ROLES)[1], columns, "random_slopes") == expected


@pytest.mark.parametrize(
    ("columns", "message"),
    [("site", "is the group_column"), (["dose", 2], "more than once"), ("does", "mean 'dose'")],
)
def test_a_column_that_is_no_feature_is_refused(columns, message):
    with pytest.raises(ValueError, match=f"random_slopes.*{message}"):
        positions_of(read(X, **ROLES)[1], columns, "random_slopes")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (X[X.columns[::-1]], "same order"),
        (X.assign(outcome=1), "unseen at fit time:\n- outcome"),
        (X.drop(columns="site"), "now missing:\n- site\nTo predict for new groups, fill 'site'"),
    ],
)
def test_later_columns_must_be_those_of_fit(table, message):
    with pytest.raises(ValueError, match=message):
        read_new(table, read(X, **ROLES)[1])


def test_a_later_array_is_read_by_position_with_a_warning():
    table, layout = read(X, **ROLES)
    with pytest.warns(UserWarning, match="not have valid feature names, but Model"):
        assert_array_equal(read_new(X.to_numpy(), layout, owner="Model").values, table.values)


def test_a_later_array_must_be_as_wide():
    with pytest.raises(ValueError, match="X has 1 features, but Model is expecting 2 features"):
        read_new(np.eye(1), read(np.eye(2))[1], owner="Model")


KNOWN = pd.DataFrame({"n": [3, 5], "se": [0.1, 0.2], "x": [1.0, 2]})


def test_trials_and_known_noise_are_not_features_and_prediction_needs_no_noise():
    table, layout = read(KNOWN, trials_column="n", noise_sd_column="se")
    assert (layout["names"], table.trials.tolist()) == (["x"], [3, 5])
    assert_array_equal(read_new(KNOWN, layout, for_outcome=True).noise_sd, [0.1, 0.2])
    for later in (KNOWN.drop(columns="se"), KNOWN.assign(se=np.nan)):
        assert_array_equal(read_new(later, layout).values, table.values)
        with pytest.raises(ValueError, match="se"):
            read_new(later, layout, for_outcome=True)


@pytest.mark.parametrize(
    ("role", "value", "message"),
    [
        ("trials_column", 0, "at least 1"),
        ("trials_column", 2.5, "whole"),
        ("noise_sd_column", 0, "positive"),
    ],
)
def test_impossible_trials_and_noise_are_refused(role, value, message):
    with pytest.raises(ValueError, match=f"'n', the {role}, must .*{message}.*1 of 2 rows"):
        read(KNOWN.assign(n=[3, value]), **{role: "n"})
