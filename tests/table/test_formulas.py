"""What a formula reads from a table. Nothing here is fitted."""

import pickle
import pickletools
import re
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skdirichlet import DirichletLinearRegressor, DirichletLogitClassifier
from skdirichlet.regression._estimators.inputs import find_outcome, read_inputs, read_rows

pytestmark = pytest.mark.filterwarnings("error")

rng = np.random.default_rng(0)
N = 72
TABLE = pd.DataFrame(
    {
        "y": rng.normal(size=N),
        "x": rng.uniform(1, 5, N),
        "n": rng.integers(5, 9, N),
        "arm": np.tile(["a", "b", "c"], N // 3),
        "sex": np.tile(["f", "m"], N // 2),
        "school": np.repeat(np.arange(6), 12),
        "class": np.tile(np.repeat([1, 2, 3], 4), 6),
    }
)


@dataclass(kw_only=True, repr=False, eq=False)
class WithTrials(DirichletLinearRegressor):
    trials_column: object = None


def read(formula, X=TABLE, y=None, weights=None, kind=DirichletLinearRegressor, **params):
    """An estimator that has read its table, and what it read."""
    model = kind(formula=formula, **params)
    inputs = read_inputs(model, X, y, None, weights)
    model._layout = inputs.layout
    return model, inputs


def names(formula, X=TABLE):
    return read(formula, X)[1].layout["names"]


def test_a_formula_reads_what_the_parameters_that_it_replaces_do():
    inputs = read("y ~ x + arm + offset(n) + (1 + x | school)")[1]
    model = DirichletLinearRegressor(group_column="school", random_slopes="x", offset_column="n")
    plain = read_inputs(model, TABLE[["x", "arm", "n", "school"]], TABLE["y"], None)
    assert inputs.layout["names"] == plain.layout["names"] == ["x", "arm[b]", "arm[c]"]
    assert inputs.layout["random"] == plain.layout["random"]
    for field in ("values", "codes", "offset", "slopes"):
        assert_array_equal(getattr(inputs.table, field), getattr(plain.table, field))
    assert_array_equal(inputs.y, TABLE["y"])


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("1", ""),
        ("x * sex", "x sex[m] x:sex[m]"),
        ("sex * arm", "sex[m] arm[b] arm[c] sex[m]:arm[b] sex[m]:arm[c]"),
        ("x:sex", "x:sex[f] x:sex[m]"),
        ("sex / x", "sex[m] sex[f]:x sex[m]:x"),
        ("0 + x + sex + arm", "x sex[f] sex[m] arm[b] arm[c]"),
        ("sex - 1", "sex[f] sex[m]"),
        ("sex:arm", "sex[m]:arm[a] sex[f]:arm[b] sex[m]:arm[b] sex[f]:arm[c] sex[m]:arm[c]"),
        ("(x + n + sex)^2 - x:n", "x n sex[m] x:sex[m] n:sex[m]"),
        ("factor(class)", "factor(class)[2] factor(class)[3]"),
        ("C(sex,contr.treatment('m'))", "C(sex,contr.treatment('m'))[f]"),
        ("C(sex,levels=['m','f'])", "C(sex,levels=['m','f'])[f]"),
        ("C(arm,contr.sum)", "C(arm,contr.sum)[a] C(arm,contr.sum)[b]"),
        ("x %in% sex", "x:sex[f] x:sex[m]"),
        ("(x + n) %in% sex", "x:sex[f] x:sex[m] n:sex[f] n:sex[m]"),
        ("(sex - 1) + x", "sex[f] sex[m] x"),
        ("(0 + sex) * x", "sex[f] sex[m] x sex[m]:x"),
        ("sex - 1 + 1", "sex[m]"),
        ("(1 + x):n", "x:n"),
        ("(x + (1 | school))", "x"),
        ("I(n>6)", "I(n>6)"),
        ("0 + I(n>6)", "I(n>6)[False] I(n>6)[True]"),
        ("x:I(n>6)", "x:I(n>6)[False] x:I(n>6)[True]"),
        ("relevel(sex,ref='m')", "relevel(sex,ref='m')[f]"),
        ("poly(x,2)", "poly(x,2)[1] poly(x,2)[2]"),
        ("cr(x,df=3)", "cr(x,df=3)[2] cr(x,df=3)[3]"),
        (". - class - arm + (1 | school) + offset(log(n))", "x sex[m]"),
    ],
)
def test_terms_are_coded_with_full_rank(right, expected):
    inputs = read(f"y ~ {right}")[1]
    assert inputs.layout["names"] == expected.split()
    design = np.column_stack([np.ones((N, int(inputs.has_intercept))), inputs.table.values])
    assert np.linalg.matrix_rank(design) == design.shape[1]


