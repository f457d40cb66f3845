"""What a fit's series is called, and its figures and thresholds in units that a reader knows."""

import math
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.distributions.asinh_t import Asinh
from bctx_fast.features import forms
from bctx_fast.features.names import THE_SERIES
from bctx_fast.features.transform import NAMES

DIGITS = 3
# Numbers of this size are written out in full, up to where an exponent is shorter.
_WRITTEN_OUT = (1e2, 1e15)
# The exponential of more than this overflows.
_MOST_LOG = 700.0
_OF_THE_SERIES = (forms.SERIES, "level")
_OF_MOVES = (forms.MOVE, forms.MOVE_SIZE)


def number(value: float, digits: int = DIGITS, sign: str = "") -> str:
    """With this many significant digits, or more if those end before the decimal point. `sign` is "+" or ""."""
    if value == 0:
        return "0"
    least, most = _WRITTEN_OUT
    if least <= abs(value) < most:
        whole_digits = math.floor(math.log10(abs(value))) + 1
        return f"{value:{sign},.{max(digits - whole_digits, 0)}f}"
    return f"{value:{sign}.{digits}g}"


def _exp(value: float) -> float:
    return math.exp(min(value, _MOST_LOG))


class Subject(NamedTuple):
    """The series that a description is of."""

    name: Any = None
    transform: str | None = None
    # Whether the model sees (y - center) / scale, and each other column over its typical size, as pooled ones do.
    is_standardised: bool = False
    # Returns are only scaled.
    is_centred: bool = False
    # The centre and the scale, for a description of one series. One of a whole panel stays in standard units.
    center: float = 0.0
    scale: float | None = None
    # The scale on which the model sees a spiky series. Moves stay on it: near its centre they are the series' own.
    warp: Asinh | None = None

    @property
    def noun(self) -> str:
        """What the modelled values are called, such as "log return" or "log volume"."""
        name = self.name if isinstance(self.name, str) and self.name else "y"
        if self.transform is None:
            return name
        if self.transform == "log":
            return f"log {name}"
        return f"change in {name}" if self.transform == "diff" else NAMES[self.transform]

    def named(self, signal: str) -> str:
        """A feature's name, with the series called what it is."""
        return signal.replace(THE_SERIES, self.noun)

    def measure(self, form: str, held: float) -> float:
        """A number that a column of this form holds, on the scale that the column's name says."""
        if form == forms.LOG_ODDS:
            return 1 / (1 + _exp(-held))
        value = held
        unit = form
        if (in_logs := forms.logged(form)) is not None:
            value = max(in_logs.factor * _exp(held) - in_logs.floor, 0.0)
            unit = in_logs.unit
        if self.warp is not None and unit in _OF_THE_SERIES:
            return self.warp.expanded(np.array([value])).item()
        if self.scale is None:
            return value
        if unit in _OF_THE_SERIES:
            return self.center + self.scale * value
        return self.scale * value if unit in _OF_MOVES else value

    def amount(self, form: str, held: float, digits: int = DIGITS) -> tuple[str, str]:
        """`measure` as text, and any words for its unit: ("+1.2%", "") or ("1.5", " typical moves")."""
        value = self.measure(form, held)
        in_logs = forms.logged(form)
        unit = form if in_logs is None else in_logs.unit
        if unit in (*_OF_THE_SERIES, *_OF_MOVES):
            return self._series_amount(unit, value, digits)
        if unit in (forms.SHARE, forms.LOG_ODDS):
            return f"{number(100 * value, digits)}%", ""
        if unit == forms.RATIO:
            return f"{number(value, digits)}x", ""
        if unit == forms.STANDARDISED:
            return number(value, digits), " average moves"
        if unit in (forms.VALUE, forms.SIZE) and self.is_standardised:
            return number(value, digits), " times its typical size"
        return number(value, digits), ""

    def _series_amount(self, unit: str, value: float, digits: int) -> tuple[str, str]:
        sign = "+" if unit == forms.MOVE else ""
        if self.is_standardised and self.scale is None:
            words = " typical moves from its centre" if self.is_centred and unit in _OF_THE_SERIES else " typical moves"
            return number(value, digits, sign), words
        if self.transform in ("logreturn", "return"):
            return f"{number(100 * value, digits, sign)}%", ""
        if self.transform != "log":
            return number(value, digits, sign), ""
        if unit in _OF_MOVES:
            return f"{number(100 * (_exp(value) - 1), digits, sign)}%", ""
        return f"log({number(_exp(value), digits)})", ""

    def spelt(self, form: str, held: float) -> str:
        """`amount` as one phrase."""
        return "".join(self.amount(form, held))
