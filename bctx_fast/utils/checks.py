"""Limits, and checks of scalar arguments."""

import math
import numbers
from collections.abc import Collection
from typing import Any

from bctx_fast.utils.errors import InputError

MAX_DEPTH = 256
MAX_ORDER = 256
MAX_SYMBOLS = 256
MAX_NODES = 50_000_000
MAX_TREE_BYTES = 8 << 30
MAX_STATES = 1_000_000
MAX_LISTED_STATES = 2_000_000
MAX_SIMULATED = 200_000_000
MAX_CANDIDATES = 1_000_000
# Squares and products of values in this range neither overflow nor vanish.
MAX_MAGNITUDE = 1e60


def whole(name: str, value: Any, low: int, high: int | None = None) -> int:
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, numbers.Integral)):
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


def generator(seed: Any) -> Any:
    import numpy as np

    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number from 0 up, a Generator or None, not {seed!r}.") from None
