"""The regressors of the variance, from the past: lagged squares for ARCH, or EWMAs for the long-memory model.

With x the return in units of the training deviation, E_d the EWMA with decay d, and c = (1 - d) / (1 + d) the share of
one value's variance that is left in it, the long-memory regressors are

    size     E_d(1.35 |x|)^2
    fall     E_d(2.7 max(-x, 0))^2 / (1 + 2.6 c)
    rally    2 max(E_d(x), 0)^2 / c
    square   E_d(x^2)

Averaging before squaring keeps one wild return from dominating. The factors put each regressor near the variance.
"""

from typing import NamedTuple

import numpy as np

from bctx_fast.data.series import Observed, as_vector
from bctx_fast.features.ewma import next_average
from bctx_fast.features.parts import Future, Regressors, fill_row, push
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, State

SIZE, FALL, RALLY, SQUARE = range(4)
_KIND_NAMES = ("size", "fall", "rally", "square")
# The kind and the decay of each EWMA. The first also serves as "recent volatility", for contexts and for the mean.
KINDS = (SIZE, SIZE, SIZE, FALL, FALL, RALLY, SQUARE)
DECAYS = (0.93, 0.98, 0.995, 0.8, 0.98, 0.97, 0.5)
AVERAGES = len(KINDS)
AVERAGE_NAMES = [f"{_KIND_NAMES[kind]}_{decay}" for kind, decay in zip(KINDS, DECAYS, strict=True)]
# The memory holds the EWMAs, and then the last return, clipped.
_LAST_RETURN = AVERAGES
_START = np.array([0.0 if kind == RALLY else 1.0 for kind in KINDS] + [0.0])
# The regressors of the mode: recent volatility and the last return.
LOCATORS = 2

# Deviation over mean absolute value, for a typical return.
TO_DEVIATION = 1.35
# The variance of 2.7 max(-x, 0) for such a return, whose mean is 1: 2.7^2 / 2 - 1.
_FALL_VARIANCE = 2.6
# Returns are divided by recent volatility, which a run of zeros would take to 0.
_LEAST_VOLATILITY = 0.01
# The last return is clipped at this many recent volatilities, so that the mean does not follow a crash.
_MOST_VOLATILITIES = 2.0
_NONE_IMPUTED = np.zeros(0)


class FilterArrays(NamedTuple):
    """A `VolatilityFilter` as kernels take it."""

    long_memory: bool
    unit: float
    # The number of regressors of the variance, beside its constant.
    size: int


class VolatilityFilter(Regressors):
    """`order` lagged squares, or with order None the long-memory regressors and then those of the mode."""

    kind = "volatility filter"

    def __init__(self, order: int | None, unit: float) -> None:
        self.order = order
        self.unit = unit
        self.size = AVERAGES if order is None else order
        self.signal_name = "standardised return" if order is None else "return"

    def to_state(self) -> State:
        return {"order": self.order, "unit": self.unit}

    @property
    def width(self) -> int:
        return self.size + LOCATORS if self.order is None else self.size

    def start(self) -> Floats:
        return _START.copy() if self.order is None else np.zeros(self.order)

    def advance(self, memory: Floats, data: Observed) -> tuple[Floats, Floats, Floats]:
        """The table has shape (regressors, values)."""
        table = np.empty((self.width, len(data.values)))
        signal = np.empty(len(data.values))
        memory = memory.copy()
        imputed_variance = _NONE_IMPUTED if data.imputed_variance is None else data.imputed_variance
        _run(self.compiled(Future()), as_vector(data.values), imputed_variance, memory, table, signal)
        return table, signal, memory

    def compiled(self, future: Future) -> FilterArrays:
        return FilterArrays(self.order is None, self.unit, self.size)


@jit(inline=True)
def _recent_volatility(memory: Floats) -> float:
    return max(memory[0], _LEAST_VOLATILITY)


@jit(inline=True)
def _regressor(memory: Floats, j: int) -> float:
    """Long-memory regressor j, from its EWMA."""
    if KINDS[j] == SQUARE:
        return memory[j]
    if KINDS[j] == SIZE:
        return memory[j] ** 2
    variance_left = (1 - DECAYS[j]) / (1 + DECAYS[j])
    if KINDS[j] == RALLY:
        return max(memory[j], 0.0) ** 2 * (2 / variance_left)
    return memory[j] ** 2 * (1 / (1 + _FALL_VARIANCE * variance_left))


@jit(inline=True)
def _write_row(part: FilterArrays, memory: Floats, row: Floats) -> None:
    if part.long_memory:
        for j in range(AVERAGES):
            row[j] = _regressor(memory, j)
        row[AVERAGES] = _recent_volatility(memory)
        row[AVERAGES + 1] = memory[_LAST_RETURN]
    else:
        for j in range(part.size):
            row[j] = memory[j]


@jit(inline=True)
def _take(part: FilterArrays, memory: Floats, value: float, imputed_variance: float) -> float:
    """Move the memory past a value, and return what to quantise.

    An imputed value counts with its expected square and absolute value, so that a gap never looks calm.
    """
    x = value / part.unit
    if not part.long_memory:
        for j in range(len(memory) - 1, -1, -1):
            memory[j] = memory[j - 1] if j else x * x + imputed_variance / part.unit**2
        return value
    volatility = _recent_volatility(memory)
    bound = _MOST_VOLATILITIES * volatility
    memory[_LAST_RETURN] = min(max(x, -bound), bound)
    by_kind = (TO_DEVIATION * abs(x), 2 * TO_DEVIATION * max(-x, 0.0), x, x * x)
    if imputed_variance > 0:
        by_kind = (volatility, volatility, x, volatility * volatility)
    for j in range(AVERAGES):
        memory[j] = next_average(memory[j], by_kind[KINDS[j]], 1 - DECAYS[j])
    return x / volatility


@fill_row.register(FilterArrays)
def _fill_row(part: FilterArrays, memory: Floats, t: int, row: Floats) -> None:
    _write_row(part, memory, row)


@push.register(FilterArrays)
def _push(part: FilterArrays, memory: Floats, t: int, value: float) -> float:
    return _take(part, memory, value, 0.0)


@jit()
def _run(
    part: FilterArrays, values: Floats, imputed_variance: Floats, memory: Floats, table: Floats, signal: Floats
) -> None:
    for t in range(len(values)):
        _write_row(part, memory, table[:, t])
        variance = imputed_variance[t] if len(imputed_variance) else 0.0
        signal[t] = _take(part, memory, values[t], variance)
