"""The regressors of the variance, from the past: lagged squares for ARCH, or EWMAs for the long-memory model.

With x the return in units of the training deviation, E_d the EWMA with decay d, and c = (1 - d) / (1 + d) the share of
one value's variance that is left in it, the long-memory regressors are

    size     E_d(1.35 |x|)^2
    fall     E_d(2.7 max(-x, 0))^2 / (1 + 2.6 c)
    rally    2 max(E_d(x), 0)^2 / c
    square   E_d(x^2)

Averaging before squaring keeps one wild return from dominating. The factors put each regressor near the variance.

Two kinds of observed return are forecast and scored like any other, but are not learnt from:

    wild     beyond 20 usual deviations. It enters the filter at that size, so a crash still raises the forecast,
             and a wrong price is forgotten as fast as a crash is.
    halted   an exact 0 in a run that is longer than 4 + 6 m, where m is the usual number of zeros before a move.
             It enters the filter as a return of the usual size.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.data.series import Observed, as_vector
from bctx_fast.features.ewma import next_average
from bctx_fast.features.parts import Future, Regressors, Screened, fill_row, push
from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.simd import Vector
from bctx_fast.utils.types import Bools, Floats, State

SIZE, FALL, RALLY, SQUARE = range(4)
_KIND_NAMES = ("size", "fall", "rally", "square")
# The kind and the decay of each EWMA. The first also serves as "recent volatility", for contexts and for the mean.
KINDS = (SIZE, SIZE, SIZE, FALL, FALL, RALLY, SQUARE)
DECAYS = (0.93, 0.98, 0.995, 0.8, 0.98, 0.97, 0.5)
AVERAGES = len(KINDS)
AVERAGE_NAMES = [f"{_KIND_NAMES[kind]}_{decay}" for kind, decay in zip(KINDS, DECAYS, strict=True)]
# The memory holds the EWMAs, and then the last return, clipped.
LAST_RETURN = AVERAGES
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
# A return is wild beyond this many usual deviations. The crash of October 1987 was about 20 of the S&P 500's.
WILD = 20.0
# EWMAs with a decay above this last for months, so they take a return at no more than half that size.
_SLOW_DECAY = 0.95
_MOST_FOR_SLOW = WILD / 2
# Holidays leave up to this many zeros in a row.
_HOLIDAY_ZEROS = 4
# Thin trading leaves runs of geometric length, of which about e^-6 pass this multiple of their mean.
_TIMES_THE_USUAL_RUN = 6
# The rate of the EWMA of the runs. A halt counts there as no more than this many times the longest ordinary run.
_RUN_RATE = 0.03
_MOST_COUNTED_RUN = 2
_NO_ZEROS = (0.0, 0.0)
# The places in the memory of the medium and the slow EWMA of size.
_MEDIUM, _SLOW = 1, 2
# This quantile of a normal's absolute value is this many deviations.
_ROBUST_LEVEL, _DEVIATIONS_AT_LEVEL = 0.9, 1.645
_NONE_IMPUTED = np.zeros(0)


def _factor(kind: int, decay: float) -> float:
    """What a squared EWMA is multiplied by, as at the top of this file."""
    variance_left = (1 - decay) / (1 + decay)
    if kind == RALLY:
        return 2 / variance_left
    return 1 / (1 + _FALL_VARIANCE * variance_left) if kind == FALL else 1.0


_FACTORS = tuple(map(_factor, KINDS, DECAYS))


class FilterArrays(NamedTuple):
    """A `VolatilityFilter` as kernels take it."""

    long_memory: bool
    unit: float
    # The number of regressors of the variance, beside its constant.
    size: int


class VolatilityFilter(Regressors):
    """`order` lagged squares, or with order None the long-memory regressors and then those of the mode."""

    kind = "volatility filter"
    screens = True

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
        screened = self.screen(memory, _NO_ZEROS, data)
        return screened.regressors, screened.signal, screened.memory

    def screen(self, memory: Floats, zeros: tuple[float, float], data: Observed) -> Screened:
        """The regressors have shape (regressors, values)."""
        n = len(data.values)
        table = np.empty((self.width, n))
        signal = np.empty(n)
        trusted = np.empty(n, bool)
        memory = memory.copy()
        imputed_variance = _NONE_IMPUTED if data.imputed_variance is None else data.imputed_variance
        part = self.compiled(Future())
        zeros, doubted = _run(part, as_vector(data.values), imputed_variance, zeros, memory, table, signal, trusted)
        return Screened(table, signal, memory, trusted if doubted else None, zeros)

    def screen_series(self, data: Observed) -> Screened:
        """`screen`, from the start of a series."""
        return self.screen(self.start(), _NO_ZEROS, data)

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
    if KINDS[j] == RALLY:
        return max(memory[j], 0.0) ** 2 * _FACTORS[j]
    return memory[j] ** 2 * _FACTORS[j]


@jit(inline=True)
def _write_row(part: FilterArrays, memory: Floats, row: Floats) -> None:
    if part.long_memory:
        for j in range(AVERAGES):
            row[j] = _regressor(memory, j)
        row[AVERAGES] = _recent_volatility(memory)
        row[AVERAGES + 1] = memory[LAST_RETURN]
    else:
        for j in range(part.size):
            row[j] = memory[j]


@jit(inline=True)
def _usual_deviation(part: FilterArrays, memory: Floats) -> float:
    """What a return is judged by: the training deviation, or that of the last while if it is larger.

    For ARCH that is the root mean square of the lags, less the largest, so that one wild return excuses no other.
    """
    if part.long_memory:
        return max(memory[_MEDIUM], 1.0)
    total = largest = 0.0
    for square in memory:
        total += square
        largest = max(largest, square)
    mean_square = (total - largest) / (len(memory) - 1) if len(memory) > 1 else total
    return math.sqrt(max(mean_square, 1.0))


@jit(inline=True)
def _push_square(memory: Floats, square: float) -> None:
    for j in range(len(memory) - 1, -1, -1):
        memory[j] = memory[j - 1] if j else square


@jit(inline=True)
def _take(part: FilterArrays, memory: Floats, value: float) -> float:
    """Move the memory past an observed return, and return what to quantise."""
    x = value / part.unit
    usual = _usual_deviation(part, memory)
    if not part.long_memory:
        _push_square(memory, min(x * x, (WILD * usual) ** 2))
        return value
    volatility = _recent_volatility(memory)
    bound = _MOST_VOLATILITIES * volatility
    memory[LAST_RETURN] = min(max(x, -bound), bound)
    for j in range(AVERAGES):
        most = usual * (_MOST_FOR_SLOW if DECAYS[j] > _SLOW_DECAY else WILD)
        clipped = min(max(x, -most), most)
        by_kind = (TO_DEVIATION * abs(clipped), 2 * TO_DEVIATION * max(-clipped, 0.0), clipped, clipped * clipped)
        memory[j] = next_average(memory[j], by_kind[KINDS[j]], 1 - DECAYS[j])
    return x / volatility


# The long-memory filter for WIDTH paths at once. `memories` has a column for each path.


@jit(inline=True)
def lane_volatility(memories: Floats, lane: int) -> Vector:
    return simd.larger(simd.load(memories, lane), _LEAST_VOLATILITY)


@jit(inline=True)
def lane_regressor(memories: Floats, lane: int, j: int) -> Vector:
    """`_regressor`."""
    average = simd.load(memories, j * memories.shape[1] + lane)
    if KINDS[j] == SQUARE:
        return average
    if KINDS[j] == RALLY:
        average = simd.larger(average, 0.0)
    return average * average * _FACTORS[j]


@jit(inline=True)
def take_lanes(memories: Floats, lane: int, x: Vector) -> Vector:
    """`_take`, for returns in units of the training deviation."""
    lanes = memories.shape[1]
    usual = simd.larger(simd.load(memories, _MEDIUM * lanes + lane), 1.0)
    volatility = lane_volatility(memories, lane)
    simd.store(memories, LAST_RETURN * lanes + lane, simd.clipped(x, _MOST_VOLATILITIES * volatility))
    for j in range(AVERAGES):
        clipped = simd.clipped(x, usual * (_MOST_FOR_SLOW if DECAYS[j] > _SLOW_DECAY else WILD))
        if KINDS[j] == SIZE:
            taken = TO_DEVIATION * simd.larger(clipped, 0.0 - clipped)
        elif KINDS[j] == FALL:
            taken = 2 * TO_DEVIATION * simd.larger(0.0 - clipped, 0.0)
        elif KINDS[j] == RALLY:
            taken = clipped
        else:
            taken = clipped * clipped
        at = j * lanes + lane
        simd.store(memories, at, next_average(simd.load(memories, at), taken, 1 - DECAYS[j]))
    return x / volatility


@jit(inline=True)
def _take_unseen(part: FilterArrays, memory: Floats, deviation: float) -> None:
    """Move the memory past a return that was not seen, with its expected size, so that a gap never looks calm."""
    if not part.long_memory:
        _push_square(memory, deviation * deviation)
        return
    memory[LAST_RETURN] = 0.0
    by_kind = (deviation, deviation, 0.0, deviation * deviation)
    for j in range(AVERAGES):
        memory[j] = next_average(memory[j], by_kind[KINDS[j]], 1 - DECAYS[j])


@jit(inline=True)
def _deviation_if_missing(part: FilterArrays, memory: Floats, imputed_variance: float) -> float:
    """Recent volatility. ARCH takes the imputed variance, capped in case an old wild value has spoilt it."""
    if part.long_memory:
        return _recent_volatility(memory)
    cap = 1.0
    for square in memory:
        cap = max(cap, square)
    return math.sqrt(min(imputed_variance / part.unit**2, cap))


@jit(inline=True)
def _deviation_if_halted(part: FilterArrays, memory: Floats) -> float:
    """The zeros that began the halt have lowered recent volatility, so this is no less than the long-run figure."""
    return max(_recent_volatility(memory), memory[_SLOW]) if part.long_memory else 1.0


@fill_row.register(FilterArrays)
def _fill_row(part: FilterArrays, memory: Floats, t: int, row: Floats) -> None:
    _write_row(part, memory, row)


@push.register(FilterArrays)
def _push(part: FilterArrays, memory: Floats, t: int, value: float) -> float:
    return _take(part, memory, value)


@jit()
def _run(
    part: FilterArrays,
    values: Floats,
    imputed_variance: Floats,
    zeros: tuple[float, float],
    memory: Floats,
    table: Floats,
    signal: Floats,
    trusted: Bools,
) -> tuple[tuple[float, float], int]:
    """Write each value's regressors, its signal, and whether to learn from it.

    Returns the next `Cursor.zeros`, and the number of values not to learn from. A missing value ends no run.
    """
    run, usual_run = zeros
    doubted = 0
    for t in range(len(values)):
        _write_row(part, memory, table[:, t])
        is_missing = len(imputed_variance) > 0 and imputed_variance[t] > 0
        longest_run = _HOLIDAY_ZEROS + _TIMES_THE_USUAL_RUN * usual_run
        if not is_missing and values[t] == 0:
            run += 1
        elif not is_missing:
            usual_run = next_average(usual_run, min(run, _MOST_COUNTED_RUN * longest_run), _RUN_RATE)
            run = 0.0
        signal[t] = 0.0
        trusted[t] = False
        if is_missing:
            _take_unseen(part, memory, _deviation_if_missing(part, memory, imputed_variance[t]))
        elif run > longest_run:
            _take_unseen(part, memory, _deviation_if_halted(part, memory))
        else:
            trusted[t] = abs(values[t]) <= WILD * part.unit * _usual_deviation(part, memory)
            signal[t] = _take(part, memory, values[t])
        doubted += not trusted[t]
    return (run, usual_run), doubted


def ordinary(returns: Floats) -> Floats:
    """These observed returns, of which some are not 0, without those that are halted or wild.

    Here a return is wild against the 90th percentile of the absolute moves, which a few such values cannot shift.
    """
    is_zero = returns == 0
    moves = np.abs(returns[~is_zero])
    rank = int(_ROBUST_LEVEL * (len(moves) - 1))
    robust_deviation = float(np.partition(moves, rank)[rank]) / _DEVIATIONS_AT_LEVEL
    may_be_halted = (is_zero[1:] & is_zero[:-1]).any()
    if not may_be_halted and moves.max() <= WILD * robust_deviation:
        return returns
    trusted = VolatilityFilter(0, robust_deviation).screen_series(Observed(returns)).trusted
    return returns if trusted is None else returns[trusted]
