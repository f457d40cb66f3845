"""Text that fits the picture that it is on, however long a user's names are."""

import textwrap
from typing import Any

from matplotlib.axes import Axes

from bctx_fast.report.fonts import plain

POINTS_PER_INCH = 72
# The mean width of a letter of DejaVu Sans as a share of its size, with room for capitals and digits.
LETTER_WIDTH = 0.62
# From one line of text to the next, as a share of its size.
LINE_HEIGHT = 1.35
_LONGEST_NAME = 40
_TITLE_SIZE = 12


def shortened(name: Any, most: int = _LONGEST_NAME) -> str:
    """A name of at most `most` letters. Its middle is left out, since names often differ only at one end."""
    text = str(name)
    if len(text) <= most:
        return text
    head = most // 2
    tail = most - head - 1
    return f"{text[:head]}\u2026{text[-tail:]}"


def wrapped(text: str, width: int) -> str:
    """Text for matplotlib, in lines of at most `width` letters. It keeps the line breaks that it has."""
    lines = [piece for line in text.split("\n") for piece in textwrap.wrap(line, width, break_on_hyphens=False)]
    return "\n".join(map(plain, lines))


def letters_across(ax: Axes, size: float) -> int:
    """How many letters of this size, in points, fit across the axes."""
    points = ax.bbox.width / ax.figure.dpi * POINTS_PER_INCH
    return max(int(points / (LETTER_WIDTH * size)), 1)


def titled(name: Any, text: str) -> str:
    """Such as "AZN.L: forecast", or with no name "Forecast"."""
    return text[0].upper() + text[1:] if name is None else f"{shortened(name)}: {text}"


def set_title(ax: Axes, text: str, size: float = _TITLE_SIZE, **style: Any) -> None:
    """A title at the left, on as many lines as it needs."""
    ax.set_title(wrapped(text, letters_across(ax, size)), loc="left", fontsize=size, **style)
