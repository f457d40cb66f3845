"""Thresholds, and the symbols they make."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from bctx_fast.data.series import read_only
from bctx_fast.engine.trie import Contexts
from bctx_fast.features.parts import ContextRule
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.jit import jit
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.types import Floats, State, Symbols

# A comparison with each cut beats a binary search for up to this many cuts, on at least this many values.
_MOST_CUTS_TO_COMPARE = 16
_LEAST_VALUES_TO_COMPARE = 16
# From this many values on, the median is found without a copy of them all.
_FEWEST_TO_NARROW = 200_000
# The sample takes a value in this many, a prime that no common season is a multiple of.
_SAMPLE_STRIDE = 101
# The bracket spans this many standard deviations of the sample median's rank, on each side.
_BRACKET_DEVIATIONS = 5


def _increasing(name: str, values: Any) -> tuple[float, ...]:
    """The user's number or numbers as a tuple, checked to be finite and strictly increasing."""
    if isinstance(values, numbers.Real) or getattr(values, "ndim", 1) == 0:
        values = [np.asarray(values).item()]
    if isinstance(values, str) or not hasattr(values, "__iter__"):
        raise InputError(f"{name} must be a number or a sequence of numbers, not {values!r}.")
    checked = tuple(checks.real(f"Each of the {name}", value) for value in values)
    if not checked:
        raise InputError(f"{name} is empty. Give at least one; for a model with no states, use depth=0.")
    for earlier, later in pairwise(checked):
        if later == earlier:
            raise InputError(f"{name} has {later:g} repeated. Give each once.")
        if later < earlier:
            raise InputError(f"{name} are unsorted: {later:g} follows {earlier:g}. Put them in increasing order.")
    return checked


@dataclass(frozen=True)
class Quantiles:
    """Thresholds at these quantiles of the fitted data, such as `Quantiles([1/3, 2/3])`.

    Parameters
    ----------
    levels : sequence of float
        Increasing probabilities, between 0 and 1.
    """

    levels: Sequence[float]

    def __post_init__(self) -> None:
        levels = _increasing("quantiles", self.levels)
        object.__setattr__(self, "levels", tuple(checks.probability("A quantile", q) for q in levels))


Thresholds = float | Sequence[float] | Quantiles | None


def checked_thresholds(thresholds: Any) -> tuple[float, ...] | Quantiles | None:
    """The user's setting in its standard form. None stands for the median."""
    if thresholds is None:
        return None
    checked = thresholds if isinstance(thresholds, Quantiles) else _increasing("thresholds", thresholds)
    count = len(checked.levels if isinstance(checked, Quantiles) else checked)
    checks.whole("The number of thresholds", count, 1, checks.MAX_SYMBOLS - 1)
    return checked


def resolve_thresholds(thresholds: Any, signal: Floats) -> tuple[float, ...]:
    """Checked thresholds as numbers, taking any quantiles from `signal`."""
    if thresholds is None:
        return (float(median(signal)),)
    if not isinstance(thresholds, Quantiles):
        return thresholds
    values = np.unique(np.quantile(signal, thresholds.levels))
    if len(values) < len(thresholds.levels):
        warn(
            f"Some quantiles tie and were merged: {len(thresholds.levels)} of them gave "
            f"{len(values)} thresholds. Give thresholds as numbers to choose them yourself."
        )
    return tuple(values.tolist())


def median(signal: Floats) -> Floats:
    """Along the last axis. Several times faster than np.median, which partitions at three places."""
    middle, odd = divmod(signal.shape[-1], 2)
    if signal.ndim == 1 and len(signal) >= _FEWEST_TO_NARROW:
        signal, middle = _near_median(signal, middle)
    parted = np.partition(signal, middle)
    return parted[..., middle] if odd else (parted[..., :middle].max(axis=-1) + parted[..., middle]) / 2


def _near_median(signal: Floats, middle: int) -> tuple[Floats, int]:
    """Some values that include those of ranks middle - 1 and middle, and the latter's rank among them.

    A sample brackets the median, as in Floyd and Rivest's selection. If it misleads, all values are returned.
    """
    sample = np.sort(signal[::_SAMPLE_STRIDE])
    margin = int(_BRACKET_DEVIATIONS * math.sqrt(len(sample)) / 2)
    low = sample[len(sample) // 2 - margin]
    high = sample[len(sample) // 2 + margin]
    # Only the pages that are written take memory.
    near = np.empty(len(signal) + 1)
    below, inside = _sift(read_only(signal), low, high, near)
    rank = middle - below
    return (near[:inside], rank) if 1 <= rank < inside else (signal, middle)


@jit()
def _sift(signal: Floats, low: float, high: float, near: Floats) -> tuple[int, int]:
    """Count the values below `low`, and copy those from `low` to `high` to the start of `near`. Returns both counts."""
    below = 0
    inside = 0
    for value in signal:
        near[np.uint64(inside)] = value
        below += value < low
        inside += (low <= value) & (value <= high)
    return below, inside


def cuts_of(thresholds: Sequence[float], ties: str) -> Floats:
    """Values at or above which the symbol rises: "above c" is "at or above the next float"."""
    cuts = np.array(thresholds, np.float64)
    return np.nextafter(cuts, np.inf) if ties == "lower" else cuts


def quantize(cuts: Floats, signal: Floats) -> Symbols:
    """The symbol of each value: the number of cuts at or below it."""
    if len(cuts) > _MOST_CUTS_TO_COMPARE or len(signal) < _LEAST_VALUES_TO_COMPARE:
        return cuts.searchsorted(signal, "right").astype(np.uint8)
    symbols = (signal >= cuts[0]).view(np.uint8)
    for position in range(1, len(cuts)):
        symbols += (signal >= cuts[position]).view(np.uint8)
    return symbols


class Quantised(ContextRule):
    """The paper's contexts: level d asks on which side of the thresholds the value was d steps ago."""

    kind = "quantised"
    cuts: Floats

    def __init__(self, thresholds: tuple[float, ...], ties: str, depth: int) -> None:
        self.thresholds = thresholds
        self.ties = ties
        self.cuts = cuts_of(thresholds, ties)
        self.widths = (len(thresholds) + 1,) * depth

    def to_state(self) -> State:
        return {"thresholds": self.thresholds, "ties": self.ties, "depth": len(self.widths)}

    def advance(self, recent: Symbols, signal: Floats, regressors: Floats) -> tuple[Contexts, Symbols]:
        symbols = np.concatenate((recent, quantize(self.cuts, signal)))
        return Contexts(symbols, 1, len(signal)), symbols[len(signal) :].copy()

    def of_paths(self, recent: Symbols, rows: Floats) -> Symbols:
        return recent

    def after_paths(self, recent: Symbols, signal: Floats) -> Symbols:
        symbols = np.column_stack((recent, quantize(self.cuts, signal)))
        return np.ascontiguousarray(symbols[:, 1:])
