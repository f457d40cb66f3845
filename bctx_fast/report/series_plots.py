"""Pictures along time: states, forecasts and risk."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from bctx_fast.report.canvas import BLUE, COLOURS, GREY, RED, along, axes, legend, plain, tidy_dates, with_fonts
from bctx_fast.report.records import Fan, Line, Risk
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats

_MOST_POINTS = 20_000


def _title(name: Any, text: str, n: int) -> str:
    shown = f" (the last {_MOST_POINTS:,} values)" if n > _MOST_POINTS else ""
    return plain(text[0].upper() + text[1:] + shown if name is None else f"{name}: {text}{shown}")


def _latest(line: Line) -> tuple[Any, Floats]:
    return along(line.labels, len(line.values), line.start)[-_MOST_POINTS:], line.values[-_MOST_POINTS:]


def plot_states(line: Line, states: Any, legends: dict[str, str], ax: Any) -> Any:
    x, y = _latest(line)
    states, ax = states[-_MOST_POINTS:], axes(ax, (10, 4.8))
    ax.plot(x, y, color="#cccccc", linewidth=0.5, zorder=1)
    names, counts = np.unique(states, return_counts=True)
    shown, size = sorted(names[np.argsort(-counts)[: len(COLOURS)]]), float(np.clip(9000 / len(x), 3, 18))
    for state, colour in zip(shown, COLOURS, strict=False):
        label = plain(textwrap.shorten(legends[state], 75, placeholder=" ..."))
        ax.scatter(x[states == state], y[states == state], size, colour, label=label, linewidths=0)
    if (rest := ~np.isin(states, shown)).any():
        ax.scatter(x[rest], y[rest], size, GREY, label="other states", linewidths=0)
    ax.set_title(_title(line.name, "values by their state", len(line.values)), loc="left")
    tidy_dates(ax, x)
    legend(ax, ncols=2, markerscale=(40 / size) ** 0.5)
    return ax


def plot_risk(risk: Risk, ax: Any) -> Any:
    ax, (x, y), alpha = axes(ax), _latest(risk.line), risk.alpha
    title = _title(risk.line.name, risk.title, len(risk.line.values))
    mean, deviation, edge = (values[-_MOST_POINTS:] for values in (risk.mean, risk.deviation, risk.edge))
    breached, deviation = y < edge, np.where(np.isfinite(deviation), deviation, np.nan)
    ax.plot(x, y, color=GREY, linewidth=0.5, label="value", zorder=1)
    ax.fill_between(
        x,
        mean - deviation,
        mean + deviation,
        color=BLUE,
        alpha=0.35,
        linewidth=0,
        label="mean \u00b1 volatility",
        zorder=2,
    )
    ax.plot(x, edge, color=RED, linewidth=0.8, label=f"{100 * alpha:g}% value at risk")
    ax.scatter(
        x[breached],
        y[breached],
        22,
        "black",
        marker="v",
        label=f"{breached.sum()} breaches ({alpha * len(y):.1f} expected)",
        zorder=4,
    )
    ax.set_title(title, loc="left")
    tidy_dates(ax, x)
    legend(ax)
    return ax


def plot_fan(fan: Fan, ax: Any) -> Any:
    ax, horizon = axes(ax), len(fan.center)
    x, (name, values, labels, _) = along(fan.future, horizon, 1), fan.history
    if len(values := values[-max(60, 4 * horizon) :]):
        past = along(
            None if fan.future is None or labels is None else labels[-len(values) :], len(values), 1 - len(values)
        )
        if past.dtype.kind != x.dtype.kind or past[-1] >= x[0] or (labels is None and fan.future is not None):
            past, x = np.arange(1 - len(past), 1), np.arange(1, horizon + 1)
        ax.plot(past, values, color="#333333", linewidth=1, label="history")
    for (level, ends), shade in zip(fan.bands.items(), ("#d4e6f1", "#a0c8e2", "#62a5cf"), strict=True):
        if horizon == 1:
            ax.vlines(x, *ends, color=shade, linewidth=9, label=f"{level:.0%}")
        else:
            ax.fill_between(x, *ends, color=shade, linewidth=0, label=f"{level:.0%}")
    ax.plot(x, fan.center, color=BLUE, marker="o" if horizon < 30 else None, markersize=3, label=fan.center_name)
    ax.set_title(_title(name, fan.title, 0), loc="left")
    tidy_dates(ax, x)
    legend(ax, ncols=5)
    return ax


def plot_components(line: Line, parts: dict[str, Floats], ax: Any) -> Any:
    if ax is not None and np.size(ax) != 3:
        raise InputError("The components have three panels. Give three Axes, or none.")
    grid = (
        plt.subplots(3, sharex=True, figsize=(10, 7), layout="constrained", height_ratios=(2, 1, 1))[1]
        if ax is None
        else ax
    )
    panels, (x, y) = list(map(axes, np.ravel(grid))), _latest(line)
    panels[0].plot(x, y, color=GREY, linewidth=0.8, label="value")
    for panel, (name, values) in zip(panels, parts.items(), strict=True):
        panel.plot(x, values[-_MOST_POINTS:], color=BLUE, linewidth=1.2, label=name)
        panel.set_ylabel(name)
    panels[0].legend(frameon=False)
    panels[0].set_title(_title(line.name, "trend, season and remainder, in sample", len(line.values)), loc="left")
    tidy_dates(panels[-1], x)
    return with_fonts(panels[0])
