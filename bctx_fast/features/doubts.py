"""Values that are more likely errors than events: wild one-offs, codes such as 9999, wrong units and splits.

Honest extremes, however large, have lesser ones below them. An error stands apart from all the other steps of its
series. Doubts only ever make a warning, so they may rest on later values too.
"""

import math
import sys
from typing import Any

import numpy as np

from bctx_fast.data.labels import time_form
from bctx_fast.data.series import Observed, read_only
from bctx_fast.features.screening import (
    CODES,
    LEAST_GAP,
    LEAST_LOG_GAP,
    LEAST_LOG_RATIO,
    MOST_PRICE_STEP,
    is_ordinary,
    most_wild,
)
from bctx_fast.features.wild import LEAST_STEPS, is_mostly_still, moves_of
from bctx_fast.utils.times import show
from bctx_fast.utils.types import Bools, Floats, Ints

# With a Pareto tail, the largest value passes the next by (99th / 90th percentile) ** 3 in one sample of 1,000.
_TAIL_POWER = 3
# A step that changes the level by little, as a tick series' overnight move does, needs this many times the usual gap.
_SMALL_CHANGE_GAP = 10
# A code lies outside the other values by more than this many times their range. That leaves out the second share at
# each end, so that another wild value does not hide a code.
_CODE_DISTANCE = 2
_CODE_TRIM = 1e-4
# A split or a change of unit is this many times the mean absolute log step, and the second times any honest one.
_TIMES_THE_MEAN = 12
_TIMES_THE_LARGEST = 1.5
# A crash comes among other large moves, and a split does not: it is this many times the mean of those on either side.
_TIMES_THE_NEARBY_MEAN = 20
_NEARBY = 10
# The ratios of splits and of units. A step matches one to within this many mean absolute log steps,
# or to within the second share of its log, since the price also moves on the day.
_LOG_SPLITS = np.log([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 50, 100, 1000])
_SPLIT_TOLERANCE = 3
_LEAST_SPLIT_TOLERANCE = 0.1
# A crash can divide a price by any factor up to this, so a smaller one is doubtful only if it matches a split.
_LEAST_LOG_FACTOR = math.log(5)
# A series with honest steps past this factor may come near 0, as power prices do, and there ratios mean nothing.
_MOST_HONEST_LOG_STEP = math.log(3.2)
# A step that is undone within this many rows makes them all doubtful. Otherwise only the first at the new level is.
_LONGEST_EXCURSION = 10
# A lasting jump within this many first rows puts those in doubt, and not the rest of the series.
_MOST_WILD_AT_START = 3
# A step under this many times the largest that cannot be wild needs no examining.
_SAFE_STEPS = 3
_MOST_NAMED = 5


class Doubt(str):
    """The text of the warning on doubtful values. Its type tells it from other warnings.

    `rows` are their positions among the values given, and `labels` their labels, or None.
    """

    rows: Ints
    labels: Any


def doubt_of(data: Observed, rows: Ints | None = None) -> Doubt | None:
    """The warning that names these rows of a raw series, by default its `doubtful_rows`. None if there are none."""
    if rows is None:
        rows = doubtful_rows(data.values, data.exog)
    if not len(rows):
        return None
    named = ", ".join(f"{data.values[row]:g} at {place_of(data, row)}" for row in rows[:_MOST_NAMED].tolist())
    if len(rows) > _MOST_NAMED:
        named += f" and {len(rows) - _MOST_NAMED:,} more"
    counted = "1 value is" if len(rows) == 1 else f"{len(rows):,} values are"
    doubt = Doubt(
        f"{in_series(data.name)}{counted} doubtful: {named}. So large a jump suggests a wrong entry, a code for a "
        "missing value, a split or a change of unit. If it is one, correct the data; a fit takes corrections by "
        "update(values, revise=True), or --append with --revise."
    )
    doubt.rows = rows + data.skipped
    doubt.labels = None if data.labels is None else data.labels[rows]
    return doubt


def in_series(name: Any) -> str:
    """The words that start a warning about the series of this name."""
    return "" if name is None else f"In {str(name)!r}, "


def place_of(data: Observed, row: int) -> str:
    """A row's time or label, or failing those its position as the user counts it."""
    if time_form(data.labels):
        return show(data.labels[row])
    position = data.skipped + row
    if data.labels is None or data.labels[row] == position:
        return f"position {position}"
    return f"label {data.labels[row]}"


def doubtful_rows(values: Floats, exog: Floats | None = None) -> Ints:
    """The positions of the doubtful values of one raw series, shape (n,), which may have NaN.

    A jump is not doubtful where a regressor in `exog`, shape (n, columns), marks an event.
    """
    rows = np.flatnonzero(np.isfinite(values))
    known = read_only(values[rows].astype(float, copy=False))
    if len(known) <= LEAST_STEPS or is_ordinary(known):
        return rows[:0]
    is_code = _are_codes(known)
    codes = rows[is_code]
    rows = rows[~is_code]
    known = known[~is_code]

    is_jump = _wild_steps(known) | _wild_ratios(known)
    if exog is not None:
        is_jump &= ~_at_events(exog[rows])
    return np.union1d(codes, rows[_rows_of_jumps(known, np.flatnonzero(is_jump))])


