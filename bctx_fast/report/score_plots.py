"""Charts of how forecasts turned out. Each function draws on the Axes that a page gives it."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bctx_fast.report.canvas import GREY, SHADE, along, label_point, tidy_dates
from bctx_fast.report.charts import is_narrow
from bctx_fast.report.records import Pen
from bctx_fast.utils.lazy import Axes, pd
from bctx_fast.utils.types import Floats

BAND_LEVEL = 0.95
VALUE_PEN = Pen(GREY)
_BINS = 20
_TAIL_TICKS = (0.002, 0.005, 0.01, 0.025, 0.05, 0.1)
# The most ticks along the bottom of a phone's chart, and of a wide one.
_NARROW_TICKS = 5
_WIDE_TICKS = 10
# Over a span between these numbers of days, the ticks are whole days apart.
_DAILY_TICKS = (3, 62)
# With more steps than this, a line has no markers.
_MOST_MARKED_STEPS = 30
# The characters of a name that fit across a phone's chart. A longer name wraps, up to a limit.
_NAME_WIDTH = 32
_LONGEST_NAME = 60


def _line(ax: Axes, x: Any, y: Any, pen: Pen, **style: Any) -> None:
    ax.plot(x, y, color=pen.colour, linestyle=pen.dash, **({"linewidth": 1.4} | style))


def _most_ticks(ax: Axes) -> int:
    return _NARROW_TICKS if is_narrow(ax) else _WIDE_TICKS


def _time_axis(ax: Axes, labels: Any) -> NDArray[Any]:
    """The labels' places on the x axis, which gets only as many ticks as fit."""
    from matplotlib.dates import AutoDateLocator
    from matplotlib.ticker import MaxNLocator

    x = along(labels, len(labels))
    if x.dtype.kind == "M":
        # Round days of the month would put a tick on the 29th, and another beside it on the 1st.
        ticks_are_days = _DAILY_TICKS[0] < np.ptp(x) / np.timedelta64(1, "D") < _DAILY_TICKS[1]
        locator = AutoDateLocator(minticks=2, maxticks=_most_ticks(ax) + 1, interval_multiples=not ticks_are_days)
        ax.xaxis.set_major_locator(locator)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(_most_ticks(ax) - 1, integer=True))
    tidy_dates(ax, x)
    return x


def draw_breaches(ax: Axes, labels: Any, actual: Floats, value_at_risk: Floats, pen: Pen) -> None:
    """The values, minus the value at risk, and a mark at each breach."""
    x = _time_axis(ax, labels)
    breached = actual < -value_at_risk
    _line(ax, x, actual, VALUE_PEN, linewidth=0.6)
    _line(ax, x, -value_at_risk, pen, linewidth=1.0)
    ax.plot(x[breached], actual[breached], "v", color="black", markersize=4.5)


def _binomial_band(n: int, probability: float | Floats) -> tuple[Any, Any]:
    """The range of an observed count over its expectation, in n trials."""
    from scipy import stats

    low, high = stats.binom.interval(BAND_LEVEL, n, probability)
    return low / (n * probability), high / (n * probability)


def draw_pit_histograms(ax: Axes, pits: Mapping[Any, Floats], pens: Mapping[Any, Pen]) -> None:
    """Each model's PIT histogram, over the band of a calibrated model."""
    n = max(map(len, pits.values()))
    ax.axhspan(*_binomial_band(n, 1 / _BINS), color=SHADE)
    ax.axhline(1, color=GREY, linewidth=0.8)
    for name, pit in pits.items():
        density, edges = np.histogram(pit, _BINS, range=(0, 1), density=True)
        pen = pens[name]
        ax.stairs(density, edges, baseline=None, color=pen.colour, linestyle=pen.dash, linewidth=1.6)
    ax.set(xlabel="PIT value", ylabel="observed over expected")
    ax.set_ylim(bottom=0)


def draw_tail_coverage(ax: Axes, pits: Mapping[Any, Floats], pens: Mapping[Any, Pen]) -> None:
    """How often each model's low quantiles were breached, over the band of a calibrated model."""
    n = max(map(len, pits.values()))
    levels = np.geomspace(_TAIL_TICKS[0], _TAIL_TICKS[-1], 40)
    ax.fill_between(levels, *_binomial_band(n, levels), color=SHADE)
    ax.axhline(1, color=GREY, linewidth=0.8)
    for name, pit in pits.items():
        breaches = np.searchsorted(np.sort(pit), levels)
        _line(ax, levels, breaches / (len(pit) * levels), pens[name])
    ax.set(xscale="log", xlabel="level of the quantile (%)", ylabel="observed over expected")
    ax.set_xticks(_TAIL_TICKS, [f"{100 * level:g}" for level in _TAIL_TICKS])
    ax.minorticks_off()
    ax.set_ylim(bottom=0)


def draw_running(ax: Axes, labels: Any, lines: Mapping[Any, Floats], pens: Mapping[Any, Pen]) -> None:
    """The cumulative sum of each line, over time."""
    x = _time_axis(ax, labels)
    ax.axhline(0, color=GREY, linewidth=0.8)
    for name, values in lines.items():
        _line(ax, x, np.nancumsum(values), pens[name])
    ax.set_ylabel("running total")


def draw_by_step(
    ax: Axes, table: "pd.DataFrame", pens: Mapping[Any, Pen], ylabel: str, target: float | None = None
) -> None:
    """A line for each column of a table whose rows are steps, and a grey one at the `target`."""
    from matplotlib.ticker import MaxNLocator

    if target is not None:
        ax.axhline(target, color=GREY, linewidth=0.8)
    marker = "o" if len(table) <= _MOST_MARKED_STEPS else None
    for name, values in table.items():
        _line(ax, table.index, values, pens[name], marker=marker, markersize=3)
    ax.xaxis.set_major_locator(MaxNLocator(_most_ticks(ax), integer=True))
    ax.set(xlabel="steps ahead", ylabel=ylabel)


def _name_lines(name: Any) -> list[str]:
    from bctx_fast.report.labels import shortened

    return textwrap.wrap(shortened(name, _LONGEST_NAME), _NAME_WIDTH) or [""]


def ranks_height(names: Any) -> float:
    """The inches that `draw_ranks` needs for these models."""
    lines = max(len(_name_lines(name)) for name in names)
    return 0.8 + (0.26 + 0.17 * lines) * len(names)


def draw_ranks(ax: Axes, ranks: "pd.Series", distance: float, pens: Mapping[Any, Pen]) -> None:
    """Sorted mean ranks, each in a bar as long as the critical distance. Names stand above their bars."""
    from bctx_fast.report.fonts import plain

    ax.axvspan(ranks.iloc[0] - distance / 2, ranks.iloc[0] + distance / 2, color=SHADE)
    for row, (name, rank) in enumerate(ranks.items()):
        pen = pens[name]
        _line(ax, [rank - distance / 2, rank + distance / 2], [row, row], pen, linewidth=2)
        ax.plot(rank, row, "o", color=pen.colour)
        text = "\n".join(map(plain, _name_lines(name)))
        label_point(ax, text, (0, row), 5, xycoords=("axes fraction", "data"), va="bottom")
    ax.set(yticks=[], ylim=(len(ranks) - 0.7, -0.9), xlabel="mean rank (1 is the best)")
    ax.set_xticks(range(1, len(ranks) + 1, math.ceil(len(ranks) / _most_ticks(ax))))
    ax.spines["left"].set_visible(False)
