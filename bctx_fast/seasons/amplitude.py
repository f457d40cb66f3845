"""The factor on the seasonal indices. It is 1 until a level shift, which may or may not scale the season with it.

On the square-root scale, a shift multiplies the slope dy/dw by some ratio r. A season that keeps its size in the
series' units then needs the factor 1 / r, and one that grows in proportion to the level needs r. The values after the
shift tell which.
"""

from bctx_fast.seasons.memory import (
    AMPLITUDE,
    AMPLITUDE_VARIANCE,
    FORMER_AMPLITUDE,
    FORMER_AMPLITUDE_VARIANCE,
    LAST_INDEX,
    LAST_VALUE,
    ROWS_SINCE,
)
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats

# The indices learn from residuals over the factor, so it is kept above this.
_LEAST = 0.05
# Once its variance is below this, the factor is taken as known.
_NEGLIGIBLE = 1e-5


@jit(inline=True)
def unsettle(memory: Floats, bend: float, before: float, after: float) -> None:
    """At a shift between two levels. The season is not amplified until the values show that it should be.

    With r the ratio of the slopes dy/dw = 1 + 2 bend max(w, 0) at the two levels:

        variance += (factor * min(|r - 1 / r| / 2, 1))^2,    factor /= max(r, 1)
    """
    ratio = (1 + 2 * bend * max(after, 0.0)) / (1 + 2 * bend * max(before, 0.0))
    memory[FORMER_AMPLITUDE] = memory[AMPLITUDE]
    memory[FORMER_AMPLITUDE_VARIANCE] = memory[AMPLITUDE_VARIANCE]
    memory[AMPLITUDE_VARIANCE] += (memory[AMPLITUDE] * min(abs(ratio - 1 / ratio) / 2, 1.0)) ** 2
    memory[AMPLITUDE] = max(memory[AMPLITUDE] / max(ratio, 1.0), _LEAST)


@jit(inline=True)
def restore(memory: Floats) -> None:
    """At a reversal: exchange the factor for the one before the last shift."""
    for present, former in ((AMPLITUDE, FORMER_AMPLITUDE), (AMPLITUDE_VARIANCE, FORMER_AMPLITUDE_VARIANCE)):
        memory[present], memory[former] = memory[former], memory[present]


@jit(inline=True)
def variance_of_forecast(memory: Floats, index: float) -> float:
    """What the factor's error adds to a forecast with this index. The level has absorbed its error at the last row."""
    return memory[AMPLITUDE_VARIANCE] * (index - memory[LAST_INDEX]) ** 2


@jit(inline=True)
def follow(memory: Floats, value: float, index: float) -> None:
    """Note a value that has set the level."""
    memory[LAST_VALUE] = value
    memory[LAST_INDEX] = index
    memory[ROWS_SINCE] = 0


@jit(inline=True)
def update(memory: Floats, value: float, index: float, noise: float) -> float:
    """A Kalman step on: change of value = factor * change of index + N(0, 2 noise). Returns the factor's change."""
    variance = memory[AMPLITUDE_VARIANCE]
    if not variance or memory[ROWS_SINCE]:
        return 0.0
    index_change = index - memory[LAST_INDEX]
    residual = value - memory[LAST_VALUE] - memory[AMPLITUDE] * index_change
    gain = variance * index_change / (variance * index_change**2 + 2 * noise)
    change = max(gain * residual, _LEAST - memory[AMPLITUDE])
    memory[AMPLITUDE] += change
    variance *= 1 - gain * index_change
    memory[AMPLITUDE_VARIANCE] = variance if variance > _NEGLIGIBLE else 0.0
    return change
