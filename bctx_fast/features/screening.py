"""One quick pass that clears nearly every honest series of doubt. `doubts` examines the others."""

import math

import numpy as np

from bctx_fast.utils.checks import MAX_MAGNITUDE
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats
from bctx_fast.utils.workers import by_blocks

# A wild step is at least this many times the largest honest one. On the log scale, where tails are thinner, the second.
LEAST_GAP = 8.0
LEAST_LOG_GAP = 3.0
# A change of level by less than this factor, which is just under a three-for-two split, is no split.
LEAST_LOG_RATIO = math.log(1.4)
# A series moves like a price if its log steps, but for the few that may be wild, are all smaller than this.
MOST_PRICE_STEP = 0.2
# Numbers that stand for a missing value, with either sign.
CODES = (99.0, 99.9, 99.99, 999.0, 999.9, 999.99, 9999.0, 9999.9, 9999.99, 99999.0, 999999.0, 9999999.0, 99999999.0)
# Large steps that come more often than this are the series' own habit: two one-offs, one step in 100 more, 40 in all.
_FEW_WILD = 4
_STEPS_PER_WILD = 100
_MOST_WILD = 40
# Steps are compared with the smallest of the leaders this many at a time, by SIMD.
_RUN = 256


def most_wild(steps: int) -> int:
    """How many of so many steps may be wild."""
    return min(_FEW_WILD + steps // _STEPS_PER_WILD, _MOST_WILD)


def is_ordinary(values: Floats) -> bool:
    """Whether no value is doubtful, missing or too large to square. False means only that a closer look is needed.

    `values` is contiguous and read-only.
    """
    wild = most_wild(len(values) - 1)
    # Each block takes the next one's first value too, so that the step between them is seen.
    return all(by_blocks(lambda rows: _is_ordinary(values[rows.start : rows.stop + 1], wild), len(values)))


@jit(inline=True)
def _excess(before: float, after: float, bound: float, relative: bool) -> float:
    """How far a step passes `bound`, which if `relative` is a share of the step's lower end."""
    lower = before if before < after else after
    return abs(after - before) - (bound * lower if relative else bound)


@jit(reorder=True)
def _total_excess(before: Floats, after: Floats, bound: float, relative: bool) -> float:
    """The sum of the steps' positive `_excess`: 0 if none passes `bound`, and NaN if one is NaN."""
    total = 0.0
    for t in range(len(before)):
        excess = _excess(before[t], after[t], bound, relative)
        total += 0.0 if excess <= 0 else excess
    return total


@jit()
def _rank_steps(values: Floats, relative: bool, leaders: Floats) -> int:
    """Fill `leaders` with the largest absolute steps in falling order, and return where the largest starts.

    A relative step is divided by its lower end, and is infinite unless that is positive. A NaN gives -1.
    """
    leaders[:] = 0.0
    largest_at = 0
    for start in range(0, len(values) - 1, _RUN):
        run = values[start : start + _RUN + 1]
        if leaders[-1] == math.inf:
            break
        if _total_excess(run[:-1], run[1:], leaders[-1], relative) == 0:
            continue
        for t in range(len(run) - 1):
            if _excess(run[t], run[t + 1], leaders[-1], relative) <= 0:
                continue
            step = abs(run[t + 1] - run[t])
            if math.isnan(step):
                return -1
            if relative:
                lower = min(run[t], run[t + 1])
                step = step / lower if lower > 0 else math.inf
            place = len(leaders) - 1
            while place and leaders[place - 1] < step:
                leaders[place] = leaders[place - 1]
                place -= 1
            leaders[place] = step
            if place == 0:
                largest_at = start + t
    return largest_at


@jit(heap=True)
def _is_ordinary(values: Floats, wild: int) -> bool:
    """Compare the largest step with the one after the `wild` largest, as differences and then as log ratios."""
    if len(values) < 2:
        return False
    leaders = np.empty(wild + 1)
    at = _rank_steps(values, False, leaders)
    is_bounded = abs(values[0]) + len(values) * leaders[0] <= MAX_MAGNITUDE
    if at < 0 or not is_bounded or leaders[0] > LEAST_GAP * leaders[-1]:
        return False
    for code in CODES:
        if abs(values[at]) == code or abs(values[at + 1]) == code:
            return False

    _rank_steps(values, True, leaders)
    largest = math.log1p(leaders[0])
    honest = math.log1p(leaders[-1])
    if honest < MOST_PRICE_STEP:
        return largest < LEAST_LOG_RATIO
    return largest <= LEAST_LOG_GAP * honest
