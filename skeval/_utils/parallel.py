"""Run tasks through joblib, each on one thread, with the data sent once."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from joblib import effective_n_jobs, parallel_config
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from skeval.exceptions import InputError

Result = TypeVar("Result")

# Finding the thread pools takes milliseconds, as long as a small fit.
_thread_pools = cache(ThreadpoolController)


@contextmanager
def numerics() -> Iterator[None]:
    """Compute on one thread, and let overflow give inf without a warning.

    The OpenMP threads of glum and those of BLAS slow each other down, and
    results are judged by their values, so NumPy's warnings add nothing.
    """
    with _thread_pools().limit(limits=1), np.errstate(all="ignore"):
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
    return effective_n_jobs(n_jobs)


def run_tasks(
    function: Callable[[Any, Any], Result],
    shared: Any,
    tasks: Sequence[Any],
    *,
    n_jobs: int | None = None,
    verbose: int = 0,
    label: str = "",
) -> list[Result]:
    """Return ``function(shared, task)`` for each task, in order."""
    if count_workers(n_jobs) == 1 or len(tasks) < 2:
        results = (_call(function, shared, task) for task in tasks)
    else:
        shared = _share(shared)
        results = Parallel(n_jobs=n_jobs, return_as="generator")(
            delayed(_call_in_worker)(function, shared, task) for task in tasks
        )
    if not verbose:
        return list(results)
    return list(tqdm(results, total=len(tasks), desc=label))
