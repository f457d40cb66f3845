"""Pictures along time: forecasts, risk and components."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from bctx_fast.report.canvas import BLUE, GREY, RED, along, axes, legend, panels, tidy_dates
from bctx_fast.report.fonts import with_fonts
from bctx_fast.report.labels import set_title, titled
from bctx_fast.report.records import Fan, Line, Risk
from bctx_fast.report.words import counted
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats

# Only this many of a series' latest values are drawn.
_MOST_POINTS = 20_000
LATEST = slice(-_MOST_POINTS, None)
# A fan chart shows at least this many past values, and at least this many for each step ahead.
_LEAST_HISTORY = 60
_HISTORY_PER_STEP = 4
# From the widest interval to the narrowest.
_FAN_SHADES = ("#d4e6f1", "#a0c8e2", "#62a5cf")


def series_title(name: Any, text: str, n: int = 0) -> str:
    """A title for a series of n values, which says so if only the latest are drawn."""
    if n > _MOST_POINTS:
        text += f" (the last {_MOST_POINTS:,} values)"
    return titled(name, text)


def latest(line: Line) -> tuple[NDArray[Any], Floats]:
    x = along(line.labels, len(line.values), line.start)
    return x[LATEST], line.values[LATEST]


def plot_risk(risk: Risk, ax: Axes | None) -> Axes:
    """The series with its conditional mean and volatility, its value at risk, and the breaches."""
    ax = axes(ax)
    x, y = latest(risk.line)
    mean = risk.mean[LATEST]
    quantile = risk.edge[LATEST]
    volatility = risk.deviation[LATEST]
    volatility = np.where(np.isfinite(volatility), volatility, np.nan)
    breached = y < quantile

    ax.plot(x, y, color=GREY, linewidth=0.5, label="value", zorder=1)
    band = (mean - volatility, mean + volatility)
    ax.fill_between(x, *band, color=BLUE, alpha=0.35, linewidth=0, label="mean \u00b1 volatility", zorder=2)
    ax.plot(x, quantile, color=RED, linewidth=0.8, label=f"{100 * risk.alpha:g}% value at risk")
    tally = f"{counted(int(breached.sum()), 'breach', 'breaches')} ({risk.alpha * len(y):.1f} expected)"
    ax.scatter(x[breached], y[breached], s=22, c="black", marker="v", label=tally, zorder=4)
    set_title(ax, series_title(risk.line.name, risk.title, len(risk.line.values)))
    tidy_dates(ax, x)
    legend(ax)
    return ax


def plot_fan(fan: Fan, ax: Axes | None) -> Axes:
    """A fan chart: the recent past, then the forecast's centre inside its intervals."""
    ax = axes(ax)
    horizon = len(fan.center)
    n_recent = max(_LEAST_HISTORY, _HISTORY_PER_STEP * horizon)
    recent = fan.history.values[-n_recent:]
    past, future = _fan_positions(fan, len(recent))
    if len(recent):
        ax.plot(past, recent, color="#333333", linewidth=1, label="history")
    for (level, (lower, upper)), shade in zip(fan.bands.items(), _FAN_SHADES, strict=True):
        if horizon == 1:
            ax.vlines(future, lower, upper, color=shade, linewidth=9, label=f"{level:.0%}")
        else:
            ax.fill_between(future, lower, upper, color=shade, linewidth=0, label=f"{level:.0%}")
    marker = "o" if horizon < 30 else None
    ax.plot(future, fan.center, color=BLUE, marker=marker, markersize=3, label=fan.center_name)
    set_title(ax, series_title(fan.history.name, fan.title))
    tidy_dates(ax, future)
    legend(ax, ncols=5)
    return ax


def _fan_positions(fan: Fan, n_past: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Where the last `n_past` values and the forecasts go on the x axis.

    That is at their labels if the future's follow on from the past's, and otherwise at steps from the origin.
    """
    horizon = len(fan.center)
    past_steps = np.arange(1 - n_past, 1)
    future = along(fan.future, horizon, start=1)
    if n_past == 0:
        return past_steps, future
    if fan.future is not None and fan.history.labels is not None:
        past = along(fan.history.labels[-n_past:], n_past, start=1 - n_past)
        if past.dtype.kind == future.dtype.kind and past[-1] < future[0]:
            return past, future
    return past_steps, np.arange(1, horizon + 1)


def plot_components(line: Line, parts: dict[str, Floats], ax: Any) -> Axes:
    """A panel for each of the trend, the season and the remainder. The first also has the series."""
    if ax is not None and np.size(ax) != 3:
        raise InputError("The components have three panels. Give three Axes, or none.")
    rows = panels(ax, 3, 1, sharex=True, figsize=(10, 7), height_ratios=(2, 1, 1))
    top = rows[0]
    x, y = latest(line)
    top.plot(x, y, color=GREY, linewidth=0.8, label="value")
    for panel, (name, values) in zip(rows, parts.items(), strict=True):
        panel.plot(x, values[LATEST], color=BLUE, linewidth=1.2, label=name)
        panel.set_ylabel(name)
    top.legend(frameon=False)
    set_title(top, series_title(line.name, "trend, season and remainder, in sample", len(line.values)))
    tidy_dates(rows[-1], x)
    return with_fonts(top)