def test_expressions_have_their_values():
    inputs = read("log(x) ~ I(n^2) + sqrt(n):sex + I(arm == 'b') + offset(log(n)) + offset(n / 2)")[
        1
    ]
    n, male = TABLE["n"], TABLE["sex"] == "m"
    expected = [n**2, TABLE["arm"] == "b", np.sqrt(n) * ~male, np.sqrt(n) * male]
    assert_allclose(inputs.table.values, np.column_stack(expected))
    assert_allclose(inputs.table.offset, np.log(n) + n / 2)
    assert_allclose(inputs.y, np.log(TABLE["x"]))


def test_sums_of_truths_and_logs_to_a_base_mean_what_they_do_in_r():
    values = read("y ~ I((n > 5) + (n > 6) + (n > 7)) + log(x, 10)")[1].table.values
    assert_allclose(values, np.column_stack([TABLE["n"] - 5, np.log10(TABLE["x"])]))


X_, N_, FLAG = TABLE["x"], TABLE["n"], TABLE["class"] == 2


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x * ~flag", X_ * ~FLAG),
        ("x * !flag", X_ * ~FLAG),
        ("!x > 3 & flag", (X_ <= 3) & FLAG),
        ("~flag + ~(x > 3)", 2 - FLAG - (X_ > 3)),
        ("x > 4 | flag", (X_ > 4) | FLAG),
        ("flag & n == 6 | x < 2", FLAG & (N_ == 6) | (X_ < 2)),
        ("flag | x < 2 && n == 6", FLAG | (X_ < 2) & (N_ == 6)),
        ("-(x > 3) - flag", -1.0 * (X_ > 3) - FLAG),
        ("exp(x > 3)", np.exp(1.0 * (X_ > 3))),
        ("arm %in% c('a', 'c')", TABLE["arm"] != "b"),
        ("n %% 2 + n %/% 3", N_ % 2 + N_ // 3),
        ("ifelse(flag, pmin(x, 2), -x^2)", np.where(FLAG, X_.clip(upper=2), -(X_**2))),
        ("as.numeric(grade)", TABLE["arm"].map({"c": 1, "a": 2, "b": 3})),
        ("grade.cat.codes", TABLE["arm"].map({"c": 0, "a": 1, "b": 2})),
        ("arm.map({'a': 1, 'b': 5, 'c': 2})", TABLE["arm"].map({"a": 1, "b": 5, "c": 2})),
        ("dummy(arm, 'b')", TABLE["arm"] == "b"),
        ("scale(x, center=x.min(), scale=F)", X_ - X_.min()),
    ],
)
def test_an_expression_means_what_it_does_in_r_whatever_the_other_rows(text, expected):
    X = TABLE.assign(flag=FLAG, grade=pd.Categorical(TABLE["arm"], ["c", "a", "b"]))
    model, inputs = read(f"y ~ I({text})", X)
    assert_allclose(inputs.table.values[:, 0], np.asarray(expected, float))
    alone = X.iloc[[7]].assign(grade=lambda t: t["grade"].cat.remove_unused_categories())
    assert_allclose(read_rows(model, alone).values, inputs.table.values[[7]])


def test_a_date_keeps_its_time_zone():
    when = pd.Series(pd.date_range("2020-03-01", periods=N, freq="5h", tz="Asia/Tokyo"))
    X = pd.DataFrame({"y": TABLE["y"], "when": when})
    polars = pl.DataFrame({"y": TABLE["y"].to_numpy(), "when": when.dt.tz_convert(None).to_numpy()})
    polars = polars.with_columns(pl.col("when").dt.convert_time_zone("Asia/Tokyo"))
    for table in (X, polars):
        model, inputs = read("y ~ I(when.dt.hour)", table)
        assert_array_equal(inputs.table.values[:, 0], when.dt.hour)
    in_utc = X.assign(when=when.dt.tz_convert("UTC"))
    assert_array_equal(read_rows(model, in_utc).values, inputs.table.values)
    with pytest.raises(ValueError, match="time zone None, but in fit it had Asia/Tokyo"):
        read_rows(model, X.assign(when=when.dt.tz_localize(None)))
    with pytest.raises(ValueError, match=re.escape("I(when.dt.year)")):
        read("y ~ when.dt.year", X)


