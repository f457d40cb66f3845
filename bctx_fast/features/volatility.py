"""The regressors of the variance, from the past: lagged squares for ARCH, or long-memory averages.

`memory` is all that a filter keeps. Values are in units of the training deviation.
"""

from typing import NamedTuple

import numpy as np

from bctx_fast.data.series import Observed, as_vector
from bctx_fast.features.parts import Future, Regressors, fill_row, push
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, State

# What an exponentially weighted average follows. All but SQUARE are squared after averaging, which
# keeps one wild return from dominating.
SIZE, FALL, RALLY, SQUARE = range(4)
# The first also serves as "recent volatility", for contexts and for the mean.
KINDS = (SIZE, SIZE, SIZE, FALL, FALL, RALLY, SQUARE)
DECAYS = (0.93, 0.98, 0.995, 0.8, 0.98, 0.97, 0.5)
AVERAGES = len(KINDS)
AVERAGE_NAMES = [f"{('size', 'fall', 'rally', 'square')[k]}_{d}" for k, d in zip(KINDS, DECAYS, strict=True)]
# The averages, then the last return, clipped.
START = np.array([0.0 if kind == RALLY else 1.0 for kind in KINDS] + [0.0])
LOCATORS = 2
# Deviation over mean absolute value, for a typical return; it puts each regressor near the variance.
TO_DEVIATION = 1.35
_LEAST_VOLATILITY = 0.01
_CLIP = 2.0
_NO_DOUBT = np.zeros(0)


@jit(inline=True)
def _volatility(memory: Floats) -> float:
    return max(memory[0], _LEAST_VOLATILITY)


@jit(inline=True)
def _regressor(memory: Floats, j: int) -> float:
    if KINDS[j] == SQUARE:
        return memory[j]
    # The share of a single value's variance that is left in the average.
    noise = (1 - DECAYS[j]) / (1 + DECAYS[j])
    if KINDS[j] == RALLY:
        return max(memory[j], 0.0) ** 2 * (2 / noise)
    return memory[j] ** 2 * (1 / (1 + 2.6 * noise) if KINDS[j] == FALL else 1.0)


class FilterArrays(NamedTuple):
    long_memory: bool
    unit: float
    # The number of regressors of the variance, beside its constant.
    size: int


class VolatilityFilter(Regressors):
    """`order` lagged squares, or with order None the long-memory averages and then the two locators."""

    kind = "volatility filter"

    def __init__(self, order: int | None, unit: float) -> None:
        self.order, self.unit = order, unit
        self.size = AVERAGES if order is None else order
        self.signal_name = "standardised return" if order is None else "return"

    def to_state(self) -> State:
        return {"order": self.order, "unit": self.unit}

    @property
    def width(self) -> int:
        return self.size + LOCATORS * (self.order is None)

    def start(self) -> Floats:
        return START.copy() if self.order is None else np.zeros(self.order)

    def advance(self, memory: Floats, data: Observed) -> tuple[Floats, Floats, Floats]:
        """The table has a row for each regressor."""
        n, memory = len(data.values), memory.copy()
        table, signal = np.empty((self.width, n)), np.empty(n)
        doubt = _NO_DOUBT if data.imputed_variance is None else data.imputed_variance
        _run(self.compiled(Future()), as_vector(data.values), doubt, memory, table, signal)
        return table, signal, memory

    def compiled(self, future: Future) -> FilterArrays:
        return FilterArrays(self.order is None, self.unit, self.size)


@jit(inline=True)
def _write_row(part: FilterArrays, memory: Floats, row: Floats) -> None:
    if part.long_memory:
        for j in range(AVERAGES):
            row[j] = _regressor(memory, j)
        row[AVERAGES], row[AVERAGES + 1] = _volatility(memory), memory[AVERAGES]
    else:
        for j in range(part.size):
            row[j] = memory[j]


@jit(inline=True)
def _take(part: FilterArrays, memory: Floats, value: float, doubt: float) -> float:
    """A stand-in has its expected square and size, so that a gap never looks calm."""
    x = value / part.unit
    if not part.long_memory:
        for j in range(len(memory) - 1, -1, -1):
            memory[j] = memory[j - 1] if j else x * x + doubt / part.unit**2
        return value
    usual = _volatility(memory)
    memory[AVERAGES] = min(max(x, -_CLIP * usual), _CLIP * usual)
    followed = (TO_DEVIATION * abs(x), 2 * TO_DEVIATION * max(-x, 0.0), x, x * x)
    if doubt > 0:
        followed = (usual, usual, x, usual * usual)
    for j in range(AVERAGES):
        memory[j] += (1 - DECAYS[j]) * (followed[KINDS[j]] - memory[j])
    return x / usual


@fill_row.register(FilterArrays)
def _fill_row(part: FilterArrays, memory: Floats, t: int, row: Floats) -> None:
    _write_row(part, memory, row)


@push.register(FilterArrays)
def _push(part: FilterArrays, memory: Floats, t: int, value: float) -> float:
    return _take(part, memory, value, 0.0)


@jit()
def _run(part: FilterArrays, values: Floats, doubt: Floats, memory: Floats, table: Floats, signal: Floats) -> None:
    for t in range(len(values)):
        _write_row(part, memory, table[:, t])
        signal[t] = _take(part, memory, values[t], doubt[t] if len(doubt) else 0.0)
