"""Pictures of a choice: between candidates by evidence, and between methods by rank."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from bctx_fast.report.canvas import BLUE, COLOURS, GREY, RED, axes, legend, plain, with_fonts


def plot_evidence(table: Any, ax: Any) -> Any:
    """Each point is the best candidate that has that threshold, or that depth if none was searched."""
    ax, has_thresholds = axes(ax), bool(table["thresholds"].iloc[0])
    points = (
        table.explode("thresholds").rename(columns={"thresholds": "x"})
        if has_thresholds
        else table.assign(x=table.get("depth", 0))
    )
    for number, (order, rows) in enumerate(points.groupby("order", dropna=False)):
        best = rows.groupby("x")["log_evidence"].max()
        label = "evidence" if table["order"].iloc[0] is None else f"order {order}"
        ax.plot(
            best.index,
            best,
            marker="o" if len(best) < 40 else None,
            markersize=3,
            color=COLOURS[number % len(COLOURS)],
            label=label,
        )
    winner = points[points["log_evidence"] == points["log_evidence"].max()]
    ax.scatter(
        winner["x"],
        winner["log_evidence"],
        130,
        facecolors="none",
        edgecolors="black",
        label="best",
        zorder=5,
    )
    ax.set(xlabel="threshold" if has_thresholds else "depth", ylabel="log evidence (nats)")
    ax.ticklabel_format(axis="y", useOffset=False)
    several = table["thresholds"].map(len).max() > 1
    ax.set_title("Evidence" + " of the best set that has each threshold" * int(several), loc="left")
    legend(ax, ncols=6, bbox_to_anchor=(0.5, -0.16))
    return ax


def plot_comparison(comparison: Any, kind: str, ax: Any) -> Any:
    height = 2.4 + 0.4 * len(comparison.ranks)
    if kind != "both":
        return (_plot_ranks if kind == "ranks" else _plot_pairs)(comparison, axes(ax, (7, height)))
    if ax is not None and np.size(ax) != 2:
        return _plot_ranks(comparison, axes(ax))
    left, right = (
        plt.subplots(1, 2, figsize=(12, height), layout="constrained", width_ratios=(3, 2))[1] if ax is None else ax
    )
    _plot_pairs(comparison, right)
    return _plot_ranks(comparison, axes(left))


def _plot_ranks(comparison: Any, ax: Any) -> Any:
    ranks, reach = comparison.ranks.sort_values(kind="stable"), comparison.critical_distance / 2
    ax.axvspan(ranks.iloc[0] - reach, ranks.iloc[0] + reach, color="#ececec")
    for row, rank in enumerate(ranks):
        colour = BLUE if row == 0 else RED if rank - ranks.iloc[0] > 2 * reach else GREY
        ax.errorbar(rank, row, xerr=reach, fmt="o", color=colour, capsize=4)
        ax.annotate(f"{rank:.2f}", (rank, row), (0, 6), textcoords="offset points", ha="center", fontsize=9)
    ax.set_yticks(range(len(ranks)), list(map(plain, ranks.index)))
    ax.set(
        ylim=(len(ranks) - 0.5, -0.7),
        xlabel=f"mean rank over {comparison.n_series} series (1 is best); bars that do not overlap differ",
    )
    ax.set_title(
        f"Critical distance {2 * reach:.2f} at {comparison.level:.0%} (Friedman p = {comparison.p_value:.2g})",
        loc="left",
    )
    return ax


def _plot_pairs(comparison: Any, ax: Any) -> Any:
    from matplotlib.colors import ListedColormap

    order = np.argsort(comparison.ranks.to_numpy(), kind="stable")
    p_values, names = (
        comparison.pairwise.to_numpy()[np.ix_(order, order)],
        list(map(plain, comparison.ranks.index[order])),
    )
    rows, columns = np.indices(p_values.shape)
    verdicts = np.sign(columns - rows) * (p_values < 1 - comparison.level)
    ax.imshow(verdicts, cmap=ListedColormap(["#f0b48a", "#f2f2f2", "#8fc1e3"]), vmin=-1, vmax=1, aspect="auto")
    for row, column in np.argwhere(rows != columns):
        ax.text(column, row, f"{p_values[row, column]:.3f}", ha="center", va="center", fontsize=9)
    ax.set_xticks(range(len(names)), names, rotation=30, ha="right")
    ax.set_yticks(range(len(names)), names)
    ax.set_title("Nemenyi p-values (blue: the row is better)", loc="left")
    return ax


def plot_importance(shares: Any, name: Any, ax: Any) -> Any:
    shown = shares.head(15)[::-1]
    ax = axes(ax, (9, 1.4 + 0.32 * len(shown)))
    ax.bar_label(
        ax.barh(range(len(shown)), shown, color=BLUE), [f"{share:.0%}" for share in shown], padding=3, fontsize=9
    )
    ax.set_yticks(range(len(shown)), list(map(plain, shown.index)))
    ax.set(xticks=[], xlabel="share of the questions' gain in evidence")
    ax.set_title(plain("What the trees ask about" if name is None else f"{name}: what the trees ask about"), loc="left")
    return with_fonts(ax)
