"""Warnings, cancellation and progress, for work that may run in any thread."""

import sys
import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any

_PACKAGE = str(Path(__file__).parents[1])
_QUIET_SECONDS = 0.5
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
stop_signal: ContextVar[threading.Event | None] = ContextVar("stop_signal", default=None)


def warn(message: str) -> None:
    """Warn at the user's own line, unless a batch is collecting warnings by series."""
    collected = _collected.get()
    if collected is not None:
        collected.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Like `warnings.catch_warnings`, which is not safe in threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def checkpoint() -> None:
    """Only the main thread hears Ctrl-C, so a worker asks between chunks."""
    signal = stop_signal.get()
    if signal is not None and signal.is_set():
        raise KeyboardInterrupt


class Progress:
    """A bar on standard error, shown once work on a terminal has lasted long enough to need one."""

    _shown = False

    def __init__(self, label: str, total: int | None) -> None:
        self._label, self._total, self._done = label, total, 0
        self._due = time.monotonic() + _QUIET_SECONDS
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        return self

    def advance(self, amount: int = 1) -> None:
        checkpoint()
        self._done += amount
        if self._bar is None and time.monotonic() > self._due and self._may_show():
            self._show()
        if self._bar is not None:
            self._bar.update(self._task, completed=self._done)

    def track(self, items: Iterable[Any]) -> Iterator[Any]:
        for item in items:
            yield item
            self.advance()

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()
            Progress._shown = False

    @staticmethod
    def _may_show() -> bool:
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        return on_terminal and not Progress._shown and threading.current_thread() is threading.main_thread()

    def _show(self) -> None:
        from rich import console, progress

        self._bar = progress.Progress(console=console.Console(stderr=True), transient=True)
        self._task = self._bar.add_task(self._label, total=self._total)
        self._bar.start()
        Progress._shown = True
