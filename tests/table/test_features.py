"""Feature columns: what is accepted, how it is coded, and what is refused."""

import datetime
import pickle
import subprocess
import sys
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from skdirichlet._table import read_new, read_training, upgrade_layout

pytestmark = pytest.mark.filterwarnings("error")

COLUMNS = {
    "dose": [0.5, 1.5, 2.0, 4.0],
    "arm": ["b", "a", "c", "a"],
    "smoker": [True, False, False, True],
    "visits": [3, 0, 1, 7],
}
CODED = [[0.5, 1, 0, 1, 3], [1.5, 0, 0, 0, 0], [2, 0, 1, 0, 1], [4, 0, 0, 1, 7]]
FRAME = pd.DataFrame(COLUMNS)
NUMBERS = np.array([[0, 1.5], [2, 0], [0, 0], [-3, 4]])


def read(X, **roles):
    return read_training(X, **{"group_column": None, "groups": None} | roles)


def one_column(values, repeat=10, **options):
    return pd.DataFrame({"x": pd.Series(list(values) * repeat, **options)})


FRAMES = {
    "pandas": FRAME,
    "object": FRAME.astype(object),
    "nullable": FRAME.convert_dtypes(),
    "arrow dtypes": FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "narrow": FRAME.astype({"dose": "float32", "visits": "uint8"}),
    "sparse column": FRAME.astype({"visits": pd.SparseDtype(int, 0)}),
    "decimal": FRAME.assign(dose=[Decimal(str(dose)) for dose in COLUMNS["dose"]]),
    "unused level": FRAME.astype({"arm": pd.CategoricalDtype(["_", "a", "b", "c"])}),
    "repeated index": FRAME.set_axis([7, 7, 2, 2]),
    "polars": pl.DataFrame(COLUMNS),
    "polars enum": pl.DataFrame(COLUMNS).cast({"arm": pl.Enum(["a", "b", "c", "d"])}),
    "polars category": pl.DataFrame(COLUMNS).cast({"arm": pl.Categorical}),
    "arrow table": pa.table(COLUMNS),
    "arrow dictionary": pa.table(COLUMNS | {"arm": pa.array(COLUMNS["arm"]).dictionary_encode()}),
    "arrow view": pa.table(COLUMNS | {"arm": pa.array(COLUMNS["arm"], pa.string_view())}),
    "arrow batch": pa.record_batch(COLUMNS),
    "polars wide integer": pl.DataFrame(COLUMNS).cast({"visits": getattr(pl, "Int128", pl.Int64)}),
    "records": FRAME.to_records(index=False),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_every_kind_of_frame_is_coded_alike(kind):
    table, layout = read(FRAMES[kind])
    assert layout["names"] == ["dose", "arm[b]", "arm[c]", "smoker", "visits"]
    assert layout["categorical"] == [False, True, True, True, False]
    assert_array_equal(table.values, CODED)
    assert_array_equal(read_new(FRAME, layout).values, CODED)
    assert_array_equal(read_new(FRAMES[kind], read(FRAME)[1]).values, CODED)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        np.ma.masked_invalid,
        pd.DataFrame,
        sparse.csr_matrix,
        sparse.coo_array,
        lambda X: X.astype(np.float32),
        lambda X: X.astype(">f8"),
        lambda X: X.astype(object),
    ],
)
def test_every_kind_of_array_gives_the_same_values(convert):
    table, layout = read(convert(NUMBERS))
    assert_array_equal(table.values, NUMBERS, strict=True)
    assert table.values.flags.c_contiguous
    assert layout["names"] == ["x0", "x1"]
    assert layout["feature_names_in"] is None


def test_a_list_of_mixed_rows_keeps_its_numbers():
    assert_array_equal(read(FRAME.to_numpy().tolist())[0].values, CODED)


def test_a_read_only_memory_map_is_copied(tmp_path):
    np.save(tmp_path / "X.npy", NUMBERS)
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    values = read(X)[0].values
    assert_array_equal(values, NUMBERS)
    assert values.flags.writeable and not np.shares_memory(values, X)


