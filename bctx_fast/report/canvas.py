"""What the pictures share."""

import io
import os
import warnings
from functools import lru_cache
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from bctx_fast.data.series import is_pandas
from bctx_fast.report.text import printable
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.writing import replacing

# The Okabe-Ito colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#B8A800")
BLUE, RED = COLOURS[:2]
GREY = "#8a8a8a"
# Letters that no font has.
_UNDRAWN: set[int] = set()


def plain(text: Any) -> str:
    """Matplotlib would typeset what stands between dollar signs."""
    if not (text := printable(text)).isascii():
        _provide_fonts(frozenset(map(ord, text)))
    return text.replace("$", r"\$")


@lru_cache(maxsize=64)
def _letters_of(font_file: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    try:
        return frozenset(FT2Font(font_file).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


def _provide_fonts(letters: frozenset[int]) -> None:
    """Add installed fonts that have these letters to the fallbacks, or warn once."""
    from matplotlib.font_manager import FontProperties, fontManager

    families = list(plt.rcParams["font.family"])
    for family in families:
        letters -= _letters_of(str(fontManager.findfont(FontProperties(family=[family]))))
    for font in fontManager.ttflist if letters - _UNDRAWN else ():
        if font.style == "normal" and "Last Resort" not in font.name and letters & (own := _letters_of(font.fname)):
            plt.rcParams["font.family"] = families = [*families, font.name]
            if not (letters := letters - own):
                break
    if letters:
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        if not _UNDRAWN:
            warn(
                f"No installed font has {chr(min(letters))!r}, so plots show a box. Install one, such as Noto Sans CJK."
            )
        _UNDRAWN.update(letters)


def axes(ax: Any, size: tuple[float, float] = (10, 4.2)) -> Any:
    ax = plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def with_fonts(ax: Any) -> Any:
    """Give texts that were made earlier any fallback font that was added since."""
    from matplotlib.text import Text

    for text in ax.figure.findobj(lambda artist: isinstance(artist, Text) and not artist.get_text().isascii()):
        text.set_fontfamily(plt.rcParams["font.family"])
    return ax


def legend(ax: Any, **options: Any) -> None:
    """Below the plot, where it hides no data."""
    ax.legend(**{"loc": "upper center", "bbox_to_anchor": (0.5, -0.12), "ncols": 4, "frameon": False} | options)
    with_fonts(ax)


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
