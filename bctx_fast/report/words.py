"""What symbols and states mean, in words; and plurals and lists."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

_NUMBER_WORDS = {2: "two", 3: "three", 4: "four", 5: "five", 6: "six", 7: "seven", 8: "eight", 9: "nine", 10: "ten"}
_ROOT_MEANING = "one state for all values"
# The most conditions that a line of a forest's state has.
MOST_CONDITIONS = 3
_AND = ", and "


class States(NamedTuple):
    """The leaves of a tree that a reader is shown."""

    title: str
    key: str
    leaves: list[tuple[int, ...]]
    # What each symbol of each level is called.
    words: list[list[str]]
    # By state: its count and meaning, its estimates, and all its conditions.
    table: Any
    estimates: Any
    conditions: list[list[str]]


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


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """Such as "1 state" and "1,200 states". `plural` is for a noun that does not just add an s."""
    if number == 1:
        return f"1 {noun}"
    return f"{number:,} {plural or noun + 's'}"


def listed(items: Iterable[object]) -> str:
    """Such as "a", "a and b", and "a, b and c"."""
    texts = list(map(str, items))
    if len(texts) < 2:
        return "".join(texts)
    return f"{', '.join(texts[:-1])} and {texts[-1]}"


def asked_meaning(conditions: Sequence[str]) -> str:
    """A forest's state on one line: its first conditions, and the number of any others."""
    line = _AND.join(conditions[:MOST_CONDITIONS]) or _ROOT_MEANING
    others = len(conditions) - MOST_CONDITIONS
    return f"{line} (+{others} more)" if others > 0 else line


def condition_lines(conditions: Sequence[str], width: int) -> list[str]:
    """All of a state's conditions, a few to a line. Only a single condition makes a line longer than `width`."""
    lines: list[list[str]] = []
    for condition in conditions:
        has_room = lines and len(lines[-1]) < MOST_CONDITIONS and len(_AND.join([*lines[-1], condition])) <= width
        if has_room:
            lines[-1].append(condition)
        else:
            lines.append([condition])
    first, *later = [_AND.join(line) for line in lines] or [_ROOT_MEANING]
    return [first, *(f"and {line}" for line in later)]
