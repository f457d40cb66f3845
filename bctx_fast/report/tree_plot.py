"""The MAP tree, with each state's meaning and parameters.

The axes measure inches, so that each level and each caption gets the room that its text needs. A node is drawn at the
mean height of the leaves below it.
"""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from bctx_fast.report.canvas import COLOURS, GREY, axes, label_point
from bctx_fast.report.fonts import plain, with_fonts
from bctx_fast.report.labels import LETTER_WIDTH, LINE_HEIGHT, POINTS_PER_INCH, set_title, shortened, titled, wrapped
from bctx_fast.report.words import States, condition_lines, counted

Node = tuple[int, ...]

_MOST_ESTIMATES = 12
_KEY_COLOUR = "#555555"
# Sizes of text, in points.
_HEADING_SIZE = 10
_DETAIL_SIZE = 9
_BRANCH_SIZE = 8
# Lengths of text, in letters.
_HEADING_LETTERS = 80
_DETAIL_LETTERS = 100
_BRANCH_LETTERS = 14
_MOST_KEY_LETTERS = 400
# In inches.
_CAPTION_WIDTH = 7.6
_BRANCH_MARGIN = 0.3
_CAPTION_GAP = 0.22
_TITLE_HEIGHT = 0.7


class _Caption(NamedTuple):
    """The text at a leaf, in lines. The heading stands on the leaf's height, and the details hang below it."""

    heading: str
    details: str


class _Layout(NamedTuple):
    """Where the levels and the leaves are, in inches from the top left."""

    leaves: list[Node]
    level_width: float
    heights: list[float]
    bottom: float

    @property
    def tree_width(self) -> float:
        return self.level_width * max(map(len, self.leaves))

    def position(self, node: Node) -> tuple[float, float]:
        below = [y for y, leaf in zip(self.heights, self.leaves, strict=True) if leaf[: len(node)] == node]
        return self.level_width * len(node), float(np.mean(below))


def plot_tree(states: States, series_name: Any, ax: Axes | None) -> Axes:
    """The tree grows from left to right, with a caption at each leaf and the key above."""
    captions = [_caption(states, row) for row in range(len(states.leaves))]
    layout = _layout(states, captions)
    asks_questions = states.words[:1] == [["no", "yes"]]
    key = _key(states, asks_questions)
    key_height = _height(key, _DETAIL_SIZE)
    width = layout.tree_width + _CAPTION_WIDTH
    ax = axes(ax, (width + _BRANCH_MARGIN, layout.bottom + key_height + _TITLE_HEIGHT))

    _draw_branches(ax, states, layout)
    for row, caption in enumerate(captions):
        _draw_leaf(ax, layout, row, caption)
    if asks_questions:
        # The key lists the questions by these numbers.
        for level in range(max(map(len, states.leaves))):
            x = (level + 0.5) * layout.level_width
            ax.text(x, 0, f"{level + 1}.", ha="center", va="top", fontsize=_DETAIL_SIZE, color=_KEY_COLOUR)

    ax.set(xlim=(-0.1, width), ylim=(layout.bottom, 0))
    ax.axis("off")
    set_title(ax, titled(series_name, states.title), pad=12 + POINTS_PER_INCH * key_height)
    label_point(ax, key, (0, 1), 5, xycoords="axes fraction", va="bottom", fontsize=_DETAIL_SIZE, color=_KEY_COLOUR)
    return with_fonts(ax)


def _key(states: States, asks_questions: bool) -> str:
    """The questions of the levels that are drawn, or what the symbols stand for."""
    depth = max(map(len, states.leaves))
    if asks_questions:
        return wrapped("\n".join(states.key.split("\n")[:depth]), _DETAIL_LETTERS)
    if depth == 0:
        return ""
    key = shortened(states.key, _MOST_KEY_LETTERS)
    return wrapped(f"Branches go back in time from the left. {key}", _DETAIL_LETTERS)


def _height(text: str, size: float) -> float:
    """In inches."""
    return len(text.splitlines()) * size * LINE_HEIGHT / POINTS_PER_INCH


def _layout(states: States, captions: list[_Caption]) -> _Layout:
    longest_word = max((len(word) for words in states.words for word in words), default=0)
    word_width = min(longest_word, _BRANCH_LETTERS) * LETTER_WIDTH * _BRANCH_SIZE / POINTS_PER_INCH
    heights = []
    y = _CAPTION_GAP
    for caption in captions:
        y += _height(caption.heading, _HEADING_SIZE)
        heights.append(y)
        y += _height(caption.details, _DETAIL_SIZE) + _CAPTION_GAP
    return _Layout(states.leaves, word_width + _BRANCH_MARGIN, heights, y)


def _draw_branches(ax: Axes, states: States, layout: _Layout) -> None:
    """An elbow from each node's parent to it, labelled with its symbol."""
    nodes = {leaf[:length] for leaf in states.leaves for length in range(1, len(leaf) + 1)}
    for node in sorted(nodes):
        parent_x, parent_y = layout.position(node[:-1])
        x, y = layout.position(node)
        ax.plot([parent_x, parent_x, x], [parent_y, y, y], color=GREY, linewidth=1.2)
        ax.plot(parent_x, parent_y, "o", color=GREY, markersize=5, zorder=3)
        word = shortened(states.words[len(node) - 1][node[-1]], _BRANCH_LETTERS)
        label_point(ax, plain(word), ((parent_x + x) / 2, y), 4, ha="center", fontsize=_BRANCH_SIZE)


def _draw_leaf(ax: Axes, layout: _Layout, row: int, caption: _Caption) -> None:
    """A dot, and a dotted line from it to its caption."""
    colour = COLOURS[row % len(COLOURS)]
    x, y = layout.position(layout.leaves[row])
    ax.plot([x, layout.tree_width + 0.12], [y, y], ":", color=colour, linewidth=1)
    ax.plot(x, y, "o", color=colour, markersize=9, zorder=4)
    anchor = (layout.tree_width + 0.18, y)
    label_point(ax, caption.heading, anchor, 1, va="bottom", color=colour, weight="bold", fontsize=_HEADING_SIZE)
    label_point(ax, caption.details, anchor, -2, va="top", fontsize=_DETAIL_SIZE)


def _caption(states: States, row: int) -> _Caption:
    """In a forest, a leaf's effect over its conditions. Otherwise its meaning over its estimates."""
    state = states.table.iloc[row]
    count = f"({counted(state['count'], 'value')})"
    conditions = "\n".join(condition_lines(states.conditions[row], _HEADING_LETTERS))
    if "effect" in state:
        heading = f"{state.name}: {state['effect']} {count}"
        return _Caption(wrapped(heading, _HEADING_LETTERS), wrapped(conditions, _DETAIL_LETTERS))
    estimates = states.estimates.iloc[row, :_MOST_ESTIMATES]
    # A no-break space keeps each name on the line of its value.
    details = "   ".join(f"{shortened(name)}\u00a0{value:.3g}" for name, value in estimates.items())
    heading = f"{state.name}: {conditions} {count}"
    return _Caption(wrapped(heading, _HEADING_LETTERS), wrapped(details, _DETAIL_LETTERS))
