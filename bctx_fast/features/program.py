"""Signals as a small program of EWMAs, lags and arithmetic, which one kernel steps.

A program has code, which any number of series can share, and a memory, which is one series' own: its registers, the
state of its filters, and its scale. Each operation writes one register. Those that need nothing of the coming value
run before it, and the rest after; then those with a state take it in. So a register that is read before a value cannot
have seen it.

With a and b the operands' registers and c the operation's constant:

    ADD        a + c b
    TIMES      a b
    OVER       a / (b + c)
    LOG        log(max(a, 0) + b + c)
    EQUALS     1 if a = b + c, else 0
    SLOT       floor(a / c) modulo the length
    MONTH      the month of the time a, from 1 to 12
    CLIP       a, clipped at -(b + c) and b + c
    FILL       a, or b where the row's context is not given
    SIZE       |a|, or where a is unknown its recent average       state: that average
    LAG        a, `length` rows ago                                state: the oldest's place, then `length` values
    SMOOTH     the EWMA of a over earlier rows, with decay c       state: the EWMA and its weight
    PROFILE    the same, over the earlier rows of slot b           state: that pair for each of `length` slots
    LAST_SIGN  the sign of the last a that was not 0               state: that sign

These come after the value, and update their state as they run:

    CAP        a, with wild steps clipped                          see `wild.cap`, where `follows` is c
    GUARD      a less its level shifts; unknown if it is suspect   see `wild.guard`, with the rate c; b > 1 excuses
    IMPUTE     a, or where the value is unknown b                  state: how far b may be from a
    PAUSE      a; unknown if it is 0 after c or more zeros         state: 0 after that many and else 1, and their number

A floor or a bound b + c is in the register b, with c = 0. Programs of format 2 have it in c, with b = 0.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from bctx_fast.data.series import Observed, read_only
from bctx_fast.features.ewma import next_average, next_weight
from bctx_fast.features.parts import Future, Regressors, fill_row, push
from bctx_fast.features.wild import cap, guard
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Bools, Floats, Ints, State

# The first registers. Those of exog and then of the context follow.
VALUE, TIME, ROW, COLUMNS = range(4)
# These numbers are saved in files.
ADD, TIMES, OVER, LOG, EQUALS, SLOT, MONTH, CLIP, FILL, SIZE, LAG, SMOOTH, PROFILE, LAST_SIGN = range(14)
CAP, GUARD, IMPUTE, PAUSE = range(14, 18)
# The operations whose state takes in a row after all others have run, and those of them that read only earlier rows.
REMEMBERING = (SIZE, LAG, SMOOTH, PROFILE, LAST_SIGN)
LOOKING_BACK = (LAG, SMOOTH, PROFILE, LAST_SIGN)
# The operations that only turn a time into a place in the calendar.
OF_THE_CLOCK = (SLOT, MONTH)
# Columns of an operation: its code, its register, two operands, where its state starts, a length, what it depends on.
CODE, OUT, FIRST, SECOND, STATE, LENGTH, READS = range(7)
# Flags, for what an operation depends on and for what is unknown in a row.
READS_VALUE, READS_CONTEXT = 1, 2
# In place of READS_VALUE after IMPUTE. Averages take such a term in even where the value is unknown.
READS_IMPUTED = 4
READS_SERIES = READS_VALUE | READS_IMPUTED

# The rate of the EWMA that is imputed for an unknown absolute value.
SIZE_RATE = 0.03
# Rows whose table is not wanted are stepped this many at a time, which bounds the memory used.
_CHUNK = 8192
_NO_TABLE = np.zeros((0, 0))
_NONE_IMPUTED = np.zeros(0)
_NO_CLOCK = np.zeros(0, np.int64)


class Code(NamedTuple):
    """What a program does, with nothing of any one series' scale."""

    # A row each, in three runs: before the value, after it, and the changes of state.
    operations: Ints
    constants: Floats
    # Where the first and the second run end.
    before: int
    after: int
    # The registers that make a row.
    outputs: Ints
    exog_width: int


class Companions(NamedTuple):
    """What comes with the values, with a row for each. Each is empty where it is not known."""

    exog: Floats
    context: Floats
    clock: Ints

    @classmethod
    def of(cls, given: Observed | Future) -> "Companions":
        return cls(
            _NO_TABLE if given.exog is None else given.exog,
            _NO_TABLE if given.context is None else given.context,
            _NO_CLOCK if given.clock is None else given.clock,
        )


class Running(NamedTuple):
    """A program as kernels take it."""

    code: Code
    companions: Companions


