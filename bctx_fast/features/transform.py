"""From prices to what a model wants, and back."""

import math
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.imputation import bridged, next_bridge, with_absent_rows
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.times import show
from bctx_fast.utils.types import Floats

TRANSFORMS = ("diff", "log", "logreturn", "return")
NAMES = {"diff": "change", "log": "log", "logreturn": "log return", "return": "return"}

# Values pass for returns if their mean is within this many deviations of 0,
_MOST_MEAN = 0.3
# and their changes have at least this many times their deviation. Independent values have the root of 2.
_LEAST_CHANGE_DEVIATION = 0.75


class Transform(NamedTuple):
    """A transform, and the raw value that it has reached. NaN means that none is known."""

    name: str
    last: float = math.nan
    # Whether values have gone missing since `last`, so that the next change would span several steps.
    stale: bool = False
    # The factor by which `levels` stretches its first change. Only `resumed` sets it, and it is not saved.
    stretch: float = 1.0
    # Whether `levels` gives the running sums of the raw values. Only a forecast sets it, and it is not saved.
    summed: bool = False

    @property
    def gives_returns(self) -> bool:
        return self.name in ("logreturn", "return")

    @property
    def takes_differences(self) -> bool:
        return self.name != "log"

    def forward(self, raw: Floats, labels: Any = None) -> Floats:
        """The transformed values. A change is NaN where either of its ends is unknown."""
        if self.name != "diff" and (raw <= 0).any():
            at = int(np.argmax(raw <= 0))
            raise InputError(
                f"The {self.name} transform needs values above 0, and the one at "
                f"{at if labels is None else show(labels[at])} is {raw[at]:g}. "
                "Use diff, or no transform if these are returns already."
            )
        if self.name == "log":
            return np.log(raw)
        joined = np.concatenate(([self.last], raw))
        if self.name == "return":
            return raw / joined[:-1] - 1
        if self.name == "logreturn":
            joined = np.log(joined)
        return joined[1:] - joined[:-1]

    def whole_changes(self, raw: Floats, labels: Any = None) -> Floats:
        """As `forward`, but the value after missing ones is the whole change from the last known."""
        is_known = ~np.isnan(raw)
        known_labels = np.flatnonzero(is_known) if labels is None else labels[is_known]
        changes = np.full(len(raw), math.nan)
        changes[is_known] = self.forward(raw[is_known], known_labels)
        return changes

    def across_gaps(self, raw: Floats, labels: Any, recent: Floats) -> Floats:
        """As `forward`, but the value after missing ones is the change from the last known, as `bridged` makes it.

        `recent` holds the transformed values that came just before.
        """
        is_known = ~np.isnan(raw)
        if not self.takes_differences or (is_known.all() and not self.stale):
            return self.forward(raw, labels)
        changes = self.whole_changes(raw, labels)
        ends_gap = is_known & np.append(self.stale, ~is_known[:-1])
        if self.name != "return":
            return bridged(recent, changes, ends_gap)
        # Returns compound, and their logs add.
        logs = np.log1p(changes)
        bridged_logs = bridged(np.log1p(recent), logs, ends_gap)
        return np.where(bridged_logs == logs, changes, np.expm1(bridged_logs))

    def after(self, raw: Floats) -> "Transform":
        """The transform once it has passed these raw values."""
        if not math.isnan(raw[-1]):
            return Transform(self.name, float(raw[-1]))
        known = raw[~np.isnan(raw)]
        return Transform(self.name, float(known[-1]) if len(known) else self.last, stale=True)

    def resumed(self, recent: Floats) -> "Transform":
        """The transform whose `levels` follow `recent`. After a gap, their first change spans it, as in `bridged`."""
        if not self.stale or not self.takes_differences:
            return self
        offset, stretch = next_bridge(np.log1p(recent) if self.name == "return" else recent)
        start = self.last + offset if self.name == "diff" else self.last * math.exp(offset)
        return Transform(self.name, start, stretch=stretch)

    def levels(self, values: Floats) -> Floats:
        """The raw values that would give these, or if `summed` their running sums, with time along the first axis."""
        raw = self._undone(values)
        if not self.summed:
            return raw
        with np.errstate(over="ignore", invalid="ignore"):
            return np.cumsum(raw, axis=0)

    def _undone(self, values: Floats) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            if self.name == "log":
                return np.exp(values)
            if self.stretch != 1:
                values = np.concatenate((self._stretched(values[:1], self.stretch), values[1:]))
            if self.name == "return":
                return self.last * np.cumprod(1 + values, axis=0)
            sums = np.cumsum(values, axis=0)
            return self.last + sums if self.name == "diff" else self.last * np.exp(sums)

    def _stretched(self, changes: Floats, factor: float) -> Floats:
        """The changes over `factor` times as long. Returns compound."""
        if self.name == "return":
            return np.maximum(1 + changes, 0) ** factor - 1
        return factor * changes

    def levels_before(self, values: Floats) -> Floats:
        """The raw values behind these, the last of which is `last`. Those before a NaN cannot be told."""
        if self.name == "log":
            return np.exp(values)
        undone = 1 / (1 + values) - 1 if self.name == "return" else -values
        backwards = self.levels(undone[1:][::-1])
        return np.append(backwards[::-1], self.last)

    def rough_levels_before(self, values: Floats) -> Floats:
        """As `levels_before`, but through gaps, where they are NaN. They are exact unless `bridged` cut a change."""
        return np.where(np.isnan(values), math.nan, self.levels_before(np.nan_to_num(values)))

    def changes(self, before: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """The transformed value that leads from `before` to each level, and the log of its slope there."""
        with np.errstate(all="ignore"):
            if self.name == "diff":
                return levels - before, np.zeros(1)
            if self.name == "return":
                return levels / before - 1, -np.log(np.abs(before))
            return np.log(levels if self.name == "log" else levels / before), -np.log(levels)

    def first_changes(self, levels: Floats) -> tuple[Floats, Floats]:
        """`changes` for the step from `last`, which may be stretched."""
        whole, log_slope = self.changes(np.array([self.last]), levels)
        if self.stretch == 1:
            return whole, log_slope
        changes = self._stretched(whole, 1 / self.stretch)
        log_slope = log_slope - math.log(self.stretch)
        if self.name == "return":
            with np.errstate(all="ignore"):
                log_slope = np.where(whole > -1, log_slope + np.log1p(changes) - np.log1p(whole), -np.inf)
        return changes, log_slope


def checked_transform(name: Any) -> Transform | None:
    return None if name is None else Transform(checks.one_of("transform", name, TRANSFORMS))


def transformed(series: "pd.Series", name: str | None) -> "pd.Series":
    """The series after the named transform. All but "log" lose the first value."""
    transform = checked_transform(name)
    if transform is None:
        return series
    data = Observed(series.to_numpy(float), labels=series.index)
    gaps = Calendar.of(series.index).gaps(series.index)
    if gaps.counts is not None:
        data = with_absent_rows(data, gaps.counts, gaps.labels)
    values = data.given(transform.across_gaps(data.values, data.labels, np.zeros(0)))
    whole = pd.Series(values, series.index, name=series.name)
    return whole.iloc[1:] if transform.takes_differences else whole


def are_returns(model: object, transform: str | None, values: Floats) -> bool:
    """Whether a value at risk means anything: the values are returns, or are centred on 0 as returns are."""
    if transform is not None:
        return Transform(transform).gives_returns
    # Most baselines and all external forecasters lack the attribute.
    if getattr(model, "_models_returns", False):
        return True
    if len(values) <= 2:
        return False
    deviation = values.std()
    is_centred = abs(values.mean()) < _MOST_MEAN * deviation
    is_noisy = np.diff(values).std() > _LEAST_CHANGE_DEVIATION * deviation
    return bool(is_centred and is_noisy)
