"""Pictures of how forecasts turned out."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bctx_fast.report.canvas import COLOURS, GREY, SHADE, along, axes, legend, panels, tidy_dates
from bctx_fast.report.fonts import plain, with_fonts
from bctx_fast.utils.types import Floats

_BINS = 20
_TAIL_TICKS = (0.002, 0.005, 0.01, 0.025, 0.05, 0.1)
_BAND_LEVEL = 0.95


def _legend_label(name: Any) -> str:
    """The space keeps a name that starts with an underscore, which Matplotlib would leave out of the legend."""
    return plain(f" {name}")


def plot_calibration(pits: dict[Any, Floats]) -> Axes:
    """Each model's PIT histogram, and the coverage of its low quantiles, over the band of a calibrated model."""
    histogram, tail = panels(None, 1, 2, figsize=(10, 3.8))
    n = max(map(len, pits.values()))
    _plot_pit_histograms(histogram, pits, n)
    _plot_tail_coverage(tail, pits, n)
    for ax in (histogram, tail):
        ax.axhline(1, color=GREY, linewidth=0.8)
        ax.set_ylim(bottom=0)
    histogram.figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return with_fonts(histogram)


def _binomial_band(n: int, probability: float | Floats) -> tuple[Any, Any]:
    """The range of an observed count over its expectation, in n trials."""
    from scipy import stats

    low, high = stats.binom.interval(_BAND_LEVEL, n, probability)
    return low / (n * probability), high / (n * probability)


def _plot_pit_histograms(ax: Axes, pits: dict[Any, Floats], n: int) -> None:
    ax.axhspan(*_binomial_band(n, 1 / _BINS), color=SHADE, label=f"{_BAND_LEVEL:.0%} band if calibrated")
    for (name, pit), colour in zip(pits.items(), cycle(COLOURS)):
        density, edges = np.histogram(pit, _BINS, range=(0, 1), density=True)
        ax.stairs(density, edges, baseline=None, color=colour, linewidth=1.6, label=_legend_label(name))
    ax.set(xlabel="PIT value", ylabel="observed over expected")
    ax.set_title("All outcomes", loc="left")


def _plot_tail_coverage(ax: Axes, pits: dict[Any, Floats], n: int) -> None:
    levels = np.geomspace(_TAIL_TICKS[0], _TAIL_TICKS[-1], 40)
    ax.fill_between(levels, *_binomial_band(n, levels), color=SHADE)
    for pit, colour in zip(pits.values(), cycle(COLOURS)):
        breaches = np.searchsorted(np.sort(pit), levels)
        ax.plot(levels, breaches / (len(pit) * levels), color=colour)
    ax.set(xscale="log", xlabel="level of the quantile")
    ax.set_xticks(_TAIL_TICKS, [f"{100 * level:g}%" for level in _TAIL_TICKS])
    ax.minorticks_off()
    ax.set_title("Breaches in the lower tail", loc="left")


def plot_running(labels: Any, lines: dict[Any, Floats], title: str, ylabel: str) -> Axes:
    """The cumulative sum of each line, over time."""
    ax = axes(None, (10, 3.8))
    x = along(labels, len(labels))
    ax.axhline(0, color=GREY, linewidth=0.8)
    for (name, values), colour in zip(lines.items(), cycle(COLOURS)):
        ax.plot(x, np.nancumsum(values), color=colour, linewidth=1.4, label=_legend_label(name))
    ax.set_title(plain(title), loc="left")
    ax.set_ylabel(ylabel)
    tidy_dates(ax, x)
    legend(ax, ncols=5)
    return ax
