"""What the result needs of a way to segment a series."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from bctx_fast.changes.search import Segmentations
from bctx_fast.changes.series import Series
from bctx_fast.report.records import Table
from bctx_fast.results.fit import Fit
from bctx_fast.utils.types import Floats, Ints

# A segment's first row, and the row after its last.
Span = tuple[int, int]


class Description(NamedTuple):
    """A segment in figures and words."""

    figures: dict[str, float]
    words: str
    # How it differs from the segment before. Empty for the first.
    change: str
    # The ends of the line that is drawn through it, or None.
    line: Floats | None


class Segmenter(ABC):
    """A model of a segment, with the series that it cuts."""

    series: Series
    # For each row of the evidence, the row of the series at which a change there is placed.
    places: Ints
    # The periods of the seasons that were taken out, and the rows of the wild values that were set aside.
    periods: tuple[float, ...] = ()
    wild_rows: Ints

    @abstractmethod
    def search(self, penalty: float | None, min_length: int) -> Segmentations:
        """The posterior over segmentations. A `penalty` of None is estimated."""

    @abstractmethod
    def fit(self, span: Span) -> Fit:
        """The fit of one segment."""

    @abstractmethod
    def describe(self, spans: list[Span]) -> list[Description]:
        """Each of these consecutive segments."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The lines of a summary that say how the segments are modelled."""

    def tables(self, spans: list[Span]) -> list[Table]:
        """Any further tables that describe these segments."""
        return []
