"""The bundled tables."""

import numpy as np
import pandas as pd
import pytest

from skdirichlet import datasets
from skdirichlet._table import read_training

# Rows, groups and the R package, as each source documents them.
SOURCES = {
    "contraception": (1934, 60, "mlmRev"),
    "schools": (7185, 160, "mlmRev"),
    "epilepsy": (236, 59, "MASS"),
    "sleep_study": (180, 18, "lme4"),
    "wages": (4165, 595, "plm"),
}


@pytest.fixture(params=SOURCES)
def name(request):
    return request.param


def load(name, **options):
    return getattr(datasets, f"load_{name}")(**options)


def test_a_table_has_the_size_of_its_source_and_credits_it(name):
    bunch = load(name)
    n_rows, n_groups, package = SOURCES[name]
    assert len(bunch.data) == len(bunch.target) == n_rows
    assert bunch.data[bunch.group_column].nunique() == n_groups
    assert f"R package {package}" in bunch.DESCR
    assert all(f"\n{column} " in bunch.DESCR for column in bunch.frame)


def test_the_parts_of_a_bunch_agree(name):
    bunch = load(name)
    X, y = load(name, return_X_y=True)
    pd.testing.assert_frame_equal(pd.concat([X, y], axis=1), bunch.frame)
    pd.testing.assert_frame_equal(bunch.frame[bunch.feature_names], bunch.data)
    pd.testing.assert_series_equal(y, bunch.target)


@pytest.mark.filterwarnings("error")
def test_a_table_is_read_without_warning_and_is_not_collinear(name):
    bunch = load(name)
    table, _ = read_training(bunch.data, group_column=bunch.group_column, groups=None)
    design = np.column_stack([np.ones(table.n_rows), table.values])
    assert np.linalg.matrix_rank(design) == design.shape[1]


def test_the_sleep_study_gives_the_fixed_effects_of_lme4():
    # The design is balanced, so least squares gives the estimates of lmer(Reaction ~ Days + ...).
    X, y = datasets.load_sleep_study(return_X_y=True)
    assert np.polyfit(X["days"], y, 1) == pytest.approx([10.467, 251.405], abs=5e-4)
