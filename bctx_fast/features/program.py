"""Signals as a small program of running averages, lags and arithmetic, which one kernel steps.

Each operation writes one register. Those that need nothing of the coming value run before it, and the rest after;
then those with a state take it in. So a register that is read before a value cannot have seen it.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from bctx_fast.data.series import Observed, read_only
from bctx_fast.features.parts import Future, Regressors, fill_row, push
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints, State

# The first registers. Those of exog and then of the context follow.
VALUE, TIME, ROW, COLUMNS = range(4)
# These numbers are saved in files.
ADD, TIMES, OVER, LOG, EQUALS, SLOT, MONTH, CLIP, FILL, SIZE, LAG, SMOOTH, PROFILE, LAST_SIGN = range(14)
# Columns of an operation: its code, its register, two operands, where its state starts, a length, what it depends on.
CODE, OUT, FIRST, SECOND, STATE, LENGTH, READS = range(7)
READS_VALUE, READS_CONTEXT = 1, 2
_SIZE_RATE = 0.03
_CHUNK = 8192
_NO_TABLE, _NO_DOUBT, _NO_CLOCK = np.zeros((0, 0)), np.zeros(0), np.zeros(0, np.int64)


class Code(NamedTuple):
    # In three runs: before the value, after it, and the changes of state.
    operations: Ints
    constants: Floats
    before: int
    after: int
    # The registers that make a row.
    outputs: Ints
    exog_width: int


class Companions(NamedTuple):
    """Each is empty where it is not known."""

    exog: Floats
    context: Floats
    clock: Ints

    @classmethod
    def of(cls, given: Observed | Future) -> "Companions":
        exog, context, clock = given.exog, given.context, given.clock
        exog, context = _NO_TABLE if exog is None else exog, _NO_TABLE if context is None else context
        return cls(exog, context, _NO_CLOCK if clock is None else clock)


class Running(NamedTuple):
    code: Code
    companions: Companions


class Program(Regressors):
    """A block's regressors are a table with a row for each value. `names` and `forms` describe its columns."""

    kind = "program"

    def __init__(self, code: Code, blank: Floats, names: list[str], forms: list[str]) -> None:
        self.code, self.blank, self.names, self.forms = code, blank, names, forms

    def to_state(self) -> State:
        return self.code._asdict() | {"blank": self.blank, "names": self.names, "forms": self.forms}

    @classmethod
    def from_state(cls, state: State) -> Self:
        code, size = Code(*map(state.pop, Code._fields)), len(state["blank"])
        places = np.append(code.operations[:, OUT : STATE + 1], code.outputs)
        if places.min(initial=0) < 0 or places.max(initial=0) > size:
            raise TypeError("its signals are inconsistent")
        return cls(code, **state)

    @property
    def width(self) -> int:
        return len(self.code.outputs)

    def start(self) -> Floats:
        return self.blank.copy()

    def advance(self, memory: Floats, data: Observed) -> tuple[Floats, Floats, Floats]:
        table, memory = np.empty((len(data.values), self.width)), memory.copy()
        doubt = _NO_DOUBT if data.imputed_variance is None else data.imputed_variance
        _run(Running(self.code, Companions.of(data)), read_only(data.values), doubt, memory, table)
        return table, data.values, memory

    def run(self, data: Observed, first: int) -> tuple[Floats, Floats]:
        """From the start of a series: the table of its rows from `first` on, and the memory after them."""
        memory = self.blank
        for chunk in data.part(0, first).chunks(_CHUNK):
            memory = self.advance(memory, chunk)[2]
        return self.advance(memory, data.part(first))[::2]

    def compiled(self, future: Future) -> Running:
        return Running(self.code, Companions.of(future))


