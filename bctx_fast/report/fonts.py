"""Showing users' text in pictures, whatever letters it has."""

import warnings
from functools import lru_cache
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties, fontManager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from bctx_fast.report.text import printable
from bctx_fast.utils.runtime import warn

# The code points that no installed font has been found to have.
_UNAVAILABLE: set[int] = set()


def plain(value: Any) -> str:
    """The value as text that Matplotlib draws as it is. It would typeset what stands between dollar signs."""
    text = printable(value)
    if not text.isascii():
        _provide_fonts(frozenset(map(ord, text)))
    return text.replace("$", r"\$")


def with_fonts(ax: Axes) -> Axes:
    """Give texts that were made earlier any fallback font that was added since."""
    for text in ax.figure.findobj(Text):
        if not text.get_text().isascii():
            text.set_fontfamily(plt.rcParams["font.family"])
    return ax


@lru_cache(maxsize=64)
def _code_points_of(font_file: str) -> frozenset[int]:
    try:
        return frozenset(FT2Font(font_file).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


def _provide_fonts(code_points: frozenset[int]) -> None:
    """Add installed fonts that have these letters to the fallbacks, or warn once."""
    missing = code_points
    for family in plt.rcParams["font.family"]:
        font_file = fontManager.findfont(FontProperties(family=[family]))
        missing -= _code_points_of(str(font_file))
    if missing - _UNAVAILABLE:
        missing = _add_fallbacks(missing)
    if not missing:
        return
    warnings.filterwarnings("ignore", "Glyph .* missing from")
    if not _UNAVAILABLE:
        letter = chr(min(missing))
        warn(f"No installed font has {letter!r}, so plots show a box. Install one, such as Noto Sans CJK.")
    _UNAVAILABLE.update(missing)


def _add_fallbacks(missing: frozenset[int]) -> frozenset[int]:
    """Add each installed font that has some of these code points, and return those that none has."""
    for font in fontManager.ttflist:
        if not missing:
            break
        # The Last Resort font claims every letter, and draws a box for each.
        if font.style != "normal" or "Last Resort" in font.name:
            continue
        covered = missing & _code_points_of(font.fname)
        if covered:
            plt.rcParams["font.family"] = [*plt.rcParams["font.family"], font.name]
            missing -= covered
    return missing