class Program(Regressors):
    """A block's regressors are a table with a row for each value. `names` and `forms` describe its columns.

    `blank` is the starting memory of the series that it was written for. Any memory of the same layout can be stepped.
    """

    kind = "program"

    def __init__(self, code: Code, blank: Floats, names: list[str], forms: list[str]) -> None:
        self.code = code
        self.blank = blank
        self.names = names
        self.forms = forms

    def to_state(self) -> State:
        return self.code._asdict() | {"blank": self.blank, "names": self.names, "forms": self.forms}

    @classmethod
    def from_state(cls, state: State) -> Self:
        code = Code(*map(state.pop, Code._fields))
        addresses = np.append(code.operations[:, OUT : STATE + 1], code.outputs)
        if addresses.min(initial=0) < 0 or addresses.max(initial=0) > len(state["blank"]):
            raise TypeError("its signals are inconsistent")
        return cls(code, **state)

    @property
    def width(self) -> int:
        return len(self.code.outputs)

    def reads_series(self) -> Bools:
        """For each column, whether it depends on the series' own values."""
        operations = self.code.operations
        reads_series = np.zeros(len(self.blank) + 1, bool)
        reads_series[operations[operations[:, READS] & READS_SERIES > 0, OUT]] = True
        return reads_series[self.code.outputs]

    def start(self) -> Floats:
        return self.blank.copy()

    def advance(self, memory: Floats, data: Observed) -> tuple[Floats, Floats, Floats]:
        table = np.empty((len(data.values), self.width))
        memory = memory.copy()
        imputed_variance = _NONE_IMPUTED if data.imputed_variance is None else data.imputed_variance
        _run(Running(self.code, Companions.of(data)), read_only(data.values), imputed_variance, memory, table)
        return table, data.values, memory

    def run(self, data: Observed, first: int) -> tuple[Floats, Floats]:
        """From the start of a series: the table of its rows from `first` on, and the memory after them."""
        memory = self.blank
        for chunk in data.part(0, first).chunks(_CHUNK):
            _, _, memory = self.advance(memory, chunk)
        table, _, memory = self.advance(memory, data.part(first))
        return table, memory

    def compiled(self, future: Future) -> Running:
        return Running(self.code, Companions.of(future))


