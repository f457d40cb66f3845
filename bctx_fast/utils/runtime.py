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
from typing import Any, TypeVar

_Item = TypeVar("_Item")

_PACKAGE = str(Path(__file__).parents[1])
# Work that ends sooner than this shows no progress bar.
_QUIET_SECONDS = 0.5
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
# In a worker thread, the event by which the main thread asks it to stop.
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
        frame = frame.f_back
        level += 1
    warnings.warn(message, UserWarning, stacklevel=level)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather the messages of `warn` in a list. `warnings.catch_warnings` would do, but is not safe in threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Gather the warnings of a block for a report, and give them as usual when the block ends."""
    notes: list[str] = []
    try:
        with collect_warnings() as notes:
            yield notes
    finally:
        for note in notes:
            warn(note)


def checkpoint() -> None:
    """Raise KeyboardInterrupt in a worker thread that was asked to stop. Only the main thread receives Ctrl-C."""
    signal = stop_signal.get()
    if signal is not None and signal.is_set():
        raise KeyboardInterrupt


class Progress:
    """A bar on standard error, shown once work on a terminal has lasted long enough to need one."""

    # Whether any bar is on the screen. Nested work shows no second one.
    _shown = False

    def __init__(self, label: str, total: int | None) -> None:
        self._label = label
        self._total = total
        self._done = 0
        self._due = time.monotonic() + _QUIET_SECONDS
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        return self

    def advance(self, amount: int = 1) -> None:
        """Count work as done. This is also a `checkpoint`."""
        checkpoint()
        self._done += amount
        if self._bar is None and time.monotonic() > self._due and self._may_show():
            self._show()
        if self._bar is not None:
            self._bar.update(self._task, completed=self._done)

    def track(self, items: Iterable[_Item]) -> Iterator[_Item]:
        """Yield the items, and advance by one after each."""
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
        in_main_thread = threading.current_thread() is threading.main_thread()
        return on_terminal and in_main_thread and not Progress._shown

    def _show(self) -> None:
        from rich import console, progress

        self._bar = progress.Progress(console=console.Console(stderr=True), transient=True)
        self._task = self._bar.add_task(self._label, total=self._total)
        self._bar.start()
        Progress._shown = True