def safe_step(recent: Floats) -> float:
    """A positive size below which the next step after these values raises no doubt."""
    steps = np.abs(np.diff(recent[~np.isnan(recent)]))
    moves = np.sort(steps[steps > 0])
    if not len(moves):
        return sys.float_info.min
    wild = min(most_wild(len(steps)), len(moves) // 2)
    return _SAFE_STEPS * float(moves[-1 - wild])


def _are_codes(values: Floats) -> Bools:
    """Which values are codes far outside the others, or are not positive among prices."""
    is_code = np.isin(np.abs(values), CODES)
    others = values[~is_code]
    if len(others) < LEAST_STEPS:
        return np.zeros(len(values), bool)
    low, high = np.quantile(others, [_CODE_TRIM, 1 - _CODE_TRIM], method="nearest")
    margin = _CODE_DISTANCE * (high - low)
    is_far = (values < low - margin) | (values > high + margin)
    is_code &= is_far | ((values < 0) & (others.min() >= 0))

    lacks_price = (values <= 0) & ~is_code
    if 0 < 2 * lacks_price.sum() <= most_wild(len(values) - 1):
        prices = values[~(is_code | lacks_price)]
        sizes = np.abs(np.diff(np.log(prices)))
        if len(sizes) >= LEAST_STEPS and sizes.max() < LEAST_LOG_RATIO and _moves_like_a_price(sizes):
            is_code |= lacks_price
    return is_code


def _sorted_moves(sizes: Floats) -> tuple[Floats, int]:
    """The sizes above 0 in rising order, and how many of them are too ordinary to be wild."""
    moves = np.sort(sizes[sizes > 0])
    return moves, max(len(moves) - most_wild(len(sizes)), LEAST_STEPS)


def _moves_like_a_price(sizes: Floats) -> bool:
    """Whether these absolute log steps are all small, but for the few that may be wild."""
    moves, honest = _sorted_moves(sizes)
    return len(moves) >= honest and bool(moves[honest - 1] < MOST_PRICE_STEP)


def _wild_steps(values: Floats) -> Bools:
    """Which steps lie above a gap in the sorted sizes that is too wide for the tail below it."""
    sizes = np.abs(np.diff(values))
    moves, honest = _sorted_moves(sizes)
    for count in range(honest, len(moves)):
        tail = moves[count * 99 // 100] / moves[count * 9 // 10]
        # A series that seldom moves has shown little of its tail.
        gap = max(LEAST_GAP, tail**_TAIL_POWER) * len(sizes) / len(moves)
        bound = gap * moves[count - 1]
        if moves[count] > bound:
            nearer_zero = np.minimum(np.abs(values[1:]), np.abs(values[:-1]))
            is_small_change = sizes < math.expm1(LEAST_LOG_RATIO) * nearer_zero
            return sizes > np.where(is_small_change, _SMALL_CHANGE_GAP * bound, bound)
    return np.zeros(len(sizes), bool)


def _wild_ratios(values: Floats) -> Bools:
    """Which steps of a positive series multiply it as a split does, or by far more than any other step."""
    is_wild = np.zeros(len(values) - 1, bool)
    if values.min() <= 0:
        return is_wild
    sizes = np.abs(np.diff(np.log(values)))
    moves, honest = _sorted_moves(sizes)
    if len(moves) <= honest:
        return is_wild
    mean = moves[:honest].mean()
    is_large = sizes > max(_TIMES_THE_MEAN * mean, LEAST_LOG_RATIO, moves[honest - 1])

    if moves[honest - 1] < MOST_PRICE_STEP:
        for step in np.flatnonzero(is_large).tolist():
            nearby = slice(max(0, step - _NEARBY), step + _NEARBY + 1)
            neighbours = sizes[nearby][~is_large[nearby]]
            nearby_mean = neighbours.mean() if len(neighbours) else mean
            tolerances = np.maximum(_SPLIT_TOLERANCE * max(mean, nearby_mean), _LEAST_SPLIT_TOLERANCE * _LOG_SPLITS)
            matches_a_split = (np.abs(sizes[step] - _LOG_SPLITS) < tolerances).any()
            is_wild[step] = matches_a_split and sizes[step] > _TIMES_THE_NEARBY_MEAN * nearby_mean
        is_wild &= sizes > _TIMES_THE_LARGEST * sizes[~is_wild].max()
    for count in range(honest, len(moves)):
        if moves[count - 1] > _MOST_HONEST_LOG_STEP:
            break
        if moves[count] > max(LEAST_LOG_GAP * moves[count - 1], _LEAST_LOG_FACTOR):
            return is_wild | (is_large & (sizes >= moves[count]))
    return is_wild


def _at_events(exog: Floats) -> Bools:
    """Which steps come with a move of a regressor that mostly stands still."""
    event_columns = [column for column in range(exog.shape[1]) if is_mostly_still(exog[:, column])]
    return np.count_nonzero(moves_of(exog[:, event_columns]), axis=1) > 0


def _rows_of_jumps(values: Floats, jumps: Ints) -> list[int]:
    """The rows that are out of line, where each jump leads from values[jump] to the next value."""
    rows: list[int] = []
    pending = jumps.tolist()
    while pending:
        jump = pending.pop(0)
        size = abs(values[jump + 1] - values[jump])
        soon = [later for later in pending if later - jump <= _LONGEST_EXCURSION]
        returns = [later for later in soon if abs(values[later + 1] - values[jump]) < size / 2]
        if returns:
            rows += range(jump + 1, returns[0] + 1)
            pending = [later for later in pending if later > returns[0]]
        elif jump < _MOST_WILD_AT_START:
            rows += range(jump + 1)
        else:
            rows.append(jump + 1)
    return rows
