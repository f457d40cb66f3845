"""The signals and regressors that a user can name."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bctx_fast.features import forms
from bctx_fast.features.builder import Column, Parameter, Slots, Term
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.cycles import DAY_SECONDS, HOUR_SECONDS, WEEK_SECONDS
from bctx_fast.features.names import THE_SERIES, ewma_name, lag_name
from bctx_fast.features.terms import Terms, first_value, mean_absolute_value, mean_value
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError

# A lag or a period takes memory in proportion to its length.
_MOST_ROWS = 100_000
# For each unit of the clock but the month: the seconds in a slot, the slots in a cycle, and its name.
_CLOCK_SLOTS = {
    "minute": (60, 1440, "minute of the day"),
    "hour": (HOUR_SECONDS, 24, "hour of the day"),
    "weekday": (DAY_SECONDS, 7, "weekday"),
}
# The half-life of a `Profile`, in visits to a slot.
_PROFILE_HALFLIFE = 10.0
# The half-life, in rows, of the EWMA that is imputed for future context that is not given.
IMPUTING_HALFLIFE = 32.0
HALF_HOUR_SECONDS = HOUR_SECONDS // 2


class _Source(NamedTuple):
    """The series or one of its columns, as what a signal is of."""

    term: Term
    name: str
    first: Parameter
    form: str = forms.VALUE
    # That of its absolute value.
    size_form: str = forms.SIZE


def filled_context(terms: Terms, name: str) -> tuple[Term, Parameter]:
    """A column of the context, which follows its EWMA where future rows are not given, and its first value."""
    values = terms.context_values(name)
    first = first_value(f"context {name}", values)
    capped = terms.capped_steps(terms.context[name], f"context {name}", values)
    return terms.filled(capped, lambda own: terms.smooth(own, IMPUTING_HALFLIFE, first)), first


def _source(terms: Terms, of: str) -> _Source:
    """What `of` names. The series answers to "y", and to its own name unless a column has that too."""
    is_column = of in terms.context or of in terms.exog
    if of == "y" or (of == terms.data.name and not is_column):
        first = first_value("y", terms.data.values)
        return _Source(terms.cleaned, THE_SERIES, first, forms.SERIES, forms.MOVE_SIZE)
    if not is_column:
        raise InputError(
            f"A signal is of {of!r}, which is no column. Choose among {['y', *terms.context, *terms.exog]}."
        )
    if of in terms.context:
        term, first = filled_context(terms, of)
        return _Source(term, of, first)
    return _Source(terms.exog[of], of, first_value(f"exog {of}", terms.exog_values(of)))


def clock_column(terms: Terms, unit: str) -> Column:
    if terms.data.clock is None:
        raise InputError(f"Clock({unit!r}) needs times. Give y as a pandas Series with a DatetimeIndex.")
    if unit == "month":
        return Column(terms.months().term, "month", unit)
    seconds, count, name = _CLOCK_SLOTS[unit]
    return Column(terms.slots(seconds, count).term, name, unit)


class Signal(ABC):
    """Something that is known before each value."""

    def __post_init__(self) -> None:
        fields = vars(self)
        if "of" in fields:
            object.__setattr__(self, "of", str(fields["of"]))
        if "halflife" in fields:
            object.__setattr__(self, "halflife", checks.positive("halflife", fields["halflife"]))

    @abstractmethod
    def _column(self, terms: Terms) -> Column: ...

    def _column_for_scale(self, terms: Terms) -> Column:
        """Its column in a model of volatility."""
        return self._column(terms)

    def _reach(self) -> int:
        """How many first rows it cannot be told for."""
        return 1


@dataclass(frozen=True)
class Lag(Signal):
    """The value k rows ago.

    Parameters
    ----------
    k : int
        The lag, from 1. For a column of `exog`, 0 is the row's own value.
    of : str, default "y"
        The series, or a column of `context` or `exog`.
    """

    k: int
    of: str = "y"

    def __post_init__(self) -> None:
        super().__post_init__()
        least = 1 if self.of == "y" else 0
        object.__setattr__(self, "k", checks.whole("A lag", self.k, least, _MOST_ROWS))

    def _column(self, terms: Terms) -> Column:
        source = _source(terms, self.of)
        term = source.term
        if self.k > 0:
            term = terms.lag(term, self.k, source.first)
        elif not term.ahead:
            raise InputError(
                f"Lag(0, of={self.of!r}) would look ahead: only exog is known before its row. Use 1 or more."
            )
        return Column(term, lag_name(source.name, self.k), source.form)

    def _reach(self) -> int:
        return self.k


@dataclass(frozen=True)
class Smooth(Signal):
    """The exponentially weighted moving average (EWMA) of earlier rows.

    Parameters
    ----------
    halflife : float
        In rows.
    of : str, default "y"
        The series, or a column of `context` or `exog`.
    """

    halflife: float
    of: str = "y"

    def _column(self, terms: Terms) -> Column:
        source = _source(terms, self.of)
        average = terms.smooth(source.term, self.halflife, source.first)
        return Column(average, ewma_name(source.name, self.halflife), source.form)


@dataclass(frozen=True)
class Size(Signal):
    """The EWMA of earlier absolute values. As a regressor of volatility, its log is used.

    Parameters
    ----------
    halflife : float
        In rows.
    of : str, default "y"
        The series, or a column of `context` or `exog`.
    """

    halflife: float
    of: str = "y"

    def _column(self, terms: Terms) -> Column:
        source = _source(terms, self.of)
        start = Parameter(f"absolute {source.first.name}", abs(source.first.value))
        average = terms.smooth(terms.size(source.term), self.halflife, start)
        return Column(average, ewma_name(f"absolute {source.name}", self.halflife), source.size_form)


@dataclass(frozen=True)
class Clock(Signal):
    """A reading of the clock, in the index's own time zone.

    Parameters
    ----------
    unit : {"minute", "hour", "weekday", "month"}
        The minute or the hour of the day, the weekday (Monday is 0), or the month (January is 1).
    """

    unit: str

    def __post_init__(self) -> None:
        checks.one_of("A clock's unit", self.unit, (*_CLOCK_SLOTS, "month"))

    def _column(self, terms: Terms) -> Column:
        return clock_column(terms, self.unit)


@dataclass(frozen=True)
class Profile(Signal):
    """The seasonal profile of y: its EWMA over earlier rows at the same point of a cycle.

    For volatility it is the profile of y's absolute value.

    Parameters
    ----------
    period : int or {"day", "week", "year"}
        A number of rows, or a cycle of the clock.
    """

    period: int | str

    def __post_init__(self) -> None:
        if isinstance(self.period, str):
            checks.one_of("A profile's period, if it is no number of rows,", self.period, ("day", "week", "year"))
        else:
            object.__setattr__(self, "period", checks.whole("A profile's period", self.period, 2, _MOST_ROWS))

    def _column(self, terms: Terms) -> Column:
        start = mean_value(terms.data.values)
        profile = terms.profile(terms.cleaned, self._slots(terms), _PROFILE_HALFLIFE, start)
        return Column(profile, self._name(THE_SERIES), forms.SERIES)

    def _column_for_scale(self, terms: Terms) -> Column:
        start = mean_absolute_value(terms.data.values)
        profile = terms.profile(terms.size(terms.cleaned), self._slots(terms), _PROFILE_HALFLIFE, start)
        return Column(profile, self._name(f"absolute {THE_SERIES}"), forms.MOVE_SIZE)

    def _slots(self, terms: Terms) -> Slots:
        if isinstance(self.period, int):
            return terms.rows(self.period)
        if terms.data.clock is None:
            raise InputError(f"Profile({self.period!r}) needs times. Give a dated series, or a number of rows.")
        if self.period == "year":
            return terms.months()
        step = slot_seconds(terms.calendar)
        length = WEEK_SECONDS if self.period == "week" else DAY_SECONDS
        return terms.slots(step, math.ceil(length / step))

    def _name(self, name: str) -> str:
        cycle = f"{self.period}-row" if isinstance(self.period, int) else f"time-of-{self.period}"
        return f"{cycle} profile of {name}"


def slot_seconds(calendar: Calendar) -> float:
    """The length of a profile's slots: a bar, or for irregular times within days half an hour.

    It is at least a minute, and divides a day.
    """
    has_times_of_day = calendar.unit == "local" and calendar.form == "stamps"
    seconds = calendar.seconds or (HALF_HOUR_SECONDS if has_times_of_day else DAY_SECONDS)
    seconds = min(max(seconds, 60), DAY_SECONDS)
    return DAY_SECONDS / round(DAY_SECONDS / seconds)


def checked_signals(what: str, given: object) -> tuple[Signal, ...] | None:
    """The user's setting `what` as a tuple of signals without repeats, or None for the automatic ones."""
    if given is None:
        return None
    signals = tuple(given) if isinstance(given, Iterable) else (given,)
    if not all(isinstance(signal, Signal) for signal in signals):
        raise InputError(f"{what} must be None, or a list of Lag, Smooth, Size, Clock and Profile; not {given!r:.60}.")
    return tuple(dict.fromkeys(signals))


def columns_of(signals: Sequence[Signal], terms: Terms, of_size: bool) -> list[Column]:
    """A column for each signal. `of_size` says that they are for a model of volatility."""
    return [signal._column_for_scale(terms) if of_size else signal._column(terms) for signal in signals]