def test_a_large_table_is_copied_once():
    X = np.random.default_rng(0).normal(size=(200_000, 10)).astype(np.float32)
    tracemalloc.start()
    table, _ = read(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * table.values.nbytes


def test_the_first_declared_category_is_the_reference():
    levels = pd.CategoricalDtype(["low", "mid", "high"])
    table, layout = read(one_column(["high", "low", "mid"], 1, dtype=levels))
    assert layout["names"] == ["x[mid]", "x[high]"]
    assert_array_equal(table.values, [[0, 1], [0, 0], [1, 0]])


def test_one_new_row_is_coded_by_the_fitted_levels():
    assert_array_equal(read_new(FRAME[2:3], read(FRAME)[1]).values, CODED[2:3])


def test_binned_numbers_are_categories():
    X = pd.DataFrame({"age": pd.cut([5, 15, 15, 5], [0, 10, 20])})
    table, layout = read(X)
    assert layout["names"] == ["age[(10, 20]]"]
    assert_array_equal(read_new(X, layout).values[:, 0], [0, 1, 1, 0])


@pytest.mark.parametrize(
    "levels",
    [
        ["0", "1", "2", "3+"],
        ["1st", "2nd", "3rd"],
        ["18-24", "25-34", "35-44", "45+"],
        ["<5", "5 to 9", ">9"],
        ["placebo", "10 mg", "20 mg"],
        ["Q1", "Q2", "Q3", "Q4"],
        ["none", "mild", "unknown"],
        ["2019-20", "2020-21"],
        [f"{year}-{(year + 1) % 100:02}" for year in range(1985, 2020)],
        ["2020-01", "2020-02", "2020-03"],
        ["08:00", "14:00"],
        ["7A", "7B"],
        [f"{year}{stream}" for year in range(7, 13) for stream in "ABCD"],
        ["10mg", "placebo"],
        ["5mg", "10mg", "20mg", "40mg"],
        ["5%", "10%"],
        ["1", "2", "3A", "3B", "4"],
        ["K", "1", "2", "3"],
        ["10 thru 19", "20 thru 29"],
        ["#1", "#2", "#3"],
    ],
)
def test_categories_that_contain_digits_are_accepted(levels):
    assert len(read(one_column(levels))[1]["names"]) == len(levels) - 1


@pytest.mark.parametrize(
    ("values", "example"),
    [
        (["1,5", "2,25", "3"], "1,5"),
        (["1.5", "2.5", "n/a"], "n/a"),
        ([1.5, 2.5, "n/a"], "n/a"),
        ([f"{n} kg" for n in range(12, 40)], "12 kg"),
        (["1", "2", "3"], "1"),
        (["$1,200", *(f"${n}" for n in range(20, 40))], r"\$1,200"),
        ([f"{n}.5 %" for n in range(20)], "5 %"),
        (["1\u00a0200,5", "\u22123,0"], "200,5"),
        (["0.2", "0.4", "1.1", "<0.1"], "<0.1"),
        (["4", "5", "6", "refused"], "refused"),
        (["1.5", "#DIV/0!"], "#DIV/0!"),
    ],
)
def test_numbers_that_arrived_as_text_are_refused(values, example):
    with pytest.raises(ValueError, match=f"'x' should hold numbers.*{example}.*to_numeric"):
        read(one_column(values))


def test_numbers_declared_as_categories_are_coded():
    assert read(one_column([10, 9, 2], dtype="category"))[1]["names"] == ["x[9]", "x[10]"]


def test_a_fitted_number_that_arrives_as_text_is_refused():
    with pytest.raises(ValueError, match="'dose' should hold numbers.*'1,5'"):
        read_new(FRAME.assign(dose=["1", "1,5", "2", "4"]), read(FRAME)[1])


@pytest.mark.parametrize(
    "values",
    [
        pd.to_datetime(["2020-01-01", "2020-01-02"]),
        pd.to_datetime(["2020-01-01", "2020-01-02"], utc=True),
        pd.to_timedelta([1, 2], unit="D"),
        pd.period_range("2020-01", periods=2, freq="M"),
        [datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)],
        ["2020-01-01", "2020-01-02"],
        ["01/02/2024", "13/02/2024"],
        ["1 Feb 2024", "Feb 13, 2024"],
        ["2020-01-01T10:00:00Z", "2020-01-01T11:00:00Z"],
    ],
)
def test_dates_among_the_features_are_refused(values):
    with pytest.raises(ValueError, match="'x' holds dates or times.*turn it into a number"):
        read(one_column(values))


