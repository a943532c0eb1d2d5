"""Properties that hold for any small table, however odd."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skdirichlet._table import fingerprint, match_fingerprints, read_new, read_training
from tests.table.simulated import CLASSIFIERS, ESTIMATORS, answer, fit, simulate

# Odd tables rightly bring advice. Numerical trouble is an error.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
estimators = pytest.mark.parametrize("kind", ESTIMATORS)


def examples(count):
    return settings(max_examples=count, derandomize=True, database=None, deadline=None)


NUMBERS = st.sampled_from([0.0, 1.0]) | st.floats(-1e9, 1e9).map(lambda x: round(x, 30))
LABEL_KINDS = [
    st.integers(),
    st.floats(-1e15, 1e15),
    st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1),
    st.dates(pd.Timestamp("1900").date(), pd.Timestamp("2200").date()),
]


def label_sets(size):
    return st.one_of(st.lists(s, min_size=size, max_size=size, unique=True) for s in LABEL_KINDS)


@st.composite
def odd_frames(draw, kind):
    """Two to twelve rows, with ties, constant columns and wild scales."""
    n_rows = draw(st.integers(2, 12))

    def column(values):
        return draw(st.lists(values, min_size=n_rows, max_size=n_rows))

    frame = pd.DataFrame({f"x{j}": column(NUMBERS) for j in range(draw(st.integers(0, 3)))})
    frame["site"] = column(st.integers(0, 4))
    if kind in CLASSIFIERS:
        frame["y"] = [False, True, *column(st.booleans())[2:]]
    else:
        frame["y"] = column(st.integers(0, 10**6) if kind == "poisson" else NUMBERS)
    return frame


@estimators
@examples(20)
@given(data=st.data())
def test_an_odd_table_gives_finite_answers_and_probabilities_in_range(kind, data):
    frame = data.draw(odd_frames(kind))
    model = fit(kind, frame)
    answers = answer(model, pd.concat([frame, frame.assign(site=-1)]))
    assert np.isfinite(answers).all()
    if kind in CLASSIFIERS:
        assert ((answers >= 0) & (answers <= 1)).all()
    if kind == "poisson":
        assert (answers >= 0).all()
    together = model.co_clustering().to_numpy()
    assert ((together >= 0) & (together <= 1)).all()
    assert_allclose(together, together.T)
    assert_allclose(np.diag(together), 1)


@estimators
@examples(5)
@given(data=st.data())
def test_an_odd_table_has_a_finite_marginal_likelihood(kind, data):
    frame = data.draw(odd_frames(kind))
    model = fit(kind, frame, n_draws=100, n_chains=2, compute_marginal_likelihood=True)
    assert np.isfinite([model.marginal_likelihood_, model.marginal_likelihood_se_]).all()


@estimators
@examples(5)
@given(labels=label_sets(8))
def test_relabelling_the_groups_in_order_changes_nothing(kind, labels):
    frame = simulate(kind)
    renamed = frame.assign(site=np.array(sorted(labels), dtype=object)[frame["site"]])
    assert_array_equal(answer(fit(kind, renamed), renamed), answer(fit(kind, frame), frame))


@estimators
@examples(5)
@given(log_scale=st.floats(-20, 20), origin=st.floats(-1000, 1000))
def test_the_units_of_a_feature_change_no_prediction(kind, log_scale, origin):
    frame = simulate(kind)
    moved = frame.assign(dose=(frame["dose"] + origin) * np.exp(log_scale))
    assert_allclose(answer(fit(kind, moved), moved), answer(fit(kind, frame), frame), rtol=1e-5)


@examples(100)
@given(labels=label_sets(4), picks=st.lists(st.integers(0, 3), min_size=1, max_size=10))
def test_rows_share_a_code_exactly_when_they_share_a_label(labels, picks):
    X, groups = np.zeros((len(picks), 1)), [labels[pick] for pick in picks]
    table, layout = read_training(X, group_column=None, groups=groups)
    assert_array_equal(np.equal.outer(table.codes, table.codes), np.equal.outer(picks, picks))
    assert_array_equal(read_new(X, layout, groups=groups[::-1]).codes, table.codes[::-1])


@examples(50)
@given(
    order=st.permutations(range(80)), labels=label_sets(8), kind=st.sampled_from(list(ESTIMATORS))
)
def test_the_same_rows_are_known_in_any_order_under_any_labels(order, labels, kind):
    def mark(frame):
        table, _ = read_training(frame.drop(columns="y"), group_column="site", groups=None)
        return fingerprint(frame["y"].to_numpy(float), table)

    frame = simulate(kind)
    renamed = frame.assign(site=np.array(labels, dtype=object)[frame["site"]])
    assert match_fingerprints(mark(frame), mark(renamed.iloc[order])) == "same"
