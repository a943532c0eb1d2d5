"""Telling whether two models saw the same outcome on the same rows."""

import json

import numpy as np
import pandas as pd
import pytest

from skdirichlet._table import fingerprint, match_fingerprints, read_training

rng = np.random.default_rng(0)
POOL = pd.DataFrame(
    {
        "x": rng.normal(size=400),
        "z": rng.normal(size=400),
        "flag": rng.random(400) < 0.5,
        "site": rng.integers(8, size=400),
        "ward": rng.integers(5, size=400),
        "binary": rng.integers(2, size=400),
        "real": rng.normal(size=400),
    }
)
ROWS = POOL[:100]
SHUFFLED = ROWS.sample(frac=1, random_state=0)


def mark(frame, outcome, features=("x", "flag"), group="site"):
    groups = None if group is None else frame[group]
    table, _ = read_training(frame[list(features)], group_column=None, groups=groups)
    return fingerprint(frame[outcome].to_numpy(float), table)


def balanced(seed):
    """Fifty rows of each class, sorted by class."""
    return POOL.groupby("binary").sample(50, random_state=seed)


@pytest.mark.parametrize("outcome", ["binary", "real"])
class TestEitherOutcome:
    def test_other_features_and_groups_on_the_same_rows_match(self, outcome):
        other = mark(ROWS, outcome, ["z"], "ward")
        assert match_fingerprints(mark(ROWS, outcome), other) == "same"

    @pytest.mark.parametrize(
        ("features", "group"),
        [(["x"], None), (["z", "x"], "ward"), (["flag"], "site"), ([], "site")],
    )
    def test_reordered_rows_match_through_what_they_share(self, outcome, features, group):
        changed = SHUFFLED.assign(x=1e6 * SHUFFLED["x"] + 2020, site=-SHUFFLED["site"])
        other = mark(changed, outcome, features, group)
        assert match_fingerprints(mark(ROWS, outcome), other) == "same"

    def test_an_outcome_shuffled_against_its_rows_does_not_match(self, outcome):
        other = mark(ROWS.assign(**{outcome: SHUFFLED[outcome].to_numpy()}), outcome)
        assert match_fingerprints(mark(ROWS, outcome), other) == "rows"

    def test_a_dropped_row_does_not_match(self, outcome):
        assert match_fingerprints(mark(ROWS, outcome), mark(ROWS[1:], outcome)) == "size"

    def test_a_fingerprint_is_small_and_plain(self, outcome):
        assert len(json.dumps(mark(POOL, outcome))) < 600


def test_a_transformed_outcome_does_not_match():
    other = mark(ROWS.assign(real=ROWS["real"] + 1e-9), "real")
    assert match_fingerprints(mark(ROWS, "real"), other) == "outcome"


def test_other_rows_with_equal_class_counts_do_not_match():
    marks = [mark(balanced(seed).sample(frac=1, random_state=seed), "binary") for seed in range(30)]
    assert {match_fingerprints(marks[0], other) for other in marks[1:]} == {"rows"}


def test_sorted_classes_prove_nothing_by_themselves():
    first = mark(balanced(0), "binary")
    assert match_fingerprints(first, mark(balanced(1), "binary")) == "unsure"
    assert match_fingerprints(first, mark(balanced(0), "binary", ["x", "z"])) == "same"


def test_the_shape_and_column_order_of_the_outcome_do_not_matter():
    assert mark(ROWS, "real") == mark(ROWS, ["real"])
    assert mark(ROWS, ["real", "z"]) == mark(ROWS, ["z", "real"]) != mark(ROWS, "real")


def weighted(frame, weights, trials=None):
    X = frame[["flag", "ward"]].assign(n=1 if trials is None else trials)
    table, _ = read_training(X, group_column="ward", groups=None, trials_column="n")
    return fingerprint(frame["binary"].to_numpy(float), table, np.asarray(weights, dtype=float))


COLLAPSED = ROWS.groupby(["flag", "ward", "binary"], as_index=False).size()


def test_a_collapsed_table_matches_the_long_one():
    long = mark(ROWS, "binary", ["flag"], "ward")
    assert match_fingerprints(long, weighted(COLLAPSED, COLLAPSED["size"])) == "same"


def test_other_weights_do_not_match_even_with_the_same_total_for_each_class():
    size = COLLAPSED["size"]
    moved = size.groupby(COLLAPSED["binary"]).transform(np.roll, 1)
    for other in (2 * size, size + 0.001, moved):
        assert (
            match_fingerprints(weighted(COLLAPSED, size), weighted(COLLAPSED, other)) == "weights"
        )
    assert match_fingerprints(*(weighted(COLLAPSED, size / 7) for _ in range(2))) == "same"


def test_other_trials_do_not_match():
    marks = [weighted(ROWS, np.ones(100), trials) for trials in (3, 4)]
    assert match_fingerprints(*marks) == "trials"
