"""Undoing a change that was cut short."""

from collections.abc import Callable
from typing import Any


class Journal:
    """Each holder notes what it is about to change. Noting a few rows keeps an update O(depth)."""

    __slots__ = ("_undo",)

    def __init__(self) -> None:
        self._undo: list[tuple[Any, ...]] = []

    def keep(self, holder: Any) -> None:
        """The attributes, but not what is inside them."""
        attributes = vars(holder)
        self._undo.append((attributes.update, attributes.copy()))

    def keep_rows(self, table: Any, rows: Any) -> None:
        """`rows` are positions, or None for all."""
        if rows is None:
            self._undo.append((table.__setitem__, slice(None), table.copy()))
        else:
            self._undo.append((table.__setitem__, rows, table.take(rows, 0)))

    def on_failure(self, *call: Callable[..., Any] | Any) -> None:
        self._undo.append(call)

    def roll_back(self) -> None:
        while self._undo:
            try:
                function, *arguments = self._undo[-1]
                function(*arguments)
                self._undo.pop()
            except KeyboardInterrupt:  # A second Ctrl-C. Each step can be repeated, so carry on.
                continue