@jit(inline=True)
def _month(seconds: float) -> float:
    """From 1 to 12, by way of the day of a year that starts in March."""
    day = (int(seconds // 86_400) + 719_468) % 146_097
    year = (day - day // 1460 + day // 36_524 - day // 146_096) // 365
    return ((5 * (day - 365 * year - year // 4 + year // 100) + 2) // 153 + 2) % 12 + 1


@jit()
def _evaluate(operations: Ints, constants: Floats, first: int, last: int, unknown: int, memory: Floats) -> None:
    for i in range(np.uint64(first), np.uint64(last)):
        code, state, c = operations[i, CODE], np.uint32(operations[i, STATE]), constants[i]
        a, b = memory[np.uint32(operations[i, FIRST])], memory[np.uint32(operations[i, SECOND])]
        if code == ADD:
            value = a + c * b
        elif code in (SMOOTH, LAST_SIGN):
            value = memory[state]
        elif code == LAG:
            value = memory[state + np.uint32(1 + memory[state])]
        elif code == PROFILE:
            value = memory[state + np.uint32(2 * b)]
        elif code == LOG:
            value = math.log(max(a, 0.0) + c)
        elif code == OVER:
            value = a / (b + c)
        elif code == SIZE:
            value = memory[state] if unknown & operations[i, READS] else abs(a)
        elif code == TIMES:
            value = a * b
        elif code == CLIP:
            value = min(max(a, -c), c)
        elif code == FILL:
            value = b if unknown & READS_CONTEXT else a
        elif code == EQUALS:
            value = 1.0 * (a == c)
        elif code == SLOT:
            value = math.floor(a / c) % operations[i, LENGTH]
        else:
            value = _month(a)
        memory[np.uint32(operations[i, OUT])] = value


@jit()
def _remember(operations: Ints, constants: Floats, first: int, unknown: int, memory: Floats) -> None:
    """Averages pass over a missing value, so that a gap never looks calm."""
    for i in range(np.uint64(first), np.uint64(len(operations))):
        code, state = operations[i, CODE], np.uint32(operations[i, STATE])
        a = memory[np.uint32(operations[i, FIRST])]
        if code == LAG:
            memory[state + np.uint32(1 + memory[state])] = a
            memory[state] = memory[state] + 1 if memory[state] + 1 < operations[i, LENGTH] else 0.0
        elif unknown & operations[i, READS] & READS_VALUE:
            continue
        elif code == SIZE:
            memory[state] += _SIZE_RATE * (memory[np.uint32(operations[i, OUT])] - memory[state])
        elif code == LAST_SIGN:
            memory[state] = math.copysign(1.0, a) if a else memory[state]
        else:
            # An average and the weight behind it, so that its first values are not drawn to its start.
            at = np.uint64(state + np.uint32(2 * memory[np.uint32(operations[i, SECOND])] if code == PROFILE else 0))
            weight = memory[at + np.uint64(1)] = constants[i] * memory[at + np.uint64(1)] + 1.0
            memory[at] += (a - memory[at]) / weight


@jit(inline=True)
def write_row(part: Running, memory: Floats, t: int, row: Floats) -> None:
    code, (exog, _, clock) = part
    if len(clock):
        memory[TIME] = clock[t]
    for j in range(exog.shape[1]):
        memory[COLUMNS + j] = exog[t, j]
    _evaluate(code.operations, code.constants, np.int64(0), code.before, np.int64(0), memory)
    for j in range(len(code.outputs)):
        row[j] = memory[np.uint32(code.outputs[j])]


@jit(inline=True)
def take_value(part: Running, memory: Floats, t: int, value: float, missing: bool) -> None:
    code, context = part.code, part.companions.context
    memory[VALUE], unknown = value, READS_VALUE * missing + READS_CONTEXT * (t >= len(context))
    for j in range(context.shape[1] if t < len(context) else 0):
        memory[COLUMNS + code.exog_width + j] = context[t, j]
    _evaluate(code.operations, code.constants, code.before, code.after, unknown, memory)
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
def _run(part: Running, values: Floats, doubt: Floats, memory: Floats, table: Floats) -> None:
    for t in range(len(values)):
        write_row(part, memory, t, table[t])
        take_value(part, memory, t, values[t], len(doubt) > 0 and doubt[t] > 0)
