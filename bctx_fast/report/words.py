"""What the paper's states mean, in words."""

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
