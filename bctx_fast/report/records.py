"""The plain records that reports are made from."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from bctx_fast.utils.types import Floats

# How a verdict reads, from the best to the worst. The first judges nothing.
TONES = ("", "good", "doubtful", "bad")


class Line(NamedTuple):
    """A series. Without labels it is drawn against positions from `start`."""

    name: Any
    values: Floats
    labels: Any = None
    start: int = 0


class Residuals(NamedTuple):
    """A series' standardised residuals and PIT values."""

    name: Any
    standardised: Floats
    pit: Floats


class Fan(NamedTuple):
    """A forecast, for a fan chart."""

    history: Line
    title: str
    # The labels of the steps ahead, or None.
    future: Any
    center_name: str
    center: Floats
    # The ends of each interval, by its probability.
    bands: dict[float, tuple[Floats, Floats]]


class Risk(NamedTuple):
    """A series with the mean, standard deviation and a low quantile of each one-step forecast."""

    line: Line
    title: str
    alpha: float
    mean: Floats
    deviation: Floats
    # The alpha quantile.
    edge: Floats


class Verdict(NamedTuple):
    """A sentence of judgement, with one of `TONES`."""

    text: str
    tone: str = ""


def worst(tones: Iterable[str]) -> str:
    return max(tones, key=TONES.index, default="")


class Table(NamedTuple):
    """A table of a report. Its frame holds the values in full, and its index is the first column."""

    # Its key in JSON, and the stem of its exported files. A table with no name is only shown.
    name: str
    caption: str
    frame: Any
    # How to read it.
    note: str = ""
    # The cells of the columns that are not written as `figure` would.
    written: Mapping[Any, Sequence[str]] = {}
    # One of `TONES` for each row.
    tones: Sequence[str] = ()
    # A page or a terminal shows only this many rows. Exported files have all.
    most_rows: int | None = None

    def with_formats(self, formats: Mapping[Any, Callable[[Any], str]]) -> "Table":
        """The table, with each of these columns that it has written by its function."""
        columns = {name: list(map(write, self.frame[name])) for name, write in formats.items() if name in self.frame}
        return self._replace(written={**self.written, **columns})


class Pen(NamedTuple):
    """How a line is drawn. `dash` is "solid", "dashed" or "dotted", which Matplotlib and CSS both know."""

    colour: str
    dash: str = "solid"


class Chart(NamedTuple):
    """A picture that a page draws twice, for a wide screen and for a phone.

    Its caption and key are text on the page, where they wrap, so `draw` should add no title and no legend.
    """

    caption: str
    # Draws on the Axes that it is given.
    draw: Callable[[Any], object]
    key: Mapping[Any, Pen] = {}
    height_inches: float = 3.0


class Chapter(NamedTuple):
    """A section of a report."""

    title: str
    note: str = ""
    # Each is a `Table`, a bare frame, or a dict of facts.
    tables: Sequence[Any] = ()
    # PNG files of a fixed size, which a phone scrolls sideways. Prefer a chart.
    pictures: Sequence[bytes] = ()
    charts: Sequence[Chart] = ()
    verdicts: Sequence[Verdict] = ()
    # False for tables that are only exported, such as one that gathers those of many other chapters.
    is_shown: bool = True


class Page(NamedTuple):
    """What an HTML page shows, from the top down."""

    title: str
    # The first line is the headline, which has the tone.
    verdict: Sequence[str]
    tone: str
    sections: Sequence[Chapter]
    # What the headline rests on.
    findings: Sequence[Verdict] = ()
    # The cause of each failure, by what failed.
    failures: Mapping[str, str] = {}
    warnings: Sequence[str] = ()
    # What makes the page again.
    command: str | None = None
