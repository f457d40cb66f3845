"""The signals and regressors that a user can name."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bctx_fast.features.calendar import Calendar
from bctx_fast.features.terms import Column, Term, Terms
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats

_LONGEST = 100_000
_CLOCKS = ("minute", "hour", "weekday", "month")
# Half-lives: of a profile, in cycles; and of the average that stands for unknown future context, in rows.
_PROFILE_CYCLES, USUAL_ROWS = 10.0, 32.0


def series_name(terms: Terms) -> str:
    return terms.data.name if isinstance(terms.data.name, str) and terms.data.name else "y"


def _source(terms: Terms, of: str) -> tuple[Term, Floats, str]:
    """A column's term, its training values and its name."""
    data: Any = terms.data
    if of == "y" or (of == data.name and of not in terms.context and of not in terms.exog):
        return terms.value, data.values, series_name(terms)
    if of in terms.context:
        values = data.context[:, data.context_names.index(of)]
        return terms.filled(terms.context[of], lambda own: terms.smooth(own, USUAL_ROWS, values[0])), values, of
    if of not in terms.exog:
        raise InputError(
            f"A signal is of {of!r}, which is no column. Choose among {['y', *terms.context, *terms.exog]}."
        )
    return terms.exog[of], data.exog[:, data.exog_names.index(of)], of


def clock_column(terms: Terms, unit: str) -> Column:
    if terms.data.clock is None:
        raise InputError(f"Clock({unit!r}) needs times. Give y as a pandas Series with a DatetimeIndex.")
    if unit == "month":
        return Column(terms.months()[0], "month", unit)
    seconds, count, name = {
        "minute": (60, 1440, "minute of the day"),
        "hour": (3600, 24, "hour of the day"),
        "weekday": (86_400, 7, "weekday"),
    }[unit]
    return Column(terms.slots(seconds, count)[0], name, unit)


class Signal(ABC):
    """Something that is known before each value."""

    def __post_init__(self) -> None:
        if "of" in vars(self):
            object.__setattr__(self, "of", str(vars(self)["of"]))
        if "halflife" in vars(self):
            object.__setattr__(self, "halflife", checks.positive("halflife", vars(self)["halflife"]))

    @abstractmethod
    def _column(self, terms: Terms) -> Column: ...

    def _reach(self) -> int:
        """How many first rows it cannot be told for."""
        return 1


@dataclass(frozen=True)
class Lag(Signal):
    """The value k rows ago, of y or of a column of `context` or `exog`. For exog, 0 is the row's own."""

    k: int
    of: str = "y"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "k", checks.whole("A lag", self.k, int(self.of == "y"), _LONGEST))

    def _column(self, terms: Terms) -> Column:
        term, values, name = _source(terms, self.of)
        if self.k == 0 and not term.ahead:
            raise InputError(
                f"Lag(0, of={self.of!r}) would look ahead: only exog is known before its row. Use 1 or more."
            )
        return Column(terms.lag(term, self.k, values[0]) if self.k else term, lag_name(name, self.k))

    def _reach(self) -> int:
        return self.k


def lag_name(name: str, k: int) -> str:
    return name if k == 0 else f"last {name}" if k == 1 else f"{name} {k} steps ago"


@dataclass(frozen=True)
class Smooth(Signal):
    """The exponential average of earlier rows, with this half-life in rows."""

    halflife: float
    of: str = "y"

    def _column(self, terms: Terms) -> Column:
        term, values, name = _source(terms, self.of)
        return Column(terms.smooth(term, self.halflife, values[0]), f"average {name} (half-life {self.halflife:g})")


@dataclass(frozen=True)
class Size(Signal):
    """The exponential average of earlier absolute values. As a regressor of volatility, its log is used."""

    halflife: float
    of: str = "y"

    def _column(self, terms: Terms) -> Column:
        term, values, name = _source(terms, self.of)
        average = terms.smooth(terms.size(term), self.halflife, abs(values[0]))
        return Column(average, f"size of {name} (half-life {self.halflife:g})", "size")


@dataclass(frozen=True)
class Clock(Signal):
    """The "minute" or "hour" of the day, the "weekday" (Monday is 0) or the "month", in the index's own zone."""

    unit: str

    def __post_init__(self) -> None:
        checks.one_of("A clock's unit", self.unit, _CLOCKS)

    def _column(self, terms: Terms) -> Column:
        return clock_column(terms, self.unit)


@dataclass(frozen=True)
class Profile(Signal):
    """The running average of y at this point of a cycle: `period` rows, or the clock's "day", "week" or "year".

    For volatility it is the average of y's size.
    """

    period: int | str

    def __post_init__(self) -> None:
        if isinstance(self.period, str):
            checks.one_of("A profile's period, if it is no number of rows,", self.period, ("day", "week", "year"))
        else:
            object.__setattr__(self, "period", checks.whole("A profile's period", self.period, 2, _LONGEST))

    def _column(self, terms: Terms, of_size: bool = False) -> Column:
        if isinstance(self.period, int):
            slots, place = terms.rows(self.period), f"point of {self.period} steps"
        elif terms.data.clock is None:
            raise InputError(f"Profile({self.period!r}) needs times. Give a dated series, or a number of rows.")
        else:
            step, days = slot_seconds(terms.calendar), 7 if self.period == "week" else 1
            slots = terms.months() if self.period == "year" else terms.slots(step, math.ceil(days * 86_400 / step))
            place = f"time of {self.period}"
        term, values = (
            (terms.size(terms.value), np.abs(terms.data.values)) if of_size else (terms.value, terms.data.values)
        )
        name = f"usual {'size of ' * of_size}{series_name(terms)} at this {place}"
        return Column(
            terms.profile(term, slots, _PROFILE_CYCLES, float(values.mean())), name, "size" if of_size else "value"
        )


def slot_seconds(calendar: Calendar) -> float:
    """The length of a profile's slots within a day: a bar, or off a grid half an hour."""
    seconds = calendar.seconds or (1800 if calendar.unit == "local" and calendar.form == "stamps" else 86_400)
    return 86_400 / round(86_400 / min(max(seconds, 60), 86_400))


def checked_signals(what: str, given: Any) -> tuple[Signal, ...] | None:
    if given is None:
        return None
    signals = tuple(given) if isinstance(given, Iterable) else (given,)
    if not all(isinstance(signal, Signal) for signal in signals):
        raise InputError(f"{what} must be None, or a list of Lag, Smooth, Size, Clock and Profile; not {given!r:.60}.")
    return tuple(dict.fromkeys(signals))


def columns_of(signals: Sequence[Signal], terms: Terms, of_size: bool) -> list[Column]:
    return [s._column(terms, of_size) if isinstance(s, Profile) else s._column(terms) for s in signals]
