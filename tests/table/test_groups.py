"""Group labels of every type, in `fit` and later."""

import datetime
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from skdirichlet import DirichletLinearRegressor
from skdirichlet._table import factorize_labels, read_new, read_training
from skdirichlet.regression._estimators.inputs import read_inputs

pytestmark = pytest.mark.filterwarnings("error")

CODES = np.array([2, 0, 1, 0, 2])
DAYS = pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-03"])
LEVELS = {
    "text": pd.Series(["a", "b", "c"]),
    "bytes": pd.Series([b"a", b"b", b"c"]),
    "arrow text": pd.Series(["a", "b", "c"], dtype="string[pyarrow]"),
    "integers": pd.Series([-1, 9, 10]),
    "nullable": pd.Series([-1, 9, 10], dtype="Int32"),
    "huge": pd.Series([2**62, 2**62 + 1, 2**62 + 2]),
    "huge unsigned": pd.Series([1, 2**63 + 1, 2**63 + 2], dtype="uint64"),
    "past 64 bits": pd.Series([10**30, 10**30 + 1, 10**30 + 2]),
    "neither signed nor unsigned": pd.Series([-1, 0, 2**63], dtype=object),
    "floats": pd.Series([0.1, 0.2, 3.0]),
    "float32": pd.Series([0.1, 0.2, 3.0], dtype="float32"),
    "dates": pd.Series(DAYS),
    "nanoseconds": pd.Series(pd.to_datetime([1, 2, 3], unit="ns")),
    "zoned dates": pd.Series(DAYS.tz_localize("Asia/Dhaka")),
    "date objects": pd.Series(DAYS.date),
    "durations": pd.Series(DAYS - DAYS[0]),
    "periods": pd.Series(DAYS.to_period("D")),
    "uuids": pd.Series([uuid.UUID(int=i) for i in range(3)]),
    "unused levels": pd.Series(pd.Categorical(["a", "b", "c"], categories=["z", "c", "b", "a"])),
}


def fit(groups):
    return read_training(np.zeros((len(groups), 1)), group_column=None, groups=groups)


def codes_of(new, fitted):
    return read_new(np.zeros((len(new), 1)), fit(fitted)[1], groups=new).codes


@pytest.mark.parametrize("container", [list, pd.Series.to_numpy, pd.Series, pd.Index])
@pytest.mark.parametrize("kind", LEVELS)
def test_labels_of_any_type_give_the_same_codes(kind, container):
    labels = LEVELS[kind].iloc[CODES]
    table, layout = fit(container(labels))
    assert_array_equal(table.codes, CODES.astype(np.intp), strict=True)
    assert_array_equal(table.labels, layout["groups"][CODES])
    assert_array_equal(codes_of(labels[1:3], container(labels)), [0, 1])
    assert_array_equal(codes_of(layout["groups"], container(labels)), [0, 1, 2])


@pytest.mark.parametrize("kind", LEVELS)
def test_seen_unseen_and_missing_groups_mix(kind):
    a, b, c = LEVELS[kind]
    assert_array_equal(codes_of([c, None, b, np.nan, a], LEVELS[kind][1:]), [1, -1, 0, -1, -1])


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        ([3, 7], np.array([7.0, np.nan, 3.0])),
        ([3.0, 7.0], np.array([7, 5, 3], dtype=np.uint8)),
        ([3, 7], [7, "new", 3]),
        (np.array([0.1, 0.7], dtype=np.float32), [0.7, 0.3, 0.1]),
        ([2**62, 2**62 + 1], pd.array([2**62 + 1, None, 2**62], dtype="Int64")),
        ([2**62, 2**62 + 1], pd.array([2**62 + 1, None, 2**62], dtype="int64[pyarrow]")),
        ([2**62, 2**62 + 1], pl.Series([2**62 + 1, None, 2**62])),
        ([2**62, 2**62 + 1], pd.Categorical([2**62 + 1, 0, 2**62]).remove_categories(0)),
        (DAYS[:2], pl.Series([datetime.date(2020, 1, 2), None, datetime.date(2020, 1, 1)])),
        (DAYS[:2].tz_localize("UTC"), DAYS[[1, 2, 0]].tz_localize("UTC").tz_convert("Asia/Dhaka")),
    ],
)
def test_a_label_matches_whatever_type_carries_it(fitted, new):
    assert_array_equal(codes_of(new, fitted), [1, -1, 0])


