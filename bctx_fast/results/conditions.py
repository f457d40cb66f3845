"""A forest's questions, and the answers that make up a state, as conditions in words."""

import calendar
from collections.abc import Sequence
from typing import NamedTuple

from bctx_fast.engine.search import Context
from bctx_fast.features import forms
from bctx_fast.features.questions import Question
from bctx_fast.results.units import DIGITS, Subject

# The digits that tell any two floats apart.
_ALL_DIGITS = 17
# For the weekday and the month: the names of the readings, the first and the last, and the word before one.
_NAMED_READINGS: dict[str, tuple[Sequence[str], int, int, str]] = {
    "weekday": (list(calendar.day_name), 0, 6, "on"),
    "month": (list(calendar.month_name), 1, 12, "in"),
}
# A flag is named as in "last symbol was 1".
_WAS = " was "


class Bounds(NamedTuple):
    """A signal is above `low` and at most `high`. None is no bound."""

    signal: str
    form: str
    low: float | None = None
    high: float | None = None

    def narrowed(self, threshold: float, is_above: bool) -> "Bounds":
        if is_above:
            return self._replace(low=threshold if self.low is None else max(self.low, threshold))
        return self._replace(high=threshold if self.high is None else min(self.high, threshold))


def question_words(question: Question, subject: Subject) -> str:
    """The condition that the answer yes stands for."""
    return _in_words(Bounds(question.signal, question.form, low=question.threshold), subject)


def conditions_of(questions: Sequence[Question], answers: Context, subject: Subject) -> list[str]:
    """What these answers say, in the order asked. Answers about one signal are merged into a range."""
    merged: dict[tuple[str, str], Bounds] = {}
    for question, answer in zip(questions, answers, strict=False):
        key = (question.signal, question.form)
        merged[key] = merged.get(key, Bounds(*key)).narrowed(question.threshold, bool(answer))
    # Once a symbol is known, it is no news that it was not another.
    known = {_flagged(bounds) for bounds in merged.values() if bounds.form == "flag" and bounds.low is not None}

    def is_implied(bounds: Bounds) -> bool:
        return bounds.form == "flag" and bounds.low is None and _flagged(bounds) in known

    return [_in_words(bounds, subject) for bounds in merged.values() if not is_implied(bounds)]


def _flagged(bounds: Bounds) -> str:
    """What a flag is about, such as "last symbol"."""
    return bounds.signal.partition(_WAS)[0]


def _in_words(bounds: Bounds, subject: Subject) -> str:
    signal = subject.named(bounds.signal)
    if bounds.low is not None and bounds.high is not None and bounds.low >= bounds.high:
        return f"{signal} is in an empty range"
    if bounds.form == "flag":
        # The series' own name may hold the same word, so it goes in last.
        return signal if bounds.low is not None else subject.named(bounds.signal.replace(_WAS, " was not ", 1))
    if bounds.form == forms.SIGN:
        return f"{signal} is {_sign_words(bounds)}"
    if bounds.form in _NAMED_READINGS:
        return _days_or_months(bounds)
    if bounds.form in ("hour", "minute"):
        return _times_of_day(bounds)
    return f"{signal} is {_range_words(bounds, subject)}"


def _sign_words(bounds: Bounds) -> str:
    """A sign is 0 only until the first move, so that value is named only where nothing else is left."""
    if bounds.high is None:
        return "positive"
    return "negative" if bounds.low is None else "not known yet"


def _days_or_months(bounds: Bounds) -> str:
    names, first, last, preposition = _NAMED_READINGS[bounds.form]
    start = first if bounds.low is None else min(int(bounds.low) + 1, last)
    end = last if bounds.high is None else int(bounds.high)
    if start == end:
        return f"{preposition} {names[start]}"
    if (start, end) == (first + 1, last):
        return f"not {preposition} {names[first]}"
    # A market's week may have no Sunday.
    if bounds.form == "weekday" and bounds.high is None:
        return "at the weekend" if start == calendar.SATURDAY else f"on {names[start]} or later"
    return f"{preposition} {names[start]} to {names[end]}"


def _end_of_hour(hour: float, /) -> str:
    return f"{int(hour) + 1:02d}:00"


def _time_of_day(minute_of_day: float, /) -> str:
    hour, minute = divmod(int(minute_of_day), 60)
    return f"{hour:02d}:{minute:02d}"


def _times_of_day(bounds: Bounds) -> str:
    """A threshold in minutes is the time of a bar. One in hours takes in the whole of its hour."""
    if bounds.form == "hour":
        spell = _end_of_hour
        edges = {"from": bounds.low, "before": bounds.high}
    else:
        spell = _time_of_day
        edges = {"after": bounds.low, "up to": bounds.high}
    return " but ".join(f"{word} {spell(edge)}" for word, edge in edges.items() if edge is not None)


def _range_words(bounds: Bounds, subject: Subject) -> str:
    """The ends of a range get as many digits as it takes to tell them apart."""
    _, form, low, high = bounds
    if low is None:
        assert high is not None
        return f"at most {subject.spelt(form, high)}"
    if high is None:
        return f"above {subject.spelt(form, low)}"
    for digits in range(DIGITS, _ALL_DIGITS + 1):
        lower, unit = subject.amount(form, low, digits)
        upper, _ = subject.amount(form, high, digits)
        if lower != upper:
            break
    return f"{lower} to {upper}{unit}"
