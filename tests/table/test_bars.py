"""What varies by each grouping factor, as a formula's bars say. Nothing here is fitted."""

import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skdirichlet import DirichletLinearRegressor
from skdirichlet._table import open_table
from skdirichlet._table.formula import read_formula, read_formula_new
from skdirichlet._table.slopes import screen_slopes
from tests.table.test_formulas import TABLE

pytestmark = pytest.mark.filterwarnings("error")

X = TABLE.assign(size=TABLE["school"] ** 2 / 7, pair=np.arange(len(TABLE)) // 2)


def read(right):
    table, layout, *_ = read_formula(f"y ~ {right}", open_table(X), None, None, {})
    screen_slopes(table, layout, None, noisy=True)
    return table, layout


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("x", [(True, [], [[0]], [])]),
        ("n + x + (x | school)", [(True, ["x"], [[0, 1]], [1])]),
        ("x + (1 + x || school)", [(True, ["x"], [[0], [1]], [0])]),
        ("x + diag(1 + x | school)", [(True, ["x"], [[0], [1]], [0])]),
        ("x + (0 + x | school) + (1 | school)", [(True, ["x"], [[0], [1]], [0])]),
        ("(x - 1 | school)", [(False, ["x"], [[0]], [-1])]),
        ("sex + (0 + sex | school)", [(False, ["sex[f]", "sex[m]"], [[0, 1]], [-1, 0])]),
        ("(x | school) + (0 + n | school)", [(True, ["x", "n"], [[0, 1], [2]], [-1, -1])]),
        ("x * sex + (x:sex | school)", [(True, ["x:sex[f]", "x:sex[m]"], [[0, 1, 2]], [-1, 2])]),
        ("C(n) + (n | school)", [(True, ["n"], [[0, 1]], [-1])]),
        ("x + (1 | arm) + (x | school)", [(True, [], [[0]], []), (True, ["x"], [[0, 1]], [0])]),
        ("x + (x | school/class)", [(True, ["x"], [[0, 1]], [0])] * 2),
    ],
)
def test_each_bar_is_coded_by_itself(right, expected):
    table, layout = read(right)
    keys = "has_intercept", "names", "blocks", "fixed"
    assert [tuple(random[key] for key in keys) for random in layout["random"]] == expected
    later = read_formula_new(open_table(X.iloc[[9, 4], ::-1]), layout, None, "it", False)
    taken = table.take(np.array([9, 4]))
    for random, new, old in zip(layout["random"], later.slopes, taken.slopes, strict=True):
        assert_array_equal(new, old)
        assert new.shape == (2, len(random["names"]))
        for j, column in enumerate(random["fixed"]):
            assert column < 0 or np.array_equal(new[:, j], later.values[:, column])


def test_slopes_have_their_values_and_margins():
    table, layout = read("(x * sex | school)")
    male = X["sex"] == "m"
    assert_array_equal(table.slopes[0], np.column_stack([X["x"], male, X["x"] * male]))
    assert layout["random"][0]["margins"] == [[], [], [0, 1]]


@pytest.mark.parametrize(
    ("right", "nearest"),
    [
        ("(x | school) + (n | school)", "(1 + x | school) + (0 + n | school)"),
        ("(1 | school) + (1 | school)", "(1 | school)"),
        ("x + (0 | school)", "x + (1 | school)"),
        ("x + (x || school + arm)", "x + (x || school) + (x || arm)"),
    ],
)
def test_what_is_not_taken_is_refused_with_a_formula_that_works(right, nearest):
    with pytest.raises(ValueError, match=re.escape(f"'y ~ {nearest}'")):
        read(right)
    model = DirichletLinearRegressor(
        formula=f"y ~ {nearest}", random_effects="normal", inference="variational"
    )
    assert len(model.fit(X).groups_) == 6


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("(size | school)", "^'size' is constant within each group of 'school'"),
        ("(1 | arm) + (x + size || school)", "^'size' is constant within each group of 'school'"),
        ("(0 + size | school)", "^'size' is constant"),
        ("(x + I(x + size) + n | school)", r"combination of 'x', 'I\(x \+ size\)' is"),
        ("(sex || school)", r"combination of 'sex\[f\]', 'sex\[m\]' is.*single bar"),
        ("(0 + sex | sex:school)", "constant within each group of 'sex:school'"),
        ("(x | pair)", "No group of 'pair' has more rows than its 2 effects"),
    ],
)
def test_a_bar_that_the_data_cannot_identify_is_named(right, message):
    with pytest.warns(UserWarning, match=message):
        read(right)
