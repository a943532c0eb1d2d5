"""Interrupts, threads, forks, and installs that cannot be written to."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from joblib import Parallel, delayed, parallel_config
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from threadpoolctl import threadpool_info, threadpool_limits

from skdirichlet import DirichletLinearRegressor
from skdirichlet._core import diagnostics, parallel, partitions
from skdirichlet._core.parallel import one_blas_thread
from skdirichlet.cluster._inference.mcmc import collapsed
from tests.estimators import ESTIMATORS, QUIET, answers, assert_same_fit, problem

pytestmark = pytest.mark.filterwarnings(*QUIET)
ROOT = Path(__file__).parents[1]
TWO = ["DirichletLogitClassifier", "NestedDPClusterer"]
POSIX = pytest.mark.skipif(os.name != "posix", reason="needs signals and fork")


def python(code, **environment):
    return subprocess.Popen(
        [sys.executable, "-W", "ignore", "-c", code],
        cwd=ROOT,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_seed_gives_the_same_fit_for_any_n_jobs_and_with_progress_bars(name, capsys):
    model, X, y = problem(name)
    model.fit(X, y)
    assert "%" not in capsys.readouterr().err
    assert_same_fit(model, clone(model).set_params(n_jobs=2, verbose=1).fit(X, y), X)
    shown = capsys.readouterr().err
    phases = "warm-up", "sampling", "marginal likelihood"
    assert all(f"{phase}: 100%" in shown for phase in phases)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_fit_changes_neither_its_inputs_nor_the_global_random_state(name):
    model, X, y = problem(name, random_state=None)
    before, outcome = X.copy(), np.copy(y)
    state = np.random.get_state()  # noqa: NPY002
    model.fit(X, y)
    assert X.equals(before)
    np.testing.assert_array_equal(y, outcome)
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_generator_is_accepted_as_the_seed(name):
    model, X, y = problem(name)
    fits = [clone(model).set_params(random_state=np.random.default_rng(3)).fit(X, y) for _ in "ab"]
    assert_same_fit(*fits, X)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_interrupted_fit_leaves_the_estimator_as_it_was(name, monkeypatch):
    model, X, y = problem(name)
    fitted = clone(model).fit(X, y)
    before = answers(fitted, X)

    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(diagnostics, "warn", interrupt)  # late in the fit: these chains are short
    for estimator in (model, fitted):
        with pytest.raises(KeyboardInterrupt):
            estimator.set_params(n_draws=10).fit(X, y)
    with pytest.raises(NotFittedError):
        answers(model, X)
    np.testing.assert_array_equal(answers(fitted, X), before)


def test_a_refit_leaves_nothing_of_the_earlier_one():
    model, X, y = problem("DirichletLinearRegressor")
    model.fit(X, y).set_params(random_effects=None, compute_marginal_likelihood=False).fit(X, y)
    assert not {"group_labels_", "group_effects_", "marginal_likelihood_"} & set(vars(model))


@POSIX
@pytest.mark.parametrize("n_jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_ctrl_c_stops_a_fit_that_would_take_hours(n_jobs):
    child = python(
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from tests.estimators import problem\n"
        f"model, X, y = problem('DirichletLogitClassifier', n_jobs={n_jobs})\n"
        "model.fit(X, y); print('ready', flush=True)\n"
        "model.set_params(n_warmup=10**8).fit(X, y)"
    )
    try:
        assert child.stdout.readline() == "ready\n"
        time.sleep(0.5)
        child.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in child.communicate(timeout=60)[1]
    finally:
        child.kill()


def test_pausing_for_ctrl_c_in_a_large_table_changes_no_draw(monkeypatch):
    model, X, y = problem("NestedDPClusterer")
    model.fit(X, y)
    monkeypatch.setattr(collapsed, "ONE_CALL", 0)
    assert_same_fit(clone(model).fit(X, y), model, X)


@pytest.mark.parametrize("name", TWO)
def test_fits_in_several_threads_equal_one_alone(name):
    model, X, y = problem(name)
    with ThreadPoolExecutor(3) as pool:
        fits = list(pool.map(lambda _: clone(model).fit(X, y), range(3)))
    model.fit(X, y)
    for fit in fits:
        assert_same_fit(fit, model, X)


@POSIX
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("name", TWO)
def test_forked_workers_fit_after_their_parent_has(name):
    model, X, y = problem(name)
    model.fit(X, y)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_same_fit(pool.apply_async(clone(model).fit, (X, y)).get(120), model, X)
    with parallel_config(backend="multiprocessing"):
        assert_same_fit(clone(model).set_params(n_jobs=2).fit(X, y), model, X)


def where_tasks_run():
    return threading.get_ident(), set(parallel.run_tasks(threading.get_ident, [()] * 8, n_jobs=2))


def test_chains_start_no_workers_of_their_own_inside_a_parallel_search():
    for own, used in Parallel(n_jobs=2)(delayed(where_tasks_run)() for _ in range(2)):
        assert used == {own}


# The smallest fit compiles only a few kernels, and those from nothing.
SMALL_FIT = (
    "from tests.estimators import problem\n"
    "model, X, y = problem('DirichletLinearRegressor', random_effects=None)\n"
    "print(model.fit(X, y).marginal_likelihood_)"
)


@pytest.mark.slow
def test_two_processes_compile_at_once_and_a_third_reuses_their_work(tmp_path):
    first, second = (python(SMALL_FIT, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    results = [first.communicate(), second.communicate()]
    results.append(python(SMALL_FIT, NUMBA_CACHE_DIR=str(tmp_path)).communicate())
    assert len({float(printed) for printed, _ in results}) == 1
    assert results[0][1].count("\n") == 1 and "compiling" in results[0][1]
    assert results[2][1] == ""


def test_an_install_with_no_writable_cache_still_fits():
    # File modes do not bind the superuser, so Numba's own probe for a writable folder is refused.
    refuse = (
        "import tempfile\n"
        "def refuse(*arguments, **options): raise PermissionError\n"
        "tempfile.TemporaryFile = refuse\n"
    )
    printed, notice = python(refuse + SMALL_FIT).communicate()
    model, X, y = problem("DirichletLinearRegressor", random_effects=None)
    assert "compiling" in notice
    assert float(printed) == pytest.approx(model.fit(X, y).marginal_likelihood_)


def test_overlapping_fits_leave_the_threads_of_blas_as_they_were():
    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, "blas"), ExitStack() as first, ExitStack() as second:
        before = counts()
        first.enter_context(one_blas_thread)
        second.enter_context(one_blas_thread)
        first.close()
        assert counts() == {1}
        second.close()
        assert counts() == before


@pytest.mark.parametrize(
    ("right", "n_rows"),
    [("C(t)", 50_000), ("C(a) * C(b)", 100_000), ("poly(t, 20000)", 50_000), ("(.)^9", 100)],
)
def test_a_formula_that_is_too_large_is_refused_before_it_takes_memory(right, n_rows):
    t = np.arange(n_rows)
    X = pd.DataFrame({"y": t % 7.0, "t": 1.0 * t, "a": t % 90, "b": t // 90 % 90})
    X = X.assign(**{f"x{j}": t % 2.0 for j in range(15 * (n_rows == 100))})
    tracemalloc.start()
    with (
        pytest.raises(ValueError, match="past the limit"),
        warnings.catch_warnings(action="ignore"),
    ):
        DirichletLinearRegressor(formula=f"y ~ {right}").fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * 2**20


def test_co_clustering_takes_little_more_than_its_matrix(monkeypatch):
    monkeypatch.setattr(partitions, "_CELLS", 50_000)
    labels = np.random.default_rng(0).geometric(0.2, (20, 1500))
    tracemalloc.start()
    together = partitions.co_clustering(labels)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * together.nbytes
    np.testing.assert_array_equal(together[0], np.mean(labels == labels[:, :1], axis=0))
