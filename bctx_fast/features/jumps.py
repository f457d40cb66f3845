"""New values that look nothing like the old ones, as after a split of shares or a change of unit."""

import math

import numpy as np

from bctx_fast.features.transform import Transform
from bctx_fast.utils.types import Floats

# A jump is a step beyond both these multiples, of the mean and of the largest recent absolute step.
_TIMES_THE_MEAN = 12
_TIMES_THE_LARGEST = 2
# Fewer recent steps than this say too little.
_LEAST_STEPS = 8
# A jump is reported if the level changes by more than this factor, which is just under a three-for-two split.
_LEAST_FACTOR = 1.45
# Where levels have no ratio, it is reported from this multiple of the threshold.
_TIMES_THE_THRESHOLD = 3
_MOST_JUMPS_EXAMINED = 16
# Keeps an exponential finite.
_MOST_LOG_RATIO = 200


def jump_threshold(recent: Floats) -> float:
    """A step that would be far beyond any between these values. It is infinite if they say too little."""
    steps = np.abs(np.diff(recent[~np.isnan(recent)]))
    if len(steps) < _LEAST_STEPS or not steps.any():
        return math.inf
    return max(_TIMES_THE_MEAN * steps.mean(), _TIMES_THE_LARGEST * steps.max())


def _level_ratio(recent: Floats, new: Floats, at: int, transform: Transform | None) -> float:
    """The raw level at new[at] over the one before. It is not positive where levels have no ratio."""
    value = new[at]
    before = new[at - 1] if at else recent[-1]
    if transform is None:
        return value / before if before > 0 and recent.min() > 0 else 0.0
    if transform.name == "diff":
        level = transform.last + new[:at].sum()
        return 1 + value / level if level > 0 else 0.0
    if transform.name == "return":
        return 1 + value
    log_ratio = value - before if transform.name == "log" else value
    return math.exp(min(log_ratio, _MOST_LOG_RATIO))


def jump_note(recent: Floats, new: Floats, transform: Transform | None) -> str:
    """A warning of the first new value that looks like a split of shares or a change of unit; empty if none does."""
    recent = recent[~np.isnan(recent)]
    new = new[~np.isnan(new)]
    threshold = jump_threshold(recent)
    steps = np.abs(np.diff(np.concatenate((recent[-1:], new))))
    for at in np.flatnonzero(steps > threshold)[:_MOST_JUMPS_EXAMINED].tolist():
        ratio = _level_ratio(recent, new, at, transform)
        if ratio > _LEAST_FACTOR:
            found = f"is {ratio:.3g} times larger than the one before"
        elif ratio > 0 and 1 / ratio > _LEAST_FACTOR:
            found = f"is {1 / ratio:.3g} times smaller than the one before"
        elif ratio <= 0 and steps[at] > _TIMES_THE_THRESHOLD * threshold:
            found = f"({new[at]:g}) is far outside the recent ones"
        else:
            continue
        return (
            f"A new value {found}, which looks like a split or a change of unit. "
            "It was taken in; if that is the cause, adjust the series and fit again."
        )
    return ""
