"""What the pipeline asks of regressors and of contexts. Neither holds anything that moves: the cursor does."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.engine.trie import Contexts
from bctx_fast.utils.jit import dispatched
from bctx_fast.utils.parts import Part
from bctx_fast.utils.types import Bools, Floats, Ints, Symbols


class Future(NamedTuple):
    """What is known of the steps to be forecast."""

    exog: Floats | None = None
    context: Floats | None = None
    clock: Ints | None = None

    def first_row(self, value: float = 0.0) -> Observed:
        """The next row, with a placeholder for its value."""
        exog = None if self.exog is None else self.exog[:1]
        clock = None if self.clock is None else self.clock[:1]
        return Observed(np.array([value]), exog, clock=clock)


class Screened(NamedTuple):
    """What `Regressors.advance` gives, with the rows to learn from (None for all), and the next `Cursor.zeros`."""

    regressors: Floats
    signal: Floats
    memory: Floats
    trusted: Bools | None
    zeros: tuple[float, float]


class Regressors(Part):
    """A filter from a series' past to the regressors of each row. Its state is a flat array, the memory."""

    # What is quantised, for a state's meaning in words.
    signal_name = "value"
    # Whether it defines `screen`.
    screens = False

    @property
    @abstractmethod
    def width(self) -> int:
        """The length of the row that `fill_row` writes."""

    @property
    def lookback(self) -> int | None:
        """How many past values fix the memory. None if all of them do, as in an EWMA."""
        return None

    @abstractmethod
    def start(self) -> Floats:
        """The memory before any value."""

    @abstractmethod
    def advance(self, memory: Floats, data: Observed) -> tuple[Floats, Floats, Floats]:
        """The regressors of these values, what to quantise for each, and the memory after them."""

    def screen(self, memory: Floats, zeros: tuple[float, float], data: Observed) -> Screened:
        """`advance`, for a filter that finds some observed values unfit to learn from."""
        raise NotImplementedError

    @abstractmethod
    def compiled(self, future: Future) -> Any:
        """A NamedTuple for `fill_row` and `push`."""


@dispatched
def fill_row(part: Any, memory: Floats, t: int, row: Floats) -> None:
    """Write the regressors of step t."""


@dispatched
def push(part: Any, memory: Floats, t: int, value: float) -> None:
    """Move the memory past the value of step t, and return what to quantise."""


class Wording(NamedTuple):
    """What a rule's symbols are called: a word for each, a key that explains them, and what they are symbols of."""

    words: list[str]
    key: str
    noun: str


class ContextRule(Part):
    """Gives each row a path: a symbol for each level."""

    # The number of symbols at each level.
    widths: tuple[int, ...]
    thresholds: tuple[float, ...]
    # The values at or above which a symbol rises, if contexts are the signal's last few symbols; otherwise None.
    cuts: Floats | None = None

    @abstractmethod
    def advance(self, recent: Symbols, signal: Floats, regressors: Floats) -> tuple[Contexts, Symbols]:
        """The contexts of some rows, and the symbols to remember after them."""

    @abstractmethod
    def of_paths(self, recent: Symbols, rows: Floats) -> Symbols:
        """One step of many paths: the symbols of each, deepest first."""

    def wording(self) -> Wording | None:
        """The rule's own words for its symbols, if the usual ones for lags or questions do not suit it."""
        return None

    def after_paths(self, recent: Symbols, signal: Floats) -> Symbols:
        """The symbols that each path remembers after one more value."""
        return recent