@pytest.mark.parametrize(("n_ids", "repeat"), [(12, 1), (300, 5)])
def test_text_ids_do_not_become_dummies(n_ids, repeat):
    with pytest.raises(ValueError, match=f"'x' has {n_ids} different values.*looks like an id"):
        read(one_column([f"P{i}" for i in range(n_ids)], repeat))


@pytest.mark.parametrize(
    "levels",
    [["AA", "Aa", "aa"], ["1,5", "2"], ["2020-01-01", "2020-01-02"], [f"P{i}" for i in range(150)]],
)
def test_a_declared_category_is_taken_at_its_word(levels):
    assert len(read(one_column(levels, dtype="category"))[1]["names"]) == len(levels) - 1


def test_a_declared_category_with_a_level_for_each_row_brings_a_warning():
    with pytest.warns(UserWarning, match="looks like an id.*Each gets a coefficient"):
        read(one_column("abcdefghijkl", 1, dtype="category"))


def test_one_slip_of_the_pen_does_not_make_numbers_a_category():
    with pytest.raises(ValueError, match="'x' should hold numbers.*'1O'"):
        read(one_column(["8", "9", "10"] * 10 + ["1O"], 1))


def test_with_no_intercept_the_first_category_keeps_every_level():
    X = FRAME.assign(sex=list("fmmf"))[["dose", "arm", "sex"]]
    table, layout = read(X, has_intercept=False)
    assert layout["names"] == ["dose", "arm[a]", "arm[b]", "arm[c]", "sex[m]"]
    assert_array_equal(table.values[:, 1:4], np.eye(3)[[1, 0, 2, 0]])
    assert_array_equal(read_new(X[1:2], layout).values, table.values[1:2])


def test_a_layout_stored_with_no_intercept_keeps_its_coding():
    stored = read(FRAME)[1]
    stored["features"] = [{k: f[k] for k in ("position", "levels")} for f in stored["features"]]
    assert_array_equal(read_new(FRAME, upgrade_layout(stored, 1)).values, CODED)


DECLARED = pd.DataFrame({"x": pd.Categorical(list("mhlm"), list("lmh"), ordered=True)})
ARROW = pa.Table.from_pandas(DECLARED)
ORDERED = {
    "pandas": DECLARED,
    "arrow": ARROW,
    "arrow in chunks": pa.concat_tables([ARROW[:1], ARROW[1:]]),
    "arrow in pandas": ARROW.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame({"x": list("mhlm")}, schema={"x": pl.Enum(list("lmh"))}),
}


@pytest.mark.parametrize("kind", ORDERED)
def test_a_declared_order_is_kept_whichever_library_holds_it(kind):
    table, layout = read(ORDERED[kind])
    assert layout["names"] == ["x[m]", "x[h]"]
    assert_array_equal(table.values, [[1, 0], [0, 1], [0, 0], [1, 0]])


@pytest.mark.parametrize("kind", ORDERED)
def test_a_declared_level_that_fit_lacked_is_predicted_as_the_reference(kind):
    layout = read(ORDERED[kind][:2])[1]
    with pytest.warns(UserWarning, match="declared level.*'l'.*1 of 4 rows.*reference, 'm'"):
        assert_array_equal(read_new(ORDERED[kind], layout).values[:, 0], [0, 1, 0, 0])


