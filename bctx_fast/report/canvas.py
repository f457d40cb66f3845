"""What the pictures share. Matplotlib is imported where it is used, as a report that is only printed draws nothing."""

import io
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bctx_fast.data.series import is_pandas
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import Axes
from bctx_fast.utils.writing import replacing

# The Okabe-Ito colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#B8A800")
BLUE = COLOURS[0]
RED = COLOURS[1]
GREY = "#8a8a8a"
# For bands behind the data.
SHADE = "#ececec"


def axes(ax: Axes | None, size: tuple[float, float] = (10, 4.2)) -> Axes:
    """The given Axes, or new ones of this size in inches, with the top and right frame removed."""
    import matplotlib.pyplot as plt

    if ax is None:
        _, ax = plt.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(given: Any, rows: int, columns: int, **options: Any) -> list[Axes]:
    """As `axes`, for a grid, which is returned row by row. `options` go to `plt.subplots`."""
    import matplotlib.pyplot as plt

    if given is None:
        _, given = plt.subplots(rows, columns, layout="constrained", **options)
    return [axes(ax) for ax in np.ravel(given)]


def legend(ax: Axes, **options: Any) -> None:
    """Put the legend below the plot, where it hides no data."""
    from bctx_fast.report.fonts import with_fonts

    defaults = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.12), "ncols": 4, "frameon": False}
    ax.legend(**(defaults | options))
    with_fonts(ax)


def label_point(ax: Axes, text: str, point: tuple[float, float], rise: float, **style: Any) -> None:
    """Write text `rise` typographic points above a point."""
    ax.annotate(text, point, xytext=(0, rise), textcoords="offset points", **style)


def along(labels: Any, n: int, start: int = 0) -> NDArray[Any]:
    """Places on the x axis: dates or numbers where the labels are such, and otherwise n positions from `start`."""
    if is_pandas(labels, "PeriodIndex"):
        labels = labels.to_timestamp()
    if labels is None or labels.dtype.kind not in "Miuf" or labels.hasnans:
        return np.arange(start, start + n)
    if labels.dtype.kind == "M":
        labels = labels.tz_localize(None)  # Show local time.
    return labels.to_numpy()


def tidy_dates(ax: Axes, x: NDArray[Any]) -> None:
    from matplotlib.dates import ConciseDateFormatter

    if x.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def picture_format(path: str | os.PathLike[str]) -> str:
    kind = Path(path).suffix.lstrip(".").lower()
    if kind not in ("png", "svg", "pdf", "jpg", "jpeg"):
        raise InputError(f"Cannot tell the kind of picture from {str(path)!r}. End its name in .png, .svg or .pdf.")
    return kind


def rendered(ax: Any, kind: str) -> bytes:
    """The whole figure as the bytes of a file of this kind. The figure is then closed."""
    import matplotlib.pyplot as plt

    stream = io.BytesIO()
    ax.figure.savefig(stream, format=kind, dpi=130)
    plt.close(ax.figure)
    return stream.getvalue()


def save_picture(ax: Any, path: str | os.PathLike[str]) -> None:
    picture = rendered(ax, picture_format(path))
    with replacing(path) as stream:
        stream.write(picture)
