"""Wild values: how far is too far, and the filters that keep one out of a series' features.

The filters are operations of a program. Each has a few numbers of state at `memory[at:]`, which it updates.
"""

import numpy as np

from bctx_fast.features.ewma import next_average
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Bools, Floats

# Fewer steps than this say nothing of a series' usual step.
LEAST_STEPS = 8
# A regressor is mostly still if it moves in less than this share of the rows.
_MOVING_SHARE = 0.5
# A size is wild beyond this multiple of the largest that recurs. For normal values that is 11.5 deviations.
_TIMES_THE_RECURRING = 4.0
# A size recurs if this share of all sizes reach it, and at least this many: a wild value makes two wild steps.
_RECURRING_SHARE = 0.004
_FEWEST_RECURRENCES = 7
# A code such as 9999 may recur too. So what recurs is at most this multiple of what this share of the sizes reach.
_TIMES_THE_COMMON = 10.0
_COMMON_SHARE = 0.03
# A filter's bound is also at least this multiple of an EWMA of its clipped steps, so that it follows a rising scale.
_TIMES_THE_RECENT = 16.0
_RECENT_RATE = 0.02
# A series starts at its first value, unless that is wild beside the median of this many.
_STARTING_ROWS = 7
# A new level is settled after this many rows. Until then a stationary series' shift is still being estimated.
_SETTLING_ROWS = 64.0

# The state of both filters: the least bound, the EWMA of clipped steps, and what a step is measured from.
LEAST_BOUND, RECENT_STEP, REFERENCE = range(3)
# That of `guard` goes on: the sum of all shifts, that sum before the last shift, the rows since then, the missing rows
# since the last value, and whether that value was suspect.
SHIFT, FORMER_SHIFT, AGE, MISSED, WAS_SUSPECT = range(3, 8)
GUARD_AT_REST = (0.0, 0.0, _SETTLING_ROWS, 0.0, 0.0)


def wild_bound(deviations: Floats) -> float:
    """The absolute value beyond which one of these is wild. Zeros and NaN are ignored; with nothing else it is inf."""
    sizes = np.abs(deviations)
    sizes = sizes[sizes > 0]
    count = len(sizes)
    if not count:
        return np.inf
    recurrences = min(max(int(_RECURRING_SHARE * count), _FEWEST_RECURRENCES), count)
    common_rank = count - max(int(_COMMON_SHARE * count), recurrences)
    sizes.partition(common_rank)
    largest = np.sort(sizes[common_rank:])
    return _TIMES_THE_RECURRING * float(min(largest[-recurrences], _TIMES_THE_COMMON * largest[0]))


def winsorised(deviations: Floats) -> Floats:
    """Values about 0, with the wild ones clipped."""
    bound = wild_bound(deviations)
    return deviations.clip(-bound, bound)


def without_wild(values: Floats) -> Floats:
    """The values, less those that lie wildly far from their median."""
    deviations = values - np.median(values)
    return values[np.abs(deviations) <= wild_bound(deviations)]


def moves_of(exog: Floats) -> Bools:
    """Which rows after the first differ from the one before. A step to or from NaN is no move."""
    return np.abs(np.diff(exog, axis=0)) > 0


def is_mostly_still(regressor: Floats) -> bool:
    """Whether a regressor is like a dummy or a posted price. Its moves are meant, and excuse a jump of the series."""
    return bool(moves_of(regressor).mean() < _MOVING_SHARE)


def starting_value(values: Floats, step_bound: float) -> float:
    """The first value, or if that is wild the median of the first few."""
    median = float(np.median(values[:_STARTING_ROWS]))
    return float(values[0]) if abs(values[0] - median) <= step_bound else median


@jit(inline=True)
def _bound(memory: Floats, at: int) -> float:
    return max(memory[at + LEAST_BOUND], _TIMES_THE_RECENT * memory[at + RECENT_STEP])


@jit(inline=True)
def cap(memory: Floats, at: int, value: float, follows: float, is_unknown: bool) -> float:
    """The value, kept within the bound of the last result if `follows` is 1, and of 0 if it is 0.

    A clipped step raises the bound by up to 30%, so a lasting change of level or scale is soon let through.
    """
    bound = _bound(memory, at)
    reference = memory[at + REFERENCE]
    capped = min(max(value, reference - bound), reference + bound)
    if not is_unknown:
        memory[at + RECENT_STEP] = next_average(memory[at + RECENT_STEP], abs(capped - reference), _RECENT_RATE)
        memory[at + REFERENCE] = follows * capped
    return capped


@jit()
def guard(memory: Floats, at: int, value: float, rate: float, is_excused: bool, is_missing: bool) -> tuple[float, bool]:
    """The value less all level shifts so far, and whether it is suspect. A suspect value gives the reference.

    The reference is an EWMA of the results at this `rate`, which is 1 for a persistent series. A value is suspect if it
    is further from that than the bound, which missing rows widen, and is not excused. A second suspect value in a row
    is a level shift. So is a single one that is back at the level before the last shift.
    """
    reference = memory[at + REFERENCE]
    usual_bound = _bound(memory, at)
    bound = np.inf if is_excused else usual_bound * (1.0 + memory[at + MISSED])
    shift = memory[at + SHIFT]
    step = abs(value - shift - reference)
    if is_missing:
        memory[at + MISSED] += 1.0
        return (value - shift if step <= bound else reference), False

    memory[at + RECENT_STEP] = next_average(memory[at + RECENT_STEP], min(step, usual_bound), _RECENT_RATE)
    memory[at + AGE] += 1.0
    if step > bound:
        if abs(value - memory[at + FORMER_SHIFT] - reference) <= usual_bound:
            memory[at + SHIFT] = memory[at + FORMER_SHIFT]
            memory[at + FORMER_SHIFT] = shift
            memory[at + AGE] = _SETTLING_ROWS + 1.0
        elif memory[at + WAS_SUSPECT]:
            if memory[at + AGE] > _SETTLING_ROWS:
                memory[at + FORMER_SHIFT] = shift
            memory[at + SHIFT] = value - reference
            memory[at + AGE] = 1.0
        else:
            memory[at + WAS_SUSPECT] = 1.0
            return reference, True
    memory[at + WAS_SUSPECT] = 0.0
    memory[at + MISSED] = 0.0

    if rate < 1 and memory[at + AGE] <= _SETTLING_ROWS:
        # The shift is the mean of the values since, less the reference, which stands still meanwhile.
        memory[at + SHIFT] = next_average(memory[at + SHIFT], value - reference, 1.0 / memory[at + AGE])
        rate = 0.0
    # A huge shift leaves no digits of the difference.
    steady = min(max(value - memory[at + SHIFT], reference - bound), reference + bound)
    memory[at + REFERENCE] = next_average(reference, steady, rate)
    return steady, False
