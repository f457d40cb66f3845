"""What symbols, states and questions mean, in words."""

import calendar
import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

_NUMBER_WORDS = {2: "two", 3: "three", 4: "four", 5: "five", 6: "six", 7: "seven", 8: "eight", 9: "nine", 10: "ten"}
_ROOT_MEANING = "one state for all values"


def symbol_words(thresholds: tuple[float, ...], labels: tuple[Any, ...] | None) -> list[str]:
    """A word for each symbol: its label in a discrete model, and otherwise its place among the thresholds."""
    if labels is not None:
        return [repr(label) for label in labels]
    if thresholds == (0.0,):
        return ["down", "up"]
    if len(thresholds) == 1:
        return ["low", "high"]
    if len(thresholds) == 2:
        return ["low", "middling", "high"]
    return [f"in band {symbol}" for symbol in range(len(thresholds) + 1)]


def symbol_key(words: list[str], thresholds: tuple[float, ...] | None, ties: str) -> str:
    """Such as "0 = down (below 0), 1 = up (0 or above)". `thresholds` is None for a discrete model."""
    if thresholds is None:
        return ", ".join(f"{symbol} = {word}" for symbol, word in enumerate(words))
    if not thresholds:
        return ""
    edges = [f"{threshold:.6g}" for threshold in thresholds]
    lowest = f"below {edges[0]}" if ties == "upper" else f"{edges[0]} or below"
    highest = f"{edges[-1]} or above" if ties == "upper" else f"above {edges[-1]}"
    middle = [f"{low} to {high}" for low, high in pairwise(edges)]
    bands = zip(words, [lowest, *middle, highest], strict=True)
    return ", ".join(f"{symbol} = {word} ({band})" for symbol, (word, band) in enumerate(bands))


def lagged_meaning(words: list[str], noun: str, context: tuple[int, ...]) -> str:
    """Such as "the last two moves were up, then down". `context` has the latest symbol first."""
    length = len(context)
    if length == 0:
        return _ROOT_MEANING
    oldest_first = [words[symbol] for symbol in reversed(context)]
    count = _NUMBER_WORDS.get(length, length)
    subject = f"the last {noun} was" if length == 1 else f"the last {count} {noun}s were"
    if len(set(oldest_first)) == 1:
        return f"{subject} {oldest_first[0]}"
    return f"{subject} {', '.join(oldest_first[:-1])}, then {oldest_first[-1]}"


def state_label(state: str) -> str:
    return state or "root"


def shown_threshold(form: str, threshold: float) -> float:
    """The threshold of a signal that is used in logs is shown in the signal's own units."""
    return math.exp(threshold) if form.startswith("log") else threshold


def _number(value: float) -> str:
    if abs(value) >= 100:
        return f"{value:.6g}"
    return f"{value:.3g}" if abs(value) >= 1e-3 else f"{value:.2g}"


def _end_of_hour(hour: float) -> str:
    return f"{int(hour) + 1:02d}:00"


def _time_of_day(minute_of_day: float) -> str:
    hour, minute = divmod(int(minute_of_day), 60)
    return f"{hour:02d}:{minute:02d}"


# For each form of calendar signal: how to spell a threshold, and the words for a lower and an upper bound.
_CALENDAR_FORMS: dict[str, tuple[Callable[[float], str], str, str]] = {
    "hour": (_end_of_hour, "from", "before"),
    "minute": (_time_of_day, "after", "up to"),
    "weekday": (lambda day: calendar.day_name[int(day)], "after", "up to"),
    "month": (lambda month: calendar.month_name[int(month)], "after", "up to"),
}


def answer(signal: str, form: str, low: float | None, high: float | None) -> str:
    """Say that a signal is above `low` and at most `high`. None is no bound."""
    if form == "flag":
        return signal if low is not None else signal.replace(" was ", " was not ")
    if form == "weekday" and high is not None:
        first_day = 0 if low is None else low + 1
        if first_day == high:
            return f"on {calendar.day_name[int(high)]}"

    spell, lower_word, upper_word = _CALENDAR_FORMS.get(form, (_number, "above", "at most"))
    edges = {lower_word: low, upper_word: high}
    bounds = " and ".join(
        f"{word} {spell(shown_threshold(form, edge))}" for word, edge in edges.items() if edge is not None
    )
    if form in _CALENDAR_FORMS:
        return bounds
    if form == "size" and None in (low, high):
        regime = "calm" if low is None else "wild"
        return f"{signal} is {regime} ({bounds})"
    return f"{signal} is {bounds}"


def asked_meaning(questions: Sequence[tuple[str, str, float]], context: tuple[int, ...]) -> str:
    """A forest's state in words. Each question is a signal, its form and a threshold, and `context` has the answers.

    Answers about one signal are joined into one interval.
    """
    lower_bounds: dict[tuple[str, str], list[float]] = {}
    upper_bounds: dict[tuple[str, str], list[float]] = {}
    for (signal, form, threshold), is_above in zip(questions, context, strict=False):
        lower = lower_bounds.setdefault((signal, form), [])
        upper = upper_bounds.setdefault((signal, form), [])
        if is_above:
            lower.append(threshold)
        else:
            upper.append(threshold)
    answers = []
    for signal, form in lower_bounds:
        low = max(lower_bounds[signal, form], default=None)
        high = min(upper_bounds[signal, form], default=None)
        answers.append(answer(signal, form, low, high))
    return ", and ".join(answers) or _ROOT_MEANING
