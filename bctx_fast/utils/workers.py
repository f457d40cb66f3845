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

_POLL_SECONDS = 0.1
_PATIENCE_SECONDS = 15
_BLOCK = 1 << 21
_workers: ContextVar[tuple[int, Any]] = ContextVar("workers", default=(1, None))


def worker_count(n_jobs: int) -> int:
    if checks.whole("n_jobs", n_jobs, -1) == 0:
        raise InputError("n_jobs must be a number of threads, or -1 for one on each core, not 0.")
    if n_jobs > 0:
        return int(n_jobs)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Spreading:
    """Within this context, the passes over one long series use these workers."""

    def __init__(self, n_jobs: int, executor: Any) -> None:
        if type(n_jobs) is not int or n_jobs != -1:
            worker_count(n_jobs)
        _check_executor(executor)
        self._given = n_jobs, executor

    def __enter__(self) -> None:
        self._token = _workers.set(self._given)

    def __exit__(self, *_: object) -> None:
        _workers.reset(self._token)


def current_workers() -> tuple[int, Any]:
    return _workers.get()


def by_blocks(function: Callable[[slice], Any], n: int) -> list[Any]:
    """`function` of each block of n rows, on threads. The blocks do not depend on the number of those."""
    if n <= _BLOCK:
        return [function(slice(0, n))]
    blocks = [slice(start, start + _BLOCK) for start in range(0, n, _BLOCK)]
    return run_tasks(lambda _, block: function(block), None, blocks, "Reading", _workers.get()[0], None)


def _check_executor(executor: Any) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r:.60}.")


def run_tasks(
    function: Callable[..., Any], shared: Any, tasks: Sequence[Any], label: str, n_jobs: int, executor: Any
) -> list[Any]:
    """function(shared, task) for each task, in order. Callers cut tasks without regard to the number of workers."""
    threads = min(worker_count(n_jobs), len(tasks))
    _check_executor(executor)
    with Progress(label, len(tasks)) as progress:
        if executor is None and threads <= 1:
            return [function(shared, task) for task in progress.track(tasks)]
        if hasattr(executor, "get_executor"):
            return _on_dask(executor, function, shared, tasks, progress)
        if executor is not None and not isinstance(executor, futures.ThreadPoolExecutor):
            return _gather(lambda task: executor.submit(function, shared, task), tasks, progress)
        pool, stop = executor or futures.ThreadPoolExecutor(threads, "bctx"), threading.Event()
        try:
            return _gather(lambda task: pool.submit(_stoppable, stop, function, (shared, task)), tasks, progress)
        finally:
            stop.set()
            if executor is None:
                pool.shutdown(wait=False, cancel_futures=True)


class _Parcel:
    """Dask looks inside tuples and lists for tasks, and leaves this alone."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _same(parcel: _Parcel) -> _Parcel:
    return parcel


def _unpacked(function: Callable[..., Any], shared: _Parcel, task: _Parcel) -> Any:
    return function(shared.content, task.content)


def _on_dask(
    client: Any, function: Callable[..., Any], shared: Any, tasks: Sequence[Any], progress: Progress
) -> list[Any]:
    """What is shared becomes a task of its own: each worker fetches it once, and it outlives any worker."""
    lost = InputError("The connection to the Dask scheduler was lost. Check that it is running, and run this again.")
    seen_workers = looked = time.monotonic()

    def watch() -> None:
        nonlocal seen_workers, looked
        if client.status != "running":
            raise lost
        if (now := time.monotonic()) > looked + 1:
            seen_workers, looked = now if client.nthreads() else seen_workers, now
        if now > seen_workers + _PATIENCE_SECONDS:
            raise InputError(
                f"The Dask cluster has had no workers for {_PATIENCE_SECONDS} seconds. Start some, or use threads."
            )

    try:
        watch()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # Hashing arguments to share results is not worth it.
            parcel, pool = client.submit(_same, _Parcel(shared), pure=False), client.get_executor(pure=False)
            return _gather(lambda task: pool.submit(_unpacked, function, parcel, _Parcel(task)), tasks, progress, watch)
    except (futures.CancelledError, OSError, RuntimeError) as error:
        if client.status != "running" or isinstance(error, futures.CancelledError) or "Comm" in type(error).__name__:
            raise lost from None
        raise


def _stoppable(stop: threading.Event, function: Callable[..., Any], task: tuple[Any, ...]) -> Any:
    token = stop_signal.set(stop)
    try:
        return function(*task)
    finally:
        stop_signal.reset(token)


def _gather(
    submit: Callable[[Any], futures.Future[Any]],
    tasks: Sequence[Any],
    progress: Progress,
    watch: Callable[[], None] = lambda: None,
) -> list[Any]:
    submitted = []
    try:
        for task in tasks:
            submitted.append(submit(task))
        pending = set(submitted)
        while pending:
            # An untimed wait cannot be interrupted on every platform.
            done, pending = futures.wait(pending, _POLL_SECONDS, futures.FIRST_EXCEPTION)
            for future in done:
                future.result()
            progress.advance(len(done))
            watch()
        return [future.result() for future in submitted]
    finally:
        for future in submitted:
            if not future.done():
                future.cancel()
