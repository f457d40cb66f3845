"""Spreading tasks over threads, or over any executor."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any

from bctx_fast import _checks
from bctx_fast._runtime import Progress, stop_signal

_POLL_SECONDS = 0.1


def worker_count(n_jobs: int) -> int:
    if _checks.whole("n_jobs", n_jobs, -1) == 0:
        raise ValueError("n_jobs must be a number of threads, or -1 for one on each core, not 0.")
    if n_jobs > 0:
        return int(n_jobs)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_tasks(
    function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], label: str, n_jobs: int, executor: Any
) -> list[Any]:
    """function(*task) for each task, in order. Callers cut tasks without regard to the number of workers."""
    threads = min(worker_count(n_jobs), len(tasks))
    if hasattr(executor, "get_executor"):  # A Dask client. Hashing arguments to share results is not worth it.
        executor = executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise ValueError(f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r:.60}.")
    with Progress(label, len(tasks)) as progress:
        if executor is None and threads <= 1:
            results = []
            for task in tasks:
                results.append(function(*task))
                progress.advance()
            return results
        if executor is not None and not isinstance(executor, futures.ThreadPoolExecutor):
            return _gather(lambda task: executor.submit(function, *task), tasks, progress)
        pool, stop = executor or futures.ThreadPoolExecutor(threads, "bctx"), threading.Event()
        try:
            return _gather(lambda task: pool.submit(_stoppable, stop, function, task), tasks, progress)
        finally:
            stop.set()
            if executor is None:
                pool.shutdown(wait=False, cancel_futures=True)


def _stoppable(stop: threading.Event, function: Callable[..., Any], task: tuple[Any, ...]) -> Any:
    token = stop_signal.set(stop)
    try:
        return function(*task)
    finally:
        stop_signal.reset(token)


def _gather(submit: Callable[[Any], futures.Future[Any]], tasks: Sequence[Any], progress: Progress) -> list[Any]:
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
        return [future.result() for future in submitted]
    finally:
        for future in submitted:
            if not future.done():
                future.cancel()
