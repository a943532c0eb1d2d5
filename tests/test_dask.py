"""Chains, evidence runs and folds on a Dask cluster of worker processes, through joblib."""

import os

import numpy as np
import pytest
from distributed import Client, LocalCluster, WorkerPlugin, get_task_stream
from joblib import parallel_config
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

from tests.estimators import QUIET, assert_same_fit, problem

pytestmark = pytest.mark.filterwarnings(*QUIET)


class DieOnce(WorkerPlugin):
    """The first worker to start on a task exits, as if its machine had gone."""

    def __init__(self, marker):
        self.marker = marker

    def transition(self, key, start, finish, **details):
        if finish == "executing":
            try:
                os.close(os.open(self.marker, os.O_CREAT | os.O_EXCL))
            except FileExistsError:
                return
            os._exit(1)


@pytest.mark.slow
def test_a_cluster_gives_the_local_results_even_when_it_loses_a_worker(tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    problems = [problem(name) for name in ("DirichletLogitClassifier", "NestedDPClusterer")]
    for model, X, y in problems:
        model.fit(X, y)
    model, X, y = problems[0]
    scores = cross_val_score(model, X, y, cv=3, scoring="neg_log_loss")
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
        parallel_config(backend="dask"),
    ):
        for fitted, *data in problems:
            with get_task_stream() as stream:
                assert_same_fit(clone(fitted).set_params(n_jobs=-1).fit(*data), fitted, data[0])
            assert len(stream.data) > fitted.n_chains  # the chains, and the evidence runs
        assert len({task["worker"] for task in stream.data}) == 2
        nested = clone(model).set_params(n_jobs=-1)
        remote = cross_val_score(nested, X, y, cv=3, scoring="neg_log_loss", n_jobs=-1)
        np.testing.assert_array_equal(remote, scores)
        client.register_plugin(DieOnce(tmp_path / "died"))
        assert_same_fit(nested.fit(X, y), model, X)
        assert (tmp_path / "died").exists()
