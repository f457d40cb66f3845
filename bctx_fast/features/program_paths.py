"""A program along many simulated paths at once.

`memories` is a program's memory with a column for each of LANES paths. The common operations run as SIMD loops over
the paths. Any other is handed to `program`, path by path, so a new operation needs no code here.
"""

import numpy as np

from bctx_fast.features.ewma import next_average, next_weight
from bctx_fast.features.program import (
    ADD,
    CLIP,
    CODE,
    COLUMNS,
    EQUALS,
    FIRST,
    IMPUTE,
    LAG,
    LAST_SIGN,
    LENGTH,
    LOG,
    OF_THE_CLOCK,
    OUT,
    OVER,
    PROFILE,
    READS,
    READS_CONTEXT,
    READS_VALUE,
    ROW,
    SECOND,
    SIZE,
    SIZE_RATE,
    SMOOTH,
    STATE,
    TIME,
    TIMES,
    VALUE,
    Code,
    Running,
    evaluate_one,
    remember_one,
)
from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.simd import WIDTH
from bctx_fast.utils.types import Floats, Ints

# The paths that are stepped together. The registers of this many stay in the processor's nearest caches.
LANES = 64
# The least argument of `simd.log`.
_LEAST_LOGGED = 1e-300


@jit(inline=True)
def _fill(memories: Floats, register: int, value: float) -> None:
    for lane in range(0, LANES, WIDTH):
        simd.store(memories, register * LANES + lane, value)


@jit(inline=True)
def _copy_row(memories: Floats, source: int, target: int) -> None:
    for lane in range(0, LANES, WIDTH):
        simd.store(memories, target * LANES + lane, simd.load(memories, source * LANES + lane))


@jit(inline=True)
def _is_shared(memories: Floats, register: int) -> bool:
    """Whether all paths have the same value there, as they do of the time of day."""
    differing = 0
    for lane in range(LANES):
        differing += memories[register, lane] != memories[register, 0]
    return differing == 0


@jit(inline=True)
def _on_any_path(unknown: Ints) -> int:
    flags = 0
    for lane in range(LANES):
        flags |= unknown[lane]
    return flags


@jit(inline=True)
def _evaluate_together(code: Code, i: int, unknown: int, memories: Floats) -> bool:
    """Run operation i on all paths, by the table in `program`. Returns False if it has no such form.

    `unknown` has the flags of what any path lacks.
    """
    operation = code.operations[i]
    kind = operation[CODE]
    state = operation[STATE]
    c = code.constants[i]
    if kind in (SMOOTH, LAST_SIGN):
        _copy_row(memories, state, operation[OUT])
    elif kind == IMPUTE and not unknown & READS_VALUE:
        _copy_row(memories, operation[FIRST], operation[OUT])
    elif kind == LAG:
        # Every path has taken in as many values, so the oldest is in the same place.
        _copy_row(memories, state + 1 + int(memories[state, 0]), operation[OUT])
    elif kind == PROFILE and _is_shared(memories, operation[SECOND]):
        _copy_row(memories, state + 2 * int(memories[operation[SECOND], 0]), operation[OUT])
    elif kind in (ADD, TIMES, OVER, LOG, CLIP, EQUALS) or (kind == SIZE and not unknown & operation[READS]):
        first = operation[FIRST] * LANES
        second = operation[SECOND] * LANES
        out = operation[OUT] * LANES
        for lane in range(0, LANES, WIDTH):
            a = simd.load(memories, first + lane)
            b = simd.load(memories, second + lane)
            if kind == ADD:
                value = a + c * b
            elif kind == SIZE:
                value = simd.larger(a, 0.0 - a)
            elif kind == TIMES:
                value = a * b
            elif kind == OVER:
                value = a / (b + c)
            elif kind == LOG:
                value = simd.log(simd.larger(simd.larger(a, 0.0) + (b + c), _LEAST_LOGGED))
            elif kind == CLIP:
                value = simd.clipped(a, b + c)
            else:
                value = simd.if_below(a, b + c, 0.0, simd.if_below(b + c, a, 0.0, 1.0))
            simd.store(memories, out + lane, value)
    else:
        return False
    return True