def test_a_left_side_that_cannot_be_computed_is_remarked():
    X = TABLE.drop(columns="x")
    with pytest.warns(UserWarning, match=r"y is taken to be log\(x\) already"):
        read("log(x) ~ n", X, TABLE["x"])
    read("log(x) ~ n", X, np.log(TABLE["x"]).rename("log(x)"))
    with pytest.warns(UserWarning, match=r"y is taken to be log\(x\) already"):
        find_outcome(read("log(x) ~ n")[0], X, TABLE["x"])


def test_a_level_that_r_leaves_out_is_remarked():
    with pytest.warns(UserWarning, match="no column for the reference level of sex.*Add x"):
        assert names("y ~ x:n + x:sex") == ["x:n", "x:sex[m]"]


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("x * arm", [[], [], [], [0, 1, 2], [0, 1, 2]]),
        ("x + I((x - 2)^2) + I(x**3) + log(x)", [[], [0], [0, 1], []]),
        ("x * sex + I(x^2):sex", [[], [], [0, 1], [0, 1, 2], [0, 1, 2]]),
        ("x + n + I(x * n) + I(x + n)", [[], [], [0, 1], []]),
        ("poly(x, 2, raw=TRUE) + n", [[], [0], []]),
    ],
)
def test_the_layout_says_which_columns_are_marginal_to_each(right, expected):
    assert read(f"y ~ {right}")[1].layout["margins"] == expected


LEARNED = ["center(x)", "scale(x):arm", "poly(x, 3)", "bs(x, df=5)", "cr(log(x), df=4)", "C(n)"]


@pytest.mark.parametrize("term", LEARNED)
def test_transforms_keep_what_they_learned_and_pickle_plainly(term):
    model, inputs = read(f"y ~ {term} + C(sex, contr.poly) + (1 | school)")
    stored = pickle.dumps(model._layout)
    words = {str(argument) for _, argument, _ in pickletools.genops(stored)}
    assert not [word for word in words if re.match("formulaic|pandas|skdirichlet", word)]
    model._layout = pickle.loads(stored)
    for rows in ([5], [7, 3, 11]):
        later = TABLE.iloc[rows, :0:-1].assign(unnamed="ignored")
        assert_allclose(read_rows(model, later).values, inputs.table.values[rows], atol=1e-12)


@pytest.mark.parametrize("term", LEARNED)
def test_transforms_learn_from_weights_as_from_repeated_rows(term):
    weights = np.arange(N) % 4
    long = TABLE.loc[TABLE.index.repeat(weights)]
    short = read(f"y ~ {term}", weights=weights)[1]
    expected = read(f"y ~ {term}", long)[1].table.values
    assert_allclose(short.table.values.repeat(weights[weights > 0], 0), expected, atol=1e-10)


def test_a_spline_continues_past_the_training_range():
    model, inputs = read("y ~ bs(x, df=5)")
    edge = TABLE.nlargest(1, "x")
    beyond = read_rows(model, edge.assign(x=edge["x"] + 1e-6)).values
    assert_allclose(beyond, read_rows(model, edge).values, atol=1e-4)


def test_an_ordered_column_is_compared_in_its_declared_order_even_as_text():
    X = TABLE.assign(arm=pd.Categorical(TABLE["arm"], ["c", "a", "b"], ordered=True))
    model, _ = read("y ~ I(arm > 'a')", X)
    assert_array_equal(read_rows(model, TABLE).values[:, 0], TABLE["arm"] == "b")