@pytest.mark.parametrize(
    ("name", "values"),
    [("woman", np.arange(1, 61)), ("patient_id", np.arange(60) // 3), ("PatientID", [4, 9, 17])],
)
def test_integer_ids_bring_a_warning_that_floats_silence(name, values):
    X = pd.DataFrame({name: values})
    with pytest.warns(UserWarning, match=f"'{name}' looks like an id"):
        read(X)
    read(X.astype(float))


def test_ordinary_integers_bring_no_warning():
    X = pd.DataFrame({"year": np.arange(1950, 2020), "paid": np.arange(70) % 7})
    assert_array_equal(read(X)[0].values, X)


@pytest.mark.parametrize(
    "X",
    [
        pd.DataFrame({"x": [1, np.nan, 3, np.nan]}),
        pd.DataFrame({"x": [1, None, 3, None]}, dtype="Int64"),
        pd.DataFrame({"x": [1, None, 3, None]}, dtype="int64[pyarrow]"),
        pd.DataFrame({"x": [1, pd.NA, 3, None]}, dtype=object),
        pd.DataFrame({"x": [True, None, False, None]}, dtype="boolean"),
        pd.DataFrame({"x": ["a", None, "b", " "]}),
        pd.DataFrame({"x": ["a", None, "b", None]}, dtype="category"),
        pl.DataFrame({"x": [1, None, 3, None]}),
        pl.DataFrame({"x": [True, None, False, None]}),
        np.ma.masked_equal([[1], [0], [3], [0]], 0),
    ],
)
def test_missing_values_are_counted_and_located(X):
    with pytest.raises(ValueError, match=r"Column ('x'|0) contains NaN.* 2 of 4 rows.*position 1"):
        read(X)


@pytest.mark.parametrize(("value", "message"), [(-np.inf, "infinity"), (1e200, "beyond 1e")])
def test_unusable_numbers_are_named(value, message):
    with pytest.raises(ValueError, match=f"'x' .*{message}.* 1 of 3 rows"):
        read(one_column([1, value, 2], 1))


def test_an_unseen_level_is_refused_with_the_fitted_ones():
    with pytest.raises(ValueError, match="'arm' has the level.*'d'.*2 of 4.*'a', 'b', 'c'"):
        read_new(FRAME.assign(arm=list("adbd")), read(FRAME)[1])


def test_levels_that_differ_by_case_bring_a_warning():
    with pytest.warns(UserWarning, match="'x' has labels that differ only by case.*'male '"):
        read(one_column(["Male", "male ", "female"]))


def test_a_category_with_one_level_is_not_dropped_silently():
    with pytest.warns(UserWarning, match="'x' is constant"):
        assert read(one_column(["a"]))[0].values.shape == (10, 0)


@pytest.mark.parametrize(
    ("X", "error", "message"),
    [
        (np.arange(3.0), ValueError, "Reshape your data"),
        (FRAME["dose"], ValueError, "Reshape your data"),
        ([[1, 2], [3]], ValueError, "rows of one length"),
        ("table.csv", TypeError, "not str.*read_csv"),
        (pl.DataFrame(COLUMNS).lazy(), TypeError, "not LazyFrame.*collect"),
        (FRAME[:0], ValueError, "no rows"),
        (np.empty((3, 0)), ValueError, "0 feature"),
        (NUMBERS + 1j, ValueError, "Complex data not supported"),
        (one_column([[1], [2]]), TypeError, "'x' holds lists"),
        (FRAME[["dose", "dose"]], ValueError, "more than one column named 'dose'"),
        (FRAME.assign(**{"arm[b]": 1.0}), ValueError, r"second column named 'arm\[b\]'"),
        (FRAME.rename(columns={"dose": 0}), TypeError, "mix text and numbers"),
        (sparse.csr_array((10**6, 10**4)), ValueError, "sparse X.*74.5 GiB.*limit of 8 GiB"),
    ],
)
def test_what_is_no_table_is_refused(X, error, message):
    with pytest.raises(error, match=message):
        read(X)


def test_a_layout_pickles_without_pandas_or_private_classes():
    days = pd.to_datetime(["2020-01-01", "2020-01-02"] * 2, utc=True)
    X = FRAME.convert_dtypes().assign(
        day=days, bin=pd.cut([1, 2, 1, 2], 2), when=pd.Categorical(days)
    )
    stored = pickle.dumps(read(X, group_column="day")[1])
    assert b"pandas" not in stored and b"skdirichlet" not in stored


def test_reading_imports_no_optional_library():
    code = "import sys, skdirichlet._table; assert not {'polars', 'matplotlib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_an_empty_column_is_to_be_dropped_rather_than_its_rows():
    with pytest.raises(ValueError, match="'notes' contains only NaN.*Drop the column"):
        read(FRAME.assign(notes=np.nan))


def test_a_spread_too_small_to_compute_with_is_refused_in_fit_only():
    X = one_column([0, 1e-200])
    with pytest.raises(ValueError, match="'x' varies by less than 1e-50"):
        read(X)
    assert_array_equal(read_new(X, read(one_column([0, 1.0]))[1]).values, X)
