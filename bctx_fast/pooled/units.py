"""Each series' own units. A pooled model sees (y - center) / scale, so that series of any size look alike."""

from typing import NamedTuple

import numpy as np

from bctx_fast.utils.checks import MAX_MAGNITUDE
from bctx_fast.utils.types import Floats, Ints

# A size counts as at most this many times the median one, so that one wild value cannot set a scale.
_MOST_MEDIANS = 10.0
# A move of this many typical ones is no move of a market: it is a wrong unit, a split or a code for a missing value.
WILD = 30.0
# A forecast widens with a gap up to this many dates, about a year of trading.
_LONGEST_GAP = 250
# A series' units are fixed only once it has this many values.
_FEWEST_VALUES = 12


class Units(NamedTuple):
    """Every field has a row for each series. A series that has not started has a scale of NaN."""

    center: Floats
    scale: Floats
    # The usual number of dates from one value to the next.
    spacing: Floats
    # The typical absolute step, where a series is watched for unrest. Otherwise NaN.
    step: Floats
    # What each column of exog, and of the context, is divided by.
    exog: Floats
    context: Floats

    @classmethod
    def unknown(cls, count: int, exog_width: int, context_width: int) -> "Units":
        return cls(
            center=np.zeros(count),
            scale=np.full(count, np.nan),
            spacing=np.ones(count),
            step=np.full(count, np.nan),
            exog=np.ones((count, exog_width)),
            context=np.ones((count, context_width)),
        )

    def with_unknown(self, count: int) -> "Units":
        """A copy with this many more series, which have not started."""
        new = Units.unknown(count, self.exog.shape[1], self.context.shape[1])
        return Units(*(np.concatenate(pair) for pair in zip(self, new, strict=True)))

    def of_rows(self, series: Ints, gaps: Ints | Floats, spans_gaps: bool) -> tuple[Floats, Floats]:
        """The centre and the unit of each row, given its series and the gap before it.

        With `spans_gaps`, a value is the change over the k steps since the last one. As in a random walk with a drift,
        it has k times the centre and sqrt(k) times the scale.
        """
        if not spans_gaps:
            return self.center[series], self.scale[series]
        spacing = self.spacing[series]
        centers = self.center[series] * steps_spanned(gaps, spacing)
        units = self.scale[series] * np.sqrt(widening_steps(gaps, spacing))
        return centers, units

    def of_signal(self, values: Floats, series: int) -> Floats:
        """Values of what a tree quantises, in this series' standard units: of its context, or else of itself."""
        if self.context.shape[1]:
            return values / self.context[series, 0]
        return (values - self.center[series]) / self.scale[series]

    def to_signal(self, values: Floats, series: int) -> Floats:
        """The inverse of `of_signal`."""
        if self.context.shape[1]:
            return values * self.context[series, 0]
        return self.center[series] + self.scale[series] * values

    def typical(self) -> "Units":
        """Those of a single series, each the median over the series that have started."""
        has_started = ~np.isnan(self.scale)
        return Units(*(np.median(field[has_started], axis=0, keepdims=True) for field in self))


def steps_spanned(gaps: Ints | Floats, spacing: Floats | float) -> Floats:
    """How many of a series' usual steps lie between its last value and one that follows this gap; at least 1."""
    return np.maximum((1 + gaps) / spacing, 1.0)


def widening_steps(gaps: Ints | Floats, spacing: Floats | float) -> Floats:
    """Those of `steps_spanned` by which a forecast widens."""
    return steps_spanned(np.minimum(gaps, _LONGEST_GAP), spacing)


def as_single_steps(changes: Floats, gaps: Ints, spacing: float, has_drift: bool) -> Floats:
    """One series' changes, with each that spans a gap brought to the mean and the variance of a single step."""
    steps = steps_spanned(gaps, spacing)
    spreads = np.sqrt(widening_steps(gaps, spacing))
    drift = np.median(changes / steps) if has_drift else 0.0
    # This is drift + (changes - steps * drift) / spreads, in a form that is exact where there is no gap.
    return (changes - (steps - spreads) * drift) / spreads


def typical_size(values: Floats) -> float:
    """The winsorised mean of the absolute values that are not 0, or NaN if there are none."""
    sizes = np.abs(values)
    sizes = sizes[sizes > 1 / MAX_MAGNITUDE]
    if not len(sizes):
        return np.nan
    return float(np.minimum(sizes, _MOST_MEDIANS * np.median(sizes)).mean())


def typical_step(values: Floats) -> float:
    """The median absolute step that is not 0, which a change of unit in part of the series barely moves."""
    sizes = np.abs(np.diff(values))
    return float(np.median(sizes[sizes > 0])) if sizes.any() else np.nan


def column_sizes(table: Floats) -> Floats:
    """The typical size of each column, or 1 for a column of zeros. A column of 0 and 1 thus stays as it is."""
    return np.nan_to_num([typical_size(column) for column in table.T], nan=1.0)


def values_to_start(values: Floats, least: int, fewest_moves: int) -> int | None:
    """How many of its first values a series needs to fix its units, and at least `least`. None if it has too few."""
    least = max(least, _FEWEST_VALUES)
    # Move j leads from value j to value j + 1, so it is seen once j + 2 values are.
    moves = np.flatnonzero(np.abs(np.diff(values)) > 1 / MAX_MAGNITUDE)
    if len(values) < least or len(moves) < fewest_moves:
        return None
    return max(least, int(moves[fewest_moves - 1]) + 2)
