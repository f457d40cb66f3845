"""Spreading tasks over threads, or over any executor."""

import os
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent import futures
from contextvars import ContextVar
from typing import Any

from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import Progress, stop_signal

# How often a wait for tasks wakes, to let Ctrl-C in and to move the progress bar.
_POLL_SECONDS = 0.1
# How often Dask is asked whether it has workers, and for how long it may have none.
_ASK_SECONDS = 1
_PATIENCE_SECONDS = 15
_CONNECTION_LOST = "The connection to the Dask scheduler was lost. Check that it is running, and run this again."
# The rows in each task of `by_blocks`.
_BLOCK = 1 << 21
_workers: ContextVar[tuple[int, Any]] = ContextVar("workers", default=(1, None))


def worker_count(n_jobs: int) -> int:
    """The number of threads that `n_jobs` asks for. -1 is one for each core that this process may use."""
    if checks.whole("n_jobs", n_jobs, -1) == 0:
        raise InputError("n_jobs must be a number of threads, or -1 for one on each core, not 0.")
    if n_jobs > 0:
        return int(n_jobs)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Spreading:
    """Within this context, the passes over one long series use these workers."""

    def __init__(self, n_jobs: int, executor: Any) -> None:
        # The default needs no check, which spares each fit a system call.
        is_default = type(n_jobs) is int and n_jobs == -1
        if not is_default:
            worker_count(n_jobs)
        _check_executor(executor)
        self._given = n_jobs, executor

    def __enter__(self) -> None:
        self._token = _workers.set(self._given)

    def __exit__(self, *_: object) -> None:
        _workers.reset(self._token)


def current_workers() -> tuple[int, Any]:
    """The n_jobs and the executor of the innermost `Spreading`."""
    return _workers.get()


def by_blocks(function: Callable[[slice], Any], n: int) -> list[Any]:
    """`function` of each block of n rows, on threads. The blocks are the same for any number of threads."""
    if n <= _BLOCK:
        return [function(slice(0, n))]
    blocks = [slice(start, start + _BLOCK) for start in range(0, n, _BLOCK)]
    n_jobs, _ = current_workers()
    return run_tasks(lambda _, block: function(block), None, blocks, "Reading", n_jobs, executor=None)


def _check_executor(executor: Any) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r:.60}.")


def run_tasks(
    function: Callable[..., Any], shared: Any, tasks: Sequence[Any], label: str, n_jobs: int, executor: Any
) -> list[Any]:
    """The results of function(shared, task) for each task, in order.

    They run on `executor` if there is one, and otherwise on `n_jobs` threads. Callers cut tasks without regard to the
    number of workers, so that results do not depend on it.
    """
    threads = min(worker_count(n_jobs), len(tasks))
    _check_executor(executor)
    with Progress(label, len(tasks)) as progress:
        if executor is None and threads <= 1:
            return [function(shared, task) for task in progress.track(tasks)]
        if executor is None:
            pool = futures.ThreadPoolExecutor(threads, "bctx")
            try:
                return _on_threads(pool, function, shared, tasks, progress)
            finally:
                pool.shutdown(wait=False, cancel_futures=True)
        is_dask_client = hasattr(executor, "get_executor")
        if is_dask_client:
            return _on_dask(executor, function, shared, tasks, progress)
        if isinstance(executor, futures.ThreadPoolExecutor):
            return _on_threads(executor, function, shared, tasks, progress)
        return _gather(lambda task: executor.submit(function, shared, task), tasks, progress)


def _on_threads(
    pool: futures.ThreadPoolExecutor,
    function: Callable[..., Any],
    shared: Any,
    tasks: Sequence[Any],
    progress: Progress,
) -> list[Any]:
    """After an error or Ctrl-C, tasks that are running stop at their next `checkpoint`."""
    stop = threading.Event()

    def run(task: Any) -> Any:
        token = stop_signal.set(stop)
        try:
            return function(shared, task)
        finally:
            stop_signal.reset(token)

    try:
        return _gather(lambda task: pool.submit(run, task), tasks, progress)
    finally:
        stop.set()


class _Parcel:
    """Dask looks inside tuples and lists for tasks, and leaves this alone."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _same(parcel: _Parcel) -> _Parcel:
    return parcel


def _unpacked(function: Callable[..., Any], shared: _Parcel, task: _Parcel) -> Any:
    return function(shared.content, task.content)


class _ClusterWatch:
    """Dask waits for ever on a cluster that has no workers. This turns that, or a lost scheduler, into an error."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._last_asked = time.monotonic()
        self._last_had_workers = self._last_asked

    def check(self) -> None:
        if self._client.status != "running":
            raise InputError(_CONNECTION_LOST)
        now = time.monotonic()
        if now > self._last_asked + _ASK_SECONDS:
            self._last_asked = now
            if self._client.nthreads():
                self._last_had_workers = now
        if now > self._last_had_workers + _PATIENCE_SECONDS:
            raise InputError(
                f"The Dask cluster has had no workers for {_PATIENCE_SECONDS} seconds. Start some, or use threads."
            )


def _on_dask(
    client: Any, function: Callable[..., Any], shared: Any, tasks: Sequence[Any], progress: Progress
) -> list[Any]:
    """What is shared becomes a task of its own: each worker fetches it once, and it outlives any worker."""
    watch = _ClusterWatch(client)
    try:
        watch.check()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # pure=False saves Dask from hashing the arguments to look for tasks that are the same.
            parcel = client.submit(_same, _Parcel(shared), pure=False)
            pool = client.get_executor(pure=False)

            def submit(task: Any) -> futures.Future[Any]:
                return pool.submit(_unpacked, function, parcel, _Parcel(task))

            return _gather(submit, tasks, progress, watch.check)
    except (futures.CancelledError, OSError, RuntimeError) as error:
        was_cut_off = isinstance(error, futures.CancelledError) or "Comm" in type(error).__name__
        if was_cut_off or client.status != "running":
            raise InputError(_CONNECTION_LOST) from None
        raise


def _gather(
    submit: Callable[[Any], futures.Future[Any]],
    tasks: Sequence[Any],
    progress: Progress,
    watch: Callable[[], None] = lambda: None,
) -> list[Any]:
    """Submit each task and wait for all, calling `watch` meanwhile. The first error cancels the rest."""
    submitted = []
    try:
        for task in tasks:
            submitted.append(submit(task))
        pending = set(submitted)
        while pending:
            # An untimed wait cannot be interrupted on every platform.
            done, pending = futures.wait(pending, _POLL_SECONDS, futures.FIRST_EXCEPTION)
            for future in done:
                future.result()  # Raises the task's error, if it had one.
            progress.advance(len(done))
            watch()
        return [future.result() for future in submitted]
    finally:
        for future in submitted:
            if not future.done():
                future.cancel()
