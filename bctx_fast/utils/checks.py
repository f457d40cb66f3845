"""Limits, and checks of scalar arguments.

A check takes the argument's name and value. It returns the value as a plain Python type, or raises an `InputError`.
The numeric checks try the exact built-in type before the slower abstract one.
"""

import math
import numbers
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from bctx_fast.utils.errors import InputError

if TYPE_CHECKING:
    from numpy.random import Generator

# The largest depth of a tree, and order of a base model.
MAX_DEPTH = 256
MAX_ORDER = 256
# The residuals' filter costs the square of its orders for each value.
MAX_MA = 64
# A symbol is held in one byte.
MAX_SYMBOLS = 256
# The size of one trie.
MAX_NODES = 50_000_000
MAX_TREE_BYTES = 8 << 30
# The states of one tree, and of all the trees in a list.
MAX_STATES = 1_000_000
MAX_LISTED_STATES = 2_000_000
# Paths times steps, in one simulation.
MAX_SIMULATED = 200_000_000
# The models that one search may compare.
MAX_CANDIDATES = 1_000_000
# Squares and products of values in this range neither overflow nor vanish.
MAX_MAGNITUDE = 1e60


def whole(name: str, value: Any, low: int, high: int | None = None) -> int:
    """An integer from low to high, inclusive."""
    is_integer = type(value) is int or (isinstance(value, numbers.Integral) and not isinstance(value, bool))
    if not is_integer:
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    number = int(value)
    if number < low:
        raise InputError(f"{name} must be at least {low}, not {number}.")
    if high is not None and number > high:
        raise InputError(f"{name} is {number:,}, past the limit of {high:,}. Use a smaller value.")
    return number


def real(name: str, value: Any) -> float:
    is_number = type(value) is float or (isinstance(value, numbers.Real) and not isinstance(value, bool))
    if not is_number or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if real(name, value) <= 0:
        raise InputError(f"{name} must be above 0, not {value!r}.")
    return float(value)


def probability(name: str, value: Any) -> float:
    if not 0 < real(name, value) < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def simulation_size(paths: int, steps: int) -> None:
    if paths * steps > MAX_SIMULATED:
        raise InputError(
            f"{paths:,} paths of {steps:,} steps pass the limit of {MAX_SIMULATED:,} simulated values. "
            "Ask for fewer paths or steps."
        )


def generator(seed: Any) -> "Generator":
    """A random generator from a seed. One that is given is returned as it is."""
    import numpy as np

    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number from 0 up, a Generator or None, not {seed!r}.") from None