@jit(inline=True)
def _month(seconds: float) -> float:
    """The month, from 1 to 12, of a time in seconds since 1970.

    Years are counted from 1 March, so that a leap day comes last. The calendar repeats in eras of 400 years, or 146,097
    days, and one began 719,468 days before 1970. From March on, each five months have 153 days.
    """
    day_of_era = (int(seconds // 86_400) + 719_468) % 146_097
    leap_days = day_of_era // 1460 - day_of_era // 36_524 + day_of_era // 146_096
    year = (day_of_era - leap_days) // 365
    day_of_year = day_of_era - 365 * year - year // 4 + year // 100
    months_since_march = (5 * day_of_year + 2) // 153
    return (months_since_march + 2) % 12 + 1


@jit(inline=True)
def _is_paused(memory: Floats, at: int, value: float, least_zeros: float) -> bool:
    """Whether this value is one more 0 after at least `least_zeros` of them."""
    zeros = memory[at + 1] + 1.0 if value == 0 else 0.0
    memory[at] = 1.0 if zeros < least_zeros else 0.0
    memory[at + 1] = zeros
    return zeros > least_zeros


@jit(inline=True)
def evaluate_one(operations: Ints, constants: Floats, i: int, unknown: int, memory: Floats) -> int:
    """Write the register of operation i, by the table at the top of this file.

    `unknown` has the flags of what this row lacks. They are returned, with any that the operation has added.
    Indices are unsigned, which spares Numba's test for negative ones.
    """
    code = operations[i, CODE]
    state = np.uint32(operations[i, STATE])
    a = memory[np.uint32(operations[i, FIRST])]
    b = memory[np.uint32(operations[i, SECOND])]
    c = constants[i]
    if code == ADD:
        value = a + c * b
    elif code in (SMOOTH, LAST_SIGN):
        value = memory[state]
    elif code == LAG:
        value = memory[state + np.uint32(1 + memory[state])]
    elif code == PROFILE:
        value = memory[state + np.uint32(2 * b)]
    elif code == LOG:
        value = math.log(max(a, 0.0) + (b + c))
    elif code == OVER:
        value = a / (b + c)
    elif code == SIZE:
        value = memory[state] if unknown & operations[i, READS] else abs(a)
    elif code == TIMES:
        value = a * b
    elif code == CLIP:
        bound = b + c
        value = min(max(a, -bound), bound)
    elif code == FILL:
        value = b if unknown & READS_CONTEXT else a
    elif code == EQUALS:
        value = 1.0 if a == b + c else 0.0
    elif code == SLOT:
        value = math.floor(a / c) % operations[i, LENGTH]
    elif code == MONTH:
        value = _month(a)
    elif code == CAP:
        value = cap(memory, state, a, c, unknown & operations[i, READS] != 0)
    elif code == GUARD:
        value, is_suspect = guard(memory, state, a, c, b > 1, unknown & READS_VALUE != 0)
        if is_suspect:
            unknown |= READS_SERIES
    elif code == IMPUTE:
        value = min(max(b, a - memory[state]), a + memory[state]) if unknown & READS_VALUE else a
    else:
        value = a
        if not unknown & READS_VALUE and _is_paused(memory, state, a, c):
            unknown |= READS_SERIES
    memory[np.uint32(operations[i, OUT])] = value
    return unknown


@jit(inline=True)
def remember_one(operations: Ints, constants: Floats, i: int, unknown: int, memory: Floats) -> None:
    """Take the row into the state of operation i.

    A lag takes an imputed value as it is. Averages pass over it, so that a gap never looks calm, unless it comes
    from IMPUTE.
    """
    code = operations[i, CODE]
    state = np.uint32(operations[i, STATE])
    a = memory[np.uint32(operations[i, FIRST])]
    if code == LAG:
        oldest = memory[state]
        memory[state + np.uint32(1 + oldest)] = a
        memory[state] = oldest + 1 if oldest + 1 < operations[i, LENGTH] else 0.0
    elif unknown & operations[i, READS] & READS_VALUE:
        return
    elif code == SIZE:
        absolute = memory[np.uint32(operations[i, OUT])]
        memory[state] = next_average(memory[state], absolute, SIZE_RATE)
    elif code == LAST_SIGN:
        memory[state] = math.copysign(1.0, a) if a else memory[state]
    else:
        slot = memory[np.uint32(operations[i, SECOND])] if code == PROFILE else 0.0
        average_at = np.uint64(state + np.uint32(2 * slot))
        weight_at = average_at + np.uint64(1)
        weight = next_weight(memory[weight_at], constants[i])
        memory[weight_at] = weight
        memory[average_at] = next_average(memory[average_at], a, 1.0 / weight)


@jit()
def _evaluate(operations: Ints, constants: Floats, first: int, last: int, unknown: int, memory: Floats) -> int:
    for i in range(np.uint64(first), np.uint64(last)):
        unknown = evaluate_one(operations, constants, i, unknown, memory)
    return unknown


@jit()
def _remember(operations: Ints, constants: Floats, first: int, unknown: int, memory: Floats) -> None:
    for i in range(np.uint64(first), np.uint64(len(operations))):
        remember_one(operations, constants, i, unknown, memory)


@jit(inline=True)
def write_row(part: Running, memory: Floats, t: int, row: Floats) -> None:
    """Write the program's outputs for row t, whose value is not known yet."""
    code = part.code
    exog, _, clock = part.companions
    if len(clock):
        memory[TIME] = clock[t]
    for j in range(exog.shape[1]):
        memory[COLUMNS + j] = exog[t, j]
    _evaluate(code.operations, code.constants, np.int64(0), code.before, np.int64(0), memory)
    for j in range(len(code.outputs)):
        row[j] = memory[np.uint32(code.outputs[j])]


@jit(inline=True)
def take_value(part: Running, memory: Floats, t: int, value: float, missing: bool) -> None:
    """Move the memory past row t, after `write_row`. `missing` says that the value is imputed."""
    code = part.code
    context = part.companions.context
    memory[VALUE] = value
    unknown = READS_SERIES if missing else 0
    if t < len(context):
        for j in range(context.shape[1]):
            memory[COLUMNS + code.exog_width + j] = context[t, j]
    else:
        unknown |= READS_CONTEXT
    unknown = _evaluate(code.operations, code.constants, code.before, code.after, unknown, memory)
    _remember(code.operations, code.constants, code.after, unknown, memory)
    memory[ROW] += 1


@fill_row.register(Running)
def _fill_row(part: Running, memory: Floats, t: int, row: Floats) -> None:
    write_row(part, memory, t, row)


@push.register(Running)
def _push(part: Running, memory: Floats, t: int, value: float) -> float:
    take_value(part, memory, t, value, False)
    return value


@jit()
def _run(part: Running, values: Floats, imputed_variance: Floats, memory: Floats, table: Floats) -> None:
    for t in range(len(values)):
        write_row(part, memory, t, table[t])
        missing = len(imputed_variance) > 0 and imputed_variance[t] > 0
        take_value(part, memory, t, values[t], missing)
