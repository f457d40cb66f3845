"""What the pictures share."""

import io
import os
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from bctx_fast._data.series import is_pandas
from bctx_fast._utils.errors import InputError
from bctx_fast._utils.writing import replacing
from bctx_fast.report.text import printable

# The Okabe-Ito colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#B8A800")
BLUE, RED = COLOURS[:2]
GREY = "#8a8a8a"


def plain(text: Any) -> str:
    """Matplotlib would typeset what stands between dollar signs."""
    return printable(text).replace("$", r"\$")


def axes(ax: Any, size: tuple[float, float] = (10, 4.2)) -> Any:
    ax = plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Any, **options: Any) -> None:
    """Below the plot, where it hides no data."""
    ax.legend(**{"loc": "upper center", "bbox_to_anchor": (0.5, -0.12), "ncols": 4, "frameon": False} | options)


def along(labels: Any, n: int, start: int = 0) -> Any:
    """Places on the x axis: dates or numbers where the labels are such, and otherwise positions."""
    if is_pandas(labels, "PeriodIndex"):
        labels = labels.to_timestamp()
    if labels is None or labels.dtype.kind not in "Miuf" or labels.hasnans:
        return np.arange(start, start + n)
    return (labels.tz_localize(None) if labels.dtype.kind == "M" else labels).to_numpy()


def tidy_dates(ax: Any, x: Any) -> None:
    if x.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def picture_format(path: str | os.PathLike[str]) -> str:
    kind = Path(path).suffix.lstrip(".").lower()
    if kind not in ("png", "svg", "pdf", "jpg", "jpeg"):
        raise InputError(f"Cannot tell the kind of picture from {str(path)!r}. End its name in .png, .svg or .pdf.")
    return kind


def rendered(ax: Any, kind: str) -> bytes:
    """The figure's bytes; it is closed after."""
    stream = io.BytesIO()
    ax.figure.savefig(stream, format=kind, dpi=130)
    plt.close(ax.figure)
    return stream.getvalue()


def save_picture(ax: Any, path: str | os.PathLike[str]) -> None:
    picture = rendered(ax, picture_format(path))
    with replacing(path) as stream:
        stream.write(picture)
