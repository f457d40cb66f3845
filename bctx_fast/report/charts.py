"""A page's charts as SVG, each drawn at the size at which it is read, so that its text is legible."""

import io
from collections.abc import Iterable
from itertools import cycle, product
from typing import Any

from bctx_fast.report.canvas import COLOURS, axes
from bctx_fast.report.records import Chart, Pen
from bctx_fast.utils.lazy import Axes

# A page shows about 100 pixels to the inch: these are its own width, and that of a phone inside its margins.
WIDE_INCHES = 9.6
NARROW_INCHES = 3.6
# Text stays text, for the browser's fonts. With a fixed salt and no date, the same chart gives the same bytes.
_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "bctx", "axes.formatter.useoffset": False}
_NO_METADATA = {"Date": None, "Creator": None, "Format": None, "Type": None}


def pens_of(names: Iterable[Any]) -> dict[Any, Pen]:
    """A pen for each model, to keep through a page. When the colours run out they return with dashes."""
    pens = [Pen(colour, dash) for dash, colour in product(("solid", "dashed", "dotted"), COLOURS)]
    return dict(zip(names, cycle(pens)))


def is_narrow(ax: Axes) -> bool:
    """Whether this is the phone's version of a chart."""
    return bool(ax.figure.get_figwidth() < WIDE_INCHES)


def svg(chart: Chart, width_inches: float) -> bytes:
    """The user's own Matplotlib style is set aside, as the page has a white ground."""
    from matplotlib import style
    from matplotlib.figure import Figure

    stream = io.BytesIO()
    with style.context(["default", _SETTINGS]):
        figure = Figure((width_inches, chart.height_inches), layout="constrained")
        chart.draw(axes(figure.add_subplot()))
        figure.savefig(stream, format="svg", metadata=_NO_METADATA)
    return stream.getvalue()
