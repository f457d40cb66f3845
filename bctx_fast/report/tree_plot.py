"""The MAP tree, with each state's meaning and parameters."""

import textwrap
from typing import Any

import numpy as np

from bctx_fast.report.canvas import COLOURS, GREY, axes, plain, with_fonts
from bctx_fast.report.records import States

_MOST_ESTIMATES = 12


def plot_tree(states: States, series_name: Any, ax: Any) -> Any:
    title, _, leaves, words, params, estimates = states
    depth, estimates = max(map(len, leaves)), estimates.iloc[:, :_MOST_ESTIMATES]
    asks = words[:1] == [["no", "yes"]]
    key = (
        states.key.split("\n")
        if asks
        else [textwrap.shorten(f"Branches go back in time from the left. {states.key}", 130)]
    )
    ax = axes(ax, (8.5 + 0.75 * min(depth, 8), 1.5 + 0.85 * len(leaves) + 0.17 * len(key)))

    def place(node: tuple[int, ...]) -> tuple[int, float]:
        return len(node), float(np.mean([row for row, leaf in enumerate(leaves) if leaf[: len(node)] == node]))

    for node in sorted({leaf[:length] for leaf in leaves for length in range(1, len(leaf) + 1)}):
        (x0, y0), (x1, y1) = place(node[:-1]), place(node)
        ax.plot([x0, x0, x1], [y0, y1, y1], color=GREY, linewidth=1.2)
        ax.plot(x0, y0, "o", color=GREY, markersize=5, zorder=3)
        ax.annotate(
            plain(words[len(node) - 1][node[-1]]),
            (x1 - 0.55, y1),
            (0, 3),
            textcoords="offset points",
            ha="center",
            fontsize=8,
        )
    for row, (state, leaf) in enumerate(zip(params.index, leaves, strict=True)):
        colour = COLOURS[row % len(COLOURS)]
        ax.plot([len(leaf), depth + 0.15], [row, row], ":", color=colour, linewidth=1)
        ax.plot(len(leaf), row, "o", color=colour, markersize=10, zorder=4)
        heading = f"{state}: {params['meaning'].iloc[row]} ({params['count'].iloc[row]:,} values)"
        figures = "   ".join(f"{name}\u00a0{value:.3g}" for name, value in estimates.iloc[row].items())
        if "effect" in params:
            heading, figures = (
                f"{params['effect'].iloc[row]} ({params['count'].iloc[row]:,} values)",
                params["meaning"].iloc[row],
            )
        anchor = (depth + 0.25, row)
        ax.annotate(
            plain(heading),
            anchor,
            (0, 3),
            textcoords="offset points",
            color=colour,
            weight="bold",
            fontsize=10,
        )
        lines = "\n".join(map(plain, textwrap.wrap(figures, 95)))
        ax.annotate(lines, anchor, (0, -2), textcoords="offset points", va="top", fontsize=9)
    ax.set(xlim=(-0.3, depth + 10 * max(1, depth / 8)), ylim=(len(leaves) - 0.3, -0.6))
    ax.axis("off")
    name = "" if series_name is None else f"{series_name}: "
    ax.set_title(plain(name + title), loc="left", pad=9 + 12.5 * len(key))
    for level in range(depth * asks):
        ax.text(level + 0.45, -0.55, f"{level + 1}.", ha="center", fontsize=9, color="#555555")
    ax.annotate(
        "\n".join(map(plain, key)),
        (0, 1),
        (0, 5),
        xycoords="axes fraction",
        textcoords="offset points",
        fontsize=9,
        color="#555555",
    )
    return with_fonts(ax)
