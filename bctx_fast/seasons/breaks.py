"""Finding additive outliers and level shifts in training values, from their one-step changes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bctx_fast.seasons.tuning import SCREENING
from bctx_fast.utils.types import Floats, Ints

# With fewer changes than this, none can be called unusual.
_FEWEST_CHANGES = 5
# A change below this share of the largest value is rounding.
ROUNDING = 1e-12
# An outlier makes two large changes, and two in a row make three. They are left out of the local scale.
_OWN_CHANGES = 3
# At either end of the series, more values than this at another level are a shift, and not outliers.
_LONGEST_AT_AN_END = 2
# A period longer than this may be no whole number of rows, so what recurs in it may come a row early or late.
_LONGEST_EXACT_PERIOD = 24


class Break(NamedTuple):
    """Outliers in the rows from `start` up to `stop`; or, where the two are equal, a new level from that row on."""

    start: int
    stop: int
    # The change that gave it away.
    size: float

    @property
    def is_shift(self) -> bool:
        return self.start == self.stop


def find_breaks(values: Floats, rows: Ints, periods: Sequence[float], least_size: float = 0.0) -> list[Break]:
    """The breaks among `values`, which were observed at `rows`, in order.

    A change that recurs one of `periods` away is a season, and no break. Nor is one below `least_size`.
    """
    if len(values) <= _FEWEST_CHANGES:
        return []
    slopes = np.diff(values) / np.diff(rows)
    middle = len(slopes) // 2
    drift = np.partition(slopes, middle)[middle]
    changes = slopes - drift
    suspects = _outlying(np.abs(changes), max(least_size, ROUNDING * np.abs(values).max()))
    if not suspects:
        return []

    periods = [*periods, *_repeated_spacings(rows[1:][suspects], changes[suspects])]
    detrended = values - drift * rows
    breaks = []
    explained_until = 0
    for position in suspects:
        if position < explained_until or _recurs(changes, rows[1:], position, periods):
            continue
        size = float(changes[position])
        excursion = _excursion(detrended, position)
        if excursion is not None:
            start, explained_until = excursion
            breaks.append(Break(int(rows[start]), int(rows[explained_until - 1]) + 1, size))
        elif _lasts(detrended, position):
            row = int(rows[position + 1])
            breaks.append(Break(row, row, size))
    return breaks


def _outlying(sizes: Floats, least_size: float) -> list[int]:
    """The positions of the sizes that stand far above the rest, both of the whole series and of their neighbours.

    This is the generalised ESD test: for the largest j at which the j-th size exceeds a multiple of the root mean
    square of the smaller ones, the j largest are outliers. j is bounded, so frequent spikes are not outliers.
    """
    n = len(sizes)
    multiple = SCREENING.training_gate * (1 + (SCREENING.doubling_changes / n) ** 2)
    most = max(SCREENING.few_changes, int(SCREENING.outlying_share * n))
    most = min(most, max(n // 4, 2))
    squares = np.sort(sizes) ** 2
    mean_squares = squares.cumsum()[-most - 1 : -1] / np.arange(n - most, n)
    largest = squares[-most:]
    is_outlying = (largest > multiple**2 * mean_squares) & (largest > least_size**2)
    if not is_outlying.any():
        return []
    positions = np.flatnonzero(sizes**2 >= largest[is_outlying.argmax()]).tolist()
    return [position for position in positions if sizes[position] > multiple * _local_scale(sizes, position)]


def _local_scale(sizes: Floats, position: int) -> float:
    """The root mean square of the sizes near this one, less the largest few."""
    near = sizes[max(position - SCREENING.neighbours, 0) : position + SCREENING.neighbours + 1]
    return float(np.sqrt(np.mean(np.sort(near)[:-_OWN_CHANGES] ** 2)))


def _repeated_spacings(rows: Ints, changes: Floats) -> list[int]:
    """The spacings at which three large rises, or three large falls, follow one another."""
    found = []
    for same_sign in (rows[changes > 0], rows[changes < 0]):
        spacings = np.diff(same_sign)
        is_repeated = (spacings[1:] == spacings[:-1]) & (spacings[1:] > 1)
        found += spacings[1:][is_repeated].tolist()
    return sorted(set(found))


def _recurs(changes: Floats, rows: Ints, position: int, periods: Sequence[float]) -> bool:
    """Whether a change of the same sign, and not much smaller, comes one period before or after this one."""
    for period in periods:
        slack = 1.5 if period > _LONGEST_EXACT_PERIOD else 0.5
        for row in (rows[position] - period, rows[position] + period):
            first, stop = np.searchsorted(rows, (row - slack, row + slack))
            if (changes[first:stop] / changes[position] > SCREENING.similar_size).any():
                return True
    return False


def _excursion(values: Floats, position: int) -> tuple[int, int] | None:
    """The start and stop of the shortest run of outliers that begins or ends with the change after `position`.

    The values on either side of the run must be much nearer to each other than to any value in it.
    """
    n = len(values)
    edge = position + 1
    for length in range(1, min(SCREENING.longest_excursion, max(n // 6, 2)) + 1):
        for start in (edge, edge - length):
            stop = start + length
            if start < 1 or stop >= n:
                continue
            before = values[start - 1]
            after = values[stop]
            distance = np.abs(values[start:stop] - (before + after) / 2).min()
            if abs(after - before) < distance / 2:
                return start, stop
    if edge <= _LONGEST_AT_AN_END:
        return 0, edge
    if n - edge <= _LONGEST_AT_AN_END:
        return edge, n
    return None


def _lasts(values: Floats, position: int) -> bool:
    """Whether at least half of the change after `position` is still there in the medians on either side."""
    edge = position + 1
    window = 2 * SCREENING.longest_excursion
    lasting = np.median(values[edge : edge + window]) - np.median(values[max(edge - window, 0) : edge])
    return bool(lasting / (values[edge] - values[position]) > 0.5)
