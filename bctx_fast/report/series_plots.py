"""Pictures along time: states, forecasts and risk."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from bctx_fast.report.canvas import BLUE, COLOURS, GREY, RED, along, axes, legend, panels, tidy_dates
from bctx_fast.report.fonts import plain, with_fonts
from bctx_fast.report.records import Fan, Line, Risk
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats

# Only this many of a series' latest values are drawn.
_MOST_POINTS = 20_000
_LATEST = slice(-_MOST_POINTS, None)
# A fan chart shows at least this many past values, and at least this many for each step ahead.
_LEAST_HISTORY = 60
_HISTORY_PER_STEP = 4
# From the widest interval to the narrowest.
_FAN_SHADES = ("#d4e6f1", "#a0c8e2", "#62a5cf")


def _title(name: Any, text: str, n: int = 0) -> str:
    """A title for a series of n values, which says so if only the latest are drawn."""
    if n > _MOST_POINTS:
        text += f" (the last {_MOST_POINTS:,} values)"
    if name is None:
        return plain(text[0].upper() + text[1:])
    return plain(f"{name}: {text}")


def _latest(line: Line) -> tuple[NDArray[Any], Floats]:
    x = along(line.labels, len(line.values), line.start)
    return x[_LATEST], line.values[_LATEST]


def plot_states(line: Line, states: NDArray[Any], legends: dict[str, str], ax: Axes | None) -> Axes:
    """The series, with each value coloured by its state. The rarest states share grey if colours run out."""
    ax = axes(ax, (10, 4.8))
    x, y = _latest(line)
    states = states[_LATEST]
    names, counts = np.unique(states, return_counts=True)
    by_frequency = names[np.argsort(-counts)]
    coloured = sorted(by_frequency[: len(COLOURS)])
    marker_area = float(np.clip(9000 / len(x), 3, 18))

    ax.plot(x, y, color="#cccccc", linewidth=0.5, zorder=1)
    for state, colour in zip(coloured, COLOURS, strict=False):
        label = plain(textwrap.shorten(legends[state], 75, placeholder=" ..."))
        in_state = states == state
        ax.scatter(x[in_state], y[in_state], s=marker_area, c=colour, label=label, linewidths=0)
    others = ~np.isin(states, coloured)
    if others.any():
        ax.scatter(x[others], y[others], s=marker_area, c=GREY, label="other states", linewidths=0)
    ax.set_title(_title(line.name, "values by their state", len(line.values)), loc="left")
    tidy_dates(ax, x)
    legend(ax, ncols=2, markerscale=(40 / marker_area) ** 0.5)
    return ax


def plot_risk(risk: Risk, ax: Axes | None) -> Axes:
    """The series with its conditional mean and volatility, its value at risk, and the breaches."""
    ax = axes(ax)
    x, y = _latest(risk.line)
    mean = risk.mean[_LATEST]
    quantile = risk.edge[_LATEST]
    volatility = risk.deviation[_LATEST]
    volatility = np.where(np.isfinite(volatility), volatility, np.nan)
    breached = y < quantile

    ax.plot(x, y, color=GREY, linewidth=0.5, label="value", zorder=1)
    band = (mean - volatility, mean + volatility)
    ax.fill_between(x, *band, color=BLUE, alpha=0.35, linewidth=0, label="mean \u00b1 volatility", zorder=2)
    ax.plot(x, quantile, color=RED, linewidth=0.8, label=f"{100 * risk.alpha:g}% value at risk")
    tally = f"{breached.sum()} breaches ({risk.alpha * len(y):.1f} expected)"
    ax.scatter(x[breached], y[breached], s=22, c="black", marker="v", label=tally, zorder=4)
    ax.set_title(_title(risk.line.name, risk.title, len(risk.line.values)), loc="left")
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
    ax.set_title(_title(fan.history.name, fan.title), loc="left")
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
    x, y = _latest(line)
    top.plot(x, y, color=GREY, linewidth=0.8, label="value")
    for panel, (name, values) in zip(rows, parts.items(), strict=True):
        panel.plot(x, values[_LATEST], color=BLUE, linewidth=1.2, label=name)
        panel.set_ylabel(name)
    top.legend(frameon=False)
    top.set_title(_title(line.name, "trend, season and remainder, in sample", len(line.values)), loc="left")
    tidy_dates(rows[-1], x)
    return with_fonts(top)
