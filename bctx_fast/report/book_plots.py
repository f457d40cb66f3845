"""The pictures of a book of positions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bctx_fast.report.canvas import BLUE, GREY, RED
from bctx_fast.report.charts import is_narrow
from bctx_fast.report.text import printable
from bctx_fast.utils.lazy import Axes
from bctx_fast.utils.types import Floats, Ints

MOST_BARS = 15
# What fits in a chart of correlations: names along an axis, and rows of cells that show their values.
_MOST_NAMES = 15
_MOST_NAMES_ON_A_PHONE = 9
_MOST_NUMBERED_ROWS = 8
_MOST_NUMBERED_ROWS_ON_A_PHONE = 4
_LONGEST_NAME = 16
_LONGEST_NAME_ON_A_PHONE = 11
# A cell of a stronger correlation is dark, and takes white text.
_DARK_FROM = 0.6


def _label(name: Any, ax: Axes) -> str:
    """A long name keeps both its ends. Dollar signs are escaped, as Matplotlib reads a formula between two."""
    text = printable(name)
    longest = _LONGEST_NAME_ON_A_PHONE if is_narrow(ax) else _LONGEST_NAME
    if len(text) > longest:
        kept = (longest - 1) // 2
        text = f"{text[:kept]}\u2026{text[-kept:]}"
    return text.replace("$", r"\$")


def draw_contributions(ax: Axes, names: Sequence[Any], shares: Floats, amounts: Floats) -> Axes:
    """A bar for each of the shares that are largest in size, coloured by the sign of its amount."""
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    largest = np.argsort(-np.abs(shares), kind="stable")[:MOST_BARS]
    shown = largest[np.argsort(shares[largest], kind="stable")]
    rows = np.arange(len(shown))
    ax.barh(rows, shares[shown], color=[RED if amount < 0 else BLUE for amount in amounts[shown]])
    ax.set_yticks(rows, [_label(names[position], ax) for position in shown])
    ax.set_ylim(-0.6, len(shown) - 0.4)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(4 if is_narrow(ax) else 8, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return ax


def _clustered_order(matrix: Floats) -> Ints:
    """The leaves of an average-linkage tree on the distance 1 - correlation."""
    from scipy.cluster.hierarchy import leaves_list, linkage

    distances = np.maximum(1 - matrix[np.triu_indices(len(matrix), 1)], 0)
    return np.asarray(leaves_list(linkage(distances, "average")))


def draw_correlations(ax: Axes, names: Sequence[Any], matrix: Floats) -> None:
    """A heat map. Among many series, only some are named."""
    order = _clustered_order(matrix)
    ordered = matrix[np.ix_(order, order)]
    image = ax.imshow(ordered, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="none", aspect="auto")
    ax.figure.colorbar(image, ax=ax, ticks=[-1, 0, 1], fraction=0.04, pad=0.02)

    most_names = _MOST_NAMES_ON_A_PHONE if is_narrow(ax) else _MOST_NAMES
    ticks = np.arange(0, len(order), math.ceil(len(order) / most_names))
    labels = [_label(names[position], ax) for position in order[ticks]]
    ax.set_yticks(ticks, labels)
    ax.set_xticks(ticks, labels, rotation=90)
    if len(order) <= (_MOST_NUMBERED_ROWS_ON_A_PHONE if is_narrow(ax) else _MOST_NUMBERED_ROWS):
        for (row, column), value in np.ndenumerate(ordered):
            colour = "white" if abs(value) > _DARK_FROM else "black"
            ax.text(column, row, f"{value:z.2f}", ha="center", va="center", color=colour)
