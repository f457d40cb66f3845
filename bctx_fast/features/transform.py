"""From prices to what a model wants, and back."""

import math
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.features.calendar import Calendar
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

    @property
    def gives_returns(self) -> bool:
        return self.name in ("logreturn", "return")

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
        joined = np.concatenate(([math.nan if self.stale else self.last], raw))
        if self.name == "return":
            return raw / joined[:-1] - 1
        if self.name == "logreturn":
            joined = np.log(joined)
        return joined[1:] - joined[:-1]

    def after(self, raw: Floats) -> "Transform":
        """The transform once it has passed these raw values."""
        if not math.isnan(raw[-1]):
            return Transform(self.name, float(raw[-1]))
        known = raw[~np.isnan(raw)]
        return Transform(self.name, float(known[-1]) if len(known) else self.last, stale=True)

    def levels(self, values: Floats) -> Floats:
        """The raw values that would give these, with time along the first axis."""
        with np.errstate(over="ignore", invalid="ignore"):
            if self.name == "log":
                return np.exp(values)
            if self.name == "return":
                return self.last * np.cumprod(1 + values, axis=0)
            sums = np.cumsum(values, axis=0)
            return self.last + sums if self.name == "diff" else self.last * np.exp(sums)

    def levels_before(self, values: Floats) -> Floats:
        """The raw values behind these, the last of which is `last`. Those before a gap cannot be told."""
        if self.name == "log":
            return np.exp(values)
        undone = 1 / (1 + values) - 1 if self.name == "return" else -values
        backwards = self.levels(undone[1:][::-1])
        return np.append(backwards[::-1], self.last)

    def changes(self, before: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """The transformed value that leads from `before` to each level, and the log of its slope there."""
        with np.errstate(all="ignore"):
            if self.name == "diff":
                return levels - before, np.zeros(1)
            if self.name == "return":
                return levels / before - 1, -np.log(np.abs(before))
            return np.log(levels if self.name == "log" else levels / before), -np.log(levels)


def checked_transform(name: Any) -> Transform | None:
    return None if name is None else Transform(checks.one_of("transform", name, TRANSFORMS))


def transformed(series: "pd.Series", name: str | None) -> "pd.Series":
    """The series after the named transform. All but "log" lose the first value."""
    transform = checked_transform(name)
    if transform is None:
        return series
    values = pd.Series(transform.forward(series.to_numpy(float), series.index), series.index, name=series.name)
    if name == "log":
        return values
    # A change across a gap spans several steps, so it is missing too.
    changes = values.iloc[1:]
    absent = Calendar.of(series.index).gaps(series.index).counts
    return changes if absent is None else changes[absent[1:] == 0]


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
