"""Run tasks through joblib, each on one thread, with the data sent once."""

import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

import numexpr
import numpy as np
from joblib import effective_n_jobs, parallel_config
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from skeval._utils.notices import released
from skeval.exceptions import InputError

Result = TypeVar("Result")


@cache  # Finding the thread pools takes milliseconds, as long as a small fit.
def _thread_pools(user_api: str) -> Any:
    return ThreadpoolController().select(user_api=user_api)


class _ProcessLimit:
    """Holds BLAS and numexpr to one thread, until the last of its users leaves.

    Their limits belong to the whole process, whereas OpenMP's belongs to a thread.
    """

    def __init__(self) -> None:
        self.lock, self.users, self.undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.undo.enter_context(_thread_pools("blas").limit(limits=1))
                self.undo.callback(numexpr.set_num_threads, numexpr.set_num_threads(1))
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.undo.close()


_PROCESS_LIMIT = _ProcessLimit()


@contextmanager
def numerics() -> Iterator[None]:
    """Compute on one thread, and let overflow give inf without a warning.

    The OpenMP threads of glum and those of BLAS slow each other down, and
    results are judged by their values, so NumPy's warnings add nothing.
    """
    openmp = _thread_pools("openmp")
    with _PROCESS_LIMIT, openmp.limit(limits=1), np.errstate(all="ignore"):
        yield


def _call(function: Callable[[Any, Any], Result], shared: Any, task: Any) -> Result:
    with numerics():
        return function(shared, task)


def _call_in_worker(
    function: Callable[[Any, Any], Result], shared: Any, task: Any
) -> Result:
    # If a cluster is down to one thread, joblib runs this here, future and all.
    if type(shared).__module__.startswith("distributed."):
        shared = shared.result()
    with parallel_config(backend="sequential"):  # The outer level has every core.
        return _call(function, shared, task)


def _share(shared: Any) -> Any:
    """Under Dask, put the data on the cluster once and return its future.

    Scattered data dies with the worker that holds it. The result of a task
    does not: the scheduler computes it again.
    """
    client = getattr(get_active_backend()[0], "client", None)
    if client is None:
        return shared
    import cloudpickle

    return client.submit(pickle.loads, cloudpickle.dumps(shared), pure=False)


def count_workers(n_jobs: int | None) -> int:
    """Return the number of workers that `n_jobs` means in joblib's present setting."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"n_jobs must be None or a non-zero integer; got {n_jobs!r}.")
    return 1 if n_jobs == 1 else effective_n_jobs(n_jobs)


def stream_tasks(
    function: Callable[[Any, Any], Result],
    shared: Any,
    tasks: Sequence[Any],
    n_jobs: int | None = None,
) -> Iterator[Result]:
    """Yield ``function(shared, task)`` for each task, in order, as they finish."""
    workers = count_workers(n_jobs)
    if workers == 1 or len(tasks) < 2:
        results = (_call(function, shared, task) for task in tasks)
    else:
        # joblib's multiprocessing backend cannot stream, and it forks, after which
        # glum's OpenMP can hang. Loky's processes do the same job.
        backend = None if get_active_backend()[0].supports_return_generator else "loky"
        shared = _share(shared)
        with released():
            results = Parallel(workers, backend=backend, return_as="generator")(
                delayed(_call_in_worker)(function, shared, task) for task in tasks
            )
    for _ in tasks:
        with released():  # A worker may be a thread, which needs its turn.
            result = next(results)
        yield result
    next(results, None)  # Let joblib see that it has finished.


def run_tasks(
    function: Callable[[Any, Any], Result],
    shared: Any,
    tasks: Sequence[Any],
    *,
    n_jobs: int | None = None,
    verbose: int = 0,
    label: str = "",
    sizes: Sequence[int] | None = None,
) -> list[Result]:
    """Return ``function(shared, task)`` for each task, in order.

    A progress bar counts each task as its entry in `sizes`, or as one.
    """
    results = stream_tasks(function, shared, tasks, n_jobs)
    if not verbose:
        return list(results)
    sizes, done = sizes or [1] * len(tasks), []
    with tqdm(total=sum(sizes), desc=label) as bar:
        for result, size in zip(results, sizes, strict=True):
            done.append(result)
            bar.update(size)
    return done