@pytest.mark.parametrize(
    ("bars", "factors", "sizes"),
    [
        ("(1 | school / class)", ["school:class", "school"], [18, 6]),
        ("(1 | school:class) + (1 | arm)", ["school:class", "arm"], [18, 3]),
        ("(1|school/class/sex)", ["school:class:sex", "school:class", "school"], [36, 18, 6]),
        ("(1 | arm) + (1 | factor(school))", ["arm", "school"], [3, 6]),
    ],
)
def test_the_first_bar_term_is_the_main_factor(bars, factors, sizes):
    layout = read(f"y ~ arm + {bars}")[1].layout
    assert [layout["group_name"], *(other["name"] for other in layout["others"])] == factors
    assert [len(layout["groups"]), *(len(other["levels"]) for other in layout["others"])] == sizes


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + (1 | scool)", "'scool'.*Did you mean 'school'"),
        ("y ~ log(schol)", "Did you mean 'school'"),
        ("y ~ . - shool", "Did you mean 'school'"),
        ("Y ~ x", "Did you mean 'y'"),
        ("y ~ x + 1 | school", "in its own brackets"),
        ("y ~ x + (1 | log(school))", r"\(1 \| a\) \+ \(1 \| b\)"),
        ("y ~ x + (1 | school", r"lacks a \)"),
        ("y ~ x +", "lacks a term"),
        ("y ~ x n", "cannot be read"),
        ("y ~ x ~ n", "should read like"),
        ("y ~ x * offset(n)", "a term of its own"),
        ("y ~ ns(x, 3)", r"cr\(x"),
        ("y ~ log(arm)", "cannot be computed.*text in 'arm'"),
        ("y ~ log(school)", r"'log\(school\)' contains infinity"),
        ("y ~ I(x - x.mean())", "depends on the other rows.*center"),
        ("y ~ I(x > np.median(x))", "depends on the other rows"),
        ("y ~ I(school - school.min())", r"calls \.min.*other rows"),
        ("y ~ I(n / np.max(n))", "other rows"),
        ("y ~ I(x - x[0])", "other rows"),
        ("y ~ I(x - min(x))", "other rows"),
        ("y ~ I(x.cumsum())", "other rows"),
        ("y ~ I(n %in% school)", "other rows"),
        ("y ~ I(np.maximum.accumulate(x))", "other rows"),
        ("y ~ center(x / x.max())", "other rows"),
        ("y ~ I(arm.astype('category').cat.codes)", "other rows"),
        ("y ~ I(x + np.random.rand())", "other rows"),
        ("y ~ as.numeric(factor(arm))", "would change in prediction"),
        ("y ~ I(2 * n %% 3)", "needs brackets"),
        ("y ~ I(!arm)", "only truths and numbers"),
        ("y ~ 1:x", "cannot be read"),
        ("y ~ x + I(2 * y)", "outcome, y, on the right"),
        ("log(x) ~ n + offset(x)", "on the right"),
        ("cbind(class, n - class) ~ x", "DirichletBinomialRegressor"),
        ("class | trials(n) ~ x", "'class ~ x'.*trials_column"),
    ],
)
def test_a_faulty_formula_is_explained(formula, message):
    with pytest.raises(ValueError, match=message):
        read(formula)


@pytest.mark.parametrize(
    "params",
    [
        {"group_column": "school"},
        {"random_slopes": ["x"]},
        {"offset_column": 0},
        {"fit_intercept": False},
    ],
)
def test_a_parameter_that_the_formula_replaces_is_refused(params):
    with pytest.raises(ValueError, match=f"takes the place of {next(iter(params))}"):
        read("y ~ x", **params)


def test_cbind_gives_the_trials_when_they_are_a_column():
    model, inputs = read(
        "cbind(class, n - class) ~ . - y - arm - sex + (1 | school)", kind=WithTrials
    )
    assert inputs.layout["names"] == ["x"]
    assert_array_equal(inputs.y, TABLE["class"])
    assert_array_equal(read_rows(model, TABLE.drop(columns="class")).trials, TABLE["n"])


@pytest.mark.parametrize(
    ("left", "trials"),
    [
        ("cbind(class, n)", TABLE["class"] + TABLE["n"]),
        ("cbind(class, 10 - class)", 10),
        ("cbind(class - 1, 2 * n)", TABLE["class"] - 1 + 2 * TABLE["n"]),
        ("cbind(class, n - class + school)", TABLE["n"] + TABLE["school"]),
    ],
)
def test_cbind_takes_columns_or_expressions(left, trials):
    model, inputs = read(f"{left} ~ x", kind=WithTrials)
    assert_array_equal(inputs.table.trials, trials)
    assert_array_equal(read_rows(model, TABLE).trials, trials)


def test_prediction_says_where_the_trials_of_a_cbind_come_from():
    model, _ = read("cbind(class, n) ~ x", kind=WithTrials)
    with pytest.raises(ValueError, match="lacks the column 'class'.*one trial"):
        read_rows(model, TABLE[["x"]])
    X = TABLE.assign(total=TABLE["class"] + TABLE["n"])
    model, _ = read("cbind(class, n) ~ x", X, kind=WithTrials, trials_column="total")
    assert_array_equal(read_rows(model, X[["x", "total"]]).trials, X["total"])
    with pytest.raises(ValueError, match="does not add up"):
        read("cbind(class, n) ~ x", X.assign(total=99), kind=WithTrials, trials_column="total")


