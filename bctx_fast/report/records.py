"""The plain records that reports are made from."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from bctx_fast.utils.types import Floats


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


class States(NamedTuple):
    """The leaves of a tree that a reader is shown."""

    title: str
    key: str
    leaves: list[tuple[int, ...]]
    # What each symbol of each level is called.
    words: list[list[str]]
    # By state: its count and meaning, and its estimates.
    table: Any
    estimates: Any


class Chapter(NamedTuple):
    """A section of a page."""

    title: str
    note: str = ""
    # Frames, or dicts of facts.
    tables: Sequence[Any] = ()
    # PNG files.
    pictures: Sequence[bytes] = ()


class Page(NamedTuple):
    """A report: a verdict, then sections."""

    title: str
    # The first line is the headline. The tone is "good", "doubtful", "bad" or "".
    verdict: Sequence[str]
    tone: str
    sections: Sequence[Chapter]
