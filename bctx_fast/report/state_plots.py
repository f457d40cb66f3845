"""A series with its states: as the colour of each value, and as shaded spells."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch
from numpy.typing import NDArray

from bctx_fast.report.canvas import COLOURS, GREY, axes, tidy_dates
from bctx_fast.report.fonts import with_fonts
from bctx_fast.report.labels import LINE_HEIGHT, POINTS_PER_INCH, letters_across, set_title, shortened, wrapped
from bctx_fast.report.records import Line
from bctx_fast.report.series_plots import LATEST, latest, series_title
from bctx_fast.report.words import condition_lines, counted, state_label
from bctx_fast.utils.types import Bools

# Behind dots, spells are shaded only if there are at most this many, as more would be too narrow to see.
_MOST_SHADED_BEHIND_DOTS = 200
_OPACITY_BEHIND_DOTS = 0.15
_OPACITY = 0.4
# The legend's size in points, and the most letters in one of its lines, in one condition and in one of two columns.
_LEGEND_SIZE = 9
_LEGEND_LETTERS = 115
_CONDITION_LETTERS = 200
_COLUMN_LETTERS = 55
# In inches, without the legend.
_WIDTH = 10
_HEIGHT = 4.2
# From the axes to the legend, in points. It leaves room for the dates and their year.
_LEGEND_DROP = 34


class _Group(NamedTuple):
    """The values that share a colour."""

    label: str
    colour: str
    rows: Bools


def plot_states(line: Line, states: NDArray[Any], conditions: dict[str, list[str]], kind: str, ax: Axes | None) -> Axes:
    """With `kind` "states", a dot for each value in its state's colour. With "spells", the series over its spells.

    `conditions` says what holds in each state. The rarest states share grey if colours run out.
    """
    x, y = latest(line)
    letters = _LEGEND_LETTERS if ax is None else min(letters_across(ax, _LEGEND_SIZE), _LEGEND_LETTERS)
    groups = _groups(states[LATEST], ~np.isnan(y), conditions, letters)
    lines = [text for group in groups for text in group.label.split("\n")]
    columns = 2 if 2 * max(map(len, lines), default=0) <= min(letters, 2 * _COLUMN_LETTERS) else 1
    legend_height = (len(lines) * LINE_HEIGHT + len(groups) / 2) * _LEGEND_SIZE / POINTS_PER_INCH / columns
    ax = axes(ax, (_WIDTH, _HEIGHT + legend_height))

    if kind == "spells":
        ax.plot(x, y, color="#222222", linewidth=0.7, zorder=2)
        _shade(ax, x, groups, _OPACITY)
        handles = [Patch(color=group.colour, alpha=_OPACITY, linewidth=0) for group in groups]
        title = "spells in each state"
    else:
        handles = _dots(ax, x, y, groups)
        title = "values by their state"
    set_title(ax, series_title(line.name, title, len(line.values)))
    tidy_dates(ax, x)
    labels = [group.label for group in groups]
    style = {"frameon": False, "fontsize": _LEGEND_SIZE, "borderaxespad": _LEGEND_DROP / _LEGEND_SIZE}
    ax.legend(handles, labels, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=columns, **style)
    return with_fonts(ax)


def _groups(states: NDArray[Any], is_observed: Bools, conditions: dict[str, list[str]], letters: int) -> list[_Group]:
    """The commonest states, in order of name, and then all others together."""
    names, counts = np.unique(states[is_observed], return_counts=True)
    coloured = sorted(names[np.argsort(-counts, kind="stable")][: len(COLOURS)])
    groups = []
    for state, colour in zip(coloured, COLOURS, strict=False):
        prefix = f"{state_label(state)}: "
        own = [shortened(condition, _CONDITION_LETTERS) for condition in conditions[state]]
        label = prefix + "\n".join(condition_lines(own, letters - len(prefix)))
        groups.append(_Group(wrapped(label, letters), colour, is_observed & (states == state)))
    if len(names) > len(coloured):
        label = counted(len(names) - len(coloured), "other state")
        groups.append(_Group(label, GREY, is_observed & ~np.isin(states, coloured)))
    return groups


def _runs(rows: Bools) -> NDArray[Any]:
    """The first row of each run of True, and the row after its last. Shape (runs, 2)."""
    return np.flatnonzero(np.diff(rows, prepend=False, append=False)).reshape(-1, 2)


def _dots(ax: Axes, x: NDArray[Any], y: NDArray[Any], groups: list[_Group]) -> list[Patch]:
    """Draw the values, over their spells if those are few. Returns the legend's handles."""
    marker_area = float(np.clip(9000 / len(x), 3, 18))
    ax.plot(x, y, color="#cccccc", linewidth=0.5, zorder=1)
    for group in groups:
        ax.scatter(x[group.rows], y[group.rows], s=marker_area, c=group.colour, linewidths=0, zorder=2)
    if sum(len(_runs(group.rows)) for group in groups) <= _MOST_SHADED_BEHIND_DOTS:
        _shade(ax, x, groups, _OPACITY_BEHIND_DOTS)
    return [Patch(color=group.colour, linewidth=0) for group in groups]


def _shade(ax: Axes, x: NDArray[Any], groups: list[_Group], opacity: float) -> None:
    """A band for each spell. It reaches halfway to the values on either side."""
    places = np.asarray(ax.convert_xunits(x), float)
    edges = np.concatenate((places[:1], (places[:-1] + places[1:]) / 2, places[-1:]))
    for group in groups:
        bands = [[(left, 0), (left, 1), (right, 1), (right, 0)] for left, right in edges[_runs(group.rows)]]
        shading = PolyCollection(bands, facecolors=group.colour, alpha=opacity, linewidths=0, zorder=0)
        shading.set_transform(ax.get_xaxis_transform())
        ax.add_collection(shading, autolim=False)
