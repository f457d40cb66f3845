"""Pictures along time: states, forecasts and risk."""

from typing import Any

import numpy as np

from bctx_fast._data.series import observe
from bctx_fast._types import Floats
from bctx_fast.fit import Fit
from bctx_fast.report.canvas import BLUE, COLOURS, GREY, RED, along, axes, legend, plain, tidy_dates
from bctx_fast.report.words import meaning, state_label

_MOST_POINTS = 20_000
_FAN_LEVELS = (0.95, 0.8, 0.5)


def _title(name: Any, text: str, n: int) -> str:
    shown = f" (the last {_MOST_POINTS:,} values)" if n > _MOST_POINTS else ""
    return plain(text.capitalize() + shown if name is None else f"{name}: {text}{shown}")


def _scored(fit: Fit) -> tuple[Any, Floats, slice]:
    """The places and values of the latest scored points."""
    data, latest = fit._history.everything("plot"), slice(-min(fit.nobs, _MOST_POINTS), None)
    return along(data.labels, len(data.values))[latest], data.values[latest], latest


def plot_states(fit: Fit, ax: Any) -> Any:
    x, y, latest = _scored(fit)
    states, ax = np.asarray(fit.state_sequence())[latest], axes(ax, (10, 4.8))
    ax.plot(x, y, color="#cccccc", linewidth=0.5, zorder=1)
    names, counts = np.unique(states, return_counts=True)
    shown, size = sorted(names[np.argsort(-counts)[: len(COLOURS)]]), float(np.clip(9000 / len(x), 3, 18))
    for state, colour in zip(shown, COLOURS, strict=False):
        label = plain(f"{state_label(state)}: {meaning(fit, state)}")
        ax.scatter(x[states == state], y[states == state], size, colour, label=label, linewidths=0)
    if (rest := ~np.isin(states, shown)).any():
        ax.scatter(x[rest], y[rest], size, GREY, label="other states", linewidths=0)
    ax.set_title(_title(fit._history.name, "values by their state", fit.nobs), loc="left")
    tidy_dates(ax, x)
    legend(ax, ncols=2, markerscale=(40 / size) ** 0.5)
    return ax


def plot_volatility(fit: Fit, ax: Any, alpha: float = 0.01) -> Any:
    (x, y, latest), family = _scored(fit), fit._core.lead.nodes.family
    parameters = {name: values[latest] for name, values in fit._in_sample("plot")[1].items()}
    title = _title(fit._history.name, "volatility and value at risk, in sample", fit.nobs)
    bands = family.mean(parameters), np.sqrt(family.variance(parameters)), family.quantile(alpha, parameters)
    return _plot_risk(axes(ax), title, alpha, x, y, *bands)


def plot_backtest(run: Any, alpha: float, ax: Any) -> Any:
    n = len(run.actual)
    series = along(run.index, n), run.actual, run.mean, run.volatility, -run.value_at_risk(alpha)
    title = _title(run.name, "one-step volatility and value at risk", n)
    return _plot_risk(axes(ax), title, alpha, *(values[-_MOST_POINTS:] for values in series))


def _plot_risk(
    ax: Any, title: str, alpha: float, x: Any, y: Floats, mean: Floats, deviation: Floats, edge: Floats
) -> Any:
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


def plot_fan(forecast: Any, history: Any, ax: Any) -> Any:
    ax, horizon = axes(ax), forecast.horizon
    future = forecast._frontier.future(horizon)
    x, name = along(future, horizon, 1), None
    if history is not None:
        data = observe(history, encode=getattr(forecast, "_alphabet", None))
        data, name = data.part(max(0, len(data.values) - max(60, 4 * horizon))), data.name
        past = along(None if future is None else data.labels, len(data.values), 1 - len(data.values))
        if past.dtype.kind != x.dtype.kind or past[-1] >= x[0]:
            past, x = np.arange(1 - len(past), 1), np.arange(1, horizon + 1)
        ax.plot(past, data.values, color="#333333", linewidth=1, label="history")
    for level, shade in zip(_FAN_LEVELS, ("#d4e6f1", "#a0c8e2", "#62a5cf"), strict=True):
        if horizon == 1:
            ax.vlines(x, *forecast.interval(level), color=shade, linewidth=9, label=f"{level:.0%}")
        else:
            ax.fill_between(x, *forecast.interval(level), color=shade, linewidth=0, label=f"{level:.0%}")
    ax.plot(x, forecast.mean, color=BLUE, marker="o" if horizon < 30 else None, markersize=3, label="mean")
    ax.set_title(_title(name, "forecast of running sums" if forecast._summed else "forecast", 0), loc="left")
    tidy_dates(ax, x)
    legend(ax, ncols=5)
    return ax
