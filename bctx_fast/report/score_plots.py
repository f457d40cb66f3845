"""Pictures of how forecasts turned out."""

from itertools import cycle
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from bctx_fast.report.canvas import COLOURS, GREY, along, axes, legend, plain, tidy_dates, with_fonts
from bctx_fast.utils.types import Floats

_BINS = 20


def plot_calibration(pits: dict[Any, Floats]) -> Any:
    """Where the values fell in their forecasts, and how often each low quantile was breached."""
    from scipy import stats

    spread, tail = map(axes, plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")[1])
    n, levels = max(map(len, pits.values())), np.geomspace(0.002, 0.1, 40)
    spread.axhspan(
        *stats.binom.interval(0.95, n, 1 / _BINS) * np.array(_BINS / n), color="#ececec", label="chance alone"
    )
    tail.fill_between(levels, *np.array(stats.binom.interval(0.95, n, levels)) / (n * levels), color="#ececec")
    for (name, pit), colour in zip(pits.items(), cycle(COLOURS)):
        spread.stairs(
            *np.histogram(pit, _BINS, (0, 1), density=True),
            baseline=None,
            color=colour,
            linewidth=1.6,
            label=plain(f" {name}"),
        )
        tail.plot(levels, np.searchsorted(np.sort(pit), levels) / (len(pit) * levels), color=colour)
    for ax in (spread, tail):
        ax.axhline(1, color=GREY, linewidth=0.8)
        ax.set_ylim(bottom=0)
    spread.set(xlabel="forecast probability of a lower value", ylabel="seen over expected")
    tail.set(xscale="log", xlabel="level of the quantile")
    tail.set_xticks([0.002, 0.005, 0.01, 0.025, 0.05, 0.1], ["0.2%", "0.5%", "1%", "2.5%", "5%", "10%"])
    tail.minorticks_off()
    spread.set_title("All outcomes", loc="left")
    tail.set_title("Breaches in the lower tail", loc="left")
    spread.figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return with_fonts(spread)


def plot_running(labels: Any, lines: dict[Any, Floats], title: str, ylabel: str) -> Any:
    """Running totals, over time."""
    ax, x = axes(None, (10, 3.8)), along(labels, len(labels))
    ax.axhline(0, color=GREY, linewidth=0.8)
    for (name, values), colour in zip(lines.items(), cycle(COLOURS)):
        ax.plot(x, np.nancumsum(values), color=colour, linewidth=1.4, label=plain(f" {name}"))
    ax.set_title(plain(title), loc="left")
    ax.set_ylabel(ylabel)
    tidy_dates(ax, x)
    legend(ax, ncols=5)
    return ax
