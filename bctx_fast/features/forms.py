"""A column's form: what its numbers measure, so that a threshold can be shown in the units that its name says.

Forms are saved as text. Beside those below there are "level", for a value of a series that may leave its range for
good; "forecast", for the root's own; "flag"; and the units of the clock.
"""

from typing import NamedTuple

# In the units of a column of exog or of the context, and an absolute value in those.
VALUE = "value"
SIZE = "size"
# A value of the modelled series; a difference of two, or a return; and the absolute value of that.
SERIES = "series"
MOVE = "move"
MOVE_SIZE = "move size"
# A move over the recent mean absolute move.
STANDARDISED = "standardised"
RATIO = "ratio"
SHARE = "share"
LOG_ODDS = "odds"
SIGN = "sign"
# A number with no unit.
NUMBER = "number"

_SEPARATOR = "|"


class Logged(NamedTuple):
    """The form of a column that holds log((x + floor) / factor), where x is what its name says, in `unit`."""

    unit: str
    floor: float = 0.0
    factor: float = 1.0

    def form(self, is_level: bool = False) -> str:
        """As text. A level is no regressor of the nodes."""
        head = "log level" if is_level else "log"
        return _SEPARATOR.join([head, self.unit, f"{self.floor:.6g}", f"{self.factor:.6g}"])


def logged(form: str) -> Logged | None:
    """The inverse of `Logged.form`, or None for a column that is not in logs. A bare "log" is of a plain number."""
    if not form.startswith("log"):
        return None
    if _SEPARATOR not in form:
        return Logged(NUMBER)
    _, unit, floor, factor = form.split(_SEPARATOR)
    return Logged(unit, float(floor), float(factor))


LOG_RATIO = Logged(RATIO).form()
