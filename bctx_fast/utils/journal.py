"""An undo log, for a change that is cut short by an error or by Ctrl-C."""

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray


class Journal:
    """Each object records what it is about to change. Saving only those rows keeps an update O(depth)."""

    __slots__ = ("_undo",)

    def __init__(self) -> None:
        self._undo: list[tuple[Any, ...]] = []

    def keep(self, holder: Any) -> None:
        """Save an object's attributes, by a shallow copy."""
        attributes = vars(holder)
        self._undo.append((attributes.update, attributes.copy()))

    def keep_rows(self, table: NDArray[Any], rows: Any) -> None:
        """Save these rows of an array, by position, or all of them if `rows` is None."""
        if rows is None:
            self._undo.append((table.__setitem__, slice(None), table.copy()))
        else:
            self._undo.append((table.__setitem__, rows, table.take(rows, 0)))

    def on_failure(self, *call: Callable[..., Any] | Any) -> None:
        """Record a function and its arguments, to be called on rolling back. It must be safe to call twice."""
        self._undo.append(call)

    def roll_back(self) -> None:
        """Undo all that was recorded, newest first."""
        while self._undo:
            try:
                function, *arguments = self._undo[-1]
                function(*arguments)
                self._undo.pop()
            except KeyboardInterrupt:  # A second Ctrl-C. Each step can be repeated, so carry on.
                continue
