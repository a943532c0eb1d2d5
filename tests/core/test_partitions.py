"""The summary partition against enumeration, and the pairwise probabilities against counting."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score, mutual_info_score

from skdirichlet._core.partitions import co_clustering, summary_partition


def all_partitions(n_units):
    found = [[0]]
    for _ in range(n_units - 1):
        found = [[*start, label] for start in found for label in range(max(start) + 2)]
    return np.array(found)


def expected_loss(partition, draws):
    """The variation of information, from each unit's cluster sizes and overlaps."""
    mine = partition[:, None] == partition
    theirs = draws[:, :, None] == draws[:, None, :]
    return np.log(mine.sum(1) * theirs.sum(2) / (mine & theirs).sum(2) ** 2).mean()


def noisy_copies(truth, n_draws, noise, rng):
    """Draws in which some units stray, each under its own names for the clusters."""
    n_clusters = truth.max() + 1
    shape = (n_draws, len(truth))
    draws = np.where(rng.random(shape) < noise, rng.integers(n_clusters + 1, size=shape), truth)
    return np.array([rng.permutation(n_clusters + 1)[draw] for draw in draws])


def test_the_reference_loss_is_the_variation_of_information():
    a, b = np.random.default_rng(0).integers(3, size=(2, 20))
    entropies = mutual_info_score(a, a) + mutual_info_score(b, b)
    assert expected_loss(a, b[None]) == pytest.approx(entropies - 2 * mutual_info_score(a, b))


@pytest.mark.parametrize("seed", range(10))
def test_summary_has_the_least_expected_loss_of_all_partitions(seed):
    rng = np.random.default_rng(seed)
    draws = noisy_copies(rng.integers(3, size=7), 30, 0.45, rng)
    least = min(expected_loss(partition, draws) for partition in all_partitions(7))
    assert expected_loss(summary_partition(draws), draws) == pytest.approx(least)


@pytest.mark.parametrize(("n_units", "n_clusters"), [(300, 5), (20_000, 2_000)])
def test_summary_recovers_a_partition_that_no_draw_equals(n_units, n_clusters):
    rng = np.random.default_rng(0)
    truth = np.arange(n_units) % n_clusters
    draws = noisy_copies(truth, 60, 0.15, rng)
    assert adjusted_rand_score(truth, draws[0]) < 0.9
    assert adjusted_rand_score(truth, summary_partition(draws)) == 1


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.int64])
def test_labels_run_from_zero_with_the_largest_cluster_first(dtype):
    draws = np.array([[200, 7, 7, 31, 7, 31, 9]] * 3, dtype=dtype)
    assert summary_partition(draws).tolist() == [2, 0, 0, 1, 0, 1, 3]


def test_one_unit_and_one_draw_are_enough():
    assert summary_partition(np.array([[10**12]])).tolist() == [0]
    assert co_clustering(np.array([[10**12]])).tolist() == [[1.0]]


@pytest.mark.parametrize("n_clusters", [2, 30, 500])
def test_co_clustering_counts_the_draws_that_join_each_pair(n_clusters):
    draws = np.random.default_rng(0).integers(n_clusters, size=(40, 120))
    expected = (draws[:, :, None] == draws[:, None, :]).mean(axis=0)
    np.testing.assert_array_equal(co_clustering(draws), expected)
