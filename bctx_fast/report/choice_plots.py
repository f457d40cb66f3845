"""Pictures of a choice: between candidates by evidence, between methods by rank, and between signals by gain."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from bctx_fast.report.canvas import BLUE, COLOURS, GREY, RED, SHADE, axes, label_point, legend
from bctx_fast.report.fonts import plain, with_fonts
from bctx_fast.report.labels import shortened, titled, wrapped

if TYPE_CHECKING:
    import pandas as pd

_MOST_SIGNALS = 15
# In letters: a method's name, a line of a signal's name, and the whole of that.
_METHOD_LETTERS = 24
_SIGNAL_LINE_LETTERS = 60
_SIGNAL_LETTERS = 110
# A line of the title over the bars, which have about half of the width.
_TITLE_LETTERS = 40
# In inches: the panel of ranks, and a cell of the table of p-values and the room for that table's labels.
_RANKS_WIDTH = 7.0
_CELL_WIDTH = 0.5
_PAIRS_MARGIN = 3.0
# For a row that is significantly worse than the column, no different, and better.
_VERDICT_COLOURS = ListedColormap(["#f0b48a", "#f2f2f2", "#8fc1e3"])


def plot_evidence(table: "pd.DataFrame", ax: Axes | None) -> Axes:
    """Each point is the best candidate that has that threshold, or that depth if none was searched."""
    ax = axes(ax)
    has_thresholds = bool(table["thresholds"].iloc[0])
    has_orders = table["order"].iloc[0] is not None
    if has_thresholds:
        points = table.explode("thresholds").rename(columns={"thresholds": "x"})
    else:
        points = table.assign(x=table.get("depth", 0))

    for (order, rows), colour in zip(points.groupby("order", dropna=False), cycle(COLOURS)):
        best = rows.groupby("x")["log_evidence"].max()
        label = f"order {order}" if has_orders else "evidence"
        marker = "o" if len(best) < 40 else None
        ax.plot(best.index, best, marker=marker, markersize=3, color=colour, label=label)
    winner = points[points["log_evidence"] == points["log_evidence"].max()]
    ax.scatter(winner["x"], winner["log_evidence"], s=130, facecolors="none", edgecolors="k", label="best", zorder=5)

    ax.set(xlabel="threshold" if has_thresholds else "depth", ylabel="log evidence (nats)")
    ax.ticklabel_format(axis="y", useOffset=False)
    has_sets = table["thresholds"].map(len).max() > 1
    ax.set_title("Evidence of the best set that has each threshold" if has_sets else "Evidence", loc="left")
    legend(ax, ncols=6, bbox_to_anchor=(0.5, -0.16))
    return ax


def plot_comparison(comparison: Any, kind: str, ax: Any) -> Axes:
    """A `Comparison`'s "ranks", its pairwise tests, or "both". Given one Axes, "both" draws only the ranks."""
    height = 2.8 + 0.4 * len(comparison.ranks)
    pairs_width = _PAIRS_MARGIN + _CELL_WIDTH * max(len(comparison.ranks), 5)
    if kind == "ranks":
        return _plot_ranks(comparison, axes(ax, (_RANKS_WIDTH, height)))
    if kind != "both":
        return _plot_pairs(comparison, axes(ax, (pairs_width, height)))
    if ax is None:
        size = (_RANKS_WIDTH + pairs_width, height)
        _, ax = plt.subplots(1, 2, figsize=size, layout="constrained", width_ratios=(_RANKS_WIDTH, pairs_width))
    if np.size(ax) != 2:
        return _plot_ranks(comparison, axes(ax))
    left, right = ax
    _plot_pairs(comparison, right)
    return _plot_ranks(comparison, axes(left))


def _plot_ranks(comparison: Any, ax: Axes) -> Axes:
    """Mean ranks, each in a bar as long as Nemenyi's critical distance. Red is significantly worse than the best."""
    ranks = comparison.ranks.sort_values(kind="stable")
    best = ranks.iloc[0]
    distance = comparison.critical_distance
    ax.axvspan(best - distance / 2, best + distance / 2, color=SHADE)
    for row, rank in enumerate(ranks):
        if row == 0:
            colour = BLUE
        elif rank - best > distance:
            colour = RED
        else:
            colour = GREY
        ax.errorbar(rank, row, xerr=distance / 2, fmt="o", color=colour, capsize=4)
        label_point(ax, f"{rank:.2f}", (rank, row), 6, ha="center", fontsize=9)
    ax.set_yticks(range(len(ranks)), [plain(shortened(name, _METHOD_LETTERS)) for name in ranks.index])
    ax.set_ylim(len(ranks) - 0.5, -0.7)
    ax.set_xlabel(f"mean rank over {comparison.n_series} series (1 is best)\nbars that do not overlap differ")
    title = f"Critical distance {distance:.2f} at {comparison.level:.0%}\nFriedman p = {comparison.p_value:.2g}"
    ax.set_title(title, loc="left")
    return with_fonts(ax)


def _plot_pairs(comparison: Any, ax: Axes) -> Axes:
    """The matrix of Nemenyi p-values, with the methods from best to worst."""
    order = np.argsort(comparison.ranks.to_numpy(), kind="stable")
    p_values = comparison.pairwise.to_numpy()[np.ix_(order, order)]
    names = [plain(shortened(name, _METHOD_LETTERS)) for name in comparison.ranks.index[order]]
    rows, columns = np.indices(p_values.shape)
    is_significant = p_values < 1 - comparison.level
    verdicts = np.where(is_significant, np.sign(columns - rows), 0)
    ax.imshow(verdicts, cmap=_VERDICT_COLOURS, vmin=-1, vmax=1, aspect="auto")
    for row, column in np.argwhere(rows != columns):
        ax.text(column, row, f"{p_values[row, column]:.3f}", ha="center", va="center", fontsize=9)
    ax.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor")
    ax.set_yticks(range(len(names)), names)
    ax.set_title("Nemenyi p-values\nblue: the row is better", loc="left")
    return with_fonts(ax)


def plot_importance(shares: "pd.Series", name: Any, ax: Axes | None) -> Axes:
    """A bar for each of the most important signals. `shares` is sorted, largest first."""
    shown = shares.head(_MOST_SIGNALS)[::-1]
    rows = range(len(shown))
    ax = axes(ax, (10, 1.4 + 0.38 * len(shown)))
    bars = ax.barh(rows, shown, color=BLUE)
    ax.bar_label(bars, [f"{share:.0%}" for share in shown], padding=3, fontsize=9)
    names = [wrapped(shortened(signal, _SIGNAL_LETTERS), _SIGNAL_LINE_LETTERS) for signal in shown.index]
    ax.set_yticks(rows, names, fontsize=9)
    ax.set(xticks=[], xlabel="share of the questions' gain in evidence")
    ax.margins(x=0.1)
    title = wrapped(titled(name, "what the trees ask about"), _TITLE_LETTERS)
    ax.set_title(title, loc="left")
    return with_fonts(ax)