def test_unseen_groups_can_be_told_apart():
    table = read_new(np.zeros((5, 1)), fit(["a", "b"])[1], groups=["z", "y", None, "z", "b"])
    codes, levels = factorize_labels(table.labels)
    assert_array_equal(codes, [2, 1, -1, 2, 0])
    assert levels.tolist() == ["b", "y", "z"]


def test_new_rows_may_all_lack_a_group():
    assert_array_equal(codes_of([None, None], ["a", "b"]), [-1, -1])
    assert_array_equal(codes_of(np.full(2, np.nan), DAYS), [-1, -1])


def test_the_group_column_alone_is_a_table():
    table, layout = read_training(pd.DataFrame({"g": list("bab")}), group_column="g", groups=None)
    assert table.values.shape == (3, 0)
    assert layout["groups"].tolist() == ["a", "b"]


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA, "", "  "])
def test_a_missing_group_is_refused_in_fit(missing):
    with pytest.raises(ValueError, match="missing group label.* 1 of 3 rows.*position 1"):
        fit(["a", missing, "b"])


def test_labels_of_mixed_types_are_refused_in_fit():
    with pytest.raises(ValueError, match=r"mixes numbers and text.*astype\(str\)"):
        fit([1, "1", 2])


@pytest.mark.parametrize("labels", [np.array([2.0**60, 1]), np.array([2**25, 1], dtype="float32")])
def test_ids_too_large_for_floats_are_refused(labels):
    with pytest.raises(ValueError, match="groups may have merged"):
        fit(labels)
    with pytest.raises(ValueError, match="groups may have merged"):
        codes_of(labels, [1, 2])


@pytest.mark.parametrize(
    ("fitted", "new"),
    [([1, 2], ["1"]), ([1, 2], ["2.0"]), (["007", "008"], [7]), (DAYS, ["2020-01-02"])],
)
def test_fitted_labels_in_another_type_are_not_taken_for_new_groups(fitted, new):
    with pytest.raises(ValueError, match="Convert the labels to the type that they had in fit"):
        codes_of(new, fitted)


def test_labels_that_differ_by_case_or_spaces_bring_a_warning_and_stay_apart():
    with pytest.warns(UserWarning, match="only by case or spaces.*'Leeds', 'leeds '"):
        assert len(fit(["Leeds", "leeds ", "York"])[1]["groups"]) == 3
    with pytest.warns(UserWarning, match="'YORK' and 'York'.*new groups") as caught:
        assert_array_equal(codes_of(["YORK", "York"], ["Leeds", "York"]), [-1, 1])
    assert caught[0].filename == __file__


def test_predicting_without_the_fitted_groups_brings_a_warning():
    with pytest.warns(UserWarning, match="fitted with groups= but is given none.*group_column"):
        assert_array_equal(read_new(np.zeros((2, 1)), fit([1, 2])[1]).codes, [-1, -1])


def test_groups_are_refused_by_a_model_fitted_without_them():
    _, layout = read_training(np.zeros((2, 1)), group_column=None, groups=None)
    with pytest.raises(ValueError, match="fitted without groups"):
        read_new(np.zeros((2, 1)), layout, groups=[1, 2])


def test_groups_beside_a_group_column_must_agree_with_it():
    X = pd.DataFrame({"g": list("bab")})
    assert_array_equal(read_training(X, group_column="g", groups=[5, 9, 5])[0].codes, [1, 0, 1])
    with pytest.raises(ValueError, match="groups the rows differently"):
        read_training(X, group_column="g", groups=[5, 5, 9])


@pytest.mark.parametrize(
    ("groups", "message"),
    [([1, 2], "X has 3 rows and groups has 2"), ("g", "set group_column"), (np.eye(3), "1d")],
)
def test_groups_must_have_an_entry_for_each_row(groups, message):
    with pytest.raises(ValueError, match=message):
        read_training(np.zeros((3, 1)), group_column=None, groups=groups)


@pytest.mark.parametrize(
    "variant",
    ["Zu\u0308rich", "Zürich\u200b", "Zürich\u00a0", "Zürich.", "\uff3aürich", "Zürich\t"],
)
def test_labels_that_look_the_same_bring_a_warning(variant):
    with pytest.warns(UserWarning, match="stray character"):
        fit(["Zürich", variant])


def test_labels_whose_punctuation_matters_bring_no_warning():
    assert len(fit(["A+", "A-", "1.12", "11.2"])[1]["groups"]) == 4


