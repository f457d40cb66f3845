"""What a state means, in words."""

from itertools import pairwise

from bctx_fast.fit import Fit
from bctx_fast.trees import parse_state

_COUNTS = ("", "", "two ", "three ", "four ", "five ", "six ", "seven ", "eight ", "nine ", "ten ")


def symbol_words(fit: Fit) -> list[str]:
    if fit.alphabet is not None:
        return [repr(label) for label in fit.alphabet]
    m = len(fit.thresholds) + 1
    if fit.thresholds == (0.0,):
        return ["down", "up"]
    return ["low", "high"] if m == 2 else ["low", "middling", "high"] if m == 3 else [f"in band {s}" for s in range(m)]


def _noun(fit: Fit) -> str:
    if fit._history.has_context:
        return "context value"
    return "move" if fit.thresholds == (0.0,) and fit.alphabet is None else fit._core.lead.nodes.signal_name


def symbol_key(fit: Fit) -> str:
    """Such as "0 = down (below 0), 1 = up (0 or above)"."""
    words, edges = symbol_words(fit), [f"{threshold:.6g}" for threshold in fit.thresholds]
    if fit.alphabet is not None:
        return ", ".join(f"{symbol} = {word}" for symbol, word in enumerate(words))
    upper = fit._core.lead.ties == "upper"
    ranges = [f"below {edges[0]}" if upper else f"{edges[0]} or below"]
    ranges += [f"{low} to {high}" for low, high in pairwise(edges)]
    ranges += [f"{edges[-1]} or above" if upper else f"above {edges[-1]}"]
    return ", ".join(
        f"{symbol} = {word} ({span})" for symbol, (word, span) in enumerate(zip(words, ranges, strict=True))
    )


def meaning(fit: Fit, state: str) -> str:
    words = symbol_words(fit)
    oldest_first = [words[symbol] for symbol in reversed(parse_state(state, len(words)))]
    n = len(oldest_first)
    if n == 0:
        return "one state for all values"
    subject = f"the last {_COUNTS[n] if n < len(_COUNTS) else f'{n} '}{_noun(fit)}{'s were' if n > 1 else ' was'}"
    if len(set(oldest_first)) == 1:
        return f"{subject} {oldest_first[0]}"
    return f"{subject} {', '.join(oldest_first[:-1])}, then {oldest_first[-1]}"


def state_label(state: str) -> str:
    return state or "root"
