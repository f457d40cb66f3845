"""Simulated figures as text, to the digits that their standard errors allow."""

import math

from bctx_fast.report.text import Figures, figure
from bctx_fast.utils.lazy import pd

# An exact figure has this many significant digits in a table, so no simulated one shows more.
_MOST_DIGITS = 5
# Where it is exact, a figure of this size or more has two decimals, however many digits that makes.
_LARGE = 1000
# Figures that round to a place outside these powers of ten are written with an exponent.
_PLAIN_PLACES = range(-8, 13)


def within_error(value: float, error: float) -> str:
    """A figure whose last digit is in the place of its standard error's first.

    So 1.23456 with an error of 0.004 is "1.235", and 98765.4 with an error of 200 is "98,800". A figure that is
    smaller than its error may be "0.00". One with an error of 0 is exact, and one whose error is unknown (NaN or
    infinite) keeps one digit.
    """
    value = float(value)
    if error == 0 or not math.isfinite(value):
        return figure(value)
    leading_place = math.floor(math.log10(abs(value))) if value else 0
    place = math.floor(math.log10(error)) if math.isfinite(error) else leading_place
    finest_place = leading_place + 1 - _MOST_DIGITS
    if abs(value) >= _LARGE:
        finest_place = min(finest_place, -2)
    if value and place < finest_place:
        return figure(value)

    # Adding 0 turns -0 into 0.
    rounded = round(value, -place) + 0.0
    if place in _PLAIN_PLACES:
        return f"{rounded:,.{max(-place, 0)}f}"
    return f"{rounded:.{max(leading_place - place, 0)}e}" if rounded else "0"


def within_errors(table: "pd.DataFrame", errors: "pd.DataFrame") -> "pd.DataFrame":
    """The table, with each column that `errors` has as text. The two have the same rows."""
    written = table.copy()
    for name in errors.columns.intersection(table.columns):
        cells = map(within_error, table[name], errors[name])
        written[name] = pd.Series(list(map(Figures, cells)), table.index, dtype=object)
    return written
