"""Judging each new value against its forecast: ordinary, an outlier, or the start of a new level.

A residual beyond the gate is a surprise. A first surprise is held: it teaches nothing, as if it were missing. If the
next value is a surprise of about the same size, the level has shifted. A surprise that reverses the last shift is
believed at once, so two outliers in a row leave no trace. Every surprise widens the next few forecasts.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.seasons import amplitude
from bctx_fast.seasons.memory import (
    AMPLITUDE,
    EXTRA_VARIANCE,
    FORMER_AMPLITUDE,
    HELD_COUNT,
    HELD_RESIDUAL,
    LARGEST,
    LAST_SHIFT,
    ROWS_UNSEEN,
    USUAL_VARIANCE,
)
from bctx_fast.seasons.tuning import SCREENING, WatchRules
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats

ORDINARY, HELD, SHIFT, REVERSAL = range(4)

# Extra variance below this share of the forecast's own is dropped.
_NEGLIGIBLE = 0.01


class Watch(NamedTuple):
    """One series' memory of surprises, and what is recorded of some rows. The records have shape (rows,)."""

    rules: WatchRules
    bend: float
    memory: Floats
    verdicts: Floats
    # What a shift at the row added to the level, or 0.
    shifts: Floats
    # Known before the row's value: the members' average location and variance, the extra variance, and the season.
    locs: Floats
    variances: Floats
    extra_variances: Floats
    seasons: Floats

    @classmethod
    def of(cls, memory: Floats, rows: int, bend: float = 0.0, rules: WatchRules = SCREENING.watch) -> "Watch":
        return cls(rules, bend, memory, *np.zeros((6, rows)))


@jit(inline=True)
def _verdict(rules: WatchRules, memory: Floats, residual: float, index: float, gate: float) -> int:
    if not abs(residual) > gate:
        return ORDINARY
    without_last_shift = residual + memory[LAST_SHIFT] + (memory[AMPLITUDE] - memory[FORMER_AMPLITUDE]) * index
    if abs(without_last_shift) < min(gate, rules.agreement * abs(residual)):
        return REVERSAL
    held = memory[HELD_RESIDUAL]
    agrees = abs(residual - held) < rules.agreement * max(abs(residual), abs(held))
    if memory[HELD_COUNT] >= rules.most_held or (memory[HELD_COUNT] > 0 and agrees):
        return SHIFT
    return HELD


@jit(scalar=True)
def judge(watch: Watch, t: int, value: float, index: float) -> int:
    """The verdict on row t, whose location and variance are recorded. A missing value (NaN) is ordinary.

    With e the residual, and s^2 the larger of the forecast's variance and the usual one:

        surprise        |e| > limit = max(gate s, over_largest * the largest ordinary residual)
        usual variance  += rate (min(e^2, limit^2) - usual variance)
        extra variance  = max(decay * extra variance, min(|e| / 2, most_extra s)^2 after a surprise)

    Frequent surprises raise the usual variance until they are surprises no more.
    """
    rules = watch.rules
    memory = watch.memory
    memory[EXTRA_VARIANCE] *= rules.decay
    if memory[EXTRA_VARIANCE] < _NEGLIGIBLE * watch.variances[t]:
        memory[EXTRA_VARIANCE] = 0.0
    if math.isnan(value):
        return ORDINARY

    residual = value - watch.locs[t]
    spread = math.sqrt(max(watch.variances[t], memory[USUAL_VARIANCE]))
    gate = max(rules.gate * spread, rules.over_largest * memory[LARGEST])
    verdict = _verdict(rules, memory, residual, index, gate)
    memory[USUAL_VARIANCE] += rules.rate * (min(abs(residual), gate) ** 2 - memory[USUAL_VARIANCE])
    memory[LARGEST] *= rules.largest_decay
    if verdict == ORDINARY and not memory[ROWS_UNSEEN]:
        memory[LARGEST] = max(memory[LARGEST], abs(residual))
    if verdict == SHIFT and memory[HELD_COUNT] >= rules.most_held:
        # So many surprises that disagree mean that the noise itself has grown.
        half_change = (residual - memory[HELD_RESIDUAL]) / 2
        memory[USUAL_VARIANCE] = max(memory[USUAL_VARIANCE], half_change**2)
        spread = max(spread, abs(half_change))
    if verdict != ORDINARY:
        extra = min(abs(residual) / 2, rules.most_extra * spread)
        memory[EXTRA_VARIANCE] = max(memory[EXTRA_VARIANCE], extra**2)

    if verdict == SHIFT:
        amplitude.unsettle(memory, watch.bend, watch.locs[t] - watch.seasons[t], value - watch.seasons[t])
        memory[LAST_SHIFT] = residual + watch.seasons[t] - memory[AMPLITUDE] * index
        watch.shifts[t] = memory[LAST_SHIFT]
    elif verdict == REVERSAL:
        amplitude.restore(memory)
        memory[LAST_SHIFT] *= -1
        watch.shifts[t] = memory[LAST_SHIFT]
    memory[HELD_COUNT] = memory[HELD_COUNT] + 1 if verdict == HELD else 0.0
    memory[HELD_RESIDUAL] = residual
    watch.verdicts[t] = verdict
    return verdict
