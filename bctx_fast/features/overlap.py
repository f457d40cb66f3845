"""New rows that repeat or revise old ones, or that look nothing like them."""

import math
from typing import Any

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.features.record import block_of
from bctx_fast.features.transform import Transform
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.times import show
from bctx_fast.utils.types import Floats


def count_repeats(held: Observed, data: Observed, first_label: Any, ticks: bool) -> int:
    """How many leading rows are at or before the fit's last, once they are found to agree with it."""
    new = data.labels
    dated = np.asarray(held.labels.notna())
    labels, old, block = held.labels[dated], block_of(held)[:, dated], block_of(data)
    first, stop = (int(new.searchsorted(label, side)) for label, side in ((labels[0], "left"), (labels[-1], "right")))
    if new[-1] < first_label:
        raise InputError(
            f"Dates are out of order: {show(new[0])} is before the fit's last, {show(labels[-1])}. "
            "Give later dates, or fit the whole series again."
        )
    if ticks and labels[0] < labels[-1]:
        # Only some of the ticks at the oldest time may be held.
        first = int(new.searchsorted(labels[0], "right"))
    # Ticks that share a time are matched in order. A batch may also start partway through them.
    times = new[first:stop]
    rank = np.arange(len(times)) - times.searchsorted(times, "left")
    at, ends = labels.searchsorted(times, "left") + rank, labels.searchsorted(times, "right")
    known = at < ends
    given, kept = block[:, first:stop], old[:, np.minimum(at, len(labels) - 1)]
    # Transforms of the same prices may differ in their last digits.
    tolerance = 1e-10 * np.ptp(
        np.where(np.isfinite(old), old, np.nan_to_num(old[:, :1], posinf=0)), axis=1, keepdims=True
    )
    close = np.isfinite(kept) & (np.abs(given - kept) <= tolerance + 1e-14 * np.abs(kept))
    same = known & (np.isnan(given) | close).all(axis=0)
    if same.all():
        return stop
    row = int(same.argmin())
    if ticks and times[row] == labels[-1] and (not known[row] or new[0] == labels[-1]):
        return 0 if known[row] else first + row
    if not known[row] or np.isinf(kept[0, row]):
        raise InputError(
            f"Dates are out of order: {show(times[row])} is not in the fit, which runs to {show(labels[-1])}. "
            "Fit the whole series again to include it."
        )
    raise InputError(
        f"The value for {show(times[row])} was revised: the fit holds {kept[:, row].tolist()}, and the new data "
        f"has {given[:, row].tolist()}. Fit the revised series again, or give only later dates."
    )


def in_terms_of(own: Any, labels: Any) -> Any:
    """New times, in the form and zone of a fit's."""
    zone, own_zone = getattr(labels, "tz", None), getattr(own, "tz", None)
    periods_differ = isinstance(own, pd.PeriodIndex) and labels.dtype != own.dtype
    if own.dtype.kind != labels.dtype.kind or (zone is None) != (own_zone is None) or periods_differ:
        raise InputError(f"The new dates are {labels.dtype}, but the fit's are {own.dtype}. Convert them first.")
    return labels if zone is None else labels.tz_convert(own_zone)


def usual_reach(recent: Floats) -> float:
    """A step between these values that would be far beyond any of theirs."""
    steps = np.abs(np.diff(recent[~np.isnan(recent)]))
    return max(12 * steps.mean(), 2 * steps.max()) if len(steps) >= 8 and steps.any() else math.inf


def jump_note(recent: Floats, new: Floats, transform: Transform | None) -> str:
    """A warning of the first new value that looks like a split of shares or a change of unit."""
    recent, new = recent[~np.isnan(recent)], new[~np.isnan(new)]
    series, reach = np.concatenate((recent[-1:], new)), usual_reach(recent)
    name = transform and transform.name
    for at in np.flatnonzero(np.abs(np.diff(series)) > reach)[:16].tolist():
        before, value = series[at : at + 2]
        if transform is not None and name == "diff":
            level = transform.last + new[:at].sum()
            ratio = 1 + value / level if level > 0 else 0.0
        elif name is not None:
            ratio = 1 + value if name == "return" else math.exp(min(value - before * (name == "log"), 200))
        else:
            ratio = value / before if before > 0 and recent.min() > 0 else 0.0
        if ratio > 0 and (factor := max(ratio, 1 / ratio)) > 1.45:
            found = f"is {factor:.3g} times {'larger' if ratio > 1 else 'smaller'} than the one before"
        elif ratio <= 0 and abs(value - before) > 3 * reach:
            found = f"({value:g}) is far outside the recent ones"
        else:
            continue
        return (
            f"A new value {found}, which looks like a split or a change of unit. "
            "It was taken in; if that is the cause, adjust the series and fit again."
        )
    return ""
