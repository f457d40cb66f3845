"""What the paper's states mean, in words."""

import calendar
import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

_COUNTS = ("", "", "two ", "three ", "four ", "five ", "six ", "seven ", "eight ", "nine ", "ten ")


def symbol_words(thresholds: tuple[float, ...], labels: tuple[Any, ...] | None) -> list[str]:
    if labels is not None:
        return [repr(label) for label in labels]
    m = len(thresholds) + 1
    if thresholds == (0.0,):
        return ["down", "up"]
    return ["low", "high"] if m == 2 else ["low", "middling", "high"] if m == 3 else [f"in band {s}" for s in range(m)]


def symbol_key(words: list[str], thresholds: tuple[float, ...] | None, ties: str) -> str:
    """Such as "0 = down (below 0), 1 = up (0 or above)"."""
    if thresholds is None:
        return ", ".join(f"{symbol} = {word}" for symbol, word in enumerate(words))
    edges = [f"{threshold:.6g}" for threshold in thresholds]
    ranges = [f"below {edges[0]}" if ties == "upper" else f"{edges[0]} or below"]
    ranges += [f"{low} to {high}" for low, high in pairwise(edges)]
    ranges += [f"{edges[-1]} or above" if ties == "upper" else f"above {edges[-1]}"]
    return ", ".join(f"{s} = {word} ({span})" for s, (word, span) in enumerate(zip(words, ranges, strict=True)))


def lagged_meaning(words: list[str], noun: str, context: tuple[int, ...]) -> str:
    oldest_first, n = [words[symbol] for symbol in reversed(context)], len(context)
    if n == 0:
        return "one state for all values"
    subject = f"the last {_COUNTS[n] if n < len(_COUNTS) else f'{n} '}{noun}{'s were' if n > 1 else ' was'}"
    if len(set(oldest_first)) == 1:
        return f"{subject} {oldest_first[0]}"
    return f"{subject} {', '.join(oldest_first[:-1])}, then {oldest_first[-1]}"


def state_label(state: str) -> str:
    return state or "root"


def _number(value: float) -> str:
    return f"{value:.3g}" if 1e-3 <= abs(value) < 100 else f"{value:.6g}" if abs(value) >= 100 else f"{value:.2g}"


def shown_threshold(form: str, threshold: float) -> float:
    """A signal whose log is used is named, and asked about, in its own units."""
    return math.exp(threshold) if form.startswith("log") else threshold


def answer(signal: str, form: str, low: float | None, high: float | None) -> str:
    """That a signal is above `low` and at most `high`. None is no bound."""
    if form == "flag":
        return signal if low is not None else signal.replace(" was ", " was not ")
    spell: Callable[..., str] = _number
    words = ("above", "at most")
    low, high = (None if edge is None else shown_threshold(form, edge) for edge in (low, high))
    if form == "weekday" and high is not None and (-1 if low is None else low) + 1 == high:
        return f"on {calendar.day_name[int(high)]}"
    if form == "hour":
        spell, words = (lambda hour: f"{int(hour) + 1:02d}:00"), ("from", "before")
    elif form == "minute":
        spell, words = (lambda minute: f"{int(minute) // 60:02d}:{int(minute) % 60:02d}"), ("after", "up to")
    elif form in ("weekday", "month"):
        names = calendar.day_name if form == "weekday" else calendar.month_name
        spell, words = (lambda number: names[int(number)]), ("after", "up to")
    bounds = " and ".join(
        f"{word} {spell(edge)}" for word, edge in zip(words, (low, high), strict=True) if edge is not None
    )
    if form == "size" and None in (low, high):
        return f"{signal} is {'calm' if low is None else 'wild'} ({bounds})"
    return bounds if spell is not _number else f"{signal} is {bounds}"


def asked_meaning(questions: Sequence[tuple[str, str, float]], context: tuple[int, ...]) -> str:
    """Each question is a signal, its form and a threshold. Answers about one signal are joined."""
    bounds: dict[tuple[str, str], list[Any]] = {}
    for (signal, form, threshold), above in zip(questions, context, strict=False):
        ends = bounds.setdefault((signal, form), [None, None])
        ends[1 - above] = threshold if ends[1 - above] is None else (max if above else min)(ends[1 - above], threshold)
    return ", and ".join(answer(*signal, *ends) for signal, ends in bounds.items()) or "one state for all values"
