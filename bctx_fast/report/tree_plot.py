"""The MAP tree, with each state's meaning and parameters.

A node is drawn at x = its depth, and y = the mean row of the leaves below it.
"""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bctx_fast.report.canvas import COLOURS, GREY, axes, label_point
from bctx_fast.report.fonts import plain, with_fonts
from bctx_fast.report.records import States

Node = tuple[int, ...]

_MOST_ESTIMATES = 12
_KEY_COLOUR = "#555555"


def plot_tree(states: States, series_name: Any, ax: Axes | None) -> Axes:
    """The tree grows from left to right, with a caption at each leaf and the key above."""
    depth = max(map(len, states.leaves))
    n_leaves = len(states.leaves)
    asks_questions = states.words[:1] == [["no", "yes"]]
    if asks_questions:
        key = states.key.split("\n")
    else:
        key = [textwrap.shorten(f"Branches go back in time from the left. {states.key}", 130)]
    width = 8.5 + 0.75 * min(depth, 8)
    height = 1.5 + 0.85 * n_leaves + 0.17 * len(key)
    ax = axes(ax, (width, height))

    _draw_branches(ax, states)
    for row in range(n_leaves):
        _draw_leaf(ax, states, row, depth)
    if asks_questions:
        # The key lists the questions by these numbers.
        for level in range(depth):
            ax.text(level + 0.45, -0.55, f"{level + 1}.", ha="center", fontsize=9, color=_KEY_COLOUR)

    caption_width = 10 * max(1, depth / 8)
    ax.set(xlim=(-0.3, depth + caption_width), ylim=(n_leaves - 0.3, -0.6))
    ax.axis("off")
    prefix = "" if series_name is None else f"{series_name}: "
    ax.set_title(plain(prefix + states.title), loc="left", pad=9 + 12.5 * len(key))
    key_text = "\n".join(map(plain, key))
    label_point(ax, key_text, (0, 1), 5, xycoords="axes fraction", fontsize=9, color=_KEY_COLOUR)
    return with_fonts(ax)


def _position(node: Node, leaves: list[Node]) -> tuple[int, float]:
    rows = [row for row, leaf in enumerate(leaves) if leaf[: len(node)] == node]
    return len(node), float(np.mean(rows))


def _draw_branches(ax: Axes, states: States) -> None:
    """An elbow from each node's parent to it, labelled with its symbol."""
    nodes = {leaf[:length] for leaf in states.leaves for length in range(1, len(leaf) + 1)}
    for node in sorted(nodes):
        parent_x, parent_y = _position(node[:-1], states.leaves)
        x, y = _position(node, states.leaves)
        ax.plot([parent_x, parent_x, x], [parent_y, y, y], color=GREY, linewidth=1.2)
        ax.plot(parent_x, parent_y, "o", color=GREY, markersize=5, zorder=3)
        word = states.words[len(node) - 1][node[-1]]
        label_point(ax, plain(word), (x - 0.55, y), 3, ha="center", fontsize=8)


def _draw_leaf(ax: Axes, states: States, row: int, depth: int) -> None:
    """A dot, and a dotted line from it to its caption."""
    colour = COLOURS[row % len(COLOURS)]
    x = len(states.leaves[row])
    ax.plot([x, depth + 0.15], [row, row], ":", color=colour, linewidth=1)
    ax.plot(x, row, "o", color=colour, markersize=10, zorder=4)

    heading, details = _caption(states, row)
    anchor = (depth + 0.25, row)
    label_point(ax, plain(heading), anchor, 3, color=colour, weight="bold", fontsize=10)
    wrapped = "\n".join(map(plain, textwrap.wrap(details, 95)))
    label_point(ax, wrapped, anchor, -2, va="top", fontsize=9)


def _caption(states: States, row: int) -> tuple[str, str]:
    """A leaf's heading and details: its effect and meaning in a forest, and otherwise its meaning and estimates."""
    state = states.table.iloc[row]
    count = f"({state['count']:,} values)"
    if "effect" in state:
        return f"{state['effect']} {count}", state["meaning"]
    estimates = states.estimates.iloc[row, :_MOST_ESTIMATES]
    # A no-break space keeps each name on the line of its value.
    details = "   ".join(f"{name}\u00a0{value:.3g}" for name, value in estimates.items())
    return f"{state.name}: {state['meaning']} {count}", details
