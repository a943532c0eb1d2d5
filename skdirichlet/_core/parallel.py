"""Independent tasks through joblib, on whichever backend is active, with a progress bar."""

from __future__ import annotations

import pickle
import threading
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")


@cache
def _libraries() -> ThreadpoolController:
    """Finding them takes milliseconds. NumPy's and SciPy's are loaded with this package."""
    return ThreadpoolController()


class _OneBlasThread:
    """Holds BLAS to one thread, so that its sums round alike on every machine.

    The limit is the whole process's. So the first fit to enter sets it and the last to leave lifts
    it: were each to restore what it found, overlapping fits would leave it at one.
    """

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._limit = _libraries().limit(limits=1, user_api="blas")
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()


def progress_bar(description: str, total: int, verbose: int) -> Any:
    """A tqdm bar for terminals and notebooks, silent unless `verbose`."""
    if not verbose:
        return _NoBar()
    from tqdm.auto import tqdm

    return tqdm(desc=description, total=total)


class _NoBar:
    def __enter__(self) -> _NoBar:
        return self

    def __exit__(self, *error: object) -> None:
        pass

    def update(self, done: int) -> None:
        pass


class _Task(partial):
    """A call that carries its own arguments.

    Given them apart, Dask would scatter the large ones, and could not recover those from a lost
    worker.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        # Under protocol 5 arrays can arrive read-only, and every kernel would compile again.
        return pickle.loads, (pickle.dumps(partial(self.func, *self.args), protocol=4),)


def run_tasks(
    function: Callable[..., Result],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    on_done: Callable[[], object] = lambda: None,
) -> list[Result]:
    """`function(*task)` for each task, in order. `on_done` is called here as each result arrives.

    A task must carry its own seed and leave its arguments as they were, because a backend may run
    it twice when it loses a worker.
    """
    backend = get_active_backend()[0]
    if backend.nesting_level and getattr(backend, "uses_threads", False):
        n_jobs = 1  # inside a parallel search or cross-validation, which has the cores already
    options: dict[str, Any] = {"n_jobs": n_jobs, "batch_size": 1}
    try:
        parallel = Parallel(return_as="generator", **options)
    except ValueError:  # joblib's "multiprocessing" backend gives all its results at the end
        parallel = Parallel(**options)
    results = []
    for result in parallel(delayed(_Task(function, *task))() for task in tasks):
        results.append(result)
        on_done()
    return results


def seed_sequence(random_state: Any) -> np.random.SeedSequence:
    """The root of every stream in a fit. `None` leaves NumPy's global state alone."""
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return np.random.SeedSequence(int.from_bytes(random_state.bytes(16), "little"))
    if random_state is None or (isinstance(random_state, int | np.integer) and random_state >= 0):
        return np.random.SeedSequence(None if random_state is None else int(random_state))
    raise ValueError(
        "`random_state` must be None, an integer of 0 or more, or a NumPy RandomState or "
        f"Generator; got {random_state!r}."
    )
