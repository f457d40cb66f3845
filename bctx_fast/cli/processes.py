"""Running a command's jobs in several processes, so that their kernels compile side by side.

Numba compiles on one thread. This module must not import it: a helper's environment is set before that.
"""

import multiprocessing
import os
import signal
import tempfile
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import cache
from multiprocessing.process import BaseProcess
from typing import Any

from bctx_fast.utils import kernel_cache
from bctx_fast.utils.runtime import collect_warnings, warn
from bctx_fast.utils.workers import worker_count

Job = Callable[[], Any]
# Each process takes about 400 MB, and more than this many would mostly wait for each other's kernels.
_MOST_PROCESSES = 6
# How often to look for a helper that started after the others were ended.
_POLL_SECONDS = 0.05


def run_jobs(
    jobs: Sequence[Job], on_done: Callable[[], None] = lambda: None, environment: Mapping[str, str] | None = None
) -> list[Any]:
    """The result of each job. Jobs must be picklable, and those that share kernels should be neighbours.

    This process works from the front of the list, and a helper for each other core from further back. With an
    `environment`, which only a new process can take on, helpers do all the work.
    """
    from bctx_fast.utils.jit import numba_is_tested

    # Numba's own cache is not safe for two writers.
    processes = min(worker_count(-1), _MOST_PROCESSES, len(jobs)) if numba_is_tested() else 1
    queue = _Queue(jobs, on_done)
    others = set(multiprocessing.active_children())
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as locks:
        kernel_cache.lock_folder = locks
        first_helper = 1 if environment is None else 0
        places = [number / max(processes - 1, 1) for number in range(first_helper, processes)]
        helpers = [threading.Thread(target=_serve, args=(queue, place, locks, environment)) for place in places]
        try:
            for helper in helpers:
                helper.start()
            if environment is None:
                queue.work(0.0, _run)
            for helper in helpers:
                helper.join()
            if environment is None:
                # What a helper failed at, as with a model that only this process has registered.
                queue.work(0.0, _run)
        finally:
            kernel_cache.lock_folder = None
            queue.close()
            _end(helpers, spared=others)
    return queue.results()


def _end(helpers: list[threading.Thread], spared: set[BaseProcess]) -> None:
    """End the helpers' processes. A thread that has just taken a job may start its process later, so this repeats."""
    while True:
        working = [helper for helper in helpers if helper.is_alive()]
        for child in set(multiprocessing.active_children()) - spared:
            child.terminate()
        if not working:
            return
        working[0].join(_POLL_SECONDS)


class _Queue:
    """The jobs that are left, and the results and warnings of those that are done."""

    def __init__(self, jobs: Sequence[Job], on_done: Callable[[], None]) -> None:
        self._jobs = jobs
        self._on_done = on_done
        self._waiting = list(range(len(jobs)))
        self._done: dict[int, tuple[Any, list[str]]] = {}
        self._error: Exception | None = None
        self._lock = threading.Lock()

    def work(self, place: float, run: Callable[[Job], tuple[Any, list[str]]]) -> None:
        """Run jobs until none is left, each from this share of the way along them. One that fails is put back."""
        while True:
            with self._lock:
                if not self._waiting:
                    return
                number = self._waiting.pop(round(place * (len(self._waiting) - 1)))
            try:
                self._done[number] = run(self._jobs[number])
            except Exception as error:
                self._error = error
                with self._lock:
                    self._waiting.insert(0, number)
                raise
            self._on_done()

    def close(self) -> None:
        with self._lock:
            self._waiting.clear()

    def results(self) -> list[Any]:
        if self._error is not None and len(self._done) < len(self._jobs):
            raise self._error
        results = []
        for _, (result, notes) in sorted(self._done.items()):
            results.append(result)
            for note in notes:
                warn(note)
        return results


def _run(job: Job) -> tuple[Any, list[str]]:
    with collect_warnings() as notes:
        return job(), notes


def _serve(queue: _Queue, place: float, locks: str, environment: Mapping[str, str] | None) -> None:
    """Hand jobs to one new process. It stops at the first that fails, whose error the queue keeps."""

    # It is made within a job, so that the queue also keeps the error of a process that cannot be started.
    @cache
    def helper() -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare, (locks, environment or {}))

    with suppress(Exception):
        queue.work(place, lambda job: helper().submit(_run, job).result())


def _prepare(locks: str, environment: Mapping[str, str]) -> None:
    # Ctrl-C reaches the whole group. The main process answers it, and ends the helpers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ.update(environment)
    kernel_cache.lock_folder = locks
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A main process that is killed cannot end its helpers, which would wait for their next job for ever."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
