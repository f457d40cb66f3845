"""The picture of a segmentation."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from bctx_fast.report.canvas import BLUE, GREY, RED, SHADE, along, panels, tidy_dates
from bctx_fast.report.fonts import plain, with_fonts
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats, Ints

# An axis names at most this many symbols.
_MOST_SYMBOLS = 12
# The axis follows a wild value this far beyond the other values, as a share of their range.
_OUTLIER_REACH = 0.5


class Picture(NamedTuple):
    """A segmented series. Its arrays are by position."""

    name: Any
    values: Floats
    labels: Any
    # For a series of symbols, the label that each value stands for.
    symbols: dict[float, Any]
    probability: Floats
    # The first position of each segment, and the position after the last.
    edges: Ints
    # For each segment, the ends of its line, or None.
    lines: list[Floats | None]
    outliers: Ints


def draw_segments(picture: Picture, ax: Axes) -> None:
    """The series, with every other segment shaded, a line through each, and a cross on each wild value."""
    x = along(picture.labels, len(picture.values))
    if picture.symbols:
        ax.plot(x, picture.values, "|", color=GREY, markersize=8, markeredgewidth=0.5, rasterized=True)
        if len(picture.symbols) <= _MOST_SYMBOLS:
            ax.set_yticks(list(picture.symbols), [plain(str(label)) for label in picture.symbols.values()])
    else:
        ax.plot(x, picture.values, color=GREY, linewidth=0.8)
    for number, line in enumerate(picture.lines):
        start, stop = picture.edges[number : number + 2]
        if number % 2:
            ax.axvspan(x[start], x[min(stop, len(x) - 1)], color=SHADE, linewidth=0, zorder=0)
        if line is not None:
            ax.plot(x[[start, stop - 1]], line, color=BLUE, linewidth=2)
    ax.vlines(x[picture.edges[1:-1]], 0, 1, transform=ax.get_xaxis_transform(), color=RED, linewidth=1)
    if len(picture.outliers):
        _mark_outliers(picture, x, ax)
    tidy_dates(ax, x)


def _mark_outliers(picture: Picture, x: Any, ax: Axes) -> None:
    """A wild value that would flatten the rest is left off the axis, and its cross is at the edge."""
    tame = np.delete(picture.values, picture.outliers)
    wild = picture.values[picture.outliers]
    low = np.nanmin(tame)
    high = np.nanmax(tame)
    reach = _OUTLIER_REACH * (high - low)
    shown = wild.clip(low - reach, high + reach)
    if reach and (shown != wild).any():
        margin = ax.margins()[1] * (high - low)
        ax.set_ylim(min(low - margin, shown.min()), max(high + margin, shown.max()))
        wild = shown
    ax.plot(x[picture.outliers], wild, "x", color="black", markersize=5, clip_on=False)


def draw_probability(picture: Picture, ax: Axes) -> None:
    x = along(picture.labels, len(picture.values))
    ax.plot(x, picture.probability, color=RED, linewidth=1, drawstyle="steps-mid")
    # An axis that followed a tiny maximum would make it look like a change.
    ax.set_ylim(0, 1.05 * max(picture.probability.max(), 0.1))
    ax.set_ylabel("P(change)")
    tidy_dates(ax, x)


def plot_changes(picture: Picture, ax: Any) -> Axes:
    """The segments, and below them the probabilities unless just one Axes is given."""
    if ax is not None and np.size(ax) > 2:
        raise InputError("The picture has two panels. Give one Axes, two, or none.")
    top, *below = panels(ax, 2, 1, sharex=True, figsize=(10, 5.2), height_ratios=(3, 1))
    draw_segments(picture, top)
    for panel in below:
        draw_probability(picture, panel)
    title = "The most probable segments" if picture.name is None else f"{picture.name}: the most probable segments"
    top.set_title(plain(title), loc="left")
    return with_fonts(top)