@jit()
def _evaluate(code: Code, first: int, last: int, unknown: Ints, memories: Floats) -> None:
    """Write the registers of operations `first` to `last`. `unknown` has each path's flags, and is updated."""
    on_any_path = _on_any_path(unknown)
    for i in range(first, last):
        if _evaluate_together(code, i, on_any_path, memories):
            continue
        operation = code.operations[i]
        is_shared = operation[CODE] in OF_THE_CLOCK and _is_shared(memories, operation[FIRST])
        for lane in range(LANES):
            unknown[lane] = evaluate_one(code.operations, code.constants, i, unknown[lane], memories[:, lane])
            if is_shared:
                _fill(memories, operation[OUT], memories[operation[OUT], 0])
                break
        on_any_path = _on_any_path(unknown)


@jit(inline=True)
def _average_in(memories: Floats, source: int, average: int, decay: float) -> None:
    """Take a register into the EWMA at `average`, whose weight follows it."""
    for lane in range(0, LANES, WIDTH):
        at = average * LANES + lane
        weight = next_weight(simd.load(memories, at + LANES), decay)
        value = simd.load(memories, source * LANES + lane)
        simd.store(memories, at + LANES, weight)
        simd.store(memories, at, next_average(simd.load(memories, at), value, 1.0 / weight))


@jit()
def _remember(code: Code, unknown: Ints, memories: Floats) -> None:
    """Take the row into the state of each operation that has one."""
    on_any_path = _on_any_path(unknown)
    for i in range(code.after, len(code.operations)):
        operation = code.operations[i]
        kind = operation[CODE]
        state = operation[STATE]
        all_take_it = not on_any_path & operation[READS] & READS_VALUE
        if kind == LAG:
            oldest = int(memories[state, 0])
            _copy_row(memories, operation[FIRST], state + 1 + oldest)
            _fill(memories, state, (oldest + 1) % operation[LENGTH])
        elif kind == SMOOTH and all_take_it:
            _average_in(memories, operation[FIRST], state, code.constants[i])
        elif kind == SIZE and all_take_it:
            for lane in range(0, LANES, WIDTH):
                average = simd.load(memories, state * LANES + lane)
                absolute = simd.load(memories, operation[OUT] * LANES + lane)
                simd.store(memories, state * LANES + lane, next_average(average, absolute, SIZE_RATE))
        elif kind == PROFILE and all_take_it and _is_shared(memories, operation[SECOND]):
            slot = int(memories[operation[SECOND], 0])
            _average_in(memories, operation[FIRST], state + 2 * slot, code.constants[i])
        else:
            for lane in range(LANES):
                remember_one(code.operations, code.constants, i, unknown[lane], memories[:, lane])


@jit()
def start_paths(start: Floats, memories: Floats) -> None:
    """Give every path this memory."""
    for register in range(len(start)):
        _fill(memories, register, start[register])


@jit()
def write_rows(part: Running, memories: Floats, t: int, unknown: Ints) -> None:
    """`program.write_row` for every path. Column j of the rows is then memories[part.code.outputs[j]]."""
    exog, _, clock = part.companions
    if len(clock):
        _fill(memories, TIME, clock[t])
    for j in range(exog.shape[1]):
        _fill(memories, COLUMNS + j, exog[t, j])
    unknown[:] = 0
    _evaluate(part.code, np.int64(0), part.code.before, unknown, memories)


@jit()
def take_values(part: Running, memories: Floats, t: int, values: Floats, unknown: Ints) -> None:
    """`program.take_value` for every path, with a value for each."""
    code = part.code
    context = part.companions.context
    for lane in range(LANES):
        memories[VALUE, lane] = values[lane]
    if t < len(context):
        unknown[:] = 0
        for j in range(context.shape[1]):
            _fill(memories, COLUMNS + code.exog_width + j, context[t, j])
    else:
        unknown[:] = READS_CONTEXT
    _evaluate(code, code.before, code.after, unknown, memories)
    _remember(code, unknown, memories)
    _fill(memories, ROW, memories[ROW, 0] + 1)