def test_names_and_cells_are_never_evaluated():
    odd = ["1 / 0", "a` + `b", "log", "C", "lambda", "Sepal.Length", "y ~ (x | g)", "_1", "."]
    X = pd.DataFrame(rng.uniform(1, 2, (N, len(odd))), columns=odd)
    X = X.assign(y=TABLE["y"], text=np.tile(["1 / 0", "{x}"], N // 2))
    assert names("y ~ .", X) == [*odd, "text[{x}]"]
    values = read("y ~ log(log) + I(`1 / 0` * lambda + Sepal.Length + C) + C(text)", X)[
        1
    ].table.values
    assert_allclose(values[:, 0], np.log(X["log"]))
    assert_allclose(values[:, 1], X["1 / 0"] * X["lambda"] + X["Sepal.Length"] + X["C"])


def test_the_outcome_does_not_come_in_through_the_dot():
    X = TABLE[["y", "x", "n"]]
    assert names("I(y - x) ~ .", X) == ["n"]
    assert names("I(y - x) ~ x", X) == ["x"]
    for y in (X["y"].to_numpy(), np.exp(X["y"])):
        with pytest.raises(ValueError, match="takes in 'y'"):
            read("~ .", X, y)
    assert read("y ~ .", X[["x", "n"]], X["y"])[1].layout["names"] == ["x", "n"]


def test_y_beside_a_left_side_must_agree_with_it():
    model, _ = read("log(x) ~ n", y=np.log(TABLE["x"]))
    with pytest.raises(ValueError, match="differs from the formula's left side"):
        read("log(x) ~ n", y=TABLE["x"])
    with pytest.raises(ValueError, match="differs from the formula's left side"):
        find_outcome(model, TABLE, TABLE["x"])
    assert find_outcome(model, TABLE[["n"]], None) is None
    ranks = (TABLE["sex"] == "m").astype(int)
    assert_array_equal(read("sex ~ x", y=ranks, kind=DirichletLogitClassifier)[1].y, ranks)


def test_columns_that_the_formula_does_not_name_are_ignored():
    X = TABLE.assign(note=None, when=pd.Timestamp("2020-01-01"), id=[f"P{i}" for i in range(N)])
    model, inputs = read("y ~ x + (1 | school)", X)
    assert_array_equal(read_rows(model, TABLE.assign(y=np.nan)).values, inputs.table.values)
    with pytest.raises(ValueError, match="lacks the column 'school'.*fill 'school' with None"):
        read_rows(model, TABLE[["x"]])


def test_other_tables_than_pandas_are_read_alike():
    expected = read("y ~ log(x) * arm + C(n)")[1].table.values
    polars = pl.DataFrame(TABLE.to_dict("list"))
    assert_array_equal(read("y ~ log(x) * arm + C(n)", polars)[1].table.values, expected)
    assert_array_equal(
        read("x0 ~ log(x1) * x3 + C(x2)", TABLE.to_numpy())[1].table.values, expected
    )


def test_levels_in_prediction_are_held_to_those_of_fit():
    model, _ = read("y ~ C(n) + x:arm", TABLE.astype({"arm": "category"}).query("arm != 'c'"))
    with pytest.raises(ValueError, match=r"'C\(n\)' has the level.*99"):
        read_rows(model, TABLE.assign(n=99))
    with pytest.warns(UserWarning, match="declared level.*'c'.*reference"):
        read_rows(model, TABLE)


def test_the_layout_says_which_columns_feed_the_fixed_part():
    layout = read("y ~ log(x) * C(class, contr.treatment(2)) + I(sex == 'm') + (1 | school)")[
        1
    ].layout
    found = {p["name"]: (p["kind"], p["columns"]) for p in layout["predictors"]}
    assert found == {
        "x": ("number", [0, 4, 5]),
        "sex": ("category", [3]),
        "class": ("category", [1, 2, 4, 5]),
    }
    assert layout["predictors"][-1]["levels"].tolist() == [2, 1, 3]


def test_formulaic_is_not_imported_until_it_is_needed():
    code = "import sys, skdirichlet; sys.exit('formulaic' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