PAIRS = [(1, "a"), (0, "b"), (1, "a"), (1, "b")]
PAIRED = {
    "list": PAIRS,
    "numpy scalars": pd.Series([(np.int64(n), np.str_(s)) for n, s in PAIRS]),
    "floats": pd.Series([(float(n), s) for n, s in PAIRS]),
    "booleans": pd.Series([(bool(n), s) for n, s in PAIRS]),
    "named": pd.Series(list(pd.DataFrame(PAIRS, columns=["n", "s"]).itertuples(index=False))),
    "multiindex": pd.MultiIndex.from_tuples(PAIRS),
    "frame": pd.DataFrame(PAIRS),
    "polars": pl.DataFrame(PAIRS, orient="row"),
}


@pytest.mark.parametrize("kind", PAIRED)
def test_tuples_that_are_equal_are_one_group(kind):
    assert_array_equal(codes_of(PAIRS, PAIRED[kind]), [1, 0, 1, 2])
    assert_array_equal(codes_of(PAIRED[kind], PAIRS), [1, 0, 1, 2])


def test_tuples_that_the_first_release_stored_still_match():
    stored = ["(np.int64(0), 'b')", "(np.int64(1), 'a')"]
    assert_array_equal(codes_of(PAIRS, stored), [1, 0, 1, -1])


def test_a_tuple_whose_numbers_come_back_as_text_brings_a_warning():
    with pytest.warns(UserWarning, match="treated as new groups.*type them as in fit"):
        assert_array_equal(codes_of([("1", "a"), (0, "b")], PAIRS), [-1, 0])


def test_a_frame_of_groups_with_a_gap_is_refused():
    with pytest.raises(ValueError, match="missing group label.*1 of 2 rows"):
        fit(pd.DataFrame({"a": [1, 2], "b": ["x", None]}))


SCHOOLS = pd.DataFrame(
    {"x": [0.0, 1, 2, 3], "school": [10, 9, 10, 9], "room": list("aabb"), "year": [1, 1, 1, 2]}
)


def test_a_list_of_columns_is_one_factor_and_each_factor_is_seen_on_its_own():
    table, layout = read_training(
        SCHOOLS, group_column=["school", "room"], groups=None, other_groups=["school", ["year"]]
    )
    assert layout["names"] == ["x"]
    assert layout["group_name"] == "school:room"
    assert layout["groups"].tolist() == ["9:a", "9:b", "10:a", "10:b"]
    assert_array_equal(table.other_codes, [[1, 0, 1, 0], [0, 0, 0, 1]])
    later = read_new(SCHOOLS.assign(school=[10.0, None, 11, 9], room=list("aaac")), layout)
    assert_array_equal(later.codes, [2, -1, -1, -1])
    assert later.labels.tolist() == ["10:a", None, "11:a", "9:c"]
    assert_array_equal(later.other_codes, [[1, -1, -1, 0], [0, 0, 0, 1]])


def test_combinations_that_would_read_alike_stay_apart():
    X = pd.DataFrame({"a": ["p:q", "p"], "b": ["r", "q:r"]})
    assert len(set(read_training(X, group_column=["a", "b"], groups=None)[1]["groups"])) == 2


@pytest.mark.parametrize(
    ("year", "message"),
    [([5, 6, 5, 6], "'school' and 'year' group the rows identically"), (1, "'year' has only one")],
)
def test_a_factor_that_adds_nothing_brings_a_warning(year, message):
    with pytest.warns(UserWarning, match=message):
        read_training(
            SCHOOLS.assign(year=year), group_column="school", groups=None, other_groups=["year"]
        )


@pytest.mark.parametrize(
    ("main", "others", "message"),
    [
        (None, ["year"], "no main factor.*group_column"),
        ("school", ["school"], "'school' is given twice"),
        ("school", ["yaer"], "Did you mean 'year'"),
    ],
)
def test_faulty_other_groups_are_explained(main, others, message):
    with pytest.raises(ValueError, match=message):
        read_training(SCHOOLS, group_column=main, groups=None, other_groups=others)


def test_labels_that_were_left_among_the_features_are_remarked():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.integers(20, 60, 600), "clinic": rng.integers(100, 130, 600)})
    y = np.sin(X["age"] / 8) + rng.normal(size=600)
    read_inputs(DirichletLinearRegressor(), X, y, None)
    y += rng.normal(size=130)[X["clinic"]]
    with pytest.warns(UserWarning, match="^'clinic' is used as a number.*group_column") as caught:
        read_inputs(DirichletLinearRegressor(), X, y, None)
    assert len(caught) == 1
    read_inputs(DirichletLinearRegressor(random_effects=None), X, y, None)
